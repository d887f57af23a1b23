"""Kernels work without vector instructions, and without Numba's private interfaces."""

import gc
import json
import os
import pkgutil
import re
import runpy
import subprocess
import sys

import llvmlite
import numba
import numpy as np
import pytest
from numba.core import event

import nashgym
from nashgym._numba import compile as compile_module
from nashgym._numba import simd
from nashgym.games.siso import kernels

PLAY = """
import json, numpy as np, nashgym
from nashgym._numba import simd
rng = np.random.default_rng(0)
gains = rng.exponential(size=(5, 5, 19))
gains[0, 0, 1] = 0
game = nashgym.SisoGame(gains, mask=0.3)
x = game.project(rng.random((5, 19)))
payoffs = game.batch.play(rng.uniform(-1, 1, (1, 5, 19)))[2][0]
print(json.dumps([simd.is_usable(), [*game.rates(x), *game.regret(x), *payoffs]]))
"""


def run(script, **variables):
    command = [sys.executable, "-W", "error", "-c", script]
    done = subprocess.run(command, env=os.environ | variables, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize(
    "variable",
    ["NUMBA_DISABLE_JIT", pytest.param("NASHGYM_PORTABLE_KERNELS", marks=pytest.mark.slow)],
)
def test_the_portable_path_gives_the_same_results(variable, capsys):
    exec(PLAY, {})
    uses_simd, values = json.loads(run(PLAY, **{variable: "1"}))
    assert not uses_simd
    np.testing.assert_allclose(values, json.loads(capsys.readouterr().out)[1], rtol=1e-12)


def test_other_numba_code_is_left_alone(caplog):
    names = {}
    exec("def plus(x): return x + 2", names)  # a function with no module, as generated code has
    assert numba.njit(names["plus"])(1) == 3
    assert not caplog.records
    listeners = [each for kind in event._registered.values() for each in kind]
    assert not any(type(each).__module__.startswith("nashgym") for each in listeners)


@pytest.fixture
def unprobed_simd():
    simd.is_usable.cache_clear()
    yield
    simd.is_usable.cache_clear()


def test_the_vector_instructions_work_with_the_installed_numba(unprobed_simd, monkeypatch):
    monkeypatch.delenv("NASHGYM_PORTABLE_KERNELS", raising=False)
    assert simd.is_usable()


@pytest.mark.parametrize("fault", ["missing code generator", "wrong result"])
def test_broken_vector_instructions_give_way_to_plain_loops(
    fault, unprobed_simd, monkeypatch, caplog
):
    monkeypatch.delenv("NASHGYM_PORTABLE_KERNELS", raising=False)
    if fault == "wrong result":
        monkeypatch.setattr(simd, "_self_test", lambda values, count: None)
    else:
        monkeypatch.setattr(simd, "cgutils", None)
        monkeypatch.setattr(simd, "_self_test", numba.njit(simd._self_test.py_func))  # no cache
    for name in ("_measure_simd", "fused_step"):
        monkeypatch.delattr(kernels, name)

    games = nashgym.SisoGame(np.ones((2, 2, 20)), budget=20.0).batch
    _, measured, payoffs, _ = games.play(np.ones((1, 2, 20)))

    np.testing.assert_allclose(measured, 2.0)
    np.testing.assert_allclose(payoffs, 20 * np.log2(1.5))
    assert caplog.text.count("plain loops") == 1


KERNELS = """
@inlined
def square(value):
    return value * value

@subroutine
def add(values, index, amount):
    values[index] += square(amount)

@lean_kernel
def add_squares(values):
    add(values, 0, 2)
    add(values, 1, 3)

@matrix_subroutine
def doubled(values):
    return values + values

@scalar_subroutine
def quadrupled(values):
    return doubled(doubled(values))

@matrix_kernel
def four_times_the_sums(values):
    add_squares(values)
    return quadrupled(values)
"""


@pytest.mark.parametrize("change", ["none", "numba", "llvmlite", "removed", "replaced"])
def test_only_tested_versions_have_their_private_methods_overridden(
    change, monkeypatch, tmp_path, caplog
):
    def resolve_name(name):
        if change == "removed":
            raise ImportError(name)
        return type("Different", (), {})

    has_interfaces = change not in ("removed", "replaced")
    with monkeypatch.context() as patch:
        if change != "none":
            patch.setattr(llvmlite if change == "llvmlite" else numba, "__version__", "9.0.0")
        if not has_interfaces:
            patch.setattr(pkgutil, "resolve_name", resolve_name)
        decorators = runpy.run_path(compile_module.__file__)
    (tmp_path / "kernels.py").write_text(KERNELS)
    module = {name: decorators[name] for name in re.findall(r"@(\w+)", KERNELS)}
    module |= {"__name__": __name__, "__file__": str(tmp_path / "kernels.py")}
    exec(compile(KERNELS, module["__file__"], "exec"), module)

    values = np.ones(2)
    module["add_squares"](values)

    assert values.tolist() == [5, 10]
    assert module["four_times_the_sums"](values).tolist() == [36, 76]
    assert ("compiling its kernels" in caplog.text) == has_interfaces
    assert ("_nrt" in module["add"].targetoptions) == has_interfaces
    # With the overrides, two calls share one compiled callee, which has no machine code of its own.
    overridden = change == "none" and compile_module.IS_TESTED
    assert len(module["add"].signatures) == (1 if overridden else 2)
    caller = module["quadrupled"]
    assert ("available_externally" in caller.inspect_llvm(caller.signatures[0])) == overridden


def test_compiling_leaves_the_garbage_collector_alone():
    class Listener(event.Listener):
        def on_start(self, event):
            states.append(gc.isenabled())

        on_end = on_start

    names, states = {"__name__": __name__}, []
    exec("def plus(x): return x + 2", names)
    with event.install_listener("numba:run_pass", Listener()):
        assert compile_module.lean_kernel(names["plus"])(1) == 3
    assert set(states) == {True}
