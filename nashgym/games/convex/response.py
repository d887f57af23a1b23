"""One player's convex problem, solved through its gradient and its projection."""

import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.newton import NEWTON_VARIABLES, newton
from nashgym.games.convex.players import Players

EPSILON = float(np.finfo(float).eps)
RESOLUTION = 1e-13  # a move this small, relative to the strategy, ends the descent
SETTLED = 1e-9  # the first-order gap, relative to the cost's spread, that counts as a minimum
RUNAWAY = 1e18  # a strategy this many times its usual size is on its way to infinity
DESCENT_STEPS = 400
ROUNDS = 5
MEMORY = 10  # the cost may rise, but not above the highest of this many
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class UnboundedError(ValueError):
    """A player has no best response."""


def _norm(vector: Array) -> float:
    return math.sqrt(vector @ vector)


@dataclass(frozen=True)
class Problem:
    """Minimise `cost + price . y + tau / 2 * |y - centre|^2` against the rest of `others`."""

    players: Players
    player: int
    others: Array
    radius: float  # a usual length of the strategy
    spread: float  # how much the cost usually varies
    terms: tuple[float, Array, Array] | None = None  # tau, centre, price

    def value(self, y: Array) -> float:
        cost = self.players.cost(self.player, y, self.others)
        if self.terms is None:
            return cost
        tau, centre, price = self.terms
        return float(cost + price @ y + tau / 2 * _norm(y - centre) ** 2)

    def gradient(self, y: Array) -> Array:
        gradient = self.players.gradient(self.player, y, self.others)
        if self.terms is None:
            return gradient
        tau, centre, price = self.terms
        return gradient + price + tau * (y - centre)

    def project(self, y: Array) -> Array:
        return self.players.project(self.player, y)

    def _change(self, before: float, after: float, integral: float) -> float:
        """The change in value: the gradient's `integral` wherever the values cannot refute it.

        A difference of values loses all its digits near a minimum, or beside a large constant.
        """
        noise = 100 * EPSILON * (abs(before) + self.spread)
        return integral if abs(after - before - integral) <= noise else after - before

    def gain(self, x: Array, best: Array) -> float:
        """How much lower the value is at `best` than at `x`, where round-off counts as nothing."""
        before = self.value(x)
        if before == math.inf:
            return math.inf
        gradients = np.array([self.gradient(x + (1 + n) / 2 * (best - x)) for n in _NODES])
        gain = -self._change(before, self.value(best), _WEIGHTS / 2 @ gradients @ (best - x))
        return 0.0 if gain <= 8 * EPSILON * (np.abs(gradients[1]) @ np.abs(x)) else gain

    def minimise(self, fallback: Array) -> tuple[Array, float]:
        """The minimiser, and what more might be gained if it could not be pinned down (else 0).

        The search starts at the player's present strategy or, if the cost is singular there,
        on the way to the feasible `fallback`.
        """
        present = self.project(self.players.own(self.player, self.others))
        for y in (present, (present + fallback) / 2, fallback):
            if self.value(y) < math.inf and np.isfinite(self.gradient(y)).all():
                break
        else:
            return present, math.inf
        for _ in range(ROUNDS):
            origin, (y, shortest) = y, self._descend(y)
            gap = self._gap(y)
            if gap > 0:
                y = self._pursue(y, y - origin)
                gap = self._gap(y)
            if gap > 0 and len(y) <= NEWTON_VARIABLES:  # it is ill-conditioned
                polished = newton(self.gradient, self.project, y, shortest)[0]
                if self._gap(polished) < gap:
                    y, gap = polished, self._gap(polished)
            if gap == 0:
                break
        return y, gap

    def _size(self, y: Array) -> float:
        size = max(_norm(y), self.radius)
        if size > RUNAWAY * self.radius:
            raise UnboundedError(
                f"Player {self.player} has no best response: its cost is unbounded below, or "
                f"has no minimum, on sets[{self.player}]. Bound the set, or check the sign."
            )
        return size

    def _pursue(self, y: Array, drift: Array) -> Array:
        """Follow the drift of a slow descent in doubling strides, along a valley or to infinity."""
        value = self.value(y)
        for doubling in range(100):
            further = self.project(y + 2.0**doubling * drift)
            lower = self.value(further)
            if not (lower < value and np.isfinite(self.gradient(further)).all()):
                break
            y, value = further, lower
        return y

    def _gap(self, y: Array) -> float:
        """What a long step would gain if the cost were linear, or 0 if that is negligible."""
        gradient, size = self.gradient(y), self._size(y)
        if not np.isfinite(gradient).all():
            return math.inf
        if not gradient.any():
            return 0.0
        gap = float(gradient @ (y - self.project(y - size / _norm(gradient) * gradient)))
        negligible = SETTLED * self.spread * size / self.radius
        return gap if gap > max(negligible, 100 * EPSILON * size * _norm(gradient)) else 0.0

    def _descend(self, y: Array) -> tuple[Array, float]:
        """Birgin, Martinez and Raydan's spectral projected gradient: its end and shortest step."""
        value, gradient = self.value(y), self.gradient(y)
        level, levels = 0.0, deque([0.0], MEMORY)
        step = shortest = self._size(y) / (_norm(gradient) or 1.0)
        for _ in range(DESCENT_STEPS):
            size, steepness = self._size(y), _norm(gradient)
            if steepness == 0:
                break
            step = min(step, size / steepness / RESOLUTION)
            target = self.project(y - step * gradient)
            if step * steepness > 100 * size:  # projecting from afar leaves round-off outside
                target = self.project(target)
            line = target - y
            length, slope = _norm(line), gradient @ line
            resolution = RESOLUTION * max(_norm(y), 1e-6 * self.radius)
            noise = 8 * EPSILON * steepness * size

            fraction, trial = 1.0, target
            while True:
                if not fraction * length > resolution:
                    return y, shortest
                trial_value, trial_gradient = self.value(trial), self.gradient(trial)
                bend = (trial_gradient - gradient) @ line
                change = self._change(value, trial_value, fraction * (slope + bend / 2))
                allowed = max(levels) - level + 1e-4 * fraction * slope + noise
                if math.isfinite(bend) and change <= allowed:
                    break
                fraction *= min(max(-slope / bend, 1e-3), 0.5) if 0 < bend < math.inf else 0.5
                trial = y + fraction * line

            y, value, gradient, level = trial, trial_value, trial_gradient, level + change
            levels.append(level)
            if length <= 8 * EPSILON * step * steepness:  # the move was the projection's round-off
                break
            curved = bend > 8 * EPSILON * steepness * length
            step = fraction * length**2 / bend if curved else 100 * step
            shortest = min(shortest, step)
        return y, shortest
