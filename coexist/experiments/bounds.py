"""What no receiver can beat: the SER without interference, and the Cramer-Rao bound."""

import functools

import numpy as np
import pandas as pd
from scipy import integrate

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.paper.scenario import Scenario, Truth


def no_interference_ser(
    snr_db: float, rice_ratio: float = 3.0, constellation: str = "qpsk"
) -> float:
    """Return the exact SER of OFDM with a known Rice channel and no radar.

    In Craig's form the error probability at a fixed gain is an integral over an angle of
    ``exp(-s |gain|^2)``, whose mean over Rice fading is known in closed form.

    Args:
        snr_db: The SNR of equation (42).
        rice_ratio: rho / sigma_h. 0 is Rayleigh fading, and infinity is no fading.
        constellation: A constellation's name.

    >>> round(no_interference_ser(10), 4)
    0.011
    """
    setting = Scenario(snr_db=snr_db, rice_ratio=rice_ratio, constellation=constellation)
    points = constellations.points(setting.constellation)
    exponent = 10 ** (setting.snr_db / 10) * np.abs(points[1:] - points[0]).min() ** 2 / 4
    scattered = 1 / (1 + setting.rice_ratio**2)

    def faded(angle: float) -> float:
        spread = np.sin(angle) ** 2 + exponent * scattered
        return np.sin(angle) ** 2 / spread * np.exp(-exponent * (1 - scattered) / spread)

    def wedge(end: float) -> float:
        return integrate.quad(faded, 0, end, epsabs=0)[0] / np.pi

    if setting.constellation.endswith("psk"):
        return wedge(np.pi * (1 - 1 / len(points)))
    inner = 1 - len(points) ** -0.5
    return 4 * inner * wedge(np.pi / 2) - 4 * inner**2 * wedge(np.pi / 4)


def no_radar_column(table: pd.DataFrame) -> pd.Series:
    """Return `no_interference_ser` for each row of a sweep's table, in that row's own setting.

    It is NaN for CDMA or with a channel error, which have no closed form here. The method
    "no-radar" measures those.
    """
    exact = functools.cache(no_interference_ser)
    settings = table[["snr_db", "rice_ratio", "constellation"]].itertuples(index=False)
    ofdm = pd.to_numeric(table["n_users"], errors="coerce").isna()
    ofdm &= table.get("channel_error", 0) == 0
    return pd.Series([exact(*setting) for setting in settings], table.index, float).where(ofdm)


def cramer_rao(block: Block, truth: Truth) -> tuple[np.ndarray, np.ndarray]:
    """Bound the errors of any unbiased estimate of a block's radars, even one told the symbols.

    All the delays and coefficients are unknown together.

    Returns:
        For each radar, the least variance of its delay, in blocks squared, and the least relative
        mean squared error of its waveform c_j g_j: the terms of equations (44) and (45).
    """
    if block.dictionary is None:
        raise ValueError("block must have a dictionary for the Cramer-Rao bound, got none")
    count, width = truth.coefficients.shape
    waveforms = block.dictionary @ truth.coefficients.T
    # In an orthonormal basis a waveform's squared error is that of its coefficients.
    basis = np.linalg.qr(block.dictionary)[0]
    linear = operators.delayed_dictionary(basis, block.subcarriers, truth.delays)
    ramps = operators.phase_ramps(block.subcarriers, truth.delays)
    slopes = -2j * np.pi * block.subcarriers[:, None] * ramps * waveforms
    jacobian = np.hstack([slopes, linear, 1j * linear])
    variances = block.noise_var / 2 * np.diag(np.linalg.inv((jacobian.conj().T @ jacobian).real))
    errors = variances[count:].reshape(2, count, width).sum(axis=(0, 2))
    return variances[:count], errors / np.linalg.norm(waveforms, axis=0) ** 2
