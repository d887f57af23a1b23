"""The PettingZoo environments."""

import copy
from collections.abc import Mapping
from typing import Any

import numpy as np
from pettingzoo import ParallelEnv
from pettingzoo.utils.conversions import parallel_to_aec_wrapper

from nashgym.checks import Array, one_of
from nashgym.envs.adapter import RENDER_METADATA, HasOptions, OneGame, player_infos
from nashgym.envs.core import DEFAULT_CYCLES, DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.functions import GameFunction
from nashgym.envs.options import checks_keywords
from nashgym.scenarios.registry import ScenarioLike

Infos = dict[str, dict[str, Any]]


class ParallelGameEnv(OneGame, ParallelEnv[str, Array, Array]):
    """The environment that `parallel_env` makes and describes."""

    metadata = {"name": "nashgym_v0", "is_parallelizable": True, **RENDER_METADATA}  # noqa: RUF012

    def __init__(
        self, scenario: ScenarioLike, render_mode: str | None = None, **options: Any
    ) -> None:
        self._attach(BatchedEnv(scenario, 1, **options), render_mode)
        kind = "link" if self.core.spec.has_rates else "player"
        self.possible_agents = [f"{kind}_{i}" for i in range(self.core.num_links)]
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
        observations = self._reset_core(seed, options)
        self.agents = self.possible_agents.copy()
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
        if self._render_mode == "human":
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
        return self._by_agent(player_infos(self.core.outcomes()))


class AECGameEnv(HasOptions, parallel_to_aec_wrapper[str, Array, Array]):
    """The same game with agents choosing in turn. All transmit once the last has chosen."""

    env: ParallelGameEnv

    def __getattr__(self, name: str) -> Any:
        if name in ("game", "profile", "regret", "encode", "core", "np_random"):
            return getattr(self.env, name)
        raise AttributeError(f"The AEC environment has no attribute {name!r} (before reset?).")

    @property
    def render_mode(self) -> str | None:
        return self.env.render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        self.env.render_mode = mode

    def observe(self, agent: str) -> Array:
        return super().observe(agent).copy()

    def step(self, action: Array | None) -> None:
        self.env.core.require_reset()
        if self.env.agents:
            checked = self.env.check_action(self.agent_selection, action)
            action = checked.reshape(self.env.core.action_space.shape)
        elif action is not None or not self.agents:
            raise ValueError("The episode is over: step each agent with None, then call reset().")
        super().step(action)


@checks_keywords
def parallel_env(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    reward: str | GameFunction = "payoff",
    observation: str | GameFunction | None = None,
    action: str = "normalised",
    max_cycles: int = DEFAULT_CYCLES,
    measurement_noise_db: float | None = None,
    measurement_delay: int | None = None,
    update_probability: float | None = None,
    render_mode: str | None = None,
) -> ParallelGameEnv:
    """Make a PettingZoo environment in which all the players act at once.

    The agents are `link_0`, `link_1` and so on, or `player_0` onwards in a convex game. An episode
    draws its game at reset and is truncated after `max_cycles` steps; it never terminates. A link's
    `info["rate"]` is its rate. Where payoffs are not rates there is `info["payoff"]`, and with
    shared limits `info["cost"]`, the sum of the fractions by which they were broken.

    Args:
        scenario: A name, a TOML path, a `Scenario`, one game, or a function from a NumPy
            generator to a game.
        reward: "payoff" (in the rate game, a link's rate in bits), "regret" (minus its regret),
            "rate", "sum-rate" or "externality"; or a function `(game, x)` of the game and the
            profile played that gives one number a player.
        observation: "local", "neighbours" or "global", which are float32 in [-8, 8], carrier by
            carrier, in decibels over 20; "linear", the local one in even shares of the budget,
            with each carrier's cap; "price" and "linear-price", which add the price that PTRA's
            link is told; "graph", for `as_graph`; "payoff", which is the player's last action and
            then its payoff; or a function `(game, x)` that gives an array (players, features).
            The default is the scenario's.
        action: "normalised" is float32 in [-1, 1], one entry a carrier (the square of the number
            of transmit antennas, for MIMO), and always plays a strategy within the player's own
            limits. "relative" is a change to the last strategy, in even shares of the budget.
            "physical" is the powers or covariances, and "discrete" one whole number.
        max_cycles: The steps in an episode.
        measurement_noise_db: The standard deviation of the error in measured interference.
        measurement_delay: The steps by which measurements are late.
        update_probability: The chance that an action is taken; otherwise the last is repeated.
            These three default to the scenario's.
        render_mode: "rgb_array" or "human".

    Returns:
        A `pettingzoo.ParallelEnv` that also has `game`, `profile`, `regret()` and
        `encode(profile)`.

    Example:
        >>> env = nashgym.parallel_env("nash-weak-v0")
        >>> observations, infos = env.reset(seed=0)
        >>> _ = env.step(env.encode(nashgym.solve(env.game).profile))
        >>> print(env.regret().round(4))
        [0. 0. 0. 0.]
    """
    return ParallelGameEnv(**locals())


@checks_keywords
def aec_env(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    *,
    reward: str | GameFunction = "payoff",
    observation: str | GameFunction | None = None,
    action: str = "normalised",
    max_cycles: int = DEFAULT_CYCLES,
    measurement_noise_db: float | None = None,
    measurement_delay: int | None = None,
    update_probability: float | None = None,
    render_mode: str | None = None,
) -> AECGameEnv:
    """Make a PettingZoo environment in which the players choose in turn.

    Nothing is played until the last has chosen, so this is the game of `parallel_env`, whose
    arguments it takes, behind PettingZoo's agent-environment-cycle (AEC) interface.

    Returns:
        A `pettingzoo.AECEnv` that also has `game`, `profile`, `regret()` and `encode(profile)`.

    Example:
        >>> env = nashgym.aec_env("nash-weak-v0")
        >>> env.reset(seed=0)
        >>> env.step(env.action_space("link_0").sample())
        >>> env.agent_selection
        'link_1'
    """
    return AECGameEnv(ParallelGameEnv(**locals()))
