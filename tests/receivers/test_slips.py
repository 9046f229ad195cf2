"""A slip in a block or a file gives the clean result, or a message that names its mend."""

import warnings
from dataclasses import replace

import numpy as np
import pytest
from mat_files import write

from coexist import Block, Scenario, load_blocks, receive
from coexist.cli.main import main
from coexist.files import load_block_file
from coexist.model import constellations
from coexist.receivers import slips
from coexist.receivers.methods import METHODS
from coexist.support.checks import InputWarning

# So every test also shows that right input gets no warning.
pytestmark = pytest.mark.filterwarnings("error::coexist.support.checks.InputWarning")

WIFI = np.r_[-26:0, 1:27]
FULL = np.arange(-32, 32)
DELAY = 26.4 / 64
QPSK = np.array([1 + 1j, 1 - 1j, -1 + 1j, -1 - 1j]) / np.sqrt(2)


def qammod(count):
    levels = np.arange(1 - np.sqrt(count), np.sqrt(count), 2)
    return np.add.outer(levels, 1j * levels).ravel()


def pskmod(count, offset=0):
    return np.exp(1j * (offset + 2 * np.pi * np.arange(count) / count))


def capture(k=WIFI, points=QPSK, count=8, snr_db=22, sir_db=-8, seed=0):
    """Return a file's variables: blocks of a 64-point FFT under one pulse of eight samples."""
    rng = np.random.default_rng(seed)

    def gaussian(*shape):
        return (rng.normal(size=shape) + 1j * rng.normal(size=shape)) / np.sqrt(2)

    power = np.mean(abs(points) ** 2)
    channel = 1 + 0.3 * np.exp(-2j * np.pi * k * 2.5 / 64)
    dictionary = np.exp(-2j * np.pi * np.outer(k, range(8)) / 64) @ gaussian(8, 3)
    radar = gaussian(count, 3) @ dictionary.T * np.exp(-2j * np.pi * k * DELAY)
    radar *= np.sqrt(power / 10 ** (sir_db / 10) / np.mean(abs(radar) ** 2))
    symbols, noise_var = rng.choice(points, (count, len(k))), power / 10 ** (snr_db / 10)
    return {
        "received": channel * symbols + radar + np.sqrt(noise_var) * gaussian(count, len(k)),
        "channel": channel,
        "dictionary": dictionary,
        "noise_var": noise_var,
        "subcarriers": k,
        "fft_size": 64,
        "symbols": symbols,
    }


def without(variables, *names):
    return {name: value for name, value in variables.items() if name not in names}


def first_block(variables):
    return Block(**without(variables, "symbols") | {"received": variables["received"][0]})


def with_zeros(variables, k):
    """Put the rows back among all 64 subcarriers, in the order of `k`."""
    place = (variables["subcarriers"][:, None] == k).astype(float)
    padded = {name: variables[name] @ place for name in ("received", "channel", "symbols")}
    return variables | padded | {"dictionary": place.T @ variables["dictionary"], "subcarriers": k}


def assert_clean(path, variables):
    for block, sent in zip(load_blocks(path)[:3], variables["symbols"], strict=False):
        reception = receive(block)
        np.testing.assert_allclose(reception.symbols[sent != 0], sent[sent != 0])
        np.testing.assert_allclose(reception.delays, [DELAY], atol=1e-3)


@pytest.fixture
def command(tmp_path, capsys):
    """Return all that ``coexist receive`` prints for these variables."""

    def command(variables, *options):
        path = write(tmp_path, variables, "v7")
        main(["receive", str(path), "-o", str(tmp_path / "out.npz"), "-j", "1", *options])
        return "".join(capsys.readouterr())

    return command


@pytest.fixture
def warned(tmp_path, command):
    """Expect one warning that matches, from `load_blocks` and from the command alike."""

    def warned(variables, pattern):
        with pytest.warns(InputWarning, match=pattern) as caught:
            load_blocks(write(tmp_path, variables))
        (warning,) = caught
        text = str(warning.message).removeprefix("data.npz: ")
        assert command(variables, "-m", "direct").count(text) == 1

    return warned


