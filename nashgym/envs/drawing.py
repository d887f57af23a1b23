"""The panels that pictures of every game share: strategies, payoffs and shared limits."""

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.colors import to_rgba_array
from matplotlib.ticker import MaxNLocator

from nashgym.checks import Array

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION = "#0072B2", "#D55E00"
PALETTE = to_rgba_array([BLUE, "#E69F00", "#009E73", VERMILION, "#56B4E9", "#CC79A7", "#332288"])
GREY = "0.8"
MOST_BARS = 8  # for one player's strategy


def player_colours(players: int) -> Array:
    return PALETTE[np.arange(players) % len(PALETTE)]


def whole_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def count_along_x(axes: Axes, count: int, label: str = "") -> None:
    whole_ticks(axes.xaxis)
    axes.set(xlim=(-0.5, count - 0.5), xlabel=label)
    axes.spines[["top", "right"]].set_visible(False)


def draw_strategies(axes: Axes, profile: Array) -> None:
    """A group of bars for each player, or a map where the strategies are long."""
    values = profile.reshape(len(profile), -1)
    players, width = values.shape
    if width > MOST_BARS:
        image = axes.imshow(values.T, aspect="auto", cmap="cividis", interpolation="nearest")
        axes.figure.colorbar(image, ax=axes)
        axes.set_ylabel("entry")
        whole_ticks(axes.yaxis)
    else:
        places = np.c_[:players] + 0.8 * ((np.arange(width) + 0.5) / width - 0.5)
        colours = np.repeat(player_colours(players), width, axis=0)
        axes.bar(places.ravel(), values.ravel(), 0.8 / width, color=colours, edgecolor="white")
        axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set_title("Strategy" if width == 1 else "Strategy, entry by entry", size=10)
    count_along_x(axes, players, "player")


def draw_payoffs(
    axes: Axes, payoffs: Array, regrets: Array, name: str, unit: str, player: str
) -> None:
    """A hatched bar ends at what a best response would pay."""
    players = np.arange(len(payoffs))
    payoffs, regrets = (np.where(np.isfinite(v), v, 0.0) for v in (payoffs, regrets))
    axes.use_sticky_edges = False
    axes.bar(players, payoffs, color=player_colours(len(payoffs)))
    axes.bar(players, regrets, bottom=payoffs, fill=False, hatch="////", linewidth=0)
    axes.axhline(0, color="0.2", linewidth=0.8)
    if payoffs.min() >= 0:
        axes.set_ylim(0, 1.05 * (payoffs + regrets).max() or 1)
    axes.set_ylabel(unit)
    axes.set_title(f"{name.capitalize()}, and regret (hatched)", size=10)
    count_along_x(axes, len(payoffs), player)


def draw_shared_limits(axes: Axes, excess: Array, label: str) -> None:
    """`excess` is the use less the limit, as a fraction of the limit."""
    colours = np.where(excess > 1e-6, VERMILION, BLUE)
    axes.bar(np.arange(len(excess)), 100 * (1 + excess), color=colours.tolist())
    axes.axhline(100, color="0.2", linestyle="--", linewidth=1)
    axes.set_ylabel("% of the limit")
    axes.set_title("Use of the shared limits", size=10)
    count_along_x(axes, len(excess), label)
