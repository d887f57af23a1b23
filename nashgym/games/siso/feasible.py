"""The powers that single-antenna links may send, and their best responses within them.

    0 <= p[k] <= mask[k],    sum over k of p[k] <= budget,    pu_gains @ p <= pu_limits

Responses, WMMSE updates and most projections are scaled into the one problem of `waterfill.py`.
WMMSE is the method of Shi, Razaviyayn, Luo and He (IEEE Transactions on Signal Processing, 2011).
"""

import math
from functools import cached_property
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nashgym._numba.compile import dense, lean_kernel, subroutine
from nashgym.checks import Array
from nashgym.games.base import ProximalTerms
from nashgym.games.feature_scale import encode_ratios
from nashgym.games.parts import LN2, WARM_STARTS, FeasibleSet
from nashgym.games.shared import InterferenceLimits
from nashgym.games.siso import kernels, waterfill
from nashgym.games.siso.channel import SisoChannel, as_1x1_matrices
from nashgym.games.siso.kernels import Arrays
from nashgym.games.siso.waterfill import GAIN, LINEAR, MMSE, POWER, RATE, RATE_LESS_TERMS, TAU

_NO_TERMS = ProximalTerms(np.empty((0, 0)), np.empty((0, 0, 0)), np.empty((0, 0, 0)))
_NO_GAINS = np.empty((0, 0, 0, 0))
_PLAIN, _PRICED, _PROJECTED = range(WARM_STARTS)


