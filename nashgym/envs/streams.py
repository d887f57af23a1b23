"""The random generators of a batch: one a game for its channels, and others that move nothing."""

from collections.abc import Iterable, Sequence

import numpy as np

from nashgym.checks import Array, whole_number

Generators = Sequence[np.random.Generator]

NOISE_STREAM, UPDATE_STREAM = 0x6E6F6973, 0x75706474


def generators(
    seed: int | Sequence[int | None] | None, count: int, current: Generators | None = None
) -> list[np.random.Generator]:
    """One for each game. Game n of a batch gets `seed + n`, as in Gymnasium's own vectors.

    A game whose seed is None keeps its `current` generator.
    """
    if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str):
        seeds = [None if one is None else whole_number("seed", one, 0) for one in seed]
        if len(seeds) != count:
            raise ValueError(f"Expected one seed or a list of {count}, got {len(seeds)} seeds.")
    else:
        first = None if seed is None else whole_number("seed", seed, 0)
        seeds = [None if first is None else first + n for n in range(count)]
    return [
        current[n] if one is None and current else np.random.default_rng(one)
        for n, one in enumerate(seeds)
    ]


def side_streams(
    rngs: Generators, tag: int, earlier: Iterable[tuple[np.random.Generator, np.random.Generator]]
) -> list[np.random.Generator]:
    """For each game, a generator seeded by `tag` and by where its own stands, which is not moved.

    A game that still has the generator of an `earlier` pair goes on with that pair's side stream.
    """
    kept = {id(own): side for own, side in earlier}
    return [kept.get(id(rng)) or np.random.default_rng([tag, *_peek(rng).tolist()]) for rng in rngs]


def _peek(rng: np.random.Generator) -> Array:
    state = rng.bit_generator.state
    words = rng.bit_generator.random_raw(2)
    rng.bit_generator.state = state
    return np.asarray(words)
