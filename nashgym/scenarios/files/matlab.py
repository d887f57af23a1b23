"""MATLAB's level 5 files (-v6 and -v7).

SciPy's reader can crash the process on a damaged file, and allocates whatever the fields of a
struct declare. This one reads headers alone until an array is asked for, and checks every length.
"""

import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import BinaryIO

import numpy as np

from nashgym.checks import Array
from nashgym.scenarios.files.contents import MAX_VARIABLES, Variable
from nashgym.scenarios.files.limits import MAX_FILE_BYTES

_MATRIX, _COMPRESSED = 14, 15
_TYPES = {
    1: "i1",
    2: "u1",
    3: "i2",
    4: "u2",
    5: "i4",
    6: "u4",
    7: "f4",
    9: "f8",
    12: "i8",
    13: "u8",
}
_STRUCT, _NUMERIC, _OPAQUE = 2, range(6, 16), 17
_OTHER_CLASSES = {1: "cell array", 2: "struct array", 4: "text", 5: "sparse matrix"}
_COMPLEX_FLAG, _LOGICAL_FLAG = 0x800, 0x200
_BLOCK = 2**20
_DEEPEST = 32


def _require(condition: object) -> None:
    if not condition:
        raise ValueError("It is damaged or cut short. Copy it again, or save it again.")


class _Stream:
    """The bytes of the variable at `offset`, inflated only as far as they are read."""

    def __init__(self, file: BinaryIO, offset: int, order: str) -> None:
        self.file, self.offset, self.order = file, offset, order
        file.seek(offset)
        tag = file.read(8)
        _require(len(tag) == 8)
        kind, size = struct.unpack(f"{order}II", tag)
        self.end = offset + 8 + size
        self.position = 0
        self._inflater = zlib.decompressobj() if kind == _COMPRESSED else None
        if self._inflater is None:
            file.seek(offset)

    def _some(self, most: int) -> bytes:
        """Up to `most` bytes, and none only at the end."""
        if self._inflater is None:
            return self.file.read(min(most, self.end - self.file.tell()))
        while not self._inflater.eof:
            packed = self._inflater.unconsumed_tail
            packed = packed or self.file.read(min(2**16, self.end - self.file.tell()))
            try:
                unpacked = self._inflater.decompress(packed, most)
            except zlib.error:
                unpacked = packed = b""
            if unpacked:
                return unpacked
            _require(packed)
        return b""

    def _blocks(self, count: int) -> Iterator[bytes]:
        _require(count >= 0)
        while count:
            block = self._some(min(count, _BLOCK))
            _require(block)
            count -= len(block)
            self.position += len(block)
            yield block

    def take(self, count: int) -> bytearray:
        taken = bytearray()
        for block in self._blocks(count):
            taken += block
        return taken

    def skip_to(self, position: int) -> None:
        for _ in self._blocks(position - self.position):
            pass

    def verify_checksum(self) -> None:
        while self._inflater is not None and (block := self._some(_BLOCK)):
            self.position += len(block)
            _require(self.position <= MAX_FILE_BYTES)

    def element(self, most_bytes: int = _BLOCK) -> tuple[int, bytearray]:
        """The type and bytes of the next element. Up to four bytes may sit inside its tag."""
        self.take(-self.position % 8)
        tag = self.take(8)
        kind, size = struct.unpack(f"{self.order}II", tag)
        if kind >> 16:
            _require(kind >> 16 <= 4)
            return kind & 0xFFFF, tag[4 : 4 + (kind >> 16)]
        _require(size <= most_bytes)
        return kind, self.take(size)

    def numbers(self, most: int) -> Array:
        kind, content = self.element(8 * most)
        _require(kind in _TYPES)
        dtype = np.dtype(self.order + _TYPES[kind])
        _require(len(content) % dtype.itemsize == 0)
        return np.frombuffer(content, dtype)

    def integers(self) -> list[int]:
        numbers = self.numbers(64)
        _require(numbers.size and numbers.dtype.kind in "iu" and numbers.min() >= 0)
        return numbers.tolist()


@contextmanager
def open_matlab(path: Path) -> Iterator[dict[str, Variable]]:
    size = path.stat().st_size
    with path.open("rb") as file:
        header = file.read(128)
        _require(header[124:] in (b"\x00\x01IM", b"\x01\x00MI"))
        order = "<" if header.endswith(b"IM") else ">"
        variables: dict[str, Variable] = {}
        offset = len(header)
        inflated = 0
        while offset < size:
            stream = _Stream(file, offset, order)
            _require(stream.end <= size)
            _list(stream, variables, MAX_FILE_BYTES - inflated)
            offset, inflated = stream.end, inflated + stream.position
        variables.pop("", None)  # MATLAB's own workspace for objects
        yield variables


def _list(
    stream: _Stream, variables: dict[str, Variable], room: int, path: tuple[str, ...] = ()
) -> int:
    """Add the matrix that starts here, or a struct's fields, and return where it ends."""
    if len(variables) >= MAX_VARIABLES or len(path) > _DEEPEST or stream.position > room:
        raise ValueError(
            "Its structs are too many, too deep or too large. Save the channels alone."
        )
    stream.take(-stream.position % 8)
    kind, size = struct.unpack(f"{stream.order}II", stream.take(8))
    _require(kind == _MATRIX)
    end = stream.position + size
    if size == 0:
        variables[".".join(path)] = Variable((), "empty")
        return end
    flags = stream.integers()[0]
    matlab_class = flags & 0xFF
    shape = () if matlab_class == _OPAQUE else tuple(stream.integers())
    own_name = _name(stream.element(2**12)[1])
    path = path or (own_name,)
    name = ".".join(path)
    _require(name not in variables)
    if matlab_class == _STRUCT and math.prod(shape) == 1:
        variables[name] = Variable((), "struct")
        width, names = stream.integers()[0], stream.element()[1]
        _require(width <= 2**12 and (width or not names))
        field_end = stream.position
        for start in range(0, len(names), max(width, 1)):
            stream.skip_to(field_end)
            field = _name(names[start : start + width])
            field_end = _list(stream, variables, room, (*path, field))
    elif matlab_class not in _NUMERIC:
        variables[name] = Variable(shape, _OTHER_CLASSES.get(matlab_class, "object"))
    elif flags & _LOGICAL_FLAG:
        variables[name] = Variable(shape, "logical")
    else:
        is_complex = bool(flags & _COMPLEX_FLAG)
        read = partial(_read, stream, stream.position, end, shape, is_complex)
        variables[name] = Variable(shape, "complex" if is_complex else "real", read, True)
    return end


def _name(content: bytearray) -> str:
    return content.partition(b"\0")[0].decode(errors="replace")


def _read(listed: _Stream, start: int, end: int, shape: tuple[int, ...], is_complex: bool) -> Array:
    stream, count = _Stream(listed.file, listed.offset, listed.order), math.prod(shape)
    stream.skip_to(start)
    values = stream.numbers(count)
    _require(values.size == count)
    if is_complex:
        values, imaginary = values.astype(complex), stream.numbers(count)
        _require(imaginary.size == count)
        values.imag = imaginary
    _require(0 <= end - stream.position < 8)
    stream.verify_checksum()
    return values.reshape(shape, order="F")
