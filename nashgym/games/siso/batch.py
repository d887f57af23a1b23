"""A batch of SISO games, in the form that the kernels take."""

import copy
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array, one_of
from nashgym.games.base import Terms
from nashgym.games.compiled import dense
from nashgym.games.features import log_scale
from nashgym.games.radio import Levels, MatrixForm, RadioBatch
from nashgym.games.siso import physics, responses
from nashgym.games.siso.responses import LN2

if TYPE_CHECKING:
    from nashgym.games.siso.game import SisoGame

_NO_TERMS = Terms(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0)))
_PLAIN, _PRICED, _PROJECTED = range(3)  # these alternate in a solve, so each keeps its own levels
_ARRAYS = (
    *("gains", "noise", "budget", "mask", "pu_gains", "pu_limits"),
    *("direct", "caps", "weights"),
)


class SisoBatch(RadioBatch):
    """Takes `gains` (games, I, I, N), and the rest in any shape that broadcasts to its own."""

    def __init__(
        self,
        gains: Array,
        noise: ArrayLike,
        budget: ArrayLike,
        mask: ArrayLike | None = None,
        pu_gains: Array | None = None,
        pu_limits: ArrayLike | None = None,
    ) -> None:
        games, links, _, carriers = gains.shape
        shape, users = (games, links, carriers), 0 if pu_gains is None else pu_gains.shape[-2]
        self.num_games, self.num_players = games, links
        self.num_carriers = self.action_size = carriers
        self.gains = dense(gains, gains.shape)
        self.direct = self.gains.reshape(games, links * links, carriers)[:, :: links + 1].copy()
        self.noise = dense(noise, shape)
        self.budget = dense(budget, (games, links))
        self.mask = None if mask is None else dense(mask, shape)
        self.pu_gains = self.pu_limits = None
        self.caps = dense(self.budget[..., None].copy(), shape)
        self.weights = np.ones((games, links, 1 + users, carriers))
        if self.mask is not None:
            np.minimum(self.caps, self.mask, out=self.caps)
        if pu_gains is not None and pu_limits is not None and users:
            self.pu_gains = dense(pu_gains, (games, links, users, carriers))
            self.pu_limits = dense(pu_limits, (games, links, users))
        self._budget_only = self.mask is None and self.pu_gains is None
        if not self._budget_only:
            self._normalise_limits()
        self._levels: Array | None = None

    def _normalise_limits(self) -> None:
        """Cap each carrier by its tightest limit, and weigh powers as fractions of the caps."""
        per_power = self._load_per_power()
        with np.errstate(divide="ignore"):
            np.minimum(self.caps, 1 / per_power.max(axis=2), out=self.caps)
        self.weights = np.where(np.isinf(per_power), 0.0, per_power) * self.caps[:, :, None]

    def _load_per_power(self) -> Array:
        """(games, I, 1 + M, N): the fraction of each limit that a unit of power uses."""
        load = np.zeros(self.weights.shape)
        with np.errstate(divide="ignore", over="ignore"):
            load[:, :, 0] = 1 / self.budget[..., None]
            if self.pu_gains is not None and self.pu_limits is not None:
                limits = self.pu_limits[..., None]
                np.divide(self.pu_gains, limits, out=load[:, :, 1:], where=self.pu_gains > 0)
        return load

    def _with_arrays(self, arrays: dict[str, Array | None]) -> Self:
        other = copy.copy(self)
        other.__dict__.pop("_observer", None)
        other.__dict__.update(arrays)
        other.num_games = len(other.gains)
        return other

    def take(self, indices: Array) -> Self:
        arrays = {name: getattr(self, name) for name in (*_ARRAYS, "_levels")}
        return self._with_arrays({n: a[indices] for n, a in arrays.items() if a is not None})

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        names = [name for name in _ARRAYS if getattr(batches[0], name) is not None]
        joined = {name: np.concatenate([getattr(b, name) for b in batches]) for name in names}
        return batches[0]._with_arrays({**joined, "_levels": None})

    def with_channels(self, channels: Array) -> Self:
        return type(self)(
            channels, self.noise, self.budget, self.mask, self.pu_gains, self.pu_limits
        )

    @property
    def structure(self) -> tuple[Any, ...]:
        return (SisoBatch, self.weights.shape[1:], self.mask is None)

    def warm(self) -> Self:
        levels = np.zeros((self.num_games, 3, *self.weights.shape[1:3]))
        return self._with_arrays({"_levels": levels})

    def with_kernel(self, kernel: str) -> "SisoBatch":
        from nashgym.games.siso.bisection import BisectionBatch

        if one_of("kernel", kernel, ("newton", "bisection")) == "newton":
            return self
        return BisectionBatch(
            self.gains, self.noise, self.budget, self.mask, self.pu_gains, self.pu_limits
        )

    def game(self, index: int) -> "SisoGame":
        from nashgym.games.siso.game import SisoGame

        game = SisoGame.__new__(SisoGame)
        game.batch = self.take(np.array([index]))
        game.batch._levels = None
        return game

    def matrix_form(self, index: int) -> MatrixForm:
        allowed = self.caps[index] > 0
        weights = np.where(allowed[:, None], self._load_per_power()[index], 0.0)
        peaks = np.zeros((self.num_players, 0, self.num_carriers))
        if self.mask is not None:
            peaks = (allowed / np.sqrt(np.where(allowed, self.mask[index], 1.0)))[:, None]
        parts = (np.sqrt(self.gains[index]), self.noise[index], allowed, weights, peaks)
        return MatrixForm(*(part[..., None, None].astype(complex) for part in parts))

    def levels(self, x: Array, measured: Array) -> Levels:
        return Levels(self.gains, x, self.noise, measured)

    def uniform(self) -> Array:
        x = np.minimum(self.caps, self.budget[..., None] / self.num_carriers)
        if self.pu_gains is None:
            return x
        return x / np.maximum(self._loads(x).max(axis=2, keepdims=True), 1.0)

    def _fractions(self, x: Array) -> Array:
        return np.divide(x, self.caps, out=np.zeros(x.shape), where=self.caps > 0)

    def _loads(self, x: Array) -> Array:
        return np.einsum("bimk,bik->bim", self.weights, self._fractions(x))

    def limit_use(self, x: Array) -> Array:
        return self._loads(x)[..., 1:]

    def violation(self, x: Array) -> Array:
        scale = np.where(self.caps > 0, self.caps, self.budget[..., None])
        outside = np.maximum(x - self.caps, -x) / np.maximum(scale, 1e-100)
        return np.maximum(outside.max(axis=2), self._loads(x).max(axis=2) - 1).clip(0)

    def measure(self, x: Array) -> Array:
        measured = np.empty(self.caps.shape)
        physics.measure(self.gains, self.noise, dense(x, measured.shape), measured)
        return measured

    def payoffs(self, x: Array, measured: Array) -> Array:
        rates = np.empty(self.budget.shape)
        physics.rates(self.direct, x, measured, rates)
        return rates

    def gradient(self, x: Array, measured: Array) -> Array:
        return self.direct / (LN2 * (measured + self.direct * x))

    def curvature(self, x: Array, measured: Array) -> Array:
        # Weighted by power, since carriers that are off do not shape the response.
        weights = x + 1e-9 * self.caps
        total = weights.sum(axis=2)
        bend = LN2 * (weights * self.gradient(x, measured) ** 2).sum(axis=2)
        return np.divide(bend, total, out=np.ones(total.shape), where=bend > 0)

    def _respond(
        self, direct: Array, terms: Terms | None, measured: Array, x: Array, in_turn: bool
    ) -> Array:
        warm = self._levels
        slot = _PLAIN if terms is None else _PRICED if direct is self.direct else _PROJECTED
        levels = np.zeros(self.weights.shape[:3]) if warm is None else warm[:, slot].copy()
        game = (self.gains, self.noise, direct, self.caps, self.weights, levels)
        responses.respond(*game, *(terms or _NO_TERMS), measured, x, self._budget_only, in_turn)
        if warm is not None:
            warm[:, slot] = levels
        return x

    def respond(self, measured: Array, terms: Terms | None = None) -> Array:
        return self._respond(self.direct, terms, measured, np.empty(measured.shape), False)

    def sweep(self, x: Array, terms: Terms | None = None) -> Array:
        return self._respond(self.direct, terms, np.empty(x.shape), x.copy(), True)

    def project(self, x: Array) -> Array:
        # A response with no rate to gain is a projection, whatever tau is.
        largest, zero = self.caps.max(axis=2), np.zeros(x.shape)
        terms = Terms(np.where(largest > 0, largest, 1.0) ** -2.0, dense(x, x.shape), zero)
        return self._respond(zero, terms, self.noise, np.empty(x.shape), False)

    def _harm(self, receiver_prices: Array) -> Array:
        """What a unit of each link's power costs, given a price at every other receiver."""
        harm = np.empty(self.caps.shape)
        physics.harm(self.gains, dense(receiver_prices, harm.shape), harm)
        return harm

    def interference_price(self, weights: Array) -> Array:
        return self._harm(weights[:, None])

    def externality_price(self, x: Array, measured: Array) -> Array:
        signal = self.direct * x
        return self._harm(signal / measured / (LN2 * (measured + signal)))

    def externalities(self, x: Array, measured: Array) -> Array:
        cost = np.empty(self.budget.shape)
        physics.externalities(self.gains, self.noise, x, measured, cost)
        return cost

    def wmmse_step(self, x: Array, measured: Array) -> Array:
        gain = self.direct / measured
        receiver_prices = gain * x / (measured + self.direct * x)
        price = self._harm(receiver_prices) + self.direct * receiver_prices
        following, levels = np.empty(x.shape), np.zeros(self.weights.shape[:3])
        if self._levels is not None:
            levels[:] = self._levels[:, _PLAIN]
        responses.weighted_mmse(
            gain * np.sqrt(x), price, self.caps, self.weights, levels, following
        )
        return following

    def decode(self, actions: Array) -> Array:
        x = np.empty(self.caps.shape)
        physics.decode(dense(actions, x.shape), self.caps, self.weights, x)
        return x

    def encode(self, x: Array) -> Array:
        return (2 * self._fractions(x) - 1).clip(-1, 1).astype(np.float32)

    @cached_property
    def _observer(self) -> tuple[Array, Array, Array, Array]:
        """The features that play does not change, and the scales of the two that it does."""
        unit = self.budget[..., None] / self.num_carriers
        signal = self.direct * unit
        per_unit = dense(1 / np.where(unit > 0, unit, np.inf), signal.shape)
        limits = []
        if self.mask is not None:
            limits.append(np.minimum(self.mask, 1e100) * per_unit)
        if self.pu_gains is not None:
            loads = np.minimum(self._load_per_power()[:, :, 1:], 1e200)
            limits.extend(np.moveaxis(loads * self.budget[..., None, None], 2, 0))
        of_limits = np.stack(limits, axis=-1) if limits else np.empty((*signal.shape, 0))
        return log_scale(signal / self.noise), log_scale(of_limits), signal, per_unit

    def _blank_features(self) -> Array:
        games, links, carriers, extra = self._observer[1].shape
        return np.empty((games, links, carriers, physics.BASIC_FEATURES + extra), np.float32)

    def features(self, x: Array, measured: Array) -> Array:
        features = self._blank_features()
        physics.observe(*self._observer, x, measured, features)
        return features

    def channel_features(self) -> Array:
        units = self.budget[:, None, :, None] / self.num_carriers
        return log_scale((self.gains * units / self.noise[:, :, None]).swapaxes(2, 3))

    def play(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        observer, shape = self._observer, actions.shape
        out = np.empty(shape), np.empty(shape), np.empty(shape[:2]), self._blank_features()
        physics.play(
            self.gains, self.noise, self.direct, self.caps, self.weights, *observer, actions, *out
        )
        return out
