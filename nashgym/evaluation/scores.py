"""The scores of the suites, each from one task's evaluation and a policy's name."""

from collections.abc import Callable
from typing import TYPE_CHECKING

import numpy as np

from nashgym.checks import Array
from nashgym.evaluation.metrics import payoff_scale, selection
from nashgym.evaluation.statistics import (
    Statistic,
    log10_within,
    mean_of,
    plain_mean,
    ratio_of_sums,
)

if TYPE_CHECKING:
    from nashgym.evaluation.result import Evaluation

Mean = Callable[[Array, str], Statistic]


def mean_score(
    result: "Evaluation", policy: str, of: Callable[..., Array], mean: Mean = plain_mean
) -> Statistic:
    return mean(of(result, policy), policy)


def gain_on_blind(result: "Evaluation", policy: str) -> Array:
    """Blind's `log_distance` less the policy's. Among partners, it is `own_log_distance`."""
    metric = "own_log_distance" if result.setup["opponents"] else "log_distance"
    blind, own = (result.records[name].samples[metric] for name in ("blind", policy))
    return blind - own


def place_in_merit(result: "Evaluation", policy: str) -> Array:
    return selection(result.records[policy].samples, result.baselines)


def log_of_means_score(result: "Evaluation", policy: str) -> Statistic:
    """The mean over rounds 1, 2, 4, ... of log10(blind's relative NashConv / the policy's).

    Each relative NashConv is a ratio of sums over all episodes, kept within [1e-6, 100].
    """

    def log_distance(name: str) -> Statistic:
        record = result.records[name]
        rounds = [record.at_round(n).samples for n in record.rounds if n.bit_count() == 1]
        ratios = (ratio_of_sums(own["nash_conv"], payoff_scale(own), name) for own in rounds)
        return mean_of(log10_within(ratio, 1e-6, 100.0) for ratio in ratios)

    return log_distance("blind").minus(log_distance(policy))._replace(reliable=False)


def sum_rate_score(result: "Evaluation", policy: str) -> Statistic:
    """The last round's sum rate, in percent of that of the best WMMSE start."""
    rates = result.records[policy].samples["sum_rate"]
    return ratio_of_sums(100 * rates, result.baselines["best-wmmse"], policy)


def share_of_best_wmmse(result: "Evaluation", policy: str) -> Array:
    """Each episode's part in `sum_rate_score`."""
    rates = result.records[policy].samples["sum_rate"]
    return 100 * _ratio_terms(rates, result.baselines["best-wmmse"])


def gain_on_smoothed(result: "Evaluation", policy: str) -> Array:
    """Each episode's part in 100 (own episode payoff / smoothed's in the same seat - 1)."""
    own, rival = (result.records[n].samples["own_episode_payoff"] for n in (policy, "smoothed"))
    return 100 * _ratio_terms(own - rival, rival)


def _ratio_terms(top: Array, bottom: Array) -> Array:
    """Terms (training seeds, episodes) with the mean, and to first order the error, of a ratio.

    With b = mean(bottom) and R = mean(top) / |b|, they are top / |b| - R (bottom / b - 1).
    The absolute value keeps a gain positive where payoffs are costs.
    """
    scale = np.mean(bottom)
    if not scale:
        raise ValueError("The score is relative to a mean payoff, which is 0 on this scenario.")
    ratios = top.mean(axis=1, keepdims=True) / abs(scale)
    return top / abs(scale) - ratios * (bottom / scale - 1)
