"""Panels for figures. They use no pyplot, so they need no screen and keep no global state."""

import colorsys
import itertools
import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import EngFormatter, FuncFormatter, LogLocator, MaxNLocator, NullFormatter

from nashgym.checks import Array
from nashgym.evaluation.export import one_line
from nashgym.evaluation.metrics import METRICS, distance_parts
from nashgym.evaluation.rollout import Record
from nashgym.evaluation.statistics import Estimate, ratio_of_sums
from nashgym.games.base import relative

Styles = Mapping[str, dict[str, Any]]  # by name, the arguments of a Matplotlib line

FLOOR = 1e-7  # about what float32 actions can resolve
CEILING = 1e3  # links that all stay silent are infinitely far from equilibrium
PAGE_WIDTH, SMALL_TEXT = 7.0, 8  # inches and points: a grid is printed as it is drawn
# The first _OWN colours are for users' policies, and the others for _REFERENCES in turn. They are
# from Okabe and Ito's and Paul Tol's palettes. Markers and dashes tell lines apart in greyscale.
COLOURS = (
    *("#0072B2", "#882255", "#44AA99", "#332288", "#999933", "#EE3377"),
    *("#777777", "#D55E00", "#E69F00", "#CC79A7", "#009E73", "#000000", "#56B4E9", "#8C510A"),
)
_OWN = 6
_REFERENCES = (
    *("blind", "best-response", "pda", "ptra", "damped", "momentum", "smoothed", "extragradient"),
)
_MARKERS, _DASHES = "osD^vP*Xph<>", ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))
_BASELINE_LINES = {"equilibrium": ("equilibrium", "--", "top"), "wmmse": ("WMMSE", ":", "bottom")}
SCORE_LABELS = {"sum-rate": "sum rate (% of best WMMSE)", "foresight-v1": "gain on smoothed (%)"}
PERCENT = FuncFormatter(
    lambda share, _: f"{np.format_float_positional(round(100 * share, 9), trim='-')}%"
)


