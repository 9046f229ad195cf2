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
# So does a pulse with more than this share of its samples clipped.
_RUINED = 0.75
# Every copy has its own gain, delay and offset, which are the first of its terms.
_RIGID = 3
# Its gain and phase may also drift, by these numbers of half cycles over the pulse.
_DRIFTS = np.arange(2, 12)
# This many copies are tried, and the radar varies if half of them have something of their own.
_PROBES = 4
# What it has of its own must have the energy of this many samples of the link to matter.
# It must also be this share of the pulse: an outline and its terms would miss more than that.
_OWN_ENERGY, _OWN_SHARE = 25.0, 1e-3
# This many copies get their own terms at a time, which bounds the memory.
_BATCH = 16
# A link is a steady tone if one explains this share of it. Its frequency is sought this many times
# more finely than a window resolves, which leaves an error of -25 dB.
_PURE, _FINER = 0.9, 16
# An outline explains at least this share of a pulse with two or three strong echoes.
_OUTLINED = 0.7
# The link's own power swells to under this many times its level.
_SWELL = 2.0
#: What has this many times the link's power under a pulse is not the link.
FOREIGN = 4.0
#: A window has room for slopes of this share of the pulse's length.
SLOPES = 1 / 8
# An edge rings for this many samples.
_RINGING = 4
# A lone pulse's first guess is doubted by at least this share of what its outline leaves.
_LONE_DOUBT = 0.1
# A description with under this share of the average's power has failed, for want of usable samples.
_FAILED = 0.25
# The waveform ends at the first silence longer than twice this many points, unless these shares of
# what the terms leave are kept: the first bridges the silence, and the second is heard beyond it.
_SILENCE, _BRIDGING, _BEYOND = 9, 0.9, 0.5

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
        return bool(spoilt.sum() > max(MOST_SPIKES, _RUINED * spoilt.size))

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
            spikes = np.arange(self.size)[:, None] == np.flatnonzero(~copy.usable[0])[:MOST_SPIKES]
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
            for rows in (
                [shapes] if outlined else [shapes, sampled(self.waveform, copies.delays + 0.5)[0]]
            ):
                padded = np.pad(rows, ((0, 0), (shape.LATEST_ECHO, _RINGING)))
                terms.append(np.lib.stride_tricks.sliding_window_view(padded, self.size, axis=1))
        if echoes and not outlined:
            place = np.clip(
                (np.arange(self.size) - self.core.start) / len(shapes[0, self.core]), 0, 1
            )
            terms.append(shapes[:, None] * np.cos(np.pi * np.outer(_DRIFTS, place), dtype="f4"))
        if outlined:
            terms.append(
                np.array([self.outline.delayed(d).terms(self.size).T for d in copies.delays])
            )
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
        worst = (copies.noise * copies.usable)[:, self.support].max(axis=1)
        for row in (
            np.flatnonzero(worst > _SWELL * _air(copies, link)) if finely and self.varies else ()
        ):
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
            own[:, span], leverage, taken = pursue(terms, left[:, span], noise[:, span], _RIGID)
            # Each sample is judged by a fit to the others, or the link would pass for the pulse.
            missed = left - own
            missed[:, span] /= np.maximum(1 - leverage, 1 / SMOOTHING)
            copies.measure_noise(missed, self._doubt(copies), floor)
            noise = copies.noise * max(copies.crowding(missed), self._narrow**2)
        copies.fitted = copies.fitted + own * turns * (taken > 0)[:, None]
        least = np.maximum(_OWN_ENERGY * link, _OWN_SHARE * power(copies.fitted).sum(axis=1))
        return (taken > 0) & (power(own).sum(axis=1) > least)

    def learn(self, floor: float, averages: int, link: float = 0.0) -> None:
        """Fit the pulses and average them in turn, up to this many times, then describe the result.

        `floor` is the least noise that any sample has, and `link` the link's power.
        """
        strongest = np.argsort(-power(self.copies.gains), kind="stable")[:ENOUGH]
        teachers = (self.copies[strongest] + self.earlier)[:ENOUGH]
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
        if not self.varies and len(self.copies) <= ENOUGH:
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
        foreign = under > FOREIGN * _air(teachers, link)
        rows = np.lexsort([-under / _air(teachers, floor), ~foreign])[:_PROBES]
        varied = self.vary(teachers[rows], floor, link, finely=True)
        return bool(2 * varied.sum() >= len(rows) or (varied & foreign[rows]).any())

    def _restart(self, mean: np.ndarray) -> None:
        """Start from the outline: the average holds echoes that each copy would have to undo.

        If the outline is poor, more than echoes sets the copies apart. They are then left as they
        are, and what the average leaves of them is found and learned as a train of its own.
        """
        outline = shape.outlines(mean[::2], self.core)[0]
        if outline.share > _OUTLINED and not shape.stepped(mean[::2], self.core):
            times = np.arange(2 * self.size) / 2
            self.outline, self.varies, self.learned = outline, True, False
            self.waveform = outline.carrier(times) * outline.envelope(times)
            self.waveform[power(self.waveform) < FAINT * self.level] = 0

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
            density = 2 * teachers.crowding() * (noise.repeat(2) + CLOSEST * self.level)
            fits = [regress(terms, mean, 1 / density) for _, terms in choices]
            best = int(np.argmax([fit.evidence for fit in fits]))
            fit, choices, self.outline = fits[best], [choices[best]], choices[best][0]
            leverage = 2 * ndimage.uniform_filter1d(fit.leverage, 2 * SMOOTHING)[::2]
            self._keep(mean, noise, mean - fit.residual, leverage, len(teachers) == 1)

    def close(self, cut: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """End a piece at this sample. Return the times, offsets and gains of the pulses before."""
        copies, order = self.copies, np.argsort(self.copies.firsts)
        order = order[copies.firsts[order] + self.support.start < cut]
        self.earlier = (copies[order[::-1][:ENOUGH]] + self.earlier)[:ENOUGH]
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
        spectra = fft.fft(sides, _FINER * self.size)
        tops = np.abs(spectra).argmax(axis=1)
        gains = spectra[np.arange(len(tops)), tops] / count
        gains *= count * power(gains) > _PURE * power(sides).sum(axis=1)
        return gains[:, None] * phasors(np.outer(tops / spectra.shape[1], np.arange(self.size)))

    def _beside(self, copies: Copies) -> tuple[np.ndarray, np.ndarray]:
        """Return the air before and after each pulse, clear of its slopes."""
        span = self._middle(round(SLOPES * (self.core.stop - self.core.start)))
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
        self.learned = bool(noise[self.core].max() < PRECISE * loud)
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
        share = np.maximum(1 - REAL_DETAIL * self._narrow**0.5 * blur / detail, 0) * (not lone)
        waveform, core = described + share * (mean - described), self.core
        if power(waveform[::2][core]).mean() < _FAILED * power(mean[::2][core]).mean():
            waveform = mean.copy()  # nearly every sample was clipped
            if lone and self.copies.usable[:, core].all():  # or it is no pulse, and would be erased
                self.copies = self.copies[:0]
        least = np.maximum(FAINT * self.level, AUDIBLE * blur * share)
        heard = local_power(waveform, _SILENCE) > least
        heard[2 * core.start : 2 * core.stop] = True
        runs, _ = ndimage.label(
            ndimage.maximum_filter1d(heard, 2 * _SILENCE - 1) | (share > _BRIDGING)
        )
        (kept,) = np.nonzero((runs == runs[2 * core.start]) | (heard & (share > _BEYOND)))
        waveform[: kept[0]] = waveform[kept[-1] + 1 :] = 0
        self.waveform = waveform
        self.doubt = np.minimum(np.maximum(share[::2], leverage), 1) * noise + TINY


def _air(copies: Copies, link: float) -> np.ndarray:
    """Return the power at the louder end of each window, or the link's if that is more."""
    return np.maximum((copies.noise * copies.usable)[:, [0, -1]].max(axis=1), link)
