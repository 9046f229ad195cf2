"""The linear maps of equation (11) and their adjoints.

`channel` is the paper's Phi = F H A, as its diagonal (N,) or in full (N, M). `dictionary` is D-bar,
(N, K). `lifted` is X, (K, N). A delay is a fraction of the block, on the circle [0, 1).
"""

from typing import TypeVar

import numpy as np

Real = TypeVar("Real", float, np.ndarray)


def apply_channel(channel: np.ndarray, symbols: np.ndarray) -> np.ndarray:
    """Return Phi b, the spectrum that the symbols make at the receiver."""
    return channel * symbols if channel.ndim == 1 else channel @ symbols


def channel_adjoint(channel: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Return Phi^H r."""
    return channel.conj() * spectrum if channel.ndim == 1 else (spectrum.conj() @ channel).conj()


def channel_gains(channel: np.ndarray) -> np.ndarray:
    """Return the norm of each column of Phi: the gain that each symbol sees."""
    return np.abs(channel) if channel.ndim == 1 else np.linalg.norm(channel, axis=0)


def phase_ramps(subcarriers: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return exp(-2 pi i k tau), (N, J). Column j is the conjugate of the paper's a(tau_j)."""
    return np.exp(np.multiply.outer(subcarriers, -2j * np.pi * np.asarray(delays)))


def lift(subcarriers: np.ndarray, delays: np.ndarray, coefficients: np.ndarray) -> np.ndarray:
    """Return X, the sum over radars of c_j h_j a(tau_j)^H. `coefficients` is (J, K)."""
    return (phase_ramps(subcarriers, delays) @ coefficients).T


def measure(dictionary: np.ndarray, lifted: np.ndarray) -> np.ndarray:
    """Return the interference that X stands for: the inner product of X and d_k e_k^H, each k."""
    return np.einsum("nk,kn->n", dictionary, lifted)


def measure_adjoint(dictionary: np.ndarray, spectrum: np.ndarray) -> np.ndarray:
    """Return the adjoint of `measure`, (K, N): the paper's calligraphic D of equation (26)."""
    return dictionary.conj().T * spectrum


def interference(
    dictionary: np.ndarray, subcarriers: np.ndarray, delays: np.ndarray, coefficients: np.ndarray
) -> np.ndarray:
    """Sum the radars' spectra at the receiver, the last term of equation (10).

    >>> flat, k = np.ones((3, 1)), np.array([-1, 0, 1])
    >>> interference(flat, k, np.array([0.5]), np.array([[2.0]])).real
    array([-2.,  2., -2.])
    """
    return measure(dictionary, lift(subcarriers, delays, coefficients))


def delayed_dictionary(
    dictionary: np.ndarray, subcarriers: np.ndarray, delays: np.ndarray
) -> np.ndarray:
    """Return the dictionary at each delay, side by side, (N, J K).

    On a grid of delays this is Upsilon of equation (15); at the radars' own, its rows are the
    phi_k of equation (19). It multiplies `coefficients.ravel()`.
    """
    ramps = phase_ramps(subcarriers, delays)
    return (ramps[:, :, None] * dictionary[:, None, :]).reshape(len(dictionary), -1)


def parabola_peak(left: Real, middle: Real, right: Real) -> tuple[Real, Real]:
    """Return the place, in steps from `middle`, and the height of the parabola's vertex.

    >>> parabola_peak(0.0, 8.0, 8.0)
    (0.5, 9.0)
    """
    rise, fall = middle - left, middle - right
    offset = (rise - fall) / (rise + fall) / 2
    return offset, middle + offset * (rise - fall) / 4


def wrap(delays: np.ndarray) -> np.ndarray:
    """Return delays on [0, 1)."""
    return np.asarray(delays) % 1.0 % 1.0  # a tiny negative number rounds to 1.0 the first time


def delay_difference(first: np.ndarray | float, second: np.ndarray | float) -> np.ndarray:
    """Return first - second the short way round the circle, in [-0.5, 0.5).

    >>> print(delay_difference(0.05, 0.95).round(2))
    0.1
    """
    return (np.subtract(first, second) + 0.5) % 1.0 - 0.5
