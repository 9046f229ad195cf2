"""Decode a frame together with the pulses on it, when subtracting them first was not enough.

Three parts pass soft messages round (expectation propagation). The pulses' terms predict each
subcarrier's interference from all the others. The constellation and the code turn the cleaned
subcarriers into likely symbols. Those are subtracted, so that the next fit sees less noise.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from coexist.model import constellations
from coexist.model.posterior import symbol_posterior
from coexist.pulses.regression import regress
from coexist.pulses.waveform import local_power, phasors, power
from coexist.recordings.wifi import frames, standard
from coexist.recordings.wifi.frames import EARLY, LEAST_NOISE, Frame
from coexist.recordings.wifi.standard import DATA, FIRST_DATA_ROW, HEADER_ROW, PREFIX, SIZE, Rate
from coexist.recordings.wifi.trellis import extrinsic

# The most exchanges for the data, and the number for a header, which is far more robust.
EXCHANGES, HEADER_EXCHANGES = 16, 4
# They stop early if the soft symbols under the pulses move by less than this mean square.
STALLED = 1e-4
# The share of each new message that is taken; whole steps oscillate.
STEP = 0.7
# The max-log decoder is too sure of itself, so its advice is scaled by this.
CAUTION = 0.7
# A term too weak to be seen is still allowed this much energy, in units of the noise.
UNSEEN = 0.3
# A posterior as wide as its observation's noise would send an infinite variance: cap it below that.
WIDEST = 0.95
# The first guess at the noise, relative to the signal. Each symbol then learns its own.
FIRST_NOISE = 0.01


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
    early = [
        p for p in pulses if p.first < blank.stop and p.first + len(p.columns) > frame.start + 160
    ]
    if early and _exchange(samples, blank, early):
        frame.header = blank.header
    if frame.header and frame.stop <= len(samples):
        _exchange(samples, frame, pulses)


class _View:
    """The pulses as a frame sees them: on the subcarriers of the `hit` rows, and in `others`.

    A prefix repeats the end of its symbol, so their difference holds only pulses and noise, except
    where the symbol before rings on. Those differences, and the samples outside the frame, are the
    `others`, with `other_noise`.
    """

    def __init__(self, samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]) -> None:
        starts = standard.windows(frame.rows)[:, None] - EARLY + frame.start
        windows, prefixes = starts + np.arange(SIZE), starts + np.arange(-PREFIX, 0)
        covered = np.concatenate([p.first + np.arange(len(p.columns)) for p in pulses])
        self.hit = np.isin(np.hstack([prefixes, windows]), covered).max(axis=1)
        prefixes, hit = prefixes[HEADER_ROW:], self.hit[HEADER_ROW:]
        outside = np.setdiff1d(covered[covered < len(samples)], np.append(windows, prefixes))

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


def _exchange(samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]) -> bool:
    """Decode the header if the frame has none yet, and otherwise the data."""
    view, cells, known = (
        _View(samples, frame, pulses),
        frame.cells(samples),
        standard.known(frame.rows),
    )
    hit, gains = view.hit, frames.track(cells, known)
    rate, data = standard.HEADER_RATE, (slice(HEADER_ROW, None), DATA)
    if frame.header:
        known[HEADER_ROW, DATA] = rate.modulate(standard.header_bits(*frame.header))[0]
        rate, data = frame.header[0], (slice(FIRST_DATA_ROW, None), DATA)
    level = float(power(gains[0, DATA]).mean())
    noise = np.full((frame.rows, 1), FIRST_NOISE * level)
    gains = frames.retrack(cells, known, 1 / (noise * np.where(hit, 30, 3)[:, None]), gains)
    # The message from the symbols, a mean and a doubt; and their posterior, a mean and a width.
    mean, soft, (doubt, width) = known.copy(), known.copy(), np.zeros((2, *cells.shape))
    doubt[data] = 1
    cleaned, powers = cells.astype(complex), None
    for step in range(EXCHANGES if frame.header else HEADER_EXCHANGES):
        # Until the data has refined the channel, even a known symbol arrives in some doubt.
        unsure = (known != 0) * (0.03 if hit[:HEADER_ROW].any() else 0.003) / 2**step
        spread, expected = (noise + power(gains) * (doubt + unsure))[hit], (gains * mean)[hit]
        fit = regress(
            view.terms,
            np.append(cells[hit] - expected, view.others) + view.estimate,
            1 / np.append(spread, view.other_noise + LEAST_NOISE * level),
            powers,
            steps=4 if step else 15,
            floor=UNSEEN,
        )
        powers, free = (
            fit.powers,
            np.maximum(1 - fit.leverage[: spread.size], 1e-4).reshape(-1, SIZE),
        )
        cleaned[hit] = expected + fit.residual[: spread.size].reshape(-1, SIZE) / free
        variance = noise.repeat(SIZE, axis=1)
        variance[hit] += spread * (1 / free - 1)

        last = soft[hit]
        ratios, soft[data], width[data] = _symbols(cleaned[data], gains[data], variance[data], rate)
        if frame.header and frame.accept(ratios):
            return True
        if step > 3 and np.sum(power(soft[hit] - last)) <= STALLED * last.size:
            break
        # Send back only what the constellation and the code added to the observation.
        gain = gains[data] + 1e-15
        seen = variance[data] / power(gain)
        share = np.minimum(width[data] / seen, WIDEST)
        new_doubt = np.minimum(seen * share / (1 - share), 1)
        new_mean = soft[data] + (soft[data] - cleaned[data] / gain) * new_doubt / seen
        mean[data] += STEP * (new_mean - mean[data])
        doubt[data] += STEP * (new_doubt - doubt[data])

        gains = frames.retrack(cleaned, soft, 1 / (variance + power(gains) * width), gains)
        surprise = (power(cleaned - gains * soft) + power(gains) * width) / variance
        trust = (noise / variance) ** 2 * (standard.LONG != 0)
        factor = (np.sum(trust * surprise, axis=1) + 2) / (trust.sum(axis=1) + 2)
        noise = np.maximum(noise * factor[:, None] ** 1.5, LEAST_NOISE * level)
    return not frame.header and frame.accept(ratios)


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
