"""From the numbers in a file to linear channels, with warnings where the units look wrong."""

import inspect
import warnings

import numpy as np

from nashgym.checks import Array

KINDS = ("power", "amplitude", "db", "loss_db", "complex")
NO_CHANNEL = {"db": -np.inf, "loss_db": np.inf}  # the value of an absent pair; otherwise 0
_LOSS_DB = 40.0  # a gain above this is more likely a path loss


def warn(message: str) -> None:
    """Warn at the user's own line, however deep the call."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("nashgym."):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, UserWarning, stacklevel=level)


def to_linear(values: Array, kind: str, mimo: bool) -> Array:
    """Power gains (samples, rx, tx, carriers), or with `mimo` complex channels on all six axes."""
    if kind != "complex" and values.dtype.kind == "c":
        # Rounding can leave a trace of an imaginary part in h * conj(h).
        is_complex = np.abs(values.imag) > 1e-12 * np.abs(values.real)
        _refuse(is_complex, values, f"is complex, but kind is {kind!r}. Pass kind='complex'")
        values = values.real
    if mimo and kind != "complex":
        raise ValueError(
            f"With antenna axes the values are channel coefficients, but kind is {kind!r}. "
            "Pass kind='complex', which takes real numbers too."
        )
    linear = np.array(values, complex if kind == "complex" else float, order="C")
    if kind in NO_CHANNEL:
        linear *= 1 if kind == "db" else -1
        _warn_of_decibels(linear, kind)
        np.power(10.0, linear / 10, out=linear)
    elif kind != "complex":
        advice = "Pass kind='db' for decibels, or kind='complex' for signed coefficients"
        _refuse(linear < 0, values, f"is negative, but kind is {kind!r}. {advice}")
    powers = np.abs(linear) ** 2 if kind in ("amplitude", "complex") else linear
    _refuse(~np.isfinite(powers), values, f"gives no finite gain with kind={kind!r}")
    silent = np.flatnonzero(~np.einsum("sii...->si...", powers).any(axis=(1, 2, 3, 4)))
    if silent.size:
        warn(
            f"Every direct channel is zero in {silent.size:,} of {len(powers):,} samples, first in "
            f"sample {silent[0]}. Check axes, and that the file was written to its end."
        )
    return linear if mimo else powers[..., 0, 0]


def _warn_of_decibels(gains: Array, kind: str) -> None:
    """Warn if `gains` in decibels look like losses or linear values, or use 0 for no channel."""
    given = gains[np.isfinite(gains) & (gains != 0)]  # either may stand for an absent pair
    if given.size and _LOSS_DB < np.median(given) < 3000 and given.min() > -_LOSS_DB:
        other = "If these are path losses, pass kind='loss_db'" if kind == "db" else "Try kind='db'"
        warn(f"Most gains are above +{_LOSS_DB:g} dB. {other}.")
    elif given.size and (given.min() > 0 or kind != "db") and np.median(abs(given)) < 1:
        warn("Most gains are within 1 dB of 0 dB. If they are linear, pass kind='power'.")
    zeros = (gains == 0).any(axis=(0, 3, 4, 5))
    if not (zeros.any() and given.size) or (np.ptp(given) and (zeros == np.eye(len(zeros))).all()):
        return  # a survey's own entries have a warning of their own
    if np.median(given) < -_LOSS_DB and given.max() < -_LOSS_DB / 4:
        warn("Some gains are 0 dB, far above the rest. For no channel, write -inf (inf as a loss).")


def _refuse(bad: Array, values: Array, problem: str) -> None:
    if bad.any():
        index = np.unravel_index(bad.argmax(), bad.shape)
        sample, rx, tx, carrier = index[:4]
        shown = "NaN" if np.isnan(values[index]) else f"{values[index].item():.6g}"
        raise ValueError(
            f"The value {shown} at sample {sample}, rx {rx}, tx {tx}, carrier {carrier} "
            f"({np.count_nonzero(bad):,} of {bad.size:,} are like it) {problem}."
        )
