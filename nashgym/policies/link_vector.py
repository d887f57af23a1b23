"""The Gymnasium vector environment with a slot for each played link."""

from collections.abc import Sequence
from typing import Any

from gymnasium.vector import AutoresetMode

from nashgym.checks import Array
from nashgym.envs.core import DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.joint import BatchVector, Info, with_step_limit
from nashgym.envs.streams import Generators
from nashgym.policies.opponents import HasOpponents
from nashgym.scenarios.registry import ScenarioLike


class LinkVectorEnv(HasOpponents, BatchVector):
    """The environment that `vector_env` makes and describes."""

    def __init__(
        self,
        core: BatchedEnv,
        opponents: Any,
        links: Sequence[int] | None,
        render_mode: str | None,
        autoreset_mode: AutoresetMode | str,
    ) -> None:
        self.core = core
        self._seat(opponents, links)
        spaces = core.observation_space, core.action_space
        super().__init__(core, len(self.links), *spaces, render_mode, autoreset_mode)

    def _begin(self, rngs: Generators | None) -> tuple[Array, Info]:
        return self.match.own_part(self.match.reset(rngs)), self._info()

    def _play(self, actions: Array) -> tuple[Array, Array, Info]:
        match = self.match
        observations, rewards = match.step(actions)
        return match.own_part(observations), match.own_part(rewards).ravel(), self._info()

    def _info(self) -> Info:
        return {key: values.flatten() for key, values in self.match.outcomes().items()}

    def _own_actions(self, actions: Array) -> Array:
        return self.match.own_part(actions)

    def close_extras(self, **kwargs: Any) -> None:
        self._release_opponents()


def vector_env(
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    num_games: int = 64,
    opponents: Any = None,
    links: Sequence[int] | None = None,
    *,
    render_mode: str | None = None,
    autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
    max_episode_steps: int | None = None,
    **options: Any,
) -> LinkVectorEnv:
    """Make a Gymnasium vector environment with a slot for each played link of many games.

    The slots go game by game, so any array reshapes to `(env.num_games, len(env.links), ...)`. A
    slot's action, observation, reward and `info` are those of one agent of `parallel_env`. All
    games are truncated on the same step, and `reset(seed=s)` gives game n the seed `s + n`.

    Args:
        scenario: Anything that `get_scenario` takes.
        num_games: How many games are stepped in one call.
        opponents: Any policy or `Lineup`, which plays the other links. With None, every link has a
            slot. Your own policy gets a copy for each game, unless it sets `batched = True`.
        links: The links that are played among the opponents; by default link 0.
        render_mode: "rgb_array" or "human", for pictures.
        autoreset_mode: Gymnasium's; by default, the step after the last one resets.
        max_episode_steps: Gymnasium's name for `max_cycles`.
        **options: Those of `parallel_env`, such as `observation`, `action` and `max_cycles`.

    Returns:
        A `gymnasium.vector.VectorEnv` that also has `num_games`, `links`, and `state()`, which is
        each game's global view, (num_games, features).

    Example:
        >>> env = nashgym.vector_env("nash-strong-v0", 16, opponents="smoothed", links=[0, 2])
        >>> observations, info = env.reset(seed=0)
        >>> observations.reshape(env.num_games, len(env.links), -1).shape
        (16, 2, 24)
    """
    core = BatchedEnv(scenario, num_games, **with_step_limit(options, max_episode_steps))
    return LinkVectorEnv(core, opponents, links, render_mode, autoreset_mode)
