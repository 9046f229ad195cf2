"""Open a recording of any supported kind, and settle its format and sample rate."""

import os
import re
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from decimal import Decimal
from pathlib import Path

from coexist.files import contents, npz
from coexist.recordings.iq import archives, arrays, formats, recorders, sigmf_input, table, wav
from coexist.recordings.iq.sigmf_input import DATA, META
from coexist.recordings.iq.source import Source, capture
from coexist.support import checks

_HEAD_BYTES = 2**20
_ZIP = b"PK\x03\x04"
_VARIABLES = (_ZIP, b"MATLAB", b"# Created by Octave", b"Octave-1")
_AS_VECTOR = "save the samples as one complex vector, with numpy.save or with save -v7"
# Containers that are not read, by their first bytes: what each is, and the way out.
_OTHERS = {
    rb"\x89HDF": f"a plain HDF5 file; {_AS_VECTOR}",
    rb"7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|\x04\x22\x4d\x18": "compressed; unpack it",
    rb"fLaC|OggS|caff|\.snd|ID3[\x02-\x04]\0|riff\x2e\x91|FORM....AIF|RIF[FX]|[RB][FW]64": (
        "sound in another form than WAV, or a damaged WAV file; convert it with sox or ffmpeg"
    ),
    rb"[\x07\x09]\x07\x02\0.{0,150}rx_rate": (
        "from GNU Radio's File Meta Sink, which puts headers among the samples; convert it with "
        "a flowgraph from a File Meta Source to a File Sink"
    ),
    rb"BLUE[IE]EE[EI]": "a MIDAS Blue file; convert it with sigmf_convert",
    rb"\{TYPE:": "a waveform for Rohde & Schwarz's generators (.wv); export it as .iq.tar",
    rb"ZIQ[_2]": "SatDump's ZIQ; have SatDump write WAV or cs16",
    rb"TDSm": f"LabVIEW's TDMS; read it with npTDMS, and {_AS_VECTOR}",
    rb"<\?xml|<DataFile|RSASIQHT": f"an analyser's own format, or XML; {_AS_VECTOR}",
    rb"\x89PNG|%PDF-|\xd4\xc3\xb2\xa1|\x4d\x3c\xb2\xa1|\n\r\r\n": (
        "a picture, a document or a capture of packets; name a recording of I/Q samples"
    ),
}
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
    """Open a recording of any kind that is read. The options are `coexist clean`'s."""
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
        source.rate = given or parse_rate(str(source.rate))
        source.swap_iq = checks._flag("swap_iq", swap_iq)
        yield source


def parse_rate(text: str) -> float:
    """Read a sample rate as people write it.

    >>> parse_rate("20e6"), parse_rate("20M"), parse_rate("2.4 MS/s"), parse_rate("250kHz")
    (20000000.0, 20000000.0, 2400000.0, 250000.0)
    """
    if not 0 < (rate := _quantity(text)) <= _MAX_RATE:
        rule = "a positive number of samples a second, such as 20e6 or 20M"
        raise ValueError(f"the sample rate must be {rule}, got {text!r}")
    return rate


def parse_offset(text: str) -> float:
    """Read a frequency of either sign.

    >>> parse_offset("-10M"), parse_offset("+2.5 MHz"), parse_offset("0")
    (-10000000.0, 2500000.0, 0.0)
    """
    if not abs(offset := _quantity(text)) <= _MAX_RATE:
        raise ValueError(f"the channel's offset must be in Hz, such as 10e6 or -10M, got {text!r}")
    return offset


def _quantity(text: str) -> float:
    number = r"[-+]?(\d[\d_]*\.?\d*|\.\d+)(e[-+]?\d{1,3})?"
    match = re.fullmatch(rf"({number})\s*(?P<prefix>[kmg]?)(hz|sps|sa?/s)?", text.strip().lower())
    return float(Decimal(match[1]) * _PREFIXES[match["prefix"]]) if match else float("nan")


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
        source.files = (*source.files[:-1], path, meta)
        return source

    file = stack.enter_context(path.open("rb"))
    head, size = file.read(_HEAD_BYTES), file.seek(0, os.SEEK_END)
    file.seek(0)
    if not head:
        raise ValueError(f"{path} is empty")
    if suffix == ".sigmf-collection":
        raise ValueError(f"{path} is a collection of recordings; name one {META} file")
    if suffix in (".sigmf", ".tar") or _is_archive(path, head):
        return sigmf_input.archive(path, file, stack, datatype)
    if head[8:12] == b"WAVE":
        return wav.source(path, file, datatype)
    if words := contents._told(head, _OTHERS):
        raise ValueError(f"{path} is {words}")

    if recorders.is_sdriq(head) or suffix == ".sdriq":
        source = recorders.sdriq(path, file, head)
    elif head.startswith(b"\x93NUMPY"):
        with contents.decoding(path):
            array = npz.describe("the array", file, lambda: path.open("rb"))
        source = arrays.source(path, [array], None)
        source.kind = source.kind.replace("the array", "a NumPy array")
    elif head.startswith(_VARIABLES) or suffix in (".npz", ".mat"):
        variables = stack.enter_context(contents.opened(path))
        source = arrays.source(path, variables, variable)
        source.kind = f"the variable {source.kind}"
        source.rate = arrays.stored_rate(path, variables) if find_rate else 0.0
        source.metadata["captures"] = [capture(arrays.stored_frequency(path, variables))]
    elif suffix in (".csv", ".tsv") or table.is_text(head):
        source = table.source(path, head)
    elif name := recorders.GQRX.search(path.name):
        return recorders.gqrx(path, file, name, datatype)
    elif _names(sidecar := path.with_suffix(META), path):
        return sigmf_input.pair(sidecar, stack, datatype)
    elif suffix in (".wav", ".npy", ".zip") and datatype is None:
        raise ValueError(f"{path} is damaged: it has no {suffix} header; copy it again")
    elif suffix == DATA and datatype is None:
        raise ValueError(f"{path} has no metadata: {meta} is missing; give --format and --rate")
    elif datatype is None:
        guess = formats.likelier(head)
        hint = f"Its samples look like {guess}" if guess else f"Common are {formats.EXAMPLES}"
        raise ValueError(f"{path} does not state its format; give --format and --rate. {hint}")
    else:
        return formats.interleaved((path,), "headerless", file, datatype, [range(size)])
    if datatype:
        source.notes.append("--format is ignored, because the file states its own.")
    return source


def _names(meta: Path, data: Path) -> bool:
    """Tell whether SigMF metadata gives this file as its `core:dataset`."""
    if not meta.is_file():
        return False
    with meta.open("rb") as file:
        return b'"%s"' % os.fsencode(data.name) in file.read(_HEAD_BYTES)


def _is_archive(path: Path, head: bytes) -> bool:
    if archives.decompressor(head):
        if not re.search(r"(?i)\.(sigmf\.\w+|tar\.\w+|t[gxb]z)$", path.name):
            raise ValueError(f"{path} is compressed, and is not a SigMF archive; unpack it")
        return True
    if not head.startswith(_ZIP):
        return head[257:262] == b"ustar"
    with contents.decoding(path), zipfile.ZipFile(path) as archive:
        return not any(name.endswith(".npy") for name in archive.namelist())
