"""What a learner is given, and what tells one task of a training benchmark from another."""

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple, Self

import numpy as np

from nashgym.documents import plain
from nashgym.evaluation.suites import SUITES, Suite, Task
from nashgym.policies.factory import label_of
from nashgym.scenarios.base import Scenario, held_out_rngs
from nashgym.scenarios.registry import get_scenario
from nashgym.step_budget import note_privilege

LONGEST_DECLARATION = 200  # characters; it becomes part of a table's cell


class _Fields(NamedTuple):
    scenario: Scenario
    seed: int
    steps: int


class TrainingTask(_Fields):
    """What a learner is given. As a tuple, it is its first three attributes.

    Attributes:
        scenario: The scenario to train on. It draws other games in each run, however it is seeded.
        seed: The training seed.
        steps: The budget, in agent steps. An agent step is one link acting once.
        opponents: Whom to train among, or None if the learner plays every link.
    """

    opponents: Any = None

    def _replace(self, /, **changes: Any) -> Self:
        opponents = changes.pop("opponents", self.opponents)
        other = super()._replace(**changes)
        other.opponents = opponents
        return other

    def declare(self, privilege: str) -> None:
        """Add to the run's label what nashgym cannot notice, such as "a central critic"."""
        if not isinstance(privilege, str) or not 0 < len(privilege.strip()) <= LONGEST_DECLARATION:
            raise ValueError(
                f"declare takes a few words, such as 'a central critic', got {privilege!r:.60}."
            )
        note_privilege(" ".join(privilege.split()), self.scenario)


Learner = Callable[[TrainingTask], Iterator[Any]]


def describe(task: Task, suite: Suite) -> dict[str, Any]:
    """What must agree before runs on two tasks of one name can be compared."""
    scenario, opponents = get_scenario(task.scenario), task.options.get("opponents")
    described = {
        "episodes": task.episodes,
        "rounds": task.rounds,
        "keys": scenario.table and {k: v for k, v in scenario.table.items() if k != "description"},
        # A scenario that a function draws has no keys, so the payoffs of a draw stand for it.
        "payoffs": _rounded(_payoffs(scenario, held_out_rngs(0, [0]), held_out=True)[0]),
        "score": suite.scored_as,
        "opponents": None if opponents is None else label_of(opponents),
    }
    if scenario.summary:  # a data set may take its training samples from another file
        rngs = np.random.default_rng(0).spawn(64)
        described["training payoffs"] = _rounded(_payoffs(scenario, rngs, False).mean(axis=0))
    return dict(plain(described))


def _payoffs(scenario: Scenario, rngs: list[np.random.Generator], held_out: bool) -> Any:
    games = scenario.start(rngs, held_out).games
    x = games.uniform()
    return games.payoffs(x, games.measure(x))


def _rounded(values: Any) -> list[float]:
    return [float(f"{value:.4g}") for value in values]


def difference(first: Mapping[str, Any], second: Mapping[str, Any]) -> str | None:
    """What differs between two descriptions, as words for a message, or None if nothing does."""
    words = {
        "score": "another score",
        "opponents": "other opponents",
        "episodes": "another number of episodes",
        "rounds": "another number of rounds",
    }
    differing = [key for key in first if key in second and first[key] != second[key]]
    if not differing:
        return None
    return next((words[key] for key in words if key in differing), "other games")


def standard_suite(tasks: Mapping[str, Mapping[str, Any]]) -> str | None:
    """The name of the suite whose standard tasks these are, if there is one."""
    for name, suite in SUITES.items():
        if {task.name for task in suite.tasks} == tasks.keys() and not any(
            difference(tasks[task.name], describe(task, suite)) for task in suite.tasks
        ):
            return name
    return None
