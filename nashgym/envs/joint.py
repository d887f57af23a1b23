"""The Gymnasium environments in which one agent sets all the links: single, and batched."""

import inspect
import operator
from abc import ABC, abstractmethod
from collections.abc import Sequence
from functools import reduce
from types import EllipsisType
from typing import Any

import gymnasium
import numpy as np
from gymnasium.error import ResetNeeded
from gymnasium.vector import AutoresetMode, VectorEnv

from nashgym._numba.compile import lean_kernel
from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.adapter import RENDER_METADATA, Adapter, OneGame
from nashgym.envs.core import DEFAULT_SCENARIO, BatchedEnv, EnvState
from nashgym.envs.spaces import joint_space, vector_space
from nashgym.envs.streams import Generators, generators, seeds_of
from nashgym.games.base import Game
from nashgym.scenarios.registry import ScenarioLike
from nashgym.step_budget import COUNTERFACTUAL, GAME_MODEL

Info = dict[str, Any]


def _joint_info(core: BatchedEnv, rewards: Array, games: int | EllipsisType) -> Info:
    """The `info` of the game at the index `games`, or of all games for `...`."""
    info = {"rewards": rewards[games]}
    if core.spec.has_rates:
        info["rates"] = core.rates[games].copy()
    if core.spec.payoff != "rate":
        info["payoffs"] = core.payoffs[games].copy()
    if core.spec.has_shared_limits:
        info["cost"] = core.violation()[games]
    return info


def with_step_limit(options: dict[str, Any], max_episode_steps: int | None) -> dict[str, Any]:
    """Gymnasium's name for `max_cycles` replaces the default. Given both, the smaller holds."""
    if max_episode_steps in (None, -1):
        return options
    steps = whole_number("max_episode_steps", max_episode_steps)
    given = whole_number("max_cycles", options.get("max_cycles", steps))
    return options | {"max_cycles": min(steps, given)}


def _steps_asked_of_make(creator: type) -> int | None:
    """`gymnasium.make` keeps `max_episode_steps` for a wrapper, which can only shorten episodes.

    Nothing passes it on, so it is read from the call in progress.
    """
    frame = inspect.currentframe()
    while frame is not None and frame.f_code is not gymnasium.make.__code__:
        frame = frame.f_back
    if frame is None or frame.f_locals.get("env_creator") is not creator:
        return None
    asked, spec = (frame.f_locals.get(name) for name in ("max_episode_steps", "env_spec"))
    return getattr(spec, "max_episode_steps", None) if asked is None else asked


@lean_kernel
def _sum_rewards(rewards: Array, counted: int, totals: Array) -> None:
    """Add up the first `counted` rewards of each game, faster than NumPy does for short rows."""
    for b in range(len(totals)):
        totals[b] = rewards[b, 0]
    for i in range(1, counted):  # outermost, so that the order is the single environment's
        for b in range(len(totals)):
            totals[b] += rewards[b, i]


def seed_own_generator(vector: VectorEnv[Any, Any, Any], seeds: Sequence[int | None]) -> None:
    """A vector's `np_random` draws nothing here, but wrappers may use it."""
    VectorEnv.reset(vector, seed=next((seed for seed in seeds if seed is not None), None))


class OneGameEnv(OneGame, gymnasium.Env[Array, Array]):
    """The base of the Gymnasium environments that play one game."""

    metadata = RENDER_METADATA

    def __init__(self, scenario: ScenarioLike, render_mode: str | None, **options: Any) -> None:
        options = with_step_limit(options, _steps_asked_of_make(type(self)))
        self._attach(BatchedEnv(scenario, 1, **options), render_mode)
        self.state_space = self.core.state_space


