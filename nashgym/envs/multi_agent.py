"""The PettingZoo environments."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from nashgym.checks import Array, one_of
from nashgym.envs.adapter import RENDER_METADATA, OneGame
from nashgym.envs.core import DEFAULT_SCENARIO, Core, generators
from nashgym.scenarios.registry import ScenarioLike

Infos = dict[str, dict[str, Any]]


class ParallelChannel(OneGame, ParallelEnv[str, Array, Array]):
    """Radio links that share spectrum, as agents `link_0`, `link_1`, and so on.

    Action: float32 in [-1, 1], one entry a carrier (nT^2 for MIMO). It always plays a feasible
    strategy, and `encode` gives the actions for any feasible profile.
    Observation: float32 in [-8, 8], carrier by carrier, in decibels over 20.
    Reward: in bits; the link's own rate by default. `info["rate"]` always has that rate.
    End: channels are drawn at reset, and the episode is truncated after `max_cycles` steps.
    """

    metadata = {"name": "nashgym_v0", "is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike, render_mode: str | None = None, **options: Any
    ) -> None:
        self._attach(Core(scenario, 1, **options), render_mode)
        self.possible_agents = [f"link_{i}" for i in range(self.core.num_links)]
        self.agents: list[str] = []
        self.state_space = self.core.state_space
        # A space each, so that seeding one agent's leaves the others' alone.
        self.action_spaces, self.observation_spaces = (
            {agent: copy.copy(space) for agent in self.possible_agents}
            for space in (self.core.action_space, self.core.observation_space)
        )

    def observation_space(self, agent: str) -> Any:
        return self.observation_spaces[one_of("agent", agent, self.observation_spaces)]

    def action_space(self, agent: str) -> Any:
        return self.action_spaces[one_of("agent", agent, self.action_spaces)]

    def reset(
        self, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[dict[str, Array], Infos]:
        observations = self.core.reset(None if seed is None else generators(seed, 1))
        self.agents = self.possible_agents.copy()
        if self.render_mode == "human":
            self.render()
        return self._by_agent(observations[0]), self._infos()

    def step(
        self, actions: dict[str, Array]
    ) -> tuple[dict[str, Array], dict[str, float], dict[str, bool], dict[str, bool], Infos]:
        self.core.require_reset()
        if not self.agents:
            raise ValueError("The episode is over: call reset().")
        if not isinstance(actions, Mapping):
            raise ValueError(f"actions must be a dict from agent to action, got {actions!r:.60}.")
        for agent in actions.keys() - self.action_spaces.keys():
            one_of("agent", agent, self.agents)
        checked = [self.check_action(agent, actions.get(agent)) for agent in self.agents]
        observations, rewards = self.core.step(np.concatenate(checked))
        truncated = self.core.truncated
        if truncated:
            self.agents = []
        if self.render_mode == "human":
            self.render()
        return (
            self._by_agent(observations[0]),
            self._by_agent(rewards[0].tolist()),
            dict.fromkeys(self.possible_agents, False),
            dict.fromkeys(self.possible_agents, truncated),
            self._infos(),
        )

    def encode(self, profile: Any) -> dict[str, Array]:
        """The actions that play a feasible profile."""
        return self._by_agent(self._actions_for(profile))

    def check_action(self, agent: str, action: Any) -> Array:
        shape = self.core.action_space.shape
        return self.core.action_map.check(action, shape, f"{agent}'s action")

    def _by_agent(self, values: Any) -> dict[str, Any]:
        return dict(zip(self.possible_agents, values, strict=True))

    def _infos(self) -> Infos:
        return self._by_agent({"rate": rate} for rate in self.core.rates[0].tolist())


class AecChannel(parallel_to_aec_wrapper[str, Array, Array]):
    """The same game with agents choosing in turn. All transmit once the last has chosen."""

    env: ParallelChannel

    def __getattr__(self, name: str) -> Any:
        if name in ("game", "profile", "regret", "encode"):
            return getattr(self.env, name)
        raise AttributeError(f"The AEC environment has no attribute {name!r} (before reset?).")

    @property
    def max_cycles(self) -> int:
        return self.env.max_cycles

    @max_cycles.setter
    def max_cycles(self, steps: int) -> None:
        self.env.max_cycles = steps

    def observe(self, agent: str) -> Array:
        return super().observe(agent).copy()

    def step(self, action: Array | None) -> None:
        self.env.core.require_reset()
        if self.env.agents:
            action = self.env.check_action(self.agent_selection, action)
        elif action is not None or not self.agents:
            raise ValueError("The episode is over: step each agent with None, then call reset().")
        super().step(action)


def parallel_env(scenario: ScenarioLike = DEFAULT_SCENARIO, **options: Any) -> ParallelChannel:
    """The PettingZoo parallel environment.

    Options: `reward`, `observation`, `action`, `max_cycles`, `measurement_noise_db`,
    `measurement_delay`, `update_probability` and `render_mode`.
    """
    return ParallelChannel(scenario, **options)


def aec_env(scenario: ScenarioLike = DEFAULT_SCENARIO, **options: Any) -> AecChannel:
    """The PettingZoo AEC environment, with the options of `parallel_env`."""
    return AecChannel(ParallelChannel(scenario, **options))
