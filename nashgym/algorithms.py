"""Every algorithm as an object whose fields are its settings, and the base for your own.

`solve`, `solve_all` and `evaluate` take any of them in place of a method's or a policy's name.

Example:
    >>> import nashgym
    >>> game = nashgym.get_scenario("siso-small-v0").game(0)
    >>> nashgym.solve(game, nashgym.algorithms.Pda(tau=0.1)).converged
    True
"""

from nashgym.solvers.algorithm import Algorithm
from nashgym.solvers.bandit import Bandit
from nashgym.solvers.exponential import Exponential
from nashgym.solvers.gradients import Gradient, Optimistic
from nashgym.solvers.proximal import Apda, Pda
from nashgym.solvers.responses import BestResponse, Damped
from nashgym.solvers.selection import Ptra
from nashgym.solvers.sum_rate import Pricing, Wmmse

__all__ = [
    "Algorithm",
    "Apda",
    "Bandit",
    "BestResponse",
    "Damped",
    "Exponential",
    "Gradient",
    "Optimistic",
    "Pda",
    "Pricing",
    "Ptra",
    "Wmmse",
]
