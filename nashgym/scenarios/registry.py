"""Scenarios by name, by file or by table."""

import os
import tomllib
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from nashgym.checks import one_of
from nashgym.games.base import Game
from nashgym.games.radio import as_radio
from nashgym.games.utilities import Utility
from nashgym.scenarios.base import DrawnGames, FixedGame, Scenario
from nashgym.scenarios.config import (
    FORMAT_VERSION,
    DataScenarioConfig,
    RateConfig,
    ScenarioConfig,
    SimulatedConfig,
)
from nashgym.scenarios.simulated import SimulatedScenario
from nashgym.scenarios.tables import Table, config_from, merged, nested, parse_toml
from nashgym.scenarios.utility_wrapper import UtilityScenario

ScenarioLike = (
    str | os.PathLike[str] | Scenario | Game | Table | Callable[[np.random.Generator], Game]
)

MAX_SCENARIO_BYTES = 2**20

# The keys of `classic.CLASSIC`, which is imported only when one of them is wanted.
CLASSIC_NAMES = ("cournot-v0", "kelly-v0", "bilinear-v0")
# The built-in radio scenarios. Each has a file in the folder `catalogue`.
CATALOGUE = (
    *("siso-small-v0", "siso-strong-v0", "siso-fading-v0", "cognitive-v0", "shared-receiver-v0"),
    *("mimo-small-v0", "mimo-cognitive-v0", "gaussian-ic-v0", "cellular-v0", "d2d-v0"),
    *("paper-siso-low-v0", "paper-siso-high-v0", "paper-mimo-v0"),
    *("cellular-v1", "cellular-fair-v1", "shared-limit-v0", "energy-efficiency-v0"),
    *("nash-weak-v0", "nash-strong-v0", "nash-crowded-v0", "nash-large-v0", "nash-uplink-v0"),
    *("nash-cognitive-v0", "nash-mimo-v0", "nash-mimo-cognitive-v0"),
    *("nash-fading-v0", "nash-noisy-v0"),
    *("selection-shared-v0", "selection-mimo-v0", "selection-strong-v0"),
)

_registered: dict[str, Scenario] = {}


def scenario_names() -> list[str]:
    """The built-in names, and then those that this process has registered."""
    return [*CATALOGUE, *CLASSIC_NAMES, *_registered]


def catalogue_text(name: str) -> str:
    """A catalogue entry's TOML file."""
    if name in CLASSIC_NAMES:
        raise ValueError(f"{name} is not a radio scenario, so it has no scenario file.")
    file = Path(__file__).with_name("catalogue") / f"{one_of('scenario', name, CATALOGUE)}.toml"
    return file.read_text(encoding="utf-8")


def register_scenario(name: str, scenario: ScenarioLike, **overrides: Any) -> None:
    """Give a scenario a name, which then works in this process wherever a scenario is wanted.

    Args:
        name: A name that no scenario has yet.
        scenario: Anything that `get_scenario` takes.
        **overrides: Keys of a scenario file to change, as in `get_scenario`.

    Example:
        >>> nashgym.register_scenario("twelve-carriers-v0", "siso-small-v0", carriers=12)
        >>> nashgym.get_scenario("twelve-carriers-v0").game(seed=0).num_carriers
        12
    """
    if not isinstance(name, str) or not name or name.lower().endswith(".toml"):
        raise ValueError(f"A scenario's name must be text that is not a TOML path, got {name!r}.")
    if name in scenario_names():
        raise ValueError(f"The scenario {name!r} exists already; choose another name or version.")
    _registered[name] = get_scenario(scenario, **overrides).renamed(name)


def get_scenario(scenario: ScenarioLike, **overrides: Any) -> Scenario:
    """Find or build a scenario: a distribution over games, for environments to draw from.

    Args:
        scenario: A name from `list_scenarios()`, the path of a TOML scenario file, a dict of such
            a file's keys, one fixed game, or a function from a NumPy generator to a game.
        **overrides: Keys of a scenario file to change, such as `links=8` or
            `fading={"doppler_hz": 10}`. A dotted key, "fading.doppler_hz", means the same, and
            None restores a key's default. `utility` may also be a `Utility` of your own.

    Returns:
        A `Scenario`. Its `game(seed)` draws one game.

    Example:
        >>> large = nashgym.get_scenario("cellular-v1", links=40, geometry={"cells": 20})
        >>> large.game(seed=0).gains.shape
        (40, 40, 1)
    """
    if isinstance(overrides.get("utility"), Utility):
        utility = overrides.pop("utility")
        return _with_utility(get_scenario(scenario, **overrides), utility)
    if isinstance(scenario, Mapping):
        return _from_table("custom", _with_base({"version": FORMAT_VERSION, **scenario}), overrides)
    if isinstance(scenario, str | os.PathLike) and scenario not in scenario_names():
        path = Path(scenario)
        if path.suffix.lower() == ".toml" or os.path.isfile(path):
            return _from_file(path, overrides)
    found = _find(scenario)
    if not overrides:
        return found
    if found.table is None:
        raise ValueError(f"{found.name} is not defined by keys, so none can be overridden.")
    return _from_table(found.name, found.table, overrides)


