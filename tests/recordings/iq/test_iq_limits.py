"""Small files that ask for much are refused at once, by commands under a cap on memory and time."""

import bz2
import gzip
import io
import json
import struct
import subprocess
import sys
import tarfile
import zipfile
import zlib

import h5py
import mat_files
import numpy as np
import pytest
from iq_files import noise, pack, read, refused, write_sigmf

from coexist.files import limits, load_blocks

ZEROS = bytes(2**24)
CAPPED = """
import contextlib, io, json, resource, sys, time, psutil
import coexist.files.batch, coexist.files.mat_hdf5, coexist.recordings.iq.job
from coexist.cli.main import main

most = psutil.Process().memory_info().vms + 2**29
resource.setrlimit(resource.RLIMIT_AS, (most, most))
seconds = int(time.process_time()) + 30
resource.setrlimit(resource.RLIMIT_CPU, (seconds, seconds))
for arguments in json.loads(sys.argv[1]):
    with contextlib.redirect_stderr(io.StringIO()) as errors:
        print(json.dumps([main(arguments), errors.getvalue()]))
"""


def deflated(head, blocks):
    """Return a raw deflate stream of `head` and then blocks of zeros, packing only one of those."""
    packer = zlib.compressobj(wbits=-15)
    start = packer.compress(head) + packer.flush(zlib.Z_FULL_FLUSH)
    block = packer.compress(ZEROS) + packer.flush(zlib.Z_FULL_FLUSH)
    return start + block * blocks + packer.flush()


def tar_of_zeros(name, kind=tarfile.REGTYPE, blocks=64):
    member = tarfile.TarInfo(name)
    member.size, member.type = blocks * len(ZEROS), kind
    return gzip.compress(member.tobuf()) + gzip.compress(ZEROS) * (blocks + 1)


def zipped(members, method=zipfile.ZIP_DEFLATED):
    with zipfile.ZipFile(file := io.BytesIO(), "w", method) as archive:
        for name, data in members.items():
            archive.writestr(name, data)
    return file.getvalue()


def bzip2_of_zeros(name):
    """Return a zip file whose member claims to be small, and holds some 30 GB."""
    packed = bz2.compress(bytes(45_899_235))  # the most zeros that fit in one block
    bits = "".join(f"{byte:08b}" for byte in packed)
    block = bits[32 : bits.rindex(f"{0x177245385090:048b}")]  # up to the mark of the end
    body = packed[:4] + int(block * 640, 2).to_bytes(80 * len(block))
    with zipfile.ZipFile(file := io.BytesIO(), "w") as archive:
        archive.writestr(name, body)
        archive.getinfo(name).compress_type = zipfile.ZIP_BZIP2
    return file.getvalue()


def npy_header(shape):
    header = {"descr": "<c16", "fortran_order": False, "shape": shape}
    np.lib.format.write_array_header_1_0(file := io.BytesIO(), header)
    return file.getvalue()


