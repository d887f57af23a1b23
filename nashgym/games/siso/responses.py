"""Best responses for a batch of games: from physical units to water-filling and back.

Arrays are (games, links, ...). `caps` is the most power that each carrier allows, `weights` the
limits on power / caps, and `levels` their multipliers, which are read as a start and written back.
"""

import math

from nashgym.checks import Array
from nashgym.games.compiled import lean_kernel
from nashgym.games.siso.physics import measure_link
from nashgym.games.siso.waterfill import GAIN, LINEAR, POWER, TAU, pour, waterfill

LN2 = math.log(2)

# What a link maximises: its rate; that less the terms; or `2 * direct * sqrt(x) - price * x`.
RATE, RATE_LESS_TERMS, MMSE = range(3)


@lean_kernel
def respond(
    links: tuple[Array, Array, Array],
    limits: tuple[Array, Array, Array],
    terms: tuple[Array, Array, Array],
    workspaces: tuple[Array, Array],
    measured: Array,
    x: Array,
    aim: int,
    budget_only: bool,
    in_turn: bool,
) -> None:
    """Write each link's response into `x`.

    Links respond to `measured`, or with `in_turn` they first measure the latest `x` into it.
    """
    (gains, noise, direct), (caps, weights, levels) = links, limits
    (tau, centre, price), (work, dual), carriers = terms, workspaces, x.shape[2]
    for b in range(x.shape[0]):
        for i in range(x.shape[1]):
            if in_turn:
                measure_link(gains, noise, x, measured, b, i)
            if aim == RATE and budget_only:  # one level, which needs no Newton steps
                for k in range(carriers):
                    work[GAIN, k] = measured[b, i, k] / direct[b, i, k]
                lowest, depth = pour(work, GAIN, caps[b, i, 0])
                for k in range(carriers):
                    height = work[GAIN, k] - lowest
                    x[b, i, k] = depth - height if height < depth else 0.0
                continue
            for k in range(carriers):
                cap, own_tau, linear = caps[b, i, k], 0.0, 0.0
                gain = direct[b, i, k] * cap / measured[b, i, k]
                if aim == RATE_LESS_TERMS:
                    own_tau = LN2 * tau[b, i] * cap * cap
                    linear = LN2 * cap * (tau[b, i] * centre[b, i, k] - price[b, i, k])
                elif aim == MMSE:
                    gain, linear = direct[b, i, k] * math.sqrt(cap), -price[b, i, k] * cap
                work[GAIN, k], work[TAU, k], work[LINEAR, k] = gain, own_tau, linear
            waterfill(work, weights[b, i], levels[b, i], dual, aim == MMSE)
            for k in range(carriers):
                x[b, i, k] = work[POWER, k] * caps[b, i, k]
