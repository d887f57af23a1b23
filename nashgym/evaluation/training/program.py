"""The one rule for "the same program", by which runs of one name are resumed and joined.

Two learners are different programs if any of the user's code that they reach differs, or a plain
argument that they were given. What else they hold, such as globals, closures and lists, may be
state that changes as they run, so a difference there is only a doubt, which goes into the notes.
"""

import dis
import functools
import importlib.machinery
import platform
import sys
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import CodeType, FunctionType
from typing import Any

import numpy as np

from nashgym.evaluation.fingerprint import fingerprint, is_library, reachable
from nashgym.policies.copies import owner_of
from nashgym.version import __version__

_PLAIN = (type(None), bool, int, float, complex, str, bytes, np.generic)


@dataclass(frozen=True)
class Program:
    """Fingerprints of a learner's code and of all that it holds, and what ran it."""

    code: str
    data: str
    python: str
    nashgym: str


def program_of(learner: Any) -> Program:
    functions = users_functions(learner)
    nested = {code for one in functions for code in _nested_code(one.__code__)}
    pieces: list[Any] = [
        (one.__code__, _setting(one.__defaults__), _setting(_items(one.__kwdefaults__ or {})))
        for one in functions
        if one.__code__ not in nested  # it counts already, and a run may have made it
    ]
    imported: dict[str, CodeType] = {}
    for one in functions:
        _add_imports(one.__code__, one.__globals__.get("__package__") or "", imported)
    digests = sorted({fingerprint(piece).text for piece in (*pieces, *imported.values())})
    return Program(
        fingerprint([_setting(learner), digests]).text,
        fingerprint(learner).text,
        ".".join(platform.python_version_tuple()[:2]),
        __version__,
    )


def doubt_about(name: str, old: Program | None, new: Program | None) -> str | None:
    """A note on runs of these two programs under one name. Raises if they are not the same."""
    if old is None or new is None:
        return f"Some runs of {name} do not record their code, so it may differ between them."
    if old.python != new.python:  # bytecode differs between them
        return f"{name} ran on several versions of Python, so changed code would go unnoticed."
    if old.code != new.code:
        raise ValueError("another learner's code or arguments")
    if old.nashgym != new.nashgym:
        return f"{name} ran with several versions of nashgym."
    if old.data != new.data:
        return f"{name} has the same code in all its runs, but data that it uses changed."
    return None


def users_functions(value: Any) -> list[FunctionType]:
    found = (one for one in reachable(value) if isinstance(one, FunctionType))
    return [one for one in found if not is_library(one.__code__.co_filename)]


def _items(mapping: dict[str, Any]) -> tuple[Any, ...]:
    return tuple(sorted(mapping.items()))


def _setting(value: Any) -> Any:
    """What no run can change of a value. Of an object that could change, that is its class."""
    if isinstance(value, _PLAIN):
        return value
    if isinstance(value, tuple):
        return tuple(map(_setting, value))
    if isinstance(value, functools.partial):
        return _setting((value.func, value.args, _items(value.keywords)))
    code = getattr(value, "__code__", None)
    if code is not None:
        return code.co_qualname if is_library(code.co_filename) else code
    return value.__qualname__ if isinstance(value, type) else type(owner_of(value)).__qualname__


def _nested_code(code: CodeType) -> Iterator[CodeType]:
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield constant
            yield from _nested_code(constant)


def _add_imports(code: CodeType, package: str, found: dict[str, CodeType]) -> None:
    """Add, by file, the user's modules that `code` imports. They may not be loaded yet."""
    for block in (code, *_nested_code(code)):
        operations = [op for op in dis.get_instructions(block) if op.opname != "EXTENDED_ARG"]
        for level, members, op in zip(operations, operations[1:], operations[2:], strict=False):
            if op.opname != "IMPORT_NAME":
                continue
            parents = package.split(".")[: len(package.split(".")) + 1 - level.argval]
            parts = [*(parents if level.argval else ()), *filter(None, op.argval.split("."))]
            for member in (None, *(members.argval or ())):
                for spec in _module_specs([*parts, member] if member else parts):
                    file = spec.origin
                    if file and file.endswith(".py") and not is_library(file) and file not in found:
                        found[file] = _compiled(file)
                        _add_imports(found[file], spec.parent, found)


def _module_specs(parts: list[str]) -> Iterator[Any]:
    """Those of a dotted name and of its parents, found without importing any."""
    path: Any = None
    for count in range(1, len(parts) + 1):
        name = ".".join(parts[:count])
        spec = getattr(sys.modules.get(name), "__spec__", None)
        try:
            spec = spec or importlib.machinery.PathFinder.find_spec(name, path)
            path = spec and list(spec.submodule_search_locations or ())
        except KeyError:  # a namespace package looks for its parent among the loaded modules
            return
        if spec is None:
            return
        yield spec


def _compiled(file: str) -> CodeType:
    try:
        return compile(Path(file).read_bytes(), file, "exec", dont_inherit=True)
    except (OSError, SyntaxError, ValueError):  # the learner's own import will report it
        return compile("", file, "exec")
