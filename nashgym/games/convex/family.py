"""Convex games that share their formulas and differ in their parameters, computed all at once.

A best response minimises a convex f over a set X of diameter D, with projection P. All players of
all games take projected gradient steps together, each with its own Barzilai-Borwein step size t.
With g the gradient at y, and d = P(y - t g) - y, the optimality condition of P gives

    f(y) - min f  <=  max over z in X of <g, y - z>  <=  -<g, d> + |d| D / t.

This bound is added to the regret, so that a poor response never lowers one. A game in which it
stays large is passed to `ConvexGame`'s methods, which are slower and cope with more. Players with
one variable take a golden-section search instead, which copes with kinks.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from itertools import islice
from typing import Any, Self

import numpy as np

from nashgym.checks import Array
from nashgym.games.base import ProximalTerms
from nashgym.games.box_actions import BoxActionBatch, positive_mean, random_profiles
from nashgym.games.convex.game import ConvexGame
from nashgym.games.convex.gradients import CENTRAL, ONE_SIDED
from nashgym.games.convex.lines import convexity_lines, downward_bends, golden_section
from nashgym.games.convex.region import EPSILON
from nashgym.games.convex.validation import check_functions
from nashgym.sets import Box, Shape, near_zero

Formula = Callable[..., Any]

MAX_STEPS, MAX_SCALAR_STEPS = 300, 30
TOLERANCE = 1e-10  # on the bound, as a fraction of how much the cost varies
MAX_STEP_REDUCTIONS = 6
# Downward bends that are beyond the round-off of double precision, and that of single precision.
SUSPECT_BEND, CERTAIN_BEND = 1e-12, 1e-6


@dataclass(frozen=True, eq=False)
class Formulas:
    """What the games of a family share: the arguments of `ConvexFamily`, and what they imply.

    Attributes:
        shape, is_complex: Those of every player's strategy.
        corners, start: The box around fixed sets, and their default profile, each (players, size).
        is_analytic: Whether the complex step gives the gradients of the costs.
        check: Whether each drawn game is tested for convexity before its first best response.
    """

    costs: Formula
    gradients: Any  # this and the closed forms are formulas, or None
    sets: Any  # one for each player, or a formula for a Box
    aggregate: Any
    responses: Any
    curvatures: Any
    shape: Shape = ()
    is_complex: bool = False
    corners: tuple[Array, ...] = ()
    start: Array | float = 0.0
    is_analytic: bool = False
    check: bool = False

    @cached_property
    def has_boxes(self) -> bool:
        return callable(self.sets) or all(isinstance(one, Box) for one in self.sets)

    def call(self, name: str, x: Array, others: Array | None, parameters: Mapping) -> Array:
        """The costs or the gradients at `x`, which has the user's shape."""
        arguments = (x.copy(),) if others is None else (x.copy(), others)
        value = np.asarray(getattr(self, name)(*arguments, **parameters))
        shape = x.shape[:2] if name == "costs" else x.shape
        if value.shape != shape:
            meaning = "(games, players)" if name == "costs" else "that of x"
            raise ValueError(f"{name} must return the shape {shape}, {meaning}, got {value.shape}.")
        return value

    def batch(self, parameters: Mapping[str, Array], num_games: int) -> "FamilyBatch":
        return (ClosedFormBatch if self.responses else FamilyBatch)(self, parameters, num_games)

    def game(self, parameters: Mapping[str, Array], check: bool = False) -> ConvexGame:
        """The game whose `parameters` are those of a batch of one."""
        sets = self.sets
        if callable(sets):
            box = sets(**parameters)
            sets = list(map(Box, *(corner[0] for corner in np.broadcast_arrays(box.low, box.high))))
        costs, gradients = (
            [partial(self._for_player, name, parameters, i) for i in range(len(sets))]
            for name in ("costs", "gradients")
        )
        return ConvexGame(costs, self.gradients and gradients, sets, check=check)

    def _for_player(self, name: str, parameters: Mapping, i: int, profile: list[Array]) -> Array:
        x = np.array([profile])
        return self.call(name, x, self.aggregate and self.aggregate(x), parameters)[0, i]


