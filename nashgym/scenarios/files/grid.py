"""Tables that are a grid of numbers, perhaps under titles and beside labels."""

import math
import re
from array import array
from collections import Counter
from itertools import dropwhile, islice
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.cells import Cells, Row, is_value, parse_number

_INDEX_LABEL = re.compile(r"(?i)|index|id|sample|time|slot|link|unnamed: 0|[rt]x(\W+[rt]x)?")
_SUMMARY_LABEL = re.compile(r"(?i)(grand )?total|sum|mean|average")
_SAMPLED_ROWS = 100


class Grid(NamedTuple):
    values: Array
    row_labels: list[str]  # of the first rows only
    column_labels: list[str]


def read_grid(cells: Cells) -> Grid:
    top = list(islice(cells.rows(), _SAMPLED_ROWS))
    widths = Counter(len(row.cells) for row in reversed(top) if any(map(is_value, row.cells)))
    width = max(widths, key=widths.__getitem__, default=0)
    body = list(dropwhile(lambda row: _is_title(row, width), top))
    if not body:
        start = f" It starts with {cells.separator.join(top[0].cells)!r:.60}." if top else ""
        raise ValueError(f"It has no rows of numbers.{start}")
    titles = top[: len(top) - len(body)]
    if _numbers_the_columns(body):
        titles.append(body.pop(0))
    header = titles[-1].cells if titles and len(titles[-1].cells) == width else []
    columns = [at for at in range(width) if any(_has_value(row, at) for row in body)]
    numbered = all(row.cells[0].isdecimal() for row in body)
    if header and numbered and _INDEX_LABEL.fullmatch(header[0]):
        columns.remove(0)
    if not columns:
        raise ValueError("It has labels, but no columns of numbers.")

    values = _read_body(cells, body[0].line, width, columns)
    has_header = bool(header) and all(header[at] for at in columns)
    top_rows, left = _counting_labels(values, has_header)
    kept = set(columns[left:])
    row_labels = [
        " ".join(cell for at, cell in enumerate(row.cells) if cell and at not in kept)
        for row in body[top_rows:]
    ]
    column_labels = [header[at] for at in columns[left:]] if header else []
    return Grid(values[top_rows:, left:], row_labels, column_labels)


def _has_value(row: Row, column: int) -> bool:
    return column < len(row.cells) and is_value(row.cells[column])


def _is_title(row: Row, width: int) -> bool:
    """Titles, notes such as `links,4` and headers are mostly words."""
    filled = [cell for cell in row.cells if cell]
    values = sum(map(is_value, filled))
    could_be_data = len(row.cells) == width and (width <= 2 or values > 1 or is_value(filled[0]))
    return values == 0 or (2 * values <= len(filled) and not could_be_data)


def _numbers_the_columns(body: list[Row]) -> bool:
    """Whether the first row is an empty or worded corner, then numbers that label the columns."""
    corner, *cells = body[0].cells
    top, side = [parse_number(cell) for cell in cells], [parse_number(r.cells[0]) for r in body[1:]]
    if not top or not side or is_value(corner) or None in top:
        return False
    if top[: len(side)] == side[: len(top)]:
        return True
    labelled = None not in side or (not corner and all(row.cells[0] for row in body[1:]))
    return labelled and _counts(np.array(top))


def _counts(numbers: Array) -> bool:
    steps = np.arange(len(numbers))
    return len(numbers) > 1 and bool((numbers == steps).all() or (numbers == steps + 1).all())


def _read_body(cells: Cells, first_line: int, width: int, columns: list[int]) -> Array:
    real, imaginary = array("d"), array("d")
    ignored = sorted(set(range(width)) - set(columns))
    for row in dropwhile(lambda row: row.line < first_line, cells.rows()):
        if not columns[-1] < len(row.cells) <= width:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where other rows have {width}: a "
                f"value is missing or extra. It starts with {row.cells[0]!r:.40}."
            )
        if _SUMMARY_LABEL.fullmatch(row.cells[0]):
            raise ValueError(f"Line {row.line} is a summary, {row.cells[0]!r}. Remove it.")
        for at in ignored:
            if at > columns[0] and re.match(r"[-+.(\d]", "".join(row.cells[at : at + 1])):
                cells.number(row, at)
                raise ValueError(f"Line {row.line} has a number in column {at + 1}, unlike others.")
        numbers = [cells.number(row, at) for at in columns]
        real.extend([number.real for number in numbers])
        imaginary.extend([number.imag for number in numbers])
    cells.check_decimal_mark()
    values: Array = np.frombuffer(real)
    if np.frombuffer(imaginary).any():
        values = values.astype(complex)
        values.imag = np.frombuffer(imaginary)
    return values.reshape(-1, len(columns))


def _counting_labels(values: Array, has_header: bool) -> tuple[int, int]:
    """Whether the first row and the first column are labels that count 0, 1, 2 or 1, 2, 3."""
    rows, columns = values.shape
    # Among fractions, counting is no accident. Among whole numbers it has to explain the shape.
    fractions = bool((values[1:, 1:] != values[1:, 1:].round()).any())
    for top, left in ((1, 1), (0, 1), (1, 0)):
        if top and (has_header or not _counts(values[0, left:])):
            continue
        if left and (not _counts(values[top:, 0]) or (top and values[0, 0] != 0)):
            continue
        square = rows - top == columns - left
        flattened = is_square_number(columns - left)
        if (square and (rows != columns or fractions)) or (
            fractions and (rows != columns or flattened) and (columns if top else rows) > 2
        ):
            return top, left
    return 0, 0


def is_square_number(count: int) -> bool:
    return count > 1 and math.isqrt(count) ** 2 == count
