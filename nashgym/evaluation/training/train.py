"""Making one run in this process: the learner trains, and each tenth of its budget is scored."""

import copy
import hashlib
import signal
import threading
import time
import traceback
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, suppress
from dataclasses import asdict, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.envs.options import IMPAIRMENTS
from nashgym.evaluation.benchmark import play_task
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.suites import Suite, Task
from nashgym.evaluation.training import run as runs
from nashgym.evaluation.training.frozen import FrozenPolicy, freeze
from nashgym.evaluation.training.policy_files import PolicyFiles, as_files
from nashgym.evaluation.training.run import Run, curve_steps
from nashgym.evaluation.training.task import Learner, TrainingTask
from nashgym.policies.base import CENTRALISED
from nashgym.policies.factory import resolve
from nashgym.policies.lineup import members
from nashgym.policies.randomness import seeded_randomness
from nashgym.policies.trained import base as trained
from nashgym.policies.trained.checkpoint import PREFIX
from nashgym.scenarios.registry import get_scenario
from nashgym.step_budget import COUNTERFACTUAL, GAME_MODEL, BudgetExhausted, StepBudget, unmetered

MOST_IDLE_YIELDS = 10_000  # a learner that yields so often without a step has finished
GRACE_S = 5.0  # how long a learner may go on after its budget has refused a step
EARLIER_TRAINING = "weights trained outside the run"
_HISTORIES = {trained.THROUGH_THE_GAME: GAME_MODEL, trained.COUNTERFACTUAL: COUNTERFACTUAL}
_NAME = "learner"
_one_run_at_a_time = threading.RLock()  # a process has one budget, and one global random state


class Job(NamedTuple):
    """All that the runs of one learner on one task need.

    Attributes:
        yardstick: The play of the references that the suite's score is measured against.
        untrained: Each episode's score until the learner has yielded a policy.
        wants_files: Whether the last policy will be kept in a folder.
    """

    learner: Learner
    task: Task
    suite: Suite
    yardstick: Evaluation
    untrained: Array
    steps: int
    wants_files: bool


class Scored(NamedTuple):
    steps: int
    score: float


class Finished(NamedTuple):
    run: Run
    policy: FrozenPolicy | None = None
    files: PolicyFiles | None = None


class _RunFailed(Exception):
    """Holds what the learner or its policy raised, to tell it from an error of the caller's."""


