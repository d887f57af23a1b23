"""Runs in processes of their own: they end, crash alone, and find what the caller had."""

import os
import subprocess
import sys
import textwrap
import threading
import time

import pytest

from nashgym import TrainingBenchmark
from tests.evaluation import learners
from tests.evaluation.learners import SCENARIO, improving, run

SETTING, VISITS = "as imported", []

PRELUDE = """
import multiprocessing, os, subprocess, sys, threading, time
import gymnasium, numpy as np, nashgym

def rollout(scenario):
    env = nashgym.parallel_env(scenario, max_cycles=5)
    env.reset()
    while env.agents:
        env.step({agent: env.action_space(agent).sample() for agent in env.agents})

class Agent:
    level = 0.0
    def __call__(self, rows):
        return Agent.level * rows[:, :8]

def pooled(task, method=None):
    with multiprocessing.get_context(method).Pool(2) as pool:
        while True:
            Agent.level += 0.01
            yield Agent()
            pool.map(rollout, [task.scenario] * 2)

def run(learners, **options):
    quick = {"references": [], "episodes": 2}
    return nashgym.benchmark_training(learners, ["nash-weak-v0"], 100, 1, **quick | options)
"""


def script(tmp_path, body):
    main = textwrap.indent(textwrap.dedent(body), "    ")
    (path := tmp_path / "study.py").write_text(f"{PRELUDE}\nif __name__ == '__main__':{main}")
    return [sys.executable, str(path)]


def is_running(pid):
    found = subprocess.run(["ps", "-o", "stat=", "-p", str(pid)], capture_output=True, text=True)
    return found.stdout.strip()[:1] not in ("", "Z")


def all_end(pids):
    deadline = time.monotonic() + 60
    while any(map(is_running, pids)) and time.monotonic() < deadline:
        time.sleep(0.1)
    return not any(map(is_running, pids))


def reading(task):
    VISITS.append(task.seed)
    task.declare(f"{SETTING}, {learners.JOINT}, {VISITS}")
    yield "damped"


def crashing(task):
    yield "damped"
    os._exit(139)


def test_runs_start_from_the_callers_state_and_give_what_they_give_here(monkeypatch):
    monkeypatch.setattr(sys.modules[__name__], "SETTING", "as set")
    lock, points = threading.Lock(), []

    def locked(task):
        with lock:
            yield "damped"

    with pytest.warns(UserWarning, match="status 139|locked cannot be sent") as warned:
        result = run(
            [crashing, improving, reading, locked],
            seeds=2,
            workers=2,
            on_score=lambda *point: points.append(point),
        )
    assert len(warned) == 3
    assert [one.ended for one in result.failures["crashing"]] == ["crash"] * 2
    assert list(result.failures) == ["crashing"]
    assert result["improving"] == run(improving, seeds=2)["improving"]
    assert result.privileges("reading") == [f"as set, {learners.JOINT}, [{n}]" for n in (0, 1)]
    assert (VISITS, len(points)) == ([], 66)
    assert result.policies("improving")[SCENARIO][0].share == pytest.approx(0.11)
    assert "locked cannot be sent" in str(result)


@pytest.mark.slow
@pytest.mark.posix
def test_a_scripts_learners_end_at_their_budget_with_all_that_they_started(tmp_path):
    body = """
    def spawning(task):
        yield from pooled(task, "spawn")

    def stubborn(task):
        yield Agent()
        print(subprocess.Popen(["sleep", "600"]).pid, flush=True)
        threading.Thread(target=time.sleep, args=(600,)).start()
        while True:
            try:
                rollout(task.scenario)
            except BaseException:
                time.sleep(0.01)

    def by_name(task):
        while True:
            yield Agent()
            code = "import study; study.rollout('nash-weak-v0')"
            subprocess.run([sys.executable, "-c", code], cwd=os.path.dirname(__file__), check=True)

    def vectorised(task):
        name = "nashgym:nashgym/InterferenceChannel-v0"
        make = lambda: gymnasium.make(name, scenario=task.scenario)
        env = gymnasium.vector.AsyncVectorEnv([make])
        env.reset()
        while True:
            yield Agent()
            env.step(env.action_space.sample())

    result = run([pooled, spawning, stubborn, by_name, vectorised])
    assert [(one.steps, one.ended) for one in result.runs[:5]] == [(100, "budget")] * 5, result
    assert "cannot be sent" not in str(result)
    assert (Agent.level, type(result.policies("pooled")["nash-weak-v0"][0]).level) == (0, 0.03)
    """
    done = subprocess.run(script(tmp_path, body), capture_output=True, text=True, timeout=300)
    assert done.returncode == 0, done.stderr
    assert all_end([int(done.stdout)])


@pytest.mark.slow
@pytest.mark.posix
@pytest.mark.parametrize("signal_name", ["SIGKILL", "SIGINT"])
def test_runs_end_with_their_caller(signal_name, tmp_path):
    import signal

    body = """
    def slow(task):
        print(os.getpid(), os.getppid(), subprocess.Popen(["sleep", "600"]).pid, flush=True)
        yield time.sleep(600)

    run(slow)
    """
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(script(tmp_path, body), start_new_session=True, **pipes) as caller:
        pids = [int(word) for word in caller.stdout.readline().split()]
        os.killpg(caller.pid, getattr(signal, signal_name))
    assert len(pids) == 3
    assert all_end(pids)


@pytest.mark.slow
def test_a_module_that_trains_when_imported_does_so_once(tmp_path):
    (tmp_path / "eager.py").write_text(
        f"{PRELUDE}\ndef learner(task):\n    yield 'damped'\nprint(run(learner))"
    )
    command = [sys.executable, "-c", "import eager"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=300)
    assert done.stdout.count("calls benchmark_training when it is imported") == 1, done.stderr


@pytest.mark.frameworks
def test_a_learner_in_a_jupyter_kernel(tmp_path):
    from jupyter_client.manager import start_new_kernel

    saving = f"run(pooled, workers={{}}).save({str(tmp_path / '{}.json')!r})"
    manager, client = start_new_kernel(cwd=str(tmp_path))
    try:
        for cell in (PRELUDE, saving.format(None, "apart"), "assert Agent.level == 0"):
            reply = client.execute_interactive(cell, timeout=300)["content"]
            assert reply["status"] == "ok", reply
        client.execute_interactive(saving.format(1, "here"), timeout=300)
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    apart, here = (TrainingBenchmark.load(tmp_path / f"{name}.json") for name in ("apart", "here"))
    assert "cannot be sent" not in str(apart)
    assert apart.runs[0].steps == here.runs[0].steps == 100
    assert apart["pooled"]["score"] == here["pooled"]["score"]
