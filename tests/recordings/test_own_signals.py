"""`coexist.clean` leaves a link's own bursts in, and still removes a radar above them."""

from contextlib import nullcontext
from functools import partial

import numpy as np
import pytest
from scipy import signal

import coexist
from coexist.paper.scenario import complex_normal
from coexist.pulses import link, shape
from coexist.recordings.simulated import continuous_ofdm, pulse, pulse_train, wifi_traffic

pytestmark = pytest.mark.filterwarnings("error")


def in_noise(rng, samples, snr_db=27):
    carrier = np.exp(2j * np.pi * rng.uniform(-0.05, 0.05) * np.arange(len(samples)))
    return samples * carrier + 10 ** (-snr_db / 20) * complex_normal(rng, len(samples))


def cell(rng):
    """An idle cell like LTE's: pilots in some symbols, and one Zadoff-Chu symbol that repeats."""
    grid, used = np.zeros((420, 256), complex), np.r_[-72:0, 1:73]
    grid[::3, used[::3]] = 1j ** rng.integers(4, size=(140, 48))
    n = np.arange(63)
    grid[5::70] = 0
    grid[5::70, n - 31] = np.exp(-1j * np.pi * rng.choice([25, 29, 34]) * n * (n + 1) / 63)
    grid[6::70] = 0
    symbols = np.fft.ifft(grid) * 256 / np.sqrt(63)
    return in_noise(rng, np.hstack([symbols[:, -18:], symbols]).ravel()), 3.84e6


def sensor(rng, chips, width, rate=250e3):
    """On-off keying, which sends one of two patterns of `chips` for each bit."""
    message = np.concatenate([chips[bit] for bit in [0] * 8 + list(rng.integers(2, size=32))])
    keyed = np.tile(np.r_[np.zeros(40), message, np.zeros(20)], 2).repeat(width)
    return in_noise(rng, np.convolve(keyed, np.ones(3) / 3)), rate


def remote(rng, width, overdrive, carrier, leak=0.0):
    """Keying in two lengths that clips an 8-bit converter. Its carrier drifts while it is on."""
    message = np.concatenate([[1, bit, 0] for bit in rng.integers(2, size=24)] + [np.zeros(30)])
    keyed = np.tile(message, 3).repeat(width)
    turns = np.cumsum(carrier + 0.03 * signal.lfilter([1 / width], [1, 1 / width - 1], keyed))
    sent = np.pad(overdrive * (keyed + leak) * np.exp(2j * np.pi * turns), 5000)
    parts = (sent + 0.03 * complex_normal(rng, len(sent))).view(float).clip(-1, 1)
    return np.round(127 * parts).view(complex), 1e6


def keyed_bits(rng, modulation, bits, hold=8):
    signs = 2.0 * bits - 1
    if modulation == "FSK":
        return np.exp(0.5j * np.pi * np.cumsum(signs.repeat(hold)) / hold)
    if modulation == "BPSK":
        return signs.repeat(hold) + 0j
    return np.r_[np.ones(len(bits)), signs * 1j ** rng.integers(2, size=len(bits))].repeat(hold)


def bursts(rng, modulation, count=8, header=0, jitter=3000, snr_db=15):
    """Bursts of 32 bits, of which the first few are the same in all."""
    samples, shared = np.zeros(6000 * count, complex), rng.integers(2, size=header)
    for first in range(1000, len(samples), 6000):
        burst = keyed_bits(rng, modulation, np.r_[shared, rng.integers(2, size=32 - header)])
        samples[first + rng.integers(jitter) :][: len(burst)] = burst * 1j ** rng.uniform(0, 4)
    return in_noise(rng, samples, snr_db), 4e6


def clipped_bursts(rng):
    samples, rate = bursts(rng, "BPSK", snr_db=30)
    return (5 * samples).view(float).clip(-1, 1).view(complex), rate


