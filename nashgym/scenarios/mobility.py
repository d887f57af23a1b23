"""Receivers that walk about, and hand over from one base station to the next."""

from dataclasses import dataclass
from typing import Annotated

import numpy as np
from annotated_types import Ge, Gt, Le

from nashgym.checks import Array
from nashgym.scenarios.base import Motion
from nashgym.scenarios.draws import Generators, drift
from nashgym.scenarios.geometry import Cellular, Geometry, Metres, as_pairs

SPEED_OF_LIGHT = 299_792_458.0

Speed = Annotated[float, Ge(0), Le(1e5)]


@dataclass(frozen=True)
class Mobility:
    """The [mobility] table. Its defaults are those of Nasir and Guo (2020)."""

    max_speed_mps: Speed = 2.5
    speed_change_mps: Speed = 0.5
    heading_change_rad: Annotated[float, Ge(0), Le(7)] = 0.175
    change_interval_s: Annotated[float, Gt(0), Le(1e9)] = 1.0
    carrier_hz: Annotated[float, Gt(0), Le(1e15)] = 2e9
    shadowing_distance_m: Metres = 10.0  # over which the correlation falls to 1 / e
    handover_steps: Annotated[int, Ge(1), Le(10**9)] = 50


class Walkers:
    """The receivers of a batch of episodes. Arrays are (games, links), and positions x + iy.

    Speeds and headings start uniform, and change by uniform amounts at fixed intervals. A
    receiver whose step would leave the area, or come too near a base station, turns back.
    """

    def __init__(
        self,
        mobility: Mobility,
        geometry: Geometry,
        step_s: float,
        rngs: Generators,
        positions: Array,
        serving: Array,
    ) -> None:
        self.mobility, self.geometry, self.step_s, self.rngs = mobility, geometry, step_s, rngs
        self.positions, self.serving = positions, serving
        speed, heading = self._uniform_pair()
        self._set_course(mobility.max_speed_mps * (1 + speed) / 2, np.pi * heading)
        self.steps, self.interval = 0, max(1, round(min(mobility.change_interval_s / step_s, 1e18)))
        self.moved = np.zeros(positions.shape)  # metres, in the last step
        self.cell = serving  # the one that it stands in
        self.steps_in_cell, self.handovers = np.zeros((2, *positions.shape), int)

    def _uniform_pair(self) -> Array:
        shape = (2, self.positions.shape[1])
        return np.stack([rng.uniform(-1, 1, shape) for rng in self.rngs], axis=1)

    def _set_course(self, speeds: Array, headings: Array) -> None:
        self.speeds, self.headings = speeds, headings
        self.velocities = speeds * np.exp(1j * headings)

    @property
    def doppler_hz(self) -> Array:
        return self.speeds * (self.mobility.carrier_hz / SPEED_OF_LIGHT)

    def advance(self) -> None:
        if self.steps and self.steps % self.interval == 0:
            self._change_course()
        self.steps += 1
        ahead = self.positions + self.step_s * self.velocities
        allowed = self.geometry.allows(ahead)
        self.positions = np.where(allowed, ahead, self.positions)
        if not allowed.all():
            self.headings = np.where(allowed, self.headings, self.headings + np.pi)
            self.velocities = np.where(allowed, self.velocities, -self.velocities)
        self.moved = allowed * self.step_s * self.speeds
        if isinstance(self.geometry, Cellular):
            self._hand_over(self.geometry.cell_of(self.positions))

    def _change_course(self) -> None:
        mobility, (faster, turn) = self.mobility, self._uniform_pair()
        speeds = self.speeds + mobility.speed_change_mps * faster
        headings = self.headings + mobility.heading_change_rad * turn
        self._set_course(speeds.clip(0, mobility.max_speed_mps), headings)

    def _hand_over(self, cell: Array) -> None:
        self.cell, self.steps_in_cell = cell, 1 + self.steps_in_cell * (cell == self.cell)
        due = (cell != self.serving) & (self.steps_in_cell >= self.mobility.handover_steps)
        self.serving, self.handovers = np.where(due, cell, self.serving), self.handovers + due

    def move_shadowing(self, shadowing: Array) -> None:
        """Move unit normals (games, links, sites) on by the last step, as in Gudmundson's model."""
        drift(shadowing, np.exp(-self.moved / self.mobility.shadowing_distance_m), self.rngs)

    def motion(self) -> Motion:
        return Motion(as_pairs(self.velocities), self.cell != self.serving, self.handovers)
