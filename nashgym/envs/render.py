"""Pictures of one game: each link's power over its floor, the layout, and the rates."""

from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from nashgym.checks import Array
from nashgym.envs.core import Core
from nashgym.scenarios.base import Layout

SIZE_INCHES, DPI = (9.6, 5.6), 100
MOST_PANELS = 6
GREY = "0.8"


class Screen:
    """A figure that is redrawn for each frame, off screen or in a window."""

    def __init__(self, in_window: bool) -> None:
        self.in_window = in_window
        options: dict[str, Any] = {"figsize": SIZE_INCHES, "dpi": DPI, "layout": "constrained"}
        if in_window:
            from matplotlib import pyplot

            self.figure = pyplot.figure(**options)
            self.figure.show(warn=False)
        else:
            self.figure = Figure(**options)

    def draw(self, core: Core, index: int) -> Array | None:
        self.figure.clear()
        _draw_game(self.figure, core, index)
        if self.in_window:
            self.figure.canvas.draw_idle()
            self.figure.canvas.flush_events()
            return None
        canvas = FigureCanvasAgg(self.figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def close(self) -> None:
        if self.in_window:
            from matplotlib import pyplot

            pyplot.close(self.figure)


def _draw_game(figure: Figure, core: Core, index: int) -> None:
    levels = core.met.levels(core.profile, core.interference)
    unit = np.maximum(core.met.budget[index, :, None], 1e-100) / core.num_carriers
    direct = np.einsum("iik->ik", levels.gains[index])
    floors = levels.interference[index] / np.maximum(direct * unit, 1e-150)
    powers = levels.powers[index] / unit
    rates, regrets = core.rates[index], core.regret()[index]
    colours = colormaps["tab10"](np.arange(core.num_links) % 10)
    share = f" ({regrets.sum() / rates.sum():.2%})" if rates.sum() > 0 else ""
    figure.suptitle(
        f"{core.scenario.name:.50}, step {core.steps}:  sum rate {rates.sum():.2f} bit,  "
        f"NashConv {regrets.sum():.3f} bit{share}",
        parse_math=False,
    )
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2))[0]
    if core.num_carriers == 1:
        _draw_single_carrier(left.subplots(), powers[:, 0], floors[:, 0], colours)
    elif core.num_links > MOST_PANELS:
        _draw_maps(left, powers, floors)
    else:
        panels = left.subplots(core.num_links, sharex=True, squeeze=False)[:, 0]
        for link, axes in enumerate(panels):
            _draw_water(axes, powers[link], floors[link], colours[link])
            axes.set_ylabel(f"link {link}")
        panels[0].set_title("Power over the interference floor (grey), in equal shares", size=10)
        panels[-1].set_xlabel("carrier")
    layout = core.episodes.layout
    if layout is None:
        _draw_rates(right.subplots(), rates, regrets, colours)
    else:
        top, bottom = right.subplots(2, height_ratios=(3, 2))
        _draw_layout(top, layout, index, powers.mean(axis=1), colours)
        _draw_rates(bottom, rates, regrets, colours)


def _whole_ticks(axes: Axes) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.spines[["top", "right"]].set_visible(False)


def _draw_water(axes: Axes, powers: Array, floors: Array, colour: Array) -> None:
    surface = np.quantile((floors + powers)[powers >= 0.2 * powers.max()], 0.75)
    top, edges = 1.5 * surface, np.arange(len(powers) + 1) - 0.5
    floors = np.minimum(floors, top)
    axes.stairs(floors + powers, edges, baseline=floors, fill=True, color=colour)
    axes.stairs(floors, edges, fill=True, color=GREY)
    axes.set(xlim=edges[[0, -1]], ylim=(0, top))
    _whole_ticks(axes)


def _draw_single_carrier(axes: Axes, powers: Array, floors: Array, colours: Array) -> None:
    """Floors span many decades here. In decibels, a bar's length is 1 + SINR."""
    floors = floors.clip(1e-12, 1e6)
    links, floors_db = np.arange(len(powers)), 10 * np.log10(floors)
    base = floors_db.min() - 5
    axes.bar(links, floors_db - base, bottom=base, color=GREY)
    axes.bar(links, 10 * np.log10(1 + powers / floors), bottom=floors_db, color=colours)
    axes.set(xlabel="link", ylabel="dB, relative to the budget")
    axes.set_title("Power over the interference floor (grey)", size=10)
    _whole_ticks(axes)


def _draw_maps(panel: Any, powers: Array, floors: Array) -> None:
    top, bottom = panel.subplots(2, sharex=True)
    floors_db = 10 * np.log10(floors.clip(1e-6, 1e6))
    for axes, values, label, shades in (
        (
            top,
            np.ma.masked_less_equal(powers, 1e-6 * powers.max()),
            "power (equal shares)",
            "viridis_r",
        ),
        (bottom, floors_db, "interference floor (dB)", "Greys"),
    ):
        image = axes.imshow(values, aspect="auto", cmap=shades, interpolation="nearest")
        panel.colorbar(image, ax=axes, label=label)
        axes.set_ylabel("link")
    bottom.set_xlabel("carrier")


def _draw_layout(axes: Axes, layout: Layout, index: int, powers: Array, colours: Array) -> None:
    transmitters, receivers, primary_users = (positions[index] for positions in layout)
    widths = 0.3 + 1.7 * powers / max(powers.max(), 1e-100)
    for link, ends in enumerate(zip(transmitters, receivers, strict=True)):
        axes.plot(*np.transpose(ends), color=colours[link], linewidth=widths[link])
    axes.plot(*transmitters.T, "^", markersize=4, color="0.2", label="transmitter")
    axes.scatter(receivers[:, 0], receivers[:, 1], s=14, color=colours, zorder=3, label="receiver")
    if len(primary_users):
        axes.plot(*primary_users.T, "*", markersize=10, color="red", label="primary user")
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="metres")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8,
        handletextpad=0, columnspacing=0.5,
    )  # fmt: skip


def _draw_rates(axes: Axes, rates: Array, regrets: Array, colours: Array) -> None:
    links = np.arange(len(rates))
    axes.bar(links, rates, color=colours)
    axes.bar(links, regrets, bottom=rates, fill=False, hatch="////", linewidth=0)
    axes.set(xlabel="link", ylabel="bit", ylim=(0, 1.05 * (rates + regrets).max() or 1))
    axes.set_title("Rate, and regret (hatched)", size=10)
    _whole_ticks(axes)
