"""Resuming and joining accept the same programs, and a folder hands back its policies."""

import importlib
import shutil
import sys
from functools import partial
from pathlib import Path

import pytest

import nashgym
from nashgym import TrainingBenchmark
from tests.evaluation.learners import SCENARIO, improving, run, stored

FIXTURES = Path(__file__).with_name("fixtures")
SOURCES = {
    "study": """
import functools, tools
RATE, LOG = 0.5, []
def decorated(function):
    @functools.wraps(function)
    def wrapper(*arguments): return function(*arguments)
    return wrapper
class Agent:
    def method(self): return "in a method"
@decorated
def helper(default="a default"): return "in a helper"
def make(captured):
    def train(task, argument, log):
        from late import lazy
        log.append(lambda seed=task.seed: seed), LOG.append(Agent())
        helper(), tools.tool(), RATE, captured
        yield "damped"
    return train
def unused(): return "not reached"
learner = functools.partial(make("a closure"), argument="an argument", log=[])
""",
    "tools": "def tool(): return 'in another module'",
    "late": "def lazy(): return 'imported late'",
}


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Loads the learner anew, with one text changed."""
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def load(old="# nothing", new=""):
        for name, source in SOURCES.items():
            (tmp_path / f"{name}.py").write_text(source.replace(old, new))
            sys.modules.pop(name, None)
        importlib.invalidate_caches()
        return {"a": importlib.import_module("study").learner}

    yield load
    for name in SOURCES:
        sys.modules.pop(name, None)


@pytest.mark.parametrize(
    "text",
    [
        "in a method",
        "in a helper",
        "a default",
        "an argument",
        "in another module",
        "imported late",
    ],
)
def test_changed_code_is_neither_resumed_nor_joined(text, study, tmp_path):
    first, changed = run(study(), out=tmp_path / "out"), study(text, "changed")
    with pytest.raises(ValueError, match="another learner's code"):
        run(changed, seeds=2, out=tmp_path / "out")
    with pytest.raises(ValueError, match="another learner's code"):
        TrainingBenchmark.join([first, run(changed, seeds=[1])])


@pytest.mark.parametrize("change", [("0.5", "0.6"), ("a closure", "changed"), None])
def test_changed_data_is_noted_in_the_saved_result(change, study, tmp_path):
    first = run(learner := study(), out=tmp_path / "out")
    learner = study(*change) if change else learner  # or its own logs have grown
    with pytest.warns(UserWarning, match="data that it uses changed"):
        resumed = run(learner, seeds=2, out=tmp_path / "out")
    for result in (resumed, TrainingBenchmark.join([first, run(learner, seeds=[1])])):
        assert "data that it uses" in str(TrainingBenchmark.load(result.save(tmp_path / "a.json")))


@pytest.mark.parametrize("change", [("not reached", "changed"), ("RATE, L", "# Note\nRATE, L")])
def test_the_same_program_resumes_without_a_word(change, study, tmp_path):
    first = run(study(), out=tmp_path / "out")
    assert run(study(*change), out=tmp_path / "out").notes == first.notes


def test_a_learner_is_not_joined_with_the_reference_of_its_name():
    parts = [run({"damped": improving}), run(improving, references=["damped"])]
    with pytest.raises(ValueError, match="a reference policy in another"):
        TrainingBenchmark.join(parts)


@pytest.mark.parametrize(
    ("options", "words"),
    [({"score": "sum-rate"}, "another score"), ({"opponents": "pda"}, "another score")],
)
def test_a_folder_holds_one_score(options, words, tmp_path):
    run(stored, out=tmp_path)
    with pytest.raises(ValueError, match=words):
        run(stored, out=tmp_path, **options)


def test_a_failed_run_is_made_again_and_that_is_noted(tmp_path):
    def flaky(task):
        (tmp_path / "ready").read_text()
        yield "damped"

    with pytest.warns(UserWarning, match="FileNotFoundError"):
        run(flaky, out=tmp_path), run({"mended": flaky}, out=tmp_path)
    (tmp_path / "ready").write_text("")
    with pytest.warns(UserWarning, match="failed before"):
        assert "failed before" in str(run(flaky, out=tmp_path))
    assert not run({"mended": stored}, out=tmp_path).failures


@pytest.mark.filterwarnings("ignore:.*(from a release|versions of)")
@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_folder_resumes(version, tmp_path):
    if version == 1 and sys.version_info[:2] != (3, 11):
        pytest.skip("version 1 knows a learner only by the bytecode of the Python that made it")
    folder, done = shutil.copytree(FIXTURES / f"training-folder-v{version}", tmp_path / "a"), []
    result = run(stored, seeds=3, out=folder, on_progress=lambda count, _: done.append(count))
    assert done == [2, 3]
    assert result["stored"]["score"] == pytest.approx(run(stored, seeds=3)["stored"]["score"])
    if version == 1:
        assert "could share their games" in str(result)
        with pytest.raises(ValueError, match="kept no policies"):
            result.policies("stored")
        with pytest.raises(ValueError, match="another learner's code"):
            run({"stored": improving}, out=folder)
    else:
        name, kept, new = result.policies("stored")[SCENARIO]
        assert (name, kept.config) == ("damped", new.config)


@pytest.mark.filterwarnings("ignore:.*from a release")
def test_a_released_folder_of_model_free_resumes(tmp_path):
    from nashgym.learning import model_free

    folder = shutil.copytree(FIXTURES / "training-folder-v1", tmp_path / "a")
    learners = {"plain": model_free, "tuned": partial(model_free, learning_rate=0.01)}
    done = []
    run(learners, out=folder, on_progress=lambda count, _: done.append(count))
    assert done == [2]
    with pytest.raises(ValueError, match="another learner's code"):
        run({"tuned": partial(model_free, learning_rate=0.02)}, out=folder)


def final_scores(result, name, policies):
    played = nashgym.benchmark({name: policies}, [SCENARIO], references=[], episodes=4)
    return played[name]["score"].mean, pytest.approx(result[name]["score"].mean, abs=1e-6)


@pytest.mark.parametrize("name", ["../Odd name", "ours"])
def test_our_policies_come_back_from_the_folder(name, tmp_path):
    def learner(task):
        seats = [f"baseline:nash-weak-mlp/seed-{task.seed}", "pda", "pda", "baseline:siso"]
        yield nashgym.Lineup(seats)

    fresh = run({name: learner}, seeds=2, out=tmp_path / "runs")
    resumed = run({name: learner}, seeds=2, out=tmp_path / "runs")
    loaded = TrainingBenchmark.load(fresh.save(tmp_path / "training.json"))
    for result in (fresh, resumed, loaded, TrainingBenchmark.join([loaded])):
        played, expected = final_scores(fresh, name, result.policies(name))
        assert played == expected
    assert len(list((tmp_path / "runs" / "policies").glob("*/*/seed-*"))) == 2
    with pytest.raises(ValueError, match="keep it in the folder"):
        TrainingBenchmark.load(fresh.save(tmp_path / "moved" / "a.json")).policies(name)


def test_a_model_is_saved_for_its_user_to_load(tmp_path):
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from nashgym.learning import SharedPolicyVecEnv

    def learner(task):
        env = VecNormalize(SharedPolicyVecEnv(task.scenario, 2))
        yield PPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=task.seed).learn(128)

    def load(path):
        statistics = path.with_name("vecnormalize.pkl")
        return PPO.load(path, env=VecNormalize.load(statistics, SharedPolicyVecEnv(SCENARIO, 2)))

    fresh, resumed = run(learner, out=tmp_path), run(learner, out=tmp_path)
    assert fresh.privileges("learner") == []
    with pytest.raises(ValueError, match=r"model\.zip.*load=PPO\.load"):
        resumed.policies("learner")
    for policies in (fresh.policies("learner"), resumed.policies("learner", load)):
        played, expected = final_scores(fresh, "learner", policies)
        assert played == expected


def test_a_folder_that_cannot_be_written_loses_no_run(tmp_path):
    (tmp_path / "policies").write_text("in the way")
    with pytest.warns(UserWarning, match="missing from the folder"):
        assert not run(stored, seeds=[1], out=tmp_path).failures


def test_policies_of_one_suite_play_another():
    policies = run(stored, [SCENARIO, "nash-strong-v0"]).policies("stored")
    result = nashgym.benchmark({"a": policies}, "cross-play-v1", references=["damped"], episodes=1)
    assert result["a"] == result["damped"]
