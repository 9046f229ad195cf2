"""Every kind of recording gives the same samples, or one message that names the cause."""

import gzip
import hashlib
import json
import struct
import tracemalloc

import mat_files
import numpy as np
import pytest
import sigmf
from iq_files import encode, noise, pack, read, refused, wav_bytes, write_sigmf
from scipy.io import wavfile

from coexist.recordings import iq
from coexist.recordings.iq import arrays, formats

SAMPLES = noise()
ARCHIVES = (".sigmf", ".sigmf.gz", ".sigmf.xz", ".sigmf.zip")
START = "core:sample_start"


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module in (arrays, formats):
        monkeypatch.setattr(module, "PIECE", 701)


@pytest.mark.parametrize("name", formats.FORMATS)
def test_each_format_reads_as_the_sigmf_library_reads_it(tmp_path, name):
    path = write_sigmf(tmp_path, SAMPLES, name)
    samples, source = read(path)
    assert np.array_equal(samples, SAMPLES)
    assert np.array_equal(samples, sigmf.fromfile(path).read_samples())
    assert (source.rate, source.doubt) == (20e6, "")
    raw = path.with_suffix(".sigmf-data").rename(tmp_path / "capture.bin")
    assert np.array_equal(read(raw, format=name.upper(), rate="20M")[0], SAMPLES)


def test_a_pair_is_found_by_either_file_or_its_base_name(tmp_path):
    write_sigmf(tmp_path, SAMPLES, name="ch36.5GHz")
    for suffix in (".sigmf-meta", ".sigmf-data", ""):
        assert np.array_equal(read(tmp_path / f"ch36.5GHz{suffix}")[0], SAMPLES)


@pytest.mark.parametrize("suffix", ARCHIVES)
def test_archives_of_the_sigmf_library(tmp_path, suffix):
    sigmf.fromfile(write_sigmf(tmp_path, SAMPLES)).tofile(path := tmp_path / f"packed{suffix}")
    assert np.array_equal(read(path)[0], SAMPLES)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 2])
    refused(path, "truncated or damaged")


@pytest.mark.parametrize("suffix", [None, ".sigmf.gz"])
@pytest.mark.parametrize(("offset", "first"), [(0, 0), (5000, 5000), (5000, 0)])
def test_headers_between_captures_are_skipped(tmp_path, suffix, offset, first):
    data = b"abc" + encode(SAMPLES[:1000], "cu8") + b"defgh" + encode(SAMPLES[1000:], "cu8") + b"z"
    info = {"core:dataset": "x.dat", "core:trailing_bytes": 1, "core:offset": offset}
    info["core:sha512"] = hashlib.sha512(data).hexdigest().upper()
    captures = [{START: first + at, "core:header_bytes": n} for at, n in [(1000, 5), (0, 3)]]
    path = write_sigmf(tmp_path, data, "cu8", info, captures=captures)
    samples, source = read(pack(tmp_path, suffix) if suffix else path)
    assert np.array_equal(samples, SAMPLES)
    assert [source.capture(at)[START] - first for at in (999, 1000)] == [0, 1000]


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_sparse_metadata_as_windows_saves_it(tmp_path, encoding):
    path = write_sigmf(tmp_path, SAMPLES)
    info = {"core:datatype": "ci16", "core:sample_rate": 1e6, "core:author": "Zoë"}
    metadata = {"global": info | {"core:hw": None}, "captures": {START: 0}}
    path.write_text(json.dumps(metadata, ensure_ascii=False), encoding)
    samples, source = read(path)
    assert np.array_equal(samples, SAMPLES)
    assert source.metadata["global"]["core:author"] == "Zoë"


