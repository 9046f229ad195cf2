"""Read a SigMF pair or archive.

The `sigmf` library names the files, and defines the metadata and the formats. Its readers
load a compressed archive whole and skip only the first capture's header, so bytes are read here.
"""

import hashlib
import json
import re
from contextlib import ExitStack, suppress
from datetime import UTC, datetime
from pathlib import Path, PurePosixPath
from typing import IO, Any

import sigmf
from jsonschema import ValidationError, validators

from coexist.files import contents, limits
from coexist.recordings.iq import archives, formats, recorders
from coexist.recordings.iq.source import Source

META, DATA = sigmf.SIGMF_METADATA_EXT, sigmf.SIGMF_DATASET_EXT
START = "core:sample_start"
# SigMF's own, which only describe the samples and so can be carried over as they are.
_EXTENSIONS = {"adsb", "antenna", "capture_details", "signal", "spatial", "traceability", "wifi"}
_FAMILIES = ("ntia-", "sdrangel")  # NTIA's and SDRangel's do no more
_Parsed = tuple[dict[str, Any], list[str]]  # the metadata, and notes on how it was mended


def pair(path: Path, stack: ExitStack, datatype: str | None) -> Source:
    """Describe the recording whose metadata is at `path`. `datatype` overrules the stated one."""
    beside = path.with_suffix(DATA)  # a long recording of ours has an annotation for every pulse
    most, size = beside.stat().st_size if beside.is_file() else 0, path.stat().st_size
    with contents.decoding(path):
        limits.check_metadata(size, max(most, limits.METADATA_BYTES))
    with path.open("rb") as file:
        metadata, notes = _metadata(path, file.read(size))
    data = path.with_name(_data_name(path.name, metadata))
    if not data.is_file():
        only = metadata["global"].get("core:metadata_only")
        mark = " (it is marked core:metadata_only)" if only else ""
        raise ValueError(f"{path} has no samples: its data file {data} is missing{mark}")
    file = stack.enter_context(data.open("rb"))
    return _source((data, path), file, data.stat().st_size, (metadata, notes), datatype)


def archive(path: Path, file: IO[bytes], stack: ExitStack, datatype: str | None) -> Source:
    """Describe the one recording in a tar file, compressed or not, or in a zip file."""
    sizes, extract = archives.members(path, file, stack)
    names, text = [name for name in sizes if name.endswith(META)], b""
    for name in (names or [name for name in sizes if name.lower().endswith(".xml")])[:1]:
        with contents.decoding(path):
            limits.check_metadata(sizes[name])
            text = extract(name).read(sizes[name])
    if not names and b"<RS_IQ_TAR_FileFormat" in text:
        return recorders.iq_tar(path, text, sizes, extract)
    if len(names) != 1:
        found = f"{len(names)} recordings" if names else f"no {META} file"
        raise ValueError(f"{path} holds {found}; unpack it and name one recording")
    metadata, notes = _metadata(path, text)
    folder, slash, name = names[0].rpartition("/")
    data = folder + slash + _data_name(name, metadata)
    if data not in sizes:
        raise ValueError(f"{path} has no samples: its data file {data} is missing")
    with contents.decoding(path):
        member = stack.enter_context(extract(data))
    return _source((path,), member, sizes[data], (metadata, notes), datatype)


def date(text: Any) -> datetime | None:
    """Read `core:datetime`, in UTC if it names no zone. Return None if it is no date."""
    try:
        moment = datetime.fromisoformat(re.sub(r"(?<=:59):60", ":59", text).upper())  # leap second
    except (TypeError, ValueError):
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC)


def _data_name(name: str, metadata: dict[str, Any]) -> str:
    stated = metadata["global"].get("core:dataset")
    return PurePosixPath(stated).name if stated else name[: -len(META)] + DATA


def _parsed(path: Path, text: bytes) -> Any:
    deep = f"{path} nests deeper than the limit of {limits.MOST_DEPTH} levels; flatten its metadata"
    most = max(len(text), limits.METADATA_BYTES) // limits.OBJECT_BYTES
    if text.count(b"{") + text.count(b"[") > most:
        raise ValueError(f"{path} has more than the limit of {most:,} objects; shorten it")
    try:
        parsed = json.loads(text)  # given bytes, it reads UTF-16 and a byte-order mark too
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not text in UTF-8; save it with that encoding") from None
    except ValueError as error:
        raise ValueError(f"{path} is not valid JSON: {error}") from None
    except RecursionError:
        raise ValueError(deep) from None
    level: list[Any] = [[parsed]]
    for _ in range(limits.MOST_DEPTH + 1):
        inner = (part.values() if isinstance(part, dict) else part for part in level)
        level = [item for items in inner for item in items if isinstance(item, dict | list)]
    if level:
        raise ValueError(deep)
    return parsed


