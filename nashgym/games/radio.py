"""What SISO and MIMO games have in common, so that no layer above has to tell them apart."""

import math
from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from nashgym.checks import Array, nonnegative_array, read_only
from nashgym.games.base import Game, GameBatch, GameSpec, ProximalTerms
from nashgym.games.feature_scale import encode_ratios_float64
from nashgym.games.parts import Channel, FeasibleSet, Observer
from nashgym.games.shared import InterferenceLimits
from nashgym.games.utilities import RATE, Rate, Utility, marginals
from nashgym.games.utility_checks import check_utility
from nashgym.games.utility_response import (
    SingleLinkUtility,
    UtilityResponse,
    cold_starts,
    terms_in_bits,
)
from nashgym.linalg import per_player


class RadioBatch(GameBatch):
    """Interference games with I links and N carriers, each made of four parts.

    The `channel` gives rates, the `feasible` set holds each link's own limits, the `utility` turns
    a link's rate and power into its payoff, and `shared` limits, if any, bind the links together.
    Actions are (games, I, action_size) and features (games, I, N, F), both carrier by carrier.
    """

    channel: Channel
    feasible: FeasibleSet[Any]
    utility: Utility
    shared: InterferenceLimits | None

    def __init__(
        self,
        channel: Channel,
        feasible: FeasibleSet[Any],
        utility: Utility | None = None,
        shared: InterferenceLimits | None = None,
    ) -> None:
        self.channel, self.feasible, self.shared = channel, feasible, shared
        self.utility = RATE if utility is None else utility
        self._payoff_is_rate = type(self.utility) is Rate
        if channel.max_sinr < math.inf and self._needs_search:  # responses ignore the cap
            raise ValueError(
                "A cap on the SINR cannot go with this utility, only with a rate or a weighted "
                "rate: set max_sinr_db=None in the scenario."
            )
        self.noise, self.budget = channel.noise, feasible.budget
        self.num_games, self.num_players, self.num_carriers = self.noise.shape[:3]
        self.action_size = feasible.action_size
        self._warm_starts: Array | None = None  # for `UtilityResponse.solve`

    @cached_property
    def spec(self) -> GameSpec:
        weighted = self.utility.rate_weights is not None
        return GameSpec(
            has_rates=True,
            payoff="rate" if self._payoff_is_rate else "weighted rate" if weighted else "general",
            has_covariances=self.noise.ndim > 3,
            has_shared_limits=self.shared is not None,
            max_sinr=self.channel.max_sinr,
        )

    @abstractmethod
    def game(self, index: int) -> "RadioGame": ...

    @abstractmethod
    def with_channels(self, channels: Array) -> Self:
        """Games with these channels (one entry a game) and this batch's other parts."""

    @property
    @abstractmethod
    def observer(self) -> Observer: ...

    # Batches made from this one

    @classmethod
    def _of(cls, *parts: Any) -> Self:
        """A batch made of existing parts, in the order of `RadioBatch.__init__`."""
        batch = object.__new__(cls)
        RadioBatch.__init__(batch, *parts)
        return batch

    def with_utility(self, utility: Utility | None) -> Self:
        """The same games with another utility, which is not checked. None is the plain rate."""
        other = self._of(self.channel, self.feasible, utility, self.shared)
        if "observer" in vars(self):  # it does not depend on the utility, which may change often
            vars(other)["observer"] = self.observer
        return other

    def with_shared(self, shared: InterferenceLimits | None) -> Self:
        """The same games with other shared limits, or none."""
        return self._of(self.channel, self.feasible, self.utility, shared)

    def _with_channel(self, channel: Channel) -> Self:
        """These games with another channel. A batch of one is repeated to match its size."""
        games = len(channel.noise)
        like = self if games == self.num_games else self.take(np.zeros(games, int))
        return self._of(channel, like.feasible.cold(), like.utility, like.shared)

    def _single_game(self, index: int) -> Self:
        """One game, with no warm starts."""
        one = self.take(np.array([index]))
        return one._with_channel(one.channel)

    def take(self, indices: Array) -> Self:
        parts = (self.channel, self.feasible, self.utility, self.shared)
        other = self._of(*(None if part is None else part.take(indices) for part in parts))
        other._warm_starts = None if self._warm_starts is None else self._warm_starts[indices]
        return other

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        first, shapes = batches[0], [batch.budget.shape for batch in batches]
        shared = [batch.shared for batch in batches if batch.shared is not None]
        return first._of(
            first.channel.join([batch.channel for batch in batches]),
            first.feasible.join([batch.feasible for batch in batches]),
            first.utility.join([batch.utility for batch in batches], shapes),
            InterferenceLimits.join(shared) if shared else None,
        )

    @property
    def structure(self) -> tuple[Any, ...]:
        shared = None if self.shared is None else self.shared.structure
        return self.channel.structure, self.feasible.structure, self.utility.structure, shared

    def warm(self) -> Self:
        other = self._of(self.channel, self.feasible.warm(), self.utility, self.shared)
        other._warm_starts = cold_starts(self.budget.shape)
        return other

    # Strategies

    def uniform(self) -> Array:
        return self.feasible.uniform()

    def project(self, x: Array) -> Array:
        return self.feasible.project(x)

    def violation(self, x: Array) -> Array:
        return self.feasible.violation(x)

    def decode(self, actions: Array) -> Array:
        return self.feasible.decode(actions)

    def encode(self, x: Array) -> Array:
        actions = self.feasible.encode(x)
        # An action is a fraction of the link's own limits, and float32 resolves 3e-8 of them. That
        # is too coarse where a shared limit or the utility can hold the power far below them.
        return actions if self.shared or self._needs_search else actions.astype(np.float32)

    # Payoffs

    def measure(self, x: Array) -> Array:
        return self.channel.measure(x)

    def rates(self, x: Array, measured: Array) -> Array:
        """(games, I): the rates in bits, whatever the utility."""
        return self.channel.rates(x, measured)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return self._payoffs_of_rates(self.channel.rates(x, measured), x)

    def _payoffs_of_rates(self, rates: Array, x: Array) -> Array:
        if self._payoff_is_rate:
            return rates
        return self.utility.payoff(rates, self.feasible.total_power(x))

    def _marginals(self, x: Array, measured: Array) -> tuple[Array, Array]:
        rate, power = self.rates(x, measured), self.feasible.total_power(x)
        return marginals(self.utility, rate, power, self.budget)

    def gradient(self, x: Array, measured: Array) -> Array:
        slope = self.channel.rate_gradient(x, measured)
        if self._payoff_is_rate:
            return slope
        marginal_utility, power_cost = (per_player(m, x) for m in self._marginals(x, measured))
        return marginal_utility * slope - power_cost * self.feasible.power_gradient

    def curvature(self, x: Array, measured: Array) -> Array:
        curvature = self.feasible.rate_curvature(x, self.channel.rate_gradient(x, measured))
        if self._payoff_is_rate:
            return curvature
        x = 0.999 * x + 0.001 * self.uniform()  # a silent link's marginal utility may be infinite
        return curvature * self._marginals(x, measured)[0]

    # Responses. A multiple of the rate needs one water-filling, and other utilities need a search.

    @property
    def _needs_search(self) -> bool:
        return not self._payoff_is_rate and self.utility.rate_weights is None

    def _in_bits(self, terms: ProximalTerms | None) -> ProximalTerms | None:
        """The terms over each link's weight, where the payoff is a multiple of the rate."""
        if terms is None or self._payoff_is_rate:
            return terms
        weights = cast(Array, self.utility.rate_weights)
        return terms_in_bits(terms, np.broadcast_to(weights, self.budget.shape))

    def _search_starts(self) -> Array:
        return cold_starts(self.budget.shape) if self._warm_starts is None else self._warm_starts

    def respond(
        self, measured: Array, terms: ProximalTerms | None = None, globally: bool = False
    ) -> Array:
        if not self._needs_search:
            return self.feasible.respond(self.channel, measured, self._in_bits(terms))
        feasible = self.feasible.warm() if self._warm_starts is None else self.feasible
        problem = UtilityResponse(self.channel, feasible, self.utility, measured)
        return problem.solve(terms, self._search_starts(), globally)

    def respond_globally(self, measured: Array, terms: ProximalTerms | None = None) -> Array:
        return self.respond(measured, terms, globally=True)

    @cached_property
    def _parts_by_link(self) -> list[tuple[Channel, FeasibleSet[Any], Utility]]:
        channel, feasible, links = self.channel, self.feasible, self.num_players
        return [
            (channel.of_link(i), feasible.of_link(i), SingleLinkUtility(self.utility, i, links))
            for i in range(links)
        ]

    def gauss_seidel_step(self, x: Array, terms: ProximalTerms | None = None) -> Array:
        if not self._needs_search:
            return self.feasible.gauss_seidel_step(self.channel, x, self._in_bits(terms))
        x, starts = x.copy(), self._search_starts()
        for i, (channel, feasible, utility) in enumerate(self._parts_by_link):
            own = np.s_[:, i : i + 1]
            own_terms = terms and ProximalTerms(*(term[own].copy() for term in terms))
            measured = self.measure(x)[own].copy()
            problem = UtilityResponse(channel, feasible.warm(), utility, measured)
            x[own] = problem.solve(own_terms, starts[own])
        return x

    def payoffs_and_regrets(self, x: Array, measured: Array) -> tuple[Array, Array]:
        if self.shared is None:
            return super().payoffs_and_regrets(x, measured)
        return self.within_capacity(x).payoffs_and_regrets(x, measured)

    def within_capacity(self, x: Array) -> Self:
        """The games in which a link's own limits include what the shared ones allow it at `x`."""
        assert self.shared is not None
        capacity = np.maximum(self.shared.available_capacity(x), 0.0)
        return self._of(self.channel, self.feasible.within(self.shared, capacity), self.utility)

    # Observations

    def features(self, x: Array, measured: Array) -> Array:
        return self._with_extra_features(self.observer.features(x, measured), x)

    @cached_property
    def _constant_extra_features(self) -> list[Array]:
        """What the utility shows, and then each link's loads on the shared limits."""
        shape = (*self.budget.shape, self.num_carriers, 1)
        ratios = [np.broadcast_to(r, self.budget.shape) for r in self.utility.observed(self.budget)]
        columns = [
            np.broadcast_to(encode_ratios_float64(r)[..., None, None], shape) for r in ratios
        ]
        return columns + ([] if self.shared is None else [self.observer.load_features(self.shared)])

    def _with_extra_features(self, features: Array, x: Array) -> Array:
        """The observer's features, followed by those of the utility and the shared limits."""
        shared = self.shared
        if self._payoff_is_rate and shared is None:
            return features
        columns = [features, *self._constant_extra_features]
        if shared is not None:  # 1 + the fraction of each limit that all links use together
            fractions = shared.by_carrier(np.maximum(shared.use(x), 0.0) / shared.scale)
            use = encode_ratios_float64(1 + fractions).swapaxes(1, 2)[:, None]
            columns.append(np.broadcast_to(use, (*x.shape[:3], use.shape[3])))
        return np.concatenate(columns, axis=3, dtype=np.float32)

    def check_utility(self) -> None:
        """Refuse a utility that is not of the required form on the first game's links."""

        def max_rate() -> Array:
            return self.rates(self.feasible.respond(self.channel, self.noise), self.noise)[0]

        check_utility(self.utility, self.budget[0], max_rate)


