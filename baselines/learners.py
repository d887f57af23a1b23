"""The leaderboard's learners: python baselines/learners.py tune|train NAME ... [--suite SUITE]

`train` makes a learner's standard run, and resumes it from runs/. `tune` tries its settings, with
one run of each on nash-strong-v0, a training seed of 100 and evaluation seed 1. The best are the
learner's defaults. Both write to baselines/results. BenchMARL's learners need a venv of their own.
"""

import argparse
import itertools
import json
import pkgutil
from functools import partial
from pathlib import Path
from typing import NamedTuple

import nashgym
from nashgym.storage import write_atomically

RESULTS = Path(__file__).parent / "results"
RUNS = Path(__file__).parents[1] / "runs"
TUNING = {"suite": ["nash-strong-v0"], "seeds": [100], "seed": 1, "references": []}
LOCAL = {"observation": "local", "action": "normalised"}
LINEAR = {"observation": "linear", "action": "relative"}


class Entry(NamedTuple):
    """A learner: its name on every board, its code, and what the boards say of it.

    Attributes:
        trials: How many runs it was tuned with.
        settings: Those that `tune` tries.
    """

    name: str
    source: str
    seeds: int
    interface: str
    critic: str
    trials: str
    settings: tuple[dict, ...] = ()


def grid(rates, others):
    pairs = itertools.product(others, rates)
    return tuple({"learning_rate": rate, **other} for other, rate in pairs)


ON_LOCAL, ON_LINEAR = (", ".join(kinds.values()) for kinds in (LOCAL, LINEAR))
PPO_GRID, MARL_GRID = (grid(rates, (LOCAL, LINEAR)) for rates in ((1e-3, 4e-3), (2e-3, 6e-3)))
SAC_GRID = grid((3e-3, 6e-3), [{"entropy_an_entry": entropy} for entropy in (-1.0, -2.0)])
ENTRIES = {
    "model_free": Entry("model_free", "nashgym.learning:model_free", 5, ON_LINEAR, "own", "44+"),
    "no_discount": Entry(
        "model_free, no discount", "learners:no_discount", 5, ON_LINEAR, "own", "44+"
    ),
    "untrained": Entry("untrained network", "learners:untrained", 5, ON_LINEAR, "none", "0"),
    "recurrent": Entry("recurrent PPO", "recurrent_ppo:learner", 3, ON_LINEAR, "own", "11"),
    "ppo": Entry("stock PPO", "sb3_learners:ppo", 3, ON_LOCAL, "own", "4", PPO_GRID),
    "sac": Entry("stock SAC", "sb3_learners:sac", 3, ON_LOCAL, "own", "10", SAC_GRID),
    "ippo": Entry("IPPO", "benchmarl_learners:ippo", 3, ON_LINEAR, "own", "4", MARL_GRID),
    "mappo": Entry("MAPPO", "benchmarl_learners:mappo", 3, ON_LINEAR, "central", "4", MARL_GRID),
    "iddpg": Entry("IDDPG", "benchmarl_learners:iddpg", 3, ON_LOCAL, "own", "4"),
    "isac": Entry("ISAC", "benchmarl_learners:isac", 3, ON_LOCAL, "own", "4"),
}


def no_discount(task):
    yield from nashgym.learning.model_free(task, discount=0.0)


def untrained(task):
    """`model_free`'s first network, with three weights set so that it water-fills half the way."""
    task.declare("three weights set by hand")
    network = next(nashgym.learning.model_free(task))
    (floor, power, *_), bias = network.weights["skip.weight"][0], network.weights["last.bias"][0]
    floor[:] = power[:] = -0.5
    bias[0] = 1.0  # asks for more than the budget, so that the projection sets the water level
    yield network


def tune(key, workers):
    if not (entry := ENTRIES[key]).settings:
        raise SystemExit(f"{entry.name} has no list of settings to try.")
    learner = pkgutil.resolve_name(entry.source)
    learners = {str(n): partial(learner, **one) for n, one in enumerate(entry.settings)}
    result = nashgym.benchmark_training(learners, workers=workers, **TUNING)
    if result.failures:
        raise SystemExit(f"Some runs failed: {result.failures}")
    tried = [
        {"settings": one, "score": round(result[str(n)]["score"].mean, 3)}
        for n, one in enumerate(entry.settings)
    ]
    write_atomically(RESULTS / f"training-v1/tuning/{key}.json", json.dumps(tried, indent=1) + "\n")
    print(entry.name, *tried, sep="\n")


def train(key, suite, workers=None, seeds=None):
    entry = ENTRIES[key]
    result = nashgym.benchmark_training(
        {entry.name: pkgutil.resolve_name(entry.source)},
        suite,
        seeds=seeds or entry.seeds,
        out=RUNS / suite / key,
        workers=workers,
        references=None if key == "model_free" else [],  # one file is enough to hold them
    )
    result.save(RESULTS / suite / f"{key}.json")
    result.save(RUNS / suite / key / "result.json")
    print(result)


def policies(key, suite):
    """By task, each seed's last policy, which `train` keeps in runs/."""
    if not (path := RUNS / suite / key / "result.json").exists():
        train(key, suite)
    return nashgym.TrainingBenchmark.load(path).policies(ENTRIES[key].name)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("command", choices=["tune", "train"])
    parser.add_argument("keys", nargs="+", choices=list(ENTRIES))
    parser.add_argument("--suite", choices=["training-v1", "foresight-v1"], default="training-v1")
    parser.add_argument("--workers", type=int)
    parser.add_argument("--seeds", type=int, help="By default 5, or 3 for a slow learner.")
    arguments = parser.parse_args()
    for key in arguments.keys:
        if arguments.command == "tune":
            tune(key, arguments.workers)
        else:
            train(key, arguments.suite, arguments.workers, arguments.seeds)
