"""Time episodes of the vector environment for another process: a line of JSON in, and one out.

It uses only what the earlier release had, so that it can run on that one too.
"""

import functools
import json
import os
import sys
import time

import gymnasium
import numpy as np

import nashgym  # noqa: F401

STEPS = 64


@functools.lru_cache(maxsize=1)
def prepared(request: str) -> tuple:
    options = json.loads(request)
    episodes = options.pop("episodes", 1)
    env = gymnasium.make_vec(options.pop("id", "nashgym/InterferenceChannel-v0"), **options)
    env.reset(seed=0)
    env.action_space.seed(0)
    return env, [env.action_space.sample() for _ in range(8)], episodes


def play(request: str) -> dict:
    """The seconds for a step, over whole episodes and their resets, and what the last gave."""
    env, actions, episodes = prepared(request)
    started = time.perf_counter()
    for _ in range(episodes):
        for step in range(STEPS):
            observations, rewards, *_ = env.step(actions[step % len(actions)])
        env.step(actions[0])
    seconds = (time.perf_counter() - started) / (STEPS * episodes)
    weights = np.linspace(1, 2, observations[0].size)
    results = [*rewards[:8], *(abs(observations[:8].astype(float)) @ weights)]
    return {"seconds": seconds, "results": [float(value) for value in results]}


def take_first_core() -> None:
    """Shared cores differ in speed, so processes that are compared take the same one."""
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {min(os.sched_getaffinity(0))})


if __name__ == "__main__":
    take_first_core()
    for line in sys.stdin:
        print(json.dumps(play(line)), flush=True)
