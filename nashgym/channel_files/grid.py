"""Tables that are a grid of numbers: one matrix, stacked matrices, or a flattened sample a row.

The gains are first separated from the titles, labels and other columns around them. Then labels
decide which of the three they are, or else the blocks of rows, or else the shape.
"""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace
from itertools import dropwhile
from statistics import mode
from typing import Any

import numpy as np

from nashgym.channel_files import ambiguity
from nashgym.channel_files.ambiguity import DOMINANT, PAIRS_HINT, links_with, magnitudes
from nashgym.channel_files.axes import SERVES_HINT, Axes
from nashgym.channel_files.labels import (
    COLUMN_NAMES,
    find_columns,
    join_units,
    label_stem,
    link_ends,
    select_columns,
)
from nashgym.channel_files.long_form import scatter
from nashgym.channel_files.text import Row, Table, is_value, parse_number, preview
from nashgym.channel_files.units import warn
from nashgym.checks import Array
from nashgym.limits import MAX_LINKS, check_size

_INDEX_LABEL = re.compile(r"(?i)|index|id|link|unnamed: 0|[rt]x(\W+[rt]x)?")
_CLOCK = re.compile(r"\d\d?:\d\d(:\d\d)?(?![\w:])")
_MATLAB_FACTOR = re.compile(r"(\d\.\d+e[-+]\d+) ?\*")  # printed above a matrix
# Rows of totals, and the pages into which MATLAB splits a wide matrix.
_REFUSED = re.compile(r"(?i)((grand )?total|sum|mean|average)\t|columns\W+\d+\W+through")
_GAIN_HINT = "To say which columns hold the gains, pass, say, columns={'gain': 'g*'}."
# Labels that do not say which end sends.
_STATIONS = {"bs", "ap", "enb", "gnb", "basestation", "cell", "ue", "user", "ms", "sta"}


