"""Timing two things side by side, and the rows of the report."""

import time
from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np


class Row(NamedTuple):
    work: str
    ours: str
    against: str
    theirs: str
    result: str
    target: str
    met: bool


def seconds(work: Callable[[], object]) -> float:
    started = time.perf_counter()
    work()
    return time.perf_counter() - started


def side_by_side(*works: Callable[[], object], repeats: int = 7) -> list[float]:
    """Median seconds of each, in turns, so that a change in the machine's speed meets all."""
    for work in works:
        work()
    rounds = [[seconds(work) for work in works] for _ in range(repeats)]
    return [median(times) for times in zip(*rounds, strict=True)]


def duration(value: float) -> str:
    unit, scale = ("s", 1) if value >= 1 else ("ms", 1e3) if value >= 1e-3 else ("µs", 1e6)
    return f"{float(f'{value * scale:.3g}'):g} {unit}"


def speed_up(work: str, ours: float, against: str, theirs: float, target: float) -> Row:
    ratio = theirs / ours
    shown = f"{ratio:,.0f}x" if ratio >= 100 else f"{ratio:.3g}x"
    return Row(
        work, duration(ours), against, duration(theirs), shown, f"{target:,g}x", ratio >= target
    )


def check(ours: object, theirs: object, tolerance: float) -> None:
    """Stop unless two answers agree."""
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=tolerance)
