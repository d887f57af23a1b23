import json
from pathlib import Path

import pytest

import nashgym


def leaves(value, path=()):
    if not isinstance(value, dict | list):
        return {path: value}
    parts = value.items() if isinstance(value, dict) else enumerate(value)
    return {at: leaf for key, part in parts for at, leaf in leaves(part, (*path, key)).items()}


def test_a_diagnosis_keeps_every_field_of_version_1():
    stored = leaves(json.loads((Path(__file__).parent / "fixtures/diagnosis-v1.json").read_text()))
    game = nashgym.SisoGame([[1.0, 0.05], [0.1, 0.8]], budget=2.0)
    written = leaves(json.loads(json.dumps(nashgym.diagnose(game).to_dict())))
    assert {path: written[path] for path in stored} == pytest.approx(stored)
