"""`nashgym train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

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


def _name_option(description: str) -> Any:
    return typer.Option(help=description, metavar="NAME")


def train(
    scenario: ScenarioArgument,
    out: Annotated[
        Path | None,
        typer.Option(help="The run's folder. By default, runs/SCENARIO-REWARD-SEED."),
    ] = None,
    reward: Annotated[
        str | None,
        _name_option(
            "payoff, rate, regret, sum-rate or externality. The default suits the scenario."
        ),
    ] = None,
    seed: Annotated[int | None, typer.Option(min=0, help="The training seed; 0 if none.")] = None,
    steps: Annotated[
        int | None, typer.Option(min=1, help="Summed over links. The default suits the scenario.")
    ] = None,
    algorithm: Annotated[
        str | None,
        _name_option("ppo (the default), sac, model_free, unrolled, lagrangian or rate-gradient."),
    ] = None,
    learners: Annotated[str | None, _name_option("shared (the default) or independent.")] = None,
    opponents: Annotated[
        str | None, _name_option("Train link 0 alone; this reference policy runs the others.")
    ] = None,
    network: Annotated[
        str | None, _name_option("carrier (the default) or mlp; graph or link for rate-gradient.")
    ] = None,
    observation: Annotated[
        str | None, _name_option("local, linear, neighbours, global, graph or payoff.")
    ] = None,
    discount: Annotated[
        float | None,
        typer.Option(
            help="The weight of the next round's return: 0, or 0.9 for model_free among opponents."
        ),
    ] = None,
    tune: Annotated[
        list[str] | None,
        typer.Option(
            metavar="KEY=VALUE",
            help="Another setting, such as learning_rate=1e-3 or width=64. May be repeated.",
        ),
    ] = None,
    resume: Annotated[bool, typer.Option("--resume", help="Go on with the folder's run.")] = False,
    settings: SetOption = None,
    as_json: JsonOption = False,
) -> None:
    """Train a policy and save it with its learning curve."""
    from nashgym.checks import one_of
    from nashgym.learning import train as run_training  # says if the train extra is missing
    from nashgym.learning.trainer import SETTINGS
    from nashgym.learning.training import make_config

    source = resolve_scenario(scenario, settings)
    named: dict[str, Any] = {"reward": reward, "seed": seed, "steps": steps, "algorithm": algorithm}
    named |= {"learners": learners, "opponents": opponents, "discount": discount}
    named |= {"network": network, "observation": observation}
    given = {
        one_of("setting", k, SETTINGS): parse_value(v) for k, v in map(split_setting, tune or ())
    }
    given |= {name: value for name, value in named.items() if value is not None}
    if out is None:
        config = make_config(source, given)
        out = Path("runs", f"{Path(scenario).stem}-{config.reward}-{config.seed}")

    try:
        with progress_bar("Training") as update:
            run = run_training(
                source,
                out,
                resume=resume,
                on_progress=lambda done, total, point: update(done, total, _describe_scores(point)),
                **given,
            )
    except KeyboardInterrupt:
        typer.echo(f"Stopped. Add --resume to go on from the last checkpoint in {out}.", err=True)
        raise typer.Exit(130) from None
    last = run.curve[-1]
    if as_json:
        document = {"scenario": source.name, "folder": str(out), **last, "settings": run.settings}
        print_json({**document, "curve": run.curve})
        return
    print(f"{source.name}, {run.settings['reward']} reward, {last['steps']:,} steps")
    print(f"On held-out channels: {_describe_scores(last)}")
    print(f"Saved the policy and curve.png in {out}. To score it in full:")
    print(f"  {_evaluate_command(scenario, settings, out, run.settings['opponents'])}")


def _describe_scores(point: dict[str, float]) -> str:
    rate = f", sum rate {point['sum_rate']:.4g} bit" if "sum_rate" in point else ""
    excess = f", shared limits exceeded by {point['violation']:.1%}" if "violation" in point else ""
    return f"NashConv {point['relative_nash_conv']:.3%}{excess}{rate}"


def _evaluate_command(
    scenario: str, settings: list[str] | None, out: Path, opponents: str | None
) -> str:
    import shlex

    words = ["nashgym", "evaluate", scenario, "--policy", str(out)]
    words += [word for setting in settings or () for word in ("--set", setting)]
    return shlex.join([*words, *(("--opponents", opponents) if opponents else ())])
