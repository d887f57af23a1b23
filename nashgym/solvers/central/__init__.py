"""Centralised methods, which see the whole game, for when distributed play cycles."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch


def solve_centrally(
    games: GameBatch, start: Array, tol: float, rng: np.random.Generator
) -> tuple[Array, int]:
    """The best feasible profile found for a batch of one game, and the steps that it took."""
    return start, 0
