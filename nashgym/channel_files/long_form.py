"""Tables in long form: one pair of nodes a row, under columns such as rx, tx, carrier and gain."""

import re
from collections import defaultdict
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import cache
from itertools import count, product
from statistics import mode
from typing import Any

import numpy as np

from nashgym.channel_files.axes import AXES, Axes
from nashgym.channel_files.labels import (
    COLUMN_NAMES,
    find_columns,
    join_units,
    label_stem,
    select_columns,
)
from nashgym.channel_files.text import Row, Table, label_key, preview
from nashgym.channel_files.units import warn
from nashgym.checks import Array
from nashgym.limits import check_entries, check_size

# These may merely describe a row, so they are axes only where rows would otherwise repeat.
_OPTIONAL_AXES = {"carrier": "channel frequency freq tone", "sample": "timestamp trial run frame t"}
READINGS_HINT = "To take each pair's nth reading for sample n, add {'sample': []} to columns."

Keys = dict[str, list[Any]]  # labels, by axis


def find_header(table: Table, columns: Mapping[str, Any], axes: Axes) -> Row | None:
    """The header of a long-form table, or None if the table is a grid.

    It is the last row near the top that names rx and tx, unless that is the title of a matrix.
    """
    top = table.top(comments=True)  # numpy.savetxt writes it as a comment
    usual = " ".join(COLUMN_NAMES.values()).split()
    given = {end: label_stem(label) for end, label in columns.items() if isinstance(label, str)}
    for header in reversed(top):
        ends = [find_columns(header.cells, end, given.get(end)) for end in ("rx", "tx")]
        if all(len(found) == 1 for found in ends) and len(header.cells) > 2:
            header = next(row for row in top if row.cells == header.cells)  # it may be repeated
            first = next((r for r in table.rows() if r.line > header.line and r.has_values), header)
            # Under a true header, the first row of values names a receiver and a transmitter.
            links = [label_key(first.cell(*ends[0]), "rx"), label_key(first.cell(*ends[1]), "tx")]
            alike = None not in links and (bool(given) or type(links[0]) is type(links[1]))
            known = all(label_stem(label) in usual for label in header.cells)
            if known or (alike and len(first.cells) <= len(header.cells)):
                return header
            names_gains = find_columns(header.cells, "gain", given.get("gain"))
            by_label = given.keys() & {"rx", "tx"}
            if by_label or (names_gains and table.separator != " " and "rx" not in columns):
                _check_width(header, first)
    for header in top if axes.shares_a_receiver else ():  # an uplink needs no column for rx
        gains = "gain" in columns or find_columns(header.cells, "gain")
        if gains and not header.has_values and len(_users(header.cells, given.get("tx"))) == 1:
            return header
    if not columns.keys() & {"rx", "tx"}:
        return None
    # The user has pointed to the columns, so any first full row of words will do, or none.
    width = mode([len(row.cells) for row in reversed(top)] or [0])
    full = [row for row in table.top() if len(row.cells) == width] or [Row(1, [])]
    return Row(full[0].line - 1, [""] * width) if full[0].has_values else full[0]


def _users(header: list[str], given: str | None = None) -> list[int]:
    """The column of an uplink's transmitters."""
    return find_columns(header, "tx", given or f"{COLUMN_NAMES['tx']} user ue")


def _check_width(header: Row, first: Row) -> None:
    if not len(first.cells) <= len(header.cells) <= first.width:
        raise ValueError(
            f"The header on line {header.line} has {len(header.cells)} labels, but line "
            f"{first.line} has {len(first.cells)} cells, so they do not line up. Mend the header, "
            "or give the columns by position."
        )


def read_long_form(
    table: Table, top: Row, columns: Mapping[str, Any], axes: Axes
) -> tuple[Array, Axes]:
    """The readings under the header `top`, with NaN for a pair that has no row, and their axes."""
    below = next((row for row in table.rows() if row.line > top.line), top)
    table.header = join_units(top, below) or top
    if any(top.cells):
        table.mark_read(top, top if table.header is top else below)
    header = table.header.cells
    roles, table.gain_columns, is_complex = _find_roles(header, columns, axes)
    taken = {*roles.values(), *table.gain_columns}
    free = ["" if at in taken else label for at, label in enumerate(header)]
    optional = {}
    for role, names in _OPTIONAL_AXES.items():
        if role not in (*roles, *columns) and (usual := find_columns(free, role, names)):
            optional[role] = usual[0]
    lines, keys = _read_rows(table, top, roles, optional, axes)
    given = table.numbers()
    if is_complex:
        given = given[:, :1] + 1j * given[:, 1:] if given[:, 1].any() else given[:, :1]
    for role, at in optional.items():
        if _occurrences([keys[name] for name in roles]).any():
            roles[role] = at
    keys = {role: keys[role] for role in dict.fromkeys([*roles, "rx"])}
    table.index_columns = list(roles.values())

    given, keys = _number_readings(table, given, keys, lines, columns)
    values, found = scatter(given.ravel(), keys, not (axes.serves or axes.is_uplink))
    axes = replace(axes, groups=tuple((role,) for role in keys), stated=True, labels=found)
    for role, at in roles.items():
        labels = axes.labels[role]
        counts_up = labels[-1] in (len(labels) - 1, len(labels)) and not axes.senders
        if label_stem(header[at]) != label_stem(role) or not counts_up:
            table.remarks.append(
                f"The {role} axis is column {header[at] or at!r}: {preview(labels)}."
            )
    named = [header[at] or at for at in table.gain_columns[: 1 if is_complex else None]]
    table.remarks.append(f"The gains are column {preview(named)}.")
    if axes.transmitters:  # here a list holds labels, whereas in an array it holds positions
        if axes.transmitters != len(senders := axes.labels["tx"]):
            raise ValueError(
                f"serves must give a receiver for each transmitter ({preview(senders)})."
            )
        axes = replace(axes, senders=senders)
    return values, axes


