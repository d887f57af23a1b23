"""The reference policies. They play one round a step, through the same actions as a learner."""

import copy
import dataclasses
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Self, cast

import numpy as np

from nashgym.algorithms import ALGORITHMS, ALIASES
from nashgym.algorithms.bandit import Bandit
from nashgym.algorithms.base import Algorithm, RunContext
from nashgym.algorithms.merits import InterferenceMerit, Merit
from nashgym.algorithms.prices import Priced, PriceSetter, back_off
from nashgym.algorithms.selection import EpisodicPtra, Ptra
from nashgym.algorithms.sum_rate import Pricing, Wmmse, rate_weights, wmmse_rounds
from nashgym.algorithms.validated import init_algorithm, is_built_in, refuse_class
from nashgym.checks import Array, one_of
from nashgym.envs.actions import DiscreteActions
from nashgym.envs.core import BatchedEnv
from nashgym.games.radio import as_radio
from nashgym.linalg import inner
from nashgym.policies.base import CENTRALISED, LOCAL, UNCHECKED, PolicyAdapter
from nashgym.policies.locality import ObservedAlgorithm
from nashgym.solvers.methods import central_messages, run_method
from nashgym.solvers.solution import ConvergenceWarning
from nashgym.spelling import counted

RATE_SMOOTHING = 0.05  # the weight of each new rate in a link's mean rate
SISO_ROUNDS, MIMO_ROUNDS = 100, 20  # of WMMSE in a step; one with matrices costs far more
EQUILIBRIUM_TOLERANCE = 1e-8


class SeatStreams:
    """Each call gives a seat a new generator for each game, and leaves the games' own alone.

    The k-th call of an episode gives the child that the game's generator would spawn if the seat
    were its only user, with one child for each earlier episode. `key` leads on to a grandchild.
    """

    def __init__(self, env: BatchedEnv, key: tuple[int, ...]) -> None:
        self.rngs, self.numbers, self.key = env.rngs or (), env.episode_numbers, key

    def __call__(self) -> list[np.random.Generator]:
        numbers, self.numbers = self.numbers, self.numbers + 1
        return [self._child(*pair) for pair in zip(self.rngs, numbers.tolist(), strict=True)]

    def _child(self, rng: np.random.Generator, number: int) -> np.random.Generator:
        parent = cast(np.random.SeedSequence, rng.bit_generator.seed_seq)
        key = (*parent.spawn_key, parent.n_children_spawned + number, *self.key)
        return np.random.default_rng(np.random.SeedSequence(parent.entropy, spawn_key=key))


class Uniform(PolicyAdapter):
    knows = "its own limits"

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        return env.encode(env.games.uniform())[:, self.links]


class Random(PolicyAdapter):
    knows = "nothing"

    def meet(self, match: Any) -> None:
        """Released draws give both sides one stream, so against itself it must take another."""
        twins = (seat for seat in match.opponents if type(seat) is Random and not seat.stream_key)
        if self in match.own and any(twins):
            self.stream_key = (int(self.links[0]),)

    def reset(self, env: BatchedEnv) -> None:
        self.rngs = SeatStreams(env, self.stream_key)()

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        return np.array([env.action_map.sample(rng, len(self.links)) for rng in self.rngs])


class Blind(PolicyAdapter):
    """Plays its best response to silence, or in a convex game to the starting strategies."""

    knows = "its own channel and noise"
    needs_measurements = True

    def reset(self, env: BatchedEnv) -> None:
        self.revision = -1

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        if env.context.revision != self.revision:
            games, self.revision = env.context.games, env.context.revision
            others = games.uniform() * (not env.spec.has_rates)
            self.x = games.respond(games.measure(others))
        return env.encode(self.x)[:, self.links]


class _IterativePolicy(PolicyAdapter):
    """A policy that improves its last profile, and pays broadcast prices for any shared limits.

    What it plays can differ from the profile that it `wanted`: discrete actions round it, and if
    the policy has all the links, they back off to keep the shared limits. The method and the prices
    then go on from the wanted profile, or else small steps would be lost.
    """

    def setup(self, env: BatchedEnv, links: Array) -> None:
        super().setup(env, links)
        self.share_of_links = len(links) / env.num_links
        self.backs_off = env.spec.has_shared_limits and len(links) == env.num_links
        if env.spec.has_shared_limits:
            self.knows += "; a broadcast price for each shared limit"
        if self.backs_off:
            self.knows += ", and a back-off"

    def reset(self, env: BatchedEnv) -> None:
        self.wanted, self.back_off_messages = env.profile, np.zeros(env.num_games)

    def last_profile(self, env: BatchedEnv) -> Array:
        if not self.backs_off and env.action != "discrete":
            return env.profile
        x = env.profile.copy()
        x[:, self.links] = self.wanted[:, self.links]
        return x

    def play(self, env: BatchedEnv, x: Array) -> Array:
        """The actions of its links, for the wanted profile `x`."""
        self.wanted, games, actions = x, env.games, env.action_map
        if not self.backs_off:
            return env.encode(x)[:, self.links]
        if isinstance(actions, DiscreteActions):
            rounded = actions.decode(games, env.encode(x), x)
            return actions.round_down(games, back_off(games, rounded)[0])
        x, messages = back_off(games, x)
        self.back_off_messages += messages
        return env.encode(x)