def as_radio(games: GameBatch, needed_by: str = "This") -> RadioBatch:
    """The channel, limits and utility of games that have rates. Others raise `ValueError`."""
    if not games.spec.has_rates:
        raise ValueError(f"{needed_by} needs radio links, as in a SisoGame or MimoGame.")
    return cast(RadioBatch, games.unpriced)


def both_given(**pair: object) -> bool:
    """Whether two arguments that go together are there. One alone raises `ValueError`."""
    first, second = (value is not None for value in pair.values())
    if first != second:
        raise ValueError(f"{' and '.join(pair)} go together: give both or neither.")
    return first


def require_snr_within(
    largest: float, formula: str, gains: Array, budget: Array, noise: Array
) -> None:
    """Refuse power `gains` (I, I, N) that give a higher SNR, over `noise` (I, N)."""
    with np.errstate(over="ignore", invalid="ignore"):
        snr = (gains * budget[:, None] / noise[:, None]).max()
    if not snr <= largest:
        raise ValueError(
            f"{formula} * budget / noise reaches {snr:.3g}, above the limit of {largest:g}. "
            "Check that all three are linear and in one unit."
        )


def checked_shared_limits(gains: Array, limits: Any, budget: Array) -> InterferenceLimits | None:
    """A user's shared limits, for gains or directions (I, M, N, ...). None if M is 0."""
    users, carriers = gains.shape[1:3]
    array = nonnegative_array("shared_limits", limits, inf=True)
    if array.shape not in ((), (users,), (users, carriers)):
        raise ValueError(
            f"shared_limits must have shape (primary users,) {(users,)} for limits over all "
            f"carriers, or {(users, carriers)} for a limit on each, got {array.shape}."
        )
    array = np.full(users, array) if array.ndim == 0 else array
    return InterferenceLimits(gains[None], array[None], budget) if users else None


