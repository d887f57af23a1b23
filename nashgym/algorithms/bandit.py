"""Learning from payoffs alone, by simultaneous perturbation stochastic approximation (Spall).

With s a vector of random signs, a player tries `angles + radius * s`, then `angles - radius * s`:

    angles <- angles + step * s * (first payoff - second payoff) / (recent RMS of that difference)

An action is the sine of the angles, so a perturbation at its bounds costs only its square.
"""

from dataclasses import dataclass

import numpy as np

from nashgym.algorithms.base import BuiltIn
from nashgym.checks import Array, real_number
from nashgym.games.base import GameBatch

DECAY_PAIRS = 100  # pairs of rounds after which the step and the radius start to fall
STEP_DECAY, RADIUS_DECAY = 0.5, 0.35
RMS_WEIGHT = 0.05  # the weight of a new payoff difference in the running mean square
DRAWN_AHEAD = 16  # directions drawn at once, since a draw for each game in each round is slow


@dataclass(kw_only=True)
class Bandit(BuiltIn, trusted=True):
    """Each player learns from its own payoffs alone, by trying small changes to its action.

    It plays a random perturbation of its action and then the opposite one, and steps towards
    whichever paid more, by the difference over the recent size of such differences. Step and
    perturbation shrink as play goes on. It needs thousands of rounds to come within 1%, so give
    `solve` a loose `tol`.

    Args:
        step: The typical length of the first steps. An action's entries are sines, and both
            settings are in radians.
        radius: The first size of the perturbation of each entry.

    Example:
        >>> import nashgym
        >>> game = nashgym.get_scenario("siso-small-v0").game(0)
        >>> nashgym.solve(game, nashgym.algorithms.Bandit(), tol=0.02, seed=0).converged
        True
    """

    step: float = 0.2
    radius: float = 0.2

    name = "bandit"
    knows = "its own payoffs"
    price_speed = 0.01
    advice = "Learning from payoffs alone is slow: raise tol or max_iterations."

    def __post_init__(self) -> None:
        real_number("step", self.step, 0, above=True)
        real_number("radius", self.radius, 0, 1, above=True)

    def start(self, games: GameBatch, x: Array, measured: Array) -> None:
        actions = games.encode(x)
        # Equal power has many actions, and the middle one leaves the most room to explore.
        actions[(x == games.uniform()).reshape(len(x), -1).all(axis=1)] = 0.0
        self.angles = np.arcsin(actions.astype(float))
        self.first_payoffs, self.mean_square = np.zeros((2, *x.shape[:2]))
        self.rngs = self.run.streams()
        self.signs: Array = np.empty((len(x), 0))
        self.rounds = -1

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        return games.decode(self.next_actions(games.payoffs(x, measured)))

    def next_actions(self, payoffs: Array) -> Array:
        """Actions (games, players, size) in [-1, 1], given the payoffs of the last ones."""
        if self.rounds % 2 == 0:
            self.first_payoffs = payoffs.copy()
        elif self.rounds > 0:
            self._climb(self.first_payoffs - payoffs)
        self.rounds += 1
        if self.rounds % (2 * DRAWN_AHEAD) == 0:
            shape = (DRAWN_AHEAD, *self.angles.shape[1:])
            bits = [rng.integers(2, size=shape, dtype=np.int8) for rng in self.rngs]
            self.signs = 2 * np.array(bits) - 1
        self.direction = self.signs[:, self.rounds // 2 % DRAWN_AHEAD]
        self.decay_time = 1 + self.rounds // 2 / DECAY_PAIRS
        radius = self.radius * self.decay_time**-RADIUS_DECAY
        return np.sin(self.angles + (-1) ** self.rounds * radius * self.direction)

    def _climb(self, gain: Array) -> None:
        self.mean_square += max(RMS_WEIGHT, 2 / (self.rounds + 1)) * (gain**2 - self.mean_square)
        gain /= np.sqrt(np.where(self.mean_square > 0, self.mean_square, 1.0))
        step = self.step * self.decay_time**-STEP_DECAY / np.sqrt(self.angles.shape[2])
        self.angles += step * gain[..., None] * self.direction
