import numpy as np
import pytest

import nashgym
from nashgym.envs.neighbours import NEIGHBOURS, with_neighbours


@pytest.mark.parametrize("links", [1, 3, 9])
def test_the_features_are_what_the_game_says_of_changed_profiles(links):
    rng = np.random.default_rng(links)
    gains, x = rng.exponential(3, (links, links)), rng.uniform(0, 2, (links, 1))
    game = nashgym.SisoGame(gains, noise=0.5, budget=2.0)

    def one_plus_sinr(receiver, changes):
        changed = x.copy()
        for link, power in changes.items():
            changed[link] = power
        return 2 ** game.rates(changed)[receiver]

    def loss(receiver, sender, changes):
        silent, loud = (one_plus_sinr(receiver, changes | {sender: p}) for p in (0.0, 2.0))
        return silent / loud

    def others(link):
        return [other for other in range(links) if other != link]

    gain = [one_plus_sinr(i, {i: 2.0}) for i in range(links)]
    harm = [np.prod([loss(j, i, {}) for j in others(i)]) for i in range(links)]

    def about(receiver, sender, neighbour):
        added = one_plus_sinr(receiver, {sender: 0.0}) - 1, one_plus_sinr(receiver, {}) - 1
        pair = [loss(receiver, sender, {receiver: 2.0}), loss(receiver, sender, {})]
        own = [gain[neighbour], gain[neighbour] / harm[neighbour], one_plus_sinr(neighbour, {})]
        return [*pair, added[0] / added[1], *own]

    def strongest(rows):
        return np.ravel((sorted(rows, reverse=True) + [[1.0] * 6] * NEIGHBOURS)[:NEIGHBOURS])

    nothing = np.empty((1, *x.shape, 0), np.float32)
    found = with_neighbours(nothing, game.batch, x[None], game.batch.measure(x[None]))[0, :, 0]
    for i in range(links):
        nudge = {i: x[i] + 2e-6}
        falls = [np.log(one_plus_sinr(j, {}) / one_plus_sinr(j, nudge)) for j in others(i)]
        own = [gain[i], harm[i], gain[i] / harm[i], 1 + sum(falls) / 1e-6]
        interferers = strongest([about(i, j, j) for j in others(i)])
        victims = strongest([about(j, i, j) for j in others(i)])
        assert found[i] == pytest.approx(np.log10([*own, *interferers, *victims]) / 2, abs=1e-5)
