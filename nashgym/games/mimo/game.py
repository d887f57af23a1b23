"""The MIMO game as users build it."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import (
    Array,
    nonnegative_array,
    numeric_array,
    read_only,
    refuse_where,
    spread,
)
from nashgym.games.base import FEASIBILITY_TOLERANCE
from nashgym.games.mimo.batch import MimoBatch
from nashgym.games.mimo.limits import Limit, dagger, squared_norms
from nashgym.games.radio import RadioGame

LARGEST_SNR = 1e14  # beyond it, the noise is lost in the round-off of a received covariance
WORST_NOISE_CONDITION = 1e14


class MimoGame(RadioGame):
    """I links share N carriers, and each picks its transmit covariances to raise its own rate.

    Link i gets `sum_k log2 det(I + R^-1 H[i,i,k] Q[i,k] H[i,i,k]^H)` bits, where
    `R = noise[i,k] + sum_{j != i} H[i,j,k] Q[j,k] H[i,j,k]^H`. A profile Q is (I, N, nT, nT),
    Hermitian and positive semidefinite. All values are linear, in any one unit of power.

    Args:
        channels: Complex amplitudes (I, I, N, nR, nT) or (I, I, nR, nT), indexed by receiver,
            transmitter, carrier, receive antenna and transmit antenna.
        noise: The power at each antenna, scalar, (I,) or (I, N); or covariances (nR, nR),
            (I, nR, nR) or (I, N, nR, nR). A shape that is both (I, N) and (nR, nR) is refused.
        budget: Scalar or (I,): `sum_k tr(Q[i,k]) <= budget[i]`.
        null: Directions U, (I, nT, r) or (I, N, nT, r), that get no power: `U^H Q = 0`.
        soft: Pairs (G, limit), with `sum_k tr(G^H Q G) <= limit`. G is shaped like `null`, and
            a limit is scalar or (I,). One column of the identity limits one antenna.
        peak: Pairs (F, limit), with no eigenvalue of `F^H Q F` above the limit on any carrier.
    """

    batch: MimoBatch

    def __init__(
        self,
        channels: ArrayLike,
        noise: ArrayLike = 1.0,
        budget: ArrayLike = 1.0,
        null: ArrayLike | None = None,
        soft: Sequence[tuple[ArrayLike, ArrayLike]] = (),
        peak: Sequence[tuple[ArrayLike, ArrayLike]] = (),
    ) -> None:
        channels = numeric_array("channels", channels, complex)
        shape = channels.shape
        if channels.ndim not in (4, 5) or shape[0] != shape[1] or channels.size == 0:
            raise ValueError(
                "channels must have shape (links, links, carriers, rx antennas, tx antennas) or "
                f"the same without carriers, with no empty axis, got {shape}."
            )
        channels = channels.reshape(*shape[:2], -1, *shape[-2:])
        links, _, carriers, rx, tx = channels.shape
        noise = _checked_noise(noise, links, carriers, rx)
        budget = spread("budget", nonnegative_array("budget", budget), (links,))
        quietest = np.linalg.eigvalsh(noise)[:, None, :, 0]
        with np.errstate(over="ignore", invalid="ignore"):
            snr = (squared_norms(channels) * budget[:, None] / quietest).max()
        if not snr <= LARGEST_SNR:
            raise ValueError(
                f"|channels|^2 * budget / noise reaches {snr:.3g}, above the limit of "
                f"{LARGEST_SNR:g}. Check that all three are linear and in one unit."
            )
        sizes = (links, carriers, tx)
        self.batch = MimoBatch(
            channels[None],
            noise,
            budget,
            None if null is None else _checked_directions("null", null, *sizes),
            _checked_limits("soft", soft, *sizes),
            _checked_limits("peak", peak, *sizes),
        )

    def __repr__(self) -> str:
        links, _, carriers, rx, tx = self.channels.shape
        return f"MimoGame({links} links, {carriers} carriers, {rx} x {tx} antennas)"

    @property
    def channels(self) -> Array:
        return read_only(self.batch.channels[0])

    def pack(self, x: Any, name: str = "x") -> Array:
        array, shape = numeric_array(name, x, complex), self.batch.coordinates.axes.shape[1:]
        if array.shape != shape and (*array.shape[:1], 1, *array.shape[1:]) != shape:
            raise ValueError(
                f"{name} must have shape (links, carriers, tx antennas, tx antennas) {shape}, "
                f"got {array.shape}."
            )
        return array.reshape(1, *shape)

    def pack_playable(self, x: Any, name: str = "x") -> Array:
        packed = self.pack(x, name)
        size = np.maximum(self.budget, abs(packed[0]).max(axis=(1, 2, 3)))[:, None]
        packed[0] = _hermitian_part(name, packed[0], FEASIBILITY_TOLERANCE * size)
        lowest = np.linalg.eigvalsh(packed[0])[..., 0]
        _refuse_matrix(
            lowest < -FEASIBILITY_TOLERANCE * size,
            name,
            "positive semidefinite",
            "has the eigenvalue",
            lowest,
        )
        rounded = lowest < -1e-14 * size
        if rounded.any():
            values, vectors = np.linalg.eigh(packed[0, rounded])
            packed[0, rounded] = (vectors * values.clip(0)[:, None]) @ dagger(vectors)
        return packed


def _refuse_matrix(bad: Array, name: str, expected: str, fault: str, values: Array) -> None:
    if bad.any():
        link, carrier = np.argwhere(bad)[0]
        raise ValueError(
            f"{name} must hold {expected} matrices, but that of link {link} on carrier {carrier} "
            f"{fault} {values[link, carrier]:.3g}."
        )


def _hermitian_part(name: str, matrices: Array, tolerance: Array) -> Array:
    skew = abs(matrices - dagger(matrices)).max(axis=(2, 3))
    fault = "differs from its conjugate transpose by"
    _refuse_matrix(skew > tolerance, name, "Hermitian", fault, skew)
    return 0.5 * (matrices + dagger(matrices))


def _checked_noise(noise: ArrayLike, links: int, carriers: int, rx: int) -> Array:
    array = numeric_array("noise", noise, complex)
    white, coloured = (links, carriers), (links, carriers, rx, rx)
    if array.shape == white == (rx, rx) and rx > 1:
        raise ValueError(
            f"noise of shape {white} could be one covariance or a power for each link and "
            f"carrier. Give covariances of shape {(links, rx, rx)} or {coloured}."
        )
    if array.shape in ((), (links,), white):
        refuse_where(
            (array.real <= 0) | (array.imag != 0), "noise", np.real_if_close(array), "above 0"
        )
        return spread("noise", array, white)[..., None, None] * np.eye(rx)
    if array.shape not in ((rx, rx), (links, rx, rx), coloured):
        raise ValueError(
            f"noise must be a scalar, powers of shape {(links,)} or {white}, or covariances of "
            f"shape {(rx, rx)}, {(links, rx, rx)} or {coloured}, got {array.shape}."
        )
    array = np.broadcast_to(array[:, None] if array.ndim == 3 else array, coloured)
    array = _hermitian_part("noise", array, FEASIBILITY_TOLERANCE * abs(array).max(axis=(2, 3)))
    values = np.linalg.eigvalsh(array)
    singular = values[..., 0] <= abs(values[..., -1]) / WORST_NOISE_CONDITION
    _refuse_matrix(singular, "noise", "positive definite", "has the eigenvalue", values[..., 0])
    return array


def _checked_directions(name: str, value: ArrayLike, links: int, carriers: int, tx: int) -> Array:
    array = numeric_array(name, value, complex)
    if array.shape[:-1] not in ((links, tx), (links, carriers, tx)):
        raise ValueError(
            f"{name} must have shape (links, tx antennas, directions) ({links}, {tx}, r) or "
            f"({links}, {carriers}, {tx}, r), got {array.shape}."
        )
    return array[:, None] if array.ndim == 3 else array


def _checked_limits(name: str, pairs: Any, links: int, carriers: int, tx: int) -> list[Limit]:
    pairs = () if pairs is None else pairs
    if not isinstance(pairs, list | tuple) or not all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in pairs
    ):
        raise ValueError(
            f"{name} must be a list of (directions, limit) pairs, such as [(directions, 0.1)], "
            f"got {pairs!r:.60}."
        )
    checked: list[Limit] = []
    for m, (directions, limit) in enumerate(pairs):
        directions = _checked_directions(f"{name}[{m}] directions", directions, links, carriers, tx)
        limit = nonnegative_array(f"{name}[{m}] limit", limit, inf=True)
        checked.append((directions, spread(f"{name}[{m}] limit", limit, (links,))))
    return checked
