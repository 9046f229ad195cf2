"""The continuous-time model, equations (1) to (9), of which equation (10) is the limit.

Time is counted in chips, so T = 1 and a block lasts N. Frequency is in cycles a chip, so subcarrier
k lies at k / N. `roll_off` is the paper's beta, from 0 to 1.
"""

from collections.abc import Callable

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft, linalg

from coexist.support import checks

# Gauss-Legendre nodes in each chip. The integrand of (7) makes at most 1.5 cycles a chip, and
# 12 nodes integrate that to 1e-13.
NODES = 12
#: The longest window that is integrated, in chips. It takes about 1 GiB.
MAX_WINDOW = 2**23


def _roll_off(value: float) -> float:
    roll_off = checks.scalar("roll_off", value)
    if not 0 <= roll_off <= 1:
        raise ValueError(f"roll_off must be from 0 to 1, got {roll_off:g}")
    return roll_off


def pulse(time: ArrayLike, roll_off: float) -> np.ndarray:
    """Return xi(t), the square-root raised-cosine pulse of unit energy.

    >>> pulse([0, 0.5], 0.25).round(3)
    array([1.068, 0.622])
    """
    t, beta = checks.numbers("time", time, real=True), _roll_off(roll_off)
    # The usual quotient is 0 / 0 at three times. This sum of sincs is the same function.
    skirts = sum(np.sinc(beta * t + s) * np.cos(np.pi * (t + s)) for s in (-0.25, 0.25))
    return (1 - beta) * np.sinc((1 - beta) * t) + beta * skirts


def correlation(time: ArrayLike, roll_off: float) -> np.ndarray:
    """Return R_xi(t), the autocorrelation of `pulse`: the raised cosine.

    >>> correlation([0, 0.5, 1], 0.25).round(3)
    array([1.   , 0.627, 0.   ])
    """
    t, beta = checks.numbers("time", time, real=True), _roll_off(roll_off)
    return np.sinc(t) * np.pi / 4 * (np.sinc(beta * t - 0.5) + np.sinc(beta * t + 0.5))


def pulse_spectrum(frequency: ArrayLike, roll_off: float) -> np.ndarray:
    """Return S_xi(f), the Fourier transform of `correlation`, which equation (9) takes to be 1.

    >>> pulse_spectrum([0, 0.5, 0.7], 0.25).round(3)
    array([1. , 0.5, 0. ])
    """
    inside = 0.5 - np.abs(checks.numbers("frequency", frequency, real=True))
    beta = _roll_off(roll_off)
    slope = np.sin(np.pi * np.clip(inside, -beta / 2, beta / 2) / beta) if beta else np.sign(inside)
    return (1 + slope) / 2


def to_time(spectra: np.ndarray) -> np.ndarray:
    """Undo the unnormalised DFT along the last axis, on the subcarriers ``arange(N) - N // 2``.

    >>> to_time(np.ones(3)).real.round(6)
    array([1., 0., 0.])
    """
    return fft.ifft(fft.ifftshift(spectra, axes=-1))


def waveform(
    time: ArrayLike,
    code: ArrayLike,
    roll_off: float,
    shape: Callable[[ArrayLike, float], np.ndarray] = pulse,
) -> np.ndarray:
    """Return the sum over n of ``code[n] * shape(time - n)``.

    This is the signal on the air, equations (1), (2) and (4), or with ``shape=correlation`` the
    same signal after the matched filter, equation (6).
    """
    time, code = checks.numbers("time", time, real=True), checks.spectrum("code", code)
    if time.size * code.size > checks.MAX_ENTRIES:
        raise ValueError(
            f"time has {time.size} entries and code has {code.size}; "
            f"the limit on their product is {checks.MAX_ENTRIES}"
        )
    return shape(np.subtract.outer(time, np.arange(len(code))), roll_off) @ code


