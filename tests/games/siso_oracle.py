"""Random awkward SISO games, and their best responses by CVXPY."""

import warnings

import cvxpy as cp
import numpy as np

from nashgym import SisoGame

KINDS = ("plain", "mask", "limits", "dead", "zero weights", "repeated", "tight", "many", "closed")


def game_arguments(rng, kind, links=2, carriers=None):
    carriers = carriers or rng.choice([1, 2, 5, 16])
    gains = (
        rng.exponential(size=(links, links, carriers)) * np.where(np.eye(links), 1, 0.3)[..., None]
    )
    budget = carriers * 10 ** rng.uniform(-1, 1, links)
    arguments = {"gains": gains, "noise": rng.uniform(0.5, 2, (links, carriers)), "budget": budget}
    if kind in ("mask", "dead", "closed"):
        arguments["mask"] = rng.uniform(0.2, 2, (links, carriers)) * budget[:, None] / carriers
    if kind in ("plain", "mask"):
        return arguments
    users = 9 if kind == "many" else 3
    pu_gains = rng.exponential(size=(links, users, carriers))
    pu_limits = budget[:, None] * rng.uniform(0.2, 1, (links, users))
    if kind == "dead":
        gains *= rng.random(gains.shape) < 0.6
    if kind in ("zero weights", "closed"):
        pu_gains *= rng.random(pu_gains.shape) < 0.5
    if kind == "repeated":
        pu_gains[:, 1], pu_limits[:, 1] = pu_gains[:, 0], pu_limits[:, 0]
        pu_gains[:, 2], pu_limits[:, 2] = 1.0, budget
    if kind == "tight":
        pu_limits = pu_limits * 10 ** rng.uniform(-7, -3)
    if kind == "closed":
        pu_limits[:, 0] = 0.0
        arguments["mask"] *= rng.random((links, carriers)) < 0.8
    return {**arguments, "pu_gains": pu_gains, "pu_limits": pu_limits}


def random_game(rng, kind, **sizes):
    return SisoGame(**game_arguments(rng, kind, **sizes))


def in_other_units(arguments, power, gain=1.0):
    """The same game with powers times `power` and gains times `gain`."""
    received = power * gain
    factors = {"gains": gain, "pu_gains": gain, "noise": received, "pu_limits": received}
    return {name: value * factors.get(name, power) for name, value in arguments.items()}


def rates(game, x):
    received = np.einsum("ijk,jk->ik", game.gains * (1 - np.eye(len(x)))[..., None], x)
    return np.log2(1 + np.einsum("iik->ik", game.gains) * x / (game.noise + received)).sum(axis=1)


def assert_feasible(game, x):
    slack = 1 + 1e-12
    assert (x >= 0).all()
    assert (x.sum(axis=1) <= game.budget * slack).all()
    assert game.mask is None or (x <= game.mask * slack).all()
    if game.pu_gains is not None:
        assert (np.einsum("imk,ik->im", game.pu_gains, x) <= game.pu_limits * slack).all()


def _gain_over_floor(game, x, i):
    others = np.arange(len(x)) != i
    return game.gains[i, i] / (game.noise[i] + (game.gains[i, others] * x[others]).sum(axis=0))


def payoff(game, x, i, own, tau, centre, price):
    rate = np.log1p(_gain_over_floor(game, x, i) * own).sum() / np.log(2)
    return rate - price @ own - tau / 2 * ((own - centre) ** 2).sum()


def maximise(game, i, objective):
    """Solve over link i's feasible set, in a unit that suits the limits."""
    unit = game.budget[i]
    if game.pu_limits is not None:
        unit = min(unit, game.pu_limits[i].max())
    y = cp.Variable(game.num_carriers, nonneg=True)
    limits = [cp.sum(y) * (unit / game.budget[i]) <= 1]
    if game.mask is not None:
        limits.append(y <= game.mask[i] / unit)
    if game.pu_gains is not None:
        limits.append(game.pu_gains[i] @ y <= game.pu_limits[i] / unit)
    problem = cp.Problem(cp.Maximize(objective(unit * y)), limits)
    with warnings.catch_warnings():  # asking for more digits than needed may be "inaccurate"
        warnings.simplefilter("ignore")
        problem.solve(cp.CLARABEL, tol_gap_abs=1e-11, tol_gap_rel=1e-11, tol_feas=1e-11)
    return unit * y.value


def best_response(game, x, i, tau, centre, price):
    gain = _gain_over_floor(game, x, i)

    def objective(p):
        rate = cp.sum(cp.log1p(cp.multiply(gain, p))) / np.log(2)
        return rate - price @ p - tau / 2 * cp.sum_squares(p - centre)

    return maximise(game, i, objective)
