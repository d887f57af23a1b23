"""Tables that are a grid of numbers, perhaps under titles and beside labels."""

import math
import re
from array import array
from collections import Counter
from itertools import dropwhile, islice
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.axes import Axes
from nashgym.scenarios.files.cells import Cells, Row, is_value
from nashgym.scenarios.files.units import warn

_INDEX_LABEL = re.compile(r"(?i)|index|id|sample|time|slot|link|unnamed: 0|[rt]x(\W+[rt]x)?")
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
    labelled = [row.cells[: columns[0] + left] for row in body[top_rows:]]
    return Grid(
        values[top_rows:, left:],
        [" ".join(filter(None, labels)) for labels in labelled],
        [header[at] for at in columns[left:]] if header else [],
    )


def _has_value(row: Row, column: int) -> bool:
    return column < len(row.cells) and is_value(row.cells[column])


def _is_title(row: Row, width: int) -> bool:
    """Titles, notes such as `links,4` and headers are mostly words."""
    filled = [cell for cell in row.cells if cell]
    values = sum(map(is_value, filled))
    could_be_data = len(row.cells) == width and (width <= 2 or is_value(filled[0]))
    return values == 0 or (2 * values <= len(filled) and not could_be_data)


def _numbers_the_columns(body: list[Row]) -> bool:
    """Whether the first row is an empty or worded corner, then numbers that label the columns."""
    corner, *labels = body[0].cells
    if len(body) < 2 or is_value(corner) or not all(label.isdecimal() for label in labels):
        return False
    side = [row.cells[0] for row in body[1:]]
    if not corner and all(side):
        return labels == side[: len(labels)] or _counts(np.array(labels, float))
    return all(label.isdecimal() for label in side) and side[0] == labels[0]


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
        flattened = _is_square_number(columns - left)
        if (square and (rows != columns or fractions)) or (
            fractions and (rows != columns or flattened) and (columns if top else rows) > 2
        ):
            return top, left
    return 0, 0


def _is_square_number(count: int) -> bool:
    return count > 1 and math.isqrt(count) ** 2 == count


def grid_axes(grid: Grid, axes: Axes, kind: str) -> Axes:
    """Settle whether a grid is one matrix or a flattened sample a row, where `axes` allows both."""
    values, (rows, columns) = grid.values, grid.values.shape
    if len(axes.groups) < len(axes.names):
        return axes
    _check_not_long_form(values)
    strength = values.real if kind == "db" else np.abs(values)
    may_be_flat = axes.names[0] == "sample"
    flat = axes.regrouped(("sample",), axes.names[1:])
    if may_be_flat and columns > 1 and (rows != columns or axes.sizes):
        if 1 < rows < columns and (strength.argmax(axis=1) == np.arange(rows)).all():
            raise ValueError(
                f"It looks like the first {rows} rows of a {columns} x {columns} matrix, cut "
                f"short. If each row is one flattened sample, pass axes={str(flat)!r}."
            )
        return flat if flat.readings(values.shape) or len(axes.names) > 3 else axes
    if rows == columns:
        _check_labels(grid, axes)
        if may_be_flat and _is_square_number(columns) and _may_be_samples(strength):
            warn(
                f"This {rows} x {rows} table was read as one matrix, but could be {rows} flattened "
                f"samples of {math.isqrt(rows)} links. Pass axes='rx,tx' or axes='sample,rx*tx'."
            )
    return axes


def _may_be_samples(strength: Array) -> bool:
    """Direct channels are usually the strongest, which tells the two readings apart."""
    side = len(strength)
    links = math.isqrt(side)
    as_matrix = np.mean(strength.diagonal() >= np.sort(strength, axis=1)[:, -max(side // 4, 1)])
    as_samples = np.mean(strength.reshape(side, links, links).argmax(axis=2) == np.arange(links))
    return bool(as_matrix < 0.75 and (side > 9 or as_samples == 1))


def _check_not_long_form(values: Array) -> None:
    indices, last = values[:, :-1], values[:, -1]
    if len(values) > 3 and 3 <= values.shape[1] <= 7 and (last != last.round()).any():
        whole = (indices == indices.round()).all()
        if whole and np.isin(indices.real.min(axis=0), (0, 1)).all():
            raise ValueError(
                "It looks like one channel a row, but no header names its columns. Put a row such "
                "as rx,tx,carrier,gain above them, or pass axes='sample,rx*tx' for flat samples."
            )


def _check_labels(grid: Grid, axes: Axes) -> None:
    side, top = grid.row_labels, grid.column_labels
    if side != top and sorted(side) == sorted(top):
        raise ValueError(
            "Its rows and columns list the links in different orders. Sort them alike."
        )
    first, second = (name for name in axes.names if name in ("rx", "tx"))
    words = {"rx": ("rx", "receiver"), "tx": ("tx", "transmitter")}
    if (
        side
        and top
        and side[0].lower().startswith(words[second])
        and top[0].lower().startswith(words[first])
    ):
        warn(
            f"The rows are labelled {side[0]!r} and so on, but were read as {first}. "
            f"Pass axes='{second},{first}' if the labels are right."
        )
