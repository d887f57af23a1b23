"""What a check of a saved result reports."""

from collections.abc import Sequence
from typing import NamedTuple

from nashgym.evaluation.ranking import Benchmark
from nashgym.evaluation.training.result import TrainingBenchmark

Result = Benchmark | TrainingBenchmark


class Finding(NamedTuple):
    passed: bool
    text: str


def finding(claim: str, faults: Sequence[str]) -> Finding:
    if not faults:
        return Finding(True, f"{claim}.")
    more = f", and {len(faults) - 1} more" if len(faults) > 1 else ""
    return Finding(False, f"Wanted: {claim}. Found: {faults[0]}{more}.")
