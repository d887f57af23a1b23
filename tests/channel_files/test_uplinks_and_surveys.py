"""Uplinks in their usual spellings, and rows that must not be lost or misread in silence."""

from itertools import product

import h5py
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nashgym import load_channels
from tests.channel_files.samples import coefficients, gains

USERS = gains(20, 3)  # sample, user
ONE = {"serves": [0, 0, 0]}
LONG = [(n, user, USERS[n, user]) for n, user in np.ndindex(USERS.shape)]
LEVELS = np.random.default_rng(0).uniform(-70, -22, (4, 4)).round(1)


@pytest.fixture
def load(tmp_path):
    def load(content, **arguments):
        if isinstance(content, np.ndarray):
            np.save(path := tmp_path / "g.npy", content)
        else:
            text = "".join(",".join(map(str, row)) + "\n" for row in content)
            (path := tmp_path / "g.csv").write_text(text)
        return load_channels(path, **arguments)

    return load


def assert_is_the_uplink(channels, samples=20):
    assert_allclose(channels.values[..., 0], np.repeat(USERS[:samples, None], 3, axis=1))


@pytest.mark.parametrize("form", [np.asarray, list])
@pytest.mark.parametrize(
    ("stored", "arguments"),
    [
        (USERS, ONE),
        (USERS, {"serves": [1, 1, 1]}),
        (USERS, {"serves": {0: 0, 1: 0, 2: 0}}),
        (USERS, {"axes": "sample,tx"}),
        *((USERS, {"axes": f"sample,{x}", **ONE}) for x in ("tx", "user", "rx,tx", "rx*tx")),
        (USERS.T, ONE),
        (USERS.T, {"axes": "tx,sample"}),
        (USERS.T, {"axes": "rx,tx,sample", **ONE}),
        (USERS[:3], {"axes": "sample,tx"}),
        (USERS[:1], ONE),
    ],
)
def test_an_uplink_of_samples_by_users(load, form, stored, arguments):
    assert_is_the_uplink(load(form(stored), **arguments), stored.size // 3)


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        (USERS[:, None], ONE),
        (USERS[..., None], ONE),
        ([("ue1", "ue2", "ue3"), *USERS], ONE),
        ([("ue10", "ue2", "ue1"), *USERS[:, ::-1]], ONE),
        ([("a", "b", "c"), *USERS], {"serves": {"a": "bs", "b": "bs", "c": "bs"}}),
        ([("sample", "u1", "u2", "u3"), *([n, *row] for n, row in enumerate(USERS))], ONE),
        ([("sample", "user", "gain"), *LONG], ONE),
        ([("sample", "tx", "gain"), *LONG], {"axes": "sample,tx"}),
        (LONG, {"columns": {"sample": 0, "tx": 1, "gain": 2}, **ONE}),
        ([("rx", "sample", "tx", "gain"), *((7, *row) for row in LONG)], {"axes": "sample,tx"}),
    ],
)
def test_an_uplink_with_labels_or_a_spare_axis(load, content, arguments):
    assert_is_the_uplink(load(content, **arguments))


def test_an_uplink_with_carriers_or_antennas(load):
    h = coefficients(5, 3, 2)
    mimo = load(h, axes="sample,tx,rx_antenna", kind="complex", links=2).values
    assert_array_equal(mimo[:, :, :, 0, :, 0], np.repeat(h[:, None, :2], 2, axis=1))
    assert_allclose(load(h, axes="sample,tx,carrier", kind="complex").values[:, 2], abs(h) ** 2)
    with pytest.raises(ValueError, match="one receiver, but serves names several"):
        load(USERS, axes="sample,tx", serves=[0, 0, 1])
    with pytest.raises(ValueError, match="one entry for each transmitter"):
        load(USERS, serves=[0, 0])


@pytest.mark.parametrize("form", [np.asarray, list])
@pytest.mark.parametrize(("rows", "serves"), [(3, [0, 0, 0]), (20, [0, 0, 1]), (20, [5, 5, 5])])
def test_rows_that_may_be_samples_are_left_out_only_with_a_warning(load, form, rows, serves):
    with pytest.warns(UserWarning, match=f"of the {rows} receivers. If the others are samples"):
        load(form(USERS[:rows]), serves=serves)
    channels = load(form(USERS[:rows]), serves=serves, axes="rx,tx")
    assert_allclose(channels.values[0, ..., 0], USERS[serves])
    assert f"of the {rows} receivers" in channels.summary


