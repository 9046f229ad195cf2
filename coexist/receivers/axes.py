"""The symbols' side of expectation propagation, with a variance for each axis of each symbol.

A symbol that is in doubt between two neighbours is usually sure along the other axis, and so still
gives half of a clean look at the radar. Spectra here are *turned*: each subcarrier is rotated so
that the constellation's rows and columns lie along the real and imaginary axes. Variances have the
shape (N, 2), and are twice those of the real numbers: a circular error has its power in both.
"""

import numpy as np

from coexist.model._propagation import Gaussian, send_back
from coexist.model.constellations import squared_spacing as squared_spacing
from coexist.model.posterior import LOWEST_LOG, symbol_posterior

# The share of each update that is taken: larger steps oscillate more, and smaller ones are slower.
STEP = 0.95
# A posterior as wide as its observation's noise would send an infinite variance: cap it just below.
WIDEST_POSTERIOR = 0.98
# Observations are taken as this much noisier than stated, so that fewer symbols settle wrongly.
CAUTION = 1.25
# A variance is widened to fit in at most this many steps, each by at least this factor.
WIDENING_STEPS, WIDE_ENOUGH = 6, 1.02


def pairs(spectrum: np.ndarray) -> np.ndarray:
    """View N complex numbers as (N, 2) real ones."""
    return spectrum.view(float).reshape(-1, 2)


def joined(axes: np.ndarray) -> np.ndarray:
    """View (N, 2) real numbers as N complex ones."""
    return np.ascontiguousarray(axes).view(complex)[:, 0]


class Axes:
    """What the constellation says of the data on each subcarrier of an OFDM block.

    Attributes:
        square: Whether the constellation has rows and columns.
        turn: The rotation of each subcarrier, (N,).
        data: The mean that a fit of the radars should subtract from the turned spectrum, (N, 2).
        doubt: The variance that it should add to the noise, (N, 2).
        change: How far the last `update` moved the soft decisions: the mean square, in units of the
            observations' variance.
        errors: The share of symbols that the last `update` expects to be decided wrongly.
    """

    def __init__(self, gains: np.ndarray, points: np.ndarray) -> None:
        # A square grid's fourth powers sum to a negative number when it is upright.
        fourth = -np.sum(points**4)
        self.square = abs(fourth) > 0.1 * np.sum(np.abs(points) ** 4)
        upright = np.exp(-0.25j * np.angle(fourth)) if self.square else 1.0
        self.turn = upright * np.exp(-1j * np.angle(gains))
        self._gains = np.abs(gains).repeat(2).reshape(-1, 2)  # broadcasting over pairs is slow
        parts = pairs(points * upright)
        self._parts, self._twice, self._squares = parts, 2 * parts, parts**2
        centre = parts.sum(axis=0) / len(parts)
        self._soft = self._gains * centre
        self.data = self._soft
        self.doubt = 2 * self._gains**2 * ((parts - centre) ** 2).sum(axis=0) / len(parts)
        self.change, self.errors = np.inf, 1.0

    def update(self, seen: np.ndarray, variance: np.ndarray) -> None:
        """Learn from a turned observation of each symbol, whose error has this `variance`."""
        variance = CAUTION * variance
        weight = self._gains / variance
        snr = weight * self._gains
        odds = self._twice @ (weight * seen).T - self._squares @ snr.T
        odds = np.exp(np.maximum(odds - odds.max(axis=0), LOWEST_LOG))
        likeliest = 1 / odds.sum(axis=0)
        chances = (odds * likeliest).T
        mean, square = chances @ self._parts, chances @ self._squares
        soft = self._gains * mean
        moved = soft - self._soft
        self.change = np.vdot(moved, moved / variance) / len(soft)
        self.errors, self._soft = 1 - likeliest.sum() / len(soft), soft

        width = np.minimum(2 * snr * (square - mean**2), WIDEST_POSTERIOR)
        # Old and new are mixed by their precisions, so that a large doubt does not linger.
        new = (1 - width) * (self.doubt + variance)
        step, last = new / (new + (1 / STEP - 1) * variance), Gaussian(self.data, self.doubt)
        self.data, doubt = send_back(Gaussian(seen, variance), soft, width, last=last, step=step)
        self.doubt = np.maximum(doubt, 0)


def widen(
    points: np.ndarray, observed: np.ndarray, gains: np.ndarray, variance: np.ndarray
) -> tuple[np.ndarray, float]:
    """Scale `variance` up to fit observations of unknown symbols, by expectation-maximisation.

    Returns it, with the observations' log-likelihood up to a constant.
    """
    wider, belief = variance, symbol_posterior(points, observed, gains, variance)
    factor = 1.0
    for _ in range(WIDENING_STEPS):
        errors = np.abs(observed - gains * belief.mean) ** 2 + np.abs(gains) ** 2 * belief.variance
        last, factor = factor, max((errors / variance).sum() / len(errors), 1.0)
        if factor < WIDE_ENOUGH * last:
            break
        wider = variance * factor
        belief = symbol_posterior(points, observed, gains, wider)
    misfit = np.abs(observed - gains * points[belief.likeliest]) ** 2 / wider
    return wider, -float(np.sum(misfit + np.log(wider * belief.probabilities.max(axis=0))))