def transponders(rng, gap):
    """Mode S: 56 or 112 bits by pulse position at 1 Mb/s, from near and far, at 2 MS/s."""
    parts = []
    for _ in range(60_000 // (gap + 200)):
        bits = rng.integers(2, size=rng.choice([56, 112]))
        chips = np.r_[1, 0, 1, 0, 0, 0, 0, 1, 0, 1, np.zeros(6), np.c_[bits, 1 - bits].ravel()]
        sampled = signal.resample_poly(np.pad(chips.repeat(8), (rng.integers(8), 16)), 1, 8)
        gain = 10 ** rng.uniform(-0.6, 0) * np.exp(2j * np.pi * rng.random())
        parts += [np.zeros(40 + int(rng.exponential(gap))), gain * sampled]
    return in_noise(rng, np.concatenate(parts), 33), 2e6


LINKS = {
    "synchronisation": cell,
    "pulse position": partial(sensor, chips=([1, 0, 0, 0], [1] + 7 * [0]), width=120),
    "pulse width": partial(sensor, chips=([1, 0, 0, 0], [1, 1, 1, 0]), width=90),
    "Manchester": partial(sensor, chips=([1, 0], [0, 1]), width=125),
    "short keying": partial(sensor, chips=([1, 0, 0], [1, 0, 0, 0, 0, 0]), width=25),
    "long keying": partial(sensor, chips=([1, 0, 0, 0], [1, 1, 1, 0]), width=300, rate=1e6),
    "clipped keying": partial(remote, width=150, overdrive=4, carrier=0.1),
    "long clipped keying": partial(remote, width=300, overdrive=30, carrier=-0.001, leak=0.01),
    "FSK bursts": partial(bursts, modulation="FSK"),
    "two FSK bursts": partial(bursts, modulation="FSK", count=2, snr_db=35),
    "BPSK bursts with one header": partial(bursts, modulation="BPSK", header=20),
    "a carrier, then QPSK, in time slots": partial(bursts, modulation="QPSK", jitter=1),
    "clipped bursts": clipped_bursts,
    "busy Mode S": partial(transponders, gap=100),
    "quiet Mode S": partial(transponders, gap=3000),
}


@pytest.mark.parametrize("name", LINKS)
def test_a_link_s_own_bursts_stay(name):
    samples, rate = LINKS[name](np.random.default_rng(0))
    cleaned = coexist.clean(samples, rate)
    assert np.array_equal(cleaned.samples, samples) and not cleaned.pulses and not cleaned.radars


@pytest.mark.parametrize(
    ("name", "reason"), [("synchronisation", link.AS_LOUD), ("pulse position", link.KEYED)]
)
def test_what_is_kept_has_its_reason_and_can_be_removed_anyway(name, reason):
    samples, rate = LINKS[name](np.random.default_rng(0))
    kept = coexist.clean(samples, rate).kept
    assert {burst.reason for burst in kept} == {reason}
    left = coexist.clean(samples, rate, remove="all").samples
    spans = np.concatenate([burst.start + np.arange(burst.length) for burst in kept])
    assert np.linalg.norm(left[spans]) < 0.3 * np.linalg.norm(samples[spans])


@pytest.mark.parametrize("kind", ["barker", "6-10 us"])
@pytest.mark.parametrize(
    "name", ["synchronisation", "pulse position", "busy Mode S", "FSK bursts", "a carrier"]
)
def test_a_radar_above_such_a_link_falls_and_the_link_stays(name, kind):
    rng = np.random.default_rng(1)
    samples, rate = LINKS[name](rng) if name in LINKS else (in_noise(rng, np.ones(60_000)), 2e6)
    radar, spans = pulse_train(
        rng, pulse(kind, rng), len(samples), start=900.3, intervals=[230e-6], power_db=15
    )
    with nullcontext() if name in LINKS else pytest.warns(UserWarning, match="own carrier"):
        cleaned = coexist.clean(samples + radar, rate)
    assert len(cleaned.pulses) == len(spans) and len(cleaned.radars) == 1
    assert np.linalg.norm(cleaned.samples - samples) < 10 ** (-22 / 20) * np.linalg.norm(radar)
    away = np.convolve(np.abs(radar), np.ones(301), "same") == 0
    assert np.array_equal(cleaned.samples[away], (samples + radar)[away])


def test_bursts_of_data_are_told_before_any_is_fitted(monkeypatch):
    monkeypatch.setattr(shape, "outlines", None)
    kept = coexist.clean(*bursts(np.random.default_rng(0), "FSK", count=20)).kept
    assert [burst.reason for burst in kept] == 20 * [link.MODULATED]


def test_a_few_spikes_are_fitted_and_speak_for_the_rest(monkeypatch):
    rng, tried, outlines = np.random.default_rng(0), [], shape.outlines
    monkeypatch.setattr(shape, "outlines", lambda *given: tried.append(1) or outlines(*given))
    samples = complex_normal(rng, 40_000)
    for first in np.cumsum(rng.integers(100, 400, size=100)):
        samples[first : first + 6] += 12 * np.exp(-np.arange(6) * (0.4 + 0.9j))
    cleaned = coexist.clean(samples, 1.6e6)
    assert len(cleaned.kept) > 50 and not cleaned.pulses and len(tried) < 20


def test_a_beacon_is_removed_with_a_warning():
    samples, rate = bursts(np.random.default_rng(0), "FSK", header=32)
    with pytest.warns(UserWarning, match="all that stood above the noise has been removed"):
        cleaned = coexist.clean(samples, rate)
    assert cleaned.bare and len(cleaned.pulses) == 8


def test_unlike_codes_on_a_link_that_never_pauses_are_a_radar_s():
    rng = np.random.default_rng(0)
    samples, rate = bursts(rng, "BPSK", count=6, snr_db=80)
    ofdm = continuous_ofdm(rng, len(samples)) / 10
    cleaned = coexist.clean(samples + ofdm, rate)
    assert len(cleaned.pulses) == 6 and not cleaned.bare


@pytest.mark.parametrize("intervals", [[100e-6], [90e-6, 130e-6, 110e-6]])
def test_a_busy_radar_alone_is_not_taken_for_keying(intervals):
    rng = np.random.default_rng(0)
    radar, spans = pulse_train(rng, pulse("11-20 us", rng), 40_000, start=500, intervals=intervals)
    cleaned = coexist.clean(radar + complex_normal(rng, len(radar)), 20e6)
    assert len(cleaned.pulses) == len(spans) and not cleaned.kept


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
@pytest.mark.parametrize("length", [56, 280])
@pytest.mark.parametrize("seed", range(15, 25))
def test_weak_pulses_on_a_few_preambles_do_not_make_every_preamble_a_pulse(seed, length):
    samples, sent = wifi_traffic(rng := np.random.default_rng(seed), 1.5e-3, length=28)
    hit = sent[2:20:6]
    for packet in hit:
        start, size = packet.span.start + rng.integers(130), rng.uniform(1.7, 2.1)
        samples[start:][:length] += size * np.exp(
            0.9j * np.arange(length) + 2j * np.pi * rng.random()
        )
    cleaned = coexist.clean(samples, 20e6).samples
    spared = [packet.span for packet in sent if packet not in hit]
    assert all(np.array_equal(cleaned[span], samples[span]) for span in spared)


@pytest.mark.parametrize("count", [9, 300, 1500, 4000])
def test_a_dc_offset_is_no_radar_however_short_the_recording(count):
    samples = 2 - 1j + 0.1 * complex_normal(np.random.default_rng(0), count)
    cleaned = coexist.clean(samples, 20e6, remove="all")
    assert not cleaned.pulses and not cleaned.kept
