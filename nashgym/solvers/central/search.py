"""How far a profile is from an equilibrium, and the record of the best one so far."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, Terms, UnboundedError, each_player, inner, relative
from nashgym.games.radio import RadioBatch
from nashgym.games.utilities import marginals

# A method that is closing in goes this far below the tolerance, since the last digits are cheap.
MARGIN = 1e-4
NEAR = 1e-2  # a gap


def as_rate_game(games: RadioBatch, x: Array, price: Array) -> tuple[Array, Array]:
    """Each link's worth of a bit (games, I), and a price in bits, that stand in for its utility.

    At `x`, the gradient of `worth * (rate - price in bits)` is that of `payoff - price`.
    """
    rates, powers = games.rates(x, games.measure(x)), games.feasible.total_power(x)
    worth, cost = marginals(games.utility, rates, powers, games.budget)
    return worth, (price + each_player(cost, x) * games.feasible.power_gradient) / each_player(
        worth, x
    )


def _priced_regrets(games: GameBatch, x: Array, measured: Array, price: Array) -> Array:
    if isinstance(games, RadioBatch) and not games.pays_rates:
        # A utility less a price need not be concave, but its stand-in is.
        worth, in_bits = as_rate_game(games, x, price)
        return worth * _priced_regrets(games.with_utility(None), x, measured, in_bits)
    try:
        best = games.respond(measured, Terms(np.zeros(x.shape[:2]), x, price))
    except UnboundedError:
        return np.full(x.shape[:2], np.inf)
    gains = games.payoffs(best, measured) - games.payoffs(x, measured)
    return np.maximum(gains - inner(price, best - x), 0.0)


def equilibrium_gap(games: GameBatch, x: Array, prices: Array) -> Array:
    """(games,): 0 exactly at an equilibrium; under shared limits, the variational one.

    That takes three things: each player's strategy is its best at `prices` (games, L), no limit
    is broken, and a limit with slack has no price. Regret alone cannot tell, since it is 0 at
    many other profiles that use up a limit. A small gap bounds the relative NashConv.
    """
    measured, shared = games.measure(x), games.shared
    if shared is None:
        return games.gap(x, measured, *games.assess(x, measured))
    payoffs, price = games.payoffs(x, measured), shared.price(prices)
    # Each player alone could take all the slack, and gain up to its price.
    unused = games.num_players * np.vecdot(prices, np.abs(shared.limits - shared.use(x)))
    gaps = games.gap(x, measured, payoffs, _priced_regrets(games, x, measured, price), price)
    gaps = gaps + relative(unused, games.payoff_scale(payoffs))
    gaps = np.maximum(gaps, shared.excess(x).max(axis=1, initial=0.0))
    if isinstance(games, RadioBatch) and games.utility.rate_weights is None:
        # The stand-in's regret is right only to first order, so near the end take the true one.
        for n in np.flatnonzero(gaps < NEAR).reshape(-1, 1):
            one, there = games.take(n), (x[n], measured[n])
            gaps[n] = np.maximum(gaps[n], one.gap(*there, *one.assess(*there)))
    return gaps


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
