import numpy as np
import pytest
from scipy.optimize import minimize

from nashgym import SisoGame, get_scenario, solve
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.methods import run_method
from tests.games import siso_oracle as oracle


def sum_rates(games, x):
    return games.payoffs(x, games.measure(x)).sum(axis=1)


@pytest.mark.parametrize(
    ("name", "draws", "full_power", "wmmse", "published_error"),
    [
        ("gaussian-ic-v0", 4000, 1.435, 2.84, 0.008),
        ("d2d-v0", 400, 145.2, 200.2, 0.6),
        pytest.param("d2d-v0", 3000, 145.2, 200.2, 0.6, marks=pytest.mark.slow),
    ],
)
def test_published_sum_rates(name, draws, full_power, wmmse, published_error):
    games = get_scenario(name).start(held_out_rngs(0, range(draws))).games
    solved = run_method(games, "wmmse", max_iterations=100).x
    for x, published in ((games.uniform(), full_power), (solved, wmmse)):
        ours = sum_rates(games, x)
        error = np.hypot(ours.std() / np.sqrt(draws), published_error)
        assert ours.mean() == pytest.approx(published, abs=3 * error)


def test_wmmse_is_the_textbook_iteration():
    game = get_scenario("gaussian-ic-v0").game(0)
    h, v = np.sqrt(game.gains[..., 0]), np.ones(10)
    for _ in range(4):
        u = h.diagonal() * v / (1 + h**2 @ v**2)
        w = 1 / (1 - u * h.diagonal() * v)
        v = np.minimum(w * u * h.diagonal() / ((w * u**2) @ h**2), 1)
    assert run_method(game.batch, "wmmse", max_iterations=4).x.ravel() == pytest.approx(v**2)


def test_wmmse_waits_for_a_nearly_silent_link():
    game = SisoGame([[1.0, 0.01], [0.01, 1.0]])
    assert solve(game, "wmmse", start=[[1.0], [1e-30]]).profile == pytest.approx(np.ones((2, 1)))


@pytest.mark.parametrize("kind", oracle.KINDS)
def test_wmmse_never_lowers_the_sum_rate(kind):
    game = oracle.random_game(np.random.default_rng(0), kind, links=3, carriers=5)
    solution = solve(game, "wmmse", tol=1e-5, max_iterations=5000)
    history = solution.payoff_history.sum(axis=1)
    oracle.assert_feasible(game, solution.profile)
    assert (np.diff(history) >= -1e-12 * history[-1]).all()


@pytest.mark.parametrize("method", ["pricing", "wmmse"])
def test_a_local_optimiser_cannot_improve_the_sum_rate(method):
    game = oracle.random_game(np.random.default_rng(1), "limits", links=3, carriers=4)
    x = solve(game, method, tol=1e-10, max_iterations=5000).profile

    def slack(flat):
        p = flat.reshape(x.shape)
        caused = np.einsum("imk,ik->im", game.pu_gains, p)
        return np.append(game.budget - p.sum(axis=1), game.pu_limits - caused)

    polished = minimize(
        lambda flat: -oracle.rates(game, flat.reshape(x.shape)).sum(),
        x.ravel(),
        bounds=[(0, None)] * x.size,
        constraints={"type": "ineq", "fun": slack},
        tol=1e-12,
    )
    assert game.rates(x).sum() == pytest.approx(-polished.fun, rel=1e-6)


@pytest.mark.parametrize("name", ["mimo-small-v0", "mimo-cognitive-v0"])
def test_the_rivals_serve_mimo(name):
    game = get_scenario(name).game(0)
    methods = ("auto", "gradient", "pricing", "wmmse")
    rate = {m: game.rates(solve(game, m, tol=1e-7).profile).sum() for m in methods}
    assert rate["gradient"] == pytest.approx(rate["auto"], rel=1e-3)
    assert rate["pricing"] == pytest.approx(rate["wmmse"], rel=1e-3)
    assert rate["pricing"] > rate["auto"]
