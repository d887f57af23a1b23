import itertools

import numpy as np
import pytest

import nashgym
from nashgym import SisoGame, evaluate, get_scenario
from nashgym.evaluation import baselines
from nashgym.scenarios.channel_set import ChannelSet


class Recorder:
    def __init__(self):
        self.episodes = []

    def reset(self):
        self.episodes.append([])

    def __call__(self, observations):
        self.episodes[-1].append(observations[:, ::3].copy())  # the direct channels
        return np.zeros((4, 8))


def test_metrics_match_a_calculation_by_hand():
    gains = np.array([[[4, 1], [0.01, 0.02]], [[0.03, 0.01], [1, 2]]])
    game = SisoGame(gains, pu_gains=np.ones((2, 1, 2)), pu_limits=4.0)
    scores = evaluate(["uniform", "best-response"], game, episodes=2)
    x, target = np.full((2, 2), 0.5), nashgym.solve(game, tol=1e-14).profile
    rates, regret = game.rates(x), game.regret(x)
    best = game.rates(nashgym.solve(game, "wmmse").profile).sum()
    expected = {
        "sum_rate": rates.sum(),
        "episode_sum_rate": rates.sum(),
        "nash_conv": regret.sum(),
        "relative_nash_conv": regret.sum() / rates.sum(),
        "worst_regret": regret.max(),
        "distance": np.linalg.norm(x - target) / np.linalg.norm(target),
        "vs_equilibrium": rates.sum() / game.rates(target).sum(),
        "vs_selected": rates.sum() / game.rates(target).sum(),
        "vs_wmmse": rates.sum() / best,
        "fairness": rates.sum() ** 2 / (2 * (rates**2).sum()),
        "worst_link": rates.min(),
        "pu_interference": 0.25,
        "settled": 0,
        "messages": 0,
    }
    assert {name: scores["uniform"][name].mean for name in expected} == pytest.approx(
        expected, 1e-5
    )
    assert "rounds" not in scores["uniform"]
    assert scores["best-response"]["rounds"].mean == 1


def test_uniform_power_is_about_a_fifth_from_equilibrium():
    scores = evaluate("uniform", "siso-small-v0", baselines=["equilibrium"], max_cycles=1)[
        "uniform"
    ]
    assert scores["relative_nash_conv"].mean == pytest.approx(0.21, abs=0.015)
    assert scores["sum_rate"].mean / scores["vs_equilibrium"].mean == pytest.approx(28.1, abs=0.6)


def test_policies_meet_the_same_channels_which_training_never_draws():
    first, second = Recorder(), Recorder()
    policies = {"a": first, "random": "random", "b": second}
    evaluate(policies, "siso-fading-v0", episodes=5, max_cycles=3, baselines=())
    assert np.shape(first.episodes) == (5, 3, 4, 8)
    assert np.array_equal(first.episodes, second.episodes)
    env, held_out = nashgym.parallel_env("siso-fading-v0"), np.array(first.episodes)[:, 0, 0]
    for seed in range(50):
        assert not np.isin(env.reset(seed=seed)[0]["link_0"][::3], held_out).all()


def test_baselines_use_the_channel_of_the_last_step():
    result = evaluate("equilibrium", "siso-fading-v0", 3, max_cycles=4, measurement_noise_db=1)
    assert result["equilibrium"]["vs_equilibrium"].mean == pytest.approx(1, abs=1e-6)


def test_a_missing_equilibrium_is_reported_and_not_scored_against(monkeypatch):
    solver = baselines.run_method
    monkeypatch.setattr(
        baselines, "run_method", lambda games, *_, **__: solver(games, "best-response")
    )
    with pytest.warns(nashgym.ConvergenceWarning, match=r"No equilibrium was found in \d+ of 30"):
        result = evaluate("uniform", "siso-strong-v0", 30, baselines=["equilibrium"], max_cycles=1)
    solved = result.baselines["equilibrium"]
    found, rates = ~np.isnan(solved), result.records["uniform"].samples["sum_rate"][0]
    ratio = result["uniform"]["vs_equilibrium"]
    assert 0 < ratio.episodes == found.sum() < 30
    assert ratio.mean == pytest.approx(rates[found].sum() / solved[found].sum())
    assert "No equilibrium" in str(result)


