"""`nashgym scenarios`."""

from typing import Annotated

import typer

from nashgym.cli.common import JsonOption, print_json


def scenarios(
    name: Annotated[str | None, typer.Argument(help="Print this one as a file.")] = None,
    suite: Annotated[str | None, typer.Option(help="List only this suite, such as nash.")] = None,
    as_json: JsonOption = False,
) -> None:
    """List the scenarios and their suites, or print one as a TOML file to start from."""
    import tomllib

    from nashgym.scenarios.registry import catalogue_text

    if name is None:
        _print_list(suite, as_json)
    elif suite is not None:
        raise ValueError("Give a scenario's name or --suite, not both.")
    elif as_json:
        print_json(tomllib.loads(catalogue_text(name)))
    else:
        print(catalogue_text(name), end="")


def _print_list(suite: str | None, as_json: bool) -> None:
    from nashgym.scenarios.registry import get_scenario, list_scenarios
    from nashgym.scenarios.suites import SUITES

    rows = [
        (name, [s for s in SUITES if name in SUITES[s]], get_scenario(name).description)
        for name in list_scenarios(suite)
    ]
    if as_json:
        print_json([{"name": n, "description": text, "suites": own} for n, own, text in rows])
        return
    width = max(len(name) for name, _, _ in rows)
    for name, suites, text in rows:
        print(f"{name:{width}}  {', '.join(suites) or '-':8}  {text}")
