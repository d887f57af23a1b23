"""The result of a benchmark: scores, ranks, tables, a figure and files."""

import math
import os
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

from nashgym.checks import one_of
from nashgym.documents import json_text, plain, read_document
from nashgym.evaluation import tables
from nashgym.evaluation.result import PICTURES, Evaluation, Scores, look_up, write_csv
from nashgym.evaluation.scoring import RULES
from nashgym.evaluation.statistics import Estimate, Resampled, mean_of
from nashgym.storage import as_path, write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-benchmark", 1
SUFFIXES = (".json", ".csv", ".md", ".tex", *PICTURES)


@dataclass(frozen=True, eq=False, repr=False)
class Benchmark(Mapping[str, Scores]):
    """The ranking that `benchmark` returns.

    `result[policy]["score"]` has `mean`, `low` and `high`, as has `result[policy][scenario]`.
    Policies come in the order of the table. Printing the result shows its tables.

    Attributes:
        suite: The suite's name.
        evaluations: Each scenario's `Evaluation`, for its curves and other metrics.
        misfits: For each policy that fits only part of the suite, the reason by scenario.
        notes: What a reader of the numbers must know.

    Example:
        >>> result = nashgym.benchmark("damped", "classic", episodes=10, references=[])
        >>> list(result), result["blind"]["score"].mean
        (['damped', 'blind'], 0.0)
    """

    suite: str
    evaluations: dict[str, Evaluation]
    misfits: dict[str, dict[str, str]]
    notes: list[str]

    @cached_property
    def _by_scenario(self) -> dict[str, dict[str, Resampled]]:
        found: dict[str, dict[str, Resampled]] = {}
        for scenario, result in self.evaluations.items():
            for name in result:
                found.setdefault(name, {})[scenario] = RULES[self.suite].score(result, name)
        order = sorted(found, key=lambda n: (n in self.misfits, -mean_of(found[n].values()).value))
        return {name: found[name] for name in order}

    def __getitem__(self, policy: str) -> Scores:
        own = self._by_scenario[look_up("policy", policy, self._by_scenario)]
        parts = {"score": mean_of(own.values()), **own}
        return Scores({key: values.estimate() for key, values in parts.items()})

    def __iter__(self) -> Iterator[str]:
        return iter(self._by_scenario)

    def __len__(self) -> int:
        return len(self._by_scenario)

    def compare(self, policy: str, other: str) -> Estimate:
        """`policy`'s score less `other`'s, on the scenarios that both fit, with paired episodes."""
        first, second = (self._by_scenario[one_of("policy", n, self)] for n in (policy, other))
        if not (common := [scenario for scenario in first if scenario in second]):
            raise ValueError(f"{policy!r} and {other!r} fit no scenario in common.")
        return mean_of(first[scenario].minus(second[scenario]) for scenario in common).estimate()

    def rank(self, policy: str) -> int:
        """Its place, from 1, on the scenarios that it fits, among all that fit those."""
        part = self._by_scenario[one_of("policy", policy, self)].keys()
        rivals = [name for name, own in self._by_scenario.items() if part <= own.keys()]
        return 1 + sum(self.compare(name, policy).mean > 0 for name in rivals)

    def _ranking(self) -> list[list[str]]:
        rows, total = (
            [["policy", "rank", "score", "scenarios", "sees", "trained"]],
            len(self.evaluations),
        )
        for name, own in self._by_scenario.items():
            record = self.evaluations[next(iter(own))].records[name]
            seeds = len(record.samples["nash_conv"])
            trained = (record.training or "-") + f", {seeds} seeds" * (seeds > 1)
            partial = name in self.misfits
            rank = f"{self.rank(name)}{' on its part' * partial}"
            covered = f"partial: {len(own)} of {total}" if partial else f"all {total}"
            cells = name, rank, _points(self[name]["score"], True), covered, record.knows, trained
            rows.append([tables.one_line(cell) for cell in cells])
        return rows

    def _scenarios(self, intervals: bool) -> list[list[str]]:
        return [["scenario", *map(tables.one_line, self)]] + [
            [scenario, *(_points(own.get(scenario), intervals) for own in self.values())]
            for scenario in self.evaluations
        ]

    def _remarks(self) -> list[str]:
        remarks = [f"{RULES[self.suite].meaning} Intervals are 95%."]
        for name, reasons in self.misfits.items():
            first, reason = next(iter(reasons.items()))
            remarks.append(f"{name} does not fit {', '.join(reasons)}. On {first}: {reason}")
        return [*remarks, *self.notes]

    def to_text(self) -> str:
        """The ranking, each scenario's scores, and the notes."""
        ranking = tables.plain_text(self._ranking(), words=(0, 3, 4, 5))
        scenarios = tables.plain_text(self._scenarios(intervals=False))
        return "\n\n".join([ranking, scenarios, "\n".join(map(tables.one_line, self._remarks()))])

    def __repr__(self) -> str:
        return self.to_text()

    def to_markdown(self) -> str:
        """The tables of `to_text`, in Markdown and with intervals."""
        ranking = tables.markdown(self._ranking(), (), words=(0, 3, 4, 5))
        return f"{ranking}\n{tables.markdown(self._scenarios(intervals=True), self._remarks())}"

    def to_latex(self) -> str:
        """A row a policy: its score, and on how many scenarios."""
        return tables.latex([row[:4] for row in self._ranking()], self._remarks())

    def to_csv(self) -> str:
        """A row for each policy, with each score and the ends of its interval."""
        return tables.csv_text(tables.records(self, ["score", *self.evaluations]))

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON: the scores, and each scenario's evaluation."""
        scores = {name: {key: e._asdict() for key, e in own.items()} for name, own in self.items()}
        evaluations = {name: result.to_dict() for name, result in self.evaluations.items()}
        head = {"format": FORMAT, "version": FORMAT_VERSION, "suite": self.suite, "scores": scores}
        rest = {"misfits": self.misfits, "notes": self.notes}
        return {**plain(head), **rest, "evaluations": evaluations}

    def plot(self) -> "Figure":
        """The scores, and then each scenario's curves. `evaluations[name].plot` draws one."""
        from matplotlib.figure import Figure

        from nashgym.evaluation import plots

        names, count = list(self), 1 + len(self.evaluations)
        columns = min(count, 4)
        rows = math.ceil(count / columns)
        figure = Figure(figsize=(3.7 * columns, 2.9 * rows + 0.7), layout="constrained")
        first, *others = figure.subplots(rows, columns, squeeze=False).ravel()
        scores = {n + " (partial)" * (n in self.misfits): self[n]["score"] for n in names}
        plots.ranking(first, scores, "score")
        first.set_title(f"The {self.suite} suite")
        for axes, (scenario, result) in zip(others, self.evaluations.items(), strict=False):
            RULES[self.suite].draw(axes, result, names)
            axes.set_title(scenario)
        for axes in others[len(self.evaluations) :]:
            axes.remove()
        plots.legend_below(figure, names)
        return figure

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the format that the suffix names: .json, .csv, .md, .tex, .png, .pdf or .svg."""
        suffix = one_of("file suffix", as_path(path, "path").suffix.lower(), SUFFIXES)
        if suffix in PICTURES:
            from nashgym.evaluation.plots import save_figure

            return save_figure(self.plot(), path)
        if suffix == ".csv":
            return write_csv(path, self.to_csv())
        if suffix == ".json":
            return write_atomically(path, json_text(self.to_dict()))
        return write_atomically(path, self.to_markdown() if suffix == ".md" else self.to_latex())

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Benchmark":
        """Open a saved .json file."""
        document = read_document(path, FORMAT, FORMAT_VERSION)
        try:
            stored = document["evaluations"].items()
            evaluations = {name: Evaluation.from_dict(part, path) for name, part in stored}
            result = cls(document["suite"], evaluations, document["misfits"], document["notes"])
            result.to_text()
        except (LookupError, TypeError, AttributeError, StopIteration) as error:
            raise ValueError(f"{path} is damaged: {type(error).__name__} {error}.") from None
        return result


def _points(score: Estimate | None, intervals: bool) -> str:
    if score is None:
        return "-"
    shown = intervals and score.low < score.high
    return f"{score.mean:z.2f}" + f" [{score.low:z.2f}, {score.high:z.2f}]" * shown
