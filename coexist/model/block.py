"""One received block, with everything that a receiver may know about it."""

import copy
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import constellations, numbering, operators
from coexist.support import checks

# A noiseless block is treated as one at this SNR, 100 dB, so that nothing divides by zero.
HIGHEST_SNR = 1e10


@dataclass(frozen=True, init=False, eq=False)
class Block:
    """A block in the frequency domain: the left side of equation (10) and its known parts.

    The inputs are checked and copied, and the copies are read-only.

    Args:
        received: The paper's r-bar, (N,).
        channel: Phi = F H A. Its diagonal (N,) for OFDM, or the full matrix (N, M).
        dictionary: D-bar, (N, K) with K < N: the spectra that the radars' waveforms are made of.
        noise_var: The noise power on one subcarrier, in the units of `received` squared.
        constellation: "bpsk", "qpsk", "8psk", "16qam" or "64qam", all of unit mean energy, or an
            array of points. "QAM16" and "4-QAM" are understood too. The attribute holds the points.
        subcarriers: N distinct signed integers, in any order and with any gaps.
            By default ``arange(N) - N // 2``. Numbers that are plainly FFT bins, from 0 or from 1,
            are converted.
        fft_size: The number of time samples in the block. By default N.

    Warns:
        InputWarning: If `subcarriers` is missing though needed, or may hold FFT bins.

    >>> block = Block([1, -1j, 2], [1, 1, 2], noise_var=0.1)
    >>> block.subcarriers, round(block.signal_power, 6)
    (array([-1,  0,  1]), 2.0)
    """

    received: np.ndarray
    channel: np.ndarray
    dictionary: np.ndarray | None
    noise_var: float
    constellation: np.ndarray
    subcarriers: np.ndarray
    fft_size: int

    def __init__(
        self,
        received: ArrayLike,
        channel: ArrayLike,
        dictionary: ArrayLike | None = None,
        *,
        noise_var: float,
        constellation: str | ArrayLike = "qpsk",
        subcarriers: ArrayLike | None = None,
        fft_size: int | None = None,
    ) -> None:
        received = checks.spectrum("received", received)
        size = len(received)
        if dictionary is not None:
            dictionary = checks.dictionary(dictionary, "received", size)
        if fft_size is None:
            fft_size = size
        vars(self).update(
            received=received,
            channel=checks.channel(channel, "received", size),
            dictionary=dictionary,
            noise_var=checks.noise_var(noise_var),
            constellation=constellations.points(constellation),
            subcarriers=checks.subcarriers(subcarriers, "received", size),
            fft_size=checks.count("fft_size", fft_size, least=size, most=checks.MAX_SUBCARRIERS),
        )
        # Only receivers that work in time need fft_size, so its default waits for them to check it.
        if self.fft_size != size:
            self.fft_bins()
        numbers, doubt = numbering.interpret(
            self.subcarriers, subcarriers is not None, self.in_use, self.fft_size
        )
        vars(self)["subcarriers"] = numbers
        if doubt:
            warnings.warn(doubt, checks.InputWarning, stacklevel=2)

    def fft_bins(self) -> np.ndarray:
        """Return each subcarrier's index in an FFT of `fft_size` points."""
        bins = self.subcarriers % self.fft_size
        if np.unique(bins).size < bins.size:
            raise ValueError(
                f"subcarriers {self.subcarriers.min()} to {self.subcarriers.max()} do not fit in "
                f"fft_size = {self.fft_size}; pass the size of the FFT that they came from"
            )
        return bins

    @property
    def symbol_energy(self) -> float:
        """The constellation's mean energy, the paper's epsilon_b."""
        return float(np.mean(np.abs(self.constellation) ** 2))

    @property
    def signal_power(self) -> float:
        """The expected power of the data on one subcarrier, averaged over the subcarriers."""
        energy = np.vdot(self.channel, self.channel).real
        return self.symbol_energy * float(energy) / len(self.received)

    @property
    def working_noise_var(self) -> float:
        """`noise_var`, raised if need be to 100 dB below `signal_power`."""
        return max(self.noise_var, self.signal_power / HIGHEST_SNR)

    @property
    def erased(self) -> np.ndarray:
        """Which symbols have no channel gain, and so cannot be decided, (M,)."""
        return operators.channel_gains(self.channel) == 0

    @property
    def in_use(self) -> np.ndarray:
        """Which rows have a channel gain, (N,)."""
        return np.count_nonzero(self.channel.reshape(len(self.received), -1), axis=1) > 0

    @property
    def measured(self) -> np.ndarray:
        """Which rows hold a measurement, (N,): all but those with `received` and `channel` zero."""
        return (self.received != 0) | self.in_use


def altered(block: Block, **parts: Any) -> Block:
    """Return a block with other parts, taken as they are: neither checked nor copied."""
    other = copy.copy(block)
    vars(other).update(parts)
    return other


def rows_of(block: Block, rows: np.ndarray) -> Block:
    """Return the block on some of its subcarriers. A full Phi keeps all of its columns."""
    names = ("received", "channel", "dictionary", "subcarriers")
    parts = {name: getattr(block, name) for name in names}
    return altered(block, **{name: part[rows] for name, part in parts.items() if part is not None})
