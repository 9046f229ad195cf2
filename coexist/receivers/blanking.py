"""The usual practical baseline: set the strongest time samples to zero, then demodulate."""

import numpy as np
from scipy.ndimage import median_filter

from coexist.model import operators
from coexist.model.block import Block
from coexist.model.reception import Reception, conclude
from coexist.paper.direct import demodulate
from coexist.support import checks

#: A sample's expected power is judged from this many around it. Nine do about as well.
NEIGHBOURHOOD = 13
#: The most data that a sample is credited with, in mean energies; 2% of clean samples have more.
#: This catches a pulse too short to move the median.
MOST_DATA = 4.0
# Blanking is undone if it leaves the symbols this much further from their decisions. Wrong
# decisions hide part of the distance, so at 1 it would be undone where it helps.
WORSE_FIT = 1.25


def blanking(block: Block, *, threshold: float | None = None) -> Reception:
    """Zero the time samples above a threshold, restore the data's gain, and decide the symbols.

    Args:
        block: Any block whose subcarriers fit its `fft_size`. The dictionary is not used.
        threshold: An amplitude, as a multiple of the r.m.s. that data and noise alone would have.
            By default it is chosen for each block, to maximise the estimated ratio of data to
            everything else, and nothing is blanked if the decisions then fit clearly worse.

    >>> from coexist import Scenario
    >>> block, truth = Scenario(n_radars=1, pulse_length=1, delay_range=(0, 0)).draw(0)
    >>> print(np.sum(blanking(block).symbols != truth.symbols))
    0
    """
    if threshold is not None:
        threshold = checks.positive("threshold", threshold)
    bins = block.fft_bins()
    spectrum = np.zeros(block.fft_size, complex)
    spectrum[bins] = block.received
    samples = np.fft.ifft(spectrum, norm="forward")
    energy = np.abs(samples) ** 2 / (len(bins) * (block.signal_power + block.working_noise_var))

    # Where the power is p times its usual value, 1 / p of a sample's energy is expected to be data.
    # A median keeps a strong pulse from condemning its clean neighbours.
    local = median_filter(energy, NEIGHBOURHOOD, mode="wrap") / np.log(2)
    data = np.minimum(energy / np.maximum(local, 1.0), MOST_DATA)
    kept = np.sqrt(energy) <= (threshold or _best_threshold(energy, data))

    untouched = conclude(block, demodulate(block, block.received))
    if kept.all():
        return untouched
    cleaned = np.fft.fft(samples * kept, norm="forward")[bins]
    gain = data[kept].sum() / block.fft_size or 1.0
    symbols = demodulate(block, cleaned / gain)
    if threshold is None:
        misfit = cleaned / gain - operators.apply_channel(block.channel, symbols)
        before = block.received - operators.apply_channel(block.channel, untouched.symbols)
        if np.linalg.norm(misfit) >= WORSE_FIT * np.linalg.norm(before):
            return untouched
    return conclude(block, symbols, interference=block.received - cleaned)


def _best_threshold(energy: np.ndarray, data: np.ndarray) -> float:
    """Return the amplitude below which the samples should correlate best with the data."""
    order = np.argsort(energy)
    kept = np.cumsum(energy[order])
    merit = np.cumsum(data[order]) ** 2 / np.maximum(kept, np.finfo(float).tiny)
    # Half way to the next sample, so that rounding cannot move a sample across it.
    amplitudes = np.append(np.sqrt(energy[order]), np.inf)
    return float(amplitudes[merit.argmax() :][:2].mean())
