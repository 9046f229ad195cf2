"""Two faults of a converter, told from the samples at any scale: clipping and a steady offset."""

import numpy as np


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
        (high,) = np.nonzero(parts > 0.75 * peak)
        values = parts[high]
        # An 8-bit converter's limits, 127 and -128, differ by just under 1%.
        at_limit, below = values >= 0.99 * peak, values[values < 0.99 * peak]
        ties = np.unique(values[at_limit], return_counts=True)[1].max()
        next_level = below.max(initial=0)
        if ties >= 3 and ties > 2 * np.sum(below > next_level - 0.003 * peak) and below.size:
            clipped[high[at_limit] // 2] = True
    return clipped, peak


def steady_offset(samples: np.ndarray) -> complex:
    """Return the value about which the quietest stretches lie, or 0 if there are too few.

    >>> print(steady_offset(0.5j + np.tile([1, -1], 4000)))
    0.5j
    """
    cells = samples[: len(samples) // 256 * 256].reshape(-1, 256)[:: len(samples) // 2**17 + 1]
    if len(cells) < 16:
        return 0j
    means = cells.mean(axis=1)[np.argsort(cells.std(axis=1))[: len(cells) // 2]]
    return complex(np.median(means.real), np.median(means.imag))
