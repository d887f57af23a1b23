"""A convex game in the form that solvers use."""

import copy
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Self

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import GameBatch, Terms
from nashgym.games.convex.players import Players
from nashgym.games.convex.response import Problem, UnboundedError

PROBES = 6
NEAR = 1e-2  # a short move, as a fraction of a strategy's length
# Regret grows with the square of the distance from a best response, so with this fraction of
# the costs' spread as its unit, a relative NashConv of 1e-8 gives about six digits of a profile.
# Where all costs are linear, regret grows with the distance itself and needs no such help.
SCALE_FRACTION = 1e-4


class ConvexBatch(GameBatch):
    """Copies of one game. Each player measures the whole profile: (games, I, I, width)."""

    def __init__(self, players: Players, start: Array) -> None:
        self.players, self.start = players, start
        self.num_games, self.num_players = 1, len(players)
        self._calibrate(start, players.radii(start))
        with suppress(UnboundedError):
            self._calibrate(*self._natural_point(), self._spreads)

    def _natural_point(self) -> tuple[Array, Array]:
        """A profile and lengths in the game's own units, which the start may be far from."""
        x, radii = self.start[None], self._radii
        for _ in range(2):  # a start that is much too large can draw zero from everyone
            x = self.respond(self.measure(x))
            lengths = np.linalg.norm(x[0], axis=1)
            known = lengths > 1e-12 * radii
            if known.any():
                radii = np.where(known, lengths, radii.clip(max=lengths.max()))
                break
        once = self.sweep(x)
        twice = self.sweep(once)
        settling = np.linalg.norm(twice - once) < np.linalg.norm(once - x) / 2
        return (twice if settling else x)[0], radii

    def _probe(self, centre: Array, radii: Array) -> Array:
        """(4, I): mean lengths of a gradient, its change alone and with the others, and a move."""
        players, rng = self.players, np.random.default_rng(0)
        probes = [players.nearby(centre, radii, rng) for _ in range(PROBES + 1)]
        samples = np.zeros((PROBES, len(players), 4))
        for n, i in np.ndindex(samples.shape[:2]):
            here, there = probes[n : n + 2]
            gradient = players.gradient(i, here[i], here)
            alone, together = (players.gradient(i, there[i], a) for a in (here, there))
            parts = (gradient, alone - gradient, together - gradient, there[i] - here[i])
            samples[n, i] = [np.linalg.norm(part) for part in parts]
        samples[~np.isfinite(samples).all(axis=2)] = 0.0
        return samples.mean(axis=0).T

    @np.errstate(all="ignore")
    def _calibrate(self, centre: Array, radii: Array, otherwise: Array | float = 1.0) -> None:
        """Measure the costs around `centre`, by their gradients so that constants do not count."""
        slopes, own_changes, _, moves = self._probe(centre, radii)
        near_slopes, _, changes, near_moves = self._probe(centre, NEAR * radii)
        # A steep cost, such as an exponential, is misjudged from afar.
        as_if_quadratic = near_slopes * near_moves / NEAR**2
        spreads = np.minimum(slopes * moves, np.where(as_if_quadratic > 0, as_if_quadratic, np.inf))
        self._radii = radii
        self._spreads = np.where(spreads > 0, spreads, spreads.max() or otherwise)
        self._linear = bool((own_changes <= 1e-12 * slopes).all())
        self._curvature = np.where(
            changes > 1e-9 * near_slopes, changes / near_moves, self._spreads / radii**2
        )
        self._curvature[near_moves == 0] = 1.0  # a set of one point

    def _copies(self, count: int) -> Self:
        batch = copy.copy(self)
        batch.num_games = count
        return batch

    def take(self, indices: Array) -> Self:
        return self._copies(len(indices))

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        return batches[0]._copies(sum(batch.num_games for batch in batches))

    @property
    def structure(self) -> tuple[Any, ...]:
        return (self.players,)

    def _strategies(self, count: int, strategy: Callable[[int, int], Array]) -> Array:
        result = np.zeros((count, *self.start.shape))
        with np.errstate(all="ignore"):
            for game, i in np.ndindex(count, self.num_players):
                result[game, i, : self.players.sizes[i]] = strategy(game, i)
        return result

    def uniform(self) -> Array:
        return np.repeat(self.start[None], self.num_games, axis=0)

    def project(self, x: Array) -> Array:
        return self._strategies(len(x), lambda game, i: self.players.project(i, x[game, i]))

    def violation(self, x: Array) -> Array:
        nearest = self.project(x)
        size = np.maximum(np.linalg.norm(nearest, axis=2), self._radii)
        return np.linalg.norm(x - nearest, axis=2) / size

    def measure(self, x: Array) -> Array:
        return np.repeat(x[:, None], self.num_players, axis=1)

    def payoffs(self, x: Array, measured: Array) -> Array:
        payoffs = np.empty(x.shape[:2])
        for game, i in np.ndindex(payoffs.shape):
            payoffs[game, i] = -self.players.cost(i, x[game, i], measured[game, i])
        return payoffs

    def gradient(self, x: Array, measured: Array) -> Array:
        return self._strategies(
            len(x), lambda game, i: -self.players.gradient(i, x[game, i], measured[game, i])
        )

    def curvature(self, x: Array, measured: Array) -> Array:
        """How fast a gradient changes as all players move, so that linear costs have one too.

        It is measured once, among best responses: near a start it can be far from typical.
        """
        return np.tile(self._curvature, (len(x), 1))

    def _problem(self, game: int, i: int, others: Array, terms: Terms | None) -> Problem:
        own = None
        if terms is not None:
            centre, price = (self.players.own(i, a[game]) for a in (terms.centre, terms.price))
            own = (float(terms.tau[game, i]), centre, price)
        return Problem(self.players, i, others, self._radii[i], self._spreads[i], own)

    def _response(self, game: int, i: int, others: Array, terms: Terms | None) -> Array:
        return self._problem(game, i, others, terms).minimise(self.players.own(i, self.start))[0]

    def respond(self, measured: Array, terms: Terms | None = None) -> Array:
        return self._strategies(
            len(measured), lambda game, i: self._response(game, i, measured[game, i], terms)
        )

    def sweep(self, x: Array, terms: Terms | None = None) -> Array:
        latest = x.copy()

        def move(game: int, i: int) -> Array:
            own = self.players.own(i, latest[game])
            own[:] = self._response(game, i, latest[game], terms)
            return own

        return self._strategies(len(x), move)

    def assess(self, x: Array, measured: Array) -> tuple[Array, Array]:
        """Regret is infinite where a cost is undefined or has no minimum.

        A best response that could not be pinned down adds its first-order gap, so that doubt
        raises the regret and never lowers it.
        """
        regrets = np.full(x.shape[:2], np.inf)
        for game, i in np.ndindex(regrets.shape):
            problem = self._problem(game, i, measured[game, i], None)
            with np.errstate(all="ignore"), suppress(UnboundedError):
                best, doubt = problem.minimise(self.players.own(i, self.start))
                regrets[game, i] = problem.gain(self.players.own(i, x[game]), best) + doubt
        return self.payoffs(x, measured), regrets

    def payoff_scale(self, payoffs: Array) -> Array:
        """Fixed for the game, since the costs themselves may vanish or hold any constant."""
        fraction = 1.0 if self._linear else SCALE_FRACTION
        return np.full(len(payoffs), fraction * self._spreads.sum())
