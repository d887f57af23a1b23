"""Whole files of every format: compressed, damaged, cut short or too large."""

import gzip
import struct
import tracemalloc
import warnings
import zipfile
import zlib

import h5py
import numpy as np
import pytest
from numpy.lib import format as npy
from numpy.testing import assert_array_equal

from nashgym import load_channels
from nashgym.channel_files import read, variables
from nashgym.limits import MAX_TEXT_BYTES
from tests.channel_files.samples import SAVERS, gains, redeclare, save, strong

G = gains(4, 3, 3)
TEXTS = {
    "matrix.csv": "Gains\n;tx1;tx2\nrx1;1,5;0,25\nrx2;0,125;2\n",
    "flat.csv": ",0,1,2,3\n0,1.5,0.25,0.1,2\n1,1e3,0.25,0.1,2\n2,1+0i,0.25,0.1,2\n",
    "long.csv": "sample,rx,tx,carrier,gain\n0,0,0,0,1.5\n0,1,1,1,2\n0,0,1,0,0.25\n",
}
BINARY = [*SAVERS, "g.npy"]
SLOW_TO_OPEN = ("v6.mat", "v7.mat", "v73.mat", "data.h5")
WITH_CHECKSUM = ("plain.npz", "packed.npz", "v7.mat")


def valid_file(folder, name):
    if name in TEXTS:
        (folder / name).write_text(TEXTS[name], encoding="utf-8")
    elif name == "g.npy":
        np.save(folder / name, G)
    elif name.endswith(".mat"):
        save(folder, name, sim={"note": "a run", "G": G})
    else:
        save(folder, name, G=G, noise=1.0)
    return folder / name


def damaged(content, rng):
    content = bytearray(content)
    for _ in range(rng.integers(1, 4)):
        at, length = rng.integers(len(content) + 1), rng.integers(1, 9)
        match rng.integers(6):
            case 0:
                del content[at : at + length]
            case 1:
                content[at:at] = rng.choice(list(b'0129,;.-e\n\t "#'), length).astype("u1").data
            case 2:
                content[at : at + 4] = [b"\xff\xff\xff\x7f", b"\xff" * 4, bytes(4)][length % 3]
            case _:
                content[at : at + 1] = rng.bytes(1)
    return content


def check_damage(folder, name, trials):
    path, rng, refused = valid_file(folder, name), np.random.default_rng(0), 0
    content, intact = path.read_bytes(), load_channels(path).values
    for _ in range(trials):
        path.write_bytes(damaged(content, rng))
        try:
            with warnings.catch_warnings(action="ignore", category=UserWarning):
                values = load_channels(path).values
        except ValueError:
            refused += 1
            continue
        assert np.isfinite(values).all()
        assert values.min() >= 0
        if name in WITH_CHECKSUM and values.size > 1:
            assert np.array_equal(values, intact)
    assert refused


@pytest.mark.parametrize("name", [name for name in (*BINARY, *TEXTS) if name not in SLOW_TO_OPEN])
def test_damage_gives_a_result_or_a_value_error(tmp_path, name):
    check_damage(tmp_path, name, 200)


@pytest.mark.slow
@pytest.mark.parametrize("name", [*BINARY, *TEXTS])
def test_much_damage(tmp_path, name):
    check_damage(tmp_path, name, 60 if name in SLOW_TO_OPEN else 5000)


