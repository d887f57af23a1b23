"""Actions, observations and rewards, against their definitions."""

import gymnasium
import numpy as np
import pytest

import nashgym
from nashgym import SisoGame, get_scenario
from tests.games import siso_oracle as oracle


def started(scenario, **options):
    env = nashgym.parallel_env(scenario, **options)
    return env, stacked(env.reset(seed=0)[0])


def stacked(by_agent):
    return np.array(list(by_agent.values()))


def step(env, actions):
    observations, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
    return stacked(observations), stacked(rewards)


def random_actions(env, rng, reach=1.0):
    return rng.uniform(-reach, reach, (env.num_agents, *env.action_space("link_0").shape))


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_actions_cover_the_feasible_set_and_never_leave_it(kind):
    rng = np.random.default_rng(0)
    game = oracle.random_game(rng, kind, carriers=6)
    env, _ = started(game)
    for _ in range(10):
        wild = random_actions(env, rng, 3.0)
        observations, _ = step(env, wild)
        played = env.profile
        oracle.assert_feasible(game, played)
        assert env.observation_space("link_0").contains(observations[0])
        step(env, wild.clip(-1, 1))
        assert np.array_equal(env.profile, played)
        target = game.best_response(played) * rng.choice([1.0, 0.3])
        env.step(env.encode(target))
        assert env.profile == pytest.approx(target, abs=3e-7 * game.batch.feasible.caps.max())


@pytest.mark.parametrize("name", ["cognitive-v0", "mimo-cognitive-v0"])
def test_physical_actions_are_projected(name):
    env, _ = started(name, action="physical")
    wanted = 5 * nashgym.solve(env.game).profile
    step(env, wanted)
    assert env.profile == pytest.approx(env.game.project(wanted))
    half = env.profile / 2
    assert env.action_space("link_0").contains(env.encode(half)["link_0"])
    env.step(env.encode(half))
    assert env.profile == pytest.approx(half, abs=1e-5)


@pytest.mark.parametrize("kind", ["plain", "mask", "limits", "dead", "closed"])
def test_the_local_observation_is_enough_for_a_best_response(kind):
    rng = np.random.default_rng(1)
    game = oracle.random_game(rng, kind, links=3, carriers=8)
    env, _ = started(game)
    observations, _ = step(env, random_actions(env, rng))
    for link, observation in enumerate(observations):
        # A game of one link, in units of an equal share of its budget, from the features alone.
        _, sinr, own, *limits = 100.0 ** observation.reshape(8, -1).T.astype(float)
        mask = limits.pop(0)[None] if game.mask is not None else None
        users = {"pu_gains": np.array([limits]), "pu_limits": 8} if limits else {}
        seen = SisoGame(sinr[None, None], budget=8, mask=mask, **users)
        share = game.budget[link] / 8
        assert (own - 1) * share == pytest.approx(env.profile[link], abs=1e-5 * share)
        response = seen.best_response(np.zeros((1, 8)))[0] * share
        assert response == pytest.approx(game.best_response(env.profile)[link], abs=1e-4 * share)


@pytest.mark.parametrize("observation", ["local", "neighbours", "global"])
def test_observations_are_free_of_units(observation):
    arguments = oracle.game_arguments(np.random.default_rng(0), "dead", links=3, carriers=4)
    plain, physical = (
        started(SisoGame(**keys), observation=observation)[1]
        for keys in (arguments, oracle.in_other_units(arguments, 0.1, 1e-14))
    )
    assert physical == pytest.approx(plain, abs=1e-6)


def test_only_wider_observations_see_other_links():
    gains = np.random.default_rng(0).exponential(size=(3, 3, 2))
    changed = gains.copy()
    changed[1, 2] *= 5
    for kind, hidden in (("local", True), ("neighbours", False), ("global", False)):
        before, after = (started(SisoGame(g), observation=kind)[1][0] for g in (gains, changed))
        assert np.array_equal(before, after) == hidden


def test_the_neighbours_observation_has_one_size():
    envs = [nashgym.parallel_env(get_scenario("d2d-v0", links=links)) for links in (1, 3, 80)]
    assert len({env.observation_space("link_0").shape for env in envs}) == 1


@pytest.mark.parametrize("name", ["siso-fading-v0", "mimo-small-v0"])
@pytest.mark.parametrize("reward", ["rate", "regret", "sum-rate", "externality"])
def test_rewards_are_judged_on_the_channel_that_the_action_met(name, reward):
    env, _ = started(name, reward=reward, measurement_noise_db=3, measurement_delay=1)
    for _ in range(3):
        game = env.game
        _, rewards = step(env, random_actions(env, np.random.default_rng(0)))
        x = env.profile
        rates, silenced = game.rates(x), [(x.T * (1 - own)).T for own in np.eye(len(x))]
        expected = {
            "rate": rates,
            "regret": -game.regret(x),
            "sum-rate": np.full(len(x), rates.sum()),
            "externality": [rates.sum() - game.rates(without).sum() for without in silenced],
        }
        assert rewards == pytest.approx(expected[reward])
        assert env.regret() == pytest.approx(game.regret(x))


def test_the_joint_reward_counts_the_sum_rate_once():
    env = gymnasium.make("nashgym/InterferenceChannel-v0", reward="sum-rate")
    env.reset(seed=0)
    _, reward, _, _, info = env.step(env.action_space.sample())
    assert reward == pytest.approx(info["rates"].sum())


def measured_sinr(steps, **options):
    env, first = started("siso-small-v0", max_cycles=steps, **options)
    rng = np.random.default_rng(0)
    later = [step(env, random_actions(env, rng))[0] for _ in range(steps)]
    assert env.agents == []
    return np.array([first, *later])[..., 1::3]


def test_measurements_can_be_late_or_noisy():
    exact = measured_sinr(200)
    assert np.array_equal(measured_sinr(200, measurement_delay=3)[3:], exact[:-3])
    error_db = 20 * (measured_sinr(200, measurement_noise_db=2) - exact)
    assert (error_db.mean(), error_db.std()) == pytest.approx((0, 2), abs=0.08)


def test_links_can_miss_updates():
    env, _ = started("siso-small-v0", update_probability=0.3, max_cycles=500)
    rng, moved = np.random.default_rng(0), []
    while env.agents:
        before = env.profile
        step(env, random_actions(env, rng))
        moved.append(abs(env.profile - before).max(axis=1) > 1e-6)
    assert np.mean(moved) == pytest.approx(0.3, abs=0.03)
