"""What a sweep will evaluate, and how a stored sweep is recognised as the same one.

Three records tell it from any other: a description of its plain arguments, a fingerprint of each
object, and a short rollout of each policy.
"""

import inspect
import itertools
import math
import warnings
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from typing import Any

import numpy as np

from nashgym.checks import one_of, whole_number
from nashgym.documents import plain
from nashgym.envs.core import BatchedEnv
from nashgym.envs.options import OPTIONS
from nashgym.evaluation.evaluate import evaluate
from nashgym.evaluation.fingerprint import Fingerprint, fingerprint
from nashgym.evaluation.result import Evaluation
from nashgym.limits import MAX_SEEDS, MAX_SWEEP_POINTS
from nashgym.policies.factory import PolicyFactory, by_name, resolve, training_seeds
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.registry import ScenarioLike, get_scenario

Curves = dict[str, list[float]]

_DEFAULTS = {
    name: parameter.default
    for name, parameter in inspect.signature(evaluate).parameters.items()
    if name == "episodes" or parameter.kind is parameter.KEYWORD_ONLY
}
_USUAL_BASELINES = ["equilibrium", "selected", "wmmse"]


class SweepPlan:
    """A sweep's arguments, checked so that a bad value fails now and not hours in.

    Attributes:
        settings: Each combination of the parameters' values.
        variants: For each, its scenario and its options of the environment.
        portable: Whether every object can be copied, and so be sent to another process.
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
        for name in arguments:
            one_of("argument", name, _DEFAULTS)
        self.grid = {key: _listed(key, some, MAX_SWEEP_POINTS) for key, some in parameters.items()}
        for key in self.grid.keys() & without_defaults(_described(arguments)).keys() & {*OPTIONS}:
            warnings.warn(f"The argument {key} has no effect: the sweep varies it.", stacklevel=3)
        self.seeds = [whole_number("seeds", one, 0) for one in _listed("seeds", seeds, MAX_SEEDS)]
        count = math.prod(map(len, self.grid.values())) * len(self.seeds)
        whole_number("The combinations of parameters and seeds", count, maximum=MAX_SWEEP_POINTS)
        self.runs = {name: training_seeds(entry) for name, entry in by_name(policies).items()}
        self.arguments = arguments
        self.base = get_scenario(scenario)
        combinations = itertools.product(*self.grid.values())
        self.settings = [dict(zip(self.grid, values, strict=True)) for values in combinations]
        self.variants = [_variant(self.base, setting) for setting in self.settings]
        self._runs = {name: list(map(_factory, runs)) for name, runs in self.runs.items()}
        self._arguments = _factories(arguments)
        self._options = [_factories(options) for _, options in self.variants]
        groups = [*self._runs.values(), *(s.values() for s in (self._arguments, *self._options))]
        self.portable = not any(factory.copy_error for factory in itertools.chain(*groups))

    def task(self, setting: int, seed: int) -> Callable[[], Evaluation]:
        arguments = self._arguments | self._options[setting]
        return partial(_evaluate, self._runs, self.variants[setting][0], arguments, seed=seed)

    def matches(self, result: Evaluation, setting: int, seed: int) -> bool:
        """Whether `result` is labelled as that evaluation of this sweep."""
        scenario, options = self.variants[setting]
        keys = {**(scenario.table or {}), **{k: v for k, v in options.items() if v is not None}}
        stored = (result.setup.get("scenario_keys") or {}) | (result.setup.get("options") or {})
        # Only keys that the sweep varies are compared, as a result may spell out defaults.
        varied = {key.partition(".")[0] for key in self.grid} & set(keys) & set(stored)
        same = all(plain(keys[key]) == stored[key] for key in varied if _is_plain(keys[key]))
        return same and result.setup.get("seed") == seed and list(result) == list(self.runs)

    def description(self) -> dict[str, Any]:
        """The names and numbers, as JSON."""
        return {
            "parameters": _described(list(self.grid.items())),
            "arguments": without_defaults(_described(self.arguments)),
            "policies": _described(list(self.runs.items())),
            "scenario_keys": _described(self.base.table),
        }

    @cached_property
    def fingerprints(self) -> dict[str, Fingerprint]:
        """Of the code and data of everything that `description` cannot spell out."""
        given = {policy_label(name): runs for name, runs in self.runs.items()}
        given |= {f"argument {key}": value for key, value in self.arguments.items()}
        if self.arguments.get("opponents") is not None:  # a path stands for its weights
            given["argument opponents"] = resolve(self.arguments["opponents"])
        given |= {f"parameter {key}": values for key, values in self.grid.items()}
        given["the scenario"] = [
            scenario if scenario.table is None or "data" in scenario.table else scenario.table
            for scenario, _ in self.variants
        ]
        return {name: fingerprint(value) for name, value in given.items() if not _is_plain(value)}

    def probe_rollout(self) -> dict[str, Curves]:
        """How each policy plays two steps, which shows even a change in a file that it reads.

        A policy that is known to play otherwise in the next process is left out, and so are all
        if playing might change an object that cannot be copied.
        """
        unseeded = {name for name, one in self.fingerprints.items() if not one.repeatable}
        if not (self.portable and unseeded <= set(map(policy_label, self.runs))):
            return {}
        given = self._arguments | self._options[0]
        kept = {
            key: given[key] for key in (*OPTIONS, "opponents", "links", "local") if key in given
        }
        short = {"episodes": 1, "max_cycles": 2, "baselines": [], "external_regret": False}
        with warnings.catch_warnings(action="ignore"):  # the sweep itself will give them
            result = _evaluate(self._runs, self.variants[0][0], kept, **short)
        return {
            name: {key: np.nan_to_num(curve).tolist() for key, curve in record.curves.items()}
            for name, record in result.records.items()
            if policy_label(name) not in unseeded
        }


def without_defaults(arguments: Any) -> Any:
    """Described arguments, less those that say what leaving them out would."""
    if not isinstance(arguments, dict):
        return arguments
    usual = [*_described(_DEFAULTS).items(), ("baselines", _USUAL_BASELINES)]
    return {key: value for key, value in arguments.items() if (key, value) not in usual}


def policy_label(name: str) -> str:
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
    BatchedEnv(scenario, **options)
    return scenario, options


def _factory(value: Any) -> PolicyFactory:
    return PolicyFactory(value, copies_only=True)


def _factories(values: Mapping[str, Any]) -> dict[str, PolicyFactory]:
    return {key: _factory(value) for key, value in values.items()}


def _evaluate(
    runs: Mapping[str, list[PolicyFactory]],
    scenario: Scenario,
    given: Mapping[str, PolicyFactory],
    **fixed: Any,
) -> Evaluation:
    policies = {name: [factory.make() for factory in some] for name, some in runs.items()}
    arguments = {key: factory.make() for key, factory in given.items()}
    return evaluate(policies, scenario, workers=1, **arguments | fixed)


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
