"""List the variables of a classic MAT-file: what MATLAB's ``save`` writes with -v6 or -v7.

`scipy.io.loadmat` decodes the values. The headers are read here, because `scipy.io.whosmat` cannot
look inside a struct and fails on a file that holds any object, such as a string or a datetime.

After 128 bytes of preamble the file is a row of elements, each a tag (type, length) and a body.
A variable is a "matrix" element, perhaps compressed, whose body is again a row of elements:
flags, shape, name, and then the values, or for a struct the field names and a matrix for each.
"""

import copy
import io
import math
import struct
import zlib
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any, BinaryIO

import numpy as np
from scipy.io import loadmat

from coexist.files import limits
from coexist.files.variable import NUMBERS, TEXT, Variable, matlab_kind, paired

_PREAMBLE_BYTES = 128
# Element types and array classes, as the format numbers them.
_INT8, _MATRIX, _COMPRESSED = 1, 14, 15
_VALUE_TYPES = (1, 2, 3, 4, 5, 6, 7, 9, 12, 13, 16, 17, 18)
_DTYPES = {1: "b", 2: "B", 3: "h", 4: "H", 5: "i", 6: "I", 7: "f", 9: "d", 12: "q", 13: "Q"}
_CELL, _STRUCT, _CHAR, _SPARSE, _OPAQUE = 1, 2, 4, 5, 17
_CLASSES = {_CELL: "cell", _CHAR: "char", 16: "function_handle"}
_CLASSES |= dict.fromkeys(range(5, 16), "double")
_CLASS_DTYPES = dict(enumerate("dfbBhHiIqQ", start=6))
_COMPLEX_FLAG = 0x800
# Room for any name or shape, and for what a variable holds besides its values.
_HEADER_BYTES, _SPARE_BYTES = 2**12, 2**24
_PIECE_BYTES = 2**16


class _Cursor:
    """A place in one top-level element. It moves forward only, and inflates as it goes."""

    def __init__(self, file: BinaryIO, start: int, end: int, order: str, compressed: bool) -> None:
        self.file, self.start, self.end, self.order = file, start, end, order
        self.inflater = zlib.decompressobj() if compressed else None
        self.passed = 0

    def fork(self) -> "_Cursor":
        other = copy.copy(self)
        other.inflater = self.inflater and self.inflater.copy()
        return other

    def _stored(self, most: int) -> bytes:
        self.file.seek(self.start)
        data = self.file.read(min(most, self.end - self.start))
        self.start += len(data)
        return data

    def _piece(self, most: int) -> bytes:
        """Return some more bytes, or none at the end."""
        if self.inflater is None:
            return self._stored(most)
        while not self.inflater.eof:
            packed = self.inflater.unconsumed_tail or self._stored(_PIECE_BYTES)
            if (data := self.inflater.decompress(packed, most)) or not packed:
                return data
        return b""

    def read(self, count: int, *, keep: bool = True) -> bytes:
        pieces, goal = [], self.passed + count
        while self.passed < goal:
            if not (piece := self._piece(min(goal - self.passed, _PIECE_BYTES))):
                raise EOFError("a variable ends too soon")
            self.passed += len(piece)
            if keep:
                pieces.append(piece)
        return b"".join(pieces)

    def skip_to(self, place: int) -> None:
        count = place - self.passed
        if self.inflater is None and 0 <= count <= self.end - self.start:
            self.start, self.passed = self.start + count, place
        else:
            self.read(count, keep=False)

    def verify(self) -> None:
        """Go to the end, where zlib compares its checksum."""
        while self.inflater and self._piece(_PIECE_BYTES):
            pass

    def tag(self) -> tuple[int, int]:
        return struct.unpack(f"{self.order}II", self.read(8))

    def element(self, most: int = _HEADER_BYTES, *, keep: bool = True) -> tuple[int, bytes]:
        """Return the type and the body of an element that holds values."""
        tag = self.read(8)
        code, length = struct.unpack(f"{self.order}II", tag)
        short = code >> 16  # a body of up to four bytes shares the tag's eight
        if code & 0xFFFF not in _VALUE_TYPES or (short or length) > most:
            raise ValueError("a variable's contents do not match its header")
        if short:
            return code & 0xFFFF, tag[4 : 4 + short]
        body = self.read(length, keep=keep)
        self.read(-length % 8)
        return code, body

    def integers(self, body: bytes) -> tuple[int, ...]:
        return struct.unpack(f"{self.order}{len(body) // 4}I", body)


@contextmanager
def variables(file: BinaryIO) -> Iterator[list[Variable]]:
    """Yield the file's variables, which can be loaded until the context ends."""
    preamble = file.read(_PREAMBLE_BYTES)
    order = "<" if preamble.endswith(b"IM") else ">"
    found, parts, start, size = [], 0, _PREAMBLE_BYTES, file.seek(0, io.SEEK_END)
    while start < size:
        whole = _Cursor(file, start, size, order, False)
        code, length = whole.tag()
        if code == _MATRIX:
            _skip_matrix(whole, length, preamble)
        end = whole.start if code == _MATRIX else start + 8 + length
        if end > size or code not in (_MATRIX, _COMPRESSED):
            raise EOFError("the last variable is incomplete")
        cursor = _Cursor(file, start + 8, end, order, code == _COMPRESSED)
        if code == _COMPRESSED:
            cursor.tag()
        found.append(_describe(cursor, preamble, top=True))
        start, parts = end, parts + 1 + len(found[-1].fields)
        limits.check_parts(parts)
    yield [variable for variable in found if variable.name]  # MATLAB's own store has no name


