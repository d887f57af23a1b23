"""The model-free learner, and the policy that it yields."""

import pickle
import subprocess
import sys
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from gymnasium.vector import VectorRewardWrapper

import nashgym
from nashgym.envs.core import BatchedEnv
from nashgym.games.radio import RadioBatch
from nashgym.learning.ppo import GAE_LAMBDA, lambda_returns, model_free
from nashgym.linalg import as_matrices, entry_scales
from nashgym.policies.trained import checkpoint
from nashgym.policies.trained.incremental import FeatureMemory

KINDS = ["nash-cognitive-v0", "nash-mimo-v0"]


def policies(scenario, steps, seed=100):
    return list(model_free(SimpleNamespace(scenario=scenario, seed=seed, steps=steps)))


@cache
def trained(scenario, steps=3000):
    return policies(scenario, steps)[-1]


def observations(scenario, rounds=4):
    """(rounds, rows, features) of two games under random play."""
    env, rng = BatchedEnv(scenario, 2, observation="linear"), np.random.default_rng(0)
    env.reset(rng.spawn(2))
    seen = [env.step(rng.uniform(-1, 1, env.action_shape))[0] for _ in range(rounds)]
    return np.reshape(seen, (rounds, 2 * env.num_links, -1))


def actions(policy, seen):
    policy.reset()
    return np.array([policy(rows) for rows in seen])


def scores(policy, scenario, references):
    result = nashgym.benchmark(
        {"ours": policy}, [scenario], seed=1, references=references, workers=1
    )
    return {name: result[name]["score"].mean for name in ("ours", *references)}


@pytest.mark.parametrize("steps", [80, 1000, 7777, 70_000])
def test_it_yields_twenty_times_and_spends_nearly_all_of_its_budget(steps, monkeypatch):
    taken, step = [], BatchedEnv.step

    def counted(env, actions):
        taken.append(env.num_games * env.num_links)
        return step(env, actions)

    monkeypatch.setattr(BatchedEnv, "step", counted)
    assert len(policies("nash-weak-v0", steps)) > 20
    assert 0.95 * steps <= sum(taken) <= steps


def test_it_never_asks_the_game_for_a_response_or_a_gradient(monkeypatch):
    for name in ("respond", "respond_globally", "gradient", "payoffs_and_regrets"):
        monkeypatch.setattr(RadioBatch, name, None)
    assert policies("nash-cognitive-v0", 1000)[-1].training == "model-free"


def test_a_seed_fixes_the_run_and_later_updates_leave_a_yielded_policy_alone():
    first, again, other = (policies("nash-noisy-v0", 1000, seed) for seed in (100, 100, 101))
    np.testing.assert_equal(first[-1].weights, again[-1].weights)
    assert not np.array_equal(first[-1].weights["skip.weight"], other[-1].weights["skip.weight"])
    assert not first[0].weights["skip.weight"].any()


@pytest.mark.parametrize("scenario", KINDS)
def test_a_link_plays_alike_alone_and_among_others(scenario):
    policy, seen = trained(scenario), observations(scenario)
    together = actions(policy, seen)
    for row in range(seen.shape[1]):
        own = pickle.loads(pickle.dumps(policy))
        assert actions(own, seen[:, row]) == pytest.approx(together[:, row], abs=1e-4)


@pytest.mark.parametrize("scenario", KINDS)
def test_the_order_of_the_carriers_does_not_matter(scenario):
    policy, seen = trained(scenario), observations(scenario)

    def reversed_carriers(array, size):
        return array.reshape(*array.shape[:2], -1, size)[:, :, ::-1].reshape(array.shape)

    found = actions(policy, reversed_carriers(seen, policy.config.inputs))
    expected = reversed_carriers(actions(policy, seen), policy.config.outputs)
    assert found == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize("scenario", KINDS)
@pytest.mark.parametrize(("links", "carriers"), [(1, 1), (6, 5)])
def test_it_plays_any_number_of_links_and_carriers(scenario, links, carriers):
    other = nashgym.get_scenario(scenario, links=links, carriers=carriers, fading={"taps": 1})
    result = nashgym.evaluate({"ours": trained(scenario)}, other, 2, max_cycles=3, baselines=())
    assert np.isfinite(result["ours"]["nash_conv"].mean)


@pytest.mark.parametrize(
    "scenario", ["mimo-cognitive-v0", "energy-efficiency-v0", "nash-fading-v0"]
)
def test_it_trains_on_other_limits_utilities_and_fading(scenario):
    assert np.isfinite(actions(trained(scenario, 500), observations(scenario))).all()


def test_what_does_not_fit_is_refused():
    policy, seen = trained("nash-cognitive-v0"), observations("nash-cognitive-v0")
    with pytest.raises(ValueError, match="maps 6 features to 1 actions a carrier"):
        nashgym.evaluate(policy, "nash-weak-v0", 2)
    with pytest.raises(ValueError, match="6 features a carrier, got shape"):
        policy(seen[0, :, :7])
    actions(policy, seen)
    with pytest.raises(ValueError, match=r"Call reset\(\)"):
        policy(seen[0, :3])
    with pytest.raises(ValueError, match="Only radio links"):
        policies("cournot-v0", 1000)


