"""The one environment, over a batch of games. Every adapter is a view of it."""

import copy
import dataclasses
import warnings
from operator import attrgetter
from typing import Any, NamedTuple

import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.spaces import Box

from nashgym import limits
from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.actions import ACTIONS
from nashgym.envs.functions import GameFunction
from nashgym.envs.impairments import ImpairmentModel
from nashgym.envs.observations import ObservationContext, global_state, is_central, make_observation
from nashgym.envs.options import OPTIONS, refuse_unknown
from nashgym.envs.rewards import make_reward
from nashgym.envs.spaces import label_space
from nashgym.envs.streams import Generators, generators
from nashgym.games.base import FEATURE_BOUND, GameBatch
from nashgym.games.radio import as_radio
from nashgym.scenarios.base import EpisodeState, Impairments
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.spelling import counted
from nashgym.step_budget import COUNTERFACTUAL, GLOBAL_VIEW, current_budget, note_privilege, rekey

DEFAULT_SCENARIO = "siso-small-v0"
DEFAULT_CYCLES = 64


class EnvState(NamedTuple):
    """Where a batch of episodes stands. A reset or a step replaces it as a whole."""

    steps: int  # since the reset
    episode: EpisodeState  # what the next actions will meet
    last_episode: EpisodeState  # what the last actions met
    profile: Array  # the strategies that they played there
    measured: Array  # the exact interference under that profile
    payoffs: Array
    context: ObservationContext  # what the players know, with its noise and delay


def _from_state(path: str) -> Any:
    return property(attrgetter(f"current.{path}"))


