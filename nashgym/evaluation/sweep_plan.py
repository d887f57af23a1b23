"""What a sweep will evaluate, and the three records that tell it from any other sweep."""

import itertools
import math
import pickle
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import cloudpickle
import numpy as np

from nashgym.checks import whole_number
from nashgym.documents import plain
from nashgym.envs.core import Core
from nashgym.envs.options import OPTIONS
from nashgym.evaluation.digest import Digest, digest
from nashgym.evaluation.entrants import named_runs
from nashgym.evaluation.evaluate import evaluate
from nashgym.evaluation.result import Evaluation
from nashgym.limits import MAX_SEEDS, MAX_SWEEP_POINTS
from nashgym.policies.lookup import make_player
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario

Curves = dict[str, list[float]]


class Plan:
    """A sweep's arguments, checked so that a bad value fails now and not hours in.

    Attributes:
        settings: Each combination of the parameters' values.
        variants: For each, its scenario and its options of the environment.
    """

    def __init__(
        self,
        policies: Any,
        scenario: ScenarioLike,
        parameters: Mapping[str, Iterable[Any]] | None,
        seeds: Iterable[int],
        arguments: dict[str, Any],
    ) -> None:
        parameters = {} if parameters is None else parameters
        if not (isinstance(parameters, Mapping) and all(isinstance(k, str) for k in parameters)):
            raise ValueError(f"parameters must map keys to lists, got {parameters!r:.60}.")
        if "seed" in arguments:
            raise ValueError("A sweep takes a list of seeds, such as seeds=[0, 1], and no seed.")
        self.grid = {key: _listed(key, some, MAX_SWEEP_POINTS) for key, some in parameters.items()}
        self.seeds = [whole_number("seeds", one, 0) for one in _listed("seeds", seeds, MAX_SEEDS)]
        count = math.prod(map(len, self.grid.values())) * len(self.seeds)
        whole_number("The combinations of parameters and seeds", count, maximum=MAX_SWEEP_POINTS)
        self.runs, self.arguments = named_runs(policies), arguments
        self.base = get_scenario(scenario)
        combinations = itertools.product(*self.grid.values())
        self.settings = [dict(zip(self.grid, values, strict=True)) for values in combinations]
        self.variants = [_variant(self.base, setting) for setting in self.settings]
        self._snapshot = cloudpickle.dumps((self.runs, arguments))

    def task(self, setting: int, seed: int) -> Callable[[], Evaluation]:
        return partial(_evaluate, self._snapshot, *self.variants[setting], seed)

    def gave(self, result: Evaluation, setting: int, seed: int) -> bool:
        """Whether `result` is labelled as that evaluation of this sweep."""
        scenario, options = self.variants[setting]
        keys = {**(scenario.table or {}), **options}
        stored = (result.setup.get("scenario_keys") or {}) | (result.setup.get("options") or {})
        # Only keys that the sweep varies are compared, as a result may spell out defaults.
        varied = {key.partition(".")[0] for key in self.grid} & set(keys) & set(stored)
        same = all(plain(keys[key]) == stored[key] for key in varied if _is_plain(keys[key]))
        return same and result.setup.get("seed") == seed and list(result) == list(self.runs)

    def description(self) -> dict[str, Any]:
        """The names and numbers, as JSON."""
        return {
            "parameters": _described(list(self.grid.items())),
            "arguments": _described(self.arguments),
            "policies": _described(list(self.runs.items())),
            "scenario_keys": _described(self.base.table),
        }

    @cached_property
    def digests(self) -> dict[str, Digest]:
        """Of the code and data of everything that `description` cannot spell out."""
        given = {_policy(name): runs for name, runs in self.runs.items()}
        given |= {f"argument {key}": value for key, value in self.arguments.items()}
        given |= {f"parameter {key}": values for key, values in self.grid.items()}
        given["the scenario"] = [
            scenario if scenario.table is None or "data" in scenario.table else scenario.table
            for scenario, _ in self.variants
        ]
        return {name: digest(value) for name, value in given.items() if not _is_plain(value)}

    def trial(self) -> dict[str, Curves]:
        """How each policy plays two steps. This sees what no digest can, such as a file it reads.

        A policy that is known to play otherwise in the next process is left out.
        """
        unseeded = {name for name, one in self.digests.items() if not one.repeatable}
        if not unseeded <= set(map(_policy, self.runs)):
            return {}
        scenario, options = self.variants[0]
        runs, arguments = pickle.loads(self._snapshot)
        kept = {k: v for k, v in arguments.items() if k in (*OPTIONS, "opponents", "links")}
        short = {"episodes": 1, "max_cycles": 2, "baselines": [], "workers": 1}
        with warnings.catch_warnings(action="ignore"):  # the sweep itself will give them
            result = evaluate(runs, scenario, **kept | options | short)
        return {
            name: {key: np.nan_to_num(curve).tolist() for key, curve in record.curves.items()}
            for name, record in result.records.items()
            if _policy(name) not in unseeded
        }

    def first_sum_rates(self) -> list[float]:
        """What a folder of version 1 kept: one step of equal power, and of each batched policy."""
        batched = [p for runs in self.runs.values() for p in runs if getattr(p, "batched", False)]
        rates = []
        for player in map(make_player, ("uniform", *batched)):
            core = Core(self.variants[0][0], observation=player.observation)
            observations = core.reset([np.random.default_rng(0)])
            player.start(core, np.arange(core.num_links))
            core.step(player.act(core, observations))
            rates.append(float(core.rates.sum()))
        return rates

    def unseen_by_version_one(self) -> list[str]:
        """The objects that `first_sum_rates` says nothing of."""
        seen = {"the scenario"} | {
            _policy(name)
            for name, runs in self.runs.items()
            if all(getattr(policy, "batched", False) for policy in runs)
        }
        return [name for name in self.digests if name not in seen]


