"""Training policies, and loading trained ones. Each name is imported on first use."""

from importlib import import_module
from typing import Any

_HOMES = {
    "SharedPolicyVecEnv": "vec_env",
    "EvaluationCallback": "callback",
    "train": "training",
    "load_policy": "checkpoint",
    "siso_rates": "rates",
    "mimo_rates": "rates",
}
__all__ = [
    "EvaluationCallback",
    "SharedPolicyVecEnv",
    "load_policy",
    "mimo_rates",
    "siso_rates",
    "train",
]


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return __all__
