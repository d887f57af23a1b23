"""One convex game as the numerical methods see it: its sets, its scales and its convergence test.

No scale of cost can say when a player has converged, since the user may add any constant, move the
origin or loosen a bound. So the test uses the backward error e_i: the relative change in the
variables that would make x_i a best response. The gap that a solver compares with its tolerance is

    max over the players i of max(e_i^0.6, regret_i / cost_range_i).

The exponent makes the default tolerance of 1e-8 ask for about 13 correct digits.
"""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import Game, UnboundedError
from nashgym.games.convex.best_response import (
    UNBOUNDED,
    DeviationLimits,
    PlayerProblem,
    Regret,
    regret,
)
from nashgym.games.convex.gradients import ComplexStep, with_numerical_gradients
from nashgym.games.convex.kinks import KinkError
from nashgym.games.convex.players import Players
from nashgym.games.convex.region import EPSILON, Region

SAMPLES = 6
SHORT_MOVE = 1e-2  # as a fraction of a strategy's norm
GAP_EXPONENT = 0.6
FULL_PRECISION = 1e-8 ** (1 / GAP_EXPONENT)  # the backward error that the default tolerance allows
MAX_NOISE = 1e-6  # a larger backward error is never put down to round-off in the user's functions
MAX_GAP = 1e12


class CostScales(NamedTuple):
    """For each player, measured from gradients so that constants in the costs do not count."""

    ranges: Array  # how much its cost varies
    curvatures: Array  # how fast its gradient changes as all players move


