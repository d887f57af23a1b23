"""`ConvexFamily`: a user's convex game, drawn for each episode and computed in batches."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from itertools import islice, pairwise
from typing import Any

import numpy as np

from nashgym.checks import Array, read_only
from nashgym.games.box_actions import random_profiles
from nashgym.games.convex.family import FamilyBatch, Formula, Formulas
from nashgym.games.convex.gradients import ComplexStep
from nashgym.games.convex.kinks import KinkError
from nashgym.scenarios.base import EpisodeState, Scenario
from nashgym.sets import Box, ConvexSet

# A prime, so that a parameter's axis of games is unlikely to pass for another axis.
CHECKED_DRAWS = 31


class ConvexFamily(Scenario):
    """Convex games with the same formulas, whose parameters are drawn for each episode.

    Each player minimises a cost that is smooth and convex in its own strategy. The formulas are
    written once, in NumPy, for a batch of games. A family works wherever a scenario does.

    Args:
        costs: `costs(x, **parameters)` gets `x` as (games, players, size), and each parameter with
            the games first. It returns (games, players), with NaN or infinity where undefined.
        gradients: Has the same arguments, and returns each player's gradient in its own strategy,
            shaped like `x`. By default it is derived, which is slower.
        sets: One bounded set from `nashgym.sets` for each player, all of one shape. For bounds
            that are drawn, a function of the parameters that returns one `Box` shaped like `x`.
        draw: A function from a NumPy generator to one game's parameters, as a dict of arrays.
        name, description: What tables and listings show.
        check: Whether to test the formulas on the first draws, and convexity on every one.
        prepare: A function of a batch's drawn parameters that returns those that the formulas get.
        aggregate: `aggregate(x)` is all that each player's cost needs of the others, as (games,
            players, ...). `costs` and `gradients` then take it as a second argument, `others`.
        responses: With those three, `responses(others, tau, bonus, **parameters)` is the closed
            form of the y that minimises `cost - <bonus, y> + tau / 2 * |y|^2` within the set.
        curvatures: With `aggregate`, `curvatures(x, others, **parameters)` is each cost's typical
            second derivative, (games, players), from which the algorithms take their step sizes.

    Raises:
        ValueError: If a cost is not convex, a gradient is wrong, or a formula mixes the games.
            A later draw that is not convex raises it at its first regret or best response.

    Example:
        Three firms choose their output, in a market whose size is drawn.

        >>> from nashgym.sets import Box
        >>> def costs(x, demand):
        ...     return x[..., 0] * (x.sum(axis=1) - demand[:, None])
        >>> markets = nashgym.ConvexFamily(
        ...     costs, sets=[Box(0, 10, 1)] * 3, draw=lambda rng: {"demand": rng.uniform(12, 20)}
        ... )
        >>> np.ravel(nashgym.solve(markets.game(seed=0)).profile).round(3)
        array([4.274, 4.274, 4.274])
    """

    def __init__(
        self,
        costs: Formula,
        gradients: Formula | None = None,
        sets: Sequence[ConvexSet] | Formula | None = None,
        draw: Callable[[np.random.Generator], dict[str, Any]] | None = None,
        *,
        name: str | None = None,
        description: str = "A family of convex games.",
        check: bool = True,
        prepare: Formula | None = None,
        aggregate: Formula | None = None,
        responses: Formula | None = None,
        curvatures: Formula | None = None,
    ) -> None:
        closed_forms: dict[str, Any] = {
            "aggregate": aggregate,
            "responses": responses,
            "curvatures": curvatures,
        }
        optional = {"gradients": gradients, "prepare": prepare, **closed_forms}
        for role, function in {"costs": costs, "draw": draw, **optional}.items():
            if not callable(function) and not (function is None and role in optional):
                raise ValueError(f"{role} must be a function, got {function!r:.60}.")
        if any(closed_forms.values()) and not (gradients and aggregate and responses):
            raise ValueError("Closed forms need gradients, aggregate and responses, all three.")
        self.name = name or getattr(costs, "__name__", "family").strip("<>")
        self.description, self._prepare = description, prepare
        self._draw: Formula = draw  # type: ignore[assignment]
        rngs = [np.random.default_rng(seed) for seed in range(CHECKED_DRAWS)]
        parameters = self._parameters(rngs)
        formulas = Formulas(costs, gradients, _checked_sets(sets, parameters), **closed_forms)
        self.formulas = _with_shapes(formulas, {k: v[:1] for k, v in parameters.items()})
        games = self.formulas.batch(parameters, CHECKED_DRAWS)
        if check:
            _check_independence(games)
        if self.formulas.is_analytic and _wrong_gradients(games).any():
            self.formulas = games.formulas = replace(self.formulas, is_analytic=False)
        if check:
            _check_formulas(games)
            self.formulas = replace(self.formulas, check=True)

    def _parameters(self, rngs: Sequence[np.random.Generator]) -> dict[str, Array]:
        drawn = [self._draw(rng) for rng in rngs]
        keys = drawn[0].keys() if isinstance(drawn[0], dict) else None
        for one in drawn:
            if not isinstance(one, dict) or one.keys() != keys:
                raise ValueError(
                    f"draw must return a dict of arrays, with unchanging keys, got {one!r:.60}."
                )
        parameters = {key: _stacked(key, [one[key] for one in drawn]) for key in drawn[0]}
        return self._prepare(**parameters) if self._prepare else parameters

    def start(self, rngs: Sequence[np.random.Generator], held_out: bool = False) -> EpisodeState:
        return EpisodeState(self.formulas.batch(self._parameters(rngs), len(rngs)))


def _stacked(key: str, values: list[Any]) -> Array:
    try:
        array = np.array(values)
    except ValueError:
        raise ValueError(f"draw must give {key!r} the same shape in every game.") from None
    if not isinstance(key, str) or array.dtype.kind not in "biufc" or np.isnan(array).any():
        raise ValueError(f"draw must give names and numbers, got {key!r}: {values[0]!r:.60}.")
    return read_only(array)


def _checked_sets(sets: Any, parameters: Mapping[str, Array]) -> Sequence[ConvexSet] | Formula:
    if callable(sets) and not isinstance(sets, ConvexSet):
        box = sets(**parameters)
        shape = box.shape if isinstance(box, Box) else None
        if not shape or len(shape) != 3 or shape[0] != CHECKED_DRAWS:
            raise ValueError(
                "As a function, sets must return one Box whose bounds have the shape (games, "
                f"players, size), got {shape or box!r:.60} for {CHECKED_DRAWS} games."
            )
        return sets
    if not (isinstance(sets, Sequence) and sets and all(isinstance(s, ConvexSet) for s in sets)):
        raise ValueError(
            "sets must be a list with one set from nashgym.sets a player, such as "
            f"[Box(0, 1, shape=6)] * 4, got {sets!r:.60}."
        )
    if len({one.shape for one in sets}) > 1:
        raise ValueError(f"The sets must all have one shape, got {[one.shape for one in sets]}.")
    return tuple(sets)


def _with_shapes(formulas: Formulas, first: Mapping[str, Array]) -> Formulas:
    """The formulas, with what `ConvexGame` infers from the first draw."""
    game = formulas.game(first)
    if game.shape_error:
        raise ValueError(f"{game.shape_error} Give each set its shape, and check the formulas.")
    batch = game.batch
    players, derived = batch.template.players, batch.template.players.numerical_gradients.values()
    if len({*players.is_complex}) > 1:
        raise ValueError("The players of a family must be all real or all complex.")
    if formulas.aggregate and (players.is_complex[0] or len(players.shapes[0]) != 1):
        raise ValueError("Closed forms need strategies that are real vectors.")
    return replace(
        formulas,
        shape=players.shapes[0],
        is_complex=players.is_complex[0],
        corners=tuple(corner[0] for corner in batch.box),
        start=batch.template.start,
        is_analytic=bool(derived) and all(isinstance(one, ComplexStep) for one in derived),
    )


@np.errstate(all="ignore")
def _check_independence(games: FamilyBatch) -> None:
    """Each formula must give a game the same result in a batch as alone."""
    rng = np.random.default_rng(0)
    x = (games.uniform() + games.decode(rng.uniform(-1, 1, games.box[0].shape))) / 2
    alone = [(games.take(n), x[n]) for n in np.arange(games.num_games)[:, None]]
    for name in ("costs", "gradients") if games.formulas.gradients else ("costs",):
        apart = np.concatenate([one.evaluate(name, y, one.measure(y)) for one, y in alone])
        advice = "The games are the first axis of x and of every parameter: keep them apart."
        try:
            together = games.evaluate(name, x, games.measure(x))
        except (ValueError, TypeError, IndexError) as error:
            raise ValueError(
                f"{name} works on one game, but not on {games.num_games} together. {advice} "
                f"{type(error).__name__}: {error}"
            ) from error
        size = np.abs(apart).max(where=np.isfinite(apart), initial=0.0)
        if not np.allclose(together, apart, rtol=0, atol=1e-10 * size, equal_nan=True):
            raise ValueError(
                f"{name} mixes the games of a batch, or is random: a game's result changes when "
                f"it is alone. {advice} Look for a sum, mean or norm without an axis."
            )


def _interior_profiles(games: FamilyBatch, count: int) -> list[Array]:
    return [0.9 * x + 0.1 * games.uniform() for x in islice(random_profiles(games), count)]


def _wrong_gradients(games: FamilyBatch) -> Array:
    """(games,): where finite differences contradict a gradient, within the sets."""
    profiles = _interior_profiles(games, 3)
    return np.any([games.gradient_is_wrong(x, games.measure(x)) for x in profiles], axis=(0, 2))


@np.errstate(all="ignore")
def _check_formulas(games: FamilyBatch) -> None:
    """Run `ConvexGame`'s checks on the first draw, and on those that a quick test suspects."""
    rises = []
    for x, y in pairwise(_interior_profiles(games, 16)):
        others = games.measure(x)
        rises.append(np.vecdot(games.gradient(y, others) - games.gradient(x, others), y - x))
    rise = np.nan_to_num(rises / games.slope_scale[..., 0]).max(axis=(0, 2))
    suspects = {0, rise.argmax() if rise.max() > 1e-6 else 0, _wrong_gradients(games).argmax()}
    for seed in sorted(suspects):
        one = games.take(np.array([seed]))
        try:
            checked = games.formulas.game(one.parameters, check=True).batch
        except ValueError as error:
            raise ValueError(
                f"In the game of seed {seed}, where [i] means player i's part: {error}"
            ) from error
        if games.formulas.responses:
            x = _interior_profiles(one, 1)[0]
            try:
                ours, true = (g.payoffs_and_regrets(x, g.measure(x))[1] for g in (one, checked))
            except KinkError:  # only the closed form can find such a best response
                continue
            if not np.allclose(ours, true, rtol=1e-6, atol=1e-6 * true.max()):
                raise ValueError(
                    f"aggregate and responses give the regrets {ours[0]} in the game of seed "
                    f"{seed}, where the costs give {true[0]}."
                )
