"""The random generators of a batch: one a game for its channels, and others that move nothing."""

from collections.abc import Iterable, Sequence

import numpy as np

from nashgym.checks import Array, whole_number
from nashgym.scenarios.draws import Generators as Generators
from nashgym.scenarios.draws import LastingGenerators

NOISE_STREAM, UPDATE_STREAM = 0x6E6F6973, 0x75706474


def seeds_of(seed: int | Sequence[int | None] | None, count: int) -> list[int | None]:
    """One for each game. Game n of a batch gets `seed + n`, as in Gymnasium's own vectors."""
    if isinstance(seed, Sequence | np.ndarray) and not isinstance(seed, str):
        seeds = [None if one is None else whole_number("seed", one, 0) for one in seed]
        if len(seeds) != count:
            raise ValueError(f"Expected one seed or a list of {count}, got {len(seeds)} seeds.")
        return seeds
    first = None if seed is None else whole_number("seed", seed, 0)
    return [None if first is None else first + n for n in range(count)]


def generators(
    seed: int | Sequence[int | None] | None, count: int, current: Generators | None = None
) -> Generators:
    """One for each game. A game whose seed is None keeps its `current` generator."""
    seeds = seeds_of(seed, count)
    if current and all(one is None for one in seeds):
        return current
    return LastingGenerators(
        current[n] if one is None and current else np.random.default_rng(one)
        for n, one in enumerate(seeds)
    )


def side_streams(
    rngs: Generators, tag: int, earlier: Iterable[tuple[np.random.Generator, np.random.Generator]]
) -> Generators:
    """For each game, a generator seeded by `tag` and by where its own stands, which is not moved.

    A game that still has the generator of an `earlier` pair goes on with that pair's side stream.
    """
    kept = {id(own): side for own, side in earlier}
    sides = (kept.get(id(r)) or np.random.default_rng([tag, *_peek(r).tolist()]) for r in rngs)
    return LastingGenerators(sides) if isinstance(rngs, LastingGenerators) else list(sides)


def _peek(rng: np.random.Generator) -> Array:
    state = rng.bit_generator.state
    words = rng.bit_generator.random_raw(2)
    rng.bit_generator.state = state
    return np.asarray(words)
