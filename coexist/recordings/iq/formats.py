"""Interleaved I and Q, under SigMF's names for the formats: read them, and spot a wrong name."""

import re
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

import numpy as np
from sigmf.sigmffile import dtype_info

from coexist.files import contents
from coexist.recordings.iq.source import PIECE, Source

_WIDE = ("ci16", "cf32", "cu16", "ci32", "cu32", "cf64")
FORMATS = ("ci8", "cu8", *(f"{name}_{order}" for order in ("le", "be") for name in _WIDE))
#: Only WAV files hold this one.
PACKED = "ci24_le"
EXAMPLES = "cu8 (rtl_sdr), ci8 (HackRF), ci16_le (USRP, Pluto) or cf32_le (GNU Radio)"
# What SoapySDR, UHD and NumPy call them.
_ALIASES = {"cs": "ci", "sc": "ci", "fc": "cf", "complex64": "cf32", "complex128": "cf64"}

# A format is judged on this many blocks from the file's start. A block is short enough to lie
# within one packet or one pause, and holds 16 samples of the widest format.
_PROBE_BYTES, _BLOCKS, _BLOCK_BYTES = 2**23, 512, 256
# In bits a byte. On five measured captures stored in each format, the right one always wins.
_MARGIN = 0.15


def canonical(name: str) -> str:
    """Return SigMF's name for a complex format. With no byte order it is little-endian.

    >>> canonical("CS16"), canonical("cf32_be"), canonical("cu8_le")
    ('ci16_le', 'cf32_be', 'cu8')
    """
    text = re.sub(f"^({'|'.join(_ALIASES)})", lambda m: _ALIASES[m[0]], name.strip().lower())
    if re.fullmatch(r"r[fiu]\d+(_[lb]e)?", text):
        raise ValueError(f"the format {name} is real-valued; complex I/Q samples are needed")
    for known in (text, f"{text}_le", re.sub("8_[lb]e$", "8", text)):
        if known in FORMATS:
            return known
    raise ValueError(f"unknown format {name!r}; choose from {', '.join(FORMATS)}")


def sample_bytes(name: str) -> int:
    """Return the size of one I and one Q."""
    return 6 if name == PACKED else dtype_info(name)["sample_size"]


def decode(data: bytes, name: str) -> np.ndarray:
    """Return complex samples. Integers are scaled to [-1, 1), as the `sigmf` library does."""
    if name == PACKED:
        wide = np.zeros((len(data) // 3, 4), np.uint8)
        wide[:, 1:] = np.frombuffer(data, np.uint8).reshape(-1, 3)
        return decode(wide.tobytes(), "ci32_le")
    return joined(np.frombuffer(data, dtype_info(name)["component_dtype"]))


def joined(parts: np.ndarray) -> np.ndarray:
    """Return complex samples from I and Q in turn. No converter has 64 bits, so those stay."""
    dtype = parts.dtype
    scaled = parts.astype(np.float32 if np.can_cast(dtype, np.float32) else float, order="C")
    if dtype.kind != "f" and dtype.itemsize < 8:
        scaled *= 2.0 ** (1 - 8 * dtype.itemsize)
        scaled -= dtype.kind == "u"
    return scaled.ravel().view(f"c{2 * scaled.itemsize}")


def interleaved(
    files: tuple[Path, ...], kind: str, file: IO[bytes], name: str, spans: Sequence[range]
) -> Source:
    """Describe the samples that lie in some spans of a file's bytes.

    They are read and not mapped, because every mapped page would count as the process's memory.
    """
    size, total = sample_bytes(name), sum(map(len, spans))
    doubt = ""
    if name != PACKED and (better := likelier(probe(files[0], file, spans), name)):
        doubt = f"The samples do not look like {name}; try --format {better}"
    if total % size:
        raise ValueError(
            f"{files[0]} is cut short, or is not {name}: its {total} bytes of samples are not a "
            f"multiple of {size}{f'. {doubt}' if doubt else ''}"
        )

    def read() -> Iterator[np.ndarray]:
        return (decode(data, name) for data in _stored(files[0], file, spans, PIECE * size))

    return Source(files, f"{kind}, {name}", total // size, read, doubt=doubt)


def probe(path: Path, file: IO[bytes], spans: Sequence[range]) -> bytes:
    """Return the first bytes of the samples, for `likelier`."""
    return next(_stored(path, file, spans, _PROBE_BYTES), b"")


def _stored(path: Path, file: IO[bytes], spans: Sequence[range], step: int) -> Iterator[bytes]:
    """Yield the spans' bytes, `step` at a time, however the spans divide them."""
    held, room = [], step
    for span in spans:
        while span:
            with contents.decoding(path):
                file.seek(span.start)
                if len(data := file.read(wanted := min(room, len(span)))) < wanted:
                    raise EOFError("it ends too soon")
            held.append(data)
            span, room = span[wanted:], room - wanted
            if not room:
                yield b"".join(held)
                held, room = [], step
    if held:
        yield b"".join(held)


def likelier(data: bytes, name: str | None = None, among: Sequence[str] = FORMATS) -> str | None:
    """Return a format that explains the bytes clearly better than `name`, or than chance.

    Read rightly, a signal is small or smooth, so it could be stored in fewer bits than it takes.
    Read wrongly, low bytes land in high places and it looks like noise at full scale.
    """
    whole = len(data) // _BLOCK_BYTES
    blocks = np.frombuffer(data, np.uint8, whole * _BLOCK_BYTES).reshape(whole, _BLOCK_BYTES)
    blocks = blocks[(blocks[:, 16:] != blocks[:, :-16]).any(axis=1)]  # silence fits any format
    if len(blocks) < 8:
        return None
    blocks = np.ascontiguousarray(blocks[:: -(-len(blocks) // _BLOCKS)])
    bits = {known: _bits_a_byte(blocks, known) for known in among}
    best = min(bits, key=bits.__getitem__)
    return best if bits[best] < (bits[name] if name else 8) - _MARGIN else None


def _bits_a_byte(blocks: np.ndarray, name: str) -> float:
    """Estimate the cost of coding each block's values, or their changes, with a Laplace law."""
    dtype = dtype_info(name)["component_dtype"]
    width = 8 * dtype.itemsize
    # Low bits that are never set cost nothing, as when a converter has 12 bits of the 16.
    used = int(np.bitwise_or.reduce(blocks.view(f"{dtype.str[0]}u{dtype.itemsize}"), axis=None))
    with np.errstate(all="ignore"):
        values = decode(blocks.tobytes(), name).astype(complex).view(float).reshape(len(blocks), -1)
        changes = values[:, 2:] - values[:, :-2]
        spread = np.minimum(abs(values).mean(axis=1), abs(changes).mean(axis=1))[:, None]
        if dtype.kind == "f":
            step = np.where(values == 0, spread, abs(values)) * np.finfo(dtype).eps / np.sqrt(2)
        else:
            step = 2.0 ** (1 - width)
        # Values that keep repeating were scaled up from fewer bits, and are only as fine as those.
        levels = np.unique(values)
        coarse = np.diff(levels).min() if 1 < len(levels) < values.size / 4 else 0
        step = np.fmax(step * float(used & -used), coarse)
        bits = np.log2(1 + 2 * np.exp(1) * spread / step).mean(axis=1)
    return 8 * float(np.fmin(bits, width).mean()) / width
