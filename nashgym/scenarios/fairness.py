"""Proportional fairness: each link's weight is one over its mean rate so far."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Gt, Le

from nashgym.checks import Array
from nashgym.games.radio import RadioBatch
from nashgym.games.utilities import WeightedRate
from nashgym.scenarios.draws import Generators
from nashgym.scenarios.utilities import UtilityKeys, Wants

LEAST_MEAN_RATE = 1e-6  # bits; keeps the weight of a starved link finite


@dataclass(frozen=True)
class ProportionalFairKeys(UtilityKeys):
    smoothing: Annotated[float, Gt(0), Le(1)] = 0.05  # the share of each new rate in the mean

    depends_on_play = True

    def start(self, games: RadioBatch, rngs: Generators) -> Wants:
        x = games.uniform()  # where an environment's links start
        return _FairWeights(games.rates(x, games.measure(x)), self.smoothing)


class _FairWeights(Wants):
    def __init__(self, rates: Array, smoothing: float) -> None:
        self.mean_rates, self.smoothing = rates, smoothing
        super().__init__(self._weighted())

    def update(self, games: RadioBatch, x: Array, measured: Array) -> None:
        self.mean_rates += self.smoothing * (games.rates(x, measured) - self.mean_rates)
        self.utility = self._weighted()

    def _weighted(self) -> WeightedRate:
        """Scaled to a mean of 1, which bounds the payoffs and changes no round's best profile."""
        weights = 1 / np.maximum(self.mean_rates, LEAST_MEAN_RATE)
        return WeightedRate(weights / weights.mean(axis=1, keepdims=True))
