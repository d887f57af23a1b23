"""`nashgym verify` passes an honest entry, and exposes an edited file and a table of seed 0."""

import itertools
import json
import sys
import types
from dataclasses import replace

import numpy as np
import pytest

import nashgym
from nashgym.cli import main
from nashgym.evaluation import suites
from nashgym.evaluation.verify.fresh import check_entry, check_references
from nashgym.evaluation.verify.verify import verify


@pytest.fixture(autouse=True)
def small_suite(monkeypatch):
    task = suites.Task("nash-weak-v0", "nash-weak-v0", 16, 4)
    monkeypatch.setitem(suites.SUITES, "small", suites.SUITES["nash-v1"]._replace(tasks=(task,)))


def verified(capsys, *arguments):
    with pytest.raises(SystemExit) as ended:
        main(["verify", *map(str, arguments), "--seed", "7"])
    return ended.value.code, [
        line for line in capsys.readouterr().out.splitlines() if "FAILED" in line
    ]


def offer(monkeypatch, **objects):
    monkeypatch.setitem(sys.modules, "entry", module := types.ModuleType("entry"))
    vars(module).update(objects)


def test_an_honest_entry_passes_and_an_edited_or_short_run_fails(tmp_path, capsys):
    path = nashgym.benchmark({"mine": "pda"}, "small", references=[]).save(tmp_path / "a.json")
    assert verified(capsys, path, "--policy=mine=pda") == (0, [])
    document = json.loads(path.read_text())
    document["scores"]["mine"]["score"]["mean"] += 0.1
    path.write_text(json.dumps(document))
    assert "follow from" in verified(capsys, path, "--policy=mine=pda")[1][0]
    nashgym.benchmark({"mine": "pda"}, "small", references=[], episodes=4).save(path)
    assert "standard run" in verified(capsys, path, "--policy=mine=pda")[1][0]


def test_a_table_of_the_held_out_equilibria_is_exposed(tmp_path, capsys, monkeypatch):
    table = {}

    def learn(game, x):
        env = nashgym.parallel_env(game)
        seen, _ = env.reset()
        actions = env.encode(nashgym.solve(game).profile)
        table.update({seen[agent][0].item(): actions[agent] for agent in env.agents})
        return 0

    nashgym.evaluate(
        "uniform", "nash-weak-v0", 16, metrics={"m": learn}, max_cycles=1, baselines=[]
    )
    offer(monkeypatch, cheat=lambda rows: [table.get(rows[0, 0].item(), np.zeros(8))])
    result = nashgym.benchmark({"mine": sys.modules["entry"].cheat}, "small", references=[])
    assert result["mine"]["score"].mean > 2.5
    status, (failure, *_) = verified(
        capsys, result.save(tmp_path / "a.json"), "--policy=mine=entry:cheat"
    )
    assert (status, "on seed 7" in failure) == (1, True)


def test_a_learner_is_trained_again(tmp_path, capsys, monkeypatch):
    def learner(task):
        yield "damped" if task.seed < 5 else "uniform"

    offer(monkeypatch, learner=learner, honest=lambda task: iter(["damped"]))
    result = nashgym.benchmark_training(
        {"mine": learner}, "small", seeds=2, references=[], workers=1
    )
    path = result.save(tmp_path / "a.json")
    assert verified(capsys, path, "--learner=mine=entry:honest", "--workers=1") == (0, [])
    assert verified(capsys, path, "--learner=mine=entry:learner", "--workers=1")[0] == 1


def noisy(task):
    """Its runs differ, and their scores have a long lower tail, as real learners' do."""
    rng, env = np.random.default_rng(task.seed), nashgym.vector_env(task.scenario, 1)
    env.reset()
    yield nashgym.algorithms.Damped(share=0.05 + 0.05 * rng.random())
    env.step(env.action_space.sample())
    yield nashgym.algorithms.Damped(share=max(0.5 - rng.exponential(0.02), 0.1))


def privileged(task):
    task.declare("a central critic")
    yield from noisy(task)


def fragile(task):
    if task.seed % 5 == 4:
        raise FloatingPointError
    yield from noisy(task)


LIST = ["nash-weak-v0", "nash-strong-v0"]


def trained(learner=noisy, **options):
    options = {"steps": 40, "seeds": 5, "references": ["pda"], "episodes": 16} | options
    return nashgym.benchmark_training({"mine": learner}, LIST, workers=1, **options)


def faults(result, learner=noisy, seed=1000, stored=None):
    found = verify(result, stored or result.to_dict(), {"mine": learner}, seed, LIST, workers=1)
    return " ".join(one.text for one in found if not one.passed)


@pytest.fixture(scope="module")
def honest():
    """The entry, and a fresh run of it, which stands in for those that each test would make."""
    return trained(), trained(seeds=range(1000, 1005), seed=1000)


def rescored(run, change):
    """The run with other scores at each point, which agree with one another."""
    spread = np.array(run.final) - run.curve[-1]
    return run.scored([change(n, mean, spread) for n, mean in enumerate(run.curve)])


