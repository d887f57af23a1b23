"""One training run: a learner, a scenario and a seed, scored along the way."""

import copy
import tempfile
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import cloudpickle
import numpy as np

from nashgym.checks import Array
from nashgym.envs.options import IMPAIRMENTS
from nashgym.evaluation.benchmark import play_task
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.suites import Suite, Task
from nashgym.policies.base import CENTRALISED
from nashgym.policies.copies import Snapshot, fixed_randomness
from nashgym.policies.factory import resolve
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import get_scenario
from nashgym.step_budget import BudgetExhausted, StepBudget, unmetered

INTERVALS = 10  # a learning curve has a point at the start, and one after each tenth of the budget
UNTRAINED = "uniform"  # what is scored until a learner has yielded a policy
MOST_IDLE_YIELDS = 1000  # a learner that yields so often without a step has finished
DECIMALS = 6  # of the stored scores
_NAME = "learner"


class TrainingTask(NamedTuple):
    """What a learner is given.

    Attributes:
        scenario: The scenario to train on. The steps of its environments count against the budget.
        seed: The training seed.
        steps: The budget, in agent steps. An agent step is one link acting once.
    """

    scenario: Scenario
    seed: int
    steps: int


Learner = Callable[[TrainingTask], Iterator[Any]]


@dataclass(frozen=True)
class Run:
    """The scores of one learner on one task with one seed. A reference policy has no seed.

    Attributes:
        curve: The mean score at each of `curve_steps`.
        final, area: Each episode's score at the budget, and its mean over the curve's later points.
            They are NaN for an episode that the suite leaves out.
        access, knows: What its policies had access to in play.
        privileges: What it used in training beyond each link's observations and payoffs.
        steps: The agent steps that it took.
        seconds: The processor time that it took to train.
        error: Why it failed, if it did. It then has no scores.
    """

    name: str
    task: str
    seed: int | None
    curve: tuple[float, ...] = ()
    final: tuple[float, ...] = ()
    area: tuple[float, ...] = ()
    access: str = ""
    knows: str = ""
    privileges: tuple[str, ...] = ()
    steps: int = 0
    seconds: float = 0.0
    error: str = ""

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Run":
        scores = {
            key: tuple(np.array(stored[key], float).reshape(len(stored[key])).tolist())
            for key in ("curve", "final", "area")
        }
        run = cls(**{**stored, **scores, "privileges": tuple(stored["privileges"])})
        if not run.error and (len(run.curve) != INTERVALS + 1 or len(run.final) != len(run.area)):
            raise ValueError(f"the scores of {run.name!r} on {run.task} are cut short")
        return run


def curve_steps(budget: int) -> list[int]:
    return [budget * n // INTERVALS for n in range(INTERVALS + 1)]


def _scored_run(run: Run, scores: list[Array]) -> Run:
    """`scores` has each episode's score at each point of the curve."""

    def stored(values: Array) -> tuple[float, ...]:
        return tuple(values.round(DECIMALS).tolist())

    curve, area = np.nanmean(scores, axis=1), np.mean(scores[1:], axis=0)
    return replace(run, curve=stored(curve), final=stored(scores[-1]), area=stored(area))


def reference_runs(result: Evaluation, task: Task, suite: Suite) -> list[Run]:
    """A flat curve for each of the policies in a task's evaluation."""
    assert suite.episode_scores is not None
    return [
        _scored_run(
            Run(name, task.name, None, access=record.access, knows=record.knows),
            [suite.episode_scores(result, name)[0]] * (INTERVALS + 1),
        )
        for name, record in result.records.items()
    ]


def train_and_score(
    run: Run, learner: Learner, task: Task, suite: Suite, yardstick: Evaluation, steps: int
) -> Run:
    """Fill in `run`. `yardstick` has what the suite's score is measured against.

    Each point of the curve scores the last policy that was yielded by then, as it was when yielded.
    """
    assert suite.episode_scores is not None
    assert run.seed is not None
    unsolved = task._replace(options={**task.options, "baselines": ()})
    scores: list[Array] = []
    with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
        budget = StepBudget.create(Path(folder), steps, run.seed)
        scenario = copy.copy(get_scenario(task.scenario))
        impaired = {key: value for key, value in task.options.items() if key in IMPAIRMENTS}
        scenario.impairments = replace(scenario.impairments, **impaired)
        scenario.step_budget = budget
        seconds = time.process_time()
        try:
            with fixed_randomness((), [run.seed]), budget.running():
                policies = _yielded(learner, TrainingTask(scenario, run.seed, steps), budget)
                for policy, points in _at_curve_points(policies, steps):
                    started = time.process_time()
                    with unmetered():
                        seed = yardstick.setup["seed"]
                        played = play_task({_NAME: policy}, unsolved, suite, seed)
                    both = replace(yardstick, records=yardstick.records | played.records)
                    scores += [suite.episode_scores(both, _NAME)[0]] * points
                    if run.access != CENTRALISED:
                        record = played.records[_NAME]
                        run = replace(run, access=record.access, knows=record.knows)
                    seconds += time.process_time() - started
            run = _scored_run(run, scores)
        except (Exception, SystemExit) as error:  # a learner may raise anything
            frame = traceback.extract_tb(error.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            run = replace(run, error=f"{type(error).__name__}: {error} ({place})")
        seconds = round(time.process_time() - seconds, 1)
        return replace(
            run, privileges=tuple(budget.privileges), steps=budget.spent, seconds=seconds
        )


def _yielded(learner: Learner, task: TrainingTask, budget: StepBudget) -> Iterator[tuple[int, Any]]:
    """Each policy that the learner yields, with the steps spent by then, until it must stop."""

    policies, spent, idle = None, 0, 0
    try:
        policies = learner(task)
        if not isinstance(policies, Iterator):
            raise ValueError("A learner must yield its policies, and not return one.")
        while idle < MOST_IDLE_YIELDS and not budget.is_exhausted:
            policy = next(policies)
            idle, spent = (idle + 1 if budget.spent == spent else 0), budget.spent
            yield spent, policy
    except (StopIteration, BudgetExhausted):
        pass
    except Exception:
        if not budget.is_exhausted:  # otherwise a subprocess has ended, and its pipe has broken
            raise
    finally:
        with suppress(Exception, BudgetExhausted), warnings.catch_warnings(action="ignore"):
            getattr(policies, "close", lambda: None)()


def _at_curve_points(policies: Iterator[tuple[int, Any]], steps: int) -> Iterator[tuple[Any, int]]:
    """Each policy that was the latest at some points of the curve, with the number of those."""
    waiting, latest, has_yielded = curve_steps(steps), cloudpickle.dumps(Snapshot(UNTRAINED)), False
    for spent, policy in policies:
        try:  # the learner goes on to change its object, so keep it as it is now
            following = cloudpickle.dumps(Snapshot(resolve(policy)))
        except (TypeError, RuntimeError) as error:
            raise ValueError(f"A yielded policy must be one that can be copied: {error}") from None
        if passed := sum(point < spent for point in waiting[:-1]):
            yield cloudpickle.loads(latest).copy(), passed
        waiting, latest, has_yielded = waiting[passed:], following, True
    if not has_yielded:
        raise ValueError(
            f"The learner yielded no policy within its {steps:,} agent steps. Yield more often. In "
            "Stable-Baselines3, one rollout takes n_steps times the number of slots."
        )
    yield cloudpickle.loads(latest).copy(), len(waiting)
