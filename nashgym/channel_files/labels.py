"""The words of a table: which column a label names, and whether words contradict the arguments.

Every column, label, unit and line of a table is either used or reported. A reader says what it
used, and `check_labels` reports the rest.
"""

import re
from fnmatch import fnmatchcase
from numbers import Integral
from typing import Any

import numpy as np

from nashgym.channel_files.axes import Axes
from nashgym.channel_files.text import Row, Table, is_value, preview
from nashgym.channel_files.units import warn
from nashgym.checks import Array

# The role that a column can have, and the stems of its usual labels, the likeliest first.
COLUMN_NAMES = {
    "sample": "sample snapshot realisation realization drop time slot",
    "rx": "rx receiver dst destination",
    "tx": "tx transmitter src source sender",
    "carrier": "carrier subcarrier",
    "rx_antenna": "rxantenna rxant",
    "tx_antenna": "txantenna txant",
    "gain": "gain gains channelgain powergain pathgain amplitude value h g magnitude pathloss loss "
    "attenuation pl rssi rsrp snr",
    "real": "real re hreal hre",
    "imag": "imag im imaginary himag him",
}
# Labels that name a link's ends: rx2 or dst2, t1r2 or 1->2, r2t1 or 2 from 1.
_RX, _TX = (f"{end}|(?<![a-z])(?:{'|'.join(COLUMN_NAMES[end].split())})" for end in ("rx", "tx"))
_TX_FIRST = r"t\d+[\W_]?r\d|\d[ _]?(to|-?>|\u2192)[ _]?\d"
_RX_FIRST = r"r\d+[\W_]?t\d|\d[ _]?from[ _]?\d"
_UNIT = re.compile(r"(?i)|\(.*\)|\[.*\]|dbm?|linear|w/w|m?w|-|%|k?m|m?s|[kmg]?hz")

# Words that tell the kind of the values: what they mean, and the kinds that agree with them.
_KIND_WORDS = {
    r"(?<![a-z])dbm?(?![a-z])|(?-i:dB)|decibel|10 ?log": ("decibels", "db loss_db"),
    r"(?<![a-z])linear": ("linear values", "power amplitude complex"),
    r"^(?!.*(\^2|²|square)).*(amplitude|magnitude|\|h\|)": ("amplitudes", "amplitude complex db"),
    r"power.?gain|\|h\|(\^2|²)": ("powers", "power db"),
    r"^(h.?)?im(ag(inary)?)?$": ("complex numbers", "complex"),
    r"gain": ("gains", "db power amplitude complex"),
}
_LOSS = r"loss|attenuation|(?<![a-z])pl(?![a-z])"
# Words which say that the numbers are scaled, or are not gains.
_FACTOR = r"scal(e|ing)|(?<!k.)factor|multipl[iy]|divided|units? of|thousand|million|percent"
_OTHER_UNIT = (
    rf"{_FACTOR}|%|10 ?(\^|\*\*)|(\b|x)1(\.0*)?e[-+]?\d|(\bx|[\xd7*/]) ?10+\b|sqrt|\bln\b|\blog"
    r"|rssi|rsrp|received|dbm|dbw|watt|(?<![a-z/])[mµunpk]w\b"  # a power, not a gain
)
# What may stand in brackets after a label without changing its meaning.
_PLAIN_UNIT = r"db|lin(ear)?|w/w|-|\|h\|.*|[\d,: ]*|(power|amplitude|[rt]x).*"
# Words which say that rows are not receivers, or that blocks are not samples.
_OTHER_AXES = (
    r"(?<!in )(rows?\W+(\w+\W+)?(a |the )?(tx|transm)|columns?\W+(is |are )?(a |the )?(rx|receiv))"
    r"|(tx|transmitters?) in rows|transposed"
    r"|\b(tx|from|src|source|transmitter)\W+((by|x|i|i to)\W+)?(rx|to|dst|destination|receiver)\b"
    r"|\(:,:,\d+,\d|imag(inary)? part"
)
_SETTING = r"[-\d.]+[ ,;]?(dbm?|m?w|%)|[=:] ?[-+]?\d[-+.\de]* ?[a-z]*"  # as in "noise = 1e-9 W"
# An unused line that looks like data.
_BROKEN_ROW = r"[-+.]?\d[^\s,;:]*([\s,;]+[-+.]?\d[^\s,;:]*)+|.*\[[-+.\s]*\d[-+.\deE\s,;]*"


def label_stem(label: str) -> str:
    """A label without its unit or suffix: `Rx index` and `Gain (dB)` give `rx` and `gain`."""
    letters = re.sub(r"\(.*?\)|\[.*?\]|[\W_]", "", label[:100].lower())
    return re.sub("(index|idx|id|dbm?|linear|[kmg]?hz)$", "", letters)


def link_ends(label: str) -> tuple[str, ...]:
    """The ends of a link that a label names, in order: `src1_dst2` and `1->2` give tx and rx."""
    label = label[:200].lower()
    if found := re.findall(f"({_RX})|{_TX}", label):
        return tuple("rx" if rx else "tx" for rx in found)
    if re.search(_TX_FIRST, label):
        return "tx", "rx"
    return ("rx", "tx") if re.search(_RX_FIRST, label) else ()


def find_columns(header: list[str], role: str, names: str | None = None) -> list[int]:
    """The columns with the likeliest label for `role` that the header has.

    `names` replaces the usual labels. A role of the user's own is labelled by its name.
    """
    stems = [label_stem(label) for label in header[:100]]
    names = COLUMN_NAMES.get(role, label_stem(role)) if names is None else names
    best = next((name for name in names.split() if name in stems), None)
    return [at for at, stem in enumerate(stems) if stem == best]


