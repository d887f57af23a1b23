"""The result of an evaluation: estimates, comparisons, tables and files."""

import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.evaluation import tables
from nashgym.evaluation.documents import json_text, plain, read_document
from nashgym.evaluation.metrics import HEADLINE, METRICS, fractions
from nashgym.evaluation.statistics import Estimate, Resampled, bootstrap
from nashgym.storage import write_atomically

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-evaluation", 1
PICTURES = (".png", ".pdf", ".svg")
SUFFIXES = (".json", ".csv", ".md", ".tex", *PICTURES)


@dataclass(frozen=True, eq=False)
class Record:
    """What one policy did."""

    knows: str
    samples: dict[str, Array]  # (training seeds, episodes)
    curves: dict[str, Array]  # (steps,), averaged over both


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, dict[str, Estimate]]):
    """`result[policy][metric]` is an estimate with `mean`, `low`, `high` and `episodes`.

    Attributes:
        setup: The scenario, seed, options and library versions that produced it.
        notes: What a reader of the numbers must know, such as a missing equilibrium.
    """

    setup: dict[str, Any]
    records: dict[str, Record]
    baselines: dict[str, Array]  # each episode's sum rate
    notes: list[str]

    @cached_property
    def _resampled(self) -> dict[str, dict[str, Resampled]]:
        return {
            name: bootstrap(fractions(record.samples, self.baselines), stream)
            for stream, (name, record) in enumerate(self.records.items())
        }

    def __getitem__(self, policy: str) -> dict[str, Estimate]:
        return {metric: values.estimate() for metric, values in self._resampled[policy].items()}

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def compare(self, policy: str, other: str, metric: str = "sum_rate") -> Estimate:
        """`policy` less `other`, with an interval that pairs their episodes."""
        first, second = (self._resampled[one_of("policy", name, self)] for name in (policy, other))
        one_of("metric", metric, [name for name in first if name in second])
        return first[metric].minus(second[metric]).estimate()

    def metrics(self, wanted: Sequence[str] | None = None) -> list[str]:
        """The metrics that this evaluation has; of `wanted`, if given."""
        names = [wanted] if isinstance(wanted, str) else METRICS if wanted is None else wanted
        measured = {name for own in self._resampled.values() for name in own}
        return [name for name in names if one_of("metric", name, METRICS) in measured]

    def _grid(self, metrics: Sequence[str] | None, intervals: bool) -> list[list[str]]:
        if metrics is None:
            own = ("own_rate", "own_regret") if self.setup["opponents"] else ()
            metrics = (*HEADLINE, *own)
        return tables.grid(self, self.metrics(metrics), intervals)

    def to_text(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        return "\n".join([tables.plain_text(self._grid(metrics, intervals)), *self.notes])

    def __repr__(self) -> str:
        return self.to_text()

    def to_markdown(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        return tables.markdown(self._grid(metrics, intervals), self.notes)

    def to_latex(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        return tables.latex(self._grid(metrics, intervals), self.notes)

    def to_csv(self, metrics: Sequence[str] | None = None) -> str:
        return tables.csv_text(tables.records(self, self.metrics(metrics)))

    def to_dict(self) -> dict[str, Any]:
        policies = {
            name: {"metrics": {m: e._asdict() for m, e in self[name].items()}, **vars(record)}
            for name, record in self.records.items()
        }
        head = {"format": FORMAT, "version": FORMAT_VERSION, **self.setup, "notes": self.notes}
        return dict(plain({**head, "policies": policies, "baselines": self.baselines}))

    def plot(self) -> "Figure":
        """NashConv over the rounds, and sum rate against NashConv."""
        from nashgym.evaluation.plots import summary

        return summary(self)

    def save(self, path: str | os.PathLike[str], metrics: Sequence[str] | None = None) -> Path:
        """Write the format that the suffix names: .json, .csv, .md, .tex, .png, .pdf or .svg."""
        suffix = one_of("file suffix", Path(path).suffix.lower(), SUFFIXES)
        if suffix in PICTURES:
            from nashgym.evaluation.plots import save_figure

            return save_figure(self.plot(), path)
        if suffix == ".csv":
            return write_csv(path, self.to_csv(metrics))
        if suffix == ".json":
            return write_atomically(path, json_text(self.to_dict()))
        table = self.to_markdown if suffix == ".md" else self.to_latex
        return write_atomically(path, table(metrics))

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Open a saved .json file."""
        setup = read_document(path, FORMAT, FORMAT_VERSION)
        del setup["format"], setup["version"]
        try:
            episodes = setup["episodes"]
            records = {
                name: Record(
                    str(entry["knows"]),
                    _arrays(entry["samples"], (-1, episodes)),
                    _arrays(entry["curves"], (-1,)),
                )
                for name, entry in setup.pop("policies").items()
            }
            baselines = _arrays(setup.pop("baselines"), (episodes,))
            result = cls(setup, records, baselines, list(setup.pop("notes")))
            result.to_text()
        except (KeyError, TypeError, AttributeError, ValueError) as error:
            raise ValueError(f"{path} is damaged: {type(error).__name__} {error}.") from None
        return result


def _arrays(lists: Mapping[str, Any], shape: tuple[int, ...]) -> dict[str, Array]:
    return {name: np.array(values, float).reshape(shape) for name, values in lists.items()}


def write_csv(path: str | os.PathLike[str], text: str) -> Path:
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    return write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
