"""The figure of a training benchmark: the mean learning curves, and each scenario's."""

import textwrap
from collections.abc import Iterable
from dataclasses import replace
from typing import Any

from matplotlib.figure import Figure

from nashgym.checks import one_of
from nashgym.evaluation import plots
from nashgym.policies.base import CENTRALISED
from nashgym.spelling import counted

Result = Any  # a `TrainingBenchmark`, whose module imports this one


def styles(result: Result) -> dict[str, dict[str, Any]]:
    """Each name's Matplotlib arguments. Learners have solid lines; references lack markers."""
    references = _references(result)
    return {
        name: look | ({"marker": "none"} if name in references else {"linestyle": "-"})
        for name, look in plots.styles(name for name in result if _scored(result, name)).items()
    }


def plot_curves(
    result: Result,
    scenarios: bool | str | Iterable[str] = True,
    learners: str | Iterable[str] | None = None,
) -> Figure:
    """The mean learning curves, and then each scenario's. `TrainingBenchmark.plot` says more."""
    looks = styles(result)  # of the whole result, so that a choice changes nobody's look
    if learners is not None:
        chosen, references = set(_chosen("learner", learners, result)), _references(result)
        if not chosen & references:
            chosen |= references
        looks = {name: look for name, look in looks.items() if name in chosen}
    if isinstance(scenarios, Iterable):
        result = _on_scenarios(result, _chosen("scenario", scenarios, result.setup["tasks"]))
    tasks = list(result.setup["tasks"])
    scored = {name: _scored(result, name) for name in looks}

    panels: dict[str | None, list[str]] = {}
    if len(tasks) > 1:
        whole = [name for name in looks if len(scored[name]) == len(tasks)]
        panels[None] = [name for name in whole if name not in result.failures]
    if scenarios or len(tasks) == 1:
        panels |= {task: [name for name in looks if task in scored[name]] for task in tasks}

    figure, all_axes = plots.panel_grid(len(panels))
    for axes, (task, names) in zip(all_axes, panels.items(), strict=True):
        plots.learning_curves(axes, {name: result.curve(name, task) for name in names}, looks)
        axes.set_ylabel(plots.SCORE_LABELS.get(result.score, "score"))
        plots.finish_panel(axes, task or f"Mean over {counted(len(tasks), 'scenario')}")
    drawn = [name for name in looks if any(name in names for names in panels.values())]
    plots.legend_below(figure, {_label(result, name): looks[name] for name in drawn})
    if absent := [name for name in looks if name not in panels.get(None, looks)]:
        note = f"Not in the mean, for missing or failed runs: {', '.join(absent)}"
        figure.suptitle(textwrap.fill(plots.literal(note), 60), size=plots.SMALL_TEXT)
    return figure


def _references(result: Result) -> set[str]:
    return {run.name for run in result.runs if run.seed is None}


def _scored(result: Result, name: str) -> set[str]:
    """The scenarios on which it finished a run."""
    return {run.task for run in result.runs if run.name == name and not run.error}


def _chosen(kind: str, given: str | Iterable[str], known: Iterable[str]) -> list[str]:
    listed = [given] if isinstance(given, str) or not isinstance(given, Iterable) else list(given)
    if not listed:
        raise ValueError(f"Choose at least one {kind} of: {', '.join(known)}.")
    return [one_of(kind, name, list(known)) for name in listed]


def _on_scenarios(result: Result, names: list[str]) -> Result:
    tasks = {name: result.setup["tasks"][name] for name in names}
    runs = [run for run in result.runs if run.task in tasks]
    return replace(result, setup=result.setup | {"tasks": tasks}, runs=runs)


def _label(result: Result, name: str) -> str:
    remarks = [CENTRALISED] if result.access(name) == CENTRALISED else []
    if name in result.failures:
        remarks.append(f"{counted(len(result.failures[name]), 'run')} failed")
    elif len(_scored(result, name)) < len(result.setup["tasks"]):
        remarks.append("partial")
    return f"{name} ({', '.join(remarks)})" if remarks else name