def _drop_unset(part: Any) -> list[str]:
    """Delete the fields that a writer had no value for, and name those that were not just null."""
    dropped = []
    for key, value in list(part.items() if isinstance(part, dict) else ()):
        try:
            json.dumps(value, allow_nan=False)
            unset = value is None and key.startswith("core:")
        except ValueError:
            unset = True
        unset |= key in ("core:frequency", "core:sha512") and value == ""
        unset |= key == "core:datetime" and not date(value)
        if unset and part.pop(key) is not None:
            dropped.append(key)
    return dropped


def _metadata(path: Path, text: bytes) -> _Parsed:
    """Parse and validate, having mended what older writers leave out."""
    metadata = _parsed(path, text)
    if isinstance(metadata, dict) and "global" not in metadata:
        metadata = metadata.get("_metadata")  # early programs saved the library's whole object
    if not isinstance(metadata, dict) or not isinstance(info := metadata.get("global"), dict):
        raise ValueError(f'{path} is not SigMF metadata: it has no "global" object')
    dropped = set(_drop_unset(info))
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
            dropped.update(key for item in items for key in _drop_unset(item))
            # SDRangel leaves out whatever is zero. Only the first capture can start there.
            for item in items[: 1 if part == "captures" else None]:
                item.setdefault(START, 0)
            items.sort(key=lambda item: item[START])
    # The library's own check goes on past the first error, through a million if there are so many.
    schema = sigmf.schema.get_schema()
    try:  # the format is judged later, since --format may overrule it
        judged = metadata | {"global": info | {"core:datatype": "cf32_le"}}
        validators.validator_for(schema)(schema).validate(judged)
    except ValidationError as error:
        place = " ".join(map(str, error.absolute_path)) or "the top level"
        cause = re.sub(r"does not match ['\"]\^.*", "has the wrong form", error.message)
        raise ValueError(f"{path} is not valid SigMF: in {place}, {cause:.200}") from None
    ours = "coexist:format_version" in info  # whatever it carried over, its samples are plain
    for extension in [] if ours else info.get("core:extensions", []):
        known = extension["name"] in _EXTENSIONS or extension["name"].startswith(_FAMILIES)
        if not (known or extension["optional"]):
            raise ValueError(
                f"{path} needs the SigMF extension {extension['name']!r:.99}, which is unknown "
                'here; if it does not change what the samples mean, set its "optional" to true'
            )
    if (channels := info.get("core:num_channels", 1)) != 1:
        raise ValueError(f"{path} has {channels} channels; save one as a recording of its own")
    names = ", ".join(sorted(dropped))
    return metadata, [f"Dropped {names:.200} where it has no usable value."] if dropped else []


def _source(
    files: tuple[Path, ...], file: IO[bytes], size: int, parsed: _Parsed, datatype: str | None
) -> Source:
    metadata, notes = parsed
    info, stated = metadata["global"], metadata["global"].get("core:datatype")
    if datatype is None and stated is None:
        raise ValueError(f"{files[-1]} has no core:datatype; give the format with --format")
    try:
        name = datatype or formats.canonical(str(stated))
    except ValueError as error:
        raise ValueError(f"{files[-1]}: {error}") from None
    # Indices should count from core:offset, but some writers count from the file's start.
    marks, first = metadata["captures"] + metadata["annotations"], int(info.get("core:offset", 0))
    first = first if all(mark[START] >= first for mark in marks) else 0
    end, captures = size - int(info.get("core:trailing_bytes", 0)), []
    spans, start, skipped = [], 0, 0
    for capture in metadata["captures"]:
        at = int(capture[START] - first) * formats.sample_bytes(name) + skipped
        header = int(capture.get("core:header_bytes", 0))
        if at + header < end:
            captures.append(capture)
        if header and at < end:
            spans.append(range(start, at))
            start, skipped = at + header, skipped + header
    spans.append(range(start, end))
    if late := len(metadata["captures"]) - len(captures):
        notes.append(f"Ignored {late} of its captures for starting past the end of the samples.")
    metadata["captures"] = captures or [{START: first}]
    ends = (m[START] + m.get("core:sample_count", 0) - first for m in metadata["annotations"])
    needed, held = max(ends, default=0), sum(map(len, spans)) // formats.sample_bytes(name)
    if held < needed:
        raise ValueError(
            f"{files[0]} is cut short, or is not {name}: it holds {held} samples, "
            f"but its annotations describe {needed:.0f}. To clean it as it is, delete those"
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
    source.first_index, source.notes = first, notes
    if datatype and stated not in (None, datatype):
        source.notes.append(f"--format overrules the file's {stated}.")
    if len(captures) > 1:
        source.notes.append(f"Its {len(captures)} captures are cleaned as one run of samples.")
    return source