def read_grid(table: Table, chosen: Mapping[str, Any], axes: Axes, kind: str) -> tuple[Array, Axes]:
    """The gains and their axes. `chosen` is the user's `columns`, of which a grid takes "gain"."""
    if chosen.keys() - {"gain"}:
        raise ValueError("It has no rx and tx columns. Name them too in columns, or only gain.")
    width, top, body = _read_top(table)
    header, table.first = table.header.cells, body[0]
    numeric = [at for at in range(width) if any(is_value(row.cell(at)) for row in body)]
    indices = [at for at in numeric if header and _is_index(header[at], at, body)]
    if chosen:
        columns = select_columns(header, width, chosen["gain"])
    else:
        columns = _gain_columns(header, [at for at in numeric if at not in indices])
    if not columns:
        raise ValueError("It has labels, but no columns of numbers.")
    # Refuse a matrix of too many links before reading it. One column may yet hold labels.
    is_square_number = links_with(len(columns)) or links_with(len(columns) - 1)
    flat = ("sample",) in axes.groups if axes.stated else is_square_number
    one_link_a_column = not (flat or axes.serves) and axes.groups[-1] == axes.ends[1:]
    if len(columns) > MAX_LINKS + 1 and one_link_a_column:
        check_size(axes.links or len(columns), 1)
    table.gain_columns = columns
    others: dict[int, list[str]] = {at: [] for at in sorted(set(range(width)) - set(columns))}
    values, heights = _read_body(table, top, width, others)
    # The rows' labels are in whichever other column has the most distinct cells.
    named = [cells for at, cells in others.items() if at in indices or at not in numeric]
    side = max(named, key=lambda cells: len(set(cells[: len(columns)])), default=[])

    # Runs of rows of one height are separate matrices, if that makes them square.
    has_header = bool(header) and all(header[at] for at in columns)
    may_be_stack = _are_equal_blocks(heights) and len(axes.groups) == 3
    for count in (len(heights), 1) if may_be_stack else (1,):
        numbers = values.reshape(count, -1, len(columns))
        down, left = (0, 0) if chosen else _counting_labels(numbers[0], has_header)
        blocks = numbers[:, down:, left:]
        if blocks.shape[1] == blocks.shape[2] or axes.transmitters or axes.has_antennas:
            break
    table.index_columns, table.gain_columns = indices + columns[:left], columns[left:]
    if down:
        table.remarks.append("The first row numbers the columns.")
    labels, side = [header[at] for at in columns[left:]] if header else [], side[down:]

    pairs = _link_pairs(labels)
    if pairs and (axes.flat or axes).groups == (("sample",), axes.ends) and side != labels:
        return _read_pairs(blocks.reshape(-1, len(labels)), labels, pairs, axes)
    if len(blocks) == 1 and not find_columns([re.sub(r"\d", "", x) for x in side[:1]], "rx"):
        sampled = bool(find_columns([header[at] for at in indices], "sample"))
        if (axes := ambiguity.uplink_or(axes, blocks[0].shape, sampled=sampled)).is_uplink:
            table.remarks.append(f"The grid was read with axes='{axes}'.")
            return _read_uplink(blocks[0], labels, side, axes)
    axes = _orient(side, labels, blocks.shape[1], axes)
    is_matrix = bool(labels) and (side == labels or len(link_ends(labels[0])) == 1)
    if axes.flat and not is_matrix and (len(values) > 3 or not _are_mixed(labels)):
        names = [cells for cells in others.values() if not _CLOCK.match(cells[0])]
        ambiguity.check_not_pairs(values, blocks, kind, names)
    if len(blocks) > 1:
        if "carrier" not in axes.names and re.search("(?i)carrier|freq", " ".join(table.unread())):
            warn("Its matrices were read as samples. For carriers, pass axes='carrier,rx,tx'.")
        groups = sorted(axes.groups, key=lambda group: "rx" in group or "tx" in group)
        values, axes = blocks, replace(axes, groups=tuple(groups))
    else:
        values, axes = blocks[0], _flat_or_matrix(blocks[0], labels, heights, is_matrix, axes, kind)
    if len(values) != values.shape[-1]:
        table.remarks.append(f"The grid was read with axes='{axes}'.")
    if axes.groups[-1] == axes.ends[1:]:
        table.corner = header[0] if header and 0 not in table.gain_columns else ""
        across = numbers[0, 0, left:].real.tolist() if down else labels
        along = numbers[0, down:, 0].real.tolist() if left and not side else side[: blocks.shape[1]]
        if blocks.shape[1] == blocks.shape[2]:  # a square may be labelled along one edge only
            along, across = along or across, across or along
        edges = [] if len(axes.groups) < len(axes.names) else along, across
        axes = replace(axes, labels=dict(zip(axes.ends, edges, strict=True)))
    return values, axes


def _read_top(table: Table) -> tuple[int, Row | None, list[Row]]:
    """Set the table's header. Returns the width, the header as written, and the first rows."""
    rows = table.top()
    width = mode([len(x.cells) for x in reversed(rows) if not _is_title(x, len(x.cells))] or [0])
    body = list(dropwhile(lambda row: _is_title(row, width), rows))
    if not body:
        start = f" It starts with {preview(rows[0].cells)}. {PAIRS_HINT}" if rows else ""
        raise ValueError(f"It has no rows of numbers.{start}")
    titles = rows[: len(rows) - len(body)]
    body = [row for row in body if not _is_title(row, width)]
    rest = [row for row in body if row.cells != body[0].cells]
    if _numbers_the_columns(body[0], rest):
        titles, body = [*titles, body[0]], rest
    if not titles:  # numpy.savetxt writes the column names as a comment
        above = [row for row in table.top(comments=True) if row.line < body[0].line][-1:]
        if above and sum(bool(re.search(r"\w\d", cell)) for cell in above[0].cells) > 1:
            titles = [] if above[0].has_values else above
    if len(titles) > 1 and len(titles[-2].cells) == width and (joined := join_units(*titles[-2:])):
        table.mark_read(*titles[-2:])
        table.header = joined
        return width, titles[-2], body
    if titles and len(titles[-1].cells) == width and titles[-1].cells[-1] not in ("*", "="):
        table.header = titles[-1]
        return width, titles[-1], body
    return width, None, body


