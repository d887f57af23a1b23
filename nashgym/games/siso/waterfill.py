"""Multi-level water-filling: one link's priced proximal best response, free of units.

With `y` the power on each carrier as a fraction of the most that the carrier allows, it solves

    maximise    sum of  log(1 + gain * y) + linear * y - tau / 2 * y^2
    subject to  0 <= y <= 1  and  weights @ y <= 1.

Given a Lagrange multiplier for each limit, every carrier has a closed form (Scutari, Facchinei,
Pang and Palomar, "Real and complex monotone communication games", 2014). The multipliers minimise
the convex dual function, whose gradient is minus the excess `weights @ y - 1`. They are found by a
projected Newton method with a safeguarded line search.

Zero gain gives the projection. The objective MMSE has `2 * gain * sqrt(y)` for the logarithm,
which is the transmitter's update in WMMSE. The kernels allocate nothing, and use `workspaces`.
"""

import math

import numpy as np

from nashgym._numba.compile import inlined, subroutine
from nashgym.checks import Array

# Rows of `work`, with a column for each carrier. The caller fills the first three and reads POWER.
# COST is `multipliers @ weights`, STEP is its Newton step, and SLOPE is -d POWER / d COST.
GAIN, TAU, LINEAR, POWER, SLOPE, COST, STEP = range(7)
# Rows of `dual`, with a column for each limit. DIRECTION is the Newton step of the multipliers that
# are FREE to move, and RIDGE is added to the diagonal of the matrix that starts at row HESSIAN.
MULTIPLIER, EXCESS, EXCESS_ERROR, DIRECTION, RIDGE, FREE, HESSIAN = range(7)
# The objectives: the logarithm alone, the whole sum above, and that of WMMSE.
RATE, RATE_LESS_TERMS, MMSE = range(3)

# A nearly linear carrier jumps from off to full within rounding error of its cost. This much
# curvature, relative to its marginal rate, resolves the jump and bounds the cost in payoff.
LEAST_CURVATURE = 1e-9
TOLERANCE = 1e-10  # on the limits, before a last Newton step squares the error
ROUNDING = 1e-15
ROUGH_STEPS = 8  # Newton steps with a loose line search, before it turns nearly exact
STUCK_STEPS = 300  # Newton steps that only a run caught in rounding errors takes


def workspaces(limits: int, carriers: int) -> tuple[Array, Array]:
    """The arrays `work` and `dual`."""
    return np.zeros((STEP + 1, carriers)), np.zeros((HESSIAN + limits, limits))


@inlined
def _square(value: float) -> float:
    """In a kernel `value**2` is a loop, which keeps the loop around it from being vectorised."""
    return value * value


@subroutine
def water_level(floors: Array, row: int, amount: float) -> tuple[float, float]:
    """Classic water-filling: the level at which `sum(max(level - floors[row], 0)) = amount`.

    It is returned as the lowest floor and the depth above that, whose sum would lose digits.
    """
    carriers = floors.shape[1]
    lowest = math.inf
    for k in range(carriers):
        lowest = min(lowest, floors[row, k])
    depth, active = amount, carriers + 1.0
    while lowest < math.inf:
        total, count = amount, 0.0
        for k in range(carriers):
            height = floors[row, k] - lowest
            total += height if height <= depth else 0.0
            count += 1.0 if height <= depth else 0.0
        if count >= active:
            break
        depth, active = total / count, count
    return lowest, depth


@subroutine
def _weighted_sum(work: Array, row: int, weights: Array, dual: Array, source: int) -> None:
    """`work[row] = dual[source] @ weights`."""
    limits, carriers = weights.shape
    for k in range(carriers):
        work[row, k] = 0.0
    for m in range(limits):
        factor = dual[source, m]
        for k in range(carriers):
            work[row, k] += factor * weights[m, k]


@inlined
def _proximal_power(gain: float, tau: float, cost: float) -> tuple[float, float]:
    """A carrier's POWER and SLOPE, where `cost` is less the linear term."""
    # gain / (1 + gain y) = cost + tau y, by the root formula that does not cancel.
    b = tau + cost * gain
    r = math.sqrt(_square(tau - cost * gain) + 4 * tau * gain * gain)
    numerator = 2 * (gain - cost) if b > 0 else r - b
    denominator = b + r if b > 0 else 2 * tau * gain
    y = numerator / denominator if numerator < denominator else 1.0
    y = y if cost < gain else 0.0
    total = _square(1 + gain * y)
    slope = total / (gain * gain + tau * total)
    return y, slope if (cost < gain) & (numerator < denominator) else 0.0


