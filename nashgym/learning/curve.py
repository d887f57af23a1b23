"""The learning curve: its points, its files, and the callback that records one for SB3."""

import inspect
import io
import math
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from stable_baselines3.common.callbacks import BaseCallback

from nashgym.checks import one_of, whole_number
from nashgym.envs.core import DEFAULT_SCENARIO
from nashgym.evaluation.evaluate import evaluate
from nashgym.evaluation.metrics import METRICS, checked_metrics
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.step_budget import current_budget, unmetered
from nashgym.storage import write_atomically

CURVE_SEED = 1  # final scores default to seed 0, which is thus never used to choose a policy
COLUMNS = ("steps", "relative_nash_conv", "sum_rate")
TABLE, PICTURE = "curve.csv", "curve.png"
SIGNATURE = "nashgym learning curve"  # in the picture's metadata
# The metrics that an option of `evaluate` adds to the callback's curve, wherever they are defined.
_ADDED_BY = {
    "baselines": (
        *("vs_equilibrium", "vs_selected", "vs_wmmse", "gap_closed", "vs_best_wmmse"),
        *("vs_optimum", "price_of_anarchy", "selection"),
    ),
    "opponents": ("own_episode_payoff",),
    "external_regret": ("external_regret",),
    "exploitability": ("deviation_gain", "exploitability"),
}

CurvePoint = dict[str, float]


def curve_point(
    policy: Any, steps: int, scenario: ScenarioLike, more: Sequence[str] = (), /, **options: Any
) -> CurvePoint:
    """The usual metrics and `more`, on held-out channels. `options` are those of `evaluate`."""
    quick: dict[str, Any] = {"seed": CURVE_SEED, "baselines": (), "workers": 1}
    quick["external_regret"] = False
    with warnings.catch_warnings():
        # Repeats of a small test split only narrow the intervals, and a curve shows none.
        warnings.filterwarnings("ignore", ".* samples? to evaluate on")
        scores = evaluate({"policy": policy}, scenario, **quick | options)["policy"]
    names = [*COLUMNS[1:], "violation"]
    if options.get("opponents") is not None:
        names += ["own_rate", "own_regret"]
    names += more
    return {"steps": steps, **{name: scores[name].mean for name in names if name in scores}}


def log_values(point: CurvePoint) -> dict[str, float]:
    return {f"eval/{name}": value for name, value in point.items() if name != "steps"}


def save_table(folder: Path, curve: Sequence[CurvePoint]) -> None:
    rows = [list(curve[0]), *(point.values() for point in curve)]
    write_atomically(folder / TABLE, "".join(",".join(map(str, row)) + "\n" for row in rows))


def save_picture(folder: Path, curve: Sequence[CurvePoint], title: str) -> None:
    from matplotlib.figure import Figure
    from matplotlib.ticker import EngFormatter

    from nashgym.evaluation.plots import FLOOR, PERCENT, percent_scale, tidy

    names = [name for name in (*COLUMNS[1:], "violation", "own_regret") if name in curve[0]]
    figure = Figure(figsize=(4.6 * len(names), 3.8), layout="constrained")
    for axes, name in zip(figure.subplots(1, len(names), squeeze=False)[0], names, strict=True):
        values = [max(point[name], FLOOR) for point in curve]
        axes.plot([point["steps"] for point in curve], values, marker="o", markersize=3)
        axes.set(xlabel="agent steps", ylabel=METRICS[name].label)
        axes.xaxis.set_major_formatter(EngFormatter())
        axes.locator_params(axis="x", nbins=6)
        largest = max(filter(math.isfinite, values), default=FLOOR)
        if METRICS[name].percent:
            axes.yaxis.set_major_formatter(PERCENT)
        if name == "sum_rate" or largest <= 20 * min(values):
            axes.set_ylim(0, 1.05 * largest)  # so that noise does not fill the panel
        else:
            axes.set_yscale("log")
            if METRICS[name].percent:
                percent_scale(axes.yaxis)
        tidy(axes)
    figure.suptitle(title, parse_math=False)
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=150, metadata={"Title": SIGNATURE})
    write_atomically(folder / PICTURE, picture.getvalue())


def is_curve_file(path: Path) -> bool:
    """Whether this is a table or a picture that a run saved."""
    try:
        with path.open("rb") if path.is_file() else io.BytesIO() as file:
            start = file.read(512)
    except OSError:
        return False
    return start.startswith(",".join(COLUMNS[:2]).encode()) or SIGNATURE.encode() in start


class EvaluationCallback(BaseCallback):
    """A Stable-Baselines3 callback that scores the model on held-out channels as it trains.

    It scores at the start, at intervals, and at the end. Scores go to the model's logger under
    "eval/", and to the attribute `curve`: a list of dicts with `steps`, `relative_nash_conv` and
    `sum_rate` (in bits). In `benchmark_training`, scoring costs no steps.

    Args:
        scenario: What to score on: anything that `get_scenario` takes.
        every: The number of agent steps between scores.
        episodes: The number of episodes in each score.
        **options: Those of `evaluate`, except `rounds` and `keep_profiles`. What they measure
            joins the curve. Here `seed` is 1 by default, and there are no `baselines`.

    Example:
        >>> from stable_baselines3 import PPO
        >>> model = PPO("MlpPolicy", nashgym.learning.SharedPolicyVecEnv(num_games=2), n_steps=8)
        >>> callback = nashgym.learning.EvaluationCallback(episodes=2, max_cycles=2)
        >>> _ = model.learn(64, callback=callback)
        >>> [point["steps"] for point in callback.curve]
        [0, 64]
    """

    def __init__(
        self,
        scenario: ScenarioLike = DEFAULT_SCENARIO,
        every: int = 50_000,
        episodes: int = 64,
        **options: Any,
    ) -> None:
        super().__init__()
        self.scenario, self.every = get_scenario(scenario), whole_number("every", every)
        self.options = {"episodes": whole_number("episodes", episodes), **options}
        self.curve: list[CurvePoint] = []
        for name, value in options.items():
            one_of("option", name, list(inspect.signature(evaluate).parameters)[2:])
            if name in ("rounds", "keep_profiles") and np.any(value):
                raise ValueError(f"A curve has no place for {name}; pass it to evaluate instead.")
        own = checked_metrics(options.get("metrics"))
        if "steps" in own:
            raise ValueError("A curve has its own 'steps', so give that metric another name.")
        self.metrics = [name for key in _ADDED_BY if key in options for name in _ADDED_BY[key]]
        self.metrics += own

    def _score(self) -> None:
        steps = self.model.num_timesteps
        options = self.options
        if current_budget() is not None:  # other processes would draw on the run's budget
            options = options | {"workers": 1, "address": None}
        with unmetered():
            self.curve.append(
                curve_point(self.model, steps, self.scenario, self.metrics, **options)
            )
        for name, value in log_values(self.curve[-1]).items():
            self.logger.record(name, value)
        self.logger.dump(steps)

    def _on_training_start(self) -> None:
        if not self.curve or self.curve[-1]["steps"] != self.model.num_timesteps:
            self._score()

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > self.curve[-1]["steps"] // self.every:
            self._score()
        return True

    def _on_training_end(self) -> None:
        if self.curve[-1]["steps"] == self.model.num_timesteps:
            self.curve.pop()  # it came before the last update
        self._score()