def _is_title(row: Row, width: int) -> bool:
    """Whether a row is mostly words, as titles, headers and notes such as `links,4` are."""
    filled = [cell for cell in row.cells if cell]
    values = sum(map(is_value, filled))
    could_be_data = len(row.cells) == width and (width <= 2 or values > 1 or is_value(filled[0]))
    return not values or filled[-1] == "*" or (2 * values <= len(filled) and not could_be_data)


def _numbers_the_columns(first: Row, rest: list[Row]) -> bool:
    """Whether the first row is an empty or worded corner, then numbers that label the columns."""
    corner, *cells = first.cells
    top, side = [parse_number(cell) for cell in cells], [parse_number(r.cells[0]) for r in rest]
    if not top or not side or is_value(corner) or None in top:
        return False
    labelled = None not in side or (not corner and all(row.cells[0] for row in rest))
    return top[: len(side)] == side[: len(top)] or (labelled and _counts_up(np.array(top)))


def _is_index(label: str, at: int, body: list[Row]) -> bool:
    """Whether column `at` numbers the samples or the links, and so holds no gains."""
    if at > 1 and not link_ends(label):
        return False
    numbered = all(row.cell(at).isdecimal() for row in body) and (label or not at)
    return bool(find_columns([label], "sample") or (numbered and _INDEX_LABEL.fullmatch(label)))


def _counts_up(numbers: Array) -> bool:
    """Whether the numbers count up from 0 or from 1."""
    return len(numbers) > 1 and numbers[0] in (0, 1) and bool((np.diff(numbers) == 1).all())


def _counting_labels(values: Array, has_header: bool) -> tuple[int, int]:
    """How many rows at the top and columns at the left, 0 or 1 each, count up as labels do."""
    rows, columns = values.shape
    # Beside fractions, 0, 1, 2 is unlikely to be gains. Beside whole numbers, it counts as labels
    # only if the rest is then square.
    fractions = bool((values[1:, 1:] != values[1:, 1:].round()).any())
    for top, left in ((1, 1), (0, 1), (1, 0)):
        if top and (has_header or not _counts_up(values[0, left:])):
            continue
        if left and (not _counts_up(values[top:, 0]) or (top and values[0, 0] != 0)):
            continue
        square = rows - top == columns - left and (rows != columns or fractions)
        flat = fractions and (rows != columns or links_with(columns - left))
        if square or (flat and (columns if top else rows) > 2):
            return top, left
    return 0, 0


def _gain_columns(header: list[str], columns: list[int]) -> list[int]:
    """All of `columns`, unless one family of labels, such as g11 to g22, stands out among them."""
    families = defaultdict(list)
    for at in columns if header else ():
        families[re.sub(r"\d+", "#", header[at].lower())].append(at)
    stems = "{gain} {rx} {tx} rxtx txrx".format(**COLUMN_NAMES).split()
    likely = [group for key, group in families.items() if group[1:] and label_stem(key) in stems]
    pairs = [found for found in families.values() if _link_pairs([header[at] for at in found])]
    likely = [found for found in likely if found in pairs] or pairs or likely
    if len(likely) > 1:
        starts = preview([header[found[0]] for found in likely])
        raise ValueError(f"The columns from {starts} on could each be the gains. {_GAIN_HINT}")
    return likely[0] if likely else columns


