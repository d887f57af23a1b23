"""The two ways from actions to feasible profiles, and the checks on actions."""

import math
from typing import Any

import numpy as np
from gymnasium.spaces import Box

from nashgym.checks import Array, numeric_array
from nashgym.games.compiled import kernel
from nashgym.games.radio import RadioBatch


@kernel
def _all_finite(values: Array) -> bool:
    total = 0.0
    for n in range(values.size):
        total += values[n] * 0.0  # NaN unless the value is finite
    return not math.isnan(total)


def checked_actions(actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
    """A flat float64 copy, so that the caller may reuse its array."""
    if type(actions) is np.ndarray and actions.shape == shape and actions.dtype.kind == "f":
        flat = actions.astype(np.float64, order="C").ravel()
        if _all_finite(flat):
            return flat
    if actions is None:
        raise ValueError(f"{name} is missing: expected an array of shape {shape}, got None.")
    array = numeric_array(name, actions)
    if array.shape != shape:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return array.ravel()


class NormalisedActions:
    """Entries in [-1, 1], scaled to what each carrier allows and shrunk until all limits hold."""

    def __init__(self, sample: RadioBatch) -> None:
        self.space: Box[Any] = Box(-1.0, 1.0, (sample.action_size,), np.float32)

    def check(self, actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
        return checked_actions(actions, shape, name)

    def encode(self, games: RadioBatch, x: Array) -> Array:
        return games.encode(x)

    def play(self, games: RadioBatch, actions: Array) -> tuple[Array, Array, Array, Array]:
        return games.play(actions)


class PhysicalActions(NormalisedActions):
    """Powers, or covariances with real and imaginary parts interleaved, which are projected."""

    def __init__(self, sample: RadioBatch) -> None:
        x, most = sample.uniform(), float(sample.budget.max()) or 1.0
        self.dtype, self.strategy_shape = x.dtype, x.shape[2:]
        least = -most if x.dtype.kind == "c" else 0.0
        self.space = Box(least, most, self.encode(sample, x).shape[2:], np.float64)

    def check(self, actions: Any, shape: tuple[int, ...], name: str = "action") -> Array:
        """Also takes each link's strategy in its own shape."""
        if actions is not None:
            array, axes = numeric_array(name, actions, complex), len(self.strategy_shape)
            if array.shape[-axes:] == self.strategy_shape:
                reals = array.view(float) if self.dtype.kind == "c" else np.asarray(actions)
                if reals.size == math.prod(shape):
                    actions = reals.reshape(shape)
        return checked_actions(actions, shape, name)

    def encode(self, games: RadioBatch, x: Array) -> Array:
        return x.copy().view(np.float64).reshape(*x.shape[:2], -1)

    def play(self, games: RadioBatch, actions: Array) -> tuple[Array, Array, Array, Array]:
        wanted = actions.view(self.dtype).reshape(*actions.shape[:2], *self.strategy_shape)
        x = games.project(wanted)
        measured = games.measure(x)
        return x, measured, games.payoffs(x, measured), games.features(x, measured)


ACTIONS = {"normalised": NormalisedActions, "physical": PhysicalActions}
