"""Tests for a kink, where a cost's gradient jumps, as that of `abs`, `max` or `norm` does.

Gradient steps stop at a kink whether or not it is a minimum, and Newton's method takes the jump
for round-off. So a best response of several variables that meets one is refused.
"""

import math
from collections.abc import Callable

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.region import EPSILON, Map, Region, norm

# As fractions of a strategy's norm: how far to look, and how sharp a bend counts as a kink.
REACH, SHARPNESS = 1e-6, 1e-11
LEAST_JUMP = 1e-4  # as a fraction of the change in slope across the set; less may be round-off


class KinkError(ValueError):
    """A player's best response cannot be found, since its cost is not smooth."""


def kink_error(player: int) -> KinkError:
    return KinkError(
        f"costs[{player}] must be smooth in x[{player}], but its gradient jumps on the way to a "
        "best response, as that of abs, max or norm does. Round the kink off, as "
        "np.sqrt(x**2 + 1e-6) does for abs(x), or give each side of it a variable of its own."
    )


def has_kink(gradient: Map, region: Region, y: Array, step: Array, sharpness: float) -> bool:
    """Whether the slope along `step` jumps within about that step of `y`.

    An interval is halved, keeping the half in which the slope rises more. That rise halves too if
    the cost is smooth. At a kink it stays, and that of the other half vanishes.
    """
    size, length = max(norm(y), float(region.scale.max())), norm(step)
    if not 0 < length < math.inf:
        return False

    def ends(distance: float) -> list[Array]:
        return [region.project(y + sign * distance / length * step) for sign in (-1, 1)]

    start, end = ends(max(length, REACH * size))
    line, low, high = end - start, 0.0, 1.0
    left, right = gradient(start) @ line, gradient(end) @ line
    first_rise, rest = right - left, [math.inf]
    while (high - low) * norm(line) > sharpness * size:
        middle = 0.47 * low + 0.53 * high  # not a half, since `y` may lie just on the kink
        slope = gradient(start + middle * line) @ line
        rest.append(abs(min(slope - left, right - slope)))
        if slope - left > right - slope:
            high, right = middle, slope
        else:
            low, left = middle, slope
        if not right - left > first_rise / 3:
            return False
    back, forth = ends(size)
    outer = [gradient(back + share * (forth - back)) @ line for share in (0.01, 0.99)]
    jump, across = right - left, abs(outer[1] - outer[0]) + 1e-6 * abs(outer[0])
    # Beside a logarithm or a pole at a bound, the slope goes on changing in the other half too.
    return bool(jump > LEAST_JUMP * across and 100 * max(rest[-3:]) <= min(jump, across))


def is_false_slope(
    cost: Callable[[Array], float], gradient: Map, region: Region, y: Array, slopes: Array
) -> bool:
    """Whether `slopes`, the gradient at `y`, promise more of a rise than the cost has beside it.

    That happens where several pieces of a `max` tie, and it can make `y` pass for a minimum.
    """
    shifts = 10 * REACH * region.scale * np.linspace(0.5, 1, len(y))
    move = (region.project(y + shifts) + region.project(y - shifts[::-1] / 2)) / 2 - y
    before, least = cost(y), 1e-2 * np.abs(slopes) @ np.abs(move)
    if not slopes @ move - (cost(y + move) - before) > least + 8 * EPSILON * abs(before):
        return False
    falls = [(slopes - gradient(y + share * move)) @ move for share in (1.0, 0.01)]
    noise = np.abs(region.noise(gradient, y + move)).max(axis=0) @ np.abs(move)
    return bool(min(falls) > max(least, 100 * noise, falls[0] / 2))
