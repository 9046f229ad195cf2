"""Files as particular recorders, programs and spreadsheets write them."""

import bz2
import io
import struct
import tarfile
import zlib

import mat_files
import numpy as np
import pandas as pd
import pytest
from iq_files import encode, noise, read, refused, wav_bytes

from coexist.recordings import iq
from coexist.recordings.iq import arrays, formats, table

SAMPLES = noise()
COLUMNS = np.c_[SAMPLES.real, SAMPLES.imag]
NOON = {"core:sample_start": 0, "core:datetime": "2024-05-01T12:00:00Z"}
NOON_SECONDS = 1714564800


@pytest.fixture(autouse=True)
def small_pieces(monkeypatch):
    for module, name in ((arrays, "PIECE"), (formats, "PIECE"), (table, "_PIECE")):
        monkeypatch.setattr(module, name, 701)


@pytest.fixture
def saved(tmp_path):
    def save(data, name="capture.wav"):
        (tmp_path / name).write_bytes(data)
        return tmp_path / name

    return save


def chunk(name, body):
    return name + struct.pack("<I", len(body)) + body + bytes(len(body) % 2)


@pytest.mark.parametrize(
    ("inside", "outside"),
    [
        *((chunk(name, b"<x/>" * 99), b"") for name in (b"_PMX", b"id3 ", b" a.b", b"\xa9nam")),
        (chunk(b"LIST", b"odd") + chunk(b"JUNK", bytes(500)), b""),
        (chunk(b"LIST", b"odd")[:-1] + chunk(b"cue ", bytes(500)), b""),
        (chunk(b"_PMX", b"odd" * 33)[:-1], b""),
        (b"", chunk(b"_PMX", b"added later")),
        (b"", b"TAG" + bytes(125)),
        (chunk(b"LIST", b"INFO"), bytes(512)),
    ],
    ids=lambda data: repr(data[:4]),
)
def test_what_follows_the_samples_is_not_samples(saved, inside, outside):
    samples, source = read(saved(wav_bytes(SAMPLES, "ci16_le", after=inside) + outside))
    assert np.array_equal(samples, SAMPLES)
    assert not source.notes


def test_whole_samples_are_read_between_odd_chunks_and_a_tag_that_is_cut_short(saved):
    before = bytes(16) + chunk(b"\xa9nam", b"abcd")
    whole = wav_bytes(SAMPLES, "ci16_le", before=before, after=chunk(b"LIST", bytes(100)))
    assert np.array_equal(read(saved(whole[:-40]))[0], SAMPLES)
    refused(saved(whole[:-200]), "cut short")


@pytest.mark.parametrize("size", [2048, 1001, 8000])
def test_every_data_chunk_is_read(saved, size):
    data = encode(SAMPLES, "ci16_le")
    later = [chunk(b"data", data[at : at + size]) for at in range(400, len(data), size)]
    after = b"".join(chunk(b"kiwi", bytes(10)) + part for part in later)
    whole = wav_bytes(SAMPLES[:100], "ci16_le", after=after)
    assert np.array_equal(read(saved(whole))[0], SAMPLES)
    refused(saved(whole[:-100]), "cut short")


@pytest.mark.parametrize("name", [b"LIST", b"data"])
@pytest.mark.parametrize("length", [0, 40, 2**30])
def test_samples_that_look_like_a_chunk_do_not_end_the_recording(saved, name, length):
    data = bytearray(wav_bytes(SAMPLES, "ci16_le", length=400))
    data[444:452] = name + struct.pack("<I", length)
    assert encode(read(saved(data))[0], "ci16_le") == data[44:]


@pytest.mark.parametrize("after", [b"", chunk(b"LIST", bytes(100))], ids=["bare", "tagged"])
def test_a_length_that_wrapped_at_4_gb(saved, after):
    """The samples there even look like a chunk that reaches exactly to the file's end."""
    path = saved(wav_bytes(SAMPLES, "ci16_le") + b"LIST" + struct.pack("<I", 2**32 - 8))
    with path.open("r+b") as file:
        file.seek(file.truncate(44 + 4 * len(SAMPLES) + 2**32))  # a hole, which takes no room
        file.write(after)
    with iq.opened(path) as source:
        assert source.length == len(SAMPLES) + 2**30
    path.unlink()


