"""Results as text, Markdown, LaTeX, CSV and files. Policy names stay plain text in each."""

import csv
import io
import math
import os
import re
import textwrap
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import starmap
from pathlib import Path
from typing import Any

from nashgym.checks import one_of
from nashgym.documents import json_text
from nashgym.evaluation.metrics import LOWER_BOUNDS, METRICS, describe
from nashgym.evaluation.statistics import MIN_EPISODES, MIN_SEEDS, Estimate
from nashgym.policies.base import CENTRALISED
from nashgym.storage import as_path, write_atomically

Table = Sequence[Sequence[str]]  # a header, and then the rows

PICTURES = (".png", ".pdf", ".svg")
SUFFIXES = (".json", ".csv", ".md", ".tex", *PICTURES)
CAUTION = (
    f"An interval marked ? may be too narrow: it has a heavy tail, under {MIN_EPISODES} episodes "
    f"or under {MIN_SEEDS} seeds."
)
SCENARIOS_A_TABLE = 5  # more would not fit a screen
PAPER_COLUMN = 50  # characters, about

_WORD_COLUMNS = ("policy", "scenario", "scenarios", "sees", "trained")  # these are aligned left
_INTERVAL = re.compile(r"[-+.\de%]+ \[[-+.\de]+, [-+.\de]+\]\??")
_LATEX = {
    **{symbol: "\\" + symbol for symbol in "&%$#_{}"},
    **{symbol: "{" + symbol + "}" for symbol in "[]*"},  # these would extend a preceding \\
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _number(value: float) -> str:
    size = abs(value)
    if size == 0 or size >= 1000:
        return f"{value:.0f}"
    if size < 0.001:
        return f"{value:.0e}"
    return f"{value:.{1 if size >= 99.995 else 2 if size >= 0.1 else 3}f}"


def _with_interval(mean: str, low: str, high: str, estimate: Estimate) -> str:
    if not estimate.low < estimate.high:
        return mean
    return f"{mean} [{low}, {high}]{'' if estimate.reliable else '?'}"


def cell(metric: str, estimate: Estimate | None, intervals: bool = True) -> str:
    if estimate is None or math.isnan(estimate.mean):
        return "-"
    scale, unit = (100, "%") if describe(metric).percent else (1, "")
    mean, low, high = (_number(scale * value) for value in estimate[:3])
    is_shown = intervals and low != high
    return _with_interval(mean + unit, low, high, estimate) if is_shown else mean + unit


def score_cell(score: Estimate | None, intervals: bool = True) -> str:
    if score is None or math.isnan(score.mean):
        return "-"
    mean, low, high = (f"{value:z.2f}" for value in score[:3])
    return _with_interval(mean, low, high, score) if intervals else mean


def labelled(policy: str, access: str) -> str:
    return one_line(f"{policy} ({CENTRALISED})" if access == CENTRALISED else policy)


def heading(metric: str, in_bits: bool) -> str:
    described = describe(metric)
    if metric.startswith("vs_") and metric in METRICS and not in_bits:
        return f"sum rate, {described.label}"  # or it would read as a share of the payoff
    units = ["bit"] if described.in_payoff and in_bits else []
    if metric in LOWER_BOUNDS:
        units.append("lower bound")
    return one_line(f"{described.label} ({', '.join(units)})" if units else described.label)


def metric_table(
    scores: Mapping[str, Mapping[str, Estimate]], metrics: Sequence[str], intervals: bool = True
) -> list[list[str]]:
    in_bits = not any("total_payoff" in own for own in scores.values())
    return [["policy", *(heading(metric, in_bits) for metric in metrics)]] + [
        [one_line(name), *(cell(metric, own.get(metric), intervals) for metric in metrics)]
        for name, own in scores.items()
    ]


def score_tables(
    scores: Mapping[str, Mapping[str, Estimate]], scenarios: Sequence[str], intervals: bool
) -> list[list[list[str]]]:
    """A row a policy and a column a scenario, in as many tables as that takes."""
    count = math.ceil(len(scenarios) / math.ceil(len(scenarios) / SCENARIOS_A_TABLE))
    return [
        [["policy", *map(one_line, some)]]
        + [
            [name, *(score_cell(own.get(s), intervals) for s in some)]
            for name, own in scores.items()
        ]
        for some in (scenarios[first : first + count] for first in range(0, len(scenarios), count))
    ]


def with_caution(rows: Table, notes: Iterable[str]) -> list[str]:
    """The notes, and the meaning of the mark if some interval in the rows has it."""
    is_marked = any(text.endswith("]?") for row in rows for text in row[1:])
    return [*map(one_line, notes), *([CAUTION] if is_marked else [])]


def as_text(tables: Sequence[Table], notes: Iterable[str]) -> str:
    def aligned(rows: Table) -> str:
        sides = ["<" if name in _WORD_COLUMNS else ">" for name in rows[0]]
        widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
        forms = [f"{side}{width}" for side, width in zip(sides, widths, strict=True)]
        return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in rows)

    remarks = with_caution([row for rows in tables for row in rows], notes)
    gap = "\n" if len(tables) > 1 else ""
    return "\n".join(["\n\n".join(map(aligned, tables)) + gap, *remarks]).rstrip("\n")


def _markdown_escaped(text: str) -> str:
    """Python-Markdown would show the backslash before some characters, so those become entities."""
    text = re.sub(r"([\\`*_\[\]|])", r"\\\1", text)
    # A colon matters only where it could begin a link's address or an emoji's name.
    return re.sub(r"[<>~&$@]|:(?=//|[\w+\\-]+:)", lambda found: f"&#{ord(found[0])};", text)


