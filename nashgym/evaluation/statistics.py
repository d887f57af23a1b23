"""Means over episodes and training seeds, and their 95% confidence intervals.

A statistic is linearised (the delta method), so that its error is a sum of independent terms u:
one for each episode, and one for each training seed of each policy. With `V = sum(u^2)` and
skewness `g = sum(u^3) / V^1.5` for each such source of error, an end of the interval lies

    sqrt(sum over sources of V * (t + max(+-g, 0) * (2 z^2 + 1) / 6)^2)

from the mean. Here t is Student's quantile for the source, and z the normal one. Each variance has
its own t, so that many episodes cannot hide how few the seeds are. The term in g is the
Cornish-Fisher correction (Johnson, 1978), used only to widen the side of the longer tail.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from nashgym.checks import Array

CONFIDENCE = 0.95
NORMAL_QUANTILE = 1.96
# Beyond these, an interval is marked as unreliable. tests/evaluation/test_statistics.py measures
# the coverage that they give.
MIN_EPISODES, MIN_SEEDS, MAX_SKEWNESS = 16, 5, 0.25

_SHARE = 0.0, 1.0  # the bounds of a proportion
_EPISODES = "episodes"  # episode n is drawn from one stream in every scenario, for every policy


class Estimate(NamedTuple):
    """A value, its 95% interval, and the number of episodes on which it is defined."""

    mean: float
    low: float
    high: float
    episodes: int

    @property
    def reliable(self) -> bool:
        """False if the interval may hold the true value less often than it claims."""
        return True

    def __float__(self) -> float:
        return self.mean

    def to_dict(self) -> dict[str, float]:
        return {**self._asdict(), "reliable": self.reliable}


class UnreliableEstimate(Estimate):
    """An estimate from few episodes, few training seeds or a heavy tail."""

    __slots__ = ()

    @property
    def reliable(self) -> bool:
        return False


class ErrorSource(NamedTuple):
    terms: Array  # each episode's or training seed's part of the error
    degrees_of_freedom: float


class Statistic(NamedTuple):
    """A value with the sources of its error, from which sums and differences can be formed.

    Sources with one key are the same random draws, so their terms add. That pairs comparisons.
    """

    value: float
    errors: Mapping[Hashable, ErrorSource]
    episodes: int
    reliable: bool = True
    bounds: tuple[float, float] = (-math.inf, math.inf)

    def estimate(self) -> Estimate:
        if self.episodes < 2 or math.isnan(self.value):
            return UnreliableEstimate(self.value, math.nan, math.nan, self.episodes)
        if math.isinf(self.value):
            return Estimate(self.value, self.value, self.value, self.episodes)
        below, above, reliable = 0.0, 0.0, self.reliable
        for key, (terms, degrees_of_freedom) in self.errors.items():
            if not (deviation := math.hypot(*terms.tolist())):
                continue
            skewness = float(((terms / deviation) ** 3).sum())
            t = float(stdtrit(degrees_of_freedom, (1 + CONFIDENCE) / 2))
            shift = skewness * (2 * NORMAL_QUANTILE**2 + 1) / 6
            below = math.hypot(below, deviation * (t + max(-shift, 0)))
            above = math.hypot(above, deviation * (t + max(shift, 0)))
            fewest = MIN_EPISODES if key == _EPISODES else MIN_SEEDS
            heavy_tail = key == _EPISODES and abs(skewness) > MAX_SKEWNESS and self.bounds[1] > 1
            reliable &= degrees_of_freedom + 1 >= fewest and not heavy_tail
        low = self.value - below
        if self.bounds[0] == 0:  # the interval of the logarithm, which stays above 0
            low = self.value * math.exp(-below / self.value) if self.value else 0.0
        high = min(self.value + above, self.bounds[1])
        return (Estimate if reliable else UnreliableEstimate)(self.value, low, high, self.episodes)

    def minus(self, other: "Statistic") -> "Statistic":
        return weighted_sum([(1.0, self), (-1.0, other)])


def weighted_sum(parts: Iterable[tuple[float, Statistic]]) -> Statistic:
    parts = list(parts)
    errors: dict[Hashable, ErrorSource] = {}
    for weight, part in parts:
        for key, source in part.errors.items():
            earlier = errors.get(key, ErrorSource(np.zeros(0), math.inf))
            terms = np.zeros(max(len(earlier.terms), len(source.terms)))
            terms[: len(earlier.terms)] = earlier.terms
            terms[: len(source.terms)] += weight * source.terms
            degrees_of_freedom = min(earlier.degrees_of_freedom, source.degrees_of_freedom)
            errors[key] = ErrorSource(terms, degrees_of_freedom)
    return Statistic(
        sum(weight * part.value for weight, part in parts),
        errors,
        min(part.episodes for _, part in parts),
        all(part.reliable for _, part in parts),
    )


def mean_of(parts: Iterable[Statistic]) -> Statistic:
    if not (parts := list(parts)):
        return Statistic(math.nan, {}, 0)
    mean = weighted_sum((1 / len(parts), part) for part in parts)
    return mean._replace(bounds=_SHARE) if all(part.bounds == _SHARE for part in parts) else mean


def ratio_of_sums(top: Array, bottom: Array | float, policy: str) -> Statistic:
    """`sum(top) / sum(bottom)` over arrays (training seeds, episodes), leaving out NaN."""
    top, bottom = np.broadcast_arrays(top, bottom)
    defined = ~(np.isnan(top) | np.isnan(bottom))
    top, bottom = np.where(defined, top, 0.0), np.where(defined, bottom, 0.0)
    with np.errstate(all="ignore"):
        value = top.sum() / bottom.sum()
        residuals = np.nan_to_num((top - value * bottom) / bottom.sum(), nan=0, posinf=0, neginf=0)
    seeds, episodes = (int(defined.any(axis=axis).sum()) for axis in (1, 0))
    sources = ((_EPISODES, 0, episodes), (("seeds", policy), 1, seeds))
    errors: dict[Hashable, ErrorSource] = {
        key: ErrorSource(residuals.sum(axis=axis) * math.sqrt(count / (count - 1)), count - 1)
        for key, axis, count in sources
        if count > 1
    }
    lowest = 0.0 if min(top.min(), bottom.min()) >= 0 else -math.inf
    return Statistic(float(value), errors, episodes, bounds=(lowest, math.inf))


def plain_mean(values: Array, policy: str) -> Statistic:
    """The mean of values (training seeds, episodes) that may have either sign."""
    return ratio_of_sums(values, 1.0, policy)._replace(bounds=(-math.inf, math.inf))


def mean_over_seeds(values: Array, policy: str) -> Statistic:
    """The mean of one value a training seed, leaving out NaN. `episodes` counts the seeds."""
    return plain_mean(values[:, None], policy)._replace(episodes=int(np.isfinite(values).sum()))


def proportion(events: Array, policy: str) -> Statistic:
    """The mean of zeros and ones. An event that was never seen may still have a chance of 3.7 / n.

    That is the upper end of the exact binomial interval, and is added as a source of error.
    """
    share = ratio_of_sums(events, 1.0, policy)
    return _with_unseen_events(share, share.episodes, policy)


def bounded_mean(values: Array, policy: str) -> Statistic:
    """The mean of values in [0, 1], where a sample may by chance have none near one end.

    So one made-up episode at each end joins the error, though not the value.
    """
    mean = ratio_of_sums(values, 1.0, policy)
    ends = ErrorSource((np.array(_SHARE) - mean.value) / max(mean.episodes, 1), 1e9)
    return mean._replace(errors={**mean.errors, object(): ends}, bounds=_SHARE)


def _with_unseen_events(share: Statistic, trials: int, policy: str) -> Statistic:
    term = -math.log((1 - CONFIDENCE) / 2) / trials / NORMAL_QUANTILE / math.sqrt(2)
    errors = {**share.errors, ("unseen", policy): ErrorSource(np.array([term, -term]), 1e9)}
    return share._replace(errors=errors, bounds=_SHARE)


def probability_of_improvement(tasks: Iterable[list[Array]], policy: str, other: str) -> Statistic:
    """The mean over tasks of P(X > Y) + P(X = Y) / 2, from each task's runs X and Y, by seed.

    That is the Mann-Whitney statistic. A run's part of its error is its mean result against the
    other side's runs (DeLong et al., 1988). `episodes` counts the runs of the side with fewer.
    """
    parts, runs = [], np.zeros(2, int)
    for first, second in tasks:
        wins = (np.sign(first[:, None] - second) + 1) / 2
        means = (np.ma.masked_invalid(wins).mean(axis=axis).filled(np.nan) for axis in (1, 0))
        ours, theirs = map(mean_over_seeds, means, (policy, other))
        parts.append(ours._replace(errors={**ours.errors, **theirs.errors}))
        runs += ours.episodes, theirs.episodes
    fewest = int(runs.min() if runs.min() > len(parts) else runs.max())  # a reference has no seeds
    return _with_unseen_events(mean_of(parts)._replace(episodes=fewest), fewest, policy)


def log10_within(statistic: Statistic, low: float, high: float) -> Statistic:
    """The logarithm of a statistic that is first kept within bounds above 0."""
    value = min(max(float(np.nan_to_num(statistic.value)), low), high)
    slope = 1 / (value * math.log(10)) if value == statistic.value else 0.0
    return weighted_sum([(slope, statistic)])._replace(value=math.log10(value))
