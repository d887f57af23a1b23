"""Hermitian matrices as real vectors whose dot product is the matrices' own."""

import math
from functools import cache

import numpy as np

from nashgym.checks import Array


@cache
def entry_scales(antennas: int) -> Array:
    """What turns an observation's entries into such a vector: it lists each pair once."""
    return np.where(np.eye(antennas), 1.0, math.sqrt(2)).ravel()


@cache
def basis(antennas: int) -> Array:
    """Row n is the flattened matrix that entry n stands for, in the observations' order."""
    matrices = np.zeros((antennas,) * 4, complex)
    for i, j in np.ndindex(antennas, antennas):
        entry = 1.0 if j >= i else 1j
        matrices[i, j, i, j], matrices[i, j, j, i] = entry, np.conj(entry)
    return matrices.reshape(antennas**2, -1) / entry_scales(antennas)[:, None]


def as_matrices(vectors: Array) -> Array:
    antennas = math.isqrt(vectors.shape[-1])
    return (vectors @ basis(antennas)).reshape(*vectors.shape[:-1], antennas, antennas)


def as_vectors(matrices: Array) -> Array:
    flat = matrices.reshape(*matrices.shape[:-2], -1)
    return (flat @ basis(matrices.shape[-1]).conj().T).real


def mean_eigenvalue(vectors: Array) -> Array:
    antennas = math.isqrt(vectors.shape[-1])
    return vectors[..., 0] if antennas == 1 else vectors[..., :: antennas + 1].mean(-1)


def identity(antennas: int) -> Array:
    return np.eye(antennas).ravel()
