import copy
import csv
import json
import shutil
import signal
import subprocess
import sys
import time
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from stable_baselines3 import PPO
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

import nashgym
from nashgym.cli import main
from nashgym.learning import EvaluationCallback, SharedPolicyVecEnv, load_policy, train
from nashgym.learning.sb3 import SB3Trainer
from nashgym.learning.training import make_config, save_run
from nashgym.policies.trained.checkpoint import Checkpoint
from nashgym.step_budget import (
    COUNTERFACTUAL,
    GAME_MODEL,
    BudgetExhausted,
    StepBudget,
)
from nashgym.storage import locked_folder

SMALL = "siso-small-v0"
TINY = {"games": 2, "max_cycles": 4, "batch_size": 16, "steps": 64}
FIXTURE = Path(__file__).with_name("fixtures") / "checkpoint-v1"


def contents(folder):
    return {path: path.read_bytes() for path in folder.rglob("*") if path.is_file()}


def test_stock_ppo_ends_below_one_percent():
    reports, weak = [], "nash-weak-v0"
    run = train(weak, network="mlp", steps=300_000, on_progress=lambda *told: reports.append(told))
    policy, curve = run.policy, run.curve
    result = nashgym.evaluate({"PPO": policy, "blind": "blind"}, weak, baselines=())
    assert result["PPO"]["relative_nash_conv"].high < 0.01
    assert result["blind"]["relative_nash_conv"].low > 0.05
    assert policy.training == "model-free"
    assert reports[0][0] == curve[0]["steps"] == 0
    assert reports[-1] == (curve[-1]["steps"], curve[-1]["steps"], curve[-1])


def test_independent_learners_have_their_own_weights_and_links():
    policy = train(SMALL, learners="independent", **TINY).policy
    assert len(np.unique(policy(np.ones((4, 24)))[:, 0])) == 4
    with pytest.raises(ValueError, match="each of 4 links, got 5"):
        nashgym.evaluate({"own": policy}, nashgym.get_scenario(SMALL, links=5), 1, baselines=())
    mixed = partial(nashgym.evaluate, {"own": policy}, SMALL, 4, baselines=(), opponents="uniform")
    with pytest.raises(ValueError, match="all the links together"):
        mixed(links=[0, 1])
    assert mixed(links=[2])["own"]["own_rate"].mean > 0


def test_the_command_writes_a_run_and_never_overwrites_it(tmp_path, capsys):
    def command(*words):
        tiny = [word for key, value in TINY.items() for word in ("--tune", f"{key}={value}")]
        with pytest.raises(SystemExit) as stop:
            main(["train", SMALL, "--set", "links=2", "--out", str(tmp_path), *tiny, *words])
        return stop.value.code, *capsys.readouterr()

    status, printed, _ = command("--seed", "3", "--json")
    curve = json.loads(printed)["curve"]
    assert (status, [point["steps"] for point in curve]) == (0, [0, 16, 32, 48, 64])
    with (tmp_path / "curve.csv").open() as file:
        assert [{k: float(v) for k, v in row.items()} for row in csv.DictReader(file)] == curve
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")
    logged = EventAccumulator(str(tmp_path / "tensorboard")).Reload().Scalars("eval/sum_rate")
    assert [event.value for event in logged] == pytest.approx([p["sum_rate"] for p in curve])

    saved = contents(tmp_path)
    for words, reason in [
        ((), "holds a run already"),
        (("--resume", "--seed", "4"), "trained with seed 3, got 4"),
        (("--resume", "--set", "carriers=4"), "same scenario"),
    ]:
        status, _, error = command(*words)
        assert (status, reason in error, contents(tmp_path)) == (1, True, saved)
    status, printed, _ = command("--resume", "--steps", "96", "--json")
    assert json.loads(printed)["curve"][:-2] == curve
    assert sorted(path.name for path in tmp_path.glob("*.safetensors")) == [
        "trainer-96.safetensors",
        "weights-96.safetensors",
    ]


def test_a_version_1_run_resumes(tmp_path):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    before = Checkpoint(folder).entry("run")
    run = train(SMALL, folder, resume=True, steps=before["steps"] + 1)
    assert run.curve[:-1] == before["curve"]
    assert run.curve[-1]["sum_rate"] == pytest.approx(run.curve[-2]["sum_rate"], rel=0.01)


