"""One player's best response, the minimiser of a convex f over X, and its regret f(x) - min f.

One variable is solved by Brent's method on f'. More take the spectral projected gradient method
(Birgin, Martinez and Raydan, "Nonmonotone spectral projected gradient methods on convex sets",
2000), and then Newton's method for the last digits. Where these stop short, at y, the Frank-Wolfe
gap bounds f(y) - min f. It is added to the regret, so that a failure never lowers one.
"""

import math
from collections import deque
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import UnboundedError
from nashgym.games.convex.kinks import REACH, SHARPNESS, has_kink, is_false_slope, kink_error
from nashgym.games.convex.newton import MAX_NEWTON_VARIABLES, NormalMap, newton
from nashgym.games.convex.region import EPSILON, INFINITELY_FAR, MIN_MAGNITUDE, Map, Region, norm

MAX_DESCENT_STEPS = 400
MAX_RESTARTS = 4
MAX_MULTIPLIER_UPDATES = 30
LINE_SEARCH_MEMORY = 10  # the cost may rise, but not above the highest of this many iterates
KINK_TESTS = (20, 40, 80, 160, 320)  # the steps of a descent after which to look for one
FEW_VARIABLES = 100  # with more, a Jacobian is so dear that only a stalled descent gets one
_GAUSS_NODES, _GAUSS_WEIGHTS = np.polynomial.legendre.leggauss(3)


class Minimum(NamedTuple):
    point: Array
    suboptimality_bound: float  # at least f(point) - min f
    exact: bool  # whether the point is a minimiser to within round-off


