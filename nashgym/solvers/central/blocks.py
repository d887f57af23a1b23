"""Algebra on stacks of small matrices, with short cuts for the 1 x 1 blocks of a SISO game."""

import numpy as np

from nashgym.checks import Array


def adjoint(a: Array) -> Array:
    return a.conj().swapaxes(-1, -2)


def product(a: Array, b: Array) -> Array:
    return a * b if a.shape[-1] == 1 else a @ b


def sandwich(outer: Array, inner: Array) -> Array:
    return product(product(outer, inner), adjoint(outer))


def hermitian(a: Array) -> Array:
    return a if a.shape[-1] == 1 else (a + adjoint(a)) / 2


def eigenvalues(a: Array) -> Array:
    return a[..., 0].real if a.shape[-1] == 1 else np.linalg.eigvalsh(a)


def whitener(a: Array) -> Array:
    """R with `R a R^H = I`. Raises LinAlgError unless `a` is positive definite."""
    if a.shape[-1] > 1:
        return np.linalg.inv(np.linalg.cholesky(a))
    if not a.real.min() > 0:
        raise np.linalg.LinAlgError("not positive definite")
    return 1 / np.sqrt(a.real)


def coordinates(a: Array) -> Array:
    """The d * d real coordinates of Hermitian d x d matrices, in an orthonormal basis."""
    real = a.real + a.imag if a.dtype.kind == "c" else a
    return real.reshape(*a.shape[:-2], a.shape[-1] ** 2)


def matrices(vectors: Array, like: Array) -> Array:
    """The inverse of `coordinates`, for matrices of the size and type of those in `like`."""
    square = vectors.reshape(vectors.shape[:-1] + like.shape[-2:])
    return hermitian(square * (1 + 1j) if like.dtype.kind == "c" else square)


def operator(left: Array, right: Array) -> Array:
    """The matrix, in `coordinates`, of X -> the Hermitian part of `left X right^H`."""
    size = left.shape[-1]
    if size == 1:
        return (left * right.conj()).real
    terms = left[..., :, None, :, None] * right.conj()[..., None, :, None, :]
    if left is not right:
        terms = (terms + terms.conj().swapaxes(-1, -2).swapaxes(-3, -4)) / 2
    real = terms.real + terms.imag.swapaxes(-1, -2)
    return real.reshape(*left.shape[:-2], size**2, size**2)
