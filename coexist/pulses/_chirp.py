"""The search for a linear chirp, which outlining a pulse and mending a packet share."""

import numpy as np
from scipy import fft

from coexist.model.operators import parabola_peak
from coexist.pulses.waveform import TINY, phasors

PADDING = 4  # of each spectrum, so that its peak is met within 0.2 dB


def best_chirp(samples: np.ndarray, rates: np.ndarray, finely: bool) -> tuple[float, float]:
    """Return the middle frequency, in cycles a sample, and the rate of the chirp that fits best.

    If `finely`, the rates are evenly spaced, and the peak is sought between them and between bins.
    """
    size, times = fft.next_fast_len(PADDING * len(samples)), np.arange(len(samples))
    turns = phasors(np.outer(-rates, (times - times[-1] / 2) ** 2 / 2))
    heights = np.abs(fft.fft(samples * turns, size)).astype(float)
    row, column = divmod(int(heights[finely : len(rates) - finely].argmax()), size)
    if not finely:
        return fft.fftfreq(size)[column], rates[row]
    near = heights[row : row + 3].take(np.arange(column - 1, column + 2), axis=1, mode="wrap")
    near[1, 1] = near.max() * (1 + 1e-9) + TINY
    bins, steps = parabola_peak(*near[1])[0], parabola_peak(*near[:, 1])[0]
    return (column + bins) / size, rates[row + 1] + (rates[1] - rates[0]) * steps
