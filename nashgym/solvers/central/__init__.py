"""Centralised methods, which see the whole game, for when distributed play cycles."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch
from nashgym.games.radio import RadioBatch
from nashgym.solvers.central.general import alternate
from nashgym.solvers.central.radio import trace
from nashgym.solvers.central.search import Search


def solve_centrally(
    games: GameBatch, start: Array, tol: float, rng: np.random.Generator
) -> tuple[Array, int]:
    """The best feasible profile found for a batch of one game, and the steps that it took.

    The work is bounded, so the profile may miss `tol` in relative NashConv, but it is never
    worse than the feasible `start`. A radio game too large to hold gets `start` back at once.
    """
    with np.errstate(all="ignore"):  # a step that overflows is refused like any other bad step
        search = Search(games, start, tol)
        if search.solved:
            return start, 0
        if isinstance(games, RadioBatch):
            trace(games, search, rng)
        else:
            alternate(search, rng)
    return search.best, search.steps