def test_signed_bytes_in_wav_are_noticed_and_format_overrules(saved):
    path = saved(wav_bytes(SAMPLES, "ci8"))
    for options, note in [({}, "look signed"), ({"format": "ci8"}, "overrules the file's cu8")]:
        samples, source = read(path, **options)
        assert np.array_equal(samples, SAMPLES)
        assert note in source.notes[0]
    assert encode(read(path, format="cu8")[0], "cu8") == encode(SAMPLES, "ci8")
    assert np.array_equal(read(saved(wav_bytes(SAMPLES, "ci16_be")), format="ci16_be")[0], SAMPLES)


@pytest.mark.parametrize("place", ["before", "after"])
def test_the_date_and_frequency_in_auxi(saved, place):
    def captures(body):
        data = wav_bytes(SAMPLES, "ci16_le", **{place: chunk(b"auxi", body)})
        return read(saved(data))[1].metadata["captures"]

    times = struct.pack("<8H", 2024, 5, 3, 1, 12, 0, 0, 0) + bytes(16)
    xml = f'<?xml?><Definition RadioCenterFreq="2437000000" UTCSeconds="{NOON_SECONDS}"/>'
    for body in (times + struct.pack("<I", 2437 * 10**6) + bytes(128), xml.encode("utf-16-le")):
        assert captures(body) == [NOON | {"core:frequency": 2437e6}]
    assert captures(bytes(164)) == captures(b"?") == [{"core:sample_start": 0}]


@pytest.mark.parametrize(
    ("tuned", "stopped", "expected"),
    [
        *(
            (hertz, 0, hertz)
            for hertz in (433_920_000, 2_437_000_000, 5_500_000_000, 9_410_000_000)
        ),
        (5_500_000_000, 2024, 5_500_000_000),
        (5_500_123_000, 2024, None),
        (5_500_000_123, 0, None),
        (7_074_123, 2024, 7_074_123),
    ],
)
def test_a_frequency_of_32_bits_and_sdrangel_s_local_time(saved, tuned, stopped, expected):
    """SDRangel fills in the rate, but never the time at which it stopped."""
    body = struct.pack("<8HH14xII", 2024, 5, 3, 1, 14, 0, 0, 0, stopped, tuned % 2**32, 2_000_000)
    data = wav_bytes(SAMPLES, "ci16_le", before=chunk(b"auxi", body.ljust(164, b"\0")))
    dates = {"rec0_2024-05-01T12_00_00_250.wav": "2024-05-01T12:00:00.250000Z", "x.wav": None}
    for name, date in dates.items():
        capture = read(saved(data, name))[1].capture(0)
        assert capture.get("core:frequency") == expected
        assert capture.get("core:datetime") == ("2024-05-01T14:00:00Z" if stopped else date)


@pytest.mark.parametrize(("bits", "time"), [(16, NOON_SECONDS), (24, 1000 * NOON_SECONDS)])
def test_sdriq(saved, bits, time):
    header = struct.pack("<IQQII", 20_000_000, 5_500_000_000, time, bits, 0)
    data = (COLUMNS * 2 ** (bits - 1)).astype("<i2" if bits == 16 else "<i4").tobytes()
    for name in ("x.sdriq", "renamed.bin"):
        path = saved(header + struct.pack("<I", zlib.crc32(header)) + data, name)
        samples, source = read(path, format="cf32")
        assert np.array_equal(samples, SAMPLES)
        assert source.rate == 20e6
        assert source.metadata["captures"] == [NOON | {"core:frequency": 5.5e9}]
    refused(saved(header + bytes(4) + data, "x.sdriq"), "rescuesdriq", format="ci16", rate=1e6)


@pytest.mark.parametrize("ending", [".raw", " (copy).raw", "_roof.cf32"])
def test_gqrx(saved, ending):
    path = saved(encode(SAMPLES, "cf32"), f"gqrx_20240501_120000_5500000000_1800000_fc{ending}")
    samples, source = read(path)
    assert np.array_equal(samples, SAMPLES)
    assert (source.rate, source.metadata["captures"]) == (1.8e6, [NOON | {"core:frequency": 5.5e9}])


