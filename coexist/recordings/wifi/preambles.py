"""Find where frames start, and their carrier offsets, from the two halves of the preamble."""

import numpy as np
from scipy import fft, ndimage

from coexist.pulses.waveform import phasors
from coexist.recordings.wifi.standard import LONG, SIZE

# The short training repeats every 16 samples, for ten periods. Seven products of neighbours are
# summed, which leaves room for a receiver's gain control to settle.
PERIOD, PRODUCTS = 16, 7
# Data alone reaches this correlation with its own past about once in a million periods.
LEAST_REPETITION = 0.4
# The share of the long training's energy that its strongest path must explain.
LEAST_MATCH = 0.15
# The long training is sought in this many samples, from this far after the correlation's window.
SEARCH, SKIP = 320, 96


def find(samples: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the frames' first samples, their offsets in cycles a sample, and which are mirrored.

    A mirrored frame's long training has its spectrum reversed, as when I and Q are swapped.
    """
    periods = samples[: len(samples) // PERIOD * PERIOD].reshape(-1, PERIOD)
    # Each period loses its mean, or a steady offset in quiet air would look like training.
    sums = periods @ np.full(PERIOD, PERIOD**-0.5, periods.real.dtype)
    parts = periods.view(periods.real.dtype)
    energy = np.einsum("ij,ij->i", parts, parts) - np.abs(sums) ** 2
    lagged = np.einsum("ij,ij->i", periods[1:], periods[:-1].conj()) - sums[1:] * sums[:-1].conj()
    box = np.ones(PRODUCTS, parts.dtype)
    lagged, energy = np.convolve(lagged, box, "valid"), np.convolve(energy, box, "valid")
    strength = np.abs(lagged)
    strength[strength <= LEAST_REPETITION * np.maximum(energy[1:], energy[:-1])] = 0
    (at,) = np.nonzero((strength == ndimage.maximum_filter1d(strength, 17)) & (strength > 0))
    at = at[at * PERIOD + SKIP + SEARCH <= len(samples)]

    first, coarse = at * PERIOD + SKIP, np.angle(lagged[at]) / (2 * np.pi * PERIOD)
    stretch = samples[first[:, None] + np.arange(SEARCH)]
    stretch *= phasors(-coarse[:, None] * np.arange(SEARCH))
    spectra, rows = fft.fft(stretch), np.arange(len(at))[:, None]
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
