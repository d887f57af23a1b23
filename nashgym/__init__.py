"""Spectrum-sharing games as multi-agent environments, with exact distance from equilibrium."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

import gymnasium
import pettingzoo

from nashgym.version import __version__ as __version__

if TYPE_CHECKING:
    from nashgym import algorithms as algorithms
    from nashgym import learning as learning
    from nashgym import sets as sets
    from nashgym.algorithms.merits import InterferenceMerit as InterferenceMerit
    from nashgym.algorithms.merits import Merit as Merit
    from nashgym.algorithms.schedules import Asynchronous as Asynchronous
    from nashgym.envs.graph import as_graph as as_graph
    from nashgym.envs.multi_agent import aec_env as aec_env
    from nashgym.envs.multi_agent import parallel_env as parallel_env
    from nashgym.evaluation.benchmark import benchmark as benchmark
    from nashgym.evaluation.evaluate import evaluate as evaluate
    from nashgym.evaluation.ranking import Benchmark as Benchmark
    from nashgym.evaluation.result import Evaluation as Evaluation
    from nashgym.evaluation.suites import list_scenarios as list_scenarios
    from nashgym.evaluation.sweep import sweep as sweep
    from nashgym.evaluation.training.benchmark import benchmark_training as benchmark_training
    from nashgym.evaluation.training.result import TrainingBenchmark as TrainingBenchmark
    from nashgym.games.base import nash_conv as nash_conv
    from nashgym.games.convex.game import ConvexGame as ConvexGame
    from nashgym.games.mimo.game import MimoGame as MimoGame
    from nashgym.games.siso.game import SisoGame as SisoGame
    from nashgym.games.utilities import EnergyEfficiency as EnergyEfficiency
    from nashgym.games.utilities import Rate as Rate
    from nashgym.games.utilities import Utility as Utility
    from nashgym.games.utilities import WeightedRate as WeightedRate
    from nashgym.policies.lineup import Lineup as Lineup
    from nashgym.policies.link_vector import vector_env as vector_env
    from nashgym.policies.planner import Planner as Planner
    from nashgym.policies.reference import list_policies as list_policies
    from nashgym.scenarios.base import Scenario as Scenario
    from nashgym.scenarios.channel_set import load_channels as load_channels
    from nashgym.scenarios.family import ConvexFamily as ConvexFamily
    from nashgym.scenarios.registry import get_scenario as get_scenario
    from nashgym.scenarios.registry import register_scenario as register_scenario
    from nashgym.solvers.diagnose import diagnose as diagnose
    from nashgym.solvers.solution import ConvergenceWarning as ConvergenceWarning
    from nashgym.solvers.solution import Solution as Solution
    from nashgym.solvers.solve import solve as solve
    from nashgym.solvers.solve import solve_all as solve_all

# Each public name is imported on first use, so a program pays only for what it touches.
_HOMES = {
    "SisoGame": "games.siso.game",
    "MimoGame": "games.mimo.game",
    "ConvexGame": "games.convex.game",
    "ConvexFamily": "scenarios.family",
    "nash_conv": "games.base",
    "Utility": "games.utilities",
    "Rate": "games.utilities",
    "WeightedRate": "games.utilities",
    "EnergyEfficiency": "games.utilities",
    "solve": "solvers.solve",
    "solve_all": "solvers.solve",
    "Solution": "solvers.solution",
    "ConvergenceWarning": "solvers.solution",
    "Asynchronous": "algorithms.schedules",
    "Merit": "algorithms.merits",
    "InterferenceMerit": "algorithms.merits",
    "diagnose": "solvers.diagnose",
    "Scenario": "scenarios.base",
    "list_scenarios": "evaluation.suites",
    "get_scenario": "scenarios.registry",
    "register_scenario": "scenarios.registry",
    "load_channels": "scenarios.channel_set",
    "parallel_env": "envs.multi_agent",
    "aec_env": "envs.multi_agent",
    "vector_env": "policies.link_vector",
    "as_graph": "envs.graph",
    "Planner": "policies.planner",
    "list_policies": "policies.reference",
    "Lineup": "policies.lineup",
    "evaluate": "evaluation.evaluate",
    "Evaluation": "evaluation.result",
    "benchmark": "evaluation.benchmark",
    "Benchmark": "evaluation.ranking",
    "benchmark_training": "evaluation.training.benchmark",
    "TrainingBenchmark": "evaluation.training.result",
    "sweep": "evaluation.sweep",
}
_SUBMODULES = ("algorithms", "sets", "learning")
__all__ = [*_HOMES, *_SUBMODULES]

gymnasium.register(
    "nashgym/InterferenceChannel-v0",
    entry_point="nashgym.envs.joint:InterferenceChannel",
    vector_entry_point="nashgym.envs.threaded:make_vector",
)
gymnasium.register("nashgym/SingleLink-v0", entry_point="nashgym.policies.single_link:SingleLink")
pettingzoo.register(
    "parallel", "nashgym/InterferenceChannel-v0", "nashgym.envs.multi_agent:parallel_env"
)
pettingzoo.register("aec", "nashgym/InterferenceChannel-v0", "nashgym.envs.multi_agent:aec_env")


def __getattr__(name: str) -> Any:
    if name in _SUBMODULES:
        return import_module(f"{__name__}.{name}")
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted([*__all__, "__version__"])