def _window_transform(code: np.ndarray, start: float, length: float, roll_off: float) -> np.ndarray:
    """Integrate the filtered code times exp(-2 pi i k (t - start) / N) over one window.

    Nodes at the same place in every chip are a unit apart, so their values are a convolution and
    their sum is a DFT. The last chip is a partial one, with nodes of its own.
    """
    size, whole = len(code), int(length)
    subcarriers, part = np.arange(size) - size // 2, length - whole
    nodes, weights = np.polynomial.legendre.leggauss(NODES)
    lags = np.arange(1 - size, whole)
    total = np.zeros(size, complex)
    for node, weight in zip((nodes + 1) / 2, weights / 2, strict=True):
        taps = correlation(start + node + lags, roll_off)
        values = linalg.matmul_toeplitz((taps[size - 1 :], taps[size - 1 :: -1]), code)
        folded = np.pad(values, (0, -whole % size)).reshape(-1, size).sum(axis=0)
        total += (
            weight * fft.fft(folded)[subcarriers] * np.exp(-2j * np.pi * subcarriers * node / size)
        )
        last = whole + part * node
        value = waveform(start + last, code, roll_off, correlation)
        total += part * weight * value * np.exp(-2j * np.pi * subcarriers * last / size)
    return total


def received_spectrum(
    data: ArrayLike,
    radars: ArrayLike,
    delays: ArrayLike,
    *,
    roll_off: float = 0.0,
    margin: float | None = None,
    delay_range: ArrayLike | None = None,
) -> np.ndarray:
    """Return r-bar of equation (7) without its noise: the Fourier integral over a finite window.

    Spectra are on the subcarriers ``arange(N) - N // 2``. As `margin` grows, the result tends to
    ``pulse_spectrum(k / N)`` times equation (10).

    Args:
        data: x-bar = Phi b, (N,).
        radars: c_j g-bar_j before its delay, (J, N): ``coefficients @ dictionary.T``. J may be 0.
        delays: The radars' delays as fractions of the block, (J,).
        roll_off: beta. The paper takes 0 for OFDM.
        margin: T' in chips, at least 1. By default 2 N, as in Section III-C.
        delay_range: (tau_min, tau_max) in blocks. The window runs from `margin` before tau_min to
            `margin` after the last chip sent at tau_max. By default the extremes of `delays`.

    >>> flat = np.ones((1, 3))
    >>> received_spectrum(np.zeros(3), flat, [0.5], roll_off=1 / 3, margin=500).real.round(3)
    array([-1.,  1., -1.])
    """
    data, delays = checks.spectrum("data", data), checks.vector("delays", delays, real=True)
    radars, size = checks.numbers("radars", radars), len(data)
    if radars.shape != (len(delays), size) and (radars.size or delays.size):
        raise ValueError(
            f"radars must have a row for each delay and a column for each subcarrier, "
            f"{(len(delays), size)}, got {radars.shape}"
        )
    margin = 2.0 * size if margin is None else checks.scalar("margin", margin)
    if margin < 1:
        raise ValueError(f"margin must be at least 1 chip, got {margin:g}")
    if delay_range is None:
        delay_range = (delays.min(), delays.max()) if delays.size else (0.0, 0.0)
    span = checks.vector("delay_range", delay_range, real=True)
    if span.size != 2 or span[0] > span[1]:
        raise ValueError(f"delay_range must be (low, high), got {span.tolist()}")
    start, length = size * span[0] - margin, size * (span[1] - span[0]) + size - 1 + 2 * margin
    if length > MAX_WINDOW:
        raise ValueError(
            f"margin and delay_range make a window of {length:.0f} chips; the limit is {MAX_WINDOW}"
        )
    total = np.zeros(size, complex)
    for spectrum, delay in zip([data, *radars], [0.0, *delays], strict=True):
        total += _window_transform(to_time(spectrum), start - size * delay, length, roll_off)
    return total * np.exp(-2j * np.pi * (np.arange(size) - size // 2) * start / size)