class Training:
    """One run. `report` gets each point of the curve, and at last the finished run.

    Each point scores the last policy that was yielded by then, as it was when yielded.
    """

    def __init__(self, job: Job, run: Run, report: Callable[[Scored | Finished], object]) -> None:
        self.job, self.run, self.report = job, run, report
        self.scores: list[Array] = []
        self.latest: FrozenPolicy | None = None
        self.modules_by_value, self.is_in_learner, self.is_finished = True, False, False
        self.scoring_s, self.lock = 0.0, threading.RLock()

    def __call__(self, folder: Path, on_overrun: Callable[[], object] | None = None) -> None:
        """`folder` is for temporary files. `on_overrun` must end a learner that will not stop."""
        job, run = self.job, self.run
        assert run.seed is not None
        scenario = copy.copy(get_scenario(job.task.scenario))
        impaired = {key: value for key, value in job.task.options.items() if key in IMPAIRMENTS}
        scenario.impairments = replace(scenario.impairments, **impaired)
        key = hashlib.sha256(ascii((run.task, run.seed)).encode()).digest()[:8]
        impairments = asdict(scenario.impairments)
        try:
            self.budget = StepBudget.create(folder, job.steps, int.from_bytes(key), impairments)
        except OSError as error:
            self.report(Finished(replace(run, error=str(error), ended=runs.ERROR)))
            return
        task = TrainingTask(scenario, run.seed, job.steps)
        task.opponents = None if job.task.hides_opponents else job.task.options.get("opponents")
        scenario.step_budget, scenario.run_opponents = self.budget, task.opponents
        with _one_run_at_a_time, ExitStack() as stack:
            self._watch(stack, on_overrun or self._interrupter(stack))
            stack.enter_context(seeded_randomness([run.seed]))
            stack.enter_context(self.budget.running())
            self.started = time.process_time()
            try:
                policies = self._in_learner(job.learner, task)
                stack.callback(self._close, policies)
                self.finish(self._follow(policies))
            except BudgetExhausted:
                self.finish(runs.BUDGET)
            except _RunFailed as failure:
                self._fail(failure.args[0])

    def _watch(self, stack: ExitStack, on_overrun: Callable[[], object]) -> None:
        """The budget ends only the thread or process that steps, and others may wait for that."""
        done = threading.Event()

        def watch() -> None:
            while not done.wait(0.1):
                if (self.is_finished or self.budget.is_exhausted) and not done.wait(GRACE_S):
                    on_overrun()

        (watcher := threading.Thread(target=watch, daemon=True)).start()
        stack.callback(watcher.join)
        stack.callback(done.set)

    def _interrupter(self, stack: ExitStack) -> Callable[[], object]:
        """Only a signal ends a blocking wait, and only the main thread receives one."""
        main = threading.main_thread()
        if threading.current_thread() is not main or not hasattr(signal, "pthread_kill"):
            return lambda: None

        def interrupt(*_: object) -> None:
            if self.is_in_learner:
                raise BudgetExhausted(0)

        before = signal.signal(signal.SIGURG, interrupt)  # by default it is ignored, so harmless
        stack.callback(signal.signal, signal.SIGURG, before or signal.SIG_DFL)
        return lambda: signal.pthread_kill(main.ident or 0, signal.SIGURG)

    def _in_learner(self, call: Callable[..., Any], *arguments: Any) -> Any:
        try:
            self.is_in_learner = True
            return call(*arguments)
        except BudgetExhausted:
            raise
        except (Exception, SystemExit) as error:  # a learner may raise anything
            if self.budget.is_exhausted:  # a subprocess has ended, and its pipe has broken
                raise BudgetExhausted(0) from None
            raise _RunFailed(error) from None
        finally:
            self.is_in_learner = False

    def _close(self, policies: Any) -> None:
        with suppress(_RunFailed, BudgetExhausted), warnings.catch_warnings(action="ignore"):
            self._in_learner(getattr(policies, "close", lambda: None))

    def _follow(self, policies: Any) -> str:
        """Take the learner's policies until it must stop, and say why it did."""
        if not isinstance(policies, Iterator):
            raise _RunFailed("A learner must yield its policies, and not return one.")
        spent, idle, end = 0, 0, object()
        while not self.budget.is_exhausted:
            if (policy := self._in_learner(next, policies, end)) is end:
                return runs.BUDGET if self.budget.is_exhausted else runs.RETURNED
            with self.lock, unmetered():
                frozen, before = self._frozen(policy), spent
                spent = min(self.budget.spent, self.job.steps)
                self._note_history(policy, frozen, spent)
                self._score_points(sum(point < spent for point in curve_steps(self.job.steps)))
                self.latest, idle = frozen, idle + 1 if spent == before else 0
            if idle == MOST_IDLE_YIELDS:
                self._note(f"was stopped after {idle:,} yields in a row without a step.")
                return runs.IDLE
        return runs.BUDGET

    def _frozen(self, policy: Any) -> FrozenPolicy:
        if isinstance(policy, list | tuple | Mapping):
            raise _RunFailed(
                f"A learner must yield one policy at a time, got a {type(policy).__name__}. For a "
                "policy on each link, yield nashgym.Lineup(policies)."
            )
        try:
            policy = resolve(policy)
        except Exception as error:  # a user's class may raise anything
            raise _RunFailed(error) from None
        try:
            frozen = freeze(policy, self.modules_by_value)
            if self.latest is None:
                frozen.copy()
            return frozen
        except Exception as error:  # a user's object may raise anything when pickled
            if not self.modules_by_value:
                raise _RunFailed(
                    f"A yielded policy must be one that can be copied: {error}"
                ) from None
            self.modules_by_value, cause = False, f"{type(error).__name__}: {error}"
        frozen = self._frozen(policy)
        self._note(
            f"yields policies whose module's variables cannot be copied ({cause}). If it keeps "
            "weights there, its curve shows them too early."
        )
        return frozen

    def _note(self, note: str) -> None:
        self.run = replace(self.run, notes=(*self.run.notes, note))

    def _note_history(self, given: Any, frozen: FrozenPolicy, spent: int) -> None:
        is_installed = any(isinstance(p, str) and p.startswith(PREFIX) for p in members(given))
        if frozen.trained_steps > spent or is_installed:
            self.budget.note(EARLIER_TRAINING)
        for training in frozen.training:
            self._note_training(training)

    def _note_training(self, training: str) -> None:
        if training and training != trained.MODEL_FREE:
            self.budget.note(_HISTORIES.get(training, f"a policy trained {training}"))

    def _score_points(self, count: int) -> None:
        """Extend the curve to `count` points, with the latest policy."""
        if count <= len(self.scores):
            return
        started = time.process_time()
        scores = self.job.untrained if self.latest is None else self._played(self.latest)
        for steps in curve_steps(self.job.steps)[len(self.scores) : count]:
            self.scores.append(scores)
            self.report(Scored(steps, float(np.nanmean(scores))))
        self.scoring_s += time.process_time() - started

    def _played(self, policy: FrozenPolicy) -> Array:
        task, suite, yardstick = self.job.task, self.job.suite, self.job.yardstick
        assert suite.episode_scores is not None
        unsolved = task._replace(options={**task.options, "baselines": ()})
        try:
            played = play_task({_NAME: policy.copy()}, unsolved, suite, yardstick.setup["seed"])
        except (Exception, SystemExit) as error:  # a policy may raise anything
            raise _RunFailed(error) from None
        record = played.records[_NAME]
        if self.run.access != CENTRALISED:
            self.run = replace(self.run, access=record.access, knows=record.knows)
        for training in record.training.split(" / "):  # a lineup has one for each seat
            self._note_training(training)
        both = replace(yardstick, records=yardstick.records | played.records)
        return suite.episode_scores(both, _NAME)[0]

    def finish(self, ended: str) -> None:
        """Score the last policy, and report the run. Another thread may call this too."""
        with self.lock, unmetered():
            if self.is_finished:
                return
            if self.latest is None:
                return self._fail(
                    f"The learner yielded no policy within its {self.job.steps:,} agent steps. "
                    "Yield more often. In Stable-Baselines3, one rollout takes n_steps times the "
                    "number of slots."
                )
            try:
                self._score_points(runs.INTERVALS + 1)
            except _RunFailed as failure:
                return self._fail(failure.args[0])
            files = self._files(self.latest) if self.job.wants_files else None
            self._end(replace(self.run.scored(self.scores), ended=ended), self.latest, files)

    def _files(self, policy: FrozenPolicy) -> PolicyFiles | None:
        try:
            return as_files(policy.copy(), self.budget.spent)
        except Exception as error:  # a model's own `save` may raise anything
            self._note(f"has a last policy that could not be saved: {error}")
            return None

    def _fail(self, cause: BaseException | str) -> None:
        if isinstance(cause, BaseException):
            frame = traceback.extract_tb(cause.__traceback__)[-1]
            place = f"{Path(frame.filename).name}, line {frame.lineno}"
            cause = f"{type(cause).__name__}: {cause} ({place})"
        if self.budget.spent_on_evaluation:
            cause += f" Calls of evaluate took {self.budget.spent_on_evaluation:,} of its steps."
        with self.lock, unmetered():
            if not self.is_finished:
                self._end(replace(self.run, error=cause, ended=runs.ERROR))

    def _end(self, run: Run, *policy: Any) -> None:
        budget, notes = self.budget, list(run.notes)
        if budget.spent_on_evaluation:
            notes.append("spent part of its budget on calls of evaluate.")
        if budget.missed_a_thread:
            notes.append("ran while an older thread took steps, which were not counted.")
        run = replace(
            run,
            privileges=tuple(budget.privileges),
            steps=min(budget.spent, budget.limit),
            seconds=round(time.process_time() - self.started - self.scoring_s, 1),
            notes=tuple(notes),
        )
        self.is_finished = True
        self.report(Finished(run, *policy))
