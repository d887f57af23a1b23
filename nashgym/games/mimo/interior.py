"""One link's response in general, by a primal-dual interior-point method.

It maximises, over a stack X with one positive semidefinite matrix a carrier,

    log det(I + channel^H X channel) + <linear, X> - <X, quadratic X quadratic> / 2

under `<weight, X> <= 1` for each weight and `peak^H X peak <= I` for each peak.

X, the rate's matrix and each peak's slack are all "cones": matrices `constant + sign * F^H X F`
whose product with a dual matrix is driven to the identity for the rate, and to zero for the rest.
After each step, coordinates change so that every cone is the identity again. Only `root`, with
`X = root root^H`, and each cone's `frame` (its F) are kept, so small eigenvalues keep their digits.
The steps are Mehrotra's predictor and corrector along the HKM direction.
"""

import math

import numpy as np

from nashgym.checks import Array
from nashgym.games.compiled import inlined, kernel
from nashgym.games.mimo import newton
from nashgym.games.mimo.stacks import (
    add,
    adjoint,
    cholesky,
    dot,
    eigh,
    identity,
    multiply,
    outer,
    sandwich,
    solve_lower,
    trace,
)

OWN, RATE = 0, 1  # the first cones; the peaks follow
TARGET = 1e-12  # the relative error at which to stop


@kernel
def _direction(system: tuple, point: tuple, force: Array, aims: list, level_aims: Array) -> tuple:
    """The Newton step towards `cone * dual = aim`, and how far it can go. Overwrites `aims`."""
    frames, duals, slacks, levels = point
    force, room = force.copy(), np.empty(levels.size)
    add(force, 1.0, aims[OWN])
    for c in range(RATE, len(duals)):
        add(force, 1.0 if c == RATE else -1.0, sandwich(frames[c], aims[c]))
    for m in range(levels.size):
        room[m] = slacks[m] - level_aims[m] / levels[m]
    move, rise, freed, decrement = newton.solve(system, force, room)
    moves, length = [move], 1.25
    for m in range(levels.size):
        length = min(length, -levels[m] / rise[m]) if rise[m] < 0 else length
        length = min(length, -slacks[m] / freed[m]) if freed[m] < 0 else length
    for c in range(len(duals)):
        size, _, count = duals[c].shape
        if c != OWN:
            moves.append(identity(size, count, 0.0))
            add(moves[c], 1.0 if c == RATE else -1.0, sandwich(adjoint(frames[c]), move))
        add(aims[c], -1.0, duals[c])
        newton.subtract_product(aims[c], 1.0, moves[c], duals[c])
        length = newton.reach(identity(size, count, 1.0), moves[c], length)
        length = newton.reach(duals[c], aims[c], length)
    return (moves, aims, freed, rise), length, decrement


@kernel
def _aims(cones: list, barrier: float) -> list:
    """What each cone times its dual equals on the central path, given its frame or its dual."""
    aims = []
    for c in range(len(cones)):
        aims.append(identity(cones[c].shape[1], cones[c].shape[2], 1.0 if c == RATE else barrier))
    return aims


@kernel
def _gap(point: tuple, step: tuple, length: float) -> float:
    """The duality gap after a step of this length."""
    _, duals, slacks, levels = point
    moves, dual_moves, freed, rise = step
    gap = 0.0
    for m in range(levels.size):
        gap += (slacks[m] + length * freed[m]) * (levels[m] + length * rise[m])
    for c in range(len(duals)):
        if c != RATE:
            gap += trace(duals[c]) + length * (trace(dual_moves[c]) + dot(moves[c], duals[c]))
            gap += length**2 * dot(moves[c], dual_moves[c])
    return gap


@inlined
def _advance(root: Array, point: tuple, step: tuple, length: float) -> Array:
    """Take the step, make every cone the identity again, and return the new root."""
    frames, duals, slacks, levels = point
    moves, dual_moves, freed, rise = step
    for m in range(levels.size):
        slacks[m] += length * freed[m]
        levels[m] += length * rise[m]
    own = root
    for c in range(len(duals)):
        cone = identity(duals[c].shape[0], root.shape[2], 1.0)
        add(cone, length, moves[c])
        add(duals[c], length, dual_moves[c])
        factor = cholesky(cone)
        duals[c] = sandwich(adjoint(factor), duals[c])
        if c == OWN:
            own = factor
        else:
            frames[c] = adjoint(solve_lower(factor, multiply(adjoint(frames[c]), own)))
    return multiply(root, own)


@inlined
def _align(root: Array, point: tuple) -> Array:
    """Turn the axes to the peaks' stiff directions, whose round-off would swamp the others."""
    frames, duals, _, _ = point
    stiffness = identity(root.shape[0], root.shape[2], 0.0)
    for c in range(RATE + 1, len(frames)):
        add(stiffness, 1.0, outer(frames[c], frames[c]))
    axes = eigh(stiffness)[1]
    back = adjoint(axes)
    duals[OWN] = sandwich(back, duals[OWN])
    for c in range(RATE, len(frames)):
        frames[c] = multiply(back, frames[c])
    return multiply(root, axes)


