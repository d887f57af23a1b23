"""The record that a centralised method keeps: its best profile so far and its work."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, relative

# A method that is closing in goes this far below the tolerance, since the last digits are cheap.
MARGIN = 1e-4


class Search:
    def __init__(self, games: GameBatch, start: Array, tol: float) -> None:
        self.games, self.tol = games, tol
        self.best, self.gap, self.steps = start, np.inf, 0
        self.offer(start)

    def offer(self, x: Array) -> None:
        """Keep the feasible profile `x` if it has the least relative NashConv so far."""
        payoffs, regrets = self.games.assess(x, self.games.measure(x))
        gap = float(relative(regrets.sum(axis=1), self.games.payoff_scale(payoffs))[0])
        if gap < self.gap:
            self.best, self.gap = x, gap

    @property
    def solved(self) -> bool:
        return self.gap <= self.tol

    @property
    def polished(self) -> bool:
        return self.gap <= MARGIN * self.tol
