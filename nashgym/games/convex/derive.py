"""Gradients for costs that come without one: by a complex step, or else by finite differences."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.players import Derived, Players, evaluate
from nashgym.games.convex.region import EPSILON, Region

SAMPLES = 6
ACCURACY = 1e-7  # asked of a derived slope, as a fraction of the steepest slope that was seen
SHRINKS = 14


def _rule(nodes: Sequence[int], rough_nodes: Sequence[int]) -> tuple[Array, Array, Array]:
    """The nodes of a difference formula, its weights, and those of its error estimate."""

    def weights(used: Sequence[int]) -> Array:
        powers = np.vander(np.array(used, float), increasing=True).T
        found = dict(zip(used, np.linalg.solve(powers, np.eye(len(used))[1]), strict=True))
        return np.array([found.get(node, 0.0) for node in nodes])

    return np.array(nodes, float), weights(nodes), weights(nodes) - weights(rough_nodes)


_CENTRAL = _rule((-3, -2, -1, 1, 2, 3), (-2, -1, 1, 2))
_ONE_SIDED = _rule((0, 1, 2, 3, 4, 5), (0, 1, 2, 3, 4))


class Estimate(NamedTuple):
    slope: float
    error: float
    round_off: float
    flat: bool  # the costs were all equal
    short: bool  # they changed by less than their own size


def _estimate(
    cost: Callable[[float], float], step: float, below: float, above: float
) -> Estimate | None:
    """From the first formula that fits in the space below and above, and meets finite costs."""
    choices = (
        (_CENTRAL, step, min(below, above)),
        (_ONE_SIDED, step, above),
        (_ONE_SIDED, -step, below),
    )
    for (nodes, weights, error_weights), signed, space in choices:
        if space >= nodes[-1] * step:
            costs = np.array([cost(node * signed) for node in nodes])
            if np.isfinite(costs).all():
                changes, sizes = (costs - costs[0]) / signed, np.abs(costs)
                round_off = 4 * np.abs(weights).sum() * EPSILON * sizes.max() / step
                flat, short = not changes.any(), np.ptp(costs) <= sizes.min()
                error = abs(error_weights @ changes)
                return Estimate(weights @ changes, error, round_off, flat, short)
    return None


@dataclass(frozen=True)
class Differences(Derived):
    """High-order differences, whose step shrinks until the error is down to round-off.

    SciPy's `derivative` does the like, but its overhead is too great for an inner loop.
    """

    players: Players
    player: int
    region: Region

    def at(self, own: Array, others: Array) -> Array:
        return self.with_errors(own, others)[0]

    def with_errors(self, own: Array, others: Array) -> Array:
        return np.transpose([self._partial(own, others, k) for k in range(len(own))])

    def _partial(self, own: Array, others: Array, k: int) -> tuple[float, float]:
        region, moved = self.region, own.copy()
        # A box is never left. Other sets may have no inside, as a simplex has none.
        below, above = own[k] - region.low[k], region.high[k] - own[k]
        if region.tied:
            below = above = math.inf
        length = min(max(abs(own[k]), region.lengths[k]), region.diameter or math.inf)
        step = min(1e-3 * length, max(below, above) / 6)
        if not step > 0:
            return 0.0, 0.0

        def cost(offset: float) -> float:
            moved[k] = own[k] + offset
            return self.players.cost(self.player, moved, others)

        best, least, fitted = math.nan, math.inf, False
        for _ in range(SHRINKS):
            step = 2.0 ** math.floor(math.log2(step))  # so that adding it rounds little
            found = _estimate(cost, step, below, above)
            if found is None:
                step /= 8
            elif found.flat and least < math.inf:  # the cost no longer notices the step
                break
            elif found.error > found.round_off:
                if found.error < least:
                    best, least = found.slope, found.error
                step /= 8
            else:
                if found.round_off < least or abs(found.slope - best) > 4 * found.round_off:
                    best, least = found.slope, found.round_off
                if fitted or found.short:
                    break
                # Far from the origin, a step can stride over a whole bend. Try a much shorter one.
                fitted, step = True, step / 512
            if step < 64 * EPSILON * abs(own[k]):
                break
        return best, least


@dataclass(frozen=True)
class ComplexStep(Derived):
    """`Im cost(x + ih) / h`, which is exact if the cost is made of analytic operations."""

    differences: Differences

    def at(self, own: Array, others: Array) -> Array:
        players, i = self.differences.players, self.differences.player
        step, slopes = 1e-40 * self.differences.region.lengths[0], np.empty(len(own))
        for k in range(len(own)):
            x = players.arguments(i, own, others)
            x[i] = x[i].astype(complex)
            x[i].flat[k] += 1j * step
            try:
                value = evaluate(players.costs[i], x)
            except TypeError as error:
                raise _inaccurate(i, "it takes complex numbers in part of its set only") from error
            slopes[k] = math.nan if value is None else value.item().imag / step
        return slopes

    def confirm(self, own: Array, others: Array) -> None:
        """A cost may use `abs` in one part of its set only, where the tests did not look."""
        slopes, errors = self.differences.with_errors(own, others)
        claimed, region = self.at(own, others), self.differences.region
        if (np.abs(claimed - slopes) <= 100 * errors + 1e-6 * np.abs(slopes)).all():
            return
        # Round-off inside the cost shows as slopes that change from one nearby point to the next.
        nearby = [self.differences.at(y, others) for y in region.neighbours(own, 1e-7)]
        errors = errors + np.abs(np.array(nearby) - slopes).max(axis=0)
        if (np.abs(claimed - slopes) > 100 * errors + 1e-6 * np.abs(slopes)).any():
            raise _inaccurate(self.differences.player, "it is not smooth near a best response")


def _inaccurate(player: int, reason: str) -> ValueError:
    return ValueError(
        f"The gradient of costs[{player}] cannot be derived accurately: {reason}. "
        f"Give gradients[{player}] yourself."
    )


def _complex_step_agrees(method: ComplexStep, points: Array, slopes: Array, errors: Array) -> bool:
    players, i = method.differences.players, method.differences.player
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")  # as when a cast drops the imaginary part
            claimed = np.array([method.at(players.own(i, point), point) for point in points])
    except Exception:  # whatever the user's code raises on complex numbers
        return False
    return bool((np.abs(claimed - slopes) <= 30 * errors + 1e-9 * np.abs(slopes)).all())


def _referee(differences: Differences, here: Array, there: Array) -> Array:
    """Along a feasible line: SciPy's slope of the cost, its error, and the derived slope."""
    from scipy.differentiate import derivative

    players, i = differences.players, differences.player
    own = players.own(i, here)
    line = players.own(i, there) - own
    cost = np.vectorize(lambda t: players.cost(i, own + t * line, here), otypes=[float])
    found = derivative(cost, 0.5, initial_step=0.1, maxiter=4, tolerances={"rtol": 1e-9})
    return np.array([found.df, found.error, differences.at(own + line / 2, here) @ line])


