"""An algorithm is a round that repeats. `solve` and the reference policies drive the same one."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import ClassVar, NamedTuple

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.games.base import Game, GameBatch, Terms, relative
from nashgym.solvers.schedules import Asynchronous, Turns


class Run(NamedTuple):
    """Where an algorithm starts."""

    games: GameBatch
    x: Array
    horizon: int  # the most rounds that it will get
    seed: int | None = None
    owners: Sequence[Game] = ()  # the games as users hold them, for their callbacks
    followers: Array | None = None  # marks the players that run it, if not all do


class Algorithm(ABC):
    """The state of one algorithm on a batch of games.

    Every array attribute has one entry a game, so that finished games can be dropped. `messages`
    counts the values (bits or real numbers) that links have sent, a broadcast counting once.
    """

    name: ClassVar[str]
    knows: ClassVar[str]
    advice: ClassVar[str] = "Raise max_iterations, or use method='auto'."
    stops_on: ClassVar[str] = "relative NashConv"
    default_iterations: ClassVar[int] = 10_000

    def __init__(self, run: Run) -> None:
        self.messages = np.zeros(run.games.num_games, np.int64)

    @abstractmethod
    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        """The next profile, given what the players measured at `x`."""

    def gap(
        self, games: GameBatch, x: Array, measured: Array, payoffs: Array, nash_conv: Array
    ) -> Array:
        """(games,): how far from done, to be compared with the tolerance."""
        return relative(nash_conv, games.payoff_scale(payoffs))

    def channels_changed(self, games: GameBatch, x: Array) -> None:  # noqa: B027
        """Forget what held only for the last channels."""

    def keep(self, indices: Array) -> None:
        for name, value in list(vars(self).items()):
            if isinstance(value, np.ndarray):
                setattr(self, name, value[indices])
            elif isinstance(value, Turns):
                value.keep(indices)


class BestResponse(Algorithm):
    """Algorithm 1. With `tau`, each response is held near the player's last strategy."""

    name = "best-response"
    knows = "local measurements"
    advice = "Best responses can cycle: try schedule='sequential', method='pda' or method='auto'."
    default_iterations = 1_000

    def __init__(
        self, run: Run, *, schedule: str | Asynchronous = "sequential", tau: float = 0.0
    ) -> None:
        super().__init__(run)
        self.turns = Turns(schedule, run.seed)
        self.tau = real_number("tau", tau, 0)

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        terms = Terms(np.full(x.shape[:2], self.tau), x, np.zeros_like(x)) if self.tau else None
        return self.turns.play(games, x, measured, terms)[0]
