"""Turn what a caller passed into clean, read-only arrays, or say what is wrong with it."""

import difflib
import inspect
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

#: Most subcarriers, widest span of subcarrier numbers, and largest FFT: 32 times DVB-T2's 32k mode.
MAX_SUBCARRIERS = 2**20
#: Most entries in one array: 1 GiB of complex doubles.
MAX_ENTRIES = 2**26
#: The largest entry of a signal must lie within this factor of 1, so that its powers stay finite.
MAX_SCALE = 1e60
# A subcarrier's number may miss a whole one by this share of the largest: single precision's error.
_ROUNDING = 3e-7


class InputWarning(UserWarning):
    """The input can be used, but probably does not say what was meant."""


def choice(name: str, value: Any, known: Iterable[str]) -> str:
    """Match a name to one of `known`, ignoring letter case, spaces, hyphens and underscores.

    >>> choice("constellation", "16-QAM", ["qpsk", "16qam"])
    '16qam'
    """

    def bare(text: str) -> str:
        return "".join(c for c in text.lower() if c not in " -_")

    names = {bare(option): option for option in known}
    if isinstance(value, str) and bare(value) in names:
        return names[bare(value)]
    close = difflib.get_close_matches(bare(str(value)), names, n=1)
    hint = f" (did you mean {names[close[0]]!r}?)" if close else ""
    raise ValueError(f"unknown {name} {value!r}{hint}; choose from {', '.join(names.values())}")


def _flag(name: str, value: Any) -> bool:
    """Return a truth value. Papermill passes ``-p name false`` as text, which Python calls true."""
    word = str(value).strip().lower()
    if word not in (*"01", "true", "false", "yes", "no", "on", "off", "none"):
        raise ValueError(f"{name} must be true or false, got {value!r}")
    return word in ("1", "true", "yes", "on")


def option(name: str, function: Callable[..., Any], owner: str) -> None:
    """Refuse a name that is not one of the function's keyword-only arguments."""
    parameters = inspect.signature(function).parameters.values()
    known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY]
    if name not in known:
        raise ValueError(f"{owner} has no option {name!r}; it takes {', '.join(known) or 'none'}")


def numbers(name: str, value: ArrayLike, *, real: bool = False) -> np.ndarray:
    """Return a finite, read-only, double-precision copy: complex unless `real`."""
    if np.ma.is_masked(value):
        raise ValueError(f"{name} has masked entries; fill or remove them")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a rectangular array of numbers") from error
    if array.dtype.kind not in "iufc":
        found = repr(value) if array.ndim == 0 else f"an array of {array.dtype}"
        raise ValueError(f"{name} must be numeric, got {found}")
    if array.size > MAX_ENTRIES:
        raise ValueError(f"{name} has {array.size} entries; the limit is {MAX_ENTRIES}")
    finite = np.isfinite(array)
    if not finite.all():
        where = f" at index {np.argwhere(~finite)[0].tolist()}" if array.ndim else ""
        raise ValueError(f"{name} contains NaN or infinity{where}; every value must be finite")
    if real and np.any(array.imag):
        raise ValueError(f"{name} must be real, got complex values")
    copy = np.array(array.real if real else array, dtype=float if real else complex, order="C")
    copy.flags.writeable = False
    return copy


def vector(name: str, value: ArrayLike, *, real: bool = False) -> np.ndarray:
    """Return a one-dimensional array; a row or a column is accepted."""
    array = numbers(name, value, real=real)
    if sum(length != 1 for length in array.shape) > 1 and array.size:
        raise ValueError(f"{name} must be a vector, got shape {array.shape}")
    return array.reshape(-1)


def scalar(name: str, value: ArrayLike) -> float:
    """Return one finite real number."""
    array = numbers(name, value, real=True)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, got shape {array.shape}")
    return array.item()


def positive(name: str, value: ArrayLike, *, or_zero: bool = False) -> float:
    """Return one number above zero, or at zero if `or_zero`."""
    number = scalar(name, value)
    if number < 0 or (number == 0 and not or_zero):
        rule = "not be negative" if or_zero else "be positive"
        raise ValueError(f"{name} must {rule}, got {number:g}")
    return number


def noise_var(value: ArrayLike) -> float:
    """Return a noise power. A negative one is most likely in decibels."""
    number = scalar("noise_var", value)
    if number < 0:
        raise ValueError(
            f"noise_var must not be negative, got {number:g}; it is a power, so if that is in dB, "
            f"give 10^({number:g}/10) = {10 ** (number / 10):.3g}"
        )
    return number


