"""Decode a frame together with the pulses on it, when subtracting them first was not enough.

Three parts pass soft messages round (expectation propagation). The pulses' terms predict each
subcarrier's interference from all the others. The constellation and the code turn the cleaned
subcarriers into likely symbols. Those are subtracted, so that the next fit sees less noise.
"""

from collections.abc import Sequence

import numpy as np
from scipy import fft, linalg, special

from coexist.model import constellations
from coexist.pulses.regression import regress
from coexist.pulses.waveform import local_power, phasors, power
from coexist.receivers.posterior import symbol_posterior
from coexist.wifi import frames, standard
from coexist.wifi.frames import EARLY, Frame
from coexist.wifi.standard import DATA, FIRST_DATA_ROW, HEADER_ROW, PREFIX, SIZE, Rate
from coexist.wifi.trellis import extrinsic

# The most exchanges for the data. A header, which is far more robust, gets a third as many.
EXCHANGES = 12
# The share of each new message that is taken; whole steps oscillate.
STEP = 0.7
# A term too weak to be seen is still allowed this much energy, in units of the noise.
UNSEEN = 0.3
# A posterior as wide as its observation's noise would send an infinite variance: cap it below that.
WIDEST = 0.95

#: A pulse's first sample, its present estimate, and the terms that it may be made of.
Terms = tuple[int, np.ndarray, np.ndarray]