def _skip_matrix(cursor: _Cursor, length: int, preamble: bytes) -> None:
    """Move past the body of a matrix whose tag claims this length.

    Octave 7 claims four bytes too many for a character matrix of three or four letters, and so for
    every cell or struct around one. In its files those three classes are measured instead.
    """
    end = cursor.passed + length
    if length and b"Octave" in preamble:
        array_class = cursor.integers(cursor.element()[1])[0] & 0xFF
        if array_class in (_CELL, _STRUCT, _CHAR):
            count = math.prod(cursor.integers(cursor.element()[1]))
            cursor.element()  # the name
            if array_class == _CHAR:
                cursor.element(length, keep=False)
                return
            if array_class == _STRUCT:
                count *= len(_field_names(cursor))
            for _ in range(count):
                _skip_matrix(cursor, cursor.tag()[1], preamble)
            return
    cursor.skip_to(end)


def _describe(cursor: _Cursor, preamble: bytes, *, top: bool) -> Variable:
    """Read the header of the matrix whose body starts at the cursor."""
    flags = cursor.element()
    word, room = cursor.integers(flags[1])
    if (array_class := word & 0xFF) == _OPAQUE:
        name, _, matlab_class = (cursor.element()[1].decode("latin-1") for _ in range(3))
        return Variable(name, f"a MATLAB {matlab_class}")
    dimensions = cursor.element()
    shape, name = cursor.integers(dimensions[1]), cursor.element()[1].decode("latin-1")
    if array_class == _STRUCT:
        if math.prod(shape) != 1:
            return Variable(name, "a struct array")
        return Variable(name, "a struct", fields=_fields(cursor, preamble) if top else ())
    kind = matlab_kind(_CLASSES.get(array_class, "object"))
    if kind not in (NUMBERS, TEXT):
        return Variable(name, kind)
    size, is_complex = math.prod(shape), bool(word & _COMPLEX_FLAG)
    nonzeros = max(room, shape[-1] + 1) if array_class == _SPARSE else 0
    # The longest that each element can be: a sparse matrix's two of indices, then the values.
    lengths = [8 * (nonzeros or size) + _SPARE_BYTES] * (2 * bool(nonzeros) + 1 + is_complex)
    load = partial(_load, cursor, preamble, [flags, dimensions], lengths, top)
    if array_class not in _CLASS_DTYPES:
        return Variable(name, kind, shape, load, nonzeros=nonzeros)
    if is_complex:
        return Variable(name, kind, shape, load, pieces=partial(_pieces, cursor, size))
    values = partial(_values, cursor, size, _CLASS_DTYPES[array_class])
    return Variable(name, kind, shape, load, pairs=paired(shape[::-1], values))


def _pieces(cursor: _Cursor, size: int, count: int) -> Iterator[np.ndarray]:
    """Read with two cursors, since all the real parts come before all the imaginary ones."""
    second = cursor.fork()
    second.element(8 * size, keep=False)
    parts = (_values(start, size, "d", 0, size, count) for start in (cursor, second))
    for real, imag in zip(*parts, strict=True):
        yield real + 1j * imag


def _values(
    cursor: _Cursor, total: int, dtype: str, first: int, size: int, count: int
) -> Iterator[np.ndarray]:
    """Yield a run of an element's values as `dtype`. MATLAB may store them in a smaller type."""
    cursor = cursor.fork()
    code, length = cursor.tag()
    if code not in _DTYPES or length != total * np.dtype(_DTYPES[code]).itemsize:
        raise ValueError("a variable's contents do not match its header")
    stored = np.dtype(cursor.order + _DTYPES[code])
    cursor.skip_to(cursor.passed + first * stored.itemsize)
    for left in range(size, 0, -count):
        yield np.frombuffer(cursor.read(min(left, count) * stored.itemsize), stored).astype(dtype)
    cursor.verify()


def _field_names(cursor: _Cursor) -> list[str]:
    (width,), packed = cursor.integers(cursor.element()[1]), cursor.element(_SPARE_BYTES)[1]
    starts = range(0, len(packed), max(width, 1))
    limits.check_parts(len(starts))
    padded = (packed[at : at + min(width, _HEADER_BYTES)] for at in starts)
    return [name.split(b"\0")[0].decode("latin-1") for name in padded]


def _fields(cursor: _Cursor, preamble: bytes) -> list[Variable]:
    names = _field_names(cursor)
    if "received" not in map(str.lower, names):  # not the user's blocks, so not worth inflating
        return [Variable(name, "not read") for name in names]
    fields = []
    for name in names:
        length = cursor.tag()[1]
        if length:
            fields.append(replace(_describe(cursor.fork(), preamble, top=False), name=name))
        else:
            fields.append(Variable(name, NUMBERS, (0, 0)))
        _skip_matrix(cursor, length, preamble)
    cursor.verify()
    return fields


def _load(cursor: _Cursor, preamble: bytes, header: list, lengths: list[int], verify: bool) -> Any:
    """Give SciPy a file that holds this variable alone, and no more bytes than its shape needs."""
    cursor = cursor.fork()
    elements = [*header, (_INT8, b"x"), *map(cursor.element, lengths)]
    if verify:
        cursor.verify()
    tag = partial(struct.pack, f"{cursor.order}II")
    pieces = [p for code, b in elements for p in (tag(code, len(b)), b, bytes(-len(b) % 8))]
    alone = b"".join([preamble, tag(_MATRIX, sum(map(len, pieces))), *pieces])
    value = loadmat(io.BytesIO(alone))["x"]
    return ", ".join(value.flat) if value.dtype.kind == "U" else value
