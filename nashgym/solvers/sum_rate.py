"""Two methods in which the links cooperate to raise the sum rate."""

import math
from dataclasses import dataclass

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, Terms, inner, relative
from nashgym.games.radio import RadioBatch
from nashgym.solvers.algorithm import BuiltIn


class _SumRate(BuiltIn):
    """In each round, every receiver broadcasts a price for each carrier (a matrix, for MIMO)."""

    advice = "Raise max_iterations or tol."

    def _radio(self, games: GameBatch) -> RadioBatch:
        if not isinstance(games, RadioBatch):
            raise ValueError(f"Method {self.name!r} needs a SisoGame or a MimoGame.")
        return games


@dataclass(kw_only=True)
class Pricing(_SumRate):
    """Dynamic pricing: each link pays for the rate that it takes from the others.

    All links respond at once and move part of the way, by a step that slowly falls.
    """

    name = "pricing"
    knows = "its cross channels, plus every receiver's prices in each round"
    stops_on = "relative NashConv of the priced game"

    def start(self, games: GameBatch, x: Array, measured: Array) -> None:
        self._radio(games)
        self.step = 1.0

    def _respond(self, games: GameBatch, x: Array, measured: Array) -> tuple[Array, Array]:
        price = self._radio(games).externality_price(x, measured)
        return games.respond(measured, Terms(np.zeros(x.shape[:2]), x, price)), price

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        self.messages += measured[0].size
        self.step *= 1 - 0.02 * self.step
        return x + self.step * (self._respond(games, x, measured)[0] - x)

    def gap(
        self, games: GameBatch, x: Array, measured: Array, payoffs: Array, regrets: Array
    ) -> Array:
        best, price = self._respond(games, x, measured)
        gain = games.payoffs(best, measured) - payoffs - inner(price, best - x)
        return relative(gain.clip(0).sum(axis=1), payoffs.sum(axis=1))


@dataclass(kw_only=True)
class Wmmse(_SumRate):
    """Weighted minimum mean squared error (Shi, Razaviyayn, Luo and He), under all the limits.

    The sum rate can rest for many rounds while play creeps off a saddle or a nearly silent carrier
    comes back, so the method is done only when the powers are at rest too.
    """

    name = "wmmse"
    knows = "its cross channels, plus every receiver's weights in each round"
    stops_on = "relative change in a round"
    default_iterations = 1_000

    def start(self, games: GameBatch, x: Array, measured: Array) -> None:
        self._radio(games)
        self.sum_rate = np.full(len(x), -math.inf)
        self.sizes = self._carrier_sizes(x)

    def _carrier_sizes(self, x: Array) -> Array:
        return np.abs(x).reshape(len(x), x.shape[1] * x.shape[2], -1).sum(axis=2)

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        self.messages += measured[0].size
        return self._radio(games).wmmse_step(x, measured)

    def gap(
        self, games: GameBatch, x: Array, measured: Array, payoffs: Array, regrets: Array
    ) -> Array:
        before, self.sum_rate = self.sum_rate, payoffs.sum(axis=1)
        earlier, self.sizes = self.sizes, self._carrier_sizes(x)
        growing = (self.sizes > 1.01 * earlier).any(axis=1)
        moved = relative(np.abs(self.sizes - earlier).max(axis=1), self.sizes.max(axis=1))
        gained = relative(np.abs(self.sum_rate - before), self.sum_rate)
        return np.maximum(gained, np.maximum((10 * moved) ** 2, 0.01 * growing))
