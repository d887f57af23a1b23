"""Text files as editors and spreadsheets save them, and the rows and numbers of delimited text.

The encoding, the separator and the decimal mark are all found from the content.
"""

import csv
import os
import re
from array import array
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.limits import MAX_LINE_CHARACTERS, MAX_TEXT_BYTES
from nashgym.storage import read_bytes

# The byte-order mark of UTF-32 begins with that of UTF-16, so it comes first.
_UNICODE_ENCODINGS = ("utf-8", "utf-32-le", "utf-32-be", "utf-16-le", "utf-16-be")
_CONTROL_CHARACTER = re.compile("[\x00-\x08\x0e-\x1f]")

_SEPARATORS = ("\t", ";", "|", ",", " ")  # the first wins a tie
_RULE = r"(\|[-|: ]+|\+?(---|===)[-=+ ]*)$"  # a line drawn across a Markdown or ASCII table
# A spreadsheet's errors, such as #DIV/0!, are missing values and not comments.
_COMMENT = re.compile(rf"\s*(#(?![A-Z/0]+[!?]|N/A)|%|```|{_RULE})")
_MISSING = re.compile(r"n/?a|null|none|#[a-z/0]+[!?]?", re.IGNORECASE)
_GROUPED = re.compile(r"[-+]?\d{1,3}([,.'\s]\d{3})+([.,]\d+)?")  # 1,234.5 or 1 234,5
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")  # 1,234: the comma could be either mark
_INNER_SIGN = re.compile(r"(?<=[\d.]) +([-+]) +(?=[\d.]|[ij]\b)")  # as in 1 + 2i
_PLAIN_SIGNS = str.maketrans(",\u2212\uff0d\uff0e\uff0b", ".--.+")  # commas and Unicode signs


def read_text(
    path: str | os.PathLike[str], encoding: str | None = None, max_bytes: int = MAX_TEXT_BYTES
) -> str:
    """The file's text, with no byte-order mark and with `\\n` ending its lines.

    Without `encoding`, UTF-8, UTF-16 and UTF-32 are recognised, and anything else is read as
    Windows-1252. Legacy code pages agree on ASCII, so that can garble a label but not a number.
    """
    content, name = read_bytes(path, max_bytes), os.fspath(path)
    declared = encoding if encoding is not None else _unicode_encoding(content)
    try:
        text = content.decode("utf-8" if declared is None else declared)
    except (LookupError, TypeError):
        raise ValueError(f"Unknown text encoding {encoding!r}; try 'utf-8' or 'cp1252'.") from None
    except UnicodeError as error:
        if declared is not None:
            raise ValueError(
                f"{name} is cut short, damaged or not in the {declared} encoding: {error}."
            ) from None
        text = content.decode("cp1252", errors="replace")
    text = text.lstrip("\ufeff").rstrip("\x1a")  # DOS ends a file with Ctrl-Z
    if _CONTROL_CHARACTER.search(text):
        raise ValueError(f"{name} is not a text file, or is damaged: it holds control characters.")
    return text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def _unicode_encoding(content: bytes) -> str | None:
    """The encoding that a byte-order mark or a pattern of zeros shows, if any."""
    for encoding in _UNICODE_ENCODINGS:
        if content.startswith("\ufeff".encode(encoding)):
            return encoding
    # With no mark, UTF-16 shows as a zero beside each ASCII byte.
    start = content[:4096]
    even, odd = start[0::2].count(0), start[1::2].count(0)
    if max(even, odd) > len(start) / 4 > 4 * min(even, odd):
        return "utf-16-le" if odd > even else "utf-16-be"
    return None


class Row(NamedTuple):
    line: int
    cells: list[str]  # trimmed, with no empty ones at the end
    width: int = 0  # counting those empty ones

    @property
    def has_values(self) -> bool:
        return any(map(is_value, self.cells))

    def cell(self, column: int) -> str:
        return self.cells[column] if column < len(self.cells) else ""


def parse_number(cell: str) -> float | complex | None:
    """Reads 1.5, 1,5, 1D-3, 1+2i and (1+2j). Anything else gives None."""
    if "_" in cell or cell.endswith(","):  # Python would read 1_2 as 12
        return None
    try:
        return float(cell)
    except ValueError:
        pass
    text = _INNER_SIGN.sub(r"\1", cell.lower().translate(_PLAIN_SIGNS))
    text = text.replace("d", "e").replace("+-", "-")
    try:
        return float(text)
    except ValueError:
        if not re.search(r"\d\.?[-+*]?(im?|j)\)?$|^[-+][ij]$", text):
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


def label_key(label: str, axis: str) -> float | str | None:
    """The number that a label such as 2, 2.0 or rx2 stands for, or its name, or None if neither."""
    label = re.sub(rf"(?i)^{re.escape(axis)}[ _]?(?=\d)", "", label)
    if label.isdecimal() and len(label) < 99:  # a time in nanoseconds is beyond a float
        return int(label)
    number = parse_number(label)
    if not isinstance(number, float) or not np.isfinite(number):
        return label if label and not is_value(label) else None
    if axis in ("rx", "tx") and (number < 0 or number % 1):
        return None
    return number if number % 1 else int(number)


