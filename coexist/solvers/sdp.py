"""Equation (24) as the paper writes it, stated in CVXPY and solved by SCS."""

import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import scs

from coexist.solvers import dense
from coexist.solvers.problem import Problem, Solution
from coexist.solvers.standard import EXACT_FLOOR, StandardForm
from coexist.support import checks

#: Most rows of Z, the span of the subcarriers plus K. CVXPY and SCS need about 2 GB there.
MAX_SIZE = 600
# SCS stops on its own residuals, not on our gap. It starts at CVXPY's default accuracy, and resumes
# with each tighter one in turn until the gap is met.
ACCURACIES = 10.0 ** -np.arange(5, 13)


def solve(
    problem: Problem,
    tol: float,
    *,
    max_iter: int = 100_000,
    start: Solution | None = None,
    scs_eps: float | None = None,
) -> Solution:
    """Solve the semidefinite programme (24). It is slow, and is here to check the others against.

    Args:
        problem: The data and the weights. The span of its subcarriers plus K is at most `MAX_SIZE`.
        tol: The relative duality gap to stop at.
        max_iter: The most iterations of SCS, in all.
        start: Not used, since CVXPY cannot pass a point of ours to SCS.
        scs_eps: If given, run SCS once at this accuracy, whatever gap that reaches.

    Returns:
        A solution whose `details` hold "scs_seconds", the solve time that SCS itself reports (by
        the wall clock, without its set-up or CVXPY's), and the last "scs_eps".
    """
    max_iter = checks.count("max_iter", max_iter)
    accuracies = ACCURACIES if scs_eps is None else [checks.positive("scs_eps", scs_eps)]
    dense.check_size(problem, "sdp", MAX_SIZE)
    form = StandardForm(problem)
    solution, iterations, seconds = form.zero(tol), 0, 0.0
    if solution.converged:
        return replace(solution, details={"scs_seconds": 0.0, "scs_eps": 0.0})

    model, matrix, errors = _model(form.problem)
    size = problem.span
    for eps in accuracies:
        with warnings.catch_warnings():
            # The gap below is the judge of accuracy.
            warnings.filterwarnings("ignore", "Solution may be inaccurate")
            _run_scs(model, eps=eps, max_iters=max_iter - iterations)
        iterations += model.solver_stats.num_iters or 0
        seconds += model.solver_stats.solve_time or 0.0
        if matrix.value is None or errors.value is None:
            break
        lifted = matrix.value[size:, :size]
        norm = dense.norm_bound(matrix.value[:size, :size], lifted)
        solution = form.certified(lifted, errors.value, norm, tol)
        atoms = form.atoms(lifted, errors.value, EXACT_FLOOR, solution.converged)
        solution = form.with_atoms(solution, atoms)
        if solution.converged or iterations >= max_iter:
            break
    details = {"scs_seconds": seconds, "scs_eps": float(eps)}
    return replace(solution, iterations=iterations, details=details)


def _run_scs(model: cp.Problem, **options: float) -> None:
    """Solve in CVXPY's three steps, since `model.solve` reports Ctrl-C as a failure of SCS."""
    data, chain, inverse = model.get_problem_data(cp.SCS, solver_opts=options)
    result = chain.solve_via_data(model, data, warm_start=True, solver_opts=options)
    if result["info"]["status_val"] == scs.SIGINT:
        raise KeyboardInterrupt
    model.unpack_results(result, chain, inverse)


def _model(problem: Problem) -> tuple[cp.Problem, cp.Variable, cp.Variable]:
    """Return the model and its variables Z and v.

    Z holds U / sqrt(N) and T sqrt(N). This leaves X and the constraints as they are, and gives both
    blocks the same weight and the same trace, which SCS needs far fewer iterations for.
    """
    size, waveforms = problem.dictionary.shape
    matrix = cp.Variable((size + waveforms, size + waveforms), hermitian=True)
    errors = cp.Variable(problem.channel.shape[-1], complex=True)
    channel = problem.channel
    data = cp.multiply(channel, errors) if channel.ndim == 1 else channel @ errors
    radars = cp.sum(cp.multiply(problem.dictionary.T, matrix[size:, :size]), axis=0)
    residual = problem.observed - data - radars
    objective = (
        cp.sum_squares(cp.hstack([cp.real(residual), cp.imag(residual)])) / 2
        + problem.radar_weight / (2 * np.sqrt(size)) * cp.real(cp.trace(matrix))
        + problem.error_weight * cp.norm1(errors)
    )
    toeplitz = matrix[: size - 1, : size - 1] == matrix[1:size, 1:size]
    return cp.Problem(cp.Minimize(objective), [matrix >> 0, toeplitz]), matrix, errors
