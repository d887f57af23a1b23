"""Looks for a line in a player's set along which its cost curves downwards.

Samples cannot prove convexity. These span the whole set evenly, and every scale of distance from
the start and from a best response, since a loose bound can make the part that matters tiny.
"""

import math
from collections.abc import Iterator

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.model import Model
from nashgym.games.convex.region import norm
from nashgym.games.convex.response import Problem

EVEN_POINTS = 512  # shared among the players, though none gets fewer than 32
NEAREST, FURTHEST = 1e-9, 1e6  # from a centre, as multiples of its size
TOLERANCE = 1e-6  # a fall in slope, as a fraction of the gradient, that is put down to round-off
HESSIAN_VARIABLES = 100

Line = tuple[Array, Array, Array]  # a point, a move, and the fractions of it to look at


def _fall(problem: Problem, line: Line) -> tuple[Array, Array] | None:
    """Two neighbouring points of the line between which the cost's slope falls."""
    origin, move, fractions = line
    points = origin + fractions[:, None] * move
    gradients = np.array([problem.gradient(point) for point in points])
    steepness = np.abs(gradients) @ np.abs(move)
    falls = -np.diff(gradients @ move) - TOLERANCE * (steepness[1:] + steepness[:-1])
    for n in np.flatnonzero(falls > 0):
        pair = points[n], points[n + 1]
        if all(problem.value(point) < math.inf for point in pair):
            noise = max(np.abs(problem.region.noise(problem.gradient, p)).max() for p in pair)
            if falls[n] > 100 * noise * np.abs(move).sum():
                return pair
    return None


def _flattest(problem: Problem, corners: Array) -> Iterator[Line]:
    """Among the feasible `corners`, the direction of least curvature, which chance would miss."""
    middle = corners.mean(axis=0)
    spokes = (corners - middle) / 10
    changes = np.array([problem.gradient(middle + s) for s in spokes]) - problem.gradient(middle)
    if np.isfinite(changes).all():
        left, values, right = np.linalg.svd(spokes, full_matrices=False)
        kept = values > 1e-6 * values[0]
        if kept.any():
            mixes = left[:, kept].T / values[kept, None]  # of spokes, into orthogonal directions
            hessian = mixes @ changes @ right[kept].T
            mix = np.linalg.eigh(hessian + hessian.T)[1][:, 0] @ mixes
            yield middle, mix @ spokes / np.abs(mix).sum(), np.array([-5.0, 0.0, 5.0])


def _lines(
    problem: Problem, centre: Array, points: int, rng: np.random.Generator
) -> Iterator[Line]:
    region, count = problem.region, len(centre)
    size = max(norm(centre), float(region.lengths[0]))
    reach = min(FURTHEST * size, region.diameter)

    def towards(direction: Array, distance: float) -> Array:
        return region.project(region.project(centre + distance / norm(direction) * direction))

    for direction in rng.normal(size=(min(count, 3), count)):
        ends = towards(direction, reach), towards(-direction, reach)
        yield ends[0], ends[1] - ends[0], np.linspace(0, 1, points)
        for move in (end - centre for end in ends):
            if (length := norm(move)) > 0:
                shortest = min(NEAREST * size, 1e-3 * length)
                halvings = np.arange(math.ceil(math.log2(length / shortest)), -1, -1)
                yield centre, move, 0.5**halvings
    if 1 < count <= HESSIAN_VARIABLES:
        for distance in {min(size, reach), min(1e-2 * size, reach), reach}:
            directions = rng.normal(size=(2 * count + 2, count))
            yield from _flattest(problem, np.array([towards(d, distance) for d in directions]))


@np.errstate(all="ignore")
def refuse_nonconvex(model: Model) -> None:
    players, rng = model.players, np.random.default_rng(0)
    reach = np.minimum([region.diameter for region in model.regions], 1e3 * model.radii)
    points = 1 + 4 * max(EVEN_POINTS // 4 // sum(min(size, 3) for size in players.sizes), 8)
    profiles = [model.start, model.natural[0]]
    for _ in range(4):  # a cost may be convex against some strategies of the others only
        anywhere = model.start + reach[:, None] * rng.normal(size=model.start.shape)
        profiles.append(model.padded(model.whole.project(anywhere[model.used])))
    for n, profile in enumerate(profiles):
        for i in range(len(players)):
            problem = model.problem(i, profile)
            lines = _lines(problem, players.own(i, profile), points, rng)
            for line in lines if n < 2 else [_sparse(next(lines))]:
                if pair := _fall(problem, line):
                    first, second = (_shown(players.strategy(i, point)) for point in pair)
                    raise ValueError(
                        f"costs[{i}] must be convex in x[{i}] over all of sets[{i}], but it curves "
                        f"downwards between {first} and {second}. Costs are minimised: give minus "
                        "a payoff, or shrink the set to where the cost is convex."
                    )


def _sparse(line: Line) -> Line:
    return line[0], line[1], line[2][::4]


def _shown(strategy: Array) -> str:
    return np.array2string(strategy.ravel(), precision=6, threshold=6, max_line_width=200)