def _with_utility(base: Scenario, utility: Utility) -> Scenario:
    if not base.sample.spec.has_rates:
        raise ValueError(f"Only radio links have a utility, and {base.name} has none.")
    as_radio(base.sample).with_utility(utility).check_utility()
    if isinstance(base, UtilityScenario):
        scenario = UtilityScenario(base.channels, base.config, utility)
    else:
        scenario = UtilityScenario(base, ScenarioConfig(), utility)
    if scenario.max_sinr is not None and utility.rate_weights is None:
        raise ValueError("A cap on the SINR cannot go with this utility: set max_sinr_db=None.")
    return scenario.renamed(f"{base.name} ({type(utility).__name__})")


def _find(scenario: ScenarioLike) -> Scenario:
    if isinstance(scenario, Scenario):
        return scenario
    if isinstance(scenario, Game):
        return FixedGame(scenario)
    if isinstance(scenario, str) and scenario in _registered:
        return _registered[scenario]
    if isinstance(scenario, str) and scenario in CLASSIC_NAMES:
        from nashgym.scenarios.classic import CLASSIC

        return CLASSIC[scenario]
    if isinstance(scenario, str | os.PathLike):
        name = one_of("scenario", os.fspath(scenario), scenario_names())
        table = _with_base(tomllib.loads(catalogue_text(name)))
        return _from_config(name, table, config_from(table))
    if callable(scenario):
        return DrawnGames(scenario)
    raise ValueError(
        "A scenario is a name, a TOML path, a Scenario, a game or a function that draws one (for "
        f"loaded channels, use channels.scenario()), got {scenario!r:.60}."
    )


def _from_file(path: Path, overrides: Table) -> Scenario:
    from nashgym.channel_files.text import read_text

    if path.suffix.lower() != ".toml":
        raise ValueError(f"{path} is not a .toml scenario file. For channels, use load_channels.")
    text = read_text(path, max_bytes=MAX_SCENARIO_BYTES)
    try:
        table = parse_toml(text)
        data = table.get("data")
        for key in ("path", "test_path"):
            if isinstance(data, dict) and isinstance(data.get(key), str):
                data[key] = str(path.absolute().parent / os.path.expanduser(data[key]))
        return _from_table(path.stem, _with_base(table), overrides)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path}: {error}") from None


def _with_base(table: dict[str, Any]) -> dict[str, Any]:
    """Check the table's `version`, and fill in the keys that it inherits from its `base`."""
    version, base = table.pop("version", None), table.pop("base", None)
    if version is None:
        raise ValueError(f"A scenario file starts with the line: version = {FORMAT_VERSION}")
    if version != FORMAT_VERSION or isinstance(version, bool):
        raise ValueError(
            f"This nashgym reads scenario files of version {FORMAT_VERSION}, got {version!r:.60}."
        )
    if base is None:
        return merged({}, table)
    inherited = _find(one_of("base scenario", base, scenario_names())).table
    if inherited is None:
        raise ValueError(f"{base} is not defined by keys, so it cannot be a base.")
    return merged({**inherited, "description": f"Based on {base}."}, table)


def _from_table(name: str, table: Table, overrides: Table) -> Scenario:
    """Check and build a user's table. Overrides come first, since they may complete it."""
    from nashgym.scenarios import validation

    if overrides:
        name += f" ({', '.join(f'{key}={value}' for key, value in overrides.items())})"
    changes, before = nested(overrides), table
    table = merged(table, changes)
    config = config_from(table, validation.build_checked)
    validation.check_removed_keys(changes, before, config)
    if isinstance(config, SimulatedConfig):
        validation.check_draw_size(config)
        if "doppler_hz" in (changes.get("fading") or {}) or not changes:
            validation.check_doppler(config)
    scenario = _from_config(name, table, config)
    sample = scenario.sample  # drawing it refuses a utility or a cap that does not fit the links
    if isinstance(config, SimulatedConfig):
        validation.check_units(sample, name)
    return scenario


def _from_config(name: str, table: Table, config: SimulatedConfig | DataScenarioConfig) -> Scenario:
    scenario = (
        _from_data(name, config, table["data"])
        if isinstance(config, DataScenarioConfig)
        else SimulatedScenario(name, config)
    )
    objectives = config.max_sinr, config.merit_weights, config.merit_weight_range
    if config.utility != RateConfig() or any(value is not None for value in objectives):
        scenario = UtilityScenario(scenario, config)
    scenario.table = table
    return scenario


def _from_data(name: str, config: DataScenarioConfig, given: Table) -> Scenario:
    """The scenario of a file whose [data] table has the keys of `given`."""
    from nashgym.scenarios.channel_set import load_channels

    reading = {key: value for key, value in vars(config.data).items() if given.get(key) is not None}
    splitting = ("trace", "test_fraction", "validation_fraction", "split")
    playing = {key: reading.pop(key) for key in splitting if key in reading}
    test = {k: reading.pop(f"test_{k}") for k in ("path", "variable") if f"test_{k}" in reading}
    for key in ("noise", "budget", "mask", "observation", "impairments"):
        if (value := getattr(config, key)) is not None:  # a MIMO game takes no mask at all
            playing[key] = value
    channels = load_channels(**reading)
    scenario = channels.scenario(
        name=name, test=load_channels(**reading | test) if test else None, **playing
    )
    scenario.description = config.description or scenario.description
    return scenario
