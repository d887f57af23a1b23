"""The catalogue, overrides, and users' scenario files."""

import json
import tomllib
import warnings
from pathlib import Path

import numpy as np
import pytest

import nashgym
from nashgym import SisoGame, get_scenario
from nashgym.scenarios import registry
from nashgym.scenarios.base import held_out_rngs
from nashgym.scenarios.registry import CATALOGUE, catalogue_text
from tests.scenarios.episodes import states_from

FIXTURES = Path(__file__).with_name("fixtures")


def fingerprint(scenario):
    """Spaces, and numbers that depend on every channel and limit of two steps of a seeded draw."""
    env = nashgym.parallel_env(scenario)
    env.reset(seed=7)
    shapes = [env.observation_space("link_0"), env.action_space("link_0"), env.state_space]
    numbers = []
    for _ in range(2):
        actions = np.sin(np.arange(env.num_agents * shapes[1].shape[0])).reshape(env.num_agents, -1)
        observations, rewards, *_ = env.step(dict(zip(env.agents, actions, strict=True)))
        seen = np.ravel(list(observations.values())).astype(float)
        numbers += [
            sum(rewards.values()),
            env.regret().sum(),
            abs(seen) @ np.linspace(1, 2, seen.size),
        ]
    games = get_scenario(scenario).start(held_out_rngs(0, [0])).games
    held_out = games.payoffs(games.uniform(), games.measure(games.uniform())).sum()
    return [float(n) for n in (env.num_agents, *(s.shape[0] for s in shapes), *numbers, held_out)]


@pytest.mark.parametrize("name", ["scenario-v1.toml", "data-v1.toml"])
def test_files_of_format_version_1_give_the_same_games(name):
    pinned = json.loads((FIXTURES / "fingerprints.json").read_text(encoding="utf-8"))[name]
    assert fingerprint(FIXTURES / name) == pytest.approx(pinned, rel=1e-6)


@pytest.mark.parametrize("name", CATALOGUE)
def test_a_printed_scenario_is_a_valid_file_for_the_same_games(name, tmp_path):
    (tmp_path / "mine.toml").write_text(catalogue_text(name))
    ours, theirs = (get_scenario(source).game(3) for source in (tmp_path / "mine.toml", name))
    x = theirs.batch.uniform()[0]
    assert np.array_equal(ours.rates(x), theirs.rates(x))


def test_an_episode_does_not_depend_on_its_batch():
    for name in ("siso-fading-v0", "cellular-v0", "cellular-v1"):
        scenario = get_scenario(name)
        starts = (scenario.start(held_out_rngs(0, episodes)) for episodes in ([0, 1], [1]))
        both, one = (states_from(scenario, start, 1)[-1] for start in starts)
        assert np.array_equal(both.games.gains[1], one.games.gains[0])


def test_overrides_reach_into_tables_and_take_any_unit():
    game = get_scenario("siso-small-v0", links=3, budget_dbm=40, noise_db=-10).game(0)
    assert game.gains.shape == (3, 3, 8)
    assert (game.budget[0], game.noise[0, 0]) == pytest.approx((10, 0.1))
    base, louder = (get_scenario("siso-small-v0", **o).game(0) for o in ({}, {"gains.cross_db": 0}))
    assert louder.gains[0, 1] == pytest.approx(10 * base.gains[0, 1])
    assert louder.gains[0, 0] == pytest.approx(base.gains[0, 0])
    assert get_scenario("cognitive-v0", primary_users=None).game(0).pu_gains is None
    assert get_scenario("siso-small-v0", budget=np.arange(1, 5)).game(0).budget[3] == 4