def survey(own, header=("src", "dst", "gain"), levels=LEVELS):
    pairs = product(range(4), repeat=2)
    return [header, *((a, b, own(a) if a == b else levels[b, a]) for a, b in pairs)]


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (survey(lambda _: 0), "db"),
        (survey(lambda _: -30), "db"),
        (survey(lambda node: -1 - node), "db"),
        (survey(lambda _: 20, ("tx", "rx", "gain")), "db"),
        (survey(lambda _: -999, ("tx", "rx", "gain")), "db"),
        (np.where(np.eye(4), 0, -LEVELS), "loss_db"),
        (np.where(np.eye(4), 1, 10 ** (LEVELS / 10)), "power"),
        (np.where(np.eye(4), np.arange(1, 5), LEVELS + LEVELS.T), "db"),
    ],
)
def test_self_rows_never_pass_for_links(load, content, kind):
    with pytest.warns(UserWarning, match="to itself.*read as direct channels"):
        load(content, kind=kind)
    load(content, kind=kind, serves={0: 1, 2: 3})
    load(content, kind=kind, serves={0: 0, 1: 1})


def test_self_rows_never_pass_for_interference(load):
    with pytest.warns(UserWarning, match="to itself.*read as interference"):
        load(survey(lambda _: -5), kind="db", serves={0: 1, 1: 2})


def test_strong_or_normalised_links_are_no_survey(load):
    assert len(load(np.where(np.eye(3), 1, 0.1 * gains(9, 3, 3)))) == 9
    assert len(load(np.where(np.eye(3), 1, 1e-5) * gains(9, 3, 3))) == 9
    assert len(load(survey(lambda node: -40 - node, levels=LEVELS - 40), kind="db")) == 1


NAMED = [(a, b, -50.5) for a, b in product("ac", "bd")]
LINKS = {"kind": "db", "serves": {"a": "b", "c": "d"}}


def test_rows_and_samples_that_are_passed_over_bring_a_word(load):
    header, rounds = ("src", "dst", "gain"), [(*row, n) for n in (1, 3) for row in NAMED]
    with pytest.warns(UserWarning, match="samples 2 have no row"):
        load([(*header, "sample"), *rounds, ("b", "a", -60, 2)], **LINKS)
    with pytest.warns(UserWarning, match="'a,d,-50.5', which looks like data"):
        load([NAMED[1], header, NAMED[0], *NAMED[2:]], **LINKS)
    with pytest.raises(ValueError, match=r"Line 2, column 3: expected a number, got '50\.5-'"):
        load([header, ("a", "b", "50.5-")], **LINKS)
    for arguments in (LINKS, {"kind": "db"}):
        with pytest.raises(ValueError, match="Line 3, column 3: expected a number, got nothing"):
            load([header, NAMED[0], ("a", "d", ""), *NAMED[2:]], **arguments)


@pytest.mark.parametrize("header", [("x", "y", "from", "to", "level"), ("from", "to", "level")])
def test_a_header_that_does_not_line_up_is_named_as_the_cause(load, header):
    columns = {"tx": "from", "rx": "to", "gain": "level"}
    with pytest.raises(ValueError, match=f"{len(header)} labels, but line 2 has 4 cells"):
        load([header, *((*row, -1.5) for row in NAMED)], columns=columns, **LINKS)


def test_a_header_with_a_label_too_many_is_warned_of_unless_its_cells_are_empty(load):
    header = ("src", "dst", "gain", "note")
    with pytest.warns(UserWarning, match="4 labels, but no row has more than 3"):
        load([header, *NAMED], **LINKS)
    assert len(load([header, *((*row, "") for row in NAMED)], **LINKS)) == 1


@pytest.mark.parametrize("element", [float, [("re", float), ("im", float)]])
def test_hdf5_elements_that_are_arrays(tmp_path, element):
    h = coefficients(5, 2, 2).real if element is float else coefficients(5, 2, 2)
    with h5py.File(tmp_path / "h.h5", "w") as file:
        file.create_dataset("h", (5,), np.dtype((element, (2, 2))))[...] = h.view(element)
    assert_allclose(load_channels(tmp_path / "h.h5", kind="complex").values[..., 0], abs(h) ** 2)


def test_an_option_that_could_have_no_effect_is_refused(load):
    with pytest.raises(ValueError, match="leave out encoding"):
        load(gains(2, 2), encoding="utf-8")
    with pytest.raises(ValueError, match="give only one"):
        load([("rx", "tx", "a", "b"), (0, 0, 1, 2)], variable="a", columns={"gain": "b"})
