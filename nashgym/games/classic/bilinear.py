"""A bilinear zero-sum game, around whose equilibrium plain gradient steps circle."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from nashgym.checks import Array
from nashgym.games.classic.batch import ClassicBatch


@dataclass(eq=False)
class BilinearBatch(ClassicBatch):
    """The second player pays the first `(x - p) @ matrix @ (y - q)`, for x and y in [-1, 1].

    Each measures the other's strategy. Where its payoff is flat, it responds with its own part of
    the saddle point (p, q).
    """

    matrix: Array  # (games, size, size), not zero
    saddle: Array  # (games, 2, size), within the box

    @cached_property
    def box(self) -> tuple[Array, Array]:
        return -np.ones_like(self.saddle), np.ones_like(self.saddle)

    @cached_property
    def _matrices(self) -> Array:
        return np.stack([self.matrix, -self.matrix.swapaxes(1, 2)], axis=1)

    @cached_property
    def _largest_singular_value(self) -> Array:
        return np.linalg.norm(self.matrix, 2, axis=(1, 2))

    def _slopes(self, measured: Array) -> Array:
        return np.einsum("bist,bit->bis", self._matrices, measured - self.saddle[:, ::-1])

    def measure(self, x: Array) -> Array:
        return x[:, ::-1].copy()

    def payoffs(self, x: Array, measured: Array) -> Array:
        return np.vecdot(x - self.saddle, self._slopes(measured))

    def gradient(self, x: Array, measured: Array) -> Array:
        return self._slopes(measured)

    def curvature(self, x: Array, measured: Array) -> Array:
        """How fast a gradient can change as the other moves, since a payoff is linear."""
        return np.repeat(self._largest_singular_value[:, None], 2, axis=1)

    def _response(self, measured: Array, tau: Array | float, pull: Array | float) -> Array:
        slopes = self._slopes(measured) + pull
        corner = np.where(slopes == 0, self.saddle, np.sign(slopes))
        return self.project(np.divide(slopes, tau, out=corner, where=np.greater(tau, 0)))
