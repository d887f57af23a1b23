"""The Gymnasium environment of one link among opponents."""

from typing import Any

from nashgym.checks import Array, whole_number
from nashgym.envs.core import DEFAULT_SCENARIO
from nashgym.envs.joint import Info, OneGameEnv
from nashgym.policies.opponents import HasOpponents
from nashgym.scenarios.registry import ScenarioLike

DEFAULT_OPPONENTS = "best-response"


class SingleLink(HasOpponents, OneGameEnv):
    """The agent is link number `link`; `opponents`, any policy or `Lineup`, plays the rest.

    Action, observation, reward, `info` and end are those of one agent of `parallel_env`, whose
    options it takes. The link always has opponents, so None stands for the default.
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        opponents: Any = DEFAULT_OPPONENTS,
        link: int = 0,
        render_mode: str | None = None,
        **options: Any,
    ) -> None:
        super().__init__(scenario, render_mode, **options)
        core = self.core
        self.action_space, self.observation_space = core.action_space, core.observation_space
        if whole_number("link", link, 0) >= core.num_links:
            raise ValueError(f"link must be below {core.num_links}, got {link}.")
        self._link = int(link)
        self._seat(DEFAULT_OPPONENTS if opponents is None else opponents, [link])

    @property
    def link(self) -> int:
        return self._link

    def reset(self, *, seed: int | None = None, options: Info | None = None) -> tuple[Array, Info]:
        observations = self._reset_core(seed, options)  # the options may bring another match
        return self._own_view(self.match.start(observations))

    def step(self, action: Array) -> tuple[Array, float, bool, bool, Info]:
        core = self.core
        core.require_reset()
        own = core.action_map.check(action, core.action_space.shape)
        observations, rewards = self.match.step(own)
        if self._render_mode == "human":
            self.render()
        observation, info = self._own_view(observations)
        return observation, float(rewards[0, self._link]), False, core.truncated, info

    def encode(self, profile: Any) -> Array:
        """This link's action in a feasible profile."""
        return self._actions_for(profile)[self._link]

    def close(self) -> None:
        self._release_opponents()
        super().close()

    def _own_view(self, observations: Array) -> tuple[Array, Info]:
        info = {key: float(values[0, self._link]) for key, values in self.core.outcomes().items()}
        return observations[0, self._link].copy(), info
