"""Every part of a table is understood or reported, and users can say what they mean."""

import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from nashgym import get_scenario, load_channels
from nashgym.cli.common import resolve_scenario
from tests.channel_files.samples import gains, strong

MATRIX = np.array([[1.5, 0.25], [0.125, 2.0]])
BODY = "1.5,0.25\n0.125,2\n"


@pytest.fixture
def load(tmp_path):
    def load(content, **arguments):
        (tmp_path / "t.csv").write_text(content, encoding="utf-8")
        return load_channels(tmp_path / "t.csv", **arguments)

    return load


def lines(rows, separator=","):
    return "".join(separator.join(map(str, row)) + "\n" for row in rows)


@pytest.mark.parametrize(
    ("content", "arguments"),
    [
        ("G =\n\n 1.0e-03 *\n\n 1500 250\n 125 2000\n", {}),
        ("SNR = 10 dB; noise: 1e-9 W\n" + BODY + "End of run\n", {}),
        ("g22,p1,g12,p2,g11,g21,rate\n2,1,0.25,1,1.5,0.125,3\n", {}),
        ("\uff11\uff0e\uff15,0.25\n0.125,2\n", {}),
        ("# rows: rx, columns: tx\nlink 0 1\n0 1.5 0.25\n1 0.125 2\n", {}),
        (",tx9,tx10\nrx9,1.5,0.25\nrx10,0.125,2\n", {}),
        ("# g11 g12 g21 g22 rate\n1.5 0.25 0.125 2 3\n", {}),
        ("tx1_rx1,tx1_rx2,tx2_rx1,tx2_rx2\n1.5,0.125,0.25,2\n", {}),
        (",tx1,tx2,noise\nrx1,1.5,0.25,1\nrx2,0.125,2,1\n", {}),
        *(
            (lines([[label.format(tx, rx) for tx in "12" for rx in "12"], MATRIX.T.flat]), {})
            for label in (
                "src{}_dst{}",
                "Transmitter {} Receiver {}",
                "T{}R{}",
                "g{}to{}",
                "{}->{}",
            )
        ),
        ("| | rx1 | rx2 |\n|---|---|---|\n| A | 1.5 | 0.125 |\n| B | 0.25 | 2 |\n", {}),
        ("# rx in rows, tx in columns\n" + BODY, {}),
        ("a,b,c\n7,1.5,0.25\n7,0.125,2\n", {"columns": {"gain": ["b", 2]}}),
        ("dst,src,gain\nAP10,AP10,2\nAP2,AP2,1.5\nAP2,AP10,0.25\nAP10,AP2,0.125\n", {}),
        ("rx,tx,gain\nrx1,tx1,1.5\nrx1,tx2,0.25\nrx,tx,gain\nrx2,tx1,0.125\nrx2,tx2,2\n", {}),
        ("1.5,0,0\n0.25,1,0\n0.125,0,1\n2,1,1\n", {"columns": {"gain": 0, "tx": 1, "rx": 2}}),
        ("1.5,0.25\n7,7\n0.125,2\n", {"serves": [0, 2]}),
        ("1.5,0.25,7,7,0.125,2\n", {"serves": np.array([0, 2]), "axes": "sample,rx*tx"}),
        (
            "bs,ue,x\nA,1,0.125\nB,1,2\nA,2,1.5\nB,2,0.25\nA,3,7\n",
            {"columns": {"tx": "bs", "rx": "UE", "gain": "x"}, "serves": [2, 1]},
        ),
        (
            "band,rx,tx,g\n2,0,0,7\n5,0,0,1.5\n5,0,1,0.25\n5,1,0,0.125\n5,1,1,2\n",
            {"select": {"band": 1}},
        ),
    ],
)
def test_understood(load, content, arguments):
    assert_allclose(load(content, **arguments).values, MATRIX[None, :, :, None])


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("Gains in dB\n" + BODY, {}, "Gains in dB"),
        ("# values x 1e-6\n" + BODY, {}, "x 1e-6"),
        ("scale = 0.001\n" + BODY, {}, "scale"),
        (BODY + "All values are amplitudes\n", {}, "amplitudes"),
        ("% rows: transmitters\n" + BODY, {}, "rows: transmitters"),
        ("# columns are receivers\n" + BODY, {}, "columns are receivers"),
        ("# each row is a transmitter\n" + BODY, {}, "each row"),
        ("# G(i,j): from transmitter i to receiver j\n" + BODY, {}, "transmitter i"),
        ("src/dst,A,B\nA,1.5,0.125\nB,0.25,2\n", {}, "src/dst"),
        ("tx,1,2\n1,1.5,0.125\n2,0.25,2\n", {}, "says 'tx'"),
        ("rx,1,2\ntx,,\n1,1.5,0.125\n2,0.25,2\n", {}, "says 'tx'"),
        (",Receiver,\n,1,2\n1,1.5,0.125\n2,0.25,2\n", {}, "says 'Receiver'"),
        ("carrier,g11,g12,g21,g22\n1,2,0.5,0.5,2\n2,3,0.5,0.5,3\n", {}, "says 'carrier'"),
        (f"G(:,:,1,1) =\n{BODY}G(:,:,1,2) =\n{BODY}", {}, "says 'G"),
        (f"Real part\n{BODY}Imaginary part\n{BODY}", {"kind": "complex"}, "Imaginary part"),
        ("rx,tx,h,h_imag\n0,0,1,2\n", {"kind": "complex"}, "h_imag"),
        ("G = [1.5 0.25;\n0.125 2];\n", {}, "says 'G = "),
        ("rx,tx,gain (furlongs)\n0,0,1\n", {}, "furlongs"),
        ("rx,tx,gain,unit\n0,0,1,dB\n", {}, "'dB'"),
        ("rx,tx,distance\n0,0,1\n", {}, "'distance' was read as the gains"),
        ("rx,tx,channel,rssi\n0,0,11,-60\n", {"kind": "db"}, "'rssi'"),
        ("rx,tx,magnitude,phase\n0,0,1,2\n", {"kind": "complex"}, "'phase'"),
        ("ue,bs,level\n0,0,0.5\n0,1,0.25\n1,1,0.5\n", {}, "one matrix, despite the labels"),
        ("snr,rate,power,cost\n1.5,0.25,0.125,2\n", {}, "despite the labels"),
        ("carrier 1\n" + BODY + "carrier 2\n" + BODY, {}, "axes='carrier,rx,tx'"),
        ("60.5,0\n90,62\n", {"kind": "db"}, "path losses"),
        ("60.5,-inf\n30,62\n", {"kind": "db"}, "path losses"),
        ("-60.5,0\n-90,-62\n", {"kind": "db"}, "0 dB, far above"),
        ("1e-6,0\n2e-9,3e-6\n", {"kind": "db"}, "linear"),
        (lines(gains(8, 4)), {}, "2 stacked matrices"),
    ],
)
def test_warned_of(load, content, arguments, message):
    with pytest.warns(UserWarning, match=message):
        load(content, **arguments)


