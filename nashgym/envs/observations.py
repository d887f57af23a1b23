"""What links observe. Each kind extends the local features (games, I, N, F) of every carrier."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array
from nashgym.envs.neighbours import neighbour_features
from nashgym.games.radio import RadioBatch


def global_state(games: RadioBatch, local: Array) -> Array:
    """(games, N, features): link by link, its local features and the channels into its receiver."""
    by_link = np.concatenate([local, games.channel_features()], axis=-1)
    return by_link.swapaxes(1, 2).reshape(games.num_games, games.num_carriers, -1)


def _local(games: RadioBatch, x: Array, measured: Array, local: Array) -> Array:
    return local


def _neighbours(games: RadioBatch, x: Array, measured: Array, local: Array) -> Array:
    return np.concatenate([local, neighbour_features(games, x, measured)], axis=-1)


def _global(games: RadioBatch, x: Array, measured: Array, local: Array) -> Array:
    identity = np.eye(games.num_players, dtype=np.float32)[:, None]
    shared = (identity, global_state(games, local)[:, None])
    parts = [np.broadcast_to(part, (*local.shape[:3], part.shape[-1])) for part in shared]
    return np.concatenate([local, *parts], axis=-1)


OBSERVATIONS: dict[str, Callable[[RadioBatch, Array, Array, Array], Array]] = {
    "local": _local,
    "neighbours": _neighbours,
    "global": _global,
}
