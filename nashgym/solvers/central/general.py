"""An equilibrium of any game, from its gradient and its projection alone.

Extragradient steps converge on monotone games, bilinear ones included, but slowly. Newton's
method is quick and needs no monotonicity, but can stall. Each takes over from the other, and
random restarts serve games that defeat both.
"""

import numpy as np

from nashgym.checks import Array
from nashgym.games.convex.newton import NEWTON_VARIABLES, newton
from nashgym.solvers.central.search import Search

ROUNDS = 16
EXTRAGRADIENT_STEPS = 300  # a round


class _Field:
    """The game on flat real vectors."""

    def __init__(self, search: Search) -> None:
        self.games, self.like = search.games, search.best

    def flat(self, x: Array) -> Array:
        return np.ascontiguousarray(x).view(float).ravel()

    def profile(self, vector: Array) -> Array:
        return np.ascontiguousarray(vector).view(self.like.dtype).reshape(self.like.shape)

    def project(self, vector: Array) -> Array:
        return self.flat(self.games.project(self.profile(vector)))

    def ascent(self, vector: Array) -> Array:
        x = self.profile(vector)
        return self.flat(self.games.gradient(x, self.games.measure(x)))


def _extragradient(field: _Field, x: Array, rate: float, search: Search) -> tuple[Array, float]:
    """Korpelevich's method, with a step length that follows the local Lipschitz constant."""
    ascent, longest = field.ascent(x), 1e3 * rate
    for _ in range(EXTRAGRADIENT_STEPS if np.isfinite(ascent).all() else 0):
        search.steps += 1
        ahead = field.project(x + rate * ascent)
        moved = np.linalg.norm(ahead - x)
        if moved <= 1e-15 * np.linalg.norm(x):
            break
        ascent_ahead = field.ascent(ahead)
        if rate * np.linalg.norm(ascent_ahead - ascent) <= 0.9 * moved:
            following = field.project(x + rate * ascent_ahead)
            ascent_following = field.ascent(following)
            if np.isfinite(ascent_following).all():
                x, ascent, rate = following, ascent_following, min(1.05 * rate, longest)
                continue
        rate /= 2
    return x, rate


def alternate(search: Search, rng: np.random.Generator) -> None:
    """Take turns of both methods: on one long run, and from a random point near the best."""
    field, games = _Field(search), search.games
    x = field.flat(search.best)
    small = len(x) <= NEWTON_VARIABLES
    rate = 1 / float(games.curvature(search.best, games.measure(search.best)).max())

    def offer_newton(guess: Array, rate: float) -> None:
        found, steps = newton(lambda v: -field.ascent(v), field.project, guess, rate)
        search.steps += steps
        search.offer(field.profile(found))

    for turn in range(ROUNDS):
        x, rate = _extragradient(field, x, rate, search)
        search.offer(field.profile(x))
        if small and not search.polished:
            offer_newton(x, rate)
        for _ in range(min(turn, 4) if small else 0):
            if not search.solved:
                best = field.flat(search.best)
                guess = field.project(best + rng.normal(0, np.abs(best).max() or 1.0, len(x)))
                offer_newton(guess, rate)
        if search.solved:
            return
