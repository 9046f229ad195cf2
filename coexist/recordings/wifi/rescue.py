"""Decode a frame together with the pulses on it, when subtracting them first was not enough.

Three parts pass soft messages round (expectation propagation). The pulses' terms predict each
subcarrier's interference from all the others. The constellation and the code turn the cleaned
subcarriers into likely symbols. Those are subtracted, so that the next fit sees less noise.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from coexist.model import constellations
from coexist.model._propagation import Gaussian, leave_one_out, send_back
from coexist.model.posterior import symbol_posterior
from coexist.pulses.regression import regress
from coexist.pulses.waveform import local_power, phasors, power
from coexist.recordings.wifi import frames, standard
from coexist.recordings.wifi.frames import EARLY, LEAST_NOISE, Frame
from coexist.recordings.wifi.standard import DATA, FIRST_DATA_ROW, HEADER_ROW, PREFIX, SIZE, Rate
from coexist.recordings.wifi.trellis import extrinsic

MOST_EXCHANGES = 16  # for the data, which bounds the time spent on a frame that stays unread
HEADER_EXCHANGES = 4  # fewer, since a header is far more robust
LEAST_MOVE = 1e-4  # the mean square change of the soft symbols, below which nothing more is gained
STEP = 0.7  # the share of each new message that is taken; whole steps oscillate
CAUTION = 0.7  # scales the advice of the max-log decoder, which is too sure of itself
UNSEEN = 0.3  # the energy, in units of the noise, still allowed to a term too weak to be seen
WIDEST = 0.95  # of its observation's variance; a posterior as wide would send an infinite one
FIRST_NOISE = 0.01  # of the signal: a first guess, after which each symbol learns its own
HIT_NOISE = 10  # times that in a row under a pulse, so that the first channel trusts the others
FIRST_CHANNEL_ERROR = 0.003  # of the signal, and `HIT_NOISE` times that if the training is hit
STRETCH = 48  # symbols that are fitted together, so that the time grows only as the length


class Ingredients(NamedTuple):
    """What a pulse may be made of, from sample `first` on. Column 0 is its present estimate."""

    first: int
    columns: np.ndarray

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the terms at these samples, along a new first axis."""
        inside = (times >= self.first) & (times < self.first + len(self.columns))
        return self.columns.T.take(times - self.first, axis=1, mode="clip") * inside


def rescue(samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]) -> None:
    """Try to read a frame from `samples`, in which the estimates of `pulses` are subtracted."""
    blank = Frame(frame.start, frame.offset)
    early = _within(pulses, frame.start + 160, blank.stop)
    if early and blank.stop <= len(samples) and _exchange(samples, blank, early):
        frame.header = blank.header
    if frame.header and frame.stop <= len(samples) and _within(pulses, frame.start, frame.stop):
        _exchange(samples, frame, pulses)


def _within(pulses: Sequence[Ingredients], first: int, stop: int) -> list[Ingredients]:
    return [p for p in pulses if p.first < stop and p.first + len(p.columns) > first]


def _exchange(samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]) -> bool:
    """Decode the header if the frame has none yet, and otherwise the data."""
    beliefs = _Beliefs(samples, frame, pulses)
    for step in range(MOST_EXCHANGES if frame.header else HEADER_EXCHANGES):
        beliefs.predict_interference(step)
        if not step:  # a pilot that was hit has turned its row, and decisions would only confirm it
            beliefs.learn_channel()
        ratios, moved = beliefs.decode()
        if frame.header and frame.accept(ratios):
            return True
        if step > 3 and moved <= LEAST_MOVE:
            break
        beliefs.send_back_symbols()
        beliefs.learn_channel()
        beliefs.learn_noise()
    return not frame.header and frame.accept(ratios)


