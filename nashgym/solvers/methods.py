"""The methods by name, and `auto`, which escalates through them."""

import dataclasses
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from nashgym.checks import Array, one_of
from nashgym.games.base import GameBatch, relative
from nashgym.solvers.algorithm import Algorithm, Run
from nashgym.solvers.bandit import Bandit
from nashgym.solvers.exponential import Exponential
from nashgym.solvers.gradients import Gradient, Optimistic
from nashgym.solvers.iteration import Progress, iterate
from nashgym.solvers.launch import refuse_class
from nashgym.solvers.proximal import Apda, Pda
from nashgym.solvers.responses import BestResponse, Damped
from nashgym.solvers.selection import Ptra
from nashgym.solvers.sum_rate import Pricing, Wmmse

ALGORITHMS: dict[str, type[Algorithm]] = {
    algorithm.name: algorithm
    for algorithm in (
        *(BestResponse, Pda, Apda, Ptra, Gradient, Pricing, Wmmse),
        *(Damped, Exponential, Optimistic, Bandit),
    )
}
ALIASES = dict.fromkeys(("waterfilling", "water-filling", "iwfa"), "best-response")
CENTRAL = "centralised"

# What `auto` tries, and for how many rounds it waits for the gap to halve.
_ESCALATION = ((BestResponse, 20), (Pda, 60))


def _settings(algorithm: Any) -> list[str]:
    if not dataclasses.is_dataclass(algorithm):
        return []
    return [field.name for field in dataclasses.fields(algorithm) if field.init]


def check_options(method: str, known: list[str], options: Mapping[str, Any]) -> None:
    for option in options:
        if option not in known:
            takers = [name for name, a in ALGORITHMS.items() if option in _settings(a)]
            if takers:
                raise ValueError(
                    f"Method {method!r} takes no {option}; these do: {', '.join(takers)}."
                )
            one_of(f"option of method {method!r}:", option, (*known, "start", "tol", "seed"))


def _stages(
    method: str | Algorithm, options: Mapping[str, Any]
) -> list[tuple[Algorithm, int | None]]:
    """The algorithms to try in turn, each with its patience."""
    refuse_class(method)
    if not isinstance(method, Algorithm):
        if one_of("method", method, ("auto", *ALGORITHMS), ALIASES) == "auto":
            check_options("auto", ["schedule", "tau", "merit"], options)
            stages = [(Ptra, None)] if "merit" in options else _ESCALATION
            return [(kind(**options), patience) for kind, patience in stages]
        method = ALGORITHMS[method]()
    check_options(method.name, _settings(method), options)
    algorithm: Any = method
    return [(dataclasses.replace(algorithm, **options) if options else algorithm, None)]


def _streams(seed: int | None, count: int) -> list[np.random.Generator]:
    """Alike for all games, so that solving them together equals solving each alone."""
    return [np.random.default_rng(seed) for _ in range(count)]


def run_method(
    games: GameBatch,
    method: str | Algorithm = "auto",
    *,
    start: Array | None = None,
    tol: float = 1e-8,
    max_iterations: int | None = None,
    seed: int | None = None,
    owners: tuple[Any, ...] = (),
    options: Mapping[str, Any] | None = None,
) -> Progress:
    """Run a method on a batch. A game has converged if its gap is at most `tol`."""
    options = options or {}
    stages = _stages(method, options)
    progress = Progress.at(games.uniform() if start is None else start)
    numbers = np.arange(games.num_games)
    for algorithm, patience in stages:
        unsolved = (games if len(numbers) == games.num_games else games.take(numbers)).warm()
        horizon = algorithm.default_iterations if max_iterations is None else max_iterations
        run = Run(horizon, partial(_streams, seed, len(numbers)), seed, owners)
        iterate(progress, numbers, unsolved, algorithm, run, tol, patience)
        numbers = np.flatnonzero(~(progress.gap <= tol))
        if not len(numbers):
            return progress
    # A central solve knows no merit, and would pass off an unselected equilibrium as selected.
    if method == "auto" and "merit" not in options:
        for number in numbers.tolist():
            _finish_centrally(progress, number, games.take(np.array([number])), tol, seed)
    return progress


def _finish_centrally(
    progress: Progress, number: int, game: GameBatch, tol: float, seed: int | None
) -> None:
    from nashgym.solvers.central import solve_centrally

    x, _ = solve_centrally(game, progress.x[[number]], tol, np.random.default_rng(seed or 0))
    measured = game.measure(x)
    payoffs, regrets = game.assess(x, measured)
    nash_conv = regrets.sum(axis=1)
    progress.log.append((np.array([number]), nash_conv, payoffs))
    progress.x[number], progress.method[number] = x[0], CENTRAL
    progress.gap[number] = relative(nash_conv, game.payoff_scale(payoffs))[0]
    progress.iterations[number] += 1
    progress.messages[number] += central_messages(game, x, measured)


def central_messages(games: GameBatch, x: Array, measured: Array) -> int:
    """Each player reports how every other affects it, and is told its strategy."""
    return games.num_players * measured[0].size + x[0].size
