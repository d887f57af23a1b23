"""An evolution strategy that searches for one action in each game of a batch.

Against partners who adapt, a strategy's payoff has many local maxima, most of them in corners of
the feasible set. So the search begins with many wide guesses, and judges early candidates by only
a few rounds. Each generation keeps its best candidates, the parents p, and tries their children:

    a mutant       p_j + spread * (a random change in a few entries)
    a recombinant  p_j + sum over k of w_k (p_k - mean p) + u * (mean p - the previous mean p)

with w_k normal of variance 1 / parents, and u uniform in [0, 2]. Mutants hop between corners, and
recombinants, which take over as the search narrows, follow ridges. The random numbers are the same
in every game, so a game's result does not depend on its batch.
"""

from collections.abc import Callable

import numpy as np

from nashgym.checks import Array

# From candidates (games, count, size) and a number of rounds, to the nearest feasible candidates
# and their values (games, count).
Judge = Callable[[Array, int], tuple[Array, Array]]

GENERATIONS, FULL_GENERATIONS = 20, 3  # the last few are judged by whole episodes
FIRST_ROUNDS = 6
FIRST_GUESSES, POPULATION, PARENTS = 1200, 64, 24  # at an effort of 1
FULL_SIZE = 8  # an action with fewer entries gets fewer candidates, in proportion
GUESS_SPREAD, FIRST_SPREAD, LAST_SPREAD = 1 / 2, 1 / 4, 1 / 40  # as fractions of the bound
MUTATED_SHARE = 0.3  # of the entries
LAST_RECOMBINED_SHARE = 0.7  # of the children; it rises from 0


def maximise(judge: Judge, start: Array, bound: float, rounds: int, effort: float) -> Array:
    """The best actions found, (games, size), near or far from `start`, within about +-`bound`."""
    rng, size = np.random.default_rng(0), start.shape[1]
    guesses, population, most_parents = (
        max(round(effort * min(size / FULL_SIZE, 1) * count), least)
        for count, least in ((FIRST_GUESSES, 8), (POPULATION, 8), (PARENTS, 2))
    )
    rising = np.geomspace(min(FIRST_ROUNDS, rounds), rounds, GENERATIONS - FULL_GENERATIONS + 1)
    horizons = np.pad(rising.round().astype(int), (0, FULL_GENERATIONS - 1), "edge")
    spreads = bound * np.geomspace(FIRST_SPREAD, LAST_SPREAD, GENERATIONS)
    counts = np.linspace(most_parents, 0, GENERATIONS).round().astype(int).clip(2)

    centre = start[:, None] / 2
    candidates = centre + GUESS_SPREAD * bound * rng.normal(size=(guesses, size))
    candidates[:, 0] = start
    shares = np.linspace(0, LAST_RECOMBINED_SHARE, GENERATIONS)
    for horizon, spread, count, share in zip(horizons, spreads, counts, shares, strict=True):
        feasible, values = judge(candidates, int(horizon))
        best = np.argsort(-values, kind="stable")[:, :count]  # NaN goes last
        parents = np.take_along_axis(feasible, best[..., None], axis=1)
        centre, last_centre = parents.mean(axis=1, keepdims=True), centre
        children = parents[:, np.arange(population - count) % count]
        mixed = round(share * children.shape[1])
        mutants, recombinants = np.split(children, [children.shape[1] - mixed], axis=1)
        mutants += spread * _sparse_normals(rng, mutants.shape[1], size)
        recombinants += rng.normal(size=(mixed, count)) @ (parents - centre) / np.sqrt(count)
        recombinants += rng.uniform(0, 2, (mixed, 1)) * (centre - last_centre)
        candidates = np.concatenate([parents, mutants, recombinants], axis=1)
    return parents[:, 0]


def _sparse_normals(rng: np.random.Generator, count: int, size: int) -> Array:
    """Rows with at least one entry that is not 0, each with a log-normal scale of its own."""
    chances = rng.random((count, size))
    chosen = (chances < MUTATED_SHARE) | (chances == chances.min(axis=1, keepdims=True))
    return np.where(chosen, rng.normal(size=(count, size)), 0) * rng.lognormal(0, 0.7, (count, 1))
