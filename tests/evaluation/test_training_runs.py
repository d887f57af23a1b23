"""Within a run: what is scored, which games are drawn, and what is counted and labelled."""

import importlib
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import gymnasium
import numpy as np
import pytest

import nashgym
from nashgym.evaluation.training import train
from tests.evaluation.learners import JOINT, SCENARIO, improving, play, run, spend

POOR = "[1.0] + [-1.0] * 7"  # all on one carrier, and then even
MODULES = {
    "a global": f"""
W = np.array({POOR})
def policy(rows): return np.tile(W, (len(rows), 1))
def update(): W[:] = 0
""",
    "a rebound global, behind a helper and a lock": f"""
W, LOCK = {POOR}, threading.Lock()
def read():
    with LOCK:
        return W
def policy(rows): return [read()] * len(rows)
def update():
    global W
    W = [0.0] * 8
""",
    "a class attribute": f"""
class Base: weights = {POOR}
class Agent(Base):
    def __call__(self, rows): return [super().weights] * len(rows)
policy = Agent()
def update(): Base.weights = [0.0] * 8
""",
    "another module": f"""
import store
store.W = {POOR}
def policy(rows): return [store.W] * len(rows)
def update(): store.W = [0.0] * 8
""",
    "a closure": f"""
def make(w={POOR}): return (lambda rows: [w] * len(rows)), lambda: w.__setitem__(slice(8), [0] * 8)
policy, update = make()
""",
}


@pytest.fixture
def module_of(tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)

    def load(source):
        (tmp_path / "store.py").write_text("")
        (tmp_path / "agent.py").write_text(f"import threading\nimport numpy as np\n{source}")
        return importlib.import_module("agent")

    yield load
    for name in ("agent", "store"):
        sys.modules.pop(name, None)


def score_of(action):
    policy = {"p": lambda rows: [action] * len(rows)}
    return nashgym.benchmark(policy, [SCENARIO], references=[], episodes=4)["p"]["score"].mean


@pytest.mark.parametrize("place", MODULES)
def test_a_policy_is_scored_as_it_was_when_yielded(place, module_of):
    agent = module_of(MODULES[place])

    def learner(task):
        yield agent.policy
        spend(task, 100)
        agent.update()
        yield agent.policy

    result = run(learner)
    expected = [score_of([1.0] + [-1.0] * 7)] * 10 + [score_of([0.0] * 8)]
    assert result.curve("learner").mean == pytest.approx(expected, abs=1e-5)
    assert (result.access("learner"), result.runs[0].notes) == ("local", ())


def test_weights_that_cannot_be_copied_get_a_note(module_of):
    agent = module_of("G = (n for n in ())\ndef policy(rows): return G and 0 * rows[:, :8]")
    assert "cannot be copied" in str(run({"a": lambda task: iter([agent.policy])}))


def test_scoring_changes_nothing_of_the_learners(module_of):
    agent = module_of(
        "CALLS = []\nclass Agent:\n    calls = 0\n    def __call__(self, rows):\n"
        "        CALLS.append(1); Agent.calls += 1; np.random.rand(); return 0 * rows[:, :8]"
    )

    class Local(agent.Agent):  # as in a script, it cannot be imported
        updates = 0

    draws = []

    def learner(task, policy):
        for _ in range(5):
            spend(task, 20)
            Local.updates += 1
            draws.append(np.random.rand())  # noqa: NPY002
            yield policy

    result = run({"a": lambda t: learner(t, Local()), "b": lambda t: learner(t, "uniform")})
    assert (agent.CALLS, agent.Agent.calls, Local.updates) == ([], 0, 10)
    assert draws[:5] == draws[5:]
    assert type(result.policies("a")[SCENARIO][0]).updates == 5


def test_a_kept_policy_has_its_own_class(module_of):
    agent = module_of("class Agent:\n    def __call__(self, rows): return 0 * rows[:, :8]")
    (kept,) = run({"a": lambda task: iter([agent.Agent()])}).policies("a")[SCENARIO]
    assert type(kept) is agent.Agent


def own_generator(task):
    env = gymnasium.make(JOINT, scenario=task.scenario).unwrapped
    env.np_random = np.random.Generator(np.random.MT19937(0))
    return env.reset()[0]


DRAWS = {
    "its seed": lambda t: nashgym.vector_env(t.scenario, 4).reset(seed=t.seed)[0],
    "a fixed seed": lambda t: nashgym.vector_env(t.scenario, 4).reset(seed=0)[0],
    "no seed": lambda t: nashgym.vector_env(t.scenario, 4).reset()[0],
    "no seed, alone": lambda t: gymnasium.make(JOINT, scenario=t.scenario).reset()[0],
    "by name": lambda t: nashgym.vector_env(SCENARIO, 4).reset(seed=t.seed)[0],
    "its own generator": own_generator,
    "a game": lambda t: t.scenario.game(0).gains,
}


@pytest.mark.parametrize("way", DRAWS)
def test_each_run_has_its_own_games_and_the_same_again(way):
    seen = []

    def learner(task):
        seen.append({row.tobytes() for row in np.atleast_2d(DRAWS[way](task))})
        yield "uniform"

    run(learner, seeds=2), run(learner, seeds=[1])
    assert not seen[0] & seen[1]
    assert seen[1] == seen[2]


