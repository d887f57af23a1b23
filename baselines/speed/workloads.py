"""Time ordinary uses of nashgym for another process: a name in, and processor seconds out.

It uses only what the last release had, so that it can run on that one too.
"""

import json
import sys
import time
from collections.abc import Callable
from functools import cache, partial

import gymnasium
import numpy as np
from environments import ENV_ID, episode_runner, stepper
from stepping import take_first_core

import nashgym

Work = Callable[[], object]


def single(env_id: str, steps: int, **options: object) -> Work:
    return stepper(gymnasium.make(env_id, **options), steps)


def vector(scenario: str, games: int = 256, episodes: int = 1, **options: object) -> Work:
    env = gymnasium.make_vec(ENV_ID, games, scenario=scenario, **options)
    env.reset(seed=0)
    env.action_space.seed(0)
    run = episode_runner(env, [env.action_space.sample() for _ in range(8)])
    return lambda: [run() for _ in range(episodes)]


def pettingzoo() -> Work:
    env = nashgym.parallel_env()
    actions = {agent: np.zeros(8, np.float32) for agent in env.possible_agents}

    def run() -> None:
        for seed in range(16):
            env.reset(seed=seed)
            while env.agents:
                env.step(actions)

    return run


def stable_baselines() -> Work:
    env = nashgym.learning.SharedPolicyVecEnv()
    env.reset()
    actions = np.zeros((env.num_envs, 8), np.float32)
    return lambda: [env.step(actions) for _ in range(256)]


def evaluation(policy: object, scenario: str, episodes: int, **options: object) -> Work:
    return partial(nashgym.evaluate, policy, scenario, episodes, baselines=[], workers=1, **options)


def solution(scenario: str, method: str, games: int) -> Work:
    drawn = [nashgym.get_scenario(scenario).game(seed) for seed in range(games)]
    return lambda: [nashgym.solve(game, method) for game in drawn]


def own_game() -> Work:
    """Three firms share out their output among four markets, at a cost that is not quadratic."""
    prices = np.arange(4.0, 8.0)
    costs = [lambda x, i=i: x[i] @ (sum(x) - prices) + np.exp(x[i]).sum() for i in range(3)]
    game = nashgym.ConvexGame(costs, sets=[nashgym.sets.Simplex(4, 2)] * 3)
    return partial(nashgym.solve, game, "best-response")


def by_sinr(observations: np.ndarray) -> np.ndarray:
    return np.tanh(observations[:, 1::3])


WORKLOADS: dict[str, Callable[[], Work]] = {
    "PettingZoo steps": pettingzoo,
    "Gymnasium steps": partial(single, ENV_ID, 3200),
    "`SingleLink-v0` steps": partial(single, "nashgym/SingleLink-v0", 640),
    "`SharedPolicyVecEnv` steps": stable_baselines,
    "256 small games": partial(vector, "siso-small-v0", episodes=10),
    "256 fading games": partial(vector, "siso-fading-v0", episodes=2),
    "256 noisy games": partial(vector, "nash-noisy-v0", episodes=2),
    "256 games with the regret reward": partial(vector, "cognitive-v0", reward="regret"),
    "256 MIMO games": partial(vector, "nash-mimo-v0"),
    "256 convex games": partial(vector, "cournot-v0", episodes=5),
    "16 large games": partial(vector, "nash-large-v0", 16),
    "`evaluate`, `smoothed`": partial(evaluation, "smoothed", "nash-strong-v0", 100),
    "`evaluate`, `pda` under limits": partial(evaluation, "pda", "nash-cognitive-v0", 50),
    "`evaluate`, a callable": partial(evaluation, by_sinr, "nash-strong-v0", 6),
    "`evaluate`, a local callable": partial(evaluation, by_sinr, "nash-strong-v0", 4, local=True),
    "`evaluate`, among `random`": partial(
        evaluation, "damped", "nash-strong-v0", 100, opponents="random"
    ),
    "`evaluate`, among a learned rule": partial(
        evaluation, "damped", "nash-strong-v0", 100, opponents="baseline:siso", local=True
    ),
    "`solve`, `auto`": partial(solution, "nash-strong-v0", "auto", 20),
    "`solve`, `pda`": partial(solution, "nash-weak-v0", "pda", 10),
    "`solve`, a user's `ConvexGame`": own_game,
}


@cache
def prepared(name: str) -> Work:
    work = WORKLOADS[name]()
    work()  # loads the kernels
    return work


if __name__ == "__main__":
    take_first_core()
    for line in sys.stdin:
        work, started = prepared(json.loads(line)["name"]), time.process_time()
        work()
        print(json.dumps({"seconds": time.process_time() - started}), flush=True)
