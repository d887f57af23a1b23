"""Hermitian matrices as bounded features: matrix logarithms, on the scale log10(ratio) / 2."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import FEATURE_BOUND
from nashgym.games.mimo import limits, physics, stacks

_SMALLEST, _LARGEST = 100.0**-FEATURE_BOUND, 100.0**FEATURE_BOUND
WEAKEST_MODE = 1e-4  # of the strongest mode, or of an SNR of 1 if that is less
HEAVIEST_LOAD = 1e12  # what a tighter limit, or one of 0, looks like


def log_scale(ratios: Array) -> Array:
    return 0.5 * np.log10(np.minimum(np.maximum(ratios, _SMALLEST), _LARGEST))


def of_gain(gram: Array) -> Array:
    """The logarithm of a channel's Gram matrix, with modes too weak to matter raised to a floor."""
    gains, modes = stacks.eigh(gram)
    floor = WEAKEST_MODE * np.minimum(gains.max(axis=0), 1.0)
    return physics.flatten(stacks.compose(log_scale(np.maximum(gains, floor)), modes))


def of_power(power: Array) -> Array:
    """The logarithm of the identity plus a positive semidefinite matrix."""
    values, vectors = stacks.eigh(power)
    return physics.flatten(stacks.compose(log_scale(1 + values), vectors))


def of_limits(given: limits.Shaping) -> list[Array]:
    """The projector onto the nulls, then the load that equal power puts on each other limit."""
    columns, budget = [], given.budget[..., None, None]
    if given.null.size:
        columns.append(physics.flatten(stacks.stack(limits.forbidden_projector(given.null))))
    for directions, limit, power in (
        (given.soft, given.soft_limits, budget),
        (given.peak, given.peak_limits, budget / given.null.shape[2]),
    ):
        least = power * limits.squared_norms(directions) / HEAVIEST_LOAD
        scale = np.sqrt(limits.ratio(power, np.maximum(limit[..., None], least)))
        for scaled in np.moveaxis(directions * scale[..., None, None], 2, 0):
            factor = stacks.stack(scaled)
            columns.append(of_power(stacks.outer(factor, factor)))
    return columns
