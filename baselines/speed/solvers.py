"""Best responses and equilibria, against general solvers."""

import contextlib
import io
from collections.abc import Iterator

import cvxpy as cp
import numpy as np
import numpy_peer
from timing import Row, check, side_by_side, speed_up

import nashgym


def siso_response() -> Iterator[Row]:
    """A budget and two interference limits, set so that all three usually bind."""
    rng, carriers = np.random.default_rng(0), 128
    gain, weights = cp.Parameter(carriers, nonneg=True), cp.Parameter((2, carriers), nonneg=True)
    power = cp.Variable(carriers, nonneg=True)
    problem = cp.Problem(
        cp.Maximize(cp.sum(cp.log1p(cp.multiply(gain, power))) / np.log(2)),
        [cp.sum(power) <= carriers, weights @ power <= 100],
    )

    def solve(draw: np.ndarray) -> float:
        gain.value, weights.value = draw[0], draw[1:]
        try:
            return problem.solve(cp.CLARABEL)
        except cp.SolverError:
            return np.nan

    # Clarabel gives up on a few draws, which are left out on both sides.
    draws = [draw for draw in rng.exponential(size=(24, 3, carriers)) if solve(draw) > 0]
    games = [nashgym.SisoGame(d[None, :1], 1, carriers, None, d[None, 1:], 100) for d in draws]
    x = np.zeros((1, carriers))

    def theirs() -> list[float]:
        return [solve(draw) for draw in draws]

    check([game.rates(game.best_response(x))[0] for game in games], theirs(), 1e-5)
    times = side_by_side(lambda: [game.best_response(x) for game in games * 50], theirs)
    work = "Best response, 128 carriers, 3 limits"
    yield speed_up(work, times[0] / 50 / len(draws), "CVXPY, Clarabel", times[1] / len(draws), 200)


def mimo_response() -> Iterator[Row]:
    """One link with a budget and a soft limit. CVXPY is charged its solver's own time alone."""
    rng, carriers, tau = np.random.default_rng(0), 128, 0.5
    channels, directions = (
        rng.normal(size=(carriers, 3, 2 * columns)).view(complex) / np.sqrt(2) for columns in (3, 1)
    )
    game = nashgym.MimoGame(channels[None, None], 1, carriers, soft=[(directions[None], 20.0)])
    centre = game.project(np.tile(np.eye(3) / 3, (1, carriers, 1, 1)))
    q = [cp.Variable((3, 3), hermitian=True) for _ in range(carriers)]
    nats = sum(
        cp.log_det(np.eye(3) + h @ own @ h.conj().T) for h, own in zip(channels, q, strict=True)
    )
    moves = cp.vstack(q) - centre.reshape(-1, 3)
    drift = cp.sum_squares(cp.real(moves)) + cp.sum_squares(cp.imag(moves))
    caused = sum(cp.real(g.conj().T @ own @ g) for g, own in zip(directions, q, strict=True))
    limits = [sum(cp.real(cp.trace(own)) for own in q) <= carriers, caused <= 20]
    problem = cp.Problem(
        cp.Maximize(nats / np.log(2) - tau / 2 * drift), [*limits, *(own >> 0 for own in q)]
    )

    def ours() -> np.ndarray:
        return game.best_response(centre, tau=tau)

    payoff = game.rates(ours())[0] - tau / 2 * np.sum(abs(ours() - centre) ** 2)
    theirs = []
    for _ in range(3):
        check(payoff, problem.solve(cp.CLARABEL), 1e-4)
        theirs.append(problem.solver_stats.solve_time)
    work = "MIMO proximal response, 3 x 3, 128 carriers"
    yield speed_up(work, side_by_side(ours, repeats=21)[0], "CVXPY, Clarabel", min(theirs), 100)


def one_equilibrium() -> Iterator[Row]:
    import jax
    import jax.numpy as jnp
    from nashopt import GNEP

    jax.config.update("jax_enable_x64", True)
    links, carriers = 10, 32
    game = nashgym.get_scenario("siso-small-v0", links=links, carriers=carriers, budget=32).game(0)
    gains = jnp.array(game.gains)

    def cost(x: jax.Array, i: int) -> jax.Array:
        received = gains[i] * x.reshape(links, carriers)
        total = 1 + received.sum(axis=0)
        return -jnp.log2(total / (total - received[i])).sum()

    with contextlib.redirect_stdout(io.StringIO()):
        found = GNEP(
            [carriers] * links,
            [lambda x, i=i: cost(x, i) for i in range(links)],
            g=lambda x: x.reshape(links, carriers).sum(axis=1) - carriers,
            ng=links,
            lb=np.zeros(links * carriers),
            variational=True,
        ).solve(np.ones(links * carriers), verbose=0)
    theirs = game.project(np.reshape(found.x, (links, carriers)))
    check(nashgym.nash_conv(game, theirs), 0, 1e-6)
    check(nashgym.solve(game).profile, theirs, 1e-2)
    (ours,) = side_by_side(lambda: nashgym.solve(game), repeats=201)
    solving = found.stats.elapsed_time - found.stats.jax_jit_time
    yield speed_up("Equilibrium, 10 x 32", ours, "nashopt", solving, 5000)


def many_equilibria() -> Iterator[Row]:
    scenario = nashgym.get_scenario("siso-small-v0")
    games = [scenario.game(seed) for seed in range(1000)]
    gains = [np.array(game.gains) for game in games]

    def theirs() -> list[np.ndarray]:
        return [numpy_peer.equilibrium(own, 8.0) for own in gains]

    check([solution.profile for solution in nashgym.solve_all(games)], theirs(), 1e-2)
    times = side_by_side(lambda: nashgym.solve_all(games), theirs)
    yield speed_up("1,000 small equilibria", times[0], "NumPy loop", times[1], 20)
