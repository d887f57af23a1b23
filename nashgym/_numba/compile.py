"""The decorators that compile kernels with Numba: cached where possible, serial, without the GIL.

Kernels stay serial because a process forked after a parallel Numba call dies.

Overrides of a few of Numba's private methods shorten compilation. No result depends on them.
They apply only to the releases in `TESTED_VERSIONS`, since another might keep their names and
change their meaning. Any other release compiles in its ordinary way, which takes longer.
"""

import logging
import pkgutil
import time
import zlib
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar, cast

import llvmlite
import numba
import numpy as np
from llvmlite import binding as llvm
from numpy.typing import ArrayLike

from nashgym.checks import Array

Function = TypeVar("Function", bound=Callable[..., Any])

# Of Numba and llvmlite. Add a pair once all the tests pass with it, from an empty kernel cache.
TESTED_VERSIONS = {("0.68", "0.50")}
IS_TESTED = (
    tuple(".".join(library.__version__.split(".")[:2]) for library in (numba, llvmlite))
    in TESTED_VERSIONS
)
JIT_DISABLED = bool(getattr(numba.config, "DISABLE_JIT", False))
NOTICE_INTERVAL_S = 10.0  # between notices while kernels compile
# Reordered sums let loops vectorise. NaN and infinity keep their meaning.
_SAFE_FAST_MATH = {"reassoc", "contract", "nsz"}
_OPTIMISED = "optimised "  # begins the name of code that callers need not optimise again
# Numba's passes for what plain loops lack, such as closures, `with` and array expressions.
_NEEDLESS_PASSES = {
    *("with_lifting", "inline_closure_likes", "make_function_op_code_to_jit_function"),
    *("find_literally", "literal_unroll", "LiteralPropagation", "rewrite_semantic_constants"),
    *("dead_branch_prune", "inline_overloads", "nopython_rewrites", "dump_parfor_diagnostics"),
}
_checksums: dict[str, int] = {}


def find_private(name: str) -> Any:
    """The object `numba.core.<name>`, or None if this version of Numba has no such thing."""
    try:
        return pkgutil.resolve_name(f"numba.core.{name}")
    except (ImportError, AttributeError):
        return None


_Compiler: Any = find_private("compiler:Compiler") or object
_Library: Any = find_private("codegen:JITCodeLibrary") or object
_CPU_OPTIONS = find_private("cpu:CPUTargetOptions")


class _KernelLibrary(_Library):
    """The code of one kernel, which LLVM optimises only once.

    Numba would link each callee into its caller, and then optimise both and make machine code of
    both, again at every level of calls. Here a `subroutine` is optimised only inside its caller.
    Any other kernel is optimised alone, and linked into its caller after the caller's passes.
    """

    def __init__(self, codegen: Any, name: str, from_python: bool, effort: int) -> None:
        self.from_python, self.effort = from_python, effort
        self.optimised_callees: list[Any] = []
        super().__init__(codegen, _OPTIMISED + name if effort else name)
        self.enable_object_caching()

    def add_linking_library(self, library: Any) -> None:
        if not library.name.startswith(_OPTIMISED):
            super().add_linking_library(library)
        elif library not in self.optimised_callees:
            self.optimised_callees.append(library)

    def _optimize_functions(self, module: Any) -> None:
        """Nothing, since the passes over the whole module include those over each function."""

    def _optimize_final_module(self) -> None:
        if self.effort:
            self._optimise_without_unrolling()
        for callee in self.optimised_callees:
            self._final_module.link_in(callee._get_module_for_linking(), preserve=True)

    def _optimise_without_unrolling(self) -> None:
        options = llvm.create_pipeline_tuning_options(speed_level=self.effort)
        options.loop_vectorization = self.effort > 1
        options.loop_unrolling = options.loop_interleaving = options.slp_vectorization = False
        builder = llvm.create_pass_builder(self._codegen._tm, options)
        passes = builder.getModulePassManager()
        passes.add_refprune_pass()
        passes.run(self._final_module, builder)

    def _finalize_final_module(self) -> None:
        if not self.from_python:  # only its callers need machine code, so they get a copy first
            self._finalized = True
            self._get_module_for_linking()
            for function in self.get_defined_functions():
                function.linkage = "available_externally"
        super()._finalize_final_module()


class _LoggingCompiler(_Compiler):
    """Says that kernels are compiling, from the hook that Numba documents for other compilers."""

    started = 0
    last_notice = 0.0

    def define_pipelines(self) -> Any:
        state, warn = _LoggingCompiler, logging.getLogger("nashgym").warning
        if not state.started or time.monotonic() - state.last_notice > NOTICE_INTERVAL_S:
            first = "nashgym is compiling its kernels; later runs reuse them if they can be cached."
            later = f"nashgym has built {state.started} kernels, and is on the next."
            warn(later if state.started else first)
            state.last_notice = time.monotonic()
        state.started += 1
        return super().define_pipelines()