def select_columns(header: list[str], width: int, choice: Any) -> list[int]:
    """The columns that a user gave by label, by pattern, by position or in a list of these."""
    if isinstance(choice, list | tuple | range):
        return [at for part in choice for at in select_columns(header, width, part)]
    if isinstance(choice, Integral) and not isinstance(choice, bool) and 0 <= int(choice) < width:
        return [int(choice)]
    for fits in (str.__eq__, fnmatchcase) if isinstance(choice, str) else ():
        if found := [at for at, x in enumerate(header) if fits(x.lower(), choice.lower())]:
            return found
    labels = preview(header) if any(header) else "it has no header as wide as its rows"
    raise ValueError(
        f"It has no column {choice!r:.60}. Give a label ({labels}) or a "
        f"position from 0 to {width - 1}."
    )


def join_units(header: Row, below: Row) -> Row | None:
    """The header joined to the row below it, if that is a row of units."""
    if not all(map(_UNIT.fullmatch, below.cells)):
        return None
    units = [below.cell(at).strip("()[]") for at in range(len(header.cells))]
    labels = [f"{a} ({b})" if b else a for a, b in zip(header.cells, units, strict=True)]
    return Row(header.line, labels)


def check_labels(table: Table, values: Array, axes: Axes, kind: str) -> None:
    """Check the words of a table, and remark on the columns and lines that were not used.

    A label of the gains that contradicts `kind` is an error. Any other words that may change what
    the numbers mean bring a warning.
    """
    header, first, lines, suspect = table.header, table.first, table.unread(), []
    used = {*table.gain_columns, *table.index_columns}
    unused = [at for at in range(max(len(header.cells), len(first.cells))) if at not in used]
    labels = [table.corner, *map(header.cell, table.gain_columns)]
    # Labels that differ only in their digits are checked once.
    for label in {re.sub(r"\d", "", label): label[:200] for label in labels}.values():
        if problem := _contradiction(label, values, kind):
            raise ValueError(f"The label {label!r:.60} {problem}, or correct the label.")
        units = re.findall(r"[(\[](.*?)[)\]]", label.lower())
        if _says(_OTHER_UNIT, label) or not all(re.fullmatch(_PLAIN_UNIT, u) for u in units):
            suspect.append(label)
    # An unused column may hold another part of each value, or another axis.
    parts = f"{_FACTOR}|exponent" + ("|phase|angle|^im|[ _]im(ag|$)" if kind == "complex" else "")
    for label in map(header.cell, unused):
        if _says(parts, label) or (not axes.stated and find_columns([label], "carrier")):
            suspect.append(label)
    for text in (*lines, *(cell[:200] for cell in map(first.cell, unused) if not is_value(cell))):
        rest = text if _says(_FACTOR, text) else re.sub(_SETTING, "", text, flags=re.IGNORECASE)
        contradicts = _contradiction(rest, values, kind)
        if contradicts or _says(_OTHER_UNIT, rest):
            suspect.append(text)
    above = [row for row in table.top() if row.line < first.line and row.line != header.line]
    lost = [table.separator.join(row.cells) for row in above if _is_alike(row, first)]
    if lost := [text for text in lines if re.fullmatch(_BROKEN_ROW, text)] or lost:
        warn(
            f"The table says {preview(lost, 3)}, which looks like data but was not read: it is a "
            "comment, stands above the header, or is not as wide as the other rows."
        )
    if not axes.stated and axes.ends[0] == "rx":
        suspect += [text for text in (*lines, table.corner) if _says(_OTHER_AXES, text)]
        # As in a pivot table, a bare word at the left names the rows, and otherwise the columns.
        for row in [row.cells for row in table.top() if row.line < first.line]:
            found = find_columns(row[:1], "tx") if row[0] else find_columns(row, "rx")
            suspect += [row[at] for at in found]
    if suspect:
        warn(
            f"The table says {preview(suspect, 3)}, which was not applied: its numbers were taken "
            f"as they stand, for gains with kind={kind!r} and axes='{axes}'. If they are "
            "not, pass another kind or axes, or convert them."
        )
    ignored = {"columns": [header.cell(at) or f"at {at}" for at in unused], "lines": lines}
    table.remarks += [f"Unused {what}: {preview(x)}." for what, x in ignored.items() if x]


def _is_alike(row: Row, data: Row) -> bool:
    """Whether a row has numbers and words where a row of `data` has them."""
    kinds = [(is_value(a), is_value(b)) for a, b in zip(row.cells, data.cells, strict=False)]
    return len(kinds) > 2 and any(a for a, _ in kinds) and all(a == b for a, b in kinds)


def _says(pattern: str, text: str) -> bool:
    return re.search(pattern, text, re.IGNORECASE) is not None


def _contradiction(text: str, values: Array, kind: str) -> str | None:
    """The end of a sentence on how `text` contradicts `kind`, or None if it does not."""
    if _says(_LOSS, text) and kind != "loss_db":
        # Losses that are stored with the sign of a gain need no change.
        given = values.real.flat[:1000]
        losses = given > (0 if kind == "db" else 1)
        if losses.sum() > (np.isfinite(given) & (given != 0)).sum() / 2:
            return "speaks of losses, not gains. Pass kind='loss_db' for losses in decibels"
    for pattern, (meaning, kinds) in _KIND_WORDS.items():
        if kind not in kinds.split() and _says(pattern, text):
            return f"speaks of {meaning}, but kind is {kind!r}. Pass kind={kinds.split()[0]!r}"
    return None
