"""What the SigMF specification asks of a reader, and of the metadata and times that we write."""

import json
import struct
from pathlib import Path

import numpy as np
import pytest
import sigmf
from iq_files import encode, noise, read, refused, write_sigmf

from coexist.recordings import iq
from coexist.recordings.cleaning import Packet
from coexist.recordings.iq import pcap, picture

SAMPLES = noise()
START, DATE, INDEX = "core:sample_start", "core:datetime", "core:global_index"


def rewritten(path, folder, monkeypatch):
    """Clean a recording, and return the output's metadata, which must be strict JSON and valid."""
    monkeypatch.setattr(picture.Picture, "draw", lambda *_: None)
    with iq.opened(path) as source:
        iq.clean_source(source, None, iq.Outputs(source, folder / "out", packets=False))
    sigmf.fromfile(folder / "out").validate()
    return json.loads((folder / "out.sigmf-meta").read_bytes(), parse_constant=pytest.fail)


def test_early_metadata_under_a_wrapper(tmp_path):
    path = write_sigmf(tmp_path, SAMPLES, "cf32", {"core:version": "0.02"})
    path.write_text(f'{{"data_file": null, "_metadata": {path.read_text()}}}')
    assert np.array_equal(read(path)[0], SAMPLES)


def test_a_start_of_zero_may_be_left_out_as_by_sdrangel(tmp_path, monkeypatch):
    first, second = {"core:frequency": 5.5e9, "core:length": 900}, {START: 900}
    parts = {"captures": [first, second], "annotations": [{START: 5}, {"core:sample_count": 9}]}
    path = write_sigmf(tmp_path, SAMPLES, "ci32_le", {"sdrangel:rx_bits": 24}, **parts)
    assert np.array_equal(read(path)[0], SAMPLES)
    metadata = rewritten(path, tmp_path, monkeypatch)
    assert metadata["captures"] == [first | {START: 0}, second]
    assert [annotation[START] for annotation in metadata["annotations"]] == [0, 5]
    refused(write_sigmf(tmp_path, SAMPLES, captures=[first, first]), "captures 1, .*sample_start")


def test_a_data_file_of_any_name_is_read_by_the_metadata_beside_it(tmp_path):
    data, captures = b"HEAD" + encode(SAMPLES, "ci16_le"), [{START: 0, "core:header_bytes": 4}]
    write_sigmf(tmp_path, data, info={"core:dataset": "capture.dat"}, captures=captures)
    assert np.array_equal(read(tmp_path / "capture.dat")[0], SAMPLES)


@pytest.mark.parametrize("header", [0, 4])
def test_a_capture_past_the_end_is_ignored(tmp_path, header):
    captures = [{START: at, "core:header_bytes": header} for at in (0, 3000, 10**12)]
    data = bytes(header) + encode(SAMPLES, "ci16_le")
    samples, source = read(write_sigmf(tmp_path, data, captures=captures))
    assert np.array_equal(samples, SAMPLES)
    assert source.metadata["captures"] == captures[:1]
    assert source.notes == ["Ignored 2 of its captures for starting past the end of the samples."]


def test_only_an_unknown_extension_that_is_needed_is_refused(tmp_path):
    def using(name, optional):
        extension = {"name": name, "version": "1.0.0", "optional": optional}
        return write_sigmf(tmp_path, SAMPLES, info={"core:extensions": [extension]})

    refused(using("packed", False), "needs the SigMF extension 'packed'")
    for name, optional in [("packed", True), ("antenna", False), ("ntia-sensor", False)]:
        assert np.array_equal(read(using(name, optional))[0], SAMPLES)


@pytest.mark.parametrize(
    "unset",
    [
        {"core:frequency": float("nan")},
        {"core:frequency": float("inf")},
        {DATE: ""},
        {DATE: "2024-13-45T00:00:00Z"},
        {"core:geolocation": {"type": "Point", "coordinates": [float("nan"), 0]}},
    ],
)
def test_unusable_fields_and_dois_stay_out_of_the_output(tmp_path, monkeypatch, unset):
    info = {"core:data_doi": "10.1000/1", "core:meta_doi": "10.1000/2", "core:hw": "B210"}
    path = write_sigmf(tmp_path, SAMPLES, info=info, captures=[{START: 0} | unset])
    assert read(path)[1].notes == [f"Dropped {min(unset)} where it has no usable value."]
    metadata = rewritten(path, tmp_path, monkeypatch)
    assert metadata["captures"] == [{START: 0}]
    assert metadata["global"].keys() & info == {"core:hw"}


def test_an_output_of_the_second_release_opens_whole(tmp_path, monkeypatch):
    """`released/` was written at commit c754665, from an input that needed an extension."""
    path = Path(__file__).parent / "released/output.sigmf-meta"
    samples, source = read(path)
    assert np.array_equal(samples, np.fromfile(path.with_suffix(".sigmf-data"), "<c8"))
    stored, again = json.loads(path.read_bytes()), rewritten(path, tmp_path, monkeypatch)
    assert (source.metadata, source.notes) == (stored, [])
    assert stored["annotations"][0] in again["annotations"]
    assert again["global"].keys() > stored["global"].keys()
    assert again["global"]["coexist:format_version"] == 1


def at(seconds):
    return {DATE: f"1970-01-01T00:01:{seconds:02}Z"}


@pytest.mark.parametrize(
    ("fields", "expected"),
    [
        ([{}, {}, {}], [0, 1, 2]),
        ([{INDEX: 500}, {INDEX: 4500}, {INDEX: 9500}], [0, 4, 9]),
        ([at(0), {INDEX: 7000}, {}], [60, 67, 68]),
        ([{}, at(10), {}], [69, 70, 71]),
        ([at(0), at(10), {}], [60, 70, 71]),
        ([{INDEX: 0}, {INDEX: 1000}, {INDEX: 6000} | at(10)], [64, 65, 70]),
        ([at(0), {}, at(1)], [60, 61, 62]),
        ([at(30), at(10), at(20)], [90, 70, 80]),
    ],
)
def test_the_times_in_the_pcap(tmp_path, fields, expected):
    """Three captures of one second each, with a packet a quarter of the way into each."""
    captures = [{START: 1000 * index} | extra for index, extra in enumerate(fields)]
    source = read(write_sigmf(tmp_path, SAMPLES, captures=captures), rate=1000)[1]
    records = [pcap.record(source, Packet(n, 9, 6, b"x", False)) for n in (250, 1250, 2250)]
    assert [struct.unpack_from("<II", r) for r in records] == [(s, 250_000) for s in expected]


def test_swap_iq_as_the_text_that_papermill_passes(tmp_path):
    path = write_sigmf(tmp_path, SAMPLES)
    assert np.array_equal(read(path, swap_iq="false")[0], SAMPLES)
    assert np.array_equal(read(path, swap_iq="true")[0], SAMPLES.imag + 1j * SAMPLES.real)
    refused(path, "swap_iq", swap_iq="maybe")