def count(name: str, value: ArrayLike, *, least: int = 1, most: int | None = None) -> int:
    """Return a whole number in a range; 1e3 is accepted."""
    number = scalar(name, value)
    if number != round(number) or number < least:
        raise ValueError(f"{name} must be a whole number, at least {least}, got {number:g}")
    if most is not None and number > most:
        raise ValueError(f"{name} is {number:.0f}; the limit is {most}")
    return round(number)


def _in_range(name: str, array: np.ndarray) -> np.ndarray:
    largest = np.abs(array).max()
    if largest and not 1 / MAX_SCALE <= largest <= MAX_SCALE:
        raise ValueError(
            f"{name} has a largest magnitude of {largest:.0e}, outside {1 / MAX_SCALE:.0e} to "
            f"{MAX_SCALE:.0e}; change its units"
        )
    return array


def spectrum(name: str, value: ArrayLike) -> np.ndarray:
    """Return one value for each subcarrier."""
    array = vector(name, value)
    if array.size == 0:
        raise ValueError(f"{name} is empty")
    if array.size > MAX_SUBCARRIERS:
        raise ValueError(f"{name} has {array.size} subcarriers; the limit is {MAX_SUBCARRIERS}")
    return _in_range(name, array)


def _matrix(name: str, array: np.ndarray, owner: str, size: int, columns: str) -> np.ndarray:
    """Return `array` with one row for each subcarrier; a vector becomes one column."""
    if array.ndim == 0 or array.ndim > 2 or array.size == 0:
        raise ValueError(f"{name} must have shape (N,) or (N, {columns}), got {array.shape}")
    if array.ndim == 1 or array.shape == (1, size):
        array = array.reshape(-1, 1)
    if len(array) != size:
        hint = f"; pass it as N x {columns} (transposed?)" if array.shape[1] == size else ""
        raise ValueError(f"{name} has {len(array)} rows but {owner} has {size} subcarriers{hint}")
    return _in_range(name, array)


def channel(value: ArrayLike, owner: str, size: int) -> np.ndarray:
    """Return Phi as its diagonal, (N,), or in full, (N, M). One row or column is a diagonal."""
    array = _matrix("channel", numbers("channel", value), owner, size, "M")
    if array.shape[1] > size:
        raise ValueError(
            f"channel has M = {array.shape[1]} columns but only N = {size} rows; "
            "a block cannot carry more symbols than it has subcarriers"
        )
    if not array.any():
        raise ValueError("channel is zero everywhere, so no symbol reaches the receiver")
    return array[:, 0] if array.shape[1] == 1 else array


def dictionary(value: ArrayLike, owner: str, size: int) -> np.ndarray:
    """Return the dictionary as (N, K), with K below N."""
    array = _matrix("dictionary", numbers("dictionary", value), owner, size, "K")
    if array.shape[1] >= size:
        raise ValueError(
            f"dictionary has K = {array.shape[1]} columns for N = {size} subcarriers; "
            "K must be below N, or the dictionary could explain the data as well as the radar"
        )
    if not array.any():
        raise ValueError("dictionary is zero everywhere, so it describes no waveform")
    return array


def subcarriers(value: ArrayLike | None, owner: str, size: int) -> np.ndarray:
    """Return N distinct integers; by default those centred on zero."""
    given = np.arange(size) - size // 2 if value is None else value
    array = vector("subcarriers", given, real=True)
    if array.size != size:
        raise ValueError(f"subcarriers has {array.size} entries but {owner} has {size}")
    slack = min(_ROUNDING * np.abs(array).max(), 0.01)
    if np.any(fractional := np.abs(array - np.round(array)) > slack):
        hint = "; multiply fftfreq by the FFT's size" if np.abs(array).max() <= 0.5 else ""
        raise ValueError(
            f"subcarriers must be whole numbers, got {array[fractional][0]:.10g}{hint}"
        )
    array = np.round(array)
    if np.abs(array).max() > MAX_SUBCARRIERS or np.ptp(array) >= MAX_SUBCARRIERS:
        raise ValueError(
            f"subcarriers run from {array.min():.0f} to {array.max():.0f}; the limit on their size "
            f"and span is {MAX_SUBCARRIERS} (pass their numbers, not frequencies)"
        )
    values, counts = np.unique(array, return_counts=True)
    if counts.max() > 1:
        raise ValueError(
            f"subcarriers must be distinct, but {values[counts > 1][0]:.0f} is repeated"
        )
    whole = array.astype(np.int64)
    whole.flags.writeable = False
    return whole
