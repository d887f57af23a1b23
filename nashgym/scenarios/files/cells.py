"""The rows and numbers of delimited text, whichever separator and decimal mark it uses."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import islice
from typing import NamedTuple

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie
_COMMENT = re.compile(r"\s*(#(?![A-Z/0]+[!?]|N/A)|%|```)")
_MISSING = re.compile(r"n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([,.'\s]\d{3})+([.,]\d+)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_INNER_SIGN = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.])")
_SAMPLED_LINES = 100
_LONGEST_LINE = 2**25


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end


def parse_number(cell: str) -> float | complex | None:
    """Reads 1.5, 1,5, 1D-3, 1+2i and (1+2j). Anything else gives None."""
    if "_" in cell or cell.endswith(","):  # Python would read 1_2 as 12
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    text = _INNER_SIGN.sub(r"\1", cell.lower().replace("\u2212", "-").replace(",", "."))
    text = text.replace("d", "e").replace("+-", "-")
    try:
        return float(text)
    except ValueError:
        if not re.search(r"\d\.?\*?(im?|j)\)?$", text):
            return None
    try:
        return complex(re.sub(r"\*?(im?|j)(?=\)?$)", "j", text))
    except ValueError:
        return None


def is_value(cell: str) -> bool:
    """Whether a cell holds a number, or something meant as one, such as n/a or 1,234.5."""
    if parse_number(cell) is not None:
        return True
    return bool(_MISSING.fullmatch(cell) or (_GROUPED.fullmatch(cell) and " " not in cell))


class Cells:
    def __init__(self, text: str) -> None:
        self._text = text
        self._with_point: tuple[int, str] | None = None
        self._with_comma: tuple[int, str] | None = None
        self._comma_is_decimal = False
        sample = [(number, line[:2000]) for number, line in islice(self._lines(), _SAMPLED_LINES)]
        declared = re.match(r'\s*"?sep=(.)', text, re.IGNORECASE)
        self.separator = (
            declared[1] if declared else max(_SEPARATORS, key=lambda s: _score(sample, s))
        )

    def _lines(self, comments: bool = False) -> Iterator[tuple[int, str]]:
        number, counted = 1, 0
        for match in re.finditer(".+", self._text):
            number += self._text.count("\n", counted, match.start())
            line, counted = match[0], match.end()
            if len(line) > _LONGEST_LINE:
                raise ValueError(
                    f"Line {number} is above the limit of {_LONGEST_LINE:,} characters."
                )
            if comment := _COMMENT.match(line):
                line = line[comment.end() :] if comments else ""
            if line.strip():
                yield number, line

    def rows(self, comments: bool = False) -> Iterator[Row]:
        return _split(self._lines(comments), self.separator)

    def number(self, row: Row, column: int) -> float | complex:
        cell = row.cells[column] if column < len(row.cells) else ""
        value = parse_number(cell)
        if value is None or value != value:
            found = f"{cell!r:.40}" if cell else "nothing"
            hint = " Save it with no thousands separators." if _GROUPED.fullmatch(cell) else ""
            raise ValueError(
                f"Line {row.line}, column {column + 1}: expected a number, got {found}.{hint}"
            )
        if "," in cell:
            self._with_comma = self._with_comma or (row.line, cell)
            self._comma_is_decimal |= self.separator == ";" or not _THOUSANDS.fullmatch(cell)
        elif self._with_point is None and "." in cell:
            self._with_point = (row.line, cell)
        return value

    def check_decimal_mark(self) -> None:
        """Once all numbers are read, refuse marks that could be separating thousands."""
        if self._with_comma and (self._with_point or not self._comma_is_decimal):
            examples = filter(None, (self._with_comma, self._with_point))
            shown = " and ".join(f"{cell!r:.40} on line {line}" for line, cell in examples)
            raise ValueError(
                f"The decimal mark is unclear from {shown}. Save it with decimal points and no "
                "thousands separators."
            )


def _split(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        if separator == " ":
            line = " ".join(_INNER_SIGN.sub(r"\1", line).split())
        if '"' in line:
            try:
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
            except csv.Error:
                cells = [line]
        else:
            cells = line.split(separator)
        cells = [cell.strip() for cell in cells]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells)


def _score(lines: list[tuple[int, str]], separator: str) -> float:
    """How many of the lines this separator splits into numbers, counting parts of lines."""
    rows = ([cell for cell in row.cells if cell] for row in _split(lines, separator))
    return sum(sum(map(is_value, cells)) / len(cells) for cells in rows if len(cells) > 1)