@pytest.mark.parametrize(
    ("content", "arguments", "message"),
    [
        ("SNR (dB),T1,T2\nR1,20.5,3.1\nR2,5.2,22.3\n", {}, "kind='db'"),
        ("rx,tx,gain\n-,-,dB\n0,0,3\n", {}, "kind='db'"),
        ("rx,tx,path_loss_db\n1,1,60.5\n1,2,90\n2,2,62\n", {"kind": "db"}, "kind='loss_db'"),
        ("rx,tx,gain_linear\n1,1,6\n", {"kind": "db"}, "kind='power'"),
        ("g11,g12,g21,g22,h11,h12,h21,h22\n" + "1," * 8, {}, "'g11', 'h11'.*columns="),
        ("bs,ue,gain,pdr\n0,0,1.5,1\n0,1,0.5,0.5\n", {}, "columns={'rx'"),
        (lines(gains(6, 3)), {}, r"axes='sample\*rx,tx'.*serves="),
        (lines(strong(3, 4).reshape(12, 4)), {}, "looks like 3 stacked matrices"),
        (lines(gains(4, 4)) + "\n" + lines(gains(3, 4)), {}, "cut short"),
        ("Columns 1 through 2\n" + BODY + "Columns 3 through 4\n" + BODY, {}, "splits the matrix"),
        ("tx2,tx1,link\n0.25,1.5,rx1\n2,0.125,rx2\n", {}, "different orders"),
        ("tx2,tx1\n0.25,1.5\n2,0.125\n", {}, "different orders"),
        ("tx1,tx2,rx\n0.125,2,2\n1.5,0.25,1\n", {}, "different orders"),
        ("rx,tx,real,imag\n0,0,2,0\n", {}, "kind='complex'"),
        ("a,b\n" + BODY + "b,a\n" + BODY, {}, "Line 4"),
        ("1.5 0.25\n- -\n0.125 2\n", {}, "Line 2"),
        ("1.5,0.25\nlost,lost\n0.125,2\n", {}, "Line 2"),
        (BODY, {"serves": [0, 2]}, "from 0 to 1"),
        (BODY, {"serves": "01"}, "serves must list"),
        ("rx,tx,gain\n1,1,1\n2,2,1\n", {"serves": [0, 1]}, r"a receiver \(1, 2\)"),
        ("rx,tx,gain\n1,1,1\n", {"columns": {"gain": "rx"}}, "column of its own"),
        ("rx,tx,gain\n1,1,1\n", {"columns": {"gain": "x"}}, "no column 'x'"),
        ("rx,tx,gain\n1,1,1\n", {"columns": {"gains": 2}}, "Did you mean 'gain'"),
        (lines(np.ones((2, 5000), int)), {}, "above the limit"),
    ],
    ids=lambda value: str(value)[:20],
)
def test_refused(load, content, arguments, message):
    with pytest.raises(ValueError, match=message):
        load(content, **arguments)


