"""Checks on users' scenario tables, by pydantic, which the catalogue never has to import."""

import dataclasses
import typing
import warnings
from functools import cache
from typing import Any

import numpy as np
import pydantic

from nashgym.games.radio import RadioBatch
from nashgym.scenarios.hints import unknown_key


@cache
def _adapters(cls: type) -> dict[str, pydantic.TypeAdapter[Any]]:
    config = pydantic.ConfigDict(strict=True, allow_inf_nan=False)
    hints = typing.get_type_hints(cls, include_extras=True)
    # As a tuple's only item, since pydantic takes no config for a bare dataclass.
    return {key: pydantic.TypeAdapter(tuple[hint], config=config) for key, hint in hints.items()}  # type: ignore[valid-type]


def _frozen(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _frozen(inner) for key, inner in value.items()}
    return tuple(map(_frozen, value)) if isinstance(value, list | tuple) else value


def checked(cls: type, keys: dict[str, Any], where: str) -> Any:
    """Build `cls` from `keys`, or say which key is misspelt, missing or out of range."""
    adapters, values = _adapters(cls), {}
    for key, value in keys.items():
        if key not in adapters:
            raise ValueError(unknown_key(key, cls, where))
        try:
            (values[key],) = adapters[key].validate_python((_frozen(value),))
        except pydantic.ValidationError as error:
            problem = error.errors()[-1 if isinstance(value, list | tuple) else 0]["msg"]
            if "dictionary" in problem:
                problem += (
                    f". On the command line, set one entry at a time: --set {where}{key}.NAME=0"
                )
            problem = problem[0].lower() + problem[1:]
            raise ValueError(f"{where}{key} = {value!r:.60}: {problem}.") from None
    for field in dataclasses.fields(cls):
        optional = field.default is not field.default_factory  # both are MISSING otherwise
        if not optional and field.name not in values:
            raise ValueError(f"{where}{field.name} is missing.")
    try:
        return cls(**values)
    except ValueError as error:
        place = f"In [{where.rstrip('.')}], " if where else ""
        raise ValueError(f"{place}{str(error).rstrip('.')}.") from None


def check_units(games: RadioBatch, name: str) -> None:
    """Judge one draw: refuse what would overflow, and warn of a likely mistake in units."""
    x = games.uniform()
    gains, _, noise, _ = games.channel.power_levels(x, games.measure(x))
    snr = gains[0] * games.budget[0, :, None] / noise[0, :, None]
    if not snr.max() <= 1e40:
        raise ValueError(f"gain * budget / noise reaches {snr.max():.3g}; check the units.")
    direct = np.median(np.einsum("iik->i", snr)) / games.num_carriers**2
    if not 1e-6 <= direct <= 1e12:
        warnings.warn(
            f"In {name}, the typical direct SNR is {10 * np.log10(max(direct, 1e-300)):.0f} dB. "
            "Check the units of noise and budget: plain keys are linear (watts beside a _dbm key), "
            "and noise is 1 unless you set it.",
            stacklevel=4,
        )
