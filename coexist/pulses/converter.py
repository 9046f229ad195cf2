"""Two faults of a converter, told from the samples at any scale: clipping and a steady offset."""

import numpy as np

_LEAST_LOOKED_AT = 0.75  # of the largest value; sorting the smaller ones would only take time
_AT_LIMIT = 0.99  # of the largest: an 8-bit converter's limits, 127 and -128, differ by under 1%
_FEWEST_TIES = 3  # equal values at the limit; two may be chance
_LEVEL_WIDTH = 0.003  # of the largest value: under one step of an 8-bit converter
_LONGEST_STRETCH = 256  # samples, so that some stretches fit between packets
_FEWEST_STRETCHES = 16  # in a short recording, so that a median has something to choose from
_MOST_STRETCHES = 512  # in a long one, which bounds the time


def clipped_samples(samples: np.ndarray) -> tuple[np.ndarray, float]:
    """Return which samples have I or Q at the converter's limit, and the largest I or Q.

    Clipping piles values up at one limit. So the largest value must occur several times, and more
    values must lie at it than just below it.

    >>> wave = 3 * np.exp(0.1j * np.arange(50))
    >>> print(clipped_samples(wave)[0].sum(), clipped_samples(wave.real.clip(-2, 2) + 0j)[0].sum())
    0 26
    """
    parts = np.abs(samples.view(samples.real.dtype))
    peak, clipped = float(parts.max()), np.zeros(len(samples), bool)
    if peak:
        (high,) = np.nonzero(parts > _LEAST_LOOKED_AT * peak)
        values = parts[high]
        at_limit, below = values >= _AT_LIMIT * peak, values[values < _AT_LIMIT * peak]
        ties = np.unique(values[at_limit], return_counts=True)[1].max()
        next_level = np.sum(below > below.max(initial=0) - _LEVEL_WIDTH * peak)
        if ties >= _FEWEST_TIES and ties > 2 * next_level > 0:
            clipped[high[at_limit] // 2] = True
    return clipped, peak


def steady_offset(samples: np.ndarray) -> complex:
    """Return the value about which the quietest stretches lie.

    >>> print(steady_offset(0.5j + np.tile([1, -1], 4000)))
    0.5j
    """
    size = min(len(samples) // _FEWEST_STRETCHES + 1, _LONGEST_STRETCH)
    cells = samples[: len(samples) // size * size].reshape(-1, size)
    cells = cells[:: len(cells) // _MOST_STRETCHES + 1]
    means = cells.mean(axis=1)[np.argsort(cells.std(axis=1))[: (len(cells) + 1) // 2]]
    return complex(np.median(means.real), np.median(means.imag))
