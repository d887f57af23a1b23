"""From the tables of a scenario file to settings: units, inheritance and nesting."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nashgym.checks import numeric_array, one_of
from nashgym.scenarios.base import Impairments
from nashgym.scenarios.geometry import GEOMETRIES
from nashgym.scenarios.propagation import Fading, PathLoss
from nashgym.scenarios.settings import Data, Gains, Measured, PrimaryUser, Simulated

Table = Mapping[str, Any]
# Makes a settings class from its keys. The last argument says where in the file they stand.
Builder = Callable[[type, dict[str, Any], str], Any]

_POWERS = ("noise", "budget", "mask", "antenna_budget", "limit")
# Each key in decibels: its linear name, and the offset in dB. Milliwatts become watts.
DECIBEL_KEYS = {
    **{f"{name}_db": (name, 0) for name in (*_POWERS, "k_factor")},
    **{f"{name}_dbm": (name, -30) for name in _POWERS},
}
_NESTED = {
    "gains": Gains,
    "fading": Fading,
    "path_loss": PathLoss,
    "impairments": Impairments,
    "data": Data,
}


def linear_name(key: str) -> str:
    return DECIBEL_KEYS[key][0] if key in DECIBEL_KEYS else key


def nested(dotted: Table) -> dict[str, Any]:
    table: dict[str, Any] = {}
    for key, value in dotted.items():
        head, dot, rest = key.partition(".")
        earlier = table.get(head)
        table[head] = (
            {**(earlier if isinstance(earlier, Mapping) else {}), rest: value} if dot else value
        )
    return table


def merged(base: Table, overrides: Table) -> dict[str, Any]:
    """Overrides replace keys, in any unit, and reach into tables. None restores a default."""
    replaced = {linear_name(key) for key in overrides}
    table = {key: value for key, value in base.items() if linear_name(key) not in replaced}
    for key, value in overrides.items():
        old = base.get(key)
        if isinstance(value, Mapping) and isinstance(old, Mapping):
            other_shape = key == "geometry" and value.get("kind", old["kind"]) != old["kind"]
            value = value if other_shape else merged(old, value)
        if value is not None:
            table[key] = value
    return table


def _in_linear_units(table: object, where: str) -> dict[str, Any]:
    if not isinstance(table, Mapping):
        raise ValueError(f"{where.rstrip('.')} must be a table, got {table!r:.60}.")
    linear: dict[str, Any] = {}
    for key, value in table.items():
        name = linear_name(key)
        if name in linear:
            raise ValueError(f"{where}{name} is given twice, in different units.")
        if name != key:
            if isinstance(value, bool):
                raise ValueError(f"{where}{key} must be a number, got {value}.")
            decibels = numeric_array(where + key, value) + DECIBEL_KEYS[key][1]
            if np.abs(decibels).max(initial=0) > 600:
                raise ValueError(f"{where}{key} = {value} is too far from 0 for decibels.")
            value = 10 ** (decibels / 10)
        linear[name] = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return linear


def _trusting(cls: type, keys: dict[str, Any], where: str) -> Any:
    return cls(**keys)


def settings_from(table: Table, build: Builder = _trusting) -> Simulated | Measured:
    keys = _in_linear_units(table, "")
    for name, cls in _NESTED.items():
        if name in keys:
            keys[name] = build(cls, _in_linear_units(keys[name], f"{name}."), f"{name}.")
    if "geometry" in keys:
        shape = _in_linear_units(keys["geometry"], "geometry.")
        kind = one_of("geometry.kind", shape.pop("kind", None), GEOMETRIES)
        keys["geometry"] = build(GEOMETRIES[kind], shape, "geometry.")
    if "primary_users" in keys:
        if not isinstance(keys["primary_users"], list | tuple):
            raise ValueError("primary_users must be a list of tables, each [[primary_users]].")
        places = (f"primary_users[{n}]." for n in range(len(keys["primary_users"])))
        keys["primary_users"] = tuple(
            build(PrimaryUser, _in_linear_units(user, where), where)
            for user, where in zip(keys["primary_users"], places, strict=True)
        )
    return build(Measured if "data" in keys else Simulated, keys, "")
