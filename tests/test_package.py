"""What importing and installing the package must and must not do."""

import ast
import subprocess
import sys
from pathlib import Path

import nashgym

PACKAGE = Path(nashgym.__file__).parent
LAYERS = ["games", "solvers", "scenarios", "envs", "policies", "evaluation", "learning", "cli"]


def python(code, **options):
    done = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, **options)
    assert done.returncode == 0, done.stderr
    return done


def imports(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            yield node.module
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)


def test_a_package_imports_only_from_those_before_it():
    for rank, layer in enumerate(LAYERS):
        banned = [f"nashgym.{later}" for later in LAYERS[rank + 1 :]] + ["cvxpy"]
        banned += [] if layer == "learning" else ["torch", "stable_baselines3"]
        for path in (PACKAGE / layer).rglob("*.py"):
            assert [name for name in imports(path) if name.startswith(tuple(banned))] == [], path


def test_every_public_name_exists():
    assert all(getattr(nashgym, name) for name in nashgym.__all__)


def test_heavy_libraries_load_only_when_used():
    code = """
import sys, nashgym
nashgym.solve(nashgym.get_scenario("siso-small-v0").game(0))
nashgym.parallel_env().reset()
print([name for name in ("torch", "matplotlib", "pydantic", "h5py") if name in sys.modules])
"""
    assert python(code).stdout.strip() == "[]"


def test_kernels_compile_and_say_so_where_nothing_can_be_cached():
    code = """
import tempfile
def read_only(*_, **__):
    raise PermissionError("read-only file system")
tempfile.TemporaryFile = read_only  # how Numba tries a folder; permissions would not stop root
import nashgym
print(nashgym.SisoGame([[3.0]]).rates([[1.0]]))
"""
    done = python(code)
    assert done.stdout.strip() == "[2.]"
    assert done.stderr.count("compiling") == 1
