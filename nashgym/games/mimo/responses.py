"""Best responses of many links: by water-filling where it applies, else by interior points.

Arguments are stacks in the coordinates of `StackedSets`, in nats. `levels` (links, limits) holds
the multipliers of the budget and the soft limits, which are read as a start and written back.
"""

from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.mimo import interior, stacks
from nashgym.games.mimo.limits import StackedSets, ratio
from nashgym.games.mimo.stacks import adjoint, multiply, outer
from nashgym.games.mimo.waterfill import waterfill

GOOD, ACCEPTABLE = 1e-11, 1e-9  # relative errors: above them, try again and give up
ACCEPTABLE_MMSE = 1e-5  # a round need only improve, and it is checked that it does


class Problem(NamedTuple):
    """One link's arguments for `interior.maximise`."""

    channel: Array
    linear: Array
    quadratic: Array
    weights: Array
    peaks: Array


def _interior_point(problem: Problem, acceptable: float) -> tuple[Array, Array]:
    root, levels, error = interior.maximise(*problem, False)
    if error > GOOD:
        again = interior.maximise(*problem, True)
        root, levels, error = again if again[2] < error else (root, levels, error)
    if error > acceptable:
        raise ArithmeticError(
            f"A MIMO best response stopped at a relative error of {error:.1e}, above "
            f"{acceptable:g}. Check that channels, noise, limits, tau and prices share one unit."
        )
    return root, levels


def _solve_link(problem: Problem, levels: Array, acceptable: float) -> Array:
    """A root of one link's response, leaving out carriers as long as they are not worth power."""
    slope = outer(problem.channel, problem.channel) + problem.linear

    def worth_power(prices: Array) -> Array:
        cost = (prices @ problem.weights.reshape(len(prices), -1)).reshape(slope.shape)
        return stacks.largest_eigenvalue(slope - cost) > 0

    root, chosen = np.zeros(slope.shape, complex), worth_power(0.8 * levels)
    while True:
        levels[:] = 0.0
        if chosen.any():
            part = Problem(*(array.compress(chosen, -1) for array in problem))
            root[..., chosen], levels[:] = _interior_point(part, acceptable)
        if chosen.all() or not (missed := worth_power(levels) & ~chosen).any():
            return root
        chosen |= missed


def _without_waste(root: Array, channel: Array) -> Array:
    """Drop the power that the receiver cannot hear, which a slack budget would leave arbitrary."""
    heard = multiply(adjoint(root), channel)
    gains, modes = stacks.eigh(outer(heard, heard))
    return multiply(root, modes) * (gains > 1e-15 * gains.max(axis=0))


def _parts(sets: StackedSets, link: int) -> tuple[int, Array, Array]:
    """How many axes a link can use, and its weights and peaks on those."""
    lengths = sets.lengths[:, link * sets.carriers : (link + 1) * sets.carriers]
    size = max(int(lengths.any(axis=1).sum()), 1)
    weights, peaks = sets.link_weights[link, :, :size, :size], sets.link_peaks[link, :, :size]
    return size, weights.copy(), peaks.copy()


def respond(
    sets: StackedSets, channel: Array, linear: Array | None, tau: Array | None, levels: Array
) -> Array:
    """Maximise `log det(I + channel^H X channel) + <linear, X> - tau / 2 * |covariance|^2`."""
    channels = sets.split(channel)
    x = np.zeros((sets.links, sets.antennas, sets.antennas, sets.carriers), complex)
    linears = x.copy() if linear is None else sets.split(linear)
    solved = np.zeros(sets.links, bool)
    if not sets.peaks and (tau is None or not tau.any()):
        solved = waterfill(channels, -linears, sets.link_weights, levels, False, x)
        if solved.all():
            return sets.merge(x)
        levels[~solved] = 0.0
    for link in np.flatnonzero(~solved).tolist():
        size, weights, peaks = _parts(sets, link)
        own, own_linear = channels[link, :size], linears[link, :size, :size].copy()
        quadratic = np.zeros(own_linear.shape, complex)
        if tau is not None:
            lengths = sets.lengths[:size, link * sets.carriers : (link + 1) * sets.carriers]
            quadratic[range(size), range(size)] = np.sqrt(tau[link]) * lengths**2
        root = _solve_link(
            Problem(own, own_linear, quadratic, weights, peaks), levels[link], ACCEPTABLE
        )
        if not (own_linear.any() or quadratic.any()):
            root = _without_waste(root, own)
        x[link, :size, :size] = outer(root, root)
    return sets.shrink(sets.merge(x))