@pytest.mark.parametrize(
    ("change", "reason"),
    [
        (lambda d: d["run"]["settings"].update(width=3), "does not match the settings"),
        (lambda d: d["run"]["settings"].pop("reward"), "reward"),
        (lambda d: d["run"]["curve"][1].update(sum_rate="high"), "settings or curve"),
        (lambda d: d["run"].update(steps=5), "does not end at its step"),
        (lambda d: d["files"].pop("trainer"), "cannot resume"),
    ],
)
def test_a_damaged_run_does_not_resume(tmp_path, change, reason):
    folder = shutil.copytree(FIXTURE, tmp_path / "run")
    change(document := Checkpoint(folder).document)
    (folder / "checkpoint.json").write_text(json.dumps(document))
    with pytest.raises(ValueError, match=reason):
        train(SMALL, folder, resume=True)


def test_a_run_whose_links_earn_nothing_saves_and_resumes(tmp_path):
    deaf = nashgym.SisoGame(np.zeros((2, 2, 2)))
    train(deaf, tmp_path, **TINY)
    document = Checkpoint(tmp_path).document
    document["run"]["curve"][1]["relative_nash_conv"] = None
    (tmp_path / "checkpoint.json").write_text(json.dumps(document))
    curve = train(deaf, tmp_path, resume=True, steps=80).curve
    assert (curve[1]["relative_nash_conv"], curve[-1]["sum_rate"]) == (np.inf, 0)


def test_a_small_data_set_trains_without_warnings(tmp_path):
    np.save(tmp_path / "gains.npy", np.random.default_rng(0).exponential(size=(20, 3, 3)))
    scenario = nashgym.load_channels(tmp_path / "gains.npy").scenario(1.0, 1.0)
    run = train(scenario, **TINY)
    assert (run.settings["reward"], run.curve[-1]["steps"]) == ("externality", 72)


def test_other_files_are_left_alone(tmp_path):
    (tmp_path / "curve.csv").write_text("mine")
    for out, reason in ((tmp_path, "would overwrite"), (tmp_path / "curve.csv", "is a file")):
        with pytest.raises(ValueError, match=reason):
            train(SMALL, out, resume=True, **TINY)
    assert list(contents(tmp_path).values()) == [b"mine"]


@pytest.mark.parametrize(
    "name", ["curve.png", "curve.csv", "weights-16.safetensors", "tensorboard"]
)
@pytest.mark.parametrize("holds_run", [False, True])
def test_no_run_replaces_or_removes_a_file_of_the_users(tmp_path, name, holds_run):
    if holds_run:
        scenario = nashgym.get_scenario(SMALL)
        trainer = SB3Trainer(scenario, make_config(scenario, TINY))
        save_run(tmp_path, trainer, [{"steps": 0, "relative_nash_conv": 1.0, "sum_rate": 1.0}])
    (tmp_path / name).write_text("mine")
    before = contents(tmp_path)
    with pytest.raises(ValueError, match=f"would overwrite .*{name}"):
        train(SMALL, tmp_path, resume=True, **TINY)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    ("scenario", "says"), [("cournot-v0", "NashConv"), ("shared-limit-v0", "limits exceeded by")]
)
def test_the_command_reports_what_matters_in_other_games(tmp_path, capsys, scenario, says):
    with pytest.raises(SystemExit) as stop:
        main(["train", scenario, "--out", str(tmp_path), "--steps", "1", "--tune", "games=2"])
    assert (stop.value.code, says in capsys.readouterr().out) == (0, True)
    assert (tmp_path / "curve.png").is_file()


def test_a_folder_has_one_writer(tmp_path):
    with locked_folder(tmp_path), pytest.raises(ValueError, match="Another run is writing"):
        train(SMALL, tmp_path, **TINY)
    assert not contents(tmp_path)


@pytest.mark.parametrize("out", [3, "", "a\0b", "x" * 5000])
def test_an_unusable_path_is_refused(out):
    for call in (partial(train, SMALL, resume=True, **TINY), load_policy):
        with pytest.raises(ValueError, match=r"must be the name|Cannot write|does not exist"):
            call(out)


