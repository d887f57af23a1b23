"""The checks by which separate training results become one."""

from collections.abc import Mapping, Sequence
from typing import Any

from nashgym.evaluation.suites import SUITES
from nashgym.evaluation.training.program import Program, doubt_about
from nashgym.evaluation.training.run import Run, RunKey
from nashgym.evaluation.training.task import difference


def joined_tasks(setups: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    first = setups[0]
    tasks: dict[str, Any] = {}
    for setup in setups:
        for key in ("steps", "seed"):
            if setup[key] != first[key]:
                found = f"{key}={first[key]:,} and {key}={setup[key]:,}"
                raise ValueError(f"Results with {found} cannot be joined.")
        for name, task in setup["tasks"].items():
            if other := difference(tasks.setdefault(name, task), task):
                raise ValueError(f"{name} has {other} in one of the results.")
    if len({SUITES[task["score"]].episode_scores for task in tasks.values()}) > 1:
        raise ValueError("Results of suites with different scores cannot be joined.")
    return tasks


def joined_runs(parts: Sequence[Sequence[Run]]) -> tuple[list[Run], list[str]]:
    """The runs of all the parts, each once, and the doubts about pooling them."""
    runs: dict[RunKey, Run] = {}
    notes = []
    for part in parts:
        earlier = list(runs.values())
        is_reference = {run.name: run.seed is None for run in earlier}
        programs: dict[str, dict[Program | None, None]] = {}
        for run in earlier:
            programs.setdefault(run.name, {})[run.program] = None
        for run in part:
            if is_reference.get(run.name, run.seed is None) != (run.seed is None):
                raise ValueError(
                    f"{run.name!r} is a learner in one result, and a reference policy in another."
                )
            kept = runs.setdefault(run.key, run)
            if run.seed is None or (kept is not run and kept.curve == run.curve != ()):
                continue
            if not (kept is run or kept.error or run.error):
                raise ValueError(
                    f"Two results have different runs of {run.name!r} on {run.task} with seed "
                    f"{run.seed}. Give the learners other names, or the runs other seeds."
                )
            notes += [_doubt(run, program) for program in programs.get(run.name, ())]
            if bool(kept.error) != bool(run.error):
                notes.append(f"{run.name} had a run that failed before, and was made again.")
                runs[run.key] = run if kept.error else kept
    return list(runs.values()), [note for note in notes if note]


def _doubt(run: Run, program: Program | None) -> str | None:
    try:
        return doubt_about(run.name, program, run.program)
    except ValueError as error:
        raise ValueError(
            f"In one of the results, {run.name!r} has {error}. Give the learners other names."
        ) from None