class BanditPolicy(_IterativePolicy):
    """The bandit, which is told nothing but what each of its actions paid."""

    knows = Bandit.knows

    def __init__(self, settings: Bandit) -> None:
        self.settings = settings

    def reset(self, env: BatchedEnv) -> None:
        super().reset(env)
        run = RunContext(env.max_cycles, SeatStreams(env, self.stream_key))
        start = env.games.uniform()
        self.rule = cast(Bandit, init_algorithm(self.settings, run, env.games, start, env.measured))
        self.setter = None
        if env.spec.has_shared_limits:
            self.setter = PriceSetter(env.games, env.profile, env.measured, Bandit.price_speed)

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        payoffs, games = env.payoffs, env.last_games
        if self.setter and games.shared:
            self.setter.update(games, x := self.last_profile(env))
            payoffs = payoffs - inner(games.shared.price(self.setter.prices), x)
        return self.play(env, env.games.decode(self.rule.next_actions(payoffs)))

    def messages(self, env: BatchedEnv) -> Array:
        prices = self.setter.messages if self.setter else 0
        return (prices + self.back_off_messages) * self.share_of_links


class AlgorithmPolicy(_IterativePolicy):
    """An algorithm's round, on what the links measured. All links move at once.

    The built-in algorithms keep the players' rows apart themselves. With `local`, each link runs
    its own copy of a user's.
    """

    needs_measurements = True

    def __init__(self, algorithm: Algorithm, local: bool = False) -> None:
        self.algorithm, self.knows = algorithm, algorithm.knows
        self.access = LOCAL if local or is_built_in(algorithm) else UNCHECKED
        has_merit = isinstance(getattr(algorithm, "merit", None), Merit)  # of the whole profile
        declared = getattr(algorithm, "centralised", False) is True
        if declared or has_merit or isinstance(algorithm, Pricing | Wmmse):
            self.mark_centralised()

    def mark_centralised(self) -> None:
        self.access = CENTRALISED
        self.knows = self.knows.replace(Algorithm.knows, "the whole game", 1)

    def copy(self) -> Self:
        other = copy.copy(self)
        # If a copy needs the whole game, so does the original, and play starts again from that.
        vars(other).setdefault("mark_centralised", self.mark_centralised)
        if not is_built_in(self.algorithm):
            other.algorithm = copy.deepcopy(self.algorithm)
        return other

    def reset(self, env: BatchedEnv) -> None:
        super().reset(env)
        algorithm, context, owners = self.algorithm, env.context, []
        if isinstance(algorithm, Ptra | EpisodicPtra):
            weights = env.episode.merit_weights
            if algorithm.merit is None and weights is not None:
                algorithm = dataclasses.replace(algorithm, merit=InterferenceMerit(weights))
            elif isinstance(algorithm.merit, Merit):
                owners = [context.games.game(index) for index in range(env.num_games)]
        self.is_per_link = self.access == LOCAL and not is_built_in(algorithm)
        if self.is_per_link or self.access == UNCHECKED:
            players = self.links if self.is_per_link else None
            # A deep copy leaves a function alone, but would copy the owner of a method.
            algorithm = ObservedAlgorithm(algorithm, lambda: self.mark_centralised(), players)
        if env.spec.has_shared_limits:
            algorithm = Priced(algorithm)
        self.revision, self.games = context.revision, context.games.warm()
        controlled = np.isin(np.arange(env.num_links), self.links)
        streams = SeatStreams(env, self.stream_key)
        run = RunContext(env.max_cycles, streams, None, owners, controlled)
        self.rule = init_algorithm(algorithm, run, self.games, env.profile, context.measured)

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        context, x = env.context, self.last_profile(env)
        measured = context.measured
        if env.action == "discrete" and isinstance(self.algorithm, Pricing | Wmmse):
            # These need the interference of the unrounded powers, and know the channels.
            if not env.steps and env.impairments.measurement_noise_db:
                message = f"With discrete actions, noise has no effect on {self.algorithm.name!r}."
                warnings.warn(message, stacklevel=2)
            measured = context.games.measure(x)
        if context.revision != self.revision:
            self.revision, self.games = context.revision, context.games
            self.rule.channels_changed(self.games, x, measured)
        return self.play(env, self.rule.round(self.games, x, measured))

    def messages(self, env: BatchedEnv) -> Array:
        share = 1.0 if self.is_per_link else self.share_of_links
        return self.rule.messages * share + self.back_off_messages