@pytest.mark.parametrize("name", BINARY)
def test_truncated_files_are_refused(tmp_path, name):
    path = valid_file(tmp_path, name)
    content = path.read_bytes()
    for length in range(
        len(content) - 1, 0, -(len(content) // 2 + 1) if name in SLOW_TO_OPEN else -7
    ):
        path.write_bytes(content[:length])
        with pytest.raises(ValueError, match=name):
            load_channels(path)


def test_a_stalled_hdf5_reader_is_ended(tmp_path, monkeypatch):
    """A heap object of size zero keeps the HDF5 library at one spot."""
    path = save(tmp_path, "data.h5", G=G)
    with h5py.File(path, "a") as file:
        file["G"].attrs["MATLAB_class"] = "double"
    content = bytearray(path.read_bytes())
    first_object = content.index(b"GCOL") + 16
    content[first_object : first_object + 16] = bytes(16)
    path.write_bytes(content)
    monkeypatch.setattr(variables, "STALL_SECONDS", 1.0)
    with pytest.raises(ValueError, match="crashed or stalled"):
        load_channels(path)


def declare_huge(folder, name, shape):
    path = folder / name
    if name.endswith((".npy", ".npz")):
        with path.open("wb") as file:
            npy.write_array_header_1_0(
                file, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
        if name.endswith(".npz"):
            header = path.read_bytes()
            with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
                archive.writestr("G.npy", header + bytes(10**6))
    elif name.endswith(".mat"):
        content = redeclare(save(folder, "v6.mat", G=G).read_bytes(), G.shape, shape)
        packed = zlib.compress(content[128:])
        compressed = content[:128] + struct.pack("<II", 15, len(packed)) + packed
        path.write_bytes(compressed if name == "v7.mat" else content)
    elif name.endswith(".h5"):
        with h5py.File(path, "w") as file:
            file.create_dataset("G", shape, "f8", chunks=(1, 2, 2))[0, 0, 0] = 1
    else:
        path.write_text("sample,rx,tx,gain\n" + "".join(f"{n},{n},{n},1\n" for n in range(1000)))
    return path


@pytest.mark.parametrize("name", ["g.npy", "g.npz", "v6.mat", "v7.mat", "g.h5", "g.csv"])
@pytest.mark.parametrize("shape", [(10**9, 20, 20), (1, 10_000, 10_000)])
def test_huge_declared_arrays_are_refused_before_allocating(tmp_path, name, shape):
    path = declare_huge(tmp_path, name, shape)
    tracemalloc.start()
    try:
        with pytest.raises(ValueError, match="above the limit"):
            load_channels(path)
        assert tracemalloc.get_traced_memory()[1] < 10**7
    finally:
        tracemalloc.stop()


def test_a_huge_text_file_is_refused(tmp_path):
    with (tmp_path / "g.csv").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    with pytest.raises(ValueError, match="above the limit"):
        load_channels(tmp_path / "g.csv")


def test_gzip(tmp_path, monkeypatch):
    path, matrix, text = tmp_path / "t.gz", [[1.5, 0.25], [0.125, 2.0]], b"1.5,0.25\n0.125,2\n"
    for content in (save(tmp_path, "plain.npz", G=matrix).read_bytes(), text):
        path.write_bytes(gzip.compress(content))
        assert_array_equal(load_channels(path).values[0, :, :, 0], matrix)
    monkeypatch.setattr(read, "MAX_TEXT_BYTES", len(text) - 1)
    with pytest.raises(ValueError, match="Inflated, it is above the limit"):
        load_channels(path)
    monkeypatch.undo()
    path.write_bytes(path.read_bytes()[:-5])
    with pytest.raises(ValueError, match=r"gzip.*cut short"):
        load_channels(path)


def test_a_cube_with_its_samples_last_is_refused(tmp_path):
    path = save(tmp_path, "plain.npz", G=strong(3, 3).transpose(1, 2, 0))
    with pytest.raises(ValueError, match="looks like axes='rx,tx,sample'"):
        load_channels(path)
    assert_array_equal(load_channels(path, axes="rx,tx,sample").values[..., 0], strong(3, 3))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"[[0.9, 0.1], [0.2, 0.8]]", "JSON"),
        (b'{\n "G": [[1]]}', "JSON"),
        (b"PAR1\x15\x04" + bytes(64), "Parquet"),
        (b"ARROW1\0\0", "Feather"),
        (b"\xd0\xcf\x11\xe0" + bytes(64), "Excel"),
        (b"PK\x05\x06" + bytes(18), "Excel"),
        (b"SQLite format 3\0", "SQLite"),
        (b"<?xml version='1.0'?>", "XML"),
    ],
)
def test_a_format_that_is_not_read_is_named(tmp_path, content, name):
    (tmp_path / "g").write_bytes(content)
    with pytest.raises(ValueError, match=name):
        load_channels(tmp_path / "g")
