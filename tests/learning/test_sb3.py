"""PPO and SAC, as `train` sets them up."""

from contextlib import nullcontext

import numpy as np
import pytest

import nashgym
from nashgym.envs.core import BatchedEnv
from nashgym.envs.rewards import REWARDS
from nashgym.envs.streams import generators
from nashgym.learning import train
from nashgym.learning.sb3 import SB3Trainer, counterfactual_advantages
from nashgym.learning.training import make_config

SMALL = "siso-small-v0"
TINY = {"games": 2, "max_cycles": 4, "batch_size": 16, "steps": 64}
KINDS = {
    "shared": {},
    "critic": {"baseline": "critic", "reward": "regret"},
    "independent": {"learners": "independent", "reward": "sum-rate"},
    "opponents": {"opponents": "pda", "reward": "externality"},
    "mlp": {"network": "mlp", "observation": "global"},
    "sac": {"algorithm": "sac", "observation": "neighbours"},
    "sac-independent": {"algorithm": "sac", "learners": "independent"},
    "discounted": {"discount": 0.9},
    "sac-discounted": {"algorithm": "sac", "discount": 0.5},
    "payoff": {"observation": "payoff"},
    "sac-mlp": {"algorithm": "sac", "network": "mlp", "opponents": "uniform"},
}


def sb3_trainer(scenario=SMALL, done=0, **settings):
    source = nashgym.get_scenario(scenario)
    return SB3Trainer(source, make_config(source, TINY | settings), done)


def learn(trainer, until):
    while trainer.steps < until:
        trainer.iterate()


@pytest.mark.parametrize("scenario", [SMALL, "mimo-small-v0"])
@pytest.mark.parametrize("kind", KINDS)
def test_the_numpy_policy_is_the_model_and_its_state_restores(scenario, kind):
    first = sb3_trainer(scenario, learning_rate=0.03, **KINDS[kind])
    before = first.policy()
    learn(first, 32)
    rows = first.env.reset()
    plain = rows[:, : first.env.core.observation_space.shape[0]]
    actions = first.policy()(plain)
    assert abs(actions - before(plain)).max() > 1e-3
    np.testing.assert_allclose(actions, first.model.predict(rows, deterministic=True)[0], atol=1e-5)

    second = sb3_trainer(scenario, first.steps, **KINDS[kind])
    second.restore(state := first.state())
    assert any(name.endswith("exp_avg_sq") for name in state)
    np.testing.assert_equal(second.state(), state)
    assert np.array_equal(second.policy()(plain), actions)


@pytest.mark.parametrize("scenario", ["siso-fading-v0", "mimo-small-v0"])
@pytest.mark.parametrize("reward", REWARDS)
def test_the_counterfactual_baseline_is_the_reward_of_a_replay(scenario, reward):
    def played(actions):
        core = BatchedEnv(scenario, 2, reward=reward)
        core.reset(generators(0, 2))
        return core, core.step(actions)[1]

    shape = BatchedEnv(scenario, 2).action_shape
    actions, usual = np.random.default_rng(0).uniform(-1, 1, (2, *shape))
    core, rewards = played(actions)
    links = np.arange(core.num_links)
    advantages = counterfactual_advantages(core, core.last_games.decode(usual), links)
    for link in links:
        replay = played(np.where((links == link)[:, None], usual, actions))[1]
        assert advantages[:, link] == pytest.approx((rewards - replay)[:, link], abs=1e-7)


@pytest.mark.parametrize("side", [-1, 1])
def test_a_policy_that_is_wholly_out_of_bounds_comes_back(side):
    lost = sb3_trainer(learning_rate=0.03, steps=1000, first_noise=0.05)
    lost.model.policy.mlp_extractor.actor.weights[0]["last.bias"].data.fill_(4.0 * side)
    rows = lost.env.reset()
    assert np.all(lost.policy()(rows) == side)
    learn(lost, 500)
    assert np.median(side * lost.policy()(rows)) < 1


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {"algorithm": "sac"},
        {"learners": "independent"},
        {"opponents": "best-response"},
        {"baseline": "critic", "reward": "regret"},
    ],
    ids=str,
)
def test_every_kind_of_learner_nears_the_equilibrium(settings):
    curve = train(SMALL, **settings).curve
    assert curve[-1]["relative_nash_conv"] < min(0.01, curve[0]["relative_nash_conv"] / 20)


def test_a_seed_repeats_and_nearby_seeds_share_no_channel():
    np.testing.assert_equal(*(train(SMALL, seed=1, **TINY).policy.weights for _ in range(2)))
    starts = [sb3_trainer(seed=seed, done=done, games=8) for seed in range(3) for done in (0, 1)]
    firsts = np.concatenate([start.env.reset()[:, 0] for start in starts])
    assert len(np.unique(firsts)) == len(firsts)


@pytest.mark.parametrize("kind", ["shared", "mlp", "sac"])
def test_links_that_may_save_power_start_below_their_budget(kind):
    trainer = sb3_trainer("energy-efficiency-v0", **KINDS[kind])
    core = trainer.env.core
    actions = trainer.policy()(trainer.env.reset()).reshape(core.action_shape)
    assert np.all(core.games.decode(actions.astype(float)).sum(2) < 0.9 * core.games.budget)


@pytest.mark.slow
def test_the_defaults_learn_to_save_power():
    assert train("energy-efficiency-v0").curve[-1]["relative_nash_conv"] < 0.05


def test_a_discount_carries_value_across_the_end_of_an_episode():
    trainer = sb3_trainer(discount=0.9, network="mlp")
    env, actions = trainer.env, np.zeros((8, 8), np.float32)
    env.reset()
    _, rewards, *_ = env.step(actions)
    assert rewards == pytest.approx(0.1 * env.core.rates.ravel() / 8, rel=1e-5)
    *_, (fresh, _, ended, infos) = (env.step(actions) for _ in range(3))
    assert (trainer.model.gamma, ended.all(), infos[0]["TimeLimit.truncated"]) == (0.9, True, True)
    assert not np.array_equal(infos[0]["terminal_observation"], fresh[0])


def test_ppo_stays_finite_when_an_action_has_a_thousand_entries():
    wide = nashgym.get_scenario(SMALL, links=2, carriers=1024, budget=1024)
    run = train(wide, network="mlp", steps=256, games=8, max_cycles=4, learning_rate=0.01)
    assert all(np.isfinite(array).all() for array in run.policy.weights.values())


@pytest.mark.parametrize(
    ("settings", "unused"),
    [
        ({"algorithm": "sac"}, ["first_noise", "last_noise"]),
        ({"network": "mlp"}, ["last_noise"]),
        ({"observation": "payoff"}, ["last_noise"]),
        ({}, []),
    ],
)
def test_a_noise_that_would_have_no_effect_is_refused(settings, unused):
    scenario = nashgym.get_scenario("gaussian-ic-v0")
    usual = make_config(scenario, settings)
    assert make_config(scenario, vars(usual)) == usual
    for name in ("first_noise", "last_noise"):
        with (
            pytest.raises(ValueError, match=f"no use for {name}")
            if name in unused
            else nullcontext()
        ):
            make_config(scenario, settings | {name: 0.123})
