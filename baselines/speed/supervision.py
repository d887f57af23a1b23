"""What it costs to make each training run in a supervised process of its own."""

import subprocess
import sys
from collections.abc import Iterator

from timing import Row, duration, seconds

PRELUDE = """
import nashgym
learner, options = nashgym.learning.model_free, {"references": [], "steps": STEPS}
"""
SUPERVISED = "assert not nashgym.benchmark_training(learner, workers=2, **options).failures"
# Two plain processes share the same runs evenly, each making its own one after another.
PLAIN = """
for number, scenario in enumerate(nashgym.list_scenarios("training-v1")):
    seeds = [seed for seed in range(5) if (number + seed) % 2 == HALF]
    result = nashgym.benchmark_training(learner, [scenario], seeds=seeds, workers=1, **options)
    assert not result.failures
"""


def _together(steps: int, *programs: str) -> None:
    prelude = PRELUDE.replace("STEPS", str(steps))
    running = [subprocess.Popen([sys.executable, "-c", prelude + one]) for one in programs]
    if any([process.wait() for process in running]):  # noqa: C419 (it must wait for all)
        raise AssertionError("a run failed")


def supervision(steps: int = 1_000_000) -> Iterator[Row]:
    """The standard run of `model_free` on two cores, with the programs' start-up."""
    halves = [PLAIN.replace("HALF", str(half)) for half in (0, 1)]
    _together(1000, halves[0])  # compiles what both need
    plain = seconds(lambda: _together(steps, *halves))
    supervised = seconds(lambda: _together(steps, SUPERVISED))
    added, work = supervised / plain - 1, "`model_free` on `training-v1`, supervised"
    theirs = "two plain processes", duration(plain)
    yield Row(work, duration(supervised), *theirs, f"{added:+.1%}", "< 10%", added < 0.1)
