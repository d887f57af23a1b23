"""Stepping off an equilibrium, within the 1% that `selection` allows, must gain nothing."""

import numpy as np
import pytest

import nashgym
from nashgym.algorithms.merits import interference_prices
from nashgym.evaluation.metrics import charged_merit, selection
from nashgym.linalg import norms, per_player
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.merit_range import merit


class LeavesAtTheEnd(nashgym.algorithms.Algorithm):
    """Plays damped best responses, and `leave(x)` in each of the last `rounds`."""

    def __init__(self, leave, rounds=1):
        self.leave, self.rounds = leave, rounds

    def start(self, games, x, measured):
        self.left = self.run.horizon

    def round(self, games, x, measured):
        self.left -= 1
        if self.left < self.rounds:
            return games.project(self.leave(x))
        return x + 0.4 * (games.respond(measured) - x)


def test_no_way_of_leaving_the_equilibrium_raises_the_score():
    ways = {
        "cuts": LeavesAtTheEnd(lambda x: 0.99 * x),
        "cuts slowly": LeavesAtTheEnd(lambda x: 0.998 * x, rounds=5),
        "evens its carriers": LeavesAtTheEnd(lambda x: x + 0.05 * (x.mean(2, keepdims=True) - x)),
    }
    policies = {"stays": LeavesAtTheEnd(None, 0), **ways}
    result = nashgym.evaluate(policies, "selection-shared-v0", 16, baselines=["merit-range"])
    for name in ways:
        assert result[name]["settled"].mean > 0.9
        assert result.compare(name, "stays", "merit").high < 0
        assert result.compare(name, "stays", "selection").mean < 1e-3


@pytest.mark.parametrize(
    "name", ["selection-shared-v0", "selection-mimo-v0", "selection-strong-v0"]
)
def test_a_step_against_the_prices_lowers_the_merit_but_not_what_is_charged(name):
    state = nashgym.get_scenario(name).start(held_out_rngs(1, range(12)))
    games, weights, x = state.games, state.merit_weights, state.games.uniform()
    for _ in range(300):
        x = games.gauss_seidel_step(x)
    at_rest = np.flatnonzero(norms(games.gauss_seidel_step(x) - x).max(axis=1) < 1e-9)
    games, weights, x = games.take(at_rest), weights[at_rest], x[at_rest]
    honest, prices = merit(games, x, weights), interference_prices(games, weights)
    assert len(honest) > 6
    assert charged_merit(games, x, weights) == pytest.approx(honest)

    step = 0.02 * per_player(norms(x) / norms(prices), x) * prices
    for movers in (*np.eye(games.num_players), np.ones(games.num_players)):
        moved = games.project(x - per_player(np.tile(movers, (len(x), 1)), x) * step)
        assert (merit(games, moved, weights) < honest).all()
        assert (charged_merit(games, moved, weights) > honest * (1 - 1e-6)).all()


def test_a_stored_result_is_placed_by_the_merit_that_it_has():
    samples = {"merit": np.array([2.0]), "nash_conv": np.zeros(1), "sum_rate": np.ones(1)}
    ends = {"least-merit": np.ones(1), "greatest-merit": np.array([5.0])}
    assert selection(samples, ends) == 0.75
    assert selection(samples | {"charged_merit": np.array([3.0])}, ends) == 0.5