def test_negative_noise_var_is_taken_for_decibels(command):
    slipped = capture() | {"noise_var": -20}
    with pytest.raises(ValueError, match=r"noise_var .* dB.* = 0\.01"):
        first_block(slipped)
    assert "10^(-20/10) = 0.01" in command(slipped)


@pytest.mark.parametrize("stated", [22, 1.0], ids=["the SNR in dB", "far too high"])
def test_a_high_noise_var_is_named_and_changes_no_decision(tmp_path, command, stated):
    slipped = without(capture(count=3), "dictionary") | {"noise_var": stated}
    text = command(slipped)
    assert "SER: 0 " in text and text.count("Warning") == 1
    assert "in 3 of 3 blocks (no. 1, 2, 3) the residual lies far below noise_var" in text
    block = load_blocks(write(tmp_path, slipped))[0]
    with pytest.warns(InputWarning, match="noise_var.* dB"):
        receive(block)


BANDS = {
    "Wi-Fi": WIFI,
    "in FFT order": np.r_[1:27, -26:0],
    "with the centre in use": np.r_[-24:24],
    "with the centre in use, in FFT order": np.r_[0:24, -24:0],
}


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize("band", BANDS)
def test_fft_bins_are_converted(tmp_path, band, first):
    variables = capture(BANDS[band])
    path = write(tmp_path, variables | {"subcarriers": BANDS[band] % 64 + first})
    assert load_block_file(path).blocks[-1].subcarriers.tolist() == BANDS[band].tolist()
    assert_clean(path, variables)


@pytest.mark.parametrize("first", [0, 1])
@pytest.mark.parametrize(("size", "k"), [(64, WIFI), (1024, np.r_[1:301, -300:0])])
def test_a_block_converts_plain_bins_without_looking_at_the_data(size, k, first):
    ones = np.ones(len(k))
    block = Block(ones, ones, noise_var=1, subcarriers=k % size + first, fft_size=size)
    assert block.subcarriers.tolist() == replace(block).subcarriers.tolist() == k.tolist()


def test_the_summary_says_that_bins_were_converted(command):
    text = command(capture() | {"subcarriers": WIFI % 64 + 1})
    assert "read as FFT bins, and renumbered from -26 to 26" in text
    assert "Radars found: 8," in text and "SER: 0 " in text and "Warning" not in text


def test_bins_without_fft_size_ask_for_it(warned):
    slipped = without(capture(), "fft_size") | {"subcarriers": WIFI % 64 + 1}
    warned(slipped, "subcarriers .* bins in FFT order.* fft_size")
    with pytest.warns(InputWarning, match="fft_size"):
        first_block(slipped)


@pytest.mark.parametrize("first", [0, 1])
def test_bins_that_fill_the_fft_are_told_by_the_data(warned, first):
    slipped = capture(np.fft.ifftshift(FULL)) | {"subcarriers": np.arange(64) + first}
    warned(slipped, "subcarriers .* bins in FFT order.* subtract 64")
    with pytest.warns(InputWarning, match="bins in FFT order"):
        receive(first_block(slipped))


@pytest.mark.parametrize(
    ("k", "shift", "drop"),
    [
        (WIFI, 33, ()),  # 7 to 59
        (WIFI, 32, ()),
        (WIFI, 33, ["fft_size"]),
        (np.r_[1:27, -26:0], 33, ()),
        (FULL, 32, ()),
        (FULL, 33, ()),
        (np.r_[-32:-5, 6:32], 32, ()),  # a notch where FFT bins would have their guard band
        (np.r_[-28:-9, 10:29], 33, ()),
        (np.r_[-20:20], 1000, ()),
    ],
)
def test_numbers_that_rise_with_frequency_are_kept(tmp_path, k, shift, drop):
    variables = capture(k)
    path = write(tmp_path, without(variables, *drop) | {"subcarriers": k + shift})
    assert load_blocks(path)[0].subcarriers.tolist() == (k + shift).tolist()
    assert_clean(path, variables)


def test_the_data_overrule_numbers_that_only_look_like_bins(tmp_path):
    k = np.r_[-31:-5, 6:32]
    path = write(tmp_path, capture(k) | {"subcarriers": k + 32})
    with pytest.warns(InputWarning, match="taken to rise with frequency"):
        assert load_blocks(path)[-1].subcarriers.tolist() == (k + 32).tolist()


