"""The script that reads HDF5 and MATLAB files for `variables`, with limited time and memory.

It writes an empty line once its library is imported, and then the file's variables as a line of
JSON. It reads the name of one, and writes that array's shape and type as JSON, and then its bytes.
A line {"error": ...} may take the place of any JSON. To start fast, it does not import nashgym.
"""

import faulthandler
import importlib
import json
import math
import os
import re
import sys
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

_MATLAB_CONTENT = {"char": "text", "logical": "logical", "sparse": "sparse matrix"}
_MATLAB_NUMBERS = re.compile(r"double|single|u?int\d+")
_SLOWEST_BYTES_A_SECOND = 2e6
_SPARE_BYTES = 2**30


class RefusalError(Exception):
    """An error whose text is shown to the user as it is."""


class Node(NamedTuple):
    """A part of a file: an array, a struct or a cell array.

    An array has `read`. A struct's `parts` gives (name, node) pairs, and a cell array's gives its
    nodes in C order.
    """

    shape: tuple[int, ...]
    content: str
    read: Callable[[], Any] | None = None
    parts: Callable[[], Iterable[Any]] | None = None
    from_matlab: bool = True


@dataclass
class Reader:
    """Reads one file. The fields without defaults come from the parent process."""

    library: Any  # the module h5py or scipy.io
    path: str
    wanted: str  # the variable that the user named, if any
    stall_seconds: float
    max_variables: int
    max_cells: int
    cells: int = 0  # opened so far
    bytes_read: int = 0

    @property
    def is_hdf5(self) -> bool:
        return self.library.__name__ == "h5py"

    def set_limits(self, more_bytes: int = 0) -> None:
        """End this process if the next step takes too long, and deny it memory it cannot need."""
        self.bytes_read += more_bytes
        seconds = self.stall_seconds + more_bytes / _SLOWEST_BYTES_A_SECOND
        faulthandler.dump_traceback_later(seconds, exit=True)
        with suppress(ImportError, ValueError, OSError):  # not every system has this limit
            import resource

            most = resource.getrlimit(resource.RLIMIT_DATA)[1]
            resource.setrlimit(resource.RLIMIT_DATA, (_SPARE_BYTES + 5 * self.bytes_read, most))

    def variables(self) -> dict[str, Node]:
        self.set_limits()
        top = dict(self.hdf5_file() if self.is_hdf5 else self.matlab_file())
        wanted, found = self.wanted.strip("/"), {}
        outer_name = re.split("[./]", wanted)[0]
        for key, outermost in top.items():
            skipped = outer_name in top and not wanted.startswith(key)
            for name, node in [(key, outermost)] if skipped else self.walk(key, [outermost]):
                found[name] = node
                if len(found) > (limit := self.max_variables):
                    raise RefusalError(f"Its variables are above the limit of {limit:,}.")
        return found

    def serve(self) -> None:
        variables = self.variables()
        rows = [(k, n.shape, n.content, bool(n.read), n.from_matlab) for k, n in variables.items()]
        send(variables=rows)
        faulthandler.cancel_dump_traceback_later()
        node = variables[json.loads(sys.stdin.buffer.readline())]
        self.set_limits(math.prod(node.shape) * (16 if node.content == "complex" else 8))
        values = node.read().reshape(-1)  # type: ignore[misc]
        send(shape=node.shape, dtype=values.dtype.str)
        sys.stdout.buffer.write(np.ascontiguousarray(values).view(np.uint8).data)
        sys.stdout.buffer.flush()

    def walk(self, name: str, nodes: list[Node], outer: tuple[int, ...] = ()) -> Iterator[Any]:
        """The (name, node) pairs of all the variables within `nodes`.

        `nodes` holds the same part from each cell of a cell or struct array of shape `outer`.
        Arrays that are alike in every cell become one variable, with `outer` as its first axes.
        """
        self.set_limits()
        first, cells = nodes[0], len(nodes) * math.prod(nodes[0].shape)
        # Texts of any length are alike, and so are real and complex arrays of one shape.
        if len({(n.content == "text" or n.shape, bool(n.read) or n.content) for n in nodes}) > 1:
            yield name, Node(outer, "cell array whose cells differ in shape or type")
        elif first.read and outer:
            stack = lambda: np.stack([node.read() for node in nodes])  # type: ignore[misc]  # noqa: E731
            yield name, Node(outer + first.shape, min(node.content for node in nodes), stack)
        elif not first.parts or not cells:
            yield name, first._replace(shape=outer + first.shape)
        elif self.cells + cells > self.max_cells:
            yield name, Node(first.shape, f"cell array above the limit of {self.max_cells:,}")
        elif first.shape:  # cell arrays
            self.cells += cells
            inner = [part for node in nodes for part in node.parts()]  # type: ignore[misc]
            yield from self.walk(name, inner, outer + tuple(n for n in first.shape if n > 1))
        else:  # structs
            yield name, first._replace(shape=outer)
            structs = [dict(node.parts()) for node in nodes]  # type: ignore[misc]
            for field in structs[0]:
                inner = [fields.get(field, Node((), "empty")) for fields in structs]
                yield from self.walk(name + ("/" if self.is_hdf5 else ".") + field, inner, outer)

    def matlab_file(self) -> Iterator[tuple[str, Node]]:
        def load(name: str, inflation: int = 0) -> Any:
            self.set_limits(inflation * os.path.getsize(self.path))
            return self.library.loadmat(self.path, appendmat=False, variable_names=[name])[name]

        def open_cell(name: str) -> list[Node]:
            return [matlab_node(load(name, inflation=4))]

        for name, shape, kind in self.library.whosmat(self.path, appendmat=False):
            if name.startswith("__"):  # MATLAB's own
                continue
            if kind in ("cell", "struct"):
                # Wrapping it in a cell of its own delays loading it until `walk` opens that.
                outer = shape if math.prod(shape) > self.max_cells else (1,)
                yield name, Node(outer, f"{kind} array", parts=partial(open_cell, name))
            elif _MATLAB_NUMBERS.fullmatch(kind):
                yield name, Node(shape, "numbers", partial(load, name))
            else:
                yield name, Node(shape, _MATLAB_CONTENT.get(kind, "object"))

    def hdf5_file(self) -> Iterator[tuple[str, Node]]:
        with open(self.path, "rb") as raw:
            self.is_matlab = raw.read(6) == b"MATLAB"
        self.file = self.library.File(self.path, "r", locking=False)
        self.seen = {self.file["/"].id}
        return self.hdf5_fields(self.file)

    def hdf5_fields(self, group: Any) -> Iterator[tuple[str, Node]]:
        """The members of a group. Only hard links are followed: others can lead to other files."""
        column_major = self.is_matlab or "OCTAVE_NEW_FORMAT" in group.attrs
        for key in (key for key in group if key not in ("#refs#", "#subsystem#")):  # MATLAB's own
            if isinstance(link := group.get(key, getlink=True), self.library.HardLink):
                yield key, self.hdf5_node(group[key], column_major)
            else:
                yield key, Node((), f"a link to {link.path!r}, which is not followed")

    def hdf5_node(self, item: Any, column_major: bool) -> Node:
        self.set_limits()
        if "MATLAB_sparse" in item.attrs:
            return Node((), "sparse matrix")
        if isinstance(item, self.library.Group) and item.id not in self.seen:
            self.seen.add(item.id)
            content = "struct" if self.is_matlab else "group"
            return Node((), content, parts=partial(self.hdf5_fields, item))
        if getattr(item, "shape", None) is None or "MATLAB_empty" in item.attrs:
            return Node((), "empty")
        if item.is_virtual or item.external:
            return Node((), "data kept in other files, which are not opened")
        kind = item.attrs.get("MATLAB_class", "")
        kind = kind.decode() if isinstance(kind, bytes) else str(kind)
        reverse_axes = column_major or bool(kind)
        # An element may itself be a fixed array, whose axes h5py puts last.
        shape, dtype = (
            (item.shape + item.dtype.shape)[:: -1 if reverse_axes else 1],
            item.dtype.base,
        )
        if kind in _MATLAB_CONTENT or "MATLAB_object_decode" in item.attrs:
            return Node(shape, _MATLAB_CONTENT.get(kind, "object"))
        if dtype.kind in "biufc" or is_complex_pair(dtype):
            content = "real" if dtype.kind in "biuf" else "complex"
            read = partial(self.hdf5_values, item, reverse_axes)
            return Node(shape, content, read, from_matlab=reverse_axes)
        if reverse_axes and shape and self.library.check_ref_dtype(dtype):
            cells = lambda: [self.hdf5_node(self.file[r], True) for r in item[...].T.flat]  # noqa: E731
            return Node(shape, "cell array", parts=cells)
        return Node(shape, "text" if self.library.check_string_dtype(dtype) else f"{dtype!s:.60}")

    def hdf5_values(self, dataset: Any, reverse_axes: bool) -> Any:
        if dataset.id.get_storage_size() == 0:
            raise RefusalError("The array is declared, but no values were ever written to it.")
        # Each chunk costs the library a few kilobytes, however small it is.
        chunks = np.ceil(np.divide(dataset.shape, dataset.chunks or dataset.shape)).prod()
        self.set_limits(dataset.nbytes + 1000 * int(min(chunks, 10**6)))
        values = dataset[...]
        if values.dtype.names:
            values = values.astype([("real", "f8"), ("imag", "f8")]).view(complex)
        return values.T if reverse_axes else values


