"""The least and the greatest interference merit over the equilibria of radio games.

At a shared receiver, where all links have one channel and one white noise, the equilibria are the
profiles whose sum water-fills the pooled budget. With t[m] that sum on mode m (a carrier, or with
antennas an eigenvector of its H^H H) and g[m] the mode's gain, the ends solve a transport problem:

    minimise or maximise  sum over i, m of (sum of the other links' weights) * g[m] * p[i, m]
    over p >= 0 with      sum over i of p[i, m] = t[m],  sum over m of p[i, m] = budget[i].

With antennas, p is the diagonal of the covariances in the modes' basis. The other entries affect
neither the merit nor a budget and may all be 0, so the linear programme is exact there too.

In any other game the ends are only the best and worst known. Sequential best response runs from
many random starts, after a few rounds in which a fading price steers it to a low or a high merit.
It cannot find an equilibrium from which best responses lead away. A large game gets fewer starts.
"""

from collections.abc import Sequence

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from nashgym.algorithms.merits import interference_prices
from nashgym.checks import Array, whole_number
from nashgym.games.base import GameBatch, ProximalTerms
from nashgym.games.parts import matrix_form
from nashgym.games.radio import RadioBatch, as_radio
from nashgym.linalg import adjoint, eigenvalues, hermitian, inner, norms, per_player

STARTS, FEWEST_STARTS = 4096, 64
# In channel entries: of the copies of a game for all its starts, and of those held at once.
SEARCH_ENTRIES, BATCH_ENTRIES = 2**23, 2**19
STEERED_SWEEPS, PRICE_DECAY = 10, 0.7
MOST_SWEEPS, SWEEPS_PER_CHECK = 200, 10
TOLERANCE = 1e-10  # on the relative NashConv of an equilibrium that a search finds
# A range under this fraction of the merit may be the error of the programme, or of the search.
EXACT_RESOLUTION, SEARCH_RESOLUTION = 1e-6, 1e-3


def merit(games: GameBatch, x: Array, weights: Array | None) -> Array:
    """(games,): the interference at the receivers, with `weights` (games, links) or all 1."""
    return inner(interference_prices(games, weights), x).sum(axis=1)


def is_exact(games: GameBatch) -> bool:
    """Whether `merit_range` is exact for all these games, and not merely the best known."""
    radio = as_radio(games, "The interference merit")
    return all(_is_shared_receiver(radio, index) for index in range(radio.num_games))


