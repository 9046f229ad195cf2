"""The paper's baseline: the alternating direction method of multipliers on equation (24).

One copy of Z has the Toeplitz structure and bears the objective, the other is positive
semidefinite, and a multiplier pulls them together. Each step takes an eigendecomposition.
"""

from dataclasses import replace

import numpy as np

from coexist.model import operators
from coexist.solvers import dense
from coexist.solvers.problem import Problem, Solution
from coexist.solvers.standard import EXACT_FLOOR, StandardForm
from coexist.support import checks

#: Most rows of Z, the span of the subcarriers plus K. A step then takes seconds, and about 1 GB.
MAX_SIZE = 2100
# Fitted to the penalty that reaches a gap of 1e-6 in the fewest steps, over N from 32 to 257, SNR
# from 10 to 50 dB and SIR from -30 to 10 dB. For large N, a third of it is quicker to 1% in X.
PENALTY_SCALE, PENALTY_POWER = 0.11, 0.75
# Over-relaxation, in the usual range of 1.5 to 1.8.
RELAXATION = 1.7
# A full Phi leaves a small lasso in each step. It changes little, so a few passes keep up with it.
LASSO_PASSES = 10
# A check of the gap costs about three steps.
CHECK_EVERY = 20


class Splitting:
    """ADMM, a step at a time. `solve` describes the arguments.

    Z holds U / sqrt(N) and T sqrt(N), so that one penalty suits all of its blocks.

    Attributes:
        steps: The steps taken so far.
        errors: The present v of the standard form.
    """

    def __init__(
        self, problem: Problem, *, start: Solution | None = None, penalty: float | None = None
    ) -> None:
        dense.check_size(problem, "admm", MAX_SIZE)
        self.form = StandardForm(problem)
        problem, size = self.form.problem, problem.span
        self._trace_weight = problem.radar_weight / (2 * np.sqrt(size))
        self.penalty = (
            _tuned_penalty(problem) if penalty is None else checks.positive("penalty", penalty)
        )
        left, right, self.errors = self.form.factor(start)
        factor = np.vstack([left.conj().T / size**0.25, right.T * size**0.25])
        self._positive = factor @ factor.conj().T
        self._structured = self._positive.copy()
        self._multiplier = np.zeros_like(self._positive)  # divided by the penalty
        self.steps = 0

        # Minimising over X leaves a lasso in v, with these weights on the subcarriers.
        self._shares = 1 / (
            1 + np.sum(np.abs(problem.dictionary) ** 2, axis=1) / (2 * self.penalty)
        )
        if problem.channel.ndim == 1:
            curvature, self._passes = self._shares * np.abs(problem.channel) ** 2, 1
        else:
            weighted = np.sqrt(self._shares)[:, None] * problem.channel
            norms = operators.channel_gains(weighted)
            overlap = np.linalg.norm(weighted / np.where(norms > 0, norms, 1), 2)
            curvature, self._passes = (overlap * norms) ** 2, LASSO_PASSES
        self._lasso_step = 1 / np.maximum(curvature, 1e-100)

    def step(self) -> None:
        """Update the structured copy and v, then the positive copy, then the multiplier."""
        problem, size = self.form.problem, self.form.problem.span
        target = self._positive - self._multiplier
        target.flat[:: len(target) + 1] -= self._trace_weight / self.penalty
        target[:size, :size] = dense.project_toeplitz(target[:size, :size])
        lifted = target[size:, :size]
        for _ in range(self._passes):
            residual = self._shares * problem.residual(lifted, self.errors)
            moved = self.errors + self._lasso_step * operators.channel_adjoint(
                problem.channel, residual
            )
            threshold = self._lasso_step * problem.error_weight
            self.errors = moved * (1 - threshold / np.maximum(np.abs(moved), threshold))
        residual = self._shares * problem.residual(lifted, self.errors)
        lifted += operators.measure_adjoint(problem.dictionary, residual / (2 * self.penalty))
        target[:size, size:] = lifted.conj().T
        self._structured = target

        mixed = RELAXATION * target + (1 - RELAXATION) * self._positive + self._multiplier
        values, vectors = np.linalg.eigh(mixed)
        factor = vectors[:, values > 0] * np.sqrt(values[values > 0])
        self._positive = factor @ factor.conj().T
        self._multiplier = mixed - self._positive
        self.steps += 1

    @property
    def lifted(self) -> np.ndarray:
        """The present X of the standard form."""
        size = self.form.problem.span
        return self._structured[size:, :size]

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the present X and v, in the units of the problem as given."""
        return self.form.restore(self.lifted, self.errors)

    def certified(self, tol: float) -> Solution:
        """Return the present point with its objective and gap."""
        size = self.form.problem.span
        norm = dense.norm_bound(self._structured[:size, :size], self.lifted)
        return self.form.certified(self.lifted, self.errors, norm, tol)


def _tuned_penalty(problem: Problem) -> float:
    """Return rho. It grows with N, and with the dual variable's size over the primal ones'."""
    size = len(problem.observed)
    dual = min(problem.error_weight * np.sqrt(size), problem.radar_weight)
    primal = max(float(np.linalg.norm(problem.observed)), dual / 2)
    return float(PENALTY_SCALE * (size * dual / primal) ** PENALTY_POWER)


def solve(
    problem: Problem,
    tol: float,
    *,
    max_iter: int = 20_000,
    start: Solution | None = None,
    penalty: float | None = None,
) -> Solution:
    """Solve the semidefinite programme (24) by ADMM, at O((N + K)^3) a step.

    Args:
        problem: The data and the weights. The span of its subcarriers plus K is at most `MAX_SIZE`.
        tol: The relative duality gap to stop at.
        max_iter: The most steps.
        start: An earlier solution, whose atoms and v are the first point.
        penalty: ADMM's rho, in the units of `StandardForm`. By default a tuned one.

    Returns:
        A solution whose `details` hold the "penalty".
    """
    max_iter = checks.count("max_iter", max_iter)
    run = Splitting(problem, start=start, penalty=penalty)
    solution = run.form.zero(tol)
    while not solution.converged and run.steps < max_iter:
        for _ in range(min(CHECK_EVERY, max_iter - run.steps)):
            run.step()
        solution = run.certified(tol)
    atoms = run.form.atoms(run.lifted, run.errors, EXACT_FLOOR, solution.converged)
    solution = run.form.with_atoms(solution, atoms)
    return replace(solution, iterations=run.steps, details={"penalty": run.penalty})
