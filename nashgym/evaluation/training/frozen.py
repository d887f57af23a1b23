"""A yielded policy as it was when yielded, wherever its weights live.

Pickle names a module's functions and classes, and leaves their globals and attributes behind. So
here all the user's code goes by value, and comes back as new objects that share nothing with the
learner's. Only this process and its caller ever load these bytes, and no file holds them.
"""

import io
import pickle
import sys
import threading
from contextlib import ExitStack, suppress
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any, NamedTuple

import cloudpickle

from nashgym.evaluation.fingerprint import fingerprint, is_library_module
from nashgym.policies.copies import reduce_lean
from nashgym.policies.trained.base import TrainedPolicy

# Their models are recognised by class, so they stay libraries even if installed from a clone.
_FRAMEWORKS = ("gymnasium", "sb3_contrib", "stable_baselines3", "tensordict", "torch", "torchrl")
_LOCKS = type(threading.Lock()), type(threading.RLock())


class FrozenPolicy(NamedTuple):
    content: bytes
    trained_steps: int  # the most that any model within it says that it has been trained for
    training: frozenset[str]  # how those that say so were trained

    def copy(self) -> Any:
        return pickle.loads(self.content)

    def for_caller(self) -> Any:
        """A copy, which is an instance of the caller's own class if that is still the same."""
        policy = self.copy()
        kind = type(policy)
        own = getattr(sys.modules.get(kind.__module__), kind.__name__, kind)
        if own is not kind and fingerprint(own).text == fingerprint(kind).text:
            with suppress(TypeError, AttributeError):  # it has slots, or is frozen
                policy.__class__ = own
        return policy


def freeze(policy: Any, modules_by_value: bool = True) -> FrozenPolicy:
    """Without `modules_by_value`, what can be imported is only named, and so stays live."""
    with ExitStack() as registrations:
        pickler = _Pickler(file := io.BytesIO(), registrations if modules_by_value else None)
        pickler.dump(policy)
    return FrozenPolicy(file.getvalue(), pickler.trained_steps, frozenset(pickler.training))


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO, registrations: ExitStack | None) -> None:
        super().__init__(file)
        self.registrations, self.trained_steps = registrations, 0
        self.training: set[str] = set()

    def reducer_override(self, part: Any) -> Any:
        if isinstance(part, ModuleType) and self._goes_by_value(part):
            # Not as a module, which a later copy would find again by its name.
            members = {name: one for name, one in vars(part).items() if not name.startswith("__")}
            return SimpleNamespace, (), members
        if isinstance(part, type | FunctionType):
            self._register(sys.modules.get(part.__module__))
        elif isinstance(part, _LOCKS):
            return _Lock, ()
        elif isinstance(part, TrainedPolicy):
            self.trained_steps = max(self.trained_steps, part.trained_steps)
            self.training.add(part.training)
        elif lean := reduce_lean(part):
            self.trained_steps = max(self.trained_steps, vars(part).get("num_timesteps", 0))
            return lean
        reduced = super().reducer_override(part)
        if isinstance(part, type) and reduced is not NotImplemented and len(reduced) > 2:
            # Without this key, cloudpickle makes a new class, and does not write to the original.
            make, (*arguments, _key, extra), *rest = reduced
            return make, (*arguments, None, extra), *rest
        return reduced

    def _goes_by_value(self, module: ModuleType) -> bool:
        return (
            self.registrations is not None
            and str(getattr(module, "__file__", None) or ".py").endswith(".py")
            and module.__name__ in sys.modules
            and not is_library_module(module.__name__)
            and module.__name__.partition(".")[0] not in _FRAMEWORKS
        )

    def _register(self, module: ModuleType | None) -> None:
        if self.registrations is None or module is None or not self._goes_by_value(module):
            return
        if module.__name__ not in cloudpickle.list_registry_pickle_by_value():
            cloudpickle.register_pickle_by_value(module)
            self.registrations.callback(cloudpickle.unregister_pickle_by_value, module)


class _Lock:
    """Stands in for a lock that guards a policy's weights. Each copy has its own."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Lock, ()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._lock, name)

    def __enter__(self) -> bool:
        return self._lock.acquire()

    def __exit__(self, *_: object) -> None:
        self._lock.release()