@pytest.mark.parametrize("scenario", KINDS)
def test_a_checkpoint_plays_alike(scenario, tmp_path):
    policy, seen = trained(scenario), observations(scenario)
    checkpoint.save_checkpoint(tmp_path, policy, {"steps": 3000})
    loaded = nashgym.learning.load_policy(tmp_path)
    assert np.array_equal(actions(loaded, seen), actions(policy, seen))


@pytest.mark.parametrize("kind", ["cognitive", "mimo"])
def test_a_checkpoint_of_an_earlier_release_plays_as_it_did(kind):
    folder = Path(__file__).with_name("fixtures") / f"model-free-{kind}"
    with np.load(folder / "play.npz") as recorded:
        found = actions(nashgym.learning.load_policy(folder), recorded["observations"])
        assert found == pytest.approx(recorded["actions"], abs=1e-4)


@pytest.mark.parametrize("discount", [0, 0.9])
def test_returns_are_values_plus_the_discounted_sum_of_temporal_differences(discount):
    rewards, values = np.random.default_rng(0).normal(size=(2, 7, 3))
    errors = rewards[:-1] + discount * values[1:] - values[:-1]
    weights = (discount * GAE_LAMBDA) ** np.arange(6)
    advantages = [weights[: 6 - t] @ errors[t:] for t in range(6)]
    found = lambda_returns(rewards[:-1], values[1:], discount)
    assert found == pytest.approx(values[:-1] + advantages)


def test_a_modes_floor_change_follows_the_direction_that_it_had():
    before, after, *_ = observations("nash-mimo-v0")
    memory = FeatureMemory(trained("nash-mimo-v0").config)
    for seen in (before, after):
        memory.read(seen)
    old, new = (
        as_matrices(seen.reshape(-1, 4, 4)[:, 1].astype(float) * entry_scales(2))
        for seen in (before, after)
    )
    floors, modes = np.linalg.eigh(old)
    gains = np.einsum("nim,nij,njm->nm", modes.conj(), np.linalg.inv(new), modes).real
    found = np.sort(memory.floor_changes().reshape(-1, 2))
    assert found == pytest.approx(np.sort(-np.log(gains * floors)), abs=1e-2)


@pytest.mark.parametrize(("opponents", "default"), [(None, 0), ("damped", 0.9)])
def test_the_default_discount_depends_on_the_opponents(opponents, default):
    task = SimpleNamespace(scenario="nash-weak-v0", seed=100, steps=1000, opponents=opponents)
    unset, same, other = ([*model_free(task, d)][-1].weights for d in (None, default, 0.5))
    np.testing.assert_equal(unset, same)
    assert not np.array_equal(unset["skip.weight"], other["skip.weight"])
    with pytest.raises(ValueError, match="discount"):
        model_free(task, 1)


def test_it_learns_from_the_rewards_of_a_wrapped_environment():
    class Negated(VectorRewardWrapper):
        def rewards(self, rewards):
            return -rewards

    def make_env(*arguments, **options):
        return Negated(nashgym.vector_env(*arguments, **options))

    task = SimpleNamespace(scenario="nash-weak-v0", seed=100, steps=5000)
    played = {"plain": [*model_free(task)][-1], "uniform": "uniform"}
    *_, played["negated"] = model_free(task, make_env=make_env)
    result = nashgym.evaluate(played, task.scenario, 10, max_cycles=8, baselines=(), workers=1)
    plain, uniform, negated = (result[name]["sum_rate"].mean for name in played)
    assert plain > uniform > negated


def test_the_policy_runs_without_torch():
    code = (
        "import pickle, sys; policy, rows = pickle.load(sys.stdin.buffer); policy.reset(); "
        "policy(rows); assert 'torch' not in sys.modules"
    )
    given = pickle.dumps((trained("nash-mimo-v0"), observations("nash-mimo-v0")[0]))
    subprocess.run([sys.executable, "-c", code], input=given, check=True)


def test_a_short_run_passes_best_response_and_pda():
    found = scores(trained("nash-strong-v0", 100_000), "nash-strong-v0", ["best-response", "pda"])
    assert found["ours"] > max(found["best-response"], found["pda"])


@pytest.mark.slow
@pytest.mark.parametrize("scenario", ["nash-strong-v0", "nash-noisy-v0", "nash-mimo-v0"])
def test_a_million_steps_pass_damped_best_response(scenario):
    found = scores(trained(scenario, 1_000_000), scenario, ["damped"])
    assert found["ours"] > found["damped"]


@pytest.mark.slow
def test_among_opponents_a_discount_earns_more_than_none_and_than_smoothed():
    task = SimpleNamespace(scenario="nash-uplink-v0", seed=100, steps=500_000, opponents="damped")
    played = {str(discount): [*model_free(task, discount)][-1] for discount in (0.9, 0)}
    options = {"score": "foresight-v1", "opponents": task.opponents, "seed": 1, "workers": 1}
    result = nashgym.benchmark(played, [task.scenario], references=["smoothed"], **options)
    assert min(result.compare("0.9", rival).low for rival in ("0", "smoothed")) > 0