def test_comparisons_are_paired_and_training_seeds_widen_intervals():
    policies = {"pda": "pda", "pricing": "pricing", "seeds": ["pda", "uniform", "random"]}
    result = evaluate(policies, "siso-small-v0", 60, baselines=(), max_cycles=20)
    pda, pricing, seeds = (scores["sum_rate"] for scores in result.values())
    assert pricing.low < pda.high
    assert result.compare("pricing", "pda").low > 0
    assert seeds.high - seeds.low > 2 * (pda.high - pda.low)
    assert result.records["seeds"].samples["sum_rate"].shape == (3, 60)


def test_mixed_play_scores_the_policys_own_links():
    shapes = set()

    def uniform(observations):
        shapes.add(observations.shape)
        return np.zeros((len(observations), 8))

    scores = evaluate({"mine": uniform}, episodes=3, opponents="best-response", links=[1, 3])[
        "mine"
    ]
    assert shapes == {(2, 24)}
    assert scores["nash_conv"].mean == pytest.approx(2 * scores["own_regret"].mean, rel=1e-5)


def test_models_with_predict_play_one_link_or_all():
    sb3 = pytest.importorskip("stable_baselines3")
    ids = ("nashgym/SingleLink-v0", "nashgym/InterferenceChannel-v0")
    single, joint = (sb3.PPO("MlpPolicy", env_id, seed=0) for env_id in ids)
    by_hand = {
        "single": lambda o: single.predict(o, deterministic=True)[0],
        "joint": lambda o: joint.predict(o.ravel(), deterministic=True)[0].reshape(4, 8),
    }
    ours, theirs = (
        evaluate(policies, episodes=2, max_cycles=2, baselines=())
        for policies in ({"single": single, "joint": joint}, by_hand)
    )
    for name in by_hand:
        assert ours[name]["sum_rate"] == pytest.approx(theirs[name]["sum_rate"], rel=1e-6)


def test_results_do_not_depend_on_the_workers():
    def run(workers):
        rng = np.random.default_rng(0)
        policies = {"pda": "pda", "random": "random", "noisy": lambda _: rng.uniform(-1, 1, (4, 8))}
        return evaluate(policies, episodes=210, max_cycles=3, workers=workers).to_dict()

    assert run(1) == run(2)


def test_a_data_set_is_scored_on_its_test_split(tmp_path):
    np.save(tmp_path / "gains.npy", np.arange(1.0, 11)[:, None, None] * np.eye(2))
    scenario = get_scenario({"data": {"path": str(tmp_path / "gains.npy")}})
    rate = evaluate("uniform", scenario, episodes=2)["uniform"]["sum_rate"].mean
    assert rate == pytest.approx(np.log2(10) + np.log2(11))
    with pytest.warns(UserWarning, match="only 2 samples"):
        assert "only 2 samples" in evaluate("uniform", scenario, episodes=5).notes[0]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policies": {"a": "pdaa"}}, "Did you mean 'pda'"),
        ({"policies": {}}, "dict from names"),
        ({"policies": {"a": 3}}, "A policy is"),
        ({"policies": {"a": lambda o: np.zeros(8)}}, r"policy's action must have shape \(4, 8\)"),
        ({"policies": {"a": lambda o: np.full((4, 8), np.nan)}}, "NaN"),
        ({"episodes": 0}, "episodes must be"),
        ({"baselines": ["wmse"]}, "Did you mean 'wmmse'"),
        ({"opponents": "pda", "links": [4]}, "0 to 3"),
        ({"links": [0]}, "mixed play"),
    ],
)
def test_bad_arguments_name_the_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        evaluate(**{"policies": "uniform", "episodes": 1, **arguments})


