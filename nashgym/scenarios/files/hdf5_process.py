"""The script that `hdf5.py` runs: it lists a file's variables, then sends the one asked for.

It writes an empty line once started, then lines of JSON, then the array's bytes. It imports
nothing from nashgym, so that it starts quickly.
"""

import faulthandler
import json
import math
import sys
from collections import deque
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import h5py
import numpy as np

Entry = tuple[tuple[int, ...], str, bool, bool]  # shape, content, numeric, from MATLAB

_MATLAB_CONTENT = {"char": "text", "logical": "logical", "cell": "cell array"}
_SLOWEST_BYTES_A_SECOND = 2e6
_SPARE_BYTES = 2**30


def allow(seconds: float, array_bytes: int = 0) -> None:
    """End this process if the next step takes too long, and deny it memory that it cannot need."""
    seconds += array_bytes / _SLOWEST_BYTES_A_SECOND
    faulthandler.dump_traceback_later(seconds, exit=True)
    with suppress(ImportError, ValueError, OSError):  # not every system has this limit
        import resource

        most = resource.getrlimit(resource.RLIMIT_DATA)[1]
        resource.setrlimit(resource.RLIMIT_DATA, (_SPARE_BYTES + 5 * array_bytes, most))


def walk(file: h5py.File, is_matlab: bool) -> Iterator[tuple[str, Entry]]:
    """Every object once, by hard links alone: other links can lead to other files."""
    groups, seen = deque([("", file)]), {file["/"].id}
    while groups:
        prefix, group = groups.popleft()
        column_major = is_matlab or "OCTAVE_NEW_FORMAT" in group.attrs
        for key in group:
            if key in ("#refs#", "#subsystem#"):  # MATLAB's own
                continue
            name = f"{prefix}{key}"
            if not isinstance(link := group.get(key, getlink=True), h5py.HardLink):
                yield name, ((), f"a link to {link.path!r}, which is not followed", False, False)
            elif isinstance(item := group[key], h5py.Dataset):
                yield name, describe(item, column_major or "MATLAB_class" in item.attrs)
            elif "MATLAB_sparse" in item.attrs:
                yield name, ((), "sparse matrix", False, False)
            elif isinstance(item, h5py.Group) and item.id not in seen:
                seen.add(item.id)
                groups.append((f"{name}/", item))
                yield name, ((), "struct" if is_matlab else "group", False, False)


def describe(dataset: h5py.Dataset, from_matlab: bool) -> Entry:
    if dataset.is_virtual or dataset.external:
        return (), "data kept in other files, which are not opened", False, False
    if dataset.shape is None or "MATLAB_empty" in dataset.attrs:
        return (), "empty", False, False
    shape, dtype = dataset.shape[:: -1 if from_matlab else 1], dataset.dtype
    matlab_class = dataset.attrs.get("MATLAB_class", "")
    matlab_class = matlab_class.decode() if isinstance(matlab_class, bytes) else str(matlab_class)
    if matlab_class in _MATLAB_CONTENT or "MATLAB_object_decode" in dataset.attrs:
        content = _MATLAB_CONTENT.get(matlab_class, "object")
    elif dtype.kind == "c" or complex_parts(dtype):
        content = "complex"
    elif dtype.kind in "biuf":
        content = "real"
    elif h5py.check_ref_dtype(dtype):
        content = "cell array"
    else:
        content = "text" if h5py.check_string_dtype(dtype) else f"{dtype!s:.60}"
    return shape, content, content in ("real", "complex"), from_matlab


def complex_parts(dtype: np.dtype[Any]) -> tuple[str, ...]:
    """The field names of a complex number stored as a pair, or none."""
    names = dtype.names or ()
    known = tuple(name.lower() for name in names) in (("real", "imag"), ("re", "im"), ("r", "i"))
    return names if known and all(dtype[name].kind in "iuf" for name in names) else ()


def send(**reply: Any) -> None:
    sys.stdout.buffer.write(json.dumps(reply).encode() + b"\n")
    sys.stdout.buffer.flush()


def serve(path: str, patience: float, most_variables: int) -> None:
    allow(patience)
    with open(path, "rb") as raw:
        is_matlab = raw.read(6) == b"MATLAB"
    with h5py.File(path, "r", locking=False) as file:
        variables = []
        for name, entry in walk(file, is_matlab):
            allow(patience)
            variables.append((name, *entry))
            if len(variables) > most_variables:
                return send(error=f"It has more variables than the limit of {most_variables:,}.")
        send(variables=variables)
        faulthandler.cancel_dump_traceback_later()
        name = json.loads(sys.stdin.buffer.readline())
        allow(patience)
        dataset = file[name]
        if dataset.id.get_storage_size() == 0:
            return send(error=f"{name!r} is declared, but no values were ever written to it.")
        # Each chunk costs the library a few kilobytes, however small it is.
        chunks = math.prod(
            -(-size // chunk)
            for size, chunk in zip(dataset.shape, dataset.chunks or dataset.shape, strict=True)
        )
        allow(patience, dataset.size * max(dataset.dtype.itemsize, 8) + 1000 * min(chunks, 10**6))
        values = dataset[...]
        if parts := complex_parts(values.dtype):
            pairs, values = values, values[parts[0]].astype(complex)
            values.imag = pairs[parts[1]]
        send(shape=values.shape, dtype=values.dtype.str)
        sys.stdout.buffer.write(values.reshape(-1).view(np.uint8).data)
        sys.stdout.buffer.flush()


if __name__ == "__main__":
    print(flush=True)
    try:
        serve(sys.argv[1], float(sys.argv[2]), int(sys.argv[3]))
    except Exception as error:
        send(error=f"It is damaged or cut short ({type(error).__name__}: {error!s:.200}).")
