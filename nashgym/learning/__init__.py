"""Training with Stable-Baselines3. Each name is imported on first use."""

from importlib import import_module
from typing import Any

_HOMES = {
    "SharedPolicyVecEnv": "vec_env",
    "EvaluationCallback": "callback",
    "train": "training",
    "load_policy": "checkpoint",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return sorted(_HOMES)
