"""List the members of a zip file or a tar file, compressed or not, within the limits."""

import bz2
import gzip
import lzma
import re
import tarfile
import zipfile
from collections.abc import Callable
from contextlib import ExitStack
from itertools import islice
from pathlib import Path
from typing import IO, Any

from coexist.files import contents, limits

_COMPRESSED = {rb"\x1f\x8b\x08": gzip, rb"\xfd7zXZ\0": lzma, rb"BZh\d1AY&SY": bz2}


def decompressor(head: bytes) -> Callable[[IO[bytes]], Any] | None:
    """Return what opens a compressed file that starts with these bytes, if it is one."""
    return next((m.open for start, m in _COMPRESSED.items() if re.match(start, head)), None)


class _Bounded:
    """A stream for `tarfile`, which would go as far, and read as much, as any header says."""

    def __init__(self, stream: IO[bytes], packed: int) -> None:
        self.stream, self.packed, self.since_seek = stream, packed, 0
        self.tell, self.seekable = stream.tell, stream.seekable

    def seek(self, at: int) -> int:
        limits.check_expansion(at, self.packed)
        self.since_seek = 0
        return self.stream.seek(at)

    def read(self, count: int) -> bytes:
        self.since_seek += count  # only a header is read on and on: each piece of samples is sought
        limits.check_metadata(self.since_seek)
        limits.check_expansion(self.tell() + count, self.packed)
        return self.stream.read(count)


def members(path: Path, file: IO[bytes], stack: ExitStack) -> tuple[dict[str, int], Any]:
    """Return each member's size by its name, and a function that opens one."""
    head, packed = file.read(16), path.stat().st_size
    file.seek(0)
    with contents.decoding(path):
        if head.startswith(b"PK"):
            limits.check_zip(zipped := stack.enter_context(zipfile.ZipFile(file)))
            sizes = {member.filename: member.file_size for member in zipped.infolist()}
            extract: Any = zipped.open
        else:
            stream = stack.enter_context(opener(file)) if (opener := decompressor(head)) else file
            bounded: Any = _Bounded(stream, packed)
            tar = stack.enter_context(tarfile.TarFile(fileobj=bounded))
            limits.check_parts(len(found := list(islice(tar, limits.MOST_PARTS + 1))))
            sizes = {member.name: member.size for member in found if member.isfile()}
            extract = tar.extractfile
        limits.check_expansion(sum(sizes.values()), packed)
    # macOS adds a hidden twin, ._NAME, to each member.
    return {name: size for name, size in sizes.items() if "/._" not in f"/{name}"}, extract
