"""`sweep`: one evaluation for each combination of parameters and seed, resumable."""

import itertools
import os
import pickle
from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from nashgym.checks import whole_number
from nashgym.documents import json_text, plain, read_document
from nashgym.envs.core import DEFAULT_SCENARIO, OPTIONS, Core
from nashgym.evaluation import tables
from nashgym.evaluation.evaluate import evaluate, named_runs
from nashgym.evaluation.parallel import run_tasks
from nashgym.evaluation.result import Evaluation, write_csv
from nashgym.evaluation.rollout import first_sum_rate
from nashgym.policies.reference import make_player
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.storage import write_atomically

FORMAT, FORMAT_VERSION = "nashgym-sweep", 1


class Point(NamedTuple):
    parameters: dict[str, Any]
    seed: int
    result: Evaluation


def sweep(
    policies: Mapping[str, Any] | Sequence[str] | str,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    parameters: Mapping[str, Iterable[Any]] | None = None,
    seeds: Iterable[int] = (0,),
    *,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    address: str | None = None,
    on_progress: Callable[[int, int], object] | None = None,
    **arguments: Any,
) -> list[Point]:
    """Evaluate at every combination of `parameters`, for each seed.

    Args:
        parameters: Lists of values, by scenario key (such as "gains.cross_db") or by option of
            the environment.
        out: A folder that keeps each finished evaluation, and `results.csv` at the end. The same
            call later does only what is missing.
        **arguments: For `evaluate`. Every evaluation gets its own copy of the policies.
    """
    runs, base = named_runs(policies), get_scenario(scenario)
    grid = {key: _listed(key, values) for key, values in (parameters or {}).items()}
    seeds = [whole_number("seeds", seed, 0) for seed in _listed("seeds", seeds)]
    settings = [
        dict(zip(grid, values, strict=True)) for values in itertools.product(*grid.values())
    ]
    variants = [_variant(base, setting) for setting in settings]
    copies = cloudpickle.dumps((runs, arguments))
    tasks = [partial(_evaluate, copies, *variant, seed) for variant in variants for seed in seeds]

    results: dict[int, Evaluation] = {}
    if out is not None:
        plan = {
            "parameters": list(grid.items()),
            "seeds": seeds,
            "arguments": _described(arguments),
        }
        plan |= {"policies": list(_described(runs).items()), "scenario_keys": base.table}
        fingerprint = _fingerprint(runs, variants[0][0])
        results = _finished_parts(Path(out), plain(plan), fingerprint, len(tasks))
    missing = [number for number in range(len(tasks)) if number not in results]
    for index, result in run_tasks([tasks[number] for number in missing], workers, address):
        results[missing[index]] = result
        if out is not None:
            result.save(_part_path(Path(out), missing[index]))
        if on_progress is not None:
            on_progress(len(results), len(tasks))
    labels = itertools.product(settings, seeds)
    points = [Point(setting, seed, results[n]) for n, (setting, seed) in enumerate(labels)]
    if out is not None:
        write_csv(Path(out) / "results.csv", tables.csv_text(rows(points)))
    return points


def rows(points: Iterable[Point]) -> list[dict[str, Any]]:
    return [
        {**point.parameters, "seed": point.seed, **row}
        for point in points
        for row in tables.records(point.result, point.result.metrics())
    ]


def _listed(name: str, values: Any) -> list[Any]:
    listed = [] if isinstance(values, str) or not isinstance(values, Iterable) else list(values)
    if not listed:
        raise ValueError(f"{name} must be a list of values to try, got {values!r:.60}.")
    return list(plain(listed))


def _variant(base: Scenario, setting: Mapping[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    options = {key: value for key, value in setting.items() if key in OPTIONS}
    scenario = get_scenario(base, **{k: v for k, v in setting.items() if k not in options})
    Core(scenario, **options)  # so that a bad value fails now, and not hours in
    return scenario, options


def _evaluate(copies: bytes, scenario: Scenario, options: dict[str, Any], seed: int) -> Evaluation:
    policies, arguments = pickle.loads(copies)  # made by this very sweep, never read from a file
    result = evaluate(policies, scenario, seed=seed, workers=1, **{**arguments, **options})
    result.metrics()  # resample here, in the worker
    return result


def _described(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {key: _described(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_described(item) for item in value]
    return "a policy" if callable(value) or hasattr(value, "predict") else value


def _fingerprint(runs: Mapping[str, Sequence[Any]], scenario: Scenario) -> list[float]:
    """First-step sum rates, which differ if the channels or a checkpoint's weights do."""
    stored = [p for some in runs.values() for p in some if not isinstance(p, str)]
    players = [make_player(policy) for policy in ("uniform", *stored)]
    return [
        first_sum_rate(Core(scenario, observation=p.observation), p) for p in players if p.portable
    ]


def _part_path(folder: Path, number: int) -> Path:
    return folder / f"part-{number:05}.json"


def _finished_parts(
    folder: Path, plan: dict[str, Any], fingerprint: list[float], count: int
) -> dict[int, Evaluation]:
    manifest = folder / "sweep.json"
    if not any(folder.glob("part-*.json")) and not (folder / "results.csv").exists():
        document = {"format": FORMAT, "version": FORMAT_VERSION, **plan, "fingerprint": fingerprint}
        write_atomically(manifest, json_text(document))
    if not manifest.exists():
        raise ValueError(f"{folder} holds results but no sweep.json; choose another folder.")
    stored = read_document(manifest, FORMAT, FORMAT_VERSION)
    changed = [key for key, value in plan.items() if stored.get(key) != value]
    earlier = np.array(stored.get("fingerprint", []), float)
    if earlier.shape != (len(fingerprint),) or not np.allclose(earlier, fingerprint, 1e-5, 0):
        changed.append("channels or weights")
    if changed:
        raise ValueError(f"{folder} holds a sweep with other {changed[0]}; choose another folder.")
    paths = {number: _part_path(folder, number) for number in range(count)}
    return {number: Evaluation.load(path) for number, path in paths.items() if path.exists()}
