"""From the axes of a user's array to our six, `AXES`.

The notation is like that of einops: "sample,rx*tx" names two stored axes, of which the second
joins rx and tx. A *reading* of an array gives each named axis a size. There must be exactly one.
"""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np

from nashgym.channel_files.text import label_key, preview
from nashgym.checks import Array, one_of, whole_number
from nashgym.limits import check_entries, check_size

AXES = ("sample", "rx", "tx", "carrier", "rx_antenna", "tx_antenna")
SERVES_HINT = (
    "Where receivers and transmitters differ in number or name, give each transmitter's receiver, "
    "as in serves={0: 1, 2: 3}. For users that all send to one receiver, pass axes='sample,tx'."
)
_MOST_AXES = 12

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Axes:
    """The layout of a user's array, and which part of it to keep.

    `groups` has the names of each stored axis. Within a group, the last varies fastest.
    """

    groups: tuple[tuple[str, ...], ...]
    sizes: dict[str, int]  # those that the user gave
    select: dict[str, int]  # the one index to keep on an axis
    senders: list[Any] | None  # the transmitters to keep, if `serves` was a mapping
    serves: list[Any] | None  # each transmitter's receiver
    links: int | None  # how many to keep
    stated: bool  # whether the user gave the axes, which then are never inferred
    labels: dict[str, list[Any]] = field(default_factory=dict)  # along the axes that have any
    is_uplink: bool = False  # whether the user's array has no rx axis, as there is one receiver

    @classmethod
    def parse(cls, axes: Any, sizes: Any, select: Any, serves: Any, links: Any) -> "Axes":
        stated, axes = axes is not None, "sample,rx,tx" if axes is None else axes
        senders = _parse_nodes(list(serves)) if isinstance(serves, Mapping) else None
        serves = None if serves is None else _parse_nodes([*serves.values()] if senders else serves)
        links = None if links is None else whole_number("links", links)
        if isinstance(axes, list | tuple):
            axes = ",".join(map(str, axes))
        if not isinstance(axes, str):
            raise ValueError(f"axes must be text such as 'sample,rx,tx', got {axes!r:.60}.")
        words = re.sub(r"\s*\*\s*", "*", axes.lower()).replace(",", " ").split()
        groups = tuple(tuple(word.split("*")) for word in words)
        sizes, select = _parse_per_axis("sizes", sizes, 1), _parse_per_axis("select", select, 0)
        parsed = cls(groups, sizes, select, senders, serves, links, stated)
        if "rx" not in parsed.names:
            parsed = parsed.as_uplink(groups)
        names = parsed.names
        for name in names:
            try:
                one_of("axis", name, (*AXES, *parsed.select))
            except ValueError as error:
                hint = f"For an axis of your own, pick one index with select={{{name!r}: 0}}."
                raise ValueError(f"{error} {hint} The users of an uplink are tx.") from None
        if len(set(names)) < len(names) or not {"rx", "tx"} <= set(names) - set(parsed.select):
            raise ValueError(
                "axes must name rx and tx (or tx alone, for one receiver), which cannot be "
                f"selected, and no axis twice, got {axes!r}."
            )
        if parsed.is_uplink and len(set(serves or ())) > 1:
            raise ValueError(f"axes={axes!r} has one receiver, but serves names several. Add rx.")
        return parsed

    def as_uplink(self, groups: Sequence[Sequence[str]] | None = None) -> "Axes":
        """These axes, or `groups`, with a single receiver that is joined to the transmitters."""
        users = {"tx"} | ({"user", "ue"} - set(self.select) if self.shares_a_receiver else set())
        joined = (
            sum((("rx", "tx") if x in users else (x,) for x in group if x != "rx"), ())
            for group in groups or self.groups
        )
        sizes = self.sizes | {"rx": 1}
        return replace(self, groups=tuple(filter(None, joined)), sizes=sizes, is_uplink=True)

    def __str__(self) -> str:
        text = ",".join("*".join(group) for group in self.groups)
        return text.replace("rx*tx", "tx") if self.is_uplink else text

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for group in self.groups for name in group)

    @property
    def has_antennas(self) -> bool:
        return bool({"rx_antenna", "tx_antenna"} & (set(self.names) - set(self.select)))

    @property
    def ends(self) -> tuple[str, ...]:
        """The axes rx and tx, in the order in which they are stored."""
        return tuple(name for name in self.names if name in ("rx", "tx"))

    @property
    def flat(self) -> "Axes | None":
        """These axes with one flattened sample a row, if they allow that."""
        may_be_flat = self.names[0] == "sample" and len(self.groups) == len(self.names)
        return replace(self, groups=(("sample",), self.names[1:])) if may_be_flat else None

    @property
    def transmitters(self) -> int | None:
        """How many the array must have, if `serves` was a list."""
        return len(self.serves) if self.serves and not self.senders else None

    @property
    def shares_a_receiver(self) -> bool:
        """Whether the arguments say that several transmitters all send to one receiver."""
        serves = self.serves or []
        return self.is_uplink or len(serves) > 1 == len(set(serves))

    @property
    def _may_be_rectangular(self) -> bool:
        """Whether there may be more receivers than transmitters, or fewer."""
        if self.transmitters or self.is_uplink:
            return True
        # A mapping picks from all the nodes, so they count alike unless the user says more.
        return bool(self.senders) and (self.stated or "rx" in self.sizes)

    def fit(self, shape: Shape, from_matlab: bool = False) -> dict[str, int]:
        """The size of each named axis in an array of this shape, or an error that says why not."""
        check_entries("The array", shape)
        for name in (*self.sizes, *self.select):
            one_of("axis in sizes or select", name, self.names)
        if min(shape, default=1) < 1 or len(shape) > _MOST_AXES:
            raise ValueError(f"The array has shape {shape}, which cannot hold channels.")
        readings = self.readings(shape, from_matlab)
        if len(readings) > 1:
            raise ValueError(
                f"Shape {shape} fits axes={str(self)!r} in more than one way: {readings[0]} or "
                f"{readings[1]}. Name exactly the {len(shape)} axes that the array has."
            )
        if not readings:
            given = f" with sizes={self.sizes}" if self.sizes and not self.is_uplink else ""
            given += f" and the {n} transmitters of serves" if (n := self.transmitters) else ""
            misfit = f"Shape {shape} does not fit axes={str(self)!r}{given}"
            if self.shares_a_receiver:
                raise ValueError(
                    f"{misfit}: name each axis in order, as in axes='sample,tx,carrier'. A list in "
                    "serves has one entry for each transmitter of the array."
                )
            raise ValueError(
                f"{misfit}: name each axis in order, with rx and tx of equal size. "
                f"{self._advice(shape)} {SERVES_HINT}"
            )
        sizes = readings[0]
        for name, index in self.select.items():
            if index > (last := sizes[name] - 1):
                raise ValueError(f"select[{name!r}] must be from 0 to {last}, got {index}.")
        if (self.links or 0) > (links := len(self.serves or range(sizes["tx"]))):
            raise ValueError(f"links must be at most the {links} here, got {self.links}.")
        kept = (1 if x in self.select else sizes.get(x, 1) for x in (*AXES[3:], "sample"))
        check_size(self.links or links, *kept)
        return sizes

    def arrange(self, array: Array, sizes: dict[str, int]) -> Array:
        """The chosen links of an array whose axes have the `sizes` of `fit`, with our six axes."""
        array = array.reshape(list(sizes.values()))
        array = array[tuple(self.select.get(name, slice(None)) for name in sizes)]
        kept = [name for name in sizes if name not in self.select]
        kept += [name for name in AXES if name not in kept]
        array = array.reshape(array.shape + (1,) * (len(AXES) - array.ndim))
        array = array.transpose([kept.index(name) for name in AXES])
        rx, tx = self.link_ends(sizes)
        if self.serves is None and not self.is_uplink:  # a view will do
            return array[:, : self.links, : self.links]
        return array[:, :, tx][:, rx]

    def link_ends(self, sizes: dict[str, int]) -> tuple[list[int], list[int]]:
        """The positions of each kept link's receiver and of its transmitter."""
        tx = self._find("tx", self.senders, sizes)
        one_receiver = self.shares_a_receiver and sizes["rx"] == 1  # whatever serves calls it
        rx = [0] * len(tx) if one_receiver else self._find("rx", self.serves, sizes)
        return rx[: self.links], tx[: self.links]

    def _find(self, end: str, nodes: list[Any] | None, sizes: dict[str, int]) -> list[int]:
        """Where `nodes` are on the axis `end`. Numbers in a list are positions, and not labels."""
        if nodes is None:
            return list(range(sizes[end]))
        by_label = self.senders or any(isinstance(node, str) for node in nodes)
        labels = self.labels.get(end) if by_label else None
        known = [label_key(str(label), end) for label in labels or range(sizes[end])]
        for node in nodes:
            if known.count(label_key(str(node), end)) != 1:
                choice = preview(labels) if labels else f"from 0 to {sizes[end] - 1}"
                role = "receiver" if end == "rx" else "transmitter"
                raise ValueError(f"serves must name a {role} ({choice}), got {node!r:.60}.")
        return [known.index(label_key(str(node), end)) for node in nodes]

    def readings(self, shape: Shape, from_matlab: bool = False) -> list[dict[str, int]]:
        """The distinct ways to fit `shape`, allowing for dropped and spare axes of size 1."""
        if exact := self._exact_reading(shape):
            return [exact]
        # A vector would pass for many samples of a single link.
        if len(shape) <= 2 and max(shape, default=1) == math.prod(shape) > 1:
            vector = self._exact_reading((max(shape),))
            if self.is_uplink and self.groups[0] == ("sample",):
                vector = self._exact_reading((1, max(shape)))
            return [vector] if vector else []
        padding = (1,) * len(self.groups)
        if from_matlab and (padded := self._exact_reading(shape + padding[len(shape) :])):
            return [padded]
        readings: list[dict[str, int]] = []
        for candidate in self._equivalent_shapes(shape):
            reading = self._exact_reading(candidate + padding[len(candidate) :])
            if reading is None or reading in readings:
                continue
            # Antenna axes that all come out as 1 point to a block matrix, not to dropped axes.
            if not self.has_antennas or max(reading.get(name, 1) for name in AXES[4:]) > 1:
                readings.append(reading)
        return readings

    def _equivalent_shapes(self, shape: Shape) -> Iterator[Shape]:
        """`shape` with any axes of size 1 removed, and then with a sample axis of 1 or without."""
        for parts in product(*([(1,), ()] if size == 1 else [(size,)] for size in shape)):
            yield (kept := sum(parts, ()))
            if ("sample",) in self.groups:
                at = self.groups.index(("sample",))
                yield (*kept[:at], 1, *kept[at:])

    def _exact_reading(self, shape: Shape) -> dict[str, int] | None:
        """The sizes whose products, group by group, are exactly `shape`, or None.

        A group may have one unknown size, or rx and tx, which are equal unless `serves` is given.
        """
        if len(shape) != len(self.groups):
            return None
        sizes = self.sizes | ({"tx": self.transmitters} if self.transmitters else {})
        for again in (False, True):  # rx or tx, once found, can settle an earlier group
            for group, total in zip(self.groups, shape, strict=True):
                links = sizes.get("rx") or sizes.get("tx")
                if links and (not self._may_be_rectangular or (again and self.senders)):
                    sizes = {"rx": links, "tx": links, **sizes}
                unknown = {name for name in group if name not in sizes}
                rest = total // math.prod(sizes.get(name, 1) for name in group)
                if len(unknown) == 1 or unknown == {"rx", "tx"}:
                    size = rest if len(unknown) == 1 else math.isqrt(rest)
                    sizes.update(dict.fromkeys(unknown, max(size, 1)))
        products = tuple(math.prod(sizes.get(name, 0) for name in group) for group in self.groups)
        if products != shape or (sizes["rx"] != sizes["tx"] and not self._may_be_rectangular):
            return None
        return {name: sizes[name] for name in self.names}

    def _advice(self, shape: Shape) -> str:
        """A sentence that suggests arguments for a shape that fits no reading."""
        if any(len(group) > 1 and set(group) != {"rx", "tx"} for group in self.groups):
            return "Where * joins axes, sizes must settle all but one, as in sizes={'carrier': 8}."
        if len(shape) == 2 and self.has_antennas:
            return (
                "For a block matrix pass axes='rx*rx_antenna,tx*tx_antenna' and the number of "
                "links, as in sizes={'rx': 3}."
            )
        if len(shape) == 2 and self.senders:
            return "For one matrix pass axes='rx,tx', and for a sample a row axes='sample,rx*tx'."
        if len(shape) == 2 and math.isqrt(shape[1]) ** 2 == shape[1] > 1:
            return "If each row is one flattened sample, pass axes='sample,rx*tx'."
        pairs = [at for at in range(len(shape) - 1) if shape[at] == shape[at + 1] > 1]
        if not pairs or len(shape) > len(AXES):
            return f"Choose from {', '.join(AXES)}; * joins axes that were flattened into one."
        names = [name for name in AXES if name not in ("rx", "tx")][: len(shape) - 2]
        if pairs[0] == 0 and len(shape) > 3 and shape[-1] > shape[2]:  # as MATLAB stacks draws
            names = [*names[1:], "sample"]
        names[pairs[0] : pairs[0]] = ["rx", "tx"]
        return f"For example, axes={','.join(names)!r} fits; choose from {', '.join(AXES)}."


def _parse_nodes(nodes: Any) -> list[int | str]:
    nodes = nodes.tolist() if isinstance(nodes, np.ndarray) else nodes
    if not (isinstance(nodes, list | tuple | range) and nodes):
        raise ValueError(f"serves must list each transmitter's receiver, got {nodes!r:.60}.")
    return [node if isinstance(node, str) else whole_number("serves", node, 0) for node in nodes]


def _parse_per_axis(name: str, table: Mapping[str, int] | None, minimum: int) -> dict[str, int]:
    if table is not None and not isinstance(table, Mapping):
        raise ValueError(f"{name} must map axis names to whole numbers, got {table!r:.60}.")
    return {
        str(axis).lower(): whole_number(f"{name}[{axis!r}]", value, minimum)
        for axis, value in (table or {}).items()
    }
