"""The Gymnasium environment of one link among opponents."""

from typing import Any

import numpy as np

from nashgym.checks import Array, whole_number
from nashgym.envs.core import DEFAULT_SCENARIO, Core
from nashgym.envs.joint import Info, OneGameEnv
from nashgym.policies.player import Player
from nashgym.policies.reference import make_player
from nashgym.scenarios.registry import ScenarioLike


class Opponents:
    """Completes one link's actions with those of a policy that plays all the other links."""

    def __init__(self, policy: Any, link: int, core: Core) -> None:
        self.player: Player = make_player(policy)
        self.link, self.core = whole_number("link", link, 0), core
        if self.link >= core.num_links:
            raise ValueError(f"link must be below {core.num_links}, got {link}.")

    def start(self) -> None:
        self.player.start(self.core, np.delete(np.arange(self.core.num_links), self.link))

    def complete(self, own: Array, observations: Array) -> Array:
        actions = np.empty(self.core.action_shape)
        actions[:, self.link] = own.reshape(self.core.num_games, -1)
        if self.core.num_links > 1:
            actions[:, self.player.links] = self.player.act(self.core, observations)
        return actions


class SingleLink(OneGameEnv):
    """The agent is link number `link`; `opponents`, any policy, plays the rest.

    Action, observation, reward and end are those of one agent of `parallel_env`. `info["rate"]`
    is the link's rate.
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        opponents: Any = "best-response",
        link: int = 0,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        self._attach(core := Core(scenario, 1, **options), render_mode)
        self.opponents = Opponents(opponents, link, core)
        self.link = self.opponents.link
        self.action_space, self.observation_space = core.action_space, core.observation_space
        self.state_space = core.state_space

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        self._observations = self._reset_core(seed)
        self.opponents.start()
        return self._own_view()

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        core = self.core
        core.require_reset()
        own = core.action_map.check(action, core.action_space.shape)
        self._observations, rewards = core.step(self.opponents.complete(own, self._observations))
        if self.render_mode == "human":
            self.render()
        observation, info = self._own_view()
        return observation, float(rewards[0, self.link]), False, core.truncated, info

    def encode(self, profile: Any) -> Array:
        """This link's action in a feasible profile."""
        return self._actions_for(profile)[self.link]

    def _own_view(self) -> tuple[Array, Info]:
        info = {"rate": float(self.core.rates[0, self.link])}
        return self._observations[0, self.link].copy(), info