def project(sets: StackedSets, profile: Array) -> Array:
    """The feasible profile nearest to a Hermitian one: a response with no rate to gain."""
    reach = sets.lengths.reshape(sets.antennas, sets.links, -1).max(axis=(0, 2)) ** 2
    size = np.maximum(abs(profile.view(float)).reshape(sets.links, -1).max(axis=1), 1e-300)
    # Beyond 1e30 times the set's size only the direction counts, so nothing need overflow.
    near = np.minimum(size, 1e30 * reach)
    target = stacks.stack(profile) / np.repeat(size, sets.carriers)
    values, vectors = stacks.eigh(stacks.sandwich(adjoint(sets.axes), target))
    positive = stacks.compose(np.maximum(values, 0.0) * np.repeat(near, sets.carriers), vectors)
    x = ratio(ratio(positive, sets.lengths), sets.lengths[:, None])
    # Where the nearest allowed covariances meet the limits, they are the answer.
    inside = np.maximum(sets.loads(x), sets.peak_loads(x).reshape(sets.links, -1).max(axis=1))
    outside = inside > 1 + 1e-12
    if outside.any():
        weight = np.repeat(ratio(outside, reach), sets.carriers)
        linear = stacks.sandwich(sets.back, target) * weight
        silent = np.zeros((sets.antennas, 1, x.shape[2]), complex)
        levels = np.zeros(sets.link_weights.shape[:2])
        x = np.where(
            weight > 0, respond(sets, silent, linear, ratio(outside, reach * near), levels), x
        )
    return sets.covariances(x)


def weighted_mmse(
    sets: StackedSets, last_beams: Array, reward: Array, price: Array, levels: Array
) -> Array:
    """The feasible `X = V V^H` that maximises `2 Re <reward, V> - <price, X>`."""
    n, prices, lasts = sets.antennas, sets.split(price), sets.split(last_beams)
    # A faint pull towards the last beams settles those that the price does not see.
    damping = 1e-12 * abs(prices).max(axis=(1, 2, 3), keepdims=True)
    rewards = sets.split(reward) + damping * lasts
    prices += damping * np.eye(n)[..., None]
    x, solved = np.zeros(prices.shape, complex), np.zeros(sets.links, bool)
    stays = np.zeros(sets.links, bool)
    if not sets.peaks:
        solved = waterfill(rewards, prices, sets.link_weights, levels, True, x)
    for link in np.flatnonzero(~solved).tolist():
        # The problem is linear in [[B, V^H], [V, X]] >= 0, with B <= I as one more peak limit.
        size, weights, peaks = _parts(sets, link)
        linear = np.zeros((n + size, n + size, sets.carriers), complex)
        linear[n:, :n], linear[n:, n:] = rewards[link, :size], -prices[link, :size, :size]
        linear[:n, n:] = adjoint(rewards[link, :size])
        lifted_weights = np.zeros((len(weights), *linear.shape), complex)
        lifted_weights[:, n:, n:] = weights
        width = peaks.shape[2]
        lifted_peaks = np.zeros((len(peaks) + 1, n + size, max(width, n), sets.carriers), complex)
        lifted_peaks[:-1, n:, :width], lifted_peaks[-1, range(n), range(n)] = peaks, 1.0
        nothing, levels[link] = np.zeros(linear.shape, complex), 0.0
        lifted = Problem(nothing[:, :1].copy(), linear, nothing, lifted_weights, lifted_peaks)
        root = _solve_link(lifted, levels[link], ACCEPTABLE_MMSE)
        beams, last = multiply(root[n:], adjoint(root[:n])), lasts[link, :size]
        slope = 2 * rewards[link, :size] + multiply(linear[n:, n:].copy(), beams + last)
        stays[link] = stacks.dot(slope, beams - last) < 0  # round-off outweighs the gain
        x[link, :size, :size] = outer(beams, beams)
    following = sets.shrink(sets.merge(x))
    return np.where(np.repeat(stays, sets.carriers), outer(last_beams, last_beams), following)