def _read_body(
    table: Table, header: Row | None, width: int, others: dict[int, list[str]]
) -> tuple[Array, list[int]]:
    """The gains, and the heights of the blocks that they stand in. It also fills the `others`."""
    first, columns, heights, titles = table.first, table.gain_columns, [0], []
    factor, last, needed = 1.0, first.line - 1, max(columns) + 1
    for row in table.rows():
        if _REFUSED.match("\t".join(row.cells[:3]) + "\t"):
            raise ValueError(
                f"Line {row.line} is a summary, or splits the matrix: {preview(row.cells, 4)}."
            )
        if printed := _MATLAB_FACTOR.fullmatch(" ".join(row.cells[:3])):
            factor = float(printed[1])
        if printed or (header and row.cells == header.cells):
            table.mark_read(row)
        elif row.line < first.line or (
            not is_value(row.cell(columns[0])) and _is_title(row, width)
        ):
            if row.cells[-1].endswith("="):  # MATLAB starts another matrix, as in G(:,:,2) =
                factor = 1.0
            if row.line > first.line:
                titles.append(row)
        elif not needed <= len(row.cells) <= width:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells where other rows have {width}: a "
                f"value is missing or extra. It starts with {row.cells[0]!r:.40}."
            )
        else:
            if row.line > last + 1:
                heights.append(0)
            heights[-1], last = heights[-1] + 1, row.line
            table.read(row, factor)
            for at, cells in others.items():
                cells.append(row.cell(at))
    # Words among the numbers may be a damaged row, unless they are the titles of equal blocks.
    all_titled = _are_equal_blocks(heights) and len(titles) >= len(heights) - 1
    for row in titles:
        reordered = header and sorted(row.cells) == sorted(header.cells)
        if reordered or (row.has_values if row.line > last else not all_titled):
            raise ValueError(
                f"Line {row.line} is neither a row of {width} numbers nor the title of one of "
                f"several like matrices: {preview(row.cells, 4)}."
            )
    return table.numbers(), heights


def _are_equal_blocks(heights: list[int]) -> bool:
    return len(set(heights)) == 1 and heights[0] > 1


def _link_pairs(labels: list[str]) -> list[tuple[int, ...]]:
    """The numbers in labels such as g12 or tx1_rx2, if each names another pair of nodes."""
    without_units = [re.sub(r"(?<=\d)\)? *[(\[].*", "", label[:200]) for label in labels]
    numbers = [re.findall(r"\d{1,9}", label) for label in without_units]
    pairs = [tuple(map(int, found[0] if len(found) == 1 else found)) for found in numbers]
    if {len(pair) for pair in pairs} != {2} or not re.search("[a-zA-Z>\u2192]", labels[0]):
        return []
    rows, columns = (len(set(part)) for part in zip(*pairs, strict=True))
    # With pairs missing, labels such as AP11, AP12 and AP21 could as well name single nodes.
    ends = len(link_ends(labels[0]))
    names_pairs = ends == 2 or find_columns([re.sub(r"\d", "", labels[0])], "gain")
    likely = min(rows, columns) > 1 and (len(pairs) == rows * columns or names_pairs)
    return pairs if likely and len(set(pairs)) == len(pairs) and ends != 1 else []


def _read_pairs(
    values: Array, labels: list[str], pairs: list[tuple[int, ...]], axes: Axes
) -> tuple[Array, Axes]:
    """One sample a row, from columns that are labelled by these `pairs` of nodes."""
    ends, swapped = link_ends(labels[0])[:2], [pair[::-1] for pair in pairs]
    column_major = not ends and swapped == sorted(swapped) and pairs != sorted(pairs)
    if column_major and not axes.stated:
        warn(
            f"In the labels {preview(labels, 4)}, the first number was taken for the receiver. "
            "Pass axes='sample,tx*rx' for that, or axes='sample,rx*tx' for the opposite."
        )
    swap = ends != axes.ends if ends else column_major and axes.stated
    first, second = map(list, zip(*(swapped if swap else pairs), strict=True))
    keys = dict(zip(axes.ends, (first, second), strict=True))
    incomplete = len(pairs) < len(set(first)) * len(set(second))
    values, nodes = scatter(values, keys, incomplete and not axes.serves)
    sizes = {end: len(nodes[end]) for end in nodes} | axes.sizes
    return values, replace(axes, groups=tuple((x,) for x in axes.names), sizes=sizes, labels=nodes)


def _read_uplink(values: Array, top: list[str], side: list[str], axes: Axes) -> tuple[Array, Axes]:
    """Users that are labelled by number, such as ue1 and ue2, are put in that order."""
    users = {"sample,tx": top, "tx,sample": side}.get(str(axes), [])
    if users and not _are_mixed(users):
        order = np.argsort([re.sub(r"\D", "", user).zfill(20) for user in users], kind="stable")
        values, users = values.take(order, axis=int(users is top)), [users[at] for at in order]
    return values, replace(axes, labels={"tx": users})