@dataclass(frozen=True)
class PlayerProblem:
    """Minimise a player's convex cost, which is infinite where it is undefined, over a region."""

    cost: Callable[[Array], float]
    gradient: Map
    region: Region
    player: int
    profile_scale: float = 1.0  # the largest number in the profile, for the test of divergence
    max_newton_variables: int = MAX_NEWTON_VARIABLES

    def plus(self, cost: Callable[[Array], float], gradient: Map) -> "PlayerProblem":
        """The same problem with a convex term added to the cost."""
        return replace(
            self,
            cost=lambda y: float(self.cost(y) + cost(y)),
            gradient=lambda y: self.gradient(y) + gradient(y),
        )

    def decrease(self, x: Array, y: Array) -> float:
        """f(x) - f(y).

        Subtracting costs loses all digits near a minimum, or beside a large constant. There the
        gradient is integrated from x to y, if the trapezoidal and Gauss-Legendre rules agree.
        """
        before, move = self.cost(x), y - x
        if before == math.inf:
            return math.inf
        if not move.any():
            return 0.0
        after = self.cost(y)
        round_off = 8 * EPSILON * (abs(before) + abs(after))
        if abs(before - after) > 1e11 * round_off and norm(move) > 1e-3 * norm(x):
            return before - after
        first, last = -self.gradient(x) @ move, -self.gradient(y) @ move
        slopes = [-self.gradient(x + (1 + node) / 2 * move) @ move for node in _GAUSS_NODES]
        integral = _GAUSS_WEIGHTS / 2 @ slopes
        if abs((first + last) / 2 - integral) <= 1e-3 * abs(integral):
            return float(integral)
        # Take the larger estimate, but by convexity the slope at x is an upper bound.
        return float(np.fmin(np.fmax(before - after + round_off, integral), first))

    def minimise(self, start: Array, fallback: Array, *, polish: bool = True) -> Minimum:
        """Search from `start` or, if the cost is undefined there, on the way to `fallback`.

        Without `polish`, a descent that moves and then stops is returned with no bound.
        """
        start = self.region.project(start)
        for y in (start, (start + fallback) / 2, fallback):
            if self.cost(y) < math.inf and np.isfinite(gradient := self.gradient(y)).all():
                break
        else:
            return Minimum(start, math.inf, False)
        if len(y) == 1:
            root = self._minimise_scalar(float(y[0]), float(gradient[0]))
            return Minimum(np.array([root]), 0.0, True)
        for _ in range(MAX_RESTARTS):
            origin, (y, stopped) = y, self._projected_gradient(y)
            gradient = self.gradient(y)
            if is_false_slope(self.cost, self.gradient, self.region, y, gradient):
                raise kink_error(self.player)
            bound = self.region.frank_wolfe_gap(gradient, y)
            if bound == 0 or bound < 1e-10 * self._least_decrease(start, y) < math.inf:
                return Minimum(y, bound, True)
            self._refuse_kink(y, gradient)
            if stopped and not polish and norm(y - start) > 1e-10 * norm(self.region.magnitudes(y)):
                return Minimum(y, math.inf, False)
            found = self._polish(y if stopped else self._extrapolate(y, y - origin))
            if not found.exact:  # the tip of a cone is only ever neared, so allow a blunter one
                distance = 1e-3 * self._size(y)
                self._refuse_kink(found.point, self.gradient(found.point), distance, REACH)
            elif not stopped:
                self._refuse_kink(found.point, self.gradient(found.point))
            if found.exact:
                break
            y = self._extrapolate(found.point, found.point - origin)
        return found

    def _size(self, y: Array) -> float:
        return max(norm(y), float(self.region.scale.max()))

    def _refuse_kink(
        self, y: Array, gradient: Array, distance: float = 0.0, sharpness: float = SHARPNESS
    ) -> None:
        """Look downhill from `y`, for at least this distance."""
        distance = max(distance, REACH * self._size(y))
        step = self.region.project(y - distance / (norm(gradient) or 1.0) * gradient) - y
        is_stationary = norm(step) < 1e-7 * distance
        if not is_stationary and has_kink(self.gradient, self.region, y, step, sharpness):
            raise kink_error(self.player)

    def _least_decrease(self, x: Array, y: Array) -> float:
        before, after = self.cost(x), self.cost(y)
        return before - after - 1e-12 * abs(before)

    def _polish(self, y: Array) -> Minimum:
        """Newton's method on the optimality condition, where it is affordable."""
        region = self.region
        if len(y) > FEW_VARIABLES:
            normal_map = NormalMap(self.gradient, region, y)
            if np.abs(normal_map(normal_map.start)).max() <= 1e-13:
                radius = float(normal_map.magnitudes.max())
                return Minimum(y, region.frank_wolfe_gap(self.gradient(y), y, radius), True)
        if len(y) <= self.max_newton_variables:
            polished, exact, _ = newton(self.gradient, region, y)
            if self.cost(polished) < math.inf and (exact or self.decrease(y, polished) > 0):
                self._check_divergence(norm(polished))
                if exact:
                    return Minimum(polished, 0.0, True)
                y = polished
        return Minimum(y, region.frank_wolfe_gap(self.gradient(y), y), False)

    def _check_divergence(self, iterate_norm: float) -> None:
        far = INFINITELY_FAR * max(self.region.scale[0], self.profile_scale, 1.0)
        if self.region.diameter == math.inf and far < min(iterate_norm, 1e150):
            raise UnboundedError(
                f"Player {self.player} has no best response: its cost is unbounded below, or "
                f"has no minimum, on sets[{self.player}]. Bound the set, or check the sign."
            )

    def _minimise_scalar(self, start: float, gradient: float) -> float:
        """Bracket the root of f' by growing steps downhill, and find it by Brent's method."""
        from scipy.optimize import brentq

        downhill, scale = -math.copysign(1.0, gradient), float(self.region.scale[0])
        end = float((self.region.high if downhill > 0 else self.region.low)[0])
        end = min(max(end, -1e300), 1e300)
        if gradient == 0 or start == end:
            return start
        slopes = {start: -abs(gradient)}
        may_be_undefined = True

        def slope(y: float) -> float:
            """In the downhill direction. An undefined cost lies past the minimum, so it rises."""
            if y not in slopes:
                point = np.array([y])
                defined = not may_be_undefined or self.cost(point) < math.inf
                found = downhill * float(self.gradient(point)[0]) if defined else math.nan
                slopes[y] = 1e300 if math.isnan(found) else min(max(found, -1e300), 1e300)
            return slopes[y]

        near, step = start, 1e-3 * (abs(start) or scale)
        while True:
            far = end if step >= abs(end - near) else near + downhill * step
            if slope(far) >= 0:
                break
            if far == end:
                return end
            self._check_divergence(abs(far))
            rise = slope(far) - slope(near)
            steps_to_root = -slope(far) / rise if rise > 0 else math.inf  # by the secant
            near, step = far, step * min(max(1.5 * steps_to_root, 2.0), 1e3)
        may_be_undefined = slope(far) == 1e300
        xtol = max(1e-21 * scale, 1e-300)
        root = brentq(slope, near, far, xtol=xtol, rtol=4 * EPSILON, maxiter=2000, disp=False)
        return float(root)

    def _extrapolate(self, y: Array, direction: Array) -> Array:
        """Take doubling steps while the cost falls, to follow a long valley or reach infinity."""
        cost = self.cost(y)
        for doubling in range(400):
            trial = self.region.project(y + 2.0**doubling * direction)
            trial_cost = self.cost(trial)
            if not (trial_cost < cost and np.isfinite(self.gradient(trial)).all()):
                break
            y, cost = trial, trial_cost
            self._check_divergence(norm(y))
        return y

    def _projected_gradient(self, y: Array) -> tuple[Array, bool]:
        """The last iterate, and whether the steps had shrunk to round-off.

        Each step goes to y + t (P(y - step * gradient) - y), where `step` is Barzilai and
        Borwein's, and t comes from a nonmonotone Armijo search.
        """
        region, scale = self.region, float(self.region.scale.max())
        cost, gradient = self.cost(y), self.gradient(y)
        # Costs less the first one, summed from their changes so that a large constant drops out.
        history = deque([0.0], LINE_SEARCH_MEMORY)
        step = min(max(norm(y), scale), region.diameter) / (norm(gradient) or 1.0)
        for count in range(min(MAX_DESCENT_STEPS, 40 + 10 * len(y))):
            size, gradient_norm = max(norm(y), scale), norm(gradient)
            self._check_divergence(size)
            if gradient_norm == 0:
                return y, True
            step = min(step, 1e13 * size / gradient_norm)
            trial = region.project(y - step * gradient)
            if step * gradient_norm > 100 * size:  # projecting from afar leaves round-off outside
                trial = region.project(trial)
            direction, error = trial - y, region.projection_error[0]
            length, slope = norm(direction), gradient @ direction
            resolution = 4 * EPSILON * max(norm(y), MIN_MAGNITUDE * scale) + error
            noise = (8 * EPSILON * size + error) * gradient_norm

            if count in KINK_TESTS:
                self._refuse_kink(y, gradient, length)

            t = 1.0
            while True:
                if not t * length > resolution:
                    return y, True
                trial_cost, trial_gradient = self.cost(trial), self.gradient(trial)
                slope_change, change = (trial_gradient - gradient) @ direction, trial_cost - cost
                # A change that convexity rules out is round-off, so use the trapezoidal rule.
                if not (change and slope <= change / t <= slope + slope_change):
                    change = t * (slope + slope_change / 2)
                allowed = max(history) - history[-1] + 1e-4 * t * slope + noise
                if math.isfinite(trial_cost + slope_change) and change <= allowed:
                    break
                curved = 0 < slope_change < math.inf
                t *= min(max(-slope / slope_change, 1e-3), 0.5) if curved else 0.5
                trial = y + t * direction

            y, cost, gradient = trial, trial_cost, trial_gradient
            history.append(history[-1] + change)
            if region.blocks and length <= 8 * EPSILON * step * gradient_norm:
                return y, True  # the move was the projection's round-off
            curved = slope_change > 8 * EPSILON * gradient_norm * length
            step = t * length**2 / slope_change if curved else 100 * step
        return y, False


