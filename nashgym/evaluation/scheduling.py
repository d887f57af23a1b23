"""Dividing an evaluation into tasks, which run here or on workers and report their progress."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.envs.core import BatchedEnv
from nashgym.evaluation.exploitability import find_deviations, with_deviations
from nashgym.evaluation.job import Entry, EvaluationJob, kept_warnings
from nashgym.evaluation.parallel import run_tasks
from nashgym.evaluation.rollout import Record, concatenate
from nashgym.policies.planner import Planner, PlannerPolicy
from nashgym.policies.user import UserPolicy

# Episodes go in batches whose size depends on the games alone, never on the number of workers.
MOST_GAMES, MOST_ENTRIES = 100, 2**19
PLANNED_GAMES = 10  # a search is slow, and so goes in smaller parts

OnProgress = Callable[[int, int], object]


class _Traits(NamedTuple):
    batched: bool
    portable: bool  # if not, it may have a memory, and so plays here and in order
    has_planner: bool
    reads: set[str]  # which of "observation" and "reward" reach one of its seats


def _split(episodes: range, size: int) -> list[range]:
    return [episodes[first : first + size] for first in range(0, len(episodes), size)]


def _with_warnings(task: Callable[[], Any]) -> tuple[Any, list[Warning]]:
    warned: list[Warning] = []
    with kept_warnings(warned):
        result = task()
    return result, warned


class Schedule:
    """Runs `job` for every entry. `warned` gathers the warnings, wherever they arose."""

    def __init__(
        self,
        job: EvaluationJob,
        entries: Sequence[Entry],
        episodes: int,
        search: Planner | None,
        workers: int | None,
        address: str | None,
        on_progress: OnProgress | None,
    ) -> None:
        self.job, self.entries, self.search = job, entries, search
        self.workers, self.address, self.on_progress = workers, address, on_progress
        self.warned: list[Warning] = []
        env = BatchedEnv(job.scenario, **job.options)
        self.traits = [self._traits(env, entry) for entry in entries]
        size = int(np.clip(MOST_ENTRIES // env.state_space.shape[0], 1, MOST_GAMES))
        self.batches = _split(range(episodes), size)
        planned = [part for batch in self.batches for part in _split(batch, PLANNED_GAMES)]
        # By entry, the parts of those that do not play along with each batch's baselines.
        self.apart = {
            n: planned if traits.has_planner else self.batches
            for n, traits in enumerate(self.traits)
            if traits.has_planner or not traits.portable
        }
        # By entry, each link with some of the episodes in which it deviates.
        self.seats = [
            [
                (link, part)
                for link in range(env.num_links if search else 0)
                for part in _split(
                    range(link, episodes, env.num_links),
                    min(size, PLANNED_GAMES) if traits.batched else 1,
                )
            ]
            for traits in self.traits
        ]
        self.done = 0
        self.total = (
            len(self.batches) + sum(map(len, self.apart.values())) + sum(map(len, self.seats))
        )

    def _traits(self, env: BatchedEnv, entry: Entry) -> _Traits:
        opponents, copy_error = self.job.opponents, entry.factory.copy_error
        if self.search and copy_error:
            raise ValueError(
                f"exploitability needs copies of {entry.name!r}, which cannot be copied: "
                f"{copy_error}."
            )
        with self.job.named_in_errors(entry.name):
            match = self.job.match(env, entry.factory.policy, opponents and opponents.policy)
        can_be_sent = not (copy_error or (opponents and opponents.copy_error))
        has_planner = any(isinstance(seat, PlannerPolicy) for seat in match.seats)
        users = [seat for seat in match.seats if isinstance(seat, UserPolicy)]
        reads = {"observation"} if users or env.observation == "payoff" else set()
        if any(seat.original.hook("observe") for seat in users):
            reads.add("reward")
        return _Traits(match.batched, match.portable and can_be_sent, has_planner, reads)

    def run(self) -> tuple[list[Record], dict[str, Array]]:
        """Each entry's record, and the baselines."""
        played = {n: self._play_apart(n, parts) for n, parts in self.apart.items()}
        waiting = {n: entry for n, entry in enumerate(self.entries) if n not in played}
        job = self.job if waiting else replace(self.job, opponents=None)  # they may not pickle
        results = self._run_tasks(
            [
                partial(job.run, batch, waiting, {n: own[index] for n, own in played.items()})
                for index, batch in enumerate(self.batches)
            ]
        )
        by_entry = zip(*(result.records for result in results), strict=True)
        records = [concatenate(own, axis=1) for own in by_entry]
        if self.search:
            for n, entry in enumerate(self.entries):
                find = partial(find_deviations, self.job, entry, self.search)
                tasks = [partial(find, *seat) for seat in self.seats[n]]
                found = self._run_tasks(tasks, self.traits[n].portable)
                records[n] = with_deviations(records[n], found)
        solved = [result.baselines for result in results]
        return records, {name: np.concatenate([own[name] for own in solved]) for name in solved[0]}

    def _play_apart(self, n: int, parts: list[range]) -> list[Record]:
        """Entry n's record for each batch."""
        play = partial(self.job.play, self.entries[n])
        if self.traits[n].portable:
            records = [own for (own,) in self._run_tasks([partial(play, [p]) for p in parts])]
        else:
            with kept_warnings(self.warned):
                records = play(parts, self._report)
        by_start = {part.start: record for part, record in zip(parts, records, strict=True)}
        return [
            concatenate([by_start[episode] for episode in batch if episode in by_start], axis=1)
            for batch in self.batches
        ]

    def _run_tasks(self, tasks: Sequence[Callable[[], Any]], portable: bool = True) -> list[Any]:
        """Their results, in order."""
        where = (self.workers, self.address) if portable else (1, None)
        results = {}
        for index, result in run_tasks([partial(_with_warnings, task) for task in tasks], *where):
            results[index] = result
            self._report()
        self.warned += [warning for index in sorted(results) for warning in results[index][1]]
        return [results[index][0] for index in sorted(results)]

    def _report(self) -> None:
        self.done += 1
        if self.on_progress is not None:
            self.on_progress(self.done, self.total)
