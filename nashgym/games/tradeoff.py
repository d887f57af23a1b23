"""The best response of any utility f(rate, power), from responses that maximise a rate.

A strategy is stationary for `f - terms` exactly when it maximises

    worth * (rate - exchange * power) - terms,

where `worth` is f's derivative by the rate at that strategy, and `exchange` is the bits that the
link would give for a unit of power there. The feasible set solves that problem for any two
numbers, so they are found as fixed points: `exchange` inside a search for `worth`. Without terms
`worth` has no effect, and for energy efficiency the search is then Dinkelbach's, accelerated.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import Terms
from nashgym.games.channel import Channel
from nashgym.games.feasible import FeasibleSet

TOLERANCE = 1e-10  # relative, on both numbers; the loss in payoff is of the order of its square
NOISE = 1e-6  # below this, a search that has stopped improving has met its responses' round-off
MOST_STEPS = 200
MEMORY = 3  # numbers kept between calls: the plain exchange, and the priced exchange and worth

Marginals = Callable[[Array, Array], tuple[Array, Array]]


def each_link(values: Array, x: Array) -> Array:
    """Values (games, links), with the further axes of the profile `x`."""
    return values.reshape(values.shape + (1,) * (x.ndim - 2))


def per_bit(terms: Terms, worth: Array) -> Terms:
    """The terms in bits, for links to which a bit is worth this much."""
    return Terms(terms.tau / worth, terms.centre, terms.price / each_link(worth, terms.price))


def fixed_point(
    respond: Callable[[Array], Array],
    wanted: Callable[[Array], Array],
    start: Array,
    least_scale: Array | float = 0.0,
) -> tuple[Array, Array]:
    """For each link, a number `t = wanted(respond(t))`, at least 0, and that response.

    It is the secant method, kept within a bracket whose lower end wants more and whose upper end
    wants less. Errors count relative to t plus `least_scale`.
    """
    t, searching = start, np.ones(start.shape, bool)
    low, high = np.full(t.shape, -1.0), np.full(t.shape, np.inf)  # -1: not even 0 has been tried
    least_error = last_move = move_before = high
    for step in range(MOST_STEPS):
        x = respond(t)
        target = wanted(x)
        excess = t - target
        error = abs(excess) / (np.maximum(t, target) + least_scale + 1e-300)
        if step == 0:
            best, best_t, at_low, at_high, last_t, last_excess = x, t, x, x, t, excess
        better = searching & (error < least_error)
        best, best_t = np.where(each_link(better, x), x, best), np.where(better, t, best_t)
        stalled = (least_error < NOISE) & (error > 0.5 * least_error)
        least_error = np.where(better, error, least_error)
        searching = searching & (error > TOLERANCE) & ~stalled
        if not searching.any():
            break
        below, above = searching & (excess < 0), searching & (excess > 0)
        low, at_low = np.where(below, t, low), np.where(each_link(below, x), x, at_low)
        high, at_high = np.where(above, t, high), np.where(each_link(above, x), x, at_high)
        searching &= low < high * (1 - 1e-14)
        with np.errstate(all="ignore"):
            guess = t - excess * (t - last_t) / (excess - last_excess)
            guess = np.where((guess > np.maximum(low, 0)) & (guess < high), guess, target)
            useful = (guess > low) & (guess < high) & (abs(guess - t) < 0.5 * move_before)
            middle = np.where(low > 0, np.sqrt(low) * np.sqrt(high), high / 4)
            guess = np.where(useful, guess, np.where(high < np.inf, middle, 2 * target))
        last_t, last_excess, t = t, excess, np.where(searching, guess, best_t)
        last_move, move_before = abs(t - last_t), last_move
    jumped = (least_error > NOISE) & (low >= 0) & (high < np.inf)
    if jumped.any():
        best_t = np.where(jumped, high, best_t)
        best = np.where(each_link(jumped, x), _blend(at_low, at_high, wanted, best_t), best)
    return best_t, best


def _blend(at_low: Array, at_high: Array, wanted: Callable[[Array], Array], t: Array) -> Array:
    """Where the response jumps at `t`, all between its two sides are responses too: pick one."""
    share = np.full(t.shape, 0.5)
    for halvings in range(2, 52):
        x = at_low + each_link(share, at_low) * (at_high - at_low)
        share = share + np.where(wanted(x) > t, 1, -1) * 0.5**halvings
    return x


def respond(
    channel: Channel,
    feasible: FeasibleSet[Any],
    marginals: Marginals,
    measured: Array,
    terms: Terms | None,
    memory: Array,
    start: Array | None = None,
) -> Array:
    """Each link's stationary strategy for its utility less `terms`, against `measured`.

    `marginals(rate, power)` gives the worth of a bit and the cost of a unit of power. The search
    starts from the numbers in `memory` (games, links, MEMORY), and leaves its own there. Where
    those are 0 it starts from the profile `start`, or from equal power.
    """

    def numbers(x: Array) -> tuple[Array, Array]:
        worth, cost = marginals(channel.rates(x, measured), feasible.total_power(x))
        return worth, cost / worth

    start = feasible.uniform() if start is None else start
    first_worth, exchange = numbers(start)
    slot = 0 if terms is None else 1
    exchange = np.where(memory[..., slot] > 0, memory[..., slot], exchange)
    # An exchange far below a link's bits per unit of budget changes nothing.
    budget = np.where(feasible.budget > 0, feasible.budget, 1.0)
    negligible = 1e-2 * channel.rates(start, measured) / budget

    def at_best_exchange(in_bits: Terms) -> Array:
        nonlocal exchange

        def priced(exchange: Array) -> Array:
            price = in_bits.price + each_link(exchange, start) * feasible.power_gradient
            return feasible.respond(channel, measured, Terms(in_bits.tau, in_bits.centre, price))

        exchange, x = fixed_point(priced, lambda x: numbers(x)[1], exchange, negligible)
        return x

    if terms is None:
        x = at_best_exchange(Terms(np.zeros(budget.shape), start, np.zeros_like(start)))
    else:
        memory[..., 2], x = fixed_point(
            lambda worth: at_best_exchange(per_bit(terms, worth)),
            lambda x: numbers(x)[0],
            np.where(memory[..., 2] > 0, memory[..., 2], first_worth),
        )
    memory[..., slot] = exchange
    return x