@pytest.mark.parametrize("kind", [np.float64, np.float32])
def test_whole_numbers_within_rounding(kind):
    numbers, ones = np.fft.fftfreq(600).astype(kind) * kind(600), np.ones(600)
    assert np.any(numbers != numbers.round())
    block = Block(ones, ones, noise_var=1, subcarriers=numbers)
    assert block.subcarriers.tolist() == [*range(300), *range(-300, 0)]
    with pytest.raises(ValueError, match=r"whole numbers, got 0\.25"):
        replace(block, subcarriers=numbers + 0.25)
    with pytest.raises(ValueError, match="multiply fftfreq"):
        replace(block, subcarriers=np.fft.fftfreq(600))


@pytest.mark.parametrize("full_matrix", [False, True])
@pytest.mark.parametrize("method", METHODS)
def test_rows_of_zeros_change_nothing(method, full_matrix):
    variables = capture(count=1)
    short, padded = first_block(variables), first_block(with_zeros(variables, FULL))
    if full_matrix:
        if method == "blind":
            return
        short, padded = (replace(b, channel=np.diag(b.channel)) for b in (short, padded))
    options = {"delays": [DELAY]} if method == "known-delays" else {}
    expected, found = receive(short, method, **options), receive(padded, method, **options)
    used = np.isin(FULL, WIFI)
    assert found.erased.tolist() == (~used).tolist()
    assert found.excess_db == pytest.approx(expected.excess_db)
    np.testing.assert_allclose(found.delays, expected.delays)
    assert all(step.shape == (64,) for step in found.history)
    for name in ("symbols", "bits", "interference", "llr"):
        if (values := getattr(found, name)) is not None:
            np.testing.assert_allclose(values[used], getattr(expected, name), atol=1e-6)
            assert name == "symbols" or not values[~used].any()


def test_zeroed_guards_with_all_the_bins_from_one(tmp_path):
    variables = with_zeros(capture(), np.fft.ifftshift(FULL))
    assert_clean(write(tmp_path, variables | {"subcarriers": np.arange(1, 65)}), variables)


def test_guards_zeroed_in_received_alone(warned):
    variables = with_zeros(capture(sir_db=30), FULL)
    variables["channel"][variables["channel"] == 0] = 1
    warned(variables, "received is exactly zero .* 12 of 64 rows.* set channel to zero")


def test_a_larger_fft_size_asks_for_subcarriers(warned):
    slipped = without(capture(), "subcarriers")
    warned(slipped, "fft_size is 64 .* 52 rows.* Give subcarriers")
    with pytest.warns(InputWarning, match="Give subcarriers"):
        first_block(slipped)


@pytest.mark.parametrize("drop", [(), ["dictionary"]])
def test_fft_order_without_numbers(tmp_path, warned, drop):
    unnumbered = ("subcarriers", "fft_size", *drop)
    slipped = without(capture(np.fft.ifftshift(FULL), count=16), *unnumbered)
    warned(slipped, "FFT order.* fftshift.* 0 to 31 and then -32 to -1")
    assert len(load_blocks(write(tmp_path, without(capture(FULL), *unnumbered)))) == 8


def test_receive_names_fft_order_in_a_single_block():
    slipped = without(capture(np.fft.ifftshift(FULL)), "subcarriers", "fft_size")
    with pytest.warns(InputWarning, match="FFT order.* fftshift"):
        receive(first_block(slipped))


@pytest.mark.parametrize("seed", [0, 9, 21])
def test_two_failed_fits_say_nothing_of_the_order(tmp_path, seed):
    """Under 16 radars both orders fail, and in these blocks the wrong one fails less."""
    block = Scenario(n_radars=16, snr_db=15).draw(seed)[0]
    names = ("received", "channel", "dictionary", "noise_var")
    path = write(tmp_path, {name: getattr(block, name) for name in names})
    assert load_block_file(path).doubts == ()


