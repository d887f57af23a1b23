"""The picture of one game: the strategies on the left, and their outcome on the right."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_rgba_array
from matplotlib.figure import Figure, SubFigure
from matplotlib.ticker import MaxNLocator

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.games.base import GameBatch
from nashgym.games.radio import as_radio
from nashgym.games.utilities import EnergyEfficiency, Rate, WeightedRate
from nashgym.scenarios.base import EpisodeState, Motion

SIZE_INCHES, DPI = (9.6, 5.6), 100

# Okabe and Ito's colours, which stay apart under the common kinds of colour blindness.
BLUE, VERMILION = "#0072B2", "#D55E00"
PALETTE = to_rgba_array([BLUE, "#E69F00", "#009E73", VERMILION, "#56B4E9", "#CC79A7", "#332288"])
GREY = "0.8"
MOST_BARS = 8  # for one player's strategy
MOST_PANELS = 6  # one a link; more links are drawn as a map
LONGEST_ARROW = 0.09  # of the panel's width

# The name and the unit of each payoff. A subclass may pay something else, so types must match.
PAYOFFS: dict[type, tuple[str, str]] = {
    Rate: ("rate", "bit"),
    WeightedRate: ("weighted rate", "weighted bit"),
    EnergyEfficiency: ("energy efficiency", "bit per unit of power"),
}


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

    def draw(self, core: BatchedEnv, index: int) -> Array | None:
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


def _draw_game(figure: Figure, core: BatchedEnv, index: int) -> None:
    games, payoffs = core.last_games, core.payoffs[index]
    regrets = (core.regret() + games.limit_penalties(core.profile, core.payoffs))[index]
    figure.suptitle(_title(core, index, regrets.sum()), parse_math=False, size=11)
    left, right = figure.subfigures(1, 2, squeeze=False, width_ratios=(3, 2))[0]
    panels: list[tuple[int, Callable[[Axes], None]]] = []  # each with its height
    if core.spec.has_rates:
        radio = as_radio(games)
        levels = radio.channel.power_levels(core.profile, core.measured)
        unit = np.maximum(radio.budget[index, :, None], 1e-100) / radio.num_carriers
        direct = np.einsum("iik->ik", levels.gains[index])
        floors = levels.interference[index] / np.maximum(direct * unit, 1e-150)
        powers = levels.powers[index] / unit
        _draw_powers(left, powers, floors)
        if core.episode.layout is not None:
            layout = partial(_draw_layout, episode=core.episode, index=index, powers=powers)
            panels.append((4, layout))
    else:
        _draw_strategies(left.subplots(), core.profile[index])
    panels.append((2, lambda axes: _draw_payoffs(axes, payoffs, regrets, *_payoff_labels(games))))
    if games.shared is not None:
        excess = games.shared.excess(core.profile)[index]
        by_carrier = core.spec.has_rates and len(games.shared.shape) == 2
        label = "each primary user's carriers in turn" if by_carrier else "limit"
        panels.append((2, lambda axes: _draw_shared_limits(axes, excess, label)))
    heights = [height for height, _ in panels]
    column = right.subplots(len(panels), squeeze=False, height_ratios=heights)[:, 0]
    for axes, (_, draw) in zip(column, panels, strict=True):
        draw(axes)


def _payoff_labels(games: GameBatch) -> tuple[str, str, str]:
    """The payoff's name, its unit, and what a player is called."""
    if not games.spec.has_rates:
        return "payoff", "", "player"
    return *PAYOFFS.get(type(as_radio(games).utility), ("payoff", "")), "link"


def _title(core: BatchedEnv, index: int, nash_conv: float) -> str:
    parts = [f"sum rate {core.rates[index].sum():.2f} bit"] if core.spec.has_rates else []
    in_bits = core.spec.payoff == "rate"
    if not in_bits:
        parts.append(f"total payoff {core.payoffs[index].sum():.4g}")
    scale = core.last_games.payoff_scale(core.payoffs)[index]
    share = f" ({nash_conv / scale:.2%})" if scale > 0 else ""
    parts.append(f"NashConv {nash_conv:.3g}{' bit' if in_bits else ''}{share}")
    name = core.scenario.name
    return (
        f"{name if len(name) <= 36 else name[:33] + '...'}, step {core.steps}:  {',  '.join(parts)}"
    )


# The panels of every game


def _player_colours(players: int) -> Array:
    return PALETTE[np.arange(players) % len(PALETTE)]


def _integer_ticks(axis: Axis) -> None:
    axis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))


def _index_x_axis(axes: Axes, count: int, label: str = "") -> None:
    _integer_ticks(axes.xaxis)
    axes.set(xlim=(-0.5, count - 0.5), xlabel=label)
    axes.spines[["top", "right"]].set_visible(False)


def _draw_strategies(axes: Axes, profile: Array) -> None:
    """A group of bars for each player, or a map where the strategies are long."""
    values = profile.reshape(len(profile), -1)
    players, width = values.shape
    if width > MOST_BARS:
        image = axes.imshow(values.T, aspect="auto", cmap="cividis", interpolation="nearest")
        axes.figure.colorbar(image, ax=axes)
        axes.set_ylabel("entry")
        _integer_ticks(axes.yaxis)
    else:
        places = np.c_[:players] + 0.8 * ((np.arange(width) + 0.5) / width - 0.5)
        colours = np.repeat(_player_colours(players), width, axis=0)
        axes.bar(places.ravel(), values.ravel(), 0.8 / width, color=colours, edgecolor="white")
        axes.axhline(0, color="0.2", linewidth=0.8)
    axes.set_title("Strategy" if width == 1 else "Strategy, entry by entry", size=10)
    _index_x_axis(axes, players, "player")