class DeviationLimits(NamedTuple):
    """The shared limits on one player at x: it may move to y if `rows @ (y - x) <= slack`."""

    rows: Array
    slack: Array


class Regret(NamedTuple):
    value: float  # never below the true regret, but for round-off
    move: Array | None  # from x to the best response, if that was found exactly
    price: Array | float = 0.0  # multipliers @ rows, of the shared limits
    complementarity: float = 0.0  # multipliers @ slack, which is 0 if x is a best response


UNBOUNDED = Regret(math.inf, None)


def regret(
    problem: PlayerProblem, x: Array, fallback: Array, limits: DeviationLimits | None = None
) -> Regret:
    """An upper bound on f(x) - min f, over the region and within `limits`."""
    if limits is not None and len(x) == 1:  # the limits only shorten the interval
        rows, slack, region = limits.rows[:, 0], limits.slack, problem.region
        ends = x[0] + slack / np.where(rows != 0, rows, 1.0)
        low = np.max(ends[rows < 0], initial=region.low[0], keepdims=True)
        high = np.min(ends[rows > 0], initial=region.high[0], keepdims=True)
        problem, limits = replace(problem, region=Region.box(low, high, region.scale)), None
    with suppress(UnboundedError):
        best = problem.minimise(x, fallback)
        if limits is None or (limits.rows @ (best.point - x) <= limits.slack).all():
            bound = problem.decrease(x, best.point) + best.suboptimality_bound
            value = math.inf if math.isnan(bound) else max(bound, 0.0)
            return Regret(value, best.point - x if best.exact else None)
    if limits is not None:
        with suppress(UnboundedError):
            return _method_of_multipliers(problem, x, fallback, limits)
    return UNBOUNDED


