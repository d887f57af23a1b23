"""A Stable-Baselines3 model is played behind what it was trained behind, or refused."""

import io
from functools import partial

import gymnasium
import numpy as np
import pytest
from stable_baselines3 import DQN, PPO, SAC, TD3
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

import nashgym
from nashgym.learning import SharedPolicyVecEnv

WEAK = "nash-weak-v0"


def sum_rate(policy, scenario=WEAK):
    quick = {"max_cycles": 3, "baselines": (), "external_regret": False, "workers": 1}
    result = nashgym.evaluate({"it": policy}, scenario, 2, **quick)
    return result.records["it"].samples["sum_rate"].mean()


def single(scenario=WEAK, **options):
    return gymnasium.make("nashgym/SingleLink-v0", scenario=scenario, max_cycles=4, **options)


def collected(algorithm, env, steps):
    """A model that has stepped, and the function that loads it again."""
    small = {"policy_kwargs": {"net_arch": [8]}, "seed": 0, "device": "cpu"}
    if algorithm is PPO:
        small |= {"n_steps": 8, "batch_size": 8, "n_epochs": 1}
    else:
        small |= {"buffer_size": 100, "learning_starts": 1000, "train_freq": 1}
    model = algorithm("MlpPolicy", env, **small).learn(steps * env.num_envs)
    model.save(file := io.BytesIO())
    return model, lambda **options: algorithm.load(io.BytesIO(file.getvalue()), **options)


@pytest.mark.parametrize("steps", [11, 12], ids=["within an episode", "at its end"])
@pytest.mark.parametrize(
    ("algorithm", "scenario", "slots", "options"),
    [
        (SAC, WEAK, 1, {}),
        (SAC, "gaussian-ic-v0", 3, {}),
        (SAC, "mimo-small-v0", 2, {}),
        (TD3, "nash-fading-v0", 1, {"observation": "linear", "action": "relative"}),
        (TD3, WEAK, 4, {"observation": "payoff"}),
        (DQN, WEAK, 1, {"action": "discrete", "observation": "neighbours"}),
    ],
)
def test_an_off_policy_model_needs_its_statistics_only_if_it_had_some(
    algorithm, scenario, slots, options, steps
):
    def make():
        return DummyVecEnv([partial(single, scenario, **options)] * slots)

    for plain in (make(), VecNormalize(make(), norm_obs=False)):
        model, load = collected(algorithm, plain, steps)
        assert sum_rate(load(), scenario) == sum_rate(model, scenario)
    model, load = collected(algorithm, env := VecNormalize(make()), steps)
    assert sum_rate(load(env=env), scenario) == sum_rate(model, scenario)
    is_open = slots <= 2 and steps == 12  # a warning may stand in for the refusal, and is an error
    remedy = rf"{algorithm.__name__}\.load\(path, env=VecNormalize"
    with pytest.raises((ValueError, UserWarning) if is_open else ValueError, match=remedy):
        sum_rate(load(), scenario)


def test_a_file_that_leaves_it_open_brings_a_warning():
    make = partial(single, observation="payoff")
    model, load = collected(SAC, VecNormalize(DummyVecEnv([make])), 11)
    sum_rate(model)
    with pytest.warns(UserWarning, match="does not show whether"):
        sum_rate(load())


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_new_statistics_do_not_pass_for_those_of_training(algorithm):
    _, load = collected(algorithm, VecNormalize(SharedPolicyVecEnv(WEAK, 1)), 8)
    with pytest.raises(ValueError, match="whose statistics"):
        sum_rate(load(env=VecNormalize(SharedPolicyVecEnv(WEAK, 1))))


@pytest.mark.parametrize("algorithm", [PPO, SAC])
def test_a_wrapper_that_keeps_the_space_and_changes_the_values_is_refused(algorithm):
    env = DummyVecEnv([lambda: gymnasium.wrappers.TransformObservation(single(), np.tanh, None)])
    with pytest.raises(ValueError, match="behind a TransformObservation"):
        sum_rate(algorithm("MlpPolicy", VecNormalize(env)))


def test_an_off_policy_model_behind_a_frame_stack_is_refused():
    model, load = collected(SAC, VecFrameStack(SharedPolicyVecEnv(WEAK, 1), 4), 6)
    for policy in (model, load()):
        with pytest.raises(ValueError, match="frame stack"):
            sum_rate(policy)


@pytest.mark.frameworks
def test_a_recurrent_model_is_played_with_its_state_and_statistics():
    from sb3_contrib import RecurrentPPO

    env = VecNormalize(SharedPolicyVecEnv(WEAK, 1))
    model = RecurrentPPO("MlpLstmPolicy", env, n_steps=8, batch_size=32, n_epochs=1, seed=0).learn(
        32
    )
    model.policy.action_net.weight.data *= 100

    class ByHand:
        def reset(self):
            self.state = None

        def __call__(self, rows):
            actions, self.state = model.predict(env.normalize_obs(rows), self.state, None, True)
            return actions

    def forgetful(rows):
        return model.predict(env.normalize_obs(rows), deterministic=True)[0]

    assert sum_rate(model) == pytest.approx(sum_rate(ByHand()), rel=1e-6)
    assert sum_rate(model) != pytest.approx(sum_rate(forgetful), rel=1e-4)
