"""The policy that `model_free` trains: a network that changes a link's power a little each round.

It reads the "linear" observation and gives "relative" actions. A *mode* is a carrier or, for a link
with antennas, an eigenvector of a carrier's measured floor. Every mode m passes through the same
layers, and sees the others only through a mean weighted by their power (as in Deep Sets, Zaheer et
al., 2017), so one set of weights plays on any number of carriers:

    g[m] = relu(W1 x[m] + b1)
    h[m] = relu(W2 g[m] + Wp mean(g) + b2)
    change[m] = o[m, 0] + (1 + o[m, 1]) <s, x[m]>,   where o[m] = W3 h[m] + b3.

The skip connection s reads the features that are linear in floors and powers. It starts at zero,
and W3 near it. With antennas, those changes are the diagonal of a matrix in the modes' basis. Its
entry (m, n) is a sum of the same entries of four observed matrices, each weighted by a further
output, averaged over the modes m and n.

On the "linear-price" observation, a mode's price is one more feature.
"""

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array, numeric_array
from nashgym.envs.core import BatchedEnv
from nashgym.games.mimo.batched_linalg import adjoint, compose, eigh, flatten, sandwich, stack
from nashgym.linalg import as_matrices, entry_scales
from nashgym.policies.trained.base import NetworkConfig, Shapes, TrainedPolicy, Weights

PARTS = 4  # that start a carrier's observation: the noise floor, the floor, the power and the cap
# A mode's features come in this order. Those of its limits and price follow the linear ones.
LINEAR_FEATURES = 5  # which feed the skip connection as well as the layers
SCALED_FEATURES, FORESIGHT_FEATURES = 7, 6  # which feed only the layers
CROSS_MATRICES = 4  # the power, the last changes of the power and the floor, and the mean floor
NEW_FLOOR_SHARE = 0.3  # of the running mean of the floor, which filters noisy measurements
NEW_POWER_SHARE = 0.15  # of the running mean of the power, to which other links have adapted
_LEAST_FLOOR, _HIGH_FLOOR = 1e-4, 100.0  # in even shares


class NetworkInputs(NamedTuple):
    """One round's inputs for rows of links, as NumPy arrays or torch tensors."""

    features: Any  # (rows, modes, features)
    shares: Any  # (rows, 1, modes): each mode's share of the link's power
    cross: Any  # (rows, carriers, antennas, antennas, CROSS_MATRICES), with a zero diagonal


class _Known(NamedTuple):
    """What a link has seen of each carrier or mode, in even shares of a mode."""

    noise: Array
    floor: Array
    power: Array
    cap: Array
    last_floor: Array
    last_power: Array
    mean_floor: Array
    mean_power: Array
    first_floor: Array


