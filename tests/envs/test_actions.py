"""The kinds of action, against their definitions."""

import numpy as np
import pytest

import nashgym
from nashgym import SisoGame
from tests.envs.play import GAINS, as_hermitian, random_actions, started, step, stepped
from tests.games import siso_oracle as oracle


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


def nearest_within_budget(wanted, budget):
    """The projection onto {x >= 0, sum(x) <= budget}, by sorting."""
    excesses = np.cumsum(np.sort(wanted.ravel())[::-1]) - budget
    return np.maximum(wanted - max((excesses / np.arange(1, wanted.size + 1)).max(), 0), 0)


@pytest.mark.parametrize("name", ["nash-weak-v0", "siso-fading-v0"])
def test_a_relative_action_changes_the_powers_by_even_shares(name):
    env, _ = started(name, action="relative", measurement_delay=2, measurement_noise_db=3)
    rng, budget = np.random.default_rng(0), env.game.budget[0]
    for reach in (0.1, 0.0, 1.0, 20.0, 0.5):
        last, actions = env.profile, random_actions(env, rng, reach)
        step(env, actions)
        wanted = last + budget / 8 * actions.clip(-8, 8)
        expected = [nearest_within_budget(own, budget) for own in wanted]
        assert env.profile == pytest.approx(np.array(expected), abs=1e-9 * budget)


def test_a_relative_action_changes_the_covariances_by_hermitian_matrices():
    env, _ = started("nash-mimo-v0", action="relative")
    rng = np.random.default_rng(0)
    for reach in (0.1, 2.0, 0.0, 0.5):
        last, actions = env.profile, random_actions(env, rng, reach)
        step(env, actions)
        values, vectors = np.linalg.eigh(last + 10 * as_hermitian(actions, 2))
        values = np.array([nearest_within_budget(own, 20) for own in values])
        expected = (vectors * values[..., None, :]) @ vectors.conj().swapaxes(-1, -2)
        assert env.profile == pytest.approx(expected, abs=1e-6)


def test_a_relative_action_moves_a_convex_player_by_half_widths():
    costs = [lambda x, i=i: x[i][0] ** 2 for i in range(2)]
    game = nashgym.ConvexGame(costs, sets=[nashgym.sets.Box([2.0], [10.0])] * 2)
    env, _ = started(game, action="relative")
    step(env, [[-2], [2]])
    step(env, [[0.25], [0.25]])
    assert np.ravel(env.profile) == pytest.approx([3, 10])


@pytest.mark.parametrize("kind", [*oracle.KINDS, "nash-mimo-v0", "mimo-cognitive-v0"])
def test_one_relative_action_leads_from_any_strategy_to_any_other(kind):
    rng = np.random.default_rng(0)
    env, _ = started(kind if "mimo" in kind else oracle.random_game(rng, kind), action="relative")
    game = env.game
    for _ in range(5):
        step(env, random_actions(env, rng, 50.0))
        target = game.project(50 * game.budget.max() * rng.normal(size=env.profile.shape))
        actions = env.encode(target)
        assert all(env.action_space(agent).contains(actions[agent]) for agent in actions)
        env.step(actions)
        assert env.profile == pytest.approx(target, abs=1e-6 * game.budget.max())


@pytest.mark.parametrize(
    "name", ["nash-cognitive-v0", "nash-mimo-v0", "nash-fading-v0", "cournot-v0"]
)
def test_a_reference_policy_plays_alike_through_relative_actions(name):
    options = {"max_cycles": 8, "keep_profiles": True, "baselines": (), "update_probability": 0.7}
    plain, relative = (
        nashgym.evaluate("damped", name, 2, action=action, **options).profiles["damped"]
        for action in ("normalised", "relative")
    )
    assert relative == pytest.approx(plain, abs=1e-4 * abs(plain).max())


@pytest.mark.parametrize(
    "scenario",
    ["selection-shared-v0", lambda rng: nashgym.SisoGame([[1.0]], budget=rng.uniform(1, 100))],
)
def test_a_budget_beyond_the_space_of_physical_actions_is_warned_of_and_played(scenario):
    env = nashgym.vector_env(scenario, 32, action="physical")
    with pytest.warns(UserWarning, match="cannot send at full power"):
        env.reset(seed=0)
    budgets = np.array([game.budget for game in env.games])
    env.step(np.full(env.action_space.shape, 1e4))
    assert env.profile.sum(axis=2) == pytest.approx(budgets)