def _are_mixed(labels: list[str]) -> bool:
    """Whether the labels differ in more than their numbers."""
    return len({re.sub(r"\d+", "#", label) for label in labels}) > 1


def _orient(side: list[str], top: list[str], height: int, axes: Axes) -> Axes:
    """The axes with rx and tx in the order that the labels of the rows and columns give.

    Axes that the user stated are kept, with a warning if the labels disagree.
    """
    labels = {tuple(top), *(tuple(side[at : at + height]) for at in range(0, len(side), height))}
    numbers = {tuple(re.sub(r"\D", "", label) for label in order) for order in labels}
    if not any(side) and top and len(link_ends(top[0])) == 1:  # rows without labels should ascend
        numbers.add(tuple(sorted((re.sub(r"\D", "", x) for x in top), key=lambda x: x.zfill(20))))
    for orders in (labels, numbers):
        if len({tuple(sorted(order)) for order in orders}) < len(orders):
            raise ValueError("Its rows and columns list the links in different orders. Sort them.")

    first, second = axes.ends
    row, column = (re.sub(r"\d", "", "".join(x[:1])) for x in (side, top))
    stations = row != column and _STATIONS & {label_stem(row), label_stem(column)}
    if find_columns([row], second) or find_columns([column], first):  # the opposite order
        if not axes.stated:
            return replace(axes, groups=(("sample",), (second,), (first,)))
        warn(f"The labels say that rows are {second}. If so, pass axes='{second},{first}'.")
    elif stations and not axes.stated and not _are_mixed(top):
        warn(
            f"Its rows were taken for {first} and its columns for {second}. Which end sends "
            f"is not in the table: say axes='{first},{second}' or '{second},{first}'."
        )
    return axes


def _flat_or_matrix(
    values: Array, labels: list[str], heights: list[int], is_matrix: bool, axes: Axes, kind: str
) -> Axes:
    """The axes of one block of numbers, which is a matrix or has a flattened sample a row."""
    (rows, columns), ends, flat = values.shape, ",".join(axes.ends), axes.flat
    is_square, gains = rows == columns and not axes.sizes, magnitudes(values, kind)
    fits_serves = axes.senders or axes.transmitters == values.shape[axes.ends.index("tx")]
    is_flat = flat and not (is_square or fits_serves or columns == 1)
    if not flat or (is_matrix and not is_flat):
        return axes
    one_gain = len(find_columns(labels, "gain")) == 1 and not (values[:, :2].real % 1).any()
    if is_flat and not one_gain and (axes.sizes or axes.serves or len(axes.names) > 3):
        return flat
    # A strong diagonal in a grid that is not square points to a matrix that has lost rows.
    stands_out = gains > 2 * np.sort(gains, axis=1)[:, -min(2, columns), None]
    strong_diagonal = stands_out.diagonal().all() or stands_out[-columns:].diagonal().all()
    cut_short = (1 < rows <= columns + 1 and strong_diagonal) or columns in heights[:-1]
    if is_flat and (cut_short or is_matrix or one_gain or not links_with(columns)):
        raise ValueError(
            f"Its {rows} x {columns} numbers ({preview(labels) or 'with no header'}) are not "
            f"square, so it may be cut short. For stacked matrices pass axes='sample*{ends}', and "
            f"for a flattened sample a row axes='{flat}'. {SERVES_HINT} {_GAIN_HINT} {PAIRS_HINT}"
        )
    in_blocks = is_flat and _are_equal_blocks(heights) and len(heights) > 1
    weak = is_flat or (not axes.transmitters and ambiguity.diagonal_dominance(gains) < DOMINANT)
    if in_blocks or (_are_mixed(labels) and weak):
        taken, right = (f"{rows} flattened samples", flat) if is_flat else ("one matrix", ends)
        despite = "its blocks of rows" if in_blocks else f"the labels {preview(labels)}"
        warn(
            f"It was read as {taken}, despite {despite}. If that is right, pass axes='{right}'. "
            f"{_GAIN_HINT} {PAIRS_HINT}"
        )
    elif is_flat or is_square:
        ambiguity.check_reading(values, axes, kind)
    return flat if is_flat else axes
