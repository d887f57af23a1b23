"""One player's regret, and how many digits of its strategy are a best response."""

import math
from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import UnboundedError
from nashgym.games.convex.region import EPSILON, Region, norm
from nashgym.games.convex.response import Minimum, Problem

MULTIPLIER_ROUNDS = 30


class Room(NamedTuple):
    """What shared limits leave a player at `x`: it may move to y if `rows @ (y - x) <= slack`."""

    rows: Array
    slack: Array


class Regret(NamedTuple):
    value: float  # never below the true regret, but for round-off
    move: Array | None  # to the best response, unless that could not be pinned down
    price: Array | float = 0.0  # of the shared limits, at which that response is freely chosen
    unused: float = 0.0  # what the player would pay at that price for the slack


UNBOUNDED = Regret(math.inf, None)


def regret(problem: Problem, x: Array, fallback: Array, room: Room | None = None) -> Regret:
    """What the player could gain by leaving `x`. Whatever is in doubt is added."""
    if room is not None and len(x) == 1:
        problem, room = _on_interval(problem, float(x[0]), room), None
    with suppress(UnboundedError):
        best = problem.minimise(x, fallback)
        if room is None or (room.rows @ (best.point - x) <= room.slack).all():
            return Regret(_gain(problem, x, best), best.point - x if best.exact else None)
    if room is not None:
        with suppress(UnboundedError):
            return _within(problem, x, fallback, room)
    return UNBOUNDED


def _gain(problem: Problem, x: Array, best: Minimum) -> float:
    gain = problem.gain(x, best.point) + best.doubt
    return math.inf if math.isnan(gain) else max(gain, 0.0)


def _on_interval(problem: Problem, x: float, room: Room) -> Problem:
    """In one variable, shared limits only shorten the interval."""
    rows, region = room.rows[:, 0], problem.region
    high = np.min(x + room.slack[rows > 0] / rows[rows > 0], initial=region.high[0], keepdims=True)
    low = np.max(x + room.slack[rows < 0] / rows[rows < 0], initial=region.low[0], keepdims=True)
    return replace(problem, region=Region.box(low, high, region.lengths))


def _within(problem: Problem, x: Array, fallback: Array, room: Room) -> Regret:
    """The method of multipliers. By weak duality, each of its rounds bounds the regret above."""
    lengths = np.linalg.norm(room.rows, axis=1)
    used = lengths > 0
    rows, slack = room.rows[used] / lengths[used, None], room.slack[used] / lengths[used]
    region = problem.region
    size = float(min(max(norm(x), region.lengths[0]), region.diameter)) or 1.0
    inside = x if np.isfinite(problem.gradient(x)).all() else fallback
    pull = norm(problem.gradient(inside)) + norm(region.sensitivity(problem.gradient, inside))
    weight, prices = 10 * (pull or 1.0) / size, np.zeros(len(rows))
    y, last_change, found = x, math.inf, Regret(math.inf, None)

    def push(point: Array) -> Array:
        return np.maximum(prices + weight * (rows @ (point - x) - slack), 0.0)

    penalised = problem.plus(lambda p: norm(push(p)) ** 2 / (2 * weight), lambda p: push(p) @ rows)
    for _ in range(MULTIPLIER_ROUNDS):
        best = penalised.minimise(y, fallback)
        y, earlier = best.point, prices
        prices = push(y)
        bound = problem.gain(x, y) + prices @ (slack - rows @ (y - x)) + best.doubt
        change = norm(prices - earlier) / weight
        done = change <= 16 * (EPSILON * max(norm(y), size) + region.sloppiness[0])
        if bound < found.value or (done and best.exact):
            move = y - x if best.exact else None
            found = Regret(max(bound, 0.0), move, prices @ rows, float(prices @ slack))
        if done:
            break
        if change > 0.02 * last_change:
            weight *= 10
        last_change = change
    return found


def miss(problem: Problem, x: Array, found: Regret, blur: Array) -> float:
    """By what fraction of their sizes the variables must change for `x` to be a best response.

    Either the player's own move is that small, or its slope is no more than that fraction of
    `blur`: what the gradient would change by if the others moved by their own sizes.
    """
    region = problem.region
    sizes, gradient = region.sizes(x), problem.gradient(x)
    own = math.inf
    if found.move is not None:
        own = float(((np.abs(found.move) - 16 * region.sloppiness) / sizes).max())
    if not np.isfinite(gradient).all():
        return min(max(own, 0.0), 1.0)
    pull = region.largest(blur + np.abs(gradient) + np.abs(found.price))
    rates = sizes / np.where(pull > 0, pull, 1.0)
    step = region.project(x - rates * (gradient + found.price)) - x
    slope = float(((np.abs(step) - 16 * region.sloppiness) / sizes).max())
    if found.unused:
        slope = max(slope, found.unused / float(np.abs(found.price) @ sizes))
    return max(min(own, slope), 0.0)
