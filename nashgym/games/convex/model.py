"""One convex game with its scales, and all that a batch asks of a single game."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import UnboundedError
from nashgym.games.convex.derive import derive
from nashgym.games.convex.players import Derived, Players
from nashgym.games.convex.region import EPSILON, Region
from nashgym.games.convex.regret import UNBOUNDED, Regret, Room, miss, regret
from nashgym.games.convex.response import Problem

PROBES = 6
NEAR = 1e-2  # a short move, as a fraction of a strategy's length
# A quadratic game has no length of its own: shift it, loosen its bounds, and every scale that
# could excuse a miss is gone, save that of round-off. So a gap is a miss to this power, which
# makes the default tolerance of 1e-8 ask for 13 digits.
GAP_POWER = 0.6
FULL_PRECISION = 1e-8 ** (1 / GAP_POWER)
MOST_NOISE = 1e-6  # a larger miss is never put down to round-off in the user's functions
LARGEST_GAP = 1e12


class Scales(NamedTuple):
    """For each player, measured from gradients so that constants in the costs do not count."""

    spreads: Array  # how much its cost varies
    curvatures: Array  # how fast its gradient changes as all players move


class Model:
    """A game's functions, sets and default start. Profiles are (players, width)."""

    def __init__(self, players: Players, start: Array, underived: Sequence[int] = ()) -> None:
        """The gradients of the `underived` players are worked out from their costs."""
        self.players, self.start = players, start
        with np.errstate(all="ignore"):
            radii = players.radii(start)
            self.regions = [players.region(i, start, radius) for i, radius in enumerate(radii)]
        self.radii = self._within_sets(radii)
        self.regions = [
            replace(region, lengths=np.full(len(region.low), radius))
            for region, radius in zip(self.regions, self.radii, strict=True)
        ]
        self.whole = Region.product(self.regions)
        self.used = np.arange(start.shape[1]) < np.array(players.sizes)[:, None]
        self._assessed: tuple[bytes, list[Regret]] = (b"", [])
        if underived:
            self.players = derive(players, underived, self.regions, start)

    def _within_sets(self, radii: Array) -> Array:
        return np.minimum(radii, [region.diameter or math.inf for region in self.regions])

    def padded(self, flat: Array) -> Array:
        """The profile whose strategies, end to end, are `flat`."""
        profile = np.zeros(self.start.shape)
        profile[self.used] = flat
        return profile

    def field(self, flat: Array) -> Array:
        """Every player's gradient, with strategies and results end to end."""
        x = self.padded(flat)
        return np.concatenate([self.players.gradient(i, own, x) for i, own in enumerate(x)])

    def problem(self, i: int, others: Array) -> Problem:
        players = self.players
        return Problem(
            lambda y: players.cost(i, y, others),
            lambda y: players.gradient(i, y, others),
            self.regions[i],
            i,
            float(np.abs(others).max()),
        )

    def respond(self, problem: Problem, present: Array, *, roughly: bool = False) -> Array:
        own, fallback = (self.players.own(problem.player, x) for x in (present, self.start))
        return problem.minimise(own, fallback, roughly=roughly).point

    @cached_property
    def natural(self) -> tuple[Array, Array]:
        """A profile and lengths in the game's own units, which the start may be far from."""

        def responses(x: Array, in_turn: bool) -> Array:
            following = x.copy()
            for i in range(len(x)):
                problem = self.problem(i, following if in_turn else x)
                self.players.own(i, following)[:] = self.respond(problem, x, roughly=True)
            return following

        x, radii = self.start, self.radii
        with np.errstate(all="ignore"), suppress(UnboundedError):
            for _ in range(2):  # a start that is much too large can draw zero from everyone
                x = responses(x, False)
                lengths = np.linalg.norm(x, axis=1)
                known = lengths > 1e-12 * radii
                if known.any():
                    radii = np.where(known, lengths, radii.clip(max=lengths.max()))
                    break
            once = responses(x, True)
            twice = responses(once, True)
            settling = np.linalg.norm(twice - once) < np.linalg.norm(once - x) / 2
            return twice if settling else x, self._within_sets(radii)
        return self.start, self.radii

    @cached_property
    def start_scales(self) -> Scales:
        return self._measure(self.start, self.radii, np.ones(len(self.radii)))

    @cached_property
    def scales(self) -> Scales:
        """Among best responses, since near a start they can be far from typical."""
        return self._measure(*self.natural, self.start_scales.spreads)

    def _probe(self, centre: Array, radii: Array) -> Array:
        """(3, players): mean lengths of a gradient, of its change, and of a move."""
        players, rng = self.players, np.random.default_rng(0)
        probes = [players.nearby(centre, radii, rng) for _ in range(PROBES + 1)]
        samples = np.zeros((PROBES, len(players), 3))
        for i in range(len(players)):
            gradients = np.array([players.gradient(i, probe[i], probe) for probe in probes])
            moves = np.diff([probe[i] for probe in probes], axis=0)
            for k, part in enumerate((gradients[:-1], np.diff(gradients, axis=0), moves)):
                samples[:, i, k] = np.linalg.norm(part, axis=1)
        samples[~np.isfinite(samples).all(axis=2)] = 0.0
        return samples.mean(axis=0).T

    @np.errstate(all="ignore")
    def _measure(self, centre: Array, radii: Array, otherwise: Array) -> Scales:
        slopes, _, moves = self._probe(centre, radii)
        near_slopes, changes, near_moves = self._probe(centre, NEAR * radii)
        # A steep cost, such as an exponential, is misjudged from afar.
        as_if_quadratic = near_slopes * near_moves / NEAR**2
        spreads = np.minimum(slopes * moves, np.where(as_if_quadratic > 0, as_if_quadratic, np.inf))
        spreads = np.where(spreads > 0, spreads, otherwise)
        curved = (changes > 1e-9 * near_slopes) & (near_moves > 0)
        return Scales(spreads, np.where(curved, changes / near_moves, spreads / radii**2))

    def regrets(
        self, x: Array, measured: Array, rooms: list[Room] | None, *, reuse: bool
    ) -> list[Regret]:
        """With `reuse`, the last answer serves for the same profile, as when a gap follows it.

        It must not serve otherwise, since the user's costs may read parameters that have changed.
        """
        key = b"".join(a.tobytes() for a in (x, measured, *(room.slack for room in rooms or ())))
        (known, found), self._assessed = self._assessed, (b"", [])
        if not (reuse and known == key):
            found = [
                self.regret(self.problem(i, others), x, rooms[i] if rooms else None)
                for i, others in enumerate(measured)
            ]
        if not reuse:
            self._assessed = (key, found)
        return found

    def regret(self, problem: Problem, x: Array, room: Room | None = None) -> Regret:
        i = problem.player
        own = self.players.own(i, x)
        found = regret(problem, own, self.players.own(i, self.start), room)
        gradient = self.players.gradients[i]
        if isinstance(gradient, Derived) and found.move is not None:
            gradient.confirm(own + found.move, x)
        if found is UNBOUNDED:
            # On an unbounded set, a slope that is only round-off does not count as one.
            blur = self._sensitivity(i, x) + self._noise(i, x) / (4 * EPSILON)
            if miss(problem, own, found, blur) <= 8 * EPSILON:
                return Regret(0.0, np.zeros_like(own))
        return found

    def _sensitivity(self, i: int, x: Array) -> Array:
        """How much player i's gradient would change if the others moved by their own sizes."""
        return self.whole.sensitivity(
            lambda flat: self.players.gradient(i, x[i], self.padded(flat)), x[self.used]
        )

    def _noise(self, i: int, x: Array) -> Array:
        def gradient(flat: Array) -> Array:
            moved = self.padded(flat)
            return self.players.gradient(i, moved[i], moved)

        return np.abs(self.whole.noise(gradient, x[self.used])).max(axis=0)

    def gap(self, x: Array, problems: list[Problem], found: list[Regret]) -> float:
        """The largest of the players' gaps, each in its own terms."""
        spreads = np.maximum(self.start_scales.spreads, self.scales.spreads)

        def gap(i: int, excused: bool) -> float:
            own, move = self.players.own(i, x), found[i].move
            blur = self._sensitivity(i, x) if excused else np.zeros_like(own)
            least = miss(problems[i], own, found[i], blur)
            if excused and FULL_PRECISION < least <= MOST_NOISE:
                least = miss(
                    problems[i], own, found[i], blur + 4 * self._noise(i, x) / FULL_PRECISION
                )
            # Beside a singularity, a move too small to count can still gain much.
            explained = 0.0 if move is None else 16 * EPSILON * blur @ np.abs(move)
            by_regret = (found[i].value - explained) / spreads[i]
            return float(np.fmin(np.max([least**GAP_POWER, by_regret]), LARGEST_GAP))

        # Excuses take work and can only lower a gap, so they are made for the worst players only.
        worst, bounds = 0.0, [gap(i, False) for i in range(len(x))]
        for i in np.argsort(bounds)[::-1].tolist():
            if bounds[i] > worst:
                worst = max(worst, gap(i, True))
        return worst
