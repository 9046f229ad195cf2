"""One radar: its pulses, and the waveform learned from them."""

import numpy as np
from scipy import fft, ndimage

from coexist.pulses import shape
from coexist.pulses.regression import regress
from coexist.pulses.waveform import Copies, gathered, local_power, power, sampled

# An average whose error is this far below the link's power gains nothing from being described.
PRECISE = 1 / 300
# The terms are not asked to follow a pulse more closely than this share of its power.
CLOSEST = 2e-5
# What the terms leave is kept where its power is more than this many times its noise.
REAL_DETAIL = 2.0
# The waveform ends where its power falls below this share, or below this many times its noise.
FAINT, AUDIBLE = 1e-5, 4.0
# The waveform is learned from this many pulses. Only in a link that is never quiet would more help,
# and there the terms make up for them.
ENOUGH = 32
DF=2.0;EXTRA=2


class Train:
    """A radar's pulses. It starts from one burst, which is the first guess at its waveform.

    Attributes:
        copies: Its pulses in the present piece of the recording.
        earlier: The last of its pulses in earlier pieces, which still teach the waveform.
        waveform: At two points a sample, in a window that leaves room for slopes and echoes.
        outline: The waveform's edges, carrier and code.
        doubt: The variance of the waveform's error at each sample.
        precise: Whether that error is negligible beside the link.
    """

    def __init__(self, samples: np.ndarray, spoilt: np.ndarray, burst: slice, room: int) -> None:
        length = burst.stop - burst.start
        around = samples[burst.start - room - length // 8 : burst.stop + room + length // 8]
        first = shape.outline(around.astype(complex), slice(room + length // 8, room + length // 8 + length))
        # A sweep that fills the band goes on outside it, and its true ends splash back in.
        spare = length * 5 // 4 if np.ptp(first.frequency(first.edges)) > 0.85 else length // 8
        lead = room // 2 + spare
        self.size = fft.next_fast_len(lead + length + room + spare)
        self.copies = Copies.at(np.array([burst.start - lead], float), self.size, samples, spoilt)
        self.earlier = self.copies[:0]
        self.outline = first.delayed(lead - room - length // 8)
        window = self.copies.observed[0]
        start, stop = self.outline.edges[[0, -1]]
        inside = np.abs(np.arange(self.size) - (start + stop) / 2) < (stop - start) / 2 + 2
        self.waveform = gathered((window * inside)[None], np.zeros(1), self._carrier())
        self.doubt, self.precise = np.zeros(self.size), False

    @property
    def core(self) -> slice:
        """The samples of the window between the pulse's edges."""
        start, stop = np.ceil(self.outline.edges[[0, -1]]).astype(int).clip(0, self.size).tolist()
        return slice(start, stop)

    @property
    def support(self) -> slice:
        """The samples of the window that subtracting a pulse changes."""
        (points,) = self.waveform.nonzero()
        return slice(max(points[0] // 2 - 2, 0), min(points[-1] // 2 + 4, self.size))

    @property
    def level(self) -> float:
        """The waveform's mean power between its edges."""
        return float(power(self.waveform[::2][self.core]).mean())

    def terms(self, row: int) -> tuple[int, np.ndarray]:
        """Return the first sample of one pulse, and the terms that can correct its estimate.

        The first term is the estimate itself. A precise waveform needs only a gain, a delay and an
        offset; any other needs the terms of its outline too.
        """
        copy, support = self.copies[row : row + 1], self.support
        if not self.precise:
            start, stop = support.start, support.stop
            start = max(min(start, self.core.start - shape.EARLIEST), 0)
            support = slice(start, min(max(stop, self.core.stop + shape.LATEST_ECHO), self.size))
        fitted, clock = np.zeros(self.size, complex), np.arange(self.size) - self.size / 2
        fitted[self.support] = copy.fitted[0, self.support]
        columns = [fitted, sampled(self.waveform, copy.delays)[1][0], fitted * clock]
        if not self.precise:
            columns += list(self.outline.delayed(copy.delays[0]).terms(self.size).T)
        return int(copy.firsts[0] + support.start), np.transpose(columns)[support]

    def learn(self, floor: float, rounds: int) -> None:
        """Alternate between fitting the pulses and averaging them; `floor` is the least noise."""
        strongest = np.argsort(-power(self.copies.gains), kind="stable")[:ENOUGH]
        teachers = (self.copies[strongest] + self.earlier)[:ENOUGH]
        powers, leverage = None, 0.0
        if not self.doubt.any():  # the first guess holds the data of the pulse it was cut from
            teachers.fit(self.waveform, 0.0, floor)
            teachers.noise[:] = teachers.noise[:, self.core].mean() + floor
            self.waveform, _ = teachers.average(self.waveform, self._carrier())
            self.doubt[:] = self.level * (1 - self.outline.share) * (len(teachers) == 1)
        for left in range(rounds + EXTRA * (rounds > 2), 0, -1):
            teachers.fit(self.waveform, self.doubt * min(1, DF / len(teachers)) , floor)
            mean, noise = teachers.average(self.waveform, self._carrier())
            link = np.median(teachers.noise.max(axis=1) / power(teachers.gains)) / 2
            self.precise = bool(noise[self.core].max() < PRECISE * link)
            described = np.zeros_like(mean)
            if left <= 2 and powers is None:
                self.outline = shape.outline(mean[::2], self.core)
            if left <= 2 and not self.precise:
                # Two points a sample hold each sample's noise twice.
                weights = 0.5 / teachers.crowding() / (noise.repeat(2) + CLOSEST * self.level)
                fit = regress(self.outline.terms(self.size, 2), mean, weights)
                described, powers = mean - fit.residual, fit.powers
                leverage = ndimage.uniform_filter1d(fit.leverage, 49)[::2] * 2
            if left <= 2:
                self._keep(mean, noise, described)
                self.doubt = np.maximum(self.doubt, np.minimum(leverage, 1) * noise)
            else:
                self.waveform, self.doubt = mean, noise
        if len(self.copies) <= ENOUGH:
            self.copies = teachers[: len(self.copies)]

    def _carrier(self) -> np.ndarray:
        return self.outline.frequency(np.arange(2 * self.size) / 2)

    def _keep(self, mean: np.ndarray, noise: np.ndarray, described: np.ndarray) -> None:
        """Add to the description whatever else stands clear of the noise, and trim the ends."""
        detail = local_power(mean - described, 49) + 1e-30
        blur = ndimage.uniform_filter1d(noise, 25).repeat(2)
        share = np.maximum(1 - REAL_DETAIL * blur / detail, 0)
        waveform = described + share * (mean - described)
        if power(waveform[::2][self.core]).mean() < 0.25 * power(mean[::2][self.core]).mean():
            waveform = mean  # nearly every sample was clipped
        heard = local_power(waveform, 9) > np.maximum(FAINT * self.level, AUDIBLE * blur * share)
        heard[2 * self.core.start : 2 * self.core.stop] = True
        runs, _ = ndimage.label(ndimage.maximum_filter1d(heard, 17) | (share > 0.9))
        (kept,) = np.nonzero((runs == runs[2 * self.core.start]) | (heard & (share > 0.5)))
        waveform[: kept[0]] = waveform[kept[-1] + 1 :] = 0
        self.waveform, self.doubt = waveform, share[::2] * noise + 1e-30
