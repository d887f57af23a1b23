"""What policies are scored against, solved on the channel of each episode's last step."""

from collections.abc import Callable, Collection, Sequence
from typing import Any

import numpy as np

from nashgym.algorithms.merits import InterferenceMerit
from nashgym.checks import Array, one_of
from nashgym.envs.core import BatchedEnv
from nashgym.evaluation.metrics import GREATEST_MERIT, LEAST_MERIT, has_fixed_weights
from nashgym.games.radio import RadioBatch, as_radio
from nashgym.linalg import norms
from nashgym.scenarios.base import held_out_rngs
from nashgym.solvers.branch_and_bound import branch_and_bound, has_optimum
from nashgym.solvers.merit_range import is_exact, merit_range
from nashgym.solvers.methods import run_method
from nashgym.solvers.optimum import best_of_wmmse

TOLERANCE = 1e-8
MOST_BOXES = 1_000_000  # of branch and bound; a limit on time would not repeat


def _equilibrium(games: RadioBatch, merit_weights: Array | None) -> tuple[Array, Array]:
    found = run_method(games, tol=TOLERANCE)
    return found.x, found.gap <= TOLERANCE


def _selected(games: RadioBatch, merit_weights: Array | None) -> tuple[Array, Array]:
    merit = InterferenceMerit(1.0 if merit_weights is None else merit_weights)
    found = run_method(games, "ptra", tol=TOLERANCE, options={"merit": merit})
    return found.x, found.gap <= TOLERANCE


def _wmmse(games: RadioBatch, merit_weights: Array | None) -> tuple[Array, bool]:
    """Every round is feasible and no worse than the last, so it counts wherever it has got to."""
    return run_method(games, "wmmse", tol=TOLERANCE).x, True


def _best_wmmse(games: RadioBatch, merit_weights: Array | None) -> tuple[Array, bool]:
    return best_of_wmmse(games, games.utility.rate_weights)[0], True


def _optimum(games: RadioBatch, merit_weights: Array | None) -> tuple[Array, Array]:
    found = branch_and_bound(games, games.utility.rate_weights, max_boxes=MOST_BOXES)
    return found.profiles, found.closed


# Each gives the profiles and where they were found. The text says what it means if one was not.
BASELINES: dict[str, tuple[Callable[[RadioBatch, Any], tuple[Array, Any]], str]] = {
    "equilibrium": (_equilibrium, "No equilibrium was found"),
    "selected": (_selected, "PTRA, which needs a monotone game, selected no equilibrium"),
    "wmmse": (_wmmse, ""),
    "best-wmmse": (_best_wmmse, ""),
    "optimum": (_optimum, f"The optimum was not proved within {MOST_BOXES:,} boxes"),
}
EQUILIBRIA = ("equilibrium", "selected")  # the others maximise the sum rate
MERIT_RANGE = "merit-range"  # not a profile, but the least and greatest merit of the equilibria


def checked_baselines(wanted: Collection[str] | None, env: BatchedEnv) -> list[str]:
    """By default, those of the three quick ones that mean something in this game."""
    if wanted is not None and not len(wanted):
        return []
    spec, first = env.spec, env.scenario.start([np.random.default_rng(0)])
    if wanted is None:
        wanted = ["equilibrium"]
        if spec.has_rates and not spec.has_shared_limits:
            wanted += ["selected", "wmmse"] if spec.payoff == "rate" else ["wmmse"]
            has_merit = first.merit_weights is not None
            # A search from many starts is slow, so it runs only where selection is the point.
            if has_merit and (env.observation == "price" or is_exact(first.games)):
                wanted.append(MERIT_RANGE)
    names = [wanted] if isinstance(wanted, str) else wanted
    names = [one_of("baseline", name, (*BASELINES, MERIT_RANGE)) for name in names]
    for name in names:
        if name != "equilibrium" and (spec.has_shared_limits or not spec.has_rates):
            raise ValueError(f"The baseline {name!r} needs radio links without shared limits.")
    if MERIT_RANGE in names and first.merit_weights is None:
        raise ValueError("The baseline 'merit-range' needs a scenario with merit weights.")
    if "optimum" in names and not has_optimum(first.games):
        raise ValueError("Only SISO links on one carrier have a proved optimum; use 'best-wmmse'.")
    return names if spec.has_rates else []  # a convex game has no sum rate to compare


def solve_baselines(
    env: BatchedEnv, seed: int, episodes: Sequence[int], wanted: Collection[str]
) -> tuple[dict[str, Array], Array | None]:
    """Each baseline's (weighted) sum rates, and the equilibria that are proved to be unique.

    Both hold NaN where there is none. `env` gives only the scenario and the number of rounds.
    """
    if not wanted:
        return {}, None
    state = env.scenario.start(held_out_rngs(seed, episodes), held_out=True)
    any_profile = state.games.uniform()  # no channel depends on what is played
    for _ in range(0 if state.process is None else env.max_cycles - 1):
        state = env.scenario.transition(state, any_profile)
    games, values, unique = as_radio(state.games), {}, None
    if env.scenario.depends_on_play:  # each policy ends with other weights, so these use none
        games = games.with_utility(None)
    scored = games if has_fixed_weights(env) else games.with_utility(None)  # these pay sum rates
    for name in (name for name in BASELINES if name in wanted):
        x, found = BASELINES[name][0](games if name in EQUILIBRIA else scored, state.merit_weights)
        values[name] = np.where(found, scored.payoffs(x, scored.measure(x)).sum(axis=1), np.nan)
        if name == "equilibrium" and env.spec.payoff == "rate" and not env.spec.has_shared_limits:
            unique = _proved_unique(games, x, found)
    if MERIT_RANGE in wanted:
        values[LEAST_MERIT], values[GREATEST_MERIT] = merit_range(games, state.merit_weights)
    return values, unique


def _proved_unique(games: RadioBatch, x: Array, found: Array) -> Array:
    from nashgym.solvers.diagnose import diagnose

    unique = np.full_like(x, np.nan)
    proved = [n for n in np.flatnonzero(found).tolist() if diagnose(games.game(n)).unique is True]
    if proved:
        # NashConv goes with the square of the distance, so distances need more digits.
        start, some = x[proved], games.take(np.array(proved))
        fine = run_method(some, "best-response", start=start, tol=1e-14, max_iterations=30)
        better = fine.gap <= TOLERANCE
        start[better] = fine.x[better]
        unique[proved] = start
    return unique


def relative_distance(x: Array, target: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.linalg.norm(norms(x - target), axis=1) / np.linalg.norm(norms(target), axis=1)


def shortfalls(values: dict[str, Array]) -> dict[str, str]:
    """A note for each baseline that is missing in some episodes."""
    causes = {name: cause for name, (_, cause) in BASELINES.items()}
    causes[LEAST_MERIT] = "No two equilibria of different merit were found"
    missing = {name: np.count_nonzero(np.isnan(values[name])) for name in values if name in causes}
    return {
        name: f"{causes[name]} in {count} of {len(values[name])} episodes; "
        "comparisons with it leave those out."
        for name, count in missing.items()
        if count
    }
