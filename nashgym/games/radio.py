"""What the SISO and MIMO games share, so that solvers and environments need not tell them apart."""

from abc import abstractmethod
from typing import Any, NamedTuple, Self

from nashgym.checks import Array, read_only
from nashgym.games.base import FEATURE_BOUND as FEATURE_BOUND
from nashgym.games.base import Game, PlayableBatch


class MatrixForm(NamedTuple):
    """One game with 1 x 1 or larger matrices throughout, for certificates and central solvers.

    A profile, reshaped to (I, N, nT, nT), is a positive semidefinite Q for each link and carrier.
    """

    channels: Array  # (I, I, N, nR, nT)
    noise: Array  # (I, N, nR, nR)
    allowed: Array  # (I, N, nT, nT): the orthogonal projector onto where Q may have power
    weights: Array  # (I, L, N, nT, nT): sum over carriers of tr(W Q) <= 1; the budget is first
    peaks: Array  # (I, K, N, nT, r): F^H Q F <= identity on each carrier


class Levels(NamedTuple):
    """A profile's powers summed over antennas, for pictures and the neighbours observation."""

    gains: Array  # (games, I, I, N): power received per unit sent equally in all directions
    powers: Array  # (games, I, N)
    noise: Array  # (games, I, N)
    interference: Array  # (games, I, N), noise included


class RadioBatch(PlayableBatch):
    """Interference games with I links and N carriers. Payoffs are rates in bits.

    Actions are (games, I, action_size) and features (games, I, N, F), both carrier by carrier.
    """

    num_carriers: int
    budget: Array  # (games, I)
    noise: Array  # shaped like `measured`

    @abstractmethod
    def game(self, index: int) -> "RadioGame":
        """One of the games, as users hold it."""

    @abstractmethod
    def with_channels(self, channels: Array) -> Self:
        """Games with these channels (one entry a game) and this batch's noise and limits."""

    @abstractmethod
    def matrix_form(self, index: int) -> MatrixForm: ...

    @abstractmethod
    def levels(self, x: Array, measured: Array) -> Levels: ...

    @abstractmethod
    def interference_price(self, weights: Array) -> Array:
        """The gradient of total interference, with `weights` (I,) on the receivers."""

    @abstractmethod
    def externality_price(self, x: Array, measured: Array) -> Array:
        """Minus the gradient of the other links' total rate, shaped like `x`."""

    @abstractmethod
    def externalities(self, x: Array, measured: Array) -> Array:
        """(games, I): the rate that the other links would gain if this one fell silent."""

    @abstractmethod
    def wmmse_step(self, x: Array, measured: Array) -> Array:
        """One round of weighted MMSE under all the limits. The sum rate never falls."""

    @abstractmethod
    def limit_use(self, x: Array) -> Array:
        """(games, I, M): the fraction used of each interference (or soft or peak) limit."""

    @abstractmethod
    def channel_features(self) -> Array:
        """(games, I, N, F): the channels into each receiver, on the scale of `features`."""

    def rates(self, x: Array, measured: Array) -> Array:
        """(games, I): the rates in bits, whatever the utility."""
        return self.payoffs(x, measured)


class RadioGame(Game):
    """Links that share carriers, each raising its own rate."""

    batch: RadioBatch

    def unpack(self, x: Array) -> Array:
        return x

    @property
    def num_links(self) -> int:
        return self.batch.num_players

    @property
    def num_carriers(self) -> int:
        return self.batch.num_carriers

    @property
    def budget(self) -> Array:
        return read_only(self.batch.budget[0])

    @property
    def noise(self) -> Array:
        return read_only(self.batch.noise[0])

    def rates(self, x: Any) -> Array:
        """Each link's rate in bits, summed over carriers."""
        packed = self.pack_playable(x)
        return self.batch.payoffs(packed, self.batch.measure(packed))[0]

    def gradient(self, x: Any) -> Array:
        """The gradient of each link's rate in its own strategy, in bits per unit of power."""
        packed = self.pack_playable(x)
        return self.batch.gradient(packed, self.batch.measure(packed))[0]