def scatter(given: Array, keys: Keys, same_nodes: bool) -> tuple[Array, Keys]:
    """Spread the last axis of `given` over the axes of `keys`, and list the labels along each.

    Gaps are NaN. Numbers ascend, names sort as AP2, AP10, and named samples keep their order.
    """
    labels = {}
    for axis, own in keys.items():
        shared = axis in ("rx", "tx") and same_nodes
        labels[axis] = found = list(dict.fromkeys(keys["rx"] + keys["tx"] if shared else own))
        if all(isinstance(label, int | float) for label in found):
            found.sort()
        elif axis != "sample":
            found.sort(key=lambda x: (re.sub(r"\d+", lambda n: n[0].zfill(20), str(x)), str(x)))
    _check_sizes(sizes := {axis: len(found) for axis, found in labels.items()})
    places = {axis: {label: at for at, label in enumerate(labels[axis])} for axis in keys}
    check_entries("The table", shape := (*given.shape[:-1], *sizes.values()))
    values = np.full(shape, np.nan, given.dtype)
    index: list[Any] = [[places[axis][label] for label in keys[axis]] for axis in keys]
    values[(..., *index)] = given
    return values, labels


def _find_roles(
    header: list[str], columns: Mapping[str, Any], axes: Axes
) -> tuple[dict[str, int], list[int], bool]:
    """The column of each axis, those of the gains, and whether these are real and imag."""
    found = {role: select_columns(header, len(header), choice) for role, choice in columns.items()}
    free = ["" if [at] in found.values() else label for at, label in enumerate(header)]
    for role in (*AXES, *axes.select):
        found.setdefault(role, find_columns(free, role))
    if axes.shares_a_receiver and not found["rx"]:
        found["tx"] = found["tx"] or _users(free)
        del found["rx"]
    parts = {role: found.get(role) or find_columns(free, role) for role in ("real", "imag")}
    if "gain" not in found and (all(parts.values()) or found.keys() & parts):
        found |= parts
    elif not found.setdefault("gain", find_columns(free, "gain")):
        found["gain"] = [at for at, x in enumerate(header) if x and [at] not in found.values()]
        if len(found["gain"]) == 1 and label_stem(label := header[found["gain"][0]]) != "channel":
            warn(f"{label!r} was read as the gains. If it is, pass columns={{'gain': {label!r}}}.")
    for role, at in found.items():
        needed = role in ("rx", "tx", "gain", "real", "imag")
        too_many = len(at) > 1 and not (role == "gain" and role in columns)
        others = {column for name in found.keys() - {role} for column in found[name]}
        if too_many or (needed and not at) or others & set(at):
            raise ValueError(
                f"Expected one {role} column of its own among {preview(header)}. Give its label or "
                f"position, as in columns={{{role!r}: ...}}. Only gain may be a list of several."
            )
    if "gain" in found and found.keys() & parts:
        raise ValueError("columns must give either gain, or real and imag.")
    gains = [at for role in ("gain", *parts) for at in found.get(role, [])]
    roles = {role: at[0] for role, at in found.items() if at and at[0] not in gains}
    return roles, gains, "gain" not in found


