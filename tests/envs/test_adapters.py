import multiprocessing
import pickle

import gymnasium
import numpy as np
import pytest
from gymnasium.error import ResetNeeded

import nashgym

JOINT, SINGLE = "nashgym/InterferenceChannel-v0", "nashgym/SingleLink-v0"


def actions_for(scenario, steps=4):
    env = nashgym.parallel_env(scenario)
    shape = (steps, len(env.possible_agents), *env.action_space("link_0").shape)
    return np.random.default_rng(0).uniform(-1, 1, shape).astype(np.float32)


def parallel_trajectory(actions, **options):
    env = nashgym.parallel_env(**options)
    env.reset(seed=5)
    for step in actions:
        observations, rewards, *_ = env.step(dict(zip(env.agents, step, strict=True)))
        yield np.array(list(observations.values())), list(rewards.values())


def aec_trajectory(actions, **options):
    env = nashgym.aec_env(**options)
    env.reset(seed=5)
    for step in actions:
        for action in step:
            env.step(action)
        yield np.array([env.observe(agent) for agent in env.agents]), list(env.rewards.values())


def joint_trajectory(actions, **options):
    env = gymnasium.make(JOINT, **options)
    env.reset(seed=np.int64(5))
    for step in actions:
        observation, reward, _, _, info = env.step(step.ravel())
        assert reward == pytest.approx(info["rewards"].sum())
        yield observation.reshape(len(step), -1), info["rewards"]


def vector_trajectory(actions, **options):
    env = gymnasium.make_vec(JOINT, num_envs=3, **options)
    env.reset(seed=3)
    for step in actions:
        observations, *_, info = env.step(np.tile(step.ravel(), (3, 1)))
        yield observations[2].reshape(len(step), -1), info["rewards"][2]


def single_link_trajectories(actions, **options):
    def own(link):
        others = iter(np.delete(actions, link, axis=1))
        env = gymnasium.make(SINGLE, link=link, opponents=lambda _: next(others), **options)
        env.reset(seed=5)
        return [env.step(step[link])[:2] for step in actions]

    for step in zip(*map(own, range(actions.shape[1])), strict=True):
        yield np.array([observation for observation, _ in step]), [reward for _, reward in step]


@pytest.mark.parametrize(
    "adapter", [aec_trajectory, joint_trajectory, vector_trajectory, single_link_trajectories]
)
@pytest.mark.parametrize(
    "options",
    [
        {"scenario": "cognitive-v0"},
        {"scenario": "mimo-cognitive-v0", "reward": "externality"},
        {"scenario": "siso-fading-v0", "measurement_noise_db": 1, "update_probability": 0.5},
        {"scenario": "nash-noisy-v0", "observation": "linear", "action": "relative"},
        {"scenario": "nash-mimo-v0", "observation": "linear", "action": "relative"},
    ],
)
def test_adapters_give_the_same_trajectory(adapter, options):
    actions = actions_for(options["scenario"])
    pairs = zip(adapter(actions, **options), parallel_trajectory(actions, **options), strict=True)
    for (observations, rewards), (expected_observations, expected_rewards) in pairs:
        assert np.array_equal(observations, expected_observations)
        assert np.array_equal(rewards, expected_rewards)


@pytest.mark.parametrize("mode", list(gymnasium.vector.AutoresetMode)[:2])
def test_the_native_vector_resets_like_gymnasiums_own(mode):
    native = gymnasium.make_vec(JOINT, 2, max_cycles=2, autoreset_mode=mode)
    looped = gymnasium.make_vec(JOINT, 2, "sync", {"autoreset_mode": mode}, max_cycles=2)
    assert native.metadata["autoreset_mode"] is mode
    np.testing.assert_equal(native.reset(seed=1), looped.reset(seed=1))
    for _ in range(7):
        actions = native.action_space.sample()
        ours, theirs = native.step(actions), looped.step(actions)
        for info in (ours[4], theirs[4]):
            info["final_obs"] = list(info.get("final_obs", ()))
        np.testing.assert_equal(ours, theirs)


@pytest.mark.parametrize("env_id", [JOINT, SINGLE])
def test_environments_run_in_subprocesses(env_id):
    trajectories = []
    for mode in ("sync", "async"):
        env = gymnasium.make_vec(f"nashgym:{env_id}", 2, mode, max_cycles=2)
        env.reset(seed=0)
        trajectories.append([env.step(np.zeros(env.action_space.shape))[1] for _ in range(4)])
        env.close()
    assert np.array_equal(*trajectories)


def test_environments_run_under_subproc_vec_env():
    vec_env = pytest.importorskip("stable_baselines3.common.vec_env")
    from stable_baselines3.common.env_util import make_vec_env

    rewards = []
    for cls in (vec_env.DummyVecEnv, vec_env.SubprocVecEnv):
        env = make_vec_env(f"nashgym:{SINGLE}", 2, seed=0, vec_env_cls=cls)
        env.reset()
        rewards.append(env.step(np.zeros((2, 8), np.float32))[1])
        env.close()
    assert rewards[0] == pytest.approx(rewards[1])