def _method(differences: Differences, near: Array, far: Array) -> Derived:
    players, i = differences.players, differences.player
    points = np.concatenate([near, far])
    slopes, errors = np.stack([differences.with_errors(players.own(i, p), p) for p in points], 1)
    defined = np.isfinite(slopes + errors).all(axis=1)
    if not defined.any():
        raise _inaccurate(i, "it is NaN or infinite beside every point that was tried")
    points, slopes, errors = points[defined], slopes[defined], errors[defined]
    steepest = np.abs(slopes).max(axis=1)
    roughness = np.median(errors.max(axis=1) / np.where(steepest > 0, steepest, errors.max(axis=1)))
    if not errors.any():
        roughness = 0.0
    if not players.is_complex[i] and roughness <= 1e-3:
        method = ComplexStep(differences)
        if _complex_step_agrees(method, points, slopes, errors):
            return method
    lines = np.array([_referee(differences, *pair) for pair in pairwise(near)])
    found, error, claimed = lines[np.isfinite(lines).all(axis=1)].T
    wrong = np.abs(claimed - found) > 10 * error + 10 * ACCURACY * np.abs(found).max(initial=0.0)
    if not roughness <= ACCURACY or wrong.mean() > 0.5:
        raise _inaccurate(
            i,
            "its values are too coarse for differences, as when it is noisy, has single "
            "precision or holds a large constant",
        )
    return differences


@np.errstate(all="ignore")
def derive(
    players: Players, which: Sequence[int], regions: Sequence[Region], start: Array
) -> Players:
    """The players, with the most accurate gradient to be had for each of `which`."""
    rng, radii = np.random.default_rng(0), np.array([region.lengths[0] for region in regions])
    near = np.array([players.nearby(start, radii, rng) for _ in range(SAMPLES)])
    far = np.array([players.nearby(start, 30.0**n * radii, rng) for n in (1, 1, 2, 3)])
    gradients = list(players.gradients)
    for i in which:
        gradients[i] = _method(Differences(players, i, regions[i]), near, far)
    return replace(players, gradients=tuple(gradients))