@pytest.mark.parametrize(
    ("content", "axes"),
    [
        ("rx,tx,gain\n" + lines((n, n, 1) for n in range(9000)) + "0,1,lost\n", None),
        (lines([[0.5] * 4900, [0.5] * 4899 + ["n/a"]]), "rx,tx"),
    ],
    ids=["long", "grid"],
)
def test_too_many_links_are_refused_before_the_last_row_is_read(load, content, axes):
    with pytest.raises(ValueError, match="links are above the limit"):
        load(content, axes=axes)


def test_base_stations_and_users_do_not_say_who_sends(load):
    table = ",UE1,UE2\nBS1,1,0.1\nBS2,0.2,1\n"
    with pytest.warns(UserWarning, match="Which end sends"):
        load(table)
    assert load(table, axes="tx,rx").game(0).gains[0, 1] == 0.2


def test_the_summary_lists_what_was_passed_over(load):
    rows = [(n, n, channel, 60 + n, 3) for n in (1, 2) for channel in (1, 6, 11)]
    channels = load("Lab 3\nrx,tx,channel,loss_db,km\n" + lines(rows), kind="loss_db")
    assert channels.summary == (
        "1 sample, 2 links, 3 carriers, gains from -62.0 to -61.0 dB, 6 of them zero. The carrier "
        "axis is column 'channel': 1, 6, 11. The gains are column 'loss_db'. Unused columns: 'km'. "
        "Unused lines: 'Lab 3'."
    )
    assert channels.summary in str(channels)


def test_a_first_row_of_bare_imaginary_units(load):
    values = load("1+i,1-i\n-i,2 + i\n", kind="complex").values
    assert_allclose(values[0, :, :, 0], [[2, 2], [1, 5]])


@pytest.mark.parametrize("between", ["\n", "# next\n", "Another sample\n", "G(:,:,2) =\n\n"])
def test_stacked_matrices(load, between):
    g = gains(3, 4, 4)
    content = between.join(map(lines, g))
    assert_array_equal(load(content).values[..., 0], g)
    assert_array_equal(load(content, axes="rx,tx,carrier").values[0], g.transpose(1, 2, 0))
    assert_array_equal(load(content, axes="sample*rx,tx").values[..., 0], g)


def test_powers_in_decibels(load):
    game = load(BODY).game(0, noise_dbm=10, budget_db=10)
    assert_allclose([game.noise[0, 0], game.budget[0]], [0.01, 10])
    with pytest.raises(ValueError, match="noise is given twice"):
        load(BODY).scenario(noise=2, noise_db=3)


@pytest.mark.parametrize("setting", ["max_sinr=5", "utility.kind=proportional-fair"])
def test_commands_say_what_they_read_under_any_utility(tmp_path, capsys, setting):
    (tmp_path / "t.csv").write_text(BODY)
    resolve_scenario(str(tmp_path / "t.csv"), [setting])
    assert "Read t.csv: 1 sample, 2 links" in capsys.readouterr().err


