"""The suites that `benchmark` ranks policies on. Each is one record, and never changes."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from types import MappingProxyType
from typing import TYPE_CHECKING, Any, NamedTuple

from nashgym.checks import Array, one_of
from nashgym.evaluation.scores import (
    Mean,
    gain_on_blind,
    gain_on_smoothed,
    log_of_means_score,
    mean_score,
    place_in_merit,
    share_of_best_wmmse,
    sum_rate_score,
)
from nashgym.evaluation.statistics import Statistic, bounded_mean, plain_mean
from nashgym.scenarios.registry import ScenarioLike, get_scenario, scenario_names

if TYPE_CHECKING:
    from nashgym.evaluation.result import Evaluation


class Task(NamedTuple):
    """One row of a suite: a scenario, and how it is played."""

    name: str
    scenario: ScenarioLike
    episodes: int
    rounds: int
    options: Mapping[str, Any] = MappingProxyType({})  # further arguments of `evaluate`
    hides_opponents: bool = False  # from a learner, which then trains among copies of itself


class Suite(NamedTuple):
    """The tasks of a suite, its score, and the policies that are shown beside a user's.

    Attributes:
        score: A policy's score on one task, from that task's evaluation and the policy's name.
        episode_scores: The same for each training seed and episode, if the score is their mean.
        mean: That mean, with the errors of its interval.
        meaning: What the score means, for the tables.
        references: The reference policies that are shown by default.
        required: The reference policies that the score is measured against.
        local: Whether each link plays its own copy of a policy. If so, centralised ones rank apart.
        curve: The metric that figures show over the rounds.
        caveat: What is wrong with the suite, if it has a successor.
        scored_as: The name of the first suite with this score, by which results say what they hold.
        seeks_equilibrium: If not, tables leave out how many episodes end unsettled.
    """

    tasks: tuple[Task, ...]
    score: Callable[["Evaluation", str], Statistic]
    meaning: str
    references: tuple[str, ...]
    required: tuple[str, ...] = ("blind",)
    local: bool = True
    curve: str = "relative_nash_conv"
    caveat: str = ""
    episode_scores: Callable[["Evaluation", str], Array] | None = None
    mean: Mean = plain_mean
    scored_as: str = "nash-v1"
    seeks_equilibrium: bool = True


def _tasks(rounds: int, episodes: Mapping[str, int], **options: Any) -> tuple[Task, ...]:
    return tuple(Task(name, name, count, rounds, options) for name, count in episodes.items())


def _caveat(successor: str) -> str:
    return (
        "This suite's intervals are too narrow, since one game that cycles can make up a score. It "
        f"also reads few rounds, and takes locality on trust. Report {successor} in its place."
    )


# There are fewer episodes where a game is slow, or large enough to vary little.
_RADIO_EPISODES = {
    "nash-weak-v0": 200,
    "nash-strong-v0": 200,
    "nash-crowded-v0": 200,
    "nash-large-v0": 32,
    "nash-uplink-v0": 200,
    "nash-cognitive-v0": 200,
    "nash-mimo-v0": 50,
    "nash-mimo-cognitive-v0": 32,
    "nash-fading-v0": 200,
    "nash-noisy-v0": 200,
}
_CLASSIC_TASKS = _tasks(64, {"cournot-v0": 200, "kelly-v0": 200, "bilinear-v0": 200})
_CLOSER = "Blind scores 0, and each point is ten times closer to equilibrium over the rounds."
_TUNED = ("momentum", "smoothed", "extragradient", "damped")
_FIRST_REFERENCES = ("best-response", "damped", "exponential", "optimistic", "pda")

_NASH = Suite(
    _tasks(32, _RADIO_EPISODES),
    partial(mean_score, of=gain_on_blind),
    _CLOSER,
    references=(*_TUNED, "best-response", "pda", "ptra"),
    episode_scores=gain_on_blind,
)
_TRAINING = [
    f"nash-{kind}-v0" for kind in ("weak", "strong", "uplink", "cognitive", "noisy", "mimo")
]
_SELECTION_EPISODES = {
    "selection-shared-v0": 200,
    "selection-mimo-v0": 64,
    "selection-strong-v0": 100,
}
_PARTNERS: dict[str, dict[str, Any]] = {
    "best-responders": {"opponents": "best-response"},
    "pda-players": {"opponents": "pda"},
    "learned-rule": {"opponents": "baseline:siso"},
    "erratic": {"opponents": "random"},
    "asynchronous": {
        "opponents": "best-response",
        "update_probability": 0.5,
        "measurement_delay": 2,
    },
}

SUITES = {
    "nash-v1": _NASH,
    "classic-v1": _NASH._replace(
        tasks=_CLASSIC_TASKS, references=(*_TUNED, "best-response", "pda")
    ),
    "training-v1": _NASH._replace(tasks=_tasks(32, {n: _RADIO_EPISODES[n] for n in _TRAINING})),
    "selection-v1": Suite(
        _tasks(64, _SELECTION_EPISODES, baselines=["merit-range"]),
        partial(mean_score, of=place_in_merit, mean=bounded_mean),
        "The worst equilibrium scores 0 and the best 1. An episode that ends unsettled scores 0.",
        references=("ptra", "pda", "damped", "smoothed", "best-response"),
        required=(),
        episode_scores=place_in_merit,
        mean=bounded_mean,
        scored_as="selection-v1",
    ),
    "cross-play-v1": _NASH._replace(
        tasks=tuple(
            Task(name, "nash-strong-v0", 200, 32, options, hides_opponents=True)
            for name, options in _PARTNERS.items()
        ),
        meaning="Blind scores 0, and each point is ten times less regret of one's own link.",
        curve="own_relative_regret",
        scored_as="cross-play-v1",
    ),
    "foresight-v1": Suite(
        (
            Task("strong", "nash-strong-v0", 200, 32, {"opponents": "smoothed"}),
            Task("pda-players", "nash-strong-v0", 200, 32, {"opponents": "pda"}),
            Task("uplink", "nash-uplink-v0", 200, 32, {"opponents": "damped"}),
            Task("mimo", "nash-mimo-v0", 100, 32, {"opponents": "smoothed"}),
        ),
        partial(mean_score, of=gain_on_smoothed),
        "A score is one link's payoff over the episode, in percent above smoothed's in its seat.",
        references=("best-response", "damped", "pda", "ptra", "blind"),
        required=("smoothed",),
        curve="own_relative_regret",
        episode_scores=gain_on_smoothed,
        scored_as="foresight-v1",
        seeks_equilibrium=False,
    ),
    "sum-rate": Suite(
        _tasks(
            32, {"gaussian-ic-v0": 200, "d2d-v0": 50, "cellular-v1": 100}, baselines=["best-wmmse"]
        ),
        sum_rate_score,
        "A score is the sum rate, in percent of that of the best of 20 WMMSE starts.",
        references=("wmmse", "pricing", "uniform"),
        required=(),
        local=False,
        curve="sum_rate",
        episode_scores=share_of_best_wmmse,
        scored_as="sum-rate",
        seeks_equilibrium=False,
    ),
    "nash": Suite(
        _tasks(32, _RADIO_EPISODES | {"nash-large-v0": 8, "nash-mimo-cognitive-v0": 16}),
        log_of_means_score,
        _CLOSER,
        _FIRST_REFERENCES,
        local=False,
        caveat=_caveat("nash-v1"),
        scored_as="nash",
    ),
    "classic": Suite(
        _CLASSIC_TASKS,
        log_of_means_score,
        _CLOSER,
        _FIRST_REFERENCES,
        local=False,
        caveat=_caveat("classic-v1"),
        scored_as="nash",
    ),
}
CUSTOM = "custom"  # the name of a user's list of scenarios
_COLUMNS = ("policy", "score", "area", "access", "rank", "unsettled", "trained", "failed_runs")

SuiteLike = str | Sequence[ScenarioLike] | ScenarioLike


def find_suite(
    suite: SuiteLike, score: str | None = None, opponents: Any = None
) -> tuple[str, Suite]:
    """The name and the record of a suite, of a list of scenarios, or of one scenario."""
    if isinstance(suite, str) and not (suite in scenario_names() or suite.endswith(".toml")):
        one_of("suite", suite, SUITES)
        if score is not None or opponents is not None:
            raise ValueError(
                f"score and opponents are for a list of scenarios; {suite} has its own."
            )
        return suite, SUITES[suite]
    scenarios: Any = suite if isinstance(suite, list | tuple) else [suite]
    if not scenarios:
        raise ValueError("A list of scenarios must not be empty.")
    model = SUITES[one_of("score", "nash-v1" if score is None else score, SUITES)]
    first = model.tasks[0]
    if "opponents" in first.options and opponents is None:
        raise ValueError(f"{score} scores one link among others: say who they are with opponents.")
    options = {key: value for key, value in first.options.items() if key == "baselines"}
    if opponents is not None:
        options["opponents"] = opponents
    # A scenario keeps the episodes and rounds that it has in a suite with this score.
    alike = [one for one in SUITES.values() if one.scored_as == model.scored_as]
    standard = {task.scenario: task for one in reversed(alike) for task in one.tasks}
    tasks: dict[str, Task] = {}
    for scenario in map(get_scenario, scenarios):
        name = scenario.name
        while name in tasks or name.removesuffix("_low").removesuffix("_high") in _COLUMNS:
            name = f"{name} ({len(tasks) + 1})"
        like = standard.get(scenario.name, alike[0].tasks[0])
        tasks[name] = like._replace(name=name, scenario=scenario, options=options)
    scored_as = model.scored_as
    if scored_as == "nash-v1" and opponents is not None:  # only the link's own regret then counts
        scored_as = "cross-play-v1"
    return CUSTOM, SUITES[scored_as]._replace(tasks=tuple(tasks.values()))


def list_scenarios(suite: str | None = None) -> list[str]:
    """List the names of the scenarios, built in and registered.

    Args:
        suite: The name of a suite of the benchmark, to list only its scenarios.

    Example:
        >>> nashgym.list_scenarios("classic-v1")
        ['cournot-v0', 'kelly-v0', 'bilinear-v0']
    """
    if suite is None:
        return scenario_names()
    return list(
        dict.fromkeys(str(t.scenario) for t in SUITES[one_of("suite", suite, SUITES)].tasks)
    )
