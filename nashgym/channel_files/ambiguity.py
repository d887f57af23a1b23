"""Arrays whose shape has more than one reading, in whatever format they came.

Strong direct gains tell the readings apart. Where they do not, the user is asked.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np

from nashgym.channel_files.axes import Axes, Shape
from nashgym.channel_files.units import warn
from nashgym.checks import Array

# Levels of `diagonal_dominance`: enough to accept a reading of the axes, and to overrule another.
DOMINANT, CLEARLY_DOMINANT = 0.6, 0.8
SELF_GAP_DB = 25.0  # between a node's entry for itself and the median of the others
PAIRS_HINT = (
    "If each row is a pair of nodes, and no header names rx and tx, give their labels or positions "
    "in a text file, as in columns={'rx': 1, 'tx': 0, 'gain': [2, 3]}."
)


def links_with(count: int) -> int:
    """The number of links that have `count` gains, or 0."""
    return math.isqrt(count) if count > 1 and math.isqrt(count) ** 2 == count else 0


def magnitudes(values: Array, kind: str) -> Array:
    """Numbers that grow with the gain, for comparing values of any kind."""
    if kind in ("db", "loss_db"):
        return 10 ** (values.real / (10 if kind == "db" else -10))
    return np.abs(values * 1.0)


def diagonal_dominance(gains: Array) -> float:
    """The mean sign of (direct gain - cross gain) in matrices, or else in flattened samples.

    It is near 1 if the direct gains are always the stronger, and near 0 if the diagonal is not
    special, as when the axes have been misread.
    """
    if gains.shape[-2] != gains.shape[-1]:
        if not (links := links_with(gains.shape[-1])):
            return 0.0
        gains = gains.reshape(-1, links, links)
    signs = np.sign(np.einsum("...ii->...i", gains)[..., None] - gains)
    return float(signs.sum() / (signs.size - signs[..., 0].size + 1))


def uplink_or(axes: Axes, shape: Shape, from_matlab: bool = False, sampled: bool = False) -> Axes:
    """The axes of an uplink, if `serves` names one receiver and the array has no axis for it.

    Rows that could be receivers stay so, unless a table has said that they are `sampled`.
    """
    if not (axes.serves and axes.shares_a_receiver and {("rx",), ("sample",)} <= {*axes.groups}):
        return axes
    for usual in [] if sampled else axes.readings(shape, from_matlab):
        if usual["sample"] > 1 or usual["rx"] <= usual["tx"] or axes.serves[0] not in (0, 1):
            return axes
    layouts, links = [axes.as_uplink()], len(axes.serves)
    could_be_flat = math.prod(shape[1:]) in range(2 * links, links**2 + 1, links)
    if not (axes.stated or sampled or could_be_flat):
        layouts.append(axes.as_uplink([["tx"], ["sample"]]))
    fitting = (x for x in layouts for sizes in x.readings(shape) if sizes["tx"] == links)
    return next(fitting, axes)


def receivers_left_out(axes: Axes, sizes: dict[str, int]) -> list[str]:
    """A remark if `serves` leaves receivers out, with a warning if they may well be samples."""
    kept = set(replace(axes, links=None).link_ends(sizes)[0])
    if len(kept) == sizes["rx"]:
        return []
    remark = f"serves keeps {len(kept):,} of the {sizes['rx']:,} receivers."
    is_survey = axes.senders and sizes["rx"] == sizes["tx"] > len(axes.senders)
    if is_survey or axes.labels.get("rx") or "sample" not in sizes:
        return [remark]
    if axes.shares_a_receiver:
        doubtful = sizes["sample"] == 1 or (sizes["rx"] > sizes["tx"] and not axes.stated)
    else:  # whoever takes the rows for samples numbers the receivers with no gaps
        doubtful = sizes["sample"] == 1 and max(kept) < len(kept)
    if doubtful:
        warn(
            f"{remark} If the others are samples, pass axes='sample,tx' for one receiver, or "
            "axes='sample,rx*tx' for several. If not, name the axes, as in axes='rx,tx'."
        )
    return [remark]


def check_self_rows(gains: Array, axes: Axes, sizes: dict[str, int], of_nodes: bool) -> None:
    """Warn if what a survey holds from a node to itself seems to be among `gains`.

    Such entries are a filler that never changes, or are those of a symmetric matrix, and lie far
    from the rest. Where the table speaks `of_nodes`, a filler or a level near 0 dB is enough.
    """
    labels = {end: axes.labels.get(end) or range(sizes[end]) for end in ("rx", "tx")}
    rx, tx = (
        [str(labels[end][at]) for at in places]
        for end, places in zip(labels, axes.link_ends(sizes), strict=True)
    )
    own = np.equal.outer(rx, tx)
    if axes.is_uplink or not own.any() or own.all() or (axes.serves and own.diagonal().any()):
        return
    decibels = 10 * np.log10(np.moveaxis(gains[:1000], 0, 2))
    selves, rest = decibels[own], decibels[~own]
    if not np.isfinite(selves).all() or not (rest := rest[np.isfinite(rest)]).size:
        return
    is_filler = not np.ptp(selves, axis=1 if len(gains) > 1 else None).any() and np.ptp(rest) > 0
    is_symmetric = len(rx) > 2 and np.ptp(rest) > 0 and (decibels == decibels.swapaxes(0, 1)).all()
    is_far = abs((level := np.median(selves)) - np.median(rest)) > SELF_GAP_DB
    by_values = is_far and (is_filler or is_symmetric)
    if not (by_values or (of_nodes and (is_filler or (is_far and level > -SELF_GAP_DB)))):
        return
    taken = "interference, as a node both sends and receives" if axes.serves else "direct channels"
    warn(
        f"It looks like a survey of nodes, whose entries from a node to itself, about "
        f"{level:.0f} dB, were read as {taken}. Pick links between different nodes, as "
        "in serves={0: 1, 2: 3}. If each is a link, say so, as in serves={0: 0, 1: 1}."
    )


def check_reading(values: Array, axes: Axes, kind: str) -> None:
    """Raise or warn if a cube, a square or flattened samples fit other axes at least as well."""
    if axes.sizes or axes.transmitters or values.ndim not in (2, 3):
        return
    rows, columns, ends = len(values), values.shape[-1], ",".join(axes.ends)
    links = links_with(columns) if values.ndim == 2 else 0
    flat = f"{rows} flattened samples of {links} links (axes='{axes.flat}')", (rows, links, links)
    if values.shape == (rows,) * 3 and not axes.stated:
        gains = magnitudes(values, kind)
        readings = {f"axes='{axes}'": gains, "axes='rx,tx,sample'": gains.transpose(2, 0, 1)}
    elif links and rows % columns == 0 and axes.flat:
        stack = f"{rows // columns} stacked matrices (axes='sample*{ends}')", (-1, columns, columns)
        shapes = (
            (flat, stack) if rows > columns else ((f"one matrix (axes='{ends}')", stack[1]), flat)
        )
        readings = {name: magnitudes(values, kind).reshape(shape) for name, shape in shapes}
    else:
        return
    (taken, other), (ours, theirs) = readings, map(diagonal_dominance, readings.values())
    if ours < DOMINANT and theirs > CLEARLY_DOMINANT:
        raise ValueError(f"It could be {taken}, but looks like {other}. Pass one of them.")
    if ours < DOMINANT or ours <= theirs:
        warn(f"It was read as {taken}, but could be {other}. Pass one of them.")


def check_not_pairs(
    values: Array, gains: Array, kind: str, others: Sequence[list[str]] = ()
) -> None:
    """Raise or warn if two columns, which have more pairs than either has entries, name nodes.

    They may be `others`, beside the `values`. Or they may be whole numbers among the `values`,
    unless the `gains` that these were read as have a strong diagonal.
    """
    whole = ((values == values.real.round()) & (values.real >= 0) & np.isfinite(values)).all(axis=0)
    among = [] if diagonal_dominance(magnitudes(gains, kind)) > DOMINANT else [*values.T[whole]]
    for columns in (among, others):
        nodes = [np.unique(column, return_inverse=True)[1] for column in columns[:16]]
        for first, second in combinations(nodes, 2):
            entries = max(first.max(), second.max()) + 1
            rows = np.unique(first * entries + second, return_counts=True)[1]  # of each pair
            # Gains that are whole numbers form pairs by chance, but few of them, and unevenly.
            even = 3 * len(rows) > entries**2 and len(values) > 3 and not np.ptp(rows)
            if len(rows) > entries and (even or columns is others or not whole.all()):
                message = (
                    f"It looks like a list of pairs. {PAIRS_HINT} If it is a matrix, pass "
                    "axes='rx,tx', or for flattened samples axes='sample,rx*tx'."
                )
                if columns is among and len(values) > 3 and not whole.all():
                    raise ValueError(message)
                return warn(message)
