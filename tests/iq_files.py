"""Write recordings as users' tools do, without the package's own code."""

import io
import json
import struct
import tarfile
import zipfile

import numpy as np
import pytest

from coexist.recordings import iq


def noise(count=3000, seed=0):
    """Return samples that every format holds exactly: multiples of 1/128."""
    return np.round(np.random.default_rng(seed).normal(0, 12, 2 * count)).view(complex) / 128


def encode(samples, name):
    kind, bits = name[1], int(name[2:].split("_")[0])
    parts = np.asarray(samples, complex).view(float)
    if kind != "f":
        parts = np.round((parts + (kind == "u")) * 2.0 ** (bits - 1))
    if bits == 24:
        return parts.astype("<i4").view(np.uint8).reshape(-1, 4)[:, :3].tobytes()
    return parts.astype(f"{'>' if name.endswith('be') else '<'}{kind}{bits // 8}").tobytes()


def write_sigmf(folder, data, datatype="ci16_le", info=(), name="capture", **parts):
    """Write a pair, and return the metadata's path. A field of None is left out."""
    info = {
        "core:datatype": datatype,
        "core:sample_rate": 20e6,
        "core:version": "1.0.0",
        **dict(info),
    }
    metadata = {
        "global": {key: value for key, value in info.items() if value is not None},
        "captures": [{"core:sample_start": 0}],
        "annotations": [],
    }
    data = data if isinstance(data, bytes) else encode(data, datatype)
    (folder / info.get("core:dataset", f"{name}.sigmf-data")).write_bytes(data)
    path = folder / f"{name}.sigmf-meta"
    path.write_text(json.dumps(metadata | parts))
    return path


def pack(folder, suffix):
    """Move all that is in the folder into an archive."""
    members = {f"capture/{path.name}": path.read_bytes() for path in sorted(folder.iterdir())}
    for path in list(folder.iterdir()):
        path.unlink()
    path = folder / f"capture{suffix}"
    if suffix.endswith("zip"):
        with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, data in members.items():
                archive.writestr(name, data)
        return path
    with tarfile.open(path, f"w:{suffix[7:]}") as archive:
        for name, data in members.items():
            member = tarfile.TarInfo(name)
            member.size = len(data)
            archive.addfile(member, io.BytesIO(data))
    return path


def wav_bytes(samples, name, *, extensible=False, length=None, before=b"", after=b""):
    data = encode(samples, name)
    size, encoding = len(data) // len(samples), 3 if name[1] == "f" else 1
    fields = (0xFFFE if extensible else encoding, 2, 2_000_000, 2_000_000 * size, size, 4 * size)
    form = struct.pack("<HHIIHH", *fields)
    if extensible:
        form += struct.pack("<HHIH", 22, 4 * size, 3, encoding)
        form += bytes.fromhex("000000001000800000aa00389b71")
    body = b"WAVE" + before + b"fmt " + struct.pack("<I", len(form)) + form + b"data"
    body += struct.pack("<I", len(data) if length is None else length) + data + after
    return b"RIFF" + struct.pack("<I", len(body)) + body


def read(path, **options):
    """Return all the samples, and the closed source."""
    with iq.opened(path, **options) as source:
        samples = np.concatenate(list(source.pieces()))
    assert len(samples) == source.length
    return samples, source


def refused(path, cause, **options):
    """Return the one line of the error, which must match `cause`."""
    with pytest.raises(ValueError, match=cause) as caught:
        read(path, **options)
    assert "\n" not in str(caught.value)
    return str(caught.value)