def matlab_node(value: Any) -> Node:
    """What SciPy loaded, as a node."""
    if type(value) is np.void:
        names = value.dtype.names or ()
        return Node((), "struct", parts=lambda: [(key, matlab_node(value[key])) for key in names])
    if type(value) is not np.ndarray:
        return Node((), "sparse matrix" if hasattr(value, "nnz") else "object")
    if value.dtype.kind in "OV":
        return Node(value.shape, "cell array", parts=lambda: map(matlab_node, value.flat))
    if value.dtype.kind not in "biufc":
        return Node(value.shape, "text")
    # SciPy gives a logical array as bytes.
    real = "zeros and ones" if value.dtype == "u1" and value.max(initial=0) <= 1 else "real"
    return Node(value.shape, "complex" if value.dtype.kind == "c" else real, lambda: value)


def is_complex_pair(dtype: np.dtype[Any]) -> bool:
    """Whether this is a complex number stored as two fields."""
    names = dtype.names or ()
    known = tuple(name.lower() for name in names) in (("real", "imag"), ("re", "im"), ("r", "i"))
    return known and all(dtype[name].kind in "iuf" for name in names)


def send(**reply: Any) -> None:
    print(json.dumps(reply), flush=True)


if __name__ == "__main__":
    library, *job = json.loads(sys.argv[1])
    reader = Reader(importlib.import_module(library), *job)
    print(flush=True)
    try:
        reader.serve()
    except RefusalError as error:
        send(error=str(error))
    except (MemoryError, RecursionError):
        send(error="It is damaged, or its structs are too large or deep. Save the channels alone.")
    except Exception as error:
        send(error=f"It is damaged or cut short ({type(error).__name__}: {error!s:.200}).")
