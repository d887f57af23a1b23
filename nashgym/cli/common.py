"""Arguments and output that the commands share."""

import os
import re
import sys
import tomllib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nashgym.cli.policies import import_object

if TYPE_CHECKING:
    from nashgym.scenarios.base import Scenario

ScenarioArgument = Annotated[
    str,
    typer.Argument(
        help="A name from `nashgym scenarios`, a .toml file, a channel file, or module:name for a "
        "scenario, game or draw function of your own."
    ),
]
SetOption = Annotated[
    list[str] | None,
    typer.Option(
        "--set",
        metavar="KEY=VALUE",
        help="Override a scenario key, such as links=8, gains.cross_db=-5, "
        "utility=module:name or, for a channel file, data.variable=G. May be repeated.",
    ),
]
JsonOption = Annotated[bool, typer.Option("--json", help="Print JSON instead of text.")]
SeedOption = Annotated[int, typer.Option(min=0, help="Picks the channels.")]


def parse_value(text: str) -> Any:
    """A TOML value, or else the text itself."""
    from nashgym.scenarios.tables import parse_toml

    try:
        return parse_toml(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text


def split_setting(setting: str) -> tuple[str, str]:
    key, equals, value = setting.partition("=")
    if not equals or not key.strip():
        raise ValueError(f"Expected KEY=VALUE, got {setting!r}.")
    return key.strip(), value.strip()


def resolve_scenario(scenario: str, settings: Sequence[str] | None = None) -> "Scenario":
    """The scenario of a command. For a channel file, say on standard error what was read."""
    from nashgym.scenarios.registry import CATALOGUE, get_scenario

    overrides = {key: parse_value(value) for key, value in map(split_setting, settings or ())}
    if ":" in str(utility := overrides.get("utility")) and isinstance(utility, str):
        overrides["utility"] = _import_utility(utility)
    path = Path(scenario)
    looks_like_file = os.path.isfile(path) or path.suffix[1:2].isalpha()
    if re.fullmatch(r".+:\w+", scenario) and not os.path.exists(scenario):
        found = get_scenario(import_object(scenario))
        found = get_scenario(found.renamed(scenario), **overrides)
    elif scenario in CATALOGUE or path.suffix.lower() == ".toml" or not looks_like_file:
        found = get_scenario(scenario, **overrides)
    else:
        found = get_scenario({"data": {"path": str(path.absolute())}}, **overrides)
        found = found.renamed(path.name)
    if found.summary and found.table:
        print(f"Read {Path(found.table['data']['path']).name}: {found.summary}", file=sys.stderr)
    return found


def resolve_scenarios(
    scenarios: Sequence[str] | None, settings: Sequence[str] | None
) -> list["Scenario"]:
    if settings and not scenarios:
        raise ValueError("--set changes the keys of each --scenario; a suite has its own.")
    return [resolve_scenario(scenario, settings) for scenario in scenarios or ()]


def _import_utility(source: str) -> Any:
    from nashgym.games.utilities import Utility

    utility = import_object(source)
    if not isinstance(utility, Utility):
        raise ValueError(f"utility={source} must be a nashgym.Utility, got {utility!r:.60}.")
    return utility


def print_json(document: Any) -> None:
    from nashgym.documents import json_text

    sys.stdout.write(json_text(document))


@contextmanager
def progress_bar(label: str, lines: bool = False) -> Iterator[Callable[..., None]]:
    """A bar on standard error, moved by calling it with the parts done, their total and a note.

    Away from a terminal it shows nothing, or with `lines` a line for each call.
    """
    from rich.console import Console
    from rich.progress import Progress, TextColumn

    console = Console(stderr=True)
    if not console.is_terminal and lines:
        yield lambda done, total: console.print(f"{label}: {done} of {total} done", highlight=False)
        return
    columns = (*Progress.get_default_columns(), TextColumn("{task.fields[note]}"))
    with Progress(
        *columns, console=console, redirect_stdout=False, disable=not console.is_terminal
    ) as bar:
        task = bar.add_task(label, total=None, note="")
        yield lambda done, total, note="": bar.update(task, completed=done, total=total, note=note)
