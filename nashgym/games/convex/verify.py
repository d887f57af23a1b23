"""Checks the user's projections, and the user's gradients against the costs, at a few points."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.players import Derived, Players

SAMPLES = 6
WIDTH = 1e-3  # of a finite difference, as a fraction of the way between two feasible points
TOLERANCE = 1e-4
CONVENTION = (
    " The gradient in a complex x is df/dRe(x) + 1j * df/dIm(x), which is 2 * df/dconj(x): "
    "for abs(x) ** 2 it is 2 * x."
)
# Each usual mistake is the factor that mends it.
MISTAKES = {
    1.0: "",
    2.0: "too small by a factor of 2",
    0.5: "too large by a factor of 2",
    -1.0: "of the wrong sign (costs are minimised)",
}
_NODES = np.array([-2, -1, 1, 2, -1.57, -0.61, 0.13, 0.74, 1.39])
_POWERS = np.vander(_NODES, 4)
_OFF_A_CUBIC = np.eye(len(_NODES)) - _POWERS @ np.linalg.pinv(_POWERS)


def _sample(players: Players, i: int, here: Array, there: Array) -> list[float]:
    """Along a feasible line: the cost's slope, its error, and what the gradient says of it."""
    middle = (players.own(i, here) + players.own(i, there)) / 2
    line = players.own(i, there) - players.own(i, here)
    costs = np.array([players.cost(i, middle + n * WIDTH * line, here) for n in _NODES])
    narrow, wide = (costs[2] - costs[1]) / (2 * WIDTH), (costs[3] - costs[0]) / (4 * WIDTH)
    before, slope, after = (players.gradient(i, middle + n * line, here) for n in (-0.5, 0, 0.5))
    size = np.abs([before, slope, after]).max(axis=0) @ np.abs(line)
    round_off = 1e-15 * (np.abs(costs).max() + np.abs(slope) @ np.abs(middle)) / WIDTH
    # Large terms that cancel inside the cost leave more round-off than its size suggests.
    round_off += np.abs(_OFF_A_CUBIC @ (costs - costs[0])).max() / WIDTH
    # A sharp bend within the differences misleads both alike, but shows in the gradients.
    ends = [players.gradient(i, middle + n * WIDTH * line, here) for n in (-2, 2)]
    bend = abs((ends[0] + ends[1] - 2 * slope) @ line)
    error = 4 * abs(wide - narrow) + bend + 4 * round_off + TOLERANCE * size
    conjugate = slope.view(complex).conj().view(float) if players.is_complex[i] else slope
    return [narrow, error, slope @ line, conjugate @ line]


def _mistake(slope: Array, error: Array, claimed: Array, conjugated: Array) -> str | None:
    """What is wrong with the gradient, in words, or None if nothing is."""
    for values, prefix in ((claimed, []), (conjugated, ["conjugated"])):
        for factor, words in MISTAKES.items():
            if (np.abs(factor * values - slope) <= error).all():
                faults = prefix + [words] * bool(words)
                return f"it is {' and '.join(faults)}" if faults else None
    worst = (np.abs(claimed - slope) - error).argmax()
    return (
        f"along one direction it gives the slope {claimed[worst]:.6g}, "
        f"but the cost's is {slope[worst]:.6g}"
    )


def verify(players: Players, start: Array, radii: Array) -> None:
    rng = np.random.default_rng(0)
    points = [players.nearby(start, radii, rng) for _ in range(2 * SAMPLES)]
    pairs = list(zip(points[::2], points[1::2], strict=True))
    for i in range(len(players)):
        for point in points[:2]:
            own = players.own(i, point)
            if not np.linalg.norm(players.project(i, own) - own) <= 1e-4 * radii[i]:
                raise ValueError(
                    f"sets[{i}] must return the nearest point of a convex set, but it moves a "
                    "point that lies between two of its own results."
                )
        if isinstance(players.gradients[i], Derived):
            continue
        with np.errstate(all="ignore"):
            samples = np.array([_sample(players, i, *pair) for pair in pairs])
        slope, error, claimed, conjugated = samples[np.isfinite(samples).all(axis=1)].T
        if mistake := _mistake(slope, error, claimed, conjugated):
            raise ValueError(
                f"gradients[{i}] is not the gradient of costs[{i}] in x[{i}], of shape "
                f"{players.shapes[i]}: {mistake}.{CONVENTION * players.is_complex[i]}"
            )
