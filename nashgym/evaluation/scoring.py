"""How each suite is played, and how an evaluation of one of its scenarios becomes a score."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from nashgym.evaluation.metrics import payoff_scale
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.statistics import Resampled, bootstrap, mean_of

# Relative NashConv counts within these. Below the first, float32 actions are the limit.
NEAREST, FARTHEST = 1e-6, 100.0


def _log_distances(result: Evaluation, policy: str) -> Resampled:
    record = result.records[policy]
    rounds = [number for number in record.rounds if number.bit_count() == 1]
    samples = {str(number): record.at_round(number) for number in rounds}
    shares = bootstrap(
        {key: (own["nash_conv"], payoff_scale(own)) for key, own in samples.items()}, record.stream
    )
    return mean_of(
        share.mapped(lambda ratio: np.log10(np.clip(np.nan_to_num(ratio), NEAREST, FARTHEST)))
        for share in shares.values()
    )


def closeness(result: Evaluation, policy: str) -> Resampled:
    """The mean over rounds 1, 2, 4, ... of log10(blind's relative NashConv / the policy's)."""
    return _log_distances(result, "blind").minus(_log_distances(result, policy))


def share_of_best(result: Evaluation, policy: str) -> Resampled:
    """The last round's sum rate, in percent of that of the best WMMSE start."""
    record = result.records[policy]
    pair = np.broadcast_arrays(100 * record.samples["sum_rate"], result.baselines["best-wmmse"])
    return bootstrap({"share": (pair[0], pair[1])}, record.stream)["share"]


def _draw_sum_rates(axes: Any, result: Evaluation, names: Sequence[str]) -> None:
    from nashgym.evaluation.plots import sum_rates

    sum_rates(axes, {name: own.curves["sum_rate"] for name, own in result.records.items()}, names)


def _draw_convergence(axes: Any, result: Evaluation, names: Sequence[str]) -> None:
    from nashgym.evaluation.plots import convergence

    convergence(axes, {name: own.convergence() for name, own in result.records.items()}, names)


class Rules(NamedTuple):
    score: Callable[[Evaluation, str], Resampled]
    meaning: str
    references: tuple[str, ...]
    max_cycles: int
    episodes: int
    fewer_episodes: Mapping[str, int]  # where a game is slow, or large enough to vary little
    needs: tuple[str, ...] = ("blind",)  # the references that the score is measured against
    baselines: tuple[str, ...] = ()
    draw: Callable[[Any, Evaluation, Sequence[str]], None] = _draw_convergence


_CLOSENESS = "Blind scores 0, and each point is ten times closer to equilibrium over the rounds."
_RULES_OF_PLAY = ("best-response", "damped", "exponential", "optimistic", "pda")

RULES = {
    "nash": Rules(
        closeness,
        _CLOSENESS,
        _RULES_OF_PLAY,
        max_cycles=32,
        episodes=200,
        fewer_episodes={"nash-large-v0": 8, "nash-mimo-v0": 50, "nash-mimo-cognitive-v0": 16},
    ),
    "classic": Rules(closeness, _CLOSENESS, _RULES_OF_PLAY, 64, 200, {}),
    "sum-rate": Rules(
        share_of_best,
        "A score is the sum rate, in percent of that of the best of 20 WMMSE starts.",
        ("wmmse", "pricing", "uniform"),
        max_cycles=32,
        episodes=200,
        fewer_episodes={"d2d-v0": 50, "cellular-v1": 100},
        needs=(),
        baselines=("best-wmmse",),
        draw=_draw_sum_rates,
    ),
}
