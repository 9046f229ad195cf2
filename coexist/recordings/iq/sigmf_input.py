"""Read a SigMF pair or archive.

The `sigmf` library names the files, validates the metadata and defines the formats. Its readers
load a compressed archive whole and skip only the first capture's header, so bytes are read here.
"""

import hashlib
import json
import tarfile
import warnings
import zipfile
from contextlib import ExitStack, suppress
from pathlib import Path, PurePosixPath
from typing import IO, Any

import sigmf
from jsonschema import ValidationError

from coexist.files import contents
from coexist.recordings.iq import formats
from coexist.recordings.iq.source import Source

META, DATA = sigmf.SIGMF_METADATA_EXT, sigmf.SIGMF_DATASET_EXT
START = "core:sample_start"


def pair(path: Path, stack: ExitStack, datatype: str | None) -> Source:
    """Describe the recording whose metadata is at `path`. `datatype` overrules the stated one."""
    metadata = _metadata(path, path.read_bytes())
    data = path.with_name(_data_name(path.name, metadata))
    if not data.is_file():
        only = metadata["global"].get("core:metadata_only")
        raise ValueError(
            f"{path} has no samples: its data file {data} is missing"
            + (" (it is marked core:metadata_only)" if only else "")
        )
    file = stack.enter_context(data.open("rb"))
    return _source((data, path), file, data.stat().st_size, metadata, datatype)


def archive(path: Path, file: IO[bytes], stack: ExitStack, datatype: str | None) -> Source:
    """Describe the one recording in a tar file, compressed or not, or in a zip file."""
    with contents.decoding(path):
        is_zip = file.read(2) == b"PK"
        file.seek(0)
        if is_zip:
            zipped = stack.enter_context(zipfile.ZipFile(file))
            sizes = {member.filename: member.file_size for member in zipped.infolist()}
            extract: Any = zipped.open
        else:
            tar = stack.enter_context(tarfile.open(fileobj=file))  # noqa: SIM115
            sizes = {member.name: member.size for member in tar if member.isfile()}
            extract = tar.extractfile
    # macOS adds a hidden twin, ._NAME, to each member.
    names = [n for n in sizes if n.endswith(META) and not PurePosixPath(n).name.startswith("._")]
    if len(names) != 1:
        found = f"{len(names)} recordings" if names else f"no {META} file"
        raise ValueError(f"{path} holds {found}; unpack it and name one recording")
    with contents.decoding(path):
        text = extract(names[0]).read()
    metadata = _metadata(path, text)
    folder, slash, name = names[0].rpartition("/")
    data = folder + slash + _data_name(name, metadata)
    if data not in sizes:
        raise ValueError(f"{path} has no samples: its data file {data} is missing")
    with contents.decoding(path):
        member = stack.enter_context(extract(data))
    return _source((path,), member, sizes[data], metadata, datatype)


def _data_name(name: str, metadata: dict[str, Any]) -> str:
    stated = metadata["global"].get("core:dataset")
    return PurePosixPath(stated).name if stated else name[: -len(META)] + DATA


def _metadata(path: Path, text: bytes) -> dict[str, Any]:
    """Parse and validate, having mended what older writers leave out or leave unsorted."""
    try:
        metadata = json.loads(text)  # given bytes, it reads UTF-16 and a byte-order mark too
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not text in UTF-8; save it with that encoding") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    if not isinstance(metadata, dict) or not isinstance(info := metadata.get("global"), dict):
        raise ValueError(f'{path} is not SigMF metadata: it has no "global" object')
    for key in [key for key in info if key.startswith("core:") and info[key] is None]:
        del info[key]
    info["core:version"] = sigmf.__specification__
    if isinstance(old := info.get("core:extensions"), dict):  # the form before SigMF 1.0
        info["core:extensions"] = [
            {"name": name, "version": str(version), "optional": True}
            for name, version in old.items()
        ]
    for part in ("captures", "annotations"):
        items = metadata.get(part) or []
        # MATLAB's jsonencode writes a list of one as its only item.
        items = metadata[part] = [items] if isinstance(items, dict) else items
        with suppress(AttributeError, KeyError, TypeError):  # the validator says why
            items.sort(key=lambda item: item[START])
    try:
        # The format is judged later, since --format may overrule it.
        with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
            sigmf.validate.validate(metadata | {"global": info | {"core:datatype": "cf32_le"}})
    except ValidationError as error:
        place = " ".join(map(str, error.absolute_path)) or "the top level"
        raise ValueError(f"{path} is not valid SigMF: in {place}, {error.message:.200}") from None
    if (channels := info.get("core:num_channels", 1)) != 1:
        raise ValueError(f"{path} has {channels} channels; save one as a recording of its own")
    return metadata


def _source(
    files: tuple[Path, ...],
    file: IO[bytes],
    size: int,
    metadata: dict[str, Any],
    datatype: str | None,
) -> Source:
    info, stated = metadata["global"], metadata["global"].get("core:datatype")
    if datatype is None and stated is None:
        raise ValueError(f"{files[-1]} has no core:datatype; give the format with --format")
    try:
        name = datatype or formats.canonical(str(stated))
    except ValueError as error:
        raise ValueError(f"{files[-1]}: {error}") from None
    # Indices should count from core:offset, but some writers count from the file's start.
    marks = metadata["captures"] + metadata["annotations"]
    first = int(info.get("core:offset", 0))
    first = first if all(mark[START] >= first for mark in marks) else 0
    captures = metadata["captures"] = metadata["captures"] or [{START: first}]

    spans, start, skipped = [], 0, 0
    for capture in captures:
        if header := int(capture.get("core:header_bytes", 0)):
            at = int(capture[START] - first) * formats.sample_bytes(name) + skipped
            spans.append(range(start, at))
            start, skipped = at + header, skipped + header
    spans.append(range(start, size - int(info.get("core:trailing_bytes", 0))))
    needed = max((m[START] + m.get("core:sample_count", 0) - first for m in marks), default=0)
    held = max(spans[-1].stop - skipped, 0) // formats.sample_bytes(name)
    if held < needed:
        raise ValueError(
            f"{files[0]} is cut short, or is not {name}: it holds {held} samples, "
            f"but its metadata describes {needed:.0f}"
        )
    if checksum := info.get("core:sha512"):
        with contents.decoding(files[0]):
            digest = hashlib.file_digest(file, "sha512").hexdigest()  # type: ignore[call-overload]
        if digest != checksum.lower():
            raise ValueError(
                f"{files[0]} is cut short or was changed: it does not match its checksum. "
                "To clean it as it is, delete core:sha512 from the metadata"
            )

    source = formats.interleaved(files, "SigMF", file, name, [span for span in spans if span])
    source.rate, source.metadata = info.get("core:sample_rate", 0.0), metadata
    source.first_index = first
    if datatype and stated not in (None, datatype):
        source.notes.append(f"--format overrules the file's {stated}.")
    if len(captures) > 1:
        source.notes.append(f"Its {len(captures)} captures are cleaned as one run of samples.")
    return source
