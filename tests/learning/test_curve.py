from functools import partial

import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import VecNormalize

import nashgym
from nashgym.learning import EvaluationCallback, SharedPolicyVecEnv

SMALL = "siso-small-v0"


def test_the_callback_scores_the_model_behind_its_normalisation():
    env = VecNormalize(SharedPolicyVecEnv(SMALL, 2))
    model = PPO(
        "MlpPolicy", env, n_steps=8, batch_size=64, learning_rate=0.01, device="cpu", seed=0
    )
    callback = EvaluationCallback(SMALL, every=64, episodes=3, max_cycles=4)
    model.learn(128, callback=callback)

    def policy(observations):
        return model.predict(env.normalize_obs(observations), deterministic=True)[0]

    scores = nashgym.evaluate({"own": policy}, SMALL, 3, 1, baselines=(), max_cycles=4)["own"]
    assert [point["steps"] for point in callback.curve] == [0, 64, 128]
    assert callback.curve[-1]["sum_rate"] == pytest.approx(scores["sum_rate"].mean, rel=1e-5)


@pytest.mark.parametrize(
    ("options", "metric"),
    [
        ({"metrics": {"power": lambda game, x: x.sum()}}, "power"),
        ({"external_regret": True}, "external_regret"),
        ({"baselines": ["best-wmmse"]}, "vs_best_wmmse"),
        ({"opponents": "uniform"}, "own_episode_payoff"),
    ],
)
def test_what_an_option_measures_joins_the_curve(options, metric):
    model = PPO("MlpPolicy", SharedPolicyVecEnv(SMALL, 2), n_steps=8, n_epochs=1, device="cpu")
    callback = EvaluationCallback(SMALL, episodes=2, max_cycles=2, **options)
    model.learn(64, callback=callback)
    scores = nashgym.evaluate(
        {"it": model}, SMALL, 2, 1, max_cycles=2, **{"baselines": ()} | options
    )
    assert callback.curve[-1][metric] == pytest.approx(scores["it"][metric].mean)


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"rounds": [3]}, "no place for rounds"),
        ({"keep_profiles": True}, "no place for keep_profiles"),
        ({"max_cycle": 3}, "Did you mean 'max_cycles'"),
        ({"metrics": {"steps": lambda game, x: 0}}, "another name"),
    ],
)
def test_an_option_that_could_not_take_effect_is_refused_at_once(options, reason):
    with pytest.raises(ValueError, match=reason):
        EvaluationCallback(SMALL, **options)


def test_in_a_training_run_the_callback_costs_no_steps_and_earns_no_label():
    def learner(task, options):
        env = SharedPolicyVecEnv(task.scenario, 2)
        model = PPO("MlpPolicy", env, n_steps=8, n_epochs=1, seed=task.seed, device="cpu")
        callback = options and EvaluationCallback(task.scenario, 64, 2, max_cycles=2, **options)
        while True:
            yield model.learn(64, callback, reset_num_timesteps=False)

    revealing = {"reward": "regret", "metrics": {"power": lambda game, x: x.sum()}, "workers": 2}
    learners = {
        "plain": partial(learner, options=None),
        "scored": partial(learner, options=revealing),
    }
    result = nashgym.benchmark_training(
        learners, [SMALL], 640, 1, workers=1, references=[], episodes=2
    )
    plain, scored = (next(run for run in result.runs if run.name == name) for name in learners)
    assert not scored.error
    assert (scored.steps, scored.privileges) == (plain.steps, plain.privileges)
