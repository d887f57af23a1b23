"""The SISO game: what its links observe, one round of a batch, and the checked single game."""

from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from nashgym import checks
from nashgym._numba import simd
from nashgym.checks import Array, nonnegative_array, read_only, refuse_where, spread
from nashgym.games import radio
from nashgym.games.base import FEASIBILITY_TOLERANCE
from nashgym.games.feature_scale import encode_ratios
from nashgym.games.parts import Observer
from nashgym.games.radio import RadioBatch, RadioGame, both_given
from nashgym.games.shared import InterferenceLimits
from nashgym.games.siso import kernels
from nashgym.games.siso.bisection import BisectionSet
from nashgym.games.siso.channel import SisoChannel
from nashgym.games.siso.feasible import PowerSet
from nashgym.games.utilities import Utility
from nashgym.spelling import counted

LARGEST_SNR = 1e60  # keeps every product in the kernels finite


class SisoObserver(Observer):
    """Each carrier shows its SNR, its SINR and the link's power, and then the link's own limits.

    The SNR and SINR are those that an equal share of the budget would get, and the power is
    `1 + power / equal share`.
    """

    def __init__(self, channel: SisoChannel, feasible: PowerSet) -> None:
        self.channel, self.budget, self.caps = channel, feasible.budget, feasible.caps
        self.equal_power, inverse_power, limit_features = feasible.feature_constants
        signal = channel.direct * self.equal_power
        snr = encode_ratios(signal / channel.noise)
        # The features that no profile changes, and the scales of the SINR and of the power.
        self.constants = snr, limit_features, signal, inverse_power
        self._shape = (*snr.shape, kernels.BASIC_FEATURES + limit_features.shape[3])

    def allocate(self) -> tuple[Array, Array]:
        """The two arrays that `kernels.observe` writes: the basic features, and all of them."""
        features = np.empty(self._shape, np.float32)
        if self._shape[3] == kernels.BASIC_FEATURES:
            return features, features
        return np.empty((*self._shape[:3], kernels.BASIC_FEATURES), np.float32), features

    def features(self, x: Array, measured: Array) -> Array:
        basic, features = self.allocate()
        kernels.observe(*self.constants, x, measured, basic, features)
        return features

    def linear_features(self, x: Array, measured: Array, bound: float) -> Array:
        """The first four parts of the `linear` observation, none above `bound`."""
        _, _, signal, inverse_power = self.constants
        game = self.channel.noise.ravel(), signal.ravel(), self.caps.ravel()
        features = np.empty((*x.shape, 4), np.float32)
        played = x.ravel(), measured.ravel()
        kernels.observe_linear(game, inverse_power.ravel(), *played, bound, features.ravel())
        return features

    def channel_features(self) -> Array:
        snr = self.channel.gains * self.equal_power[:, None] / self.channel.noise[:, :, None]
        return encode_ratios(snr.swapaxes(2, 3))

    def load_features(self, shared: InterferenceLimits) -> Array:
        power = self.equal_power[..., :1] if shared.per_carrier else self.budget[..., None]
        loads = shared.weights * power[..., None] / shared.by_carrier(shared.scale)[:, None]
        return encode_ratios(loads.swapaxes(2, 3))


