"""A rule that might match a learner on foresight-v1. To tune it: python baselines/foresight_rule.py

A link claims carriers that others use, and stays where their interference yields. Each round it
moves a share of the way to weighted water-filling,

    power = max(weight * level - floor, 0),   weight = exp(fade * <settings, signals>),

where fade ends the contest in the last rounds. With antennas, the floor's eigenvectors stand for
carriers. The settings of each task come from a random search, with a learner's million steps.
"""

import json
import math
from pathlib import Path

import numpy as np

import nashgym
from nashgym.evaluation.suites import SUITES
from nashgym.linalg import adjoint, as_matrices, as_vectors, entry_scales
from nashgym.storage import write_atomically

TUNED = Path(__file__).parent / "results" / "foresight-v1" / "tuning" / "claim_and_hold.json"
START = {
    "share": 0.2,  # the logarithm of the step's share, over 0.4
    "haste": 0.5,  # what the first rounds add to that
    "trend": 0.0,  # of the floor's last change, which is expected again
    "contested": 1.2,  # this and the rest weigh the signals of the same names
    "yielded": 0.4,
    "responsive": 0.0,
    "clear": 0.0,
    "held": 0.0,
    "left": 0.3,
}
PAIRS, GAMES, PASSES, ROUNDS = 10, 48, 32, 32  # 983,040 agent steps
TINY = 1e-4


class ClaimAndHold:
    """Each setting is a number, or a column with one for each row of observations."""

    observation, action, batched = "linear", "relative", True

    def __init__(self, settings):
        self.settings = settings

    def reset(self):
        self.rounds = 0

    def setup(self, spec):
        self.carriers = spec.carriers

    def __call__(self, observations):
        own, rows = self.settings, len(observations)
        size = observations.shape[1] // (4 * self.carriers)
        scales = entry_scales(math.isqrt(size)) * math.isqrt(size)
        parts = observations.reshape(rows, self.carriers, 4, size).transpose(2, 0, 1, 3)
        noises, floors, powers, _ = as_matrices(parts * scales)
        if not self.rounds:
            self.first = self.last = floors
        modes = np.linalg.eigh(floors)[1] if size > 1 else np.ones_like(floors)
        noise, floor, power, first, last = (
            (modes.conj() * (matrix @ modes)).real.sum(axis=2).reshape(rows, -1).clip(TINY)
            for matrix in (noises, floors, powers, self.first, self.last)
        )
        rise, contested = np.log(floor / last).clip(-2, 2), 1 - noise / floor
        self.habit = 0.7 * self.habit + 0.3 * power if self.rounds else power
        signals = {
            "contested": contested,
            "yielded": np.log(first / floor).clip(-2, 2),
            "responsive": self.response(power, rise),
            "clear": 1 / (1 + 2 * noise),
            "held": contested * (power - floor) / (power + floor),
            "left": (self.habit - power).clip(-2, 2) / 2,
        }
        fade = 1 - math.exp((self.rounds - ROUNDS) / 4)
        weights = np.exp((fade * sum(own[key] * signals[key] for key in signals)).clip(-5, 5))
        target = water_fill(floor * np.exp(own["trend"] * rise), weights)
        wanted = (modes * target.reshape(rows, self.carriers, 1, -1)) @ adjoint(modes)
        share = 0.4 * np.exp(own["share"] + own["haste"] * math.exp(-self.rounds / 4))
        self.rounds, self.last = self.rounds + 1, floors
        return share * (as_vectors(wanted - powers) / scales).reshape(rows, -1)

    def response(self, power, rise):
        """By least squares, how far the log floor has fallen in the round after a step in power."""
        if not self.rounds:
            self.power, self.step, self.products, self.squares = power, 0.0, 0.0, 0.5
        self.products, self.squares = self.products - rise * self.step, self.squares + self.step**2
        self.power, self.step = power, power - self.power
        return (self.products / self.squares).clip(-1, 1)


def water_fill(floors, weights):
    """The powers, in even shares, that maximise the weighted sum of the rates."""
    order = np.argsort(floors / weights, axis=1)
    floor_sums, weight_sums = (np.take_along_axis(v, order, 1).cumsum(1) for v in (floors, weights))
    level = ((floors.shape[1] + floor_sums) / weight_sums).min(axis=1, keepdims=True)
    return np.maximum(weights * level - floors, 0)


def tune(task):
    """Antithetic random search (Mania et al., 2018), on training games that candidates share."""
    rng, mean = np.random.default_rng(100), np.array(list(START.values()))
    options = {"observation": "linear", "action": "relative", "max_cycles": ROUNDS}
    env = nashgym.vector_env(task.scenario, 2 * PAIRS * GAMES, task.options["opponents"], **options)
    for number in range(PASSES):
        spread, moves = 0.3 * (1 - 0.6 * number / PASSES), rng.normal(size=(PAIRS, len(mean)))
        candidates = np.repeat(mean + spread * np.vstack([moves, -moves]), GAMES, axis=0)
        rule = ClaimAndHold(dict(zip(START, candidates.T[:, :, None], strict=True)))
        rule.carriers, rule.rounds = env.single_observation_space.nashgym["carriers"], 0
        observations, _ = env.reset(seed=rng.integers(2**40, size=GAMES).tolist() * 2 * PAIRS)
        returns = 0.0
        for _ in range(ROUNDS):
            observations, rewards, *_ = env.step(rule(observations))
            returns += rewards
        plus, minus = np.reshape(returns, (2, PAIRS, GAMES)).mean(axis=2)
        gains = plus - minus
        mean = mean + 1.5 * spread * (gains / np.sqrt(np.mean(gains**2))) @ moves / PAIRS
    return dict(zip(START, mean.round(2).tolist(), strict=True))


def tuned():
    """An entry for `benchmark`: the rule with each task's settings."""
    return {task: ClaimAndHold(own) for task, own in json.loads(TUNED.read_text("utf-8")).items()}


if __name__ == "__main__":
    found = {task.name: tune(task) for task in SUITES["foresight-v1"].tasks}
    write_atomically(TUNED, json.dumps(found, indent=1) + "\n")
    print(nashgym.benchmark({"claim and hold": tuned()}, "foresight-v1", seed=1))
