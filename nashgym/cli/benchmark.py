"""`nashgym benchmark` and `nashgym benchmark-training`."""

import itertools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated, Any

import typer

from nashgym.cli import policies as options
from nashgym.cli.common import (
    JsonOption,
    SeedOption,
    SetOption,
    print_json,
    progress_bar,
    resolve_scenarios,
)

SUFFIXES = (".json", ".md", ".tex", ".csv", ".png", ".pdf")

ScenariosOption = Annotated[
    list[str] | None,
    typer.Option("--scenario", help="A scenario to rank on, in place of a suite. May be repeated."),
]
ReferencesOption = Annotated[
    str | None, typer.Option(help="Reference policies to show, between commas, or 'none'.")
]
EpisodesOption = Annotated[
    int | None, typer.Option(min=1, help="The most episodes of a scenario, for a quick look.")
]
ScoreOption = Annotated[
    str | None,
    typer.Option(help="With --scenario: the suite whose score they get, such as sum-rate."),
]
FolderOption = Annotated[
    Path | None, typer.Option(help="The folder for the files. By default, a new one here.")
]


def benchmark(
    policy: options.PolicyOption = None,
    suite: Annotated[
        str | None,
        typer.Option(
            help="nash-v1, classic-v1, selection-v1, cross-play-v1, foresight-v1 or "
            "sum-rate. The default is the older suite nash."
        ),
    ] = None,
    scenarios: ScenariosOption = None,
    settings: SetOption = None,
    score: ScoreOption = None,
    opponents: options.OpponentsOption = None,
    references: ReferencesOption = None,
    episodes: EpisodesOption = None,
    max_cycles: Annotated[int | None, typer.Option(min=1, help="Rounds in an episode.")] = None,
    seed: SeedOption = 0,
    out: FolderOption = None,
    workers: options.WorkersOption = None,
    as_json: JsonOption = False,
) -> None:
    """Rank policies on a suite of scenarios, and save the table, the figure and the JSON.

    To give an entry a policy for each scenario, repeat --policy NAME@SCENARIO=POLICY, or name a
    dict of them as module:object.
    """
    import nashgym

    policies = options.named_policies(policy or (), by_scenario=True)
    chosen = _suite(suite, scenarios, settings, default="nash")

    def run(folder: Path, on_progress: Callable[..., None]) -> Any:
        return nashgym.benchmark(
            policies,
            chosen,
            score=score,
            opponents=opponents and options.find_policy(opponents),
            references=options.names_in(references),
            episodes=episodes,
            max_cycles=max_cycles,
            seed=seed,
            workers=workers,
            on_progress=on_progress,
        )

    _run_and_save(run, "benchmark", "nashgym-benchmark", out, as_json)


def benchmark_training(
    learner: Annotated[list[str], options.LEARNER_OPTION],
    suite: Annotated[str | None, typer.Option(help="By default, training-v1.")] = None,
    scenarios: ScenariosOption = None,
    settings: SetOption = None,
    score: ScoreOption = None,
    opponents: options.OpponentsOption = None,
    steps: Annotated[int, typer.Option(min=1, help="The agent steps of each run.")] = 1_000_000,
    seeds: Annotated[int, typer.Option(min=1, help="How many training seeds, from 0.")] = 5,
    references: ReferencesOption = None,
    episodes: EpisodesOption = None,
    seed: SeedOption = 0,
    out: FolderOption = None,
    workers: options.WorkersOption = None,
    address: options.AddressOption = None,
    gpus: Annotated[float, typer.Option(min=0, help="The GPUs that each run asks Ray for.")] = 0,
    as_json: JsonOption = False,
) -> None:
    """Train learners under a budget of steps, rank them, and save their learning curves.

    Run the command again with the same --out to resume it.
    """
    import nashgym

    learners = options.named_learners(learner)
    chosen = _suite(suite, scenarios, settings, default="training-v1")

    def run(folder: Path, on_progress: Callable[..., None]) -> Any:
        return nashgym.benchmark_training(
            learners,
            chosen,
            steps,
            seeds,
            folder / "runs",
            workers,
            score=score,
            opponents=opponents and options.find_policy(opponents),
            address=address,
            gpus=gpus,
            references=options.names_in(references),
            episodes=episodes,
            seed=seed,
            on_progress=on_progress,
        )

    result = _run_and_save(run, "training", "nashgym-training-benchmark", out, as_json)
    if all(run.error for run in result.runs if run.seed is not None):
        raise typer.Exit(1)


def _suite(
    suite: str | None, scenarios: list[str] | None, settings: list[str] | None, default: str
) -> Any:
    if suite and scenarios:
        raise ValueError("Give --suite or --scenario, not both.")
    return resolve_scenarios(scenarios, settings) or suite or default


def _run_and_save(
    run: Callable[..., Any], stem: str, file_format: str, out: Path | None, as_json: bool
) -> Any:
    """Call `run` with a locked folder and a progress bar, and save its result in every format."""
    from nashgym.documents import read_document
    from nashgym.storage import locked_folder

    unused = (Path(f"nashgym-{stem}{f'-{n}' if n > 1 else ''}") for n in itertools.count(1))
    folder = out or next(path for path in unused if not path.exists())
    existed, files = folder.exists(), [folder / (stem + suffix) for suffix in SUFFIXES]
    try:
        with locked_folder(folder):
            if present := [path for path in files if path.exists()]:
                try:  # an earlier result's files may be replaced, and no others
                    read_document(files[0], file_format, 1, 2)
                except ValueError:
                    message = f"nashgym did not write {present[0]}; choose another folder."
                    raise ValueError(message) from None
            with progress_bar("Benchmarking", lines=True) as on_progress:
                result = run(folder, on_progress)
            print_json(result.to_dict()) if as_json else print(result, flush=True)
            for path in files:  # after printing, so that a full disk does not lose the table
                result.save(path)
            if hasattr(result, "save_marl_eval"):
                result.save_marl_eval(folder / "training.marl-eval.json")
    finally:
        if not existed and folder.is_dir() and not any(folder.iterdir()):
            folder.rmdir()
    typer.echo(f"Saved the table, the figure and the JSON in {folder}", err=True)
    return result