@inlined
def _mmse_power(gain: float, cost: float) -> tuple[float, float]:
    """The same for the objective MMSE."""
    y = _square(gain / cost) if cost > gain else 1.0
    return y if gain > 0 else 0.0, 2 * y / cost if cost > gain else 0.0


@subroutine
def _allocate_powers(work: Array, weights: Array, dual: Array, objective: int) -> None:
    """For the trial MULTIPLIERs, set each carrier's POWER and SLOPE and each limit's EXCESS.

    EXCESS_ERROR is how far rounding of the multipliers alone may move that excess.
    """
    limits, carriers = weights.shape
    _weighted_sum(work, COST, weights, dual, MULTIPLIER)
    if objective == RATE:  # the last branch with no terms, which needs no square root
        for k in range(carriers):
            gain, cost = work[GAIN, k], work[COST, k]
            share = 1 / (cost * gain)
            y = (gain - cost) * share
            work[POWER, k] = min(y, 1.0) if cost < gain else 0.0
            work[SLOPE, k] = _square(gain * share) if (cost < gain) & (y < 1) else 0.0
    elif objective == MMSE:
        for k in range(carriers):
            cost = work[COST, k] - work[LINEAR, k]
            work[POWER, k], work[SLOPE, k] = _mmse_power(work[GAIN, k], cost)
    else:
        for k in range(carriers):
            cost = work[COST, k] - work[LINEAR, k]
            work[POWER, k], work[SLOPE, k] = _proximal_power(work[GAIN, k], work[TAU, k], cost)
    for m in range(limits):
        load = sensitivity = 0.0
        for k in range(carriers):
            load += weights[m, k] * work[POWER, k]
            sensitivity += weights[m, k] * work[SLOPE, k] * (work[COST, k] + abs(work[LINEAR, k]))
        dual[EXCESS, m] = load - 1 if abs(load - 1) > ROUNDING else 0.0
        dual[EXCESS_ERROR, m] = ROUNDING * (1 + sensitivity)


@subroutine
def _initial_multipliers(work: Array, weights: Array, multipliers: Array) -> None:
    """Start each multiplier at its value if its limit were alone, over the number of limits."""
    limits, carriers = weights.shape
    for m in range(limits):
        for k in range(carriers):
            used = (weights[m, k] > 0) & (work[GAIN, k] > 0)
            work[COST, k] = weights[m, k] / work[GAIN, k] if used else math.inf
        lowest, depth = water_level(work, COST, 1.0)
        multipliers[m] = 1 / (lowest + depth) / limits


@subroutine
def _newton_direction(
    work: Array, weights: Array, multipliers: Array, dual: Array, damping: float
) -> None:
    """Solve for the free multipliers' DIRECTION, holding any that it would push below zero."""
    limits, carriers = weights.shape
    held = True
    while held:
        for m in range(limits):  # Cholesky factor and forward substitution, row by row
            dual[DIRECTION, m] = 0.0
            if not dual[FREE, m]:
                continue
            remainder = dual[EXCESS, m]
            for n in range(m + 1):
                dual[HESSIAN + m, n] = 0.0
                if not dual[FREE, n]:
                    continue
                entry = 0.0
                for k in range(carriers):
                    entry += weights[m, k] * weights[n, k] * work[SLOPE, k]
                ridge = damping * entry + dual[RIDGE, m]
                for j in range(n):
                    entry -= dual[HESSIAN + m, j] * dual[HESSIAN + n, j]
                if n < m:
                    dual[HESSIAN + m, n] = entry / dual[HESSIAN + n, n]
                    remainder -= dual[HESSIAN + m, n] * dual[DIRECTION, n]
                else:
                    dual[HESSIAN + m, m] = math.sqrt(max(entry, 0.0) + ridge)
            dual[DIRECTION, m] = remainder / dual[HESSIAN + m, m]
        held = False
        for m in range(limits - 1, -1, -1):
            if dual[FREE, m]:
                dual[DIRECTION, m] /= dual[HESSIAN + m, m]
                for n in range(m):
                    dual[DIRECTION, n] -= dual[HESSIAN + m, n] * dual[DIRECTION, m]
                if multipliers[m] == 0 and dual[DIRECTION, m] < 0:
                    dual[FREE, m], held = 0.0, True
    _weighted_sum(work, STEP, weights, dual, DIRECTION)