class _KernelCompiler(_LoggingCompiler):
    """Shortens compilation. It runs only for nashgym's kernels, on a cache miss."""

    options: tuple[bool, int] | None = None  # for its `_KernelLibrary`

    def compile_extra(self, function: Any, *args: Any, **kwargs: Any) -> Any:
        self.options = getattr(function, "library_options", None)
        if self.options:
            codegen, name = self.state.targetctx.codegen(), function.__qualname__
            self.state.library = _KernelLibrary(codegen, name, *self.options)
        return super().compile_extra(function, *args, **kwargs)

    def define_pipelines(self) -> Any:
        pipelines = super().define_pipelines()
        for pipeline in pipelines if self.options else ():
            pipeline.passes = [p for p in pipeline.passes if p[0].name() not in _NEEDLESS_PASSES]
            pipeline.finalize()
        return pipelines


def _source_checksum(module: dict[str, Any]) -> int:
    """The checksum of a module's file, given its globals, and of the kernel files it imports."""
    if module["__name__"] not in _checksums:
        names = module.values()
        imported = {getattr(value, "__module__", getattr(value, "__name__", "")) for value in names}
        others = sorted(_checksums[name] for name in imported if name in _checksums)
        source = Path(module.get("__file__", ""))
        text = source.read_bytes() if source.is_file() else b""
        _checksums[module["__name__"]] = zlib.crc32(text + repr(others).encode())
    return _checksums[module["__name__"]]


def _compile(
    function: Function, inline: str = "never", effort: int | None = None, **private_options: bool
) -> Function:
    """`effort` is LLVM's level of optimisation in a `_KernelLibrary`. None leaves all to Numba."""
    if JIT_DISABLED:  # compiled code divides by zero without a warning
        return np.errstate(all="ignore")(function)
    # Numba's cache watches only a kernel's own file, and would keep a stale copy of its callees.
    function.__qualname__ += f"_{_source_checksum(function.__globals__):x}"
    if effort is not None:
        vars(function)["library_options"] = "no_cpython_wrapper" not in private_options, effort
    private_options["no_cfunc_wrapper"] = True
    options: dict[str, Any] = {
        name: value for name, value in private_options.items() if hasattr(_CPU_OPTIONS, name)
    }
    options |= {"nogil": True, "error_model": "numpy", "fastmath": _SAFE_FAST_MATH}
    options["inline"] = inline
    if hasattr(_Compiler, "define_pipelines"):
        options["pipeline_class"] = _KernelCompiler if IS_TESTED else _LoggingCompiler
    try:
        # Unoptimised code holds the addresses of its callees, so it is cached only in its callers.
        dispatcher = numba.njit(cache=effort != 0, **options)(function)
    except RuntimeError:  # no folder is writable
        dispatcher = numba.njit(**options)(function)
    if IS_TESTED:  # Numba would compile a callee again for each constant passed to it
        resolve, unliteral = dispatcher.get_call_template, numba.types.unliteral
        dispatcher.get_call_template = lambda args, kws: resolve([*map(unliteral, args)], kws)
    return cast(Function, dispatcher)


def kernel(function: Function) -> Function:
    """A compiled function that Python and other kernels may call."""
    return _compile(function)


def lean_kernel(function: Function) -> Function:
    """A kernel that makes and returns no array. It counts no references, so it compiles sooner."""
    return _compile(function, effort=2, _nrt=False)


def subroutine(function: Function) -> Function:
    """A lean kernel that only other kernels call, so it needs no wrapper for Python."""
    return _compile(function, effort=0, _nrt=False, no_cpython_wrapper=True)


def inlined(function: Function) -> Function:
    """A kernel small enough to be inlined into the loops that call it."""
    return _compile(function, inline="always")


# The kernels on stacks of matrices call one another many levels deep, and each call does much
# work. So they are never inlined into their callers, which compiles far sooner.


def matrix_kernel(function: Function) -> Function:
    """One that Python and other kernels may call."""
    return _compile(function, effort=2)


def matrix_subroutine(function: Function) -> Function:
    """One that only other kernels call."""
    return _compile(function, effort=2, no_cpython_wrapper=True)


def scalar_subroutine(function: Function) -> Function:
    """A `matrix_subroutine` whose own loops are not worth vectorising."""
    return _compile(function, effort=1, no_cpython_wrapper=True)


def dense(array: ArrayLike, shape: tuple[int, ...], dtype: type = np.float64) -> Array:
    """Broadcast to a writable C-ordered array: any other kind would cost another compile."""
    if isinstance(array, np.ndarray) and array.shape == shape and array.dtype == dtype:
        flags = array.flags
        if flags.c_contiguous and flags.writeable:
            return array
    result: Array = np.empty(shape, dtype)
    result[...] = array
    return result
