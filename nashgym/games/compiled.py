"""How every kernel is compiled: cached where possible, serial, and without the GIL.

Kernels stay serial because a process forked after a parallel Numba call dies. Numba notices a
change only in the file that defines a kernel, so clear `__pycache__` after editing one that
kernels in other files call.
"""

import logging
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numpy.typing import ArrayLike

from nashgym.checks import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. NaN and infinity keep their meaning.
_SAFE_FAST_MATH = {"reassoc", "contract", "nsz"}


def _compile(function: Function, inline: str) -> Function:
    options: dict[str, Any] = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": _SAFE_FAST_MATH,
        "inline": inline,
    }
    try:
        return cast(Function, numba.njit(cache=True, **options)(function))
    except RuntimeError:  # no folder is writable
        return cast(Function, numba.njit(**options)(function))


def kernel(function: Function) -> Function:
    return _compile(function, "never")


def inlined(function: Function) -> Function:
    """A kernel small enough to be pasted into the loops that call it."""
    return _compile(function, "always")


def dense(array: ArrayLike, shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Broadcast to a writable C-ordered array: any other kind would cost another compile."""
    if isinstance(array, np.ndarray) and array.shape == shape and array.dtype == dtype:
        flags = array.flags
        if flags.c_contiguous and flags.writeable:
            return array
    result: Array = np.empty(shape, dtype)
    result[...] = array
    return result


class _CompileNotice(event.Listener):
    """Explains the pause, once. Numba sends no event for a kernel that it finds in the cache."""

    told = False

    def on_start(self, compiling: event.Event) -> None:
        if not self.told and compiling.data["dispatcher"].py_func.__module__.startswith("nashgym"):
            self.told = True
            logging.getLogger("nashgym").warning(
                "nashgym is compiling its kernels; later runs reuse them if they can be cached."
            )

    def on_end(self, compiling: event.Event) -> None:
        pass


event.register("numba:compile", _CompileNotice())
