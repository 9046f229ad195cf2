"""How much a file may ask for, so that a small one cannot exhaust the memory or the disk."""

import zipfile

#: Any file may unpack to this many bytes, and a larger one to this many times its size. Recorded
#: noise packs by less than 10, and a run of zeros by 1,000 or more.
FREE_BYTES, MOST_EXPANSION = 256 * 2**20, 200
#: What each value of a variable counts for, since it is loaded as a complex double.
VALUE_BYTES = 16
#: Variables in a file, fields in a struct, or members of an archive. A workspace has hundreds.
MOST_PARTS = 5000
#: Metadata is parsed whole. This holds 200,000 annotations, and SigMF's own fields nest 5 deep.
METADATA_BYTES, MOST_DEPTH = 64 * 2**20, 100
#: Of those bytes, each list or object needs this many. An empty one takes more than that in memory.
OBJECT_BYTES = 32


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
    """Refuse too many members, and the methods that `zipfile` unpacks with no bound on memory."""
    check_parts(len(members := archive.infolist()))
    if any(m.compress_type in (zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA) for m in members):
        raise LimitError("is zipped with bzip2 or LZMA, whose expansion has no limit; unpack it")
