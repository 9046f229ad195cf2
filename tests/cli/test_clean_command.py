"""``coexist clean`` from the recording to its outputs."""

import contextlib
import errno
import json
import os
import re
import shutil
import signal
import struct
import subprocess
import sys
import warnings
from dataclasses import replace
from pathlib import Path
from subprocess import PIPE

import numpy as np
import pytest
import sigmf
from iq_files import encode, noise, write_sigmf
from matplotlib.figure import Figure
from PIL import Image
from scipy.signal import resample

import coexist
from coexist.cli.main import main
from coexist.pulses.roster import UNFITTED, Kept
from coexist.recordings import iq, simulated
from coexist.recordings.cleaning import Cleaned, Lost, Packet, Pulse, Radar
from coexist.recordings.iq import formats, job, picture
from coexist.recordings.iq.summary import Summary

START = "core:sample_start"
RAW = ("--rate", "20M", "--format", "ci16_le")


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def no_drawing(monkeypatch):
    """Drawing takes most of a small run's time."""
    monkeypatch.setattr(picture.Picture, "draw", lambda *_: None)


@pytest.fixture
def run(capsys):
    def command(*arguments, status=0):
        assert main(["clean", *map(str, arguments)]) == status
        out, err = capsys.readouterr()
        return err.splitlines()[-1] if status else out

    return command


def listing():
    return {path.name: path.read_bytes() for path in Path().iterdir() if path.is_file()}


def first_record(path):
    """Return the seconds, Mb/s and MHz of a pcap's first packet."""
    seconds, half_mbps, mhz = struct.unpack_from("<I21xBH", Path(path).read_bytes(), 24)
    return seconds, half_mbps / 2, mhz


@pytest.fixture(scope="module")
def scene():
    """Wi-Fi under ten pulses of 20 us, 200 us apart, that sweep up from -1 to 5 MHz."""
    rng = np.random.default_rng(0)
    link, sent = simulated.wifi_traffic(rng, 2e-3, mbps=18)
    time = np.arange(3200) / simulated.FINE_RATE
    chirp = np.exp(2j * np.pi * (-1e6 * time + 6e6 / 20e-6 * time**2 / 2))
    radar, spans = simulated.pulse_train(
        rng, chirp, len(link), start=2000, intervals=[200e-6], echoes=0
    )
    return np.round((link + radar) * 1000) / 2**15, sent, spans


@pytest.fixture(scope="module")
def cleaned(scene, tmp_path_factory):
    """The folder of a run on SigMF with much metadata, and the run's summary."""
    folder = tmp_path_factory.mktemp("cleaned")
    captures = [
        {START: 500, "core:frequency": 5.26e9, "core:datetime": "2024-02-01T10:00:00.25Z"},
        {START: 20500, "core:frequency": 5.28e9, "core:datetime": "2024-02-01T11:00:00Z"},
    ]
    captures[0]["core:header_bytes"] = 3
    info = {"core:author": "Zoë", "core:offset": 500, "core:dataset": "x.dat", "antenna:gain": 3}
    notes = [{START: at, "core:label": "mine", "lab:seen": True} for at in (30000, 600)]
    data = b"abc" + encode(scene[0], "ci16_le")
    path = write_sigmf(folder, data, info=info, captures=captures, annotations=notes)
    with iq.opened(path) as source:
        summary, _ = iq.clean_source(source, "wifi", iq.Outputs(source, folder, packets=True))
    return folder, list(summary.lines())


def test_the_output_is_valid_sigmf_of_what_clean_returns(scene, cleaned):
    with warnings.catch_warnings(action="error"):
        written = sigmf.fromfile(cleaned[0] / "capture_clean")  # compares the checksum
        written.validate()
    expected = coexist.clean(scene[0].astype(np.complex64), 20e6, "wifi").samples
    assert np.array_equal(written.read_samples(), expected)
    assert np.array_equal(expected[:1500], scene[0][:1500])


