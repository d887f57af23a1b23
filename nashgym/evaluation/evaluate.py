"""`evaluate`: every policy on the same held-out channels."""

import platform
import warnings
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from importlib.metadata import version
from typing import Any, NamedTuple

import numpy as np

import nashgym
from nashgym.checks import Array, one_of, whole_number
from nashgym.envs.core import DEFAULT_SCENARIO, Core
from nashgym.evaluation.baselines import BASELINES, relative_distance, shortfalls, solve_baselines
from nashgym.evaluation.documents import plain
from nashgym.evaluation.parallel import run_tasks
from nashgym.evaluation.result import Evaluation, Record
from nashgym.evaluation.rollout import Played, joined, play, rollout
from nashgym.policies.player import Mixed, Player
from nashgym.policies.reference import Uniform, make_player
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario
from nashgym.solvers.solution import ConvergenceWarning

# Episodes go in batches whose size depends on the games alone, never on the number of workers.
MOST_GAMES, MOST_ENTRIES = 100, 2**19


def evaluate(
    policies: Mapping[str, Any] | Sequence[str] | str,
    scenario: ScenarioLike = DEFAULT_SCENARIO,
    episodes: int = 200,
    seed: int = 0,
    *,
    baselines: Collection[str] = BASELINES,
    opponents: Any = None,
    links: Sequence[int] | None = None,
    workers: int | None = None,
    address: str | None = None,
    on_progress: Callable[[int, int], object] | None = None,
    **options: Any,
) -> Evaluation:
    """Score policies at the last step of episodes that no training seed draws.

    Args:
        policies: By name. A policy is a reference policy's name, a model with `predict()`, or a
            callable from observations (links, features) to actions (links, size), whose optional
            `reset()` starts each episode. A list of them is one policy's training seeds.
        baselines: Which of "equilibrium", "selected" and "wmmse" to solve and compare with.
        opponents: For mixed play, the policy of every link but `links` (by default, link 0).
        workers, address: The number of local processes, or a Ray address. Results do not depend
            on them. A policy that may have a memory always runs in this process.
        on_progress: Called with the parts done and their total.
        **options: Those of the environments, such as `observation` and `max_cycles`.
    """
    trial = _Trial(get_scenario(scenario), whole_number("seed", seed, 0), options)
    probe, episodes = trial.core(1), whole_number("episodes", episodes)
    wanted = [baselines] if isinstance(baselines, str) else baselines
    baselines = [one_of("baseline", name, BASELINES) for name in wanted]
    own_links = _own_links(links, opponents, probe.num_links)
    players = {
        name: [_player(run, opponents, own_links) for run in runs]
        for name, runs in named_runs(policies).items()
    }
    everyone = [player for runs in players.values() for player in runs]
    entries = probe.state_space.shape[0]
    size = int(np.clip(MOST_ENTRIES // entries, 1, MOST_GAMES))
    chunks = [range(first, min(first + size, episodes)) for first in range(0, episodes, size)]

    # A policy that may have a memory meets the episodes here and in order.
    local = {n: player for n, player in enumerate(everyone) if not player.portable}
    portable = {n: player for n, player in enumerate(everyone) if player.portable}
    played_here: list[dict[int, Played]] = []
    parts: dict[int, _Part] = {}

    def report() -> None:
        if on_progress is not None:
            on_progress(len(played_here) + len(parts), len(chunks) * (2 if local else 1))

    for chunk in chunks if local else ():
        played_here.append({n: trial.play(player, chunk) for n, player in local.items()})
        report()
    tasks = [partial(trial.run, chunk, portable, baselines) for chunk in chunks]
    for index, part in run_tasks(tasks, workers, address):
        for number, played in played_here[index].items() if local else ():
            part.add(number, played)
        parts[index] = part._replace(unique=np.empty(0))
        report()

    setup = {
        "scenario": trial.scenario.name,
        "scenario_keys": trial.scenario.table,
        "episodes": episodes,
        "seed": trial.seed,
        "options": {"max_cycles": probe.max_cycles, **vars(probe.impairments), **options},
        "opponents": opponents if isinstance(opponents, str | None) else type(opponents).__name__,
        "links": own_links,
        "versions": _versions(),
    }
    return _gathered(plain(setup), players, [parts[index] for index in range(len(chunks))])


def named_runs(policies: Mapping[str, Any] | Sequence[str] | str) -> dict[str, list[Any]]:
    """Each name with its policies, one a training seed."""
    policies = [policies] if isinstance(policies, str) else policies
    if isinstance(policies, Sequence) and all(isinstance(name, str) for name in policies):
        policies = {name: name for name in policies}
    if not (isinstance(policies, Mapping) and policies and all(type(n) is str for n in policies)):
        raise ValueError(f"policies must be a dict from names to policies, got {policies!r:.60}.")
    runs = {n: list(p) if isinstance(p, list | tuple) else [p] for n, p in policies.items()}
    if not all(runs.values()):
        raise ValueError("A list of policies, one for each training seed, must not be empty.")
    return runs


def _own_links(links: Sequence[int] | None, opponents: Any, count: int) -> Array | None:
    if opponents is None:
        if links is not None:
            raise ValueError("links is for mixed play: say who plays the others with opponents.")
        return None
    own = sorted(
        {whole_number("links", link, 0) for link in np.ravel(0 if links is None else links)}
    )
    if not own or own[-1] >= count:
        raise ValueError(f"links must be some of 0 to {count - 1}, got {links!r:.60}.")
    return np.array(own)


def _player(policy: Any, opponents: Any, own_links: Array | None) -> Player:
    player = make_player(policy)
    return player if own_links is None else Mixed(player, make_player(opponents), own_links)


def _versions() -> dict[str, str]:
    libraries = {name: version(name) for name in ("numpy", "numba", "gymnasium")}
    return {"nashgym": nashgym.__version__, "python": platform.python_version(), **libraries}


class _Part(NamedTuple):
    """One batch of episodes: the baselines, and what each player did."""

    sum_rates: dict[str, Array]
    unique: Array
    played: dict[int, Played]
    warned: list[Warning]

    def add(self, number: int, played: Played) -> None:
        played.samples["distance"] = relative_distance(played.profile, self.unique)
        self.played[number] = played._replace(profile=np.empty(0))


@dataclass(frozen=True)
class _Trial:
    scenario: Scenario
    seed: int
    options: dict[str, Any]

    def core(self, games: int, observation: str | None = None) -> Core:
        return Core(self.scenario, games, **{"observation": observation, **self.options})

    def play(self, player: Player, chunk: range) -> Played:
        if player.batched:
            return play(self.core(len(chunk), player.observation), player, self.seed, chunk)
        core = self.core(1, player.observation)
        return joined([play(core, player, self.seed, [episode]) for episode in chunk])

    def run(self, chunk: range, players: Mapping[int, Player], baselines: Sequence[str]) -> _Part:
        # Warnings travel with the result, since a worker's would otherwise be lost.
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", UserWarning)
            played = {number: self.play(player, chunk) for number, player in players.items()}
            core = self.core(len(chunk), "local")
            for _ in rollout(core, Uniform(), self.seed, chunk):
                pass
            part = _Part(*solve_baselines(core.met, baselines, self.scenario.merit_weights), {}, [])
        for number, own in played.items():
            part.add(number, own)
        part.warned.extend(w.message for w in caught if isinstance(w.message, UserWarning))
        return part


def _gathered(
    setup: dict[str, Any], players: Mapping[str, Sequence[Player]], parts: Sequence[_Part]
) -> Evaluation:
    records, first = {}, 0
    for name, runs in players.items():
        numbers, first = range(first, first + len(runs)), first + len(runs)
        played = [joined([part.played[number] for part in parts]) for number in numbers]
        samples = {key: np.array([p.samples[key] for p in played]) for key in played[0].samples}
        curves = {
            key: np.mean([p.curves[key] for p in played], axis=0) / setup["episodes"]
            for key in played[0].curves
        }
        records[name] = Record(runs[0].knows, samples, curves)
    baselines = {
        name: np.concatenate([part.sum_rates[name] for part in parts])
        for name in parts[0].sum_rates
    }
    missing = shortfalls(baselines)
    warned = {str(warning): warning for part in parts for warning in part.warned}
    if "equilibrium" in missing:
        warned[missing["equilibrium"]] = ConvergenceWarning(missing["equilibrium"])
    for warning in warned.values():
        warnings.warn(warning, stacklevel=3)
    return Evaluation(setup, records, baselines, list(dict.fromkeys([*warned, *missing.values()])))