@pytest.mark.posix
@pytest.mark.parametrize(
    ("stop", "status"),
    [("SIGKILL", -9), pytest.param("SIGINT", 130, marks=pytest.mark.slow)],
)
def test_a_stopped_run_keeps_its_checkpoint_and_resumes(tmp_path, stop, status):
    words = ["-m", "nashgym", "train", SMALL, "--out", tmp_path, "--steps", "100000"]
    # A shell's background job would otherwise inherit an ignored Ctrl-C.
    heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    options = {"stderr": subprocess.PIPE, "text": True, "preexec_fn": heed}
    with subprocess.Popen([sys.executable, *words], **options) as process:
        while not (tmp_path / "checkpoint.json").exists() or not (
            seen := Checkpoint(tmp_path).entry("run", "steps", kind=int)
        ):
            assert process.poll() is None, process.stderr.read()
            time.sleep(0.01)
        process.send_signal(getattr(signal, stop))
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == status
    kept = Checkpoint(tmp_path).entry("run")
    assert seen <= kept["steps"] < 100_000
    assert load_policy(tmp_path)(np.zeros((4, 24))).shape == (4, 8)
    curve = train(SMALL, tmp_path, resume=True, steps=kept["steps"] + 8000).curve
    assert curve[: len(kept["curve"])] == kept["curve"]
    assert curve[-1]["relative_nash_conv"] < kept["curve"][-1]["relative_nash_conv"]


@pytest.mark.parametrize(
    ("settings", "reason"),
    [
        ({"rewrd": "rate"}, "Did you mean 'reward'"),
        ({"algorithm": "dqn"}, "Unknown algorithm"),
        ({"steps": 0}, "steps must be a whole number"),
        ({"learning_rate": float("nan")}, "learning_rate must be a finite"),
        ({"opponents": "best_response"}, "Did you mean 'best-response'"),
        ({"opponents": "pda", "learners": "independent"}, "only link 0"),
        ({"opponents": "pda", "games": 1, "max_cycles": 1}, "2 steps or more"),
        ({"discount": 1}, "discount must be"),
        ({"discount": 0.5, "baseline": "counterfactual"}, "needs a discount of 0"),
        ({"observation": "payoff", "network": "carrier"}, "not laid out by carrier"),
        ({"observation": "graph", "network": "carrier"}, "not laid out by carrier"),
        ({"algorithm": "unrolled", "observation": "linear"}, "needs observation 'local'"),
        ({"algorithm": "model_free", "observation": "local"}, "needs observation 'linear'"),
        ({"algorithm": "model_free", "width": 8}, "no use for width"),
        ({"algorithm": "model_free", "steps": 3}, "a step for each link"),
        ({"network": "rule"}, "ppo algorithm needs network"),
        ({"also": ["nash-weak-v0"]}, "no use for also"),
        ({"algorithm": "unrolled", "epochs": 5}, "no use for epochs"),
        ({"algorithm": "unrolled", "reward": "sum-rate"}, "needs reward 'regret'"),
        ({"algorithm": "unrolled", "also": ["cognitive-v0"]}, "budgets alone"),
        ({"algorithm": "unrolled", "also": [3]}, "must list scenarios"),
        *[({name: 10**12}, name) for name in (*TINY, "epochs", "width", "depth")],
        ({"width": 8192, "depth": 64}, "weights, above the limit"),
        ({"games": 10**5, "max_cycles": 10**6}, "numbers at once"),
        ({"algorithm": "unrolled", "max_cycles": 10**6}, "numbers at once"),
    ],
)
def test_bad_settings_are_refused_before_anything_is_written(tmp_path, settings, reason):
    with pytest.raises(ValueError, match=reason):
        train(SMALL, tmp_path / "run", **settings)
    assert not (tmp_path / "run").exists()