def as_markdown(tables: Sequence[Table], notes: Iterable[str]) -> str:
    def table(rows: Table) -> str:
        header, *body = (
            [text if _INTERVAL.fullmatch(text) else _markdown_escaped(text) for text in row]
            for row in rows
        )
        rule = ["---" if name in _WORD_COLUMNS else "---:" for name in rows[0]]
        return "".join(f"| {' | '.join(line)} |\n" for line in [header, rule, *body])

    remarks = with_caution([row for rows in tables for row in rows], notes)
    return "\n".join([*map(table, tables), *(f"{_markdown_escaped(n)}\n" for n in remarks)])


def as_latex(rows: Table, notes: Iterable[str]) -> str:
    """A table too wide for a paper's column has its intervals beneath, and its heads wrapped."""

    def typeset(column: int, text: str) -> str:
        text = text.translate(str.maketrans(_LATEX))
        return re.sub(r"\b(\d)e-0*(\d+)", r"$\1{\\times}10^{-\2}$", text) if column else text

    def wrapped(head: str) -> str:
        lines = textwrap.wrap(head, 11, break_long_words=False)
        return r"\shortstack[r]{" + r"\\".join(lines) + "}" if len(lines) > 1 else head

    def stacked(row: list[str]) -> list[list[str]]:
        means, _, ends = zip(*(text.partition(" {[}") for text in row[1:]), strict=True)
        small = [rf"\scriptsize{{[}}{end}" if end else "" for end in ends]
        return [[row[0], *means], ["", *small]] if any(ends) else [[row[0], *means]]

    head, *body = (list(starmap(typeset, enumerate(row))) for row in rows)
    columns = "l" + "r" * (len(head) - 1)
    if sum(max(map(len, column)) + 2 for column in zip(*rows, strict=True)) > PAPER_COLUMN:
        head, body = list(map(wrapped, head)), [line for row in body for line in stacked(row)]
        columns = "@{}" + r"@{\enspace}".join(columns) + "@{}"
    first, *others = (" & ".join(row) + r" \\" for row in (head, *body))
    lines = [rf"\begin{{tabular}}{{{columns}}}", r"\hline", first, r"\hline", *others, r"\hline"]
    remarks = (f"% {note}" for note in with_caution(rows, notes))
    return "\n".join([*lines, r"\end{tabular}", *remarks, ""])


def csv_row(policy: str, scores: Mapping[str, Estimate], columns: Sequence[str]) -> dict[str, Any]:
    """Each value with the ends of its interval, and then the names of the unreliable ones."""
    row: dict[str, Any] = {"policy": policy}
    for name in columns:
        values = scores[name][:3] if name in scores else (math.nan,) * 3
        row.update(zip((name, f"{name}_low", f"{name}_high"), values, strict=True))
    unreliable = [name for name in columns if name in scores and not scores[name].reliable]
    row["unreliable_intervals"] = " ".join(unreliable)
    if bounds := [name for name in columns if name in LOWER_BOUNDS]:
        row["lower_bounds"] = " ".join(bounds)
    return row


def as_csv(rows: Sequence[Mapping[str, object]]) -> str:
    def inert(value: object) -> object:
        if isinstance(value, str):  # a spreadsheet runs a cell that starts like a formula
            text = one_line(value)
            return f"'{text}" if text.lstrip().startswith(tuple("=+-@")) else text
        return "" if isinstance(value, float) and math.isnan(value) else value

    output, columns = io.StringIO(), list(dict.fromkeys(key for row in rows for key in row))
    writer = csv.DictWriter(output, columns, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    writer.writeheader()
    writer.writerows({key: inert(value) for key, value in row.items()} for row in rows)
    return output.getvalue()


def csv_bytes(text: str) -> bytes:
    """Spreadsheets need the byte-order mark to recognise UTF-8."""
    return text.encode("ascii" if text.isascii() else "utf-8-sig")


def save_figure(figure: Any, path: str | os.PathLike[str]) -> Path:
    import matplotlib

    picture = io.BytesIO()
    with matplotlib.rc_context({"pdf.fonttype": 42}):  # TrueType: publishers refuse Type 3
        figure.savefig(picture, format=Path(path).suffix[1:].lower(), dpi=130)
    return write_atomically(path, picture.getvalue())


def save(result: Any, path: str | os.PathLike[str], *table_arguments: Any) -> Path:
    """Write a result in the format that the suffix names, by its `to_*` and `plot` methods."""
    suffix = one_of("file suffix", as_path(path, "path").suffix.lower(), SUFFIXES)
    if suffix in PICTURES:
        return save_figure(result.plot(), path)
    if suffix == ".json":
        return write_atomically(path, json_text(result.to_dict()))
    if suffix == ".csv":
        return write_atomically(path, csv_bytes(result.to_csv(*table_arguments)))
    table = result.to_markdown if suffix == ".md" else result.to_latex
    return write_atomically(path, table(*table_arguments))


@contextmanager
def reporting_damage(path: object) -> Iterator[None]:
    """Whatever goes wrong while a stored document is taken apart becomes a `ValueError`."""
    try:
        yield
    except (LookupError, TypeError, AttributeError, ValueError, ArithmeticError) as error:
        raise ValueError(f"{path} is damaged: {type(error).__name__} {error}.") from None