class FamilyBatch(BoxActionBatch):
    """Games of one family. Each parameter has the game as its first axis.

    Each player measures the whole profile, so `measured` is (games, players, players, size).
    """

    _is_checked = False

    def __init__(self, formulas: Formulas, parameters: Mapping[str, Array], num_games: int) -> None:
        self.formulas, self.parameters, self.num_games = formulas, parameters, num_games
        self.num_players = self.box[0].shape[1]

    @cached_property
    def box(self) -> tuple[Array, Array]:
        if callable(sets := self.formulas.sets):
            box = sets(**self.parameters)
            return box.low + 0 * box.high, box.high + 0 * box.low
        low, high = (np.tile(corner, (self.num_games, 1, 1)) for corner in self.formulas.corners)
        return low, high

    @cached_property
    def diameters(self) -> Array:
        """(games, players, 1): the diagonal of the box, or 1 for a set of one point."""
        diagonal = _norms(self.box[1] - self.box[0])
        return np.where(diagonal > 0, diagonal, 1.0)

    @cached_property
    def inner_profile(self) -> Array:
        """One that is clear of the bounds, and has no two entries alike."""
        return np.mean(list(islice(random_profiles(self), 3)), axis=0)

    def take(self, indices: Array) -> Self:
        taken = object.__new__(type(self))
        taken.formulas, taken.num_games = self.formulas, len(indices)
        taken.num_players, taken._is_checked = self.num_players, self._is_checked
        taken.parameters = {key: value[indices] for key, value in self.parameters.items()}
        taken.box = self.box[0][indices], self.box[1][indices]
        kept = {"slope_scale", "inner_profile", "_mean_nash_conv", "_curvatures"}
        for statistic in vars(self).keys() & kept:
            setattr(taken, statistic, getattr(self, statistic)[indices])
        return taken

    @classmethod
    def join(cls, batches: Sequence[Self]) -> Self:
        first = batches[0]
        joined = {k: np.concatenate([b.parameters[k] for b in batches]) for k in first.parameters}
        return cls(first.formulas, joined, sum(batch.num_games for batch in batches))

    @property
    def structure(self) -> tuple[Any, ...]:
        return type(self), self.formulas

    @cached_property
    def _games(self) -> dict[int, ConvexGame]:
        return {}

    def game(self, index: int) -> ConvexGame:
        if index not in self._games:
            game = self.formulas.game(self.take(np.array([index])).parameters)
            game.batch.template.check_is_due = self.formulas.check
            self._games[index] = game
        return self._games[index]

    @np.errstate(all="ignore")
    def _check_convexity(self) -> None:
        """Once for a batch, since a later draw may be unlike those that the family began with."""
        if self.formulas.check and not self._is_checked:
            for line in convexity_lines(self):
                self._check_line(*line)
            self._is_checked = True

    def _check_line(self, measured: Array, start: Array, end: Array, count: int) -> None:
        bends = downward_bends(self, measured, start, end, count)
        for n, i in np.argwhere(bends > SUSPECT_BEND).tolist():
            drawn = {key: value[n].tolist() for key, value in self.parameters.items()}
            try:
                check_functions(self.game(n).batch.template)
                if bends[n, i] > CERTAIN_BEND:
                    raise ValueError(f"costs[{i}] must be convex in x[{i}], but curves downwards.")
            except ValueError as error:
                raise ValueError(
                    f"In the game that was drawn with {drawn!r:.200}, where [i] means player i's "
                    f"part: {error}"
                ) from error

    # Sets

    def _shaped(self, x: Array) -> Array:
        """A flat real profile in the user's shape and type."""
        formulas = self.formulas
        if formulas.is_complex:
            x = np.ascontiguousarray(x).view(complex)
        return x if len(formulas.shape) == 1 else x.reshape(x.shape[:2] + formulas.shape)

    def _flat(self, x: Array) -> Array:
        """The inverse of `_shaped`."""
        x = x.astype(complex, order="C").view(float) if self.formulas.is_complex else x.real
        return x.reshape(self.box[0].shape)

    def uniform(self) -> Array:
        if callable(self.formulas.sets):
            return near_zero(*self.box)
        return self.formulas.start + np.zeros(self.box[0].shape)

    def project(self, x: Array) -> Array:
        if self.formulas.has_boxes:
            return np.minimum(np.maximum(x, self.box[0]), self.box[1])
        sets = self.formulas.sets
        if all(one is sets[0] for one in sets):
            return self._flat(sets[0].nearest(self._shaped(x), batch_axes=2))
        nearest = [one.nearest(self._shaped(x)[:, i], batch_axes=1) for i, one in enumerate(sets)]
        return self._flat(np.stack(nearest, axis=1))

    def violation(self, x: Array) -> Array:
        return (_norms(x - self.project(x)) / self.diameters)[..., 0]

    # Costs and gradients

    def measure(self, x: Array) -> Array:
        return np.repeat(x[:, None], self.num_players, axis=1)

    def evaluate(self, name: str, x: Array, measured: Array) -> Array:
        """The costs or gradients of each player's own part of `x`, against what it measured."""
        call = partial(self.formulas.call, name, parameters=self.parameters)
        if (measured[:, -1] == x).all() and (measured == x[:, None]).all():
            return call(self._shaped(x), None)
        parts = []
        for i in range(self.num_players):  # each deviates alone
            profile = measured[:, i].astype(x.dtype)
            profile[:, i] = x[:, i]
            parts.append(call(self._shaped(profile), None)[:, i])
        return np.stack(parts, axis=1)

    @np.errstate(all="ignore")
    def payoffs(self, x: Array, measured: Array) -> Array:
        """Minus infinity where a cost is undefined."""
        return np.fmax(-self.evaluate("costs", x, measured).real, -np.inf, dtype=float)

    @np.errstate(all="ignore")
    def gradient(self, x: Array, measured: Array) -> Array:
        if self.formulas.gradients:
            return np.negative(self._flat(self.evaluate("gradients", x, measured)), dtype=float)
        if not self.formulas.is_analytic:
            return self.differences(x, measured)[0]
        step = 1e-40 * self.diameters
        moved = (x + 1j * step * axis for axis in np.eye(x.shape[2]))
        return np.stack([self.evaluate("costs", y, measured).imag for y in moved], axis=2) / -step

    @np.errstate(all="ignore")
    def differences(self, x: Array, measured: Array) -> Array:
        """(2, games, players, size): the gradient by finite differences, and its likely error."""
        length = np.minimum(np.maximum(_norms(x), 1.0), self.diameters)
        steps = np.minimum(1e-3 * length, (self.box[1] - self.box[0]) / 12)
        steps = 2.0 ** np.floor(np.log2(steps))  # so that adding one rounds little
        found = [self._slopes(x, measured, k, steps[..., k]) for k in range(x.shape[2])]
        return np.where(steps > 0, np.stack(found, axis=3), 0.0)

    def _slopes(self, x: Array, measured: Array, k: int, step: Array, reductions: int = 0) -> Array:
        """In variable k, by a stencil within the box, which shrinks where it is too coarse."""
        below, above = (x - self.box[0])[..., k], (self.box[1] - x)[..., k]
        central = np.minimum(below, above) >= 3 * step
        signed = np.where(above >= below, step, -step)
        nodes, weights, error_weights = (
            np.where(central, one[:, None, None], other[:, None, None])
            for one, other in zip(CENTRAL, ONE_SIDED, strict=True)
        )
        values, moved = np.empty(nodes.shape), x.copy()
        for value, node in zip(values, nodes, strict=True):
            moved[..., k] = x[..., k] + node * signed
            value[:] = self.payoffs(moved, measured)
        changes = (values - values[0]) / signed
        slope, error = (weights * changes).sum(axis=0), abs((error_weights * changes).sum(axis=0))
        round_off = 4 * EPSILON * abs(weights * values).sum(axis=0) / step
        found = np.array([slope, np.where(np.isfinite(slope), error + round_off, np.inf)])
        coarse = ~(error <= round_off + 1e-9 * abs(slope)) & (step > 0)
        if reductions < MAX_STEP_REDUCTIONS and len(n := np.flatnonzero(coarse.any(axis=1))):
            finer = self.take(n)._slopes(x[n], measured[n], k, step[n] / 8, reductions + 1)
            found[:, n] = np.where(coarse[n] & (finer[1] < found[1, n]), finer, found[:, n])
        return found

    def gradient_is_wrong(self, x: Array, measured: Array) -> Array:
        """(games, players): where finite differences contradict `gradient`."""
        slopes, errors = self.differences(x, measured)
        allowed = 100 * errors + 1e-6 * (abs(slopes) + self.slope_scale / self.diameters)
        return (abs(self.gradient(x, measured) - slopes) > allowed).any(axis=2)

    def curvature(self, x: Array, measured: Array) -> Array:
        return self._curvatures[..., 0].copy()

    @cached_property
    @np.errstate(all="ignore")
    def _curvatures(self) -> Array:
        """How fast a gradient changes as all players leave the start, as in `ConvexBatch`."""
        start = self.uniform()
        gradient = self.gradient(start, self.measure(start))
        moved = (start + (x - start) / 100 for x in random_profiles(self))
        rates = [
            _norms(self.gradient(x, self.measure(x)) - gradient) / _norms(x - start) for x in moved
        ]
        if_linear = self.slope_scale / self.diameters**2
        return positive_mean(np.where(np.array(rates) > 1e-9 * if_linear, rates, if_linear))

    # Best responses

    def gauss_seidel_step(self, x: Array, terms: ProximalTerms | None = None) -> Array:
        latest = x.copy()
        for i in range(self.num_players):
            latest[:, i] = self.respond(self.measure(latest), terms, only=i)[:, i]
        return latest

    def respond(
        self, measured: Array, terms: ProximalTerms | None = None, only: int | None = None
    ) -> Array:
        """With `only`, just that player's part is of use."""
        self._check_convexity()
        y, _, doubtful = _descend(self, measured, terms, np.einsum("biis->bis", measured), only)
        for n in self._left_in_doubt(doubtful, y, measured, terms):
            own_terms = terms and ProximalTerms(*(part[[n]] for part in terms))
            y[n] = self.game(n).batch.respond(measured[[n]], own_terms)[0]
        return y

    @np.errstate(all="ignore")
    def payoffs_and_regrets(self, x: Array, measured: Array) -> tuple[Array, Array]:
        """A regret is an upper bound, and is infinite where a cost is undefined."""
        self._check_convexity()
        y, bound, doubtful = _descend(self, measured, None, x)
        if self.formulas.is_analytic:  # a cost may use `abs` just where no sample fell
            doubtful |= self.gradient_is_wrong(y, measured).any(axis=1)
        payoffs, best = self.payoffs(x, measured), self.payoffs(y, measured)
        # A large constant in a cost blurs the difference. By convexity, the tangent bounds it.
        round_off = 2 * EPSILON * (abs(best) + abs(payoffs))
        tangent = np.vecdot(self.gradient(x, measured), y - x)
        allowed = 1e3 * round_off + 1e-7 * (abs(tangent) + self.slope_scale[..., 0])
        doubtful |= (best - payoffs > tangent + allowed).any(axis=1)
        gain = np.fmin(best - payoffs + round_off, tangent) + bound
        alone = self._left_in_doubt(doubtful, y, measured, None)
        if doubtful.any():
            gain[doubtful] = (self.payoffs(y, measured) - payoffs)[doubtful]
        regrets = np.where(np.isfinite(payoffs), np.maximum(gain, 0.0), np.inf)
        for n in alone:
            regrets[n] = self.game(n).batch.payoffs_and_regrets(x[[n]], measured[[n]])[1][0]
        return payoffs, regrets

    @np.errstate(all="ignore")
    def _left_in_doubt(
        self, doubtful: Array, y: Array, measured: Array, terms: ProximalTerms | None
    ) -> list[int]:
        """The games to solve alone. Where players have one variable, `y` is mended in place."""
        if not len(n := np.flatnonzero(doubtful)):
            return []
        games, measured = self.take(n), measured[n]
        if self.formulas.check:
            low, high = map(games.project, games.box)
            games._check_line(measured, low, high, 33)
        if self.action_size > 1:
            return n.tolist()

        def value(point: Array) -> Array:
            payoffs = games.payoffs(point, measured)[..., None]
            if terms is None:
                return payoffs
            pull = terms.tau[n, :, None] / 2 * (point - terms.centre[n]) ** 2
            return payoffs - terms.price[n] * point - pull

        y[n] = golden_section(value, y[n], *games.box)
        return n[~np.isfinite(value(y[n])).all(axis=(1, 2))].tolist()

    def refine(self, x: Array, prices: Array | None = None) -> tuple[Array, Array | None, int]:
        return self.game(0).batch.refine(x, prices)


