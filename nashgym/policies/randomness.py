"""Seeding the global random generators for one use of a policy or a learner, and rewinding them."""

import functools
import importlib.util
import random
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np

from nashgym.policies.copies import one_thread_at_a_time


@contextmanager
def seeded_randomness(seed: Iterable[int], generators: Iterable[Any] = ()) -> Iterator[None]:
    """Seed the global generators of Python, NumPy and torch; then rewind those and `generators`."""
    number = int(np.random.SeedSequence(list(seed)).generate_state(1)[0])
    with ExitStack() as stack:
        for generator in (*generators, random, np.random):
            stack.callback(_rewinder(generator))
        random.seed(number)
        np.random.seed(number)  # noqa: NPY002
        if hasattr(sys.modules.get("torch"), "default_generator"):
            _seed_torch(number, stack)
        else:
            sys.meta_path.insert(0, hook := _AfterTorchImport(lambda: _seed_torch(number, stack)))
            stack.callback(sys.meta_path.remove, hook)
        yield


@contextmanager
def fixed_randomness(generators: Iterable[Any], seed: Iterable[int]) -> Iterator[None]:
    """`seeded_randomness`, while no other thread plays a policy."""
    with one_thread_at_a_time(), seeded_randomness(seed, generators):
        yield


def _rewinder(generator: Any) -> Callable[[], object]:
    if isinstance(generator, np.random.Generator):
        bits = generator.bit_generator
        return functools.partial(setattr, bits, "state", bits.state)
    if isinstance(generator, random.SystemRandom):
        return lambda: None
    if hasattr(generator, "getstate"):
        return functools.partial(generator.setstate, generator.getstate())
    return functools.partial(generator.set_state, generator.get_state())


def _seed_torch(number: int, stack: ExitStack) -> None:
    torch = sys.modules["torch"]
    stack.callback(_rewinder(torch.default_generator))
    torch.default_generator.manual_seed(number)
    if torch.cuda.is_initialized():
        stack.callback(torch.cuda.set_rng_state_all, torch.cuda.get_rng_state_all())
    if torch.backends.cuda.is_built():  # before CUDA starts, torch keeps the seed for then
        torch.cuda.manual_seed_all(number)


class _AfterTorchImport:
    """An import hook for code that imports torch only when it runs."""

    def __init__(self, action: Callable[[], None]) -> None:
        self.action, self.is_searching = action, False

    def find_spec(self, name: str, path: Any = None, target: Any = None) -> Any:
        if name != "torch" or self.is_searching:
            return None
        self.is_searching = True
        try:
            spec: Any = importlib.util.find_spec(name)
        finally:
            self.is_searching = False
        if spec is not None and spec.loader is not None:
            execute = spec.loader.exec_module

            def execute_and_act(module: Any) -> None:
                execute(module)
                self.action()

            spec.loader.exec_module = execute_and_act
        return spec
