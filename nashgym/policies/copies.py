"""Keeping one use of a user's policy from changing another, by copies and by a lock."""

import copy
import functools
import io
import os
import pickle
import random
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import cloudpickle
import numpy as np

_lock = threading.RLock()


def _renew_lock() -> None:
    global _lock
    _lock = threading.RLock()


if hasattr(os, "register_at_fork"):  # the thread that held it does not exist in a forked child
    os.register_at_fork(after_in_child=_renew_lock)


@contextmanager
def one_thread_at_a_time() -> Iterator[None]:
    """Users' objects, the global random generators and the warning filters are all shared."""
    with _lock:
        yield


def loaded_class(module: str, name: str) -> Any:
    """For `isinstance`, without an import: an instance can exist only if its module is loaded."""
    return getattr(sys.modules.get(module), name, ())


def owner_of(policy: Any) -> Any:
    """The object with the state and the hooks, also behind a bound method or a `partial`."""
    while isinstance(policy, functools.partial):
        policy = policy.func
    return getattr(policy, "__self__", policy)


def _sb3_model() -> Any:
    return loaded_class("stable_baselines3.common.base_class", "BaseAlgorithm")


def _generator_classes() -> tuple[Any, ...]:
    ours = np.random.Generator, np.random.RandomState, random.Random
    return (*ours, loaded_class("torch", "Generator"))


class Snapshot:
    """Any object as it is now, from which copies can be made here or in another process.

    Copies made here share its classes and its Stable-Baselines3 models, which play changes not at
    all. With `live_weights` they share torch parameters too, and so follow further training.
    """

    def __init__(self, value: Any, live_weights: bool = False) -> None:
        kept = (type, _sb3_model(), loaded_class("torch.nn", "Parameter") if live_weights else ())
        shared: list[Any] = []
        generators: list[Any] = []
        generator_classes = _generator_classes()

        class Pickler(cloudpickle.Pickler):
            def reducer_override(self, part: Any) -> Any:
                return reduce_lean(part) or super().reducer_override(part)

            def persistent_id(self, part: Any) -> int | None:
                if isinstance(part, generator_classes):
                    generators.append(part)
                if not isinstance(part, kept):
                    return None
                shared.append(part)
                return len(shared) - 1

        file = io.BytesIO()
        with one_thread_at_a_time():
            Pickler(file).dump(value)
        self.content, self.shared, self.generators = file.getvalue(), shared, generators

    def __getstate__(self) -> dict[str, Any]:
        lean = [_lean(part) if isinstance(part, _sb3_model()) else part for part in self.shared]
        return {"content": self.content, "shared": lean, "generators": []}

    def copy(self) -> Any:
        shared = self.shared

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, number: int) -> Any:
                return shared[number]

        return Unpickler(io.BytesIO(self.content)).load()  # made by this object, never by a file


def _lean(model: Any) -> Any:
    """A Stable-Baselines3 model without its environment, log and buffers, which need not pickle."""
    lean = copy.copy(model)
    for name in ("env", "_logger", "rollout_buffer", "replay_buffer"):
        setattr(lean, name, None)
    return lean


def reduce_lean(part: Any) -> tuple[Any, ...] | None:
    """How to pickle a Stable-Baselines3 model or normaliser, without its environment."""
    if isinstance(part, _sb3_model()):
        return object.__new__, (type(part),), vars(_lean(part))
    if isinstance(part, loaded_class("stable_baselines3.common.vec_env", "VecNormalize")):
        # Its own pickle drops two attributes, without which a copy cannot be pickled again.
        state = {key: value for key, value in vars(part).items() if key != "venv"}
        return object.__new__, (type(part),), state | {"class_attributes": {}, "returns": None}
    return None


def module_generators(policy: Any) -> list[Any]:
    """The random generators among the globals of the module that defines a policy."""
    module = sys.modules.get(getattr(owner_of(policy), "__module__", None) or "")
    values = list(vars(module).values()) if module else []
    return [value for value in values if isinstance(value, _generator_classes())]