class ClosedFormBatch(FamilyBatch):
    """Games whose players measure only an aggregate of the others, and respond by a formula."""

    payoffs_and_regrets = BoxActionBatch.payoffs_and_regrets  # which calls `respond`

    def measure(self, x: Array) -> Array:
        return self.formulas.aggregate(x)

    def evaluate(self, name: str, x: Array, measured: Array) -> Array:
        return self.formulas.call(name, x, measured, self.parameters)

    def payoffs(self, x: Array, measured: Array) -> Array:
        return -self.formulas.costs(x, measured, **self.parameters)

    def gradient(self, x: Array, measured: Array) -> Array:
        return -self.formulas.gradients(x, measured, **self.parameters)

    def curvature(self, x: Array, measured: Array) -> Array:
        if self.formulas.curvatures is None:
            return super().curvature(x, measured)
        return self.formulas.curvatures(x, measured, **self.parameters) + np.zeros(x.shape[:2])

    def respond(
        self, measured: Array, terms: ProximalTerms | None = None, only: int | None = None
    ) -> Array:
        self._check_convexity()
        tau = 0.0 if terms is None else terms.tau[..., None]
        bonus = 0.0 if terms is None else tau * terms.centre - terms.price
        return self.project(self.formulas.responses(measured, tau, bonus, **self.parameters))


