"""A feasible set as the numerical methods see it: flat real vectors, an extent and a resolution."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import accumulate

import numpy as np

from nashgym.checks import Array

Map = Callable[[Array], Array]

EPSILON = float(np.finfo(float).eps)
SMALLEST_SIZE = 1e-4  # of a variable near zero, as a fraction of the strategy's usual length
INFINITELY_FAR = 1e60  # times the strategy's usual length


def norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


@lru_cache(256)
def _directions(size: int) -> Array:
    """Three fixed directions, with entries of either sign that are 0.5 to 1 in size."""
    rng = np.random.default_rng(0)
    directions = rng.uniform(0.5, 1, (3, size)) * rng.choice([-1, 1], (3, size))
    directions[1] = -np.copysign(directions[1], directions[0])  # one of the two leaves any bound
    return directions


def _clip(low: Array, high: Array, x: Array) -> Array:
    return np.minimum(np.maximum(x, low), high)


def _project_each(
    low: Array, high: Array, spans: list[tuple["Region", int, int]], x: Array
) -> Array:
    nearest = _clip(low, high, x)
    for region, start, stop in spans:
        nearest[start:stop] = region.project(x[start:stop])
    return nearest


@dataclass(frozen=True, eq=False)
class Region:
    """A closed convex set.

    Attributes:
        low, high: The smallest box that holds the set.
        lengths: For each variable, a usual length of the strategy that it belongs to.
        sloppiness: For each variable, how far the projection was seen to miss.
        tied: The runs of variables that the projection mixes. Each other variable is only clipped,
            so it may have a unit and a step length of its own.
    """

    project: Map
    low: Array
    high: Array
    lengths: Array
    sloppiness: Array
    tied: tuple[slice, ...]

    @classmethod
    def product(cls, regions: Sequence["Region"]) -> "Region":
        """The set of these regions' points, end to end."""
        ends = [0, *accumulate(len(region.low) for region in regions)]
        spans = list(zip(regions, ends, ends[1:], strict=False))
        low, high, lengths, sloppiness = (
            np.concatenate([getattr(region, name) for region in regions])
            for name in ("low", "high", "lengths", "sloppiness")
        )
        project = partial(_project_each, low, high, [span for span in spans if span[0].tied])
        tied = [slice(at + s.start, at + s.stop) for region, at, _ in spans for s in region.tied]
        return cls(project, low, high, lengths, sloppiness, tuple(tied))

    @classmethod
    def box(cls, low: Array, high: Array, lengths: Array) -> "Region":
        return cls(partial(_clip, low, high), low, high, lengths, np.zeros(len(low)), ())

    @cached_property
    def diameter(self) -> float:
        return float(np.hypot.reduce(self.high - self.low))

    def largest(self, values: Array) -> Array:
        """`values`, changed in place so that tied variables share their largest."""
        for run in self.tied:
            values[run] = values[run].max()
        return values

    def sizes(self, x: Array) -> Array:
        """What each variable's digits are counted from."""
        return self.largest(np.maximum(np.abs(x), SMALLEST_SIZE * self.lengths))

    def neighbours(self, x: Array, distance: float) -> list[Array]:
        """Three feasible points around `x`, at this fraction of each variable's size."""
        return [self.project(x + p) for p in distance * self.sizes(x) * _directions(len(x))]

    def sensitivity(self, field: Map, x: Array) -> Array:
        """How much each entry of `field` would change if every variable moved by its own size."""
        value = field(x)
        for distance in (1e-10, 1e-5):
            changes = np.array([field(y) - value for y in self.neighbours(x, distance)]) / distance
            if changes.any():
                break
        return np.abs(changes).max(axis=0, where=np.isfinite(changes), initial=0.0)

    def noise(self, field: Map, x: Array) -> Array:
        """Three samples of the round-off in `field`: second differences over a few last digits."""
        value = field(x)
        samples, still = np.zeros((3, len(value))), np.ones(len(value), bool)
        for distance in (2e-13, 2e-9):  # the second is for entries too coarse to notice the first
            noticed = np.zeros_like(still)
            for sample, end in zip(samples, self.neighbours(x, distance), strict=True):
                middle = (x + end) / 2
                near, far = field(middle), field(middle + (middle - x))
                sample[still] = ((far - near) - (near - value))[still]
                noticed |= far != value
            still &= ~noticed
            if not still.any():
                break
        return np.where(np.isfinite(samples), samples, 0.0)

    def linear_gain(self, gradient: Array, x: Array, reach: float = math.inf) -> float:
        """The most that a convex cost with this gradient at `x` can fall within `reach`."""
        if not np.isfinite(gradient).all():
            return math.inf
        if not gradient.any():
            return 0.0
        if not self.tied:
            ways = np.minimum(np.where(gradient > 0, x - self.low, self.high - x), reach)
            return float(np.abs(gradient[gradient != 0]) @ ways[gradient != 0])
        reach, steepness = min(reach, self.diameter), norm(gradient)
        if reach == math.inf:
            return math.inf
        # The projection of a point 1,000 reaches downhill misses the lowest point by the last term.
        move = self.project(x - 1e3 * reach / steepness * gradient) - x
        return max(-float(gradient @ move), 0.0) + 1e-3 * steepness * norm(move)


def search_extent(project: Map, inside: Array, length: float) -> tuple[Array, Array]:
    """The smallest box around a set that is known only by its projection."""

    def furthest(axis: int, sign: float) -> float:
        away, last = 1e3 * length, math.nan
        while away < INFINITELY_FAR * length:
            far = inside.copy()
            far[axis] += sign * away
            nearest = project(far)
            distance = norm(nearest - inside)
            if abs(nearest[axis] - last) <= 1e-3 * distance + 100 * EPSILON * away:
                return float(nearest[axis])
            last = nearest[axis] if distance <= 1e-2 * away else math.nan
            away *= 1e4 if math.isnan(last) else 1e2
        return sign * math.inf

    low, high = (np.array([furthest(k, sign) for k in range(len(inside))]) for sign in (-1, 1))
    return np.minimum(low, inside), np.maximum(high, inside)


def measure_sloppiness(project: Map, inside: Array, length: float) -> float:
    """How far an inexact projection misses: an exact one is constant along its own normals."""
    misses = [0.0]
    for outside in inside + length * _directions(len(inside)):
        nearest = project(outside)
        for fraction in (0.0, 0.37):
            misses.append(np.abs(project(nearest + fraction * (outside - nearest)) - nearest).max())
    return float(np.nanmax(misses))
