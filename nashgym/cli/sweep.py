"""`nashgym sweep`."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from nashgym.checks import whole_number
from nashgym.cli import policies as options
from nashgym.cli.common import (
    JsonOption,
    ScenarioArgument,
    SetOption,
    parse_value,
    print_json,
    progress_bar,
    resolve_scenario,
    split_setting,
)
from nashgym.cli.evaluate import EffortOption, ExploitabilityOption, with_effort
from nashgym.limits import MAX_SEEDS


def sweep(
    scenario: ScenarioArgument,
    out: Annotated[Path, typer.Option(help="The folder. Run the command again to resume.")],
    vary: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=A,B,...",
            help="The values of a scenario key or an option. May be repeated.",
        ),
    ] = None,
    seeds: Annotated[
        int, typer.Option(min=1, help="How many evaluation seeds, from 0. More can follow.")
    ] = 1,
    policy: options.PolicyOption = None,
    episodes: options.EpisodesOption = 200,
    opponents: options.OpponentsOption = None,
    max_cycles: options.StepsOption = 64,
    baselines: options.BaselinesOption = None,
    exploitability: ExploitabilityOption = False,
    effort: EffortOption = None,
    workers: options.WorkersOption = None,
    address: options.AddressOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Evaluate at every combination of parameters and seed."""
    from nashgym.evaluation.sweep import rows
    from nashgym.evaluation.sweep import sweep as run_sweep

    parameters = {}
    for key, values in map(split_setting, vary or ()):
        if key in parameters:
            raise ValueError(f"--vary names {key} twice; list all its values between commas.")
        parameters[key] = [parse_value(value.strip()) for value in values.split(",")]
    source = resolve_scenario(scenario, settings)
    policies = options.named_policies(policy or options.default_policies(source))
    partners = opponents and options.find_policy(opponents)
    with _hint_to_resume(), progress_bar("Sweeping") as on_progress:
        points = run_sweep(
            **with_effort(effort, policies, partners, exploitability),
            scenario=source,
            parameters=parameters,
            seeds=range(whole_number("seeds", seeds, maximum=MAX_SEEDS)),
            out=out,
            workers=workers,
            address=address,
            on_progress=on_progress,
            episodes=episodes,
            max_cycles=max_cycles,
            baselines=options.names_in(baselines),
        )
    if as_json:
        print_json({"format": "nashgym-sweep-rows", "version": 1, "rows": rows(points)})
        return
    for setting, seed, result in points:
        title = ", ".join(f"{key}={value}" for key, value in {**setting, "seed": seed}.items())
        print(f"{title}\n{result}\n")
    typer.echo(f"Saved {out / 'results.csv'}", err=True)


@contextmanager
def _hint_to_resume() -> Iterator[None]:
    try:
        yield
    except BaseException as error:
        for note in getattr(error, "__notes__", ()):
            typer.echo(note, err=True)
        raise