def _norms(x: Array) -> Array:
    return np.sqrt(_dot(x, x))


def _dot(a: Array, b: Array) -> Array:
    return np.vecdot(a, b)[..., None]


@np.errstate(all="ignore")
def _descend(
    games: FamilyBatch,
    measured: Array,
    terms: ProximalTerms | None,
    start: Array,
    only: int | None = None,
) -> tuple[Array, Array, Array]:
    """The method at the head of this module, for all players or for `only` one.

    Returns:
        The responses, their bounds (games, players), and (games,): where they are in doubt.
    """
    y, whole, all_measured = games.project(start), games, measured
    tau, centre, price = terms or ProximalTerms(np.zeros(y.shape[:2]), y, np.zeros(y.shape))
    tau, players = tau[..., None], np.full(games.num_players, only is None)
    players[only or 0] = True

    def gradient_at(point: Array) -> Array:
        return (price + tau * (point - centre) - games.gradient(point, measured)) * players[:, None]

    gradient = gradient_at(y)
    if (singular := ~np.isfinite(_norms(gradient))).any():  # as a logarithm is on the boundary
        y = np.where(singular, (y + games.uniform()) / 2, y)
        gradient = gradient_at(y)
    step, slack = 1 / (games._curvatures + tau), np.zeros(tau.shape)
    responses, bounds, slopes = y.copy(), np.zeros(tau.shape), gradient.copy()
    doubtful, running, longest = np.zeros(len(y), bool), np.arange(len(y)), step

    for _ in range(MAX_STEPS if y.shape[2] > 1 else MAX_SCALAR_STEPS):
        diameter, steepness, size = games.diameters, _norms(gradient), _norms(y)
        step = np.fmin(step, 1e3 * diameter / steepness)
        move = games.project(np.nan_to_num(y - step * gradient)) - y
        slope, length = _dot(gradient, move), _norms(move)
        bound = np.maximum((length + EPSILON * size) * diameter / step - slope, 0.0)
        bound[steepness == 0] = 0.0
        # On a loose set, a cost varies far more than it does near the strategies that are played.
        variation = games.slope_scale * np.minimum(np.maximum(size, 1.0) / diameter, 1.0) ** 2
        # A long step shows a flat valley, along which the cost varies less by that factor.
        longest = np.fmax(longest, step)
        variation /= np.clip(longest * games._curvatures / 100, 1.0, 1e3)
        done = bound <= TOLERANCE * variation + 1e-13 * steepness * (size + diameter)
        responses[running], bounds[running], slopes[running] = y, bound, gradient
        doubtful[running] = ~done.all(axis=(1, 2))
        unfinished = (~done & np.isfinite(bound)).any(axis=(1, 2))
        if not unfinished.any():
            break

        next_gradient = gradient_at(y + move)
        bend = _dot(next_gradient - gradient, move)
        # By the trapezoidal rule. The cost may rise, by a fading share of what it has fallen.
        change = slope + bend / 2
        accepted = ~done & np.isfinite(bend) & (change <= slack + 8 * EPSILON * steepness * size)
        secant = np.where(bend > 0, length**2 / bend, 100 * step)
        shorter = np.where(np.isfinite(bend), secant.clip(step / 100, step / 2), step / 4)
        step = np.where(done, step, np.where(accepted, secant, shorter))
        slack = np.where(accepted, 0.9 * np.maximum(slack - change, 0.0), slack)
        y, gradient = np.where(accepted, y + move, y), np.where(accepted, next_gradient, gradient)
        if unfinished.mean() <= 0.5:
            games = games.take(np.flatnonzero(unfinished))
            running, measured, tau, centre, price, y, gradient, step, longest, slack = (
                part[unfinished]
                for part in (
                    running,
                    measured,
                    tau,
                    centre,
                    price,
                    y,
                    gradient,
                    step,
                    longest,
                    slack,
                )
            )
    if terms is not None:
        slopes -= terms.price + terms.tau[..., None] * (responses - terms.centre)
    suspect = _falls_below_tangent(whole, responses, all_measured, slopes) & players
    return responses, bounds[..., 0], doubtful | suspect.any(axis=1)


def _falls_below_tangent(games: FamilyBatch, y: Array, measured: Array, slopes: Array) -> Array:
    """(games, players): where a cost is undefined at `y`, or falls below its tangent beside it.

    Then it is not convex there, or `slopes` is no gradient, as where the pieces of a `max` tie.
    """
    move = 1e-3 * (games.inner_profile - y)
    here, beside = -games.payoffs(y, measured), -games.payoffs(y + move, measured)
    allowed = 1e-5 * np.vecdot(abs(slopes), abs(move)) + 1e-12 * abs(here)
    allowed += 1e-10 * games.slope_scale[..., 0]
    return ~np.isfinite(here) | (here + np.vecdot(slopes, move) > beside + allowed)