def _draw_payoffs(
    axes: Axes, payoffs: Array, regrets: Array, name: str, unit: str, player: str
) -> None:
    """A hatched bar ends at what a best response would pay."""
    players = np.arange(len(payoffs))
    payoffs, regrets = (np.where(np.isfinite(v), v, 0.0) for v in (payoffs, regrets))
    axes.use_sticky_edges = False
    axes.bar(players, payoffs, color=_player_colours(len(payoffs)))
    axes.bar(players, regrets, bottom=payoffs, fill=False, hatch="////", linewidth=0)
    axes.axhline(0, color="0.2", linewidth=0.8)
    if payoffs.min() >= 0:
        axes.set_ylim(0, 1.05 * (payoffs + regrets).max() or 1)
    axes.set_ylabel(unit)
    axes.set_title(f"{name.capitalize()}, and regret (hatched)", size=10)
    _index_x_axis(axes, len(payoffs), player)


def _draw_shared_limits(axes: Axes, excess: Array, label: str) -> None:
    """`excess` is the use less the limit, as a fraction of the limit."""
    colours = np.where(excess > 1e-6, VERMILION, BLUE)
    axes.bar(np.arange(len(excess)), 100 * (1 + excess), color=colours.tolist())
    axes.axhline(100, color="0.2", linestyle="--", linewidth=1)
    axes.set_ylabel("% of the limit")
    axes.set_title("Use of the shared limits", size=10)
    _index_x_axis(axes, len(excess), label)


# The panels of radio games


def _draw_powers(panel: SubFigure, powers: Array, floors: Array) -> None:
    """Both are (links, carriers), in even shares of the link's budget.

    A floor is the noise plus interference over the link's own gain, as in water-filling.
    """
    (links, carriers), colours = powers.shape, _player_colours(len(powers))
    if carriers == 1:
        _draw_single_carrier(panel.subplots(), powers[:, 0], floors[:, 0], colours)
    elif links > MOST_PANELS:
        _draw_maps(panel, powers, floors)
    else:
        column = panel.subplots(links, sharex=True, squeeze=False)[:, 0]
        for link, axes in enumerate(column):
            _draw_water(axes, powers[link], floors[link], colours[link])
            axes.set_ylabel(f"link {link}")
        column[0].set_title("Power over the interference floor (grey), in equal shares", size=10)
        column[-1].set_xlabel("carrier")


def _draw_water(axes: Axes, powers: Array, floors: Array, colour: Array) -> None:
    surface = np.quantile((floors + powers)[powers >= 0.2 * powers.max()], 0.75)
    top, edges = 1.5 * surface, np.arange(len(powers) + 1) - 0.5
    floors = np.minimum(floors, top)
    axes.stairs(floors + powers, edges, baseline=floors, fill=True, color=colour)
    axes.stairs(floors, edges, fill=True, color=GREY)
    axes.set_ylim(0, top)
    _index_x_axis(axes, len(powers))


def _draw_single_carrier(axes: Axes, powers: Array, floors: Array, colours: Array) -> None:
    """Floors span many decades here. In decibels, a bar's length is 1 + SINR."""
    floors = floors.clip(1e-12, 1e6)
    links, floors_db = np.arange(len(powers)), 10 * np.log10(floors)
    base = floors_db.min() - 5
    axes.bar(links, floors_db - base, bottom=base, color=GREY)
    axes.bar(links, 10 * np.log10(1 + powers / floors), bottom=floors_db, color=colours)
    axes.set_ylabel("dB, relative to the budget")
    axes.set_title("Power over the interference floor (grey)", size=10)
    _index_x_axis(axes, len(links), "link")


def _draw_maps(panel: SubFigure, powers: Array, floors: Array) -> None:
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
        _integer_ticks(axes.yaxis)
    _integer_ticks(bottom.xaxis)
    bottom.set_xlabel("carrier")


def _draw_layout(axes: Axes, episode: EpisodeState, index: int, powers: Array) -> None:
    """A link's line grows wider with its power."""
    assert episode.layout is not None
    transmitters, receivers, primary_users = (positions[index] for positions in episode.layout)
    powers, colours = powers.mean(axis=1), _player_colours(len(powers))
    widths = 0.3 + 1.7 * powers / max(powers.max(), 1e-100)
    for link, ends in enumerate(zip(transmitters, receivers, strict=True)):
        axes.plot(*np.transpose(ends), color=colours[link], linewidth=widths[link])
    axes.plot(*transmitters.T, "^", markersize=4, color="0.2", label="transmitter")
    axes.scatter(receivers[:, 0], receivers[:, 1], s=14, color=colours, zorder=3, label="receiver")
    if len(primary_users):
        axes.plot(*primary_users.T, "*", markersize=10, color=VERMILION, label="primary user")
    if episode.motion is not None:
        _draw_motion(axes, receivers, episode.motion, index)
    axes.set_aspect("equal", adjustable="datalim")
    axes.set(xlabel="metres")
    axes.legend(
        loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False, fontsize=8,
        handletextpad=0, columnspacing=0.5,
    )  # fmt: skip


def _draw_motion(axes: Axes, receivers: Array, motion: Motion, index: int) -> None:
    velocities, awaiting, handovers = (values[index] for values in motion)
    if fastest := np.hypot(*velocities.T).max():
        scale = fastest / LONGEST_ARROW
        axes.quiver(*receivers.T, *velocities.T, scale=scale, scale_units="width", width=0.005)
        axes.plot([], [], color="black", marker=r"$\rightarrow$", linestyle="", label="velocity")
    for marked, marker, label in (
        (awaiting, "o", "awaits handover"),
        (handovers > 0, "s", "has handed over"),
    ):
        if marked.any():
            axes.plot(*receivers[marked].T, marker, fillstyle="none", ms=9, c="0.2", label=label)
