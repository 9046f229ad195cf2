"""How much a file may ask for, so that a small one cannot exhaust the memory or the disk."""

import copy
import io
import zipfile
from typing import Any

#: Any file may unpack to this many bytes.
FREE_BYTES = 256 * 2**20
#: A larger one may grow this many times. Recorded noise packs by under 10, and zeros by 1,000.
MOST_EXPANSION = 200
#: What each value of a variable counts for, since it is loaded as a complex double.
VALUE_BYTES = 16
#: Variables in a file, fields in a struct, or members of an archive. A workspace has hundreds.
MOST_PARTS = 5000
#: Metadata is parsed whole. This holds 200,000 annotations.
METADATA_BYTES = 64 * 2**20
#: Levels of metadata. SigMF's own fields nest 5 deep.
MOST_DEPTH = 100
#: Of those bytes, each list or object needs this many. An empty one takes more than that in memory.
OBJECT_BYTES = 32
# bzip2, LZMA and Zstandard, by their numbers in a zip file. `zipfile` unpacks all that it reads of
# these at once, whatever size the member states.
_UNBOUNDED_METHODS = (12, 14, 93)
# So they are measured this many bytes at a time. That is about two blocks of bzip2, or 100 MB.
_SIP_BYTES = 64


class LimitError(ValueError):
    """A limit is passed. The message is written to follow the file's name."""


def check_expansion(unpacked: int, packed: int) -> None:
    """Refuse a file of `packed` bytes that unpacks to far more."""
    if unpacked > max(FREE_BYTES, MOST_EXPANSION * packed):
        raise LimitError(
            f"expands past the limit of {FREE_BYTES >> 20} MiB and {MOST_EXPANSION} times its "
            "size; if you trust it, unpack it or save it without compression"
        )


def check_parts(count: int) -> None:
    """Refuse a file of too many parts."""
    if count > MOST_PARTS:
        raise LimitError(
            f"has more than the limit of {MOST_PARTS:,} variables or members; save fewer"
        )


def check_metadata(size: int, most: int = METADATA_BYTES) -> None:
    """Refuse too many bytes of metadata."""
    if size > most:
        raise LimitError(f"has more than the limit of {most >> 20} MiB of metadata; shorten it")


def check_zip(archive: zipfile.ZipFile) -> None:
    """Refuse too many members, and any that `zipfile` would unpack past the limit in one piece."""
    check_parts(len(members := archive.infolist()))
    unpacked, packed = 0, archive.fp.seek(0, io.SEEK_END) if archive.fp else 0
    for member in members:
        if member.compress_type in _UNBOUNDED_METHODS:
            raw: Any = copy.copy(member)  # the same bytes, as if they were not compressed
            raw.compress_type, raw.file_size, raw.CRC = zipfile.ZIP_STORED, raw.compress_size, None
            unpacker = zipfile._get_decompressor(member.compress_type)  # type: ignore[attr-defined]
            with archive.open(raw) as stream:
                while not unpacker.eof and (sip := stream.read(_SIP_BYTES)):
                    unpacked += len(unpacker.decompress(sip))
                    check_expansion(unpacked, packed)
