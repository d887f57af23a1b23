"""`benchmark_training`: every learner on every task of a suite, with several seeds, resumable."""

import itertools
import os
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from nashgym import limits
from nashgym.checks import Array, real_number, whole_number
from nashgym.envs.functions import name_of
from nashgym.envs.options import checks_keywords
from nashgym.evaluation.benchmark import adjusted, checked_references, misfit, play_task
from nashgym.evaluation.evaluate import OnProgress, versions
from nashgym.evaluation.parallel import import_ray
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.suites import Suite, SuiteLike, Task, find_suite
from nashgym.evaluation.training import transfer
from nashgym.evaluation.training.folder import RunFolder
from nashgym.evaluation.training.program import program_of
from nashgym.evaluation.training.result import TrainingBenchmark
from nashgym.evaluation.training.run import INTERVALS, Run
from nashgym.evaluation.training.scheduler import OnScore, Scheduler
from nashgym.evaluation.training.task import Learner, describe
from nashgym.evaluation.training.train import Job
from nashgym.policies.factory import PolicyFactory, resolve
from nashgym.storage import as_path, locked_folder

STANDARD_STEPS, STANDARD_SEEDS = 1_000_000, 5
UNTRAINED = "uniform"  # what is scored until a learner has yielded a policy


@checks_keywords
def benchmark_training(
    learners: Mapping[str, Learner] | Sequence[Learner] | Learner,
    suite: SuiteLike = "training-v1",
    steps: int = STANDARD_STEPS,
    seeds: int | Iterable[int] = STANDARD_SEEDS,
    out: str | os.PathLike[str] | None = None,
    workers: int | None = None,
    *,
    score: str | None = None,
    opponents: Any = None,
    address: str | None = None,
    gpus: float = 0,
    references: Sequence[str] | None = None,
    episodes: int | None = None,
    seed: int = 0,
    on_progress: OnProgress | None = None,
    on_score: OnScore | None = None,
) -> TrainingBenchmark:
    """Train learners under a budget of steps, and rank them by their learning curves.

    A learner is a generator function. It gets a task, trains on `task.scenario` among
    `task.opponents`, and yields a policy as often as it likes. nashgym counts its steps, stops it
    at `task.steps`, and scores its latest policy after each tenth of that, as `benchmark` would.

    Args:
        learners: A dict from names to learners, or one learner or a list of them.
        suite: A suite's name, or a list of any scenarios.
        steps: The budget of each run, in agent steps. An agent step is one link acting once.
        seeds: How many training seeds, counted from 0, or a list of them.
        out: A folder that keeps each finished run and its last policy. The same call later does
            only what is missing.
        workers: How many runs go at once, each in a process of its own. By default there is one
            for each core. With 1, the runs stay in this process.
        score, opponents: For a list of scenarios, as in `benchmark`.
        address, gpus: A Ray cluster's address, and the GPUs that each run asks it for.
        references: The names of the reference policies to show. The default suits the suite.
        episodes: The most held-out episodes of a scenario, for a quick look.
        seed: Picks the held-out games. Tune on another seed than the one that you report.
        on_progress: Called with the runs done and their total.
        on_score: Called in this process with the learner's name, the scenario's, the training
            seed, the steps and the score, for each new point of a curve.

    Returns:
        A `TrainingBenchmark`, in which `result[name]["score"]` is the score at the budget, and
        `result.policies(name)` what was trained. A run that fails is reported in
        `result.failures` and by a warning.

    Example:
        >>> def learner(task):
        ...     yield "damped"  # a real learner trains on task.scenario, and yields again
        >>> result = nashgym.benchmark_training(learner, ["kelly-v0"], seeds=1, references=[])
        >>> result.rank("learner")
        1
    """
    if transfer.is_unpacking:  # or each run's process would start runs of its own
        raise RuntimeError("the learner's module calls benchmark_training when it is imported")
    suite_name, standard = find_suite(suite, score, opponents)
    if standard.episode_scores is None:
        raise ValueError(f"Learners cannot be ranked on {score or suite!r}; use 'training-v1'.")
    chosen, notes = adjusted(suite_name, standard, episodes, None, seed)
    named, seed_list = _named(learners), _seed_list(seeds)
    steps = whole_number("steps", steps, 1, limits.MAX_TRAINING_STEPS)
    if steps != STANDARD_STEPS:
        notes.append(f"Not the standard budget of {STANDARD_STEPS:,} agent steps.")
    _check_options(workers, address, gpus, on_progress=on_progress, on_score=on_score)
    shown = checked_references(references, chosen)
    if clash := named.keys() & shown:
        raise ValueError(f"{min(clash)!r} is the name of a reference policy; give yours another.")
    for name in shown:
        resolve(name)
    tasks = {task.name: describe(task, chosen) for task in chosen.tasks}
    setup = {"steps": steps, "seed": seed, "tasks": tasks}
    programs = {name: program_of(learner) for name, learner in named.items()}
    planned = [Run(n, t, s, program=programs[n]) for n in named for t in tasks for s in seed_list]

    with ExitStack() as stack:
        runs = Scheduler(planned, notes, on_progress, on_score)
        if out is not None:
            path = stack.enter_context(locked_folder(as_path(out, "out")))
            runs.resume(RunFolder(path, setup), named)
        rivals = []
        for task in chosen.tasks:
            optional = chosen.references if references is None else ()
            played = _play_references(shown, optional, task, chosen, seed)
            notes += [f"{task.name}: {note}" for note in played.run_notes]
            rivals += [_reference_run(n, played, task, chosen) for n in shown if n in played]
            yardstick = replace(played, records={n: played.records[n] for n in chosen.required})
            untrained = _episode_scores(played, UNTRAINED, chosen)
            for name, learner in named.items():
                job = Job(learner, task, chosen, yardstick, untrained, steps, out is not None)
                runs.jobs[name, task.name] = job
        runs.make(workers, address, gpus)
    return TrainingBenchmark(
        suite_name,
        setup | {"versions": versions()},
        [*(runs.done[run.key] for run in planned), *rivals],
        list(dict.fromkeys(notes)),
        runs.policies,
    )