class FeatureMemory:
    """Turns one episode's observations into the network's inputs. Rows never mix."""

    known: _Known  # each (rows, carriers, antennas^2), after the first round

    def __init__(self, config: NetworkConfig) -> None:
        self.width, self.antennas = config.inputs, math.isqrt(config.outputs)
        self.rounds, self.has_price = 0, config.observation == "linear-price"
        self.spectrum: Any = None  # with antennas, the floors' eigenvalues and the modes

    def read(self, observations: Array) -> NetworkInputs:
        """Take in a round's observations (rows, features)."""
        antennas, size = self.antennas, self.antennas**2
        table = observations.reshape(len(observations), -1, self.width)
        rows, carriers = table.shape[:2]
        parts = table[..., : PARTS * size].reshape(rows, carriers, PARTS, size)
        known = self._remember(*np.moveaxis(parts, 2, 0) * antennas)
        if antennas == 1:
            loads = np.moveaxis(table[..., PARTS:], 2, 0) / carriers
            if self.has_price:
                loads[-1] = table[..., -1]
            features, shares = _mode_features(_Known(*np.stack(known)[..., 0]), loads, self.rounds)
            return NetworkInputs(features, shares, np.empty((rows, 0), np.float32))

        self.last_spectrum, self.spectrum = self.spectrum, eigh(self._stack(known.floor))
        _, modes = self.spectrum
        back = adjoint(modes)

        def rotate(matrices: Array) -> Array:
            return flatten(sandwich(back, self._stack(matrices))).astype(np.float32)

        def diagonal(matrices: Array) -> Array:
            return matrices[:, :: antennas + 1].reshape(rows, -1)

        own = _Known(*map(rotate, known))
        prices = [diagonal(rotate(table[..., -size:]))] if self.has_price else []
        features, shares = _mode_features(_Known(*map(diagonal, own)), prices, self.rounds)
        changes = own.power - own.last_power, own.floor - own.last_floor
        cross = np.stack([own.power, *changes, own.mean_floor], axis=-1)
        cross[:, :: antennas + 1] = 0.0
        cross = cross.reshape(rows, carriers, antennas, antennas, CROSS_MATRICES)
        # Entries shrink by their complex modulus, so that the modes' phases do not matter.
        cross /= np.maximum(np.hypot(cross, cross.swapaxes(2, 3)) / 4, 1)
        return NetworkInputs(features, shares, cross)

    def _remember(self, noise: Array, floor: Array, power: Array, cap: Array) -> _Known:
        if not self.rounds:
            self.known = _Known(noise, floor, power, cap, floor, power, floor, power, floor)
        self.rounds += 1
        last = self.known

        def running_mean(mean: Array, new: Array, share: float) -> Array:
            return mean + max(share, 1 / self.rounds) * (new - mean)

        self.known = _Known(
            noise,
            floor,
            power,
            cap,
            last_floor=last.floor,
            last_power=last.power,
            mean_floor=running_mean(last.mean_floor, floor, NEW_FLOOR_SHARE),
            mean_power=running_mean(last.mean_power, power, NEW_POWER_SHARE),
            first_floor=last.first_floor,
        )
        return self.known

    def floor_changes(self) -> Array:
        """(rows, modes): by how much the logarithm of each mode's floor rose in the last round.

        With antennas, a mode v is that of the round before, and its floor is 1 / (v^H F^-1 v).
        """
        if self.antennas == 1:
            before, after = self.known.last_floor + _LEAST_FLOOR, self.known.floor + _LEAST_FLOOR
            return np.log(after / before)[..., 0]
        (before, last_modes), (values, modes) = self.last_spectrum, self.spectrum
        inverses = compose(1 / np.maximum(values, _LEAST_FLOOR), modes)
        diagonals = flatten(sandwich(adjoint(last_modes), inverses))[:, :: self.antennas + 1]
        changes = -np.log(diagonals * np.maximum(before.T, _LEAST_FLOOR))
        return changes.reshape(len(self.known.floor), -1).astype(np.float32)

    def actions(self, changes: Array) -> Array:
        """The relative actions (rows, size) of changes in the basis of the latest modes."""
        if self.antennas == 1:
            return changes
        _, modes = self.spectrum
        entries = flatten(sandwich(modes, self._stack(changes))) / self.antennas
        return entries.reshape(changes.shape).astype(np.float32)

    def _stack(self, entries: Array) -> Array:
        scales = entry_scales(self.antennas)
        return stack(as_matrices(entries.reshape(-1, scales.size) * scales))


def _mode_features(known: _Known, loads: Iterable[Array], rounds: int) -> tuple[Array, Array]:
    """Features of order one, from arrays (rows, modes), and the modes' shares of the power."""
    floor, last_floor, first_floor, noise = np.maximum(
        [known.floor, known.last_floor, known.first_floor, known.noise], _LEAST_FLOOR
    )
    power, mean_power = np.maximum([known.power, known.mean_power], 0)
    shares = (power + 1e-6) / (power + 1e-6).sum(axis=1, keepdims=True)

    def mean(values: Array) -> Array:
        return np.vecdot(values, shares)[:, None]

    def centred(values: Array, most: float = np.inf) -> Array:
        values = np.minimum(values, most)
        return (values - mean(values)).clip(-4, 4)

    log_floor, log_first_floor, log_noise = np.log([floor, first_floor, noise])
    linear = [
        centred(floor, _HIGH_FLOOR),
        centred(power),
        centred(known.mean_floor, _HIGH_FLOOR),
        (floor - last_floor).clip(-3, 3),
        (power - known.last_power).clip(-3, 3),
        *(centred(load, 4) for load in loads),
    ]
    scaled = [
        centred(log_floor),
        1.5 * np.log1p(power) - 1,
        2 * known.noise / floor - 1,
        (log_floor - np.log(last_floor)).clip(-3, 3),
        np.broadcast_to(mean(log_floor) / 2, floor.shape),
        np.full_like(floor, 2 / rounds),
        2 / np.maximum(known.cap, 0.5) - 2 / floor.shape[1],  # 0 where only the budget caps a mode
    ]
    # What a mode would be worth if the other links left it, and how far they have done so.
    foresight = [
        centred(log_noise),
        centred(log_first_floor),
        ((log_floor - log_first_floor) / 2).clip(-3, 3),
        np.log1p(power / floor) - 1,
        1.5 * np.log1p(mean_power) - 1,
        (log_floor - log_noise) / 2 - 1,
    ]
    return np.stack(linear + scaled + foresight, axis=2, dtype=np.float32), shares[:, None]


