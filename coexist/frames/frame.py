"""One received frame, with everything that a receiver may know about it."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import constellations, numbering
from coexist.support import checks

# The channel's model has a term for each delay in the prefix, and about one for every two blocks.
# Its time grows as the cube of their number, and is seconds a round at these limits.
_LONGEST_PREFIX, _MOST_BLOCKS = 1024, 2048
# The receiver keeps some 400 bytes for each sample.
_MOST_SAMPLES = 2**22


@dataclass(frozen=True, init=False, eq=False)
class Frame:
    """Consecutive OFDM blocks in time, and their pilots.

    The inputs are checked and copied, and the copies are read-only.

    Args:
        samples: Synchronised samples of whole blocks, each with its cyclic prefix first.
        pilots: The known symbols, and 0 where there is data, (blocks, subcarriers). They are on
            the same scale as the constellation.
        fft_size: The number of samples in a block, without its prefix.
        prefix: The number of samples in a cyclic prefix, or one for each block. The attribute has
            one for each block.
        subcarriers: The signed numbers of the columns of `pilots`, as for `Block`.
        constellation: The data's, as for `Block`. The attribute holds the points.
        noise_var: The noise power in one sample, if it is known. More noise is believed if the
            frame shows it.

    >>> frame = Frame(np.ones(20), np.eye(2, 8), fft_size=8, prefix=2)
    >>> frame.subcarriers, frame.prefix
    (array([-4, -3, -2, -1,  0,  1,  2,  3]), array([2, 2]))
    """

    samples: np.ndarray
    pilots: np.ndarray
    fft_size: int
    prefix: np.ndarray
    subcarriers: np.ndarray
    constellation: np.ndarray
    noise_var: float | None

    def __init__(
        self,
        samples: ArrayLike,
        pilots: ArrayLike,
        fft_size: int = 128,
        prefix: ArrayLike = 16,
        subcarriers: ArrayLike | None = None,
        constellation: str | ArrayLike = "qpsk",
        noise_var: float | None = None,
    ) -> None:
        if (length := np.size(samples)) > _MOST_SAMPLES:
            raise ValueError(f"samples has {length} entries; the limit is {_MOST_SAMPLES}")
        samples, pilots = checks.vector("samples", samples), checks.numbers("pilots", pilots)
        size = checks.count("fft_size", fft_size, least=2, most=checks.MAX_SUBCARRIERS)
        prefixes = _prefixes(prefix, size, pilots.shape, len(samples))
        for name, values in ("samples", samples), ("pilots", pilots):
            if not values.any():
                raise ValueError(f"{name} is zero everywhere, so the channel cannot be estimated")
            checks.spectrum(name, np.abs(values).max())  # refuses units whose powers overflow
        given = checks.subcarriers(subcarriers, "each block of pilots", pilots.shape[1])
        in_use = np.ones(len(given), bool)
        numbers, doubt = numbering.interpret(given, subcarriers is not None, in_use, size)
        if np.ptp(numbers) >= size:
            raise ValueError(
                f"subcarriers {numbers.min()} to {numbers.max()} do not fit in fft_size = {size}"
            )
        vars(self).update(
            samples=samples,
            pilots=pilots,
            fft_size=size,
            prefix=prefixes,
            subcarriers=numbers,
            constellation=constellations.points(constellation),
            noise_var=None if noise_var is None else checks.noise_var(noise_var),
        )
        if doubt:
            warnings.warn(doubt, checks.InputWarning, stacklevel=2)


def _prefixes(prefix: ArrayLike, size: int, shape: tuple[int, ...], length: int) -> np.ndarray:
    """Return each block's prefix, if blocks of this `shape` fill `length` samples exactly."""
    given = checks.vector("prefix", prefix, real=True)
    most = min(size, _LONGEST_PREFIX)
    for value in np.unique(given):
        checks.count("prefix", value, least=0, most=most)
    if len(shape) != 2 or 0 in shape:
        raise ValueError(f"pilots must have shape (blocks, subcarriers), got {shape}")

    def filled(blocks: int) -> int:
        return round(blocks * (size + given.mean())) if given.size in (1, blocks) else -1

    if filled(shape[0]) != length:
        if filled(shape[1]) == length:
            raise ValueError(
                f"pilots has shape {shape}, but samples holds {shape[1]} blocks; "
                "pass it as blocks x subcarriers (transposed?)"
            )
        if filled(shape[0]) < 0:
            raise ValueError(f"prefix has {given.size} entries but pilots has {shape[0]} blocks")
        raise ValueError(
            f"samples has {length} entries, but the {shape[0]} blocks of pilots, with fft_size = "
            f"{size} and their prefixes, take {filled(shape[0])}"
        )
    if shape[1] > size:
        raise ValueError(f"pilots has {shape[1]} subcarriers, more than fft_size = {size}")
    checks.count("the number of blocks", shape[0], most=_MOST_BLOCKS)
    return np.broadcast_to(given.astype(int), shape[:1])


class _Grid:
    """Where a frame's cells lie among its samples. A cell is one subcarrier of one block.

    Attributes:
        windows: The samples that each block's FFT takes, (blocks, fft_size).
        middles: The time of each window's middle, in samples.
        block: The block that each sample belongs to.
        clock: Its time from the middle of that block's window.
    """

    def __init__(self, size: int, prefixes: np.ndarray, subcarriers: np.ndarray) -> None:
        stops = np.cumsum(size + prefixes)
        self.size, self.bins, times = size, subcarriers % size, np.arange(stops[-1])
        self.windows = stops[:, None] + np.arange(-size, 0)
        self.middles = stops - (size + 1) / 2
        self.block = np.repeat(np.arange(len(stops)), size + prefixes)
        self.clock = times - self.middles[self.block]
        self._source = self.block * size + (times - stops[self.block]) % size

    def cells(self, samples: np.ndarray) -> np.ndarray:
        """Drop the prefixes and take each block's FFT, which keeps the noise power."""
        return np.fft.fft(samples[self.windows], norm="ortho")[:, self.bins]

    def samples(self, cells: np.ndarray) -> np.ndarray:
        """Modulate cells, and put each block's prefix before it."""
        spectra = np.zeros((len(cells), self.size), complex)
        spectra[:, self.bins] = cells
        return np.fft.ifft(spectra, norm="ortho").take(self._source)
