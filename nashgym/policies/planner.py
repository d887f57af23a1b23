"""The planner: one link that tries plans on copies of its partners, and then plays the best."""

import copy
import itertools
import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.envs.actions import RelativeActions
from nashgym.envs.core import BatchedEnv
from nashgym.games.radio import as_radio
from nashgym.policies import evolution
from nashgym.policies.base import CENTRALISED, PolicyAdapter
from nashgym.policies.randomness import fixed_randomness
from nashgym.policies.reference import Blind, Equilibrium, Uniform
from nashgym.policies.rehearsal import DRAWS, STREAM, Rehearsals, reseeded_fork
from nashgym.step_budget import GAME_MODEL

MAX_EFFORT = 100
MOST_GAMES, MOST_ENTRIES = 1024, 2**21  # in one rehearsal; more candidates take several


@dataclass(frozen=True)
class Planner:
    """The settings of the policy "planner", which plays one link for the most over an episode.

    It knows the game, and rehearses on copies of the other links' policies, with their random
    numbers and the channel's drawn afresh. It then plays the better of two plans: a best response
    in every round to what the copies do, or the best one strategy that it found to hold throughout.
    It is always labelled centralised.

    Args:
        effort: Scales the number of strategies that it tries, and so its time.

    Example:
        >>> planner = nashgym.Planner(effort=0.25)
        >>> result = nashgym.evaluate([planner, "damped"], "nash-strong-v0", 2, opponents="damped")
        >>> result.compare("planner", "damped", "own_episode_payoff").mean > 0
        True
    """

    effort: float = 1.0

    name: ClassVar[str] = "planner"

    def __post_init__(self) -> None:
        effort = real_number("effort", self.effort, 0, MAX_EFFORT, above=True)
        object.__setattr__(self, "effort", effort)


class _Hold:
    """Holds one strategy: the start, changed by a relative action (games, size)."""

    def __init__(self, link: int, changes: Array) -> None:
        self.link, self.changes, self.revision = link, changes, -1

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        is_new = env.episode.revision != self.revision  # the link's limits may have changed
        if is_new:
            games, self.revision = env.games, env.episode.revision
            changes = np.zeros((env.num_games, env.num_links, games.action_size))
            changes[:, self.link] = self.changes
            self.x = RelativeActions(games).decode(games, changes, games.uniform())
        if is_new or env.action_map.is_change:
            self.actions = env.encode(self.x)[:, [self.link]]
        return self.actions

    def observe(self, rewards: Array) -> None:
        pass


class _BestResponse:
    """Responds to what copies of the partners do in the same round, on the same observations."""

    def __init__(
        self, link: int, match: Any, draw: int, without: PolicyAdapter | None = None
    ) -> None:
        self.link, self.seed = link, [STREAM, draw, 1]
        env = copy.copy(match.env)
        env.rngs = [np.random.default_rng(self.seed)] * env.num_games
        with fixed_randomness([], self.seed):
            self.copies = reseeded_fork(match, env, without, self.seed)
            self.copies.start(match.observations)

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        games, actions = env.games, np.zeros(env.action_shape)
        with fixed_randomness([], [*self.seed, 1 + env.steps]):
            for seat in self.copies.seats:
                actions[:, seat.links] = seat.act(env, observations)
        x = env.action_map.decode(games, actions, env.profile)
        if env.spec.has_rates and env.spec.has_shared_limits:
            x[:, self.link] = 0  # it keeps to what the others leave
            games = as_radio(games).within_capacity(x)
        return env.encode(games.respond(games.measure(x)))[:, [self.link]]

    def observe(self, rewards: Array) -> None:
        for seat in self.copies.seats:
            seat.observe(rewards)


