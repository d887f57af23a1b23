"""`evaluate`: every policy on the same held-out channels."""

import platform
import warnings
from collections.abc import Collection, Mapping, Sequence
from importlib.metadata import version
from typing import Any

import numpy as np

from nashgym import limits
from nashgym.checks import Array, whole_number
from nashgym.documents import plain
from nashgym.envs.core import DEFAULT_CYCLES, DEFAULT_SCENARIO, BatchedEnv
from nashgym.envs.functions import GameFunction, name_of
from nashgym.envs.options import OPTIONS, checks_keywords
from nashgym.evaluation.baselines import checked_baselines, shortfalls
from nashgym.evaluation.exploitability import checked_search
from nashgym.evaluation.job import Entry, EvaluationJob
from nashgym.evaluation.metrics import LOWER_BOUND_NOTE, checked_metrics
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.rollout import MetricConfig, Record, concatenate
from nashgym.evaluation.scheduling import OnProgress as OnProgress
from nashgym.evaluation.scheduling import Schedule
from nashgym.policies.factory import (
    Policies,
    PolicyFactory,
    by_name,
    label_of,
    resolve,
    training_seeds,
)
from nashgym.policies.match import own_links
from nashgym.policies.planner import Planner
from nashgym.scenarios.base import FixedGame, Scenario
from nashgym.scenarios.registry import ScenarioLike
from nashgym.solvers.solution import ConvergenceWarning
from nashgym.version import __version__


@checks_keywords
def evaluate(
    policies: Policies,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    episodes: int = 200,
    seed: int = 0,
    *,
    local: bool = False,
    baselines: Collection[str] | None = None,
    opponents: Any = None,
    links: Sequence[int] | None = None,
    metrics: Mapping[str, GameFunction] | None = None,
    rounds: Sequence[int] = (),
    external_regret: bool = True,
    exploitability: bool | Planner = False,
    keep_profiles: bool = False,
    reward: str | GameFunction | None = None,
    observation: str | GameFunction | None = None,
    action: str | None = None,
    max_cycles: int = DEFAULT_CYCLES,
    measurement_noise_db: float | None = None,
    measurement_delay: int | None = None,
    update_probability: float | None = None,
    workers: int | None = None,
    address: str | None = None,
    on_progress: OnProgress | None = None,
) -> Evaluation:
    """Score policies on the same held-out games, which no training seed draws.

    Args:
        policies: A dict from names to policies, or one policy or a list of them. A policy is a
            reference policy's name, an algorithm, "baseline:NAME", a checkpoint's path, a torch
            module, a model with `predict()`, or a callable from observations (links, features)
            to actions (links, size). It may have the hooks `setup(spec)`, `reset()` and
            `observe(rewards)`. In the dict, a list of policies is one policy's training seeds.
        scenario: A name, a TOML path, a `Scenario`, one game, or a function that draws one.
        episodes: How many games each policy plays.
        seed: Picks those games.
        local: Whether each link plays its own copy of a policy, which gets only that link's rows
            and rewards. A centralised policy still gets them all, and is labelled so.
        baselines: Which of "equilibrium", "selected", "wmmse", "best-wmmse" and "optimum" to
            solve and compare sum rates with, and "merit-range" for the metric `selection`. By
            default the first three and the last, where they apply.
        opponents: For mixed play, the policy of every link but `links` (by default, link 0).
        metrics: Your own, by name: functions `(game, x)` of the last round that give one number.
        rounds: More rounds for which `at_round` has intervals, beside 1, 2, 3, 4, 6, 8, 12, ...
        external_regret: Whether to measure it. Leaving it out saves time and memory.
        exploitability: Whether the planner searches for what one link can gain over an episode
            by leaving each policy. That adds the lower bounds `deviation_gain` and
            `exploitability`, and `result.deviation`. A `Planner` sets the effort.
        keep_profiles: Whether to keep every profile that was played, in `result.profiles`.
        reward, observation, action, max_cycles, measurement_noise_db, measurement_delay,
            update_probability: As for `parallel_env`. By default each policy gets the kinds of
            observation and action that it was trained with, or else the scenario's.
        workers, address: The number of local processes, or a Ray address. Results do not depend
            on them. A policy that does not set `batched = True` always runs in this process.
        on_progress: Called with the parts done and their total.

    Returns:
        An `Evaluation`, in which `result[name][metric]` has `mean`, `low` and `high`.

    Example:
        >>> result = nashgym.evaluate(["blind", "damped"], "nash-weak-v0", 50, baselines=[])
        >>> print(f"{result['blind']['relative_nash_conv'].mean:.0%}")
        8%
    """
    options = {
        key: value for key, value in locals().items() if key in OPTIONS and value is not None
    }
    episodes = whole_number("episodes", episodes, 1, limits.MAX_EPISODES)
    env = BatchedEnv(scenario, **options)
    if workers is not None:
        whole_number("workers", workers, maximum=limits.MAX_WORKERS)
    search = checked_search(exploitability, opponents is not None)
    factories: list[PolicyFactory] = []
    entries = [
        Entry(name, PolicyFactory.shared(policy, factories))
        for name, given in by_name(policies).items()
        for policy in training_seeds(given)
    ]
    if keep_profiles:
        _check_room(env, episodes * len(entries))
    kept_rounds = _kept_rounds(rounds, env.max_cycles)
    job = EvaluationJob(
        env.scenario,
        whole_number("seed", seed, 0),
        options,
        MetricConfig(kept_rounds, checked_metrics(metrics), external_regret, keep_profiles),
        checked_baselines(baselines, env),
        local,
        own_links(links, opponents, env.num_links),
        None if opponents is None else PolicyFactory.shared(resolve(opponents), factories),
    )
    schedule = Schedule(job, entries, episodes, search, workers, address, on_progress)
    played, values = schedule.run()

    by_seed: dict[str, list[Record]] = {}
    for entry, record in zip(entries, played, strict=True):
        by_seed.setdefault(entry.name, []).append(record)
    records = {name: concatenate(seeds, axis=0) for name, seeds in by_seed.items()}
    shown = {key: name_of(value) if callable(value) else value for key, value in options.items()}
    setup = {
        "scenario": env.scenario.name,
        "scenario_keys": env.scenario.table,
        "episodes": episodes,
        "seed": job.seed,
        "options": {"max_cycles": env.max_cycles, **vars(env.impairments), **shown},
        "opponents": None if opponents is None else label_of(opponents),
        "links": job.own_links,
        "versions": versions(),
    }
    notes = _notes(schedule.warned, values) + _repeated_games(env.scenario, job.seed, episodes)
    notes += _idle_options(schedule, env, baselines)
    if search is not None:
        setup["exploitability"] = {"effort": search.effort}
        notes.append(LOWER_BOUND_NOTE)
    return Evaluation(plain(setup), records, values, notes).with_caution()


