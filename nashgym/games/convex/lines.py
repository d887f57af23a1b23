"""Searches along lines in a whole batch of games, by the players' payoffs alone."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from nashgym.checks import Array
from nashgym.games.box_actions import BoxActionBatch, random_profiles
from nashgym.games.convex.validation import MAX_HESSIAN_VARIABLES

GOLDEN_STEPS = 90  # each keeps about 0.62 of the interval
GOLDEN_SHARE = (3 - 5**0.5) / 2


def golden_section(value: Callable[[Array], Array], y: Array, low: Array, high: Array) -> Array:
    """The maximisers of concave functions of one variable, which may have kinks, from `y`."""
    best = value(y)
    for _ in range(GOLDEN_STEPS):
        upwards = high - y > y - low
        trial = y + GOLDEN_SHARE * (np.where(upwards, high, low) - y)
        better = (found := value(trial)) > best
        end = np.where(better, y, trial)
        low, high = np.where(better == upwards, end, low), np.where(better == upwards, high, end)
        y, best = np.where(better, trial, y), np.where(better, found, best)
    return y


def convexity_lines(games: BoxActionBatch) -> Iterator[tuple[Array, Array, Array, int]]:
    """What the players measure, the two ends of a line for each, and how many points to try."""
    corners = [games.decode(np.full(games.box[0].shape, side)) for side in (-1.0, 1.0)]
    profiles = list(islice(random_profiles(games), 6))
    yield games.measure(games.uniform()), corners[0], corners[1], 33
    # A cost may be convex against some strategies of the others only.
    for others, x in zip([*corners, *profiles[:4]], profiles, strict=True):
        side = np.sign(games.encode(x), dtype=float)
        yield games.measure(others), games.decode(side), games.decode(-side), 9
    if 1 < games.action_size <= MAX_HESSIAN_VARIABLES:
        inside = np.mean([*profiles, games.uniform()], axis=0)
        for x in (inside, (inside + profiles[0]) / 2):
            yield least_curved_line(games, x, games.measure(x))


def least_curved_line(
    games: BoxActionBatch, x: Array, measured: Array
) -> tuple[Array, Array, Array, int]:
    """Through `x` along the Hessian's lowest eigenvector, which random lines would miss."""
    widths, gradient = games.box[1] - games.box[0], games.gradient(x, measured)
    moves = [games.project(x + 1e-4 * widths * axis) - x for axis in np.eye(x.shape[2])]
    changes = np.stack([gradient - games.gradient(x + move, measured) for move in moves], axis=3)
    hessian = np.nan_to_num(np.stack(moves, axis=2) @ changes, posinf=0.0, neginf=0.0)
    weights = np.linalg.eigh(hessian + hessian.swapaxes(2, 3))[1][..., 0]
    step = 500 * np.einsum("gpk,kgps->gps", weights, moves)
    return measured, games.project(x - step), games.project(x + step), 3


def downward_bends(
    games: BoxActionBatch, measured: Array, start: Array, end: Array, count: int
) -> Array:
    """(games, players): the most that a cost on the line exceeds the mean of its neighbours.

    It is a fraction of the cost's size and usual variation, and at most round-off if it is convex.
    """
    line = (start + share * (end - start) for share in np.linspace(0, 1, count))
    costs = -np.array([games.payoffs(x, measured) for x in line])
    size = np.abs(costs).max(axis=0, where=np.isfinite(costs), initial=0.0)
    bends = -np.diff(costs, 2, axis=0) / (size + games.slope_scale[..., 0])
    return bends.max(axis=0, where=np.isfinite(bends), initial=0.0)
