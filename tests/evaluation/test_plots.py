"""Figures are fit for a paper: honest axes, no overlaps, and lines that differ in greyscale."""

import numpy as np
import pytest
from matplotlib.figure import Figure
from matplotlib.text import Text

import nashgym
from nashgym.evaluation import plots
from nashgym.evaluation.plots import styles

QUICK = {"episodes": 4, "baselines": [], "external_regret": False, "workers": 1}


def drawn(figure):
    figure.draw_without_rendering()
    return figure.axes


@pytest.mark.parametrize("policies", [["uniform"], ["uniform", "random"], ["equilibrium", "blind"]])
def test_nash_conv_is_in_percent_at_any_range(policies):
    left, right = drawn(nashgym.evaluate(policies, max_cycles=3, **QUICK).plot())
    for labels in (left.get_yticklabels(which="both"), right.get_xticklabels(which="both")):
        texts = [label.get_text() for label in labels if label.get_text()]
        assert len(set(texts)) == len(texts) >= 2
        assert all(text.endswith("%") for text in texts)
    assert all(tick == round(tick) for tick in left.get_xticks())
    assert len(left.collections) == len(policies)  # a band for each
    for axes in (left, right):
        admitted = any("are drawn there" in text.get_text() for text in axes.texts)
        assert admitted == ("equilibrium" in policies)


def test_the_round_off_of_a_zero_sum_game_is_not_magnified():
    (axes,) = drawn(nashgym.evaluate("random", "bilinear-v0", **QUICK).plot("trade-off"))
    low, high = axes.get_ylim()
    assert low < -0.1 < 0.1 < high


def test_a_long_legend_on_your_own_axes_covers_nothing():
    result = nashgym.evaluate({f"policy {n}": "uniform" for n in range(9)}, max_cycles=2, **QUICK)
    figure = Figure(figsize=(3.5, 3.5), layout="constrained")
    (axes,) = drawn(result.plot(ax=figure.subplots()))
    legend = axes.get_legend().get_window_extent()
    assert not legend.overlaps(axes.bbox)
    assert not legend.overlaps(axes.xaxis.label.get_window_extent())
    assert all(figure.bbox.contains(*corner) for corner in legend.corners())


def test_a_pdf_embeds_truetype_fonts(tmp_path):
    pdf = nashgym.evaluate("uniform", max_cycles=2, **QUICK).save(tmp_path / "a.pdf").read_bytes()
    assert b"/FontFile2" in pdf
    assert b"/Type3" not in pdf


def test_lines_differ_without_their_colours():
    looks = styles(["damped", *map(str, range(39))]).values()
    assert len({(look["marker"], look["linestyle"]) for look in looks}) == 40


def test_a_reference_policy_looks_the_same_in_every_figure():
    assert styles(["blind"])["blind"] == styles(["mine", "damped", "blind"])["blind"]


def test_links_that_stay_silent_can_be_drawn():
    silent = {"silent": lambda rows: -np.ones((len(rows), 8))}
    assert len(drawn(nashgym.evaluate(silent, max_cycles=3, **QUICK).plot())) == 2


def test_no_colour_comes_twice():
    looks = styles(["damped", "blind", *map(str, range(100))]).values()
    assert len({look["color"].lower() for look in looks}) == 102


def test_a_grid_is_legible_at_a_pages_width():
    figure, panels = plots.panel_grid(11)
    names = [f"a learner with a long name, {n}" for n in range(20)]
    plots.legend_below(figure, styles(names))
    drawn(figure)
    assert figure.get_figwidth() <= 7
    assert min(text.get_size() for text in figure.findobj(Text) if text.get_text()) >= 8
    legend = figure.legends[0].get_window_extent()
    assert all(figure.bbox.contains(*corner) for corner in legend.corners())
    assert all(axes.bbox.height > figure.dpi and not legend.overlaps(axes.bbox) for axes in panels)