def preview(labels: Sequence[Any], most: int = 12) -> str:
    """The first labels, quoted for a message."""
    shown = ", ".join(f"{label!r:.60}" for label in labels[:most])
    return f"{shown}, ..." if len(labels) > most else shown


class Table:
    """A table's text as rows of cells, and a record of what its reader has used.

    A reader passes its rows of gains to `read`, and then collects `numbers`.
    """

    def __init__(self, text: str) -> None:
        self.header = self.first = Row(0, [])  # `first` is the first row of gains
        self.gain_columns: list[int] = []
        self.index_columns: list[int] = []
        self.corner = ""  # the label above a matrix's row labels
        self.remarks: list[str] = []  # on choices that the reader made
        self._text = text
        self._is_read = bytearray(text.count("\n") + 2)  # by line number
        self._marks: dict[str, tuple[int, str]] = {}  # the first number with each decimal mark
        self._comma_is_decimal, self._numbers = False, array("d")
        sample = [(number, line[:2000]) for number, line in islice(self._lines(), 100)]
        declared = re.match(r'\s*"?sep=(.)', text, re.IGNORECASE)
        self.separator = (
            declared[1] if declared else max(_SEPARATORS, key=partial(_separator_score, sample))
        )

    def _lines(self, comments: bool = False) -> Iterator[tuple[int, str]]:
        """The numbered lines that are not blank. With `comments`, those too, without their mark."""
        number, counted = 1, 0
        for match in re.finditer(".+", self._text):
            number += self._text.count("\n", counted, match.start())
            line, counted = match[0], match.end()
            if len(line) > MAX_LINE_CHARACTERS:
                raise ValueError(f"Line {number} is above the limit of {MAX_LINE_CHARACTERS:,}.")
            if comment := _COMMENT.match(line):
                line = line[comment.end() :] if comments else ""
            if line.strip():
                yield number, line

    def mark_read(self, *rows: Row) -> None:
        for row in rows:
            self._is_read[row.line] = True

    def unread(self) -> list[str]:
        """Every line, comments too, of which no reader has made use."""
        lines = (line.strip(' \t,;|"') for at, line in self._lines(True) if not self._is_read[at])
        return list(dict.fromkeys(line[:500] for line in lines if line))

    def rows(self, comments: bool = False) -> Iterator[Row]:
        return _split_rows(self._lines(comments), self.separator)

    def top(self, comments: bool = False) -> list[Row]:
        """The first rows, which are enough to tell how the table is laid out."""
        return list(islice(self.rows(comments), 100))

    def read(self, row: Row, factor: float = 1.0) -> None:
        """Add the row's gains to `numbers`."""
        self._is_read[row.line] = True
        for column in self.gain_columns:
            value = parse_number(cell := row.cell(column))
            if value is None or value != value:
                found = f"{cell!r:.40}" if cell else "nothing"
                hint = " Save it with no thousands separators." if _GROUPED.fullmatch(cell) else ""
                raise ValueError(
                    f"Line {row.line}, column {column + 1}: expected a number, got {found}.{hint}"
                )
            if mark := "," if "," in cell else "." if "." in cell else "":
                self._marks.setdefault(mark, (row.line, cell))
            if mark == ",":
                self._comma_is_decimal |= self.separator == ";" or not _THOUSANDS.fullmatch(cell)
            self._numbers.extend((factor * value.real, factor * value.imag))

    def numbers(self) -> Array:
        """All that `read` has gathered, as (rows, columns). An unclear decimal mark is refused."""
        if "," in self._marks and ("." in self._marks or not self._comma_is_decimal):
            examples = " and ".join(
                f"{cell!r:.40} on line {at}" for at, cell in self._marks.values()
            )
            raise ValueError(
                f"The decimal mark is unclear from {examples}. Save it with decimal points and no "
                "thousands separators."
            )
        values = np.frombuffer(self._numbers, complex).reshape(-1, len(self.gain_columns))
        return values if values.imag.any() else values.real


def _split_rows(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    for number, line in lines:
        if separator == " ":
            line = " ".join(_INNER_SIGN.sub(r"\1", line).split())
        cells = line.split(separator)
        if '"' in line:
            with suppress(csv.Error):
                cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        cells, width = [cell.strip() for cell in cells], len(cells)
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(number, cells, width)


def _separator_score(lines: list[tuple[int, str]], separator: str) -> tuple[bool, float]:
    """Whether it gives a header as wide as every row, and the rows' summed shares of values."""
    if separator == " ":  # in a file with tabs, spaces in a title must not count
        lines = [line for line in lines if "\t" in line[1]] or lines
    rows = list(_split_rows(lines, separator))
    regular = len({len(row.cells) for row in rows}) == 1 and len(rows[0].cells) > 2
    filled = ([cell for cell in row.cells if cell] for row in rows)
    share = sum(sum(map(is_value, cells)) / len(cells) for cells in filled if len(cells) > 1)
    return regular and separator != " " and not rows[0].has_values, share
