import numpy as np
import pytest

from nashgym.games.siso import physics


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

    physics.measure(gains, noise, x, measured)

    np.testing.assert_allclose(measured, noise + np.einsum("bijk,bjk->bik", cross, x), rtol=1e-14)
    assert (np.delete(fenced, slice(8, -8)) == -1).all()
