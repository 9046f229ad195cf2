"""Two faults of a converter, told from the samples at any scale: clipping and a steady offset."""

import numpy as np

# Only values above this share of the largest are looked at.
_HIGH = 0.75
# These are at the limit: an 8-bit converter's two limits, 127 and -128, differ by just under 1%.
_AT_LIMIT = 0.99
# At least this many must be equal, and values within this share of the largest count as one level.
_TIES, _LEVEL = 3, 0.003
# The offset is sought in stretches of this many samples, or shorter ones if that makes fewer than
# this many. At most this many are tried.
_STRETCH, _FEWEST, _MOST = 256, 16, 512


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
        (high,) = np.nonzero(parts > _HIGH * peak)
        values = parts[high]
        at_limit, below = values >= _AT_LIMIT * peak, values[values < _AT_LIMIT * peak]
        ties = np.unique(values[at_limit], return_counts=True)[1].max()
        next_level = below.max(initial=0)
        if ties >= _TIES and ties > 2 * np.sum(below > next_level - _LEVEL * peak) and below.size:
            clipped[high[at_limit] // 2] = True
    return clipped, peak


def steady_offset(samples: np.ndarray) -> complex:
    """Return the value about which the quietest stretches lie.

    >>> print(steady_offset(0.5j + np.tile([1, -1], 4000)))
    0.5j
    """
    size = min(len(samples) // _FEWEST + 1, _STRETCH)
    cells = samples[: len(samples) // size * size].reshape(-1, size)
    cells = cells[:: len(cells) // _MOST + 1]
    means = cells.mean(axis=1)[np.argsort(cells.std(axis=1))[: (len(cells) + 1) // 2]]
    return complex(np.median(means.real), np.median(means.imag))