def mat_of_zeros(folder, rows, columns):
    """Return a MAT-file with channel and noise_var, and complex zeros in received."""
    path = mat_files.write(folder, {"channel": np.ones(rows), "noise_var": 1.0}, "v7")
    parts = [(6, struct.pack("<II", 0x806, 0)), (5, struct.pack("<II", rows, columns))]
    head = b"".join(mat_files.element(*part) for part in [*parts, (1, b"received")])
    size = 8 * rows * columns
    head = struct.pack("<II", 14, len(head) + 16 + 2 * size) + head + struct.pack("<II", 9, size)
    body = b"\x78\x9c" + deflated(head, size // len(ZEROS))
    return path.read_bytes() + struct.pack("<II", 15, len(body)) + body


def hdf5_of_nothing(folder, shape):
    path = mat_files.write(folder, {"channel": np.ones(shape[-1]), "noise_var": 1.0}, "v7.3")
    with h5py.File(path, "r+") as file:
        file.create_dataset("received", shape, [("real", "f8"), ("imag", "f8")], chunks=True)
    return path.read_bytes()


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux enforces a cap on memory")
def test_past_the_limits_the_commands_refuse(tmp_path):
    good = write_sigmf(tmp_path, noise()).read_text()
    empty = good.replace('"annotations": []', '"annotations": [' + "{}," * 3_000_000 + "{}]")
    small = {"channel.npy": npy_header((64,)) + bytes(1024), "noise_var.npy": npy_header(())}
    many = mat_files.write(tmp_path, {f"v{n}": 0 for n in range(5001)}, "v7").read_bytes()
    recordings = {
        "deep.sigmf-meta": (b"[" * 10**6, "100 levels"),
        "nested.sigmf-meta": (good.replace('"1.0.0"', "[" * 99 + "]" * 99).encode(), "100 levels"),
        "long.sigmf-meta": (b"", "64 MiB"),
        "empty.sigmf.zip": (zipped({"x.sigmf-meta": empty}), "objects"),
        "data.sigmf.gz": (tar_of_zeros("x.sigmf-data"), "200 times"),
        "meta.sigmf.gz": (tar_of_zeros("x.sigmf-meta", blocks=5), "64 MiB"),
        "header.sigmf.gz": (tar_of_zeros("x", tarfile.XHDTYPE), "64 MiB"),
        "members.sigmf.gz": (gzip.compress(tarfile.TarInfo("x").tobuf() * 6000), "5,000"),
        "bzip2.sigmf.zip": (bzip2_of_zeros("x.sigmf-meta"), "200 times"),
        "vector.npz": (zipped({"x.npy": npy_header((2**30,))}), "200 times"),
        "vector.mat": (mat_of_zeros(tmp_path, 1, 2**26), "200 times"),
        "vector73.mat": (hdf5_of_nothing(tmp_path, (2**40, 1)), "200 times"),
    }
    blocks = {
        "blocks.npz": (zipped(small | {"received.npy": npy_header((2**20, 64))}), "200 times"),
        "blocks.mat": (mat_of_zeros(tmp_path, 64, 2**20), "200 times"),
        "blocks73.mat": (hdf5_of_nothing(tmp_path, (2**20, 64)), "200 times"),
        "bzip2.npz": (bzip2_of_zeros("received.npy"), "200 times"),
        "many.mat": (many, "5,000"),
    }
    files = recordings | blocks
    for name, (data, _) in files.items():
        (tmp_path / name).write_bytes(data)
    with (tmp_path / "long.sigmf-meta").open("wb") as file:
        file.truncate(2**30)
    commands = [["receive" if name in blocks else "clean", name] for name in files]
    command = [sys.executable, "-c", CAPPED, json.dumps(commands)]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
    for (name, (_, limit)), line in zip(files.items(), done.stdout.splitlines(), strict=True):
        status, message = json.loads(line)
        assert status == 2 and limit in message and message.count("\n") == 1, name
        assert "damaged" not in message


def test_a_large_file_may_expand_and_annotate_in_proportion(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    monkeypatch.setattr(limits, "METADATA_BYTES", 1000)
    samples = np.r_[noise(), np.zeros(100_000)]
    path = write_sigmf(
        tmp_path, samples, annotations=[{"core:sample_start": 9, "core:label": "x"}] * 99
    )
    assert np.array_equal(read(path)[0], samples)
    assert np.array_equal(read(pack(tmp_path, ".sigmf.gz"))[0], samples)


@pytest.mark.parametrize("method", [zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA])
def test_zips_of_any_method_are_read_within_the_limit(tmp_path, monkeypatch, method):
    write_sigmf(tmp_path, noise())
    pair = {path.name: path.read_bytes() for path in tmp_path.iterdir()}
    (tmp_path / "x.sigmf.zip").write_bytes(zipped(pair, method))
    assert np.array_equal(read(tmp_path / "x.sigmf.zip")[0], noise())

    variables = {"received": noise(64), "channel": np.ones(64), "noise_var": 1}
    with zipfile.ZipFile(mat_files.write(tmp_path, variables)) as plain:
        members = {name: plain.read(name) for name in plain.namelist()}
    (path := tmp_path / "x.npz").write_bytes(zipped(members, method))
    assert np.array_equal(read(path, rate=1e6)[0], noise(64))
    assert np.array_equal(load_blocks(path)[0].received, noise(64))

    monkeypatch.setattr(limits, "FREE_BYTES", 1000)
    path.write_bytes(zipped(members | {"zeros.npy": bytes(2**20)}, method))
    refused(path, "200 times", rate=1e6)
