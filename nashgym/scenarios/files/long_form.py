"""Tables with one channel a row, under columns such as rx, tx, carrier and gain."""

import re
from array import array
from collections.abc import Iterable, Mapping
from dataclasses import replace
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.account import Table
from nashgym.scenarios.files.axes import AXES, SERVES, Axes
from nashgym.scenarios.files.cells import Cells, Row, is_value, parse_number
from nashgym.scenarios.files.labels import NAMES, chosen, named, shown, with_units, word
from nashgym.scenarios.files.limits import check_entries, check_size
from nashgym.scenarios.files.units import NO_CHANNEL, warn

# These may merely describe a row, so they are axes only where rows would otherwise repeat.
_POSSIBLE_AXES = {"carrier": "channel frequency freq tone", "sample": "timestamp trial run frame t"}


class Index(NamedTuple):
    labels: list[Any]  # in the order of the axis
    places: Array  # of each row


def find_header(cells: Cells, columns: Mapping[str, Any]) -> Row | None:
    """The last row near the top that names rx and tx, unless it is the title of a matrix."""
    top = list(islice(cells.rows(comments=True), 100))  # numpy.savetxt writes it as a comment
    given = {end: word(label) for end, label in columns.items() if isinstance(label, str)}
    for header in reversed(top):
        ends = [named(header.cells, given.get(end, NAMES[end])) for end in ("rx", "tx")]
        if all(len(found) == 1 for found in ends) and len(header.cells) > 2:
            header = next(row for row in top if row.cells == header.cells)  # it may be repeated
            first = next((r for r in cells.rows() if r.line > header.line and r.has_values), header)
            links = [_key(first.cell(*ends[0]), "rx"), _key(first.cell(*ends[1]), "tx")]
            alike = None not in links and (bool(given) or type(links[0]) is type(links[1]))
            known = all(named([label], " ".join(NAMES.values())) for label in header.cells)
            if known or (alike and len(first.cells) <= len(header.cells)):
                return header
    if not columns.keys() & {"rx", "tx"}:
        return None
    width = len(top[-1].cells) if top else 0
    full = [row for row in islice(cells.rows(), 100) if len(row.cells) == width] or [Row(1, [])]
    return Row(full[0].line - 1, [""] * width) if full[0].has_values else full[0]


def read_long_form(
    cells: Cells, top: Row, columns: Mapping[str, Any], axes: Axes, kind: str
) -> Table:
    """The values, with no channel where a row is absent."""
    below = next((row for row in cells.rows() if row.line > top.line), top)
    header = with_units(top, below) or top.cells
    cells.mark_read(*[top] * any(header), *[below] * (header is not top.cells))
    roles = _roles(header, columns, axes)
    gain_columns = [roles.pop(role) for role in ("gain", "real", "imag") if role in roles]
    free = [label * (at not in (*roles.values(), *gain_columns)) for at, label in enumerate(header)]
    possible = {r: at for r, names in _POSSIBLE_AXES.items() for at in named(free, names)[:1]}
    possible = {role: at for role, at in possible.items() if role not in (*roles, *columns)}
    first, lines, given, index = _read_rows(cells, top, roles, possible, gain_columns)

    if axes.serves is None:  # receivers and transmitters then share their labels
        links = _ordered(index["rx"].labels + index["tx"].labels, "rx")
        index |= {end: _placed(*index[end], links) for end in ("rx", "tx")}
    for role, at in possible.items():
        if _repeat(index[name] for name in roles).size:
            roles[role] = at
    index = {role: index[role] for role in roles}
    sizes = {role: len(index[role].labels) for role in roles}
    check_size(sizes["tx"], *(sizes.get(name, 1) for name in (*AXES[3:], "sample")))
    check_entries("The table", list(sizes.values()))
    if (repeat := _repeat(index.values())).size:
        raise ValueError(
            f"Lines {lines[repeat[0]]} and {lines[repeat[1]]} give the same channel. If one of "
            f"{shown(header)} tells them apart, name it, as in columns={{'sample': 'run'}}."
        )
    axes = replace(axes.regrouped(*((role,) for role in roles)), serves=_served(axes, index))
    values = np.full(tuple(sizes.values()), NO_CHANNEL.get(kind, 0.0), given.dtype)
    values[tuple(axis.places for axis in index.values())] = given
    remarks = [
        f"The {role} axis is column {header[at] or at!r}: {shown(labels)}."
        for (role, at), (labels, _) in zip(roles.items(), index.values(), strict=True)
        if word(header[at]) != word(role) or labels[-1] not in (len(labels) - 1, len(labels))
    ]
    remarks += [f"The gains are column {header[at] or at!r}." for at in gain_columns[:1]]
    return Table(values, axes, header, first, gain_columns, [*roles.values()], "", remarks)


