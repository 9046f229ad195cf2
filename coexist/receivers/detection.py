"""Find the delay of one more radar, and the chance that noise alone would look as strong."""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from coexist.model import operators
from coexist.paper.basis import orthogonal_basis
from coexist.receivers.beliefs import Beliefs, DiagonalBeliefs, energy, inverse_root
from coexist.receivers.radar_fit import Fit, Radars
from coexist.support import checks

# Grid points to a resolution cell: enough for a parabola to give a peak's height within 2%.
OVERSAMPLING = 3
# The close search is skipped when it needs more FFT outputs than this: 64 MiB, about 0.1 s.
CLOSE_SEARCH_ENTRIES = 2**22
# No direction counts as more than 99.99% explained by the fit, which keeps rounding from peaking.
LEAST_UNEXPLAINED = 1e-4
# A cost below this share of N means that the noise estimate lags. The priors then shrink the known
# radars too much, and what they leave is no evidence of another.
LEAST_COST = 0.75


class Candidate(NamedTuple):
    """A possible radar: the share of the fit's cost that it explains, and `Detector.chance`."""

    delay: float
    waveform: np.ndarray
    share: float
    chance: float


class Detector:
    """A matched filter for the dictionary's span at one offset, with a set false-alarm rate."""

    def __init__(self, radars: Radars, subcarriers: np.ndarray, offset: float = 0.0) -> None:
        self._radars, self.offset = radars, offset
        self._columns, self._basis = radars.columns, radars.basis
        if offset:
            self._columns = radars.shifted(offset)
            self._basis = orthogonal_basis(self._columns.T)[0].T
        self._bins = subcarriers - subcarriers.min()
        span = int(self._bins.max()) + 1
        self._grid = fft.next_fast_len(OVERSAMPLING * span)
        if (entries := len(radars.columns) * self._grid) > checks.MAX_ENTRIES:
            raise ValueError(
                f"dictionary has {len(radars.columns)} columns and subcarriers span {span}, so the "
                f"search needs {entries} entries; the limit is {checks.MAX_ENTRIES}"
            )
        self._matched = self._basis.conj()
        # How fast the span turns as the delay changes; turning within itself does not count.
        turned = self._basis * radars.slope
        inside = energy(turned @ self._matched.T) / len(subcarriers)
        self._speed = math.sqrt(max(energy(turned) - inside, 0) / turned.size)

    def chance(self, share: float) -> float:
        """Bound the probability that some delay explains this share of white noise's energy.

        The share explained at one delay has a beta distribution. To its tail is added Rice's mean
        number of upward crossings of that level over the circle of delays, so it can exceed 1.
        """
        if not share > 0:
            return math.inf
        rank, size = self._matched.shape
        share = min(share, 1 - 1e-15)
        log_crossings = (
            (rank - 0.5) * math.log(share)
            + (size - rank - 0.5) * math.log1p(-share)
            + math.lgamma(size)
            - math.lgamma(rank)
            - math.lgamma(size - rank + 0.5)
        )
        crossings = self._speed / math.sqrt(math.pi) * math.exp(log_crossings)
        return crossings + special.betainc(size - rank, rank, 1 - share)

    def search(self, beliefs: Beliefs, fit: Fit) -> Candidate:
        """Return the highest peak of the residual's matched filter: K FFTs.

        When the radars are sparse, the delay is the one at which a single column does best.
        """
        residual = beliefs.whiten_adjoint(fit.residual)
        if self._radars.sparse:
            columns = self._columns
            levels = np.sqrt(np.abs(columns) ** 2 @ beliefs.weights)
            outputs = self._correlate(columns.conj() / levels[:, None] * residual)
            return self._judge(np.abs(outputs).max(axis=0) ** 2, beliefs, fit)
        parts = self._correlate(self._filters(beliefs) * residual).view(float)
        squares = np.einsum("kn,kn->n", parts, parts)
        return self._judge(squares[::2] + squares[1::2], beliefs, fit)

    def improve(self, candidate: Candidate, beliefs: Beliefs, fit: Fit) -> Candidate:
        """Search again with the known radars projected out of the filter too: J K^2 FFTs.

        This finds a radar that misplaced neighbours have mostly absorbed, as happens with chirps.
        It needs the filters to be orthonormal at every delay, which holds for a diagonal Phi.
        """
        known = self._known(fit)
        entries = (len(known) + 1) * len(self._matched) * self._grid
        if entries > CLOSE_SEARCH_ENTRIES or not isinstance(beliefs, DiagonalBeliefs):
            return candidate
        spectra = beliefs.whiten_adjoint(np.vstack([fit.residual, known]))
        outputs = np.ascontiguousarray(self._correlate(spectra[:, None] * self._filters(beliefs)).T)
        matched, shared = outputs[:, :, :1], outputs[:, :, 1:]
        whole = (1 + LEAST_UNEXPLAINED) * np.eye(len(self._matched))
        solved = np.linalg.solve(whole - shared @ shared.conj().transpose(0, 2, 1), matched)
        other = self._judge((matched.conj() * solved).real.sum(axis=(1, 2)), beliefs, fit)
        return other if other.share > candidate.share else candidate

    def _filters(self, beliefs: Beliefs) -> np.ndarray:
        """Return the conjugate basis, made orthonormal under the subcarriers' weights."""
        return inverse_root(self._matched * beliefs.weights @ self._basis.T) @ self._matched

    def _known(self, fit: Fit) -> np.ndarray:
        """Return the complex directions that the known radars' coefficients take out."""
        return fit.directions[: 2 * len(self._radars) * len(self._columns) : 2]

    def _correlate(self, spectra: np.ndarray) -> np.ndarray:
        padded = np.zeros((*spectra.shape[:-1], self._grid), complex)
        padded[..., self._bins] = spectra
        return fft.ifft(padded, norm="forward", overwrite_x=True)

    def _judge(self, gains: np.ndarray, beliefs: Beliefs, fit: Fit) -> Candidate:
        """Test a radar at the highest peak, letting the known radars' coefficients give way."""
        delay = _highest_peak(gains)
        rows = beliefs.whiten(self._basis * np.exp(delay * self._radars.slope))
        filters = rows.conj()
        shared = filters @ self._known(fit).T
        root = inverse_root((1 + LEAST_UNEXPLAINED) * filters @ rows.T - shared @ shared.conj().T)
        along = root @ (filters @ fit.residual)
        share = energy(along) / max(fit.cost, LEAST_COST * len(fit.residual))
        return Candidate(delay, along @ root.conj() @ self._basis, share, self.chance(share))


def _highest_peak(values: np.ndarray) -> float:
    """Place the maximum of samples round a circle, as a fraction of it, with parabolas.

    Every peak is interpolated, because a chirp's side lobe can be within 5% of its main lobe.
    """
    ring = np.concatenate([values[-1:], values, values[:1]])
    (peaks,) = ((values > ring[:-2]) & (values >= ring[2:])).nonzero()
    if not peaks.size:
        return 0.0
    shifts, heights = operators.parabola_peak(ring[peaks], values[peaks], ring[peaks + 2])
    top = heights.argmax()
    return (peaks[top] + shifts[top]) / len(values)
