"""The user's own player-convex game."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from nashgym.checks import Array, numeric_array
from nashgym.games.base import Game
from nashgym.games.convex.batch import ConvexBatch, Member
from nashgym.games.convex.convexity import refuse_nonconvex
from nashgym.games.convex.coupling import linear_limits, read_limits
from nashgym.games.convex.discover import NoStartError, declared_shape, discover, may_be_complex
from nashgym.games.convex.model import Model
from nashgym.games.convex.players import Function, Players
from nashgym.games.convex.verify import verify
from nashgym.sets import Shape
from nashgym.spelling import counted

# What a user's function raises when it is handed arrays of the wrong shape.
_MISFITS = (ValueError, TypeError, IndexError, AttributeError, AssertionError, DeprecationWarning)


def _functions(name: str, functions: Any) -> tuple[Function, ...]:
    if not isinstance(functions, Sequence) or not functions:
        raise ValueError(f"{name} must be a list with one entry a player, got {functions!r:.60}.")
    for i, function in enumerate(functions):
        if not callable(function):
            wanted = "a set from nashgym.sets or a projection" if name == "sets" else "a function"
            raise ValueError(f"{name}[{i}] must be {wanted}, got {function!r:.60}.")
    return tuple(functions)


def _flat(player: int, x: list[Array]) -> Array:
    """Stands in for a gradient that is derived once the shapes are known."""
    return np.zeros_like(x[player])


class ConvexGame(Game):
    """A game in which player i minimises `costs[i](x)`, smooth and convex in `x[i]`, on `sets[i]`.

    A profile `x` is a list of one real or complex array a player, of any shapes. `solve` finds an
    equilibrium. If every set is bounded, the environments and `evaluate` take the game too.

    Where a set declares no shape, the player takes that of its part of the latest start or
    profile; before there is one, that of its gradient, or else a single variable. A player is
    complex if its set allows that and its start, projection or gradient is complex.

    Args:
        costs: For each player, a function from a profile to one real number, in any unit.
        gradients: For each player, a function from a profile to the gradient of its cost in
            `x[i]`, shaped like `x[i]`. For a complex player that is `df/dRe(x) + 1j * df/dIm(x)`,
            which is `2 * df/dconj(x)`. The list, or an entry, may be None to have it derived.
        sets: For each player, a set from `nashgym.sets`, or a function that projects onto a closed
            convex set.
        shared: `(a, b)`, of shapes (limits, variables) and (limits,), for the joint limits
            `a @ x <= b`. The variables are the strategies, flattened and laid end to end, with a
            complex entry as its real and then its imaginary part.
        check: Whether to test the gradients, the projections and convexity at sample points.

    Raises:
        ValueError: If a test fails, a gradient cannot be derived accurately, or no profile
            satisfies the shared limits.

    Example:
        Two firms choose their output, and each earns a margin of 16 less the total.

        >>> import nashgym
        >>> from nashgym.sets import Box
        >>> costs = [lambda x, i=i: x[i] * (x[0] + x[1] - 16) for i in range(2)]
        >>> game = nashgym.ConvexGame(costs, sets=[Box(0, np.inf)] * 2)
        >>> np.ravel(nashgym.solve(game).profile).round(4)
        array([5.3333, 5.3333])
    """

    def __init__(
        self,
        costs: Sequence[Function],
        gradients: Sequence[Function | None] | None = None,
        sets: Sequence[Function] | None = None,
        *,
        shared: tuple[ArrayLike, ArrayLike] | None = None,
        check: bool = True,
    ) -> None:
        if sets is None:
            raise ValueError(
                "sets is missing: call ConvexGame(costs, gradients, sets), or "
                "ConvexGame(costs, sets=sets) to have the gradients derived."
            )
        costs, sets = _functions("costs", costs), _functions("sets", sets)
        given = [None] * len(costs) if gradients is None else gradients
        self._underived: list[int] = []
        if isinstance(given, Sequence):
            self._underived = [i for i, gradient in enumerate(given) if gradient is None]
            given = [partial(_flat, i) if g is None else g for i, g in enumerate(given)]
        gradients = _functions("gradients", given)
        if not len(costs) == len(gradients) == len(sets):
            raise ValueError(
                "Expected one cost, gradient and set a player, "
                f"got {len(costs)}, {len(gradients)} and {len(sets)}."
            )
        self._check = check
        self._limits = None if shared is None else read_limits(shared)
        self._batch: ConvexBatch | None = None
        self._players = Players(costs, gradients, sets, (), (False,) * len(sets))
        self._obstacle = ""
        for guess in ((1,), ()):
            try:
                found = self._discover(self._shapes([guess] * len(sets)))
            except ValueError as error:
                declared = all(declared_shape(region) is not None for region in sets)
                if declared and not isinstance(error, NoStartError):
                    raise
                self._obstacle = self._obstacle or str(error)
            else:
                self._adopt(*found)
                break

    def _shapes(self, otherwise: Sequence[Shape]) -> tuple[Shape, ...]:
        declared = map(declared_shape, self._players.sets)
        return tuple(b if a is None else a for a, b in zip(declared, otherwise, strict=True))

    def _discover(
        self, shapes: tuple[Shape, ...], given: list[Array] | None = None
    ) -> tuple[Players, Array]:
        is_complex = self._players.is_complex if given is None else self._complex_with(given)
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("error", DeprecationWarning)  # float() of a 1-d array
                return discover(replace(self._players, shapes=shapes, is_complex=is_complex), given)
        except NoStartError:
            raise
        except _MISFITS as error:
            raise ValueError(
                f"The game cannot be evaluated on strategies of shapes {list(shapes)}. "
                f"{type(error).__name__}: {error}"
            ) from error

    def _complex_with(self, given: list[Array]) -> tuple[bool, ...]:
        players = self._players
        return tuple(
            known or (may_be_complex(region) and part.dtype.kind == "c")
            for known, region, part in zip(players.is_complex, players.sets, given, strict=True)
        )

    def _adopt(self, players: Players, start: Array) -> None:
        model = Model(players, start, self._underived)
        if self._check:
            verify(model.players, start, model.radii)
            refuse_nonconvex(model)
        shared = None if self._limits is None else linear_limits(model, *self._limits)
        self._batch = ConvexBatch([Member(model, self)], shared)
        self._players = players

    @property
    def batch(self) -> ConvexBatch:  # type: ignore[override]
        if self._batch is None:
            raise ValueError(
                f"{self._obstacle.rstrip('.')}. If those are not the players' shapes, pass "
                "start=[...] with one array a player, or use sets that declare their shapes."
            )
        return self._batch

    def __repr__(self) -> str:
        return f"ConvexGame({counted(self.num_players, 'player')})"

    @property
    def num_players(self) -> int:
        return len(self._players)

    def _parts(self, x: Any, name: str) -> list[Array]:
        listed = isinstance(x, list | tuple) or (isinstance(x, np.ndarray) and x.ndim > 0)
        if not listed or len(x) != self.num_players:
            got = f"{len(x)} entries" if listed else f"{x!r:.60}"
            raise ValueError(
                f"{name} must be a list of {self.num_players} arrays, one a player, got {got}."
            )
        parts = [numeric_array(f"{name}[{i}]", part, complex) for i, part in enumerate(x)]
        return [p if np.iscomplexobj(part) else p.real for p, part in zip(parts, x, strict=True)]

    def _fit(self, parts: list[Array]) -> None:
        """Take from a profile the shapes and types that the sets leave open."""
        players, shapes = self._players, self._shapes([part.shape for part in parts])
        same_types = self._complex_with(parts) == players.is_complex
        if shapes == players.shapes and same_types:
            return
        try:
            found = self._discover(shapes, parts)
        except ValueError:
            # Plain numbers may stand for arrays of one entry, and the reverse.
            old, new = ([math.prod(s) for s in both] for both in (players.shapes, shapes))
            if old != new or not same_types:
                raise
        else:
            self._adopt(*found)

    def pack(self, x: Any, name: str = "x") -> Array:
        parts = self._parts(x, name)
        if name in ("x", "start"):  # never a price or a gradient, which come in mid-run
            self._fit(parts)
        players = self.batch.like.players
        for i, part in enumerate(parts):
            if not players.is_complex[i] and np.abs(part.imag).sum() > 1e-9 * np.abs(part).sum():
                raise ValueError(
                    f"{name}[{i}] must be real, like player {i}'s strategy, got complex numbers. "
                    "Ball, PSD and your own projection hold complex points."
                )
        vectors = [players.vector(i, part, f"{name}[{i}]") for i, part in enumerate(parts)]
        return players.stack(vectors)[None]

    def unpack(self, x: Array) -> list[Array]:
        return self.batch.like.players.unpack(x)

    def costs(self, x: Any) -> Array:
        """Each player's cost at the profile `x`, (players,); infinite where it is undefined."""
        packed = self.pack(x)
        return -self.batch.payoffs(packed, self.batch.measure(packed))[0]

    def project(self, x: Any) -> list[Array]:
        """The profile nearest to `x` in the players' own sets. It may break a shared limit."""
        packed = self.pack(x)  # first, since it may settle the shapes
        return self.unpack(self.batch.project(packed)[0])
