"""A job as bytes for a fresh process, with what its learner needs of the caller's."""

import importlib
import io
import multiprocessing
import pickle
import sys
from contextlib import suppress
from types import FunctionType, ModuleType, SimpleNamespace
from typing import Any

import cloudpickle

from nashgym.evaluation.fingerprint import fingerprint, is_library_module, names_in
from nashgym.evaluation.training.program import users_functions
from nashgym.evaluation.training.train import Job
from nashgym.scenarios import registry

is_unpacking = False


def pack(job: Job) -> bytes:
    """Raises whatever pickling the job raises."""
    of_script: list[Any] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, type | FunctionType) and part.__module__ == "__main__":
                of_script.append(part)
            return super().reducer_override(part)

    main, variables = sys.modules["__main__"], _module_variables(job.learner)
    script = getattr(main, "__file__", None), getattr(getattr(main, "__spec__", None), "name", None)
    pickler = Pickler(file := io.BytesIO())
    pickler.dump((job, _picklable(variables), _picklable(registry._registered)))
    digests = {key: fingerprint(value).text for key, value in variables.items()}
    pickler.dump((of_script[:], digests, script, multiprocessing.get_start_method(allow_none=True)))
    return file.getvalue()


def unpack(content: bytes) -> Job:
    """Call it in a process of the run's own, which it makes look like the caller's."""
    global is_unpacking
    is_unpacking, unpickler = True, pickle.Unpickler(io.BytesIO(content))
    job, variables, scenarios = unpickler.load()
    of_script, digests, (file, module_name), start_method = unpickler.load()
    registry._registered.update(scenarios)
    # Importing a module anew would undo what the caller has set in it.
    for (module, name), digest in digests.items():
        namespace = vars(importlib.import_module(module))
        if name not in namespace or fingerprint(namespace[name]).text != digest:
            if (module, name) not in variables:
                raise ValueError(f"{module}.{name} has changed since its import")
            namespace[name] = variables[module, name]
    # A pool finds a script's functions by name, and one that spawns imports the script's file.
    main = vars(sys.modules["__main__"])
    main.update({one.__name__: one for one in of_script if one.__qualname__ == one.__name__})
    main["__spec__"] = module_name and SimpleNamespace(name=module_name)
    if file is not None:  # `inspect`, which torch calls, fails on a module whose file is None
        main["__file__"] = file
    multiprocessing.set_start_method(start_method, force=True)
    is_unpacking = False
    return job


def _module_variables(learner: Any) -> dict[tuple[str, str], Any]:
    """By module and name, the variables of the user's modules that the learner may read."""
    found: dict[tuple[str, str], Any] = {}
    for function in users_functions(learner):
        names = names_in(function.__code__) - {"__file__", "__name__"}
        home = sys.modules.get(function.__globals__.get("__name__", ""))
        modules: list[Any] = [home] if home and vars(home) is function.__globals__ else []
        modules += [function.__globals__.get(name) for name in names]
        for module in filter(_is_importable, modules):
            members = {name: vars(module)[name] for name in names & vars(module).keys()}
            found |= {(module.__name__, name): value for name, value in members.items()}
    return found


def _is_importable(module: Any) -> bool:
    is_loaded = isinstance(module, ModuleType) and sys.modules.get(module.__name__) is module
    return is_loaded and module.__name__ != "__main__" and not is_library_module(module.__name__)


def _picklable(values: dict[Any, Any]) -> dict[Any, Any]:
    found = {}
    for key, value in values.items():
        with suppress(Exception):  # a user's object may raise anything when pickled
            cloudpickle.dumps(value)
            found[key] = value
    return found
