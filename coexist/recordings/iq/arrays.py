"""Read a complex vector from a .npy, .npz or .mat file, and the sample rate saved beside it."""

from collections.abc import Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np

from coexist.files import contents
from coexist.files.variable import NUMBERS, Variable
from coexist.recordings.iq.source import PIECE, Source
from coexist.support import checks

#: In any letter case, and with or without the underscore.
RATE_NAMES = ("sample_rate", "sampling_rate", "samp_rate", "rate", "fs", "sr")


def source(path: Path, variables: Sequence[Variable], name: str | None) -> Source:
    """Describe the variable `name`, or else the file's only complex one."""
    if name is None:
        found = [v for v in variables if v.pieces and v.size > 1]
        found = [v for v in found if v.size in v.shape] or found[:1]
    else:
        found = [v for v in variables if v.name == name]
    if len(found) > 1:
        names = contents.listing(found)
        raise ValueError(f"{path} has several complex arrays, {names}; choose one with --variable")
    if not found and len(variables) == 1 and name is None and not variables[0].fields:
        found = list(variables)
    if not found:
        missing = f"no variable {name}" if name else "no complex vector"
        hint = "; real-valued data is not read, so save I + 1j*Q" * (name is None)
        if any(v.fields for v in variables):
            hint = "; a struct is not read, so save its fields, as with save(file, '-struct', 's')"
        raise ValueError(f"{path} has {missing}, only {contents.listing(variables)}{hint}")
    (vector,) = found
    if vector.kind != NUMBERS:
        raise ValueError(f"{path}: {vector.name} must be a complex vector, but is {vector.kind}")
    if vector.size and vector.pieces is None:
        raise ValueError(f"{path}: {vector.name} is real-valued; save one vector, I + 1j*Q")
    if vector.size and vector.size not in vector.shape:
        raise ValueError(
            f"{path}: {vector.name} has the shape {vector.shape}, so several channels; "
            "save one as a vector. For OFDM blocks after the FFT, use coexist receive"
        )
    return Source((path,), vector.name, vector.size, partial(_read, path, vector))


def _read(path: Path, vector: Variable) -> Iterator[np.ndarray]:
    assert vector.pieces is not None
    pieces = vector.pieces(PIECE)
    while True:
        with contents.decoding(path):
            piece = next(pieces, None)
        if piece is None:
            return
        yield piece


def stored_rate(path: Path, variables: Sequence[Variable]) -> float:
    """Return the sample rate among the variables, or 0 if there is none."""
    known = {name.replace("_", "") for name in RATE_NAMES}
    rates = {
        v.name: checks.positive(v.name, contents.load(path, v))
        for v in variables
        if v.name.lower().replace("_", "") in known and v.kind == NUMBERS and v.size == 1
    }
    if len(set(rates.values())) > 1:
        both = " and ".join(f"{name} = {rate:g}" for name, rate in rates.items())
        raise ValueError(f"{path} has {both}; give the sample rate with --rate")
    return next(iter(rates.values()), 0.0)
