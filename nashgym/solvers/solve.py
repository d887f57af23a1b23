"""`solve` and `solve_all`: from users' games to solutions."""

import operator
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nashgym.algorithms import ALGORITHMS, ALIASES
from nashgym.algorithms.base import Algorithm
from nashgym.algorithms.merits import InterferenceMerit, Merit
from nashgym.algorithms.schedules import Asynchronous
from nashgym.algorithms.validated import refuse_class
from nashgym.checks import Array, one_of, real_number, whole_number
from nashgym.games.base import Game, GameBatch, relative, require_game
from nashgym.limits import MAX_ITERATIONS
from nashgym.solvers.methods import Progress, run_method
from nashgym.solvers.optimum import BEST_OF_WMMSE, OPTIMUM, OPTIMUM_TOL, run_optimum
from nashgym.solvers.solution import ConvergenceWarning, Solution, solution_of
from nashgym.spelling import counted
from nashgym.step_budget import GAME_MODEL, note_privilege

EQUILIBRIUM_TOL = 1e-8


def solve(
    game: Game,
    method: str | Algorithm = "auto",
    start: Any = None,
    schedule: str | Asynchronous | None = None,
    tau: float | None = None,
    merit: Merit | InterferenceMerit | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Solution:
    """Find a Nash equilibrium or, with "pricing", "wmmse" and "optimum", a high sum rate.

    Under shared limits the equilibrium is the variational one, at which all players pay the same
    price for each limit. A run that ends short of `tol` warns with `ConvergenceWarning` and sets
    `converged=False`.

    Args:
        game: A `SisoGame`, `MimoGame` or `ConvexGame`.
        method: An object from `nashgym.algorithms`, or one of your own, or a name:
            "best-response", "pda", "apda", "ptra", "damped", "smoothed", "momentum", "gradient",
            "optimistic", "extragradient", "exponential", "bandit", "pricing", "wmmse" or
            "optimum". The default, "auto", goes from best response to PDA to a centralised
            method until one succeeds.
        start: A profile, projected onto each player's own limits. The default is equal power.
        schedule: "sequential" (the default), "simultaneous" or an `Asynchronous`.
        tau: The proximal weight, in bits per unit of power squared. By default it comes from the
            game's curvature, and grows as needed.
        merit: What "ptra" minimises among the equilibria. The default is total interference.
        tol: For the equilibrium methods, the bound on NashConv over the sum rate; by default
            1e-8. For "optimum", the relative distance from the bound; by default 1e-4.
        max_iterations: The most rounds; for "auto", of each method that it tries. For branch and
            bound, the most boxes to cut.
        seed: For an asynchronous schedule and other random choices.
        **options: Any other field of the algorithm. "optimum" takes `weights` (one a link),
            `time_limit` (60 seconds a game) and `starts` (20, where it falls back on WMMSE).
            `kernel="bisection"` makes a SISO game respond by the paper's Algorithm 6.

    Returns:
        A `Solution`: the profile, whether it converged, its NashConv, and any prices or bound.

    Example:
        >>> import nashgym
        >>> game = nashgym.SisoGame([[7.0, 4.0], [4.0, 3.0]])
        >>> nashgym.solve(game).profile.ravel(), nashgym.solve(game, "optimum").profile.ravel()
        (array([1., 1.]), array([1., 0.]))
    """
    games = [require_game(game)]
    starts = None if start is None else [game.pack_start(start)]
    options |= {"schedule": schedule, "tau": tau, "merit": merit}
    return _solve(games, method, starts, tol, max_iterations, seed, options)[0]


def solve_all(
    games: Iterable[Game],
    method: str | Algorithm = "auto",
    *,
    start: Any = None,
    schedule: str | Asynchronous | None = None,
    tau: float | None = None,
    merit: Merit | InterferenceMerit | None = None,
    tol: float | None = None,
    max_iterations: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> list[Solution]:
    """`solve` for many games, much faster: those of one shape are solved together.

    Args:
        games: Any mix of games.
        method: A name or an algorithm, as in `solve`. So are `schedule`, `tau`, `merit`, `tol`,
            `max_iterations`, `seed` and further `options`, which hold for every game.
        start: One profile for all the games, or a list with a profile for each.

    Returns:
        One `Solution` for each game, in order.

    Example:
        >>> import nashgym
        >>> scenario = nashgym.get_scenario("siso-small-v0")
        >>> [s.converged for s in nashgym.solve_all(scenario.game(seed) for seed in range(3))]
        [True, True, True]
    """
    if not isinstance(games, Iterable):
        raise ValueError(f"solve_all takes a list of games, got {games!r:.60}.")
    games = [require_game(game) for game in games]
    starts = None if start is None else _starts(games, start)
    options |= {"schedule": schedule, "tau": tau, "merit": merit}
    return _solve(games, method, starts, tol, max_iterations, seed, options)


def _starts(games: Sequence[Game], start: Any) -> list[Array]:
    """A packed start for each game, from one profile for all of them or a list of profiles."""
    try:
        return [game.pack_start(start) for game in games]
    except ValueError as error:
        if not (hasattr(start, "__getitem__") and operator.length_hint(start) == len(games)):
            raise ValueError(
                f"{error} Give one profile for all the games, or a list of {len(games)} profiles."
            ) from error
    return [game.pack_start(start[n], f"start[{n}]") for n, game in enumerate(games)]


def _solve(
    games: Sequence[Game],
    method: str | Algorithm,
    starts: list[Array] | None,
    tol: float | None,
    max_iterations: int | None,
    seed: int | None,
    options: dict[str, Any],
) -> list[Solution]:
    """Check the arguments, solve the games of each structure as one batch, and warn of failures."""
    note_privilege(GAME_MODEL)
    refuse_class(method)
    if not isinstance(method, Algorithm):
        one_of("method", method, ("auto", *ALGORITHMS, OPTIMUM), ALIASES)
    if method == OPTIMUM and starts is not None:
        raise ValueError("Method 'optimum' takes no start, since it searches from many.")
    default_tol = OPTIMUM_TOL if method == OPTIMUM else EQUILIBRIUM_TOL
    tol = default_tol if tol is None else real_number("tol", tol, 0)
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations, 0, MAX_ITERATIONS)
    seed = None if seed is None else whole_number("seed", seed, 0)
    options = {name: value for name, value in options.items() if value is not None}
    kernel = options.pop("kernel", None)

    groups = defaultdict(list)
    for index, game in enumerate(games):
        groups[game.batch.structure].append(index)
    solutions: dict[int, Solution] = {}
    failures: list[tuple[Game, Solution, float]] = []
    for indices in groups.values():
        group = tuple(games[index] for index in indices)
        batch = group[0].batch
        if len(group) > 1:
            batch = type(batch).join([game.batch for game in group])
        if kernel is not None:
            batch = batch.with_kernel(kernel)
        if method == OPTIMUM:
            progress = run_optimum(batch, tol, max_iterations, seed, options)
        else:
            start = batch.project(np.concatenate([starts[n] for n in indices])) if starts else None
            progress = run_method(
                batch,
                method,
                start=start,
                tol=tol,
                max_iterations=max_iterations,
                seed=seed,
                owners=group,
                options=options,
            )
        found = _solutions(group, batch, progress, tol)
        solutions.update(zip(indices, found, strict=True))
        failed = np.flatnonzero(~(progress.gap <= tol))
        failures += [(group[n], found[n], progress.gap[n]) for n in failed]
    if failures:
        which = f" on {len(failures)} of {len(games)} games" if len(games) > 1 else ""
        name = method if isinstance(method, str) else method.name
        reason = _explain_failure(*failures[0], method, tol)
        message = f"Method {name!r} did not converge{which}: {reason}"
        warnings.warn(message, ConvergenceWarning, stacklevel=3)
    return [solutions[index] for index in range(len(games))]


def _solutions(
    games: Sequence[Game], batch: GameBatch, progress: Progress, tol: float
) -> list[Solution]:
    # Sort the log by game, and drop the entries made after a game had ended.
    indices, nash_conv, payoffs = (np.concatenate(part) for part in zip(*progress.log, strict=True))
    order = np.argsort(indices, kind="stable")[np.count_nonzero(indices < 0) :]
    nash_conv, payoffs = nash_conv[order], payoffs[order]
    ends = np.cumsum(progress.iterations + 1)
    spans = map(slice, (ends - progress.iterations - 1).tolist(), ends.tolist())

    scalar_fields = (  # in the order of `Solution`, from `converged` to `relative_nash_conv`
        progress.gap <= tol,
        progress.method,
        progress.iterations,
        progress.messages,
        nash_conv[ends - 1],
        relative(nash_conv[ends - 1], batch.payoff_scale(payoffs[ends - 1])),
    )
    rows = zip(*(column.tolist() for column in scalar_fields), strict=True)
    prices: Any = [None] * len(games)
    bounds = prices if progress.bounds is None else progress.bounds.tolist()
    if batch.shared is not None and progress.bounds is None:
        prices = progress.prices.reshape(len(games), *batch.shared.shape)
    each = zip(games, progress.x, rows, spans, prices, bounds, strict=True)
    return [
        solution_of((game.unpack(x), *row, nash_conv[span], payoffs[span], price, bound))
        for game, x, row, span, price, bound in each
    ]


def _explain_failure(
    game: Game, solution: Solution, gap: float, method: str | Algorithm, tol: float
) -> str:
    """Which measure missed the tolerance, and what to try."""
    missed = f"is {gap:.2g}, above tol={tol:g}."
    if solution.bound is not None:
        advice = "Raise time_limit or tol. The bound still holds."
        return f"the relative gap to the bound {missed} {advice}"
    if method == "auto":
        measure, advice = Algorithm.stops_on, "Try another start or seed, or a larger tol."
    else:
        name = "wmmse" if solution.method == BEST_OF_WMMSE else solution.method
        algorithm = ALGORITHMS[name] if isinstance(method, str) else method
        measure, advice = algorithm.stops_on, algorithm.advice
    if measure == Algorithm.stops_on and not game.batch.spec.has_rates:
        measure = "gap from equilibrium"
    if solution.prices is not None:
        measure += ", with the prices and the violation of the shared limits,"
    return f"after {counted(solution.iterations, 'iteration')} the {measure} {missed} {advice}"
