"""Where transmitters and receivers stand, in metres."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge, Gt, Le

from nashgym.checks import Array

Metres = Annotated[float, Gt(0), Le(1e9)]
Coordinate = Annotated[float, Ge(-1e9), Le(1e9)]
Position = tuple[Coordinate, Coordinate]

_SIDE_NORMALS = np.exp(1j * np.pi / 3 * np.arange(6))


class Placement(NamedTuple):
    """Positions as x + iy. Links that transmit from one site share its channels."""

    sites: Array
    site_of_link: Array
    receivers: Array


def as_pairs(points: Array) -> Array:
    """From x + iy to a last axis of [x, y]."""
    return np.stack([points.real, points.imag], axis=-1)


def _in_hexagon(points: Array, inradius: float) -> Array:
    return (points[..., None] * _SIDE_NORMALS.conj()).real.max(axis=-1) <= inradius


def _in_square(rng: np.random.Generator, count: int, half_side: float) -> Array:
    return rng.uniform(-half_side, half_side, 2 * count).view(complex)


def _draw_until(draw: Callable[[], Array], accept: Callable[[Array], Array]) -> Array:
    points = draw()
    while not (accepted := accept(points)).all():
        points = np.where(accepted, points, draw())
    return points


@dataclass(frozen=True)
class Cellular:
    """Downlink. Each receiver falls in a random hexagonal cell, and its base station serves it."""

    cells: Annotated[int, Ge(1), Le(4096)]
    inradius_m: Metres
    min_distance_m: Annotated[float, Ge(0)] = 0.0

    def __post_init__(self) -> None:
        if self.min_distance_m >= self.inradius_m:
            raise ValueError("min_distance_m must be below inradius_m")

    def place(self, rng: np.random.Generator, links: int) -> Placement:
        cell = rng.integers(self.cells, size=links)
        half_side = 2 / math.sqrt(3) * self.inradius_m
        offsets = _draw_until(lambda: _in_square(rng, links, half_side), self._in_cell)
        return Placement(self._bases, cell, self._bases[cell] + offsets)

    def cell_of(self, points: Array) -> Array:
        """The nearest base station to each point."""
        apart = points[..., None] - self._bases
        return (apart.real**2 + apart.imag**2).argmin(axis=-1)

    def allows(self, points: Array) -> Array:
        return self._in_cell(points - self._bases[self.cell_of(points)])

    def _in_cell(self, offsets: Array) -> Array:
        return _in_hexagon(offsets, self.inradius_m) & (abs(offsets) >= self.min_distance_m)

    @cached_property
    def _bases(self) -> Array:
        """The centre cell, then ring after ring."""
        centres, ring = [0j], 1
        while len(centres) < self.cells:
            for side in range(6):
                corner, along = ring * _SIDE_NORMALS[side], _SIDE_NORMALS[(side + 2) % 6]
                centres += [corner + step * along for step in range(ring)]
            ring += 1
        return 2 * self.inradius_m * np.array(centres[: self.cells])


def _check_lengths(lengths: tuple[float, float], room: float, room_name: str) -> None:
    if not lengths[0] <= lengths[1] <= room:
        raise ValueError(f"link_length_m must be [shortest, longest], and at most {room_name}")


def _pairs(
    rng: np.random.Generator,
    links: int,
    lengths: tuple[float, float],
    half_side: float,
    inside: Callable[[Array], Array],
) -> Placement:
    transmitters = _draw_until(lambda: _in_square(rng, links, half_side), inside)

    def nearby() -> Array:
        return transmitters + rng.uniform(*lengths, links) * np.exp(2j * np.pi * rng.random(links))

    receivers = _draw_until(nearby, inside)
    return Placement(transmitters, np.arange(links), receivers)


@dataclass(frozen=True)
class Hexagon:
    """Transmitters uniform in one hexagonal cell, each with its receiver nearby."""

    inradius_m: Metres
    link_length_m: tuple[Metres, Metres]

    def __post_init__(self) -> None:
        _check_lengths(self.link_length_m, self.inradius_m, "inradius_m")

    def place(self, rng: np.random.Generator, links: int) -> Placement:
        half_side = 2 / math.sqrt(3) * self.inradius_m
        return _pairs(rng, links, self.link_length_m, half_side, self.allows)

    def allows(self, points: Array) -> Array:
        return _in_hexagon(points, self.inradius_m)


@dataclass(frozen=True)
class Square:
    """Device to device: transmitters uniform in a square, each with its receiver nearby."""

    side_m: Metres
    link_length_m: tuple[Metres, Metres]

    def __post_init__(self) -> None:
        _check_lengths(self.link_length_m, self.side_m / 2, "half of side_m")

    def place(self, rng: np.random.Generator, links: int) -> Placement:
        return _pairs(rng, links, self.link_length_m, self.side_m / 2, self.allows)

    def allows(self, points: Array) -> Array:
        return np.fmax(abs(points.real), abs(points.imag)) <= self.side_m / 2


@dataclass(frozen=True)
class Positions:
    """Given [x, y] for each link's two ends."""

    transmitters_m: tuple[Position, ...]
    receivers_m: tuple[Position, ...]

    def place(self, rng: np.random.Generator, links: int) -> Placement:
        ends = np.array([self.transmitters_m, self.receivers_m], float).view(complex)[..., 0]
        return Placement(ends[0], np.arange(links), ends[1])

    def allows(self, points: Array) -> Array:
        return np.ones(points.shape, bool)


Geometry = Cellular | Hexagon | Square | Positions
GEOMETRIES: dict[str, type[Geometry]] = {
    "cellular": Cellular,
    "hexagon": Hexagon,
    "square": Square,
    "positions": Positions,
}
