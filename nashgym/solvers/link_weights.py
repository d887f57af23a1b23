"""The links' weights in a weighted sum rate."""

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array, nonnegative_array
from nashgym.games.base import GameBatch


def link_weights(games: GameBatch, weights: ArrayLike | None) -> Array:
    """(games, I): checked weights, from one for each link, or for each link of each game."""
    shape = (games.num_games, games.num_players)
    given = nonnegative_array("weights", 1.0 if weights is None else weights)
    if given.shape not in ((), shape[1:], shape):
        raise ValueError(
            f"weights must have one entry a link, shape {shape[1:]} or {shape}, got {given.shape}."
        )
    return np.broadcast_to(given, shape).copy()