def test_options_overrule_the_metadata_and_say_so(tmp_path):
    path = write_sigmf(tmp_path, encode(SAMPLES, "ci8"), "ci16_le")
    assert "try --format ci8" in read(path)[1].doubt
    samples, source = read(path, format="cs8", rate="2.4 MS/s", swap_iq=True)
    assert np.array_equal(samples, SAMPLES.imag + 1j * SAMPLES.real)
    assert source.rate == 2.4e6
    assert sum("overrules" in note for note in source.notes) == 2


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"info": {"core:sample_rate": None}}, "does not state its sample rate"),
        ({"info": {"core:sample_rate": "fast"}}, "core:sample_rate, 'fast' is not of type"),
        ({"info": {"core:sample_rate": float("nan")}}, "give it, as in --rate"),
        ({"info": {"core:datatype": None}}, "no core:datatype"),
        ({"info": {"core:datatype": "ri16_le"}}, "real-valued"),
        ({"info": {"core:datatype": "ci12_le"}}, "unknown format 'ci12_le'"),
        ({"info": {"core:num_channels": 2}}, "has 2 channels"),
        ({"info": {"core:sha512": "0" * 128}}, "does not match its checksum"),
        ({"annotations": [{START: 2990, "core:sample_count": 11}]}, "cut short.*3000.*3001"),
        ({"info": {"core:sha512": "abc"}}, "core:sha512, 'abc' has the wrong form$"),
        ({"captures": [{START: 0}, {}]}, "captures 1, 'core:sample_start' is a required"),
        ({"global": []}, "not SigMF metadata"),
        ({"data": encode(SAMPLES, "ci16_le")[:-1]}, "cut short.*multiple of 4"),
        ({"data": b""}, "no samples"),
        ({"data": SAMPLES.real}, "real-valued: every sample's Q is zero"),
        ({"data": np.r_[SAMPLES, np.nan], "datatype": "cf32_le"}, "NaN or infinity at sample 3000"),
        ({"data": SAMPLES * 1e50, "datatype": "cf64_le"}, "change their units"),
        ({"data": SAMPLES * 1e-50, "datatype": "cf64_le"}, "change their units"),
    ],
)
def test_bad_sigmf(tmp_path, change, cause):
    refused(write_sigmf(tmp_path, **{"data": SAMPLES} | change), cause)


def test_missing_parts_of_sigmf(tmp_path):
    path = write_sigmf(tmp_path, SAMPLES)
    path.write_text(path.read_text()[:-5])
    refused(path, "not valid JSON: .*line 1")
    path.unlink()
    refused(path.with_suffix(".sigmf-data"), "capture.sigmf-meta is missing")
    write_sigmf(tmp_path, SAMPLES).with_suffix(".sigmf-data").unlink()
    refused(path, "capture.sigmf-data is missing")
    refused(pack(tmp_path, ".sigmf"), "capture.sigmf-data is missing")
    for name in "ab":
        write_sigmf(tmp_path, SAMPLES, name=name)
    refused(pack(tmp_path, ".sigmf.zip"), "holds 2 recordings")


@pytest.mark.parametrize("extensible", [False, True])
@pytest.mark.parametrize("name", ["cu8", "ci16_le", "ci24_le", "ci32_le", "cf32_le", "cf64_le"])
def test_wav(tmp_path, name, extensible):
    path, odd = tmp_path / "capture.wav", b"LIST\3\0\0\0abc\0"
    path.write_bytes(wav_bytes(SAMPLES, name, extensible=extensible, before=odd, after=odd))
    rate, theirs = wavfile.read(path)
    samples, source = read(path)
    assert np.array_equal(samples, SAMPLES)
    assert np.corrcoef(theirs.ravel(), samples.view("f4"))[0, 1] == pytest.approx(1)
    assert (source.rate, source.notes) == (rate, [])


def test_wav_whose_header_lacks_the_length(tmp_path):
    path = tmp_path / "capture.wav"
    ds64 = b"ds64" + struct.pack("<IQQQI", 28, 0, 4 * len(SAMPLES), len(SAMPLES), 0)
    rf64 = wav_bytes(SAMPLES, "ci16_le", length=2**32 - 1, before=ds64, after=b"LIST\0\0\0\0")
    killed = [wav_bytes(SAMPLES, "ci16_le", length=length) for length in (0, 400, 2**32 - 1)]
    for data in [b"RF64" + rf64[4:], *killed]:
        path.write_bytes(data)
        assert np.array_equal(read(path)[0], SAMPLES)


def test_bad_wav(tmp_path):
    path = tmp_path / "capture.wav"
    for shape, cause in {(99,): "real-valued", (99, 4): "has 4 channels"}.items():
        wavfile.write(path, 48000, np.ones(shape, np.int16))
        refused(path, cause)
    for end, cause in {-4: "cut short", 30: "header is incomplete"}.items():
        path.write_bytes(wav_bytes(SAMPLES, "ci16_le")[:end])
        refused(path, cause)


@pytest.mark.parametrize("form", mat_files.FORMATS)
@pytest.mark.parametrize(("shape", "dtype"), [((-1,), "c8"), ((-1, 1), "c16")])
def test_the_complex_vector_and_its_rate_are_found(tmp_path, form, shape, dtype):
    vector = SAMPLES[:-1].astype(dtype).reshape(shape)  # an odd length is padded in a MAT-file
    variables = {"t": np.arange(3000.0), "rx": vector, "gain": 1j, "Fs": 20e6, "note": "roof"}
    samples, source = read(mat_files.write(tmp_path, variables, form))
    assert np.array_equal(samples, SAMPLES[:-1])
    assert (source.rate, source.kind) == (20e6, "the variable rx")


