"""A batch of MIMO games, in the form that the kernels take."""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array
from nashgym.games.base import Terms
from nashgym.games.compiled import dense
from nashgym.games.mimo import features, limits, physics, responses, stacks
from nashgym.games.mimo.limits import (
    Coordinates,
    FeasibleSets,
    Limit,
    Shaping,
    dagger,
    powers,
    ratio,
)
from nashgym.games.mimo.stacks import adjoint, multiply, outer, sandwich, stack, unstack
from nashgym.games.radio import Levels, MatrixForm, RadioBatch

if TYPE_CHECKING:
    from nashgym.games.mimo.game import MimoGame

LN2 = math.log(2)
PLAIN, PRICED, MMSE = range(3)  # these responses alternate in a solve, so each keeps its levels


def _whiten(channel: Array, covariances: Array) -> Array:
    """The stack `covariances^(-1/2) channel`."""
    return stacks.solve_lower(stacks.cholesky(stack(covariances)), channel)


def _gram(channel: Array) -> Array:
    back = adjoint(channel)
    return outer(back, back)


def _hermitian(matrices: Array) -> Array:
    return 0.5 * matrices + 0.5 * dagger(matrices)


class MimoBatch(RadioBatch):
    """Takes `channels` (games, I, I, N, nR, nT), and the rest in shapes that broadcast.

    Noise is (games, I, N, nR, nR), directions are (games, I, N, nT, r), and the budget and each
    limit are (games, I). All-zero directions limit nothing.
    """

    def __init__(
        self,
        channels: Array,
        noise: ArrayLike,
        budget: ArrayLike,
        null: Array | None = None,
        soft: Sequence[Limit] = (),
        peak: Sequence[Limit] = (),
    ) -> None:
        games, links, _, carriers, rx, tx = channels.shape
        shaping = limits.gather((games, links, carriers, tx), budget, null, soft, peak)
        noise = dense(noise, (games, links, carriers, rx, rx), np.complex128)
        self._assemble(channels, noise, shaping, limits.coordinates(shaping))

    def _assemble(
        self, channels: Array, noise: Array, shaping: Shaping, coordinates: Coordinates
    ) -> Self:
        self.channels = dense(channels, channels.shape, np.complex128)
        self.noise, self.shaping, self.coordinates = noise, shaping, coordinates
        self.budget, self._shape = shaping.budget, noise.shape[:3]
        self.num_games, self.num_players, self.num_carriers = self._shape
        self.num_antennas = channels.shape[5]
        self.action_size = self.num_carriers * self.num_antennas**2
        self._levels: Array | None = None
        return self

    def _arrays(self) -> tuple[Array, ...]:
        return (self.channels, self.noise, *self.shaping, *self.coordinates)

    @classmethod
    def _from_arrays(cls, arrays: Sequence[Array]) -> Self:
        cut = 2 + len(Shaping._fields)
        shaping, coordinates = Shaping(*arrays[2:cut]), Coordinates(*arrays[cut:])
        return cls.__new__(cls)._assemble(arrays[0], arrays[1], shaping, coordinates)

    def take(self, indices: Array) -> Self:
        other = self._from_arrays([array[indices] for array in self._arrays()])
        other._levels = None if self._levels is None else self._levels[indices]
        return other

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        parts = zip(*(batch._arrays() for batch in batches), strict=True)
        return cls._from_arrays([np.concatenate(arrays) for arrays in parts])

    def with_channels(self, channels: Array) -> Self:
        rest = [
            np.broadcast_to(a, (len(channels), *a.shape[1:])).copy() for a in self._arrays()[1:]
        ]
        return self._from_arrays([channels, *rest])

    @property
    def structure(self) -> tuple[Any, ...]:
        return (MimoBatch, *(array.shape[1:] for array in self._arrays()))

    def warm(self) -> Self:
        other = self._from_arrays(self._arrays())
        other._levels = np.zeros((self.num_games, 3, *self.coordinates.weights.shape[1:3]))
        return other

    def game(self, index: int) -> "MimoGame":
        from nashgym.games.mimo.game import MimoGame

        game = MimoGame.__new__(MimoGame)
        game.batch = self.take(np.array([index]))
        game.batch._levels = None
        return game

    @cached_property
    def _direct(self) -> Array:
        links = np.arange(self.num_players)
        return stack(self.channels[:, links, links])

    @cached_property
    def _sets(self) -> FeasibleSets:
        return FeasibleSets(self.coordinates)

    @cached_property
    def _each_link(self) -> list[tuple[FeasibleSets, Array]]:
        """Every link's own sets and direct channels, for responses in turn."""
        each = []
        for i in range(self.num_players):
            own = Coordinates(*(array[:, i : i + 1] for array in self.coordinates))
            each.append((FeasibleSets(own), stack(self.channels[:, i, i])))
        return each

    @cached_property
    def _reverse_channels(self) -> Array:
        return dagger(self.channels.swapaxes(1, 2)).copy()

    def matrix_form(self, index: int) -> MatrixForm:
        given, axes = self.shaping, self.coordinates.axes[index]
        unit = ratio(np.ones(1), given.budget[index])[:, None, None, None, None]
        soft = limits.per_budget(given.budget, given.soft, given.soft_limits)[0][index]
        peak = limits.per_budget(given.budget, given.peak, given.peak_limits)[0][index]
        budget = np.broadcast_to(np.eye(self.num_antennas), axes.shape)[:, None]
        weights = np.concatenate([budget, soft @ dagger(soft)], axis=1) * unit
        allowed = axes @ dagger(axes)
        return MatrixForm(
            self.channels[index], self.noise[index], allowed, weights, peak * unit**0.5
        )

    def levels(self, x: Array, measured: Array) -> Levels:
        gains = limits.squared_norms(self.channels) / self.num_antennas
        return Levels(gains, powers(x), powers(self.noise), powers(measured))

    def uniform(self) -> Array:
        sets = self._sets
        share = ratio(self._unit, np.count_nonzero(sets.lengths, axis=0))
        x = np.eye(self.num_antennas, dtype=complex)[..., None] * ratio(share, sets.lengths**2)
        return sets.covariances(sets.shrink(x))

    def limit_use(self, x: Array) -> Array:
        return limits.use(self.shaping, x)

    def violation(self, x: Array) -> Array:
        return limits.violation(self.shaping, self.coordinates.axes, x)

    def measure(self, x: Array) -> Array:
        measured = self.noise.copy()
        physics.spread(self.channels, dense(x, x.shape, np.complex128), 0, measured)
        return measured

    def _rates(self, channel: Array, x: Array) -> Array:
        bits = physics.log_det_above_identity(sandwich(channel, x))
        return bits.reshape(self._shape).sum(axis=2)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return self._rates(_whiten(self._direct, measured), stack(x))

    def _with_signal(self, x: Array, measured: Array) -> Array:
        return measured + unstack(sandwich(self._direct, stack(x)), self._shape)

    def gradient(self, x: Array, measured: Array) -> Array:
        channel = _whiten(self._direct, self._with_signal(x, measured))
        return unstack(_gram(channel), self._shape) / LN2

    def curvature(self, x: Array, measured: Array) -> Array:
        # Weighted by power, since modes that are off do not shape the response.
        weights, slope = x + 1e-9 * self._largest, self.gradient(x, measured)
        allowed = self.coordinates.axes @ dagger(self.coordinates.axes)
        bend = LN2 * powers(weights @ slope @ allowed @ slope).sum(axis=2)
        return np.divide(bend, powers(weights).sum(axis=2), out=np.ones(bend.shape), where=bend > 0)

    @cached_property
    def _largest(self) -> Array:
        """A covariance that each carrier would allow if it were the only one."""
        return unstack(outer(self._sets.basis, self._sets.basis), self._shape)

    def _start(self, slot: int, links: slice) -> Array:
        if self._levels is None:
            return np.zeros(self.coordinates.weights[:, links].shape[:3])
        return self._levels[:, slot, links].copy()

    def _respond(
        self, sets: FeasibleSets, channel: Array, terms: Terms | None, links: slice
    ) -> Array:
        slot, pull, tau = PLAIN if terms is None else PRICED, None, None
        if terms is not None:
            tau = LN2 * terms.tau[:, links]
            pull = tau[..., None, None, None] * terms.centre[:, links] - LN2 * terms.price[:, links]
            pull, tau = sandwich(sets.back, stack(_hermitian(pull))), tau.reshape(-1)
        levels, channel = self._start(slot, links), adjoint(multiply(channel, sets.basis))
        x = responses.respond(sets, channel, pull, tau, levels.reshape(sets.links, -1))
        if self._levels is not None:
            self._levels[:, slot, links] = levels
        return sets.covariances(x)

    def respond(self, measured: Array, terms: Terms | None = None) -> Array:
        return self._respond(self._sets, _whiten(self._direct, measured), terms, slice(None))

    def sweep(self, x: Array, terms: Terms | None = None) -> Array:
        x = np.array(x, complex, order="C")
        for i, (sets, direct) in enumerate(self._each_link):
            link = slice(i, i + 1)
            measured = self.noise[:, link].copy()
            physics.spread(self.channels, x, i, measured)
            x[:, link] = self._respond(sets, _whiten(direct, measured), terms, link)
        return x

    def project(self, x: Array) -> Array:
        return responses.project(self._sets, _hermitian(x))

    def _harm(self, receiver_prices: Array) -> Array:
        """What each link's covariance costs, given a price matrix at every other receiver."""
        harm = np.zeros(self.coordinates.axes.shape, complex)
        prices = dense(receiver_prices, self.noise.shape, np.complex128)
        physics.spread(self._reverse_channels, prices, 0, harm)
        return harm

    def interference_price(self, weights: Array) -> Array:
        return self._harm(weights[:, None, None, None] * np.eye(self.noise.shape[3]))

    def _receivers(self, beams: Array, measured: Array) -> tuple[Array, Array]:
        """`measured^-1 H V`, and `measured^-1 - (measured + signal)^-1` with no cancellation."""
        factor = stacks.cholesky(stack(measured))
        heard = stacks.solve_lower(factor, multiply(self._direct, beams))
        filters = stacks.solve_upper(factor, heard)
        inverse_error = stacks.cholesky(_gram(heard) + np.eye(self.num_antennas)[..., None])
        return filters, unstack(
            _gram(stacks.solve_lower(inverse_error, adjoint(filters))), self._shape
        )

    def externality_price(self, x: Array, measured: Array) -> Array:
        return self._harm(self._receivers(stacks.square_root(stack(x)), measured)[1]) / LN2

    def externalities(self, x: Array, measured: Array) -> Array:
        rates, cost = self.payoffs(x, measured), np.empty(self.budget.shape)
        for i in range(self.num_players):
            others = x.copy()
            others[:, i] = 0.0
            gain = self.payoffs(x, self.measure(others)) - rates
            cost[:, i] = gain.sum(axis=1) - gain[:, i]
        return np.maximum(cost, 0.0)

    def wmmse_step(self, x: Array, measured: Array) -> Array:
        sets, back = self._sets, adjoint(self._direct)
        beams = stacks.square_root(sandwich(sets.inverse_basis, stack(x)))
        filters, prices = self._receivers(multiply(sets.basis, beams), measured)
        price = sandwich(sets.back, stack(self._harm(prices)) + sandwich(back, stack(prices)))
        reward = multiply(sets.back, multiply(back, filters))
        levels = self._start(MMSE, slice(None))
        following = responses.weighted_mmse(
            sets, beams, reward, price, levels.reshape(sets.links, -1)
        )
        if self._levels is not None:
            self._levels[:, MMSE] = levels
        return sets.covariances(following)

    @cached_property
    def _action_range(self) -> float:
        """No feasible X has an eigenvalue above the number of limits."""
        return float(self.coordinates.weights.shape[2] + self.coordinates.peaks.shape[2])

    def decode(self, actions: Array) -> Array:
        sets, n = self._sets, self.num_antennas
        root = physics.action_roots(dense(actions, actions.shape).reshape(-1, n, n))
        if self._action_range > 1 or self.shaping.null.size:  # else the axes are the antennas
            root = sandwich(adjoint(sets.axes), root) * math.sqrt(self._action_range)
        return sets.covariances(sets.shrink(outer(root, root)))

    def encode(self, x: Array) -> Array:
        sets = self._sets
        root = stacks.square_root(sandwich(sets.inverse_basis, stack(x)) / self._action_range)
        actions = 2 * physics.flatten(sandwich(sets.axes, root)) - np.eye(self.num_antennas).ravel()
        return actions.reshape(*self.budget.shape, -1).clip(-1, 1).astype(np.float32)

    @cached_property
    def _unit(self) -> Array:
        """The budget a carrier, for each matrix of a stack."""
        return np.repeat(self.budget / self.num_carriers, self.num_carriers)

    @cached_property
    def _fixed_features(self) -> Array:
        """Each carrier's matrices, with room left for the two that depend on play."""
        snr = features.of_gain(_gram(_whiten(self._direct, self.noise)) * self._unit)
        return np.stack([snr] * 3 + features.of_limits(self.shaping), axis=1, dtype=np.float32)

    def _observe(self, channel: Array, x: Array) -> Array:
        seen = self._fixed_features.copy()
        seen[:, 1] = features.of_gain(_gram(channel) * self._unit)
        seen[:, 2] = features.of_power(x * ratio(np.ones(1), self._unit))
        return seen.reshape(*self._shape, -1)

    def features(self, x: Array, measured: Array) -> Array:
        return self._observe(_whiten(self._direct, measured), stack(x))

    def channel_features(self) -> Array:
        columns = []
        for j in range(self.num_players):
            unit = np.repeat(self.budget[:, j] / self.num_carriers, math.prod(self._shape[1:]))
            gram = _gram(_whiten(stack(self.channels[:, :, j]), self.noise))
            columns.append(features.of_gain(gram * unit))
        return np.stack(columns, axis=1, dtype=np.float32).reshape(*self._shape, -1)

    def play(self, actions: Array) -> tuple[Array, Array, Array, Array]:
        x = self.decode(actions)
        measured = self.measure(x)
        channel, own = _whiten(self._direct, measured), stack(x)
        return x, measured, self._rates(channel, own), self._observe(channel, own)
