"""The SISO game as users build it."""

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
from nashgym.games.radio import RadioGame
from nashgym.games.siso.batch import SisoBatch

LARGEST_SNR = 1e60  # keeps every product in the kernels finite


class SisoGame(RadioGame):
    """I single-antenna links share N carriers, and each picks its powers to raise its own rate.

    Link i gets `sum_k log2(1 + g[i,i,k] p[i,k] / (noise[i,k] + sum_{j != i} g[i,j,k] p[j,k]))`
    bits, under `sum_k p[i,k] <= budget[i]`, `0 <= p <= mask` and `pu_gains[i] @ p[i] <=
    pu_limits[i]`. A profile is (I, N). All values are linear, in any one unit of power.

    Args:
        gains: Power gains (I, I, N) or (I, I), indexed by receiver, transmitter and carrier.
        noise: Scalar, (I,) or (I, N).
        budget: Scalar or (I,).
        mask: The most power on a carrier: scalar, (I,) or (I, N). Infinity means no limit.
        pu_gains: (I, M, N), from each transmitter to each of M primary users.
        pu_limits: Scalar, (I,) or (I, M): the interference that a link may cause each of them.
    """

    batch: SisoBatch

    def __init__(
        self,
        gains: ArrayLike,
        noise: ArrayLike = 1.0,
        budget: ArrayLike = 1.0,
        mask: ArrayLike | None = None,
        pu_gains: ArrayLike | None = None,
        pu_limits: ArrayLike | None = None,
    ) -> None:
        gains = nonnegative_array("gains", gains)
        if gains.ndim not in (2, 3) or gains.shape[0] != gains.shape[1] or gains.size == 0:
            raise ValueError(
                "gains must have shape (links, links, carriers) or (links, links), with no empty "
                f"axis, got {gains.shape}."
            )
        gains = np.atleast_3d(gains)
        links, _, carriers = gains.shape
        noise = nonnegative_array("noise", noise)
        refuse_where(noise == 0, "noise", noise, "above 0")
        noise = spread("noise", noise, (links, carriers))
        budget = spread("budget", nonnegative_array("budget", budget), (links,))
        if mask is not None:
            mask = spread("mask", nonnegative_array("mask", mask, inf=True), (links, carriers))
        with np.errstate(over="ignore"):
            snr = (gains * budget[:, None] / noise[:, None]).max()
        if snr > LARGEST_SNR:
            raise ValueError(
                f"gains * budget / noise reaches {snr:.3g}, above the limit of {LARGEST_SNR:g}. "
                "Check that all three are linear and in one unit."
            )
        limits = _checked_limits(pu_gains, pu_limits, links, carriers)
        self.batch = SisoBatch(gains[None], noise, budget, mask, *limits)

    def __repr__(self) -> str:
        limits = 0 if self.pu_limits is None else self.pu_limits.shape[1]
        return f"SisoGame({self.num_links} links, {self.num_carriers} carriers, {limits} limits)"

    @property
    def gains(self) -> Array:
        return read_only(self.batch.gains[0])

    @property
    def mask(self) -> Array | None:
        return _first(self.batch.mask)

    @property
    def pu_gains(self) -> Array | None:
        return _first(self.batch.pu_gains)

    @property
    def pu_limits(self) -> Array | None:
        return _first(self.batch.pu_limits)

    def pack(self, x: Any, name: str = "x") -> Array:
        array, shape = numeric_array(name, x), self.batch.caps.shape[1:]
        if array.shape != shape and (*array.shape, 1) != shape:
            raise ValueError(
                f"{name} must have shape (links, carriers) {shape}, got {array.shape}."
            )
        return array.reshape(1, *shape)

    def pack_playable(self, x: Any, name: str = "x") -> Array:
        packed = self.pack(x, name)
        if packed.min() < 0:
            rounding = FEASIBILITY_TOLERANCE * self.budget[:, None]
            refuse_where(packed[0] < -rounding, name, packed[0], "non-negative powers")
            np.maximum(packed, 0.0, out=packed)
        return packed


def _first(array: Array | None) -> Array | None:
    return None if array is None else read_only(array[0])


def _checked_limits(
    pu_gains: ArrayLike | None, pu_limits: ArrayLike | None, links: int, carriers: int
) -> tuple[Array | None, Array | None]:
    if pu_gains is None and pu_limits is None:
        return None, None
    if pu_gains is None or pu_limits is None:
        raise ValueError("pu_gains and pu_limits go together: give both or neither.")
    gains = nonnegative_array("pu_gains", pu_gains)
    if gains.ndim == 2 and carriers == 1:
        gains = gains[..., None]
    if gains.ndim != 3 or gains.shape[::2] != (links, carriers):
        raise ValueError(
            f"pu_gains must have shape (links, primary users, carriers) ({links}, M, {carriers}), "
            f"got {gains.shape}."
        )
    limits = nonnegative_array("pu_limits", pu_limits, inf=True)
    return gains, spread("pu_limits", limits, gains.shape[:2])
