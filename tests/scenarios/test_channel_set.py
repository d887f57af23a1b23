import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import nashgym
from nashgym.cli.common import resolve_scenario
from nashgym.scenarios.base import Impairments, held_out_rngs
from nashgym.scenarios.channel_set import ChannelSet
from nashgym.scenarios.config import DataConfig
from tests.channel_files.samples import coefficients, save
from tests.scenarios.episodes import states_from


@pytest.fixture
def numbered(tmp_path):
    """Makes a data set in which every gain is its sample's number, counting from 1."""

    def numbered(samples):
        values = np.arange(1.0, samples + 1)[:, None, None] * np.ones((2, 2))
        return nashgym.load_channels(save(tmp_path, "plain.npz", G=values), axes="sample,rx,tx")

    return numbered


def numbers(state):
    return state.games.gains[:, 0, 0, 0].astype(int)


def training_rngs(count):
    return [np.random.default_rng(seed) for seed in range(count)]


def test_games(numbered):
    channels = numbered(3)
    game = channels.game(-1, noise=2.0, budget=[1, 4], mask=3.0)
    assert len(channels) == 3
    assert_allclose(game.rates([1, 1]), np.log2(1 + 3 / 5))
    assert_array_equal(game.mask, 3)
    assert not channels.values.flags.writeable
    for arguments, message in [({"index": 3}, "below 3"), ({"masks": 1}, "Did you mean 'mask'")]:
        with pytest.raises(ValueError, match=message):
            channels.game(**arguments)


def test_antenna_axes_give_mimo_games(tmp_path):
    h = coefficients(5, 2, 2, 3)
    path = save(tmp_path, "v7.mat", H=h)
    channels = nashgym.load_channels(path, axes="sample,rx,tx,tx_antenna", kind="complex")
    assert isinstance(channels.game(1), nashgym.MimoGame)
    assert_array_equal(channels.game(1).channels[:, :, 0, 0], h[1])
    drawn = channels.scenario(budget=2.0).start(held_out_rngs(0, [0]), True).games.game(0)
    assert_array_equal(drawn.channels[:, :, 0, 0], h[4])
    assert_array_equal(drawn.budget, 2)
    with pytest.warns(UserWarning, match="mistake in units"):
        channels.game(0, noise=1e9)


@pytest.mark.parametrize("noise", [1e7, 1e-17])
def test_implausible_units_are_pointed_out(numbered, noise):
    with pytest.warns(UserWarning, match="SNR .* is (-70|170) dB") as caught:
        numbered(1).game(0, noise=noise)
    assert caught[0].filename == __file__
    with pytest.warns(UserWarning, match="mistake in units"):
        numbered(5).scenario(noise=noise)


def test_training_never_meets_the_test_split(numbered):
    scenario = pickle.loads(pickle.dumps(numbered(20).scenario()))
    assert set(numbers(scenario.start(training_rngs(300)))) == set(range(1, 17))
    assert set(numbers(scenario.start(training_rngs(300), held_out=True))) == {17, 18, 19, 20}


def test_evaluation_meets_each_held_out_sample_once_however_it_is_batched(numbered):
    scenario = numbered(50).scenario()
    together = numbers(scenario.start(held_out_rngs(3, range(10)), True))
    singly = [numbers(scenario.start(held_out_rngs(3, [e]), True))[0] for e in range(10)]
    assert sorted(together) == list(range(41, 51))
    assert singly == list(together)
    assert singly != list(numbers(scenario.start(held_out_rngs(4, range(10)), True)))
    with pytest.warns(UserWarning, match="Pass episodes=10"):
        scenario.start(held_out_rngs(3, range(11)), True)


def test_very_few_samples(numbered):
    first = held_out_rngs(0, [0])
    for fraction in (0.01, 0.99):
        pair = numbered(2).scenario(test_fraction=fraction, trace=True)
        assert (*numbers(pair.start(first)), *numbers(pair.start(first, True))) == (1, 2)
    with pytest.warns(UserWarning, match="nothing is held out"):
        numbered(1).scenario().start(first, True)
    assert "none held out" in numbered(1).scenario(test_fraction=0).description
    whole = numbered(3).scenario(test_fraction=0)
    assert sorted(numbers(whole.start(held_out_rngs(0, range(3)), True))) == [1, 2, 3]


@pytest.mark.parametrize(("held_out", "split"), [(False, range(1, 8)), (True, range(8, 11))])
def test_a_trace_neither_jumps_nor_leaves_its_split(numbered, held_out, split):
    scenario = numbered(10).scenario(trace=True, test_fraction=0.3)
    start = scenario.start(training_rngs(9), held_out)
    path = [numbers(state) for state in states_from(scenario, start, 30)]
    steps = np.diff(path, axis=0)
    assert_array_equal(abs(steps), 1)
    assert_array_equal(steps[0] == 1, path[0] < split[-1])
    assert all(set(visited) == set(split) for visited in np.transpose(path))


def test_settings(numbered):
    delayed = Impairments(measurement_delay=1)
    scenario = numbered(5).scenario(name="lab", observation="global", impairments=delayed, mask=0.5)
    assert (scenario.name, scenario.observation, scenario.impairments) == ("lab", "global", delayed)
    assert_array_equal(scenario.game(seed=0).mask, 0.5)


