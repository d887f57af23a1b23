"""Making a benchmark's missing runs, in processes of their own where they can go there."""

import itertools
import multiprocessing
import tempfile
import warnings
from collections.abc import Callable, Mapping
from contextlib import closing
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from nashgym.evaluation.evaluate import OnProgress
from nashgym.evaluation.training import transfer
from nashgym.evaluation.training.folder import RunFolder
from nashgym.evaluation.training.frozen import FrozenPolicy
from nashgym.evaluation.training.run import Run, RunKey, rounded
from nashgym.evaluation.training.supervisor import NotPortable, Order, supervised
from nashgym.evaluation.training.task import Learner
from nashgym.evaluation.training.train import Finished, Job, Scored, Training

OnScore = Callable[[str, str, int, int, float], object]


class Scheduler:
    """Makes the runs that are missing, and keeps what they give."""

    def __init__(
        self,
        planned: list[Run],
        notes: list[str],
        on_progress: OnProgress | None,
        on_score: OnScore | None,
    ) -> None:
        self.planned, self.notes = planned, notes
        self.on_progress, self.on_score = on_progress, on_score
        self.folder: RunFolder | None = None
        self.jobs: dict[tuple[str, str], Job] = {}
        self.done: dict[RunKey, Run] = {}
        self.policies: dict[RunKey, Callable[..., Any]] = {}

    def resume(self, folder: RunFolder, learners: Mapping[str, Learner]) -> None:
        self.folder = folder
        for planned in self.planned:
            run, note = folder.load(planned, learners[planned.name])
            if run is not None:
                self.done[run.key], self.policies[run.key] = run, partial(folder.policy, run)
            if note:
                self._tell(note)

    def make(self, workers: int | None, address: str | None, gpus: float) -> None:
        self._show_progress()
        if (workers != 1 or address is not None) and (orders := self._orders()):
            with closing(supervised(orders, workers, address, gpus)) as events:
                for run, event in events:
                    if isinstance(event, NotPortable):
                        self._stays_here(run.name, event.reason)
                    else:
                        self._take(run, event)
        for run in self._missing():
            with tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder:
                Training(self.jobs[run.name, run.task], run, partial(self._take, run))(Path(folder))

    def _missing(self) -> list[Run]:
        return [run for run in self.planned if run.key not in self.done]

    def _orders(self) -> list[Order]:
        orders = []
        for (name, task), runs in itertools.groupby(self._missing(), lambda run: run.key[:2]):
            scenario = self.jobs[name, task].task.scenario
            try:
                if multiprocessing.current_process().daemon:
                    raise ValueError("a daemon process may start no others")
                job = transfer.pack(self.jobs[name, task])
            except Exception as error:  # a user's object may raise anything when pickled
                self._stays_here(name, f"{type(error).__name__}: {error}")
            else:
                builtin = scenario if isinstance(scenario, str) else None
                orders += [Order(run, job, builtin) for run in runs]
        return orders

    def _stays_here(self, name: str, reason: str) -> None:
        self._tell(
            f"{name} cannot be sent to another process ({reason}), so it ran in the caller's, "
            "where its runs share their state and a crash would end them all."
        )

    def _tell(self, note: str) -> None:
        if note not in self.notes:
            self.notes.append(note)
            warnings.warn(note, stacklevel=2)

    def _take(self, planned: Run, event: Scored | Finished) -> None:
        if isinstance(event, Scored):
            if self.on_score is not None:
                assert planned.seed is not None
                self.on_score(planned.name, planned.task, planned.seed, *event)
            return
        run, policy, files = event
        if run.error:
            run = replace(run, untrained=rounded(self.jobs[run.name, run.task].untrained))
        if policy is not None:
            self.policies[run.key] = partial(_from_memory, policy)
        self.done[run.key] = run
        if self.folder is not None:
            try:
                self.folder.save(run, files)
            except OSError as error:  # the result still has the run
                self._tell(f"A run is missing from the folder. {error}")
        if run.error:
            message = f"{run.name} failed on {run.task}, seed {run.seed}: {run.error}"
            warnings.warn(message, stacklevel=2)
        self._show_progress()

    def _show_progress(self) -> None:
        if self.on_progress is not None:
            self.on_progress(len(self.done), len(self.planned))


def _from_memory(policy: FrozenPolicy, load: object) -> Any:
    return policy.for_caller()
