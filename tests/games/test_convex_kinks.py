"""Costs with kinks and draws that are not convex get the right regret or a refusal."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.special import logsumexp, xlogy

import nashgym
from nashgym.sets import Box, Simplex

# Each term in NumPy, one of its subgradients, and the term in CVXPY.
KINKS = {
    "abs": (lambda x: abs(x).sum(axis=-1), np.sign, cp.norm1),
    "hinge": (
        lambda x: np.maximum(x - 0.2, 0).sum(axis=-1),
        lambda x: 1.0 * (x > 0.2),
        lambda y: cp.sum(cp.pos(y - 0.2)),
    ),
    "max": (lambda x: x.max(axis=-1), lambda x: np.eye(x.shape[-1])[x.argmax(axis=-1)], cp.max),
}


def draws(family, seeds):
    return family.start([np.random.default_rng(seed) for seed in seeds]).games


def regrets(games, x):
    return games.payoffs_and_regrets(x, games.measure(x))[1]


def kinked(kind, size, derived=False):
    term, slope, _ = KINKS[kind]
    return nashgym.ConvexFamily(
        lambda x, c: ((x - c) ** 2).sum(axis=2) + term(x),
        None if derived else lambda x, c: 2 * (x - c) + slope(x),
        [Box(-1, 1, size)],
        lambda rng: {"c": rng.uniform(-0.8, 0.8, (1, size))},
    )


@pytest.mark.parametrize(
    ("kind", "size", "derived"),
    [*((kind, 3, False) for kind in KINKS), ("abs", 1, True), ("hinge", 1, False)],
)
def test_a_kink_gets_the_regret_of_cvxpy_or_is_refused(kind, size, derived):
    family, y, c = kinked(kind, size, derived), cp.Variable(size), cp.Parameter(size)
    oracle = cp.Problem(cp.Minimize(cp.sum_squares(y - c) + KINKS[kind][2](y)), [cp.abs(y) <= 1])
    refusals = []
    for seed in range(3):
        games = draws(family, [seed])
        c.value, x = games.parameters["c"][0, 0], np.full((1, 1, size), 0.3 * seed)
        true = -games.payoffs(x, games.measure(x))[0, 0] - oracle.solve(cp.CLARABEL)
        for batch in (games, games.game(0).batch):
            try:
                assert regrets(batch, x)[0, 0] == pytest.approx(true, abs=1e-6)
            except ValueError as error:
                refusals.append(str(error))
    assert all("gradient jumps" in one for one in refusals)
    assert size > 1 or not refusals


def test_one_variable_responds_at_a_kink_with_a_price_and_a_proximal_term():
    games = draws(kinked("abs", 1), range(20))
    centre, price, c = np.full((20, 1, 1), 0.5), np.full((20, 1, 1), 0.3), games.parameters["c"]
    terms = nashgym.games.base.ProximalTerms(np.ones((20, 1)), centre, price)
    pull = 2 * c + centre - price
    soft_threshold = np.sign(pull) * np.maximum(abs(pull) - 1, 0) / 3
    found = games.respond(games.measure(centre), terms)
    np.testing.assert_allclose(found, soft_threshold, atol=1e-7)


def test_a_tie_in_a_corner_does_not_pass_for_a_minimum():
    def costs(x):  # each variable alone raises it from 0, and both together lower it
        return x.max(axis=2) - 0.6 * x.sum(axis=2)

    family = nashgym.ConvexFamily(costs, None, [Box(0, 1, 2)], lambda rng: {}, check=False)
    games = draws(family, [0])
    for batch in (games, games.game(0).batch):
        with pytest.raises(ValueError, match="gradient jumps"):
            regrets(batch, np.zeros((1, 1, 2)))


def test_a_kink_still_lets_an_environment_step_and_a_closed_form_respond():
    env = nashgym.parallel_env(kinked("abs", 2))
    env.reset(seed=0)
    assert np.isfinite([*env.step({env.agents[0]: np.zeros(2)})[1].values()]).all()

    def responses(others, tau, bonus, c):
        return np.sign(2 * c + bonus) * np.maximum(abs(2 * c + bonus) - 1, 0) / (2 + tau)

    family = nashgym.ConvexFamily(
        lambda x, others, c: ((x - c) ** 2 + abs(x)).sum(axis=2),
        lambda x, others, c: 2 * (x - c) + np.sign(x),
        [Box(-1, 1, 2)],
        lambda rng: {"c": np.array([[0.2, 1.0]])},
        aggregate=np.zeros_like,
        responses=responses,
    )
    assert regrets(draws(family, [0]), np.zeros((1, 1, 2))) == pytest.approx(0.25)


@pytest.mark.parametrize("own_set", [Box(0, 1, 3), Simplex(3)])
@pytest.mark.parametrize(
    ("term", "slope", "oracle"),
    [
        (lambda x: xlogy(x, x).sum(), lambda x: np.log(x + 1e-300) + 1, lambda y: -cp.entr(y)),
        (lambda x: -np.sqrt(x).sum(), lambda x: -0.5 / np.sqrt(x), lambda y: -cp.sqrt(y)),
        (
            lambda x: logsumexp(1e4 * x) / 1e4,
            lambda x: np.exp(1e4 * x - logsumexp(1e4 * x)),
            lambda y: cp.log_sum_exp(1e4 * y) / 1e4,
        ),
    ],
)
def test_a_steep_bound_or_a_sharp_bend_is_no_kink(own_set, term, slope, oracle):
    c, y = np.array([-0.7, -0.6, 4.0]), cp.Variable(3)
    limits = [y >= 0, y <= 1 if isinstance(own_set, Box) else cp.sum(y) == 1]
    least = cp.Problem(cp.Minimize(c @ y + cp.sum(oracle(y))), limits).solve(cp.CLARABEL)
    game = nashgym.ConvexGame(
        [lambda x: c @ x[0] + term(x[0])], [lambda x: c + slope(x[0])], [own_set]
    )
    x = [np.full(3, 1 / 3)]
    assert game.regret(x)[0] == pytest.approx(game.costs(x)[0] - least, abs=1e-6)


TILT = np.ones(4) / 2


@pytest.mark.parametrize(
    ("size", "term"),
    [
        (1, lambda x: -1.5 * x**2),
        (1, lambda x: 30 * x**4 - 1.5 * x**2),  # two wells
        (1, lambda x: -8 * x**2 * np.maximum(x[:, ::-1] - 0.7, 0)),  # against some strategies
        (4, lambda x: -1.05 * (x @ TILT)[..., None] ** 2 / 4),  # in one direction
        (2, lambda x: 0.3 * (x.real > 0.4)),  # a step, which no gradient shows
    ],
)
def test_a_later_draw_that_is_not_convex_is_refused_on_every_route(size, term):
    def draw(rng):
        return {"k": float(rng.bit_generator.seed_seq.entropy == 99)}

    def costs(x, k):
        return (x**2 + k[:, None, None] * term(x)).sum(axis=2)

    family = nashgym.ConvexFamily(costs, sets=[Box(-1, 1, size)] * 2, draw=draw)
    x = np.zeros((3, 2, size))
    assert not regrets(draws(family, [1, 2, 3]), x).any()
    games = draws(family, [1, 99, 3])
    with pytest.raises(ValueError, match=r"drawn with \{'k': 1.0\}.*must be convex"):
        regrets(games, x)
    with pytest.raises(ValueError, match="must be convex"):
        games.respond(games.measure(x))
    with pytest.raises(ValueError, match="must be convex"):
        nashgym.solve(family.game(99))
