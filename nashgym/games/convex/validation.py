"""Checks on the user's game at sample points. Each raises a ValueError that names the mistake.

projections     P(x) = x for a feasible x
gradients       <gradient, d> matches the cost's difference quotient along a feasible d
convexity       <gradient(x + t d), d> never falls as t grows
shared limits   some profile in the players' sets has a @ x <= b
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.best_response import PlayerProblem
from nashgym.games.convex.model import Model
from nashgym.games.convex.players import Players
from nashgym.games.convex.region import norm

SAMPLES = 6
DIFFERENCE_STEP = 1e-3  # as a fraction of the way between two feasible points
GRADIENT_TOLERANCE = 1e-4
CONVEXITY_TOLERANCE = 1e-6  # a fall in slope, relative to the gradient, that may be round-off
LINE_POINTS = 512  # shared among all the players' lines, though none gets fewer than 32
NEAREST, FURTHEST = 1e-9, 1e6  # distances from a centre, as multiples of its norm
MAX_HESSIAN_VARIABLES = 100

COMPLEX_CONVENTION = (
    " The gradient in a complex x is df/dRe(x) + 1j * df/dIm(x), which is 2 * df/dconj(x): "
    "for abs(x) ** 2 it is 2 * x."
)
# The usual mistakes in a gradient, by the factor that would mend each.
MISTAKES = {
    1.0: "",
    2.0: "too small by a factor of 2",
    0.5: "too large by a factor of 2",
    -1.0: "of the wrong sign (costs are minimised)",
}
# The first four nodes give differences. The residual of a cubic fit to all nine shows the noise.
_NODES = np.array([-2, -1, 1, 2, -1.57, -0.61, 0.13, 0.74, 1.39])
_POWERS = np.vander(_NODES, 4)
_CUBIC_RESIDUAL = np.eye(len(_NODES)) - _POWERS @ np.linalg.pinv(_POWERS)


def check_functions(model: Model) -> None:
    """Check each player's projection and gradient, and then that its cost is convex."""
    if not model.check_is_due:
        return
    players, rng = model.players, np.random.default_rng(0)
    points = [players.sample_near(model.start, model.radii, rng) for _ in range(2 * SAMPLES)]
    for i in range(len(players)):
        for own in (players.own(i, point) for point in points[:2]):
            if not np.linalg.norm(players.project(i, own) - own) <= 1e-4 * model.radii[i]:
                raise ValueError(
                    f"sets[{i}] must return the nearest point of a convex set, but it moves a "
                    "point that lies between two of its own results."
                )
        if players.gradients[i] is not None and (mistake := _gradient_mistake(players, i, points)):
            convention = COMPLEX_CONVENTION if players.is_complex[i] else ""
            raise ValueError(
                f"gradients[{i}] is not the gradient of costs[{i}] in x[{i}], of shape "
                f"{players.shapes[i]}: {mistake}.{convention}"
            )
    _check_convexity(model)
    model.check_is_due = False


@np.errstate(all="ignore")
def _gradient_mistake(players: Players, i: int, points: list[Array]) -> str | None:
    """What is wrong with player i's gradient, in words, or None if nothing is."""
    pairs = zip(points[::2], points[1::2], strict=True)
    samples = np.array([_directional_derivatives(players, i, *pair) for pair in pairs])
    slope, error, claimed, conjugated = samples[np.isfinite(samples).all(axis=1)].T
    for values, prefix in ((claimed, []), (conjugated, ["conjugated"])):
        for factor, words in MISTAKES.items():
            if (np.abs(factor * values - slope) <= error).all():
                faults = [*prefix, words] if words else prefix
                return f"it is {' and '.join(faults)}" if faults else None
    worst = (np.abs(claimed - slope) - error).argmax()
    return (
        f"along one direction it gives the slope {claimed[worst]:.6g}, "
        f"but the cost's is {slope[worst]:.6g}"
    )


