"""Checks on users' scenario tables, with hints for keys that are misspelt or misplaced.

The catalogue needs none of this, so only a user's own table pays for importing pydantic.
"""

import dataclasses
import typing
from collections.abc import Mapping
from functools import cache
from typing import Any

import numpy as np
import pydantic

from nashgym.channel_files.units import warn
from nashgym.games.base import GameBatch
from nashgym.games.radio import as_radio
from nashgym.limits import MAX_GAME_ENTRIES, check_size
from nashgym.scenarios.config import DataScenarioConfig, SimulatedConfig
from nashgym.scenarios.tables import DECIBEL_KEYS, KINDS, SUBTABLES, Table
from nashgym.spelling import suggestion

# Other words that people use for a key, in whichever table has that key.
_SYNONYMS = {
    "links": ("users", "players", "agents", "pairs", "num_links", "n_links", "num_agents"),
    "carriers": ("subcarriers", "num_carriers", "n_carriers"),
    "rx_antennas": ("antennas",),
    "tx_antennas": ("antennas",),
    "path": ("file", "filename", "train", "train_path", "train_file"),
    "test_path": ("test", "test_file"),
    "validation_fraction": ("validation", "val_fraction", "validation_split"),
    "measurement_delay": ("delay",),
    **{
        f"{key}{unit}": tuple(word + unit for word in words)
        for key, words in [("budget", ("power", "max_power", "p_max")), ("noise", ("noise_power",))]
        for unit in ("", "_db", "_dbm")
    },
}
_UNITS = ("db", "dbm", "m", "s", "hz")


@cache
def _adapters(cls: type) -> dict[str, pydantic.TypeAdapter[Any]]:
    """A validator for each field of the dataclass `cls`."""
    config = pydantic.ConfigDict(strict=True, allow_inf_nan=False)
    hints = typing.get_type_hints(cls, include_extras=True)
    # As a tuple's only item, since pydantic takes no config for a bare dataclass.
    return {key: pydantic.TypeAdapter(tuple[hint], config=config) for key, hint in hints.items()}  # type: ignore[valid-type]


def _with_tuples(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _with_tuples(inner) for key, inner in value.items()}
    return tuple(map(_with_tuples, value)) if isinstance(value, list | tuple) else value


def build_checked(cls: type, keys: dict[str, Any], where: str) -> Any:
    """Build `cls` from `keys`, or say which key is misspelt, missing or out of range."""
    adapters, values = _adapters(cls), {}
    for key, value in keys.items():
        if key not in adapters:
            raise ValueError(_unknown_key_message(key, cls, where))
        try:
            (values[key],) = adapters[key].validate_python((_with_tuples(value),))
        except pydantic.ValidationError as error:
            problem = error.errors()[-1 if isinstance(value, list | tuple) else 0]["msg"]
            if error.errors()[0]["type"] == "dict_type":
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


def check_removed_keys(changes: Table, before: Table, config: Any, where: str = "") -> None:
    """An override of None removes a key, so a misspelt one would otherwise do nothing."""
    for key, value in changes.items():
        inner = getattr(config, key, None)
        known = (*before, *_keys(type(config)), *(() if where else _keys(SimulatedConfig)))
        if value is None and key not in known:
            raise ValueError(_unknown_key_message(key, type(config), where))
        if isinstance(value, Mapping) and dataclasses.is_dataclass(inner):
            check_removed_keys(value, before.get(key) or {}, inner, f"{where}{key}.")


def check_doppler(config: SimulatedConfig) -> None:
    if config.fading.kind == "none" and config.fading.doppler_hz:
        warn('fading.doppler_hz has no effect with kind = "none", which has no echoes to change.')


def check_draw_size(config: SimulatedConfig) -> None:
    """Refuse a scenario that is too large, before anything is drawn."""
    check_size(config.links, config.carriers, *config.antennas)
    if config.numbers_drawn > MAX_GAME_ENTRIES:
        raise ValueError(
            f"Each game would draw {config.numbers_drawn:,} numbers, above the limit of "
            f"{MAX_GAME_ENTRIES:,}. Use fewer links, cells, primary users, taps or carriers."
        )


