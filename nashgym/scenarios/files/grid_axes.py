"""Whether a grid of numbers is one matrix or many samples, and signs that it is neither."""

import math
import re
from collections import Counter

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.axes import Axes
from nashgym.scenarios.files.grid import Grid, is_square_number
from nashgym.scenarios.files.units import warn


def grid_axes(grid: Grid, axes: Axes, kind: str) -> Axes:
    """Settle whether a grid is one matrix or a flattened sample a row, where `axes` allows both."""
    values, (rows, columns) = grid.values, grid.values.shape
    if len(axes.groups) < len(axes.names):
        return axes
    strength = 10 ** (values.real / 10) if kind == "db" else np.abs(values)
    may_be_flat = axes.names[0] == "sample"
    if may_be_flat:
        _check_not_long_form(values)
    flat = axes.regrouped(("sample",), axes.names[1:])
    if may_be_flat and columns > 1 and (rows != columns or axes.sizes):
        if _is_nearly_a_matrix(strength):
            raise ValueError(
                f"Its {rows} x {columns} numbers look like a matrix that is cut short or has a "
                f"row too many. If each row is one flattened sample, pass axes={str(flat)!r}."
            )
        if not flat.readings(values.shape) and len(axes.names) == 3:
            return axes
        if axes.names == ("sample", "rx", "tx") and not _in_order(grid.column_labels):
            warn(
                f"The columns {', '.join(grid.column_labels[:4])} were read by position, with tx "
                "varying fastest. Pass axes='sample,rx*tx' for that, or axes='sample,tx*rx'."
            )
        return flat
    if rows == columns:
        _check_labels(grid, axes)
        if may_be_flat and is_square_number(columns) and _may_be_samples(strength):
            warn(
                f"This {rows} x {rows} table was read as one matrix, but could be {rows} flattened "
                f"samples of {math.isqrt(rows)} links. Pass axes='rx,tx' or axes='sample,rx*tx'."
            )
    return axes


def _is_nearly_a_matrix(strength: Array) -> bool:
    rows, columns = strength.shape
    if not 1 < rows <= columns + 1 or rows == columns:
        return False
    stands_out = strength > 2 * np.sort(strength, axis=1)[:, -2:-1]
    return bool(stands_out.diagonal().all() or stands_out[-columns:].diagonal().all())


def _numbers_in(labels: list[str]) -> list[tuple[int, ...]]:
    return [tuple(map(int, re.findall(r"\d{1,9}", label))) for label in labels]


def _in_order(labels: list[str]) -> bool:
    # Labels of unequal length, such as g19 and g110, cannot be compared.
    return len(set(map(len, labels))) > 1 or _numbers_in(labels) == sorted(_numbers_in(labels))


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
                "as rx,tx,carrier,gain above them, or pass axes='rx,tx' for a matrix "
                "or axes='sample,rx*tx' for flattened samples."
            )


def _check_labels(grid: Grid, axes: Axes) -> None:
    side, top = grid.row_labels, grid.column_labels
    for down, across in ((side, top), (_numbers_in(side), _numbers_in(top))):
        if down != across and Counter(down) == Counter(across):
            raise ValueError("Its rows and columns list the links in different orders. Sort them.")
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
