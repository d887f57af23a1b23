"""What a link learns from its strongest interferers and victims, on each carrier."""

import numpy as np

from nashgym.checks import Array
from nashgym.games.features import log_scale
from nashgym.games.radio import RadioBatch

NEIGHBOURS = 5


def neighbour_features(games: RadioBatch, x: Array, measured: Array) -> Array:
    """(games, I, N, 8 * NEIGHBOURS). Places that no link fills hold zeros.

    For each interferer, strongest first at equal power: what it sends into this receiver now and
    at equal power, over the rest of the noise and interference; its SINR now and at equal power.
    Then the same four for each victim, with the roles swapped. All are log(1 + ratio).
    """
    gains, powers, noise, interference = games.levels(x, measured)
    equal = np.broadcast_to(games.budget[..., None] / games.num_carriers, powers.shape)
    links = np.arange(games.num_players)
    direct, cross = gains[:, links, links], gains.copy()
    cross[:, links, links] = 0.0
    sent, could_send = cross * powers[:, None], cross * equal[:, None]  # (games, rx, tx, N)
    rest = np.maximum(interference[:, :, None] - sent, noise[:, :, None])
    now, at_equal = sent / rest, could_send / rest
    sinr, sinr_at_equal = direct * powers / interference, direct * equal / interference
    interferers = _strongest(at_equal, now, sinr, sinr_at_equal)
    victims = _strongest(at_equal.swapaxes(1, 2), now.swapaxes(1, 2), sinr, sinr_at_equal)
    return log_scale(1 + np.concatenate([interferers, victims], axis=-1))


def _strongest(at_equal: Array, now: Array, sinr: Array, sinr_at_equal: Array) -> Array:
    """Rank the others (axis 2) of each link (axis 1) by `at_equal`, and list their values."""
    games, links, _, carriers = at_equal.shape
    order = np.argsort(-at_equal, axis=2, kind="stable")[:, :, :NEIGHBOURS]
    pairs = [np.take_along_axis(ratio, order, axis=2) for ratio in (now, at_equal)]
    own = [np.take_along_axis(ratio[:, None], order, axis=2) for ratio in (sinr, sinr_at_equal)]
    values = np.zeros((games, links, carriers, NEIGHBOURS, 4))
    found = np.stack([*pairs, *own], axis=-1) * (pairs[1] > 0)[..., None]
    values[:, :, :, : order.shape[2]] = found.swapaxes(2, 3)
    return values.reshape(games, links, carriers, -1)
