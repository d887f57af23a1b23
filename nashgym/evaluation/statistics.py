"""Paired bootstrap intervals, over episodes and training seeds."""

from collections.abc import Callable, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array

RESAMPLES, BLOCK = 2000, 50
CONFIDENCE = 0.95


class Estimate(NamedTuple):
    """A value, its 95% interval, and the number of episodes on which it is defined."""

    mean: float
    low: float
    high: float
    episodes: int

    def __float__(self) -> float:
        return self.mean


class Resampled(NamedTuple):
    value: float
    replicates: Array
    episodes: int

    def estimate(self) -> Estimate:
        defined = np.sort(self.replicates[~np.isnan(self.replicates)])
        if self.episodes < 2 or not len(defined):
            return Estimate(self.value, np.nan, np.nan, self.episodes)
        tail = int((1 - CONFIDENCE) / 2 * len(defined))
        return Estimate(self.value, float(defined[tail]), float(defined[-1 - tail]), self.episodes)

    def minus(self, other: "Resampled") -> "Resampled":
        with np.errstate(invalid="ignore"):
            replicates = self.replicates - other.replicates
        return Resampled(self.value - other.value, replicates, min(self.episodes, other.episodes))

    def mapped(self, function: Callable[[Array], Array]) -> "Resampled":
        value = float(function(np.array(self.value)))
        return Resampled(value, function(self.replicates), self.episodes)


def mean_of(parts: Iterable[Resampled]) -> Resampled:
    values, replicates, episodes = zip(*parts, strict=True)
    return Resampled(float(np.mean(values)), np.mean(replicates, axis=0), min(episodes))


def _counts(rng: np.random.Generator, size: int) -> Array:
    """(BLOCK, size): how often each item is drawn in each resample."""
    draws = rng.integers(size, size=(BLOCK, size)) + size * np.arange(BLOCK)[:, None]
    return np.bincount(draws.ravel(), minlength=BLOCK * size).reshape(BLOCK, size).astype(float)


def bootstrap(fractions: Mapping[str, tuple[Array, Array]], stream: int) -> dict[str, Resampled]:
    """Resample one policy's ratios of sums.

    Every policy gets the same resampled episodes, which pairs them. Training seeds are unrelated
    between policies, so each resamples its own from its `stream`.
    """
    columns = np.array(list(fractions.values()))  # (metrics, 2, seeds, episodes)
    defined = ~np.isnan(columns).any(axis=1, keepdims=True)
    columns = np.where(defined, columns, 0.0)
    seeds, episodes = columns.shape[2:]
    episode_rng, seed_rng = np.random.default_rng(0), np.random.default_rng([1, stream])
    sums = [columns.sum(axis=(2, 3))[..., None]]
    for _ in range(RESAMPLES // BLOCK):
        by_seed = np.einsum("mfse,re->mfsr", columns, _counts(episode_rng, episodes))
        sums.append((by_seed * _counts(seed_rng, seeds).T).sum(axis=2))
    top, bottom = np.concatenate(sums, axis=-1).swapaxes(0, 1)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratios = top / bottom
    counts = defined.any(axis=(1, 2)).sum(axis=1)
    return {
        name: Resampled(float(row[0]), row[1:], int(count))
        for name, row, count in zip(fractions, ratios, counts, strict=True)
    }
