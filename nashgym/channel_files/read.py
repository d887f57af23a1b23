"""From a file in any format to linear channels. Its content tells the format, not its name."""

import gzip
import re
import zlib
from collections.abc import Mapping
from contextlib import AbstractContextManager, ExitStack, nullcontext
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np

from nashgym.channel_files import ambiguity, variables
from nashgym.channel_files.axes import SERVES_HINT, Axes
from nashgym.channel_files.grid import read_grid
from nashgym.channel_files.labels import check_labels, find_columns
from nashgym.channel_files.long_form import READINGS_HINT, find_header, read_long_form
from nashgym.channel_files.text import Table, read_text
from nashgym.channel_files.units import NO_CHANNEL, to_linear
from nashgym.channel_files.variables import Variable
from nashgym.checks import Array
from nashgym.limits import MAX_FILE_BYTES, MAX_TEXT_BYTES
from nashgym.storage import check_file

Sizes = dict[str, int]

_HDF5_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_FORMATS = "The formats are .npy, .npz, .mat (-v6, -v7 or -v7.3), HDF5 and CSV, also with gzip."
# The first bytes of formats that are not read, and what to say of each.
_REFUSED = {
    rb"\x80[\x02-\x05]": "a pickle, and so is never loaded",
    rb"# Created by Octave": "in Octave's own text format. Save it with save('-v7', ...)",
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc|\x1f\x8b|Rar!": "compressed. Unpack it",
    rb'(\xef\xbb\xbf)?\s*(\{\s*"|\[\s*[\[{])': "JSON, or nested lists like JSON's",
    rb"(?i)(\xef\xbb\xbf)?\s*<(\?xml|!doctype|html|table)": "XML or HTML",
    rb"PAR1\x15": "a Parquet file",
    rb"ARROW1|FEA1": "an Arrow or Feather file",
    rb"\xd0\xcf\x11\xe0": "an Excel (.xls) or other Office file",
    rb"SQLite format": "an SQLite database",
    rb"CDF[\x01\x02\x05]": "a classic NetCDF file",
    rb"RD[XA]\d\n|X\n\x00\x00": "an R data file",
    rb'(?s).{4}\x00{4}\{"': "a safetensors file",
}


def read_channels(
    file: Path,
    variable: str | None,
    axes: Axes,
    kind: str,
    encoding: str | None,
    columns: Mapping[str, Any],
) -> tuple[Array, list[str]]:
    """The values of a `ChannelSet`, and remarks on how they were read. See `load_channels`."""
    check_file(file, MAX_FILE_BYTES)
    source = file
    try:
        # Bad values are found and named once the arithmetic is done.
        with np.errstate(all="ignore"), ExitStack() as stack:
            if _first_bytes(file).startswith(b"\x1f\x8b"):
                source = Path(stack.enter_context(TemporaryDirectory()), file.stem)
                _gunzip(file, source)
            if binary := _open_binary(source, variable):
                if columns:
                    raise ValueError("It is no table, so it has no columns. Pass axes instead.")
                if encoding is not None:
                    raise ValueError("It is no text file, so leave out encoding.")
                return _read_variable(stack.enter_context(binary), variable, axes, kind)
            if variable is not None and columns.get("gain", variable) != variable:
                raise ValueError("In a table, variable names the gain column, so give only one.")
            columns = columns if variable is None else {"gain": variable, **columns}
            return _read_table(Table(read_text(source, encoding)), columns, axes, kind)
    except (ValueError, OSError) as error:
        raise ValueError(f"{file}: {error}".replace(f"{file}: {source} ", f"{file} ")) from error
    except MemoryError:
        raise ValueError(f"{file}: Its channels do not fit in this machine's memory.") from None


def _first_bytes(file: Path) -> bytes:
    with file.open("rb") as stream:
        return stream.read(2**16)


def _gunzip(path: Path, target: Path) -> None:
    try:
        with gzip.open(path) as packed:
            size = target.write_bytes(packed.read(MAX_TEXT_BYTES + 1))
    except (EOFError, zlib.error, gzip.BadGzipFile) as error:
        raise ValueError(f"It is a gzip file that is damaged or cut short ({error}).") from None
    if size > MAX_TEXT_BYTES:
        raise ValueError(f"Inflated, it is above the limit of {MAX_TEXT_BYTES:,} bytes.")


