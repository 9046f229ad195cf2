"""Read the files of particular recorders: SDRangel, Gqrx, and Rohde & Schwarz."""

import io
import re
import struct
import zlib
from collections.abc import Callable, Mapping
from pathlib import Path, PurePosixPath
from typing import IO

from coexist.files import contents
from coexist.recordings.iq import formats
from coexist.recordings.iq.source import Source, capture, utc

#: Gqrx names a file of cf32_le by its start in UTC, its centre frequency and its sample rate.
GQRX = re.compile(r"(?i)gqrx_(\d{4})(\d\d)(\d\d)_(\d\d)(\d\d)(\d\d)_(\d+)_(\d+)_fc(?![a-z\d])")
# The rate, the frequency, the time, the bits in I and in Q, a filler, and a CRC-32 of these.
_SDRIQ = struct.Struct("<IQQIII")
# SDRangel once counted seconds, and now milliseconds. As milliseconds this is 1973.
_MOST_SECONDS = 1e11


def is_sdriq(head: bytes) -> bool:
    """Tell SDRangel's header by its checksum."""
    return zlib.crc32(head[:28]).to_bytes(4, "little") == head[28:32] and head[20] in (16, 24)


def sdriq(path: Path, file: IO[bytes], head: bytes) -> Source:
    """Describe SDRangel's .sdriq, whose samples of 24 bits take 32 each."""
    if not is_sdriq(head):
        raise ValueError(f"{path} has no valid .sdriq header; mend it with SDRangel's rescuesdriq")
    rate, frequency, time, bits, *_ = _SDRIQ.unpack_from(head)
    span = range(_SDRIQ.size, file.seek(0, io.SEEK_END))
    name, gain = ("ci16_le", 1) if bits == 16 else ("ci32_le", 2**8)
    source = formats.interleaved((path,), "SDRangel", file, name, [span])
    source.rate, source.gain, source.doubt = rate, gain, ""
    source.metadata["captures"] = [capture(frequency, time / 1e3 if time > _MOST_SECONDS else time)]
    return source


def gqrx(path: Path, file: IO[bytes], name: re.Match[str], datatype: str | None) -> Source:
    """Describe bare samples whose name matched `GQRX`."""
    *date, frequency, rate = map(int, name.groups())
    span = range(file.seek(0, io.SEEK_END))
    source = formats.interleaved((path,), "named by Gqrx", file, datatype or "cf32_le", [span])
    source.rate, source.metadata["captures"] = rate, [capture(frequency, utc(*date))]
    return source


def iq_tar(
    path: Path, xml: bytes, sizes: Mapping[str, int], extract: Callable[[str], IO[bytes]]
) -> Source:
    """Describe Rohde & Schwarz's .iq.tar, given its XML. Only plain fields are needed from that."""
    found = re.findall(r"<(\w+)[^<>]*>([^<>]*)(?=</)", xml.decode(errors="replace"))
    field = {"NumberOfChannels": "1"} | {name: text.strip() for name, text in reversed(found)}
    if (field.get("Format"), field["NumberOfChannels"]) != ("complex", "1"):
        raise ValueError(
            f"{path} is Rohde & Schwarz's iq-tar, but not one channel of complex samples; "
            "export one, or save it as a complex vector with numpy.save"
        )
    with contents.decoding(path):
        name = formats.canonical(re.sub("^([if])[a-z]+", r"c\1", field["DataType"]))
        data = {PurePosixPath(member).name: member for member in sizes}[field["DataFilename"]]
        rate, frequency = float(field["Clock"]), float(field.get("CenterFrequency") or 0)
        span, member = range(int(field["Samples"]) * formats.sample_bytes(name)), extract(data)
        if len(span) > sizes[data]:
            raise EOFError("it has fewer samples than its XML states")
    source = formats.interleaved((path,), "Rohde & Schwarz iq-tar", member, name, [span])
    source.rate, source.metadata["captures"] = rate, [capture(frequency)]
    return source
