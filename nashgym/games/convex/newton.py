"""Newton's method for a variational inequality that is known only through two functions."""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array

NEWTON_STEPS = 40
NEWTON_VARIABLES = 600  # the most worth trying, since each costs one evaluation a step

Map = Callable[[Array], Array]


def newton(gradient: Map, project: Map, x: Array, rate: float) -> tuple[Array, int]:
    """Seek `x = project(x - rate * gradient(x))`; return a feasible point and the steps taken.

    This is Levenberg and Marquardt's method on Robinson's normal map, which asks for gradients
    only at feasible points. It may stall, so the caller judges the result.
    """

    def normal_map(z: Array) -> Array:
        feasible = project(z)
        return z - feasible + rate * gradient(feasible)

    z = x - rate * gradient(x)
    if not np.isfinite(z).all():
        return x, 0
    residual, damping, steps = normal_map(z), 1e-4, 0
    while steps < NEWTON_STEPS and damping < 1e4:
        size, width = np.linalg.norm(residual), 1e-7 * (np.abs(z).max() or 1.0)
        if not size > 1e-8 * width:
            break
        steps += 1
        jacobian = np.array([normal_map(z + e) - residual for e in width * np.eye(len(z))]).T
        if not np.isfinite(jacobian).all():
            break
        left, values, right = np.linalg.svd(jacobian / width)
        while damping < 1e4:
            trial = z - right.T @ (values / (values**2 + damping) * (left.T @ residual))
            trial_residual = normal_map(trial)
            if np.linalg.norm(trial_residual) < size:
                z, residual, damping = trial, trial_residual, max(damping / 30, 1e-20)
                break
            damping *= 10
    return project(z), steps
