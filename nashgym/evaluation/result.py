"""The result of an evaluation: estimates, comparisons, tables and files."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.documents import json_text, plain, read_document
from nashgym.evaluation import tables
from nashgym.evaluation.metrics import HEADLINE, METRICS, fractions
from nashgym.evaluation.record import Record, arrays
from nashgym.evaluation.statistics import Estimate, Resampled, bootstrap
from nashgym.spelling import counted
from nashgym.storage import as_path, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-evaluation", 1
PICTURES = (".png", ".pdf", ".svg")
PANELS = {"convergence": "Convergence, with 95% intervals", "trade-off": "Last round"}
SUFFIXES = (".json", ".csv", ".md", ".tex", *PICTURES)


class UnknownKeyError(KeyError, ValueError):
    def __str__(self) -> str:
        return str(self.args[0])


def look_up(kind: str, key: object, known: Collection[str]) -> str:
    """`one_of` for mappings, whose `in` and `get` expect a `KeyError`."""
    try:
        return one_of(kind, key, known)
    except ValueError as error:
        raise UnknownKeyError(str(error)) from None


class Scores(dict[str, Estimate]):
    """One policy's estimates, by name."""

    def __missing__(self, key: str) -> Estimate:
        if key in METRICS:
            raise UnknownKeyError(f"No episode defines {key!r}. There are: {', '.join(self)}.")
        return self[look_up("metric", key, self)]


