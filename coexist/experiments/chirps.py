"""Linear chirps, and what a receiver's filter and FFT window make of a pulse.

A pulse here is a signal before the receiver's low-pass filter, held at `OVERSAMPLING` times the
sample rate. A chirp written straight onto the receiver's samples would alias, and a fractional
delay of it would not be the phase ramp of equation (10).
"""

import numpy as np
from numpy.typing import ArrayLike

from coexist.support import checks

#: Fine samples to one of the receiver's: a chirp's spectrum is then within 1% of the exact one.
OVERSAMPLING = 8
# A pulse that is cut is filtered in a record this many blocks long, so its lost part stays outside.
RECORD_BLOCKS = 4


def chirp(length: float, sweep: float) -> np.ndarray:
    """Return a unit-amplitude linear chirp, centred on the carrier, on the fine grid.

    Args:
        length: Its duration, in the receiver's samples.
        sweep: The band it crosses, as a fraction of the sample rate; negative sweeps downwards.

    >>> chirp(16, 0.8).shape
    (128,)
    """
    fine = max(1, round(checks.positive("length", length) * OVERSAMPLING))
    fine = checks.count("length times OVERSAMPLING", fine, most=checks.MAX_ENTRIES)
    time = (np.arange(fine) - (fine - 1) / 2) / OVERSAMPLING
    return np.exp(1j * np.pi * checks.scalar("sweep", sweep) / length * time**2)


def chirp_family(count: int, length: float) -> np.ndarray:
    """Return `count` chirps as columns, up and down in turn; the first lasts `length` samples.

    Their durations fall to 5/8 of `length`, and their sweeps from 90% to 60% of the sample rate.
    """
    count = checks.count("count", count)
    lengths = checks.positive("length", length) * np.linspace(1, 0.625, count)
    sweeps = np.linspace(0.9, 0.6, count) * (-1) ** np.arange(count)
    pulses = [chirp(*shape) for shape in zip(lengths, sweeps, strict=True)]
    return np.stack([np.pad(pulse, (0, len(pulses[0]) - len(pulse))) for pulse in pulses], axis=1)


def pulse_spectrum(
    pulse: np.ndarray,
    subcarriers: ArrayLike,
    fft_size: int,
    *,
    delay: float = 0.0,
    carrier_offset: float = 0.0,
    cut: bool = False,
) -> np.ndarray:
    """Return a pulse's spectrum on the subcarriers, after an ideal low-pass filter and the FFT.

    Args:
        pulse: Samples on the fine grid.
        subcarriers: Signed subcarrier numbers.
        fft_size: The number of the receiver's samples in a block.
        delay: When the pulse starts, as a fraction of the block.
        carrier_offset: Its Doppler or carrier offset, in subcarrier spacings.
        cut: Whether what lies outside the block is lost, as at a real FFT window.
            Otherwise it wraps round, as in equation (10).
    """
    fft_size = checks.count("fft_size", fft_size, most=checks.MAX_SUBCARRIERS)
    wanted = checks.subcarriers(subcarriers, "subcarriers", np.size(subcarriers))
    delay = checks.scalar("delay", delay)
    pulse = checks.vector("pulse", pulse)
    if not 0 < len(pulse) <= OVERSAMPLING * fft_size:
        raise ValueError(
            f"pulse must fit in fft_size = {fft_size} samples, got {len(pulse) / OVERSAMPLING:g}"
        )
    turns = checks.scalar("carrier_offset", carrier_offset) / (OVERSAMPLING * fft_size)
    shifted = pulse * np.exp(2j * np.pi * turns * np.arange(len(pulse)))
    blocks = RECORD_BLOCKS if cut else 1
    record = blocks * fft_size
    passed = np.arange(record) - record // 2 if cut else wanted
    spectrum = np.fft.fft(shifted, OVERSAMPLING * record)[passed % (OVERSAMPLING * record)]
    spectrum *= np.exp(-2j * np.pi * passed * delay / blocks) / OVERSAMPLING
    if not cut:
        return spectrum
    return np.fft.fft(np.fft.ifft(np.fft.ifftshift(spectrum))[:fft_size])[wanted % fft_size]


def chirp_dictionary(
    subcarriers: ArrayLike, fft_size: int, count: int = 5, length: float = 32
) -> np.ndarray:
    """Return D-bar, (N, `count`), for `chirp_family`, with unit mean power in each column.

    >>> chirp_dictionary(np.arange(-26, 27), 64, count=3, length=16).shape
    (53, 3)
    """
    family = chirp_family(count, length)
    columns = np.stack([pulse_spectrum(p, subcarriers, fft_size) for p in family.T], axis=1)
    return columns / np.sqrt(np.mean(np.abs(columns) ** 2, axis=0))
