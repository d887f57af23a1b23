"""Where transmitters and receivers stand, in metres."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Annotated, NamedTuple

import numpy as np
from annotated_types import Ge, Gt, Le

from nashgym.checks import Array
from nashgym.scenarios.draws import Generators

Metres = Annotated[float, Gt(0), Le(1e9)]
Coordinate = Annotated[float, Ge(-1e9), Le(1e9)]
Position = tuple[Coordinate, Coordinate]

_SIDE_NORMALS = np.exp(1j * np.pi / 3 * np.arange(6))


class Placement(NamedTuple):
    """Positions as x + iy, with the game first. Links from one site share its channels."""

    sites: Array
    site_of_link: Array
    receivers: Array


def as_pairs(points: Array) -> Array:
    """From x + iy to a last axis of [x, y]."""
    return np.stack([points.real, points.imag], axis=-1)


def _in_hexagon(points: Array, inradius: float) -> Array:
    across, up = abs(points.real), abs(points.imag)
    return np.maximum(across, 0.5 * across + math.sqrt(0.75) * up) <= inradius


def _uniforms(rngs: Generators, games: Array, count: int) -> Array:
    """(len(games), count) in [0, 1), each row from that game's generator."""
    values = np.empty((len(games), count))
    for game, row in zip(games.tolist(), values, strict=True):
        rngs[game].random(out=row)
    return values


def _in_square(rngs: Generators, games: Array, count: int, half_side: float) -> Array:
    return (2 * half_side * _uniforms(rngs, games, 2 * count) - half_side).view(complex)


def _draw_until(
    count: int, draw: Callable[[Array], Array], accept: Callable[[Array], Array]
) -> Array:
    """Points for `count` games. A game draws all its points again until it has accepted each."""
    games = np.arange(count)
    points = draw(games)
    while not (accepted := accept(points[games])).all():
        again = ~accepted.all(axis=1)
        games = games[again]
        points[games] = np.where(accepted[again], points[games], draw(games))
    return points


def _each_its_own_site(transmitters: Array, receivers: Array) -> Placement:
    games, links = transmitters.shape
    return Placement(transmitters, np.tile(np.arange(links), (games, 1)), receivers)


@dataclass(frozen=True)
class Cellular:
    """Downlink. Each receiver falls in a random hexagonal cell, and its base station serves it."""

    cells: Annotated[int, Ge(1), Le(4096)]
    inradius_m: Metres
    min_distance_m: Annotated[float, Ge(0)] = 0.0

    def __post_init__(self) -> None:
        if self.min_distance_m >= self.inradius_m:
            raise ValueError("min_distance_m must be below inradius_m")

    def place(self, rngs: Generators, links: int) -> Placement:
        cell = np.array([rng.integers(self.cells, size=links) for rng in rngs])
        half_side = 2 / math.sqrt(3) * self.inradius_m
        offsets = _draw_until(
            len(rngs), lambda games: _in_square(rngs, games, links, half_side), self._in_cell
        )
        return Placement(np.tile(self._bases, (len(rngs), 1)), cell, self._bases[cell] + offsets)

    def cell_of(self, points: Array) -> Array:
        """The nearest base station to each point."""
        across, up = self._bases.real, self._bases.imag
        # Half the squared distance, less a part that is the same for every base station.
        scores = 0.5 * (across**2 + up**2) - as_pairs(points) @ np.array([across, up])
        return scores.argmin(axis=-1)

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
    rngs: Generators,
    links: int,
    lengths: tuple[float, float],
    half_side: float,
    inside: Callable[[Array], Array],
) -> Placement:
    count, (shortest, longest) = len(rngs), lengths
    transmitters = _draw_until(count, lambda some: _in_square(rngs, some, links, half_side), inside)

    def nearby(games: Array) -> Array:
        length, turn = _uniforms(rngs, games, 2 * links).reshape(-1, 2, links).swapaxes(0, 1)
        reach = shortest + (longest - shortest) * length
        return transmitters[games] + reach * np.exp(2j * np.pi * turn)

    return _each_its_own_site(transmitters, _draw_until(count, nearby, inside))


@dataclass(frozen=True)
class Hexagon:
    """Transmitters uniform in one hexagonal cell, each with its receiver nearby."""

    inradius_m: Metres
    link_length_m: tuple[Metres, Metres]

    def __post_init__(self) -> None:
        _check_lengths(self.link_length_m, self.inradius_m, "inradius_m")

    def place(self, rngs: Generators, links: int) -> Placement:
        half_side = 2 / math.sqrt(3) * self.inradius_m
        return _pairs(rngs, links, self.link_length_m, half_side, self.allows)

    def allows(self, points: Array) -> Array:
        return _in_hexagon(points, self.inradius_m)


@dataclass(frozen=True)
class Square:
    """Device to device: transmitters uniform in a square, each with its receiver nearby."""

    side_m: Metres
    link_length_m: tuple[Metres, Metres]

    def __post_init__(self) -> None:
        _check_lengths(self.link_length_m, self.side_m / 2, "half of side_m")

    def place(self, rngs: Generators, links: int) -> Placement:
        return _pairs(rngs, links, self.link_length_m, self.side_m / 2, self.allows)

    def allows(self, points: Array) -> Array:
        return np.fmax(abs(points.real), abs(points.imag)) <= self.side_m / 2


@dataclass(frozen=True)
class Positions:
    """Given [x, y] for each link's two ends."""

    transmitters_m: tuple[Position, ...]
    receivers_m: tuple[Position, ...]

    def place(self, rngs: Generators, links: int) -> Placement:
        ends = np.array([self.transmitters_m, self.receivers_m], float).view(complex)[..., 0]
        return _each_its_own_site(*(np.tile(end, (len(rngs), 1)) for end in ends))

    def allows(self, points: Array) -> Array:
        return np.ones(points.shape, bool)


Geometry = Cellular | Hexagon | Square | Positions
GEOMETRIES: dict[str, type[Geometry]] = {
    "cellular": Cellular,
    "hexagon": Hexagon,
    "square": Square,
    "positions": Positions,
}
