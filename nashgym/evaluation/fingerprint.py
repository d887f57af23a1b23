"""A fingerprint of an object's code and data that is the same in every process.

Pickles will not do: they name a function without its code, and hold addresses, file names and
the order of sets. Installed libraries count by name alone; the user's own code counts in full.
"""

import dis
import hashlib
import io
import itertools
import random
import re
import sys
import sysconfig
import types
from collections.abc import Iterator
from functools import cache, cached_property
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from gymnasium import Space

from nashgym.step_budget import SHORTEST_SYSTEM_ENTROPY

_ATOMS = (type(None), bool, int, float, complex, str, bytes, bytearray, range, type(...))
_LIBRARY_ROOTS = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
_ADDRESS = re.compile(" at 0x[0-9a-fA-F]+>")  # in the text of an object, kept as a label
_DEEPEST = 100  # well within Python's own limit on recursion


class Fingerprint(NamedTuple):
    text: str
    repeatable: bool  # false if the object holds a random generator that has no seed of its own
    has_our_objects: bool  # if so, it may differ between releases, whose internals differ


def fingerprint(value: Any) -> Fingerprint:
    """Equal for objects with equal code and data, whatever their addresses and files."""
    hasher = _Hasher()
    return Fingerprint(hasher.digest(value, 0).hex(), hasher.repeatable, hasher.has_our_objects)


def reachable(value: Any) -> list[Any]:
    """The objects that count in its fingerprint, apart from plain numbers and text."""
    hasher = _Hasher()
    hasher.digest(value, 0)
    return [found for found, _ in hasher.known.values()]


class _Hasher:
    def __init__(self) -> None:
        # Each object is kept with its digest, so that no other can take its id.
        self.known: dict[int, tuple[Any, bytes]] = {}
        self.repeatable, self.has_our_objects = True, False

    def digest(self, value: Any, depth: int) -> bytes:
        if type(value) in _ATOMS:
            text = hex(value) if type(value) is int else repr(value)
            return hashlib.sha256(_ADDRESS.sub(">", text).encode()).digest()
        if id(value) in self.known:
            return self.known[id(value)][1]
        if depth > _DEEPEST:
            return b"too deep"
        self.known[id(value)] = value, b"a cycle"
        total = hashlib.sha256()
        for piece in self._pieces(value, depth + 1):
            total.update(piece)
        self.known[id(value)] = value, total.digest()
        return total.digest()

    def _pieces(self, value: Any, depth: int) -> Iterator[Any]:
        if type(value) in (np.ndarray, np.memmap) and not value.dtype.hasobject:
            yield f"array {value.dtype} {value.shape}".encode()
            yield np.ascontiguousarray(value).reshape(-1).view(np.uint8)
        elif type(value) in (list, tuple):
            yield b"sequence"
            yield from (self.digest(item, depth) for item in value)
        elif type(value) in (set, frozenset):
            yield b"set"
            yield from sorted(self.digest(item, depth) for item in value)
        elif type(value) in (dict, types.MappingProxyType):
            yield b"mapping"
            keyed = [(self.digest(key, depth), item) for key, item in list(value.items())]
            for key, item in sorted(keyed, key=lambda pair: pair[0]):
                yield key + self.digest(item, depth)
        elif _is_unseeded(value):
            self.repeatable = False
            yield b"a generator that starts somewhere else in every process"
        else:
            self.has_our_objects |= type(value).__module__.startswith("nashgym.")
            yield b"object"
            yield from (self.digest(part, depth) for part in _parts(value))


def _parts(value: Any) -> tuple[Any, ...]:
    """The simpler objects that make `value` what it is."""
    if isinstance(value, types.ModuleType):
        return ("module", value.__name__)
    if isinstance(value, type):
        return _class_parts(value)
    if isinstance(value, types.FunctionType):
        return _function_parts(value)
    if isinstance(value, types.CodeType):
        return _code_parts(value)
    if isinstance(value, types.MethodType):
        return value.__func__, value.__self__
    if isinstance(value, property):
        return value.fget, value.fset
    if isinstance(value, cached_property):
        return (value.func,)
    if isinstance(value, staticmethod | classmethod):
        return (value.__func__,)
    if isinstance(value, io.TextIOWrapper):
        return ("a log",)
    if isinstance(value, np.random.BitGenerator):
        return (value.state,)
    return _model_parts(value) or _instance_parts(value)


@cache
def is_library(file: str) -> bool:
    path = Path(file)
    installed = not {"site-packages", "dist-packages"}.isdisjoint(path.parts)
    return installed or file.startswith("<frozen") or any(map(path.is_relative_to, _LIBRARY_ROOTS))


def is_library_module(name: str) -> bool:
    if name == "__main__" or name not in sys.modules:
        return False
    file = getattr(sys.modules[name], "__file__", None)
    return is_library(file) if file else name.partition(".")[0] in sys.stdlib_module_names


