"""Tables with one channel a row, under columns such as rx, tx, carrier and gain."""

import re
from array import array
from collections.abc import Iterator
from itertools import dropwhile, islice

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.axes import AXES
from nashgym.scenarios.files.cells import Cells, Row, is_value, parse_number
from nashgym.scenarios.files.limits import check_size

_SYNONYMS = {
    "sample": "sample snapshot realisation realization drop time slot",
    "rx": "rx receiver",
    "tx": "tx transmitter",
    "carrier": "carrier subcarrier",
    "rx_antenna": "rxantenna rxant",
    "tx_antenna": "txantenna txant",
    "gain": "gain gains channelgain powergain pathgain amplitude channel value h g",
    "real": "real re hreal hre",
    "imag": "imag im imaginary himag him",
}
_DECIBELS = re.compile(r"(?i)(?<![a-z])db(?![a-z])|(?-i:dB)")


def _word(label: str) -> str:
    """`Rx index` and `Gain (dB)` give `rx` and `gain`."""
    letters = re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", label[:100].lower())
    return re.sub("(index|idx|id|db|linear)$", "", letters)


def _columns(header: Row, role: str) -> list[int]:
    """The columns with the best of the role's names that the header uses."""
    words = [_word(label) for label in header.cells[:100]]
    best = next((name for name in _SYNONYMS[role].split() if name in words), None)
    return [column for column, word in enumerate(words) if word == best]


def find_header(cells: Cells) -> Row | None:
    """The last row near the top that names rx and tx, unless it is the title of a matrix."""
    # numpy.savetxt writes the column names as a comment.
    for header in reversed(list(islice(cells.rows(comments=True), 100))):
        ends = [_columns(header, "rx"), _columns(header, "tx")]
        if any(len(found) != 1 for found in ends):
            continue
        known = " ".join(_SYNONYMS.values()).split()
        if all(_word(label) in known for label in header.cells) and len(header.cells) > 2:
            return header
        first = next(_body(cells, header), header).cells
        links = [parse_number("".join(first[at : at + 1])) for (at,) in ends]
        if len(first) <= len(header.cells) and all(
            isinstance(link, float) and link.is_integer() for link in links
        ):
            return header
    return None


def _body(cells: Cells, header: Row) -> Iterator[Row]:
    """The rows below the header and any row of units."""
    return dropwhile(
        lambda row: row.line <= header.line or not any(map(is_value, row.cells)), cells.rows()
    )


def read_long_form(
    cells: Cells, header: Row, variable: str | None, kind: str
) -> tuple[Array, tuple[str, ...]]:
    """The values, with no channel where a row is absent, and the names of their axes."""
    axes = {name: found for name in AXES if (found := _columns(header, name))}
    if any(len(found) > 1 for found in axes.values()):
        raise ValueError(f"Line {header.line} names an axis twice: {_labels(header)}.")
    index_columns = [found[0] for found in axes.values()]
    value_columns = _value_columns(header, index_columns, variable)
    label = header.cells[value_columns[0]]
    if _DECIBELS.search(label) and kind != "db":
        raise ValueError(f"Column {label!r} is in decibels, but kind is {kind!r}. Pass kind='db'.")
    if _word(label) == "amplitude" and kind == "power":
        raise ValueError(f"Column {label!r} does not hold powers. Pass kind='amplitude'.")

    lines, numbers = array("q"), array("d")
    for row in _body(cells, header):
        if len(row.cells) > len(header.cells):
            raise ValueError(
                f"Line {row.line} has {len(row.cells)} cells under a header of {len(header.cells)}."
            )
        lines.append(row.line)
        numbers.extend([_index(cells, row, column) for column in index_columns])
        value = cells.number(row, value_columns[0])
        if len(value_columns) == 2:
            value += 1j * cells.number(row, value_columns[1])
        numbers.extend((value.real, value.imag))
    if not lines:
        raise ValueError(f"It has a header on line {header.line}, but no rows of channels.")
    cells.check_decimal_mark()

    table = np.frombuffer(numbers).reshape(len(lines), -1)
    indices = _from_zero(dict(zip(axes, table.T[:-2].astype(np.int64), strict=True)))
    sizes = {name: int(index.max()) + 1 for name, index in indices.items()}
    sizes["rx"] = sizes["tx"] = max(sizes["rx"], sizes["tx"])
    check_size(*(sizes.get(name, 1) for name in (*AXES[2:], "sample")))
    _check_direct_channels(indices, sizes)
    places = np.ravel_multi_index(tuple(indices.values()), tuple(sizes.values()))
    _check_unique(places, lines, header)
    given = table[:, -2:].copy().view(complex)[:, 0] if table[:, -1].any() else table[:, -2]
    values = np.full(tuple(sizes.values()), -np.inf if kind == "db" else 0.0, given.dtype)
    values.flat[places] = given
    return values, tuple(axes)


def _labels(header: Row) -> str:
    return f"{', '.join(header.cells):.200}"


def _value_columns(header: Row, index_columns: list[int], variable: str | None) -> list[int]:
    others = [at for at, label in enumerate(header.cells) if label and at not in index_columns]
    parts = _columns(header, "real") + _columns(header, "imag")
    if variable is not None:
        found = [at for at in others if header.cells[at].lower() == variable.lower()]
    elif len(parts) == 2 and _columns(header, "real") == parts[:1]:
        return parts
    else:
        found = _columns(header, "gain") or others
    if len(found) != 1:
        wanted = "gain" if variable is None else repr(variable)
        raise ValueError(
            f"Expected one {wanted} column, but its columns are {_labels(header)}. "
            "Pass the name of the one with the channels as variable."
        )
    return found


def _index(cells: Cells, row: Row, column: int) -> float:
    index = cells.number(row, column)
    if isinstance(index, complex) or not 0 <= index < 2**53 or index % 1:
        raise ValueError(
            f"Line {row.line}, column {column + 1}: expected an index counted from 0 or 1, "
            f"got {row.cells[column]!r:.40}."
        )
    return index


def _from_zero(indices: dict[str, Array]) -> dict[str, Array]:
    first = {name: int(index.min()) for name, index in indices.items()}
    first["rx"] = first["tx"] = min(first["rx"], first["tx"])
    for name, start in first.items():
        if start > 1:
            raise ValueError(f"The {name} column must count from 0 or 1, but starts at {start}.")
    return {name: index - first[name] for name, index in indices.items()}


def _check_direct_channels(indices: dict[str, Array], sizes: dict[str, int]) -> None:
    """Pairs may be absent, but a link without its own channel shows a cut or misnumbered table."""
    links, direct = sizes["rx"], indices["rx"] == indices["tx"]
    present = np.unique((indices.get("sample", 0) * links + indices["rx"])[direct])
    if len(present) < sizes.get("sample", 1) * links:
        sample, link = divmod(int((present == np.arange(len(present))).sum()), links)
        where = f" in sample {sample}" if "sample" in sizes else ""
        raise ValueError(
            f"No row gives the direct channel of link {link}{where} (counting from 0), so the "
            "table is cut short or its numbering has gaps. Each link needs a row with rx = tx."
        )


def _check_unique(places: Array, lines: "array[int]", header: Row) -> None:
    order = np.argsort(places, kind="stable")
    repeats = np.flatnonzero(np.diff(places[order]) == 0)
    if repeats.size:
        first, second = (lines[at] for at in order[repeats[0] : repeats[0] + 2])
        raise ValueError(
            f"Lines {first} and {second} give the same channel. Its columns are {_labels(header)}; "
            f"those that tell rows apart must be named from {', '.join(AXES)}."
        )
