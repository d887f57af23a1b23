"""The best and the worst equilibrium in merit, against CVXPY and games solved by hand."""

import cvxpy as cp
import numpy as np
import pytest

import nashgym
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.merit_range import is_exact, merit, merit_range


def episodes(name, which, **overrides):
    state = nashgym.get_scenario(name, **overrides).start(held_out_rngs(1, which))
    return state.games, state.merit_weights


def oracle_ends(game, weights):
    """By a semidefinite programme, among the covariances that add up as one equilibrium's do."""
    total = nashgym.solve(game, "best-response", tol=1e-15).profile.sum(axis=0)
    channels = game.batch.channel.matrices(0)[0][0, 0]
    size = channels.shape[-1]
    # Writing each covariance as R S R^H, with R R^H the total, leaves the solver an interior.
    values, vectors = np.linalg.eigh(total.reshape(-1, size, size))
    roots = vectors * np.sqrt(values.clip(0))[:, None]
    shares = [[cp.Variable((size, size), hermitian=True) for _ in roots] for _ in weights]
    limits = [share >> 0 for own in shares for share in own]
    limits += [sum(on_carrier) == np.eye(size) for on_carrier in zip(*shares, strict=True)]

    def power(own, through):
        terms = (cp.trace(a.conj().T @ a @ s) for a, s in zip(through, own, strict=True))
        return cp.real(sum(terms))

    limits += [power(own, roots) == b for own, b in zip(shares[1:], game.budget[1:], strict=True)]
    others = 1 - weights / weights.sum()
    value = sum(w * power(own, channels @ roots) for w, own in zip(others, shares, strict=True))
    goals = (cp.Minimize(value), cp.Maximize(value))
    return [weights.sum() * cp.Problem(goal, limits).solve(cp.CLARABEL) for goal in goals]


@pytest.mark.filterwarnings("ignore:Initializing a Constant with a nested list")
@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("selection-shared-v0", {}),
        ("shared-receiver-v0", {"carriers": 6, "budget": 1.0}),
        ("selection-mimo-v0", {}),
        ("selection-mimo-v0", {"tx_antennas": 3, "carriers": 2}),
    ],
)
def test_exact_ends_agree_with_cvxpy(name, overrides):
    games, weights = episodes(name, range(2), **overrides)
    assert is_exact(games)
    for index, ends in enumerate(np.transpose(merit_range(games, weights))):
        assert ends == pytest.approx(oracle_ends(games.game(index), weights[index]), rel=1e-6)


def test_the_search_finds_both_ways_to_split_two_carriers():
    gains = np.ones((2, 2, 2))
    gains[0, 1], gains[1, 0] = [10, 20], [30, 50]
    games = nashgym.SisoGame(gains).batch
    assert not is_exact(games)
    best, worst = merit_range(games, np.array([[1.0, 2.0]]), starts=16)
    assert [*best, *worst] == pytest.approx([20 + 2 * 30, 10 + 2 * 50])


@pytest.mark.parametrize("name", ["selection-shared-v0", "selection-mimo-v0"])
def test_the_search_stays_within_exact_ends(name):
    best, worst = merit_range(*episodes(name, range(2)))
    games, weights = episodes(name, range(2), mask=1e3)  # which never binds
    assert not is_exact(games)
    places = (np.array(merit_range(games, weights, starts=32)) - best) / (worst - best)
    assert np.abs(places - 0.5).max() < 0.501
    assert (places[1] - places[0] > 0.3).all()


@pytest.mark.parametrize("name", ["selection-shared-v0", "selection-strong-v0"])
def test_ends_depend_on_neither_the_batch_nor_the_unit_of_power(name):
    both = np.array(merit_range(*episodes(name, [0, 1]), starts=32))
    assert np.array_equal(both[:, 1:], merit_range(*episodes(name, [1]), starts=32))
    tiny = {"noise": 1e-12, "budget": 1e-12 * nashgym.get_scenario(name).table["budget"]}
    scaled = np.array(merit_range(*episodes(name, [0, 1], **tiny), starts=32))
    assert 1e12 * scaled == pytest.approx(both, rel=1e-6)


def test_more_starts_only_widen_the_ends():
    games, weights = episodes("selection-strong-v0", range(4))
    few, many = (merit_range(games, weights, starts) for starts in (8, 64))
    assert (many[0] <= few[0]).all()
    assert (many[1] >= few[1]).all()


def test_the_search_is_held_in_batches_and_shortened_for_a_large_game(monkeypatch):
    games, weights = episodes("selection-strong-v0", range(2))
    whole = merit_range(games, weights, 70)
    monkeypatch.setattr("nashgym.solvers.merit_range.BATCH_ENTRIES", 9 * 4 * 4 * 8)
    monkeypatch.setattr("nashgym.solvers.merit_range.SEARCH_ENTRIES", 70 * 4 * 4 * 8)
    assert np.array_equal(merit_range(games, weights), whole)


def test_a_game_with_nothing_to_select_has_no_ends():
    assert np.isnan(merit_range(*episodes("siso-small-v0", range(3)), starts=16)).all()
    games, _ = episodes("selection-shared-v0", range(2))
    assert np.isnan(merit_range(games, None)).all()  # equal weights


def test_the_merit_has_each_games_own_weights():
    games, weights = episodes("selection-mimo-v0", range(2))
    x = games.uniform()
    received = np.einsum("gikaa->gi", games.measure(x) - games.noise).real
    assert merit(games, x, weights) == pytest.approx(np.vecdot(weights, received))


@pytest.mark.parametrize(
    ("name", "message"), [("kelly-v0", "needs radio links"), ("shared-limit-v0", "shared limits")]
)
def test_games_without_a_range_are_refused(name, message):
    with pytest.raises(ValueError, match=message):
        merit_range(*episodes(name, [0]))
