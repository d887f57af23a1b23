"""The pieces of an interior-point step whose unknown is a stack of Hermitian matrices.

The real coordinates of a Hermitian matrix are the entries of its real plus its imaginary part,
which keeps inner products.
"""

import numpy as np

from nashgym.checks import Array
from nashgym.games.compiled import inlined, kernel
from nashgym.games.mimo.stacks import cholesky, solve_lower, solve_upper

DAMPING = 1e-14  # keeps round-off from steering along directions in which the optimum is not unique


@kernel
def write_reals(hermitian: Array, reals: Array, column: int) -> None:
    size, _, count = hermitian.shape
    for a in range(size):
        for b in range(size):
            for k in range(count):
                reals[a * size + b, column, k] = hermitian[a, b, k].real + hermitian[a, b, k].imag


@kernel
def add_curvature(hessian: Array, p: Array, r: Array) -> None:
    """Add the lower triangle of the map from D to the Hermitian part of `p D r`."""
    size, _, count = p.shape
    for row in range(size * size):
        a, b = row // size, row % size
        for column in range(row + 1):
            c, d = column // size, column % size
            for k in range(count):
                even = p[b, d, k] * r[c, a, k] + p[a, c, k] * r[d, b, k]
                odd = p[a, d, k] * r[c, b, k] - p[b, c, k] * r[d, a, k]
                hessian[row, column, k] += 0.5 * (even.real + odd.imag)


@kernel
def subtract_product(total: Array, scale: float, a: Array, b: Array) -> None:
    """Subtract the Hermitian part of `scale * a b`, for Hermitian `a` and `b`."""
    size, _, count = a.shape
    for i in range(size):
        for j in range(i + 1):
            for m in range(size):
                for k in range(count):
                    both = a[i, m, k] * b[m, j, k] + b[i, m, k] * a[m, j, k]
                    total[i, j, k] -= 0.5 * scale * both
            for k in range(count):
                total[j, i, k] = total[i, j, k].conjugate() if j < i else total[i, i, k].real


@kernel
def _column_dot(a: Array, i: int, b: Array, j: int) -> float:
    total = 0.0
    for row in range(a.shape[0]):
        for k in range(a.shape[2]):
            total += a[row, i, k] * b[row, j, k]
    return total


@inlined
def factorise(hessian: Array, rows: Array, slacks: Array, levels: Array) -> tuple:
    """Eliminate the carriers one by one, which leaves a system with a row for each limit."""
    for row in range(hessian.shape[0]):
        for k in range(hessian.shape[2]):
            hessian[row, row, k] *= 1 + DAMPING
    factor, limits = cholesky(hessian), levels.size
    whitened, border = solve_lower(factor, rows), np.zeros((limits, limits, 1))
    for m in range(limits):
        for n in range(m + 1):
            border[m, n, 0] = _column_dot(whitened, m, whitened, n)
        border[m, m, 0] += slacks[m] / levels[m]
    return factor, whitened, cholesky(border), rows


@inlined
def solve(system: tuple, force: Array, room: Array) -> tuple:
    """The moves of the matrices, the levels and the slacks, and the squared Newton decrement.

    They solve `hessian move + rows rise = force` and `rows^T move - slack / level * rise = room`.
    """
    factor, whitened, border, rows = system
    size, _, count = force.shape
    reals, excess = np.empty((size * size, 1, count)), np.empty((room.size, 1, 1))
    first = reals.shape[1] - 1  # a literal 0 would compile the callees a second time
    write_reals(force, reals, first)
    reals = solve_lower(factor, reals)
    for m in range(room.size):
        excess[m, 0, 0] = _column_dot(whitened, m, reals, first) - room[m]
    rise = solve_upper(border, solve_lower(border, excess)).reshape(-1)
    for m in range(room.size):
        for row in range(size * size):
            for k in range(count):
                reals[row, 0, k] -= rise[m] * whitened[row, m, k]
    decrement = _column_dot(reals, first, reals, first)
    reals = solve_upper(factor, reals)
    move, freed = np.empty((size, size, count), np.complex128), np.empty(room.size)
    for m in range(room.size):
        freed[m] = -_column_dot(rows, m, reals, first)
    for a in range(size):
        for b in range(size):
            for k in range(count):
                here, mirrored = reals[a * size + b, 0, k], reals[b * size + a, 0, k]
                move[a, b, k] = complex(0.5 * (here + mirrored), 0.5 * (here - mirrored))
    return move, rise, freed, decrement


@kernel
def reach(start: Array, move: Array, length: float) -> float:
    """The longest step, up to `length`, that keeps `start + step * move` positive definite."""
    size, _, count = start.shape
    work = np.empty((size, size), np.complex128)
    for k in range(count):
        low, step = 0.0, length
        for _ in range(60):
            definite = True
            for i in range(size):
                for j in range(i + 1):
                    entry = start[i, j, k] + step * move[i, j, k]
                    for m in range(j):  # an LDL factor, with 1 / pivot on its diagonal
                        entry -= work[i, m] * work[j, m].conjugate() * work[m, m].real
                    work[i, j] = entry
                definite = definite and work[i, i].real > 0
                work[i, i] = 1 / work[i, i].real
            low, length = (step, length) if definite else (low, step)
            if length - low <= 1e-3 * length:
                break
            step = 0.5 * (low + length)
        length = low
    return length