class _View:
    """The pulses as a `stretch` of samples sees them: in the `hit` rows' cells, and in `others`.

    A prefix repeats the end of its symbol, so their difference holds only pulses and noise, except
    where the symbol before rings on. Those differences, and the samples outside the frame, are the
    `others`, with `other_noise`.
    """

    def __init__(
        self, samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients], stretch: range
    ) -> None:
        self.powers: np.ndarray | None = None  # of the terms, as the last fit learned them
        starts = standard.windows(frame.rows)[:, None] - EARLY + frame.start
        windows, prefixes = starts + np.arange(SIZE), starts + np.arange(-PREFIX, 0)
        covered = np.concatenate([p.first + np.arange(len(p.columns)) for p in pulses])
        covered = covered[(stretch.start <= covered) & (covered < stretch.stop)]
        self.hit = np.isin(np.hstack([prefixes, windows]), covered).max(axis=1)
        prefixes, hit = prefixes[HEADER_ROW:], self.hit[HEADER_ROW:]
        outside = np.setdiff1d(covered, np.append(windows, prefixes))

        def turn(times: np.ndarray) -> np.ndarray:
            return phasors(-frame.offset * (times - frame.start))

        def terms(times: np.ndarray) -> np.ndarray:
            return np.concatenate([pulse.at(times) for pulse in pulses]) * turn(times)

        parts = (
            fft.fft(terms(windows[self.hit]), norm="ortho"),
            terms(prefixes[hit]) - terms(prefixes[hit] + SIZE),
            terms(outside),
        )
        self.terms = np.vstack([part.reshape(len(part), -1).T for part in parts])
        estimates = np.cumsum([0] + [pulse.columns.shape[1] for pulse in pulses[:-1]])
        self.estimate = self.terms[:, estimates].sum(axis=1)

        ends = prefixes + SIZE
        differences = samples[prefixes] * turn(prefixes) - samples[ends] * turn(ends)
        self.others = np.append(differences[hit], samples[outside] * turn(outside))
        # The frame's other symbols show how far into a prefix the ringing reaches.
        ringing = power(differences[~hit] if np.sum(~hit) >= 3 else differences).mean(axis=0)
        ringing = np.convolve(np.pad(ringing, 1, mode="edge"), np.ones(3) / 3, "valid")
        around = local_power(samples[covered.min() : covered.max() + 1])[outside - covered.min()]
        # Both are rough estimates of coloured noise, so they are trusted by half.
        self.other_noise = 2 * np.r_[np.tile(ringing, hit.sum()), around]


