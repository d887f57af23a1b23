"""How far a profile is from an equilibrium, and the record of the best one so far."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, Terms, UnboundedError, inner, relative

# A method that is closing in goes this far below the tolerance, since the last digits are cheap.
MARGIN = 1e-4


def equilibrium_gap(games: GameBatch, x: Array, prices: Array) -> Array:
    """(games,): 0 exactly at an equilibrium; under shared limits, the variational one.

    That takes three things: each player's strategy is its best at `prices` (games, L), no limit
    is broken, and a limit with slack has no price. Regret alone cannot tell, since it is 0 at
    many other profiles that use up a limit.
    """
    measured, shared = games.measure(x), games.shared
    if shared is None:
        return games.gap(x, measured, *games.assess(x, measured))
    payoffs, price = games.payoffs(x, measured), shared.price(prices)
    try:
        best = games.respond(measured, Terms(np.zeros(payoffs.shape), x, price))
        regrets = np.maximum(games.payoffs(best, measured) - payoffs - inner(price, best - x), 0.0)
    except UnboundedError:
        regrets = np.full(payoffs.shape, np.inf)
    # Each player alone could take all the slack, and gain up to its price.
    unused = games.num_players * np.vecdot(prices, np.abs(shared.limits - shared.use(x)))
    gaps = games.gap(x, measured, payoffs, regrets, price)
    gaps = gaps + relative(unused, games.payoff_scale(payoffs))
    return np.maximum(gaps, shared.excess(x).max(axis=1, initial=0.0))


class Search:
    """The best profile of one game so far, with its prices (1, L), and the work done."""

    def __init__(
        self, games: GameBatch, start: Array, tol: float, prices: Array | None = None
    ) -> None:
        if prices is None:
            prices = np.zeros((1, 0) if games.shared is None else games.shared.limits.shape)
        self.games, self.tol = games, tol
        self.best, self.prices, self.gap, self.steps = start, prices, np.inf, 0
        self.offer(start, prices)

    def offer(self, x: Array, prices: Array) -> float:
        """Keep `x`, which meets the players' own limits, if its gap is the least; return that."""
        gap = float(equilibrium_gap(self.games, x, prices)[0])
        if gap < self.gap:
            self.best, self.prices, self.gap = x, prices, gap
        return gap

    @property
    def solved(self) -> bool:
        return self.gap <= self.tol

    @property
    def polished(self) -> bool:
        return self.gap <= MARGIN * self.tol