def _roles(header: list[str], columns: Mapping[str, Any], axes: Axes) -> dict[str, int]:
    """The column of each axis, and of the gains or their real and imaginary parts."""
    found = {role: chosen(header, len(header), choice) for role, choice in columns.items()}
    free = [label * ([at] not in found.values()) for at, label in enumerate(header)]
    for role in (*AXES, *axes.select):
        found.setdefault(role, named(free, NAMES.get(role, word(role))))
    parts = {role: found.get(role) or named(free, NAMES[role]) for role in ("real", "imag")}
    if "gain" not in found and (all(parts.values()) or found.keys() & parts):
        found |= parts
    elif not found.setdefault("gain", named(free, NAMES["gain"])):
        found["gain"] = [at for at, x in enumerate(header) if x and [at] not in found.values()]
        if len(found["gain"]) == 1 and word(label := header[found["gain"][0]]) != "channel":
            warn(f"{label!r} was read as the gains. If it is, pass columns={{'gain': {label!r}}}.")
    for role, at in found.items():
        needed = role in ("rx", "tx", "gain", "real", "imag")
        if len(at) > 1 or (needed and not at) or (at and [*found.values()].count(at) > 1):
            raise ValueError(
                f"Expected one {role} column of its own among {shown(header)}. Give its label or "
                f"position, as in columns={{{role!r}: ...}}."
            )
    if "gain" in found and found.keys() & parts:
        raise ValueError("columns must give either gain, or real and imag.")
    return {role: at[0] for role, at in found.items() if at}


def _read_rows(
    cells: Cells, top: Row, roles: dict[str, int], possible: dict[str, int], gains: list[int]
) -> tuple[Row, "array[int]", Array, dict[str, Index]]:
    """The first row, and each row's line, value and place on each axis."""
    first, lines, numbers, width = None, array("q"), array("d"), len(top.cells)
    seen: dict[str, dict[str, int]] = {role: {} for role in roles | possible}
    codes = {role: array("q") for role in seen}
    for row in cells.rows():
        is_note = not row.has_values and (not lines or len(row.cells) != width)
        if row.line <= top.line or row.cells == top.cells or is_note:
            continue
        if len(row.cells) > width:
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells under a header of {width}."
            )
        first = first or row
        lines.append(row.line)
        for role, at in (roles | possible).items():
            label = row.cell(at)
            if label not in seen[role] and role in roles and _key(label, role) is None:
                place = f"Line {row.line}, column {at + 1}"
                raise ValueError(f"{place}: expected an index or a name, got {label!r:.40}.")
            codes[role].append(seen[role].setdefault(label, len(seen[role])))
        value = cells.number(row, gains[0]) + sum(1j * cells.number(row, at) for at in gains[1:])
        numbers.extend((value.real, value.imag))
    if first is None:
        raise ValueError(f"It has a header on line {top.line}, but no rows of channels.")
    keys = {role: [_key(label, role) for label in labels] for role, labels in seen.items()}
    index = {r: _placed(keys[r], np.array(codes[r]), _ordered(keys[r], r)) for r in keys}
    given = np.frombuffer(numbers, complex)
    return first, lines, given if given.imag.any() else given.real, index


def _key(label: str, role: str) -> float | str | None:
    """The number that a label such as 2, 2.0 or rx2 stands for, or its name, or None if neither."""
    label = re.sub(rf"(?i)^{re.escape(role)}[ _]?(?=\d)", "", label)
    if label.isdecimal() and len(label) < 99:  # a time in nanoseconds is beyond a float
        return int(label)
    number = parse_number(label)
    if not isinstance(number, float) or not np.isfinite(number):
        return label if label and not is_value(label) else None
    if role in ("rx", "tx") and (number < 0 or number % 1):
        return None
    return number if number % 1 else int(number)


def _ordered(keys: list[Any], role: str) -> list[Any]:
    """Numbers by size, and names as in AP2, AP10. Dates stay as they come."""
    distinct = list(dict.fromkeys(keys))
    if all(isinstance(key, int | float) for key in distinct):
        return sorted(distinct)
    padded = {key: re.sub(r"\d+", lambda n: n[0].zfill(20), str(key)) for key in distinct}
    return distinct if role == "sample" else sorted(distinct, key=padded.__getitem__)


def _placed(labels: list[Any], places: Array, order: list[Any]) -> Index:
    place = {label: at for at, label in enumerate(order)}
    return Index(order, np.array([place[label] for label in labels])[places])


def _repeat(axes: Iterable[Index]) -> Array:
    """Two rows that agree on every axis, or none."""
    places = np.array([axis.places for axis in axes])
    order = np.lexsort(places)
    same = np.flatnonzero(~np.diff(places[:, order]).any(axis=0))
    return order[same[0] : same[0] + 2] if same.size else same


def _served(axes: Axes, index: dict[str, Index]) -> tuple[int, ...]:
    """The place of each transmitter's receiver. Other pairs may be absent, but not these."""
    rx, tx = index["rx"], index["tx"]
    labels = rx.labels if axes.serves is None else [_key(str(x), "rx") for x in axes.serves]
    if len(labels) != len(tx.labels) or not set(labels) <= set(rx.labels):
        raise ValueError(
            f"serves must give a receiver ({shown(rx.labels)}) for each transmitter "
            f"({shown(tx.labels)}), got {axes.serves!r:.100}."
        )
    served = np.array([rx.labels.index(label) for label in labels])
    samples = index.get("sample", Index([0], 0 * tx.places))
    present = np.zeros((len(samples.labels), len(served)), bool)
    direct = rx.places == served[tx.places]
    present[samples.places[direct], tx.places[direct]] = True
    for sample, link in np.argwhere(~present)[:1]:
        raise ValueError(
            f"No row gives the direct channel of link {tx.labels[link]} (to rx {labels[link]}) in "
            f"sample {samples.labels[sample]}, so the table may be cut short. {SERVES}"
        )
    return tuple(served.tolist())