def _class_parts(cls: type) -> tuple[Any, ...]:
    if is_library_module(cls.__module__):
        return cls.__module__.partition(".")[0], cls.__qualname__
    # Python and pickle keep their own notes on a class under such names.
    members = {
        name: member
        for name, member in vars(cls).items()
        if isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc_"))
    }
    for name in ("__annotate__", "__annotate_func__"):  # Python 3.14's, which hold the line number
        members.pop(name, None)
    return cls.__name__, cls.__bases__, members


def _code_parts(code: types.CodeType) -> tuple[Any, ...]:
    if "__firstlineno__" not in code.co_names:
        return code.co_code, code.co_consts, code.co_names
    # From Python 3.13, the body of a class loads its line number and stores it under that name.
    pairs = itertools.pairwise(dis.get_instructions(code))
    return tuple((op.opname, op.argval) for op, then in pairs if then.argval != "__firstlineno__")


def _function_parts(function: types.FunctionType) -> tuple[Any, ...]:
    code, captured = function.__code__, []
    for cell in function.__closure__ or ():
        try:
            captured.append(cell.cell_contents)
        except ValueError:  # not yet assigned
            captured.append(None)
    if is_library(code.co_filename):
        return code.co_qualname, captured
    names = names_in(code)
    used = {name: function.__globals__[name] for name in names if name in function.__globals__}
    of_modules = [_members_named(one, names) for one in (*captured, *map(used.get, sorted(used)))]
    defaults = function.__defaults__, function.__kwdefaults__
    used.pop("__file__", None)
    used.pop("__name__", None)
    return code, defaults, captured, used, [one for one in of_modules if one], vars(function)


def names_in(code: types.CodeType) -> set[str]:
    inner = (names_in(one) for one in code.co_consts if isinstance(one, types.CodeType))
    return set(code.co_names).union(*inner)


def _members_named(module: Any, names: set[str]) -> dict[str, Any]:
    """What code with these `names` can reach in a user's module, as in `tools.maths.softmax`."""
    if not isinstance(module, types.ModuleType) or is_library_module(module.__name__):
        return {}
    found = {name: member for name, member in vars(module).items() if name in names}
    return {name: _members_named(one, names - {name}) or one for name, one in found.items()}


def _is_unseeded(value: Any) -> bool:
    shared = (np.random.random.__self__, random.random.__self__)  # type: ignore[attr-defined]
    if any(value is one for one in shared):
        return True
    bits = value._bit_generator if isinstance(value, np.random.RandomState) else value
    if not isinstance(bits, np.random.BitGenerator):
        return False
    entropy = getattr(bits.seed_seq, "entropy", None)
    return isinstance(entropy, int) and entropy >= SHORTEST_SYSTEM_ENTROPY


def _is_a(value: Any, module: str, name: str) -> bool:
    """Without importing `module`: if nobody has, `value` cannot come from it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def _model_parts(value: Any) -> tuple[Any, ...]:
    """Models also hold clocks, logs, environments and their last batch, none of which counts."""
    if _is_a(value, "torch", "Tensor"):
        tensor = value.detach().cpu().to_dense()
        return ((tensor.double() if tensor.is_floating_point() else tensor).numpy(force=True),)
    if _is_a(value, "torch.jit", "ScriptModule"):
        return getattr(value, "code", None), dict(value.state_dict()), list(value.children())
    if _is_a(value, "stable_baselines3.common.base_class", "BaseAlgorithm"):
        return type(value), value.policy, value.get_vec_normalize_env()
    if _is_a(value, "stable_baselines3.common.policies", "BaseModel"):
        layers = [(type(layer), layer.extra_repr()) for layer in value.modules()]
        return layers, dict(value.state_dict()), value.observation_space, value.action_space
    if _is_a(value, "stable_baselines3.common.vec_env", "VecNormalize"):
        return getattr(value, "obs_rms", None), value.norm_obs, value.clip_obs, value.epsilon
    if isinstance(value, Space):
        return type(value), {k: v for k, v in vars(value).items() if k != "_np_random"}
    return ()


def _instance_parts(value: Any) -> tuple[Any, ...]:
    """What pickle would keep, so that a class can leave things out with `__getstate__`."""
    cls, attributes = type(value), getattr(value, "__dict__", {})
    if "__wrapped__" in attributes and is_library_module(cls.__module__):  # cached or compiled
        return cls, attributes["__wrapped__"]
    try:
        reduced = value.__reduce_ex__(4)
    except Exception:  # a lock, or whatever else a class refuses in its own way
        return cls, attributes
    if isinstance(reduced, str):
        return cls, reduced
    _, arguments, state, items, pairs = (*reduced, None, None, None)[:5]
    if isinstance(state, dict):
        cached = {k for k in state if isinstance(getattr(cls, str(k), None), cached_property)}
        state = {key: item for key, item in state.items() if key not in cached}
    return cls, arguments, state or None, list(items or ()), list(pairs or ())