@subroutine
def _line_search(
    work: Array, weights: Array, multipliers: Array, dual: Array, rough: bool, objective: int
) -> bool:
    """Move the multipliers along DIRECTION. Returns whether one reaching 0 cut the step short.

    A `rough` search stops once the dual's slope has halved. Otherwise it aims at a slope just short
    of 0. Where a carrier's power jumps, that ends inside the jump, whose curvature the next Newton
    step then sees, and not on the flat stretch beyond.
    """
    target, slack = (0.0, 0.5) if rough else (2e-3, 1e-3)
    limits, carriers = weights.shape
    longest, blocker, descent = math.inf, -1, 0.0
    for m in range(limits):
        direction = dual[DIRECTION, m]
        descent += direction * dual[EXCESS, m]
        if direction < 0 and -multipliers[m] / direction < longest:
            longest, blocker = -multipliers[m] / direction, m
    low, high, t, last_move, last_try = 0.0, math.inf, min(1.0, longest), math.inf, False
    for _ in range(300):
        for m in range(limits):
            moved = max(multipliers[m] + t * dual[DIRECTION, m], 0.0)
            dual[MULTIPLIER, m] = 0.0 if m == blocker and t == longest else moved
        _allocate_powers(work, weights, dual, objective)
        slope, allowed = target * descent, slack * descent
        for m in range(limits):
            slope -= dual[DIRECTION, m] * dual[EXCESS, m]
            allowed += abs(dual[DIRECTION, m]) * dual[EXCESS_ERROR, m]
        if abs(slope) <= allowed or (slope < 0 and t == longest) or last_try:
            break
        low, high = (t, high) if slope < 0 else (low, t)
        curvature = 0.0
        for k in range(carriers):
            curvature += _square(work[STEP, k]) * work[SLOPE, k]
        trial = t - slope / curvature
        if high - low <= ROUNDING * low:
            trial, last_try = high, True
        elif not (low < trial < min(high, 8 * t) and abs(trial - t) < 0.5 * last_move):
            trial = 4 * t if high == math.inf else (low + high) * (0.5 if low else 0.25)
        last_move, t = abs(trial - t), min(trial, longest)
    for m in range(limits):
        multipliers[m] = dual[MULTIPLIER, m]
    return t == longest


@subroutine
def _finish(work: Array, weights: Array, with_step: bool) -> None:
    """Take the last Newton STEP in the powers, where rounding cannot lose it, and meet limits."""
    limits, carriers = weights.shape
    for k in range(carriers if with_step else 0):
        work[POWER, k] = min(max(work[POWER, k] - work[SLOPE, k] * work[STEP, k], 0.0), 1.0)
    max_load = 1.0
    for m in range(limits):
        load = 0.0
        for k in range(carriers):
            load += weights[m, k] * work[POWER, k]
        max_load = max(max_load, load)
    share = 1 / max_load
    for k in range(carriers):
        work[POWER, k] *= share


@subroutine
def _finish_budget(work: Array, step: float) -> None:
    """The same with only a budget, where the step is one number."""
    load = 0.0
    for k in range(work.shape[1]):
        work[POWER, k] = min(max(work[POWER, k] - work[SLOPE, k] * step, 0.0), 1.0)
        load += work[POWER, k]
    for k in range(work.shape[1] if load > 1 + ROUNDING else 0):
        work[POWER, k] /= load


@subroutine
def _regularise(work: Array) -> float:
    """Give flat carriers some curvature. Returns the multipliers' scale, or 0 if y = 0 is best."""
    scale = 0.0
    for k in range(work.shape[1]):
        gain = work[GAIN, k] if work[GAIN, k] > 1e-100 else 0.0
        least = LEAST_CURVATURE * (gain + max(work[LINEAR, k], 0.0)) - gain * gain
        work[GAIN, k], work[TAU, k], work[POWER, k] = gain, max(work[TAU, k], least), 0.0
        scale += min(gain, 1.0) + max(work[LINEAR, k], 0.0)
    return scale