def check_units(sample: GameBatch, name: str) -> None:
    """Judge one draw: refuse what would overflow, and warn of a likely mistake in units."""
    games = as_radio(sample)
    x = games.uniform()
    gains, _, noise, _ = games.channel.power_levels(x, games.measure(x))
    snr = gains[0] * games.budget[0, :, None] / noise[0, :, None]
    if not snr.max() <= 1e40:
        raise ValueError(f"gain * budget / noise reaches {snr.max():.3g}; check the units.")
    direct = np.median(np.einsum("iik->i", snr)) / games.num_carriers**2
    if not 1e-6 <= direct <= 1e12:
        warn(
            f"In {name}, the typical direct SNR is {10 * np.log10(max(direct, 1e-300)):.0f} dB. "
            "Check the units of noise and budget: plain keys are linear (watts beside a _dbm key), "
            "and noise is 1 unless you set it."
        )


def _unknown_key_message(key: object, cls: type, where: str) -> str:
    """The message for `key` in the table at `where`, such as "fading.", whose class is `cls`."""
    here = [*_keys(cls), *(() if where else ("version", "base"))]
    if cls is DataScenarioConfig and key in _keys(SimulatedConfig):
        remedy = {
            "links": " To keep the first links of the file, set data.links.",
            "carriers": " To keep one carrier of the file, set data.select.carrier.",
        }.get(str(key), "")
        return f"{key} describes simulated channels, and cannot go with [data].{remedy}"
    typed, names = str(key)[:100], []
    meant = _likely_keys(typed, {name: [name] for name in here})
    for name in meant or _likely_keys(typed, _keys_of_other_tables(cls, where)):
        at_top = where and name not in here and "." not in name
        names.append(f"{name!r}, above the first table" if at_top else repr(name))
    hint = f" Did you mean {' or '.join(names)}?" if names else ""
    place = f" in [{where.rstrip('.')}]:" if where else ""
    return f"Unknown key{place} {key!r:.100}.{hint} Choose from: {', '.join(here)}."


def _keys(cls: type) -> list[str]:
    names = [field.name for field in dataclasses.fields(cls)]
    return [*names, *(key for key, (linear, _) in DECIBEL_KEYS.items() if linear in names)]


def _keys_of_other_tables(cls: type, where: str) -> dict[str, list[str]]:
    """Each key of the other tables, with the dotted names under which it occurs.

    A primary user's are left out, since its `antennas` and `gain_db` are not those of the links.
    """
    tables: list[tuple[str, type]] = [*SUBTABLES.items()]
    tables += [(name, table) for name, kinds in KINDS.items() for table in kinds.values()]
    if cls is DataScenarioConfig or where == "data.":
        tables = [(name, table) for name, table in tables if name in _keys(DataScenarioConfig)]
    else:
        tables = [(name, table) for name, table in tables if name != "data"]
    top = DataScenarioConfig if where == "data." else SimulatedConfig
    places = {key: [key] for key in (*_keys(top), "version", "base")} if where else {}
    for name, table in tables:
        for key in _keys(table) if where != f"{name}." else ():
            places[key] = sorted({*places.get(key, ()), f"{name}.{key}"})
    return places


def _likely_keys(key: str, places: dict[str, list[str]]) -> list[str]:
    """The dotted names, among the values of `places`, that the user may have meant by `key`."""
    if key in places:
        return places[key]
    if synonyms := [name for name in places if key.lower() in _SYNONYMS.get(name, ())]:
        return [place for name in synonyms for place in places[name]]
    name = suggestion(key, places)
    if name is None:
        return []
    # Another unit, such as khz for hz, gets no hint, because the number would have to change too.
    (stem, _, unit), (their_stem, _, their_unit) = (n.lower().rpartition("_") for n in (key, name))
    return [] if stem == their_stem and unit != their_unit in _UNITS else places[name]
