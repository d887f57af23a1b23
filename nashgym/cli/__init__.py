"""The `nashgym` command. Each subcommand imports what it needs only when it runs."""

import atexit
import gc
import io
import sys
import traceback
import warnings
from collections.abc import Sequence
from typing import Annotated, Any

import typer

from nashgym.cli.baselines import baselines
from nashgym.cli.benchmark import benchmark, benchmark_training
from nashgym.cli.demo import demo
from nashgym.cli.evaluate import evaluate
from nashgym.cli.results import show, verify
from nashgym.cli.scenarios import scenarios
from nashgym.cli.solve import solve
from nashgym.cli.sweep import sweep
from nashgym.cli.train import train
from nashgym.version import __version__

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False, rich_markup_mode=None)
for command in (
    *(demo, scenarios, solve, evaluate, benchmark, benchmark_training),
    *(show, verify, sweep, train, baselines),
):
    app.command()(command)


@app.callback(invoke_without_command=True)
def _overview(
    context: typer.Context,
    version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False,
) -> None:
    """Spectrum-sharing games, with exact distance from equilibrium. Start with: nashgym demo"""
    if version or context.invoked_subcommand is None:
        print(__version__ if version else context.get_help())
        raise typer.Exit


def _report(kind: str, message: object, source: object = None) -> None:
    """In one line, with the notes on the exception `source`, which may name an entry."""
    words = " ".join([str(message), *getattr(source, "__notes__", ())]).split()
    print(f"{kind}: {' '.join(words)}", file=sys.stderr)


def _located(error: Exception) -> str:
    """For what no check foresaw, most often a fault in the user's own policy."""
    frame = traceback.extract_tb(error.__traceback__)[-1]
    return f"{type(error).__name__}: {error} ({frame.filename}, line {frame.lineno})"


def _show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
    _report("warning", message)


def main(arguments: Sequence[str] | None = None) -> None:
    """Run a command. A mistake in its input ends in one line and a non-zero status."""
    if arguments is None:  # the process is ours
        # Collecting garbage among the imported modules is a fifth of a short command's time.
        gc.set_threshold(100_000)
        atexit.register(gc.freeze)
        if isinstance(sys.stdout, io.TextIOWrapper):  # a name may be outside its encoding
            sys.stdout.reconfigure(errors="backslashreplace")
    with warnings.catch_warnings():
        warnings.showwarning = _show_warning
        try:
            status = app(arguments, prog_name="nashgym", standalone_mode=False)
        except (ValueError, ImportError, OSError, MemoryError) as error:
            _report("error", str(error) or type(error).__name__, error)
            status = 1
        except typer.Abort:
            status = 130
        except Exception as error:
            # Typer does not export the class of its usage errors in every version.
            is_usage = hasattr(error, "format_message")
            message = error.format_message() if is_usage else _located(error)  # type: ignore[attr-defined]
            _report("error", message, error)
            status = 2 if is_usage else 1
    sys.exit(status or 0)