class InterferenceChannel(OneGameEnv):
    """All links under one agent.

    Action and observation: those of the links (see `parallel_env`), end to end.
    Reward: the sum over links, or the sum rate once for "sum-rate". `info["rewards"]` and
    `info["rates"]` have each link's. Where payoffs are not rates there is `info["payoffs"]`, and
    with shared limits `info["cost"]`.
    End: channels are drawn at reset, and the episode is truncated after `max_cycles` steps.
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(scenario, render_mode, **options)
        core = self.core
        self.action_space = actions = joint_space(core.action_space, core.num_links)
        self._action_shape = actions.shape
        self.observation_space = joint_space(core.observation_space, core.num_links)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observation = self._reset_core(seed, options).ravel()
        return observation, _joint_info(self.core, np.zeros(self.core.payoffs.shape), 0)

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        core = self.core
        observations, rewards = core.step(core.action_map.check(action, self._action_shape))
        if self._render_mode == "human":
            self.render()
        info = _joint_info(core, rewards, 0)
        # In order, as the vector adds them. From Python 3.12, `sum` rounds otherwise.
        reward = reduce(operator.add, info["rewards"].tolist()[: core.summed_rewards])
        return observations.ravel(), reward, False, core.truncated, info

    def encode(self, profile: Any) -> Array:
        """The action that plays a feasible profile."""
        return self._actions_for(profile).ravel()


class BatchVector(Adapter, VectorEnv[Array, Array, Array], ABC):
    """The base of the vector environments whose slots are the same number in each game of a batch.

    `reset(seed=s)` gives game n the seed `s + n`. All games end on the same step.
    """

    def __init__(
        self,
        core: BatchedEnv,
        slots_per_game: int,
        observation_space: Any,
        action_space: Any,
        render_mode: str | None,
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        self._attach(core, render_mode)
        if not isinstance(autoreset_mode, AutoresetMode):
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, names))
        self.metadata = {**RENDER_METADATA, "autoreset_mode": autoreset_mode}
        self.num_envs, self._autoreset = core.num_games * slots_per_game, autoreset_mode
        self.single_observation_space, self.single_action_space = observation_space, action_space
        self.action_space = vector_space(action_space, self.num_envs)
        self.observation_space = vector_space(observation_space, self.num_envs)
        self._action_shape = (self.num_envs, *action_space.shape)
        self._all_false, self._all_true = (
            np.zeros(self.num_envs, bool),
            np.ones(self.num_envs, bool),
        )
        self._final_state: EnvState | None = None

    @abstractmethod
    def _begin(self, rngs: Generators | None) -> tuple[Array, Info]:
        """Draw new episodes. Gives the slots' observations and `info`."""

    @abstractmethod
    def _play(self, actions: Array) -> tuple[Array, Array, Info]:
        """Play checked actions. Gives the slots' observations, rewards and `info`."""

    def _own_actions(self, actions: Array) -> Array:
        """The slots' part of all the links' actions."""
        return actions

    @property
    def num_games(self) -> int:
        return self.core.num_games

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("The games of a batch reset together; reset_mask must be all True.")
        seeds = seeds_of(seed, self.num_games)
        self._apply_reset_options(options)
        seed_own_generator(self, seeds)
        return self._start(generators(seeds, self.num_games, self.core.live_generators()))

    def _start(self, rngs: Generators | None) -> tuple[Array, Info]:
        self._final_state = None
        return self._results(*self._begin(rngs))

    def next_step_resets(self) -> bool:
        if not self.core.truncated:
            return False
        if self._autoreset is AutoresetMode.DISABLED:
            raise ResetNeeded("The episodes are over and autoreset is disabled: call reset().")
        return self._autoreset is AutoresetMode.NEXT_STEP

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        self.core.require_reset()
        if not self.next_step_resets():
            return self.step_checked(self.core.action_map.check(actions, self._action_shape))
        observations, info = self._start(self.core.rngs)
        return observations, np.zeros(self.num_envs), *self._ends(False), info

    def step_checked(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        """A step that is no reset, with actions that have passed `action_map.check`."""
        core, self._final_state = self.core, None
        observations, rewards, info = self._play(actions)
        observations, info = self._results(observations, info)
        ended = core.truncated
        if ended and self._autoreset is AutoresetMode.SAME_STEP:
            final = {"final_obs": np.fromiter(observations, object), "final_info": info}
            final_state = core.current
            observations, info = self._start(core.rngs)
            info |= final | {f"_{key}": self._all_true.copy() for key in final}
            self._final_state = final_state
        return observations, rewards, *self._ends(ended), info

    def _ends(self, truncated: bool) -> tuple[Array, Array]:
        """The terminations and the truncations."""
        return self._all_false.copy(), (self._all_true if truncated else self._all_false).copy()

    def _results(self, observations: Array, info: Info) -> tuple[Array, Info]:
        if self._render_mode == "human":
            self._picture()
        for key in tuple(info):
            info["_" + key] = self._all_true.copy()
        return observations.reshape(self.num_envs, -1), info

    def _last_state(self) -> EnvState:
        """The state after the last step, also if new episodes were begun within that step."""
        self.core.require_reset()
        return self._final_state or self.core.current

    @property
    def games(self) -> list[Game]:
        self.core.require_reset()
        self.core.note_privilege(GAME_MODEL)
        return [self.core.games.game(index) for index in range(self.num_games)]

    @property
    def profile(self) -> Any:
        """The strategies that the last step applied in each game."""
        state = self._last_state()
        games, x = state.last_episode.games, state.profile
        if self.core.spec.has_rates:
            return x.copy()
        return [games.game(index).unpack(own.copy()) for index, own in enumerate(x)]

    def regret(self) -> Array:
        """(games, players): the regrets of the last step."""
        state = self._last_state()
        self.core.note_privilege(COUNTERFACTUAL)
        return state.last_episode.games.payoffs_and_regrets(state.profile, state.measured)[1]

    def state(self) -> Array:
        return self.core.state()

    def encode(self, profiles: Any) -> Array:
        """The actions that play one feasible profile in each game."""
        if len(profiles) != self.num_games:
            raise ValueError(f"Expected {self.num_games} profiles, got {len(profiles)}.")
        self.core.require_reset()
        games = self.core.games
        packed = [games.game(n).pack_feasible(x, "profile") for n, x in enumerate(profiles)]
        actions = self._own_actions(self.core.encode(np.concatenate(packed)))
        return actions.reshape(self._action_shape)

    def render(self) -> Any:
        if self.render_mode != "rgb_array":
            return self._picture()
        pictures = [self._picture(index) for index in range(self.num_games)]
        return tuple(picture for picture in pictures for _ in range(self.num_envs // len(pictures)))

    def close(self, **kwargs: Any) -> None:
        Adapter.close(self)
        VectorEnv.close(self, **kwargs)


class VectorGameEnv(BatchVector):
    """`num_envs` of `InterferenceChannel`, stepped in one call."""

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        core = BatchedEnv(scenario, num_envs, **with_step_limit(options, max_episode_steps))
        observations = joint_space(core.observation_space, core.num_links)
        actions = joint_space(core.action_space, core.num_links)
        super().__init__(core, 1, observations, actions, render_mode, autoreset_mode)

    def _begin(self, rngs: Generators | None) -> tuple[Array, Info]:
        observations = self.core.reset(rngs)
        return observations, _joint_info(self.core, np.zeros(self.core.payoffs.shape), ...)

    def _play(self, actions: Array) -> tuple[Array, Array, Info]:
        core = self.core
        observations, rewards = core.step(actions)
        _sum_rewards(rewards, core.summed_rewards, totals := np.empty(self.num_envs))
        return observations, totals, _joint_info(core, rewards, ...)