def test_the_metadata_is_kept_and_each_pulse_is_annotated(scene, cleaned):
    metadata = json.loads((cleaned[0] / "capture_clean.sigmf-meta").read_bytes())
    kept = {"core:author": "Zoë", "core:offset": 500, "antenna:gain": 3, "core:sample_rate": 20e6}
    assert metadata["global"].items() >= (kept | {"coexist:format_version": 1}).items()
    assert [capture["core:frequency"] for capture in metadata["captures"]] == [5.26e9, 5.28e9]
    assert [a[START] for a in metadata["annotations"] if a.get("lab:seen")] == [600, 30000]
    pulses = [a for a in metadata["annotations"] if a["core:label"] == "radar 1"]
    for pulse, span in zip(pulses, scene[2], strict=True):
        centre = 5.26e9 if span.start < 20000 else 5.28e9
        assert pulse[START] - 500 == pytest.approx(span.start, abs=4)
        assert pulse["core:sample_count"] == pytest.approx(400, abs=4)
        assert pulse["core:freq_lower_edge"] - centre == pytest.approx(-1e6, abs=2e5)
        assert pulse["core:freq_upper_edge"] - centre == pytest.approx(5e6, abs=2e5)
        assert pulse["coexist:left_db"] < 3 < 15 < pulse["coexist:power_db"]
    with Image.open(cleaned[0] / "capture_clean.png") as image:
        assert image.text["coexist:format_version"] == "1"


def test_the_summary_describes_the_radar_and_counts_the_packets(scene, cleaned):
    removed, radar, packets = cleaned[1]
    assert removed == "Removed 10 pulses of 1 radar."
    assert radar.startswith("Radar 1: 10 pulses of 20")
    assert "every 200 us" in radar and "sweeping up" in radar
    counts = [int(word) for word in packets.split() if word.isdigit()]
    hit = [any(p.span.start < s.stop and s.start < p.span.stop for s in scene[2]) for p in scene[1]]
    assert counts[0] == len(scene[1]) > counts[1] >= hit.count(False)


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_finds_every_checksum_good(scene, cleaned):
    def fields(path):
        names = [
            "wlan.fcs.status",
            "radiotap.datarate",
            "radiotap.channel.freq",
            "frame.time_epoch",
        ]
        command = ["tshark", "-n", "-r", path, "-o", "wlan.check_checksum:TRUE", "-T", "fields"]
        command += [word for name in names for word in ("-e", name)]
        lines = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        return np.loadtxt(lines.splitlines())

    # A copy of the last record with one bit wrong shows that tshark does check.
    data = (cleaned[0] / "capture_clean.pcap").read_bytes()
    last = bytearray(data[-(16 + 14 + 138) :])
    last[-10] ^= 1
    Path("spoilt.pcap").write_bytes(data + last)
    good, mbps, mhz, times = fields("spoilt.pcap").T
    starts = np.array([packet.span.start for packet in scene[1]])
    assert good.tolist() == [1] * len(starts) + [0]
    assert set(mbps) == {18}
    assert np.array_equal(mhz[:-1], np.where(starts < 20000, 5260, 5280))
    ten = 1706781600  # 2024-02-01 10:00 UTC
    expected = ten + starts / 20e6 + np.where(starts < 20000, 0.25, 3600 - 1e-3)
    assert np.allclose(times[:-1], expected, rtol=0, atol=2e-6)


def test_swapped_i_and_q_are_reported_and_can_be_mended(scene, run, no_drawing):
    Path("x.bin").write_bytes(encode(1j * scene[0].conj(), "ci16_le"))
    assert "I and Q look swapped" in run("x.bin", *RAW, "--standard", "Wi-Fi")
    out = run("x.bin", *RAW, "--standard", "wifi", "--swap-iq")
    assert "Warning" not in out
    assert f"{len(scene[1])} with cleaning" in out
    assert "x_clean.pcap is not from this run" in run("x.bin", *RAW)


def test_no_radar_leaves_the_samples_and_a_wrong_format_is_reported(run):
    Path("x.bin").write_bytes(encode(noise(), "ci8"))
    out = run("x.bin", "--rate", "2e6", "--format", "ci8")
    assert "3,000 samples (headerless, ci8): 1.5 ms at 2 MS/s" in out
    assert "no radar pulse" in out and "Warning" not in out
    assert np.array_equal(np.fromfile("x_clean.sigmf-data", "<c8"), noise())
    assert len(listing()) == 4
    assert "do not look like cu8; try --format ci8" in run("x.bin", "--rate=2M", "--format=cu8")


