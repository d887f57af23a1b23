"""`load_channels`: from a user's file to a `ChannelSet`."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import AbstractContextManager
from pathlib import Path

import numpy as np

from nashgym.checks import Array, one_of, whole_number
from nashgym.scenarios.base import Scenario
from nashgym.scenarios.files.axes import AXES, Axes
from nashgym.scenarios.files.cells import Cells
from nashgym.scenarios.files.channel_set import ChannelSet
from nashgym.scenarios.files.contents import Variable, choose
from nashgym.scenarios.files.grid import read_grid
from nashgym.scenarios.files.grid_axes import grid_axes
from nashgym.scenarios.files.hdf5 import open_hdf5
from nashgym.scenarios.files.limits import check_entries, check_file, check_size
from nashgym.scenarios.files.long_form import find_header, read_long_form
from nashgym.scenarios.files.matlab import open_matlab
from nashgym.scenarios.files.numpy_files import open_npy, open_npz
from nashgym.scenarios.files.text import read_text
from nashgym.scenarios.files.units import KINDS, direct_gains, to_linear, warn_of_silence
from nashgym.scenarios.settings import Measured

Opener = Callable[[Path], AbstractContextManager[dict[str, Variable]]]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_BINARY_SUFFIXES = (".npy", ".npz", ".mat", ".h5", ".hdf5")
_FORMATS = "The formats are .npy, .npz, .mat (saved with -v7 or -v7.3), HDF5 and CSV."


def load_channels(
    path: str | os.PathLike[str],
    variable: str | None = None,
    axes: str | Sequence[str] = "sample,rx,tx",
    kind: str = "power",
    *,
    sizes: Mapping[str, int] | None = None,
    select: Mapping[str, int] | None = None,
    links: int | None = None,
    encoding: str | None = None,
) -> ChannelSet:
    """Read channels from a .npy, .npz, .mat, HDF5 or CSV file. Nothing is ever unpickled.

    Args:
        variable: The array, where the file has several; `"sim.G"` is a field of a struct or
            group. In a table with one channel a row, the column of values.
        axes: The array's axes in order, from sample, rx, tx, carrier, rx_antenna and tx_antenna.
            `*` joins axes that are stored as one, the last varying fastest: a block matrix is
            `"rx*rx_antenna,tx*tx_antenna"`. A table with rx and tx columns names its own axes.
        kind: "power" for |h|^2, "amplitude" for |h|, "db" for 10 log10 |h|^2, "complex" for h.
        sizes: Sizes that the shape leaves open where axes are joined, such as `{"rx": 3}`.
        select: One index to keep on an axis, which may have any name, such as `{"user": 0}`.
        links: Keep only this many links, the first ones.
        encoding: A text file's encoding, if it is not recognised.
    """
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the path of a file, got {path!r:.60}.")
    if not isinstance(variable, str | None):
        raise ValueError(f"variable must be a name, got {variable!r:.60}.")
    kind = one_of("kind", kind.lower() if isinstance(kind, str) else kind, KINDS)
    layout = Axes.parse(axes, sizes, select)
    links = None if links is None else whole_number("links", links)
    file = Path(os.path.expanduser(path))
    check_file(file)
    try:
        # Bad values are found and named once the arithmetic is done.
        with np.errstate(all="ignore"):
            if opener := _recognise(file):
                with opener(file) as variables:
                    values = _read_variable(variables, variable, layout, links)
            else:
                table, layout = _read_table(read_text(file, encoding), variable, layout, kind)
                values = _arranged(Variable(table.shape, "table", lambda: table), layout, links)
            values = to_linear(values, kind, layout.has_antennas)
    except (ValueError, OSError) as error:
        raise ValueError(f"{file}: {error}".replace(f"{file}: {file} ", f"{file} ")) from error
    except MemoryError:
        raise ValueError(f"{file}: Its channels do not fit in this machine's memory.") from None
    warn_of_silence(direct_gains(values))
    return ChannelSet(values, file.name)


def measured_scenario(name: str, settings: Measured) -> Scenario:
    """The scenario of a file with a [data] table."""
    keys = {key: value for key, value in vars(settings.data).items() if value is not None}
    further = {key: keys.pop(key) for key in ("trace", "test_fraction")}
    for key in ("noise", "budget", "mask", "observation", "impairments"):
        further[key] = getattr(settings, key)
    scenario = load_channels(**keys).scenario(name=name, **further)
    scenario.merit_weights = settings.merit_weights
    return scenario


def _recognise(file: Path) -> Opener | None:
    """The reader of a binary format, or None for text. Content decides, since names mislead."""
    with file.open("rb") as stream:
        start = stream.read(2**16)
    # HDF5 may follow a block of the user's own, as it does in MATLAB's -v7.3.
    if any(start.startswith(_HDF5_SIGNATURE, at) for at in (0, *(2**n for n in range(9, 16)))):
        return open_hdf5
    if start.startswith(b"\x93NUMPY"):
        return open_npy
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return open_npz
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return open_matlab
    if start[:2] in (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"):
        raise ValueError(f"It is a pickle, which could run code and is never loaded. {_FORMATS}")
    if start.startswith(b"# Created by Octave"):
        raise ValueError("It is in Octave's own text format. Save it with save('-v7', ...).")
    if file.suffix.lower() in _BINARY_SUFFIXES:
        raise ValueError(f"It is damaged, cut short or not a {file.suffix} file. {_FORMATS}")
    return None


def _read_variable(
    variables: dict[str, Variable], name: str | None, axes: Axes, links: int | None
) -> Array:
    key = choose(variables, name)
    try:
        return _arranged(variables[key], axes, links)
    except ValueError as error:
        raise ValueError(f"{error} (Reading {key!r}: {variables[key]}.)") from error


def _read_table(text: str, variable: str | None, axes: Axes, kind: str) -> tuple[Array, Axes]:
    cells = Cells(text)
    if header := find_header(cells):
        values, names = read_long_form(cells, header, variable, kind)
        return values, axes.regrouped(*((name,) for name in names))
    if variable is not None:
        raise ValueError(
            f"It has no rx and tx columns, so no column {variable!r} either. For a grid of "
            "numbers, leave variable out."
        )
    grid = read_grid(cells)
    return grid.values, grid_axes(grid, axes, kind)


def _arranged(variable: Variable, axes: Axes, links: int | None) -> Array:
    """Check the declared shape, and only then read the values and give them our six axes."""
    check_entries("The array", variable.shape)
    sizes = axes.fit(variable.shape, variable.from_matlab)
    if links is not None and links > sizes["rx"]:
        raise ValueError(f"links must be at most the {sizes['rx']} that it has, got {links}.")
    kept = {name: 1 if name in axes.select else sizes.get(name, 1) for name in AXES}
    check_size(links or kept["rx"], *(kept[name] for name in (*AXES[3:], "sample")))
    assert variable.read is not None  # `choose` returns no other
    return axes.arrange(variable.read(), sizes)[:, :links, :links]
