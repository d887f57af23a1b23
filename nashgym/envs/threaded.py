"""A vector environment whose games are shared out among threads."""

import os
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor, wait
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np
from gymnasium.vector import VectorEnv

from nashgym import limits
from nashgym.checks import Array, whole_number
from nashgym.envs.adapter import HasOptions
from nashgym.envs.joint import Info, VectorGameEnv, seed_own_generator
from nashgym.envs.spaces import vector_space
from nashgym.envs.streams import seeds_of
from nashgym.games.base import Game

Result = TypeVar("Result")


def make_vector(num_envs: int = 1, threads: int = 1, **options: Any) -> VectorEnv:
    """What `gymnasium.make_vec` calls."""
    count = whole_number("num_envs", num_envs, 1, limits.MAX_GAMES)
    threads = min(whole_number("threads", threads, 1, limits.MAX_WORKERS), count)
    if threads == 1:
        return VectorGameEnv(count, **options)
    return ThreadedVectorEnv(count, threads, **options)


class ThreadedVectorEnv(HasOptions, VectorEnv[Array, Array, Array]):
    """A `VectorGameEnv` for each thread, side by side. The kernels release Python's lock."""

    # Gymnasium 1.2 closes even an environment whose arguments were refused.
    shards: Sequence[VectorGameEnv] = ()
    _pool: tuple[int, ThreadPoolExecutor] | None = None

    def __init__(self, num_envs: int, threads: int, **options: Any) -> None:
        ends = np.linspace(0, num_envs, threads + 1).astype(int).tolist()
        self.spans = [slice(*span) for span in pairwise(ends)]
        first = VectorGameEnv(ends[1], **options)
        first.core.check_size(num_envs, first.max_cycles)
        self.shards = [first, *(VectorGameEnv(s.stop - s.start, **options) for s in self.spans[1:])]
        self.core, self.num_envs = first.core, num_envs
        self.metadata, self.render_mode = first.metadata, first.render_mode
        self.single_action_space = first.single_action_space
        self.single_observation_space = first.single_observation_space
        self.action_space = vector_space(self.single_action_space, num_envs)
        self.observation_space = vector_space(self.single_observation_space, num_envs)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_pool": None}

    @property
    def render_mode(self) -> str | None:
        return self.shards[0].render_mode

    @render_mode.setter
    def render_mode(self, mode: str | None) -> None:
        if mode == "human":
            raise ValueError("A window cannot be drawn from threads: use render_mode='rgb_array'.")
        for shard in self.shards:
            shard.render_mode = mode

    def _cores(self) -> list[Any]:
        return [shard.core for shard in self.shards]

    def _map_shards(self, work: Callable[[VectorGameEnv, slice], Result]) -> list[Result]:
        """Run `work` on every shard at once. The calling thread takes the first."""
        if self._pool is None or self._pool[0] != os.getpid():  # threads do not survive a fork
            self._pool = os.getpid(), ThreadPoolExecutor(len(self.shards) - 1)
        own, *others = zip(self.shards, self.spans, strict=True)
        futures = [self._pool[1].submit(work, *other) for other in others]
        try:
            return [work(*own), *(future.result() for future in futures)]
        finally:
            wait(futures)

    def _gather(self, work: Callable[[VectorGameEnv, slice], tuple[Any, ...]]) -> Any:
        """The shards' results as one. The observations are large, so each thread copies its own."""
        observations = np.empty(self.observation_space.shape or (), np.float32)

        def run(shard: VectorGameEnv, span: slice) -> list[Any]:
            observations[span], *rest = work(shard, span)
            return rest

        return (observations, *map(_concatenate, zip(*self._map_shards(run), strict=True)))

    def reset(
        self, *, seed: int | Sequence[int | None] | None = None, options: Info | None = None
    ) -> tuple[Array, Info]:
        seeds = seeds_of(seed, self.num_envs)
        self._apply_reset_options(options)  # a refusal must come before any shard resets
        results = self._gather(lambda shard, span: shard.reset(seed=seeds[span], options=options))
        seed_own_generator(self, seeds)
        return results

    def step(self, actions: Array) -> tuple[Array, Array, Array, Array, Info]:
        self.core.require_reset()
        if self.shards[0].next_step_resets():
            return self._gather(lambda shard, span: shard.step(actions))
        # All are checked before any is played, so that a refused step changes nothing.
        shape = self.action_space.shape or ()
        checked = self.core.action_map.check(actions, shape).reshape(self.num_envs, -1)
        return self._gather(lambda shard, span: shard.step_checked(checked[span]))

    @property
    def games(self) -> list[Game]:
        return _concatenate([shard.games for shard in self.shards])

    @property
    def profile(self) -> Any:
        return _concatenate([shard.profile for shard in self.shards])

    def regret(self) -> Array:
        return _concatenate(self._map_shards(lambda shard, span: shard.regret()))

    def state(self) -> Array:
        return _concatenate(self._map_shards(lambda shard, span: shard.state()))

    def encode(self, profiles: Any) -> Array:
        if len(profiles) != self.num_envs:
            raise ValueError(f"Expected {self.num_envs} profiles, got {len(profiles)}.")
        return _concatenate(self._map_shards(lambda shard, span: shard.encode(profiles[span])))

    def render(self) -> Any:
        return self.render_mode and tuple(frame for s in self.shards for frame in s.render())

    def close_extras(self, **kwargs: Any) -> None:
        for shard in self.shards:
            shard.close()
        if self._pool is not None and self._pool[0] == os.getpid():
            self._pool[1].shutdown()
        self._pool = None


def _concatenate(parts: Sequence[Any]) -> Any:
    if isinstance(parts[0], dict):
        return {key: _concatenate([part[key] for part in parts]) for key in parts[0]}
    if isinstance(parts[0], list):
        return [item for part in parts for item in part]
    return np.concatenate(parts)
