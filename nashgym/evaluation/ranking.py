"""The result of a benchmark: scores, ranks, tables, a figure and files."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np

from nashgym.checks import one_of
from nashgym.documents import plain, read_document
from nashgym.evaluation import export
from nashgym.evaluation.metrics import SETTLED, distance_parts
from nashgym.evaluation.ranked_scores import RankedScores
from nashgym.evaluation.result import Evaluation, Scores
from nashgym.evaluation.rollout import Record
from nashgym.evaluation.statistics import Statistic, mean_of
from nashgym.evaluation.suites import CUSTOM, SUITES, Suite
from nashgym.policies.base import CENTRALISED
from nashgym.spelling import counted

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-benchmark", 2
_ONE_SEED = "With one training seed, an interval holds for those weights and not for the method."
_APART = "An entry that is ranked apart used more than each link's own information."


@dataclass(frozen=True, eq=False, repr=False, init=False)
class Benchmark(RankedScores):
    """The ranking that `benchmark` returns.

    `result[policy]["score"]` has `mean`, `low`, `high` and `reliable`, as has
    `result[policy][scenario]`. Policies come in the order of the table. Printing the result shows
    its tables.

    Attributes:
        suite: The suite's name, or "custom" for a list of scenarios.
        evaluations: Each scenario's `Evaluation`, for its curves and other metrics.
        misfits: For each policy that fits only part of the suite, the reason by scenario.
        score: The name of the suite whose kind of score it holds.

    Example:
        >>> result = nashgym.benchmark("damped", "classic-v1", episodes=16, references=[])
        >>> list(result), result["blind"]["score"].mean
        (['damped', 'blind'], 0.0)
    """

    suite: str
    evaluations: dict[str, Evaluation]
    misfits: dict[str, dict[str, str]]
    run_notes: list[str]
    score: str

    def __init__(
        self,
        suite: str,
        evaluations: dict[str, Evaluation],
        misfits: dict[str, dict[str, str]],
        run_notes: Iterable[str] = (),
        score: str | None = None,
        *,
        notes: Iterable[str] | None = None,
    ) -> None:
        vars(self).update(
            suite=suite,
            evaluations=evaluations,
            misfits=misfits,
            run_notes=list(run_notes if notes is None else notes),
            score=score or SUITES["nash-v1" if suite == CUSTOM else suite].scored_as,
        )

    @property
    def _suite(self) -> Suite:
        return SUITES[self.score if self.suite == CUSTOM else self.suite]

    @cached_property
    def _by_policy(self) -> dict[str, dict[str, Statistic]]:
        found: dict[str, dict[str, Statistic]] = {}
        for scenario, result in self.evaluations.items():
            for name in result:
                found.setdefault(name, {})[scenario] = self._suite.score(result, name)
        return found

    def _statistics(self, name: str) -> dict[str, Statistic]:
        return self._by_policy[one_of("policy", name, self._by_policy)]

    @cached_property
    def _scores(self) -> dict[str, Scores]:
        found = {}
        for name, own in self._by_policy.items():
            parts = {"score": mean_of(own.values()), **own}
            found[name] = Scores({key: statistic.estimate() for key, statistic in parts.items()})

        def place(name: str) -> tuple[bool, bool, float]:
            return self._is_apart(name), self._is_partial(name), -found[name]["score"].mean

        return {name: found[name] for name in sorted(found, key=place)}

    @property
    def _scenarios(self) -> list[str]:
        return list(self.evaluations)

    def _is_partial(self, name: str) -> bool:
        return name in self.misfits

    def _records(self, policy: str) -> list[Record]:
        found = [one.records[policy] for one in self.evaluations.values() if policy in one.records]
        return found or self._records(one_of("policy", policy, self))

    def _record(self, policy: str) -> Record:
        """One to describe the policy by. It is centralised if it was so on any scenario."""
        return max(self._records(policy), key=lambda record: record.access == CENTRALISED)

    def _is_apart(self, policy: str) -> bool:
        return self._suite.local and self.access(policy) == CENTRALISED

    def access(self, policy: str) -> str:
        """The word "local" or "centralised", or "unchecked" if the suite does not check that."""
        return self._record(policy).access

    def unsettled(self, policy: str) -> float:
        """The share of episodes that end over 1% from equilibrium, as a mean over the scenarios.

        In cross-play it is the share in which the policy's own link ends with over 1% regret.
        """
        metric = self._suite.curve
        ends = (distance_parts(record.samples, metric) for record in self._records(policy))
        return float(np.mean([np.mean(~(gap <= SETTLED * scale)) for gap, scale in ends]))

    def _notes(self) -> list[str]:
        suite, records = self._suite, [self._record(name) for name in self]
        trained_once = any(record.training and record.num_seeds == 1 for record in records)
        notes = [*self.run_notes, suite.caveat, _ONE_SEED if trained_once else ""]
        return [note for note in dict.fromkeys(notes) if note]

    def _remarks(self) -> list[str]:
        remarks = [f"{self._suite.meaning} Intervals are 95%."]
        if any(map(self._is_apart, self)):
            remarks.append(_APART)
        for name, reasons in self.misfits.items():
            first, reason = next(iter(reasons.items()))
            remarks.append(f"{name} does not fit {', '.join(reasons)}. On {first}: {reason}")
        return [*remarks, *self._notes()]

    def _ranking(self) -> list[list[str]]:
        rows = [["policy", "rank", "score", "unsettled", "scenarios", "sees", "trained"]]
        for name in self:
            record, total = self._record(name), len(self.evaluations)
            has_seeds = record.training or record.num_seeds > 1
            seeds = counted(record.num_seeds, "seed") if has_seeds else ""
            fitted = len(self._statistics(name))
            cells = [
                self._label(name),
                self._rank_cell(name),
                export.score_cell(self[name]["score"]),
                f"{self.unsettled(name):.0%}",
                f"partial: {fitted} of {total}" if self._is_partial(name) else f"all {total}",
                record.knows,
                ", ".join(filter(None, [record.training, seeds])) or "-",
            ]
            rows.append([export.one_line(cell) for cell in cells])
        if not self._suite.seeks_equilibrium:
            return [row[:3] + row[4:] for row in rows]
        return rows

    def to_latex(self) -> str:
        """The ranking as a LaTeX tabular, with the scenarios counted if some entry is partial."""
        ranking = self._ranking()
        width = ranking[0].index("scenarios") + bool(self.misfits)
        return export.as_latex([row[:width] for row in ranking], self._remarks())

    def _standing(self, policy: str) -> dict[str, Any]:
        rank, access = self.rank(policy), self.access(policy)
        return {"access": access, "rank": rank, "unsettled": self.unsettled(policy)}

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON: the scores, and each scenario's evaluation."""
        document = {
            "format": FORMAT,
            "version": FORMAT_VERSION,
            "suite": self.suite,
            "score": self.score,
            **self._stored_scores(),
            "misfits": self.misfits,
            "notes": self.notes,
        }
        return plain(document) | {
            "evaluations": {n: e.to_dict() for n, e in self.evaluations.items()}
        }

    def plot(self) -> "Figure":
        """The scores, and then each scenario's curves. `evaluations[name].plot` draws one."""
        from nashgym.evaluation import plots

        labels = {name: self._label(name) for name in self}
        scores = {
            f"{label} (partial)" if name in self.misfits else label: self[name]["score"]
            for name, label in labels.items()
        }
        figure, (first, *others) = plots.panel_grid(1 + len(self.evaluations))
        styles = plots.styles(self)
        plots.ranking(first, scores, list(styles.values()))
        plots.finish_panel(first, f"The {self.suite} suite")
        metric = self._suite.curve
        for axes, (scenario, result) in zip(others, self.evaluations.items(), strict=True):
            if metric == "sum_rate":
                plots.sum_rates(axes, result.records, styles)
            else:
                plots.convergence(axes, result.records, styles, metric)
            plots.finish_panel(axes, scenario)
        plots.legend_below(figure, {labels[name]: style for name, style in styles.items()})
        return figure

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Benchmark":
        """Open a saved .json file."""
        document = read_document(path, FORMAT, 1, FORMAT_VERSION)
        with export.reporting_damage(path):
            stored = document["evaluations"].items()
            evaluations = {name: Evaluation.from_dict(part) for name, part in stored}
            notes = [note for note in document["notes"] if note != export.CAUTION]
            score = document["score"] if document["version"] > 1 else None
            result = cls(document["suite"], evaluations, document["misfits"], notes, score)
            result.to_text()
        return result
