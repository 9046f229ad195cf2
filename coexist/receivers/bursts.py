"""Interference as bursts: white Gaussian noise whose power changes over the block.

`Predictor` infers the interference from its power, and `Chain` the power from the interference.
`Predictor` is the plain statement of its step; the receiver runs `LoudPredictor`, which is faster.
For the chain, the block is a circle of cells of time, each at one of a ladder of power levels.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

from coexist.receivers.axes import joined, pairs

# These were chosen on one and two radars, codes and chirps. A stickier chain does worse: its early
# profiles are too narrow, and make the symbols sure too soon.
#: The number of levels, silence included.
LEVELS = 10
#: The chance of moving one level up, or down, from one cell to the next.
DRIFT = 0.02
#: The chance of jumping to any level, as at the edge of a pulse.
JUMP = 0.04
#: Leaving silence is this much rarer than leaving any other level: radars are mostly off.
ONSET = 0.3
#: Cells that a message travels in one update. Messages are kept, so later updates carry them on.
SWEEPS = 5
# The ladder runs from this many times the blur, below which a level is just like silence, to this
# share of the strongest instant, which has a few times the power of its burst.
WEAKEST, STRONGEST = 3.0, 0.5
# If no instant stands far above the blur, the ladder starts lower: at this share of the loudest.
FAINT = 0.05
# Neighbouring instants overlap, and each hides part of the other's evidence: this makes up for it.
SHARPNESS = 1.3
# An instant that is this likely to be silent gets no power, and so costs no time, unless it lies
# within this many instants of a burst: a tail there shows only once it is in the fit.
SILENT, TAIL = 0.5, 2
# The least share of an observation that is taken to be free of the fit: it avoids 0 / 0.
LEAST_FREEDOM = 1e-9


def ladder(weakest: float, strongest: float) -> np.ndarray:
    """Return the levels' powers: silence, then equal steps in dB between these two.

    >>> ladder(1.0, 256.0).round()
    array([  0.,   1.,   2.,   4.,   8.,  16.,  32.,  64., 128., 256.])
    """
    ratio = max(strongest / weakest, 1.0) ** (1 / (LEVELS - 2))
    return np.array([0.0] + [weakest * ratio**step for step in range(LEVELS - 1)])


def instant_powers(spectrum: np.ndarray, offsets: np.ndarray, instants: int) -> np.ndarray:
    """Return the power at equally spaced instants; its mean is the power on a subcarrier."""
    padded = np.zeros(instants, complex)
    padded[offsets] = spectrum
    return np.abs(np.fft.ifft(padded, norm="forward")) ** 2 / len(offsets)


class Chain:
    """The transition probabilities, and the forward-backward messages of a circle of `cells`."""

    def __init__(self, cells: int) -> None:
        moves = DRIFT * (np.eye(LEVELS, k=1) + np.eye(LEVELS, k=-1)) + JUMP / LEVELS
        moves[0] *= ONSET
        moves += np.eye(LEVELS)
        self.transitions = moves / moves.sum(axis=1, keepdims=True)
        # The backward messages are held in reverse order, so that one step serves both directions.
        self._steps = np.stack([self.transitions.T, self.transitions])
        self._messages = np.full((2, LEVELS, cells), 1 / LEVELS)
        self._before, self._after = np.arange(cells) - 1, np.arange(cells) + 1 - cells

    def update(self, log_likelihood: np.ndarray) -> np.ndarray:
        """Return each cell's level probabilities, given each level's evidence, (cells, levels).

        A circle has no first cell, so all cells pass their messages at once, `SWEEPS` times.
        """
        likelihood = np.exp(np.maximum(log_likelihood.T - log_likelihood.T.max(axis=0), -40))
        both, messages = np.array([likelihood, likelihood[:, ::-1]]), self._messages
        # No transition is rarer than 1e-4, so a few sweeps cannot underflow.
        for _ in range(SWEEPS):
            messages = (self._steps @ (messages * both)).take(self._before, axis=2)
        self._messages = forward, backward = messages / messages.sum(axis=1, keepdims=True)
        belief = forward * likelihood * backward[:, ::-1]
        return (belief / belief.sum(axis=0)).T

    def profile(self, heard: np.ndarray, blur: np.ndarray, peak: float) -> np.ndarray:
        """Return the square of each instant's expected amplitude, or 0 where it is silent.

        `heard` and `blur` are a `Prediction`'s, and `peak` is the most power ever received.
        """
        least = blur.min()
        weakest = min(max(FAINT * heard.max(), least / 2), WEAKEST * least)
        levels = ladder(weakest, STRONGEST * peak)
        total = blur + levels[:, None]
        chances = self.update((-SHARPNESS * (np.log(total) + heard / total)).T)
        loud = chances[:, 0] < SILENT
        for _ in range(TAIL):
            loud = loud | loud[self._before] | loud[self._after]
        return (chances @ np.sqrt(levels)) ** 2 * loud


@dataclass(frozen=True, eq=False)
class Prediction:
    """What a residual says about each subcarrier and each instant, leaving that one out.

    Attributes:
        surprise: Each subcarrier's residual, less what the others predict of it, (N,).
        variance: The variance of `surprise`, (N,).
        heard: The squared amplitude of each instant, estimated without its own prior.
        blur: The variance that the noise and all other instants give that estimate.
    """

    surprise: np.ndarray
    variance: np.ndarray
    heard: np.ndarray
    blur: np.ndarray


class Predictor:
    """The exact Gaussian step, on ascending subcarrier numbers `offsets` that start at 0."""

    def __init__(self, offsets: np.ndarray) -> None:
        self._offsets = offsets
        self._lags = np.abs(np.subtract.outer(offsets, offsets))

    def __call__(
        self, residual: np.ndarray, variances: np.ndarray, power: np.ndarray
    ) -> Prediction:
        """Condition on a residual that is noise of these `variances` plus bursts of this `power`.

        `power` is given at equally spaced instants, more of them than the largest offset. Its mean
        is the interference's power on a subcarrier.
        """
        instants = len(power)
        # LAPACK reads and writes only the lower triangle, in place if the matrix is column-major.
        covariance = (np.fft.fft(power) / instants).take(self._lags).T
        np.fill_diagonal(covariance, power.mean() + variances)
        factor, _ = lapack.zpotrf(covariance, lower=True, overwrite_a=True)
        weighted, _ = lapack.zpotrs(factor, residual, lower=True)
        inverse, _ = lapack.zpotri(factor, lower=True, overwrite_c=True)
        diagonal = inverse.diagonal().real

        # Every instant's quadratic form in the inverse is one FFT of its sums along diagonals.
        sums = np.zeros(instants, complex)
        np.add.at(sums, self._lags.ravel(), inverse.T.ravel())
        precision = 2 * np.fft.ifft(sums).real - diagonal.sum() / instants
        spectrum = np.zeros(instants, complex)
        spectrum[self._offsets] = weighted
        heard = np.abs(np.fft.ifft(spectrum, norm="ortho") / precision) ** 2
        blur = np.maximum(1 / precision - power, variances.min())
        return Prediction(weighted / diagonal, 1 / diagonal, heard, blur)


class LoudPredictor:
    """`Predictor`'s step for a turned spectrum (see `axes`), worked out on the loud instants alone.

    The matrix to invert has two rows for each instant that has power, whatever N is. Call
    `assume`, then `predict` any number of times, and `listen` to learn from the last prediction.
    """

    def __init__(self, offsets: np.ndarray, turn: np.ndarray, instants: int) -> None:
        self._offsets, self._instants = offsets, instants
        ones = np.ones(len(turn))
        self._inward = np.array([turn, ones, turn**2]).conj() * [[1], [0.5], [0.5]]
        self._outward = np.array([turn, ones / instants, turn**2 / instants])
        self._padded = np.zeros((3, instants), complex)
        self._room = np.empty(2 * instants**2, complex)  # new memory each time would cost a fifth

    def assume(self, power: np.ndarray) -> None:
        """Set the bursts' power at each instant."""
        self._power, (loud,) = power, power.nonzero()
        self._loud, self._precision = loud, 1 / power[loud].repeat(2)
        # Negative indices wrap round the circle.
        self._lags, self._sums = loud - loud[:, None], loud + (loud - self._instants)[:, None]

    def predict(self, residual: np.ndarray, variances: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return each axis's error in being predicted from the others, and its variance.

        The residual is noise of these `variances` plus the bursts. All four are (N, 2).
        """
        weights = 1 / variances
        diagonal, self._left = weights, self._precision
        if self._loud.size:
            fitted, error = self._fit(weights * residual, weights)
            residual = residual - fitted
            diagonal = weights * np.maximum(1 - weights * error, LEAST_FREEDOM)
        self._weighted, self._diagonal, self._least = weights * residual, diagonal, variances
        return self._weighted / diagonal, 1 / diagonal

    def listen(self) -> tuple[np.ndarray, np.ndarray]:
        """Return `Prediction.heard` and `Prediction.blur`. Silent instants share one mean blur."""
        loud, instants = self._loud, self._instants
        each = self._precision * np.maximum(1 - self._left * self._precision, LEAST_FREEDOM)
        # The precisions of all instants sum to those of all subcarriers.
        total = self._diagonal.sum()
        silent = max(total - each.sum(), LEAST_FREEDOM * total) / 2
        precision = np.full(instants, silent / max(instants - loud.size, 1))
        precision[loud] = (each[::2] + each[1::2]) / 2
        padded = self._padded[0]
        padded[self._offsets] = self._inward[0] * joined(self._weighted)
        heard = (np.abs(np.fft.ifft(padded, norm="ortho")) / precision) ** 2
        return heard, np.maximum(1 / precision - self._power, self._least.min())

    def _fit(self, weighted: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the bursts' spectrum, and the variance of its error on each axis."""
        real, imaginary = weights[:, 0], weights[:, 1]
        spectra = np.array([joined(weighted), real + imaginary, real - imaginary])
        self._padded[:, self._offsets] = spectra * self._inward
        series = np.fft.ifft(self._padded)
        # What the axes' weights have in common links two instants through the difference of their
        # times, and the rest through the sum.
        common, unequal = series[1].take(self._lags), series[2].take(self._sums)
        size = len(self._precision)
        rows = self._room[: size * size // 2].reshape(size, -1)
        np.add(common, unequal, out=rows[::2])
        np.multiply(common - unequal, 1j, out=rows[1::2])
        normal = rows.view(float)
        normal.ravel()[:: size + 1] += self._precision
        inverse = _inverse_triangle(normal.T)
        amplitudes = blas.dsymv(1.0, inverse, series[0, self._loud].view(float))
        rows, diagonal = inverse.T.view(complex), inverse.T.ravel()[:: size + 1]
        self._left = diagonal.copy()
        diagonal /= 2  # so that the triangle holds exactly half of the inverse

        # Likewise, every subcarrier's error is one FFT of the inverse's sums along diagonals.
        first, second = rows[::2], 1j * rows[1::2]
        series[:] = 0
        series[0, self._loud] = amplitudes.view(complex)
        np.add.at(series[1], self._lags.ravel(), (first - second).ravel())
        np.add.at(series[2], self._sums.ravel(), (first + second).ravel())
        spectra = np.fft.fft(series).take(self._offsets, axis=1) * self._outward
        total, skew = spectra[1].real, spectra[2].real
        return pairs(spectra[0]), np.array([total + skew, total - skew]).T


def _inverse_triangle(matrix: np.ndarray) -> np.ndarray:
    """Return the upper triangle of a positive definite matrix's inverse, column-major.

    LAPACK's packed routines work on two halves, which at our sizes is a quarter faster than whole.
    """
    packed, _ = lapack.dtrttf(matrix, transr="T")
    packed, _ = lapack.dpftrf(len(matrix), packed, transr="T", overwrite_a=True)
    packed, _ = lapack.dpftri(len(matrix), packed, transr="T", overwrite_a=True)
    return lapack.dtfttr(len(matrix), packed, transr="T")[0]
