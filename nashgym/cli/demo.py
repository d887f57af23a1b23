"""`nashgym demo`."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from nashgym.cli.common import JsonOption, print_json, progress_bar

SCENARIO, STEPS, LEARNER = "nash-strong-v0", 1_000_000, "model_free"
REFERENCES = ("smoothed", "damped", "pda", "ptra", "best-response", "blind")


def demo(
    seed: Annotated[int, typer.Option(min=0, help="The training seed.")] = 0,
    out: Annotated[
        Path | None, typer.Option(help="Where to save the plot. By default, a new file here.")
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Train a model-free learner on nash-strong-v0, and rank it beside the paper's algorithms."""
    import nashgym
    from nashgym.checks import one_of
    from nashgym.evaluation.export import PICTURES, save_figure

    unused = (Path(f"nashgym-demo{f'-{n}' if n > 1 else ''}.png") for n in itertools.count(1))
    path = out or next(one for one in unused if not one.exists())
    one_of("file suffix", path.suffix.lower(), PICTURES)
    learned, training = {}, None
    try:
        from nashgym.learning import model_free
    except ImportError as error:
        typer.echo(f"{error}\nShowing the reference policies alone.", err=True)
    else:
        typer.echo(f"Training on {SCENARIO}: 4 links, each raising its own rate.", err=True)
        with progress_bar("Training") as on_progress:
            learned[LEARNER], training = _train(model_free, seed, on_progress)
    ranking = nashgym.benchmark(learned, [SCENARIO], references=REFERENCES, workers=1)
    result = ranking.evaluations[SCENARIO]
    if as_json:
        print_json(result.to_dict())
    else:
        print(f"\n{ranking}\n")
        print("best-response, pda and ptra are the paper's algorithms, and know the game's rules.")
        if learned:
            print(f"{LEARNER} had each link's own observations and rewards, and designed features.")
    saved = save_figure(_figure(result, training) if training else result.plot(), path)
    typer.echo(f"Saved the plot to {saved.absolute()}", err=as_json)


def _train(learner: Any, seed: int, on_progress: Callable[..., None]) -> tuple[Any, Any]:
    """The last policy, and the result that holds its learning curve."""
    import nashgym

    result = nashgym.benchmark_training(
        {LEARNER: learner},
        [SCENARIO],
        STEPS,
        [seed],
        workers=1,
        references=REFERENCES,
        on_score=lambda name, scenario, seed, steps, score: on_progress(steps, STEPS),
    )
    if result.failures:
        raise ValueError(f"The training failed: {result.failures[LEARNER][0].error}")
    return result.policies(LEARNER), result


def _figure(result: Any, training: Any) -> Any:
    from nashgym.evaluation import plots

    figure, (learning, playing) = plots.panel_row(2)
    looks = training.styles()
    plots.learning_curves(learning, {name: training.curve(name) for name in looks}, looks)
    learning.set_title("Learning: each point is ten times closer")
    plots.convergence(playing, result.records, looks)
    playing.set_title("Playing: distance from equilibrium")
    plots.legend_below(figure, looks)
    return figure
