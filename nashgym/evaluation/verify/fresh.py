"""Checks on a saved result against a fresh run of its entries.

A stored figure may exceed the fresh one by `sqrt(sum over sources of t^2 V (1 + n / m))`. Here V is
the fresh run's variance from one source, the episodes or the training seeds, of which that run has
n and the file m, and t is Student's quantile. So nothing in the file can widen the tolerance.
"""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.special import stdtrit

from nashgym.evaluation.statistics import ErrorSource, Statistic, mean_of, mean_over_seeds
from nashgym.evaluation.training.result import TrainingBenchmark
from nashgym.evaluation.training.run import curve_steps
from nashgym.evaluation.verify.findings import Finding, Result, finding
from nashgym.spelling import counted

# The chance that an honest entry fails each group of checks. Together they come to 3%.
SCORE_RISK, GROUP_RISK = 0.01, 0.005
LEAST_TOLERANCE = 0.01  # the precision of the tables
NARROWEST = 0.25  # of the fresh run's error over the episodes, for the file's


def _tolerance(fresh: Statistic, risk: float, seeds_ratio: float) -> float:
    """`seeds_ratio` is n / m for the training seeds, or -1 where the same weights play again."""
    terms = (
        float(stdtrit(source.degrees_of_freedom, 1 - risk))
        * math.hypot(*source.terms)
        * math.sqrt(1 + (seeds_ratio if isinstance(key, tuple) else 1))
        for key, source in fresh.errors.items()
    )
    return max(math.hypot(*terms), LEAST_TOLERANCE)


def _excesses(
    pairs: Mapping[str, tuple[Statistic, Statistic]], risk: float, seeds_ratio: float
) -> list[str]:
    """Where the first of a pair, the file's, is too far above the second."""
    faults = []
    for label, (old, new) in pairs.items():
        allowed = _tolerance(new, risk / len(pairs), seeds_ratio)
        if not old.value - new.value <= allowed:
            faults.append(
                f"{label} {old.value:z.3f} in the file and {new.value:z.3f} now, where chance "
                f"allows a gap of {allowed:.3f}"
            )
    return faults


def check_entry(result: Any, fresh: Any, name: str, seed: int) -> Iterator[Finding]:
    is_learner = isinstance(result, TrainingBenchmark)
    if is_learner:
        yield _check_failures(result, fresh, name)
    old, new = result._statistics(name), fresh._statistics(name)
    faults = [f"no score on {task} now" for task in old if task not in new]
    faults += [f"no score on {task} in the file" for task in new if task not in old]
    yield finding(f"{name} has scores on the same scenarios again", faults)
    if faults or not old:
        return
    ratio = len(fresh._seeds(name)) / len(result._seeds(name)) if is_learner else -1
    score = mean_of(old.values()), mean_of(new.values())
    both = f"{score[0].value:z.2f} in the file and {score[1].value:z.2f} on seed {seed}"
    faults = _excesses({"a score of": score}, SCORE_RISK, ratio)
    yield finding(f"{name}'s score holds, with {both}", faults)
    groups = {"score on each scenario": {f"on {t},": (old[t], new[t]) for t in old}}
    if is_learner:
        areas = (mean_of(one._statistics(name, "area").values()) for one in (result, fresh))
        groups["area"] = {"an area of": (next(areas), next(areas))}
        groups["learning curve"] = {
            f"at {steps:,} steps,": (_point(result, name, n), _point(fresh, name, n))
            for n, steps in enumerate(curve_steps(result.setup["steps"]))
        }
    for what, pairs in groups.items():
        yield finding(f"{name}'s {what} holds", _excesses(pairs, GROUP_RISK, ratio))
    faults = _narrowings(*score) + (_copied_runs(result, fresh, name) if is_learner else [])
    yield finding(f"{name}'s interval is wide enough", faults)
    yield finding(f"{name}'s labels hold", _label_faults(result, fresh, name))


def _point(result: TrainingBenchmark, name: str, number: int) -> Statistic:
    """A point of the mean curve. The scenarios share episodes, so those errors add in full."""
    by_task = (result._by_seed(name, task, "curve")[:, number] for task in result._statistics(name))
    mean = mean_of(mean_over_seeds(values, name) for values in by_task)
    errors = [run.curve_errors[number] for run in result._runs_of(name) if run.curve_errors]
    episodes = min(task["episodes"] for task in result.setup["tasks"].values())
    source = ErrorSource(np.array([np.mean(errors or 0)]), max(episodes - 1, 1))
    return mean._replace(errors={**mean.errors, "episodes": source})


def _narrowings(old: Statistic, new: Statistic) -> list[str]:
    found, wanted = (
        math.hypot(*one.errors["episodes"].terms) if "episodes" in one.errors else 0.0
        for one in (old, new)
    )
    if found >= NARROWEST * wanted or wanted < LEAST_TOLERANCE / 10:
        return []
    return [f"an error over the episodes of {found:.4f} in the file, and of {wanted:.4f} now"]


def _copied_runs(result: TrainingBenchmark, fresh: TrainingBenchmark, name: str) -> list[str]:
    """Runs with equal scores, from a learner whose fresh runs are all different."""

    def repeated(one: TrainingBenchmark) -> list[str]:
        runs = Counter((run.task, run.curve[-1]) for run in one._runs_of(name) if not run.error)
        return [f"{count} equal runs on {task}" for (task, _), count in runs.items() if count > 1]

    return [] if repeated(fresh) else repeated(result)


def _check_failures(result: TrainingBenchmark, fresh: TrainingBenchmark, name: str) -> Finding:
    from scipy.stats import fisher_exact

    old, new = (one.failures.get(name, []) for one in (result, fresh))
    table = [[len(f), len(one._runs_of(name)) - len(f)] for f, one in ((new, fresh), (old, result))]
    is_hidden = new and (not old or fisher_exact(table, "greater").pvalue < GROUP_RISK)
    faults = [f"{counted(len(new), 'failed run')} now: {new[0].error}"] if is_hidden else []
    return finding(f"{name} fails no more often than in the file's {len(old)} failed runs", faults)


def _label_faults(result: Any, fresh: Any, name: str) -> list[str]:
    def labels(one: Result) -> dict[str, Any]:
        if isinstance(one, TrainingBenchmark):
            knows = sorted({run.knows for run in one._runs_of(name) if not run.error})
            return {"access": one.access(name), "view": knows}
        record = one._record(name)
        said = {"view": record.knows, "training": record.training, "seeds": record.num_seeds}
        return {"access": record.access, **said}

    old, new = labels(result), labels(fresh)
    faults = [f"{k} {old[k]!r} in the file and {new[k]!r} now" for k in old if old[k] != new[k]]
    if isinstance(result, TrainingBenchmark):
        unsaid = sorted({*fresh.privileges(name)} - {*result.privileges(name)})
        faults += [f"that it used {one}, which the file does not say" for one in unsaid]
    return faults


def check_references(result: Result, fresh: Result, names: Sequence[str]) -> Finding:
    """A reference that is stored too low would flatter the entry."""
    faults = []
    for name in names:
        old, new = (mean_of(one._statistics(name).values()) for one in (result, fresh))
        if not abs(old.value - new.value) <= _tolerance(new, GROUP_RISK / (2 * len(names)), -1):
            faults.append(f"{old.value:z.3f} for {name} in the file, and {new.value:z.3f} now")
    return finding("The references' scores hold", faults)
