"""Find interference that has one frequency at a time: stretches of a tone or a linear chirp.

Such a stretch needs no edges, no repeats and no power above the link's, so it is too easily found
to be subtracted unless a checksum can judge the result. Times are in samples.
"""

from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from coexist.model.operators import parabola_peak
from coexist.pulses.waveform import phasors, power

#: The lengths of a spectrogram's windows, for brief, middling and steady interference.
WIDTHS = (16, 64, 256)
# A carrier must have this many times the link's density. Chance gives one a frame in 300.
SIGNIFICANT = 14.0
# A term of a carrier's envelope is kept if it has this many times the density.
WORTH_FITTING = 3.0
# A carrier ends at this length, and its envelope has one term for this many samples at most.
LONGEST, SMOOTHEST = 4096, 24
# There is at most one carrier for this many samples.
SPARSEST = 100


class Carrier(NamedTuple):
    """A chirp of unit size over a `span`; its estimate, with an envelope of `order` cosines."""

    span: slice
    chirp: np.ndarray
    fitted: np.ndarray
    order: int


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
    """Return the link's power density in the stronger part of its band."""
    return float(np.quantile(_middle(power(spectrogram(samples, WIDTHS[1])).T), 0.7)) + 1e-30


def find(samples: np.ndarray, level: float) -> tuple[np.ndarray, list[Carrier]]:
    """Subtract carriers, the strongest first, above a density of `level`. Also return them."""
    left, found = samples.copy(), list[Carrier]()
    for _ in range(len(samples) // SPARSEST):
        seed = _seed(left, level)
        carrier = _grown(left, seed, level) if seed else None
        if carrier is None:
            break
        left[carrier.span] -= carrier.fitted
        found.append(carrier)
    return left, found


def _seed(samples: np.ndarray, level: float) -> slice | None:
    """Return the window of the strongest cell that stands above the link and its own row."""
    best, seed = 0.0, None
    for width in WIDTHS:
        powers = power(spectrogram(samples, width))
        peaks = powers.max(axis=1)
        peaks *= peaks > SIGNIFICANT * np.maximum(level, _middle(powers) / 3)
        if peaks[row := int(peaks.argmax())] > best:
            best, middle = peaks[row], min(row * width // 2, len(samples) - width // 2)
            seed = slice(max(middle - width // 2, 0), middle + width // 2)
    return seed


def _grown(samples: np.ndarray, span: slice, level: float) -> Carrier | None:
    """Fit a chirp and move its ends to where it stops matching, in turn, until they stay."""
    rate, bends = 0.0, 12
    for _ in range(LONGEST.bit_length()):
        middle, count = (span.start + span.stop - 1) / 2, span.stop - span.start
        frequency, rate = _sweep(samples[span], rate, bends)
        reach = min(count + WIDTHS[0], max((LONGEST - count) // 2, 0))
        first, stop = max(span.start - reach, 0), min(span.stop + reach, len(samples))
        times = np.arange(first, stop) - middle
        chirp = phasors((frequency + rate / 2 * times) * times % 1)
        still = samples[first:stop] * chirp.conj()
        gain = still[span.start - first : span.stop - first].mean()
        total = np.r_[0, np.cumsum((still * gain.conj()).real - power(gain) / 2)]
        end = int(np.argmax(total - np.minimum.accumulate(total)))
        inner = slice(int(total[: end + 1].argmin()), end)
        last, span, bends = span, slice(first + inner.start, first + end), 2
        if span == last or end - inner.start < 4:
            break
    if end - inner.start < 4:
        return None
    envelope = fft.dct(still[inner], norm="ortho")
    worth = power(envelope[: 2 + len(envelope) // SMOOTHEST]) - WORTH_FITTING * level
    order = int(np.cumsum(worth).argmax()) + 1
    envelope[order:] = 0
    if power(envelope).sum() < SIGNIFICANT * level:
        return None
    return Carrier(span, chirp[inner], chirp[inner] * fft.idct(envelope, norm="ortho"), order)


def _sweep(samples: np.ndarray, rate: float, bends: int) -> tuple[float, float]:
    """Return the best chirp's middle frequency and its rate, within `bends` steps of `rate`."""
    count = len(samples)
    size, step = fft.next_fast_len(4 * count), 2 / count**2  # a step bends the ends by 90 degrees
    rates = rate + step * np.arange(-bends, bends + 1)
    squares = (np.arange(count) - (count - 1) / 2) ** 2 / 2
    heights = np.abs(fft.fft(samples * phasors(np.outer(-rates, squares)), size)).astype(float)
    row, column = np.unravel_index(heights[1:-1].argmax(), (len(rates) - 2, size))
    near = heights[row : row + 3].take(np.arange(column - 1, column + 2), axis=1, mode="wrap")
    near[1, 1] = near.max() * (1 + 1e-9) + 1e-30
    return (
        (column + parabola_peak(*near[1])[0]) / size,
        rates[row + 1] + step * parabola_peak(*near[:, 1])[0],
    )
