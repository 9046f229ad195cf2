"""One radar in a frame: its pulses, and the waveform learned from them.

The matched filter, the fit of each pulse and their average are those of `coexist.pulses`. What is
added here is how far to believe that average, and what it predicts of each pulse without it.
"""

from functools import lru_cache

import numpy as np
from scipy import fft, ndimage

from coexist.frames._link import loudness
from coexist.model.operators import parabola_peak
from coexist.pulses.search import correlate
from coexist.pulses.waveform import SILENT, TINY, Copies, local_power, power, sampled

# A match needs this log-likelihood, which noise has once in 100 usual frames.
_LEAST_MATCH = 13.0
#: The log-likelihood that each pulse pays for its time and its gain.
PULSE_COST = 10.0
# Coloured noise matches more easily than white, which is allowed for up to this factor. A higher
# level is more likely the sidelobes of a long plain pulse.
_MOST_COLOUR = 3.0
#: A match with under this share of the usual pulse's power is a sidelobe or an echo.
WEAKEST = 0.02
# With fewer pulses than this, their delays cannot tell a frequency from its alias beyond the band.
_LEAST_FOR_ALIASES = 5
# A waveform's window is this many intervals between pulses, so that the windows overlap.
_WINDOW = 1.5
# The average is judged in bands this many to the sample rate, since a chirp or a ringing tail fills
# only one at a time.
_BANDS = 8
# Its power in a band is measured over this many samples, five times what the band resolves.
_PATCH = 40
# A patch is kept from this many times its noise, which noise alone reaches once in 200.
_AUDIBLE = 2.5
# A pulse is taken to decide at most this share of its own estimate. More magnifies small errors.
_MOST_LEVERAGE = 0.5
# A waveform is learned again while that gains this much log-likelihood a sample.
_WORTH_REPEATING = 0.1
# But at most this often in a round.
_MOST_REPEATS = 6


