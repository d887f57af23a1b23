"""Works out each player's shape, whether it is complex, and a start at which costs are finite."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.players import Function, Players, evaluate
from nashgym.sets import ConvexSet, Shape

TRIES = 8


class NoStartError(ValueError):
    """The shapes fit, but the functions are undefined wherever they were tried."""


def declared_shape(region: Function) -> Shape | None:
    return region.shape if isinstance(region, ConvexSet) else None


def may_be_complex(region: Function) -> bool:
    return not (isinstance(region, ConvexSet) and region.real_only)


def _inner_point(region: Function, shape: Shape, is_complex: bool) -> Array:
    if isinstance(region, ConvexSet):
        return np.asarray(region.inner_point(shape))
    with np.errstate(all="ignore"):  # a projection may divide by the length of zero
        nearest = evaluate(region, np.zeros(shape, complex if is_complex else float))  # type: ignore[arg-type]
    if nearest is None or (nearest.dtype.kind in "fc" and not np.isfinite(nearest).all()):
        return np.asarray(region(np.ones(shape, complex if is_complex else float)))
    return nearest


def _widened(players: Players, results: Sequence[Array | None], free: Sequence[bool]) -> Players:
    """Adopt what the user's functions return: complex numbers, or more entries than one."""
    shapes, is_complex = list(players.shapes), list(players.is_complex)
    for i, result in enumerate(results):
        if result is not None:
            is_complex[i] |= result.dtype.kind == "c" and may_be_complex(players.sets[i])
            if free[i] and result.size > np.prod(shapes[i]):
                shapes[i] = result.shape
    return replace(players, shapes=tuple(shapes), is_complex=tuple(is_complex))


def _stacked(players: Players, points: Sequence[Array], name: str) -> Array:
    profile = players.stack([players.vector(i, p, name.format(i)) for i, p in enumerate(points)])
    if not np.isfinite(profile).all():
        player = np.isfinite(profile).all(axis=1).argmin()
        raise ValueError(f"{name.format(player)} must be finite, but it holds NaN or infinity.")
    return profile


def discover(players: Players, given: Sequence[Array] | None = None) -> tuple[Players, Array]:
    """The players with their true shapes and types, and the default start.

    Without a `given` profile, a shape that no set declares is a guess, which results correct.
    """
    free = [given is None and declared_shape(region) is None for region in players.sets]
    for _ in range(2 * len(players) + 1):  # one player's type can change another's results
        known = (players.shapes, players.is_complex)
        points = [_inner_point(*args) for args in zip(players.sets, *known, strict=True)]
        players = _widened(players, points, free)
        start = _stacked(players, points, "The result of sets[{}]")
        slopes = [evaluate(gradient, players.unpack(start)) for gradient in players.gradients]  # type: ignore[arg-type]
        players = _widened(players, slopes, free)
        if (players.shapes, players.is_complex) == known:
            break

    rng, radii = np.random.default_rng(0), players.radii(start)
    candidates = [start] + [players.nearby(start, radii, rng) for _ in range(TRIES)]
    if given is not None:
        rows = _stacked(players, given, "x[{}]")
        candidates.insert(1, players.stack([players.project(*row) for row in enumerate(rows)]))
    for candidate in candidates:
        undefined = [
            f"{name}[{i}]"
            for i, own in enumerate(candidate)
            for name, function in (("costs", players.cost), ("gradients", players.gradient))
            if not np.isfinite(function(i, own, candidate)).all()
        ]
        if not undefined:
            return players, candidate
    raise NoStartError(
        f"{undefined[0]} is NaN or infinite at every feasible point that was tried. "
        "Check it, or give a start at which it is finite."
    )
