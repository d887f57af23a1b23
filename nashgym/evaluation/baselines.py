"""What policies are scored against, solved on the channel of each episode's last step."""

from collections.abc import Collection, Sequence

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import norms
from nashgym.games.radio import RadioBatch
from nashgym.solvers.merits import InterferenceMerit
from nashgym.solvers.methods import run_method

BASELINES = ("equilibrium", "selected", "wmmse")
TOLERANCE = 1e-8


def solve_baselines(
    games: RadioBatch, wanted: Collection[str], merit_weights: Sequence[float] | None
) -> tuple[dict[str, Array], Array]:
    """Each baseline's sum rates, and the equilibria that are proved unique. The rest is NaN."""
    sum_rates: dict[str, Array] = {}
    unique = np.full_like(games.uniform(), np.nan)

    def sum_rate(x: Array) -> Array:
        return games.payoffs(x, games.measure(x)).sum(axis=1)

    if "equilibrium" in wanted:
        found = run_method(games, tol=TOLERANCE)
        sum_rates["equilibrium"] = np.where(found.gap <= TOLERANCE, sum_rate(found.x), np.nan)
        proved = [
            n for n in np.flatnonzero(found.gap <= TOLERANCE).tolist() if _is_unique(games, n)
        ]
        if proved:
            # NashConv goes with the square of the distance, so distances need more digits.
            start, some = found.x[proved], games.take(np.array(proved))
            fine = run_method(some, "best-response", start=start, tol=1e-14, max_iterations=30)
            better = fine.gap < found.gap[proved]
            start[better] = fine.x[better]
            unique[proved] = start
    if "selected" in wanted:
        merit = InterferenceMerit(1.0 if merit_weights is None else merit_weights)
        found = run_method(games, "ptra", tol=TOLERANCE, options={"merit": merit})
        sum_rates["selected"] = np.where(found.gap <= TOLERANCE, sum_rate(found.x), np.nan)
    if "wmmse" in wanted:
        sum_rates["wmmse"] = sum_rate(run_method(games, "wmmse", tol=TOLERANCE).x)
    return sum_rates, unique


def _is_unique(games: RadioBatch, index: int) -> bool:
    from nashgym.solvers.diagnose import diagnose

    return diagnose(games.game(index)).unique is True


def relative_distance(x: Array, target: Array) -> Array:
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.linalg.norm(norms(x - target), axis=1) / np.linalg.norm(norms(target), axis=1)


def shortfalls(sum_rates: dict[str, Array]) -> dict[str, str]:
    """A note for each baseline that is missing in some episodes."""
    reasons = {
        "equilibrium": "No equilibrium was found",
        "selected": "PTRA, which needs a monotone game, selected no equilibrium",
    }
    missing = {name: np.count_nonzero(np.isnan(rates)) for name, rates in sum_rates.items()}
    return {
        name: f"{reasons[name]} in {count} of {len(sum_rates[name])} episodes; "
        "comparisons with it leave those out."
        for name, count in missing.items()
        if count
    }
