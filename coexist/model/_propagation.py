"""Expectation propagation on symbols: the two messages between them and a linear fit.

The fit treats each symbol as a Gaussian, whose mean it subtracts and whose variance it adds to the
noise. `leave_one_out` turns the fit's residual into an observation of each symbol. The caller finds
the symbol's posterior from that, and `send_back` turns the posterior into the next Gaussian.
Both work entry by entry, on arrays of any shape, with every value in the units of the observations.
"""

from typing import NamedTuple

import numpy as np

# The least share of an observation that is taken to be free of the fit: it avoids 0 / 0.
LEAST_FREEDOM = 1e-6
# A posterior as wide as its observation would send an infinite variance, so it is capped below.
WIDEST = 0.99


class Gaussian(NamedTuple):
    """What is believed of each symbol: a value, and the power of that value's error."""

    mean: np.ndarray
    variance: np.ndarray


def leave_one_out(
    sent: Gaussian, residual: np.ndarray, leverage: np.ndarray, noise: np.ndarray | float
) -> Gaussian:
    """Observe each symbol as if the fit had been made without its entry.

    Args:
        sent: What the fit was told of the symbols.
        residual: What it left of each entry, after `sent.mean` was subtracted too.
        leverage: The share of each entry that it absorbed: the diagonal of its hat matrix.
        noise: The power of the noise alone. The fit weighted by 1 / (noise + `sent.variance`).
    """
    boost = 1 / np.maximum(1 - leverage, LEAST_FREEDOM)
    return Gaussian(sent.mean + boost * residual, noise + (boost - 1) * (noise + sent.variance))


def send_back(
    seen: Gaussian,
    soft: np.ndarray,
    width: np.ndarray,
    *,
    widest: np.ndarray | float = WIDEST,
    last: Gaussian | None = None,
    step: np.ndarray | float = 1.0,
) -> Gaussian:
    """Divide each symbol's posterior by its observation, leaving what the constellation added.

    Args:
        seen: The observations.
        soft: The posteriors' means.
        width: Their variances, over those of the observations.
        widest: The cap on `width`, below 1. With ``power / (power + seen.variance)``, no message
            is wider than an unknown symbol of that power.
        last: The last message, if the new one is to be damped.
        step: The share of the way from `last` to the new message that is taken.
    """
    width = np.minimum(width, widest)
    odds = width / (1 - width)
    mean, variance = soft + odds * (soft - seen.mean), odds * seen.variance
    if last is None:
        return Gaussian(mean, variance)
    return Gaussian(
        last.mean + step * (mean - last.mean), last.variance + step * (variance - last.variance)
    )
