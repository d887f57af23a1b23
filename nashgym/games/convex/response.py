"""One convex problem, solved through its gradient and its projection."""

import math
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import UnboundedError
from nashgym.games.convex.newton import NEWTON_VARIABLES, NormalMap, newton
from nashgym.games.convex.region import EPSILON, INFINITELY_FAR, Map, Region, norm

DESCENT_STEPS = 400
ROUNDS = 4
MEMORY = 10  # the cost may rise, but not above the highest of this many
CHEAP_JACOBIAN = 100  # variables; beyond it, Newton's method is only for a descent that stalls
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


class Minimum(NamedTuple):
    point: Array
    doubt: float  # how much lower the cost may still go
    exact: bool  # whether the point is a minimiser to within round-off


@dataclass(frozen=True)
class Problem:
    """Minimise a player's convex cost, which is infinite where it is undefined, over a region."""

    value: Callable[[Array], float]
    gradient: Map
    region: Region
    player: int
    surroundings: float = 1.0  # the largest number in the profile, against which "far" is judged

    def plus(self, value: Callable[[Array], float], gradient: Map) -> "Problem":
        """The same problem with a convex term added to the cost."""
        return replace(
            self,
            value=lambda y: float(self.value(y) + value(y)),
            gradient=lambda y: self.gradient(y) + gradient(y),
        )

    def priced(self, price: Array) -> "Problem":
        return self.plus(lambda y: float(price @ y), lambda y: price)

    def held_near(self, centre: Array, tau: float) -> "Problem":
        return self.plus(lambda y: tau / 2 * norm(y - centre) ** 2, lambda y: tau * (y - centre))

    def gain(self, x: Array, best: Array) -> float:
        """How much lower the cost is at `best` than at `x`.

        A difference of costs loses all its digits near a minimum, or beside a large constant, so
        the gradient's integral is used wherever two rules of integration agree on it.
        """
        before, move = self.value(x), best - x
        if before == math.inf:
            return math.inf
        if not move.any():
            return 0.0
        after = self.value(best)
        round_off = 8 * EPSILON * (abs(before) + abs(after))
        if abs(before - after) > 1e11 * round_off and norm(move) > 1e-3 * norm(x):
            return before - after
        first, last = -self.gradient(x) @ move, -self.gradient(best) @ move
        integral = _WEIGHTS / 2 @ [-self.gradient(x + (1 + n) / 2 * move) @ move for n in _NODES]
        if abs((first + last) / 2 - integral) <= 1e-3 * abs(integral):
            return float(integral)
        # By convexity, the slopes at the two ends bound the gain.
        return float(np.fmin(np.fmax(before - after + round_off, integral), first))

    def minimise(self, present: Array, fallback: Array, *, roughly: bool = False) -> Minimum:
        """Search from `present` or, if the cost is singular there, on the way to `fallback`.

        With `roughly`, a descent that goes some way and comes to rest is not examined further.
        """
        present = self.region.project(present)
        for y in (present, (present + fallback) / 2, fallback):
            if self.value(y) < math.inf and np.isfinite(gradient := self.gradient(y)).all():
                break
        else:
            return Minimum(present, math.inf, False)
        if len(y) == 1:
            return Minimum(np.array([self._bracket(float(y[0]), float(gradient[0]))]), 0.0, True)
        for _ in range(ROUNDS):
            origin, (y, at_rest) = y, self._descend(y)
            if at_rest and roughly and norm(y - present) > 1e-10 * norm(self.region.sizes(y)):
                return Minimum(y, math.inf, False)
            doubt = self.region.linear_gain(self.gradient(y), y)
            if doubt == 0 or doubt < 1e-10 * self._sure_gain(present, y) < math.inf:
                return Minimum(y, doubt, True)
            found = self._polish(y if at_rest else self._pursue(y, y - origin))
            if found.exact:
                break
            y = self._pursue(found.point, found.point - origin)
        return found

    def _sure_gain(self, x: Array, y: Array) -> float:
        before, after = self.value(x), self.value(y)
        return before - after - 1e-12 * abs(before)

    def _polish(self, y: Array) -> Minimum:
        region = self.region
        if len(y) > CHEAP_JACOBIAN:
            normal_map = NormalMap(self.gradient, region, y)
            if np.abs(normal_map(normal_map.start)).max() <= 1e-13:
                reach = float(normal_map.sizes.max())
                return Minimum(y, region.linear_gain(self.gradient(y), y, reach), True)
        if len(y) <= NEWTON_VARIABLES:
            polished, exact, _ = newton(self.gradient, region, y)
            if self.value(polished) < math.inf and (exact or self.gain(y, polished) > 0):
                self._refuse_infinity(norm(polished))
                if exact:
                    return Minimum(polished, 0.0, True)
                y = polished
        return Minimum(y, region.linear_gain(self.gradient(y), y), False)

    def _refuse_infinity(self, length: float) -> None:
        region = self.region
        far = INFINITELY_FAR * max(region.lengths[0], self.surroundings, 1.0)
        if region.diameter == math.inf and far < min(length, 1e150):
            raise UnboundedError(
                f"Player {self.player} has no best response: its cost is unbounded below, or "
                f"has no minimum, on sets[{self.player}]. Bound the set, or check the sign."
            )

    def _bracket(self, start: float, gradient: float) -> float:
        """The minimiser in one variable: stride downhill until the slope turns, then close in."""
        from scipy.optimize import brentq

        downhill, length = -math.copysign(1.0, gradient), float(self.region.lengths[0])
        end = float((self.region.high if downhill > 0 else self.region.low)[0])
        end = min(max(end, -1e300), 1e300)
        if gradient == 0 or start == end:
            return start
        slopes = {start: -abs(gradient)}
        may_be_undefined = True

        def slope(y: float) -> float:
            """Along the way downhill. Where the cost is undefined, the minimum has been passed."""
            if y not in slopes:
                point = np.array([y])
                defined = not may_be_undefined or self.value(point) < math.inf
                found = downhill * float(self.gradient(point)[0]) if defined else math.nan
                slopes[y] = min(max(found, -1e300), 1e300) if found == found else 1e300
            return slopes[y]

        near, stride = start, 1e-3 * (abs(start) or length)
        while True:
            far = end if stride >= abs(end - near) else near + downhill * stride
            if slope(far) >= 0:
                break
            if far == end:
                return end
            self._refuse_infinity(abs(far))
            rise = slope(far) - slope(near)
            to_zero = -slope(far) / rise if rise > 0 else math.inf  # in strides, by the secant
            near, stride = far, stride * min(max(1.5 * to_zero, 2.0), 1e3)
        may_be_undefined = slope(far) == 1e300
        finest = max(1e-21 * length, 1e-300)
        root = brentq(slope, near, far, xtol=finest, rtol=4 * EPSILON, maxiter=2000, disp=False)
        return float(root)

    def _pursue(self, y: Array, drift: Array) -> Array:
        """Follow the drift of a slow descent in doubling strides, along a valley or to infinity."""
        value = self.value(y)
        for doubling in range(400):
            further = self.region.project(y + 2.0**doubling * drift)
            lower = self.value(further)
            if not (lower < value and np.isfinite(self.gradient(further)).all()):
                break
            y, value = further, lower
            self._refuse_infinity(norm(y))
        return y

    def _descend(self, y: Array) -> tuple[Array, bool]:
        """Birgin, Martinez and Raydan's spectral projected gradient, and if it came to rest."""
        region, usual = self.region, float(self.region.lengths.max())
        value, gradient = self.value(y), self.gradient(y)
        level, levels = 0.0, deque([0.0], MEMORY)
        step = min(max(norm(y), usual), region.diameter) / (norm(gradient) or 1.0)
        for _ in range(min(DESCENT_STEPS, 40 + 10 * len(y))):
            size, steepness = max(norm(y), usual), norm(gradient)
            self._refuse_infinity(size)
            if steepness == 0:
                return y, True
            step = min(step, 1e13 * size / steepness)
            target = region.project(y - step * gradient)
            if step * steepness > 100 * size:  # projecting from afar leaves round-off outside
                target = region.project(target)
            line = target - y
            length, slope = norm(line), gradient @ line
            resolution = 4 * EPSILON * max(norm(y), 1e-4 * usual) + region.sloppiness[0]
            noise = (8 * EPSILON * size + region.sloppiness[0]) * steepness

            fraction, trial = 1.0, target
            while True:
                if not fraction * length > resolution:
                    return y, True
                trial_value, trial_gradient = self.value(trial), self.gradient(trial)
                steepening = (trial_gradient - gradient) @ line
                change = trial_value - value
                # A change that convexity rules out is round-off in the costs.
                if not (change and slope <= change / fraction <= slope + steepening):
                    change = fraction * (slope + steepening / 2)
                allowed = max(levels) - level + 1e-4 * fraction * slope + noise
                if math.isfinite(trial_value + steepening) and change <= allowed:
                    break
                curved = 0 < steepening < math.inf
                fraction *= min(max(-slope / steepening, 1e-3), 0.5) if curved else 0.5
                trial = y + fraction * line

            y, value, gradient, level = trial, trial_value, trial_gradient, level + change
            levels.append(level)
            if region.tied and length <= 8 * EPSILON * step * steepness:
                return y, True  # the move was the projection's round-off
            curved = steepening > 8 * EPSILON * steepness * length
            step = fraction * length**2 / steepening if curved else 100 * step
        return y, False
