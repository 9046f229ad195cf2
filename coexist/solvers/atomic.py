"""One entry point for the four solvers of the atomic-norm problem."""

import warnings
from importlib import import_module
from typing import Any

from coexist.solvers.problem import ConvergenceWarning, Problem, Solution
from coexist.support import checks

#: Each is the `solve` function of the module with that name.
SOLVERS = ("frank-wolfe", "sdp", "admm", "cg")


def solve_atomic(
    problem: Problem, solver: str = "frank-wolfe", tol: float = 1e-6, **options: Any
) -> Solution:
    """Minimise equation (23) over X and v.

    Args:
        problem: The data and the weights.
        solver: "frank-wolfe" (exact and fast), "sdp" (equation (24) in CVXPY), "admm" (the paper's
            baseline) or "cg" (the paper's Algorithm 2, which solves a smoothed problem).
        tol: The relative duality gap to stop at.
        **options: Passed to the solver. All take `max_iter`, and `start`, an earlier `Solution`.

    Warns:
        ConvergenceWarning: If the solver stopped short; `converged` is then False.
    """
    solver = checks.choice("solver", solver, SOLVERS)
    tol = checks.positive("tol", tol)
    solve = import_module(f"coexist.solvers.{solver.replace('-', '_')}").solve
    for option in options:
        checks.option(option, solve, f"solver {solver!r}")
    solution = solve(problem, tol, **options)
    if not solution.converged:
        warnings.warn(
            f"solver {solver!r} stopped short after {solution.iterations} steps, "
            f"at a relative duality gap of {solution.gap:.1e}",
            ConvergenceWarning,
            stacklevel=2,
        )
    return solution