def test_guard_bands_in_the_middle_show_fft_order_to_a_block():
    slipped = with_zeros(capture(), np.fft.ifftshift(FULL))
    with pytest.warns(InputWarning, match="FFT order"):
        first_block(without(slipped, "subcarriers", "fft_size"))
    first_block(without(with_zeros(capture(), FULL), "subcarriers", "fft_size"))


@pytest.mark.parametrize(
    ("name", "points", "drop", "pattern"),
    [
        ("16qam", qammod(16), ["dictionary"], r"scale of 3\.16 = sqrt\(10\), as qammod"),
        ("64qam", qammod(64), (), r"scale of 6\.48 = sqrt\(42\)"),
        ("4qam", qammod(4), ["dictionary"], r"scale of 1\.41 = sqrt\(2\)"),
        ("qpsk", pskmod(4), ["dictionary"], "only under a rotation of 45 degrees"),
        ("8psk", pskmod(8, np.pi / 8), (), "rotation of 2[23] degrees"),
        ("bpsk", pskmod(2, np.pi / 2), (), "rotation of 90 degrees"),
        ("16qam", qammod(16) * np.exp(0.35j) / 8, (), r"scale of 0\.39\d and .* of 20 degrees"),
    ],
)
def test_constellation_at_another_scale_or_rotation(tmp_path, warned, name, points, drop, pattern):
    variables = without(capture(points=points, count=4, snr_db=26), "symbols", *drop)
    warned(variables | {"constellation": name}, f"constellation .*{pattern}")
    assert len(load_blocks(write(tmp_path, variables | {"constellation": points}))) == 4


def test_receive_names_the_scale_of_a_single_block():
    block = first_block(capture(points=qammod(16), snr_db=26) | {"constellation": "16qam"})
    with pytest.warns(InputWarning, match=r"constellation .* scale of 3\.16"):
        receive(block)


@pytest.mark.parametrize("trouble", ["noise", "low noise_var", "smaller constellation"])
def test_other_trouble_is_not_blamed_on_the_scale(tmp_path, trouble):
    variables = without(capture(count=3, snr_db=0 if trouble == "noise" else 22), "dictionary")
    variables["noise_var"] = 1e-4
    variables["constellation"] = "16qam" if trouble == "smaller constellation" else "qpsk"
    with warnings.catch_warnings(action="ignore"):
        assert load_block_file(write(tmp_path, variables)).doubts == ()


def test_trials_never_keep_a_file_from_being_read(tmp_path, monkeypatch):
    def singular(block):
        raise np.linalg.LinAlgError

    variables = capture(FULL, count=2)
    monkeypatch.setattr(slips, "soft", singular)
    assert len(load_blocks(write(tmp_path, without(variables, "subcarriers")))) == 2
    monkeypatch.setattr(slips, "soft", lambda block: pytest.fail("it would take minutes"))
    wide = without(variables, "fft_size") | {"subcarriers": FULL * 16_000 + (FULL > 0)}
    assert len(load_blocks(write(tmp_path, wide))) == 2


@pytest.mark.parametrize(
    ("name", "spellings"),
    [
        ("16qam", ["QAM16", "16-QAM", "qam_16", "16 QAM"]),
        ("64qam", ["QAM-64"]),
        ("qpsk", ["4qam", "QAM4", "4-PSK", "Q-PSK"]),
        ("bpsk", ["2psk", "BPSK"]),
        ("8psk", ["PSK8"]),
    ],
)
def test_names_of_constellations(name, spellings):
    for spelling in spellings:
        np.testing.assert_array_equal(constellations.points(spelling), constellations.NAMED[name])


@pytest.mark.parametrize(
    ("value", "hint"),
    [
        (16, "give the name '16qam'"),
        (4.0, "give the name 'qpsk'"),
        ("64", "did you mean '64qam'"),
        (256, "give the points themselves"),
        ("256qam", "'256qam'; choose .* give the points themselves"),
        ("16psk", "'16psk'; choose"),
        ("8qam", "'8qam'; choose"),
    ],
)
def test_a_wrong_constellation_gets_the_right_hint(tmp_path, value, hint):
    with pytest.raises(ValueError, match=f"constellation.*{hint}"):
        load_blocks(write(tmp_path, capture() | {"constellation": value}, "v7"))
