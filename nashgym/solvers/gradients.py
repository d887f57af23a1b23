"""Rules that follow each player's own gradient."""

from dataclasses import dataclass

from nashgym.checks import Array, real_number
from nashgym.games.base import GameBatch
from nashgym.solvers.algorithm import BuiltIn
from nashgym.solvers.schedules import per_player


@dataclass(kw_only=True)
class Gradient(BuiltIn):
    """Iterative Tikhonov regularisation (Yin, Shanbhag and Mehta)."""

    step: float | None = None
    regularisation: float | None = None

    name = "gradient"

    def __post_init__(self) -> None:
        if self.step is not None:
            real_number("step", self.step, 0, above=True)
        if self.regularisation is not None:
            real_number("regularisation", self.regularisation, 0)

    def start(self, games: GameBatch, x: Array, measured: Array) -> None:
        curvature = games.curvature(x, measured)
        self.steps, self.drags = 0.5 / curvature, 1e-3 * curvature
        if self.step is not None:
            self.steps[:] = self.step
        if self.regularisation is not None:
            self.drags[:] = self.regularisation
        self.rounds = 0

    def round(self, games: GameBatch, x: Array, measured: Array) -> Array:
        self.rounds += 1
        drag = per_player(self.drags, x) * self.rounds**-0.49 * x
        step = per_player(self.steps, x) * self.rounds**-0.4
        return games.project(x + step * (games.gradient(x, measured) - drag))
