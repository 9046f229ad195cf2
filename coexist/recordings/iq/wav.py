"""Read a WAV file whose two channels are I and Q.

SciPy loads a whole file or maps it, and the standard library reads neither floats nor RF64, the
form that passes 4 GB. A WAV file is a row of chunks, each a name, a length and a body.
"""

import io
import re
import struct
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import IO, Any

from coexist.files import contents, limits
from coexist.recordings.iq import formats
from coexist.recordings.iq.source import Source, capture, utc

_PCM, _FLOAT, _EXTENSIBLE = 1, 3, 0xFFFE
# By the encoding and the bytes in one I and one Q.
_FORMATS = {
    (_PCM, 2): "cu8",
    (_PCM, 4): "ci16_le",
    (_PCM, 6): formats.PACKED,
    (_PCM, 8): "ci32_le",
    (_FLOAT, 8): "cf32_le",
    (_FLOAT, 16): "cf64_le",
}
# A length has 32 bits. What writes a stream leaves one of the largest in it.
_WRAP = 2**32
_UNKNOWN_LENGTHS = (_WRAP - 1, _WRAP // 2 - 1, _WRAP // 2 - 2**12)
_MOST_HEADER_BYTES = 2**14
# SDRangel names a file by its start in UTC.
_SDRANGEL = re.compile(r"(\d{4})-(\d\d)-(\d\d)T(\d\d)_(\d\d)_(\d\d)_(\d{3})")

_Chunk = tuple[bytes, range]
_Chunks = Iterator[_Chunk]


def source(path: Path, file: IO[bytes], datatype: str | None = None) -> Source:
    """Describe the samples in an open WAV file. `datatype` overrules the header's."""
    end = file.seek(0, io.SEEK_END)
    if _body(file, range(4)) == b"RIFX":
        raise ValueError(f"{path} is a big-endian WAV file (RIFX); save it as an ordinary one")
    header: dict[bytes, range] = {}
    for name, span in islice(_chunks(file, 12, end, any_name=True), limits.MOST_PARTS):
        if name in (b"fmt ", b"ds64", b"auxi", b"data"):
            header[name] = span
        if name == b"data":
            break
    with contents.decoding(path):
        if not header.keys() >= {b"fmt ", b"data"}:
            raise EOFError("its WAV header is incomplete")
        form = _body(file, header[b"fmt "])
        encoding, channels, rate, _, size = struct.unpack_from("<HHIIH", form)
        if encoding == _EXTENSIBLE:
            (encoding,) = struct.unpack_from("<H", form, 24)
    if channels != 2:
        found = "is real-valued: it has 1 channel" if channels == 1 else f"has {channels} channels"
        raise ValueError(f"{path} {found}; a WAV file needs two, I and Q")
    if not (stated := _FORMATS.get((encoding, size))):
        raise ValueError(f"{path} is a compressed or unusual WAV file; save it as PCM or float")

    first = header[b"data"]
    if len(first) in _UNKNOWN_LENGTHS:  # RF64 states it in another chunk, and a stream not at all
        length = int.from_bytes(_body(file, header.get(b"ds64", range(0)))[8:16], "little")
        first = range(first.start, first.start + (length or (end - first.start) // size * size))
    chunks = _from_samples(path, file, first, end, size)
    spans, notes = [span for name, span in chunks if name == b"data"], []
    if spans[0] != first:
        notes.append(f"The WAV header states only {len(first) // size:,} samples; all were read.")
    if datatype not in (None, stated):
        notes.append(f"--format overrules the file's {stated}.")
    elif not datatype and stated == "cu8":
        datatype = formats.likelier(formats.probe(path, file, spans), stated, ("cu8", "ci8"))
        if datatype:
            notes.append("The bytes look signed, unlike WAV's; --format cu8 overrules this.")
    recording = formats.interleaved((path,), "WAV", file, datatype or stated, spans)
    recording.rate, recording.notes = rate, notes
    if datatype in (None, stated):
        recording.doubt = ""  # the header is the better witness
    if auxi := (header | dict(chunks)).get(b"auxi"):
        recording.metadata["captures"] = [_capture(_body(file, auxi), path.name)]
    return recording


def _body(file: IO[bytes], span: range) -> bytes:
    file.seek(span.start)
    return file.read(min(len(span), _MOST_HEADER_BYTES))


def _chunks(file: IO[bytes], at: int, end: int, odd: int = 0, any_name: bool = False) -> _Chunks:
    """Yield the name and the body of each chunk from `at`, for as long as there seem to be any."""
    while True:
        # A body of odd length is followed by a zero, though not every writer knows it.
        at += odd and not _body(file, range(at, at + 1)).isalpha()
        if at + 8 > end:
            return
        name, length = struct.unpack("<4sI", _body(file, range(at, at + 8)))
        at, odd = at + 8 + length, length % 2
        if not (any_name or re.fullmatch(b"[ -~]{4}", name) or (length and end - odd <= at <= end)):
            return
        yield name, range(at - length, at)


def _from_samples(path: Path, file: IO[bytes], first: range, end: int, size: int) -> list[_Chunk]:
    """Return the chunks from the first of samples on, mending its length if that is too small.

    It is too small if the recorder was killed, or passed 4 GB. Samples can look like one chunk,
    so what follows is believed only if it leads to the file's end.
    """
    stated_end = 8 + int.from_bytes(_body(file, range(4, 8)), "little")
    for stop in (first.stop, first.stop + max(end - first.stop, 0) // _WRAP * _WRAP):
        chunks = [(b"data", range(first.start, stop)), *_chunks(file, stop, end, len(first) % 2)]
        last, samples = chunks[-1][1].stop, [span for name, span in chunks if name == b"data"]
        if end - stop >= _WRAP and len(samples) < 3:
            continue
        # A tagger may add its own bytes after a finished file.
        tagged = _body(file, range(last, last + 3)) in (b"TAG", b"ID3") or len(chunks) > 1
        only_tag_cut = len(samples) == 1 < len(chunks) and end < last <= stated_end < _WRAP
        only_tag_added = tagged and last + last % 2 == stated_end <= end
        if end - 8 < last <= end or only_tag_added or only_tag_cut:
            return chunks
        if len(samples) > 2 or (last > end and (len(chunks) == 1 or last <= stated_end < _WRAP)):
            raise ValueError(
                f"{path} is cut short or damaged: its chunks end at byte {last:,}, but it has "
                f"{end:,} bytes; copy it again, or rewrite it with sox or ffmpeg"
            )
    return [(b"data", range(first.start, end - (end - first.start) % size))]


def _capture(auxi: bytes, name: str) -> dict[str, Any]:
    """Read two of Windows's SYSTEMTIME and then the frequency, or else SDR Console's XML."""
    if (text := auxi.replace(b"\0", b"")).lstrip(b"\xff\xfe").startswith(b"<"):
        found = dict(re.findall(rb' (RadioCenterFreq|UTCSeconds)="(\d{1,15})', text))
        return capture(int(found.get(b"RadioCenterFreq", 0)), int(found.get(b"UTCSeconds", 0)))
    fields = struct.unpack_from("<8HH14xII", auxi.ljust(40, b"\0"))
    year, month, _, *start, stop_year, low_bits, rate = fields
    date = [year, month, *start]
    if sdrangel := rate and not stop_year:  # it writes local time, so only its name tells UTC
        date = list(map(int, named.groups())) if (named := _SDRANGEL.search(name)) else [0] * 7
    # The field holds only 32 bits. People tune to round numbers, which a wrapped value is not.
    tuned = [f for f in range(low_bits, 4 * _WRAP, _WRAP) if f % 1000 == 0]
    sure = [f for f in tuned if f == low_bits or f % 100_000 == 0]
    frequency = sure[0] if sure else 0 if tuned or sdrangel else low_bits
    return capture(frequency, utc(*date[:-1], 1000 * date[-1]))
