"""Time and memory at ten times each size, and whether steps leak."""

import gc
import tracemalloc
from collections.abc import Callable, Iterator
from functools import partial

import gymnasium
import numpy as np
from environments import ENV_ID
from timing import duration, side_by_side

import nashgym


def peak_bytes(work: Callable[[], object]) -> int:
    """NumPy's and Numba's arrays are both traced."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def sized(links: int, carriers: int) -> nashgym.Scenario:
    """The total interference at a receiver, and the budget a carrier, stay the same."""
    gains = {"cross_db": -10 * np.log10(links)}
    return nashgym.get_scenario(
        "siso-small-v0", links=links, carriers=carriers, budget=carriers, gains=gains
    )


def episode(links: int = 25, carriers: int = 128, games: int = 2) -> Callable[[], None]:
    env = gymnasium.make_vec(ENV_ID, games, scenario=sized(links, carriers))
    actions = env.action_space.sample()

    def run() -> None:
        env.reset(seed=0)
        for _ in range(64):
            env.step(actions)

    return run


def solve(links: int = 25, carriers: int = 128) -> Callable[[], object]:
    return partial(nashgym.solve, sized(links, carriers).game(0))


def evaluate(episodes: int = 100, max_cycles: int = 64) -> Callable[[], object]:
    options = {"max_cycles": max_cycles, "baselines": ["equilibrium"], "workers": 1}
    return partial(nashgym.evaluate, "pda", "siso-small-v0", episodes, **options)


def growth() -> Iterator[str]:
    cases = [
        ("An episode of 2 games, 25 x 128", episode, "links", 250, 100),
        ("", episode, "carriers", 1280, 10),
        ("", episode, "games", 20, 10),
        ("`solve`, 25 x 128", solve, "links", 250, 100),
        ("", solve, "carriers", 1280, 10),
        ("`evaluate`, 100 episodes of 64 steps", evaluate, "episodes", 1000, 10),
        ("", evaluate, "max_cycles", 640, 10),
    ]
    lines = ["| Base | Grown to | Work | Time | Memory | Time there |", "| --- " * 6 + "|"]
    for name, make, size, value, work in cases:
        base, grown = make(), make(**{size: value})
        before, after = side_by_side(base, grown, repeats=3)
        memory = peak_bytes(grown) / peak_bytes(base)
        cells = (name, f"{size} = {value}", f"{work}x", f"{after / before:.1f}x", f"{memory:.1f}x")
        lines.append(f"| {' | '.join(cells)} | {duration(after)} |")
    yield "\n".join(lines)


def leaks() -> Iterator[str]:
    env, action = gymnasium.make(ENV_ID), np.zeros(32, np.float32)

    def held_after(episodes: int) -> int:
        for _ in range(episodes):
            env.reset()
            for _ in range(64):
                env.step(action)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    before, after = held_after(200), held_after(1_000_000 // 64)
    tracemalloc.stop()
    yield f"A million steps change the memory held by {after - before:+,} bytes."
