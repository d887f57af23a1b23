"""`nashgym show` and `nashgym verify`, which read saved results."""

import json
import re
import secrets
from pathlib import Path
from typing import Annotated, Any

import typer

from nashgym.cli import policies as options
from nashgym.cli.common import JsonOption, SetOption, print_json, progress_bar, resolve_scenarios
from nashgym.limits import MAX_DOCUMENT_BYTES
from nashgym.storage import read_bytes

_CLASSES = {b"benchmark": "Benchmark", b"training-benchmark": "TrainingBenchmark"}


def show(
    files: Annotated[list[Path], typer.Argument(help="Saved .json results.")],
    out: Annotated[
        list[Path] | None,
        typer.Option(help="A .json, .csv, .md, .tex, .png, .pdf or .svg file. May be repeated."),
    ] = None,
    as_json: JsonOption = False,
) -> None:
    """Print a saved result, or join several results of benchmark-training into one ranking."""
    from nashgym import TrainingBenchmark

    results = [load_result(path) for path in files]
    if len(results) > 1 and not all(isinstance(one, TrainingBenchmark) for one in results):
        raise ValueError("Only results of benchmark-training can be joined.")
    result = TrainingBenchmark.join(results) if len(results) > 1 else results[0]
    print_json(result.to_dict()) if as_json else print(result)
    for path in out or ():
        typer.echo(f"Saved {result.save(path)}", err=True)


def verify(
    file: Annotated[Path, typer.Argument(help="The .json result of a benchmark.")],
    policy: options.PolicyOption = None,
    learner: Annotated[list[str] | None, options.LEARNER_OPTION] = None,
    seed: Annotated[int | None, typer.Option(min=1, help="By default, one drawn now.")] = None,
    scenarios: Annotated[
        list[str] | None,
        typer.Option("--scenario", help="The file's scenarios, if it is not of a suite."),
    ] = None,
    settings: SetOption = None,
    opponents: options.OpponentsOption = None,
    workers: options.WorkersOption = None,
    as_json: JsonOption = False,
) -> None:
    """Check a benchmark's result, and run its entry again on a fresh seed.

    Give the --policy or --learner that made the file. The status is 1 if a check fails.
    """
    from nashgym import Benchmark, Evaluation
    from nashgym.evaluation.verify.verify import verify

    if isinstance(result := load_result(file), Evaluation):
        raise ValueError(f"{file} is an evaluation, and not the result of a benchmark.")
    flag, given = ("--policy", policy) if isinstance(result, Benchmark) else ("--learner", learner)
    if not given:
        raise ValueError(f"Say what to run again, with the {flag} that made {file}.")
    is_policy = flag == "--policy"
    entries = options.named_policies(given, True) if is_policy else options.named_learners(given)
    if opponents and not scenarios:
        raise ValueError("--opponents goes with --scenario; a suite has its own.")
    with progress_bar("Running again", lines=True) as on_progress:
        findings = verify(
            result,
            json.loads(file.read_bytes()),
            entries,
            seed or 1000 + secrets.randbelow(10**9),
            resolve_scenarios(scenarios, settings),
            opponents and options.find_policy(opponents),
            workers=workers,
            on_progress=on_progress,
        )
    if as_json:
        print_json([finding._asdict() for finding in findings])
    else:
        print("\n".join(f"{'ok' if passed else 'FAILED':8}{text}" for passed, text in findings))
    if not all(finding.passed for finding in findings):
        raise typer.Exit(1)


def load_result(path: Path) -> Any:
    """An `Evaluation`, a `Benchmark` or a `TrainingBenchmark`, as the file's format says."""
    import nashgym

    formats = re.findall(rb'"format":\s*"nashgym-([\w-]+)"', read_bytes(path, MAX_DOCUMENT_BYTES))
    kind = next((_CLASSES[name] for name in formats if name in _CLASSES), "Evaluation")
    return getattr(nashgym, kind).load(path)