@pytest.mark.parametrize(("datatype", "name"), [("float32", "cf32"), ("int16", "ci16")])
def test_iq_tar(tmp_path, datatype, name):
    def packed(form="complex", channels=1, count=3000):
        xml = f"""<?xml version="1.0"?><RS_IQ_TAR_FileFormat fileFormatVersion="2">
        <Samples>{count}</Samples><Clock unit="Hz">3.2e+007</Clock><Format>{form}</Format>
        <DataType>{datatype}</DataType><NumberOfChannels>{channels}</NumberOfChannels>
        <DataFilename>x.{form}.1ch.{datatype}</DataFilename><UserData>
        <CenterFrequency unit="Hz">5500000000.0</CenterFrequency></UserData>
        </RS_IQ_TAR_FileFormat>"""
        members = {f"x.{form}.1ch.{datatype}": encode(SAMPLES, name), "x.xml": xml.encode()}
        with tarfile.open(tmp_path / "x.iq.tar", "w") as archive:
            for member, data in members.items():
                info = tarfile.TarInfo(member)
                info.size = len(data)
                archive.addfile(info, io.BytesIO(data))
        return tmp_path / "x.iq.tar"

    samples, source = read(packed())
    assert np.array_equal(samples, SAMPLES)
    assert (source.rate, source.capture(0)["core:frequency"]) == (32e6, 5.5e9)
    refused(packed("polar"), "not one channel of complex")
    refused(packed(channels=2), "not one channel of complex")
    refused(packed(count=3001), "fewer samples")


