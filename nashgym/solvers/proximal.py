"""PDA and APDA: best responses in a game regularised around a centre that moves now and then."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array, real_number
from nashgym.games.base import GameBatch, Terms, norms
from nashgym.solvers.algorithm import Algorithm, Run
from nashgym.solvers.schedules import Asynchronous, Turns, per_player

TAU_OVER_CURVATURE = 0.1
PATIENCE = 3  # rounds in which the inner loop must make headway
HEADWAY = 0.75
CYCLING = 0.95
MOST_GROWTH = 2.0**30
NEGLIGIBLE = 1e-10  # a move this small, relative to the strategy, is rounding


class Pda(Algorithm):
    """Algorithm 2, the proximal decomposition algorithm.

    A player sends one bit when its move has shrunk to `inner_tol` of its largest since the centre
    last moved. When all have, the centre moves. The safe tau of the theory is far too large to
    use, so by default tau starts from each player's curvature and grows when the inner loop
    stalls, which takes one more bit.
    """

    name = "pda"
    knows = "local measurements, plus one bit"

    def __init__(
        self,
        run: Run,
        *,
        schedule: str | Asynchronous = "sequential",
        tau: float | None = None,
        inner_tol: float = 0.25,
    ) -> None:
        super().__init__(run)
        games, x = run.games, run.x
        self.turns = Turns(schedule, run.seed)
        self.inner_tol = real_number("inner_tol", inner_tol, 0, 1, above=True)
        self.adapts = tau is None
        self.curvature = games.curvature(x, games.measure(x))
        if tau is None:
            self.tau = TAU_OVER_CURVATURE * self.curvature
        else:
            self.tau = np.full(x.shape[:2], real_number("tau", tau, 0, above=True))
        self.outsiders = np.zeros(x.shape[:2], bool)  # nobody waits for their bits
        if run.followers is not None:
            self.outsiders[:] = ~run.followers
        self.centre = x.copy()
        self.outer = np.zeros(len(x), np.int64)
        self.inner = np.zeros(len(x), np.int64)
        self.largest_move = np.zeros(x.shape[:2])
        self.earlier_move = np.zeros(x.shape[:2])

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        terms = Terms(self.tau, self.centre, self._price(x))
        following, responses = self.turns.play(games, x, measured, terms)
        moves = norms(responses - x)
        self.inner += 1
        np.maximum(self.largest_move, moves, out=self.largest_move)
        bits = self._bits(games, x, measured, moves) | (moves <= NEGLIGIBLE * norms(x))
        bits |= self.outsiders
        solved = np.logical_and.reduce(bits, axis=1)
        if self.adapts:
            self._grow_tau(following, moves, bits)
        if solved.any():
            self.messages += games.num_players * solved
            self.outer += solved
            self._recentre(solved, self._next_centre(following, solved))
        return following

    def channels_changed(self, games: GameBatch, x: Array) -> None:
        self._recentre(np.ones(len(x), bool), x)

    def _price(self, x: Array) -> Array:
        return np.zeros_like(x)

    def _bits(self, games: GameBatch, x: Array, measured: Array, moves: Array) -> Array:
        """(games, players): who holds the regularised game to be solved."""
        return moves <= self.inner_tol * self.largest_move

    def _next_centre(self, x: Array, solved: Array) -> Array:
        return x

    def _recentre(self, which: Array, centre: Array) -> None:
        self.centre[which] = centre[which]
        self.inner[which] = 0
        self.largest_move[which] = 0.0

    def _grow_tau(self, x: Array, moves: Array, bits: Array) -> None:
        patience = PATIENCE * self.turns.rounds_to_hear_all
        due = self.inner % patience == 0
        if not due.any():
            return
        slow = ~bits & (moves > HEADWAY * self.earlier_move)
        stalled = due & (self.inner > patience) & slow.any(axis=1)
        cycling = moves.max(axis=1) > CYCLING * self.earlier_move.max(axis=1)
        grown = np.where(cycling, 4, 2)[:, None] * self.tau
        self.tau[stalled] = np.minimum(grown, MOST_GROWTH * self.curvature)[stalled]
        self.earlier_move[due] = moves[due]
        self.messages += stalled
        self._recentre(stalled, x)


class Apda(Pda):
    """Algorithm 3, approximate PDA, with the paper's one-bit stopping protocol.

    At outer iteration n = 0, 1, ... a player sends its bit when its natural residual, as a
    distance between strategies, is at most `errors(n)`. The centre then moves by `relaxation`,
    in (0, 2), times the way to the new point. The errors must be summable. By default they are a
    player's largest move over (n + 2)^2, and the player also waits for PDA's relative test.
    """

    name = "apda"

    def __init__(
        self,
        run: Run,
        *,
        schedule: str | Asynchronous = "sequential",
        tau: float | None = None,
        errors: Callable[[int], float] | None = None,
        relaxation: float = 1.0,
    ) -> None:
        super().__init__(run, schedule=schedule, tau=tau)
        if errors is not None and not callable(errors):
            raise ValueError(f"errors must be a function of the outer iteration, got {errors!r}.")
        if not 0 < real_number("relaxation", relaxation) < 2:
            raise ValueError(f"relaxation must lie strictly between 0 and 2, got {relaxation}.")
        self.errors, self.relaxation = errors, float(relaxation)
        self.reach = np.zeros(run.x.shape[:2])

    def _bits(self, games: GameBatch, x: Array, measured: Array, moves: Array) -> Array:
        pull = games.gradient(x, measured) - per_player(self.tau, x) * (x - self.centre)
        step = per_player(1 / (self.tau + self.curvature), x)  # makes the residual a distance
        residual = norms(x - games.project(x + step * pull))
        if self.errors is not None:
            allowed = [real_number("errors(n)", self.errors(int(n)), 0) for n in self.outer]
            return residual <= np.array(allowed)[:, None]
        np.maximum(self.reach, moves, out=self.reach)
        within = residual <= self.reach / (self.outer[:, None] + 2) ** 2
        return within & super()._bits(games, x, measured, moves)

    def _next_centre(self, x: Array, solved: Array) -> Array:
        return self.centre + self.relaxation * (x - self.centre)
