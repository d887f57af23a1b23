"""Random numbers for a batch of games, each from the game's own generator."""

from collections.abc import Sequence
from functools import cached_property
from typing import Any

import numpy as np
from numba.typed import List

from nashgym.checks import Array
from nashgym.games.compiled import kernel

Generators = Sequence[np.random.Generator]

WORTH_A_KERNEL = 16  # games; fewer do not repay its compilation


class LastingGenerators(tuple[np.random.Generator, ...]):
    """Generators that serve many episodes, and so repay being handed to a kernel once."""

    @cached_property
    def for_kernels(self) -> Any:
        return List(self)

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (tuple(self),)


def normals(rngs: Generators, shape: tuple[int, ...]) -> Array:
    """One array of standard normals from each game's own generator."""
    values = np.empty((len(rngs), *shape))
    if isinstance(rngs, LastingGenerators) and len(rngs) >= WORTH_A_KERNEL:
        _fill(rngs.for_kernels, values.reshape(len(rngs), -1))
    else:
        for rng, own in zip(rngs, values, strict=True):
            rng.standard_normal(out=own)
    return values


@kernel
def _fill(rngs: Any, values: Array) -> None:
    """Numba draws the very numbers that NumPy does, without a call for each game."""
    for game in range(len(values)):
        rng = rngs[game]
        for n in range(values.shape[1]):
            values[game, n] = rng.standard_normal()