@pytest.mark.parametrize(
    ("start", "cause"),
    [
        (
            b"\x09\x07\x02\x00\x04strt\x0b" + bytes(8) + b"\x09\x07\x02\x00\x07rx_rate\x04",
            "Meta Sink",
        ),
        (b"\x07\x07\x02\x00\x07rx_rate\x04", "File Meta Source"),
        (b"fLaC", "sox"),
        (b"riff\x2e\x91\xcf\x11", "sox"),
        (b"BLUEEEEIEEEI", "sigmf_convert"),
        (b"{TYPE: SMU-WV,0}", "Rohde"),
        (b"\x28\xb5\x2f\xfd", "unpack it"),
        (bz2.compress(b"a"), "unpack it"),
        (b"\x89HDF\r\n\x1a\n", "HDF5"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_container_is_never_taken_for_bare_samples(saved, start, cause):
    for name in ("capture.dat", "gqrx_20240501_120000_1_1000000_fc.raw"):
        path = saved(start.ljust(400) + encode(SAMPLES, "ci16_le"), name)
        for options in ({}, {"format": "ci16_le", "rate": 1e6}):
            assert "--format" not in refused(path, cause, **options)


@pytest.mark.parametrize("name", ["x.wav", "x.npy", "x.iq.tar", "x.mat"])
def test_a_container_with_no_header_is_called_so(saved, name):
    path = saved(encode(SAMPLES, "ci16_le"), name)
    assert "--format" not in refused(path, "damaged|not a .npz file or a MAT-file")


@pytest.mark.parametrize("form", ["npy", *mat_files.FORMATS])
@pytest.mark.parametrize("name", ["cu8", "ci16_le", "cf64_le"])
def test_two_columns_or_rows(tmp_path, form, name):
    dtype = {"cu8": "u1", "ci16_le": "<i2", "cf64_le": "<f8"}[name]
    columns = np.frombuffer(encode(SAMPLES[:-1], name), dtype).reshape(-1, 2)
    for array in (columns, columns.T, np.asfortranarray(columns), columns.T.copy()):
        if form == "npy":
            np.save(path := tmp_path / "x.npy", array)
        else:
            path = mat_files.write(tmp_path, {"band": np.ones((3, 2)), "iq": array}, form)
        assert np.array_equal(read(path, rate=1e6)[0], SAMPLES[:-1])


def test_real_arrays_that_are_not_i_and_q(tmp_path):
    for variables, cause in [
        ({"trace": np.c_[np.arange(3000) * 5e-8, SAMPLES.real]}, "only rises"),
        ({"x": SAMPLES.real, "band": np.ones((3, 2))}, "no complex vector"),
        ({"rx": COLUMNS, "tx": COLUMNS}, "choose one with --variable"),
    ]:
        refused(mat_files.write(tmp_path, variables), cause, rate=1e6)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_an_analyser_s_interval_and_frequency(tmp_path, dtype):
    variables = {"Y": SAMPLES, "XDelta": dtype(1 / 56e6), "InputCenter": 5.5e9}
    source = read(mat_files.write(tmp_path, variables, "v6"))[1]
    assert (source.rate, source.capture(0)["core:frequency"]) == (56e6, 5.5e9)
    refused(mat_files.write(tmp_path, variables | {"fs": 1e6}, "v6"), "1/XDelta = 5.6e.07")


def lines(row, head=""):
    return head + "".join(row.format(i=z.real, q=z.imag, n=n) for n, z in enumerate(SAMPLES))


TABLES = {
    "plain": lines("{i}, {q}\n"),
    "a title": lines("{n}, {i:.7f}, {q:.7f}\n", "Roof 1 May 2024\n\n"),
    "Excel in German": lines("{i};{q};\r\n", "\ufeffsep=;\r\nI;Q;\r\n").replace(".", ",")
    + ";;\r\n",
    "old Mac": lines("{i}\t{q}\r\r"),
    "spaces": lines("  {i:.7e}   {q:.7e}\n", "# real imag\n"),
    "quoted decimal commas": lines('"{i:.7f}","{q:.7f}"\n').replace(".", ","),
    "Q first": lines("{q},x,{i}\n", "Roof, 1 May\nRate,20,MHz,2\n\nQ (V),note,I (V)\nV,,V\n"),
    "long names": lines("{n},{i},{q},1\n", "Time in s,In-phase,Quadrature,gain\n"),
    "an index": lines("{n},{i},{q}\n").replace("-", "\N{MINUS SIGN}"),
    "MATLAB": lines("{i}{q:+}i\n"),
    "NumPy": lines(" ({i}{q:+}j)\n"),
    "pandas": pd.DataFrame(COLUMNS).to_csv(),
    "pandas with no index": pd.DataFrame(COLUMNS).to_csv(index=False),
}


@pytest.mark.parametrize("name", TABLES)
def test_tables(saved, name):
    text = TABLES[name]
    for data, file in [(text.encode(), "x.dat"), (text.lstrip("\ufeff").encode("utf-16"), "x.CSV")]:
        assert np.array_equal(read(saved(data, file), rate=1e6)[0], SAMPLES)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (lines("{i},{q}\n", "n/a,0.5\n"), "line 1 is no sample: 'n/a,0.5'"),
        ("about 1, 2\n" + "3, 4\n" * 9, "line 1 is no sample"),
        (lines("{i},{q}\n", "I,Q\n0.5,\n"), "line 2 is no sample"),
        (lines("{i},{q}\n", "I,Q\nNaN,NaN\n"), "line 2 is no sample"),
        (lines("{i},{q}\n") + "#DIV/0!,1\n", "line 3001 is no sample"),
        (lines("{i},{q}\n", "I,Q\n").replace(".", ","), "line 2 is no sample"),
        ("0.5,0.25\n(0.5),0.25\n", "line 2 is no sample"),
        (lines("{n},{i},{q}\n") + "Total,3,4\n", "line 3001 is no sample"),
        (lines("{i:.4f}\n").replace(".", ","), "one column with decimal commas"),
        ("12;-5\n" * 2000 + "1.234;-567\n12;-2.000\n", "thousands"),
        (lines("{i},{q}\n", "Magnitude,Phase\n"), "not I and Q"),
        (lines("{n},{i}\n"), "has 1 column of numbers besides"),
        (lines("{i},{q},{i},{q}\n", "I1,Q1,I2,Q2\n"), "has 4 columns"),
        (lines("{i}\n"), "no two columns"),
        (lines("{i},") + "\n" + lines("{q},"), "line 1 is too long"),
    ],
    ids=lambda text: text[:20],
)
def test_doubtful_tables(saved, text, cause):
    refused(saved(text.encode(), "x.csv"), cause, rate=1e6)