class PowerSet(FeasibleSet[SisoChannel]):
    """The limits of SISO links, which broadcast against the `shape` (games, links, carriers).

    `caps` is the most power that each carrier allows. With `y = power / caps`, the set is
    `0 <= y <= 1` and `weights @ y <= 1`.
    """

    _arrays = ("budget", "mask", "pu_gains", "pu_limits", "caps", "weights")
    power_gradient = np.ones(())

    def __init__(
        self,
        shape: tuple[int, ...],
        budget: ArrayLike,
        mask: ArrayLike | None = None,
        pu_gains: Array | None = None,
        pu_limits: ArrayLike | None = None,
    ) -> None:
        games, links, carriers = shape
        users = 0 if pu_gains is None else pu_gains.shape[-2]
        self.action_size = carriers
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

    @property
    def structure(self) -> tuple[Any, ...]:
        return type(self), self.weights.shape[1:], self.mask is None  # they fix the other shapes

    def _normalise_limits(self) -> None:
        """Cap each carrier by its tightest limit, and weigh powers as fractions of the caps."""
        per_power = self.load_per_power()
        with np.errstate(divide="ignore"):
            np.minimum(self.caps, 1 / per_power.max(axis=2), out=self.caps)
        self.weights = np.where(np.isinf(per_power), 0.0, per_power) * self.caps[:, :, None]

    def load_per_power(self) -> Array:
        """(games, links, limits, carriers): the share of each limit that a unit of power uses."""
        load = np.zeros(self.weights.shape)
        with np.errstate(divide="ignore", over="ignore"):
            load[:, :, 0] = 1 / self.budget[..., None]
            if self.pu_gains is not None and self.pu_limits is not None:
                limits = self.pu_limits[..., None]
                np.divide(self.pu_gains, limits, out=load[:, :, 1:], where=self.pu_gains > 0)
        return load

    @cached_property
    def feature_constants(self) -> Arrays:
        """On each carrier: an equal share of the budget, one over that, and the limits' features.

        The set keeps these for its observers, since a fading channel needs a new one at each step.
        """
        budget, shape = self.budget[..., None], self.caps.shape
        equal_power = budget / self.action_size
        inverse_power = dense(1 / np.where(equal_power > 0, equal_power, np.inf), shape)
        limits = []
        if self.mask is not None:
            limits.append(np.minimum(self.mask, 1e100) * inverse_power)
        if self.pu_gains is not None:
            loads = np.minimum(self.load_per_power()[:, :, 1:], 1e200)
            limits.extend(np.moveaxis(loads * budget[..., None], 2, 0))
        ratios = np.stack(limits, axis=-1) if limits else np.empty((*shape, 0))
        return dense(equal_power, shape), inverse_power, encode_ratios(ratios)

    def with_budget(self, budget: Array) -> Self:
        return type(self)(self.caps.shape, budget, self.mask, self.pu_gains, self.pu_limits)

    def within(self, shared: InterferenceLimits, capacity: Array) -> Self:
        mask, gains, limits = self.mask, self.pu_gains, self.pu_limits
        if shared.per_carrier:
            max_power = np.full(shared.weights.shape, np.inf)
            with np.errstate(over="ignore"):
                np.divide(
                    shared.by_carrier(capacity), shared.weights, max_power, where=shared.weights > 0
                )
            mask = np.minimum(max_power.min(axis=2), np.inf if mask is None else mask)
        elif gains is None or limits is None:
            gains, limits = shared.weights, capacity
        else:
            gains = np.concatenate([gains, shared.weights], axis=2)
            limits = np.concatenate([limits, capacity], axis=2)
        return type(self)(self.caps.shape, self.budget, mask, gains, limits)

    def matrices(self, index: int) -> tuple[Array, Array, Array]:
        allowed = self.caps[index] > 0
        weights = np.where(allowed[:, None], self.load_per_power()[index], 0.0)
        peaks = np.zeros((len(allowed), 0, self.action_size))
        if self.mask is not None:
            peaks = (allowed / np.sqrt(np.where(allowed, self.mask[index], 1.0)))[:, None]
        return as_1x1_matrices(allowed), as_1x1_matrices(weights), as_1x1_matrices(peaks)

    def total_power(self, x: Array) -> Array:
        return x.sum(axis=2)

    def uniform(self) -> Array:
        x = np.minimum(self.caps, self.budget[..., None] / self.action_size)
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

    def decode(self, actions: Array) -> Array:
        x = np.empty(self.caps.shape)
        kernels.decode(dense(actions, x.shape), self.caps, self.weights, x)
        return x

    def encode(self, x: Array) -> Array:
        return (2 * self._fractions(x) - 1).clip(-1, 1)

    def rate_curvature(self, x: Array, rate_gradient: Array) -> Array:
        shape, curvature = self.caps.shape, np.empty(self.budget.shape)
        kernels.rate_curvature(dense(x, shape), self.caps, dense(rate_gradient, shape), curvature)
        return curvature

    def _respond(
        self,
        channel: SisoChannel | None,
        terms: ProximalTerms | None,
        measured: Array,
        x: Array,
        sequential: bool,
    ) -> Array:
        """Write the responses into `x`, starting from the last multipliers if the sets are warm.

        With no channel, only the terms count. With `sequential`, links respond to the latest `x`.
        """
        links: Arrays
        if channel is None:
            slot, links = _PROJECTED, (_NO_GAINS, measured, np.zeros(x.shape))
        else:
            slot = _PLAIN if terms is None else _PRICED
            links = (channel.gains if sequential else _NO_GAINS, channel.noise, channel.direct)
        objective = RATE if terms is None else RATE_LESS_TERMS
        links = (*links, measured, *(terms or _NO_TERMS))
        return self._waterfill(objective, links, self._warm_start(slot), x)

    def _waterfill(self, objective: int, links: Arrays, multipliers: Array, x: Array) -> Array:
        """`links` is gains, noise, direct gains and `measured`, and then the proximal terms."""
        kernel = _within_budgets if self._budget_only else _within_limits
        scratch = waterfill.workspaces(*self.weights.shape[2:])
        kernel(links, (self.caps, self.weights, multipliers), scratch, x, objective)
        return x

    def respond(
        self, channel: SisoChannel, measured: Array, terms: ProximalTerms | None = None
    ) -> Array:
        return self._respond(channel, terms, measured, np.empty(measured.shape), False)

    def gauss_seidel_step(
        self, channel: SisoChannel, x: Array, terms: ProximalTerms | None = None
    ) -> Array:
        return self._respond(channel, terms, np.empty(x.shape), x.copy(), True)

    def project(self, x: Array) -> Array:
        if self._budget_only:
            projected = np.empty(x.shape)
            _project_on_budgets(dense(x, x.shape), self.budget, projected)
            return projected
        # A response with no rate to gain is a projection, whatever tau is.
        largest = self.caps.max(axis=2)
        tau = np.where(largest > 0, largest, 1.0) ** -2.0
        terms = ProximalTerms(tau, dense(x, x.shape), np.zeros(x.shape))
        return self._respond(None, terms, np.ones(x.shape), np.empty(x.shape), False)

    def wmmse_step(
        self,
        channel: SisoChannel,
        x: Array,
        measured: Array,
        weights: Array | None = None,
        price: Array | None = None,
    ) -> Array:
        gain = channel.direct / measured
        if weights is not None:
            gain *= weights[..., None]
        receiver_prices = gain * x / (measured + channel.direct * x)
        cost = channel.transmitter_prices(receiver_prices) + channel.direct * receiver_prices
        if price is not None:
            cost += LN2 * price
        links = _NO_GAINS, measured, gain * np.sqrt(x), measured, *_NO_TERMS._replace(price=cost)
        return self._waterfill(MMSE, links, self._warm_start(_PLAIN).copy(), np.empty(x.shape))


