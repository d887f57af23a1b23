"""One-carrier games whose receivers gain nothing from an SINR above a cap."""

import math
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array
from nashgym.games.radio import RadioBatch
from nashgym.games.siso.channel import SisoChannel
from nashgym.games.siso.game import SisoBatch


class CappedChannel(SisoChannel):
    """Rates and externalities count the SINR up to `max_sinr`.

    The cap is in the score alone: gradients, prices and WMMSE follow the uncapped rate. On one
    carrier, the most power allowed is a best response with the cap as without, so regret is exact.
    """

    def __init__(self, gains: Array, noise: ArrayLike, max_sinr: float) -> None:
        super().__init__(gains, noise)
        self.max_sinr, self.max_rate = max_sinr, math.log2(1 + max_sinr)

    @property
    def structure(self) -> tuple[Any, ...]:
        return (*super().structure, self.max_sinr)

    def of_link(self, link: int) -> Self:
        own = slice(link, link + 1)
        return type(self)(self.gains[:, own, own], self.noise[:, own], self.max_sinr)

    def rates(self, x: Array, measured: Array) -> Array:
        return np.minimum(super().rates(x, measured), self.max_rate)

    def uncapped_rates(self, x: Array, measured: Array) -> Array:
        return super().rates(x, measured)

    def externalities(self, x: Array, measured: Array, weights: Array | None = None) -> Array:
        weights = np.ones(x.shape[:2]) if weights is None else weights
        return self._by_victim(x, measured, weights, self.max_sinr)


class CappedBatch(SisoBatch):
    channel: CappedChannel

    def with_channels(self, channels: Array) -> Self:
        return self._with_channel(CappedChannel(channels, self.noise, self.channel.max_sinr))

    def play(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        x, measured, _, features = super().play(actions)  # whose rates know no cap
        return x, measured, self.payoffs(x, measured), features


def with_sinr_cap(games: RadioBatch, max_sinr: float) -> CappedBatch:
    """The same games with the SINR capped. Their utility must be a rate or a weighted rate."""
    if not isinstance(games, SisoBatch) or games.num_carriers != 1:
        raise ValueError("max_sinr needs single-antenna links on one carrier. Drop it otherwise.")
    channel = CappedChannel(games.gains, games.noise, max_sinr)
    return CappedBatch._of(channel, games.feasible, games.utility, games.shared)
