"""The symbols' side of the soft receiver: what it believes about the data and the noise.

It exchanges the messages of `coexist.model._propagation` with the radars' fit. Symbols are held
multiplied by their channel gain.
"""

import math
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from coexist.model import operators
from coexist.model._propagation import LEAST_FREEDOM, WIDEST, Gaussian, leave_one_out, send_back
from coexist.model.block import HIGHEST_SNR, Block
from coexist.model.posterior import Posterior, symbol_posterior

# A total power cannot reveal noise below this share of the data's: it varies that much by chance.
FAINTEST_EXCESS = 0.05
# The stated noise power counts as this many samples, so it decides only when the block cannot.
STATED_SAMPLES = 3.0
# The noise update takes at most this many EM steps at once; longer strides overshoot.
LONGEST_STRIDE = 3.0
# A symbol's error, relative to a Gaussian's, falls as exp(-DECAY d^2 SNR), d the least distance
# between points. Fitted to QPSK between 0 and 10 dB.
DECAY = 0.16


def inverse_root(matrix: np.ndarray) -> np.ndarray:
    """Return the inverse of a positive definite matrix's lower Cholesky factor.

    LAPACK is called directly because SciPy's checks take longer than the work at these sizes.
    """
    real = matrix.dtype == float
    factor, failed = (lapack.dpotrf if real else lapack.zpotrf)(matrix, lower=True)
    if failed:
        raise np.linalg.LinAlgError("matrix is not positive definite")
    return (lapack.dtrtri if real else lapack.ztrtri)(factor, lower=True)[0]


def energy(values: np.ndarray) -> float:
    """Return the sum of squared moduli."""
    return float(np.vdot(values, values).real)


class Evidence(NamedTuple):
    """Each symbol's leave-one-out observation, and what lies outside the span of the channel."""

    observed: np.ndarray
    spread: np.ndarray
    spare_samples: float = 0.0
    spare_energy: float = 0.0


class Beliefs(ABC):
    """A Gaussian for each symbol, and the power that neither symbols nor radars explain.

    Attributes:
        noise: The estimate of that power on one subcarrier.
        rest: The received spectrum less the symbols' means, (N,).
        weights: The diagonal of the inverse covariance of `rest` about the interference, (N,).
        evidence: The observations that the last `update` learned from.
        posterior: The symbols' distributions after that.
        doubt: The share of symbols that those distributions expect to be decided wrongly.
        change: How far the last `update` moved the symbols and the noise, squared, in noise units.
    """

    rest: np.ndarray
    weights: np.ndarray
    evidence: Evidence
    posterior: Posterior

    def __init__(self, block: Block, gains: np.ndarray) -> None:
        self.block, self.gains = block, gains
        self.stated_noise = block.working_noise_var
        self._signal_power = block.signal_power
        self._squared_gains = np.abs(gains) ** 2
        points = block.constellation
        self._centres, self._powers = points.mean() * gains, points.var() * self._squared_gains
        central = np.abs(points - points.mean()).argmin()
        self._decay = DECAY * np.partition(np.abs(points - points[central]), 1)[1] ** 2
        self.forget(energy(block.received) / len(block.received))

    def forget(self, power: float) -> None:
        """Treat the data as Gaussian; `power` is what the radars leave on a subcarrier."""
        excess = power - self._signal_power
        self.noise = max(excess, FAINTEST_EXCESS * self._signal_power, self.stated_noise)
        self._soft, self._sent = self._centres, Gaussian(self._centres, self._powers)
        self.change, self.doubt = math.inf, 1.0
        self._prepare()

    def update(self, residual: np.ndarray, directions: np.ndarray, damping: float = 0.0) -> None:
        """Learn from a fit, given its whitened residual and the directions that it took out."""
        self.evidence = evidence = self._leave_one_out(residual, directions)
        observed, spread = evidence.observed, evidence.spread
        self.posterior = symbol_posterior(self.block.constellation, observed, self.gains, spread)
        self.doubt = 1 - self.posterior.probabilities.max(axis=0).sum() / len(spread)
        soft = self.gains * self.posterior.mean
        miss, moved = observed - soft, soft - self._soft
        snr = self._squared_gains / spread
        widths = self.posterior.variance * snr

        noise_change = self._learn_noise(np.abs(miss) ** 2 / spread + widths - 1, evidence)
        self.change = np.vdot(moved, moved / spread).real / len(spread) + noise_change**2

        # One posterior can be wider than its observation, which would make a variance negative.
        # So their total width is shared out by what each symbol's SNR leads one to expect.
        gaussian = self._powers / (self._powers + spread)
        expected = gaussian * np.exp(-np.minimum(self._decay * snr, 30))  # the sum stays above 0
        widths = expected * (widths.sum() / expected.sum())
        seen, last = Gaussian(observed, spread), self._sent if damping else None
        self._sent = send_back(
            seen, soft, widths, widest=WIDEST * gaussian, last=last, step=1 - damping
        )
        self._soft = soft
        self._prepare()

    def _learn_noise(self, surprise: np.ndarray, evidence: Evidence) -> float:
        """Take a scoring step on the noise power; return its size relative to the spread.

        `surprise` is each observation's expected squared error over its variance, less 1.
        """
        spare = evidence.spare_samples
        samples = len(surprise) + spare + STATED_SAMPLES
        pull = STATED_SAMPLES * min(max(math.log(self.stated_noise / self.noise), -1), 1)
        score = surprise.sum() + evidence.spare_energy - spare + pull
        information = surprise @ surprise + spare + STATED_SAMPLES
        stride = min(max(samples / information, 1), LONGEST_STRIDE)
        factor = max(1 + score / samples, 1 / samples) ** stride
        typical = (len(surprise) + spare) / ((1 / evidence.spread).sum() + spare / self.noise)
        # Added in units of the spread, the noise can climb back from far below the fit's error.
        step = (factor - 1) * (typical if factor > 1 else self.noise)
        step = max(step, self._signal_power / HIGHEST_SNR - self.noise)
        self.noise += step
        return step / typical

    @abstractmethod
    def whiten(self, rows: np.ndarray) -> np.ndarray:
        """Multiply spectra, one a row, by a matrix W that makes `rest`'s own error white."""

    @abstractmethod
    def whiten_adjoint(self, rows: np.ndarray) -> np.ndarray:
        """Multiply spectra by W^H."""

    @abstractmethod
    def _prepare(self) -> None:
        """Set `rest`, `weights` and W from the symbols' Gaussians and the noise."""

    @abstractmethod
    def _leave_one_out(self, residual: np.ndarray, directions: np.ndarray) -> Evidence:
        """Observe each symbol with the radars and the other symbols averaged out."""


