"""Notice a radar that never pauses: a steady tone, or a sweep that starts again at once (FMCW).

It has no edges to be found by, and it is not subtracted. Users are told that it is there.
"""

import numpy as np
from scipy import fft

from coexist.pulses import shape
from coexist.pulses.link import CLEAR, IN_USE
from coexist.pulses.waveform import TINY, crowding, power

# This many windows are tried, evenly spread, and this share of them must agree.
_WINDOWS, _MOSTLY = 32, 0.7
# Their lengths in samples, for fast sweeps and slow ones. The first measures the powers.
_LENGTHS = (256, 2048, 16384)
# A tone fills this many bins on each side of its peak, under a squared Hann window.
_SKIRT = 4
# What is this many times denser in its own band than white noise is more than a radio's noise.
_COLOURED = 1.4
# What has under this share of the power may be only rounding, or the radio's own distortion.
_FAINTEST = 1e-5


def present(samples: np.ndarray) -> bool:
    """Return whether such a signal has `CLEAR` times the power of the rest.

    A tone with only noise beside it is taken for the link.

    >>> noise = np.random.default_rng(0).standard_normal(40_000).view(complex) / 2**0.5
    >>> sweep = np.exp(2e-4j * (np.arange(20_000) % 2000) ** 2)
    >>> present(noise + 10 * sweep), present(noise)
    (True, False)
    """
    lengths = [length for length in _LENGTHS if length <= len(samples)]
    if not lengths:
        return False
    # A steady envelope and Gaussian noise, from the second and fourth moments of their sum.
    powers = power(_windows(samples, lengths[0])).astype(float)
    steady = np.sqrt(np.maximum(powers.mean(axis=1) ** 2 - powers.var(axis=1), 0))
    rest = powers.mean(axis=1) - steady
    level, link = np.quantile(steady, 1 - _MOSTLY), np.quantile(rest, _MOSTLY) + TINY
    if not CLEAR * link < level < link / _FAINTEST or steady.max() > CLEAR * level:
        return False
    sweeps = (np.mean([shape.sweeps(row) for row in _windows(samples, n)]) for n in lengths)
    bursty = link > IN_USE * rest.min()
    return any(share > _MOSTLY for share in sweeps) or _tone_on_link(samples, lengths[-1], bursty)


def _tone_on_link(samples: np.ndarray, length: int, bursty: bool) -> bool:
    """Whether one tone has most of the power, and the rest is `bursty` or has a band of its own."""
    spectra = fft.fft(_windows(samples, length) * np.hanning(length) ** 2)
    total = power(spectra).sum(axis=0)
    skirt = np.arange(-_SKIRT, _SKIRT + 1)
    tone = (total.argmax() + skirt) % length
    spectra[:, tone] = spectra[:, skirt] = 0  # a DC offset is no link either
    pure = total[tone].sum() > _MOSTLY * total.sum()
    # Every stretch counts alike, or what is left of a few pulses would pass for a link.
    rest = fft.ifft(spectra)[:, length // 4 : -length // 4].reshape(-1, _LENGTHS[0] // 2)
    rest /= np.linalg.norm(rest, axis=1, keepdims=True) + TINY
    return bool(pure and (bursty or crowding(rest) > _COLOURED))


def _windows(samples: np.ndarray, length: int) -> np.ndarray:
    firsts = np.linspace(0, len(samples) - length, _WINDOWS).astype(int)
    return np.lib.stride_tricks.sliding_window_view(samples, length)[firsts]
