"""The result of an evaluation: estimates, comparisons, tables and files."""

import os
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

import numpy as np

from nashgym.checks import Array, one_of, whole_number
from nashgym.documents import plain, read_document
from nashgym.evaluation import export
from nashgym.evaluation.deviation import Deviation
from nashgym.evaluation.metrics import HEADLINE, LOWER_BOUND_NOTE, METRICS, summarise
from nashgym.evaluation.rollout import Record, arrays
from nashgym.evaluation.statistics import Estimate, Statistic
from nashgym.spelling import counted

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

FORMAT, FORMAT_VERSION = "nashgym-evaluation", 1
PANELS = {"convergence": "Convergence, with 95% intervals", "trade-off": "Last round"}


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
    interval. Its `reliable` is False if that interval may be too narrow. Printing the result shows
    its main table.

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
    def _statistics(self) -> dict[str, dict[str, Statistic]]:
        records = self.records.items()
        return {name: summarise(record.samples, self.baselines, name) for name, record in records}

    def statistic(self, policy: str, metric: str) -> Statistic:
        own = self._statistics[one_of("policy", policy, self.records)]
        return own[one_of("metric", metric, own)]

    @cached_property
    def _scores(self) -> dict[str, Scores]:
        return {
            name: Scores({metric: statistic.estimate() for metric, statistic in own.items()})
            for name, own in self._statistics.items()
        }

    def __getitem__(self, policy: str) -> Scores:
        return Scores(self._scores[look_up("policy", policy, self.records)])

    @property
    def run_notes(self) -> list[str]:
        """The notes that arose in play. Each table adds its own note on unreliable intervals."""
        return [note for note in self.notes if note != export.CAUTION]

    def with_caution(self) -> "Evaluation":
        """This result, with a note if its main table has an unreliable interval."""
        self.notes[:] = export.with_caution(self._table(None, True), self.run_notes)
        return self

    def access(self, policy: str) -> str:
        """The word "local" or "centralised", or "unchecked" if one object played all the links."""
        return self.records[one_of("policy", policy, self.records)].access

    def at_round(self, number: int) -> "Evaluation":
        """NashConv, sum rate and violation at an earlier round, counted from 1.

        Rounds 1, 2, 3, 4, 6, 8, 12 and so on have intervals, as do any given to `evaluate` as
        `rounds`. At the others only the means are known.
        """
        records = {name: record.at_round(number) for name, record in self.records.items()}
        episodes = next(iter(records.values())).samples["nash_conv"].shape[1]
        setup = self.setup | {"round": number, "episodes": episodes}
        notes = [note for note in self.run_notes if note != LOWER_BOUND_NOTE]
        return Evaluation(setup, records, {}, notes).with_caution()

    @property
    def profiles(self) -> dict[str, Array]:
        """By policy, the strategies played: (training seeds, episodes, rounds, links, ...)."""
        kept = {name: r.profiles for name, r in self.records.items() if r.profiles is not None}
        if not kept:
            raise ValueError("Only evaluate(..., keep_profiles=True) keeps profiles; files do not.")
        return kept

    def deviation(
        self, policy: str, episode: int | None = None, training_seed: int = 0
    ) -> Deviation:
        """The plan that `exploitability=True` found against a policy, which `plot()` draws.

        Args:
            policy: Its name.
            episode: Counted from 0. By default, the one with the largest `deviation_gain`.
            training_seed: Its place in the list, if the policy has several.
        """
        record = self.records[one_of("policy", policy, self.records)]
        if not record.deviations:
            raise ValueError("Only evaluate(..., exploitability=True) searches for deviations.")
        seed = whole_number("training_seed", training_seed, 0, record.num_seeds - 1)
        gains = record.samples["deviation_gain"][seed]
        largest = np.fmax(gains, -np.inf).argmax()  # NaN is the least
        n = whole_number("episode", largest if episode is None else episode, 0, len(gains) - 1)
        stored = {key: values[seed, n] for key, values in record.deviations.items()}
        return Deviation.from_stored(policy, n, stored, "sum_rate" in record.samples)

    def __iter__(self) -> Iterator[str]:
        return iter(self.records)

    def __len__(self) -> int:
        return len(self.records)

    def compare(self, policy: str, other: str, metric: str | None = None) -> Estimate:
        """`policy` less `other`, with an interval that pairs their episodes.

        The default metric is the sum rate, or in a convex game the total payoff.
        """
        metric = metric or ("sum_rate" if "sum_rate" in self.metrics() else "total_payoff")
        return self.statistic(policy, metric).minus(self.statistic(other, metric)).estimate()

    def metrics(self, wanted: Sequence[str] | None = None) -> list[str]:
        """The metrics that this evaluation has; of `wanted`, if given."""
        measured = dict.fromkeys(name for own in self._statistics.values() for name in own)
        known = [*METRICS, *(name for name in measured if name not in METRICS)]
        names = [wanted] if isinstance(wanted, str) else known if wanted is None else wanted
        return [name for name in names if one_of("metric", name, known) in measured]

    def _labels(self) -> dict[str, str]:
        return {name: export.labelled(name, self.access(name)) for name in self}

    def _table(self, metrics: Sequence[str] | None, intervals: bool) -> list[list[str]]:
        if metrics is None:
            own = (
                ("own_rate", "own_regret", "own_episode_payoff") if self.setup["opponents"] else ()
            )
            metrics = (*HEADLINE, *own, *(name for name in self.metrics() if name not in METRICS))
        shown = self.metrics(metrics)
        if "rounds" in shown and "settled" not in shown:  # a mean over few episodes would mislead
            shown.insert(shown.index("rounds"), "settled")
        rows = export.metric_table(self, shown, intervals)
        for row, label in zip(rows[1:], self._labels().values(), strict=True):
            row[0] = label
        return rows

    def to_text(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """A table with a row for each policy, and then the notes.

        Args:
            metrics: The columns, from `metrics()`. By default they are the main ones.
            intervals: Whether each value is followed by its 95% interval.
        """
        return export.as_text([self._table(metrics, intervals)], self.run_notes)

    def __repr__(self) -> str:
        return self.to_text()

    def to_markdown(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """The table of `to_text`, in Markdown."""
        return export.as_markdown([self._table(metrics, intervals)], self.run_notes)

    def to_latex(self, metrics: Sequence[str] | None = None, intervals: bool = True) -> str:
        """The table of `to_text`, as a LaTeX tabular that needs no package."""
        return export.as_latex(self._table(metrics, intervals), self.run_notes)

    def to_csv(self, metrics: Sequence[str] | None = None) -> str:
        """A row for each policy, with each metric and the ends of its interval."""
        return export.as_csv(self.csv_rows(metrics))

    def csv_rows(self, metrics: Sequence[str] | None = None) -> list[dict[str, Any]]:
        columns = self.metrics(metrics)
        return [export.csv_row(n, self[n], columns) | {"access": self.access(n)} for n in self]

    def to_dict(self) -> dict[str, Any]:
        """What `save` writes as JSON: the setup, every episode's values and the curves."""
        policies = {
            name: {"metrics": {m: e.to_dict() for m, e in self[name].items()}, **record.to_dict()}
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
        from nashgym.evaluation import plots

        is_single = panel is not None or ax is not None
        panels = [one_of("panel", panel or "convergence", PANELS)] if is_single else list(PANELS)
        figure, all_axes = plots.panel_row(len(panels)) if ax is None else (ax.figure, [ax])
        styles = plots.styles(self)
        for name, axes in zip(panels, all_axes, strict=True):
            if name == "convergence":
                plots.convergence(axes, self.records, styles)
            else:
                plots.trade_off(axes, self, self.baselines, styles)
            if not is_single:
                axes.set_title(PANELS[name])
        legend = {label: styles[name] for name, label in self._labels().items()}
        if ax is None:
            plots.legend_below(figure, legend)
            played = counted(self.setup["episodes"], "held-out episode")
            figure.suptitle(plots.literal(f"{self.setup['scenario']:.80}, {played}"))
        else:
            plots.legend_of_panel(ax, legend)
        return cast("Figure", figure)

    def save(self, path: str | os.PathLike[str], metrics: Sequence[str] | None = None) -> Path:
        """Write the format that the suffix names: .json, .csv, .md, .tex, .png, .pdf or .svg."""
        return export.save(self, path, metrics)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "Evaluation":
        """Open a saved .json file."""
        document = read_document(path, FORMAT, FORMAT_VERSION)
        with export.reporting_damage(path):
            return cls.from_dict(document)

    @classmethod
    def from_dict(cls, document: Mapping[str, Any]) -> "Evaluation":
        setup = {key: value for key, value in document.items() if key not in ("format", "version")}
        episodes, stored = setup["episodes"], setup.pop("policies").items()
        records = {name: Record.from_dict(entry, episodes) for name, entry in stored}
        baselines = arrays(setup.pop("baselines"), (episodes,))
        result = cls(setup, records, baselines, list(setup.pop("notes")))
        result.to_text()  # so that damage shows now
        for name, record in records.items():
            if record.deviations:
                result.deviation(name, episodes - 1, record.num_seeds - 1)
        return result