@dataclass(frozen=True, eq=False, repr=False)
class Evaluation(Mapping[str, Scores]):
    """The scores that `evaluate` returns, by policy and then by metric.

    `result[policy][metric]` has `mean`, `episodes`, and the ends `low` and `high` of a 95%
    interval. Printing the result shows its main table.

    Attributes:
        setup: The scenario, seed, options and library versions that produced it.
        notes: What a reader of the numbers must know, such as a missing equilibrium.

    Example:
        >>> result = nashgym.evaluate(["blind", "damped"], "nash-weak-v0", 50, baselines=[])
        >>> result.compare("damped", "blind", "nash_conv").high < 0
        True
    """

    setup: dict[str, Any]
    records: dict[str, Record]
    baselines: dict[str, Array]  # each episode's sum rate
    notes: list[str]

    @cached_property
    def _resampled(self) -> dict[str, dict[str, Resampled]]:
        return {
            name: bootstrap(fractions(record.samples, self.baselines), record.stream)
            for name, record in self.records.items()
        }

    def __getitem__(self, policy: str) -> Scores:
        own = self._resampled[look_up("policy", policy, self.records)]
        return Scores({metric: values.estimate() for metric, values in own.items()})

    def at_round(self, number: int) -> "Evaluation":
        """NashConv, sum rate and violation at an earlier round, counted from 1.

        Rounds 1, 2, 3, 4, 6, 8, 12 and so on have intervals, as do any given to `evaluate` as
        `rounds`. At the others only the means are known.
        """
        records = {
            name: Record(
                record.knows,
                record.at_round(number),
                {key: values[:number] for key, values in record.curves.items()},
                record.stream,
                record.training,
            )
            for name, record in self.records.items()
        }
        episodes = next(iter(records.values())).samples["nash_conv"].shape[1]
        setup = self.setup | {"round": number, "episodes": episodes}
        return Evaluation(setup, records, {}, self.notes)

    @property
    def profiles(self) -> dict[str, Array]:
        """By policy, the strategies played: (training seeds, episodes, rounds, links, ...)."""
        kept = {name: r.profiles for name, r in self.records.items() if r.profiles is not None}
        if not kept:
            raise ValueError("Only evaluate(..., keep_profiles=True) keeps profiles; files do not.")
        return kept

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def compare(self, policy: str, other: str, metric: str | None = None) -> Estimate:
        """`policy` less `other`, with an interval that pairs their episodes.

        The default metric is the sum rate, or in a convex game the total payoff.
        """
        first, second = (self._resampled[one_of("policy", name, self)] for name in (policy, other))
        metric = metric or ("sum_rate" if "sum_rate" in first else "total_payoff")
        one_of("metric", metric, [name for name in first if name in second])
        return first[metric].minus(second[metric]).estimate()

    def metrics(self, wanted: Sequence[str] | None = None) -> list[str]:
        """The metrics that this evaluation has; of `wanted`, if given."""
        measured = dict.fromkeys(name for own in self._resampled.values() for name in own)
        known = [*METRICS, *(name for name in measured if name not in METRICS)]
        names = [wanted] if isinstance(wanted, str) else known if wanted is None else wanted
        return [name for name in names if one_of("metric", name, known) in measured]

    def _grid(self, metrics: Sequence[str] | None, intervals: bool) -> list[list[str]]:
        if metrics is None:
            own = ("own_rate", "own_regret") if self.setup["opponents"] else ()
            metrics = (*HEADLINE, *own, *(name for name in self.metrics() if name not in METRICS))
        shown = self.metrics(metrics)
        if "rounds" in shown and "settled" not in shown:  # a mean over few episodes would mislead
            shown.insert(shown.index("rounds"), "settled")
        return tables.grid(self, shown, intervals)

    def to_text(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """A table with a row for each policy, and then the notes.

        Args:
            metrics: The columns, from `metrics()`. By default they are the main ones.
            intervals: Whether each value is followed by its 95% interval.
        """
        return "\n".join([tables.plain_text(self._grid(metrics, intervals)), *self.notes])

    def __repr__(self) -> str:
        return self.to_text()

    def to_markdown(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """The table of `to_text`, in Markdown."""
        return tables.markdown(self._grid(metrics, intervals), self.notes)

    def to_latex(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """The table of `to_text`, as a LaTeX tabular that needs no package."""
        return tables.latex(self._grid(metrics, intervals), self.notes)

    def to_csv(self, metrics: Sequence[str] | None = None) -> str:
        """A row for each policy, with each metric and the ends of its interval."""
        return tables.csv_text(tables.records(self, self.metrics(metrics)))

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON: the setup, every episode's values and the curves."""
        policies = {
            name: {"metrics": {m: e._asdict() for m, e in self[name].items()}, **record.to_dict()}
            for name, record in self.records.items()
        }
        head = {"format": FORMAT, "version": FORMAT_VERSION, **self.setup, "notes": self.notes}
        return dict(plain({**head, "policies": policies, "baselines": self.baselines}))

    def plot(self, panel: str | None = None, ax: "Axes | None" = None) -> "Figure":
        """Draw both panels in a new figure, or one of them, on your own axes if you give them.

        Args:
            panel: "convergence" is relative NashConv over the rounds, and "trade-off" is the sum
                rate against it at the last round. Bands and bars are 95% intervals.
            ax: Matplotlib axes for one panel, by default "convergence".
        """
        from matplotlib.figure import Figure

        from nashgym.evaluation import plots

        names, single = list(self), panel is not None or ax is not None
        panels = [one_of("panel", panel or "convergence", PANELS)] if single else list(PANELS)
        figure: Any = ax and ax.figure
        if ax is None:
            figure = Figure(figsize=(4.8 * len(panels), 4.3), layout="constrained")
        for name, axes in zip(
            panels, [ax] if ax else np.ravel(figure.subplots(1, len(panels))), strict=True
        ):
            if name == "convergence":
                plots.convergence(
                    axes, {n: r.convergence() for n, r in self.records.items()}, names
                )
            else:
                plots.trade_off(axes, self, self.baselines)
            if not single:
                axes.set_title(PANELS[name])
        if ax is not None:
            plots.legend_of_panel(ax, names)
            return figure
        plots.legend_below(figure, names)
        played = counted(self.setup["episodes"], "held-out episode")
        figure.suptitle(plots.literal(f"{self.setup['scenario']:.80}, {played}"))
        return figure

    def save(self, path: str | os.PathLike[str], metrics: Sequence[str] | None = None) -> Path:
        """Write the format that the suffix names: .json, .csv, .md, .tex, .png, .pdf or .svg."""
        suffix = one_of("file suffix", as_path(path, "path").suffix.lower(), SUFFIXES)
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
        return cls.from_dict(read_document(path, FORMAT, FORMAT_VERSION), path)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any], path: object) -> "Evaluation":
        try:
            setup = {k: v for k, v in document.items() if k not in ("format", "version")}
            episodes = setup["episodes"]
            records = {
                name: Record.from_dict(entry, episodes, place)
                for place, (name, entry) in enumerate(setup.pop("policies").items())
            }
            baselines = arrays(setup.pop("baselines"), (episodes,))
            result = cls(setup, records, baselines, list(setup.pop("notes")))
            result.to_text()
        except (KeyError, TypeError, AttributeError, ValueError, OverflowError) as error:
            raise ValueError(f"{path} is damaged: {type(error).__name__} {error}.") from None
        return result


def write_csv(path: str | os.PathLike[str], text: str) -> Path:
    # Spreadsheets need the byte-order mark to recognise UTF-8.
    return write_atomically(path, text.encode("ascii" if text.isascii() else "utf-8-sig"))
