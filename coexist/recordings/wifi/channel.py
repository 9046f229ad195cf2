"""Bring one channel of a recording to 0 Hz and 64 samples an FFT, and take it back."""

from fractions import Fraction

import numpy as np
from scipy import fft, ndimage, signal

from coexist.pulses.waveform import phasors, power
from coexist.recordings.wifi import frames
from coexist.recordings.wifi.standard import SAMPLE_RATE

#: In Hz. 802.11p's narrow channels are 802.11a's with the clock at a half or a quarter.
WIDTHS = (20e6, 10e6, 5e6)
FILLED = 0.83  # the share of a channel that its 53 subcarriers fill
NEEDED = 0.85  # the share that must be recorded, which leaves a filter some room
OFFSET_STEP = 0.5e6  # Hz between suggested offsets, since a preamble may be 625 kHz off
RESOLUTION = 62.5e3  # Hz in a bin of the spectrum that they are read from: an eighth of that


class Channel:
    """A channel `width` Hz wide and `offset` Hz from the centre; `ratio` is its rate to theirs."""

    def __init__(self, sample_rate: float, offset: float, width: float) -> None:
        self.width, self._turn = width, offset / sample_rate
        # What this fraction misses is far less than a station's own clock may be out by.
        fractions = (Fraction(width / sample_rate).limit_denominator(10**n) for n in range(8))
        self.ratio = next(f for f in fractions if abs(f * sample_rate / width - 1) < 2e-6)
        most = max(self.ratio.numerator, self.ratio.denominator)
        self._filter = signal.firwin(32 * most + 1, 0.999 / most, window=("kaiser", 7)).astype("f4")

    def tuned(self, samples: np.ndarray, first: int = 0) -> np.ndarray:
        """Return the channel within samples, or columns of them, that start at sample `first`."""
        return self._resampled(self._shifted(samples, first, -self._turn), self.ratio)

    def untuned(self, samples: np.ndarray) -> np.ndarray:
        """Return the channel's samples at the recording's rate and centre."""
        return self._shifted(self._resampled(samples, 1 / self.ratio), 0, self._turn)

    def mbps(self, nominal: int) -> float:
        """Return the rate of a frame that would have this one in a 20 MHz channel."""
        return nominal if self.width == SAMPLE_RATE else nominal * self.width / SAMPLE_RATE

    def is_used(self, samples: np.ndarray) -> bool:
        """Return whether the channel holds a packet, or a frame of a later standard."""
        return any(f.data or (f.header and f.foreign) for f in frames.receive(self.tuned(samples)))

    @staticmethod
    def _shifted(samples: np.ndarray, first: int, turn: float) -> np.ndarray:
        if not turn:
            return samples
        return (samples.T * phasors(turn * np.arange(first, first + len(samples)) % 1)).T

    def _resampled(self, samples: np.ndarray, ratio: Fraction) -> np.ndarray:
        if ratio == 1:
            return samples
        return signal.resample_poly(samples, *ratio.as_integer_ratio(), window=self._filter)


def fitting(sample_rate: float, offset: float) -> list[Channel]:
    """Return the channels at this offset that lie within the recording, the widest first."""
    widths = [width for width in WIDTHS if NEEDED * width + 2 * abs(offset) <= sample_rate]
    if not widths:
        where = f"at an offset of {offset:g} Hz, " * bool(offset)
        raise ValueError(
            f"{where}Wi-Fi needs a sample rate of {_least_rate(offset)} or more, and 802.11p's "
            f"narrowest channel {_least_rate(offset, WIDTHS[-1])}; got {sample_rate / 1e6:g}e6"
        )
    return [Channel(sample_rate, offset, width) for width in widths]


def _least_rate(offset: float, width: float = SAMPLE_RATE) -> str:
    return f"{(NEEDED * width + 2 * abs(offset)) / 1e6:g}e6"


def advice(samples: np.ndarray, sample_rate: float, offset: float) -> str:
    """Say why no packet was read at this offset, or return "" if the samples do not show it."""
    room = (sample_rate - NEEDED * SAMPLE_RATE) / 2
    best = _likeliest(samples, sample_rate, room) if room >= 0 else offset
    if abs(best - offset) >= OFFSET_STEP and fitting(sample_rate, best)[0].is_used(samples):
        value = f"{best / 1e6:g}e6"
        return (
            f"there is a 20 MHz Wi-Fi channel {best / 1e6:+g} MHz from the centre; "
            f"pass channel_offset={value}, or --channel-offset={value}"
        )
    if abs(offset) > room:
        return (
            "only 802.11p's narrow channels were sought, since a 20 MHz channel needs a sample "
            f"rate of {_least_rate(offset)} or more"
        )
    return ""


def _likeliest(samples: np.ndarray, sample_rate: float, room: float) -> float:
    """Return the offset, up to `room`, at which the spectrum falls at both edges of a channel."""
    size = round(sample_rate / RESOLUTION)
    blocks = np.pad(samples, (0, -len(samples) % size)).reshape(-1, size)
    levels = np.log(power(fft.fft(blocks * np.hanning(size).astype("f4"))).mean(axis=0) + 1e-30)
    levels = ndimage.median_filter(levels, 9, mode="wrap")  # ignores tones
    offsets = OFFSET_STEP * np.arange(-(room // OFFSET_STEP), room // OFFSET_STEP + 1)
    sides = np.outer([-1, 1], FILLED * SAMPLE_RATE / 2 + np.linspace(-1e6, 1e6, 16))
    bins = np.round((offsets[:, None, None] + sides) / RESOLUTION).astype(int)
    inside, beyond = np.split(levels.take(bins, mode="wrap"), 2, axis=2)
    return float(offsets[(inside - beyond).mean(axis=2).min(axis=1).argmax()])
