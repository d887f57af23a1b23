"""PTRA: among the equilibria of a monotone game, reach the one with the least merit."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.games.base import GameBatch, norms
from nashgym.solvers.algorithm import Run
from nashgym.solvers.merits import InterferenceMerit, Merit
from nashgym.solvers.proximal import Pda
from nashgym.solvers.schedules import Asynchronous, per_player

FIRST_PRICE = 0.3  # as a fraction of the marginal payoff
STAGES = 8
STAGE_RATIO = 0.3
AT_REST = 1e-4  # the pull of the centre, as a fraction of the price


class Ptra(Pda):
    """Algorithms 4 and 5, proximal-Tikhonov regularisation: PDA with the price eps * grad(merit).

    Selection advances with sum(eps) / tau, so an eps that falls on a fixed timetable stops short.
    By default eps is held until the centre comes to rest, and only then cut, eight times over.
    `eps(n)`, a function of the outer iteration, replaces that rule. Either way eps is 0 after half
    of the iterations at the latest, so that the run ends on an equilibrium of the true game.
    """

    name = "ptra"
    knows = "local measurements, plus one bit and a price"
    default_iterations = 20_000

    def __init__(
        self,
        run: Run,
        *,
        schedule: str | Asynchronous = "sequential",
        tau: float | None = None,
        merit: Merit | InterferenceMerit | None = None,
        eps: Callable[[int], float] | None = None,
        inner_tol: float = 0.25,
    ) -> None:
        super().__init__(run, schedule=schedule, tau=tau, inner_tol=inner_tol)
        if eps is not None and not callable(eps):
            raise ValueError(f"eps must be a function of the outer iteration, got {eps!r}.")
        if not isinstance(merit, Merit | InterferenceMerit | None):
            raise ValueError(f"merit must be a Merit or an InterferenceMerit, got {merit!r:.60}.")
        self.merit, self.owners, self.timetable = merit or InterferenceMerit(), run.owners, eps
        self.rounds_left = run.horizon // 2
        self.stage = np.zeros(len(run.x), np.int64)
        self.stage_rounds = np.zeros(len(run.x), np.int64)
        self._learn_prices(run.games, run.x)
        self.eps = self._first_eps(run.games, run.x) if eps is None else self._scheduled_eps(eps)

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        if self.rounds_left <= 0:
            self.eps[:] = 0.0
        elif isinstance(self.merit, Merit):
            self._learn_prices(games, x)
        following = super().round(games, x, measured)
        if self.timetable is None and self.rounds_left > 0:
            # A stage that does not come to rest gets its share of the rounds that are left.
            self.stage_rounds += 1
            self._cut_eps(self.stage_rounds * (STAGES - 1 - self.stage) >= 3 * self.rounds_left)
        self.rounds_left -= 1
        return following

    def gap(
        self, games: GameBatch, x: Array, measured: Array, payoffs: Array, nash_conv: Array
    ) -> Array:
        return np.where(self.eps > 0, np.inf, super().gap(games, x, measured, payoffs, nash_conv))

    def channels_changed(self, games: GameBatch, x: Array) -> None:
        super().channels_changed(games, x)
        self._learn_prices(games, x)

    def keep(self, indices: Array) -> None:
        super().keep(indices)
        self.owners = [self.owners[index] for index in indices] if self.owners else ()

    def _learn_prices(self, games: GameBatch, x: Array) -> None:
        if isinstance(self.merit, Merit):
            self.merit_gradient = self.merit.prices(self.owners, x)
        else:
            self.merit_gradient = self.merit.prices(games)
        self.messages += x[0].size

    def _first_eps(self, games: GameBatch, x: Array) -> Array:
        measured = games.measure(x)
        marginal = np.maximum(norms(games.gradient(x, measured)), self.curvature * norms(x))
        marginal = np.where(marginal.any(axis=1)[:, None], marginal, self.curvature).sum(axis=1)
        price = norms(self.merit_gradient).sum(axis=1)
        if isinstance(self.merit, Merit):  # the start may be where the merit is flat
            nearby = self.merit.prices(self.owners, games.respond(measured))
            price = np.maximum(price, norms(nearby).sum(axis=1))
        return FIRST_PRICE * marginal / np.where(price > 0, price, marginal)

    def _scheduled_eps(self, timetable: Callable[[int], float]) -> Array:
        return np.array([real_number("eps(n)", timetable(int(n)), 0) for n in self.outer])

    def _price(self, x: Array) -> Array:
        return per_player(self.eps, x) * self.merit_gradient

    def _next_centre(self, x: Array, solved: Array) -> Array:
        if self.timetable is None:
            pull, price = self.tau * norms(x - self.centre), norms(self._price(x))
            self._cut_eps(solved & (pull.sum(axis=1) <= AT_REST * price.sum(axis=1)))
        elif self.rounds_left > 0:
            self.eps = self._scheduled_eps(self.timetable)
        return x

    def _cut_eps(self, which: Array) -> None:
        if which.any():
            self.stage += which
            self.stage_rounds[which] = 0
            self.eps[which] *= STAGE_RATIO
            self.eps[self.stage >= STAGES] = 0.0