def _named(learners: Any) -> dict[str, Learner]:
    if not isinstance(learners, Mapping):
        listed = learners if isinstance(learners, list | tuple) else [learners]
        learners = {name_of(learner): learner for learner in listed}
        if len(learners) < len(listed):
            raise ValueError("Two learners would have one name: pass a dict of names.")
    if not (learners and all(type(n) is str and callable(one) for n, one in learners.items())):
        raise ValueError(
            "learners must be a dict from names to generator functions, each of which takes a task "
            f"and yields policies, got {learners!r:.60}."
        )
    return dict(learners)


def _seed_list(seeds: int | Iterable[int]) -> list[int]:
    if not isinstance(seeds, Iterable):
        return list(range(whole_number("seeds", seeds, 1, limits.MAX_SEEDS)))
    listed = [
        whole_number("seeds", one, 0) for one in itertools.islice(seeds, limits.MAX_SEEDS + 1)
    ]
    if not 0 < len(listed) <= limits.MAX_SEEDS:
        found = "more" if listed else "none"
        raise ValueError(f"seeds must list 1 to the limit of {limits.MAX_SEEDS:,}, got {found}.")
    return list(dict.fromkeys(listed))


def _check_options(workers: int | None, address: str | None, gpus: float, **callbacks: Any) -> None:
    if workers is not None:
        whole_number("workers", workers, 1, limits.MAX_WORKERS)
    if address is not None:
        if not isinstance(address, str) or not address:
            raise ValueError(f"address must be that of a Ray cluster, got {address!r:.60}.")
        import_ray()
    if real_number("gpus", gpus, 0, limits.MAX_WORKERS) and address is None:
        raise ValueError("gpus needs the address of a Ray cluster; local runs see every GPU.")
    if gpus > 1 and gpus % 1:
        raise ValueError(f"gpus must be a fraction of one, or a whole number, got {gpus}.")
    for name, callback in callbacks.items():
        if callback is not None and not callable(callback):
            raise ValueError(f"{name} must be a function, got {callback!r:.60}.")


def _play_references(
    shown: Sequence[str], optional: Sequence[str], task: Task, suite: Suite, seed: int
) -> Evaluation:
    """An optional one is left out where it does not fit, as PTRA where there is no interference."""
    fitting = [
        name
        for name in shown
        if name not in optional or not misfit(name, [PolicyFactory(resolve(name))], task, suite)
    ]
    return play_task({name: name for name in (*fitting, UNTRAINED)}, task, suite, seed)


def _episode_scores(played: Evaluation, name: str, suite: Suite) -> Array:
    assert suite.episode_scores is not None
    return suite.episode_scores(played, name)[0]


def _reference_run(name: str, played: Evaluation, task: Task, suite: Suite) -> Run:
    record = played.records[name]
    run = Run(name, task.name, None, access=record.access, knows=record.knows)
    return run.scored([_episode_scores(played, name, suite)] * (INTERVALS + 1))
