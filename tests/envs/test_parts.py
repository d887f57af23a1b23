"""Other games, users' own parts and discrete actions, through the environments and evaluation."""

import gymnasium
import numpy as np
import pytest

import nashgym
from nashgym import SisoGame

JOINT, SINGLE = "nashgym/InterferenceChannel-v0", "nashgym/SingleLink-v0"
GAINS = np.array([[[4, 1], [0.5, 0.2]], [[0.3, 0.1], [1, 2]]])
EQUAL_RATES = np.log2([(1 + 2 / 1.25) * (1 + 0.5 / 1.1), (1 + 0.5 / 1.15) * (1 + 1 / 1.05)])


def stepped(game, choice=(0, 0), /, **options):
    env = nashgym.parallel_env(game, **options)
    env.reset(seed=0)
    observations, rewards, _, _, infos = env.step(dict.fromkeys(env.agents, choice))
    return env, np.array(list(observations.values())), list(rewards.values()), list(infos.values())


def test_the_payoff_observation_is_the_last_action_and_payoff():
    env, observations, rewards, _ = stepped(SisoGame(GAINS), (0.25, 0.25), observation="payoff")
    assert observations == pytest.approx(np.c_[np.full((2, 2), 0.25), EQUAL_RATES])
    assert rewards == pytest.approx(EQUAL_RATES)
    assert not np.any(list(env.reset()[0].values()))


def test_rewards_follow_the_utility():
    game = SisoGame(GAINS, utility=nashgym.EnergyEfficiency(circuit_power=1.5))
    _, _, rewards, infos = stepped(game)
    assert rewards == pytest.approx(EQUAL_RATES / 2.5)
    assert infos[0] == pytest.approx({"rate": EQUAL_RATES[0], "payoff": rewards[0]})
    assert stepped(game, reward="rate")[2] == pytest.approx(EQUAL_RATES)
    scores = nashgym.evaluate("uniform", game, 2, max_cycles=1)["uniform"]
    share = game.regret(np.full((2, 2), 0.5)).sum() / sum(rewards)
    assert scores["relative_nash_conv"].mean == pytest.approx(share, 1e-5)
    assert scores["sum_rate"].mean == pytest.approx(EQUAL_RATES.sum())


def test_the_sum_rate_rewards_take_link_weights():
    weights, alone = np.array([2.0, 5.0]), np.log2([3 * 1.5, 1.5 * 2])
    game, total = SisoGame(GAINS, utility=nashgym.WeightedRate(weights)), weights @ EQUAL_RATES
    assert stepped(game, reward="sum-rate")[2] == pytest.approx([total] * 2)
    assert stepped(game, reward="externality")[2] == pytest.approx(total - (weights * alone)[::-1])


def test_breaking_a_shared_limit_costs_and_is_never_settled():
    game = SisoGame(GAINS, shared_gains=np.ones((2, 1, 2)), shared_limits=[1.6])
    assert [info["cost"] for info in stepped(game)[3]] == pytest.approx([0.25] * 2)
    assert stepped(game, (-1, 0))[3][0]["cost"] == 0
    for env in (gymnasium.make(i, scenario=game) for i in (JOINT, SINGLE)):
        assert env.reset(seed=0)[1]["cost"] == pytest.approx(0.25)
    unlimited = nashgym.parallel_env(SisoGame(GAINS))
    unlimited.reset()
    greedy = np.array(list(unlimited.encode(nashgym.solve(unlimited.game).profile).values()))
    result = nashgym.evaluate({"greedy": lambda _: greedy}, game, 2, max_cycles=2)
    scores = {name: result["greedy"][name].mean for name in ("nash_conv", "violation", "settled")}
    assert scores == pytest.approx({"nash_conv": 0, "violation": 0.25, "settled": 0}, abs=1e-6)
    assert "shared limits exceeded by" in str(result)


