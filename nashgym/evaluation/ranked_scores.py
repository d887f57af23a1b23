"""What the rankings of policies and of learners share: places, comparisons and tables."""

import os
from abc import abstractmethod
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from nashgym.evaluation import export
from nashgym.evaluation.result import Scores, look_up
from nashgym.evaluation.statistics import Estimate, Statistic, mean_of


class RankedScores(Mapping[str, Scores]):
    """Each entry's estimates, in the order of the table. An entry may lack some scenarios."""

    @property
    @abstractmethod
    def _scores(self) -> dict[str, Scores]: ...

    @property
    @abstractmethod
    def _scenarios(self) -> list[str]: ...

    @abstractmethod
    def _statistics(self, name: str) -> dict[str, Statistic]:
        """An entry's score on each scenario that it has."""

    @abstractmethod
    def access(self, name: str, /) -> str:
        """Whether the entry is "local" or "centralised"."""

    @abstractmethod
    def _is_apart(self, name: str) -> bool: ...

    @abstractmethod
    def _is_partial(self, name: str) -> bool: ...

    @abstractmethod
    def _ranking(self) -> list[list[str]]:
        """The cells of the main table, with its head."""

    @abstractmethod
    def _notes(self) -> list[str]: ...

    @abstractmethod
    def _remarks(self) -> list[str]:
        """What follows the tables: the meaning of the score, and then the notes."""

    @abstractmethod
    def _standing(self, name: str) -> dict[str, Any]:
        """What CSV and JSON files say of an entry, beside its scores."""

    def __getitem__(self, policy: str) -> Scores:
        return Scores(self._scores[look_up("policy", policy, self._scores)])

    def __iter__(self) -> Iterator[str]:
        return iter(self._scores)

    def __len__(self) -> int:
        return len(self._scores)

    def _common_scenarios(self, policy: str, other: str) -> list[str]:
        first, second = self._statistics(policy), self._statistics(other)
        if not (common := [scenario for scenario in first if scenario in second]):
            raise ValueError(f"{policy!r} and {other!r} have scores on no scenario in common.")
        return common

    def compare(self, policy: str, other: str) -> Estimate:
        """`policy`'s score less `other`'s, on the scenarios that both have, by paired episodes."""
        first, second = self._statistics(policy), self._statistics(other)
        common = self._common_scenarios(policy, other)
        return mean_of(first[scenario].minus(second[scenario]) for scenario in common).estimate()

    def rank(self, policy: str) -> int:
        """Its place, from 1, on the scenarios that it has, among all of its kind that have those.

        Where locality is checked, local and centralised entries are two kinds.
        """
        if not (own := self._statistics(policy)):
            raise ValueError(f"{policy!r} has no score. {' '.join(self._notes())}")
        rivals = (self._statistics(n) for n in self if self._is_apart(n) == self._is_apart(policy))
        return 1 + sum(
            sum(rival[scenario].value - score.value for scenario, score in own.items()) > 0
            for rival in rivals
            if own.keys() <= rival.keys()
        )

    def _rank_cell(self, name: str) -> str:
        apart = " apart" if self._is_apart(name) else ""
        part = " on its part" if self._is_partial(name) else ""
        return f"{self.rank(name)}{apart}{part}"

    def _label(self, name: str) -> str:
        return export.labelled(name, self.access(name))

    @property
    def notes(self) -> list[str]:
        """What a reader of the numbers must know."""
        return export.with_caution(self._ranking(), self._notes())

    def _by_scenario(self, intervals: bool) -> list[list[list[str]]]:
        scores = {self._label(name): own for name, own in self.items()}
        return export.score_tables(scores, self._scenarios, intervals)

    def to_text(self) -> str:
        """The ranking, each scenario's scores, and the notes."""
        return export.as_text([self._ranking(), *self._by_scenario(False)], self._remarks())

    def __repr__(self) -> str:
        return self.to_text()

    def to_markdown(self, scenarios: bool = True) -> str:
        """The ranking in Markdown, and each scenario's scores unless `scenarios` is False."""
        tables = [self._ranking(), *(self._by_scenario(True) if scenarios else ())]
        return export.as_markdown(tables, self._remarks())

    def to_csv(self) -> str:
        """A row for each entry, with each score and the ends of its interval."""
        overall = [key for key in next(iter(self.values())) if key not in self._scenarios]
        columns = [*overall, *self._scenarios]
        return export.as_csv(
            [export.csv_row(n, self[n], columns) | self._standing(n) for n in self]
        )

    def _stored_scores(self) -> dict[str, Any]:
        scores = {name: {k: e.to_dict() for k, e in own.items()} for name, own in self.items()}
        return {"scores": scores, "entries": {name: self._standing(name) for name in self}}

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write the format that the suffix names: .json, .csv, .md, .tex, .png, .pdf or .svg."""
        return export.save(self, path)
