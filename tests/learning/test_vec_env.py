import pickle

import numpy as np
import pytest
from gymnasium.error import ResetNeeded
from stable_baselines3.common.vec_env import VecMonitor, VecNormalize

import nashgym
from nashgym.learning import SharedPolicyVecEnv


def started(scenario="siso-small-v0", games=2, seed=5, **options):
    env = SharedPolicyVecEnv(scenario, games, **options)
    env.seed(seed)
    return env, env.reset()


def random_actions(env, seed=0):
    shape = (env.num_envs, *env.action_space.shape)
    return np.random.default_rng(seed).uniform(-1.2, 1.2, shape).astype(np.float32)


@pytest.mark.parametrize("scenario", ["siso-fading-v0", "mimo-small-v0"])
def test_each_game_follows_the_parallel_environment_with_its_seed(scenario):
    options = {"reward": "externality", "max_cycles": 3}
    env, observations = started(scenario, **options)
    single = nashgym.parallel_env(scenario, **options)
    expected, _ = single.reset(seed=6)
    agents = single.possible_agents
    second = slice(len(agents), None)
    for step in range(7):
        np.testing.assert_allclose(observations[second], list(expected.values()), atol=1e-6)
        actions = random_actions(env, step)
        observations, rewards, dones, infos = env.step(actions)
        expected, own_rewards, _, truncated, own_infos = single.step(
            dict(zip(agents, actions[second], strict=True))
        )
        np.testing.assert_allclose(rewards[second], list(own_rewards.values()), rtol=1e-6)
        assert infos[-1]["rate"] == pytest.approx(own_infos[agents[-1]]["rate"])
        assert list(dones[second]) == list(truncated.values())
        assert ("terminal_observation" in infos[-1]) == dones[-1]
        if dones[-1]:
            assert all(info["TimeLimit.truncated"] is True for info in infos)
            last = infos[-1]["terminal_observation"]
            np.testing.assert_allclose(last, expected[agents[-1]], atol=1e-6)
            expected, _ = single.reset()


def test_a_refused_step_changes_nothing_and_a_pickled_copy_goes_on_alike():
    env, _ = started("siso-fading-v0", max_cycles=2)
    copy, actions = pickle.loads(pickle.dumps(env)), random_actions(env)
    for bad, cause in ((actions * np.nan, "NaN"), (actions[1:], "shape"), (None, "missing")):
        with pytest.raises(ValueError, match=cause):
            env.step(bad)
    for _ in range(3):
        for ours, theirs in zip(env.step(actions)[:3], copy.step(actions)[:3], strict=True):
            assert np.array_equal(ours, theirs)


def test_a_step_needs_a_reset():
    env = SharedPolicyVecEnv("siso-small-v0", 1)
    with pytest.raises(ResetNeeded):
        env.step(random_actions(env))


def test_a_seed_is_used_once():
    env, first = started()
    assert not np.array_equal(env.reset(), first)
    env.seed(5)
    assert np.array_equal(env.reset(), first)


def test_wrappers_and_attributes_work():
    inner, _ = started()
    env = VecNormalize(VecMonitor(inner))
    env.set_attr("max_cycles", 2)
    assert env.get_attr("max_cycles", [0, 3]) == [2, 2]
    with pytest.raises(ValueError, match="All slots share"):
        env.set_attr("max_cycles", 3, indices=0)
    env.reset()
    steps = [env.step(random_actions(env))[3][0] for _ in range(2)]
    assert steps[1]["episode"]["r"] == pytest.approx(sum(info["rate"] for info in steps))


def test_it_renders():
    env, _ = started(games=1, render_mode="rgb_array")
    assert env.render().shape[2] == 3
    env.close()


@pytest.mark.parametrize("seats", [{"opponents": None}, {"opponents": "random", "links": [1, 3]}])
def test_its_slots_and_reset_infos_are_those_of_vector_env(seats):
    env, observations = started(max_cycles=2, **seats)
    vector = nashgym.vector_env(num_games=2, max_cycles=2, autoreset_mode="SameStep", **seats)
    expected, info = vector.reset(seed=5)
    for step in range(5):
        assert np.array_equal(observations, expected)
        if step % 2 == 0:
            assert [own["rate"] for own in env.reset_infos] == info["rate"].tolist()
        observations, rewards, dones, _ = env.step(actions := random_actions(env, step))
        expected, own_rewards, _, truncated, info = vector.step(actions)
        assert rewards == pytest.approx(own_rewards)
        assert np.array_equal(dones, truncated)
