"""Read a WAV file whose two channels are I and Q.

SciPy loads a whole file or maps it, and the standard library reads neither floats nor RF64, the
form that passes 4 GB. A WAV file is a row of chunks, each a name, a length and a body.
"""

import io
import struct
from pathlib import Path
from typing import IO

from coexist.files import contents
from coexist.recordings.iq import formats
from coexist.recordings.iq.source import Source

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
_UNKNOWN_LENGTH = 2**32 - 1


def source(path: Path, file: IO[bytes]) -> Source:
    """Describe the samples in an open WAV file."""
    end = file.seek(0, io.SEEK_END)
    file.seek(0)
    if file.read(12).startswith(b"RIFX"):
        raise ValueError(f"{path} is a big-endian WAV file (RIFX); save it as an ordinary one")
    chunks: dict[bytes, bytes] = {}
    with contents.decoding(path):
        while len(head := file.read(8)) == 8 and not head.startswith(b"data"):
            length = int.from_bytes(head[4:], "little")
            chunks[head[:4]] = body = file.read(min(length, 40))
            file.seek(length + length % 2 - len(body), io.SEEK_CUR)
        if len(head) < 8 or b"fmt " not in chunks:
            raise EOFError("its WAV header is incomplete")
        encoding, channels, rate, _, size = struct.unpack_from("<HHIIH", chunks[b"fmt "])
        if encoding == _EXTENSIBLE:
            (encoding,) = struct.unpack_from("<H", chunks[b"fmt "], 24)
    if channels != 2:
        found = "is real-valued: it has 1 channel" if channels == 1 else f"has {channels} channels"
        raise ValueError(f"{path} {found}; a WAV file needs two, I and Q")
    if (encoding, size) not in _FORMATS:
        raise ValueError(f"{path} is a compressed or unusual WAV file; save it as PCM or float")

    start, length = file.tell(), int.from_bytes(head[4:], "little")
    if length == _UNKNOWN_LENGTH:  # RF64 states it in another chunk, and a stream not at all
        length = int.from_bytes(chunks.get(b"ds64", b"")[8:16], "little") or end - start
    if start + length > end:
        raise ValueError(
            f"{path} is cut short: its header states {length} bytes of samples, "
            f"but it has {end - start}"
        )
    # A recorder that was killed, or that passed 4 GB, leaves too small a length in the header.
    file.seek(start + length)
    after = file.read(8)
    is_chunk = after[:3].isalnum() and int.from_bytes(after[4:], "little") <= end - file.tell()
    stale = len(after) == 8 and not is_chunk
    span = range(start, end - (end - start) % size if stale else start + length)
    recording = formats.interleaved((path,), "WAV", file, _FORMATS[encoding, size], [span])
    recording.rate, recording.doubt = rate, ""  # the header is the better witness
    if stale:
        note = f"The WAV header states only {length // size:,} samples; all were read."
        recording.notes.append(note)
    return recording