class BatchedEnv:
    """Games that start and end together. Arrays are (games, players, ...).

    In a step every player acts and is rewarded. The games then move on, if their channels fade,
    and the players measure them under the strategies still in play.

    Attributes:
        current: The `EnvState`, after the first reset. Its fields can be read as attributes too.
        games, last_games: The games that the next actions will meet, and those that the last met.
        spec: What kind of games they are.
        rngs: The generator that draws each game's channels, or None before the first reset.
        episode_numbers: (games,), how many earlier episodes each of those generators has drawn.
        is_unused_copy: Whether this is a copy that has been neither reset nor stepped.
        chosen: The kinds of observation and action that were asked for, or None for a default.
        summed_rewards: How many players' rewards a joint reward adds up.
        learning_links: How many links' steps count against the budget of a training run.
    """

    current: EnvState
    steps: int = _from_state("steps")
    episode: EpisodeState = _from_state("episode")
    games: GameBatch = _from_state("episode.games")
    last_games: GameBatch = _from_state("last_episode.games")
    profile: Array = _from_state("profile")
    measured: Array = _from_state("measured")
    payoffs: Array = _from_state("payoffs")
    context: ObservationContext = _from_state("context")

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        num_games: int = 1,
        *,
        reward: str | GameFunction = "payoff",
        observation: str | GameFunction | None = None,
        action: str | None = None,
        max_cycles: int = DEFAULT_CYCLES,
        **impairments: Any,
    ) -> None:
        refuse_unknown(impairments, OPTIONS)
        self.num_games = whole_number("the number of games", num_games, 1, limits.MAX_GAMES)
        self.max_cycles = whole_number("max_cycles", max_cycles, 1, limits.MAX_CYCLES)
        self.scenario = get_scenario(scenario)
        changes = {name: value for name, value in impairments.items() if value is not None}
        self.impairments = dataclasses.replace(self.scenario.impairments, **changes)
        impaired = self.impairments != Impairments()
        self._impairment_model = ImpairmentModel(self.impairments) if impaired else None

        sample = self.scenario.sample
        self.spec = sample.spec
        sample.action_size  # noqa: B018 (a game with an unbounded set refuses here)
        x = sample.uniform()
        measured = sample.measure(x)
        local = sample.features(x, measured)
        self._sample_measurement = sample, 0, x, measured, x, local
        self.num_links, self.num_carriers = local.shape[1:3]
        state_shape = (global_state(sample, local).size,)
        self.state_space = Box(-FEATURE_BOUND, FEATURE_BOUND, state_shape, np.float32)
        if self.impairments.measurement_noise_db and not self.spec.has_rates:
            raise ValueError("Only radio links measure interference: drop measurement_noise_db.")
        self.reward, self.reward_rule = reward, make_reward(reward, sample)
        self.summed_rewards = 1 if self.reward_rule.is_common else self.num_links
        self._set_interface(
            self.scenario.observation if observation is None else observation,
            "normalised" if action is None else action,
        )
        for name in ("measurement_noise_db", "measurement_delay"):
            # A scenario's own impairments describe its world, whatever the players observe of it.
            asked = changes.get(name) not in (None, 0, getattr(self.scenario.impairments, name))
            if asked and self.observation == "payoff":
                warnings.warn(f"{name} has no effect on the 'payoff' observation.", stacklevel=2)
        self.rngs: Generators | None = None
        self.episode_numbers = np.zeros(self.num_games, int)
        self.is_unused_copy = False
        self.chosen = {"observation": observation, "action": action}
        self.learning_links, self._is_held_out = self.num_links, False

    def note_privilege(self, privilege: str) -> None:
        note_privilege(privilege, self.scenario)

    def _meter(self, steps: int) -> None:
        """In a training run, count agent steps, and note what this environment gives away."""
        if budget := current_budget(self.scenario):
            if callable(self.reward) or self.reward in ("regret", "externality"):
                budget.note(COUNTERFACTUAL)
            if self.reward_rule.is_common or is_central(self.observation):
                budget.note(GLOBAL_VIEW)
            budget.note_impairments(self.impairments)
            budget.spend(steps, self._is_held_out)

    def _set_interface(self, observation: str | GameFunction, action: str) -> None:
        if callable(observation) and self.impairments.measurement_noise_db:
            raise ValueError(
                "An observation function sees the exact game, so measurement_noise_db would have "
                "no effect on it. Set that to 0, and add any noise in the function."
            )
        sample = self._sample_measurement[0]
        self.observation, self.action = observation, one_of("action", action, ACTIONS)
        self.action_map = ACTIONS[self.action](sample)
        self.action_space = label_space(self.action_map.space, self.action, sample)
        self.action_shape = (self.num_games, self.num_links, self.action_map.size)
        self._observe, bound, _ = make_observation(observation, sample)
        if observation == "global":  # the only kind of which even one game's can be too large
            self._observation_shape = (self.num_games, self.num_links, self.state_space.shape[0])
            self.check_size(self.num_games, self.max_cycles)
        zeros = np.zeros((1, *self.action_shape[1:]))
        context = ObservationContext(*self._sample_measurement, zeros, zeros[..., 0])
        size = self._observe(context)[0, 0].size
        space = Box(-bound, bound, (size,), np.float32)
        self.observation_space = label_space(space, observation, sample)
        self.observation_space.nashgym["action"] = self.action
        self._observation_shape = (self.num_games, self.num_links, size)
        self.check_size(self.num_games, self.max_cycles)

    def with_interface(self, observation: str | GameFunction, action: str) -> "BatchedEnv":
        """A copy with other kinds of observation and action, for a policy that needs its own.

        Do not step it or read its state. With `env` for the original, it observes by
        `copy.observe(env.context)`, and its actions play the profile
        `copy.action_map.decode(env.games, actions, env.profile)`.
        """
        if (observation, action) == (self.observation, self.action):
            return self
        other = copy.copy(self)
        other._set_interface(observation, action)
        return other

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, is_unused_copy=True)

    def entries_per_game(self, max_cycles: int) -> int:
        """The numbers in one game's state, its observations, and the measurements on their way."""
        state = self.state_space.shape[0]
        entries = state + self.num_links * self._observation_shape[2]
        if delay := min(self.impairments.measurement_delay, max_cycles):
            _, _, x, measured, _, _ = self._sample_measurement
            fades = self.scenario.start([np.random.default_rng(0)]).process is not None
            entries += delay * (x.size + measured.size + fades * state)
        return entries

    def check_size(self, games: int, max_cycles: int) -> None:
        entries = games * self.entries_per_game(max_cycles)
        if entries > limits.MAX_BATCH_ENTRIES:
            raise ValueError(
                f"{counted(games, 'game')} of {self.scenario.name} would hold {entries:,} numbers, "
                f"above the limit of {limits.MAX_BATCH_ENTRIES:,}. Use fewer games, a smaller "
                "observation or a shorter measurement_delay."
            )

    def require_reset(self) -> None:
        if self.rngs is None:
            raise ResetNeeded("Call reset() first: no game has been drawn yet.")

    def live_generators(self) -> Generators | None:
        """The generators that an unseeded reset goes on with.

        A fresh copy has none, or else all copies of an environment would draw the same games.
        """
        return None if self.is_unused_copy else self.rngs

    def reset(self, rngs: Generators | None = None, held_out: bool = False) -> Array:
        """Draw new games, going on with the last generators unless given others.

        Players start at the games' default profile. Returns their observations.
        """
        rngs = rngs or self.live_generators() or generators(None, self.num_games)
        self._meter(0)
        if not held_out:
            rekey(rngs, self.scenario)
        episode, self._is_held_out = self.scenario.start(rngs, held_out), held_out
        return self.begin(episode, rngs)

    def begin(self, episode: EpisodeState, rngs: Generators) -> Array:
        """Like `reset`, on episodes that are drawn already. Other draws follow from `rngs`."""
        self.action_map.check_space(episode.games)
        goes_on = [new is old for new, old in zip(rngs, self.rngs or (), strict=False)]
        self.episode_numbers = np.where(goes_on or False, self.episode_numbers + 1, 0)
        self.rngs, self.is_unused_copy = rngs, False
        self._warm_starts: dict[int, GameBatch] = {}
        games, x = episode.games, episode.games.uniform()
        measured = games.measure(x)
        payoffs = games.payoffs(x, measured)
        if self._impairment_model:
            self._impairment_model.start(rngs, self.action_map.encode(games, x, x))
        no_actions, no_payoffs = np.zeros(self.action_shape), np.zeros(payoffs.shape)
        context = self._make_context(episode, x, measured, no_actions, no_payoffs)
        self.current = EnvState(0, episode, episode, x, measured, payoffs, context)
        return self.observe(context)

    def step(self, actions: Array) -> tuple[Array, Array]:
        """Play actions that have passed `action_map.check`. Returns observations and rewards."""
        if self.rngs is None:
            self.require_reset()
        self._meter(self.num_games * self.learning_links)
        state, impaired = self.current, self._impairment_model
        episode, games = state.episode, state.episode.games
        actions = np.ascontiguousarray(actions, np.float64).reshape(self.action_shape)
        if impaired:
            actions = impaired.apply_missed_updates(actions, self.action_map.is_change)

        # `games.play` fuses the other branch with the local features, which is faster. Those
        # features are of no use if measurements are impaired or the channels keep changing.
        steady = episode.revision == state.last_episode.revision
        if self.action == "normalised" and steady and not impaired:
            x, measured, payoffs, local = games.play(actions)
        else:
            x, local = self.action_map.decode(games, actions, state.profile), None
            measured = games.measure(x)
            payoffs = games.payoffs(x, measured)
        rewarded = self._warm_games(episode) if self.reward_rule.needs_best_responses else games
        rewards = self.reward_rule.pay(rewarded, x, measured, payoffs)

        following = self.scenario.transition(episode, x, measured)
        if following.revision != episode.revision:
            context = self._make_context(following, x, following.games.measure(x), actions, payoffs)
        elif local is None:
            context = self._make_context(following, x, measured, actions, payoffs)
        else:
            revision, weights = episode.revision, episode.merit_weights
            context = ObservationContext(
                games, revision, x, measured, x, local, actions, payoffs, weights
            )
        self.current = EnvState(state.steps + 1, following, episode, x, measured, payoffs, context)
        self.is_unused_copy = False
        return self._observe(context).reshape(self._observation_shape), rewards

    def _make_context(
        self, episode: EpisodeState, x: Array, measured: Array, actions: Array, payoffs: Array
    ) -> ObservationContext:
        """What the players know while they play `x`, of which `measured` is the exact effect."""
        games, revision, measured_x = episode.games, episode.revision, x
        if self._impairment_model:
            report = self._impairment_model.report(games, revision, x, measured)
            games, revision, measured_x, measured = report
        local = games.features(x, measured)
        return ObservationContext(
            games, revision, measured_x, measured, x, local, actions, payoffs, episode.merit_weights
        )

    def observe(self, context: ObservationContext) -> Array:
        return self._observe(context).reshape(self._observation_shape)

    def encode(self, x: Array) -> Array:
        """The actions that play the feasible profile `x` in the next step."""
        return self.action_map.encode(self.games, x, self.profile)

    def state(self) -> Array:
        """(games, features): the exact global view, for a central critic."""
        self.require_reset()
        self.note_privilege(GLOBAL_VIEW)
        local = self.games.features(self.profile, self.games.measure(self.profile))
        return global_state(self.games, local).reshape(self.num_games, -1)

    # The outcome of the last step

    @property
    def truncated(self) -> bool:
        return self.current.steps >= self.max_cycles

    @property
    def games_changed(self) -> bool:
        return self.current.episode.revision != self.current.last_episode.revision

    @property
    def rates(self) -> Array:
        """Each radio link's rate."""
        if self.spec.payoff == "rate":
            return self.current.payoffs
        return as_radio(self.last_games).rates(self.profile, self.measured)

    def regret(self, warm_start: bool = False) -> Array:
        """Each player's regret, in the game that its action met.

        By default the result depends on `current` alone. A caller that asks after every step
        should pass `warm_start=True`. Each best response then starts from the last one's
        multipliers, for as long as the games' revision stays the same. That is faster under
        limits, but the last digits depend on the earlier calls since the reset.
        """
        self.require_reset()
        self.note_privilege(COUNTERFACTUAL)
        games = self._warm_games(self.current.last_episode) if warm_start else self.last_games
        return games.payoffs_and_regrets(self.profile, self.measured)[1]

    def _warm_games(self, episode: EpisodeState) -> GameBatch:
        if episode.revision not in self._warm_starts:
            self._warm_starts = {episode.revision: episode.games.warm()}
        return self._warm_starts[episode.revision]

    def violation(self) -> Array:
        """(games,): the sum of the fractions by which the last step exceeded shared limits.

        It is 0 after a reset, since nobody has played the starting profile.
        """
        shared = self.last_games.shared
        if shared is None or not self.steps:
            return np.zeros(self.num_games)
        return shared.excess(self.profile).clip(0).sum(axis=1)

    def outcomes(self) -> dict[str, Array]:
        """What `info` tells each player, as (games, players) by key."""
        found = {"rate": self.rates} if self.spec.has_rates else {}
        if self.spec.payoff != "rate":
            found["payoff"] = self.payoffs
        if self.spec.has_shared_limits:
            found["cost"] = np.repeat(self.violation()[:, None], self.num_links, axis=1)
        return found
