"""The training benchmark: its budget, curves, failures, folder and files."""

import json
import multiprocessing
import os
from pathlib import Path

import gymnasium
import numpy as np
import pytest
from scipy import stats

import nashgym
from nashgym import TrainingBenchmark
from nashgym.algorithms import Damped
from nashgym.cli import main
from tests.evaluation.learners import JOINT, SCENARIO, improving, play, run


def test_each_point_scores_the_policy_that_was_yielded_by_then():
    result = run(improving)
    shares = {str(n): Damped(share=0.01 + 0.02 * n) for n in range(1, 6)} | {"0": "uniform"}
    alone = nashgym.benchmark(shares, [SCENARIO], references=[], episodes=4)
    expected = [alone[str(steps // 80)]["score"].mean for steps in range(0, 401, 40)]
    curve, scores = result.curve("improving"), result["improving"]
    assert curve.steps.tolist() == list(range(0, 401, 40))
    assert curve.mean == pytest.approx(expected, abs=1e-5)
    assert scores["score"] == pytest.approx(alone["5"]["score"], abs=1e-5)
    assert scores["area"].mean == pytest.approx(np.mean(expected[1:]), abs=1e-5)


def in_subprocess(scenario, method):
    make = lambda: gymnasium.make(f"nashgym:{JOINT}", scenario=scenario)  # noqa: E731
    return gymnasium.vector.AsyncVectorEnv([make], context=method)


MAKERS = {
    "joint": (4, lambda s: gymnasium.make(JOINT, scenario=s)),
    "opponents": (2, lambda s: nashgym.vector_env(s, 2, opponents="pda")),
    "by name": (4, lambda s: gymnasium.make(JOINT, scenario=s.name)),
    "changed": (2, lambda s: gymnasium.make(JOINT, scenario=nashgym.get_scenario(s, links=2))),
    "vector": (12, lambda s: gymnasium.make_vec(JOINT, 3, scenario=s)),
    "threads": (16, lambda s: gymnasium.make_vec(JOINT, 4, scenario=s, threads=2)),
    "one link": (1, lambda s: gymnasium.make("nashgym/SingleLink-v0", scenario=s)),
    **{
        m: (4, lambda s, m=m: in_subprocess(s, m))
        for m in multiprocessing.get_all_start_methods()[:2]
    },
}


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("kind", MAKERS)
def test_a_learner_that_never_stops_is_stopped_at_the_budget(kind):
    (each, make), taken = MAKERS[kind], []

    def greedy(task):
        env = make(task.scenario)
        env.reset(seed=0)
        yield "damped"
        for _ in range(100):
            try:
                env.step(env.action_space.sample())
                taken.append(each)
            except ValueError:
                pass

    result = run(greedy, steps=48)
    assert sum(taken) == result.runs[0].steps == 48
    assert not result.failures


@pytest.mark.parametrize(
    ("options", "call", "expected"),
    [
        ({}, None, []),
        ({"reward": "regret"}, None, ["a counterfactual reward"]),
        ({"reward": "externality"}, None, ["a counterfactual reward"]),
        ({}, lambda env: env.regret(), ["a counterfactual reward"]),
        ({}, lambda env: env.state(), ["a global view"]),
        ({"observation": "global"}, None, ["a global view"]),
        ({}, lambda env: env.game, ["the game itself"]),
        ({}, lambda env: env.scenario.game(0), ["the game itself"]),
        ({}, lambda env: nashgym.get_scenario(SCENARIO).game(0), ["the game itself"]),
        ({}, lambda env: env.encode(env.profile), []),
    ],
)
def test_the_label_says_what_a_learner_used(options, call, expected):
    def learner(task):
        play(env := gymnasium.make(JOINT, scenario=task.scenario, **options), 1)
        yield call and call(env.unwrapped) is None or "uniform"  # noqa: RUF021

    result = run(learner)
    assert result.privileges("learner") == expected
    for text in (str(result), result.to_markdown(), result.to_latex(), result.to_csv()):
        assert all(words in text for words in expected)


def test_five_lines_of_stable_baselines_get_a_curve_and_a_rank(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    Path("my_ppo.py").write_text(
        "from stable_baselines3 import PPO\n"
        "from nashgym.learning import SharedPolicyVecEnv\n"
        "def learner(task):\n"
        "    env = SharedPolicyVecEnv(task.scenario, 2, action='relative', observation='linear')\n"
        "    model = PPO('MlpPolicy', env, n_steps=8, n_epochs=1, seed=task.seed)\n"
        "    while True:\n"
        "        yield model.learn(128, reset_num_timesteps=False)\n"
    )
    flags = "--learner ppo=my_ppo:learner --steps 300 --seeds 1 --episodes 2 --references pda"
    flags += " --workers 1"
    with pytest.raises(SystemExit, match="0"):
        main(["benchmark-training", *flags.split(), "--scenario", SCENARIO])
    printed, result = (
        capsys.readouterr().out,
        TrainingBenchmark.load("nashgym-training/training.json"),
    )
    assert (result.runs[0].steps, result.rank("ppo")) == (296, 3)
    assert len(set(result.curve("ppo").mean)) == 3
    assert Path("nashgym-training/training.pdf").exists()
    with pytest.raises(SystemExit, match="0"):
        main(["show", "nashgym-training/training.json"])
    assert capsys.readouterr().out == printed


def test_a_saved_model_is_scored_with_the_kinds_that_it_was_trained_with(tmp_path):
    from stable_baselines3 import PPO

    from nashgym.learning import SharedPolicyVecEnv

    kinds = {"action": "relative", "observation": "linear"}
    for scenario in ("nash-mimo-v0", "gaussian-ic-v0"):  # on one carrier, the bounds say nothing
        PPO("MlpPolicy", SharedPolicyVecEnv(scenario, 1, **kinds), seed=0).save(tmp_path / "m")
        model = PPO.load(tmp_path / "m")

        def by_hand(rows, model=model):
            return model.predict(rows, deterministic=True)[0]

        quick = {"episodes": 2, "max_cycles": 3, "baselines": [], "keep_profiles": True}
        ours = nashgym.evaluate({"m": model}, scenario, **quick).profiles["m"]
        theirs = nashgym.evaluate({"m": by_hand}, scenario, **quick, **kinds).profiles["m"]
        assert ours == pytest.approx(theirs, rel=1e-5)
        with pytest.raises(ValueError, match="needs 'relative' actions"):
            nashgym.evaluate(model, scenario, action="normalised", **quick)


def failing(task):
    if task.seed == 1:
        raise RuntimeError("diverged")
    yield from improving(task)


def crashing(task):
    if task.seed == 1:
        os._exit(1)
    yield from improving(task)


@pytest.mark.parametrize(
    ("learner", "workers", "cause"),
    [(failing, 1, "diverged"), pytest.param(crashing, 2, "ended abruptly", marks=pytest.mark.slow)],
)
def test_a_failure_loses_only_its_own_run(learner, workers, cause):
    with pytest.warns(UserWarning, match=f"seed 1.*{cause}"):
        result = run({"it": learner}, seeds=3, workers=workers)
    assert [one.seed for one in result.failures["it"]] == [1]
    assert result["it"]["score"] == run({"it": improving}, seeds=[0, 2])["it"]["score"]
    assert "2 of 3" in str(result)


@pytest.mark.parametrize(
    ("learner", "cause"),
    [
        (lambda task: "damped", "must yield"),
        (lambda task: iter(()), "yielded no policy"),
        (lambda task: iter([3]), "A policy is"),
        (lambda task: iter([["damped", "pda"]]), "Lineup"),
        (lambda task: iter([{"link_0": "pda"}]), "Lineup"),
    ],
)
def test_a_learner_of_the_wrong_form_is_reported(learner, cause, tmp_path):
    with pytest.warns(UserWarning, match=cause):
        result = run({"bad": learner})
    assert list(result) == ["blind", "bad"]
    with pytest.raises(ValueError, match="'bad' has no score"):
        result.compare("bad", "blind")
    assert cause in str(TrainingBenchmark.load(result.save(tmp_path / "a.json")))


def test_a_failure_never_helps():
    def steady(task):
        yield "damped"

    def lucky(task):
        if task.seed or task.scenario.name == "kelly-v0":
            raise FloatingPointError("diverged")
        yield "smoothed"

    with pytest.warns(UserWarning, match="diverged"):
        result = run([lucky, steady], [SCENARIO, "kelly-v0"], seeds=3)
    assert result["lucky"][SCENARIO].mean > result["steady"][SCENARIO].mean
    assert [(name, result.rank(name)) for name in result] == [
        ("steady", 1),
        ("blind", 2),
        ("lucky", 3),
    ]
    assert result.compare("lucky", "steady").mean < -1
    assert result.probability_of_improvement("lucky", "steady").mean == pytest.approx(1 / 6)
    assert "5 of 6 runs failed" in result.to_latex()
    exported = result.to_marl_eval()["nashgym"]
    untrained = nashgym.benchmark("uniform", [SCENARIO], references=[], episodes=4)["uniform"]
    assert [len(runs) for task in exported.values() for runs in task.values()] == [3] * 4
    last = exported[SCENARIO]["lucky"]["seed_1"]["step_10"]["score"]
    assert last == pytest.approx([untrained["score"].mean], abs=1e-5)
    with pytest.warns(UserWarning, match="leave out 5 failed runs"):
        assert result.policies("lucky") == {SCENARIO: ["smoothed"]}


@pytest.mark.parametrize(
    "options",
    [
        {"steps": 10**30},
        {"seeds": range(10**12)},
        {"seeds": []},
        {"workers": 5000},
        {"gpus": 1},
        {"address": 3},
        {"on_score": "print"},
        {"score": "nash"},
        {"references": ["dampd"]},
    ],
)
def test_bad_arguments_are_refused_before_any_work(options, tmp_path, monkeypatch):
    monkeypatch.setattr("nashgym.evaluation.training.benchmark.play_task", None)
    with pytest.raises(ValueError, match=r"must|needs|cannot be ranked|Did you mean"):
        run(improving, out=tmp_path / "new", **options)
    assert not (tmp_path / "new").exists()


def test_an_interrupted_benchmark_resumes(tmp_path):
    def interrupt(done, total):
        if done == 2:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        run(improving, seeds=3, out=tmp_path, on_progress=interrupt)
    seen = []
    result = run(improving, seeds=3, out=tmp_path, on_progress=lambda done, _: seen.append(done))
    assert seen == [2, 3]
    assert dict(result) == dict(run(improving, seeds=3))
    with pytest.raises(ValueError, match="another budget"):
        run(improving, steps=200, out=tmp_path)
    with pytest.raises(ValueError, match="another learner's code"):
        run({"improving": failing}, out=tmp_path)


def test_separate_results_join_into_the_ranking_of_one_run():
    scenarios = [SCENARIO, "kelly-v0"]
    whole = run({"a": improving}, scenarios, seeds=3)
    parts = [
        run({"a": improving}, [one], seeds=some) for one in scenarios for some in ([0, 1], [2])
    ]
    assert dict(TrainingBenchmark.join(parts)) == dict(whole)
    with pytest.raises(ValueError, match="steps=400 and steps=200"):
        TrainingBenchmark.join([whole, run(improving, steps=200)])
    with pytest.raises(ValueError, match="different runs"):
        TrainingBenchmark.join([whole, run({"a": lambda task: iter(["pda"])})])


def test_the_probability_of_improvement_is_mann_and_whitneys():
    def fixed(shares):
        return lambda task: iter([Damped(share=shares[task.seed])])

    result = run({"a": fixed([0.1, 0.2, 0.3]), "b": fixed([0.05, 0.2, 0.25])}, seeds=3)
    a, b = ([one.curve[-1] for one in result.runs if one.name == name] for name in "ab")
    chance = result.probability_of_improvement("a", "b")
    assert chance.mean == pytest.approx(stats.mannwhitneyu(a, b).statistic / 9)
    assert chance.low < 0.5 < chance.high
    assert result.probability_of_improvement("a", "blind").mean == 1
    curve = result.curve("a")
    assert curve.high[-1] - curve.low[-1] >= np.ptp(stats.ttest_1samp(a, 0).confidence_interval())


@pytest.mark.parametrize("version", [1, 2])
def test_a_stored_result_opens_whole(version, tmp_path):
    path = Path(__file__).with_name("fixtures") / f"training-v{version}.json"
    stored, loaded = json.loads(path.read_text()), TrainingBenchmark.load(path)
    assert (loaded.to_dict()["runs"], loaded.score) == (stored["runs"], "nash-v1")
    assert loaded["improving"]["score"].mean == pytest.approx(
        stored["scores"]["improving"]["score"]["mean"]
    )
    for key in ("suite", "setup", "runs", "notes"):
        for damage in (None, [[1]], {"a": 1}) if key != "notes" else (None,):
            (tmp_path / "a.json").write_text(json.dumps(stored | {key: damage}))
            with pytest.raises(ValueError, match="damaged"):
                TrainingBenchmark.load(tmp_path / "a.json")


@pytest.mark.frameworks
def test_marl_eval_reads_the_export_as_it_reads_benchmarls(tmp_path):
    from marl_eval.utils import data_processing_utils as marl_eval
    from marl_eval.utils.diagnose_data_errors import DiagnoseData

    scenarios = [SCENARIO, "kelly-v0"]
    more, fewer = (
        run({n: improving}, scenarios, seeds=seeds) for n, seeds in (("a", 3), ("b", [4, 7]))
    )
    path = TrainingBenchmark.join([more, fewer]).save_marl_eval(tmp_path / "a.json")
    assert all(DiagnoseData(json.loads(path.read_text())).check_data()["nashgym"].values())
    processed = marl_eval.data_process_pipeline(json.loads(path.read_text()), [])
    final, curves = marl_eval.create_matrices_for_rliable(processed, "nashgym", [])
    assert final["mean_score"]["b"].mean() == pytest.approx(fewer["b"]["score"].mean)
    assert curves["mean_score"]["b"].mean(axis=(0, 1)) == pytest.approx(fewer.curve("b").mean)


@pytest.mark.frameworks
def test_runs_on_a_ray_cluster_give_the_same_scores(ray_address):
    def learner(task):
        env = gymnasium.make("nashgym:nashgym/InterferenceChannel-v0", scenario=task.scenario)
        env.reset(seed=task.seed)
        env.step(env.action_space.sample())
        yield nashgym.algorithms.Damped(share=0.1 + task.seed / 10)

    def crashing(task):
        yield "damped"
        os._exit(139)

    points = []
    with pytest.warns(UserWarning, match="status 139"):
        result = run(
            [crashing, learner], seeds=2, address=ray_address, on_score=lambda *p: points.append(p)
        )
    assert result["learner"] == run(learner, seeds=2)["learner"]
    assert (list(result.failures), len(points)) == (["crashing"], 22)
    assert result.policies("learner")[SCENARIO][1].share == 0.2


@pytest.mark.frameworks
def test_a_run_gets_the_gpu_that_it_asks_ray_for():
    from ray.cluster_utils import Cluster

    def learner(task):
        task.declare(f"GPU {os.environ['CUDA_VISIBLE_DEVICES']}")
        yield "damped"

    node = {"num_cpus": 1, "num_gpus": 1, "include_dashboard": False}  # Ray takes it on trust
    cluster = Cluster(initialize_head=True, head_node_args=node | {"node_ip_address": "127.0.0.1"})
    try:
        assert run(learner, address=cluster.address, gpus=1).privileges("learner") == ["GPU 0"]
    finally:
        cluster.shutdown()
