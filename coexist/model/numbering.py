"""Tell FFT bins from subcarrier numbers.

A delay turns the phase steadily from one edge of the band to the other. Adding a constant to all
the numbers, as `fftshift` does, is therefore harmless. FFT bins are not: they put the band's lower
half above its upper half, and a receiver then explains the jump between them with more radars.

The same numbers can be either. Each sign of FFT bins counts one point: with one point the reader
is warned, and with two the numbers are converted.
"""

from collections.abc import Callable

import numpy as np

# Guard bands take at least this share of the FFT, and the null at the centre at most this share.
# In 802.11a they take 11 and 1 of 64 bins; in 802.11ac at 80 MHz, 11 and 3 of 256.
_NULL_SHARE = 1 / 32
_LEAST_GUARD = 3

#: Given two numberings of the rows, returns 1 if the data fit the second better, -1 if the first.
Judge = Callable[[np.ndarray, np.ndarray], int]


def interpret(
    numbers: np.ndarray, stated: bool, in_use: np.ndarray, fft_size: int, judge: Judge | None = None
) -> tuple[np.ndarray, str]:
    """Return the subcarrier numbers to work with, and a warning about them or "".

    Args:
        numbers: Checked by `checks.subcarriers`.
        stated: Whether the caller gave them, or they are the default.
        in_use: Which rows have a channel gain.
        fft_size: N if the caller gave none.
        judge: Adds or takes away a point.

    >>> bins = np.r_[1:6, 11:16]
    >>> interpret(bins, True, np.ones(10, bool), 16)
    (array([ 1,  2,  3,  4,  5, -5, -4, -3, -2, -1]), '')
    """
    size = len(numbers)
    if not stated and fft_size > size:
        return numbers, (
            f"fft_size is {fft_size} but a block has {size} rows, and subcarriers is missing. "
            f"The rows are taken as {numbers[0]} to {numbers[-1]}, with no "
            "gap, not even at the centre. Give subcarriers, such as -26 to 26 without 0 for Wi-Fi."
        )
    bins = numbers if stated else np.arange(size)
    sized = bins.max() <= fft_size
    if bins.min() < 0 or not (sized or fft_size == size):
        return numbers, ""
    if not sized:  # the size for which the band would be symmetric
        fft_size = int(bins.max() + max(bins.min(), 1))
    signed = _signed(bins, fft_size)
    if np.ptp(signed - bins) == 0 or np.unique(signed).size < size:
        return numbers, ""

    points = _signs(signed[in_use], fft_size) + (judge(numbers, signed) if judge else 0)
    if points < 1:
        return numbers, ""
    if not stated:
        return numbers, (
            "the rows seem to be in FFT order, with the centre frequency first, but without "
            "subcarriers they are taken in the order of fftshift, from the lowest frequency up. "
            f"Give subcarriers as 0 to {signed.max()} and then {signed.min()} to -1, or apply "
            "fftshift to every variable."
        )
    if points > 1 and sized:
        signed.flags.writeable = False
        return signed, ""
    return numbers, (
        f"subcarriers ({bins.min()} to {bins.max()}) seem to be bins in FFT order, but are taken "
        "to rise with frequency. Give signed numbers, with 0 at the centre: subtract "
        f"{fft_size if sized else 'the size of the FFT'} from the upper half of the bins"
        f"{'' if sized else ', and give it as fft_size'}."
    )


def _signed(bins: np.ndarray, fft_size: int) -> np.ndarray:
    """Convert bins counted from 0, or from 1 as in MATLAB."""
    first = int(bins.max() == fft_size or bins.min() + bins.max() == fft_size + 2)
    return (bins - first + fft_size // 2) % fft_size - fft_size // 2


def _signs(signed: np.ndarray, fft_size: int) -> int:
    """Count the signs that these are the true numbers: 0, 1 or 2."""
    if not (np.any(signed < 0) and np.any(signed >= 0)):
        return 0
    guard = fft_size - 1 - np.ptp(signed)
    widest_gap = np.diff(np.sort(signed)).max() - 1
    if guard <= widest_gap or guard < max(_LEAST_GUARD, _NULL_SHARE * fft_size):
        return 0
    # The guard band is where FFT bins would have it. But so is a notch in a band that has no guard.
    centre = signed[signed >= 0].min() - signed[signed < 0].max() - 1
    return 1 + bool(1 <= centre <= max(1, _NULL_SHARE * fft_size) or np.all(np.diff(signed) > 0))
