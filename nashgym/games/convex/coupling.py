"""The user's linear shared limits, and Newton's method on a whole game with their prices."""

import math
from typing import Any

import numpy as np

from nashgym.checks import Array, numeric_array
from nashgym.games.convex.model import Model
from nashgym.games.convex.newton import NEWTON_VARIABLES, persistent_newton
from nashgym.games.convex.region import Region, norm
from nashgym.games.convex.response import Problem
from nashgym.games.shared import LinearLimits


def read_limits(shared: Any) -> tuple[Array, Array]:
    """The user's `(a, b)` as arrays. One row of `a` may come with a plain number."""
    if not isinstance(shared, tuple | list) or len(shared) != 2:
        raise ValueError(f"shared must be a pair (a, b), for a @ x <= b, got {shared!r:.60}.")
    a, b = numeric_array("shared[0]", shared[0]), numeric_array("shared[1]", shared[1])
    if a.ndim not in (1, 2) or b.ndim > 1 or not a.size or b.size != len(np.atleast_2d(a)):
        raise ValueError(
            "shared=(a, b) must have shapes (limits, variables) and (limits,), "
            f"got {a.shape} and {b.shape}."
        )
    return np.atleast_2d(a), b


def linear_limits(model: Model, a: Array, b: Array) -> LinearLimits:
    sizes = model.players.sizes
    if a.shape[1] != sum(sizes):
        raise ValueError(
            f"shared=(a, b) needs a column of a for each of the profile's {sum(sizes)} real "
            f"variables, got shape {a.shape}. The players have {sizes} variables, a complex entry "
            "counting as two. If they should have others, give each set its shape."
        )
    with np.errstate(all="ignore"):
        _refuse_unsatisfiable(model, a, b.ravel())
    weights = np.stack([model.padded(row) for row in a], axis=1)
    # A limit of 0 has no size of its own, so take that of the use that it balances.
    scale = np.where(b != 0, np.abs(b), np.abs(a) @ model.whole.lengths)
    return LinearLimits(weights[None], b.reshape(1, -1), b.shape, scale.reshape(1, -1))


def _refuse_unsatisfiable(model: Model, a: Array, b: Array) -> None:
    """Minimise the squared excess over the players' sets, and refuse if it must stay above 0."""
    start, whole = model.start[model.used], model.whole
    units = np.abs(a) @ whole.lengths + np.abs(a @ start - b)
    rows, limits = (part / np.where(units > 0, units, 1.0) for part in (a.T, b))

    def excess(x: Array) -> Array:
        return np.maximum(x @ rows - limits, 0.0)

    if not excess(start).any():
        return
    problem = Problem(lambda x: norm(excess(x)) ** 2 / 2, lambda x: rows @ excess(x), whole, 0)
    least = problem.minimise(start, start)
    broken = excess(least.point) > 1e-12 * (1 + np.abs(least.point) @ np.abs(rows))
    if broken.any() and least.doubt < problem.value(least.point):
        worst = int(np.argmax(excess(least.point)))
        raise ValueError(
            "No profile in the players' sets satisfies the shared limits a @ x <= b: at the "
            f"nearest, row {worst} gives {a[worst] @ least.point:.6g}, above {b[worst]:.6g}."
        )


@np.errstate(all="ignore")
def refine(model: Model, x: Array, a: Array, b: Array, prices: Array) -> tuple[Array, Array, int]:
    """Newton's method on all players' optimality conditions, with `prices` on `a @ x <= b`."""
    flat, count = x[model.used], a.shape[1]
    if count + len(b) > NEWTON_VARIABLES:
        return x, prices, 0
    pulls = np.abs(model.field(flat)) + model.whole.sensitivity(model.field, flat)
    telling = np.where(np.abs(a) * pulls > 0, pulls / np.abs(a), math.inf).min(axis=1)
    usual = np.where(telling < math.inf, telling, 1.0)  # the least price that sways a player
    region = Region.product([model.whole, Region.box(0 * usual, math.inf * usual, usual)])

    def field(point: Array) -> Array:
        gradients = model.field(point[:count]) + point[count:] @ a
        return np.concatenate([gradients, b - a @ point[:count]])

    point, _, steps = persistent_newton(field, region, np.concatenate([flat, prices]))
    return model.padded(point[:count]), point[count:], steps