def _kept_rounds(chosen: Sequence[int], last: int) -> list[int]:
    """Two an octave, those chosen, and the last."""
    rounds = {whole_number("rounds", one) for one in np.ravel(chosen)}
    if rounds and max(rounds) > last:
        raise ValueError(f"Round {max(rounds)} comes after the last: max_cycles is {last}.")
    rounds |= {factor << octave for octave in range(last.bit_length()) for factor in (1, 3)}
    return sorted(one for one in {*rounds, last} if one <= last)


def _check_room(env: BatchedEnv, episodes: int) -> None:
    entries = episodes * env.max_cycles * env.num_links * env.action_map.size
    if entries > limits.MAX_BATCH_ENTRIES:
        raise ValueError(
            f"keep_profiles would keep {entries:,} numbers, above the limit of "
            f"{limits.MAX_BATCH_ENTRIES:,}. Use fewer episodes, rounds or policies."
        )


def versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "numba", "gymnasium")}
    return {"nashgym": __version__, "python": platform.python_version(), **libraries}


def _repeated_games(scenario: Scenario, seed: int, episodes: int) -> list[str]:
    """A note, and a warning unless the caller gave one game and so knows it."""
    if not (count := scenario.repeated_games(seed, episodes)):
        return []
    remedy = " To tune, use validation_fraction and split='validation'." if scenario.summary else ""
    text = (
        f"With seed={seed}, {count:,} of the {episodes:,} episodes are games that seed 0 can meet "
        f"too, so they are not fresh.{remedy}"
    )
    if not isinstance(scenario, FixedGame):
        warnings.warn(text, stacklevel=4)
    return [text]


def _idle_options(
    schedule: Schedule, env: BatchedEnv, baselines: Collection[str] | None
) -> list[str]:
    """A note for each option that was given, but that nothing in this evaluation uses."""
    job, reasons = schedule.job, {}
    read = set().union(*(traits.reads for traits in schedule.traits))
    if "reward" not in read and env.reward != "payoff":
        reasons["reward"] = "metrics use payoffs, and no policy has the hook observe(rewards)"
    if "observation" not in read and env.observation != env.scenario.observation:
        reasons["observation"] = "reference policies read measurements, not observations"
    if job.own_links is not None and len(job.own_links) == env.num_links:
        reasons["opponents"] = "the policy plays every link"
    if baselines is not None and len(baselines) and not job.baselines:
        reasons["baselines"] = "a convex game has no sum rate to compare"
    return [f"The option {name} has no effect here: {why}." for name, why in reasons.items()]


def _notes(arisen: Sequence[Warning], baselines: dict[str, Array]) -> list[str]:
    """What a reader of the numbers must know. The caller is warned of it too."""
    missing = shortfalls(baselines)
    warned = {str(warning): warning for warning in arisen}
    if "equilibrium" in missing:
        warned[missing["equilibrium"]] = ConvergenceWarning(missing["equilibrium"])
    for warning in warned.values():
        warnings.warn(warning, stacklevel=4)
    return list(dict.fromkeys([*warned, *missing.values()]))
