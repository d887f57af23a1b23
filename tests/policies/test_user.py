"""Users' policies: their hooks, their state and their copies."""

import random
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import gymnasium
import joblib
import numpy as np
import pytest

import nashgym

SINGLE = "nashgym/SingleLink-v0"


def evaluate(policies, *arguments, **options):
    quick = {"episodes": 3, "max_cycles": 3, "baselines": (), "external_regret": False}
    return nashgym.evaluate(policies, *arguments, **quick | options)


def rates(policy, **options):
    return evaluate({"p": policy}, **options).records["p"].samples["sum_rate"].tolist()


class Diary:
    def __init__(self):
        self.calls = []

    def setup(self, spec):
        self.spec = spec
        self.calls.append("setup")

    def reset(self):
        self.calls.append("reset")

    def __call__(self, observations):
        self.calls.append("act")
        self.last = observations
        return np.full((self.spec.links, *self.spec.action_space.shape), 0.5)

    def act(self, observations):
        return self(observations)

    def observe(self, rewards):
        self.calls.append("observe")
        self.rewards = rewards


@pytest.mark.parametrize("form", [lambda d: d, lambda d: d.act, lambda d: partial(d.act)])
def test_hooks_come_in_order(form):
    diary, game = Diary(), nashgym.get_scenario("siso-small-v0").game(0)
    evaluate({"p": form(diary)}, game, episodes=2, max_cycles=2, opponents="uniform", links=[1, 3])
    assert diary.calls == ["setup", *["reset", "act", "observe", "act", "observe"] * 2]
    assert (diary.spec.links, diary.spec.carriers, diary.spec.max_cycles) == (2, 8, 2)
    assert diary.rewards == pytest.approx(game.rates(np.ones((4, 8)))[[1, 3]])


def test_opponents_get_the_hooks_too():
    env = gymnasium.make(SINGLE, opponents=(diary := Diary()))
    env.reset(seed=0)
    env.step(np.zeros(8))
    assert diary.calls == ["setup", "reset", "act", "observe"]
    assert diary.rewards.shape == (3,)


def test_only_payoffs_reach_a_policy_under_the_payoff_observation():
    evaluate({"p": (diary := Diary()), "b": "bandit"}, "cognitive-v0", observation="payoff")
    assert diary.last.tolist() == np.c_[np.full((4, 8), 0.5), diary.rewards].astype("f").tolist()
    for name in nashgym.list_policies().keys() - {"bandit", "uniform", "random"}:
        with pytest.raises(ValueError, match="withholds"):
            evaluate(name, observation="payoff")


class Drifting:
    """Remembers across episodes, and has a generator of its own."""

    def __init__(self, seed):
        self.rng, self.held = np.random.default_rng(seed), 0.0

    def __call__(self, rows):
        self.held = 0.8 * self.held + 0.2 * self.rng.uniform(-3, 3, (len(rows), 8))
        return self.held


class RowWise(Drifting):
    batched = True

    def reset(self):
        self.held = 0.0


def closure(seed):
    rng = np.random.default_rng(seed)
    return lambda rows: rng.uniform(-1, 1, (len(rows), 8))


def from_globals(seed):
    import torch

    def policy(rows):
        draws = np.random.rand(len(rows), 8) + torch.rand(8).numpy()  # noqa: NPY002
        return draws - random.random() - seed / 10

    policy.batched = True
    return policy


KINDS = (Drifting, RowWise, closure, from_globals)


def scores(seed, workers=1, kinds=KINDS):
    policies = {kind.__name__: kind(seed) for kind in kinds} | {"pda": "pda", "bandit": "bandit"}
    result = evaluate(policies, episodes=103, max_cycles=2, seed=seed, workers=workers)
    return {name: own["nash_conv"] for name, own in result.items()}


def test_scores_are_equal_alone_on_threads_on_processes_and_nested():
    seeds = (0, 1)
    alone = [scores(seed) for seed in seeds]
    assert alone[0] != alone[1]
    with ThreadPoolExecutor(2) as pool:
        assert list(pool.map(scores, seeds)) == alone
    with joblib.parallel_config(backend="threading"):
        assert [scores(seed, 2) for seed in seeds] == alone
    assert [scores(seed, 2) for seed in seeds] == alone
    assert joblib.Parallel(2)(joblib.delayed(scores)(seed, 2) for seed in seeds) == alone
    for kind in KINDS:
        assert scores(0, kinds=[kind]).items() <= alone[0].items()


@pytest.mark.parametrize("kind", KINDS)
def test_each_role_and_name_gets_its_own_state(kind):
    mixed, one = {"links": [0, 1]}, kind(0)
    expected = rates(kind(0), opponents=kind(0), **mixed)
    result = evaluate({"a": one, "b": one}, opponents=one, **mixed)
    assert [own.samples["sum_rate"].tolist() for own in result.records.values()] == [expected] * 2


def test_an_evaluation_leaves_random_generators_as_it_found_them():
    policy, state = closure(0), np.random.get_state()[1].copy()  # noqa: NPY002
    assert rates(policy) == rates(policy)
    rates(from_globals(0))
    assert np.array_equal(np.random.get_state()[1], state)  # noqa: NPY002


def test_each_slot_of_a_vector_has_its_own_opponents():
    envs = gymnasium.make_vec(SINGLE, 2, "sync", opponents=Drifting(0))
    envs.reset(seed=[4, 4])
    for _ in range(3):
        first, second = envs.step(np.zeros((2, 8)))[1]
        assert first == second


def test_each_role_sees_its_own_kind_of_observation():
    own, others = Diary(), Diary()
    others.observation = "neighbours"
    evaluate({"p": own}, opponents=others)
    assert (own.last.shape, others.last.shape) == ((1, 24), (3, 8 * 67))
    with pytest.raises(ValueError, match="needs 'neighbours' observations, got 'local'"):
        evaluate({"p": others}, observation="local")


def test_an_observation_function_of_the_policys_own_takes_effect():
    def totals(game, x):
        return x.sum(axis=1, keepdims=True)

    first, second = Diary(), Diary()
    first.observation = second.observation = totals
    result = evaluate({"p": first})
    assert (first.last.shape, result.records["p"].access) == ((4, 1), "centralised")
    evaluate({"p": second, "copy": second}, observation=totals, opponents=second)
    with pytest.raises(ValueError, match="needs 'totals' observations, got 'local'"):
        evaluate({"p": first}, observation="local")


@pytest.mark.parametrize("other", [np.zeros(3), lambda *inputs: 0, lambda rows: rows, None])
def test_other_uses_of_those_names_are_left_alone(other):
    diary = Diary()
    diary.observation = diary.action = other
    evaluate({"p": diary})
    assert diary.last.shape == (4, 24)