def _directional_derivatives(players: Players, i: int, here: Array, there: Array) -> list[float]:
    """The slope midway between two profiles, found in three ways.

    Returns:
        That by differences, its error, that by the gradient, and that by the gradient's conjugate.
    """
    h, middle = DIFFERENCE_STEP, (players.own(i, here) + players.own(i, there)) / 2
    line = players.own(i, there) - players.own(i, here)
    costs = np.array([players.cost(i, middle + n * h * line, here) for n in _NODES])
    narrow, wide = (costs[2] - costs[1]) / (2 * h), (costs[3] - costs[0]) / (4 * h)
    first, gradient, last = (players.gradient(i, middle + n * line, here) for n in (-0.5, 0, 0.5))
    size = np.abs([first, gradient, last]).max(axis=0) @ np.abs(line)
    round_off = 1e-15 * (np.abs(costs).max() + np.abs(gradient) @ np.abs(middle)) / h
    # Large terms that cancel inside the cost leave more round-off than its size suggests.
    round_off += np.abs(_CUBIC_RESIDUAL @ (costs - costs[0])).max() / h
    # A sharp bend within the stencil misleads both differences alike, but shows in the gradients.
    ends = [players.gradient(i, middle + n * h * line, here) for n in (-2, 2)]
    bend = abs((ends[0] + ends[1] - 2 * gradient) @ line)
    error = 4 * abs(wide - narrow) + bend + 4 * round_off + GRADIENT_TOLERANCE * size
    conjugate = gradient.view(complex).conj().view(float) if players.is_complex[i] else gradient
    return [narrow, error, gradient @ line, conjugate @ line]


class Segment(NamedTuple):
    """The feasible points `origin + t * direction`, for each t in `fractions`."""

    origin: Array
    direction: Array
    fractions: Array