def test_within_a_run_a_seed_still_names_its_game():
    def learner(task):
        env = nashgym.parallel_env(task.scenario)
        for seed, is_same in ((3, True), (None, False), (3, True), (4, False)):
            env.reset(seed=seed)
            assert np.array_equal(env.game.gains, task.scenario.game(3).gains) == is_same
        yield "uniform"

    assert not run(learner).failures


def test_a_cached_or_older_environment_counts_in_the_run_that_uses_it():
    envs = {"older": gymnasium.make(JOINT, scenario=SCENARIO, reward="regret")}

    def learner(task):
        envs.setdefault("cached", gymnasium.make(JOINT, scenario=task.scenario))
        play(envs["cached"], 2)
        if task.seed:
            with ThreadPoolExecutor(1) as pool:
                pool.submit(play, envs["older"], 3).result()
        yield "uniform"

    first, second, _ = run(learner, seeds=2).runs
    assert (first.steps, first.privileges) == (8, ())
    assert (second.steps, second.privileges) == (20, ("a counterfactual reward",))
    play(envs["older"], 200)  # it is free again


def test_the_callers_other_threads_are_left_alone_and_noted():
    with ThreadPoolExecutor(1) as pool:
        env = pool.submit(gymnasium.make, JOINT, scenario=SCENARIO).result()

        def learner(task):
            pool.submit(play, env, 200).result()
            yield "uniform"

        assert "were not counted" in str(run(learner))


@pytest.mark.parametrize(
    ("use", "labels"),
    [
        (lambda t: "uniform", []),
        (lambda t: t.declare("a central\ncritic") or "uniform", ["a central critic"]),
        (lambda t: "baseline:siso", ["the game itself", train.EARLIER_TRAINING]),
        (
            lambda t: nashgym.Lineup(
                [nashgym.learning.load_policy("baseline:nash-noisy-mlp"), *["pda"] * 3]
            ),
            [train.EARLIER_TRAINING],
        ),
        (
            lambda t: play(gymnasium.make(JOINT, scenario=t.scenario, measurement_delay=0), 1),
            ["less noise or delay than the task has"],
        ),
        (lambda t: play(gymnasium.make(JOINT, scenario=t.scenario, measurement_delay=9), 1), []),
    ],
)
def test_the_label_has_a_policys_history_and_what_was_declared(use, labels):
    result = run({"a": lambda task: iter([use(task) or "uniform"])}, ["nash-noisy-v0"])
    assert result.privileges("a") == labels
    assert ("no privileges noticed" in str(result)) == (not labels)


def test_a_learner_is_told_what_its_evaluations_cost():
    def learner(task):
        for _ in range(task.seed + 1):
            with ThreadPoolExecutor(1) as pool:
                options = {"baselines": [], "max_cycles": 30}
                pool.submit(nashgym.evaluate, "pda", task.scenario, 2, **options).result()
        yield "uniform"

    with pytest.warns(UserWarning, match="evaluate took 400 of its steps"):
        assert "part of its budget on calls of evaluate" in str(run(learner, seeds=2))


def test_each_run_says_why_it_ended(monkeypatch):
    def idle(task):
        while True:
            yield "uniform"

    monkeypatch.setattr(train, "MOST_IDLE_YIELDS", 50)
    learners = {"a": improving, "b": lambda task: iter(["pda"]), "c": idle, "d": sys.exit}
    with pytest.warns(UserWarning, match="SystemExit"):
        result = run(learners)
    assert [one.ended for one in result.runs[:4]] == ["budget", "returned", "idle", "error"]
    assert "c was stopped after 50 yields in a row" in str(result)


@pytest.mark.posix
def test_a_learner_that_waits_for_its_ended_thread_is_interrupted(monkeypatch):
    def learner(task):
        yield "damped"
        threading.Thread(target=spend, args=(task, 1000)).start()
        try:
            threading.Event().wait()
        finally:
            closed.append(task.seed)

    closed = []
    monkeypatch.setattr(train, "GRACE_S", 0.05)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(threading, "excepthook", lambda _: None)
        result = run(learner)
    assert (result.runs[0].steps, result.runs[0].ended, closed) == (400, "budget", [0])


def test_on_score_gets_the_curve_as_it_comes_and_its_errors_are_the_callers():
    events = []

    def learner(task):
        for policy in improving(task):
            events.append("yield")
            yield policy

    result = run(learner, seeds=[3], on_score=lambda *point: events.append(point))
    points = [event for event in events if event != "yield"]
    assert events.index(points[0]) == 1
    assert [point[:4] for point in points] == [("learner", SCENARIO, 3, 40 * n) for n in range(11)]
    assert [point[4] for point in points] == pytest.approx(result.runs[0].curve, abs=1e-6)
    with pytest.raises(ZeroDivisionError):
        run(improving, on_score=lambda *point: 1 / 0)


def test_a_task_has_opponents_only_where_they_are_known():
    seen = []

    def learner(task):
        scenario, _, _ = task  # it is still the tuple that it was
        seen.append(task._replace(seed=5).opponents)
        play(nashgym.vector_env(scenario, 1, opponents=task.opponents), 2)
        yield "uniform"

    def partner(rows):
        return 0 * rows[:, :8]

    steps = [
        run(learner, episodes=1, **options).runs[0].steps
        for options in (
            {},
            {"score": "cross-play-v1", "opponents": "pda"},
            {"score": "foresight-v1", "opponents": "pda"},
            {"opponents": partner},
        )
    ]
    assert (seen, steps) == ([None, None, "pda", partner], [8, 8, 2, 2])
