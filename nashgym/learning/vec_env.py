"""The Stable-Baselines3 environment in which every link runs one shared policy."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from stable_baselines3.common.vec_env.base_vec_env import VecEnv, VecEnvIndices

from nashgym.checks import Array, whole_number
from nashgym.envs.adapter import Adapter, player_infos
from nashgym.envs.core import DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.streams import Generators, generators
from nashgym.policies.opponents import HasOpponents
from nashgym.scenarios.registry import ScenarioLike

Infos = list[dict[str, Any]]


class SharedPolicyVecEnv(HasOpponents, Adapter, VecEnv):
    """A Stable-Baselines3 vector environment in which one policy plays every link of many games.

    The slots are those of `vector_env`: each played link of each game, game by game. All games are
    truncated after `max_cycles` steps, and are drawn anew within that step. After `seed(s)`, the
    next reset gives game n the seed `s + n`.

    Args:
        scenario: Anything that `get_scenario` takes.
        num_games: How many games are played at once.
        render_mode: "rgb_array" or "human", for pictures.
        opponents, links: As for `vector_env`.
        **options: Those of `parallel_env`, such as `reward` and `max_cycles`.

    Example:
        >>> env = nashgym.learning.SharedPolicyVecEnv("nash-weak-v0", num_games=2)
        >>> env.reset().shape
        (8, 24)
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        num_games: int = 64,
        render_mode: str | None = None,
        *,
        opponents: Any = None,
        links: Sequence[int] | None = None,
        **options: Any,
    ) -> None:
        self._attach(core := BatchedEnv(scenario, num_games, **options), render_mode)
        self._seed: int | None = None
        self._seat(opponents, links)
        slots = core.num_games * len(self.links)
        super().__init__(slots, core.observation_space, core.action_space)

    @property
    def num_games(self) -> int:
        return self.core.num_games

    def seed(self, seed: int | None = None) -> list[int]:
        if seed is None:
            seed = int(np.random.default_rng().integers(2**32))
        self._seed = first = whole_number("seed", seed, 0)
        return [first + slot // len(self.match.links) for slot in range(self.num_envs)]

    def reset(self) -> Array:
        seed, self._seed = self._seed, None
        options, *others = self._options
        self._reset_options()
        if any(other != options for other in others):
            raise ValueError("All slots share their options: give set_options one dict.")
        self._apply_reset_options(options)
        return self._start(None if seed is None else generators(seed, self.core.num_games))

    def _start(self, rngs: Generators | None) -> Array:
        observations = self.match.reset(rngs)
        self.reset_infos = player_infos(self.match.outcomes())
        return self._slot_observations(observations)

    def _slot_observations(self, observations: Array) -> Array:
        return self.match.own_part(observations).reshape(self.num_envs, -1)

    def step_async(self, actions: Array) -> None:
        self.core.require_reset()
        shape = (self.num_envs, *self.core.action_space.shape)
        self._actions = self.core.action_map.check(actions, shape)

    def step_wait(self) -> tuple[Array, Array, Array, Infos]:
        match = self.match
        observations, rewards = match.step(self._actions)
        observations, rewards = self._slot_observations(observations), match.own_part(rewards)
        infos, ended = player_infos(match.outcomes()), self.core.truncated
        if self._render_mode == "human":
            self.render()
        if ended:
            for info, last in zip(infos, observations, strict=True):
                info["terminal_observation"], info["TimeLimit.truncated"] = last, True
            observations = self._start(None)
        return observations, rewards.astype(np.float32).ravel(), np.full(len(infos), ended), infos

    def render(self, mode: str | None = None) -> Array | None:
        """Draws the first game."""
        return self._picture()

    def get_images(self) -> list[Array | None]:
        games = [self._picture(index) for index in range(self.core.num_games)]
        return [picture for picture in games for _ in self.links]

    def close(self) -> None:
        self._release_opponents()
        super().close()

    # The slots are views of one object, so they share its attributes and methods.

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        return [getattr(self, attr_name) for _ in self._get_indices(indices)]

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if set(self._get_indices(indices)) != set(range(self.num_envs)):
            raise ValueError(f"All slots share {attr_name}: set it with indices=None.")
        setattr(self, attr_name, value)

    def env_method(
        self, method_name: str, *args: Any, indices: VecEnvIndices = None, **kwargs: Any
    ) -> list[Any]:
        result = getattr(self, method_name)(*args, **kwargs)
        return [result for _ in self._get_indices(indices)]

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return [False for _ in self._get_indices(indices)]
