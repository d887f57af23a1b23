"""Keys that are mistyped, misplaced or nested beyond reason."""

import re
from typing import get_args

import pytest

from nashgym import get_scenario
from nashgym.envs.observations import OBSERVATIONS
from nashgym.scenarios.config import ObservationName
from nashgym.scenarios.tables import nested


def hinted(base, key):
    with pytest.raises(ValueError, match="Unknown key") as caught:
        get_scenario(base, **{key: 3})
    hint = re.search(r"Did you mean (.*)\?", str(caught.value))
    return re.findall("'(.*?)'", hint[1]) if hint else []


@pytest.mark.parametrize(
    ("key", "meant"),
    [
        ("cross_db", ["gains.cross_db"]),
        ("cros_db", ["gains.cross_db"]),
        ("measurement_noise_db", ["impairments.measurement_noise_db"]),
        ("doppler", ["fading.doppler_hz"]),
        ("k_factor_db", ["fading.k_factor_db"]),
        ("fading.shadowing_db", ["gains.shadowing_db"]),
        ("gains.links", ["links"]),
        ("min_distance_m", ["geometry.min_distance_m", "path_loss.min_distance_m"]),
        ("antennas", ["rx_antennas", "tx_antennas"]),
        ("power_dbm", ["budget_dbm"]),
        ("users", ["links"]),
        ("noise_figure_db", []),
        ("gain_db", []),
        ("budget_dbw", []),
        ("fading.doppler_khz", []),
        ("snr_db", []),
    ],
)
def test_hints_lead_to_the_right_key_or_to_none(key, meant):
    assert hinted("siso-small-v0", key) == meant


def test_hints_beside_a_channel_file():
    base = {"data": {"path": "g.npy"}}
    assert hinted(base, "kind") == ["data.kind"]
    assert hinted(base, "data.noise_dbm") == ["noise_dbm"]
    assert hinted(base, "cross_db") == []
    with pytest.raises(ValueError, match=r"data\.links"):
        get_scenario(base, links=2)


def test_a_file_may_name_every_observation():
    assert set(get_args(ObservationName)) == set(OBSERVATIONS)


def test_dotted_keys_reach_any_depth_and_change_no_argument():
    given = {"select": {"user": 0}}
    table = nested({"data": given, "data.select.band": 1})
    assert table == {"data": {"select": {"user": 0, "band": 1}}}
    assert given == {"select": {"user": 0}}


def test_overrides_may_complete_a_file(tmp_path):
    (tmp_path / "mine.toml").write_text("version = 1")
    assert get_scenario(tmp_path / "mine.toml", links=3).game(0).gains.shape == (3, 3, 1)


@pytest.mark.parametrize(
    "line",
    [
        ".".join("a" * 100_000) + " = 1",
        "[" + " . ".join(['"a\\""', "'b'"] * 20_000) + "]",
        "a = " + "[" * 100_000,
        "a = " + "{a = " * 100_000,
    ],
    ids=["key", "quoted", "lists", "tables"],
)
def test_deep_nesting_is_refused(tmp_path, line):
    (tmp_path / "deep.toml").write_text(f"version = 1\nlinks = 2\n{line}")
    with pytest.raises(ValueError, match=r"deep\.toml.*(limit of 32|too deeply)"):
        get_scenario(tmp_path / "deep.toml")


def test_no_override_is_lost():
    both = {"fading.taps": 2, "fading": {"doppler_hz": 3.0}}
    fading = get_scenario("siso-small-v0", **both).table["fading"]
    assert (fading["taps"], fading["doppler_hz"]) == (2, 3.0)
    for overrides in ({"max_snr": None}, {"fading": {"dopler_hz": None}}):
        with pytest.raises(ValueError, match=r"Unknown key.*Did you mean"):
            get_scenario("siso-small-v0", **overrides)
    with pytest.warns(UserWarning, match="doppler_hz has no effect"):
        get_scenario("siso-small-v0", fading={"kind": "none", "doppler_hz": 3.0})