def _open_binary(
    file: Path, variable: str | None
) -> AbstractContextManager[dict[str, Variable]] | None:
    """A context that gives the variables of a binary file, or None if the file is text."""
    start = _first_bytes(file)
    # HDF5 may follow a block of the user's own, as it does in MATLAB's -v7.3.
    if any(start.startswith(_HDF5_SIGNATURE, at) for at in (0, *(2**n for n in range(9, 16)))):
        return variables.open_in_child("h5py", variable, file)
    if start.startswith(b"\x93NUMPY"):
        array = variables.npy_variable(lambda: file.open("rb"), file.stat().st_size)
        return nullcontext({"array": array})
    if start.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return variables.open_npz(file)
    if start[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):  # MATLAB's -v6 and -v7
        return variables.open_in_child("scipy.io", variable, file)
    for signature, found in _REFUSED.items():
        if re.match(signature, start):
            raise ValueError(f"It is {found}. {_FORMATS}")
    if file.suffix.lower() in (".npy", ".npz", ".mat", ".h5", ".hdf5"):
        raise ValueError(f"It is damaged, cut short or not a {file.suffix} file. {_FORMATS}")
    return None


def _read_variable(
    found: dict[str, Variable], name: str | None, axes: Axes, kind: str
) -> tuple[Array, list[str]]:
    key = variables.choose_variable(found, name)
    shape, _, read, from_matlab = found[key]
    assert read is not None  # `choose_variable` returns no other
    stated, axes = str(axes), ambiguity.uplink_or(axes, shape, from_matlab)
    try:
        sizes = axes.fit(shape, from_matlab)  # before any values are read
        stored = read().reshape(shape)
    except ValueError as error:
        raise ValueError(f"{error} (Reading {key!r}. {variables.describe(found)})") from error
    if stored.ndim == 2 and axes.flat:
        ambiguity.check_not_pairs(stored * 1.0, stored, kind)
    ambiguity.check_reading(stored.squeeze() if sizes.get("sample") == 1 else stored, axes, kind)
    remarks = [f"The variable is {key!r}."] if len(found) > 1 else []
    if str(axes) != stated:
        remarks.append(f"The array was read with axes='{axes}'.")
    return _channels(axes.arrange(stored, sizes), axes, sizes, kind, remarks)


def _channels(
    values: Array, axes: Axes, sizes: Sizes, kind: str, remarks: list[str], of_nodes: bool = False
) -> tuple[Array, list[str]]:
    channels = to_linear(values, kind, axes.has_antennas)
    if not axes.has_antennas:
        ambiguity.check_self_rows(channels, axes, sizes, of_nodes)
    return channels, remarks + ambiguity.receivers_left_out(axes, sizes)


def _read_table(
    table: Table, columns: Mapping[str, Any], axes: Axes, kind: str
) -> tuple[Array, list[str]]:
    if header := find_header(table, columns, axes):
        values, axes = read_long_form(table, header, columns, axes)
    else:
        values, axes = read_grid(table, columns, axes, kind)
    check_labels(table, values, axes, kind)
    values = axes.arrange(values, sizes := axes.fit(values.shape))
    absent = np.isnan(values)  # no cell may be NaN, so these are pairs that the table leaves out
    for sample, link in np.argwhere(np.einsum("sii...->si...", absent).all(axis=(2, 3, 4)))[:1]:
        raise ValueError(
            f"Nothing gives the direct channel of link {(axes.senders or axes.labels['tx'])[link]} "
            f"in sample {axes.labels.get('sample', range(len(values)))[sample]}, so the table may "
            f"be cut short. {SERVES_HINT} {READINGS_HINT if 'sample' in axes.labels else ''}"
        )
    values = np.where(absent, NO_CHANNEL.get(kind, 0.0), values)
    of_nodes = bool(find_columns(table.header.cells, "tx", "src source sender from"))
    return _channels(values, axes, sizes, kind, table.remarks, of_nodes)