class RadioGame(Game):
    """Links that share carriers, each raising its own payoff, which by default is its rate."""

    batch: RadioBatch

    @classmethod
    def of(cls, batch: RadioBatch) -> Self:
        """The game in a batch of one, which is not checked."""
        game = object.__new__(cls)
        game.batch = batch
        return game

    def unpack(self, x: Array) -> Array:
        return x

    def _repr_suffix(self) -> str:
        """The shared limits and the utility, where the game has any."""
        shared = "" if self.batch.shared is None else f", {self.batch.shared.limits.size} shared"
        return shared + ("" if self.batch.spec.payoff == "rate" else f", {self.utility!r}")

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

    @property
    def utility(self) -> Utility:
        return self.batch.utility

    @property
    def shared_limits(self) -> Array | None:
        return None if self.batch.shared is None else read_only(self.batch.shared.given_limits[0])

    def rates(self, x: Any) -> Array:
        """(I,): each link's rate in bits at the profile `x`, summed over carriers."""
        packed = self.pack_playable(x)
        return self.batch.rates(packed, self.batch.measure(packed))[0]

    def payoffs(self, x: Any) -> Array:
        """(I,): each link's utility at the profile `x`. By default that is its rate."""
        packed = self.pack_playable(x)
        return self.batch.payoffs(packed, self.batch.measure(packed))[0]

    def gradient(self, x: Any) -> Array:
        """The gradient of each link's payoff in its own strategy, shaped like the profile `x`."""
        packed = self.pack_playable(x)
        return self.batch.gradient(packed, self.batch.measure(packed))[0]

    def shared_use(self, x: Any) -> Array:
        """The interference that all links together cause at `x`, shaped like `shared_limits`."""
        shared = self.batch.shared
        if shared is None:
            raise ValueError("This game has no shared limits: build it with shared_limits=...")
        return shared.interference(self.pack_playable(x))[0]
