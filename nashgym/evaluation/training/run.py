"""The record of one training run: a learner, a scenario and a seed, scored along the way."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from nashgym.checks import Array
from nashgym.evaluation.training.program import Program

INTERVALS = 10  # a learning curve has a point at the start, and one after each tenth of the budget
DECIMALS = 6  # of the stored scores
# Why a run ended
BUDGET, RETURNED, IDLE, ERROR, CRASH = "budget", "returned", "idle", "error", "crash"

_SCORES = ("curve", "final", "area", "curve_errors", "untrained")
_OPTIONAL = ("ended", "program", "notes", "curve_errors", "untrained")  # stored only when set

RunKey = tuple[str, str, int | None]


@dataclass(frozen=True)
class Run:
    """The scores of one learner on one task with one seed. A reference policy has no seed.

    Attributes:
        curve: The mean score at each of `curve_steps`.
        final, area: Each episode's score at the budget, and its mean over the curve's later points.
            They are NaN for an episode that the suite leaves out.
        access, knows: What its policies had access to in play.
        privileges: What it used in training beyond each link's observations and payoffs.
        steps: The agent steps that it took.
        seconds: The processor time that it took to train.
        error: Why it failed, if it did. It then has no scores.
        ended: "budget", "returned", "idle" (it only yielded), "error" or "crash".
        program: What identifies the learner that made it.
        notes: What a reader must know of it. Each goes on from the learner's name.
        curve_errors: The standard error of each point of the curve, over the episodes.
        untrained: If it failed, each episode's score of the policy that stands for no training.
    """

    name: str
    task: str
    seed: int | None
    curve: tuple[float, ...] = ()
    final: tuple[float, ...] = ()
    area: tuple[float, ...] = ()
    access: str = ""
    knows: str = ""
    privileges: tuple[str, ...] = ()
    steps: int = 0
    seconds: float = 0.0
    error: str = ""
    ended: str = ""
    program: Program | None = None
    notes: tuple[str, ...] = ()
    curve_errors: tuple[float, ...] = ()
    untrained: tuple[float, ...] = ()

    @property
    def key(self) -> RunKey:
        return self.name, self.task, self.seed

    def scored(self, scores: list[Array]) -> "Run":
        """`scores` has each episode's score at each point of the curve."""
        count = np.isfinite(scores[-1]).sum()
        errors = np.nanstd(scores, axis=1) / np.sqrt(max(count - 1, 1))
        return replace(
            self,
            curve=rounded(np.nanmean(scores, axis=1)),
            final=rounded(scores[-1]),
            area=rounded(np.mean(scores[1:], axis=0)),
            curve_errors=rounded(errors),
        )

    def to_dict(self) -> dict[str, Any]:
        return {key: value for key, value in asdict(self).items() if value or key not in _OPTIONAL}

    @classmethod
    def from_dict(cls, stored: Mapping[str, Any]) -> "Run":
        fields = dict(stored)
        for key in fields.keys() & _SCORES:
            fields[key] = tuple(np.array(stored[key], float).reshape(len(stored[key])).tolist())
        for key in fields.keys() & ("privileges", "notes"):
            fields[key] = tuple(map(str, stored[key]))
        if "program" in fields:
            fields["program"] = Program(**stored["program"])
        run = cls(**fields)
        if not run.error and (len(run.curve) != INTERVALS + 1 or len(run.final) != len(run.area)):
            raise ValueError(f"the scores of {run.name!r} on {run.task} are cut short")
        return run


def curve_steps(budget: int) -> list[int]:
    return [budget * n // INTERVALS for n in range(INTERVALS + 1)]


def rounded(values: Array) -> tuple[float, ...]:
    return tuple(values.round(DECIMALS).tolist())