def test_the_optimum_and_the_price_of_anarchy_match_a_calculation_by_hand():
    # At equilibrium all send. The best is to silence the third link.
    gains = np.array([[7.0, 0.5, 9.0], [0.5, 7.0, 9.0], [9.0, 9.0, 30.0]])
    selfish, best = 2 * np.log2(1 + 7 / 10.5) + np.log2(1 + 30 / 19), 2 * np.log2(1 + 7 / 1.5)
    wanted = ["equilibrium", "best-wmmse", "optimum"]
    scores = evaluate("uniform", SisoGame(gains), 2, baselines=wanted, max_cycles=1)["uniform"]
    assert scores["vs_optimum"].mean == pytest.approx(selfish / best, 1e-3)
    assert scores["vs_best_wmmse"].mean == pytest.approx(selfish / best, 1e-3)
    assert scores["price_of_anarchy"].mean == pytest.approx(best / selfish, 1e-3)
    with pytest.raises(ValueError, match="one carrier"):
        evaluate("uniform", "siso-small-v0", baselines=["optimum"])


def test_regrets_and_mean_rates_match_a_calculation_by_hand():
    """One link on floors (0.8, 1, 1.2), whose best powers are (8/15, 1/3, 2/15)."""
    floors, actions = np.array([0.8, 1.0, 1.2]), itertools.cycle([[1, -1, -1], [-1, -1, 1]])
    game, best = SisoGame(1 / floors[None, None]), np.log2((4 / 3) / floors).sum()
    first, second = np.log2(1 + 1 / floors[[0, 2]])
    result = evaluate({"p": lambda _: [next(actions)]}, game, 2, max_cycles=6, baselines=())
    expected = {
        "nash_conv": best - second,
        "external_regret": best - (first + second) / 2,
        "fifth_percentile_rate": (first + second) / 2,
        "log_utility": np.log((first + second) / 2),
    }
    assert {name: result["p"][name].mean for name in expected} == pytest.approx(expected, 1e-6)
    for number in (3, 5):  # the first is kept for each episode, and the second as a mean
        assert result.at_round(number)["p"]["nash_conv"].mean == pytest.approx(best - first)


def test_an_earlier_round_is_scored_as_a_shorter_episode_is():
    def run(**options):
        return evaluate("damped", "nash-fading-v0", 20, baselines=(), **options)

    earlier, shorter = run(max_cycles=9, rounds=[5]).at_round(5), run(max_cycles=5)
    assert earlier["damped"]["relative_nash_conv"] == shorter["damped"]["relative_nash_conv"]
    with pytest.raises(ValueError, match="after the last"):
        shorter.at_round(6)
    with pytest.raises(KeyError, match="Did you mean 'nash_conv'"):
        shorter["damped"]["nashconv"]
    with pytest.raises(KeyError, match="Did you mean 'damped'"):
        shorter["dampd"]


def test_a_profile_that_breaks_a_shared_limit_is_far_from_equilibrium_in_every_measure():
    """Two links at full power, which have no regret, use 3 and 1 of a limit of 1."""
    game = SisoGame(np.eye(2), shared_gains=[[3.0], [1.0]], shared_limits=1.0)
    assert game.regret([1.0, 1.0]) == pytest.approx([0, 0], abs=1e-9)
    penalties = 3 * 2 * np.array([0.75, 0.25])  # the excess, times the sum rate, by shares of use
    result = evaluate(["uniform", "equilibrium"], game, 2, max_cycles=3, baselines=())
    expected = {
        "relative_nash_conv": 3,
        "nash_conv": 6,
        "worst_regret": 4.5,
        "own_regret": 3,
        "log_distance": np.log10(3),
        "settled": 0,
    }
    assert {name: result["uniform"][name].mean for name in expected} == pytest.approx(expected)
    assert not result["uniform"].get("external_regret", [np.nan])[0] < 6 - 1e-6
    assert "limits" in result.plot("trade-off").axes[0].get_xlabel()
    assert nashgym.nash_conv(game, [1.0, 1.0]) == pytest.approx(6)
    env = nashgym.parallel_env(game, reward="regret")
    env.reset(seed=0)
    assert list(env.step({agent: [1.0] for agent in env.agents})[1].values()) == pytest.approx(
        -penalties
    )
    ranking = nashgym.benchmark(["uniform", "damped"], [game], references=[], episodes=2)
    assert (ranking.rank("damped"), ranking.unsettled("uniform")) == (1, 1)


