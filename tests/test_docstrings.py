"""Every example in a docstring runs and prints what it shows, and public names have one."""

import doctest
import importlib
import inspect
from pathlib import Path

import numpy as np
import pytest

import nashgym
import nashgym.learning

PACKAGE = Path(nashgym.__file__).parent
WITH_EXAMPLES = sorted(
    ".".join(path.relative_to(PACKAGE.parent).with_suffix("").parts).removesuffix(".__init__")
    for path in PACKAGE.rglob("*.py")
    if ">>>" in path.read_text(encoding="utf-8")
)


@pytest.mark.parametrize("module", WITH_EXAMPLES)
def test_the_examples_print_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("nashgym.scenarios.registry._registered", {})
    names = {"nashgym": nashgym, "np": np}
    failed, tried = doctest.testmod(importlib.import_module(module), extraglobs=names)
    assert tried > 0
    assert failed == 0


def test_every_public_name_has_an_example():
    homes = (nashgym, nashgym.algorithms, nashgym.sets, nashgym.learning)
    values = {name: getattr(home, name) for home in homes for name in home.__all__}
    documented = {name for name, value in values.items() if ">>>" in (value.__doc__ or "")}
    assert {name for name, value in values.items() if not inspect.ismodule(value)} <= documented
