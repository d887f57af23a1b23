"""The metrics. Each is a ratio of two sums over episodes, the second often just a count."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array


class Metric(NamedTuple):
    label: str
    percent: bool = False


METRICS = {
    "sum_rate": Metric("sum rate (bit)"),
    "vs_equilibrium": Metric("of equilibrium", percent=True),
    "relative_nash_conv": Metric("relative NashConv", percent=True),
    "nash_conv": Metric("NashConv (bit)"),
    "worst_regret": Metric("worst regret (bit)"),
    "distance": Metric("distance to unique equilibrium", percent=True),
    "vs_selected": Metric("of selected equilibrium", percent=True),
    "vs_wmmse": Metric("of WMMSE", percent=True),
    "gap_closed": Metric("gap to WMMSE closed", percent=True),
    "episode_sum_rate": Metric("sum rate over the episode (bit)"),
    "fairness": Metric("fairness (Jain)"),
    "worst_link": Metric("worst link (bit)"),
    "pu_interference": Metric("primary users' limits used", percent=True),
    "settled": Metric("episodes within 1%", percent=True),
    "rounds": Metric("rounds to 1%"),
    "messages": Metric("messages"),
    "own_rate": Metric("own rate (bit)"),
    "own_regret": Metric("own regret (bit)"),
}
HEADLINE = ("sum_rate", "vs_equilibrium", "relative_nash_conv")


def fractions(
    samples: Mapping[str, Array], baselines: Mapping[str, Array]
) -> dict[str, tuple[Array, Array]]:
    """Each metric's numerators and denominators (training seeds, episodes); NaN where undefined."""
    rate = samples["sum_rate"]
    pairs = {name: (values, np.ones(rate.shape)) for name, values in samples.items()}
    pairs["relative_nash_conv"] = samples["nash_conv"], rate
    pairs |= {f"vs_{name}": (rate, values) for name, values in baselines.items()}
    if "equilibrium" in baselines and "wmmse" in baselines:
        equilibrium, gap = baselines["equilibrium"], baselines["wmmse"] - baselines["equilibrium"]
        if np.nansum(gap) > 1e-3 * np.nansum(equilibrium):  # otherwise there is none to close
            pairs["gap_closed"] = rate - equilibrium, gap
    ordered = {name: np.broadcast_arrays(*pairs[name]) for name in METRICS if name in pairs}
    return {
        n: (top, bottom) for n, (top, bottom) in ordered.items() if not np.isnan(top + bottom).all()
    }