@pytest.mark.parametrize("scenario", ["siso-fading-v0", "mimo-small-v0"])
def test_environments_pickle_in_mid_episode(scenario):
    envs = (
        gymnasium.make(JOINT, scenario=scenario, render_mode="rgb_array"),
        gymnasium.make(SINGLE, scenario=scenario, opponents="ptra"),
        gymnasium.make_vec(JOINT, 2, scenario=scenario),
    )
    for env in envs:
        env.reset(seed=0)
        action = env.action_space.sample()
        env.step(action)
        env.render()
        np.testing.assert_equal(pickle.loads(pickle.dumps(env)).step(action), env.step(action))
    for env in (nashgym.parallel_env(scenario), nashgym.aec_env(scenario)):
        env.reset(seed=0)
        assert np.array_equal(pickle.loads(pickle.dumps(env)).state(), env.state())


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"link_2": np.full(8, np.nan)}, r"link_2's action\[0\] is NaN"),
        ({"link_2": np.full(8, np.inf, np.float32)}, "finite"),
        ({"link_3": np.zeros(7)}, r"link_3's action must have shape \(8,\), got \(7,\)"),
        ({"link_1": None}, "link_1's action is missing"),
        ({"link_1": "loud"}, "numbers"),
        ({"link_9": np.zeros(8)}, "Unknown agent 'link_9'"),
    ],
)
def test_a_refused_step_leaves_the_episode_as_it_was(change, message):
    env, twin = (nashgym.parallel_env("siso-fading-v0", update_probability=0.5) for _ in range(2))
    env.reset(seed=0)
    twin.reset(seed=0)
    good = dict(zip(env.agents, actions_for("siso-fading-v0")[0], strict=True))
    with pytest.raises(ValueError, match=message):
        env.step({agent: a for agent, a in (good | change).items() if a is not None})
    np.testing.assert_equal(env.step(good), twin.step(good))


def test_the_other_adapters_refuse_bad_actions():
    for env in (gymnasium.make(JOINT), gymnasium.make(SINGLE), gymnasium.make_vec(JOINT, 2)):
        with pytest.raises(ResetNeeded):
            env.unwrapped.step(env.action_space.sample())
        env.reset(seed=0)
        for bad in (env.action_space.sample() * np.nan, np.zeros(3), None):
            with pytest.raises(ValueError, match=r"NaN|shape"):
                env.step(bad)
        assert env.unwrapped.core.steps == 0
    env = nashgym.aec_env()
    env.reset()
    with pytest.raises(ValueError, match="link_0's action"):
        env.step(np.zeros(3))
    assert env.agent_selection == "link_0"


def test_results_are_the_callers_to_change():
    env, twin = gymnasium.make(JOINT), gymnasium.make(JOINT)
    observation, info = env.reset(seed=0)
    twin.reset(seed=0)
    for action in actions_for("siso-small-v0"):
        for array in (observation, *info.values(), env.unwrapped.profile):
            array[:] = np.nan
        observation, _, _, _, info = result = env.step(action.ravel())
        np.testing.assert_equal(result, twin.step(action.ravel()))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"scenario": "siso-smal-v0"}, "Did you mean 'siso-small-v0'"),
        ({"scenario": 3}, "A scenario is a name"),
        ({"reward": "sum_rate"}, "Did you mean 'sum-rate'"),
        ({"observation": "neighbors"}, "Did you mean 'neighbours'"),
        ({"max_cycle": 3}, "Did you mean 'max_cycles'"),
        ({"max_cycles": 0}, "at least 1"),
        ({"update_probability": 2}, "at most 1"),
        ({"render_mode": "rgb"}, "Did you mean 'rgb_array'"),
    ],
)
def test_bad_options_name_the_cause(options, message):
    with pytest.raises(ValueError, match=message):
        nashgym.parallel_env(**options)


@pytest.mark.parametrize("name", ["siso-small-v0", "mimo-small-v0", "d2d-v0", "paper-siso-low-v0"])
def test_a_picture_shows_the_last_step(name):
    env = gymnasium.make(JOINT, scenario=name, render_mode="rgb_array")
    env.reset(seed=0)
    before = env.render()
    env.step(np.linspace(-1, 1, *env.action_space.shape))
    assert (before.shape, before.dtype) == ((560, 960, 3), np.uint8)
    assert (env.render() != before).mean() > 0.01


@pytest.mark.parametrize("mode", ["NextStep", "SameStep"])
@pytest.mark.parametrize("scenario", ["nash-noisy-v0", "siso-fading-v0", "mimo-small-v0"])
def test_threads_change_no_result(scenario, mode):
    options = {"scenario": scenario, "max_cycles": 2, "autoreset_mode": mode, "reward": "regret"}
    # Of 32 games, one thread draws in a kernel, and each of three draws in NumPy.
    one, three = (gymnasium.make_vec(JOINT, 32, threads=n, **options) for n in (1, 3))

    def assert_same(first, second):
        if isinstance(first, dict):
            assert first.keys() == second.keys()
            first, second = tuple(first.values()), tuple(second.values())
        if isinstance(first, tuple) or first.dtype == object:
            for pair in zip(first, second, strict=True):
                assert_same(*pair)
        else:
            np.testing.assert_allclose(first, second, rtol=1e-6, atol=1e-7)

    assert_same(one.reset(seed=1), three.reset(seed=1))
    bad = one.action_space.sample()
    bad[-1, 0] = np.nan
    with pytest.raises(ValueError, match=r"action\[31, 0\] is NaN"):
        three.step(bad)
    for _ in range(4):
        actions = one.action_space.sample()
        assert_same(one.step(actions), three.step(actions))
        three = pickle.loads(pickle.dumps(three))
        assert_same(*((env.regret(), env.state(), env.profile) for env in (one, three)))


@pytest.mark.posix
@pytest.mark.filterwarnings("ignore:.*fork")
def test_a_threaded_vector_steps_after_a_fork():
    envs, context = gymnasium.make_vec(JOINT, 4, threads=2), multiprocessing.get_context("fork")
    envs.reset(seed=0)
    actions, results = envs.action_space.sample(), context.Queue()
    child = context.Process(target=lambda: results.put(envs.step(actions)[1]), daemon=True)
    child.start()
    assert np.array_equal(results.get(timeout=120), envs.step(actions)[1])
    envs.close()
