"""List the variables of a MAT-file of version 7.3, which is HDF5.

MATLAB stores every array with its axes reversed, complex numbers as records of two fields, text as
16-bit codes, and a struct or a sparse matrix as a group.
"""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, BinaryIO

import h5py
import numpy as np
from scipy import sparse

from coexist.files import limits
from coexist.files.variable import NUMBERS, TEXT, Variable, matlab_kind, paired


@contextmanager
def variables(file: BinaryIO) -> Iterator[list[Variable]]:
    """Yield the file's variables, which can be loaded until the context ends."""
    with h5py.File(file, "r") as root:
        found, parts = [], len(root)
        for name in root:
            limits.check_parts(parts)
            if not name.startswith("#"):
                found.append(_describe(root, name, top=True))
                parts += len(found[-1].fields)
        yield found


def _describe(parent: h5py.Group, name: str, *, top: bool = False) -> Variable:
    # Links, external storage and virtual data sets can each lead to another file.
    node = parent[name] if isinstance(parent.get(name, getlink=True), h5py.HardLink) else None
    if node is None or (isinstance(node, h5py.Dataset) and (node.is_virtual or node.external)):
        return Variable(name, "a link to data stored elsewhere")
    is_group = isinstance(node, h5py.Group)
    matlab_class = np.asarray(node.attrs.get("MATLAB_class", "struct" if is_group else "double"))
    kind = matlab_kind(matlab_class.astype(str).item())

    if is_group and "MATLAB_sparse" in node.attrs:
        parts = {part: _describe(node, part) for part in ("data", "ir", "jc") if part in node}
        shape = (int(node.attrs["MATLAB_sparse"].item()), parts["jc"].size - 1)
        most = max(part.size for part in parts.values())
        return Variable(name, NUMBERS, shape, partial(_load_sparse, parts, shape), nonzeros=most)
    if is_group and kind == matlab_kind("struct"):
        limits.check_parts(len(node))
        fields = [_describe(node, field) for field in node] if top else []
        if any(field.kind == "a struct array" for field in fields):
            return Variable(name, "a struct array")
        return Variable(name, "a struct", fields=fields)
    if kind not in (NUMBERS, TEXT):
        return Variable(name, kind)
    if not isinstance(node, h5py.Dataset) or node.shape is None:
        return Variable(name, "not an array")
    if node.attrs.get("MATLAB_empty"):  # its values are then its shape
        return Variable(name, kind, (0, 0))
    if h5py.check_ref_dtype(node.dtype):  # a field that points at its value in each element
        return Variable(name, "a struct array")
    types = [node.dtype[part] for part in node.dtype.names or ()] or [node.dtype]
    numeric = all(part.kind in "iufc" for part in types) and node.dtype.itemsize <= 16
    if not numeric or node.dtype.names not in (None, ("real", "imag")):
        return Variable(name, "of a type that MATLAB does not write")
    try:  # HDF5 inflates a whole chunk at once
        chunk = math.prod(node.chunks or ()) * node.dtype.itemsize
        limits.check_expansion(chunk, node.file.id.get_filesize())
    except limits.LimitError as error:
        return Variable(name, f"stored in chunks, each of which {error}")
    shape, load = node.shape[::-1], partial(_load, node, kind)
    if node.dtype.names or node.dtype.kind == "c":
        return Variable(name, kind, shape, load, pieces=partial(_pieces, node))
    return Variable(name, kind, shape, load, pairs=paired(node.shape, partial(_values, node)))


def _values(dataset: h5py.Dataset, first: int, size: int, count: int) -> Iterator[np.ndarray]:
    """Yield a run of values from two columns, or from one of two rows."""
    for at in range(0, size, count):
        if dataset.shape[1] == 2:
            yield dataset[at // 2 : (at + count) // 2]
        else:
            yield dataset[first // size, at : at + count]


def _pieces(dataset: h5py.Dataset, count: int) -> Iterator[np.ndarray]:
    for at in range(0, dataset.size, count):
        where = tuple(slice(at, at + count) if length > 1 else 0 for length in dataset.shape)
        yield _joined(np.ravel(dataset[where]))


def _load(dataset: h5py.Dataset, kind: str) -> np.ndarray | str:
    array = np.asarray(dataset[()]).T
    if kind == TEXT:
        return ", ".join("".join(map(chr, row)) for row in np.atleast_2d(array))
    return _joined(array)


def _joined(array: np.ndarray) -> np.ndarray:
    return array["real"] + np.complex128(1j) * array["imag"] if array.dtype.names else array


def _load_sparse(parts: dict[str, Variable], shape: tuple[int, int]) -> Any:
    values = {"data": np.zeros(0), "ir": np.zeros(0, int)}  # absent when the matrix is all zero
    for name, part in parts.items():
        if part.load is None:
            raise ValueError("a sparse matrix's contents do not match its header")
        values[name] = np.ravel(part.load())
    rows, starts = values["ir"].astype(np.int64), values["jc"].astype(np.int64)
    return sparse.csc_array((values["data"], rows, starts), shape=shape)
