"""Path loss, shadowing, and multipath that fades over frequency and time."""

import math
from dataclasses import dataclass
from functools import cache
from typing import Annotated, Literal

import numpy as np
from annotated_types import Ge, Gt, Le

from nashgym.checks import Array
from nashgym.games.compiled import dense, kernel
from nashgym.scenarios.draws import Generators, normals
from nashgym.scenarios.geometry import Metres

Decibels = Annotated[float, Ge(-300), Le(300)]
Exponent = Annotated[float, Ge(0), Le(10)]


@dataclass(frozen=True)
class PathLoss:
    """`loss_db + 10 * exponent * log10(d / reference_m)`, with `far_exponent` beyond that."""

    exponent: Exponent
    reference_m: Metres = 1.0
    loss_db: Decibels = 0.0
    far_exponent: Exponent | None = None
    min_distance_m: Metres = 1.0  # anything nearer counts as this far

    def gain_db(self, distance_m: Array) -> Array:
        decades = np.log10(np.maximum(distance_m, self.min_distance_m) / self.reference_m)
        far = self.exponent if self.far_exponent is None else self.far_exponent
        return -self.loss_db - 10 * np.where(decades > 0, far, self.exponent) * decades


@dataclass(frozen=True)
class Fading:
    """Equal, independent taps of total mean power 1, and a line of sight for "rician" or "none".

    From step to step the taps follow a first-order autoregression with the Jakes correlation.
    """

    kind: Literal["rayleigh", "rician", "none"] = "rayleigh"
    taps: Annotated[int, Ge(1), Le(1024)] = 1
    k_factor: Annotated[float, Ge(0)] | None = None
    doppler_hz: Annotated[float, Ge(0), Le(1e9)] = 0.0
    step_s: Annotated[float, Gt(0), Le(1e9)] = 0.02

    def __post_init__(self) -> None:
        if (self.kind == "rician") != (self.k_factor is not None):
            raise ValueError('kind = "rician" and k_factor (or k_factor_db) go together')

    @property
    def scattered_share(self) -> float:
        return 0.0 if self.kind == "none" else 1 / (1 + (self.k_factor or 0.0))

    @property
    def correlation(self) -> float:
        return float(self.correlation_at(np.array(self.doppler_hz)))

    def correlation_at(self, doppler_hz: Array) -> Array:
        from scipy.special import j0

        return j0(2 * math.pi * doppler_hz * self.step_s)


@cache
def _transform(taps: int, carriers: int) -> Array:
    """The DFT as a real matrix, from (re, im) of unit normal taps to (re, im) on the carriers."""
    dft = np.exp(-2j * np.pi * np.outer(np.arange(taps), np.arange(carriers)) / carriers)
    rows = np.stack([dft, 1j * dft], axis=1).reshape(2 * taps, carriers) / math.sqrt(2 * taps)
    return rows.view(float)


def write_power_gains(response: Array, mean: Array, gains: Array) -> None:
    """`abs(response)^2` (games, rx, tx, carriers) times `mean` (games, rx, tx), in one pass."""
    pairs = (-1, gains.shape[3])
    flat_response = dense(response, gains.shape, np.complex128).reshape(pairs)
    _scaled_powers(flat_response, dense(mean, gains.shape[:3]).ravel(), gains.reshape(pairs))


@kernel
def _scaled_powers(response: Array, mean: Array, gains: Array) -> None:
    for n in range(gains.shape[0]):
        scale = mean[n]
        for k in range(gains.shape[1]):
            gains[n, k] = scale * (response[n, k].real ** 2 + response[n, k].imag ** 2)


class Multipath:
    """The fading of (games, receivers, transmitters) pairs, each an (nR, nT) matrix."""

    def __init__(
        self, fading: Fading, rngs: Generators, shape: tuple[int, int, int, int], carriers: int
    ) -> None:
        self.fading, self.rngs, self.shape, self.carriers = fading, rngs, shape, carriers
        self.taps = normals(rngs, (math.prod(shape), 2 * fading.taps))
        self.line_of_sight = self._steering() if fading.scattered_share < 1 else None

    def _steering(self) -> Array:
        """A plane wave between half-wavelength linear arrays, at random angles and phase."""
        *pairs, rx, tx = self.shape
        angles = np.array([rng.uniform(0, 2 * np.pi, (3, *pairs, 1, 1)) for rng in self.rngs])
        phase, arrival, departure = angles.swapaxes(0, 1)
        steps = np.sin(arrival) * np.arange(rx)[:, None] + np.sin(departure) * np.arange(tx)
        return np.exp(1j * (phase + np.pi * steps))[..., None]

    def advance(self, doppler_hz: Array | None = None) -> None:
        """`doppler_hz` (games, receivers) is each receiver's own, if above that of the fading."""
        rho: float | Array = self.fading.correlation
        if doppler_hz is not None:
            own = self.fading.correlation_at(np.maximum(doppler_hz, self.fading.doppler_hz))
            rho = np.repeat(own, math.prod(self.shape[1:]), axis=1)[..., None]
        self.taps = rho * self.taps + np.sqrt(1 - rho**2) * normals(self.rngs, self.taps.shape[1:])

    def response(self, games: slice) -> Array:
        """(games, receivers, transmitters, nR, nT, carriers), complex, of mean power 1."""
        # One product a game, so that a game's last digits do not depend on the batch.
        flat = self.taps[games] @ _transform(self.fading.taps, self.carriers)
        response = flat.view(complex).reshape(-1, *self.shape, self.carriers)
        if self.line_of_sight is None:
            return response
        share = self.fading.scattered_share
        return math.sqrt(share) * response + math.sqrt(1 - share) * self.line_of_sight[games]