@pytest.mark.parametrize("by_name", [False, True])
@pytest.mark.parametrize(
    ("name", "settings", "privileges"),
    [
        (SMALL, TINY, [COUNTERFACTUAL]),
        (SMALL, TINY | {"baseline": "critic"}, []),
        (SMALL, {"algorithm": "model_free"}, []),
        (SMALL, {"algorithm": "unrolled", "games": 1, "max_cycles": 2}, [GAME_MODEL]),
        ("shared-limit-v0", {"algorithm": "lagrangian", "games": 1, "max_cycles": 2}, [GAME_MODEL]),
        (
            "gaussian-ic-v0",
            {"algorithm": "rate-gradient", "network": "link", "games": 1, "max_cycles": 3},
            [GAME_MODEL],
        ),
    ],
)
def test_a_run_in_a_learner_spends_its_steps_once(name, settings, privileges, by_name, tmp_path):
    budget, scenario = StepBudget.create(tmp_path, 1000), copy.copy(nashgym.get_scenario(name))
    scenario.step_budget = None if by_name else budget
    with budget.running() if by_name else nullcontext():
        steps = train(scenario, **settings | {"steps": 8}).curve[-1]["steps"]
        assert (budget.spent, budget.privileges) == (steps, privileges)
        budget.limit = 2 * steps - 1
        with pytest.raises(BudgetExhausted):
            train(scenario, **settings | {"steps": 8})


def curve_score(policy, scenario, **options):
    options = {"seed": 1, "max_cycles": 16, "baselines": (), "external_regret": False} | options
    result = nashgym.evaluate({"it": policy}, scenario, 100, workers=1, **options)
    return result["it"]["sum_rate"].mean


@pytest.mark.parametrize("scenario", [SMALL, "mimo-small-v0"])
@pytest.mark.parametrize("network", ["carrier", "mlp"])
def test_a_run_on_linear_observations_is_scored_on_them(scenario, network, tmp_path):
    run = train(scenario, tmp_path, observation="linear", network=network, **TINY | {"steps": 1})
    by_hand = curve_score(lambda rows: run.policy(rows), scenario, observation="linear")
    assert [run.curve[-1]["sum_rate"], curve_score(tmp_path, scenario)] == pytest.approx(
        [by_hand] * 2
    )
    with pytest.raises(ValueError, match="needs 'linear' observations"):
        curve_score(tmp_path, scenario, observation="local")


def test_the_callback_scores_a_model_on_its_linear_observations_and_relative_actions():
    kinds = {"observation": "linear", "action": "relative"}
    model = PPO("MlpPolicy", SharedPolicyVecEnv(SMALL, 2, **kinds), n_steps=8, seed=0)
    model.learn(64, callback := EvaluationCallback(SMALL, episodes=100, max_cycles=2))

    def by_hand(rows):
        return model.predict(rows, deterministic=True)[0]

    expected = curve_score(by_hand, SMALL, max_cycles=2, **kinds)
    assert callback.curve[-1]["sum_rate"] == pytest.approx(expected)


def test_the_command_trains_model_free_as_the_generator_does(tmp_path, capsys):
    with pytest.raises(SystemExit) as stop:
        main(
            ["train", SMALL, "--algorithm", "model_free", "--steps", "250", "--out", str(tmp_path)]
        )
    assert (stop.value.code, "240 steps" in capsys.readouterr().out) == (0, True)
    assert (tmp_path / "curve.png").is_file()
    task = SimpleNamespace(scenario=SMALL, seed=0, steps=250)
    *_, expected = nashgym.learning.model_free(task)
    policy, curve = load_policy(tmp_path), Checkpoint(tmp_path).entry("run")["curve"]
    np.testing.assert_equal(policy.weights, expected.weights)
    assert (policy.training, policy.action) == ("model-free", "relative")
    assert curve_score(policy, SMALL) == pytest.approx(curve[-1]["sum_rate"])
    assert 500 <= train(SMALL, tmp_path, resume=True, steps=520).curve[-1]["steps"] <= 550


@pytest.mark.parametrize(("opponents", "discount"), [(None, 0), ("random", 0.9)])
def test_a_resumed_run_of_model_free_ends_as_if_never_stopped(tmp_path, opponents, discount):
    def stop(done, *_):
        if done >= 400:
            raise KeyboardInterrupt

    scenario = nashgym.get_scenario("nash-noisy-v0")
    settings = {"algorithm": "model_free", "steps": 2000, "opponents": opponents}
    with pytest.raises(KeyboardInterrupt):
        train(scenario, tmp_path, on_progress=stop, **settings)
    assert 0 < Checkpoint(tmp_path).entry("run")["steps"] < 1000
    run = train(scenario, tmp_path, resume=True)
    task = SimpleNamespace(scenario=scenario, seed=0, steps=2000, opponents=opponents)
    *_, whole = nashgym.learning.model_free(task)
    np.testing.assert_equal(run.policy.weights, whole.weights)
    assert run.settings["discount"] == discount
