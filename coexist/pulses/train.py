"""One radar: its pulses, and the waveform learned from them."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import fft, ndimage

from coexist.pulses import shape
from coexist.pulses.regression import pursue, regress
from coexist.pulses.waveform import (
    SMOOTHING,
    TINY,
    Copies,
    crowding,
    gathered,
    local_power,
    phasors,
    power,
    sampled,
)

#: The most pulses that a waveform is learned from. More would help only under a link that is never
#: quiet, and there the terms make up for them.
MOST_TEACHERS = 32
MOST_UNDESCRIBED = 0.3  # of a pulse that its outline leaves, as two or three strong echoes do
SLOPE_SHARE = 1 / 8  # of a pulse's length is left free at each end of its window, for slow edges
NARROW = 4  # times narrower than half the band, a link is much the same all through a window
_NEGLIGIBLE_ERROR = 1 / 300  # of the link's power; such an average gains nothing from the terms
_CLOSEST_FIT = 2e-5  # of a pulse's power; the terms cannot follow it more closely
_LEAST_DETAIL = 2.0  # times its noise, for keeping what the terms leave to do more good than harm
_FAINTEST = 1e-5  # of its power, where a waveform ends: below the link, even for a pulse 40 dB up
_MOST_SPIKES = 64  # clipped samples; more leave a Wi-Fi symbol nothing to decode from
_MOST_CLIPPED = 0.75  # the share of a pulse's samples that does the same
_RIGID_TERMS = 3  # a copy's own gain, delay and offset, which are the first of its terms
_DRIFTS = np.arange(2, 12)  # half cycles over a pulse by which its gain may drift, as echoes fade
_PROBES = 4  # copies that are tried for echoes of their own; each try is slow
_LEAST_OWN_ENERGY = 25.0  # in samples of the link: what fitting the echoes would itself cost
_LEAST_OWN_SHARE = 1e-3  # of the pulse; an outline and its terms would miss more than that
_BATCH = 16  # copies that get their own terms at a time, which bounds the memory
_LEAST_TONE_SHARE = 0.9  # of a link that one tone explains, for it to be carried on under a pulse
_TONE_PADDING = 16  # of the spectrum that finds that tone, which leaves an error of -25 dB
_MOST_SWELL = 2.0  # times its level that the link's own power reaches; twice that is surely not it
_RINGING = 4  # samples for which the receiver's filter rings after an edge
_LONE_DOUBT = 0.1  # of what its outline leaves, lest a lone pulse be taken for silent air
_LEAST_DESCRIBED = 0.25  # of the average's power; less shows a want of usable samples
_SILENCE = 9  # points; a waveform ends at a silence of twice as many, as a code's notch is shorter
_BRIDGING_SHARE = 0.9  # of the detail that is kept, where it is so sure as to bridge a silence

_Average = tuple[np.ndarray, np.ndarray]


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
        learned: Whether that error is negligible beside the link.
        taught: How many pulses the waveform was learned from.
        hops: Whether a pulse at another carrier may be this radar's.
        varies: Whether its pulses differ by more than a gain, a delay and a carrier.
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
        self.doubt, self.learned, self.active = np.zeros(self.size), False, False
        self.hops, self.varies, self.taught = True, False, 0
        self._narrow = 1.0

    @property
    def precise(self) -> bool:
        """Whether the waveform gives every pulse with a negligible error."""
        return self.learned and not self.varies

    def around(self, before: int, after: int) -> slice:
        """Return the window's samples from this many before the pulse to this many after it."""
        start, stop = self.outline.ends
        return slice(max(start - before, 0), min(stop + after, self.size))

    @property
    def core(self) -> slice:
        """The window's samples between the pulse's edges."""
        return self.around(0, 0)

    @property
    def support(self) -> slice:
        """The window's samples that subtracting a pulse changes."""
        (points,) = self.waveform.nonzero()
        start, stop = int(points[0]) // 2 - 2, int(points[-1]) // 2 + _RINGING
        span = slice(max(start, 0), min(stop, self.size))
        return self._with_echoes(span) if self.varies else span

    @property
    def level(self) -> float:
        """The waveform's mean power between its edges."""
        return float(power(self.waveform[::2][self.core]).mean())

    def ruined(self, row: int) -> bool:
        """Whether one pulse is long and mostly clipped, so that little is left of the link."""
        spoilt = ~self.copies.usable[row, self.core]
        return bool(spoilt.sum() > max(_MOST_SPIKES, _MOST_CLIPPED * spoilt.size))

    def terms(self, row: int, outlined: bool) -> tuple[int, np.ndarray]:
        """Return the first sample of one pulse, and the terms that can correct its estimate.

        The first is the estimate itself, and the next change its delay and offset. If the radar
        varies, there follow its echoes and slow changes of gain. If `outlined`,
        there follow the terms of the outline, and a spike for each clipped sample.
        """
        copy, span = self.copies[row : row + 1], self.support
        fitted = np.zeros(self.size, complex)
        fitted[span] = copy.fitted[0, span]
        columns = (self._terms(copy, self.varies, outlined)[0] * copy.turns()).T.astype(complex)
        columns[:, 0] = fitted
        if outlined:
            span = self._with_echoes(span)
            spikes = np.arange(self.size)[:, None] == np.flatnonzero(~copy.usable[0])[:_MOST_SPIKES]
            columns = np.c_[columns, spikes]
        return int(copy.firsts[0]) + span.start, columns[span]

    def _with_echoes(self, span: slice) -> slice:
        wide = self.around(shape.EARLIEST, shape.LATEST_ECHO)
        return slice(min(span.start, wide.start), max(span.stop, wide.stop))

    def _terms(self, copies: Copies, echoes: bool, outlined: bool) -> np.ndarray:
        """Return what each copy may be made of, before its offset: (copies, terms, size)."""
        shapes, slopes = sampled(self.waveform, copies.delays)
        clock = np.arange(self.size, dtype=np.float32) - self.size / 2
        terms = [np.stack([shapes, slopes, shapes * clock], axis=1)]
        if echoes:  # the outline has its own between the samples
            between = [] if outlined else [sampled(self.waveform, copies.delays + 0.5)[0]]
            for rows in (shapes, *between):
                padded = np.pad(rows, ((0, 0), (shape.LATEST_ECHO, _RINGING)))
                terms.append(np.lib.stride_tricks.sliding_window_view(padded, self.size, axis=1))
        if echoes and not outlined:
            core = self.core
            place = np.clip((np.arange(self.size) - core.start) / len(shapes[0, core]), 0, 1)
            terms.append(shapes[:, None] * np.cos(np.pi * np.outer(_DRIFTS, place), dtype="f4"))
        if outlined:
            outlines = map(self.outline.delayed, copies.delays)
            terms.append(np.array([outline.terms(self.size).T for outline in outlines]))
        return np.concatenate(terms, axis=1, dtype=np.complex64)

    def vary(self, copies: Copies, floor: float, link: float, finely: bool = False) -> np.ndarray:
        """Add to each fitted copy what it has of its own, and return which had anything.

        If `finely`, the fit also makes use of quiet air, and where it leaves much, of the outline.
        """
        varied, fitted = np.zeros(len(copies), bool), copies.fitted.copy()
        for first in range(0, len(copies), _BATCH):
            rows = slice(first, first + _BATCH)
            batch = copies[rows]
            varied[rows] = self._vary(batch, floor, link, 1 + finely, outlined=False)
            copies.fitted[rows], copies.noise[rows] = batch.fitted, batch.noise
        if not (finely and self.varies):
            return varied
        worst = (copies.noise * copies.usable)[:, self.support].max(axis=1)
        for row in np.flatnonzero(worst > _MOST_SWELL * _air(copies, link)):
            copy = replace(copies[row : row + 1], fitted=fitted[row : row + 1])
            self._vary(copy, floor, link, 2, outlined=True)
            copies.fitted[row], copies.noise[row] = copy.fitted[0], copy.noise[0]
        return varied

    def _vary(
        self, copies: Copies, floor: float, link: float, rounds: int, outlined: bool
    ) -> np.ndarray:
        span, turns = self._with_echoes(self.support), copies.turns()
        terms = self._terms(copies, True, outlined)[:, :, span]
        left, own = (copies.observed - copies.fitted) * np.conj(turns), np.zeros_like(copies.fitted)
        # So far the noise holds the copy's own echoes too. The link is no louder than beside it.
        noise = np.minimum(copies.noise, _air(copies, link)[:, None]) * self._narrow**2
        for _ in range(rounds):
            noise = np.where(copies.usable, noise, copies.noise)
            own[:, span], leverage, taken = pursue(
                terms, left[:, span], noise[:, span], _RIGID_TERMS
            )
            # Each sample is judged by a fit to the others, or the link would pass for the pulse.
            missed = left - own
            missed[:, span] /= np.maximum(1 - leverage, 1 / SMOOTHING)
            copies.measure_noise(missed, self._doubt(copies), floor)
            noise = copies.noise * max(copies.crowding(missed), self._narrow**2)
        copies.fitted = copies.fitted + own * turns * (taken > 0)[:, None]
        energies = power(copies.fitted).sum(axis=1)
        least = np.maximum(_LEAST_OWN_ENERGY * link, _LEAST_OWN_SHARE * energies)
        return (taken > 0) & (power(own).sum(axis=1) > least)

    def learn(self, floor: float, averages: int, link: float = 0.0) -> None:
        """Fit the pulses and average them in turn, up to this many times, then describe the result.

        `floor` is the least noise that any sample has, and `link` the link's power.
        """
        strongest = np.argsort(-power(self.copies.gains), kind="stable")[:MOST_TEACHERS]
        teachers = (self.copies[strongest] + self.earlier)[:MOST_TEACHERS]
        self._narrow = self.narrowness(teachers)
        if not self.doubt.any():
            self._first_guess(teachers)
        if not self.varies:
            average = partial(self._average, teachers, floor, link)
            mean, noise = self._refine(average, averages * (len(teachers) > 1))
            if len(teachers) > 1 and self._differ(teachers, floor, link):
                self._restart(mean)
        if self.varies:  # each copy takes long, and more would gain less than their own terms cost
            teachers = teachers[:_BATCH]
            average = partial(self._average, teachers, floor, link)
            mean, noise = self._refine(average, min(averages, 2))
        self._describe(teachers, average, mean, noise)
        self.taught = len(teachers)
        if not self.varies and len(self.copies) <= MOST_TEACHERS:
            self.copies = teachers[: len(self.copies)]

    def _refine(self, average: Callable[[], _Average], times: int) -> _Average:
        mean, noise = average()
        for _ in range(times):
            settled, self.waveform, self.doubt = self.learned, mean, noise
            mean, noise = average()
            if settled:
                break
        return mean, noise

    def _differ(self, teachers: Copies, floor: float, link: float) -> bool:
        """Whether the copies that leave most, for the air beside them, have echoes of their own."""
        under = (teachers.noise * teachers.usable)[:, self._with_echoes(self.core)].mean(axis=1)
        foreign = under > 2 * _MOST_SWELL * _air(teachers, link)
        rows = np.lexsort([-under / _air(teachers, floor), ~foreign])[:_PROBES]
        varied = self.vary(teachers[rows], floor, link, finely=True)
        return bool(2 * varied.sum() >= len(rows) or (varied & foreign[rows]).any())

    def _restart(self, mean: np.ndarray) -> None:
        """Start from the outline: the average holds echoes that each copy would have to undo.

        If the outline is poor, more than echoes sets the copies apart. They are then left as they
        are, and what the average leaves of them is found and learned as a train of its own.
        """
        outline = shape.outlines(mean[::2], self.core)[0]
        if outline.share > 1 - MOST_UNDESCRIBED and not shape.stepped(mean[::2], self.core):
            times = np.arange(2 * self.size) / 2
            self.outline, self.varies, self.learned = outline, True, False
            self.waveform = outline.carrier(times) * outline.envelope(times)
            self.waveform[power(self.waveform) < _FAINTEST * self.level] = 0

    def _first_guess(self, teachers: Copies) -> None:
        """Average with equal weights, since the pulse that the guess was cut from looks quiet."""
        if len(teachers) > 1:
            level = np.median(teachers.noise[:, self.core])
            teachers.noise = np.where(teachers.usable, level, teachers.noise)
            self.waveform, _ = teachers.average(self.waveform, self._carrier())
            return
        air, beyond = power(teachers.observed[0]), self.around(_RINGING, shape.LATEST_ECHO)
        sides = air[: beyond.start][-shape.LATEST_ECHO :], air[beyond.stop :][: shape.LATEST_ECHO]
        undescribed = _LONE_DOUBT * self.level * (1 - self.outline.share)
        self.doubt[self.around(SMOOTHING, SMOOTHING)] = max(*map(np.mean, sides), undescribed)

    def _describe(
        self, teachers: Copies, average: Callable[[], _Average], mean: np.ndarray, noise: np.ndarray
    ) -> None:
        """Outline the average, and unless it is exact enough, smooth it by the outline's terms."""
        outlines = shape.stepped(mean[::2], self.core) or shape.outlines(mean[::2], self.core)
        self.outline = outlines[0]
        if self.learned:
            self._keep(mean, noise, np.zeros_like(mean), 0.0)
            return
        most = 1 if self.varies else len(outlines)
        choices = [(outline, outline.terms(self.size, 2)) for outline in outlines[:most]]
        # The first description shows better where the air is quiet.
        for again in (False,) if self.varies else (False, True):
            mean, noise = average() if again else (mean, noise)
            # Two points a sample hold each sample's noise twice.
            density = 2 * teachers.crowding() * (noise.repeat(2) + _CLOSEST_FIT * self.level)
            fits = [regress(terms, mean, 1 / density) for _, terms in choices]
            best = int(np.argmax([fit.evidence for fit in fits]))
            fit, choices, self.outline = fits[best], [choices[best]], choices[best][0]
            leverage = 2 * ndimage.uniform_filter1d(fit.leverage, 2 * SMOOTHING)[::2]
            self._keep(mean, noise, mean - fit.residual, leverage, len(teachers) == 1)

    def close(self, cut: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """End a piece at this sample. Return the times, offsets and gains of the pulses before."""
        copies, order = self.copies, np.argsort(self.copies.firsts)
        order = order[copies.firsts[order] + self.support.start < cut]
        self.earlier = (copies[order[::-1][:MOST_TEACHERS]] + self.earlier)[:MOST_TEACHERS]
        self.copies, self.active = copies[order[:0]], len(order) > 0 and len(self.earlier) > 1
        return copies.times[order], copies.offsets[order], copies.gains[order]

    def _carrier(self) -> np.ndarray:
        return self.outline.frequency(np.arange(2 * self.size) / 2)

    def narrowness(self, copies: Copies) -> float:
        """Return how many times narrower than half the band the link beside them is, or 1."""
        # A late echo would be narrow too, but it lies on one side only.
        return max(min(map(crowding, self._beside(copies))) / 2, 1)

    def carriers(self) -> np.ndarray:
        """Return the link in each copy's window, where both sides show it to be one steady tone."""
        sides, span = self.copies.observed.copy(), self._middle()
        sides[:, span], count = 0, self.size - (span.stop - span.start)
        spectra = fft.fft(sides, _TONE_PADDING * self.size)
        tops = np.abs(spectra).argmax(axis=1)
        gains = spectra[np.arange(len(tops)), tops] / count
        gains *= count * power(gains) > _LEAST_TONE_SHARE * power(sides).sum(axis=1)
        return gains[:, None] * phasors(np.outer(tops / spectra.shape[1], np.arange(self.size)))

    def _beside(self, copies: Copies) -> tuple[np.ndarray, np.ndarray]:
        """Return the air before and after each pulse, clear of its slopes."""
        span = self._middle(round(SLOPE_SHARE * (self.core.stop - self.core.start)))
        return copies.observed[:, : span.start], copies.observed[:, span.stop :]

    def _middle(self, spare: int = 0) -> slice:
        """Return the pulse and its echoes, but never the window's very ends."""
        span = self._with_echoes(self.around(spare, spare))
        return slice(max(span.start, 1), min(span.stop, self.size - 1))

    def _doubt(self, teachers: Copies) -> np.ndarray:
        # The waveform's doubt keeps one of few pulses from being taken for silent air and copied.
        # Among many that cannot happen, and it would only slow the search for the quiet ones.
        return self.doubt * min(2 / len(teachers), 1)

    def _average(self, teachers: Copies, floor: float, link: float) -> _Average:
        teachers.fit(self.waveform, self._doubt(teachers), floor)
        if self.varies:
            self.vary(teachers, floor, link)
        if self._narrow > 1:
            # A narrow link is much the same over a whole window, so one copy's could pass for a
            # part of the waveform, and that copy for a quiet one.
            beside = power(np.hstack(self._beside(teachers))).mean(axis=1, keepdims=True)
            teachers.noise = np.maximum(teachers.noise, (1 - 1 / self._narrow) ** 2 * beside)
        mean, noise = teachers.average(self.waveform, self._carrier())
        loud = np.median((teachers.noise * teachers.usable).max(axis=1) / power(teachers.gains)) / 2
        self.learned = bool(noise[self.core].max() < _NEGLIGIBLE_ERROR * loud)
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
        detail = local_power(mean - described, 2 * SMOOTHING) + TINY
        blur = ndimage.uniform_filter1d(noise, SMOOTHING).repeat(2)
        share = np.maximum(1 - _LEAST_DETAIL * self._narrow**0.5 * blur / detail, 0) * (not lone)
        waveform, core = described + share * (mean - described), self.core
        if power(waveform[::2][core]).mean() < _LEAST_DESCRIBED * power(mean[::2][core]).mean():
            waveform = mean.copy()  # nearly every sample was clipped
            if lone and self.copies.usable[:, core].all():  # or it is no pulse, and would be erased
                self.copies = self.copies[:0]
        heard = local_power(waveform, _SILENCE) > _FAINTEST * self.level
        heard[2 * core.start : 2 * core.stop] = True
        joined = ndimage.maximum_filter1d(heard, 2 * _SILENCE - 1) | (share > _BRIDGING_SHARE)
        runs, _ = ndimage.label(joined)
        (kept,) = np.nonzero((runs == runs[2 * core.start]) | (heard & (share > 1 / 2)))
        waveform[: kept[0]] = waveform[kept[-1] + 1 :] = 0
        self.waveform = waveform
        self.doubt = np.minimum(np.maximum(share[::2], leverage), 1) * noise + TINY


def _air(copies: Copies, link: float) -> np.ndarray:
    """Return the power at the louder end of each window, or the link's if that is more."""
    return np.maximum((copies.noise * copies.usable)[:, [0, -1]].max(axis=1), link)
