"""One radar: its pulses, and the waveform learned from them."""

import numpy as np
from scipy import fft, ndimage

from coexist.pulses import shape
from coexist.pulses.regression import regress
from coexist.pulses.waveform import SMOOTHING, Copies, gathered, local_power, power, sampled

# An average whose error is this far below the link's power gains nothing from being described.
PRECISE = 1 / 300
# The terms are not asked to follow a pulse more closely than this share of its power.
CLOSEST = 2e-5
# What the terms leave is kept where its power is more than this many times its noise.
REAL_DETAIL = 2.0
# The waveform ends where its power falls below this share, or below this many times its noise.
FAINT, AUDIBLE = 1e-5, 4.0
#: The waveform is learned from this many pulses. More would help only under a link that is never
#: quiet, and there the terms make up for them.
ENOUGH = 32
# More clipped samples than this leave a Wi-Fi symbol nothing to decode from.
MOST_SPIKES = 64


class Train:
    """A radar's pulses. The first of them is the first guess at its waveform.

    Args:
        samples: The recording.
        spoilt: Which of its samples are clipped or missing.
        outline: The first pulse, in the recording's time.
        window: Where that pulse lies, with room for its slopes and echoes.

    Attributes:
        copies: Its pulses in the present piece of the recording.
        earlier: The last of its pulses in earlier pieces, which still teach the waveform.
        waveform: At two points a sample, over a window of `size` samples.
        outline: The waveform's edges, carrier and code, in the window's time.
        doubt: The variance of the waveform's error at each sample.
        precise: Whether that error is negligible beside the link.
        active: Whether the radar repeats, and was heard in the last piece.
    """

    def __init__(
        self, samples: np.ndarray, spoilt: np.ndarray, outline: shape.Outline, window: slice
    ) -> None:
        self.size = fft.next_fast_len(window.stop - window.start)
        self.outline = outline.delayed(-window.start)
        first = Copies.at(np.array([window.start], float), self.size, samples, spoilt)
        self.copies = self.earlier = first[:0]
        guess, span = np.zeros(self.size, complex), self.around(SMOOTHING, SMOOTHING)
        guess[span] = first.observed[0, span]
        self.waveform = gathered(guess[None], np.zeros(1), self._carrier())
        self.doubt, self.precise, self.active = np.zeros(self.size), False, False

    def around(self, before: int, after: int) -> slice:
        """Return the window's samples from this many before the pulse to this many after it."""
        start, stop = np.ceil(self.outline.edges[[0, -1]]).astype(int).tolist()
        return slice(max(start - before, 0), min(stop + after, self.size))

    @property
    def core(self) -> slice:
        """The window's samples between the pulse's edges."""
        return self.around(0, 0)

    @property
    def support(self) -> slice:
        """The window's samples that subtracting a pulse changes."""
        (points,) = self.waveform.nonzero()
        return slice(max(int(points[0]) // 2 - 2, 0), min(int(points[-1]) // 2 + 4, self.size))

    @property
    def level(self) -> float:
        """The waveform's mean power between its edges."""
        return float(power(self.waveform[::2][self.core]).mean())

    def ruined(self, row: int) -> bool:
        """Whether one pulse is long and mostly clipped, so that little is left of the link."""
        spoilt = ~self.copies.usable[row, self.core]
        return bool(spoilt.sum() > max(MOST_SPIKES, 0.75 * spoilt.size))

    def terms(self, row: int, outlined: bool) -> tuple[int, np.ndarray]:
        """Return the first sample of one pulse, and the terms that can correct its estimate.

        The first is the estimate itself, and the next change its delay and offset. If `outlined`,
        there follow the terms of the outline, and a spike for each clipped sample.
        """
        copy, span = self.copies[row : row + 1], self.support
        fitted = np.zeros(self.size, complex)
        fitted[span] = copy.fitted[0, span]
        slope = sampled(self.waveform, copy.delays)[1][0]
        columns = np.c_[fitted, slope, fitted * (np.arange(self.size) - self.size / 2)]
        if outlined:
            wide = self.around(shape.EARLIEST, shape.LATEST_ECHO)
            span = slice(min(span.start, wide.start), max(span.stop, wide.stop))
            spikes = np.arange(self.size)[:, None] == np.flatnonzero(~copy.usable[0])[:MOST_SPIKES]
            columns = np.c_[columns, self.outline.delayed(copy.delays[0]).terms(self.size), spikes]
        return int(copy.firsts[0]) + span.start, columns[span]

    def learn(self, floor: float, averages: int) -> None:
        """Fit the pulses and average them in turn, up to this many times, then describe the result.

        `floor` is the least noise that any sample has.
        """
        strongest = np.argsort(-power(self.copies.gains), kind="stable")[:ENOUGH]
        teachers = (self.copies[strongest] + self.earlier)[:ENOUGH]
        # The first guess holds the data of the pulse that it was cut from, which so looks quiet.
        if not self.doubt.any() and len(teachers) > 1:
            level = np.median(teachers.noise[:, self.core])
            teachers.noise = np.where(teachers.usable, level, teachers.noise)
            self.waveform, _ = teachers.average(self.waveform, self._carrier())
        elif not self.doubt.any():
            air, beyond = power(teachers.observed[0]), self.around(4, shape.LATEST_ECHO)
            sides = air[: beyond.start][-32:].mean(), air[beyond.stop :][:32].mean()
            span = self.around(SMOOTHING, SMOOTHING)
            self.doubt[span] = max(*sides, self.level * (1 - self.outline.share) / 10)
        mean, noise = self._average(teachers, floor)
        for _ in range(averages * (len(teachers) > 1)):
            settled, self.waveform, self.doubt = self.precise, mean, noise
            mean, noise = self._average(teachers, floor)
            if settled:
                break
        outlines = shape.outlines(mean[::2], self.core)
        self.outline = outlines[0]
        if self.precise:
            self._keep(mean, noise, np.zeros_like(mean), 0.0)
        else:
            choices = [(outline, outline.terms(self.size, 2)) for outline in outlines]
            for again in (False, True):  # the first description shows better where the air is quiet
                mean, noise = self._average(teachers, floor) if again else (mean, noise)
                # Two points a sample hold each sample's noise twice.
                density = 2 * teachers.crowding() * (noise.repeat(2) + CLOSEST * self.level)
                fits = [regress(terms, mean, 1 / density) for _, terms in choices]
                best = int(np.argmax([fit.evidence for fit in fits]))
                fit, choices, self.outline = fits[best], [choices[best]], choices[best][0]
                leverage = 2 * ndimage.uniform_filter1d(fit.leverage, 2 * SMOOTHING)[::2]
                self._keep(mean, noise, mean - fit.residual, leverage, len(teachers) == 1)
        if len(self.copies) <= ENOUGH:
            self.copies = teachers[: len(self.copies)]

    def close(self, cut: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """End a piece at this sample. Return the times, offsets and gains of the pulses before."""
        copies, order = self.copies, np.argsort(self.copies.firsts)
        order = order[copies.firsts[order] + self.support.start < cut]
        self.earlier = (copies[order[::-1][:ENOUGH]] + self.earlier)[:ENOUGH]
        self.copies, self.active = copies[order[:0]], len(order) > 0 and len(self.earlier) > 1
        return copies.times[order], copies.offsets[order], copies.gains[order]

    def _carrier(self) -> np.ndarray:
        return self.outline.frequency(np.arange(2 * self.size) / 2)

    def _average(self, teachers: Copies, floor: float) -> tuple[np.ndarray, np.ndarray]:
        # The waveform's doubt keeps one of few pulses from being taken for silent air and copied.
        # Among many that cannot happen, and it would only slow the search for the quiet ones.
        teachers.fit(self.waveform, self.doubt * min(2 / len(teachers), 1), floor)
        mean, noise = teachers.average(self.waveform, self._carrier())
        link = np.median((teachers.noise * teachers.usable).max(axis=1) / power(teachers.gains)) / 2
        self.precise = bool(noise[self.core].max() < PRECISE * link)
        return mean, noise

    def _keep(
        self,
        mean: np.ndarray,
        noise: np.ndarray,
        described: np.ndarray,
        leverage: np.ndarray | float,
        lone: bool = False,
    ) -> None:
        """Add to the description whatever else stands clear of the noise, and trim the ends.

        Nothing is added for a `lone` pulse, where it may be a packet that lies wholly under it.
        """
        detail = local_power(mean - described, 2 * SMOOTHING) + 1e-30
        blur = ndimage.uniform_filter1d(noise, SMOOTHING).repeat(2)
        share = np.maximum(1 - REAL_DETAIL * blur / detail, 0) * (not lone)
        waveform, core = described + share * (mean - described), self.core
        if power(waveform[::2][core]).mean() < 0.25 * power(mean[::2][core]).mean():
            waveform = mean.copy()  # nearly every sample was clipped
        heard = local_power(waveform, 9) > np.maximum(FAINT * self.level, AUDIBLE * blur * share)
        heard[2 * core.start : 2 * core.stop] = True
        runs, _ = ndimage.label(ndimage.maximum_filter1d(heard, 17) | (share > 0.9))
        (kept,) = np.nonzero((runs == runs[2 * core.start]) | (heard & (share > 0.5)))
        waveform[: kept[0]] = waveform[kept[-1] + 1 :] = 0
        self.waveform = waveform
        self.doubt = np.minimum(np.maximum(share[::2], leverage), 1) * noise + 1e-30
