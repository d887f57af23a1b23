import gymnasium
import numpy as np
import pytest

import nashgym
from nashgym.solvers.methods import run_method

SEEKERS = ["best-response", "pda", "apda", "ptra", "gradient", "equilibrium"]


def score(policies, scenario, **options):
    return nashgym.evaluate(policies, scenario, **{"episodes": 4, "baselines": (), **options})


@pytest.mark.parametrize(
    "name", ["siso-small-v0", "cognitive-v0", "mimo-small-v0", "mimo-cognitive-v0"]
)
def test_every_reference_policy_plays(name):
    result = score(list(nashgym.list_policies()), name, episodes=3)
    for policy in SEEKERS:
        assert result[policy]["relative_nash_conv"].mean < (1e-2 if policy == "gradient" else 1e-3)
    assert result["equilibrium"]["relative_nash_conv"].mean < 1e-6
    for policy in ("uniform", "random"):
        assert result[policy]["relative_nash_conv"].mean > 0.03
    for policy in ("pricing", "wmmse"):
        assert result.compare(policy, "equilibrium").mean > 0


@pytest.mark.parametrize("method", ["best-response", "pda", "apda", "gradient", "pricing", "wmmse"])
def test_a_policy_plays_the_solvers_own_rounds(method):
    game = nashgym.get_scenario("cognitive-v0").game(0)
    options = {"schedule": "simultaneous"} if method in SEEKERS[:3] else {}
    solved = run_method(game.batch, method, max_iterations=5, tol=0, options=options)
    curve = score(method, game, episodes=1, max_cycles=5).records[method].curves["sum_rate"]
    assert curve == pytest.approx([payoffs.sum() for *_, payoffs in solved.log[1:]], rel=1e-5)


def test_policies_say_what_they_know_and_suffer_what_they_measure():
    knows = nashgym.list_policies()
    assert knows["best-response"] == "local measurements"
    assert "one bit" in knows["pda"]
    assert "price" in knows["ptra"]
    result = score(["best-response", "equilibrium"], "siso-small-v0", measurement_noise_db=3)
    assert result["best-response"]["relative_nash_conv"].mean > 0.01
    assert result["equilibrium"]["relative_nash_conv"].mean < 1e-6


def test_pda_settles_where_best_response_cycles():
    result = score(["best-response", "pda"], "shared-receiver-v0", max_cycles=400)
    assert result["best-response"]["relative_nash_conv"].mean > 1
    assert result["pda"]["relative_nash_conv"].mean < 1e-4


def test_pda_follows_a_fading_channel():
    assert score("pda", "siso-fading-v0", max_cycles=300)["pda"]["relative_nash_conv"].mean < 0.01


@pytest.mark.parametrize("opponents", ["best-response", "pda", "ptra"])
def test_opponents_adapt_to_a_link_that_ignores_them(opponents):
    env = gymnasium.make("nashgym/SingleLink-v0", opponents=opponents, link=1)
    env.reset(seed=0)
    for _ in range(64):
        env.step(np.linspace(-1, 1, 8))
    regret = env.unwrapped.regret()
    assert regret[1] > 0.1
    assert np.delete(regret, 1).max() < 1e-5