def merit_range(
    games: GameBatch, weights: Array | None, starts: int | None = None
) -> tuple[Array, Array]:
    """The least and the greatest `merit` over each game's equilibria, each (games,).

    Both are NaN where there is nothing to select: the equilibria found differ negligibly in merit,
    or none was found. A game's ends do not depend on its batch, and more `starts` only widen them.
    """
    radio = as_radio(games, "The interference merit")
    if starts is None:
        starts = min(max(SEARCH_ENTRIES // _channel_entries(radio), FEWEST_STARTS), STARTS)
    starts = whole_number("starts", starts, 2)
    if radio.spec.has_shared_limits:
        raise ValueError("The range of the merit needs radio links without shared limits.")
    if weights is None:
        weights = np.ones(radio.budget.shape)
    ends = np.full((2, radio.num_games), np.nan)
    for index in range(radio.num_games):
        if _is_shared_receiver(radio, index):
            merits, resolution = _transport_ends(radio, index, weights[index]), EXACT_RESOLUTION
        else:
            merits, resolution = _search(radio, index, weights[index], starts), SEARCH_RESOLUTION
        if len(merits) and np.ptp(merits) > resolution * np.abs(merits).max():
            ends[:, index] = merits.min(), merits.max()
    return ends[0], ends[1]


def _channel_entries(games: RadioBatch) -> int:
    """About how many numbers one game's channels hold, which is what a sweep costs."""
    return games.num_players**2 * games.num_carriers * games.noise[0, 0, 0].size


def _is_shared_receiver(games: RadioBatch, index: int) -> bool:
    """Whether all links maximise rates within budgets alone, on one channel in white noise."""
    spec = games.spec
    if spec.payoff == "general" or spec.has_shared_limits or np.isfinite(spec.max_sinr):
        return False
    channels, noise, allowed, limits, peaks = matrix_form(games.channel, games.feasible, index)
    return bool(
        (channels == channels[0, 0]).all()
        and (noise == noise[0, :, :1, :1] * np.eye(noise.shape[-1])).all()
        and np.allclose(allowed, np.eye(allowed.shape[-1]))
        and limits.shape[1] == 1
        and not peaks.any()
    )


def _transport_ends(games: RadioBatch, index: int, weights: Array) -> Array:
    """The least and the greatest merit at a shared receiver."""
    channels, noise = games.channel.matrices(index)
    gains = eigenvalues(adjoint(channels[0, 0]) @ channels[0, 0])  # (carriers, antennas)
    pooled = games.budget[index].sum()
    snrs = (gains * pooled / noise[0, :, :1, 0].real).ravel()
    # Powers are shares of the pooled budget, and costs at most 1, to suit the solver's tolerances.
    gains, floors = gains.ravel()[snrs > 0], 1 / snrs[snrs > 0]
    costs = np.outer(weights.sum() - weights, gains).ravel()
    if not costs.any():
        return np.zeros(0)
    level = ((1 + np.cumsum(np.sort(floors))) / np.arange(1, len(floors) + 1)).min()
    totals = np.maximum(level - floors, 0)
    by_link = sparse.kron(sparse.eye(len(weights)), np.ones((1, len(gains))))
    sums = sparse.vstack([by_link, sparse.kron(np.ones((1, len(weights))), sparse.eye(len(gains)))])
    shares = np.concatenate([games.budget[index] / pooled, totals / totals.sum()])
    scaled = costs / np.abs(costs).max()
    plans = [linprog(sign * scaled, A_eq=sums, b_eq=shares, method="highs").x for sign in (1, -1)]
    return pooled * np.array(plans) @ costs


def _search(games: RadioBatch, index: int, weights: Array, starts: int) -> Array:
    """The merits of the equilibria that sequential best response reaches in one game."""
    rngs = np.random.default_rng(0).spawn(2)
    size = 2 * max(BATCH_ENTRIES // (2 * _channel_entries(games)), 1)  # starts alternate in pairs
    counts = (min(size, starts - first) for first in range(0, starts, size))
    return np.concatenate([_settle(games.take(np.full(n, index)), weights, rngs) for n in counts])


def _settle(copies: RadioBatch, weights: Array, rngs: Sequence[np.random.Generator]) -> Array:
    """The merits at which copies of one game settle, each from the next start of `rngs`."""
    copies = copies.warm()
    prices = interference_prices(copies, np.tile(weights, (copies.num_games, 1)))
    x, found = _steered_starts(copies, prices, rngs), []
    for _ in range(MOST_SWEEPS // SWEEPS_PER_CHECK):
        for _ in range(SWEEPS_PER_CHECK):
            x = copies.gauss_seidel_step(x)
        measured = copies.measure(x)
        settled = copies.gap(x, measured, *copies.payoffs_and_regrets(x, measured)) <= TOLERANCE
        found.append(inner(prices, x).sum(axis=1)[settled])
        if settled.all():
            break
        moving = np.flatnonzero(~settled)
        copies, prices, x = copies.take(moving), prices[moving], x[moving]
    return np.concatenate(found)


def _steered_starts(
    copies: RadioBatch, prices: Array, rngs: Sequence[np.random.Generator]
) -> Array:
    """Random profiles, steered by turns towards a low and a high merit.

    The first price is from 0.1 to 10 times a link's marginal payoff. Each stream is drawn start by
    start, so that a longer list of starts begins with a shorter one.
    """
    profile_rng, price_rng = rngs
    normals = profile_rng.normal(size=prices.shape)
    if copies.spec.has_covariances:
        normals = hermitian(normals * (1 + 1j))
    x = copies.project(per_player(copies.budget / 2, prices) * normals)

    even, sizes = copies.uniform(), norms(prices)
    marginal = norms(copies.gradient(even, copies.measure(even)))
    strengths = (-1) ** np.arange(len(x)) * 10 ** price_rng.uniform(-1, 1, len(x))
    eps = strengths[:, None] * marginal / np.where(sizes > 0, sizes, np.inf)
    for sweep in range(STEERED_SWEEPS):
        price = per_player(eps * PRICE_DECAY**sweep, prices) * prices
        x = copies.gauss_seidel_step(x, ProximalTerms(np.zeros(eps.shape), x, price))
    return x
