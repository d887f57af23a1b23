import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import nashgym

GRID = {"gains.cross_db": [-20, -10, -5], "measurement_noise_db": [0, 2]}


def run(**options):
    rng = np.random.default_rng(0)
    policies = {"pda": "pda", "noisy": lambda _: rng.uniform(-1, 1, (4, 8))}
    options = {"episodes": 8, "max_cycles": 8, "baselines": ["equilibrium"], **options}
    points = nashgym.sweep(policies, "siso-small-v0", GRID, [0, 1], **options)
    return [(point.parameters, point.seed, point.result.to_dict()) for point in points]


@pytest.fixture(scope="module")
def serial():
    return run(workers=1)


def test_each_point_is_its_own_evaluation(serial):
    parameters, seed, document = serial[7]
    assert (parameters, seed) == ({"gains.cross_db": -10, "measurement_noise_db": 2}, 1)
    alone = nashgym.evaluate("pda", "siso-small-v0", 8, 1, max_cycles=8, measurement_noise_db=2)
    assert document["policies"]["pda"]["metrics"]["sum_rate"] == alone["pda"]["sum_rate"].to_dict()


def test_two_processes_give_the_same_numbers(serial):
    assert run(workers=2) == serial


@pytest.mark.frameworks
@pytest.mark.filterwarnings("ignore")  # Ray's own
def test_ray_gives_the_same_numbers(serial, ray_address):
    assert run(address=ray_address) == serial
    here, there = (
        nashgym.evaluate("pda", episodes=110, max_cycles=4, address=address).to_dict()
        for address in (None, ray_address)
    )
    assert here == there


@pytest.mark.posix
def test_a_killed_sweep_resumes_from_its_finished_parts(serial, tmp_path):
    script = (
        "import os, signal, sys; from tests.evaluation.test_sweep import run\n"
        "run(out=sys.argv[1], workers=1,"
        " on_progress=lambda done, _: done == 6 and os.kill(os.getpid(), signal.SIGKILL))"
    )
    killed = subprocess.run([sys.executable, "-c", script, tmp_path], cwd=Path(__file__).parents[2])
    assert killed.returncode == -signal.SIGKILL
    done = []
    assert run(out=tmp_path, workers=1, on_progress=lambda count, _: done.append(count)) == serial
    assert done == list(range(7, 13))
    assert len((tmp_path / "results.csv").read_text().splitlines()) == 1 + 12 * 2
    with pytest.raises(ValueError, match="other arguments"):
        run(out=tmp_path, episodes=9)


def test_other_channels_do_not_resume(tmp_path):
    first, second = (nashgym.SisoGame(np.eye(2) * gain) for gain in (1, 2))
    nashgym.sweep("uniform", first, out=tmp_path, episodes=1)
    with pytest.raises(ValueError, match="other channels"):
        nashgym.sweep("uniform", second, out=tmp_path, episodes=1)


def test_a_bad_value_is_refused_before_any_work(tmp_path):
    with pytest.raises(ValueError, match="links = 0"):
        nashgym.sweep("pda", parameters={"links": [2, 0]}, out=tmp_path)
    assert not list(tmp_path.iterdir())
