"""Notice a radar that never pauses: a steady tone, or a sweep that starts again at once (FMCW).

It has no edges to be found by, and it is not subtracted. Users are told that it is there.
"""

import numpy as np
from scipy import fft

from coexist.pulses import shape
from coexist.pulses.link import CLEAR
from coexist.pulses.waveform import TINY, crowding, power

_WINDOWS = 32  # tried evenly through a piece, so that the time does not grow with its length
_LENGTHS = (256, 2048, 16384)  # of the windows, in samples, for fast sweeps and slow ones
_LEAST_AGREEMENT = 0.7  # the share of the windows that must agree: a sweep starts again in some
_TONE_BINS = np.arange(-4, 5)  # what a tone fills around its peak, under a Hann window
_MOST_RATIO = 1e5  # beside a signal that is this much stronger, the rest may be only rounding


def present(samples: np.ndarray) -> bool:
    """Return whether such a signal has `CLEAR` times the power of the rest.

    >>> noise = np.random.default_rng(0).standard_normal(40_000).view(complex) / 2**0.5
    >>> sweep = np.exp(2e-4j * (np.arange(20_000) % 2000) ** 2)
    >>> present(noise + 10 * sweep), present(noise)
    (True, False)
    """
    lengths = [length for length in _LENGTHS if length <= len(samples)]
    if not lengths:
        return False
    # A steady envelope and Gaussian noise, from the second and fourth moments of their sum.
    powers = power(brief := _windows(samples, lengths[0])).astype(float)
    steady = np.sqrt(np.maximum(powers.mean(axis=1) ** 2 - powers.var(axis=1), 0))
    level = np.quantile(steady, 1 - _LEAST_AGREEMENT)
    link = np.quantile(powers.mean(axis=1) - steady, _LEAST_AGREEMENT) + TINY
    if not CLEAR * link < level < link * _MOST_RATIO or steady.max() > CLEAR * level:
        return False
    if crowding(brief) < 2:  # it roams over half of the band, as no link of steady power does
        return True
    total = power(fft.fft(_windows(samples, lengths[-1]) * np.hanning(lengths[-1]))).sum(axis=0)
    tone = (total.argmax() + _TONE_BINS) % lengths[-1]
    if total[tone].sum() > _LEAST_AGREEMENT * total.sum():
        return 0 not in tone  # which would be the converter's offset
    sweeps = (np.mean([shape.sweeps(row) for row in _windows(samples, n)]) for n in lengths)
    return any(share > _LEAST_AGREEMENT for share in sweeps)


def _windows(samples: np.ndarray, length: int) -> np.ndarray:
    firsts = np.linspace(0, len(samples) - length, _WINDOWS).astype(int)
    return np.lib.stride_tricks.sliding_window_view(samples, length)[firsts]