@pytest.mark.parametrize(
    ("name", "output", "expected"),
    [
        ("ch36.v2.iq", None, "ch36.v2_clean"),
        ("5.18GHz", None, "5.18GHz_clean"),
        ("x.sigmf.gz", None, "x_clean"),
        ("x.CS16", None, "x_clean"),
        ("cap.ch1", None, "cap.ch1_clean"),
        ("cap.s2", None, "cap.s2_clean"),
        ("x.iq", "take.2", "take.2"),
        ("x.iq", "out.v1.sigmf-meta", "out.v1"),
        ("x.iq", "results", "results/x_clean"),
    ],
)
def test_names_of_the_outputs(name, output, expected):
    Path("results").mkdir()
    Path(name).write_bytes(encode(noise(), "ci8"))
    with iq.opened(name, rate=1e6, format="ci8") as source:
        paths = iq.Outputs(source, output, packets=True).paths.values()
    suffixes = (".sigmf-data", ".sigmf-meta", ".png", ".pcap")
    assert list(paths) == [Path(expected + suffix) for suffix in suffixes]


def test_one_input_s_result_never_replaces_another_s(run, no_drawing):
    names = {"cap.bin": "cap_clean", "cap.dat": "cap.dat_clean"}
    for seed, name in [*enumerate(names)] * 2:
        Path(name).write_bytes(encode(noise(seed=seed), "ci16_le"))
        run(name, *RAW)
    for seed, output in enumerate(names.values()):
        assert np.array_equal(np.fromfile(f"{output}.sigmf-data", "<c8"), noise(seed=seed))
    assert len(listing()) == 8


def test_a_recorder_s_date_and_frequency_reach_the_outputs(scene, run, no_drawing):
    name = "gqrx_20240501_120000_5500000000_20000000_fc"
    Path(f"{name}.raw").write_bytes(encode(scene[0][:8000], "cf32_le"))
    run(f"{name}.raw", "--standard", "wifi")
    (capture,) = sigmf.fromfile(f"{name}_clean").get_captures()
    assert (capture["core:frequency"], capture["core:datetime"]) == (5.5e9, "2024-05-01T12:00:00Z")
    assert first_record(f"{name}_clean.pcap") == (1714564800, 18, 5500)


def test_a_link_s_own_pulses_are_kept_unless_all_are_to_go(run, no_drawing):
    """On-off keying with nothing else on the air, as from a sensor."""
    bits = np.random.default_rng(0).integers(2, size=96)
    keyed = np.concatenate([np.arange(620 if bit else 370) < 120 for bit in bits])
    keyed = np.pad(keyed, 10_000) * np.exp(0.3j * np.arange(len(keyed) + 20_000))
    path = write_sigmf(Path(), noise(len(keyed)) / 8 + keyed / 2, info={"core:sample_rate": 250e3})
    before = sigmf.fromfile(path).read_samples()
    out = run(path)
    assert "Kept" in out and "add --remove all" in out and "Warning" not in out
    assert np.array_equal(sigmf.fromfile("capture_clean").read_samples(), before)
    out = run(path, "--remove", "all")
    assert "Removed" in out and "--remove" not in out
    assert np.var(sigmf.fromfile("capture_clean").read_samples()) < np.var(before) / 10
    assert "choose from radars, all" in run(path, "--remove", "some", status=2)


def summarised(pulses=(), standard=None, **found):
    summary = Summary(20e6, standard)
    stretch = Cleaned(np.zeros(9), 0, list(pulses), [Radar(np.ones(9), ())], [], 0, 0, 0, **found)
    summary.add(stretch)
    summary.add(replace(stretch, weakest_db=stretch.weakest_db - 1))
    return list(summary.lines())


