"""Plots of an evaluation. They use no pyplot, so they need no screen and keep no global state."""

import io
import os
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import FuncFormatter

from nashgym.evaluation.tables import one_line
from nashgym.storage import write_atomically

if TYPE_CHECKING:
    from nashgym.evaluation.result import Evaluation

FLOOR = 1e-7  # about what float32 actions can resolve
_MARKERS = "osD^vP*Xph<>"
_BASELINE_LINES = {"equilibrium": ("equilibrium", "--"), "wmmse": ("WMMSE", ":")}
PERCENT = FuncFormatter(
    lambda share, _: f"{np.format_float_positional(round(100 * share, 9), trim='-')}%"
)


def save_figure(figure: Figure, path: str | os.PathLike[str]) -> Path:
    picture = io.BytesIO()
    figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=130)
    return write_atomically(path, picture.getvalue())


def tidy(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def summary(result: "Evaluation", spare_panels: int = 0) -> Figure:
    """Convergence and the trade-off side by side, after any empty panels for the caller."""
    figure = Figure(figsize=(4.6 * (2 + spare_panels), 4.3), layout="constrained")
    *_, left, right = figure.subplots(1, 2 + spare_panels)
    _convergence(left, result)
    _trade_off(right, result)
    # Labels go in by hand: Matplotlib would hide "_name" and typeset "$name$".
    names = [one_line(name).replace("$", r"\$") for name in result]
    legend = figure.legend(
        left.lines, ["-"] * len(names), loc="outside lower center", ncols=6, frameon=False
    )
    for text, name in zip(legend.texts, names, strict=True):
        text.set_text(name)
    title = f"{result.setup['scenario']:.80}, {result.setup['episodes']} held-out episodes"
    figure.suptitle(one_line(title), parse_math=False)
    return figure


def _style(number: int) -> dict[str, str]:
    return {"color": f"C{number}", "marker": _MARKERS[number % len(_MARKERS)]}


def _convergence(axes: Axes, result: "Evaluation") -> None:
    for number, record in enumerate(result.records.values()):
        with np.errstate(divide="ignore", invalid="ignore"):
            share = np.maximum(record.curves["nash_conv"] / record.curves["sum_rate"], FLOOR)
        every = max(len(share) // 5, 1)
        rounds, marked = np.arange(1, len(share) + 1), (2 * number % every, every)
        axes.plot(rounds, share, markevery=marked, markersize=5, **_style(number))  # type: ignore[arg-type]
    axes.set(xlabel="round", ylabel="relative NashConv", yscale="log", title="Convergence")
    axes.set_ylim(bottom=max(axes.get_ylim()[0], FLOOR / 2))
    axes.yaxis.set_major_formatter(PERCENT)
    tidy(axes)


def _trade_off(axes: Axes, result: "Evaluation") -> None:
    for number, scores in enumerate(result.values()):
        share = np.maximum(scores["relative_nash_conv"][:3], FLOOR)
        rate, style = scores["sum_rate"], _style(number)
        axes.plot(share[1:], [rate.mean] * 2, [share[0]] * 2, rate[1:3], color=style["color"], lw=1)
        axes.plot(share[0], rate.mean, markersize=8, alpha=0.85, **style)  # type: ignore[arg-type]
    for name, (label, dashes) in _BASELINE_LINES.items():
        rates = result.baselines.get(name)
        if rates is not None and not np.isnan(rates).all():
            axes.axhline(float(np.nanmean(rates)), color="0.4", linestyle=dashes, lw=1, label=label)
    if axes.get_legend_handles_labels()[0]:
        axes.legend(frameon=False, fontsize=9)
    axes.set(xlabel="relative NashConv", ylabel="sum rate (bit)", xscale="log")
    axes.set_title("Last round, with 95% intervals")
    axes.xaxis.set_major_formatter(PERCENT)
    axes.xaxis.get_major_locator().set_params(numticks=5)  # type: ignore[call-arg]
    tidy(axes)
