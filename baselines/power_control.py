"""The leaderboard's sections on power control, for the sum rate and for fairness."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

import nashgym
from nashgym.evaluation import export
from nashgym.learning import list_baselines, load_policy

TUNING_SEED = 1
FAIR_EPISODES, FAIR_ROUNDS = 20, 500
SNR, WORTH = 0, 5  # indices in the neighbours observation of links without weights


class Threshold:
    """Full power where one observed ratio is above a level, and silence elsewhere."""

    batched, observation = True, "neighbours"

    def __init__(self, index: int, level_db: float) -> None:
        self.index, self.level_db = index, level_db

    def __call__(self, observations: np.ndarray) -> np.ndarray:
        return np.where(20 * observations[:, [self.index]] > self.level_db, 1.0, -1.0)


class Board(NamedTuple):
    title: str
    scenario: Any
    episodes: int
    learners: tuple[str, ...]
    snr_levels_db: Sequence[float]
    solved: tuple[str, ...] = ("wmmse", "best-wmmse")


def evaluate(policies: dict[str, Any], scenario: Any, episodes: int, **options: Any) -> Any:
    quick = {"baselines": (), "external_regret": False, "workers": 1}
    return nashgym.evaluate(policies, scenario, episodes, **quick | options)


def learners(names: Sequence[str]) -> dict[str, list[Any]]:
    seeds = {name: list_baselines()[name]["seeds"] for name in (f"baseline:{n}" for n in names)}
    return {name: [load_policy(f"{name}/seed-{n}") for n in range(seeds[name])] for name in seeds}


def tuned_threshold(
    board: Board, label: str, index: int, levels_db: Sequence[float]
) -> dict[str, Any]:
    policies = {f"on if {label} > {level:g} dB": Threshold(index, level) for level in levels_db}
    result = evaluate(policies, board.scenario, board.episodes, seed=TUNING_SEED, max_cycles=8)
    best = max(result, key=lambda name: result[name]["sum_rate"].mean)
    return {best: policies[best]}


def board_rows(board: Board) -> list[list[str]]:
    policies: dict[str, Any] = learners(board.learners)
    policies |= tuned_threshold(board, "SNR", SNR, board.snr_levels_db)
    policies |= tuned_threshold(board, "worth", WORTH, range(-9, 13, 3))
    policies["full power"] = "uniform"
    result = evaluate(policies, board.scenario, board.episodes, baselines=board.solved)
    rows = export.metric_table(result, ["sum_rate", "vs_wmmse", "vs_best_wmmse", "vs_optimum"])
    return [[board.title, str(board.episodes), *row] for row in rows[1:]]


def boards() -> list[Board]:
    large = nashgym.get_scenario("cellular-v1", links=100, geometry={"cells": 20})
    small, cellular = [n / 2 for n in range(-2, 8)], ("cellular-local", "d2d")
    first_try = "cellular-v1-mlp"
    solved = ("wmmse", "best-wmmse", "optimum")
    return [
        Board(
            "gaussian-ic-v0",
            "gaussian-ic-v0",
            200,
            ("gaussian-ic", "gaussian-ic-ppo", "gaussian-ic-mlp"),
            small,
            solved,
        ),
        Board("d2d-v0", "d2d-v0", 200, ("d2d", "d2d-mlp"), range(50, 80, 3)),
        Board("cellular-v1", "cellular-v1", 200, (*cellular, first_try), range(30, 66, 4)),
        Board("cellular-v1, with 100 links in 20 cells", large, 40, cellular, range(38, 70, 4)),
    ]


def details() -> list[list[str]]:
    """The last of 64 rounds, beside what was solved on that round's channel."""
    head = ["scenario", "episodes", "policy", "sum rate (bit)"]
    head += ["of WMMSE", "of best WMMSE start", "of optimum"]
    return [head, *(row for board in boards() for row in board_rows(board))]


def fairness() -> str:
    policies: dict[str, Any] = learners(["cellular-fair", "cellular-fair-v1-mlp"])
    policies |= {"proportional-fair": "proportional-fair", "full power": "uniform"}
    options = {"episodes": FAIR_EPISODES, "max_cycles": FAIR_ROUNDS}
    fair = evaluate(policies, "cellular-fair-v1", **options)
    plain = evaluate({"wmmse, without weights": "wmmse"}, "cellular-v1", **options)
    metrics = ("geometric_mean_rate", "fifth_percentile_rate", "episode_sum_rate")
    return (
        export.as_markdown([export.metric_table({**fair, **plain}, metrics)], [])
        .partition("\n\n")[0]
        .rstrip()
        + "\n"
    )