@pytest.mark.parametrize("form", ["npz", "v7", "v7.3"])
def test_doubtful_variables(tmp_path, form):
    def saved(**variables):
        return mat_files.write(tmp_path, variables, form)

    path = saved(rx=SAMPLES, tx=2 * SAMPLES, fs=1e6, sampleRate=2e6)
    refused(path, "several complex arrays, rx, tx; choose one with --variable")
    refused(path, "no variable y", variable="y")
    refused(path, "fs = 1e.06 and sampleRate = 2e.06", variable="tx")
    assert np.array_equal(read(path, variable="tx", rate=1e6)[0], 2 * SAMPLES)
    refused(saved(rx=SAMPLES), "does not state its sample rate")
    refused(saved(i=SAMPLES.real, q=SAMPLES.imag), "no complex vector.*real-valued")
    refused(saved(rx=SAMPLES.reshape(2, -1), fs=1e6), r"\(2, 1500\), so several channels")
    if form != "npz":
        refused(saved(s={"rx": SAMPLES}), "a struct is not read")


def test_npy(tmp_path):
    path = tmp_path / "capture.npy"
    np.save(path, SAMPLES.astype(">c16")[None])
    assert np.array_equal(read(path, rate=1e6)[0], SAMPLES)
    path.write_bytes(path.read_bytes()[:-16])
    refused(path, "truncated", rate=1e6)
    for array, cause in [(SAMPLES.real, "real-valued"), ([None], "pickled"), ([], "no samples")]:
        np.save(path, array)
        refused(path, cause, rate=1e6)


def test_bad_headerless_files(tmp_path):
    path = tmp_path / "capture.bin"
    path.write_bytes(encode(SAMPLES, "ci16_le"))
    refused(path, "does not state its format.*look like ci16_le", rate=1e6)
    refused(path, "does not state its sample rate", format="ci16_le")
    refused(path, "as large as.*try --format ci16_le", rate=1e6, format="cf32_le")
    for rate in ("0", "-1e6", "fast", "nan", "inf", "2,4M", "1e999"):
        refused(path, "sample rate must be", format="ci16_le", rate=rate)
    files = {b"": "empty", b"Dear reader,\n": "is text", gzip.compress(b"ab"): "unpack it"}
    for data, cause in files.items():
        path.write_bytes(data)
        refused(path, cause, format="ci8", rate=1e6)
    refused(tmp_path, "not a regular file")


SIGNALS = {
    "noise": np.random.default_rng(1).normal(0, 0.1, 4000).view(complex),
    "loud tone": 0.9 * np.exp(0.3j * np.arange(2000)) + noise(2000) / 20,
    "faint bursts": noise(4000) * (np.arange(4000) % 1000 < 500) / 3,
}


@pytest.mark.parametrize("signal", SIGNALS)
def test_a_wrong_format_is_spotted_and_the_right_one_is_not(signal):
    common = ["cu8", "ci8", "ci16_le", "ci16_be", "cf32_le", "cf64_le"]
    for right in common:
        data = encode(SIGNALS[signal], right)
        for stated in common:
            assert formats.likelier(data, stated) == (None if stated == right else right)


@pytest.mark.parametrize("form", [".sigmf-meta", ".sigmf.gz", ".wav", ".npy", *mat_files.FORMATS])
def test_reading_holds_a_small_part_of_the_file(tmp_path, monkeypatch, form):
    monkeypatch.setattr(formats, "_PROBE_BYTES", 2**12)
    monkeypatch.setattr(iq.opening, "_HEAD_BYTES", 2**12)
    samples = np.tile(noise(512), 512)  # 4 MB
    if "sigmf" in form:
        path = write_sigmf(tmp_path, samples, "cf64_le")
        path = pack(tmp_path, form) if form in ARCHIVES else path
    elif form == ".wav":
        (path := tmp_path / "capture.wav").write_bytes(wav_bytes(samples, "cf64_le"))
    elif form == ".npy":
        np.save(path := tmp_path / "capture.npy", samples)
    else:
        path = mat_files.write(tmp_path, {"rx": samples}, form)
    tracemalloc.start()
    try:
        with iq.opened(path, rate=1e6) as source:
            assert sum(map(len, source.pieces())) == len(samples)
        assert tracemalloc.get_traced_memory()[1] < samples.nbytes / 4
    finally:
        tracemalloc.stop()