@np.errstate(all="ignore")
def _check_convexity(model: Model) -> None:
    """Search closely at the start and near best responses, and coarsely at random profiles."""
    players, rng = model.players, np.random.default_rng(0)
    radii = np.minimum([region.diameter for region in model.regions], 1e3 * model.radii)
    num_points = 1 + 4 * max(LINE_POINTS // 4 // sum(min(size, 3) for size in players.sizes), 8)
    profiles = [model.start, model.typical_point[0]]
    for _ in range(4):  # a cost may be convex against some strategies of the others only
        offset = radii[:, None] * rng.normal(size=model.start.shape)
        profiles.append(model.project(model.start + offset))
    term_sizes = [_term_size(model, i, profiles) for i in range(len(players))]
    for n, profile in enumerate(profiles):
        for i in range(len(players)):
            problem = model.problem(i, profile)
            segments = _segments(problem, players.own(i, profile), num_points, rng)
            if n >= 2:
                origin, direction, fractions = next(segments)
                segments = iter([Segment(origin, direction, fractions[::4])])
            for count, segment in enumerate(segments):
                pair = _falling_slope(problem, segment)
                if pair is None and count == 0:
                    pair = _cost_jump(problem, segment, term_sizes[i])
                if pair:
                    first, second = (_format(players.strategy(i, point)) for point in pair)
                    raise ValueError(
                        f"costs[{i}] must be convex in x[{i}] over all of sets[{i}], but it curves "
                        f"downwards between {first} and {second}. Costs are minimised: give minus "
                        "a payoff, or shrink the set to where the cost is convex. A kink, as in "
                        "max or norm, can look like this too: the cost must be smooth."
                    )


def _format(strategy: Array) -> str:
    return np.array2string(strategy.ravel(), precision=6, threshold=6, max_line_width=200)


def _falling_slope(problem: PlayerProblem, segment: Segment) -> tuple[Array, Array] | None:
    """Two neighbouring points of the segment between which the cost's slope falls, if any."""
    origin, direction, fractions = segment
    points = origin + fractions[:, None] * direction
    gradients = np.array([problem.gradient(point) for point in points])
    sizes = np.abs(gradients) @ np.abs(direction)
    falls = -np.diff(gradients @ direction) - CONVEXITY_TOLERANCE * (sizes[1:] + sizes[:-1])
    for n in np.flatnonzero(falls > 0):
        pair = points[n], points[n + 1]
        if all(problem.cost(point) < math.inf for point in pair):
            noise = max(np.abs(problem.region.noise(problem.gradient, p)).max() for p in pair)
            if falls[n] > 100 * noise * np.abs(direction).sum():
                return pair
    return None


def _term_size(model: Model, i: int, profiles: list[Array]) -> float:
    """About how large the terms of a cost are. They leave round-off even where they cancel."""
    sizes = []
    for profile in profiles:
        own = model.players.own(i, profile)
        sizes.append(norm(model.problem(i, profile).gradient(own)) * norm(own))
    return max(filter(math.isfinite, sizes), default=0.0)


def _cost_jump(
    problem: PlayerProblem, segment: Segment, term_size: float
) -> tuple[Array, Array] | None:
    """Two of the evenly spaced points between which the cost jumps, which no gradient shows."""
    points = segment.origin + segment.fractions[:, None] * segment.direction
    costs = np.array([problem.cost(point) for point in points])
    if not np.isfinite(costs).all():
        return None
    bends = np.diff(costs, 2)
    n, round_off = bends.argmin(), 1e-5 * np.abs(costs).max() + 1e-13 * term_size
    return (points[n], points[n + 2]) if -bends[n] > round_off + 1e-3 * np.ptp(costs) else None


def _segments(
    problem: PlayerProblem, centre: Array, num_points: int, rng: np.random.Generator
) -> Iterator[Segment]:
    """Segments that span the set evenly, and others whose points halve their way to `centre`.

    The second kind is needed because a loose bound can make the part that matters tiny.
    """
    region, dimension = problem.region, len(centre)
    size = max(norm(centre), float(region.scale[0]))
    radius = min(FURTHEST * size, region.diameter)

    def towards(direction: Array, distance: float) -> Array:
        return region.project(region.project(centre + distance / norm(direction) * direction))

    for direction in rng.normal(size=(min(dimension, 3), dimension)):
        ends = towards(direction, radius), towards(-direction, radius)
        yield Segment(ends[0], ends[1] - ends[0], np.linspace(0, 1, num_points))
        for move in (end - centre for end in ends):
            if (length := norm(move)) > 0:
                shortest = min(NEAREST * size, 1e-3 * length)
                halvings = np.arange(math.ceil(math.log2(length / shortest)), -1, -1)
                yield Segment(centre, move, 0.5**halvings)
    if 1 < dimension <= MAX_HESSIAN_VARIABLES:
        for distance in {min(size, radius), min(1e-2 * size, radius), radius}:
            directions = rng.normal(size=(2 * dimension + 2, dimension))
            corners = np.array([towards(direction, distance) for direction in directions])
            yield from _least_curved_segment(problem, corners)


def _least_curved_segment(problem: PlayerProblem, corners: Array) -> Iterator[Segment]:
    """Along the Hessian's lowest eigenvector, which random directions would miss.

    The Hessian is fitted within the convex hull of `corners`, so that every point is feasible.
    """
    middle = corners.mean(axis=0)
    moves = (corners - middle) / 10
    changes = np.array([problem.gradient(middle + m) for m in moves]) - problem.gradient(middle)
    if np.isfinite(changes).all():
        u, s, vt = np.linalg.svd(moves, full_matrices=False)
        kept = s > 1e-6 * s[0]
        if kept.any():
            to_basis = u[:, kept].T / s[kept, None]  # to_basis @ moves is orthonormal
            hessian = to_basis @ changes @ vt[kept].T
            weights = np.linalg.eigh(hessian + hessian.T)[1][:, 0] @ to_basis
            yield Segment(middle, weights @ moves / np.abs(weights).sum(), np.array([-5.0, 0, 5]))


@np.errstate(all="ignore")
def check_shared_limits(model: Model, a: Array, b: Array) -> None:
    """Minimise |max(a @ x - b, 0)|^2 over the players' sets, and raise if it must stay above 0."""
    start, region, sizes = model.start[model.mask], model.joint_region, model.players.sizes
    if a.shape[1] != sum(sizes):
        raise ValueError(
            f"shared=(a, b) needs a column of a for each of the profile's {sum(sizes)} real "
            f"variables, got shape {a.shape}. The players have {sizes} variables, a complex entry "
            "counting as two. If they should have others, give each set its shape."
        )
    units = np.abs(a) @ region.scale + np.abs(a @ start - b)
    columns, limits = (part / np.where(units > 0, units, 1.0) for part in (a.T, b))

    def excess(x: Array) -> Array:
        return np.maximum(x @ columns - limits, 0.0)

    if not excess(start).any():
        return
    problem = PlayerProblem(
        lambda x: norm(excess(x)) ** 2 / 2, lambda x: columns @ excess(x), region, player=0
    )
    x, suboptimality_bound, _ = problem.minimise(start, start)
    broken = excess(x) > 1e-12 * (1 + np.abs(x) @ np.abs(columns))
    if broken.any() and suboptimality_bound < problem.cost(x):
        worst = int(np.argmax(excess(x)))
        raise ValueError(
            "No profile in the players' sets satisfies the shared limits a @ x <= b: at the "
            f"nearest, row {worst} gives {a[worst] @ x:.6g}, above {b[worst]:.6g}."
        )