def test_own_episode_payoff_is_the_mean_over_rounds_less_the_charge_for_shared_limits():
    gains = np.array([[4.0, 0.5], [0.25, 2.0]])
    game = SisoGame(gains[..., None] * [1.0, 0.3])
    mixed = {"opponents": "damped", "links": [1], "max_cycles": 3, "keep_profiles": True}
    result = evaluate("best-response", game, 2, baselines=[], **mixed)
    rates = [game.rates(x)[1] for x in result.profiles["best-response"][0, 0]]
    assert np.ptp(rates) > 1e-3
    assert result["best-response"]["own_episode_payoff"].mean == pytest.approx(np.mean(rates))

    # Two links at full power use twice a limit of 1, and so are charged all that they earn.
    limited = SisoGame(np.eye(2), shared_gains=np.ones((2, 1, 1)), shared_limits=1.0)
    scores = evaluate(lambda rows: np.ones((2, 1)), limited, 1, max_cycles=2)["<lambda>"]
    assert (scores["own_rate"].mean, scores["violation"].mean) == pytest.approx((1, 1))
    assert scores["own_episode_payoff"].mean == pytest.approx(0, abs=1e-9)


@pytest.mark.parametrize(
    ("option", "scenario", "arguments"),
    [
        ("reward", "siso-small-v0", {"reward": "regret"}),
        ("observation", "siso-small-v0", {"observation": "linear"}),
        ("opponents", "siso-small-v0", {"opponents": "pda", "links": range(4)}),
        ("baselines", "cournot-v0", {"baselines": ["equilibrium"]}),
    ],
)
def test_an_option_that_nothing_uses_is_noted(option, scenario, arguments):
    result = evaluate("bandit", scenario, 1, max_cycles=1, **{"baselines": []} | arguments)
    assert f"The option {option} has no effect here" in str(result)


def test_a_policy_that_reads_them_gets_the_chosen_reward_and_observation():
    class Reader:
        def __call__(self, observations):
            self.features = observations.shape[1]
            return np.zeros((4, 8))

        def observe(self, rewards):
            self.rewards = rewards

    options = {"reward": "sum-rate", "observation": "linear", "max_cycles": 1, "baselines": []}
    result = evaluate({"reader": (reader := Reader())}, "siso-small-v0", 1, **options)
    assert reader.features == 4 * 8
    assert reader.rewards == pytest.approx(np.full(4, result["reader"]["sum_rate"].mean))
    assert not result.notes


def test_another_seed_that_meets_the_games_of_seed_0_is_noted():
    quick = {"episodes": 2, "seed": 1, "max_cycles": 1, "baselines": []}
    assert "not fresh" in str(evaluate("blind", SisoGame(np.eye(2)), **quick))
    assert "not fresh" not in str(evaluate("blind", **quick))
    data = ChannelSet(np.arange(1.0, 41).reshape(10, 2, 2, 1), "ten samples").scenario()
    with pytest.warns(UserWarning, match="2 of the 2 episodes .* not fresh"):
        evaluate("blind", data, **quick)


def test_a_sweep_warns_of_an_argument_that_it_varies():
    with pytest.warns(UserWarning, match="argument max_cycles has no effect"):
        nashgym.sweep(
            "blind", parameters={"max_cycles": [1]}, episodes=1, max_cycles=2, baselines=[]
        )


def test_under_proportional_fairness_the_baselines_carry_no_policys_weights():
    fair = get_scenario("shared-limit-v0", utility={"kind": "proportional-fair"})
    plain, weighted = (
        evaluate("blind", scenario, 2, max_cycles=3, external_regret=False).baselines["equilibrium"]
        for scenario in ("shared-limit-v0", fair)
    )
    assert weighted == pytest.approx(plain)