@pytest.mark.parametrize("observation", ["payoff", "graph", "linear"])
def test_every_kind_of_observation(numbered, observation):
    env = nashgym.parallel_env(numbered(5).scenario(observation=observation))
    seen, _ = env.reset(seed=0)
    assert all(env.observation_space(agent).contains(seen[agent]) for agent in env.agents)


@pytest.mark.parametrize(
    "arguments",
    [
        {"noise": -1},
        {"budget": [1, 2, 3]},
        {"trace": "no"},
        {"test_fraction": 1},
        {"observation": "all"},
        {"impairments": 3},
        {"name": ""},
    ],
)
def test_bad_settings_are_refused_at_once(numbered, arguments):
    with pytest.raises(ValueError, match=next(iter(arguments))):
        numbered(5).scenario(**arguments)


def drawn(scenario, held_out):
    return set(numbers(scenario.start(training_rngs(200), held_out)))


@pytest.mark.parametrize("trace", [False, True])
def test_the_three_parts_never_meet(numbered, trace):
    channels, other = numbered(20), ChannelSet(numbered(24).values[20:], "other")
    for test, train, validation, tested in [
        ({}, range(1, 15), {15, 16}, range(17, 21)),
        ({"test": other}, range(1, 19), {19, 20}, range(21, 25)),
    ]:
        parts = {"trace": trace, "validation_fraction": 0.1, **test}
        final, tuning = (channels.scenario(split=x, **parts) for x in ("test", "validation"))
        assert drawn(final, False) == drawn(tuning, False) == set(train)
        assert (drawn(tuning, True), drawn(final, True)) == (validation, set(tested))
        assert tuning.name == "plain.npz (validation)"


def test_a_test_file_is_checked(numbered):
    with pytest.warns(UserWarning, match="3 of the 3 test samples .* are also in"):
        numbered(5).scenario(test=numbered(3))
    for arguments, message in [
        ({"test": "test.mat"}, "what load_channels returns"),
        ({"test": numbered(3), "test_fraction": 0.2}, "leave out test_fraction"),
        ({"test": ChannelSet(np.ones((2, 3, 3, 1)), "wide")}, "links=2.*links=3"),
        ({"split": "validation"}, "needs a validation_fraction"),
        ({"split": "valid"}, "Did you mean 'validation'"),
        ({"validation_fraction": 0.9}, "none of the 5 samples to train on"),
    ]:
        with pytest.raises(ValueError, match=message):
            numbered(5).scenario(**arguments)


@pytest.mark.parametrize("test", ['test_path = "test.npz"', 'test_variable = "later"'])
def test_the_parts_in_a_scenario_file(tmp_path, numbered, test):
    values = numbered(14).values[..., 0]
    save(tmp_path, "plain.npz", G=values[:10], later=values[10:])
    np.savez(tmp_path / "test.npz", G=values[10:])
    data = f'path = "plain.npz"\nvariable = "G"\n{test}\nvalidation_fraction = 0.2'
    (path := tmp_path / "s.toml").write_text(f'version = 1\ndescription = "Lab"\n[data]\n{data}')
    final, tuning = (
        nashgym.get_scenario(path),
        resolve_scenario(str(path), ["data.split=validation"]),
    )
    assert drawn(final, False) == drawn(tuning, False) == set(range(1, 9))
    assert (drawn(tuning, True), drawn(final, True)) == ({9, 10}, {11, 12, 13, 14})
    assert final.description == "Lab"
    with pytest.raises(ValueError, match="leave out test_fraction"):
        nashgym.get_scenario(path, data={"test_fraction": 0.2})


def test_the_keys_of_a_released_data_table_keep_their_fingerprint():
    released = {"path", "variable", "axes", "kind", "sizes", "select", "links", "encoding"}
    released |= {"columns", "serves", "trace", "test_fraction"}
    config = DataConfig("g.npy")
    assert config.__reduce_ex__(4)[2].keys() == released
    assert pickle.loads(pickle.dumps(config)) == config


def test_games_that_another_seed_meets_again_are_counted(numbered):
    channels = numbered(50)
    weighted = nashgym.get_scenario(channels.scenario(), utility=nashgym.WeightedRate([1, 2]))
    fixed = nashgym.get_scenario("siso-small-v0", fading={"kind": "none", "taps": 1})
    for scenario in (channels.scenario(), weighted, channels.game(0), fixed):
        counts = [nashgym.get_scenario(scenario).repeated_games(seed, 5) for seed in (0, 1)]
        assert counts == [0, 5]
    picked = nashgym.get_scenario(lambda rng: channels.game(int(rng.integers(50))))
    first, second = (numbers(picked.start(held_out_rngs(seed, range(20)))) for seed in (0, 1))
    assert 0 < picked.repeated_games(1, 20) == np.isin(second, first).sum() < 20


@pytest.mark.parametrize("name", ["nash-weak-v0", "nash-mimo-v0", "cellular-fair-v1", "kelly-v0"])
def test_a_simulated_scenario_repeats_no_games(name):
    assert nashgym.get_scenario(name).repeated_games(1, 50) == 0