def _method_of_multipliers(
    problem: PlayerProblem, x: Array, fallback: Array, limits: DeviationLimits
) -> Regret:
    """The regret within g(y) = rows @ (y - x) - slack <= 0, by an augmented Lagrangian.

    Each round minimises f(y) + |max(multipliers + penalty g(y), 0)|^2 / (2 penalty), and takes that
    maximum as the next multipliers. By weak duality, f(x) - f(y) - multipliers @ g(y) then bounds
    the regret. See Bertsekas, "Constrained Optimization and Lagrange Multiplier Methods", 1982.
    """
    norms, region = np.linalg.norm(limits.rows, axis=1), problem.region
    kept = norms > 0
    rows, slack = limits.rows[kept] / norms[kept, None], limits.slack[kept] / norms[kept]
    size = float(min(max(norm(x), region.scale[0]), region.diameter)) or 1.0
    inside = x if np.isfinite(problem.gradient(x)).all() else fallback
    slope = norm(problem.gradient(inside)) + norm(region.sensitivity(problem.gradient, inside))
    penalty, multipliers = 10 * (slope or 1.0) / size, np.zeros(len(rows))
    y, last_change, found = x, math.inf, Regret(math.inf, None)

    def updated(point: Array) -> Array:
        return np.maximum(multipliers + penalty * (rows @ (point - x) - slack), 0.0)

    # Many dense Newton solves would make the time grow with the cube of the variables.
    augmented = replace(problem, max_newton_variables=FEW_VARIABLES).plus(
        lambda point: norm(updated(point)) ** 2 / (2 * penalty), lambda point: updated(point) @ rows
    )
    for _ in range(MAX_MULTIPLIER_UPDATES):
        y, suboptimality, exact = augmented.minimise(y, fallback)
        previous, multipliers = multipliers, updated(y)
        bound = problem.decrease(x, y) + multipliers @ (slack - rows @ (y - x)) + suboptimality
        change = norm(multipliers - previous) / penalty
        done = change <= 16 * (EPSILON * max(norm(y), size) + region.projection_error[0])
        if bound < found.value or (done and exact):
            move = y - x if exact else None
            found = Regret(max(bound, 0.0), move, multipliers @ rows, float(multipliers @ slack))
        if done:
            break
        if change > 0.02 * last_change:
            penalty *= 10
        last_change = change
    return found
