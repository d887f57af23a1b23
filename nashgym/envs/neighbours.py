"""What a link learns from its strongest interferers and victims, on each carrier."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.compiled import dense, inlined, kernel
from nashgym.games.features import log_scale
from nashgym.games.radio import RadioBatch

NEIGHBOURS = 5
_OWN, _EACH = 4, 6  # features about the link itself, and about each neighbour
_LARGEST = 1e30


def neighbour_features(games: RadioBatch, x: Array, measured: Array) -> Array:
    """(games, I, N, 4 + 12 * NEIGHBOURS), on the log scale. Places that no link fills hold zeros.

    "Could" means at equal power, with the other links as they are. A link's gain is
    1 + the SINR that it could have. The loss that it could cause another link is the factor by
    which that link's 1 + SINR would fall, from when the first is silent. Its harm is the product
    of those losses, and its worth is its gain over its harm.

    First come the link's own gain, harm and worth, and 1 + the others' marginal loss in nats for
    an equal share of its budget. Then come its interferers, and then its victims, each ranked by
    the loss that the sender could cause if the receiver too had equal power. Each has six values:
    that loss; the loss at the receiver's present power; 1 + what the sender adds now, over the
    rest of the noise and interference; and the neighbour's gain, worth and 1 + present SINR.
    """
    gains, powers, noise, interference = games.channel.power_levels(x, measured)
    ratios = np.ones((*powers.shape, _OWN + 2 * NEIGHBOURS * _EACH))
    powers, noise, interference = (dense(a, powers.shape) for a in (powers, noise, interference))
    equal = games.budget / games.num_carriers
    _neighbour_ratios(dense(gains, gains.shape), equal, powers, noise, interference, ratios)
    return log_scale(ratios)


@inlined
def _loss(signal: float, rest: float, added: float) -> float:
    return 1 + added / rest * signal / (rest + added + signal)


@kernel
def _neighbour_ratios(
    gains: Array, equal: Array, powers: Array, noise: Array, interference: Array, out: Array
) -> None:
    games, links, carriers = powers.shape
    pairs, own = np.ones((3, links, links)), np.empty((3, links))  # pairs are (receiver, sender)
    ranked = np.empty(NEIGHBOURS + 1, np.int64)
    for b in range(games):
        for k in range(carriers):
            for i in range(links):
                direct, total = gains[b, i, i, k], interference[b, i, k]
                signal, could = direct * powers[b, i, k], direct * equal[b, i]
                own[0, i], own[2, i] = 1 + could / total, 1 + signal / total
                price = signal / total / (total + signal)
                for j in range(links):
                    if j != i:
                        sent = gains[b, i, j, k] * powers[b, j, k]
                        added = gains[b, i, j, k] * equal[b, j]
                        rest = max(total - sent, noise[b, i, k])
                        pairs[0, i, j] = _loss(could, rest, added)
                        pairs[1, i, j] = _loss(signal, rest, added)
                        pairs[2, i, j] = 1 + sent / rest
                        out[b, j, k, 1] = min(out[b, j, k, 1] * pairs[1, i, j], _LARGEST)
                        out[b, j, k, 3] += price * added
            for i in range(links):
                out[b, i, k, 0] = own[0, i]
                out[b, i, k, 2] = own[1, i] = own[0, i] / out[b, i, k, 1]
            for i in range(links):
                _list_neighbours(pairs[:, i], own, ranked, out[b, i, k, _OWN:])
                victims = out[b, i, k, _OWN + NEIGHBOURS * _EACH :]
                _list_neighbours(pairs[:, :, i], own, ranked, victims)


@inlined
def _list_neighbours(pairs: Array, own: Array, ranked: Array, out: Array) -> None:
    """Insertion sort that keeps the few largest losses."""
    found = 0
    for other in range(pairs.shape[1]):
        if pairs[0, other] > 1:
            place = found
            while place > 0 and pairs[0, ranked[place - 1]] < pairs[0, other]:
                ranked[place] = ranked[place - 1]
                place -= 1
            ranked[place], found = other, min(found + 1, NEIGHBOURS)
    for place in range(found):
        for n in range(3):
            out[place * _EACH + n] = pairs[n, ranked[place]]
            out[place * _EACH + 3 + n] = own[n, ranked[place]]