@subroutine
def waterfill(work: Array, weights: Array, multipliers: Array, dual: Array, objective: int) -> int:
    """Fill `work[POWER]`, starting from `multipliers` unless all are 0. Returns the steps taken."""
    limits, scale = len(weights), _regularise(work)
    if scale == 0:
        return 0
    for k in range(work.shape[1] if objective == RATE else 0):
        objective = RATE_LESS_TERMS if work[TAU, k] > 0 else objective  # a flat carrier
    total = 0.0
    for m in range(limits):
        total += multipliers[m]
    if total == 0 and objective != MMSE:
        _initial_multipliers(work, weights, multipliers)
    for m in range(limits):
        dual[MULTIPLIER, m] = multipliers[m]
    _allocate_powers(work, weights, dual, objective)
    blocked = False
    for steps in range(500 + 50 * limits):
        max_excess, settled, others_settled, stuck = 0.0, True, True, steps >= STUCK_STEPS
        # Exact searches can zigzag across a jump, so a stuck run takes turns with loose ones.
        rough = (steps % (4 * ROUGH_STEPS) if stuck else steps) < ROUGH_STEPS
        tolerance = 100 * TOLERANCE if stuck else TOLERANCE
        for m in range(limits):
            dual[FREE, m] = multipliers[m] > 0 or dual[EXCESS, m] > 0
            if dual[FREE, m]:
                max_excess = max(max_excess, abs(dual[EXCESS, m]))
                within = abs(dual[EXCESS, m]) <= tolerance + dual[EXCESS_ERROR, m]
                settled &= within
                others_settled &= within or multipliers[m] == 0
        if blocked and not rough and not others_settled:
            # Two multipliers could otherwise take turns at 0, without progress.
            for m in range(limits):
                dual[FREE, m] = multipliers[m] > 0
        if stuck and steps % 2 == 0 and not settled:
            # Hold settled multipliers, whose rounding errors can swamp a far smaller one's step.
            for m in range(limits):
                if abs(dual[EXCESS, m]) <= tolerance + dual[EXCESS_ERROR, m]:
                    dual[FREE, m] = 0.0
        if max_excess > 0:
            # Where few carriers are on, the Hessian is singular; the ridge keeps the step finite.
            # Rounding along such a flat direction can block the step, so now and then damp it.
            damped = not rough and not settled and steps % 4 == 3
            ridge = 1e-3 * (max(max_excess, 1e-3) if damped else max_excess)
            for m in range(limits):
                dual[RIDGE, m] = ridge / (multipliers[m] if multipliers[m] > 0 else scale)
            _newton_direction(work, weights, multipliers, dual, 1e-4 if damped else 1e-14)
            if not settled:
                blocked = _line_search(work, weights, multipliers, dual, rough, objective)
                continue
        _finish(work, weights, max_excess > 0)
        return steps
    raise ArithmeticError("Water-filling did not settle; please report the game.")


@subroutine
def waterfill_budget(work: Array, multiplier: float, objective: int) -> float:
    """`waterfill` with only a budget, by Halley's method in a bracket. Returns the multiplier.

    With e the excess, slope = -e' and bend = e'' / 2, a step is `e slope / (slope^2 - e bend)`.
    That is exact where e is linear, and for classic water-filling, where e = c + n / multiplier.
    """
    if _regularise(work) == 0:
        return 0.0
    carriers, high = work.shape[1], 0.0
    for k in range(carriers):  # at `high`, no carrier takes more than an equal share
        gain = work[GAIN, k]
        most = gain * math.sqrt(carriers) if objective == MMSE else min(gain, 1.0 * carriers)
        high = max(high, (most + work[LINEAR, k]) + 4 * ROUNDING * (most + abs(work[LINEAR, k])))
    low, last_move = -1.0, 2 * high  # below 0 until some multiplier is seen to overspend
    multiplier = multiplier if 0 < multiplier < high else 0.5 * high
    for _ in range(2500):  # enough to halve across all the doubles
        load = slope = bend = sensitivity = 0.0
        for k in range(carriers):
            gain, tau, cost = work[GAIN, k], work[TAU, k], multiplier - work[LINEAR, k]
            if objective == MMSE:
                y, own_slope = _mmse_power(gain, cost)
            else:
                y, own_slope = _proximal_power(gain, tau, cost)
                bend += (cost + tau * y) * own_slope * _square((cost + tau * y) * own_slope)
            work[POWER, k], work[SLOPE, k] = y, own_slope
            load, slope = load + y, slope + own_slope
            sensitivity += own_slope * (multiplier + abs(work[LINEAR, k]))
        excess = load - 1 if abs(load - 1) > ROUNDING else 0.0
        if multiplier == 0 and excess <= 0:
            return multiplier
        low, high = (multiplier, high) if excess > 0 else (low, multiplier)
        if abs(excess) <= TOLERANCE + ROUNDING * (1 + sensitivity) or high - low <= ROUNDING * high:
            _finish_budget(work, excess / slope if slope > 0 else 0.0)
            return multiplier
        trial = multiplier + excess * slope / (slope * slope - excess * bend)
        if not (max(low, 0.0) < trial < high and abs(trial - multiplier) < 0.7 * last_move):
            trial = 0.0 if low < 0 else 0.5 * (low + high)
        last_move, multiplier = abs(trial - multiplier), trial
    raise ArithmeticError("Water-filling did not settle; please report the game.")