def test_users_write_rewards_observations_and_metrics():
    def thrifty(game, x):
        return game.rates(x) - x.sum(axis=1)

    def others_powers(game, x):
        return x[::-1] * 100

    def echo(rows):
        return rows / 100

    echo.batched = True
    parts = {"reward": thrifty, "observation": others_powers}
    env, observations, rewards, _ = stepped(SisoGame(GAINS), **parts)
    assert rewards == pytest.approx(EQUAL_RATES - 1)
    assert observations.tolist() == [[50, 50]] * 2
    assert env.observation_space("link_0").contains(observations[0])
    parts |= {"metrics": {"power": lambda game, x: x.sum()}, "max_cycles": 2, "baselines": ()}
    result = nashgym.evaluate(echo, SisoGame(GAINS), 101, workers=2, **parts)
    assert result["echo"]["power"].mean == pytest.approx(2)
    assert "power" in str(result)
    points = nashgym.sweep(
        echo, "gaussian-ic-v0", {"links": [2, 3]}, episodes=2, workers=2, **parts
    )
    assert [point.result["echo"]["power"].mean for point in points] == pytest.approx([2, 3])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"reward": lambda game, x: 1.0}, r"reward '<lambda>' must have shape \(4,\), got \(\)"),
        ({"reward": lambda game, x: np.full(4, np.nan)}, "NaN"),
        ({"reward": lambda x: x}, r"must take \(game, x\)"),
        ({"observation": lambda game, x: x[0]}, r"shape \(4, features\), got \(8,\)"),
        ({"observation": lambda game, x: x, "measurement_noise_db": 1}, "no effect"),
        ({"scenario": "mimo-small-v0", "action": "discrete"}, "one transmit antenna"),
    ],
)
def test_a_bad_part_is_refused_when_it_is_given(options, message):
    with pytest.raises(ValueError, match=message):
        nashgym.parallel_env(**options)


def test_a_discrete_action_is_a_carrier_and_a_level():
    game = SisoGame(GAINS, budget=3)
    for action in range(20):
        env = stepped(game, action, action="discrete")[0]
        expected = np.zeros(2)
        expected[action // 10] = 3 * 10 ** (0.4 * (action % 10 - 9)) if action % 10 else 0
        assert env.profile[0] == pytest.approx(expected)
        assert env.encode(env.profile)["link_0"] == (action if action % 10 else 0)
        assert env.regret() == pytest.approx(game.regret(env.profile))
    for bad in (20, -1, 0.5):
        with pytest.raises(ValueError, match="whole number from 0 to 19"):
            stepped(game, bad, action="discrete")


def test_a_convex_game_is_an_environment():
    costs = [lambda x, i=i: x[i][0] * (x[0][0] + x[1][0] - 16) for i in range(2)]
    gradients = [lambda x, i=i: x[i] + x[0] + x[1] - 16 for i in range(2)]
    game = nashgym.ConvexGame(costs, gradients, [nashgym.sets.Box([0.0], [10.0])] * 2)
    env, _, rewards, infos = stepped(game, [-0.6])  # both make 2, and 7 would earn 49
    assert (env.agents, list(infos[0])) == (["player_0", "player_1"], ["payoff"])
    assert rewards == pytest.approx([24, 24])
    assert env.regret() == pytest.approx([25, 25])
    result = nashgym.evaluate(["damped", "uniform"], game, 2, max_cycles=30, keep_profiles=True)
    assert result.profiles["damped"][0, 0, -1].ravel() == pytest.approx([16 / 3] * 2, 1e-3)
    assert result["damped"]["settled"].mean == 1
    at_the_start = 2 * 1 * (16 - 2)  # where `uniform` stays, with both making 1
    assert result.compare("damped", "uniform").mean == pytest.approx(512 / 9 - at_the_start, 1e-2)
    assert len(result.plot().axes) == 2
    with pytest.raises(ValueError, match="Only radio links"):
        nashgym.parallel_env(game, reward="externality")
