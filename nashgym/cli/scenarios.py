"""`nashgym scenarios`."""

from typing import Annotated

import typer

from nashgym.cli.common import JsonOption, print_json


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one as a file.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the scenarios, or print one as a TOML file to start from."""
    import tomllib

    from nashgym.scenarios.registry import CATALOGUE, catalogue_text

    if name is not None and as_json:
        print_json(tomllib.loads(catalogue_text(name)))
    elif name is not None:
        print(catalogue_text(name), end="")
    else:
        listed = {entry: tomllib.loads(catalogue_text(entry))["description"] for entry in CATALOGUE}
        if as_json:
            print_json([{"name": entry, "description": text} for entry, text in listed.items()])
        else:
            print("\n".join(f"{entry:20}{text}" for entry, text in listed.items()))