def _linear(x: Any, weight: Any) -> Any:
    """As one matrix product, which is much faster than one for each row."""
    return (x.reshape(-1, x.shape[2]) @ weight).reshape(*x.shape[:2], -1)


def run_network(weights: Weights, inputs: NetworkInputs, relu: Any) -> tuple[Any, Any]:
    """The changes (rows, action size) in the modes' basis, and the last hidden layer."""
    x, shares, cross = inputs
    first = relu(_linear(x, weights["first.weight"]) + weights["first.bias"])
    pooled = _linear(shares @ first, weights["pool.weight"]) + weights["second.bias"]
    hidden = relu(_linear(first, weights["second.weight"]) + pooled)
    out = _linear(hidden, weights["last.weight"]) + weights["last.bias"]
    skip = _linear(x[..., : len(weights["skip.weight"])], weights["skip.weight"])
    changes = out[..., 0] + (1 + out[..., 1]) * skip[..., 0]
    if cross.ndim == 2:
        return changes, hidden
    rows, carriers, antennas = cross.shape[:3]
    gains = out[..., 2:].reshape(rows, carriers, antennas, CROSS_MATRICES)
    entries = ((gains[:, :, :, None] + gains[:, :, None]) / 2 * cross).sum(-1)
    entries = entries.reshape(rows, carriers, -1)
    entries[..., :: antennas + 1] = changes.reshape(rows, carriers, antennas)
    return entries.reshape(rows, -1), hidden


def numpy_relu(x: Array) -> Array:
    return np.maximum(x, 0, out=x)


class IncrementalPolicy(TrainedPolicy):
    """Each row is a link with a memory of its own, so call `reset` before each episode."""

    action = "relative"
    _memory: FeatureMemory | None = None

    @classmethod
    def shapes(cls, config: NetworkConfig) -> Shapes:
        antennas, width = math.isqrt(config.outputs), config.width
        fixed = (
            config.observation.removesuffix("-price"),
            config.depth,
            config.learners,
            config.outputs,
        )
        if fixed != ("linear", 2, 1, antennas**2) or config.inputs < PARTS * config.outputs:
            raise ValueError(
                "an incremental network is one learner of depth 2 on the 'linear' observation, "
                f"got {config}"
            )
        has_price = config.observation == "linear-price"
        linear = LINEAR_FEATURES + (config.inputs - PARTS if antennas == 1 else has_price)
        outputs = 2 if antennas == 1 else 2 + CROSS_MATRICES
        return {
            "first.weight": (linear + SCALED_FEATURES + FORESIGHT_FEATURES, width),
            "first.bias": (width,),
            "second.weight": (width, width),
            "pool.weight": (width, width),
            "second.bias": (width,),
            "last.weight": (width, outputs),
            "last.bias": (outputs,),
            "skip.weight": (linear, 1),
        }

    def incompatibility(self, env: BatchedEnv) -> str | None:
        spaces = env.observation_space, env.action_space
        return super().incompatibility(env) or self._size_mismatch(env.num_carriers, *spaces)

    def _size_mismatch(self, carriers: int, observations: Any, actions: Any) -> str | None:
        found = observations.shape[0] // carriers, actions.shape[0] // carriers
        if found == (self.config.inputs, self.config.outputs):
            return None
        return (
            f"it maps {self.config.inputs} features to {self.config.outputs} actions a carrier, "
            f"and the scenario has {found[0]} and {found[1]}. It was trained with other antennas, "
            "limits or utilities; train one on this scenario"
        )

    def setup(self, spec: Any) -> None:
        if reason := self._size_mismatch(spec.carriers, spec.observation_space, spec.action_space):
            raise ValueError(f"The trained policy does not fit: {reason}.")

    def reset(self) -> None:
        self._memory = None

    def __call__(self, observations: Array) -> Array:
        given, width = numeric_array("observations", observations), self.config.inputs
        if not (given.ndim and given.size) or given.shape[-1] % width:
            raise ValueError(
                f"Expected 'linear' observations of {width} features a carrier, got shape "
                f"{given.shape}."
            )
        rows = given.astype(np.float32).reshape(-1, given.shape[-1])
        if self._memory is None:
            self._memory = FeatureMemory(self.config)
        elif (known := self._memory.known.floor.shape[:2]) != (len(rows), rows.shape[1] // width):
            raise ValueError(
                f"The policy remembers {known[0]} links on {known[1]} carriers, got observations "
                f"of shape {given.shape}. Call reset() before each episode."
            )
        changes, _ = run_network(self.learner_weights(), self._memory.read(rows), numpy_relu)
        carriers = rows.shape[1] // width  # which is also the bound on a relative action
        actions = self._memory.actions(changes).clip(-carriers, carriers)
        return actions.reshape(*given.shape[:-1], -1)