def test_the_summary_says_what_is_left():
    assert summarised(weakest_db=7.2, kept=[Kept(0, 9, 0, 20, "it repeats")]) == [
        "Found no radar pulse, so the samples are unchanged. "
        "One under 7 dB above the link may have been missed.",
        "A jammer that looks like data or steady noise cannot be told from the link.",
        "Kept 2 pulses, each because it repeats.",
        "To remove what looks like the link's own signal anyway, add --remove all.",
    ]
    first, kept, warning = summarised(kept=[Kept(0, 9, 0, 20, UNFITTED)])
    assert "Removed no pulse" in first and UNFITTED in kept and "20 dB" in warning
    first, warning = summarised(unbroken=True)
    assert "Removed no pulse" in first and warning.startswith("Warning: a tone or sweep")
    assert "input, which is untouched" in summarised([Pulse(0, 9, 0, 0, 20, 0)], bare=True)[-1]
    assert "14 dB above the link" in summarised([Pulse(0, 9, 0, 0, 20, 0, 14.0)])[-1]
    assert "Warning" not in summarised([Pulse(0, 9, 0, 0, 20, 0, 1.0)])[-1]
    assert "Lost: 2 frames seen, but still unreadable." in summarised(
        [], "wifi", lost=[Lost(0, 9, 6)]
    )


def test_samples_changed_under_packets_are_not_called_unchanged(run, no_drawing):
    link, _ = simulated.wifi_traffic(np.random.default_rng(1), 5e-4, mbps=18)
    write_sigmf(Path(), link + 3 * np.exp(0.4j * np.arange(len(link))), "cf32_le")
    out = run("capture", "--standard", "wifi")
    assert "unchanged" not in out
    assert re.search(r"Took other interference.*\nWarning: it was up to (9|10|11) dB above", out)


def test_a_lost_frame_is_drawn_before_and_after():
    drawn = picture.Picture(3000, 20e6)
    drawn.add(noise(), Cleaned(noise(), 0, [], [], [], 0, 0, 0, lost=[Lost(400, 1000, 6)]))
    drawn.draw(figure := Figure())
    for ax in figure.axes[:2]:
        (bars,) = ax.collections
        assert bars.get_label() == "packet lost"
        assert bars.get_paths()[0].get_extents().intervalx == pytest.approx([0.02, 0.07])


@pytest.mark.parametrize(("text", "megahertz"), [("-10e6", -10), ("+7.5 MHz", 7.5)])
def test_a_channel_off_the_centre(scene, run, no_drawing, text, megahertz):
    wide = resample(scene[0][:12_000], 24_000)
    wide *= np.exp(2j * np.pi * megahertz / 40 * np.arange(len(wide)))
    captures = [{START: 0, "core:frequency": 5.5e9 - 1e6 * megahertz}]
    write_sigmf(Path(), wide, "cf32_le", {"core:sample_rate": 40e6}, captures=captures)
    advised = re.search(r"--channel-offset=?\S*[^\s.,]", run("capture", "--standard", "wifi"))[0]
    whole = sum(packet.span.stop <= 12_000 for packet in scene[1])
    for option in ([advised], ["--channel-offset", text]):
        assert f"{whole} with cleaning" in run("capture", "--standard", "wifi", *option)
    written = sigmf.fromfile("capture_clean")
    assert (written.sample_rate, written.get_captures()) == (40e6, captures)
    assert written.get_global_field("coexist:channel_offset") == 1e6 * megahertz
    assert np.array_equal(written.read_samples()[:3000], wide[:3000].astype("c8"))
    assert first_record("capture_clean.pcap") == (0, 18, 5500)
    assert "add --standard" in run("capture", "--channel-offset", text, status=2)
    assert "must be in Hz" in run("capture", "--channel-offset", "left", status=2)


@pytest.mark.parametrize("slower", [2, 4])
def test_the_narrow_channels_of_802_11p(scene, run, no_drawing, slower):
    captures = [{START: 0, "core:frequency": 5.9e9}]
    write_sigmf(Path(), scene[0], info={"core:sample_rate": 20e6 / slower}, captures=captures)
    assert f"{len(scene[1])} with cleaning" in run("capture", "--standard", "wifi")
    assert first_record("capture_clean.pcap") == (0, 18 / slower, 5900)


