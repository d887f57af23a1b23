"""Spectrum-sharing games as multi-agent environments, with exact distance from equilibrium."""

from importlib import import_module
from typing import Any

import gymnasium
import pettingzoo

__version__ = "0.1.0"

# Each public name is imported on first use, so a program pays only for what it touches.
_HOMES = {
    "SisoGame": "games.siso.game",
    "MimoGame": "games.mimo.game",
    "ConvexGame": "games.convex.game",
    "nash_conv": "games.base",
    "solve": "solvers.solve",
    "solve_all": "solvers.solve",
    "Solution": "solvers.solution",
    "ConvergenceWarning": "solvers.solution",
    "Asynchronous": "solvers.schedules",
    "Merit": "solvers.merits",
    "InterferenceMerit": "solvers.merits",
    "diagnose": "solvers.diagnose",
    "Scenario": "scenarios.base",
    "list_scenarios": "scenarios.registry",
    "get_scenario": "scenarios.registry",
    "register_scenario": "scenarios.registry",
    "load_channels": "scenarios.files.load",
    "parallel_env": "envs.multi_agent",
    "aec_env": "envs.multi_agent",
    "list_policies": "policies.reference",
    "evaluate": "evaluation.evaluate",
    "Evaluation": "evaluation.result",
    "sweep": "evaluation.sweep",
}
_SUBMODULES = ("sets", "learning")

gymnasium.register(
    "nashgym/InterferenceChannel-v0",
    entry_point="nashgym.envs.joint:InterferenceChannel",
    vector_entry_point="nashgym.envs.joint:VectorChannel",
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
    return sorted([*_HOMES, *_SUBMODULES, "__version__"])
