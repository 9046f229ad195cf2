"""A dictionary's spectra as they arrive from a radar that is off the carrier.

An offset of f subcarriers turns d(k) into d(k - f), which lies between the values that the
dictionary holds, or beyond its edge. A pulse that is short in time is smooth in frequency, so those
values follow from the ones that it does hold.
"""

import numpy as np
from scipy import fft
from scipy.ndimage import uniform_filter1d

from coexist.support import checks

#: The spectra are continued over this many subcarriers beyond the band, half at each edge.
BEYOND = 32
#: The most values of a spectrum to fill in: the work grows as the cube of their number.
MOST_MISSING = 512
# Rounds of filling in. Each makes the pulses' quiet part quieter; more gain under 1 dB.
ROUNDS = 4
# No instant counts as quieter than this share of the mean power, which bounds the weights.
QUIETEST = 1e-8
# Below this share of the mean power, an instant lies between the pulses' end and their start.
SILENT = 1e-3


def affordable(subcarriers: np.ndarray) -> bool:
    """Return whether these subcarriers leave few enough values to fill in."""
    gaps = np.ptp(subcarriers) + 1 + BEYOND - len(subcarriers)
    return bool(gaps <= MOST_MISSING and gaps * len(subcarriers) <= checks.MAX_ENTRIES)


class Shifter:
    """Moves spectra, one a row, along the subcarriers.

    Attributes:
        centre: The pulses' mean time, in blocks. A shift leaves the phase at that time alone.
        cell: The offset that the pulses can resolve, in subcarriers: the inverse of their length.
    """

    def __init__(self, spectra: np.ndarray, subcarriers: np.ndarray) -> None:
        self._bins = subcarriers - subcarriers.min()
        self._size = size = int(self._bins.max()) + 1 + BEYOND
        self._gaps = gaps = np.setdiff1d(np.arange(size), self._bins)
        self._fill = np.zeros((len(subcarriers), len(gaps)), complex)
        self._pulses = self._in_time(spectra)
        for _ in range(ROUNDS):
            # The missing values are those that put the least energy where the pulses are quiet.
            kernel = fft.fft(1 / self._power(3))
            known = kernel[gaps[:, None] - self._bins]
            self._fill = -np.linalg.solve(kernel[gaps[:, None] - gaps], known).T
            self._pulses = self._in_time(spectra)

        # Time runs round a circle, which is cut where it is quietest, so that no pulse is split.
        # Pulses that fill the block are taken to start with it.
        smooth, power = self._power(size // 16), self._power(1)
        cut = smooth.argmin() if smooth.min() < SILENT else size
        times = np.arange(size) / size - (np.arange(size) > cut)
        self.centre = np.average(times, weights=power)
        self.cell = 1 / np.sqrt(12 * np.average((times - self.centre) ** 2, weights=power))
        self._turns = 2j * np.pi * (times - self.centre)

    def _in_time(self, spectra: np.ndarray) -> np.ndarray:
        whole = np.empty((len(spectra), self._size), complex)
        whole[:, self._bins], whole[:, self._gaps] = spectra, spectra @ self._fill
        return fft.ifft(whole)

    def _power(self, width: int) -> np.ndarray:
        power = np.sum(np.abs(self._pulses) ** 2, axis=0)
        return uniform_filter1d(power / power.mean(), width, mode="wrap") + QUIETEST

    def __call__(self, offsets: np.ndarray) -> np.ndarray:
        """Return all K spectra at each of J offsets, (J, K, N)."""
        pulses = np.exp(offsets[:, None, None] * self._turns) * self._pulses
        return fft.fft(pulses).take(self._bins, axis=-1)

    def slopes(self, spectra: np.ndarray) -> np.ndarray:
        """Return how mixtures of the spectra, at any offsets, change with a further offset."""
        return fft.fft(self._turns * self._in_time(spectra)).take(self._bins, axis=-1)
