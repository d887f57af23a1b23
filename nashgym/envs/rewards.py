"""Each link's reward in bits, (games, I), from the round that was just played."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array
from nashgym.games.radio import RadioBatch


def _rate(games: RadioBatch, x: Array, measured: Array, rates: Array) -> Array:
    return rates.copy()


def _regret(games: RadioBatch, x: Array, measured: Array, rates: Array) -> Array:
    return -games.assess(x, measured)[1]


def _sum_rate(games: RadioBatch, x: Array, measured: Array, rates: Array) -> Array:
    return np.repeat(rates.sum(axis=1, keepdims=True), games.num_players, axis=1)


def _externality(games: RadioBatch, x: Array, measured: Array, rates: Array) -> Array:
    return rates - games.externalities(x, measured)


REWARDS: dict[str, Callable[[RadioBatch, Array, Array, Array], Array]] = {
    "rate": _rate,
    "regret": _regret,
    "sum-rate": _sum_rate,
    "externality": _externality,
}
