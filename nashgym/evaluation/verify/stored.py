"""Checks on a saved result by itself: that it is a standard run, and agrees with its episodes."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from nashgym.documents import plain
from nashgym.evaluation.benchmark import adjusted
from nashgym.evaluation.ranking import Benchmark
from nashgym.evaluation.suites import CUSTOM, SUITES, find_suite
from nashgym.evaluation.training.benchmark import (
    STANDARD_STEPS,
)
from nashgym.evaluation.training.result import TrainingBenchmark
from nashgym.evaluation.training.run import Run
from nashgym.evaluation.training.task import describe, difference
from nashgym.evaluation.verify.findings import Finding, Result, finding
from nashgym.scenarios.registry import ScenarioLike, get_scenario


def tasks_of(result: Result) -> dict[str, dict[str, Any]]:
    """Its tasks, in the form of `describe`."""
    if isinstance(result, TrainingBenchmark):
        return dict(result.setup["tasks"])
    tasks = {}
    for name, evaluation in result.evaluations.items():
        setup = evaluation.setup
        keys = setup["scenario_keys"]
        tasks[name] = {
            "episodes": setup["episodes"],
            "rounds": setup["options"]["max_cycles"],
            "keys": keys and {key: value for key, value in keys.items() if key != "description"},
            "score": result._suite.scored_as,
            "opponents": setup["opponents"],
        }
    return tasks


def _task_faults(result: Result, wanted: Mapping[str, Mapping[str, Any]]) -> list[str]:
    found = tasks_of(result)
    faults = [f"no run on {name}" for name in wanted if name not in found]
    for name, task in found.items():
        if name not in wanted:
            faults.append(f"a run on {name}")
        elif other := difference(task, wanted[name]):
            sizes = f"{task['episodes']} episodes of {task['rounds']} rounds"
            faults.append(f"{name} with {other} ({sizes})")
    return faults


def check_standard(result: Result, suite: str | None) -> Iterator[Finding]:
    if isinstance(result, TrainingBenchmark):
        steps, seeds = result.setup["steps"], {result.setup["seed"]}
        faults = [] if steps == STANDARD_STEPS else [f"{steps:,}"]
        yield finding(f"The budget is {STANDARD_STEPS:,} agent steps", faults)
    else:
        seeds = {evaluation.setup["seed"] for evaluation in result.evaluations.values()}
    yield finding("Its games are those of seed 0", [f"seed {seed}" for seed in seeds - {0}])
    name = suite if result.suite == CUSTOM else result.suite
    if name is None:
        listed = ", ".join(tasks_of(result))
        fault = f"tasks that are no suite's ({listed}); to check a list, give it with --scenario"
        yield finding("It is the standard run of a suite", [fault])
        return
    wanted = {task.name: describe(task, SUITES[name]) for task in SUITES[name].tasks}
    yield finding(f"It is the standard run of {name}", _task_faults(result, wanted))
    caveat = SUITES[name].caveat.rstrip(".")
    yield finding("That suite has no successor", [caveat] if caveat else [])


def options_of_list(
    result: Result, scenarios: Sequence[ScenarioLike], opponents: Any
) -> dict[str, Any]:
    options = {"suite": list(scenarios), "score": result.score, "opponents": opponents}
    sizes = {"episodes": "episodes"}
    if isinstance(result, Benchmark):
        sizes["rounds"] = "max_cycles"
    for key, option in sizes.items():
        if len(found := {task[key] for task in tasks_of(result).values()}) == 1:
            options[option] = found.pop()
    return options


def check_list(result: Result, options: Mapping[str, Any], seed: int) -> Iterator[Finding]:
    _, suite = find_suite(options["suite"], options["score"], options["opponents"])
    suite, _ = adjusted(CUSTOM, suite, options.get("episodes"), options.get("max_cycles"), 0)
    wanted = {task.name: describe(task, suite) for task in suite.tasks}
    yield finding("It is a run on the scenarios that were given", _task_faults(result, wanted))
    repeats = [
        f"{count} of the {task.episodes} games of {task.name} are those of seed 0 again, so a run "
        "on them would show nothing about tuning"
        for task in suite.tasks
        if (count := get_scenario(task.scenario).repeated_games(seed, task.episodes))
    ]
    yield finding(f"Seed {seed} has new games", repeats)


def table_faults(result: Result, stored: Mapping[str, Any]) -> list[str]:
    """Version 1 may have other intervals and wording than today's, so only its means count."""
    computed, is_current = plain(result._stored_scores()), stored["version"] > 1
    if stored["scores"].keys() != computed["scores"].keys():
        return [f"rows for {', '.join(stored['scores'])}, and episodes for {', '.join(result)}"]
    faults = []
    for name, scores in computed["scores"].items():
        for column, estimate in scores.items():
            for part in ("mean", "low", "high") if is_current else ("mean",):
                old, new = stored["scores"][name][column][part], estimate[part]
                if not math.isclose(old or 0, new or 0, abs_tol=1e-9):
                    faults.append(f"{old} for {name}'s {column} ({part}), where they give {new}")
        if is_current and (old := stored["entries"][name]) != (new := computed["entries"][name]):
            faults.append(f"{old} for {name}, where they give {new}")
    if isinstance(result, TrainingBenchmark):
        for run in result.runs:
            if not run.error and not _is_consistent(run, result.setup):
                where = f"{run.name} on {run.task} with seed {run.seed}"
                faults.append(f"a run of {where} whose curve, episodes and steps disagree")
    return faults


def _is_consistent(run: Run, setup: Mapping[str, Any]) -> bool:
    ends = np.nanmean(run.final), np.nanmean(run.area)
    return bool(
        np.allclose(ends, [run.curve[-1], float(np.mean(run.curve[1:]))], rtol=0, atol=1e-5)
        and len(run.final) == setup["tasks"][run.task]["episodes"]
        and 0 <= run.steps <= setup["steps"]
    )


def check_seeds(result: TrainingBenchmark, name: str) -> Finding:
    """Otherwise the best seeds could have been picked, or failed runs left out."""
    runs = result._runs_of(name)
    wanted = list(range(max(len(result._seeds(name)), 2)))
    found = {t: sorted(run.seed or 0 for run in runs if run.task == t) for t in tasks_of(result)}
    faults = [f"seeds {seeds} on {task}" for task, seeds in found.items() if seeds != wanted]
    return finding(f"{name} has the training seeds 0 to {wanted[-1]} on every scenario", faults)
