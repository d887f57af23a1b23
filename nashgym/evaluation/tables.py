"""Estimates as text, Markdown, LaTeX and CSV. Policy names stay plain text in each."""

import csv
import io
import math
import re
from collections.abc import Container, Iterable, Mapping, Sequence
from itertools import starmap

from nashgym.evaluation.metrics import METRICS, describe
from nashgym.evaluation.statistics import Estimate

Scores = Mapping[str, Mapping[str, Estimate]]

_FIGURES = re.compile(r"[-+.\de%]+ \[[-+.\de]+, [-+.\de]+\]")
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


def cell(metric: str, estimate: Estimate | None, intervals: bool) -> str:
    if estimate is None or math.isnan(estimate.mean):
        return "-"
    scale, unit = (100, "%") if describe(metric).percent else (1, "")
    mean, low, high = (_number(scale * value) for value in estimate[:3])
    shown = intervals and low != high and not math.isnan(estimate.low)
    return f"{mean}{unit} [{low}, {high}]" if shown else f"{mean}{unit}"


def heading(metric: str, pays_rates: bool) -> str:
    described = describe(metric)
    if metric.startswith("vs_") and metric in METRICS and not pays_rates:
        return f"sum rate, {described.label}"  # or it would read as a share of the payoff
    return one_line(described.label) + " (bit)" * (described.in_payoff and pays_rates)


def grid(scores: Scores, metrics: Sequence[str], intervals: bool) -> list[list[str]]:
    """A header, then one row a policy."""
    pays_rates = not any("total_payoff" in own for own in scores.values())
    return [["policy", *(heading(metric, pays_rates) for metric in metrics)]] + [
        [one_line(name), *(cell(metric, own.get(metric), intervals) for metric in metrics)]
        for name, own in scores.items()
    ]


def plain_text(rows: Sequence[Sequence[str]], words: Container[int] = (0,)) -> str:
    """The columns that hold `words` are aligned left, and the others right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    forms = [f"{'<' if n in words else '>'}{width}" for n, width in enumerate(widths)]
    return "\n".join("  ".join(map(format, row, forms)).rstrip() for row in rows)


def markdown(
    rows: Sequence[Sequence[str]], notes: Iterable[str], words: Container[int] = (0,)
) -> str:
    def escaped(text: str) -> str:
        return re.sub(r"([\\`*_\[\]<>|~&$@:])", r"\\\1", text)

    header = [escaped(text) for text in rows[0]]
    body = [[t if _FIGURES.fullmatch(t) else escaped(t) for t in row] for row in rows[1:]]
    lines = [header, ["---" if n in words else "---:" for n in range(len(header))], *body]
    table = "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return table + "".join(f"\n{escaped(one_line(note))}\n" for note in notes)


def latex(rows: Sequence[Sequence[str]], notes: Iterable[str]) -> str:
    def typeset(column: int, text: str) -> str:
        text = text.translate(str.maketrans(_LATEX))
        return re.sub(r"\b(\d)e-0*(\d+)", r"$\1{\\times}10^{-\2}$", text) if column else text

    header, *body = (" & ".join(starmap(typeset, enumerate(row))) + r" \\" for row in rows)
    begin = r"\begin{tabular}{l" + "r" * (len(rows[0]) - 1) + "}"
    lines = [begin, r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    return "\n".join([*lines, *(f"% {one_line(note)}" for note in notes), ""])


def records(scores: Scores, metrics: Sequence[str]) -> list[dict[str, object]]:
    """One row a policy, with each metric's value and the ends of its interval."""
    rows: list[dict[str, object]] = [{"policy": name} for name in scores]
    for row, own in zip(rows, scores.values(), strict=True):
        for metric in metrics:
            values = own[metric][:3] if metric in own else (math.nan,) * 3
            row.update(zip((metric, f"{metric}_low", f"{metric}_high"), values, strict=True))
    return rows


def csv_text(rows: Sequence[Mapping[str, object]]) -> str:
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
