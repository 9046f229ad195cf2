"""What `coexist.clean` leaves in gets a warning that says what was seen, and a link gets none."""

import re

import numpy as np
import pytest
from scipy import signal

import coexist
from coexist.paper.scenario import complex_normal
from coexist.recordings.iq.summary import Summary
from coexist.recordings.simulated import continuous_ofdm, wifi_traffic

RATE, COUNT = 10e6, 30_000
TIME = np.arange(COUNT)


def swept(period, band, course=lambda place: place, jitter=0.0):
    """A sweep over `band` times the sample rate, of which the receiver passes its own band."""
    speeds = 1 + jitter * np.random.default_rng(1).standard_normal(COUNT // 50).repeat(200)
    frequency = band * (course(np.cumsum(speeds) / 4 / period % 1) - 0.5)
    return signal.resample_poly(np.exp(0.5j * np.pi * np.cumsum(frequency)), 1, 4)


def noise_pulses(starts, length):
    on = np.isin(TIME, np.add.outer(starts, np.arange(length)))
    return on * complex_normal(np.random.default_rng(1), COUNT)


JAMMERS = {
    "sweeps or pulses every 9.1 us": swept(91, 2.5),
    "sweeps or pulses every 5.7 us": swept(57, 0.3),
    "sweeps or pulses every 33.3 us": swept(333, 0.05, lambda place: 2 * abs(place - 0.5)),
    "sweeps or pulses every 12.0 us": swept(120, 0.9) * (abs(TIME - 20_000) < 4000),
    "sweeps or pulses every 1.8 us": (TIME % 18 < 4) * np.exp(0.3j * TIME),
    "a sweep of frequency": swept(91, 2.5, jitter=0.3),
    "or else is the link's own carrier": np.exp(0.3j * TIME),
    "regular, identical pulses of 20[0-2] us": (TIME % 5000 > 3000) * np.exp(0.3j * TIME),
    "noise-like pulses of (29|30) us": noise_pulses([900, 4000, 11_000, 19_500, 27_000], 300),
    "noise-like pulses of (19.|20.) us are still 2[0-2] dB": noise_pulses(TIME[500::6000], 2000),
}


@pytest.mark.parametrize("seen", JAMMERS)
def test_a_jammer_is_left_and_described(seen):
    samples = 10 * JAMMERS[seen] + complex_normal(np.random.default_rng(0), COUNT)
    with pytest.warns(UserWarning) as caught:
        cleaned = coexist.clean(samples, RATE)
    assert re.search(seen, " ".join(str(warning.message) for warning in caught))
    assert np.array_equal(cleaned.samples, samples)
    summary = Summary(RATE, None)
    summary.add(cleaned)
    first, *rest = summary.lines()
    assert first.startswith("Removed no pulse") and re.search(f"Warning: .*{seen}", " ".join(rest))


def test_noise_pulses_on_a_link_that_never_pauses_are_a_radar_s():
    link = continuous_ofdm(np.random.default_rng(0), COUNT)
    with pytest.warns(UserWarning, match="4 radar pulses could not be fitted"):
        coexist.clean(link + 10 * noise_pulses([900, 4000, 11_000, 27_000], 300), RATE)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("length", "busy"), [(28, 0.05), (138, 0.3), (1500, 0.5)])
def test_packets_of_one_length_are_no_noise_pulses(length, busy):
    link, sent = wifi_traffic(np.random.default_rng(0), 4e-3, length=length, busy=busy)
    assert len(sent) > 2 and not coexist.clean(link, 20e6).suspect


@pytest.mark.filterwarnings("error")
def test_symbols_with_a_comb_of_pilots_are_no_sweep():
    """Each repeats itself six times, as an idle LTE cell's do."""
    rng, cells = np.random.default_rng(0), np.zeros((28, 1024), complex)
    cells[::4, 6:600:6] = 1j ** rng.integers(4, size=(7, 99))
    symbols = 100 * np.fft.ifft(cells)
    link = np.hstack([symbols[:, -72:], symbols]).ravel()
    assert not coexist.clean(link + 0.03 * complex_normal(rng, len(link)), 15.36e6).suspect
