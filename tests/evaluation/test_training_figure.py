"""The figure of learning curves flatters no learner, and draws what is asked for."""

from dataclasses import replace

import numpy as np
import pytest

import nashgym
from nashgym.evaluation.training.figure import plot_curves, styles

SCENARIOS = ["nash-weak-v0", "nash-strong-v0", "nash-noisy-v0"]


def learner(task):
    yield "damped"


@pytest.fixture(scope="module")
def result():
    """Of three learners, one lacks a scenario and one has a failed run."""
    learners = dict.fromkeys(["whole", "part", "crashed"], learner)
    options = {"references": ["pda", "blind"], "episodes": 4, "workers": 1}
    whole = nashgym.benchmark_training(learners, SCENARIOS, 100, 2, **options)
    runs = [
        replace(run, error="Crashed.", curve=(), final=(), area=())
        if (run.name, run.task, run.seed) == ("crashed", SCENARIOS[2], 1)
        else run
        for run in whole.runs
        if (run.name, run.task) != ("part", SCENARIOS[2])
    ]
    return replace(whole, runs=runs)


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def legend(figure):
    return {text.get_text() for text in figure.legends[0].texts}


def test_a_mean_has_only_those_that_finished_all_its_runs(result):
    figure = plot_curves(result)
    mean, first, _, last = figure.axes
    assert lines(mean).keys() == {"whole", "pda", "blind"}
    assert lines(first).keys() == {"whole", "part", "crashed", "pda", "blind"}
    assert "part" not in lines(last)
    assert legend(figure) == {"whole", "part (partial)", "crashed (1 run failed)", "pda", "blind"}


def test_the_mean_alone_says_whom_it_leaves_out(result):
    figure = plot_curves(result, scenarios=False)
    assert len(figure.axes) == 1
    assert legend(figure) == {"whole", "pda", "blind"}
    assert "part" in figure.get_suptitle()
    assert "crashed" in figure.get_suptitle()


def test_the_mean_of_chosen_scenarios_is_theirs_alone(result):
    mean, *panels = plot_curves(result, SCENARIOS[:2]).axes
    assert [axes.get_title() for axes in panels] == SCENARIOS[:2]
    for name in ("whole", "part", "crashed"):
        expected = np.mean([result.curve(name, one).mean for one in SCENARIOS[:2]], axis=0)
        np.testing.assert_allclose(lines(mean)[name].get_ydata(), expected)


@pytest.mark.parametrize(
    ("learners", "expected"),
    [("crashed", {"crashed", "pda", "blind"}), (["crashed", "blind"], {"crashed", "blind"})],
)
def test_chosen_learners_keep_their_looks(result, learners, expected):
    (axes,) = plot_curves(result, SCENARIOS[0], learners).axes
    assert lines(axes).keys() == expected
    assert lines(axes)["crashed"].get_color() == styles(result)["crashed"]["color"]


@pytest.mark.parametrize(
    ("choice", "message"),
    [
        ({"learners": ["hole"]}, "Unknown learner 'hole'"),
        ({"learners": 3}, "Unknown learner 3"),
        ({"scenarios": "kelly-v0"}, "Unknown scenario 'kelly-v0'"),
        ({"scenarios": []}, "at least one scenario"),
    ],
)
def test_a_wrong_choice_is_refused(result, choice, message):
    with pytest.raises(ValueError, match=message):
        plot_curves(result, **choice)


def test_a_score_in_percent_is_named_on_its_axis():
    options = {"score": "foresight-v1", "opponents": "damped", "episodes": 2, "workers": 1}
    result = nashgym.benchmark_training(learner, SCENARIOS[:1], 100, 1, references=[], **options)
    assert result.plot().axes[0].get_ylabel() == "gain on smoothed (%)"
