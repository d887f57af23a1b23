import numpy as np

from nashgym.scenarios.draws import LastingGenerators, normals


def test_the_kernel_draws_what_numpy_does_and_leaves_the_generators_where_it_would():
    ours, theirs = ([np.random.default_rng(seed) for seed in range(20)] for _ in range(2))
    drawn = normals(LastingGenerators(ours), (200, 100))
    expected = [rng.standard_normal((200, 100)) for rng in theirs]
    assert abs(drawn).max() > 4  # so the tail, which has code of its own, was met
    np.testing.assert_allclose(drawn, expected, rtol=1e-15)
    assert [rng.random() for rng in ours] == [rng.random() for rng in theirs]
