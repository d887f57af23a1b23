"""Centralised methods, which see the whole game, for when distributed play cycles."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch
from nashgym.games.radio import RadioBatch
from nashgym.solvers.central.general import alternate
from nashgym.solvers.central.radio import trace
from nashgym.solvers.central.search import Search


def solve_with_prices(
    games: GameBatch,
    start: Array,
    tol: float,
    rng: np.random.Generator,
    prices: Array | None = None,
) -> tuple[Array, Array, float, int]:
    """Seek an equilibrium of a batch of one game; under shared limits, the variational one.

    The work is bounded, so the gap may miss `tol`, but it is never above that of the start. A
    radio game too large to hold gets its start back at once.

    Args:
        start: A profile that meets the players' own limits. It may break shared ones.
        prices: (1, L), a guess at the price of each shared limit. The default is 0.

    Returns:
        The best profile found, its prices (1, L), its `equilibrium_gap`, and the steps taken.
    """
    with np.errstate(all="ignore"):  # a step that overflows is refused like any other bad step
        search = Search(games, start, tol, prices)
        if not search.solved:
            if isinstance(games, RadioBatch):
                trace(games, search, rng)
            else:
                alternate(search, rng)
    return search.best, search.prices, search.gap, search.steps


def solve_centrally(
    games: GameBatch, start: Array, tol: float, rng: np.random.Generator
) -> tuple[Array, int]:
    """The profile and the steps of `solve_with_prices`, for a caller that needs no prices."""
    x, _, _, steps = solve_with_prices(games, start, tol, rng)
    return x, steps
