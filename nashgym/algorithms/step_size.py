"""Step sizes that each player adapts from its own moves alone.

With c the cosine of the angle between a player's move and its last one,

    step <- step * exp(rate * c),  where rate is 0.8 if c < 0 and otherwise 0.2.

This is a smooth form of Kesten's rule, which shortens the step whenever the direction reverses
(H. Kesten, "Accelerated stochastic approximation").
"""

import math

import numpy as np

from nashgym._numba.compile import dense, lean_kernel
from nashgym.algorithms.base import PerGameState
from nashgym.checks import Array
from nashgym.linalg import per_player

SHRINK_RATE, GROWTH_RATE = 0.8, 0.2
SMALLEST = 0.25  # the least step is this times the initial one, over the number of players


class AdaptiveStepSize(PerGameState):
    """A step size for each player, which falls when the player turns back and then recovers.

    Players that move at once overshoot together, the more so the more of them there are: at a
    shared receiver, a share of the way to the best response above 2 / players diverges.

    Args:
        x: An array shaped like the moves.
        initial, largest: The first step size, and the bound on later ones.
        max_players: With more players than this, the first step size falls in proportion.
    """

    def __init__(
        self, x: Array, initial: float, largest: float, max_players: float = math.inf
    ) -> None:
        players = x.shape[1]
        self.values = np.full(x.shape[:2], initial * min(1.0, max_players / players))
        self.smallest, self.largest = SMALLEST * initial / players, largest
        self.last_move = _as_reals(np.zeros_like(x))
        # Fading turns moves too. A cosine above `-cosine_margin` does not count as a reversal.
        self.cosine_margin = 0.0

    def update(self, move: Array) -> Array:
        """The step sizes, shaped to multiply `move`, which is each player's intended move."""
        moves, self.values = (_as_reals(move), self.last_move), self.values.copy()
        _adapt(*moves, self.cosine_margin, self.smallest, float(self.largest), self.values)
        self.last_move = moves[0]
        return per_player(self.values, move)


def _as_reals(x: Array) -> Array:
    """(games, players, entries), with real and imaginary parts interleaved."""
    reals = dense(x, x.shape, complex if x.dtype.kind == "c" else float).view(float)
    return reals.reshape(*x.shape[:2], -1)


@lean_kernel
def _adapt(
    move: Array, last: Array, margin: float, smallest: float, largest: float, steps: Array
) -> None:
    for b in range(move.shape[0]):
        for i in range(move.shape[1]):
            product = square = last_square = 0.0
            for n in range(move.shape[2]):
                product += move[b, i, n] * last[b, i, n]
                square += move[b, i, n] * move[b, i, n]
                last_square += last[b, i, n] * last[b, i, n]
            lengths = math.sqrt(square) * math.sqrt(last_square)
            cosine = (product / (lengths if lengths > 0 else 1.0) + margin) / (1 - margin)
            factor = math.exp((SHRINK_RATE if cosine < 0 else GROWTH_RATE) * cosine)
            steps[b, i] = min(max(steps[b, i] * factor, smallest), largest)
