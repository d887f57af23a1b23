"""`solve` and `solve_all`: from users' games to solutions."""

import operator
import warnings
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from nashgym.checks import Array, real_number, whole_number
from nashgym.games.base import Game, GameBatch, relative, require_game
from nashgym.limits import MAX_ITERATIONS
from nashgym.solvers.algorithm import Algorithm
from nashgym.solvers.iteration import Progress
from nashgym.solvers.merits import InterferenceMerit, Merit
from nashgym.solvers.methods import ALGORITHMS, run_method
from nashgym.solvers.schedules import Asynchronous
from nashgym.solvers.solution import ConvergenceWarning, Solution


def solve(
    game: Game,
    method: str | Algorithm = "auto",
    start: Any = None,
    schedule: str | Asynchronous | None = None,
    tau: float | None = None,
    merit: Merit | InterferenceMerit | None = None,
    tol: float = 1e-8,
    max_iterations: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> Solution:
    """Find a Nash equilibrium or, with "pricing" and "wmmse", a high sum rate.

    A run that ends short of `tol` warns with `ConvergenceWarning` and sets `converged=False`.

    Args:
        method: "best-response", "pda", "apda", "ptra", "gradient", "pricing", "wmmse", or "auto",
            which goes from best response to PDA to a centralised method until one succeeds.
        start: A profile, projected onto the feasible set. The default is equal power.
        schedule: "sequential" (the default), "simultaneous" or an `Asynchronous`.
        tau: The proximal weight, in bits per unit of power squared. By default it comes from the
            game's curvature, and grows as needed.
        merit: What "ptra" minimises among the equilibria. The default is total interference.
        tol: For the equilibrium methods, the bound on NashConv over the sum rate.
        max_iterations: The most rounds; for "auto", of each method that it tries.
        seed: For an asynchronous schedule.
        **options: The method's own. `kernel="bisection"` makes a SISO game respond by the paper's
            Algorithm 6.
    """
    packed = None if start is None else require_game(game).pack(start, "start")
    batch = require_game(game).batch
    first = None if packed is None else batch.project(packed)
    options |= {"schedule": schedule, "tau": tau, "merit": merit}
    solutions, gaps = _solve([game], batch, method, first, tol, max_iterations, seed, options)
    _warn_of_failures(solutions, gaps, method, tol)
    return solutions[0]


def solve_all(
    games: Iterable[Game],
    method: str | Algorithm = "auto",
    *,
    start: Any = None,
    schedule: str | Asynchronous | None = None,
    tau: float | None = None,
    merit: Merit | InterferenceMerit | None = None,
    tol: float = 1e-8,
    max_iterations: int | None = None,
    seed: int | None = None,
    **options: Any,
) -> list[Solution]:
    """`solve` for many games, much faster: those of one shape are solved together."""
    if not isinstance(games, Iterable):
        raise ValueError(f"solve_all takes a list of games, got {games!r:.60}.")
    listed, groups = [require_game(game) for game in games], defaultdict(list)
    starts = None if start is None else _starts(listed, start)
    options |= {"schedule": schedule, "tau": tau, "merit": merit}
    for number, game in enumerate(listed):
        groups[game.batch.structure].append(number)
    found: dict[int, Solution] = {}
    all_gaps: list[float] = []
    for numbers in groups.values():
        group = [listed[number] for number in numbers]
        batch = type(group[0].batch).join([game.batch for game in group])
        first = starts and batch.project(np.concatenate([starts[number] for number in numbers]))
        solutions, gaps = _solve(group, batch, method, first, tol, max_iterations, seed, options)
        found.update(zip(numbers, solutions, strict=True))
        all_gaps += gaps
    _warn_of_failures(list(found.values()), all_gaps, method, tol)
    return [found[number] for number in range(len(listed))]


def _starts(games: Sequence[Game], start: Any) -> list[Array]:
    """From one profile for all the games, or a profile for each."""
    try:
        return [game.pack(start, "start") for game in games]
    except ValueError as error:
        if not (hasattr(start, "__getitem__") and operator.length_hint(start) == len(games)):
            raise ValueError(
                f"{error} Give one profile for all the games, or a list of {len(games)} profiles."
            ) from error
    return [game.pack(start[n], f"start[{n}]") for n, game in enumerate(games)]


def _solve(
    games: Sequence[Game],
    batch: GameBatch,
    method: str | Algorithm,
    start: Any,
    tol: float,
    max_iterations: int | None,
    seed: int | None,
    options: dict[str, Any],
) -> tuple[list[Solution], list[float]]:
    given = {name: value for name, value in options.items() if value is not None}
    if max_iterations is not None:
        max_iterations = whole_number("max_iterations", max_iterations, 0, MAX_ITERATIONS)
    progress = run_method(
        batch.with_kernel(given.pop("kernel")) if "kernel" in given else batch,
        method,
        start=start,
        tol=real_number("tol", tol, 0),
        max_iterations=max_iterations,
        seed=None if seed is None else whole_number("seed", seed, 0),
        owners=tuple(games),
        options=given,
    )
    return _solutions(games, batch, progress, tol), progress.gap.tolist()


def _solutions(
    games: Sequence[Game], batch: GameBatch, progress: Progress, tol: float
) -> list[Solution]:
    numbers, nash_conv, payoffs = (np.concatenate(part) for part in zip(*progress.log, strict=True))
    order = np.argsort(numbers, kind="stable")[np.count_nonzero(numbers < 0) :]
    nash_conv, payoffs = nash_conv[order], payoffs[order]
    ends = np.cumsum(progress.iterations + 1)
    columns = (
        progress.gap <= tol,
        progress.method,
        progress.iterations,
        progress.messages,
        nash_conv[ends - 1],
        relative(nash_conv[ends - 1], batch.payoff_scale(payoffs[ends - 1])),
    )
    rows = zip(*(column.tolist() for column in columns), strict=True)
    spans = map(slice, (ends - progress.iterations - 1).tolist(), ends.tolist())
    nothing, shared = [None] * len(games), batch.shared
    prices = nothing if shared is None else progress.prices.reshape(len(games), *shared.shape)
    bounds = nothing if progress.bounds is None else progress.bounds.tolist()
    each = zip(games, progress.x, rows, spans, prices, bounds, strict=True)
    return [
        Solution(game.unpack(x), *row, nash_conv[span], payoffs[span], price, bound)  # type: ignore[call-arg]
        for game, x, row, span, price, bound in each
    ]


def _warn_of_failures(
    solutions: Sequence[Solution], gaps: Sequence[float], method: str | Algorithm, tol: float
) -> None:
    failures = [(s, gap) for s, gap in zip(solutions, gaps, strict=True) if not s.converged]
    if not failures:
        return
    solution, gap = failures[0]
    algorithm = ALGORITHMS.get(method) if isinstance(method, str) else method
    measure = algorithm.stops_on if algorithm else "relative NashConv"
    advice = algorithm.advice if algorithm else "Try another start or seed, or a larger tol."
    if solution.prices is not None:
        measure += ", with the prices and the violation of the shared limits,"
    which = f" on {len(failures)} of {len(solutions)} games" if len(solutions) > 1 else ""
    warnings.warn(
        f"Method {algorithm.name if algorithm else method!r} did not converge{which}: after "
        f"{solution.iterations} iterations the "
        f"{measure} is {gap:.2g}, above tol={tol:g}. {advice}",
        ConvergenceWarning,
        stacklevel=3,
    )
