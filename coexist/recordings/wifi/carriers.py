"""Find interference that has one frequency at a time: stretches of a tone or a linear chirp.

Such a stretch needs no edges, no repeats and no power above the link's, so it is too easily found
to be subtracted unless a checksum can judge the result. Times are in samples.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.polynomial.legendre import legvander
from scipy import fft, linalg, ndimage

from coexist.pulses._chirp import best_chirp
from coexist.pulses.waveform import TINY, phasors, power

WIDTHS = (16, 64, 256)  # of a spectrogram's windows, for brief, middling and steady interference
SIGNIFICANT = 14.0  # times the link's density, which noise has in one cell in a million
LIKELY = 5.0  # will do instead where the symbols show that something has hit them
LEAST_CONTRAST = 4.0  # times its own moment's density, or a carrier may be a louder station
TRAINING_SHARE = 0.12  # of the power lies in each of the short training's own twelve tones
TRAINING_SAMPLES = 160  # for which those last
LEAST_TERM = 3.0  # times the density, for a term of an envelope to remove more than it costs
SHORTEST = 4  # samples of a carrier; a chirp fits any three
LONGEST = 4096  # samples of a carrier, which bounds the time of its fit
EDGE = np.arange(-6, 18)  # no envelope follows these: the filter rings, and echoes end late
EDGE_MISFIT = 0.1  # the share of its power by which it misses them: that of a strong echo
LEAST_SPACING = 100  # samples for each carrier; with more carriers they would fit the link


class Carrier(NamedTuple):
    """A linear chirp over a `span`; once fitted, with an envelope of `order` polynomials."""

    span: slice
    middle: float
    frequency: float
    rate: float
    order: int = 0
    fitted: np.ndarray = np.zeros(0)

    def at(self, times: np.ndarray) -> np.ndarray:
        """Return the chirp, with unit magnitude, at any times."""
        times = times - self.middle
        return phasors((self.frequency + self.rate / 2 * times) * times % 1)

    def terms(self, order: int) -> np.ndarray:
        """Return the chirp over its span times this many polynomials, one a column."""
        times = np.arange(self.span.start, self.span.stop)
        return legvander(np.linspace(-1, 1, len(times)), order - 1) * self.at(times)[:, None]


def spectrogram(samples: np.ndarray, width: int) -> np.ndarray:
    """Return a row for each half of `width`. A cell's power is the density of the samples there."""
    padded = np.pad(samples, (width // 2, width))
    blocks = np.lib.stride_tricks.sliding_window_view(padded, width)[:: width // 2]
    return fft.fft(blocks * _window(width))


def joined(cells: np.ndarray, count: int) -> np.ndarray:
    """Return the `count` samples that have this spectrogram."""
    window = _window(cells.shape[1])
    parts = fft.ifft(cells) * (window / (window**2 + fft.fftshift(window) ** 2))
    rising, falling = np.hsplit(parts, 2)
    return (falling[:-1] + rising[1:]).ravel()[:count]


def _window(width: int) -> np.ndarray:
    return (np.hanning(width + 1)[:-1] / np.sqrt(3 * width / 8)).astype(np.float32)


def zeroed(samples: np.ndarray, width: int, most: float) -> np.ndarray:
    """Return the samples without the cells of their spectrogram that have over this density."""
    cells = spectrogram(samples, width)
    return joined(cells * (power(cells) < most), len(samples))


def notched(samples: np.ndarray) -> np.ndarray:
    """Return the samples without the cells that stand far above the air around them."""
    cells = spectrogram(samples, WIDTHS[1])
    powers = power(cells)
    usual = ndimage.median_filter(_middle(powers), 5)[:, None]
    return joined(cells * (powers < SIGNIFICANT / 2 * usual), len(samples))


def _middle(powers: np.ndarray) -> np.ndarray:
    """Return each row's mean, from its median, which a few loud cells do not move."""
    return np.sort(powers)[:, powers.shape[1] // 2] / np.log(2).astype(powers.dtype)


def density(samples: np.ndarray) -> float:
    """Return the link's power density in the stronger part of its band, silence apart."""
    powers = power(spectrogram(samples, WIDTHS[1]))
    heard = powers[powers.any(axis=1)]
    return float(np.quantile(_middle(heard.T), 0.7)) + TINY if len(heard) else TINY


def find(
    samples: np.ndarray, level: float, suspect: np.ndarray | None = None
) -> tuple[np.ndarray, list[Carrier]]:
    """Subtract carriers, the strongest first, above a density of `level`. Also return them.

    Less evidence is asked of a carrier among the `suspect` samples.
    """
    left, found = samples.copy(), list[Carrier]()
    suspect = np.zeros(len(left)) if suspect is None else suspect
    least = level * np.where(suspect, LIKELY, SIGNIFICANT)
    for _ in range(len(samples) // LEAST_SPACING):
        seed = _seed(left, least)
        if seed is None:
            break
        carrier = _fitted(left, _grown(left, seed), level)
        own = level * TRAINING_SHARE * min(len(carrier.fitted), TRAINING_SAMPLES)
        if power(carrier.fitted).sum() < least[carrier.span].min() + own:
            break
        left[carrier.span] -= carrier.fitted
        found.append(carrier)
    return left, found


def _seed(samples: np.ndarray, least: np.ndarray) -> slice | None:
    """Return the window of the strongest cell that stands above `least` and its own row."""
    best, seed = 0.0, None
    for width in WIDTHS:
        powers = power(spectrogram(samples, width))
        peaks = powers.max(axis=1)
        needed = least.take(np.arange(len(peaks)) * width // 2, mode="clip")
        peaks *= peaks > np.maximum(needed, LEAST_CONTRAST * _middle(powers))
        if peaks[row := int(peaks.argmax())] > best:
            best, middle = peaks[row], min(row * width // 2, len(samples) - width // 2)
            seed = slice(max(middle - width // 2, 0), middle + width // 2)
    return seed


def _grown(samples: np.ndarray, span: slice) -> Carrier:
    """Fit a chirp and move its ends to where it stops matching, in turn, until they stay."""
    rate, bends = 0.0, 12
    for _ in range(LONGEST.bit_length()):
        count = span.stop - span.start
        rates = rate + 2 / count**2 * np.arange(-bends, bends + 1)  # each bends the ends 90 degrees
        frequency, rate = best_chirp(samples[span], rates, finely=True)
        carrier = Carrier(span, (span.start + span.stop - 1) / 2, frequency, rate)
        reach = min(count + WIDTHS[0], (LONGEST - count) // 2)
        first, stop = max(span.start - reach, 0), min(span.stop + reach, len(samples))
        still = samples[first:stop] * carrier.at(np.arange(first, stop)).conj()
        gain = still[span.start - first : span.stop - first].mean()
        # The power that subtracting the chirp would save, summed up to each sample.
        saved = np.r_[0, np.cumsum(power(still) - power(still - gain))]
        end = int(np.argmax(saved - np.minimum.accumulate(saved)))
        span, bends = slice(first + int(saved[: end + 1].argmin()), first + end), 2
        if span == carrier.span or span.stop - span.start < SHORTEST:
            return carrier
    return carrier._replace(span=span)


def _fitted(samples: np.ndarray, carrier: Carrier, level: float) -> Carrier:
    """Fit an envelope, which echoes bend, with as many polynomials as stand above the link."""
    observed = samples[carrier.span]
    terms = carrier.terms(1 + min(len(observed) // len(EDGE), math.isqrt(len(observed))))
    noise = np.full(len(observed), level + EDGE_MISFIT * power(observed).mean())
    noise[EDGE[-1] : EDGE[0]] = max(level, np.finfo(np.float32).eps * noise[0])
    weighted = terms.conj().T / noise
    root = linalg.cholesky(weighted @ terms, lower=True)
    parts = linalg.solve_triangular(root, weighted @ observed, lower=True)
    order = int(np.cumsum(power(parts) - LEAST_TERM).argmax()) + 1
    weights = linalg.solve_triangular(root[:order, :order].conj().T, parts[:order])
    return carrier._replace(order=order, fitted=terms[:, :order] @ weights)
