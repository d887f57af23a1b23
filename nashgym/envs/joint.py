"""The Gymnasium environments in which one agent sets all the links: single, and batched."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.spaces import Box
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.adapter import RENDER_METADATA, Adapter, OneGame
from nashgym.envs.core import DEFAULT_SCENARIO, Core, generators
from nashgym.games.compiled import kernel
from nashgym.games.radio import RadioGame
from nashgym.scenarios.registry import ScenarioLike

Info = dict[str, Any]


def _joined(space: Box, links: int) -> Box:
    return Box(np.tile(space.low, links), np.tile(space.high, links), dtype=space.low.dtype.type)


def _rewards_counted(core: Core) -> int:
    """How many links' rewards the joint reward adds up: a shared one counts once."""
    return 1 if core.reward == "sum-rate" else core.num_links


@kernel
def _joint_rewards(rewards: Array, counted: int, totals: Array) -> None:
    for b in range(len(totals)):
        totals[b] = rewards[b, 0]
    for i in range(1, counted):  # outermost, so that the order is the single environment's
        for b in range(len(totals)):
            totals[b] += rewards[b, i]


class OneGameEnv(OneGame, gymnasium.Env[Array, Array]):
    metadata = RENDER_METADATA

    def _reset_core(self, seed: int | None) -> Array:
        super().reset(seed=None if seed is None else whole_number("seed", seed, 0))
        observations = self.core.reset([self.np_random])
        if self.render_mode == "human":
            self.render()
        return observations


class InterferenceChannel(OneGameEnv):
    """All links under one agent.

    Action and observation: those of the links (see `parallel_env`), end to end.
    Reward: the sum over links, or the sum rate once for "sum-rate". `info["rewards"]` and
    `info["rates"]` have each link's.
    End: channels are drawn at reset, and the episode is truncated after `max_cycles` steps.
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._attach(core := Core(scenario, 1, **options), render_mode)
        self.action_space = _joined(core.action_space, core.num_links)
        self.observation_space = _joined(core.observation_space, core.num_links)
        self.state_space, self._action_shape = core.state_space, self.action_space.shape
        self._rewards_counted = _rewards_counted(core)

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observation = self._reset_core(seed).ravel()
        rates = self.core.rates[0].copy()
        return observation, {"rewards": np.zeros_like(rates), "rates": rates}

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        core = self.core
        observations, rewards = core.step(core.action_map.check(action, self._action_shape))
        if self.render_mode == "human":
            self.render()
        info = {"rewards": (own := rewards[0]), "rates": core.rates[0].copy()}
        reward = sum(own.tolist()[: self._rewards_counted])
        return observations.ravel(), reward, False, core.truncated, info

    def encode(self, profile: Any) -> Array:
        """The action that plays a feasible profile."""
        return self._actions_for(profile).ravel()


class VectorChannel(Adapter, VectorEnv[Array, Array, Array]):
    """`num_envs` of `InterferenceChannel`, stepped in one call. All end on the same step.

    `reset(seed=s)` gives game n the seed `s + n`. `autoreset_mode` is next-step by default.
    """

    def __init__(
        self,
        num_envs: int = 1,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        render_mode: str | None = None,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        max_episode_steps: int | None = None,
        **options: Any,
    ) -> None:
        if max_episode_steps is not None:  # Gymnasium's name for it
            options["max_cycles"] = max_episode_steps
        self._attach(core := Core(scenario, num_envs, **options), render_mode)
        if not isinstance(autoreset_mode, AutoresetMode):
            names = [mode.value for mode in AutoresetMode]
            autoreset_mode = AutoresetMode(one_of("autoreset_mode", autoreset_mode, names))
        self.metadata = {**RENDER_METADATA, "autoreset_mode": autoreset_mode}
        self.num_envs, self._autoreset = core.num_games, autoreset_mode
        self.single_action_space = _joined(core.action_space, core.num_links)
        self.single_observation_space = _joined(core.observation_space, core.num_links)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self._action_shape = (self.num_envs, *self.single_action_space.shape)
        self._everywhere = np.ones(self.num_envs, bool)

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        if options and not np.all(options.get("reset_mask", True)):
            raise ValueError("The games of a batch reset together; reset_mask must be all True.")
        observations = self.core.reset(None if seed is None else generators(seed, self.num_envs))
        return self._results(observations, np.zeros(self.core.rates.shape))

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        core, never = self.core, np.zeros(self.num_envs, bool)
        core.require_reset()
        if core.truncated and self._autoreset is AutoresetMode.NEXT_STEP:
            observations, info = self.reset()
            return observations, np.zeros(self.num_envs), never, never.copy(), info
        observations, rewards = core.step(core.action_map.check(actions, self._action_shape))
        observations, info = self._results(observations, rewards)
        truncated = ~never if core.truncated else never.copy()
        if core.truncated and self._autoreset is AutoresetMode.SAME_STEP:
            final = {"final_obs": np.fromiter(observations, object), "final_info": info}
            observations, info = self.reset()
            info |= final | {f"_{key}": ~never for key in final}
        _joint_rewards(rewards, _rewards_counted(core), totals := np.empty(self.num_envs))
        return observations, totals, never, truncated, info

    def _results(self, observations: Array, rewards: Array) -> tuple[Array, Info]:
        if self.render_mode == "human":
            self._picture()
        info = {
            "rewards": rewards,
            "_rewards": self._everywhere.copy(),
            "rates": self.core.rates.copy(),
            "_rates": self._everywhere.copy(),
        }
        return observations.reshape(self.num_envs, -1), info

    @property
    def games(self) -> list[RadioGame]:
        self.core.require_reset()
        return [self.core.games.game(index) for index in range(self.num_envs)]

    @property
    def profile(self) -> Array:
        self.core.require_reset()
        return self.core.profile.copy()

    def regret(self) -> Array:
        """(num_envs, links): the regrets of the last step."""
        return self.core.regret()

    def state(self) -> Array:
        return self.core.state()

    def encode(self, profiles: Any) -> Array:
        """The actions that play one feasible profile in each game."""
        if len(profiles) != self.num_envs:
            raise ValueError(f"Expected {self.num_envs} profiles, got {len(profiles)}.")
        packed = [g.pack_feasible(x, "profile") for g, x in zip(self.games, profiles, strict=True)]
        return self.core.encode(np.concatenate(packed)).reshape(self._action_shape)

    def render(self) -> Any:
        if self.render_mode != "rgb_array":
            return self._picture()
        return tuple(self._picture(index) for index in range(self.num_envs))

    def close(self, **kwargs: Any) -> None:
        Adapter.close(self)
        VectorEnv.close(self, **kwargs)
