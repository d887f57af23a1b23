"""Cournot's oligopoly: firms choose quantities, and the price falls with the total."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashgym.checks import Array
from nashgym.games.classic.batch import ClassicBatch, others_total


@dataclass(eq=False)
class CournotBatch(ClassicBatch):
    """A firm that makes q earns `q * (price - unit_cost - cost_growth * q / 2)`.

    The price is `top_price - price_slope * total`. A firm measures the others' total.
    """

    top_price: Array  # (games, 1, 1)
    price_slope: Array  # (games, 1, 1), above 0
    unit_cost: Array  # (games, firms, 1)
    cost_growth: Array  # (games, firms, 1), at least 0
    capacity: Array  # (games, firms, 1), above 0

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return np.zeros_like(self.capacity), self.capacity

    @cached_property
    def _curvature(self) -> Array:
        return 2 * self.price_slope + self.cost_growth

    def _first_margin(self, measured: Array) -> Array:
        """The profit on a firm's first unit."""
        return self.top_price - self.price_slope * measured - self.unit_cost

    def measure(self, x: Array) -> Array:
        return others_total(x)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return (x * (self._first_margin(measured) - self._curvature * x / 2))[..., 0]

    def gradient(self, x: Array, measured: Array) -> Array:
        return self._first_margin(measured) - self._curvature * x

    def curvature(self, x: Array, measured: Array) -> Array:
        return self._curvature[..., 0].copy()

    def _response(self, measured: Array, tau: Array | float, pull: Array | float) -> Array:
        return self.project((self._first_margin(measured) + pull) / (self._curvature + tau))