def _read_rows(
    table: Table, top: Row, roles: dict[str, int], optional: dict[str, int], axes: Axes
) -> tuple[list[int], Keys]:
    """Read the gains between the chosen nodes, and return each such row's line and labels."""
    width, key = len(top.cells), cache(label_key)
    pairs: set[tuple[Any, ...]] = set()
    senders = [key(str(node), "tx") for node in axes.senders or ()]
    receivers = [key(str(node), "rx") for node in axes.serves or ()]
    chosen = set(product(senders, receivers))
    lines: list[int] = []
    keys: Keys = {role: [] for role in ("rx", *roles, *optional)}
    notes, samples, widest = [], set(), 0
    for row in table.rows():
        if row.line <= top.line or row.cells == top.cells:
            continue
        if not row.has_values and (not pairs or len(row.cells) != width):
            notes.append(row)
            continue
        widest = max(widest, row.width)
        if len(row.cells) > width:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells under a header of {width}."
            )
        labels = {role: key(row.cell(at), role) for role, at in (roles | optional).items()}
        for at in (at for role, at in roles.items() if labels[role] is None):
            place = f"Line {row.line}, column {at + 1}"
            raise ValueError(f"{place}: expected an index or a name, got {row.cell(at)!r:.40}.")
        labels.setdefault("rx", receivers[0] if receivers else 0)
        samples.add(labels["sample"] if "sample" in roles else None)
        table.first = table.first if pairs else row
        pairs.add(pair := (labels["tx"], labels["rx"]))
        if chosen and pair not in chosen:
            table.mark_read(row)
            continue
        table.read(row)
        lines.append(row.line)
        for role, label in labels.items():
            keys[role].append(label)
        if len(lines).bit_count() == 1:  # at each doubling, so that a huge table fails early
            _check_sizes({role: len(set(keys[role])) for role in roles})
    if not pairs:
        for row in (row for row in notes[1:] or notes if len(row.cells) == width):
            table.read(row)  # which names the cell that is no number
        raise ValueError(f"It has a header on line {top.line}, but no rows of channels.")
    nodes = {node for pair in pairs for node in pair}
    for row in notes:  # names with no gain beside them
        ends = tuple(key(row.cell(roles[end]), end) for end in ("tx", "rx") if end in roles)
        if ends in chosen if chosen else nodes.issuperset(ends):
            table.read(row)
    if widest < width and any(top.cells):
        warn(
            f"The header on line {top.line} has {width} labels, but no row has more than {widest} "
            "cells. They were matched from the left: check that the missing ones are the last."
        )
    if lost := sorted(samples - {None, *keys.get("sample", ())}, key=str):
        warn(f"The samples {preview(lost)} have no row for the links of serves, and were left out.")
    for tx, rx in (link for link in zip(senders, receivers, strict=False) if link not in pairs):
        raise ValueError(
            f"serves has a link from {tx!r} to {rx!r}, but no row gives that direct channel. "
            f"The rows go (from, to) {preview(sorted(pairs, key=str))}."
        )
    both_ways = any(tx != rx and (rx, tx) in pairs for tx, rx in pairs)
    if not both_ways and any((rx, tx) in pairs for tx, rx in chosen - pairs):
        warn(
            "It lists each pair in one direction only, and the other was taken to have no channel. "
            "If the channels are reciprocal, list both directions."
        )
    return lines, keys


def _number_readings(
    table: Table, given: Array, keys: Keys, lines: list[int], columns: Mapping[str, Any]
) -> tuple[Array, Keys]:
    """Put a channel's several readings, in rows or in columns, along an axis that has no column."""
    counted = [x for x in ("sample", "carrier") if x not in keys and x in columns]
    if (repeats := _occurrences([*keys.values()])).any() and not counted:
        rows = list(zip(*keys.values(), strict=True))
        first, second = rows.index(rows[repeats.argmax()]), repeats.argmax()
        raise ValueError(
            f"Lines {lines[first]} and {lines[second]} give the same channel. If one of "
            f"{preview(table.header.cells)} tells them apart, name it, as in "
            f"columns={{'sample': 'run'}}. {READINGS_HINT}"
        )
    if repeats.any() or given.shape[1] > 1:
        if (axis := [*counted, "sample"][0]) in keys:
            raise ValueError("For a carrier in each gain column, add {'carrier': []} to columns.")
        pairs = np.bincount(repeats)  # that have a first row, a second, and so on
        fewest = np.count_nonzero(pairs == pairs[0])
        if not (kept := repeats < fewest).all():
            warn(f"Some pairs have only {fewest} rows, so the others' later rows were left out.")
        given, width = given[kept], given.shape[1]
        keys = {role: np.array(x, object)[kept].repeat(width).tolist() for role, x in keys.items()}
        keys[axis] = (repeats[kept, None] * width + np.arange(width)).ravel().tolist()
        table.remarks.append(f"The readings of each pair are the {axis}s, in order.")
    return given, keys


def _check_sizes(sizes: dict[str, int]) -> None:
    check_size(sizes["tx"], *(sizes.get(name, 1) for name in (*AXES[3:], "sample")))
    check_entries("The table", list(sizes.values()))


def _occurrences(columns: list[list[Any]]) -> Array:
    """For each row of these columns, how many earlier rows are the same."""
    counters: dict[Any, Iterator[int]] = defaultdict(count)
    return np.array([next(counters[row]) for row in zip(*columns, strict=True)])
