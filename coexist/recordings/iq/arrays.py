"""Read the samples in a .npy, .npz or .mat file, and the rate and frequency saved beside them."""

from collections.abc import Iterator, Sequence
from functools import partial
from itertools import count
from pathlib import Path
from typing import Any

import numpy as np

from coexist.files import contents, limits
from coexist.files.variable import NUMBERS, Variable
from coexist.recordings.iq import formats
from coexist.recordings.iq.source import PIECE, Source, only_rises
from coexist.support import checks

#: In any letter case, and with or without the underscore.
RATE_NAMES = ("sample_rate", "sampling_rate", "samp_rate", "rate", "fs", "sr")
# As Keysight's and Tektronix's analysers name the seconds between samples, and the frequency.
_INTERVAL, _FREQUENCIES = "xdelta", ("inputcenter", "centerfreq", "centerfrequency")


def source(path: Path, variables: Sequence[Variable], name: str | None) -> Source:
    """Describe the variable `name`, or else the file's only complex one, or its pair of columns."""
    if name is None:
        found = [v for v in variables if v.pieces and v.size > 1]
        found = [v for v in found if v.size in v.shape] or found[:1]
        largest = max((v.size for v in variables if v.kind == NUMBERS), default=0)
        found = found or [v for v in variables if v.pairs and v.size == largest]
    else:
        found = [v for v in variables if v.name == name]
    if len(found) > 1:
        names = contents.listing(found)
        kind = "complex" if found[0].pieces else "real"
        raise ValueError(f"{path} has several {kind} arrays, {names}; choose one with --variable")
    if not found and len(variables) == 1 and name is None and not variables[0].fields:
        found = list(variables)
    if not found:
        missing = f"no variable {name}" if name else "no complex vector"
        hint = "; real-valued data must be two columns, or save I + 1j*Q" * (name is None)
        if any(v.fields for v in variables):
            hint = "; a struct is not read, so save its fields, as with save(file, '-struct', 's')"
        raise ValueError(f"{path} has {missing}, only {contents.listing(variables)}{hint}")
    (vector,) = found
    if vector.kind != NUMBERS:
        raise ValueError(f"{path}: {vector.name} must be a complex vector, but is {vector.kind}")
    with contents.decoding(path):
        limits.check_expansion(limits.VALUE_BYTES * vector.size, path.stat().st_size)
    read = partial(_read, path, vector)
    if vector.pairs:
        return Source((path,), f"{vector.name}, as I and Q", vector.size // 2, read)
    if vector.size and vector.pieces is None:
        raise ValueError(f"{path}: {vector.name} is real-valued; save two columns, or I + 1j*Q")
    if vector.size and vector.size not in vector.shape:
        raise ValueError(
            f"{path}: {vector.name} has the shape {vector.shape}, so several channels; "
            "save one as a vector. For OFDM blocks after the FFT, use coexist receive"
        )
    return Source((path,), vector.name, vector.size, read)


def _read(path: Path, vector: Variable) -> Iterator[np.ndarray]:
    reader = vector.pieces or vector.pairs
    assert reader is not None
    pieces = reader(PIECE)
    for index in count():
        with contents.decoding(path):
            if (piece := next(pieces, None)) is None:
                return
        if vector.pairs and not index and any(map(only_rises, piece.T)):
            cause = f"half of {vector.name} only rises, as a time does"
            raise ValueError(f"{path}: {cause}; save I and Q alone")
        yield formats.joined(piece) if vector.pairs else piece


def _scalars(path: Path, variables: Sequence[Variable], names: Sequence[str]) -> dict[str, Any]:
    known = {name.replace("_", "") for name in names}
    return {
        v.name: np.ravel(contents.load(path, v))[0]
        for v in variables
        if v.name.lower().replace("_", "") in known and v.kind == NUMBERS and v.size == 1
    }


def stored_rate(path: Path, variables: Sequence[Variable]) -> float:
    """Return the sample rate among the variables, or 0 if there is none."""
    rates = {n: checks.positive(n, v) for n, v in _scalars(path, variables, RATE_NAMES).items()}
    for name, seconds in _scalars(path, variables, [_INTERVAL]).items():
        digits = np.finfo(np.result_type(seconds, np.float32)).precision  # 1 / 5e-8 is not 2e7
        rates[f"1/{name}"] = float(f"{1 / checks.positive(name, seconds):.{digits}g}")
    if rates and not np.allclose(list(rates.values()), min(rates.values()), rtol=1e-5):
        both = " and ".join(f"{name} = {rate:g}" for name, rate in rates.items())
        raise ValueError(f"{path} has {both}; give the sample rate with --rate")
    return next(iter(rates.values()), 0.0)


def stored_frequency(path: Path, variables: Sequence[Variable]) -> float:
    """Return the centre frequency among the variables, or 0 if there is none."""
    return float(next(iter(_scalars(path, variables, _FREQUENCIES).values()), 0).real)
