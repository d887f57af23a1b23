"""Games as the players see them when their shared limits have a price."""

from collections.abc import Sequence
from typing import Any, Self

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, Terms, inner
from nashgym.solvers.central.search import equilibrium_gap


class PricedGames(GameBatch):
    """The games `base`, in which each player pays `prices` (games, L) for its use of the limits."""

    def __init__(self, base: GameBatch, prices: Array) -> None:
        assert base.shared is not None
        self.base, self.prices, self.price = base, prices, base.shared.price(prices)
        self.num_games, self.num_players = base.num_games, base.num_players

    def take(self, indices: Array) -> Self:
        return type(self)(self.base.take(indices), self.prices[indices])

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        base = type(batches[0].base).join([batch.base for batch in batches])
        return cls(base, np.concatenate([batch.prices for batch in batches]))

    @property
    def structure(self) -> tuple[Any, ...]:
        return (PricedGames, self.base.structure)

    def uniform(self) -> Array:
        return self.base.uniform()

    def project(self, x: Array) -> Array:
        return self.base.project(x)

    def violation(self, x: Array) -> Array:
        return self.base.violation(x)

    def measure(self, x: Array) -> Array:
        return self.base.measure(x)

    def curvature(self, x: Array, measured: Array) -> Array:
        return self.base.curvature(x, measured)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return self.base.payoffs(x, measured) - inner(self.price, x)

    def gradient(self, x: Array, measured: Array) -> Array:
        return self.base.gradient(x, measured) - self.price

    def payoff_scale(self, payoffs: Array) -> Array:
        return self.base.payoff_scale(payoffs)

    def gap(
        self, x: Array, measured: Array, payoffs: Array, regrets: Array, price: Array | None = None
    ) -> Array:
        return equilibrium_gap(self.base, x, self.prices)

    def _with_price(self, terms: Terms | None) -> Terms:
        if terms is None:
            return Terms(np.zeros(self.price.shape[:2]), np.zeros_like(self.price), self.price)
        return terms._replace(price=terms.price + self.price)

    def respond(self, measured: Array, terms: Terms | None = None) -> Array:
        return self.base.respond(measured, self._with_price(terms))

    def sweep(self, x: Array, terms: Terms | None = None) -> Array:
        return self.base.sweep(x, self._with_price(terms))


def unpriced(games: GameBatch) -> GameBatch:
    """The games themselves, for a rule that needs what only their own class has."""
    return games.base if isinstance(games, PricedGames) else games
