"""List the variables of a NumPy .npz file."""

import io
import math
import zipfile
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import IO, BinaryIO

import numpy as np
from numpy.lib import format as npy

from coexist.files import limits
from coexist.files.variable import NUMBERS, TEXT, Variable, paired

# NumPy refuses a header over 10,000 bytes, but only after reading all of it.
_HEADER_BYTES = 2**14
_HEADER_READERS = {(1, 0): npy.read_array_header_1_0, (2, 0): npy.read_array_header_2_0}


@contextmanager
def variables(file: BinaryIO) -> Iterator[list[Variable]]:
    """Yield the file's variables, which can be loaded until the context ends."""
    with zipfile.ZipFile(file) as archive:
        limits.check_zip(archive)
        yield [_describe(archive, member) for member in archive.namelist()]


def _describe(archive: zipfile.ZipFile, member: str) -> Variable:
    if not member.endswith(".npy"):
        return Variable(member, "not a NumPy array")
    with archive.open(member) as stream:
        return describe(member.removesuffix(".npy"), stream, partial(archive.open, member))


def describe(name: str, stream: IO[bytes], reopen: Callable[[], IO[bytes]]) -> Variable:
    """Describe the .npy array in `stream`. Its values are read later, from `reopen()`."""
    header = io.BytesIO(stream.read(_HEADER_BYTES))
    try:
        shape, fortran, dtype = _HEADER_READERS[npy.read_magic(header)](header)
    except (KeyError, ValueError):
        return Variable(name, "an array with an unreadable header")
    load, values = partial(_load, reopen), partial(_values, reopen, header.tell(), dtype)
    if dtype.kind == "c":
        return Variable(name, NUMBERS, shape, load, pieces=partial(values, 0, math.prod(shape)))
    if dtype.kind in "iuf":
        pairs = paired(shape[::-1] if fortran else shape, values)
        return Variable(name, NUMBERS, shape, load, pairs=pairs)
    if dtype.kind in "SU":
        return Variable(name, TEXT, (*shape, dtype.itemsize // dtype.alignment), load)
    if dtype.hasobject:
        return Variable(name, "a pickled Python object (such as None or a dict)")
    return Variable(name, f"an array of {dtype.name}")


def _values(
    reopen: Callable[[], IO[bytes]], start: int, dtype: np.dtype, first: int, size: int, count: int
) -> Iterator[np.ndarray]:
    with reopen() as stream:
        stream.seek(start + first * dtype.itemsize)
        for left in range(size, 0, -count):
            wanted = min(left, count) * dtype.itemsize
            if len(data := stream.read(wanted)) < wanted:
                raise EOFError("the array ends too soon")
            yield np.frombuffer(data, dtype)


def _load(reopen: Callable[[], IO[bytes]]) -> np.ndarray | str:
    with reopen() as stream:
        array = npy.read_array(stream, allow_pickle=False)
    return ", ".join(array.astype(str).flat) if array.dtype.kind in "SU" else array
