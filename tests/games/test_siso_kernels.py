import numpy as np
import pytest

import nashgym
from nashgym.games.base import ProximalTerms
from nashgym.games.siso import kernels
from nashgym.games.siso.game import SisoBatch, with_sinr_cap


@pytest.mark.parametrize("carriers", [1, 2, 7, 8, 9, 16, 21])
@pytest.mark.parametrize("links", [1, 2, 3, 4, 6, 11])
def test_measuring_agrees_with_numpy_and_stays_inside_its_arrays(links, carriers):
    rng, shape = np.random.default_rng(0), (2, links, carriers)
    gains = rng.exponential(size=(2, links, links, carriers))
    noise, x = rng.random((2, *shape))
    cross = gains * (1 - np.eye(links))[..., None]
    gains[:, range(links), range(links)] = np.nan  # a link's own signal plays no part
    fenced = np.full(x.size + 16, -1.0)
    measured = fenced[8:-8].reshape(shape)

    kernels.measure(gains, noise, x, measured)

    np.testing.assert_allclose(measured, noise + np.einsum("bijk,bjk->bik", cross, x), rtol=1e-14)
    assert (np.delete(fenced, slice(8, -8)) == -1).all()


@pytest.mark.parametrize("scenario", ["siso-small-v0", "cognitive-v0"])
def test_a_step_on_many_carriers_equals_its_stages(scenario):
    rngs = [np.random.default_rng(seed) for seed in range(3)]
    games = nashgym.get_scenario(scenario, carriers=21).start(rngs).games
    actions = rngs[0].uniform(-1.2, 1.2, games.uniform().shape)

    x = games.decode(actions)
    measured = games.measure(x)
    stages = x, measured, games.rates(x, measured), games.features(x, measured)

    for played, expected in zip(games.play(actions), stages, strict=True):
        np.testing.assert_allclose(played, expected, rtol=1e-6)


def test_an_sinr_cap_holds_in_every_batch_made_from_a_capped_one():
    gains = np.array([[100.0, 1.0], [1.0, 2.0]])
    plain = nashgym.SisoGame(gains).batch
    capped = with_sinr_cap(plain, 7.0)
    assert capped.structure != plain.structure
    derived = capped.warm(), capped.join([capped, capped]).take([1]), capped.game(0).batch
    for games in (capped, capped.with_channels(plain.gains), *derived):
        x, measured, payoffs, _ = games.play(np.ones((1, 2, 1)))
        assert games.spec.max_sinr == 7.0
        np.testing.assert_allclose(payoffs, [[3.0, 1.0]])
        np.testing.assert_allclose(games.rates(x, measured), payoffs)
        np.testing.assert_allclose(games.channel.uncapped_rates(x, measured), np.log2([[51, 2]]))
        # Link 0 is at the cap, so it would gain nothing from link 1's silence.
        np.testing.assert_allclose(games.channel.externalities(x, measured), [[np.log2(1.5), 0]])


@pytest.mark.parametrize("seed", range(4))
def test_the_kernels_for_a_budget_alone_agree_with_those_for_any_limits(seed):
    rng, shape = np.random.default_rng(seed), (500, 2, (1, 3, 8, 21)[seed])

    def scales(decades):
        return 10.0 ** rng.uniform(-decades, decades, (*shape[:2], 1))

    gains = rng.exponential(size=(500, 2, *shape[1:])) * scales(8)[..., None]
    budget = scales(6)[..., 0] * (rng.random(shape[:2]) > 0.05)
    alone, masked = (SisoBatch(gains, 1.0, budget, mask) for mask in (None, np.inf))
    unit = np.where(budget > 0, budget, 1.0)[..., None]
    x, wanted = alone.uniform(), rng.normal(size=shape) * unit * scales(3)
    terms = ProximalTerms(
        scales(4)[..., 0] / unit[..., 0] ** 2, wanted, scales(3) / unit * x / unit
    )
    measured = alone.measure(x)
    for solve in (
        lambda games: games.project(wanted),
        lambda games: games.respond(measured, terms),
        lambda games: games.feasible.wmmse_step(games.channel, x, measured),
    ):
        assert solve(alone) / unit == pytest.approx(solve(masked) / unit, abs=1e-7)
        assert alone.violation(solve(alone)).max() < 1e-14