def rescue(samples: np.ndarray, frame: Frame, pulses: Sequence[Terms]) -> bool:
    """Try to read a frame from `samples`, in which the estimates of `pulses` are subtracted."""
    header = frame.start + 160, frame.start + 400
    if any(first < header[1] and first + len(fitted) > header[0] for first, fitted, _ in pulses):
        read, frame.header = frame.header, None
        if not _exchange(samples, frame, pulses, EXCHANGES // 3):
            frame.header = read
    if frame.header is None or frame.stop > len(samples):
        return False
    return _exchange(samples, frame, pulses, EXCHANGES)


class _View:
    """The pulses as a frame sees them: on its subcarriers, in its prefixes, and outside it."""

    def __init__(self, samples: np.ndarray, frame: Frame, pulses: Sequence[Terms]) -> None:
        starts = standard.windows(frame.rows) - EARLY + frame.start
        covered = np.concatenate([first + np.arange(len(fitted)) for first, fitted, _ in pulses])
        prefixes = starts[:, None] + np.arange(-PREFIX, 0)
        windows = starts[:, None] + np.arange(SIZE)
        self.hit = np.isin(np.hstack([prefixes, windows]), covered).any(axis=1)
        outside = np.setdiff1d(covered, np.r_[windows.ravel(), prefixes[HEADER_ROW:].ravel()])
        outside = outside[outside < len(samples)]

        def turned(values: np.ndarray, times: np.ndarray) -> np.ndarray:
            return values * phasors(-frame.offset * (times - frame.start))

        def terms(times: np.ndarray) -> np.ndarray:
            """Return every pulse's estimate, summed, and then all their terms, at these times."""
            parts = []
            for first, fitted, columns in pulses:
                inside = (times >= first) & (times < first + len(fitted))
                parts.append(
                    np.c_[fitted, columns].T.take(times - first, axis=1, mode="clip") * inside
                )
            return turned(
                np.concatenate([[sum(p[0] for p in parts)], *(p[1:] for p in parts)]), times
            )

        # A prefix repeats the end of its symbol, so their difference holds only pulses and noise,
        # except where the symbol before rings on. The frame's other symbols show where that is.
        prefixes = prefixes[HEADER_ROW:]
        differences = turned(samples[prefixes], prefixes) - turned(
            samples[prefixes + SIZE], prefixes + SIZE
        )
        hit = self.hit[HEADER_ROW:]
        spread = power(differences[~hit] if np.sum(~hit) >= 3 else differences).mean(axis=0)
        spread = np.convolve(np.pad(spread, 1, mode="edge"), [0.4, 0.8, 0.4], "valid")
        repeats = terms(prefixes[hit]) - terms(prefixes[hit] + SIZE)
        spectra = fft.fft(terms(windows[self.hit]), norm="ortho")
        rows = np.hstack(
            [spectra.reshape(len(spectra), -1), repeats.reshape(len(spectra), -1), terms(outside)]
        )
        self.estimate, self.terms = rows[0], np.ascontiguousarray(rows[1:].T)
        self.others = np.r_[differences[hit].ravel(), turned(samples[outside], outside)]
        first = max(covered.min() - 32, 0)
        around = local_power(samples[first : covered.max() + 32])[outside - first]
        self.other_noise = np.r_[np.tile(spread, hit.sum()), 1.5 * around]


def _exchange(samples: np.ndarray, frame: Frame, pulses: Sequence[Terms], count: int) -> bool:
    """Decode the header if the frame has none yet, and otherwise the data."""
    view, cells, known = (
        _View(samples, frame, pulses),
        frame.cells(samples),
        standard.known(frame.rows),
    )
    hit, gains = view.hit, frames.track(cells, known)
    rate, rows = standard.HEADER_RATE, slice(HEADER_ROW, None)
    if frame.header:
        known[HEADER_ROW, DATA] = rate.modulate(standard.header_bits(*frame.header))[0]
        rate, rows = frame.header[0], slice(FIRST_DATA_ROW, None)
    gains = frames.retrack(
        cells, known, 30 / np.mean(power(gains)) * np.where(hit, 0.1, 1)[:, None], gains
    )
    level = float(np.mean(power(gains[0, DATA])))
    # What the symbols are thought to be, before the gains. Only the data is in doubt.
    mean, doubt, soft = known.copy(), np.zeros(cells.shape), known.copy()
    doubt[rows, DATA] = 1
    noise = np.full((frame.rows, 1), 0.01 * level)
    cleaned, variance = cells.astype(complex), np.zeros(cells.shape) + noise
    powers, beliefs = None, np.zeros((frame.rows - rows.start, len(DATA), rate.depth))
    unsure = 0.03 if hit[:HEADER_ROW].any() else 0.003
    for step in range(count):
        spread = (noise + power(gains) * (doubt + unsure * (known != 0)))[hit].ravel()
        expected = (gains * mean)[hit]
        fit = regress(
            view.terms,
            np.r_[(cells[hit] - expected).ravel(), view.others] + view.estimate,
            1 / np.r_[spread, view.other_noise + frames.LEAST_NOISE * level],
            powers,
            steps=4 if step else 15,
            floor=UNSEEN,
        )
        powers, free = fit.powers, np.maximum(1 - fit.leverage[: spread.size], 1e-4)
        cleaned[hit] = expected + (fit.residual[: spread.size] / free).reshape(-1, SIZE)
        variance[:] = noise
        variance[hit] += (spread * (1 / free - 1)).reshape(-1, SIZE)

        data = (rows, DATA)
        ratios, soft[data], width, beliefs = _symbols(
            cleaned[data], gains[data], variance[data], rate
        )
        if frame.accept(ratios) and (frame.data or step == count - 1):
            return True
        if not frame.data and rows.start == HEADER_ROW:
            frame.header = None
        # Send back only what the constellation and the code added to the observation.
        seen = variance[data] / (power(gains[data]) + 1e-30)
        share = np.minimum(width / seen, WIDEST)
        new_doubt = np.minimum(seen * share / (1 - share), 1)
        new_mean = (
            soft[data] + (soft[data] - cleaned[data] / (gains[data] + 1e-30)) * new_doubt / seen
        )
        mean[data] += STEP * (new_mean - mean[data])
        doubt[data] += STEP * (new_doubt - doubt[data])

        widths = np.zeros(cells.shape)
        widths[data] = width
        gains = frames.retrack(cleaned, soft, 1 / (variance + power(gains) * widths), gains)
        surprise = (power(cleaned - gains * soft) + power(gains) * widths) / variance
        trust = (noise / variance) ** 2 * (standard.LONG != 0)
        factor = (np.sum(trust * surprise, axis=1) + 2) / (trust.sum(axis=1) + 2)
        noise = np.maximum(noise * factor[:, None] ** 1.5, frames.LEAST_NOISE * level)
        unsure /= 2
    return False


def _symbols(
    observed: np.ndarray, gains: np.ndarray, variance: np.ndarray, rate: Rate
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Return the bits' ratios, and each symbol's mean and variance once the code has spoken."""
    belief = symbol_posterior(rate.points, observed.ravel(), gains.ravel(), variance.ravel())
    ratios = belief.llr()
    coded = np.zeros((len(observed), 8 * rate.mbps))
    coded[:, rate.places] = ratios.reshape(len(observed), -1)
    advice = 0.7 * extrinsic(coded.ravel()).reshape(coded.shape)[:, rate.places].reshape(
        ratios.shape
    )
    chances = special.softmax(
        belief.log_odds - constellations.labels(rate.points) @ advice.T, axis=0
    )
    mean = rate.points @ chances
    width = np.maximum(power(rate.points) @ chances - power(mean), 0)
    shape = observed.shape
    return ratios.reshape(*shape, -1), mean.reshape(shape), width.reshape(shape), advice