class DiagonalBeliefs(Beliefs):
    """Beliefs for OFDM, where each symbol has a subcarrier to itself."""

    def __init__(self, block: Block) -> None:
        super().__init__(block, block.channel)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return rows * self._root

    whiten_adjoint = whiten

    def _prepare(self) -> None:
        self.rest = self.block.received - self._sent.mean
        self.weights = 1 / (self.noise + self._sent.variance)
        self._root = np.sqrt(self.weights)

    def _leave_one_out(self, residual: np.ndarray, directions: np.ndarray) -> Evidence:
        parts = directions.view(float)
        squares = np.einsum("pn,pn->n", parts, parts)
        leverage = (squares[::2] + squares[1::2]) / 2
        return Evidence(*leave_one_out(self._sent, residual / self._root, leverage, self.noise))


class FullBeliefs(Beliefs):
    """Beliefs for a full Phi, worked out in its M-dimensional span: no N x N matrix is formed."""

    def __init__(self, block: Block) -> None:
        gains = operators.channel_gains(block.channel)
        self._span, self._mix = np.linalg.qr(block.channel / np.where(gains > 0, gains, 1))
        self._onto_span = self._span.conj()
        self._outside = np.maximum(1 - np.sum(np.abs(self._span) ** 2, axis=1), 0)
        super().__init__(block, gains)

    def whiten(self, rows: np.ndarray) -> np.ndarray:
        return self._scale(rows, self._root.T)

    def whiten_adjoint(self, rows: np.ndarray) -> np.ndarray:
        return self._scale(rows, self._root.conj())

    def _scale(self, rows: np.ndarray, matrix: np.ndarray) -> np.ndarray:
        """Apply `matrix` within the span; outside it there is only noise."""
        inside, level = rows @ self._onto_span, self.noise**-0.5
        return level * rows + (inside @ matrix - level * inside) @ self._span.T

    def _prepare(self) -> None:
        self.rest = self.block.received - self._span @ (self._mix @ self._sent.mean)
        covariance = (self._mix * self._sent.variance) @ self._mix.conj().T
        self._root = inverse_root(covariance + self.noise * np.eye(len(covariance)))
        inside = np.sum(np.abs(self._root @ self._onto_span.T) ** 2, axis=0)
        self.weights = inside + self._outside / self.noise

    def _leave_one_out(self, residual: np.ndarray, directions: np.ndarray) -> Evidence:
        columns = (self._root @ self._mix).conj()
        inside, shared = residual @ self._onto_span, directions @ self._onto_span
        whole = np.sum(np.abs(columns) ** 2, axis=0)
        left = whole - np.sum(np.abs(shared @ columns) ** 2, axis=0) / 2
        precision = np.where(whole > 0, np.maximum(left, LEAST_FREEDOM * whole), 1 / self.noise)
        observed = self._sent.mean + inside @ columns / precision
        spare = len(residual) - len(inside) - (energy(directions) - energy(shared)) / 2
        return Evidence(
            # An erased symbol sees nothing; noise of exactly the expected size keeps it neutral.
            np.where(whole > 0, observed, self.noise**0.5),
            np.maximum(1 / precision - self._sent.variance, self.noise),
            max(spare, 0.0),
            max(energy(residual) - energy(inside), 0.0),
        )


def beliefs_about(block: Block) -> Beliefs:
    """Return the starting beliefs, in which the data is Gaussian and no radar is known."""
    return DiagonalBeliefs(block) if block.channel.ndim == 1 else FullBeliefs(block)