class Model:
    """A game's functions and sets, once its shapes are known. Profiles are (players, width).

    Attributes:
        start: The default start, at which all costs and gradients are finite.
        radii: A typical norm of each player's strategy.
        regions, joint_region: Each player's set, and their product.
        mask: Which entries of a profile are variables. `x[mask]` is a point of `joint_region`.
        check_is_due: Whether `validation.check_functions` has yet to pass it.
    """

    check_is_due = False

    def __init__(self, game: Game, players: Players, start: Array) -> None:
        self.game, self.start = game, start
        with np.errstate(all="ignore"):
            radii = players.radii(start)
            self.regions = [players.region(i, start, radius) for i, radius in enumerate(radii)]
        self.radii = self._at_most_diameters(radii)
        self.regions = [
            replace(region, scale=np.full(len(region.low), radius))
            for region, radius in zip(self.regions, self.radii, strict=True)
        ]
        self.joint_region = Region.product(self.regions)
        self.mask = np.arange(start.shape[1]) < np.array(players.sizes)[:, None]
        self.players = with_numerical_gradients(replace(players, start=start), self.regions, start)

    @cached_property
    def cache(self) -> dict[Any, Any]:
        """What batches compute about this game, kept here so that it outlives them."""
        return {}

    def _at_most_diameters(self, radii: Array) -> Array:
        return np.minimum(radii, [region.diameter or math.inf for region in self.regions])

    def to_profile(self, point: Array) -> Array:
        """The inverse of `x[mask]`."""
        profile = np.zeros(self.start.shape)
        profile[self.mask] = point
        return profile

    def project(self, x: Array) -> Array:
        return self.to_profile(self.joint_region.project(x[self.mask]))

    def pseudo_gradient(self, point: Array) -> Array:
        """F(x): each player's gradient in its own strategy, end to end like `point`."""
        x = self.to_profile(point)
        return np.concatenate([self.players.gradient(i, own, x) for i, own in enumerate(x)])

    def problem(self, i: int, others: Array) -> PlayerProblem:
        players = self.players
        return PlayerProblem(
            lambda y: players.cost(i, y, others),
            lambda y: players.gradient(i, y, others),
            self.regions[i],
            i,
            float(np.abs(others).max()),
        )

    def respond(self, problem: PlayerProblem, x: Array, *, polish: bool = True) -> Array:
        """The minimiser of `problem`, sought from the player's part of `x`."""
        own, fallback = (self.players.own(problem.player, y) for y in (x, self.start))
        return problem.minimise(own, fallback, polish=polish).point

    def regret(
        self, problem: PlayerProblem, x: Array, limits: DeviationLimits | None = None
    ) -> Regret:
        i = problem.player
        own = self.players.own(i, x)
        found = regret(problem, own, self.players.own(i, self.start), limits)
        gradient = self.players.numerical_gradients.get(i)
        if isinstance(gradient, ComplexStep) and found.move is not None:
            gradient.check(own + found.move, x)
        if found is UNBOUNDED:
            # On an unbounded set, a slope that is only round-off does not count as one.
            sensitivity = self._sensitivity(i, x) + self._noise(i, x) / (4 * EPSILON)
            if backward_error(problem, own, found, sensitivity) <= 8 * EPSILON:
                return Regret(0.0, np.zeros_like(own))
        return found

    @cached_property
    def typical_point(self) -> tuple[Array, Array]:
        """A profile and radii from a few rounds of best responses, since the start is arbitrary."""

        def responses(x: Array, *, in_turn: bool) -> Array:
            following = x.copy()
            for i in range(len(x)):
                problem = self.problem(i, following if in_turn else x)
                self.players.own(i, following)[:] = self.respond(problem, x, polish=False)
            return following

        x, radii = self.start, self.radii
        with np.errstate(all="ignore"), suppress(UnboundedError, KinkError):
            for _ in range(2):  # all may respond with zero to a start that is much too large
                x = responses(x, in_turn=False)
                norms = np.linalg.norm(x, axis=1)
                nonzero = norms > 1e-12 * radii
                if nonzero.any():
                    radii = np.where(nonzero, norms, radii.clip(max=norms.max()))
                    break
            once = responses(x, in_turn=True)
            twice = responses(once, in_turn=True)
            contracting = np.linalg.norm(twice - once) < np.linalg.norm(once - x) / 2
            return twice if contracting else x, self._at_most_diameters(radii)
        return self.start, self.radii

    @cached_property
    def scales(self) -> CostScales:
        return self._scales_around(*self.typical_point, self._ranges_at_start)

    @cached_property
    def _ranges_at_start(self) -> Array:
        return self._scales_around(self.start, self.radii, np.ones(len(self.radii))).ranges

    @np.errstate(all="ignore")
    def _scales_around(self, centre: Array, radii: Array, default_ranges: Array) -> CostScales:
        """A range is |gradient| |move|, and a curvature is |change in the gradient| / |move|."""
        slopes, _, moves = self._sample_gradients(centre, radii)
        near_slopes, changes, near_moves = self._sample_gradients(centre, SHORT_MOVE * radii)
        # Long moves overstate a steep cost, such as an exponential, so extrapolate short ones too.
        if_quadratic = near_slopes * near_moves / SHORT_MOVE**2
        ranges = np.minimum(slopes * moves, np.where(if_quadratic > 0, if_quadratic, np.inf))
        ranges = np.where(ranges > 0, ranges, default_ranges)
        curved = (changes > 1e-9 * near_slopes) & (near_moves > 0)
        return CostScales(ranges, np.where(curved, changes / near_moves, ranges / radii**2))

    def _sample_gradients(self, centre: Array, radii: Array) -> Array:
        """(3, players): the mean norms of a gradient, its change and the move, on a random walk."""
        players, rng = self.players, np.random.default_rng(0)
        walk = [players.sample_near(centre, radii, rng) for _ in range(SAMPLES + 1)]
        samples = np.zeros((SAMPLES, len(players), 3))
        for i in range(len(players)):
            gradients = np.array([players.gradient(i, x[i], x) for x in walk])
            moves = np.diff([x[i] for x in walk], axis=0)
            for k, part in enumerate((gradients[:-1], np.diff(gradients, axis=0), moves)):
                samples[:, i, k] = np.linalg.norm(part, axis=1)
        samples[~np.isfinite(samples).all(axis=2)] = 0.0
        return samples.mean(axis=0).T

    def _sensitivity(self, i: int, x: Array) -> Array:
        """The change in player i's gradient per relative change in the others' strategies."""
        return self.joint_region.sensitivity(
            lambda point: self.players.gradient(i, x[i], self.to_profile(point)), x[self.mask]
        )

    def _noise(self, i: int, x: Array) -> Array:
        """The round-off in player i's gradient."""

        def gradient(point: Array) -> Array:
            moved = self.to_profile(point)
            return self.players.gradient(i, moved[i], moved)

        return np.abs(self.joint_region.noise(gradient, x[self.mask])).max(axis=0)

    def gap(self, x: Array, problems: list[PlayerProblem], regrets: list[Regret]) -> float:
        """The convergence test at the head of this module."""
        ranges = np.maximum(self._ranges_at_start, self.scales.ranges)

        def player_gap(i: int, *, perturb_others: bool) -> float:
            own, found = self.players.own(i, x), regrets[i]
            sensitivity = self._sensitivity(i, x) if perturb_others else np.zeros_like(own)
            error = backward_error(problems[i], own, found, sensitivity)
            if perturb_others and FULL_PRECISION < error <= MAX_NOISE:
                # With this term, a gradient within 4 times its noise has full precision.
                noise = 4 * self._noise(i, x) / FULL_PRECISION
                error = backward_error(problems[i], own, found, sensitivity + noise)
            # The regret counts too, since beside a singularity a tiny move can gain much.
            round_off = 0.0 if found.move is None else 16 * EPSILON * sensitivity @ abs(found.move)
            relative_regret = (found.value - round_off) / ranges[i]
            return float(np.fmin(np.max([error**GAP_EXPONENT, relative_regret]), MAX_GAP))

        # Holding the others fixed needs fewer gradients and gives an upper bound, so only players
        # whose bound exceeds the largest gap so far need the full test.
        largest, bounds = 0.0, [player_gap(i, perturb_others=False) for i in range(len(x))]
        for i in np.argsort(bounds)[::-1].tolist():
            if bounds[i] > largest:
                largest = max(largest, player_gap(i, perturb_others=True))
        return largest


def backward_error(problem: PlayerProblem, x: Array, found: Regret, sensitivity: Array) -> float:
    """The relative change in the variables that would make `x` a best response.

    With m the magnitudes and g the gradient plus the price, it is the smaller of two estimates:

        max |best response - x| / m                            if the player itself moves,
        max |P(x - m g / (sensitivity + |g|)) - x| / m         if the others move to cancel g.
    """
    region = problem.region
    magnitudes, gradient = region.magnitudes(x), problem.gradient(x)

    def relative(move: Array) -> float:
        return float(((np.abs(move) - 16 * region.projection_error) / magnitudes).max())

    distance = math.inf if found.move is None else relative(found.move)
    if not np.isfinite(gradient).all():
        return min(max(distance, 0.0), 1.0)
    gradient_scale = region.block_max(sensitivity + np.abs(gradient) + np.abs(found.price))
    steps = magnitudes / np.where(gradient_scale > 0, gradient_scale, 1.0)
    residual = relative(region.project(x - steps * (gradient + found.price)) - x)
    if found.complementarity:
        residual = max(residual, found.complementarity / float(np.abs(found.price) @ magnitudes))
    return max(min(distance, residual), 0.0)