def test_scenario_files_and_commands_take_columns_and_say_what_they_read(tmp_path, capsys):
    (tmp_path / "t.csv").write_text("bs,ue,x\n0,0,1\n0,1,0.01\n1,1,3\n1,2,10\n")
    toml = 'version = 1\n[data]\npath = "t.csv"\ncolumns = {tx = "bs", rx = 1, gain = "x"}\n'
    (tmp_path / "t.toml").write_text(toml)
    keys = ["data.serves=[1,2]", "data.columns.tx=bs", "data.columns.rx=ue", "data.columns.gain=x"]
    for name, settings in (("t.toml", keys[:1]), ("t.csv", keys)):
        scenario = resolve_scenario(str(tmp_path / name), settings)
        assert_array_equal(scenario.game(0).gains[..., 0], [[0.01, 3], [0, 10]])
        said = capsys.readouterr()
        assert not said.out
        assert "t.csv: 1 sample, 2 links, 1 carrier, gains from -20.0 to 10.0 dB" in said.err
    with pytest.raises(ValueError, match="serves="):
        get_scenario(tmp_path / "t.toml")


# Each unit: how a label or title marks it, the stored numbers, and the kind that reads them.
UNITS = [
    ("", lambda g: g, "power"),
    (" (linear)", lambda g: g, "power"),
    (" [dB]", lambda g: 10 * np.log10(g), "db"),
    (" (amplitude)", np.sqrt, "amplitude"),
    (" (x1e-3)", lambda g: 1000 * g, None),
    (" (%)", lambda g: 100 * g, None),
]


def random_table(rng):
    """Its text, its gains, the kind that reads them, its unit and its labels."""

    def pick(*options):
        return options[rng.integers(len(options))]

    form, (mark, convert, kind) = pick("long", "flat", "matrices"), pick(*UNITS)
    g = strong(rng.integers(1, 6), links := rng.integers(2, 5), rng.integers(1000))
    stored, base, in_title = convert(g), pick(0, 1), pick(True, False)
    unit = "" if in_title else mark
    titles = [pick("Campaign 3", "# exported on Monday", "Site: north roof", "")]
    titles += [f"{pick('', '# ')}Values{mark}"] * in_title
    if form == "long":
        ends = pick(("rx", "tx"), ("Receiver", "Transmitter"), ("dst", "src"), ("ue", "bs"))
        names = [pick("sample", "Drop", "trial", "shot"), *ends, pick("gain", "H", "level") + unit]
        places = rng.permutation(list(np.ndindex(g.shape)))
        columns = dict(zip(names, [*(places.T + base), stored[tuple(places.T)]], strict=True))
    elif form == "flat":
        label = pick("g{0}{1}", "H_{0}_{1}", "tx{1}_rx{0}", "x{0}{1}") + unit
        pairs = np.ndindex(links, links)
        columns = {label.format(i + base, j + base): stored[:, i, j] for i, j in pairs}
    else:
        columns = {f"tx{j + base}{unit}": stored[:, :, j].ravel() for j in range(links)}
    count = len(next(iter(columns.values())))
    for name in rng.permutation(["km", "p1", "p2", "rate", "note"])[: rng.integers(6)]:
        columns[str(name)] = ["ok"] * count if name == "note" else rng.random(count)
    header = list(rng.permutation(list(columns))) if pick(True, False) else list(columns)
    rows, separator = list(zip(*(columns[name] for name in header), strict=True)), pick(*",;\t")
    if form == "matrices":
        rows = [(f"rx{n % links + base}", *row) for n, row in enumerate(rows)]
        blocks = [lines(rows[at : at + links], separator) for at in range(0, count, links)]
        body = lines([["", *header]], separator) + "\n".join(blocks)
    else:
        body = lines([header, *rows], separator)
    return "\n".join([*titles, body]), g, kind, mark.strip(), list(columns)


@pytest.mark.parametrize("trials", [400, pytest.param(10_000, marks=pytest.mark.slow)])
def test_a_table_loads_as_its_array_or_names_the_cause(load, trials):
    rng, right = np.random.default_rng(0), 0
    for _ in range(trials):
        content, g, kind, mark, labels = random_table(rng)
        used = kind if kind and rng.random() < 0.7 else "power"
        with warnings.catch_warnings(record=True) as seen:
            warnings.simplefilter("always")
            try:
                values, said = load(content, kind=used).values[..., 0], ""
            except ValueError as error:
                values, said = np.zeros(0), str(error)
        said += " ".join(str(warning.message) for warning in seen)
        if values.shape == g.shape and np.allclose(values, g, rtol=1e-12):
            right += 1
        elif used != kind and mark in said:
            continue
        else:
            assert not values.size or used == kind, (content, said)
            named = [f"'{label}" for label in labels] + ["different orders", "names rx and tx"]
            assert any(cause in said for cause in named), (content, said)
    assert right > 0.35 * trials
