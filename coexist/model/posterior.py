"""What an observation in Gaussian noise says about a symbol: soft decisions and bit likelihoods."""

from dataclasses import dataclass

import numpy as np

from coexist.model import constellations
from coexist.support import checks

# exp(-700) is still a normal double: flooring there avoids underflow, and slow subnormal numbers.
LOWEST_LOG = -700.0


@dataclass(frozen=True, eq=False)
class Posterior:
    """Each symbol's distribution over the constellation.

    Attributes:
        log_odds: Log-probabilities less that of the likeliest point, (points, M).
        probabilities: The probabilities, (points, M); each column sums to 1.
        mean: The expected symbol, or soft decision, (M,).
        variance: The expected squared error of `mean`, (M,).
    """

    log_odds: np.ndarray
    probabilities: np.ndarray
    mean: np.ndarray
    variance: np.ndarray

    @property
    def likeliest(self) -> np.ndarray:
        """The index of each symbol's most probable point, (M,)."""
        return self.log_odds.argmax(axis=0)

    def llr(self) -> np.ndarray:
        """Return log P(bit = 0) / P(bit = 1) under `constellations.labels`, (M, bits a symbol)."""
        ones = constellations.labels(self.log_odds).T.astype(bool)
        ratios = [_log_sum(self.log_odds[~one]) - _log_sum(self.log_odds[one]) for one in ones]
        return np.stack(ratios, axis=1)


def _log_sum(logs: np.ndarray) -> np.ndarray:
    """SciPy's logsumexp over rows, without the checks that make it ten times slower here."""
    top = logs.max(axis=0)
    return top + np.log(np.exp(np.maximum(logs - top, LOWEST_LOG)).sum(axis=0))


def symbol_posterior(
    constellation: np.ndarray,
    observed: np.ndarray,
    gain: np.ndarray | float,
    noise_var: np.ndarray | float,
) -> Posterior:
    """Infer equally likely symbols b from ``observed = gain * b + noise``, one at a time.

    Args:
        constellation: The points.
        observed: One observation a symbol, (M,).
        gain: Each symbol's complex gain. Where it is 0, all points stay equally likely.
        noise_var: The power of each observation's circular Gaussian noise; above 0.

    >>> belief = symbol_posterior(np.array([1.0, -1.0]), np.array([0.25, 3.0]), np.array([1, 0]), 1)
    >>> print(belief.mean.round(3), belief.variance.round(3), belief.llr().ravel().round(3))
    [0.462 0.   ] [0.786 1.   ] [1. 0.]
    """
    if (entries := len(constellation) * len(observed)) > checks.MAX_ENTRIES:
        raise ValueError(
            f"constellation has {len(constellation)} points for {len(observed)} symbols, so their "
            f"posteriors need {entries} entries; the limit is {checks.MAX_ENTRIES}"
        )
    weight = np.conj(gain) / noise_var
    energies = np.abs(constellation) ** 2
    log_odds = (2 * constellation.conj()[:, None] * (weight * observed)).real
    log_odds = log_odds - energies[:, None] * (weight * gain).real
    log_odds -= log_odds.max(axis=0)
    probabilities = np.exp(np.maximum(log_odds, LOWEST_LOG))
    probabilities /= probabilities.sum(axis=0)
    mean = constellation @ probabilities
    variance = np.maximum(energies @ probabilities - np.abs(mean) ** 2, 0.0)
    return Posterior(log_odds, probabilities, mean, variance)
