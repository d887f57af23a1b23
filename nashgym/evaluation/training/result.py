"""The result of `benchmark_training`: scores, learning curves, tables, a figure and files."""

import math
import os
import warnings
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.documents import json_text, plain, read_document
from nashgym.evaluation import export, statistics
from nashgym.evaluation.ranked_scores import RankedScores
from nashgym.evaluation.result import Scores
from nashgym.evaluation.statistics import Estimate, Statistic, mean_of
from nashgym.evaluation.suites import CUSTOM, SUITES, Suite
from nashgym.evaluation.training import legacy
from nashgym.evaluation.training.folder import RunFolder
from nashgym.evaluation.training.joining import joined_runs, joined_tasks
from nashgym.evaluation.training.run import INTERVALS, Run, RunKey, curve_steps
from nashgym.evaluation.training.task import standard_suite
from nashgym.policies.base import CENTRALISED, LOCAL, UNCHECKED
from nashgym.spelling import counted
from nashgym.storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-training-benchmark", 2
NOTHING_NOTICED = "no privileges noticed"


class LearningCurve(NamedTuple):
    """The mean score against agent steps, with a 95% interval over the training seeds."""

    steps: Array
    mean: Array
    low: Array
    high: Array


@dataclass(frozen=True, eq=False, repr=False)
class TrainingBenchmark(RankedScores):
    """The ranking of learners and reference policies that `benchmark_training` returns.

    `result[name]` has the estimates "score" at the budget, "area" under the learning curve, and
    one for each scenario. The area is the mean score after each tenth of the budget. Names come in
    the order of the table, which printing the result shows.

    Attributes:
        suite: The suite's name, or "custom" for a list of scenarios.
        setup: The budget in `steps`, the evaluation `seed`, the `tasks` and library `versions`.
        runs: Every run, with its `name`, `task`, `seed`, `curve`, `steps`, `seconds`, and why
            it `ended`.

    Example:
        >>> def learner(task):
        ...     yield "damped"
        >>> result = nashgym.benchmark_training(learner, ["kelly-v0"], 1000, 2, references=[])
        >>> result.curve("learner").steps[:3]
        array([  0, 100, 200])
    """

    suite: str
    setup: dict[str, Any]
    runs: list[Run]
    run_notes: list[str]
    _policies: dict[RunKey, Callable[..., Any]] = field(default_factory=dict)  # each takes `load`

    @property
    def score(self) -> str:
        """The name of the suite whose kind of score it holds."""
        return str(next(iter(self.setup["tasks"].values()))["score"])

    @property
    def _suite(self) -> Suite:
        return SUITES[self.score if self.suite == CUSTOM else self.suite]

    @cached_property
    def _finished(self) -> dict[str, dict[str, list[Run]]]:
        """The runs that have scores, by name and task."""
        found: dict[str, dict[str, list[Run]]] = {run.name: {} for run in self.runs}
        for run in self.runs:
            if not run.error:
                found[run.name].setdefault(run.task, []).append(run)
        return found

    @cached_property
    def _penalised(self) -> "TrainingBenchmark":
        """The result in which no failure helps: a failed run gets the worst scores that are known.

        Those are an untrained policy's, or those of the worst run on its task if that did worse.
        """

        def stand_in(run: Run) -> Run:
            known = [one.final for one in self.runs if one.task == run.task and not one.error]
            if not (known := [scores for scores in (*known, run.untrained) if scores]):
                return run
            worst = np.array(min(known, key=np.nanmean))
            return replace(run, error="").scored([worst] * (INTERVALS + 1))

        return replace(self, runs=[stand_in(run) if run.error else run for run in self.runs])

    def _by_seed(self, name: str, task: str, part: str) -> Array:
        """A row for each of the learner's seeds on any task, with NaN for a run that is missing."""
        seeds, runs = self._seeds(name), self._finished[name][task]
        rows = np.full((len(seeds), len(getattr(runs[0], part))), np.nan)
        rows[[seeds.index(run.seed) for run in runs]] = [getattr(run, part) for run in runs]
        return rows

    def _statistics(self, name: str, part: str = "final") -> dict[str, Statistic]:
        tasks = self._finished[one_of("name", name, self._finished)]
        mean = self._suite.mean
        return {task: mean(self._by_seed(name, task, part), name) for task in tasks}

    @cached_property
    def _scores(self) -> dict[str, Scores]:
        found = {}
        for name in self._finished:
            final, area = self._statistics(name), self._statistics(name, "area")
            parts = {"score": mean_of(final.values()), "area": mean_of(area.values()), **final}
            found[name] = Scores({key: statistic.estimate() for key, statistic in parts.items()})

        def place(name: str) -> tuple[Any, ...]:
            score, kind = found[name]["score"].mean, self._is_apart(name)
            return math.isnan(score), kind, name in self.failures, self._is_partial(name), -score

        return {name: found[name] for name in sorted(found, key=place)}

    def _runs_of(self, name: str) -> list[Run]:
        one_of("name", name, self._finished)
        return [run for run in self.runs if run.name == name]

    def _seeds(self, name: str) -> list[int | None]:
        return list(dict.fromkeys(run.seed for run in self._runs_of(name)))

    @property
    def _scenarios(self) -> list[str]:
        return list(self.setup["tasks"])

    def _is_apart(self, name: str) -> bool:
        return self._suite.local and self.access(name) == CENTRALISED

    def _is_reference(self, name: str) -> bool:
        return self._runs_of(name)[0].seed is None

    def _is_partial(self, name: str) -> bool:
        return len({run.task for run in self._runs_of(name)}) < len(self.setup["tasks"])

    def rank(self, policy: str) -> int:
        """Its place, from 1. A learner with a failed run comes after all that have none."""
        place = super().rank(policy)
        if not self.failures:
            return place
        kin = [n for n in self if self._finished[n] and self._is_apart(n) == self._is_apart(policy)]
        if policy in self.failures:
            return kin.index(policy) + 1
        whole = [run for run in self.runs if run.name not in self.failures]
        return replace(self, runs=whole).rank(policy)

    def compare(self, policy: str, other: str) -> Estimate:
        """`policy`'s score less `other`'s, on the scenarios that both have, by paired episodes.

        A failed run counts as the worst run on its scenario, or as untrained if that is worse.
        """
        for name in (policy, other):
            if not self._statistics(name):
                raise ValueError(f"{name!r} has no score. {' '.join(self._notes())}")
        return RankedScores.compare(self._penalised, policy, other)

    @property
    def failures(self) -> dict[str, list[Run]]:
        """By learner, its runs that failed. Each has its `task`, `seed` and `error`."""
        failed = [run for run in self.runs if run.error]
        return {run.name: [one for one in failed if one.name == run.name] for run in failed}

    def access(self, name: str) -> str:
        """The word "local" or "centralised", or "unchecked" if the suite does not check that."""
        found = {run.access for run in self._runs_of(name)}
        return next((word for word in (CENTRALISED, UNCHECKED) if word in found), LOCAL)

    def privileges(self, name: str) -> list[str]:
        """What it used in training beyond each link's own observations and payoffs."""
        return sorted({used for run in self._runs_of(name) for used in run.privileges})

    def policies(
        self, name: str, load: Callable[[Path], Any] | None = None
    ) -> dict[str, list[Any]]:
        """By scenario, the last policy of each of a learner's runs, as an entry for `benchmark`.

        Args:
            load: Opens a model that an earlier call saved by its own `save`, as `PPO.load` does.
        """
        found: dict[str, list[Any]] = {}
        for run in (run for run in self._runs_of(name) if not run.error):
            try:
                if run.seed is None:
                    policy = run.name
                elif run.key in self._policies:
                    policy = self._policies[run.key](load)
                else:
                    raise ValueError("a result's file holds none, so keep it in the folder `out`")
            except ValueError as error:
                where = f"{name} on {run.task} with seed {run.seed}"
                cause = str(error).rstrip(".")
                raise ValueError(f"The policy of {where} is not at hand: {cause}.") from error
            found.setdefault(run.task, []).append(policy)
        if not found:
            raise ValueError(f"{name} has no policies, since all its runs failed.")
        if name in self.failures:
            lost = counted(len(self.failures[name]), "failed run")
            warnings.warn(f"These policies leave out {lost} of {name}.", stacklevel=2)
        return found

    def probability_of_improvement(self, name: str, other: str) -> Estimate:
        """The chance that a run of `name` ends ahead of a run of `other`, on a random scenario.

        Ties count half, and a failed run loses. This is the measure of Agarwal et al. (2021), on
        these held-out episodes.
        """

        def ends(one: str, task: str) -> Array:
            runs = {run.seed: run for run in self._runs_of(one) if run.task == task}
            last = {seed: -1e300 if run.error else run.curve[-1] for seed, run in runs.items()}
            return np.array([last.get(seed, np.nan) for seed in self._seeds(one)])

        common = self._penalised._common_scenarios(name, other)
        finals = [[ends(name, task), ends(other, task)] for task in common]
        return statistics.probability_of_improvement(finals, name, other).estimate()

    def curve(self, name: str, scenario: str | None = None) -> LearningCurve:
        """The learning curve on one scenario, or by default its mean over them."""
        own = self._finished[one_of("name", name, self._finished)]
        tasks = own if scenario is None else [one_of(f"scenario of {name!r}:", scenario, own)]
        steps, curves = (
            curve_steps(self.setup["steps"]),
            [self._by_seed(name, t, "curve") for t in tasks],
        )
        points = [
            mean_of(statistics.mean_over_seeds(curve[:, n], name) for curve in curves).estimate()
            for n in range(len(steps))
        ]
        return LearningCurve(np.array(steps), *np.array(points).T[:3])

    def _notes(self) -> list[str]:
        notes = list(self.run_notes)
        notes += dict.fromkeys(f"{run.name} {note}" for run in self.runs for note in run.notes)
        for name, (first, *others) in self.failures.items():
            where = f"{counted(1 + len(others), 'run')}. On {first.task} with seed {first.seed}"
            notes.append(f"{name} failed in {where}: {first.error}")
        if self.failures:
            notes.append("A learner with failed runs ranks last, and its score is of the others.")
        for name in (
            name for name, own in self._finished.items() if own and not self._is_reference(name)
        ):
            if not any(run.steps for run in self._runs_of(name)):
                notes.append(f"{name} took no steps that could be counted.")
            if min(map(len, self._finished[name].values())) == 1:
                notes.append(f"With one seed, {name}'s interval does not cover its training.")
        return notes

    def _remarks(self) -> list[str]:
        budget = f"Scores are at {self.setup['steps']:,} agent steps; the area is their mean."
        return [f"{self._suite.meaning} Intervals are 95%.", budget, *self._notes()]

    def _training(self, name: str) -> str:
        if self._is_reference(name):
            return "-"
        used = " and ".join(self.privileges(name))
        return export.one_line(f"with {used}") if used else NOTHING_NOTICED

    def _ranking(self) -> list[list[str]]:
        rows = [["policy", "rank", "score", "area", "runs", "trained"]]
        for name, own in self.items():
            runs, is_reference = self._runs_of(name), self._is_reference(name)
            done = sum(not run.error for run in runs)
            rows.append(
                [
                    self._label(name),
                    self._rank_cell(name) if done else "-",
                    export.score_cell(own["score"]),
                    "-" if is_reference else export.score_cell(own["area"]),
                    "-" if is_reference else f"{done} of {len(runs)}".removesuffix(f" of {done}"),
                    self._training(name),
                ]
            )
        return rows

    def to_latex(self) -> str:
        """The ranking as a LaTeX tabular. A name is followed by any privileges and failures."""
        rows = [row[:4] for row in self._ranking()]
        for row, name in zip(rows[1:], self, strict=True):
            if self.privileges(name):
                row[0] += f", {self._training(name)}"
            if name in self.failures:
                row[0] += f", {len(self.failures[name])} of {len(self._runs_of(name))} runs failed"
        return export.as_latex(rows, self._remarks())

    def _standing(self, name: str) -> dict[str, Any]:
        return {
            "access": self.access(name),
            "rank": self.rank(name) if self._finished[name] else math.nan,
            "trained": self._training(name),
            "failed_runs": len(self.failures.get(name, ())),
        }

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON: the setup, the scores, and every run."""
        document = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "suite": self.suite,
            "score": self.score,
            "setup": self.setup,
            **self._stored_scores(),
            "notes": self.run_notes,
            "runs": [run.to_dict() for run in self.runs],
        }
        return dict(plain(document))

    def to_marl_eval(self) -> dict[str, Any]:
        """The learners' runs in marl-eval's layout: environment, task, algorithm, run and step.

        marl-eval needs as many runs of every learner on every task. So this has only the tasks
        that all have, and the first runs of each, as many as the learner with the fewest. A failed
        run counts as in `compare`.
        """
        counted_runs = self._penalised._finished.items()
        learners = {n: own for n, own in counted_runs if own and not self._is_reference(n)}
        tasks = [t for t in self.setup["tasks"] if all(t in own for own in learners.values())]
        count = min((len(own[task]) for own in learners.values() for task in tasks), default=0)

        def layout(run: Run) -> dict[str, Any]:
            points = enumerate(zip(curve_steps(self.setup["steps"]), run.curve, strict=True))
            steps = {f"step_{n}": {"step_count": at, "score": [score]} for n, (at, score) in points}
            final = [score for score in run.final if not math.isnan(score)]
            return steps | {"absolute_metrics": {"score": final}}

        def runs(own: list[Run]) -> dict[str, Any]:
            return {f"seed_{n}": layout(run) for n, run in enumerate(own[:count])}

        return {"nashgym": {t: {n: runs(own[t]) for n, own in learners.items()} for t in tasks}}

    def save_marl_eval(self, path: str | os.PathLike[str]) -> Path:
        """Write `to_marl_eval` as JSON."""
        return write_atomically(path, json_text(self.to_marl_eval()))

    def styles(self) -> dict[str, dict[str, Any]]:
        """Each name's Matplotlib arguments. Learners have solid lines; references lack markers."""
        from nashgym.evaluation.training import figure

        return figure.styles(self)

    def plot(
        self, scenarios: bool | Iterable[str] = True, learners: Iterable[str] | None = None
    ) -> "Figure":
        """The mean learning curves, and then each scenario's.

        Bands are 95% intervals over the training seeds, and level lines are reference policies. A
        mean is drawn only for those that finished every run on all its scenarios.

        Args:
            scenarios: False for the mean alone, or a list of the scenarios to draw and average.
            learners: The names to draw. All the references stay, unless it names some.
        """
        from nashgym.evaluation.training import figure

        return figure.plot_curves(self, scenarios, learners)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "TrainingBenchmark":
        """Open a saved .json file. It finds its policies if it lies in the folder of its runs."""
        document = read_document(path, FORMAT, 1, FORMAT_VERSION)
        with export.reporting_damage(path):
            runs, setup = [Run.from_dict(run) for run in document["runs"]], document["setup"]
            if document["version"] == 1:
                tasks = {n: legacy.upgraded_task(n, task) for n, task in setup["tasks"].items()}
                setup = setup | {"tasks": tasks}
            folders = [RunFolder(Path(path).parent / name, setup) for name in (".", "runs")]
            policies: dict[RunKey, Any] = {
                run.key: partial(folder.policy, run)
                for folder in folders
                for run in runs
                if folder.has_file(run)
            }
            result = cls(document["suite"], setup, runs, list(document["notes"]), policies)
            result.to_text()  # so that damage shows now
            result.curve(next(iter(result)))
        return result

    @classmethod
    def join(cls, results: Iterable["TrainingBenchmark"]) -> "TrainingBenchmark":
        """One ranking of separate results, which may have other learners, seeds or scenarios.

        They must share their budget, evaluation seed and score, and runs of one name their code.
        """
        if not (results := list(results)):
            raise ValueError("There are no results to join.")
        tasks = joined_tasks([result.setup for result in results])
        runs, doubts = joined_runs([result.runs for result in results])
        notes = [note for result in results for note in result.run_notes]
        whole = [r.suite for r in results if r.setup["tasks"].keys() == tasks.keys()]
        return cls(
            next((name for name in whole if name != CUSTOM), standard_suite(tasks) or CUSTOM),
            results[0].setup | {"tasks": tasks},
            runs,
            list(dict.fromkeys([*notes, *doubts])),
            {key: kept for result in results for key, kept in result._policies.items()},
        )
