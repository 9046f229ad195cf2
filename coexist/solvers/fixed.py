"""Equation (19): with the delays known, only the symbol errors are penalised."""

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import operators
from coexist.solvers.dual import certify
from coexist.solvers.newton import Iterate, Ridge, descend
from coexist.solvers.problem import Problem, Solution
from coexist.support import checks

# The radars' directions get this much more amplitude than the noise: a ridge of 1e-14, or none.
UNPENALISED = 1e7


def solve_fixed(
    problem: Problem, delays: ArrayLike, tol: float = 1e-6, *, max_iter: int = 200
) -> Solution:
    """Minimise equation (17) with radars at `delays` and no penalty on them.

    `problem.radar_weight` is not used. The result's `converged` says whether the relative duality
    gap came down to `tol` within `max_iter` Newton steps.
    """
    delays = np.sort(operators.wrap(checks.vector("delays", delays, real=True)))
    size, waveforms = problem.dictionary.shape
    if len(delays) * waveforms >= size:
        raise ValueError(
            f"delays has {len(delays)} entries, and with K = {waveforms} that makes "
            f"{len(delays) * waveforms} unknowns; there must be fewer than the {size} subcarriers"
        )
    columns = operators.delayed_dictionary(problem.dictionary, problem.subcarriers, delays)
    left, values, right = np.linalg.svd(columns, full_matrices=False)
    kept = values > 1e-10 * values.max(initial=0)
    basis, back = left[:, kept], right[kept].conj().T / values[kept]

    def attempt(_: np.ndarray, error_shares: np.ndarray) -> Iterate[None]:
        ridge = Ridge(problem, UNPENALISED * basis, error_shares, tall=True)
        return Iterate(None, ridge, ridge.cost)

    none = np.zeros(0)
    now, steps = attempt(none, np.zeros(problem.channel.shape[-1])), 0
    floor = 1e-14 * np.vdot(problem.observed, problem.observed).real  # an exact fit, to rounding
    while True:
        errors = now.ridge.errors
        cleaned = problem.observed - operators.apply_channel(problem.channel, errors)
        inside = basis.conj().T @ cleaned
        residual = cleaned - basis @ inside  # orthogonal to the radars, as the dual requires
        objective = problem.objective(residual, 0.0, errors)
        gap, dual = certify(problem, objective, residual, radar_peak=0.0)
        converged = gap <= tol or objective <= floor
        if converged or steps >= max_iter:
            break
        if (after := descend(now, none, none, np.zeros((size, 0), complex), attempt)) is None:
            break
        now, steps = after, steps + 1
    coefficients = (back @ inside).reshape(len(delays), waveforms)
    lifted = operators.lift(problem.subcarriers, delays, coefficients)
    return Solution(lifted, errors, delays, coefficients, objective, gap, dual, converged, steps)
