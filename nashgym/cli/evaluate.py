"""`nashgym evaluate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from nashgym.cli import policies as options
from nashgym.cli.common import (
    JsonOption,
    ScenarioArgument,
    SeedOption,
    SetOption,
    print_json,
    progress_bar,
    resolve_scenario,
)
from nashgym.spelling import counted

ExploitabilityOption = Annotated[
    bool,
    typer.Option(
        "--exploitability",
        help="Find a lower bound on what one link gains over an episode by leaving each policy.",
    ),
]
EffortOption = Annotated[
    float | None,
    typer.Option(help="Scales the search of --exploitability and of the planner. By default 1."),
]


def with_effort(
    effort: float | None, policies: dict[str, list[Any]], opponents: Any, exploitability: bool
) -> dict[str, Any]:
    """These arguments of `evaluate`, with `effort` given to every planner among them."""
    from nashgym.policies.planner import Planner

    arguments = {"policies": policies, "opponents": opponents, "exploitability": exploitability}
    if effort is None:
        return arguments
    planner = Planner(effort)
    everyone = [opponents, *(policy for seeds in policies.values() for policy in seeds)]
    if not (exploitability or any(isinstance(policy, Planner) for policy in everyone)):
        raise ValueError("--effort is for --exploitability or --policy planner; give one of them.")

    def adjusted(policy: Any) -> Any:
        return planner if isinstance(policy, Planner) else policy

    return {
        "policies": {name: list(map(adjusted, seeds)) for name, seeds in policies.items()},
        "opponents": adjusted(opponents),
        "exploitability": exploitability and planner,
    }


def evaluate(
    scenario: ScenarioArgument,
    policy: options.PolicyOption = None,
    episodes: options.EpisodesOption = 200,
    seed: SeedOption = 0,
    opponents: options.OpponentsOption = None,
    local: Annotated[
        bool, typer.Option("--local", help="Each link plays its own copy of a policy.")
    ] = False,
    max_cycles: options.StepsOption = 64,
    at_round: Annotated[
        list[int] | None,
        typer.Option("--round", min=1, help="Also show this earlier round. May be repeated."),
    ] = None,
    observation: Annotated[
        str | None,
        typer.Option(help="What policies see, such as local, neighbours or payoff."),
    ] = None,
    action: Annotated[
        str | None, typer.Option(help="Their kind of action, such as discrete.")
    ] = None,
    baselines: options.BaselinesOption = None,
    exploitability: ExploitabilityOption = False,
    effort: EffortOption = None,
    metrics: Annotated[
        str | None, typer.Option(help="The table's columns, between commas, or 'all'.")
    ] = None,
    out: Annotated[
        list[Path] | None,
        typer.Option(help="A .json, .csv, .md, .tex, .png, .pdf or .svg file. May be repeated."),
    ] = None,
    workers: options.WorkersOption = None,
    address: options.AddressOption = None,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Score policies against the equilibrium, on the same held-out channels."""
    from nashgym.checks import one_of
    from nashgym.evaluation.evaluate import evaluate as run_evaluation
    from nashgym.evaluation.export import SUFFIXES
    from nashgym.evaluation.metrics import LOWER_BOUNDS, METRICS

    columns = None
    if metrics is not None:
        names = METRICS if metrics == "all" else metrics.split(",")
        columns = [one_of("metric", name.strip(), METRICS) for name in names]
        if metrics != "all" and set(columns) & set(LOWER_BOUNDS) and not exploitability:
            raise ValueError(f"Only --exploitability measures {' and '.join(LOWER_BOUNDS)}.")
    for path in out or ():
        one_of("file suffix", path.suffix.lower(), SUFFIXES)
    source = resolve_scenario(scenario, settings)
    policies = options.named_policies(policy or options.default_policies(source))
    partners = opponents and options.find_policy(opponents)
    with progress_bar("Evaluating") as on_progress:
        result = run_evaluation(
            **with_effort(effort, policies, partners, exploitability),
            scenario=source,
            episodes=episodes,
            seed=seed,
            local=local,
            baselines=options.names_in(baselines),
            workers=workers,
            address=address,
            on_progress=on_progress,
            max_cycles=max_cycles,
            rounds=at_round or (),
            observation=observation,
            action=action,
        )
    if as_json:
        print_json(result.to_dict())
    else:
        played = counted(episodes, "held-out episode")
        print(f"{source.name}: last step of {played}, with 95% intervals\n")
        print(result.to_text(columns))
        for number in at_round or ():
            print(f"\nRound {number}\n{result.at_round(number)}")
    for path in out or ():
        typer.echo(f"Saved {result.save(path, columns)}", err=True)
