"""Merit functions: PTRA selects the equilibrium with the least merit."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array, numeric_array, spread
from nashgym.games.base import Game, GameBatch, inner
from nashgym.games.radio import RadioBatch
from nashgym.solvers.priced_games import unpriced


@dataclass(frozen=True)
class Merit:
    """Any smooth convex merit: `value(x)` is a float, and `gradient(x)` is shaped like `x`."""

    value: Callable[[Any], float]
    gradient: Callable[[Any], Any]

    def __post_init__(self) -> None:
        if not (callable(self.value) and callable(self.gradient)):
            raise ValueError("Merit takes two functions of a profile: its value and its gradient.")

    def prices(self, games: Sequence[Game], x: Array) -> Array:
        pairs = zip(games, x, strict=True)
        return np.concatenate(
            [g.pack(self.gradient(g.unpack(own.copy())), "merit gradient") for g, own in pairs]
        )


class InterferenceMerit:
    """The interference at all receivers, each times its weight (a scalar, or one a link).

    Negative weights select the most interference instead.
    """

    def __init__(self, weights: ArrayLike = 1.0) -> None:
        self.weights = numeric_array("weights", weights)

    def __repr__(self) -> str:
        return f"InterferenceMerit({self.weights.tolist()})"

    def prices(self, games: GameBatch) -> Array:
        games = unpriced(games)
        if not isinstance(games, RadioBatch):
            raise ValueError(
                "Only a radio game has interference to minimise; "
                "pass merit=nashgym.Merit(value, gradient)."
            )
        return games.channel.interference_price(
            spread("weights", self.weights, (games.num_players,))
        )

    def value(self, game: Game, x: Any) -> float:
        """The merit of the profile `x`."""
        return float(inner(self.prices(game.batch), game.pack(x)).sum())
