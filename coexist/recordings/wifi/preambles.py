"""Find where frames start, and their carrier offsets, from the two halves of the preamble."""

import numpy as np
from scipy import fft, ndimage

from coexist.pulses.waveform import phasors
from coexist.recordings.wifi.standard import LONG, SIZE

PERIOD = 16  # samples after which the short training repeats, ten times in all
PRODUCTS = 7  # of neighbouring periods are summed, which leaves a gain control time to settle
# Data alone reaches this correlation with its own past about once in a million periods.
LEAST_REPETITION = 0.4
# The same for the two halves of the long training, where a prefix alone gives 0.25.
LEAST_LONG_REPETITION = 0.65
# The share of the long training's energy that its strongest path must explain.
LEAST_MATCH = 0.15
SKIP = 96  # samples from the correlation's window to the earliest that the long training starts
SEARCH = 320  # samples in which it is sought from there: a whole preamble's


def find(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frames' first samples, their offsets in cycles a sample, and which are mirrored.

    A mirrored frame's long training has its spectrum reversed, as when I and Q are swapped.
    """
    periods = samples[: len(samples) // PERIOD * PERIOD].reshape(-1, PERIOD)
    at, coarse = _repeats(periods, 1, PRODUCTS, LEAST_REPETITION)
    # Over the air, a recorder or a gain control often misses a weak frame's short training.
    late, finer = _repeats(periods, SIZE // PERIOD, SIZE // PERIOD, LEAST_LONG_REPETITION)
    alone = np.searchsorted(at, late - 2 * PRODUCTS) == np.searchsorted(at, late + PRODUCTS)
    first = np.r_[at * PERIOD + SKIP, late[alone] * PERIOD - SKIP].clip(0)
    whole = first + SEARCH <= len(samples)
    first, coarse = first[whole], np.r_[coarse, finer[alone]][whole]

    stretch = samples[first[:, None] + np.arange(SEARCH)]
    stretch *= phasors(-coarse[:, None] * np.arange(SEARCH))
    spectra, rows = fft.fft(stretch), np.arange(len(first))[:, None]
    found = []
    for long in (fft.ifft(LONG), fft.ifft(LONG).conj()):
        matched = fft.fft(long / np.linalg.norm(long), SEARCH).conj().astype(samples.dtype)
        paths = np.abs(fft.ifft(spectra * matched)[:, : SEARCH - SIZE + 1])
        both = paths[:, :-SIZE] * paths[:, SIZE:]
        found.append((both.argmax(axis=1), both.max(axis=1)))
    mirrored = found[1][1] > 2 * found[0][1]
    place, match = (np.where(mirrored, b, a) for a, b in zip(*found, strict=True))
    pair = stretch[rows, place[:, None] + np.arange(2 * SIZE)]
    good = match > LEAST_MATCH * np.sum(np.abs(pair) ** 2, axis=1) / 2
    fine = np.angle(np.sum(pair[:, SIZE:] * pair[:, :SIZE].conj(), axis=1)) / (2 * np.pi * SIZE)
    starts, index = np.unique((first + place - 192)[good], return_index=True)
    return starts, (coarse + fine)[good][index], mirrored[good][index]


def _repeats(periods: np.ndarray, lag: int, count: int, least: float) -> tuple[np.ndarray, ...]:
    """Return where `count` periods best match those `lag` later, and how fast the phase turns."""
    if len(periods) < lag + count:
        return np.zeros(0, int), np.zeros(0)
    # Each period loses its mean, or a steady offset in quiet air would look like training.
    sums = periods @ np.full(PERIOD, PERIOD**-0.5, periods.real.dtype)
    parts = periods.view(periods.real.dtype)
    energy = np.einsum("ij,ij->i", parts, parts) - np.abs(sums) ** 2
    lagged = np.vecdot(periods[:-lag], periods[lag:]) - sums[lag:] * sums[:-lag].conj()
    box = np.ones(count, parts.dtype)
    lagged, energy = np.convolve(lagged, box, "valid"), np.convolve(energy, box, "valid")
    strength = np.abs(lagged)
    strength[strength <= least * np.maximum(energy[lag:], energy[:-lag])] = 0
    (at,) = np.nonzero((strength == ndimage.maximum_filter1d(strength, 17)) & (strength > 0))
    return at, np.angle(lagged[at]) / (2 * np.pi * PERIOD * lag)
