"""`evaluate`: every policy on the same held-out channels."""

import itertools
import platform
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import replace
from functools import partial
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
from nashgym.evaluation.job import BatchResult, EvaluationJob, kept_warnings
from nashgym.evaluation.metrics import checked_metrics
from nashgym.evaluation.parallel import run_tasks
from nashgym.evaluation.result import Evaluation
from nashgym.evaluation.rollout import MetricConfig, concatenate
from nashgym.policies.factory import (
    Policies,
    PolicyFactory,
    by_name,
    label_of,
    resolve,
    training_seeds,
)
from nashgym.policies.match import own_links
from nashgym.scenarios.registry import ScenarioLike
from nashgym.solvers.solution import ConvergenceWarning
from nashgym.version import __version__

# Episodes go in batches whose size depends on the games alone, never on the number of workers.
MOST_GAMES, MOST_ENTRIES = 100, 2**19

OnProgress = Callable[[int, int], object]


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
    factories: list[PolicyFactory] = []
    entries = {
        name: [PolicyFactory.shared(policy, factories) for policy in training_seeds(entry)]
        for name, entry in by_name(policies).items()
    }
    if keep_profiles:
        _check_room(env, episodes * sum(map(len, entries.values())))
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
    size = int(np.clip(MOST_ENTRIES // env.state_space.shape[0], 1, MOST_GAMES))
    batches = [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]
    everyone = [factory for seeds in entries.values() for factory in seeds]
    results = _run_batches(job, env, everyone, batches, workers, address, on_progress)

    played = (concatenate(own, axis=1) for own in zip(*(r.records for r in results), strict=True))
    records = {
        name: concatenate([next(played) for _ in seeds], axis=0) for name, seeds in entries.items()
    }
    solved = [result.baselines for result in results]
    values = {name: np.concatenate([own[name] for own in solved]) for name in solved[0]}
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
    return Evaluation(plain(setup), records, values, _notes(results, values)).with_caution()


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


def _run_batches(
    job: EvaluationJob,
    env: BatchedEnv,
    factories: Sequence[PolicyFactory],
    batches: Sequence[range],
    workers: int | None,
    address: str | None,
    on_progress: OnProgress | None,
) -> list[BatchResult]:
    """Share the batches among workers. A policy that may have a memory plays here, in order."""
    opponents = job.opponents
    stays_here = [
        not job.match(env, factory.policy, opponents and opponents.policy).portable
        or bool(factory.copy_error or (opponents and opponents.copy_error))
        for factory in factories
    ]
    done, total = itertools.count(1), len(batches) * (sum(stays_here) + 1)

    def report() -> None:
        if on_progress is not None:
            on_progress(next(done), total)

    warned: list[Warning] = []
    with kept_warnings(warned):
        staying = np.flatnonzero(stays_here).tolist()
        here = {n: job.play(factories[n], batches, report) for n in staying}
    if all(stays_here):
        job = replace(job, opponents=None)  # they may be impossible to send
    tasks = []
    for index, batch in enumerate(batches):
        work = [here[n][index] if n in here else one for n, one in enumerate(factories)]
        tasks.append(partial(job.run, batch, work))
    results = {}
    for index, result in run_tasks(tasks, workers, address):
        results[index] = result._replace(warned=warned + result.warned)
        report()
    return [results[index] for index in range(len(batches))]


def _notes(results: Sequence[BatchResult], baselines: dict[str, Array]) -> list[str]:
    """What a reader of the numbers must know. The caller is warned of it too."""
    missing = shortfalls(baselines)
    warned = {str(warning): warning for result in results for warning in result.warned}
    if "equilibrium" in missing:
        warned[missing["equilibrium"]] = ConvergenceWarning(missing["equilibrium"])
    for warning in warned.values():
        warnings.warn(warning, stacklevel=4)
    return list(dict.fromkeys([*warned, *missing.values()]))
