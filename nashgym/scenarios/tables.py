"""From the tables of a scenario file to its config: nesting, overrides and decibels."""

import dataclasses
import re
import tomllib
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from nashgym.checks import numeric_array, one_of
from nashgym.scenarios.base import Impairments
from nashgym.scenarios.config import (
    UTILITIES,
    DataConfig,
    DataScenarioConfig,
    Gains,
    PrimaryUser,
    SimulatedConfig,
)
from nashgym.scenarios.geometry import GEOMETRIES, Mobility
from nashgym.scenarios.propagation import Fading, PathLoss

Table = Mapping[str, Any]
# Makes a dataclass from its keys and their prefix in the file, such as "fading.".
Builder = Callable[[type, dict[str, Any], str], Any]

_POWERS = ("noise", "budget", "mask", "antenna_budget", "limit", "circuit_power")
# Each key in decibels: its linear name, and the offset in dB. Milliwatts become watts.
DECIBEL_KEYS = {
    **{f"{name}_db": (name, 0) for name in (*_POWERS, "k_factor", "max_sinr")},
    **{f"{name}_dbm": (name, -30) for name in _POWERS},
}
SUBTABLES = {
    "gains": Gains,
    "fading": Fading,
    "path_loss": PathLoss,
    "mobility": Mobility,
    "impairments": Impairments,
    "data": DataConfig,
}
# The tables whose `kind` says which other keys they have.
KINDS: dict[str, Mapping[str, type]] = {"geometry": GEOMETRIES, "utility": UTILITIES}
MAX_KEY_PARTS = 32
_DEEP_KEY = re.compile(
    rf"""(?:\.[ \t]*(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*){{{MAX_KEY_PARTS}}}"""
)


def parse_toml(text: str) -> dict[str, Any]:
    # The parser's time and memory grow with the square of a key's length.
    if deep := _DEEP_KEY.search(text):
        line = text.count("\n", 0, deep.start()) + 1
        raise ValueError(
            f"The key on line {line} has more than the limit of {MAX_KEY_PARTS} parts."
        )
    try:
        return tomllib.loads(text)
    except RecursionError:
        raise ValueError("Its lists or tables are nested too deeply.") from None


def linear_name(key: str) -> str:
    """The name of a key without its decibel unit: "noise_dbm" gives "noise"."""
    return DECIBEL_KEYS[key][0] if key in DECIBEL_KEYS else key


def nested(dotted: Table) -> dict[str, Any]:
    """From {"a.b.c": 1} to {"a": {"b": {"c": 1}}}."""
    table: dict[str, Any] = {}
    for key, value in dotted.items():
        *heads, last = key.split(".")
        if len(heads) >= MAX_KEY_PARTS:
            raise ValueError(
                f"The key {key!r:.40} has more than the limit of {MAX_KEY_PARTS} parts."
            )
        inner = table
        for head in heads:
            earlier = inner.get(head)
            inner[head] = dict(earlier) if isinstance(earlier, Mapping) else {}
            inner = inner[head]
        if isinstance(earlier := inner.get(last), Mapping) and isinstance(value, Mapping):
            value = {**earlier, **value}
        inner[last] = value
    return table


def merged(base: Table, overrides: Table) -> dict[str, Any]:
    """`base` with its keys replaced by `overrides`, whichever unit each is in.

    Inner tables are merged too, unless their `kind` changes. None removes a key.
    """
    replaced = {linear_name(key) for key in overrides}
    table = {key: value for key, value in base.items() if linear_name(key) not in replaced}
    for key, value in overrides.items():
        old = base.get(key)
        if isinstance(value, Mapping) and isinstance(old, Mapping):
            other_kind = key in KINDS and "kind" in value and value["kind"] != old.get("kind")
            value = value if other_kind else merged(old, value)
        if value is not None:
            table[key] = value
    return table


def _in_linear_units(table: object, where: str, cls: type | None = None) -> dict[str, Any]:
    """Convert the decibel keys of `cls`. Unknown keys stay as typed, for the error message."""
    if not isinstance(table, Mapping):
        raise ValueError(f"{where.rstrip('.')} must be a table, got {table!r:.60}.")
    own = [field.name for field in dataclasses.fields(cls)] if cls else []
    linear: dict[str, Any] = {}
    for key, value in table.items():
        name = linear_name(key) if linear_name(key) in own else key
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


def config_from(table: Table, build: Builder | None = None) -> SimulatedConfig | DataScenarioConfig:
    """The config of a whole file. Users' files pass a `build` that checks each table's keys."""

    def construct(cls: type, keys: dict[str, Any], where: str) -> Any:
        return build(cls, keys, where) if build else cls(**keys)

    def subtable(cls: type, keys: object, name: str) -> Any:
        return construct(cls, _in_linear_units(keys, f"{name}.", cls), f"{name}.")

    top = DataScenarioConfig if "data" in table else SimulatedConfig
    keys = _in_linear_units(table, "", top)
    for name, cls in SUBTABLES.items():
        if name in keys:
            keys[name] = subtable(cls, keys[name], name)
    for name, kinds in KINDS.items():
        if name in keys:
            own = _in_linear_units(keys[name], f"{name}.")
            kind = one_of(f"{name}.kind", own.pop("kind", None), kinds)
            keys[name] = subtable(kinds[kind], own, name)
    if "primary_users" in keys:
        if not isinstance(users := keys["primary_users"], list | tuple):
            raise ValueError("primary_users must be a list of tables, each [[primary_users]].")
        keys["primary_users"] = tuple(
            subtable(PrimaryUser, user, f"primary_users[{n}]") for n, user in enumerate(users)
        )
    return construct(top, keys, "")