def test_wifi_where_nothing_but_the_output_can_be_written(scene):
    """A file stands where each folder of caches would be, which stops even the superuser."""
    package = Path(coexist.__file__).parent
    shutil.copytree(package, "site/coexist", ignore=shutil.ignore_patterns("__pycache__"))
    for folder in [path.parent for path in Path("site").rglob("__init__.py")]:
        (folder / "__pycache__").touch()
    Path("home").touch()
    Path("x.bin").write_bytes(encode(scene[0][:8000], "ci16_le"))
    kept = {k: v for k, v in os.environ.items() if not k.startswith(("NUMBA_CACHE", "XDG", "MPL"))}
    env = kept | {"HOME": os.path.abspath("home"), "PYTHONPATH": os.path.abspath("site")}
    command = [sys.executable, "-m", "coexist", "clean", "x.bin", *RAW, "--standard", "wifi"]
    done = subprocess.run(command, env=env, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert first_record("x_clean.pcap")[1] == 18


def test_control_characters_do_not_reach_the_terminal(capsys, no_drawing):
    odd = "\x1b[2J\x9b\r\n\u202e"
    np.savez("x.npz", **{odd: noise(), "fs": 1e6})
    write_sigmf(Path(), encode(noise(), "ci8"), odd, captures=[{START: 0, odd: np.nan}], name="bad")
    Path("x.csv").write_text(f"1,2\n{odd},3\n")
    runs = [
        ["x.npz"],
        ["x.npz", "--variable", "y"],
        ["bad"],
        ["bad", "--format=ci8"],
        ["x.csv", "--rate=1M"],
    ]
    if sys.platform != "win32":  # which allows no such names
        shutil.copy("x.npz", f"{odd}.npz")
        runs += [[f"{odd}.npz"], [f"{odd}.absent"]]
    for arguments in [
        *(["clean", *run] for run in runs),
        ["receive", "x.npz"],
        ["clean", "x", odd],
    ]:
        with contextlib.suppress(SystemExit):
            main(arguments)
        shown = re.sub(r"\r.*S/s\]", "", "".join(capsys.readouterr()))  # less any progress bar
        assert r"\x1b[2J" in shown
        assert shown.replace("\n", "").isprintable()


@pytest.mark.skipif(sys.platform == "win32", reason="it needs SIGKILL")
def test_the_next_run_removes_what_a_killed_one_left_but_not_a_live_one_s(run, no_drawing):
    write_sigmf(Path(), noise())
    script = (
        "import pathlib; from coexist.support.saving import atomic_file\n"
        "with atomic_file(pathlib.Path('other.sigmf-data')): input('open\\n')"
    )
    with subprocess.Popen([sys.executable, "-c", script], stdin=PIPE, stdout=PIPE) as other:
        other.stdout.readline()
        (partial,) = Path().glob(".*")
        run("capture")
        assert partial.exists()
        other.kill()
    run("capture")
    assert not list(Path().glob(".*"))


def test_no_output_lands_on_the_input(run):
    write_sigmf(Path(), noise())
    write_sigmf(Path(), noise(), info={"core:dataset": "other.sigmf-data"}, name="pointer")
    Path("soft.png").symlink_to("capture.sigmf-data")
    Path("hard.sigmf-data").hardlink_to("capture.sigmf-meta")
    Path("here").symlink_to(".")
    before = listing()
    for output in ("capture", "capture.sigmf-data", "soft", "hard", "here/capture"):
        assert "is the input file" in run("capture.sigmf-meta", "-o", output, status=2)
    assert "is the input file" in run("pointer.sigmf-meta", "-o", "other", status=2)
    assert "there is no folder" in run("capture.sigmf-meta", "-o", "nowhere/", status=2)
    assert "unknown standard 'lte'" in run("capture.sigmf-meta", "--standard", "lte", status=2)
    assert "absent.wav: No such file" in run("absent.wav", status=2)
    assert listing() == before


def test_a_failed_run_leaves_the_earlier_outputs_as_they_were(run, monkeypatch, no_drawing):
    write_sigmf(Path(), noise(), "cf32_le", name="good")
    write_sigmf(Path(), np.r_[noise(seed=1), np.nan], "cf32_le", name="bad")
    run("good", "-o", "out")
    write_sigmf(Path(), noise(seed=2), "cf32_le", name="good")
    before = listing()
    assert "NaN or infinity at sample 3000" in run("bad", "-o", "out", status=2)

    for number in (signal.SIGINT, signal.SIGTERM):
        with monkeypatch.context() as patch:
            patch.setattr(picture.Picture, "draw", lambda *_, n=number: signal.raise_signal(n))
            assert "interrupted" in run("good", "-o", "out", status=130)

    calls = []

    def fills_on_the_last_file(descriptor):
        calls.append(descriptor)
        if len(calls) == 3:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", fills_on_the_last_file)
    assert "out.sigmf-data: No space left" in run("good", "-o", "out", status=2)
    usage = shutil.disk_usage(".")._replace(free=100)
    monkeypatch.setattr(shutil, "disk_usage", lambda _: usage)
    assert "MB free" in run("good", "-o", "out", status=2)
    assert listing() == before


def test_ctrl_c_cannot_part_the_outputs(run, monkeypatch, no_drawing):
    def interrupted(*paths, rename=Path.replace):
        signal.raise_signal(signal.SIGINT)
        return rename(*paths)

    write_sigmf(Path(), noise())
    monkeypatch.setattr(Path, "replace", interrupted)
    run("capture")
    assert len(sigmf.fromfile("capture_clean")) == 3000


def test_stretches_of_any_size_add_up(monkeypatch):
    """The cleaning is replaced by a known one, which halves the samples."""
    samples = noise(200_000)
    pulses = [Pulse(at, 100, 1e6, 0.0, 20.0, at % 2) for at in (500, 90_001, 150_000)]
    packets = [Packet(at, 2000, 6, b"data", at > 1000) for at in (900, 149_000)]
    radars = [Radar(np.ones(100), (1e-3, 1.2e-3)), Radar(np.ones(100), ())]

    def halve(pieces, *_):
        whole = np.concatenate(list(pieces))
        blank = Cleaned(whole, 0, [], radars, [], clipped=1, undecoded=2, mirrored=0)
        for start, stop in [(0, 77), (77, 100_003), (100_003, 200_000)]:
            found = {
                name: [item for item in items if start <= item.start < stop]
                for name, items in {"pulses": pulses, "packets": packets}.items()
            }
            yield replace(blank, samples=whole[start:stop] / 2, start=start, **found)

    monkeypatch.setattr(job, "clean_pieces", halve)
    monkeypatch.setattr(formats, "PIECE", 30_011)
    with iq.opened(write_sigmf(Path(), samples)) as source:
        summary, drawn = iq.clean_source(source, "wifi")
    assert list(summary.lines()) == [
        "Removed 3 pulses of 2 radars.",
        "Radar 1: 2 pulses of 5 us, staggered by 1 ms / 1.2 ms, at +1.00 MHz, "
        "20 dB above the signal.",
        "Radar 2: 1 pulse of 5 us, at +1.00 MHz, 20 dB above the signal.",
        "Wi-Fi packets read: 2 with cleaning, 1 without.",
        "Not decoded: 6 frames of 802.11n or later.",
        "Warning: the converter clipped 3 samples, which cannot be restored; "
        "record with less gain.",
    ]
    peaks = np.pad(abs(samples), (0, -len(samples) % drawn.stride)).reshape(-1, drawn.stride)
    assert np.allclose(drawn.peaks, np.outer([1, 0.5], peaks.max(axis=1)))
    assert drawn.start < 149_000 < drawn.start + picture.WINDOW
    shown = samples[drawn.start :][: picture.WINDOW]
    assert np.array_equal(drawn.window, [shown, shown / 2])
    drawn.draw(figure := Figure())
    labels = {text.get_text() for text in figure.legends[0].texts}
    assert labels >= {"shown below", "radar pulse", "packet lost", "packet rescued"}


def test_a_tone_is_drawn_at_its_frequency_and_time():
    time = np.arange(4000)
    tone = np.exp(2j * np.pi * time / 4) * (abs(time - 1000) < 40)
    drawn = picture.Picture(len(tone), 20e6)
    drawn.add(tone, Cleaned(0 * tone, 0, [], [], [], 0, 0, 0))
    drawn.draw(figure := Figure())
    (image,) = figure.axes[0].images
    (left, right, low, high), power = image.get_extent(), image.get_array()
    row, column = np.unravel_index(power.argmax(), power.shape)
    assert low + (high - low) * (row + 0.5) / len(power) == pytest.approx(5, abs=0.01)
    assert left + (right - left) * (column + 0.5) / power.shape[1] == pytest.approx(0.05, abs=1e-3)
