"""Simulated recordings: a link's samples, and radar pulses to add to them.

>>> rng = np.random.default_rng(0)
>>> link, packets = wifi_traffic(rng, 2e-3, mbps=24)
>>> radar, spans = pulse_train(rng, pulse("chirp", rng), len(link), start=5000, intervals=[1e-3])
>>> len(link), len(packets), len(spans)
(40000, 20, 2)
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import signal

from coexist.paper.scenario import complex_normal
from coexist.recordings.wifi import standard
from coexist.recordings.wifi.standard import SAMPLE_RATE
from coexist.support import checks

#: Pulses are made at this many times the sample rate, and pass a low-pass filter on the way down.
FINE = 8
FINE_RATE = FINE * SAMPLE_RATE
BARKER_13 = np.array([1, 1, 1, 1, 1, -1, -1, 1, 1, -1, 1, -1, 1])
#: Each kind's least and greatest width and interval, in microseconds. The first five are the FCC's
#: test radars for Wi-Fi (FCC 06-96, types 1 to 5, as Keysight's N7607C manual lists them).
KINDS = {
    "1 us": ((1, 1), (1428, 1428)),
    "1-5 us": ((1, 5), (150, 230)),
    "6-10 us": ((6, 10), (200, 500)),
    "11-20 us": ((11, 20), (200, 500)),
    "chirp": ((50, 100), (1000, 2000)),
    "barker": ((6.5, 26), (200, 1000)),
    "curved": ((20, 60), (500, 1500)),
}
#: Radars that are no train of strong, like pulses, with their least and greatest power in dB.
AWKWARD = {
    "long chirps": (10, 25),
    "tone": (0, 15),
    "weak": (0, 0),
    "echoes": (10, 25),
    "hopping": (10, 25),
    "fmcw": (10, 25),
}


class Sent(NamedTuple):
    """A packet in a simulated recording: its samples, its rate, and its bytes with the checksum."""

    span: slice
    mbps: int
    data: bytes


def wifi_traffic(
    rng: np.random.Generator,
    duration: float,
    *,
    mbps: int = 24,
    length: int = 138,
    busy: float = 0.7,
    snr_db: float = 32.0,
) -> tuple[np.ndarray, list[Sent]]:
    """Return `duration` seconds of 802.11a packets of unit power at 20 MS/s, and what was sent.

    Each packet is a broadcast data frame of `length` bytes, with its own carrier offset of up to
    100 kHz and its own channel: a direct path and two weak echoes. They fill `busy` of the time.
    """
    rate = standard.RATES[int(checks.choice("mbps", str(mbps), map(str, standard.RATES)))]
    length = checks.count("length", length, least=28, most=standard.MOST_BYTES)
    header = b"\x08\x00\x00\x00" + b"\xff" * 6 + b"\x02\x00\x00\x00\x00\x01" * 2 + b"\x00\x00"
    packets, sent = [], []
    for _ in range(int(duration * SAMPLE_RATE * busy) // (400 + 80 * rate.symbols(length))):
        sent.append(standard.with_checksum(header + rng.bytes(length - 28)))
        frame = standard.samples(standard.grid(sent[-1], rate, int(rng.integers(1, 128))))
        taps = np.r_[1, 0.2 * complex_normal(rng, 1), 0, 0.1 * complex_normal(rng, 1)]
        turns = rng.random() + rng.uniform(-1e5, 1e5) / SAMPLE_RATE * np.arange(len(frame) + 3)
        packets.append(np.convolve(frame, taps / np.linalg.norm(taps)) * np.exp(2j * np.pi * turns))
    samples, spans = spread(rng, packets, round(duration * SAMPLE_RATE), 10 ** (-snr_db / 10))
    return samples, [Sent(span, mbps, data) for span, data in zip(spans, sent, strict=True)]


def spread(
    rng: np.random.Generator, packets: Sequence[np.ndarray], count: int, noise_var: float
) -> tuple[np.ndarray, list[slice]]:
    """Lay packets out at random over `count` samples of noise; return those and where each lies."""
    lengths = np.array([len(packet) for packet in packets], int)
    gaps = 0.2 + rng.exponential(size=len(packets) + 1)
    starts = (np.cumsum(gaps[:-1]) / gaps.sum() * (count - lengths.sum())).astype(int)
    starts += np.cumsum(lengths) - lengths
    samples = (np.sqrt(noise_var) * complex_normal(rng, count)).astype(np.complex64)
    spans = [slice(int(start), int(start + n)) for start, n in zip(starts, lengths, strict=True)]
    for span, packet in zip(spans, packets, strict=True):
        samples[span] += packet
    return samples, spans


def continuous_ofdm(rng: np.random.Generator, count: int, snr_db: float = 30.0) -> np.ndarray:
    """Return a link of unit power that is never quiet: 600 QPSK subcarriers of 1024, like LTE."""
    cells = np.zeros((count // 1096 + 1, 1024), complex)
    cells[:, np.r_[1:301, -300:0]] = 1j ** rng.integers(4, size=(len(cells), 600))
    symbols = np.fft.ifft(cells) * 1024 / np.sqrt(600)
    link = np.hstack([symbols[:, -72:], symbols]).ravel()[:count]
    return (link + 10 ** (-snr_db / 20) * complex_normal(rng, count)).astype(np.complex64)


def pulse(kind: str, rng: np.random.Generator) -> np.ndarray:
    """Draw a pulse of one of the `KINDS` at `FINE_RATE`, with sloping edges and up to 10% droop."""
    kind = checks.choice("kind", kind, KINDS)
    count = round(rng.uniform(*KINDS[kind][0]) * 1e-6 * FINE_RATE)
    place = np.linspace(-1, 1, count)
    frequency, code = np.full(count, rng.uniform(-6e6, 6e6)), np.ones(count)
    if kind == "chirp":
        frequency = frequency / 3 + rng.choice([-1, 1]) * rng.uniform(5e6, 20e6) / 2 * place
    elif kind == "curved":
        frequency = frequency / 3 + rng.uniform(5e6, 14e6) / 2 * np.tan(1.2 * place) / np.tan(1.2)
    elif kind == "barker":
        code = BARKER_13[np.arange(count) * 13 // count]
    rise = np.ones(round(rng.uniform(30e-9, 150e-9) * FINE_RATE))
    envelope = np.convolve(code * (1 - rng.uniform(0, 0.05) * (1 + place)), rise / len(rise))
    frequency = np.pad(frequency, (len(rise) // 2, (len(rise) - 1) // 2), mode="edge")
    return envelope * np.exp(2j * np.pi * np.cumsum(frequency) / FINE_RATE)


def interval(kind: str, rng: np.random.Generator) -> float:
    """Draw the time between the pulses of one of the `KINDS`, in seconds."""
    return rng.uniform(*KINDS[checks.choice("kind", kind, KINDS)][1]) * 1e-6


def awkward(kind: str, rng: np.random.Generator, pulses: int) -> tuple[np.ndarray, float]:
    """Draw an `AWKWARD` radar: its waveforms at `FINE_RATE`, one a row, and their interval.

    - "long chirps" last 0.2 to 1 ms, and are 1 to 8 MHz wide.
    - "tone" is steady. "fmcw" sweeps 6 to 14 MHz every 100 us. Neither pauses between `pulses`.
    - "weak" is any of the `KINDS`.
    - "echoes" is too, and each pulse has three new echoes, 14 dB down and up to 1.1 us late.
    - "hopping" is a Barker code, and each pulse's carrier moves by up to 3 MHz.
    """
    kind = checks.choice("kind", kind, AWKWARD)
    if kind in ("long chirps", "tone", "fmcw"):
        seconds = rng.uniform(2e-4, 1e-3) if kind == "long chirps" else 1e-4
        band = rng.uniform(*{"long chirps": (1e6, 8e6), "tone": (0, 0), "fmcw": (6e6, 14e6)}[kind])
        sweep = rng.choice([-1, 1]) * band * np.linspace(-0.5, 0.5, round(seconds * FINE_RATE))
        frequency = rng.uniform(-1, 1) * (8e6 - band / 2) + sweep
        gap = seconds + rng.uniform(3e-4, 1e-3) * (kind == "long chirps")
        frequency = frequency if kind == "long chirps" else np.tile(frequency, pulses)
        return np.exp(2j * np.pi * np.cumsum(frequency) / FINE_RATE)[None], gap
    base = "barker" if kind == "hopping" else str(rng.choice(list(KINDS)))
    rows = pulse(base, rng)[None]
    if kind == "hopping":
        hops = rng.uniform(-3e6, 3e6, pulses) / FINE_RATE
        rows = rows * np.exp(2j * np.pi * np.outer(hops, np.arange(rows.size)))
    elif kind == "echoes":
        paths = np.eye(1, round(1.1e-6 * FINE_RATE) + 1, dtype=complex).repeat(pulses, axis=0)
        late = np.arange(pulses)[:, None], rng.integers(FINE, paths.shape[1], size=(pulses, 3))
        paths[late] = 10 ** (-14 / 20) * np.exp(2j * np.pi * rng.random((pulses, 3)))
        rows = signal.fftconvolve(rows, paths, axes=1)
    return rows, interval(base, rng)


def pulse_train(
    rng: np.random.Generator,
    waveform: np.ndarray,
    count: int,
    *,
    start: float,
    intervals: Sequence[float],
    pulses: int | None = None,
    power_db: float = 20.0,
    echoes: int = 2,
) -> tuple[np.ndarray, list[slice]]:
    """Return `count` samples that hold a radar's pulses, and where each lies.

    Each pulse has its own phase, a gain within 1 dB of the rest, and a fractional delay.

    Args:
        rng: The random generator.
        waveform: The pulse as sent, at `FINE_RATE`; or several, one a row, sent in turn.
        count: The length of the recording, at 20 MS/s.
        start: The sample at which the first pulse arrives; below 0, it is cut.
        intervals: The seconds from each pulse to the next, used in turn.
        pulses: How many to send. By default they go on to the end.
        power_db: A pulse's power after the receiver's filter.
        echoes: Each arrives 0.05 to 0.6 microseconds late and 10 to 20 dB down.
    """
    paths = np.zeros(12 * FINE + 1, complex)
    paths[0] = 1
    for _ in range(echoes):
        gain = 10 ** rng.uniform(-1, -0.5) * np.exp(2j * np.pi * rng.random())
        paths[rng.integers(FINE, len(paths))] += gain
    lead = 12  # samples of room for the filter's ringing
    lowpass = signal.firwin(20 * FINE + 1, 1 / FINE, window=("kaiser", 5))
    rows = [np.pad(np.convolve(row, paths), lead * FINE) for row in np.atleast_2d(waveform)]
    fine = np.array([np.convolve(row, lowpass, "same") for row in rows])
    powers = np.mean(np.abs(fine) ** 2, axis=0)
    (loud,) = np.nonzero(powers > 0.1 * np.quantile(powers[powers > 0.01 * powers.max()], 0.75))
    fine *= np.sqrt(10 ** (power_db / 10) / powers[loud].mean())
    spectra, frequencies = np.fft.fft(fine), np.fft.fftfreq(len(powers), 1 / FINE)

    radar, spans, time = np.zeros(count, np.complex64), list[slice](), start - loud[0] / FINE
    while time + loud[0] / FINE < count and len(spans) != pulses:
        first, spectrum = int(np.floor(time)), spectra[len(spans) % len(spectra)]
        copy = np.fft.ifft(spectrum * np.exp(-2j * np.pi * frequencies * (time - first)))[::FINE]
        copy *= 10 ** rng.uniform(-0.05, 0.05) * np.exp(2j * np.pi * rng.random())
        radar[max(first, 0) : first + len(copy)] += copy[max(-first, 0) : count - first]
        begin, end = first + loud[[0, -1]] // FINE
        spans.append(slice(max(begin, 0), min(end + 1, count)))
        time += intervals[(len(spans) - 1) % len(intervals)] * SAMPLE_RATE
    return radar, spans