def test_users_register_their_own(monkeypatch):
    monkeypatch.setattr(registry, "_registered", {})
    nashgym.register_scenario("wide-v0", "siso-small-v0", carriers=16)
    nashgym.register_scenario("drawn-v0", lambda rng: SisoGame(rng.random((2, 2, 3))))
    assert nashgym.list_scenarios()[-2:] == ["wide-v0", "drawn-v0"]
    assert get_scenario("wide-v0", links=2).game(0).gains.shape == (2, 2, 16)
    assert np.array_equal(
        get_scenario("drawn-v0").game(5).gains, np.random.default_rng(5).random((2, 2, 3))
    )
    with pytest.raises(ValueError, match="exists already"):
        nashgym.register_scenario("siso-small-v0", "wide-v0")


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
def test_files_open_as_editors_save_them(encoding, tmp_path):
    text = 'version = 1\r\ndescription = "café"\r\nlinks = 3\r\n'
    (tmp_path / "MINE.TOML").write_bytes(text.encode(encoding))
    assert get_scenario(str(tmp_path / "MINE.TOML")).description == "café"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("links = 2", "version = 1"),
        ("version = 2\nlinks = 2", "version 1, got 2"),
        ("version = 1", "links is missing"),
        ("version = 1\nlinks = ", "line 2|end of document"),
        ("version = 1\nlinks = 2\nbudgt_dbm = 3", "Did you mean 'budget_dbm'"),
        ("version = 1\nlinks = 2\n[fading]\ntap = 3", r"\[fading\].*Did you mean 'taps'"),
        ("version = 1\nlinks = 2\n[gain]\ncross_db = 3", "Did you mean 'gains'"),
        ("version = 1\nlinks = 2\nnoise = 1\nnoise_db = 0", "twice"),
        ("version = 1\nlinks = 2\nnoise = -114", "noise = -114.*greater than 0"),
        ("version = 1\nlinks = 2\nnoise = nan", "noise = nan"),
        ("version = 1\nlinks = true", "links = True"),
        ("version = 1\nlinks = 2\nbudget = [1, 2, 3]", "3 entries for 2 links"),
        ("version = 1\nlinks = 1000\ncarriers = 4096", "above the limit"),
        ("version = 1\nlinks = 1000\n[fading]\ntaps = 1000", "above the limit"),
        ("version = 1\nlinks = 2\n[geometry]\nkind = 'sqare'", "Did you mean 'square'"),
        ("version = 1\nlinks = 2\n[path_loss]\nexponent = 3", "go together"),
        ("version = 1\nlinks = 2\n[primary_users]\nlimit = 1", "list of tables"),
        ("version = 1\nlinks = 2\n[[primary_users]]\nkind = 'null'", "need a MIMO"),
        ("version = 1\nbase = 'siso-small'", "Did you mean 'siso-small-v0'"),
        ("version = 1\nlinks = 2\n[data]\npath = 'x.npy'", "cannot go with"),
        ("version = 1\n[data]\npath = 'absent.npy'", "no file"),
    ],
)
def test_bad_files_name_the_cause(text, message, tmp_path):
    (tmp_path / "bad.toml").write_text(text, encoding="utf-8")
    with pytest.raises(ValueError, match=message):
        get_scenario(tmp_path / "bad.toml")


def test_a_mistake_in_units_is_pointed_out():
    with pytest.warns(UserWarning, match="direct SNR is -99 dB"):
        get_scenario("cellular-v0", noise=1.0)


def damaged(text, rng):
    lines = text.splitlines()
    row = rng.integers(len(lines))
    odd = ["0", "-1", "1e400", "9" * 30, "nan", "'x'", "[]", "[[1]]", "{}", "true", "1e-300", "0.5"]
    match rng.integers(5):
        case 0:
            del lines[row]
        case 1:
            lines.insert(rng.integers(len(lines)), lines.pop(row))
        case 2:
            data = bytearray(text.encode())
            data[rng.integers(len(data))] = rng.integers(256)
            return bytes(data[: rng.integers(len(data) * 3)])
        case _:
            lines[row] = f"{lines[row].split('=')[0]} = {rng.choice(odd)}"
    return "\n".join(lines).encode()


def test_damaged_files_give_a_scenario_or_a_value_error(tmp_path):
    rng, outcomes = np.random.default_rng(0), set()
    texts = [catalogue_text(name) for name in CATALOGUE if not name.startswith("paper")]
    texts += [path.read_text(encoding="utf-8") for path in sorted(FIXTURES.glob("*.toml"))] * 4
    (tmp_path / "gains.csv").write_bytes((FIXTURES / "gains.csv").read_bytes())
    assert all(tomllib.loads(text) for text in texts)
    for text in texts * 60:
        (tmp_path / "damaged.toml").write_bytes(damaged(text, rng))
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)
                observations, _ = nashgym.parallel_env(tmp_path / "damaged.toml").reset(seed=0)
        except ValueError:
            outcomes.add("refused")
        else:
            outcomes.add("opened")
            assert np.isfinite(observations["link_0"]).all()
    assert outcomes == {"refused", "opened"}
