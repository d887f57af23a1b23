"""`nashgym demo`."""

import itertools
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from nashgym.cli.common import JsonOption, print_json, progress_bar
from nashgym.cli.policies import DEFAULT_POLICIES

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from nashgym.evaluation.result import Evaluation

SCENARIO = "siso-small-v0"


def demo(
    seed: Annotated[int, typer.Option(min=0, help="The training seed.")] = 0,
    out: Annotated[
        Path | None, typer.Option(help="Where to save the plot. By default, a new file here.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Train PPO on siso-small-v0 and score it against the Nash equilibrium."""
    import nashgym
    from nashgym.checks import one_of
    from nashgym.evaluation.plots import save_figure
    from nashgym.evaluation.result import PICTURES

    path = out or _unused_path()
    one_of("file suffix", path.suffix.lower(), PICTURES)
    policies: dict[str, Any] = {name: name for name in DEFAULT_POLICIES}
    curve: Sequence[Mapping[str, float]] = ()
    try:
        from nashgym.learning.demo import train_demo
    except ImportError as error:
        typer.echo(f"{error}\nShowing the reference policies alone.", err=True)
    else:
        typer.echo(f"Training PPO on {SCENARIO}: 4 links, each raising its own rate.", err=True)
        with progress_bar("Training") as update:
            policy, curve = train_demo(
                SCENARIO, seed, lambda done, total, gap: update(done, total, f"NashConv {gap:.1%}")
            )
        policies = {"PPO": policy, **policies}
    result = nashgym.evaluate(policies, SCENARIO, baselines=["equilibrium"])
    if as_json:
        print_json(result.to_dict())
    else:
        print(f"\n{SCENARIO}: 200 held-out channels, with 95% intervals\n\n{result}\n")
        print("NashConv is what the links would gain by best responses: 0 at an equilibrium.")
    saved = save_figure(_figure(result, curve), path)
    typer.echo(f"Saved the plot to {saved.absolute()}", err=as_json)


def _unused_path() -> Path:
    paths = (Path(f"nashgym-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    return next(path for path in paths if not path.exists())


def _figure(result: "Evaluation", curve: Sequence[Mapping[str, float]]) -> "Figure":
    from nashgym.evaluation.plots import PERCENT, summary, tidy

    figure = summary(result, spare_panels=1 if curve else 0)
    if curve:
        axes = figure.axes[0]
        axes.plot([p["steps"] / 1000 for p in curve], [p["relative_nash_conv"] for p in curve])
        axes.set(xlabel="thousands of agent steps", ylabel="relative NashConv", yscale="log")
        axes.set_title("PPO learns")
        axes.yaxis.set_major_formatter(PERCENT)
        tidy(axes)
    return figure
