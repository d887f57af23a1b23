"""PTRA: among the equilibria of a monotone game, reach the one with the least merit."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.games.base import GameBatch, norms
from nashgym.solvers.algorithm import Run
from nashgym.solvers.merits import InterferenceMerit, Merit
from nashgym.solvers.proximal import NEGLIGIBLE, Pda
from nashgym.solvers.schedules import Asynchronous, per_player

FIRST_PRICE = 0.3  # as a fraction of the marginal payoff
STAGES = 12
STAGE_RATIO = 0.25
# Steps, as fractions of the step that the price alone would cause.
AT_REST = 1e-4
DRIFTING = 0.3
MOST_INERTIA = 0.99


class Ptra(Pda):
    """Algorithms 4 and 5, proximal-Tikhonov regularisation: PDA with the price eps * grad(merit).

    Selection advances with sum(eps) / tau, so an eps that falls on a fixed timetable stops short.
    By default eps is held until play comes to rest, and only then cut, 12 times over. While play
    merely drifts under the price, the centre moves in each round and is carried ahead by inertia.
    `eps(n)`, a function of the outer iteration, replaces both rules and gives the paper's
    algorithm. Either way eps is 0 after half of the iterations at the latest, so that the run
    ends on an equilibrium of the true game.
    """

    name = "ptra"
    knows = "local measurements, plus one bit and a price"
    default_iterations = 10_000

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
        self.coasting_steps = np.zeros(len(run.x), np.int64)
        self.anchor = run.x.copy()  # where the last outer iteration ended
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
            share = self.rounds_left / np.maximum(STAGES - 1 - self.stage, 1)
            self._cut_eps(self.stage_rounds >= share)
            coasting = (self.coasting_steps > 1) & (self.inner == 0)
            if coasting.any():
                ahead = games.project(self.centre)
                following = np.where(per_player(coasting, x), ahead, following)
                self.centre[coasting] = ahead[coasting]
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

    def _price_steps(self) -> Array:
        """(games, players): how far the price alone would move each player."""
        return self.eps[:, None] * norms(self.merit_gradient) / (self.tau + self.curvature)

    def _bits(self, games: GameBatch, x: Array, measured: Array, moves: Array) -> Array:
        bits = super()._bits(games, x, measured, moves)
        if self.timetable is not None:
            return bits
        drifting = moves <= DRIFTING * self._price_steps().max(axis=1, keepdims=True)
        self.coasting_steps = (self.coasting_steps + 1) * drifting.all(axis=1)
        return bits | drifting

    def _next_centre(self, x: Array, solved: Array) -> Array:
        if self.timetable is not None:
            if self.rounds_left > 0:
                self.eps = self._scheduled_eps(self.timetable)
            return x
        step = x - self.anchor
        self.anchor[solved] = x[solved]
        rest = np.maximum(AT_REST * self._price_steps(), NEGLIGIBLE * norms(x)).max(axis=1)
        self._cut_eps(solved & (norms(step).max(axis=1) <= rest))
        self.messages += x.shape[1] * solved  # a second bit: at rest, or drifting
        inertia = np.clip((self.coasting_steps - 1) / (self.coasting_steps + 2), 0, MOST_INERTIA)
        return x + per_player(inertia, x) * step

    def _cut_eps(self, which: Array) -> None:
        if which.any():
            self.stage += which
            self.stage_rounds[which] = self.coasting_steps[which] = 0
            self.eps[which] *= STAGE_RATIO
            self.eps[self.stage >= STAGES] = 0.0