class PlannerPolicy(PolicyAdapter):
    """It plans as each episode begins.

    Attributes:
        holds: (games,), whether it holds one strategy, or else best-responds.
        expected: (games,), what that plan earned in the `rehearsals`.
    """

    knows, access = "the game, and copies of the others' policies", CENTRALISED
    needs_measurements = True

    def __init__(self, settings: Planner) -> None:
        self.settings = settings

    def setup(self, env: BatchedEnv, links: Array) -> None:
        if len(links) != 1:
            raise ValueError(
                f"The planner plays one link, but was given {len(links)}. Say who plays the others "
                "with opponents=, or seat it in a Lineup."
            )
        super().setup(env, links)
        self.link = int(links[0])

    def meet(self, match: Any) -> None:
        self.match, self.partners = match, [seat for seat in match.seats if seat is not self]
        if not match.own:
            raise ValueError(
                "The planner needs a copy of every other link's policy, so it cannot be an "
                "opponent in an environment, where it has none of the agent's."
            )
        if any(isinstance(seat, PlannerPolicy) for seat in self.partners):
            raise ValueError("A game takes one planner: two would each have to rehearse the other.")

    def reset(self, env: BatchedEnv) -> None:
        env.note_privilege(GAME_MODEL)
        self.rehearsals = rehearsals = Rehearsals(env, self.link)
        self.holds = np.zeros(env.num_games, bool)
        self.expected = rehearsals.expected(self.match, self._best_response, self)
        self.hold = None
        if self._holding_may_pay(env):
            self.hold = _Hold(self.link, changes := self._search(env))
            held = rehearsals.expected(self.match, lambda *_: _Hold(self.link, changes), self)
            self.holds, self.expected = held > self.expected, np.maximum(held, self.expected)
        self.respond = _BestResponse(self.link, self.match, DRAWS, self)

    def _best_response(self, match: Any, draw: int) -> _BestResponse:
        return _BestResponse(self.link, match, draw)

    def _holding_may_pay(self, env: BatchedEnv) -> bool:
        if env.spec.has_shared_limits and not env.spec.has_rates:  # its responses ignore those
            return True
        react = not all(isinstance(seat, Uniform | Blind | Equilibrium) for seat in self.partners)
        return react and self.rehearsals.is_faithful

    def _search(self, env: BatchedEnv) -> Array:
        """The relative action from the start to the best strategy that it finds to hold."""
        relative, start = RelativeActions(env.games), env.games.uniform()
        most_games = min(MOST_GAMES, MOST_ENTRIES // env.entries_per_game(env.max_cycles))
        draws = itertools.count(DRAWS)  # not those by which the plans are compared

        def rehearse(changes: Array, rounds: int, draw: int) -> tuple[Array, Array]:
            hold, count = _Hold(self.link, changes.reshape(-1, relative.size)), changes.shape[1]
            values, _ = self.rehearsals.play(self.match, draw, lambda *_: hold, self, count, rounds)
            games = env.games.take(np.arange(env.num_games).repeat(count))
            feasible = relative.encode(games, hold.x, start.repeat(count, axis=0))[:, self.link]
            return feasible.reshape(changes.shape), values.reshape(-1, count)

        def judge(changes: Array, rounds: int) -> tuple[Array, Array]:
            count, draw = changes.shape[1], next(draws)
            parts = math.ceil(count / max(most_games // env.num_games, 1))
            found = [
                rehearse(some, rounds, draw) for some in np.array_split(changes, parts, axis=1)
            ]
            feasible, values = (np.concatenate(part, axis=1) for part in zip(*found, strict=True))
            return feasible, values

        _, responded = self.rehearsals.play(self.match, 0, self._best_response, self)
        first = relative.encode(env.games, responded, start)[:, self.link]
        return evolution.maximise(
            judge, first, relative.bound, env.max_cycles, self.settings.effort
        )

    def act(self, env: BatchedEnv, observations: Array) -> Array:
        actions = self.respond.act(env, observations)
        if self.hold is None:
            return actions
        return np.where(self.holds[:, None, None], self.hold.act(env, observations), actions)

    def observe(self, rewards: Array) -> None:
        self.respond.observe(rewards)