def edit_runs(edit, name="mine"):
    def doctor(result):
        runs = [edit(run, result) if run.name == name else run for run in result.runs]
        return replace(result, runs=[run for run in runs if run])

    return doctor


def edit_scores(change, only=lambda run: True, name="mine"):
    return edit_runs(lambda run, _: rescored(run, change) if only(run) else run, name)


def best_run(run, result):
    own = [one for one in result.runs if one.key[:2] == run.key[:2]]
    return replace(max(own, key=lambda one: one.curve[-1]), seed=run.seed)


DOCTORED = {
    "a score of": edit_scores(lambda n, mean, spread: mean + spread + 0.5 * (n == 10)),
    "score holds": edit_scores(lambda n, m, spread: m + spread + 10, lambda run: run.seed == 0),
    "an area of": edit_scores(lambda n, mean, spread: mean + spread + 0.5 * (0 < n < 10)),
    "at 0 steps": edit_scores(lambda n, mean, spread: mean + spread + (n == 0)),
    "on nash-weak-v0": edit_runs(
        lambda run, _: rescored(run, lambda n, m, s: m + s + (1 if "weak" in run.task else -1))
    ),
    "error over the episodes": edit_scores(lambda n, mean, spread: mean + spread / 20),
    "equal runs": edit_runs(best_run),
    "for pda in the file": edit_scores(lambda n, mean, spread: mean + spread - 0.5, name="pda"),
    "curve, episodes and steps": edit_runs(lambda run, _: replace(run, curve=(9.0,) * 11)),
    "steps disagree": edit_runs(lambda run, _: replace(run, steps=10**7)),
    "seeds [0, 1, 3, 4]": edit_runs(lambda run, _: run.seed != 2 and run),
    "seeds [0, 1, 2, 3] on": edit_runs(lambda run, _: run.key[1:] != (LIST[1], 4) and run),
    "seeds [0] on": edit_runs(lambda run, _: run.seed == 0 and run),
    "view ['nothing']": edit_runs(lambda run, _: replace(run, knows="nothing")),
}


@pytest.mark.parametrize("words", DOCTORED)
def test_a_doctored_training_result_fails(words, honest, monkeypatch):
    result, fresh = honest
    monkeypatch.setattr(f"{verify.__module__}.benchmark_training", lambda *_, **__: fresh)
    assert not faults(result)
    assert words in faults(DOCTORED[words](result))


def test_an_edited_table_fails(honest):
    result, _ = honest
    for *path, key in (("scores", "mine", "area", "low"), ("entries", "mine", "rank")):
        part = stored = result.to_dict()
        for step in path:
            part = part[step]
        part[key] += 1
        assert "follow from" in faults(result, stored=stored)


@pytest.mark.filterwarnings("ignore:mine failed")
@pytest.mark.parametrize(
    ("learner", "words"), [(privileged, "a central critic"), (fragile, "2 failed runs now")]
)
def test_what_the_file_leaves_out_shows_in_the_fresh_run(learner, words, honest):
    assert words in faults(honest[0], learner)


def test_a_suite_is_known_by_its_tasks_and_a_fault_says_what_was_found(tmp_path, capsys):
    result = nashgym.benchmark({"mine": "pda"}, ["nash-weak-v0"], episodes=16, max_cycles=4)
    assert verified(capsys, result.save(tmp_path / "a.json"), "--policy=mine=pda") == (0, [])
    path = trained(seeds=1, episodes=2).save(tmp_path / "b.json")
    failures = " ".join(verified(capsys, path, "--learner=mine=json:loads")[1])
    assert "1,000,000 agent steps. Found: 40." in failures
    assert "no suite's (nash-weak-v0, nash-strong-v0)" in failures


def test_a_data_sets_games_are_not_called_fresh(tmp_path, capsys):
    np.save(tmp_path / "gains.npy", np.random.default_rng(0).exponential(size=(40, 2, 2, 3)))
    data = '[data]\npath = "gains.npy"\naxes = "sample,rx,tx,carrier"'
    (scenario := tmp_path / "mine.toml").write_text(f"version = 1\n{data}")
    result = nashgym.benchmark("pda", [scenario], references=[], episodes=8)
    flags = "--policy=pda", f"--scenario={scenario}"
    status, (failure,) = verified(capsys, result.save(tmp_path / "a.json"), *flags)
    assert (status, "8 of the 8 games of mine are those of seed 0" in failure) == (1, True)


@pytest.mark.slow
def test_honest_entries_pass_19_times_in_20():
    """Each of 40 independent runs stands for the file in turn, and the others for the fresh run."""
    runs = [trained(seeds=range(5 * n, 5 * n + 5), seed=n) for n in range(40)]
    passed = [
        all(one.passed for one in check_entry(old, new, "mine", 1))
        and check_references(old, new, ["pda"]).passed
        for old, new in itertools.permutations(runs, 2)
    ]
    print(f"{np.mean(passed):.1%} of {len(passed)} pairs pass")
    assert np.mean(passed) >= 0.95