class Air:
    """A frame's time, with room at both ends for pulses that the frame cuts.

    Attributes:
        level: The power that the link leaves in each sample's block.
        usual: The power that it leaves in the sample itself.
    """

    level: np.ndarray
    usual: np.ndarray

    def __init__(self, length: int, fft_size: int) -> None:
        self.margin = max(3 * fft_size, 256)
        self.inside = slice(self.margin, self.margin + length)
        self.recorded = np.pad(np.ones(length, "f4"), self.margin)

    def padded(self, values: np.ndarray, fill: float = 0) -> np.ndarray:
        """Add the room, and go to single precision, in which `coexist.pulses` works."""
        padded = np.full(len(self.recorded), fill, "c8" if np.iscomplexobj(values) else "f4")
        padded[self.inside] = values
        return padded

    def noise(self, left: np.ndarray) -> np.ndarray:
        """Return each sample's noise: the usual, or more where more is `left`."""
        ratios = loudness(left, self.usual)
        some = np.sort(ratios[self.inside][::13])
        fallen = np.clip(1.2 * some[len(some) // 2], 1e-6, 1)  # since the link last looked
        return np.maximum(self.level * ratios, self.usual * fallen) / (self.recorded + 1e-9)


@lru_cache(16)
def _bands(size: int) -> np.ndarray:
    """Return overlapping filters for a waveform's spectrum, one a row, which sum to 1."""
    offsets = fft.fftfreq(2 * size, 0.5 / _BANDS) - np.arange(2 * _BANDS)[:, None]
    offsets = np.clip((offsets + _BANDS) % (2 * _BANDS) - _BANDS, -1, 1)
    return (np.cos(np.pi / 2 * offsets) ** 2).astype("f4")


class Train:
    """A radar. Its methods take `own`, the samples less the link and the other radars.

    Attributes:
        waveform: At two points a sample, as in `coexist.pulses.waveform`.
        copies: Its pulses.
        samples: Their sum, as fitted.
        predicted: Their sum, each as the others predict it.
    """

    copies: Copies

    def __init__(self, waveform: np.ndarray, air: Air) -> None:
        self.waveform, self.air = waveform, air
        self.samples = self.predicted = np.zeros(len(air.recorded), "c8")
        self._free: np.ndarray | float = 1.0  # one less each sample's leverage
        self._evidence, self._lessons = 0.0, 0

    def _extent(self) -> tuple[int, int]:
        """Return the first and last samples of the waveform's main part."""
        levels = local_power(self.waveform[::2])
        runs = np.cumsum(levels < WEAKEST / 2 * levels.max())
        energy = np.cumsum(power(self.waveform[::2]) * (runs == runs[levels.argmax()]))
        first, last = np.searchsorted(energy, np.array([0.03, 0.97]) * energy[-1])
        return max(first - 2, 0), min(last + 2, len(energy) - 1)

    def matches(self, own: np.ndarray, energies: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return where the waveform starts, and how likely each match is.

        A match is judged by the share that it explains of the running sum of `energies`.
        """
        first, last = self._extent()
        halves = sampled(self.waveform, np.array([0, 0.5]))[0][:, first : last + 1]
        length, inside = halves.shape[1], self.air.inside
        start, stop = inside.start - length + 2, inside.stop + length - 2
        explained = np.stack([correlate(own[start:stop], half) for half in halves], axis=1)
        # Where the frame cuts a pulse, only the samples inside it count.
        places = np.arange(start, stop - length + 1)
        low, high = (np.clip(end - places, 0, length) for end in (inside.start, inside.stop))
        running = np.r_[0, np.cumsum(power(halves).mean(axis=0))]
        seen = np.maximum((running[high] - running[low]) / running[-1], 1e-3)
        there = (energies[places + length] - energies[places] + TINY) * seen
        shares = np.minimum(explained / there[:, None], 0.999).astype("f4")
        colour = np.clip(length * np.median(shares[::3, 0]) / np.log(2), 1, _MOST_COLOUR)
        scores = (((1 + low - high) / colour)[:, None] * np.log1p(-shares)).ravel()

        heights = np.sqrt(explained.ravel()) * (scores > _LEAST_MATCH)
        highest = ndimage.maximum_filter1d(heights, 7 * length // 2 | 1)
        tops = 1 + np.flatnonzero(((heights > 0) & (heights == highest))[1:-1])
        gains = power(heights[tops] / seen[tops // 2])
        if tops.size:
            strong = power(heights[tops]) > WEAKEST * power(heights.max())
            tops = tops[gains > WEAKEST * np.median(gains[strong])]
        before, top, after = np.sqrt(explained.ravel()[tops + np.c_[[-1, 0, 1]]], dtype=float)
        top = np.nextafter(np.maximum(top, np.maximum(before, after)), np.inf)
        return (tops + parabola_peak(before, top, after)[0]) / 2 + start - first, scores[tops]

    def search(self, own: np.ndarray) -> bool:
        """Find the pulses afresh, and return whether there are two or more."""
        times = self.matches(own, np.r_[0, np.cumsum(power(own), dtype=float)])[0]
        if len(times) < 2:
            return False
        if self._lessons:  # a fitted time is more exact than a filter's peak
            known = self.copies.times
            nearest = known[np.searchsorted((known[1:] + known[:-1]) / 2, times)]
            times = np.where(np.abs(nearest - times) < 1, nearest, times)
        times = times + self._recentre(float(np.median(np.diff(times))))
        size = len(self.waveform) // 2
        if len(times := times[(times > 0) & (times < len(own) - size - 1)]) < 2:
            return False
        self.copies = Copies.at(times, size, own, np.zeros(len(own), bool))
        self._places = self.copies.firsts[:, None] + np.arange(size)
        self.copies.noise = self._noise(own)
        return self._fit()

    def _recentre(self, interval: float) -> int:
        """Put the waveform in the middle of its window, and return how far its start moved."""
        first, last = self._extent()
        wanted = min(_WINDOW * max(interval, last - first), self.air.margin - 16)
        size = fft.next_fast_len(int(wanted))
        shift = (first + last - size) // 2
        if max(abs(size - len(self.waveform) // 2), abs(shift)) <= size / 10:
            size, shift = len(self.waveform) // 2, 0
        room = 2 * (size + abs(shift))
        self.waveform = np.pad(self.waveform, room)[room + 2 * shift :][: 2 * size]
        # It fades out at both ends, since a cut in a ringing tail would splash over the whole band.
        flat = np.clip([first - shift, last - shift], [1, 3 * size / 4], [size / 4, size - 1])
        ramps = np.interp(np.arange(2 * size) / 2, [0, *flat, size], [0, 1, 1, 0])
        self._taper = np.sin(np.pi / 2 * ramps) ** 2
        return shift

    def study(self, own: np.ndarray) -> bool:
        """Learn until that gains little. Return whether the pulses predict each other."""
        air = self.air
        floor = 0.03 * air.level[air.inside]  # what one lucky stretch can gain is bounded
        without = np.log(local_power(own[air.inside], 13) + floor).sum()
        for _ in range(_MOST_REPEATS):
            if not self.learn(own):
                return False
            missed = local_power((own - self.predicted)[air.inside], 13)
            before, self._evidence = self._evidence, without - np.log(missed + floor).sum()
            if self._evidence - before < _WORTH_REPEATING * len(floor):
                break
        return self._evidence > PULSE_COST * len(self.copies)

    def learn(self, own: np.ndarray) -> bool:
        """Average the pulses, keep what stands above the noise, and fit the pulses again."""
        copies, size = self.copies, len(self.waveform) // 2
        copies.noise = self._noise(own)
        copies.observed = (own - self.samples)[self._places] + copies.fitted
        aliases = self._lessons > 0 and len(copies) >= _LEAST_FOR_ALIASES
        mean, doubt = copies.average(self.waveform, None)
        bands = _bands(size)
        spectrum = fft.fft(mean.astype("c8"))
        if not aliases:
            spectrum[(size + 1) // 2 : size + (size + 1) // 2] = 0
        parts = fft.ifft(bands * spectrum)
        noise = ndimage.uniform_filter1d(doubt, _PATCH).repeat(2) * (2 * np.mean(bands[0] ** 2))
        kept = np.maximum(1 - _AUDIBLE * noise / (local_power(parts, 2 * _PATCH + 1) + TINY), 0)
        kept *= self._taper
        self.waveform, self._lessons = (kept * parts).sum(axis=0), self._lessons + 1
        if not (power(self.waveform).max() > SILENT and self._fit()):
            return False
        unknowns = np.minimum(2 * kept.mean(axis=0)[::2], 1 + aliases)  # for each sample
        leverage = self._laid(unknowns * doubt * power(copies.gains)[:, None] / copies.noise)
        self._free = 1 - np.minimum(leverage, _MOST_LEVERAGE)
        self.predicted = own - (own - self.samples) / self._free
        return True

    def _noise(self, own: np.ndarray) -> np.ndarray:
        return self.air.noise((own - self.samples) / np.sqrt(self._free))[self._places]

    def _fit(self) -> bool:
        noise = self.copies.noise
        self.copies.fit(self.waveform, 0.0, 0.0)
        self.copies.noise, self.samples = noise, self._laid(self.copies.fitted)
        return bool(np.all(power(self.copies.gains) > 0))

    def _laid(self, rows: np.ndarray) -> np.ndarray:
        """Add one row for each pulse into the frame's time."""
        total = np.zeros(len(self.samples), rows.dtype)
        np.add.at(total, self._places.ravel(), rows.ravel())
        return total * self.air.recorded