@inlined
def _start(channel: Array, linear: Array, quadratic: Array, weights: Array, peaks: Array) -> tuple:
    """A multiple of the identity inside every limit, with duals of the gradient's size."""
    limits, size, _, count = weights.shape
    slacks, levels, heaviest = np.empty(limits), np.empty(limits), 1.0
    for m in range(limits):
        heaviest = max(heaviest, trace(weights[m]))
    power = 0.7 / heaviest
    root = identity(size, count, math.sqrt(power))
    frames = [root]
    for c in range(RATE, RATE + 1 + len(peaks)):
        frame = adjoint(multiply(root, channel if c == RATE else peaks[c - RATE - 1]))
        cone = identity(frame.shape[0], count, 1.0)
        add(cone, 1.0 if c == RATE else -1.0, outer(frame, frame))
        frames.append(adjoint(solve_lower(cholesky(cone), frame)))
    barrier = dot(frames[RATE], frames[RATE]) / count + power * math.sqrt(
        dot(linear, linear) / count
    )
    barrier += power**2 * dot(quadratic, quadratic) / count
    for m in range(limits):
        slacks[m] = 1 - power * trace(weights[m])
        levels[m] = barrier * max(1.0, count / limits) / slacks[m]
    return root, (frames, _aims(frames, barrier), slacks, levels)


@inlined
def _linearise(root: Array, point: tuple, linear: Array, quadratic: Array, weights: Array) -> tuple:
    """The Newton system, the force from all but the cones, and the size of the objective."""
    frames, duals, slacks, levels = point
    limits, size, _, count = weights.shape
    back, hessian = adjoint(root), np.zeros((size * size, size * size, count))
    force, scale = sandwich(back, linear), dot(frames[RATE], frames[RATE])
    if trace(quadratic) > 0:
        scaled = sandwich(back, quadratic)
        add(force, -1.0, outer(scaled, scaled))
        newton.add_curvature(hessian, scaled, scaled)
        scale += 1e-6 * dot(scaled, scaled)
    scale += abs(trace(force))
    newton.add_curvature(hessian, identity(size, count, 1.0), duals[OWN])
    for c in range(RATE, len(duals)):
        newton.add_curvature(hessian, outer(frames[c], frames[c]), sandwich(frames[c], duals[c]))
    rows = np.empty((size * size, limits, count))
    for m in range(limits):
        weight = sandwich(back, weights[m])
        newton.write_reals(weight, rows, m)
        add(force, -levels[m], weight)
    return newton.factorise(hessian, rows, slacks, levels), force, scale


@kernel
def maximise(
    channel: Array, linear: Array, quadratic: Array, weights: Array, peaks: Array, cautious: bool
) -> tuple[Array, Array, float]:
    """The best root found, its levels, and its error relative to the size of the objective.

    The error is the duality gap plus the squared Newton decrement. `cautious` takes short steps
    that stay near the central path.
    """
    root, point = _start(channel, linear, quadratic, weights, peaks)
    _, duals, _, levels = point
    limits, size, _, count = weights.shape
    degree = limits + count * (size + len(peaks) * peaks.shape[2])
    best, best_levels, least, stalled, taken = root, levels.copy(), math.inf, 0, 1.0
    for _ in range(300 if cautious else 80):
        system, force, scale = _linearise(root, point, linear, quadratic, weights)
        level_aims = np.zeros(limits)
        step, length, decrement = _direction(system, point, force, _aims(duals, 0.0), level_aims)
        gap, stalled = _gap(point, step, 0.0), stalled + 1
        error = (gap + decrement) / scale
        if 0 <= error < least:
            best, best_levels, least, stalled = root, levels.copy(), error, 0
        if least <= TARGET or not math.isfinite(error) or (stalled > 3 and least < 1e-9):
            break
        length = min(length, 1.0)
        centring = min(max(_gap(point, step, length) / gap, 0.0), 1.0) ** 2
        barrier = max((max(centring, 0.3) if cautious else centring) * gap, 0.1 * TARGET * scale)
        aims, (moves, dual_moves, freed, rise) = _aims(duals, barrier / degree), step
        # The second-order term misleads when the predictor is blocked early, or the last step was.
        trust = 0.0 if cautious or taken < 0.2 else length
        for c in range(len(duals)):
            newton.subtract_product(aims[c], trust, moves[c], dual_moves[c])
        for m in range(limits):
            level_aims[m] = barrier / degree - trust * freed[m] * rise[m]
        margin = 0.8 if cautious else 0.9 + 0.09 * length
        step, length, _ = _direction(system, point, force, aims, level_aims)
        taken = min(margin * length, 1.0)
        root = _advance(root, point, step, taken)
        if len(peaks):
            root = _align(root, point)
    return best, best_levels, least