def tidy(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def styles(names: Iterable[str]) -> Styles:
    """A reference policy looks the same in every figure. The others take what is left, in order."""
    names = list(names)
    numbers = {name: _REFERENCES.index(name) + _OWN for name in names if name in _REFERENCES}
    free = (number for number in itertools.count() if number not in numbers.values())
    return {name: _look(numbers[name] if name in numbers else next(free)) for name in names}


def _look(number: int) -> dict[str, Any]:
    """Past the palettes, hues go round by the golden angle, so that none comes twice."""
    if (beyond := number - len(COLOURS)) < 0:
        colour = COLOURS[number]
    else:
        hue, lightness = (0.78 + 0.381966 * beyond) % 1, (0.62, 0.45, 0.28)[beyond % 3]
        colour = to_hex(colorsys.hls_to_rgb(hue, lightness, 0.85))
    marker, dashes = _MARKERS[number % len(_MARKERS)], _DASHES[number % len(_DASHES)]
    return {"color": colour, "marker": marker, "linestyle": dashes}


def panel_row(count: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(4.8 * count, 4.3), layout="constrained")
    return figure, list(figure.subplots(1, count, squeeze=False)[0])


def panel_grid(count: int) -> tuple[Figure, list[Axes]]:
    """Panels at a page's width. The first sums up the others, and has the top row to itself."""
    columns = 2 if count in (3, 5) else min(max(count - 1, 1), 3)
    heights = [2.8] + [2.0] * math.ceil((count - 1) / columns)
    width = PAGE_WIDTH if count > 1 else 0.65 * PAGE_WIDTH
    figure = Figure(figsize=(width, sum(heights) + 0.6), layout="constrained")
    # Apart, so that the first panel's long labels do not narrow the others.
    parts = figure.add_gridspec(2, 1, height_ratios=[heights[0], sum(heights[1:]) or 1e-3])
    below = parts[1].subgridspec(max(len(heights) - 1, 1), columns)
    places = [parts[0] if count > 1 else parts[:], *(below[n] for n in range(count - 1))]
    panels = [figure.add_subplot(place) for place in places]
    for axes in panels:
        axes.tick_params(labelsize=SMALL_TEXT)
        axes.xaxis.label.set_fontsize(SMALL_TEXT)
        axes.yaxis.label.set_fontsize(SMALL_TEXT)
    return figure, panels


def finish_panel(axes: Axes, title: str) -> None:
    """Title a panel of a grid. The small ones get finer lines, and one label for a row."""
    axes.set_title(literal(title), size=SMALL_TEXT + 1)
    small, place = axes.figure.axes[1:], axes.get_subplotspec()
    if axes in small and place is not None:
        for line in axes.lines:
            line.set(linewidth=0.7 * line.get_linewidth(), markersize=0.6 * line.get_markersize())
        if axes.get_ylabel() == small[place.num1 - place.colspan.start].get_ylabel():
            axes.yaxis.label.set_visible(place.is_first_col())


def literal(text: str) -> str:
    """Matplotlib would typeset "$name$"."""
    return one_line(text).replace("$", r"\$")


def _legend(where: Any, looks: Styles, **placement: Any) -> None:
    lines = [Line2D([], [], markersize=5, **look) for look in looks.values()]
    drawn = where.legend(lines, ["-"] * len(lines), frameon=False, handlelength=3, **placement)
    for text, name in zip(drawn.texts, looks, strict=True):
        text.set_text(literal(name))  # afterwards, as Matplotlib would hide "_name"


def legend_below(figure: Any, looks: Styles) -> None:
    if looks:
        size = SMALL_TEXT * max(figure.get_figwidth() / PAGE_WIDTH, 1)
        fitting = figure.get_figwidth() * 72 / size / (6 + 0.58 * max(map(len, looks)))
        columns = max(int(fitting), 1)
        _legend(figure, looks, loc="outside lower center", ncols=columns, fontsize=size)
        figure.set_figheight(figure.get_figheight() + (len(looks) - 1) // columns * size / 48)


def legend_of_panel(axes: Axes, looks: Styles) -> None:
    """A long legend would cover the data, so it goes below if the figure makes room for that."""
    if len(looks) > 4 and axes.figure.get_constrained_layout():
        fitting = axes.bbox.width / axes.figure.dpi / (0.6 + 0.06 * max(map(len, looks)))
        below = {"loc": "upper center", "bbox_to_anchor": (0.5, 0), "borderaxespad": 4.5}
        _legend(axes, looks, fontsize=8, ncols=max(int(fitting), 1), columnspacing=1, **below)
    else:
        _legend(axes, looks, fontsize=8)


def percent_scale(axis: Axis) -> None:
    """Label a logarithmic axis in percent, whatever its range."""
    low, high = sorted(axis.get_view_interval())
    decades = math.log10(high / low)
    if decades < 0.8:
        axis.set_major_locator(MaxNLocator(5))
    else:
        axis.set_major_locator(LogLocator(subs=(1, 2, 5) if decades < 2 else (1,), numticks=6))
    axis.set_major_formatter(PERCENT)
    axis.set_minor_formatter(NullFormatter())


def _say_if_floored(axes: Axes, smallest: float, **place: Any) -> None:
    if smallest < FLOOR:
        note = f"values below {PERCENT(FLOOR)}\nare drawn there"
        axes.text(s=note, transform=axes.transAxes, size=7, color="0.35", **place)


def _distance_label(metric: str, has_shared_limits: bool) -> str:
    label = METRICS[metric].label
    return f"{label},\nwith any excess over limits" if has_shared_limits else label


def convergence(
    axes: Axes, records: Mapping[str, Record], looks: Styles, metric: str = "relative_nash_conv"
) -> None:
    """Relative NashConv or own relative regret by round, with a band for its interval."""
    shade = 0.18 if len(records) <= 6 else 0.1  # many bands would hide the lines
    smallest = math.inf
    for number, (name, record) in enumerate(records.items()):
        means = relative(*distance_parts(record.curves, metric))
        rounds, shown, look = np.arange(1, len(means) + 1), means.clip(FLOOR, CEILING), looks[name]
        marked = np.linspace(1, len(rounds), 5, endpoint=False)
        marked = (marked + (number % 4 + 0.5) * len(rounds) / 20).astype(int) - 1
        if len(rounds) > 200:  # such runs are seen on a logarithmic axis
            marked = np.geomspace(1 + number % 3, len(rounds), 6).astype(int) - 1
        axes.plot(
            rounds, shown, markevery=marked.tolist(), markersize=5, label=literal(name), **look
        )
        smallest = np.nanmin([smallest, *means])
        if record.rounds:  # intervals are known at these, and their widths vary slowly in between
            kept = (record.at_round(one).samples for one in record.rounds)
            ends = [ratio_of_sums(*distance_parts(s, metric), name).estimate() for s in kept]
            known, lows, highs = np.array(ends).T[:3].clip(FLOOR, CEILING)
            low, high = (shown * np.interp(rounds, record.rounds, e / known) for e in (lows, highs))
            axes.fill_between(rounds, low.clip(FLOOR), high, color=look["color"], alpha=shade, lw=0)
    axes.set(
        xlabel="round", ylabel=_distance_label(metric, "violation" in record.curves), yscale="log"
    )
    if len(rounds) > 200:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:,.0f}")
    else:
        axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    if smallest < FLOOR:
        axes.set_ylim(bottom=FLOOR / 9)
    _say_if_floored(axes, smallest, x=0.02, y=0.01)
    percent_scale(axes.yaxis)
    tidy(axes)


def sum_rates(axes: Axes, records: Mapping[str, Record], looks: Styles) -> None:
    for name, record in records.items():
        rates = record.curves["sum_rate"]
        rounds, every = np.arange(1, len(rates) + 1), max(len(rates) // 5, 1)
        axes.plot(rounds, rates, markevery=every, markersize=5, **looks[name])
    axes.set(xlabel="round", ylabel="sum rate (bit)", ylim=(0, None))
    axes.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    tidy(axes)


def learning_curves(axes: Axes, curves: Mapping[str, Sequence[Array]], looks: Styles) -> None:
    """Each curve is its steps, its mean score, and the low and high ends of its band."""
    for name, (steps, mean, _, _) in curves.items():
        width = 1.0 if looks[name]["marker"] == "none" else 1.4
        axes.plot(steps, mean, markersize=3.5, linewidth=width, label=literal(name), **looks[name])
    axes.set_ylim(axes.get_ylim())  # the wide band of a few seeds must not flatten the curves
    for name, (steps, _, low, high) in curves.items():
        axes.fill_between(steps, low, high, color=looks[name]["color"], alpha=0.15, lw=0)
    axes.set(xlabel="agent steps", ylabel="score")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
    tidy(axes)


def trade_off(
    axes: Axes,
    scores: Mapping[str, Mapping[str, Estimate]],
    baselines: Mapping[str, Array],
    looks: Styles,
) -> None:
    """What the players earn against how far they are from equilibrium, at the last round."""
    labels = {"weighted_sum_rate": "weighted sum rate", "sum_rate": "sum rate (bit)"}
    metric = next((m for m in labels if m in next(iter(scores.values()))), "total_payoff")
    for name, own in scores.items():
        share, earned = np.clip(own["relative_nash_conv"][:3], FLOOR, CEILING), own[metric]
        look: dict[str, Any] = looks[name] | {"linestyle": "none"}
        cross = share[1:], [earned.mean] * 2, [share[0]] * 2, earned[1:3]
        axes.plot(*cross, color=look["color"], lw=1)
        axes.plot(share[0], earned.mean, markersize=8, alpha=0.85, label=literal(name), **look)
    for name, (label, dashes, side) in _BASELINE_LINES.items():
        if name in baselines and not np.isnan(baselines[name]).all():
            level = float(np.nanmean(baselines[name]))
            axes.axhline(level, color="0.4", linestyle=dashes, lw=1)
            spot = axes.get_yaxis_transform()
            axes.text(1.01, level, label, transform=spot, size=8, va=side)
    distance = _distance_label("relative_nash_conv", "violation" in next(iter(scores.values())))
    axes.set(xlabel=distance, ylabel=labels.get(metric, "total payoff"), xscale="log")
    smallest = min(min(own["relative_nash_conv"][:2]) for own in scores.values())
    _say_if_floored(axes, smallest, x=0.02, y=0.01)
    percent_scale(axes.xaxis)
    axes.tick_params(axis="x", labelsize=8)
    axes.margins(y=0.1)
    # In a zero-sum game the total is round-off, which the axis must not magnify.
    gaps = [(own["nash_conv"].mean, own["relative_nash_conv"].mean) for own in scores.values()]
    scale = max((gap / share for gap, share in gaps if 0 < share < math.inf), default=0.0)
    if max(map(abs, axes.get_ylim())) < 1e-9 * scale:
        axes.set_ylim(-scale, scale)
    tidy(axes)


def ranking(axes: Axes, scores: Mapping[str, Estimate], looks: Sequence[dict[str, Any]]) -> None:
    """One score a policy with its interval, the first on top."""
    for place, score in enumerate(scores.values()):
        look: dict[str, Any] = looks[place] | {"linestyle": "none"}
        axes.plot(score[1:3], [place] * 2, color=look["color"], lw=1.5)
        axes.plot(score.mean, place, **look)
    axes.set_yticks(range(len(scores)), [literal(shown) for shown in scores], size=8)
    axes.set(xlabel="score", ylim=(len(scores) - 0.5, -0.5))
    tidy(axes)