def _policy(name: str) -> str:
    return f"policy {name!r}"


def _listed(name: str, values: Any, most: int) -> list[Any]:
    try:
        listed = [] if isinstance(values, str) else list(itertools.islice(values, most + 1))
    except TypeError:
        listed = []
    if not listed:
        raise ValueError(f"{name} must be a list of values to try, got {values!r:.60}.")
    if len(listed) > most:
        raise ValueError(f"{name} has more values than the limit of {most:,}.")
    if isinstance(values, set | frozenset):  # whose order is another in every process
        listed.sort(key=lambda value: value if isinstance(value, int | float) else repr(value))
    return [_without_numpy(value) for value in listed]


def _without_numpy(value: Any) -> Any:
    if isinstance(value, np.ndarray | np.generic):
        return value.tolist()
    if type(value) in (list, tuple):
        return [_without_numpy(item) for item in value]
    if isinstance(value, Mapping):
        return {key: _without_numpy(item) for key, item in value.items()}
    return value


def _variant(base: Scenario, setting: Mapping[str, Any]) -> tuple[Scenario, dict[str, Any]]:
    options = {key: value for key, value in setting.items() if key in OPTIONS}
    scenario = get_scenario(base, **{k: v for k, v in setting.items() if k not in options})
    Core(scenario, **options)
    return scenario, options


def _evaluate(copies: bytes, scenario: Scenario, options: dict[str, Any], seed: int) -> Evaluation:
    policies, arguments = pickle.loads(copies)  # made by this very sweep, never read from a file
    return evaluate(policies, scenario, seed=seed, workers=1, **arguments | options)


_AN_OBJECT = "a policy"  # version 1's word, when nothing else could be an object


def _described(value: Any) -> Any:
    value = _without_numpy(value)
    if isinstance(value, dict):
        return {str(key): _described(item) for key, item in value.items()}
    if isinstance(value, list | range):
        return [_described(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return repr(value)
    return value if isinstance(value, str | int | float | None) else _AN_OBJECT


def _is_plain(value: Any) -> bool:
    def spelt_out(item: Any) -> bool:
        if isinstance(item, dict | list):
            return all(map(spelt_out, item.values() if isinstance(item, dict) else item))
        return bool(item != _AN_OBJECT)

    return spelt_out(_described(value))
