"""The metrics. Each is a ratio of two sums over episodes, the second often just a count."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.envs.functions import GameFunction, require_game_function


class Metric(NamedTuple):
    label: str
    percent: bool = False
    in_payoff: bool = False  # its unit is the payoff's, which is the bit only in the rate game


METRICS = {
    "sum_rate": Metric("sum rate (bit)"),
    "weighted_sum_rate": Metric("weighted sum rate"),
    "total_payoff": Metric("total payoff"),
    "vs_equilibrium": Metric("of equilibrium", percent=True),
    "relative_nash_conv": Metric("relative NashConv", percent=True),
    "violation": Metric("shared limits exceeded by", percent=True),
    "episode_violation": Metric("mean excess over the episode", percent=True),
    "nash_conv": Metric("NashConv", in_payoff=True),
    "worst_regret": Metric("worst regret", in_payoff=True),
    "external_regret": Metric("external regret", in_payoff=True),
    "distance": Metric("distance to unique equilibrium", percent=True),
    "vs_selected": Metric("of selected equilibrium", percent=True),
    "vs_wmmse": Metric("of WMMSE", percent=True),
    "vs_best_wmmse": Metric("of best WMMSE start", percent=True),
    "vs_optimum": Metric("of optimum", percent=True),
    "price_of_anarchy": Metric("price of anarchy"),
    "gap_closed": Metric("gap to WMMSE closed", percent=True),
    "episode_sum_rate": Metric("sum rate over the episode (bit)"),
    "fairness": Metric("fairness (Jain)"),
    "worst_link": Metric("worst link (bit)"),
    "fifth_percentile_rate": Metric("5th percentile of mean rates (bit)"),
    "geometric_mean_rate": Metric("geometric mean of mean rates (bit)"),
    "log_utility": Metric("log utility"),
    "pu_interference": Metric("primary users' limits used", percent=True),
    "settled": Metric("episodes within 1%", percent=True),
    "rounds": Metric("rounds to 1%, if settled"),
    "messages": Metric("messages"),
    "own_rate": Metric("own rate (bit)"),
    "own_regret": Metric("own regret", in_payoff=True),
}
HEADLINE = ("sum_rate", "total_payoff", "vs_equilibrium", "relative_nash_conv", "violation")
_SCALE = "payoff_scale"  # a sample that is only a denominator


def describe(name: str) -> Metric:
    """A user's own metric goes by its name."""
    return METRICS.get(name) or Metric(name)


def checked_metrics(metrics: Mapping[str, GameFunction] | None) -> dict[str, GameFunction]:
    if not isinstance(metrics, Mapping | None):
        raise ValueError(f"metrics must be a dict from names to functions, got {metrics!r:.60}.")
    for name, function in (metrics or {}).items():
        if not (isinstance(name, str) and callable(function)):
            raise ValueError(f"The metric {name!r} needs a name and a function (game, x).")
        require_game_function("metric", function)
        if name in (*METRICS, _SCALE, "policy"):
            raise ValueError(f"{name!r} is the name of a built-in metric; choose another.")
    return dict(metrics or {})


def payoff_scale(samples: Mapping[str, Array]) -> Array:
    """What relative NashConv divides by."""
    return samples[_SCALE if _SCALE in samples else "sum_rate"]


def fractions(
    samples: Mapping[str, Array], baselines: Mapping[str, Array]
) -> dict[str, tuple[Array, Array]]:
    """Each metric's numerators and denominators (training seeds, episodes); NaN where undefined."""
    ones = np.ones(samples["nash_conv"].shape)
    pairs = {name: (values, ones) for name, values in samples.items() if name != _SCALE}
    pairs["relative_nash_conv"] = samples["nash_conv"], payoff_scale(samples)
    if baselines:
        pairs |= _comparisons(samples.get("weighted_sum_rate", samples["sum_rate"]), baselines)
    names = dict.fromkeys([*(name for name in METRICS if name in pairs), *pairs])
    ordered = {name: np.broadcast_arrays(*pairs[name], ones)[:2] for name in names}
    return {
        n: (top, bottom) for n, (top, bottom) in ordered.items() if not np.isnan(top + bottom).all()
    }


def _comparisons(rate: Array, baselines: Mapping[str, Array]) -> dict[str, tuple[Array, Array]]:
    pairs = {f"vs_{name.replace('-', '_')}": (rate, values) for name, values in baselines.items()}
    if "equilibrium" not in baselines:
        return pairs
    equilibrium = baselines["equilibrium"]
    if "wmmse" in baselines:
        gap = baselines["wmmse"] - equilibrium
        if np.nansum(gap) > 1e-3 * np.nansum(equilibrium):  # otherwise there is none to close
            pairs["gap_closed"] = rate - equilibrium, gap
    if best := next((name for name in ("optimum", "best-wmmse") if name in baselines), None):
        pairs["price_of_anarchy"] = baselines[best], equilibrium
    return pairs
