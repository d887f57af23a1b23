"""Whole programs: training, a sweep, and the command line."""

import subprocess
import sys
from collections.abc import Iterator

from timing import Row, duration, seconds, side_by_side, speed_up

import nashgym


def share_of_training() -> Iterator[Row]:
    import time

    from stable_baselines3 import PPO

    class Timed(nashgym.learning.SharedPolicyVecEnv):
        spent = 0.0

        def step(self, actions: object) -> tuple:
            started = time.perf_counter()
            result = super().step(actions)
            self.spent += time.perf_counter() - started
            return result

    env = Timed("siso-small-v0", num_games=64)
    model = PPO("MlpPolicy", env, n_steps=16, batch_size=512, n_epochs=4, gamma=0.0, seed=0)
    model.learn(4096)
    env.spent = 0.0
    total = seconds(lambda: model.learn(200_000))
    share, work = env.spent / total, "Environment's share of PPO's time"
    yield Row(
        work, duration(env.spent), "all", duration(total), f"{share:.1%}", "< 10%", share < 0.1
    )


def two_workers() -> Iterator[Row]:
    """The workers' start-up is included."""
    results = []

    def run(workers: int) -> None:
        grid = {"gains.cross_db": [-20, -15, -10, -7]}
        points = nashgym.sweep(["pda", "ptra"], "cognitive-v0", grid, range(6), workers=workers)
        results.append([point.result.to_dict() for point in points])

    nashgym.evaluate(["pda", "ptra"], "cognitive-v0", episodes=2)
    one, two = (seconds(lambda count=count: run(count)) for count in (1, 2))
    if results[0] != results[1]:
        raise AssertionError("one worker and two disagree")
    yield speed_up("A sweep on two workers", two, "one worker", one, 1.7)


def start_up() -> Iterator[Row]:
    def python(*arguments: str) -> None:
        subprocess.run([sys.executable, *arguments], check=True, capture_output=True)

    ours, theirs = side_by_side(
        lambda: python("-m", "nashgym", "solve", "siso-small-v0"),
        lambda: python("-c", "import gymnasium, scipy.linalg, numba"),
        repeats=11,
    )
    ratio, against = ours / theirs, "importing Gymnasium, SciPy, Numba"
    work, result = "`nashgym solve siso-small-v0`", f"{ratio:.2f} as long"
    yield Row(work, duration(ours), against, duration(theirs), result, "< 2", ratio < 2)