class SisoBatch(RadioBatch):
    """A batch of SISO games. `gains` is (games, I, I, N), and the other arrays broadcast."""

    channel: SisoChannel
    feasible: PowerSet

    def __init__(
        self,
        gains: Array,
        noise: ArrayLike,
        budget: ArrayLike,
        mask: ArrayLike | None = None,
        pu_gains: Array | None = None,
        pu_limits: ArrayLike | None = None,
        utility: Utility | None = None,
        shared: InterferenceLimits | None = None,
    ) -> None:
        channel = SisoChannel(gains, noise)
        feasible = PowerSet(channel.noise.shape, budget, mask, pu_gains, pu_limits)
        super().__init__(channel, feasible, utility, shared)

    @property
    def gains(self) -> Array:
        return self.channel.gains

    @cached_property
    def observer(self) -> SisoObserver:
        return SisoObserver(self.channel, self.feasible)

    def play(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        channel, feasible, observer = self.channel, self.feasible, self.observer
        shape, (basic, features) = actions.shape, observer.allocate()
        x, measured, rates = np.empty(shape), np.empty(shape), np.empty(shape[:2])
        if shape[2] > kernels.FEW_CARRIERS and simd.is_usable():
            game = channel.gains, channel.noise, channel.direct, feasible.caps, feasible.weights
            outputs = x, measured, rates, basic, features
            kernels.fused_step(game, observer.constants, actions, outputs)
        else:  # small games fit the cache anyway, and the fused kernel takes a second to compile
            kernels.decode(actions, feasible.caps, feasible.weights, x)
            kernels.measure(channel.gains, channel.noise, x, measured)
            kernels.rates(channel.direct, x, measured, rates)
            kernels.observe(*observer.constants, x, measured, basic, features)
        payoffs = self._payoffs_of_rates(channel.cap_rates(rates), x)
        return x, measured, payoffs, self._with_extra_features(features, x)

    def encode(self, x: Array) -> Array:
        actions = super().encode(x)
        # Rounding a tiny power up could break a shared limit that x meets exactly.
        return actions if self.shared is None else np.nextafter(actions, -1.0)

    def game(self, index: int) -> "SisoGame":
        return SisoGame.of(self._single_game(index))

    def with_channels(self, channels: Array) -> Self:
        return self._with_channel(SisoChannel(channels, self.noise, self.channel.max_sinr))

    def with_kernel(self, kernel: str) -> Self:
        if checks.one_of("kernel", kernel, ("newton", "bisection")) == "newton":
            return self
        own = self.feasible
        feasible = BisectionSet(own.caps.shape, own.budget, own.mask, own.pu_gains, own.pu_limits)
        return self._of(self.channel, feasible, self.utility, self.shared)


class SisoGame(RadioGame):
    """A power-allocation game between single-antenna links that share carriers.

    There are I links and N carriers, and a profile p is (I, N). Link i picks its powers to raise

        sum_k log2(1 + gains[i,i,k] p[i,k] / (noise[i,k] + sum_{j != i} gains[i,j,k] p[j,k]))

    under `sum_k p[i,k] <= budget[i]`, `0 <= p <= mask` and `pu_gains[i] @ p[i] <= pu_limits[i]`.
    That rate, in bits, is its payoff unless a `utility` says otherwise. All values are linear, in
    any one unit of power.

    Args:
        gains: Power gains (I, I, N) or (I, I), indexed by receiver, transmitter and carrier.
        noise: Scalar, (I,) or (I, N).
        budget: Scalar or (I,).
        mask: The most power on a carrier: scalar, (I,) or (I, N). Infinity means no limit.
        pu_gains: (I, M, N), from each transmitter to each of M primary users.
        pu_limits: Scalar, (I,) or (I, M): the interference that a link may cause each of them.
        utility: What a link wants, such as `EnergyEfficiency(circuit_power=1.5)`; see `Utility`.
        shared_gains: (I, M, N), from each transmitter to each of M primary users whose limits
            bind all links together.
        shared_limits: The most interference from all links together: scalar or (M,) summed over
            the carriers, or (M, N) on each.

    Example:
        >>> game = nashgym.SisoGame([[6.0, 1.0], [1.0, 2.0]], noise=1.0, budget=1.0)
        >>> game.rates([1.0, 1.0])
        array([2., 1.])
    """

    batch: SisoBatch

    def __init__(
        self,
        gains: ArrayLike,
        noise: ArrayLike = 1.0,
        budget: ArrayLike = 1.0,
        mask: ArrayLike | None = None,
        pu_gains: ArrayLike | None = None,
        pu_limits: ArrayLike | None = None,
        *,
        utility: Utility | None = None,
        shared_gains: ArrayLike | None = None,
        shared_limits: ArrayLike | None = None,
    ) -> None:
        gains = nonnegative_array("gains", gains)
        if gains.ndim not in (2, 3) or gains.shape[0] != gains.shape[1] or gains.size == 0:
            raise ValueError(
                "gains must have shape (links, links, carriers) or (links, links), with no empty "
                f"axis, got {gains.shape}."
            )
        gains = np.atleast_3d(gains)
        links, _, carriers = gains.shape
        noise = nonnegative_array("noise", noise)
        refuse_where(noise == 0, "noise", noise, "above 0")
        noise = spread("noise", noise, (links, carriers))
        budget = spread("budget", nonnegative_array("budget", budget), (links,))
        if mask is not None:
            mask = spread("mask", nonnegative_array("mask", mask, inf=True), (links, carriers))
        radio.require_snr_within(LARGEST_SNR, "gains", gains, budget, noise)
        if both_given(pu_gains=pu_gains, pu_limits=pu_limits):
            pu_gains = _checked_user_gains("pu_gains", pu_gains, links, carriers)
            pu_limits = nonnegative_array("pu_limits", cast(ArrayLike, pu_limits), inf=True)
            pu_limits = spread("pu_limits", pu_limits, pu_gains.shape[:2])
        shared = None
        if both_given(shared_gains=shared_gains, shared_limits=shared_limits):
            to_users = _checked_user_gains("shared_gains", shared_gains, links, carriers)
            shared = radio.checked_shared_limits(to_users, shared_limits, budget)
        own_limits = mask, cast(Array | None, pu_gains), pu_limits
        self.batch = SisoBatch(gains[None], noise, budget, *own_limits, utility, shared)
        self.batch.check_utility()

    def __repr__(self) -> str:
        limits = 0 if self.pu_limits is None else self.pu_limits.shape[1]
        counts = {"link": self.num_links, "carrier": self.num_carriers, "limit": limits}
        sizes = ", ".join(counted(count, noun) for noun, count in counts.items())
        return f"SisoGame({sizes}{self._repr_suffix()})"

    @property
    def gains(self) -> Array:
        return read_only(self.batch.gains[0])

    @property
    def mask(self) -> Array | None:
        return _first(self.batch.feasible.mask)

    @property
    def pu_gains(self) -> Array | None:
        return _first(self.batch.feasible.pu_gains)

    @property
    def pu_limits(self) -> Array | None:
        return _first(self.batch.feasible.pu_limits)

    @property
    def shared_gains(self) -> Array | None:
        return None if self.batch.shared is None else _first(self.batch.shared.gains)

    def pack(self, x: Any, name: str = "x") -> Array:
        array, shape = checks.numeric_array(name, x), self.batch.noise.shape[1:]
        if array.shape != shape and (*array.shape, 1) != shape:
            raise ValueError(
                f"{name} must have shape (links, carriers) {shape}, got {array.shape}."
            )
        return array.reshape(1, *shape)

    def pack_playable(self, x: Any, name: str = "x") -> Array:
        packed = self.pack(x, name)
        if packed.min() < 0:
            rounding = FEASIBILITY_TOLERANCE * self.budget[:, None]
            refuse_where(packed[0] < -rounding, name, packed[0], "non-negative powers")
            np.maximum(packed, 0.0, out=packed)
        return packed


def _first(array: Array | None) -> Array | None:
    return None if array is None else read_only(array[0])


def _checked_user_gains(name: str, value: Any, links: int, carriers: int) -> Array:
    gains = nonnegative_array(name, value)
    if gains.ndim == 2 and carriers == 1:
        gains = gains[..., None]
    if gains.ndim != 3 or gains.shape[::2] != (links, carriers):
        raise ValueError(
            f"{name} must have shape (links, primary users, carriers) ({links}, M, {carriers}), "
            f"got {gains.shape}."
        )
    return gains


def with_sinr_cap(games: RadioBatch, max_sinr: float) -> SisoBatch:
    """The same games with the SINR capped. Their utility must be a rate or a weighted rate."""
    if not games.spec.has_powers or games.num_carriers != 1:
        raise ValueError("max_sinr needs single-antenna links on one carrier. Drop it otherwise.")
    channel = SisoChannel(cast(SisoBatch, games).gains, games.noise, max_sinr)
    return SisoBatch._of(channel, games.feasible, games.utility, games.shared)