class ProportionalFair(_IterativePolicy):
    """Weighted WMMSE, solved on each step's channel, with weights of 1 over the mean rates.

    Where the games carry weights of their own, it uses those.
    """

    knows, access = "every channel, and every link's mean rate", CENTRALISED
    needs_measurements = True
    name = "proportional-fair"

    def reset(self, env: BatchedEnv) -> None:
        super().reset(env)
        games = as_radio(env.context.games, f"The policy {self.name!r}")
        self.mean_rates, self.sent = env.rates.copy(), 0  # the rates of equal power
        if games.shared is not None:
            rate_games = games.with_utility(None)
            self.setter = PriceSetter(rate_games, env.profile, env.context.measured, 1.0)

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        games, price = as_radio(env.context.games), None
        if env.steps:
            self.mean_rates += RATE_SMOOTHING * (env.rates - self.mean_rates)
        if env.spec.payoff == "rate":
            most = self.mean_rates.max(axis=1, keepdims=True)
            weights = 1 / np.maximum(self.mean_rates, np.where(most > 0, 1e-9 * most, 1.0))
        else:
            weights = rate_weights(as_radio(env.games), None, self.name)
        if games.shared is not None:
            self.setter.update(games, self.last_profile(env))
            price = games.shared.price(self.setter.prices)
            self.sent += self.setter.prices.shape[1]
        rounds = MIMO_ROUNDS if env.spec.has_covariances else SISO_ROUNDS
        # The weights' scale is free, and this one keeps a price in bits.
        x = wmmse_rounds(games, weights / weights.mean(axis=1, keepdims=True), rounds, price)
        self.sent += rounds * env.context.measured[0].size
        return self.play(env, x)

    def messages(self, env: BatchedEnv) -> Array:
        return np.full(env.num_games, self.sent * self.share_of_links)


class Equilibrium(PolicyAdapter):
    """Plays the profile that `solve` finds, anew whenever the channels change."""

    knows, access = "every channel, exactly", CENTRALISED
    needs_measurements = True

    def reset(self, env: BatchedEnv) -> None:
        self.revision, self.sent = -1, 0

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        if env.episode.revision != self.revision:
            found = run_method(env.games, tol=EQUILIBRIUM_TOLERANCE)
            if missing := np.count_nonzero(~(found.gap <= EQUILIBRIUM_TOLERANCE)):
                games = counted(int(missing), "game")
                message = f"No equilibrium was found in {games}; playing the last try."
                warnings.warn(message, ConvergenceWarning, stacklevel=2)
            self.revision, self.x = env.episode.revision, found.x
            self.sent += central_messages(env.games, env.profile, env.measured)
        return env.encode(self.x)[:, self.links]

    def messages(self, env: BatchedEnv) -> Array:
        return np.full(env.num_games, float(self.sent))


def reference_policy(policy: str | Algorithm, local: bool = False) -> PolicyAdapter:
    """The adapter of a reference policy's name, or of any algorithm."""
    if type(policy) is Ptra:  # a user's subclass plays its own methods
        policy = policy.for_episodes()
    if isinstance(policy, Algorithm):
        return BanditPolicy(policy) if type(policy) is Bandit else AlgorithmPolicy(policy, local)
    refuse_class(policy)
    return REFERENCE[one_of("reference policy", policy, REFERENCE, ALIASES)]()


REFERENCE: dict[str, Callable[[], PolicyAdapter]] = {
    **{name: partial(reference_policy, kind()) for name, kind in ALGORITHMS.items()},
    "equilibrium": Equilibrium,
    "proportional-fair": ProportionalFair,
    "blind": Blind,
    "uniform": Uniform,
    "random": Random,
}


def list_policies() -> dict[str, str]:
    """List the reference policies, whose names `evaluate` and `benchmark` take.

    Each can play all the links of a game. "planner", which plays only one, is not listed.

    Returns:
        For each name, a few words on what that policy knows of the game.

    Example:
        >>> "damped" in nashgym.list_policies()
        True
    """
    return {name: make().knows for name, make in REFERENCE.items()}
