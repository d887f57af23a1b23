"""The kinds of action: their spaces, their checks, and their maps to and from strategies."""

import math
import warnings
from typing import Any, cast

import numpy as np
from gymnasium.spaces import Box, Discrete

from nashgym._numba.compile import lean_kernel
from nashgym.checks import Array, numeric_array, refuse_where
from nashgym.games.base import GameBatch
from nashgym.games.box_actions import BoxActionBatch
from nashgym.games.mimo.batched_linalg import compose, eigh, stack, unstack
from nashgym.games.mimo.feasible import CovarianceSet
from nashgym.games.radio import RadioBatch, as_radio
from nashgym.games.siso.game import SisoBatch
from nashgym.linalg import as_matrices, as_vectors, entry_scales, norms

_FLOATS = (np.dtype(np.float32), np.dtype(np.float64))


@lean_kernel
def _copy_if_finite(values: Array, copy: Array) -> bool:
    total = 0.0
    for n in range(values.size):
        copy[n] = values[n]
        total += copy[n] * 0.0  # NaN unless the value is finite
    return not math.isnan(total)


def checked_actions(actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
    """A flat float64 copy, so that the caller may reuse its array."""
    plain = type(actions) is np.ndarray and actions.shape == shape and actions.dtype in _FLOATS
    if plain and actions.flags.writeable:
        flat = np.empty(actions.size)
        if _copy_if_finite(actions.ravel(), flat):
            return flat
    if actions is None:
        raise ValueError(f"{name} is missing: expected an array of shape {shape}, got None.")
    array = numeric_array(name, actions)
    # Frameworks add or drop axes of length 1. A swap of such an axis may be a transposition.
    long_axes = tuple(length for length in shape if length != 1)
    is_squeezed = array.ndim != len(shape) and array.squeeze().shape == long_axes
    if array.shape != shape and not is_squeezed:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return array.ravel()


class NormalisedActions:
    """Entries in [-1, 1], scaled to what each carrier allows and shrunk until all limits hold.

    The other kinds derive from this one. In `BatchedEnv`, every kind of action is an array
    (games, players, `size`). `space` is that of one player, and `last` the profile in play.
    """

    is_change = False  # whether an action of zeros keeps the last strategy

    def __init__(self, sample: GameBatch) -> None:
        self.size = sample.action_size
        self.space: Any = Box(-1.0, 1.0, (self.size,), np.float32)

    def check(self, actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
        return checked_actions(actions, shape, name)

    def check_space(self, games: GameBatch) -> None:
        """Warn if these games have strategies that no action of the space plays."""

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        """(count, size): actions drawn uniformly."""
        low, high = self.space.low, self.space.high
        return low + rng.random((count, self.size)) * (high - low)

    def encode(self, games: GameBatch, x: Array, last: Array) -> Array:
        """The actions that play the feasible profile `x`."""
        return games.encode(x)

    def decode(self, games: GameBatch, actions: Array, last: Array) -> Array:
        """The feasible profile that these actions play."""
        return games.decode(actions)


class PhysicalActions(NormalisedActions):
    """Powers, or covariances with real and imaginary parts interleaved, which are projected."""

    def __init__(self, sample: GameBatch) -> None:
        if not sample.spec.has_rates:
            raise ValueError("Only radio links have physical actions; use env.encode(profile).")
        x, most = sample.uniform(), float(as_radio(sample).budget.max()) or 1.0
        self.dtype, self.strategy_shape = x.dtype, x.shape[2:]
        self.size = self.encode(sample, x, x).shape[2]
        self.space = Box(-most if x.dtype.kind == "c" else 0.0, most, (self.size,), np.float64)
        self.has_warned = False

    def check_space(self, games: GameBatch) -> None:
        if not self.has_warned and as_radio(games).budget.max() > self.space.high[0]:
            self.has_warned = True
            warnings.warn(
                f"Budgets differ between games, and some exceed the {self.space.high[0]:.4g} at "
                "which the space of physical actions ends. Larger actions are played, but a "
                "learner that keeps to the space cannot send at full power. Use "
                "action='normalised' or 'relative', which scale with the budget.",
                stacklevel=2,
            )

    def check(self, actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
        """Also takes each link's strategy in its own shape."""
        if actions is not None:
            array, axes = numeric_array(name, actions, complex), len(self.strategy_shape)
            if array.shape[-axes:] == self.strategy_shape:
                reals = array.view(float) if self.dtype.kind == "c" else np.asarray(actions)
                if reals.size == math.prod(shape):
                    actions = reals.reshape(shape)
        return checked_actions(actions, shape, name)

    def encode(self, games: GameBatch, x: Array, last: Array) -> Array:
        return x.copy().view(np.float64).reshape(*x.shape[:2], -1)

    def decode(self, games: GameBatch, actions: Array, last: Array) -> Array:
        wanted = actions.view(self.dtype).reshape(*actions.shape[:2], *self.strategy_shape)
        return games.project(wanted)


class RelativeActions(NormalisedActions):
    """A change to the last strategy: x' = project(x + unit * action).

    For a radio link with N carriers the unit is an even share, budget / N. With antennas, the
    action lists a Hermitian matrix for each carrier, in the layout of the observations. In a convex
    game, a variable's unit is half the width of its range. Within the bounds, which are N or else
    2, one action leads from any feasible strategy to any other.
    """

    is_change = True

    def __init__(self, sample: GameBatch) -> None:
        self.size, self.spec = sample.action_size, sample.spec
        self.bound = float(as_radio(sample).num_carriers if self.spec.has_rates else 2)
        self.space = Box(-self.bound, self.bound, (self.size,), np.float32)
        if self.spec.has_covariances:
            limits = cast(CovarianceSet, as_radio(sample).feasible).shaping
            self.budget_alone = not (limits.null.size or limits.soft.size or limits.peak.size)

    def _unit(self, games: GameBatch) -> tuple[Array, Array]:
        """The unit, and one over it, or 0 for a player that cannot move."""
        if self.spec.has_powers:  # the set keeps both for each carrier, which saves a broadcast
            unit, inverse, _ = cast(SisoBatch, games).feasible.feature_constants
            return unit, inverse
        if self.spec.has_rates:
            unit = cast(RadioBatch, games).budget[..., None] / self.bound
        else:
            low, high = cast(BoxActionBatch, games).box
            unit = high / 2 - low / 2
        return unit, 1 / np.where(unit > 0, unit, np.inf)

    def encode(self, games: GameBatch, x: Array, last: Array) -> Array:
        change, (_, inverse_unit) = x - last, self._unit(games)
        if self.spec.has_covariances:
            change = (as_vectors(change) / entry_scales(x.shape[-1])).reshape(*x.shape[:2], -1)
        return (change * inverse_unit).astype(np.float32).clip(-self.bound, self.bound)

    def decode(self, games: GameBatch, actions: Array, last: Array) -> Array:
        unit, _ = self._unit(games)
        change = unit * actions.clip(-self.bound, self.bound)
        if self.spec.has_covariances:
            scales = entry_scales(last.shape[-1])
            change = as_matrices(change.reshape(-1, scales.size) * scales).reshape(last.shape)
            if self.budget_alone:
                return _project_on_budgets(last + change, cast(RadioBatch, games).budget)
        return games.project(last + change)


def _project_on_budgets(x: Array, budgets: Array) -> Array:
    """The nearest covariances under a budget alone, far faster than the general `project`.

    They keep the eigenvectors of `x`. A link's eigenvalues are projected onto the simplex
    {v >= 0, sum(v) <= budget}, by the shift that sorting finds.
    """
    values, vectors = eigh(stack(x))
    by_link = values.T.reshape(*budgets.shape, -1)
    excess = np.sort(by_link)[..., ::-1].cumsum(axis=2) - budgets[..., None]
    shift = (excess / np.arange(1, excess.shape[2] + 1)).max(axis=2, keepdims=True, initial=0.0)
    kept = np.maximum(by_link - shift, 0.0).reshape(values.T.shape).T.copy()
    return unstack(compose(kept, vectors), x.shape[:3])


class DiscreteActions(NormalisedActions):
    """One whole number, `10 * carrier + level`: a link sends on that carrier alone.

    Level 0 is silence. Levels 1 to 9 rise in steps of 4 dB to the most that the carrier allows.
    """

    LEVELS = np.append(0.0, 10 ** (0.4 * np.arange(-8, 1)))

    def __init__(self, sample: GameBatch) -> None:
        if not sample.spec.has_rates or sample.action_size != as_radio(sample).num_carriers:
            raise ValueError("Only links with one transmit antenna have discrete actions.")
        self.size, self.count = 1, sample.action_size * len(self.LEVELS)
        self.space = Discrete(self.count)
        # With complex channels, an action scales the amplitude and not the power.
        self.fractions = self.LEVELS**0.5 if sample.spec.has_covariances else self.LEVELS

    def check(self, actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
        flat = checked_actions(actions, shape, name)
        outside = (flat != flat.round()) | (flat < 0) | (flat >= self.count)
        wanted = f"a whole number from 0 to {self.count - 1}"
        refuse_where(outside.reshape(shape), name, flat.reshape(shape), wanted)
        return flat

    def sample(self, rng: np.random.Generator, count: int) -> Array:
        return rng.integers(self.count, size=(count, 1))

    def encode(self, games: GameBatch, x: Array, last: Array) -> Array:
        """The carrier with the most power, at the level nearest to the link's whole power."""
        fractions = (games.encode(x) + 1) / 2
        # Neighbouring levels meet at their geometric mean, and silence ends at half of level 1.
        borders = np.sqrt(
            self.fractions[1:] * np.maximum(self.fractions[:-1], self.fractions[1] / 4)
        )
        level = np.searchsorted(borders, fractions.sum(axis=2))
        carrier = abs(x).reshape(fractions.shape).argmax(axis=2)
        return (len(self.LEVELS) * carrier + level)[..., None]

    def round_down(self, games: GameBatch, x: Array) -> Array:
        """Like `encode` for links that each use one carrier, but never with more power."""
        nearest = self.encode(games, x, x)
        louder = norms(self.decode(games, nearest, x)) > (1 + 1e-6) * norms(x)
        return nearest - louder[..., None]

    def decode(self, games: GameBatch, actions: Array, last: Array) -> Array:
        carrier, level = np.divmod(actions.astype(np.int64), len(self.LEVELS))
        normalised = np.full((*actions.shape[:2], games.action_size), -1.0)
        np.put_along_axis(normalised, carrier, 2 * self.fractions[level] - 1, axis=2)
        return games.decode(normalised)


ACTIONS = {
    "normalised": NormalisedActions,
    "physical": PhysicalActions,
    "discrete": DiscreteActions,
    "relative": RelativeActions,
}
