"""Open a recording of any supported kind, and settle its format and sample rate."""

import io
import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from pathlib import Path
from typing import IO

from coexist.files import contents, npz
from coexist.recordings.iq import arrays, formats, sigmf_input, wav
from coexist.recordings.iq.sigmf_input import DATA, META
from coexist.recordings.iq.source import Source

_HEAD_BYTES = 2**20
_ZIP = b"PK\x03\x04"
_COMPRESSED = (b"\x1f\x8b\x08", b"\xfd7zXZ\x00")
_VARIABLES = (_ZIP, b"MATLAB", b"# Created by Octave", b"Octave-1")
_AS_VECTOR = "save the samples as one complex vector, with numpy.save or with save -v7"
_PREFIXES = {"": 1, "k": 10**3, "m": 10**6, "g": 10**9}
_MAX_RATE = 1e12  # SigMF's limit


@contextmanager
def opened(
    path: str | os.PathLike[str],
    *,
    rate: float | str | None = None,
    format: str | None = None,
    variable: str | None = None,
    swap_iq: bool = False,
) -> Iterator[Source]:
    """Open SigMF, WAV, .npy, .npz, .mat or headerless I/Q. The options are `coexist clean`'s."""
    path = Path(path).expanduser()
    given = None if rate is None else parse_rate(str(rate))
    datatype = None if format is None else formats.canonical(format)
    with ExitStack() as stack:
        source = _open(path, stack, datatype, variable, find_rate=given is None)
        if not source.length:
            raise ValueError(f"{source.files[0]} is empty: it has no samples")
        if given is None and not source.rate:
            raise ValueError(f"{path} does not state its sample rate; give it, as in --rate 20e6")
        if given and source.rate and given != source.rate:
            source.notes.append(f"--rate overrules the file's rate of {source.rate:,.10g}.")
        source.rate, source.swap_iq = given or parse_rate(str(source.rate)), swap_iq
        yield source


def parse_rate(text: str) -> float:
    """Read a sample rate as people write it.

    >>> parse_rate("20e6"), parse_rate("20M"), parse_rate("2.4 MS/s"), parse_rate("250kHz")
    (20000000.0, 20000000.0, 2400000.0, 250000.0)
    """
    number = r"(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d{1,3})?"
    match = re.fullmatch(rf"({number})\s*(?P<prefix>[kmg]?)(hz|sps|sa?/s)?", text.strip().lower())
    rate = float(Decimal(match[1]) * _PREFIXES[match["prefix"]]) if match else 0.0
    if not 0 < rate <= _MAX_RATE:
        raise ValueError(
            f"the sample rate must be a positive number of samples a second, such as 20e6 or 20M, "
            f"got {text!r}"
        )
    return rate


def _open(
    path: Path, stack: ExitStack, datatype: str | None, variable: str | None, *, find_rate: bool
) -> Source:
    """Tell the kind of file from its first bytes, and from its name only where they do not."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; name one recording")
    suffix = path.suffix.lower()
    meta = path.with_suffix(META) if suffix == DATA else Path(f"{path}{META}")
    if suffix == META:
        return sigmf_input.pair(path, stack, datatype)
    if (suffix == DATA or not path.exists()) and meta.is_file():
        source = sigmf_input.pair(meta, stack, datatype)
        source.files += (path,)
        return source

    file = stack.enter_context(path.open("rb"))
    head = file.read(_HEAD_BYTES)
    file.seek(0)
    if not head:
        raise ValueError(f"{path} is empty")
    if suffix == DATA and datatype is None:
        raise ValueError(f"{path} has no metadata: {meta} is missing; give --format and --rate")
    if suffix == ".sigmf-collection":
        raise ValueError(f"{path} is a collection of recordings; name one {META} file")
    if head.startswith(b"\x89HDF"):
        raise ValueError(f"{path} is a plain HDF5 file; {_AS_VECTOR}")
    if suffix == ".sigmf" or _is_archive(path, head):
        return sigmf_input.archive(path, file, stack, datatype)

    if head[8:12] == b"WAVE":
        source = wav.source(path, file)
    elif head.startswith(b"\x93NUMPY"):
        array = npz.describe("the array", file, lambda: path.open("rb"))
        source = arrays.source(path, [array], None)
        source.kind = "a NumPy array"
    elif head.startswith(_VARIABLES) or suffix in (".npz", ".mat"):
        variables = stack.enter_context(contents.opened(path))
        source = arrays.source(path, variables, variable)
        source.kind = f"the variable {source.kind}"
        source.rate = arrays.stored_rate(path, variables) if find_rate else 0.0
    else:
        return _headerless(path, file, head, datatype)
    if datatype:
        source.notes.append("--format is ignored, because the file states its own.")
    return source


def _is_archive(path: Path, head: bytes) -> bool:
    if head.startswith(_COMPRESSED):
        if not re.search(r"(?i)\.(sigmf\.\w+|tar\.\w+|t[gx]z)$", path.name):
            raise ValueError(f"{path} is compressed, and is not a SigMF archive; unpack it")
        return True
    if not head.startswith(_ZIP):
        return head[257:262] == b"ustar"
    with contents.decoding(path), zipfile.ZipFile(path) as archive:
        return not any(name.endswith(".npy") for name in archive.namelist())


def _headerless(path: Path, file: IO[bytes], head: bytes, datatype: str | None) -> Source:
    if re.fullmatch(rb"(\xef\xbb\xbf)?[\t\r\n -~]+", head) and b"\n" in head:
        raise ValueError(f"{path} is text; {_AS_VECTOR}")
    if datatype is None:
        guess = formats.likelier(head)
        raise ValueError(
            f"{path} does not state its format; give --format and --rate. "
            + (f"Its samples look like {guess}" if guess else f"Common are {formats.EXAMPLES}")
        )
    span = range(file.seek(0, io.SEEK_END))
    return formats.interleaved((path,), "headerless", file, datatype, [span])
