"""Best responses for a batch of games: from physical units to water-filling and back.

Arrays are (games, links, ...). `caps` is the most power that each carrier allows, `weights` the
limits on power / caps, and `levels` their multipliers, which are read as a start and written back.
"""

import math

from nashgym.checks import Array
from nashgym.games.compiled import inlined, kernel
from nashgym.games.siso.physics import measure_link
from nashgym.games.siso.waterfill import GAIN, LINEAR, POWER, TAU, pour, waterfill, workspaces

LN2 = math.log(2)


@kernel
def respond(
    gains: Array,
    noise: Array,
    direct: Array,
    caps: Array,
    weights: Array,
    levels: Array,
    tau: Array,
    centre: Array,
    price: Array,
    measured: Array,
    x: Array,
    budget_only: bool,
    in_turn: bool,
) -> None:
    """Write each link's response into `x`. Empty `tau` means no proximal term and no price.

    Links respond to `measured`, or with `in_turn` they first measure the latest `x` into it.
    """
    games, links, limits, carriers = weights.shape
    work, dual = workspaces(limits, carriers)
    plain = tau.size == 0
    for b in range(games):
        for i in range(links):
            if in_turn:
                measure_link(gains, noise, x, measured, b, i)
            if plain and budget_only:  # one level, which needs no Newton steps
                for k in range(carriers):
                    work[GAIN, k] = measured[b, i, k] / direct[b, i, k]
                lowest, depth = pour(work, GAIN, caps[b, i, 0])
                for k in range(carriers):
                    height = work[GAIN, k] - lowest
                    x[b, i, k] = depth - height if height < depth else 0.0
                continue
            for k in range(carriers):
                work[GAIN, k] = direct[b, i, k] * caps[b, i, k] / measured[b, i, k]
                work[TAU, k] = work[LINEAR, k] = 0.0
            if not plain:
                own_tau = tau[b, i]
                for k in range(carriers):
                    cap = caps[b, i, k]
                    work[TAU, k] = LN2 * own_tau * cap * cap
                    work[LINEAR, k] = LN2 * cap * (own_tau * centre[b, i, k] - price[b, i, k])
            waterfill(work, weights[b, i], levels[b, i], dual, False)
            _write_powers(work, caps, x, b, i)


@kernel
def weighted_mmse(
    reward: Array, price: Array, caps: Array, weights: Array, levels: Array, x: Array
) -> None:
    """Write into `x` the feasible powers that maximise `2 * reward * sqrt(x) - price * x`."""
    games, links, limits, carriers = weights.shape
    work, dual = workspaces(limits, carriers)
    for b in range(games):
        for i in range(links):
            for k in range(carriers):
                work[GAIN, k] = reward[b, i, k] * math.sqrt(caps[b, i, k])
                work[LINEAR, k] = -price[b, i, k] * caps[b, i, k]
            waterfill(work, weights[b, i], levels[b, i], dual, True)
            _write_powers(work, caps, x, b, i)


@inlined
def _write_powers(work: Array, caps: Array, x: Array, b: int, i: int) -> None:
    for k in range(x.shape[2]):
        x[b, i, k] = work[POWER, k] * caps[b, i, k]
