"""What to tell a user whose scenario has a key that does not exist, or not in that place."""

import dataclasses

from nashgym.scenarios.settings import Measured, Simulated
from nashgym.scenarios.tables import DECIBEL_KEYS, KINDS, SUBTABLES
from nashgym.spelling import suggestion

# Other words for a key, which hold wherever that key is at home.
_SYNONYMS = {
    "links": ("users", "players", "agents", "pairs", "num_links", "n_links", "num_agents"),
    "carriers": ("subcarriers", "num_carriers", "n_carriers"),
    "rx_antennas": ("antennas",),
    "tx_antennas": ("antennas",),
    "path": ("file", "filename"),
    "measurement_delay": ("delay",),
    **{
        f"{key}{unit}": tuple(word + unit for word in words)
        for key, words in [("budget", ("power", "max_power", "p_max")), ("noise", ("noise_power",))]
        for unit in ("", "_db", "_dbm")
    },
}
_UNITS = ("db", "dbm", "m", "s", "hz")


def unknown_key(key: object, cls: type, where: str) -> str:
    """The message for `key` in the table at `where`, such as "fading.", whose class is `cls`."""
    here = [*_keys(cls), *(() if where else ("version", "base"))]
    if cls is Measured and key in _keys(Simulated):
        remedy = {
            "links": " To keep the first links of the file, set data.links.",
            "carriers": " To keep one carrier of the file, set data.select.carrier.",
        }.get(str(key), "")
        return f"{key} describes simulated channels, and cannot go with [data].{remedy}"
    meant = _meant(str(key)[:100], {name: [name] for name in here}) or _meant(
        str(key)[:100], _elsewhere(cls, where)
    )
    names = [
        repr(name)
        + (", above the first table" if where and name not in here and "." not in name else "")
        for name in meant
    ]
    hint = f" Did you mean {' or '.join(names)}?" if names else ""
    place = f" in [{where.rstrip('.')}]:" if where else ""
    return f"Unknown key{place} {key!r:.100}.{hint} Choose from: {', '.join(here)}."


def _keys(cls: type) -> list[str]:
    names = [field.name for field in dataclasses.fields(cls)]
    return [*names, *(key for key, (linear, _) in DECIBEL_KEYS.items() if linear in names)]


def _elsewhere(cls: type, where: str) -> dict[str, list[str]]:
    """The full names of other tables' keys.

    A primary user's are left out, since its `antennas` and `gain_db` are not those of the links.
    """
    tables: list[tuple[str, type]] = [*SUBTABLES.items()]
    tables += [(name, table) for name, kinds in KINDS.items() for table in kinds.values()]
    if cls is Measured or where == "data.":
        tables = [(name, table) for name, table in tables if name in _keys(Measured)]
    else:
        tables = [(name, table) for name, table in tables if name != "data"]
    top = Measured if where == "data." else Simulated
    places = {key: [key] for key in (*_keys(top), "version", "base")} if where else {}
    for name, table in tables:
        for key in _keys(table) if where != f"{name}." else ():
            places[key] = sorted({*places.get(key, ()), f"{name}.{key}"})
    return places


def _meant(key: str, places: dict[str, list[str]]) -> list[str]:
    if key in places:
        return places[key]
    if synonyms := [name for name in places if key.lower() in _SYNONYMS.get(name, ())]:
        return [place for name in synonyms for place in places[name]]
    name = suggestion(key, places)
    if name is None:
        return []
    # A letter more or less in a unit is no slip: the number would have to change too.
    (stem, _, unit), (their_stem, _, their_unit) = (n.lower().rpartition("_") for n in (key, name))
    return [] if stem == their_stem and unit != their_unit in _UNITS else places[name]
