"""What "sdp", "admm" and "cg" share: the units they work in, and the proof of their result.

All three solve (24), whose Toeplitz block needs consecutive subcarriers, and all three stop at a
matrix Z that is not quite feasible.
"""

from dataclasses import replace

import numpy as np

from coexist.model import operators
from coexist.solvers.dual import certify
from coexist.solvers.extraction import atoms_from_lifted, delays_from_dual
from coexist.solvers.problem import Problem, Solution
from coexist.support import checks

# The rms of z is 1 to 3 times gamma in the paper's figures. Far beyond that, as with little noise,
# units tied to the weights would ask for many more digits of X than the paper's settings do.
LARGEST_RMS = 5.0
# A peak this near to lambda may be an atom. It can be generous: a false one gets no amplitude.
PEAK_SLACK = 0.05
#: The floor for the atoms of "sdp" and "admm": above their error in X at a gap of 1e-6.
EXACT_FLOOR = 1e-5


class StandardForm:
    """A problem with its subcarriers in order, its gaps filled with zeros, and its units removed.

    The dictionary's entries and the symbols' gains get a mean square of 1, and the smaller of gamma
    and lambda / sqrt(N) becomes 1, unless that lifts z above `LARGEST_RMS`. Within a few percent,
    these are the paper's units at SNR 15 dB.

    Attributes:
        original: The problem as given.
        problem: The same problem in standard form.
        lifted_unit: The original's X over the standard form's.
        error_unit: The same for v.
    """

    def __init__(self, original: Problem, rescale: bool = True) -> None:
        span, size = original.span, len(original.observed)
        unit = entry = gain = 1.0
        if rescale:
            entry = _rms(original.dictionary)
            gain = _rms(operators.channel_gains(original.channel))
            unit = min(original.error_weight / gain, original.radar_weight / entry / np.sqrt(size))
            unit = max(unit, _rms(original.observed) / LARGEST_RMS)
        self.original = original
        self.lifted_unit, self.error_unit = unit / entry, unit / gain
        self._rows = original.subcarriers - original.subcarriers.min()
        self._symbols = self._rows if original.channel.ndim == 1 else slice(None)

        def spread(values: np.ndarray) -> np.ndarray:
            if span * values[0].size > checks.MAX_ENTRIES:
                raise ValueError(
                    f"subcarriers span {span}, too wide to fill the gaps; use solver 'frank-wolfe'"
                )
            filled = np.zeros((span, *values.shape[1:]), complex)
            filled[self._rows] = values
            return filled

        self.problem = Problem(
            spread(original.observed / unit),
            spread(original.channel / gain),
            spread(original.dictionary / entry),
            original.radar_weight / entry / unit,
            original.error_weight / gain / unit,
            original.subcarriers.min() + np.arange(span),
        )

    def restore(self, lifted: np.ndarray, errors: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return X and v of the standard form as those of the original."""
        return lifted[:, self._rows] * self.lifted_unit, errors[self._symbols] * self.error_unit

    def factor(self, start: Solution | None) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return L, R and v such that X = R^T L and U = L^H L hold the atoms of `start`.

        This is equation (50), one atom a row, strongest first. Without `start`, X and v are zero.
        """
        problem, waveforms = self.problem, self.problem.dictionary.shape[1]
        errors = np.zeros(problem.channel.shape[-1], complex)
        if start is None:
            return np.zeros((0, problem.span), complex), np.zeros((0, waveforms), complex), errors
        self.original.check_start(start)
        errors[self._symbols] = start.errors / self.error_unit
        coefficients = start.coefficients / self.lifted_unit
        roots = np.sqrt(np.linalg.norm(coefficients, axis=1))
        order = np.argsort(-roots)[: np.count_nonzero(roots)]
        ramps = operators.phase_ramps(problem.subcarriers, start.delays[order]).T
        return ramps * roots[order, None], coefficients[order] / roots[order, None], errors

    def certified(
        self, lifted: np.ndarray, errors: np.ndarray, radar_norm: float, tol: float
    ) -> Solution:
        """Return a point of the standard form as a `Solution` of the original, without its atoms.

        `radar_norm` is an upper bound on the atomic norm of X.
        """
        problem = self.original
        if np.linalg.norm(lifted) < min(tol, 1e-3) * self.shrinkage:  # a solver's stand-in for zero
            lifted, radar_norm = np.zeros_like(lifted), 0.0
        lifted, errors = self.restore(lifted, errors)
        residual = problem.residual(lifted, errors)
        objective = problem.objective(residual, radar_norm * self.lifted_unit, errors)
        gap, dual = certify(problem, objective, residual)
        atoms = np.zeros(0), np.zeros((0, len(lifted)), complex)
        return Solution(lifted, errors, *atoms, objective, gap, dual, gap <= tol, 0)

    @property
    def shrinkage(self) -> float:
        """About how far lambda shrinks an atom of X, in the Frobenius norm."""
        size, waveforms = self.original.dictionary.shape
        columns = np.linalg.norm(self.problem.dictionary) / np.sqrt(waveforms)
        return float(self.problem.radar_weight / columns * np.sqrt(self.problem.span / size))

    def zero(self, tol: float) -> Solution:
        """Return X = 0 and v = 0, which is the optimum when the weights are large."""
        left, right, errors = self.factor(None)
        return self.certified(right.T @ left, errors, 0.0, tol)

    def atoms(
        self, lifted: np.ndarray, errors: np.ndarray, floor: float, converged: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return the atoms of the standard form's X, down to `floor` times the strongest.

        At the optimum the dual polynomial shows them all, however many or weak. Short of it, its
        peaks are the atoms still missing, so they are read from X itself.
        """
        subcarriers = self.problem.subcarriers
        if not converged:
            return atoms_from_lifted(lifted, subcarriers, floor=floor)
        delays = delays_from_dual(self.problem, self.problem.residual(lifted, errors), PEAK_SLACK)
        ramps = operators.phase_ramps(subcarriers, delays)
        sizes = np.linalg.norm(np.linalg.lstsq(ramps, lifted.T)[0], axis=1)
        keep = sizes > floor * sizes.max(initial=0)
        return delays[keep], np.linalg.lstsq(ramps[:, keep], lifted.T)[0]

    def with_atoms(self, solution: Solution, atoms: tuple[np.ndarray, np.ndarray]) -> Solution:
        """Add atoms of the standard form to a solution, unless its X is zero."""
        if not solution.lifted.any():
            return solution
        return replace(solution, delays=atoms[0], coefficients=atoms[1] * self.lifted_unit)


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.abs(values) ** 2)))
