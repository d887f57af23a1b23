"""Newton's method for a variational inequality that is known only through a field and a set."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.region import EPSILON, Map, Region, norm

NEWTON_VARIABLES = 600  # the most worth trying, since each costs one evaluation a step
STEPS = 25
# Of a finite difference, as fractions of a variable's size, in the order tried. The short one
# suits a game far from its origin, and the long one a start far from the answer.
WIDTHS = (1e-6, 1e-10, 1e-2, 1e-6)
DAMPINGS = (1e-26, 1e-16, 1e-10, 1e-6, 1e-4, 1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e4)
ANCHORS = (1.0, 1e-2, 1e-4, 1e-6, 1e-8, 1e-10)
LENIENCE = 16  # a residual within this many times its round-off counts as none


class Root(NamedTuple):
    point: Array  # always feasible
    exact: bool  # whether round-off explains all that is left of the residual, in every direction
    steps: int


class NormalMap:
    """Robinson's normal map, in units of each variable's size. It is 0 at a solution.

    It asks for the field only at feasible points.
    """

    def __init__(self, field: Map, region: Region, x: Array) -> None:
        self.field, self.region, self.sizes = field, region, region.sizes(x)
        value = field(x)
        pull = region.largest(region.sensitivity(field, x) + np.abs(value))
        self.rates = self.sizes / np.where(pull > 0, pull, 1.0)
        self.start = x - self.rates * value

    def __call__(self, z: Array) -> Array:
        feasible = self.region.project(z)
        return (z - feasible + self.rates * self.field(feasible)) / self.sizes


def newton(field: Map, region: Region, x: Array, widths: Sequence[float] = WIDTHS) -> Root:
    """Seek a point of the region from which no feasible move goes against `field`."""
    steps = 0
    for width in widths:
        normal_map = NormalMap(field, region, x)
        if not np.isfinite(normal_map.start).all():
            break
        x, exact, taken = _levenberg_marquardt(normal_map, normal_map.start, width)
        steps += taken
        if exact:
            return Root(x, True, steps)
    return Root(x, False, steps)


def persistent_newton(field: Map, region: Region, x: Array) -> Root:
    """Newton's method, then with another first guess, then with ever lighter proximal anchors.

    Where some variables rest on a bound and the others' costs are linear, no short step lowers
    the residual. An anchor gives every variable a curvature, which frees a monotone problem.
    """
    first = newton(field, region, x)
    if first.exact:
        return first
    steps, normal_map = first.steps, NormalMap(field, region, x)
    for width in (1e-6, 1e-2):  # from x itself, which takes no variable to be on a bound
        guess = _levenberg_marquardt(normal_map, x, width)
        found = newton(field, region, guess.point, WIDTHS[:2])
        steps += guess.steps + found.steps
        if found.exact:
            return found._replace(steps=steps)
    x = first.point
    for lightness in ANCHORS:
        weights = lightness / NormalMap(field, region, x).rates
        x, _, taken = newton(partial(_anchored, field, x, weights), region, x, WIDTHS[:1])
        steps += taken
    last = newton(field, region, x)
    return (last if last.exact else first)._replace(steps=steps + last.steps)


def _anchored(field: Map, anchor: Array, weights: Array, x: Array) -> Array:
    return field(x) + weights * (x - anchor)


def _levenberg_marquardt(normal_map: NormalMap, z: Array, width: float) -> Root:
    region, sizes = normal_map.region, normal_map.sizes
    anywhere = replace(region, project=lambda point: point)
    residual, exact, steps = normal_map(z), False, 0
    while steps < STEPS and np.isfinite(residual).all():
        if not residual.any():
            exact = True
            break
        steps += 1
        moves = (z + width * sizes) - z
        columns = [normal_map(z + move) - residual for move in np.diag(moves)]
        jacobian = np.transpose(columns) * (sizes / moves)
        if not np.isfinite(jacobian).all():
            break
        stretch = 1 / np.maximum(np.abs(jacobian).max(axis=0), 100 * EPSILON / width)
        left, values, right = np.linalg.svd(jacobian * stretch)

        # Judged along each singular direction, a gentle slope cannot hide behind a steep one.
        last_digits = (EPSILON * region.sizes(z) + region.sloppiness) / sizes
        round_off = np.abs(left.T @ jacobian) @ last_digits / 2 + 1e-10 * norm(residual)
        round_off += np.abs(anywhere.noise(normal_map, z) @ left).max(axis=0) / 2
        clipped = region.largest(np.abs(z - region.project(z))) > 0
        round_off += np.abs(left.T) @ (clipped * last_digits) / 2

        parts = left.T @ residual
        exact = bool((np.abs(parts) <= LENIENCE * round_off).all())
        excess = norm(np.maximum(np.abs(parts) - round_off, 0.0))
        parts[np.abs(parts) <= round_off] = 0.0
        for damping in DAMPINGS[: 1 if exact else None] if excess else ():
            step = sizes * stretch * (right.T @ (values / (values**2 + damping) * parts))
            if exact and (np.abs(step) > 100 * LENIENCE * last_digits * sizes).any():
                continue  # it would only wander along a flat direction
            trial = normal_map(z - step)
            if norm(np.maximum(np.abs(left.T @ trial) - round_off, 0.0)) < excess:
                z, residual = z - step, trial
                break
        else:
            break
        if exact:
            break
    return Root(region.project(z), exact, steps)
