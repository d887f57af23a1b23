"""Playing copies of episodes that have just begun, with every later random number drawn afresh.

A rehearsal's random numbers follow from its number, `draw`, and from nothing in the real episode.
All its copies get the same ones, so that plans are compared on equal terms.
"""

import copy
import random
from collections.abc import Callable
from typing import Any, Protocol

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.games.base import GameBatch
from nashgym.policies.base import PolicyAdapter
from nashgym.policies.copies import Snapshot
from nashgym.policies.randomness import fixed_randomness
from nashgym.policies.reference import AlgorithmPolicy
from nashgym.policies.user import UserPolicy
from nashgym.scenarios.base import ChannelProcess, EpisodeState
from nashgym.scenarios.simulated import SimulatedChannels
from nashgym.step_budget import unmetered

STREAM = 0x706C616E
DRAWS = 8  # that a payoff is averaged over, where play is random


class Plan(Protocol):
    """What one link does in a rehearsal."""

    def act(self, env: BatchedEnv, observations: Array) -> Array: ...

    def observe(self, rewards: Array) -> None: ...


PlanMaker = Callable[[Any, int], Plan]  # from a rehearsal's `Match` and its draw


def payoffs_by_round(match: Any, link: int, rounds: int, plan: Plan | None = None) -> Array:
    """(games, rounds): what a link earns as a `Match` plays on, less charges for shared limits."""
    env, earned = match.env, []
    for _ in range(rounds):
        _, rewards = match.step(None if plan is None else plan.act(env, match.observations))
        if plan is not None:
            plan.observe(rewards)
        charges = env.last_games.limit_penalties(env.profile, env.payoffs)
        earned.append((env.payoffs - charges)[:, link])
    return np.stack(earned, axis=1)


class PartialSeat(PolicyAdapter):
    """A policy that sees and chooses for every link, though only `links` follow it."""

    def __init__(self, whole: PolicyAdapter, links: Array) -> None:
        self.whole, self.links = whole, links

    def reset(self, env: BatchedEnv) -> None:
        self.whole.reset(env)

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        return self.whole.act(env, observations)[:, self.links]

    def observe(self, rewards: Array) -> None:
        self.whole.observe(rewards)

    def copy(self) -> "PartialSeat":
        return PartialSeat(self.whole.copy(), self.links)


def reseeded_fork(
    match: Any, env: BatchedEnv, without: PolicyAdapter | None, seed: list[int]
) -> Any:
    """A fork in which users' own generators no longer run in step with the originals."""
    fork = match.fork(env, without)
    seats = [seat.whole if isinstance(seat, PartialSeat) else seat for seat in fork.seats]
    objects: list[Any] = [seat.instances for seat in seats if isinstance(seat, UserPolicy)]
    objects += [seat.algorithm for seat in seats if isinstance(seat, AlgorithmPolicy)]
    seeds = np.random.default_rng(seed)
    for generator in Snapshot(objects, live_weights=True).generators:
        number = int(seeds.integers(2**32))
        if isinstance(generator, np.random.Generator):
            generator.bit_generator.state = type(generator.bit_generator)(number).state
        elif isinstance(generator, np.random.RandomState | random.Random):
            generator.seed(number)
        else:
            generator.manual_seed(number)
    return fork


class _RepeatedChannels(ChannelProcess):
    def __init__(self, channels: ChannelProcess, indices: Array) -> None:
        self.channels, self.indices = channels, indices

    def advance(self) -> tuple[GameBatch, None, None]:
        return self.channels.advance()[0].take(self.indices), None, None


class Rehearsals:
    """Rehearsals for one link of the episodes that `env` has just drawn.

    Attributes:
        is_faithful: False on a recorded trace. Its future cannot be drawn afresh and must not be
            read, so there a rehearsal's channels hold still.
    """

    def __init__(self, env: BatchedEnv, link: int) -> None:
        self.env, self.link, self.episode = env, link, env.episode
        self.is_faithful = isinstance(env.episode.process, SimulatedChannels | None)
        self._envs: dict[int, BatchedEnv] = {}

    def play(
        self,
        match: Any,
        draw: int,
        plan: PlanMaker | None = None,
        without: PolicyAdapter | None = None,
        repeats: int = 1,
        rounds: int | None = None,
    ) -> tuple[Array, Array]:
        """The link's mean payoff in `repeats` copies of each game, and their last profiles.

        The plan plays in place of the seat `without`. If `rounds` cuts the episode short, the last
        round's payoff stands for the rest.
        """
        seed, last = [STREAM, draw], self.env.max_cycles
        with unmetered(), fixed_randomness([], seed):
            env = self._wide_env(repeats)
            fork = reseeded_fork(match, env, without, seed)
            rngs = [np.random.default_rng(seed)] * env.num_games  # seats only derive from these
            fork.start(env.begin(self._wide_episode(repeats, seed), rngs))
            played = None if plan is None else plan(fork, draw)
            earned = payoffs_by_round(fork, self.link, rounds or last, played)
        return np.pad(earned, [(0, 0), (0, last - len(earned.T))], "edge").mean(axis=1), env.profile

    def expected(
        self, match: Any, plan: PlanMaker | None = None, without: PolicyAdapter | None = None
    ) -> Array:
        """(games,): the link's mean payoff over the first draws, or -inf where it is undefined."""
        values = [self.play(match, draw, plan, without)[0] for draw in range(2)]
        if not np.array_equal(values[0], values[1]):
            values += [self.play(match, draw, plan, without)[0] for draw in range(2, DRAWS)]
        return np.fmax(np.mean(values, axis=0), -np.inf)

    def _wide_env(self, repeats: int) -> BatchedEnv:
        if repeats not in self._envs:
            env = self.env
            self._envs[repeats] = BatchedEnv(
                env.scenario,
                env.num_games * repeats,
                reward=env.reward,
                observation=env.observation,
                action=env.action,
                max_cycles=env.max_cycles,
                **vars(env.impairments),
            )
        return self._envs[repeats]

    def _wide_episode(self, repeats: int, seed: list[int]) -> EpisodeState:
        real, indices, process = self.episode, np.arange(self.env.num_games).repeat(repeats), None
        if isinstance(real.process, SimulatedChannels):
            fresh = {id(rng): np.random.default_rng(seed) for rng in real.process.sites.rngs}
            process = _RepeatedChannels(copy.deepcopy(real.process, fresh), indices)
        mean_rates, merit_weights = (
            None if part is None else part[indices]
            for part in (real.mean_rates, real.merit_weights)
        )
        games = real.games.take(indices)
        return EpisodeState(games, process, mean_rates=mean_rates, merit_weights=merit_weights)
