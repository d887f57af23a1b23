"""Kelly's auction: a divisible good is shared out in proportion to the bids."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashgym.checks import Array
from nashgym.games.classic.batch import ClassicBatch, others_total

NEWTON_STEPS = 200


@dataclass(eq=False)
class KellyBatch(ClassicBatch):
    """A bidder who pays b earns `value * b / (reserve + all the bids) - b`.

    The reserve is the seller's own bid. A bidder measures the others' total.
    """

    value: Array  # (games, bidders, 1), above 0
    budget: Array  # (games, bidders, 1), above 0
    reserve: Array  # (games, 1, 1), above 0

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return np.zeros_like(self.budget), self.budget

    def measure(self, x: Array) -> Array:
        return others_total(x)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return (self.value * x / (self.reserve + measured + x) - x)[..., 0]

    def gradient(self, x: Array, measured: Array) -> Array:
        against = self.reserve + measured
        return self.value * against / (against + x) ** 2 - 1

    def curvature(self, x: Array, measured: Array) -> Array:
        against = self.reserve + measured
        return (2 * self.value * against / (against + x) ** 3)[..., 0]

    def _response(self, measured: Array, tau: Array | float, pull: Array | float) -> Array:
        against = self.reserve + measured
        worth = self.value * against
        # The dearest that a further unit can be gives the least bid, which is exact if tau is 0.
        dearest = np.maximum(1 - pull + tau * self.budget, 1e-200)
        bid = self.project(np.sqrt(worth / dearest) - against)
        # The gradient is convex and falls, so Newton's steps rise to its root and never pass it.
        for _ in range(NEWTON_STEPS if np.any(tau) else 0):
            marginal = worth / (against + bid) ** 2
            step = (marginal - 1 + pull - tau * bid) / (2 * marginal / (against + bid) + tau)
            higher = np.minimum(bid + np.maximum(step, 0.0), self.budget)
            moving = higher - bid > 1e-15 * (against + bid)
            if not moving.any():
                break
            bid = np.where(moving, higher, bid)
        return bid