class _Beliefs:
    """What is thought of every cell of a frame. Each method is one step of an exchange.

    Attributes:
        cleaned: The cell less the interference that the others predict, with a `variance`.
        soft: Its symbol's posterior mean, with a variance of `width`.
        mean: Its symbol as the pulses' fit is told it, with a variance of `doubt`.
    """

    def __init__(self, samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]) -> None:
        cuts = standard.windows(frame.rows)[STRETCH::STRETCH] + (frame.start - EARLY - PREFIX)
        self.views = [
            _View(samples, frame, some, range(first, stop))
            for first, stop in pairwise([0, *cuts, len(samples)])
            if (some := _within(pulses, first, stop))
        ]
        self.hit = np.any([view.hit for view in self.views], axis=0)
        self.cells, known = frame.cells(samples), standard.known(frame.rows)
        gains = frames.track(self.cells, known)
        self.rate, self.data = standard.HEADER_RATE, (slice(HEADER_ROW, None), DATA)
        if frame.header:
            known[HEADER_ROW, DATA] = self.rate.modulate(standard.header_bits(*frame.header))[0]
            self.rate, self.data = frame.header[0], (slice(FIRST_DATA_ROW, None), DATA)
        level = float(power(gains[0, DATA]).mean())
        self.floor, self.noise = LEAST_NOISE * level, np.full((frame.rows, 1), FIRST_NOISE * level)
        weights = 1 / (3 * self.noise * np.where(self.hit, HIT_NOISE, 1)[:, None])
        self.gains = frames.retrack(self.cells, known, weights, gains)
        # Until the data has refined the channel, even a known symbol arrives in some doubt.
        self.unsure = (known != 0) * FIRST_CHANNEL_ERROR * HIT_NOISE ** self.hit[:HEADER_ROW].any()
        self.cleaned, self.soft, self.mean = self.cells.astype(complex), known.copy(), known
        self.variance, self.width, self.doubt = np.zeros((3, *known.shape))
        self.doubt[self.data] = 1

    def predict_interference(self, step: int) -> None:
        """Fit the pulses, and take from each cell what a fit without that cell would predict."""
        doubt = power(self.gains) * (self.doubt + self.unsure / 2**step)
        expected, self.variance[:] = self.gains * self.mean, self.noise
        for view in self.views:
            hit, count = view.hit, SIZE * view.hit.sum()
            fit = regress(
                view.terms,
                np.append((self.cells - expected)[hit], view.others) + view.estimate,
                1 / np.append((self.noise + doubt)[hit], view.other_noise + self.floor),
                view.powers,
                steps=4 if step else 15,
                floor=UNSEEN,
            )
            view.powers = fit.powers
            left, leverage = (x[:count].reshape(-1, SIZE) for x in (fit.residual, fit.leverage))
            told = Gaussian(expected[hit], doubt[hit])
            seen = leave_one_out(told, left, leverage, self.noise[hit])
            self.cleaned[hit], self.variance[hit] = seen

    def decode(self) -> tuple[np.ndarray, float]:
        """Return the bits' ratios, and the mean square by which the symbols that were hit moved."""
        data, last = self.data, self.soft[self.hit]
        ratios, self.soft[data], self.width[data] = _symbols(
            self.cleaned[data], self.gains[data], self.variance[data], self.rate
        )
        return ratios, power(self.soft[self.hit] - last).sum() / max(last.size, 1)

    def send_back_symbols(self) -> None:
        """Tell the fit only what the constellation and the code added to each observation."""
        data, gain = self.data, self.gains[self.data] + 1e-15
        seen = Gaussian(self.cleaned[data] / gain, self.variance[data] / power(gain))
        last, width = Gaussian(self.mean[data], self.doubt[data]), self.width[data] / seen.variance
        widest = np.minimum(WIDEST, 1 / (1 + seen.variance))
        sent = send_back(seen, self.soft[data], width, widest=widest, last=last, step=STEP)
        self.mean[data], self.doubt[data] = sent

    def learn_channel(self) -> None:
        """Estimate the gains again from the cleaned cells and the soft symbols."""
        weights = 1 / (self.variance + power(self.gains) * self.width)
        self.gains = frames.retrack(self.cleaned, self.soft, weights, self.gains)

    def learn_noise(self) -> None:
        """Scale each row's noise by how far its cells miss, beside how far they should."""
        missed = power(self.cleaned - self.gains * self.soft) + power(self.gains) * self.width
        trust = (self.noise / self.variance) ** 2 * (standard.LONG != 0)
        factor = (np.sum(trust * missed / self.variance, axis=1) + 2) / (trust.sum(axis=1) + 2)
        self.noise = np.maximum(self.noise * factor[:, None] ** 1.5, self.floor)


def _symbols(
    observed: np.ndarray, gains: np.ndarray, variance: np.ndarray, rate: Rate
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the bits' ratios, and each symbol's mean and variance once the code has spoken."""
    belief = symbol_posterior(rate.points, observed.ravel(), gains.ravel(), variance.ravel())
    ratios = belief.llr().reshape(len(observed), -1)
    advice = extrinsic(rate.depuncture(ratios)).reshape(len(observed), -1)[:, rate.places]
    against = constellations.labels(rate.points) @ advice.reshape(-1, rate.depth).T
    chances = special.softmax(belief.log_odds - CAUTION * against, axis=0)
    mean = rate.points @ chances
    width = np.maximum(power(rate.points) @ chances - power(mean), 0)
    return ratios, mean.reshape(observed.shape), width.reshape(observed.shape)


Terms = Ingredients  # as earlier releases called it