@subroutine
def _scale_problem(work: Array, links: Arrays, caps: Array, objective: int, b: int, i: int) -> None:
    """Write the problem of link i in game b into `work`, in nats and in fractions of `caps`."""
    _, _, direct, measured, tau, centre, price = links
    for k in range(work.shape[1]):
        cap, own_tau, linear = caps[b, i, k], 0.0, 0.0
        gain = direct[b, i, k] * cap / measured[b, i, k]
        if objective == RATE_LESS_TERMS:
            own_tau = LN2 * tau[b, i] * cap * cap
            linear = LN2 * cap * (tau[b, i] * centre[b, i, k] - price[b, i, k])
        elif objective == MMSE:  # the link maximises `2 * direct * sqrt(x) - price * x`
            gain, linear = direct[b, i, k] * math.sqrt(cap), -price[b, i, k] * cap
        work[GAIN, k], work[TAU, k], work[LINEAR, k] = gain, own_tau, linear


@lean_kernel
def _within_limits(links: Arrays, sets: Arrays, scratch: Arrays, x: Array, objective: int) -> None:
    """Write each link's response into `x`, and its new multipliers into `sets`.

    Links respond to `measured`. If `links` holds all the gains, they take turns instead, and each
    first measures the latest `x` into it.
    """
    gains, noise, _, measured, _, _, _ = links
    (caps, weights, multipliers), (work, dual) = sets, scratch
    for b in range(x.shape[0]):
        for i in range(x.shape[1]):
            if gains.size:
                kernels.measure_link(gains, noise, x, measured, b, i)
            _scale_problem(work, links, caps, objective, b, i)
            waterfill.waterfill(work, weights[b, i], multipliers[b, i], dual, objective)
            for k in range(x.shape[2]):
                x[b, i, k] = work[POWER, k] * caps[b, i, k]


@lean_kernel
def _within_budgets(links: Arrays, sets: Arrays, scratch: Arrays, x: Array, objective: int) -> None:
    """The same where the budget is the only limit, which is quicker to run and to compile."""
    gains, noise, direct, measured, _, _, _ = links
    (caps, _, multipliers), (work, _) = sets, scratch
    for b in range(x.shape[0]):
        for i in range(x.shape[1]):
            if gains.size:
                kernels.measure_link(gains, noise, x, measured, b, i)
            if objective == RATE:  # classic water-filling
                for k in range(x.shape[2]):
                    work[GAIN, k] = measured[b, i, k] / direct[b, i, k]
                lowest, depth = waterfill.water_level(work, GAIN, caps[b, i, 0])
                for k in range(x.shape[2]):
                    height = work[GAIN, k] - lowest
                    x[b, i, k] = depth - height if height < depth else 0.0
                continue
            _scale_problem(work, links, caps, objective, b, i)
            multipliers[b, i, 0] = waterfill.waterfill_budget(work, multipliers[b, i, 0], objective)
            for k in range(x.shape[2]):
                x[b, i, k] = work[POWER, k] * caps[b, i, k]


@lean_kernel
def _project_on_budgets(x: Array, budgets: Array, out: Array) -> None:
    """Water-filling on the floors -x, in which the water rises no higher than 0."""
    for b in range(x.shape[0]):
        floors = out[b]
        for i in range(x.shape[1]):
            for k in range(x.shape[2]):
                floors[i, k] = -x[b, i, k]
            lowest, depth = waterfill.water_level(floors, i, budgets[b, i])
            for k in range(x.shape[2]):
                out[b, i, k] = max(min(depth - (floors[i, k] - lowest), x[b, i, k]), 0.0)
