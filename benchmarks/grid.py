"""Time `solve_grid` against skglm's group lasso and against CVXPY, on the problem of Figure 3.

Every solver must reach the same relative duality gap, measured here in the same way. Times are
process CPU time on one thread. The baselines are not charged for building the dense matrix, for
compiling, or for skglm's step sizes, and skglm has the best of several settings on each instance.
"""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from threadpoolctl import threadpool_limits

from coexist.model import operators
from coexist.paper.scenario import Scenario, planted_problem
from coexist.paper.weights import GRID_FACTOR, printed_weights
from coexist.solvers.dual import certify
from coexist.solvers.grid import solve_grid
from coexist.solvers.problem import Problem

GAP = 1e-6
REPEATS = 3
# skglm's first working set; its other options made it no faster.
SKGLM_FIRST_SETS = (20, 50, 150)
# skglm stops on a gradient, not a gap, so it gets the loosest of these that reaches `GAP`.
SKGLM_TOLERANCES = np.geomspace(1e-7, 1e-11, 13)


class _GroupLasso:
    """Equation (13) in real numbers: a group is the two parts of one entry of alpha or v."""

    def __init__(self, problem: Problem, grid_size: int) -> None:
        delays = np.arange(grid_size) / grid_size
        self.problem = problem
        self.grid = operators.delayed_dictionary(problem.dictionary, problem.subcarriers, delays)
        columns = np.hstack([self.grid, np.diag(problem.channel)])
        weights = np.full(columns.shape[1], problem.error_weight)
        weights[: self.grid.shape[1]] = problem.radar_weight
        norms = np.linalg.norm(columns, axis=0)  # unit columns suit both baselines
        self.columns, self.weights = columns / norms, weights / norms
        pairs = np.stack([self.columns, 1j * self.columns], axis=2).reshape(len(columns), -1)
        self.matrix = np.asfortranarray(np.vstack([pairs.real, pairs.imag]))
        self.target = np.concatenate([problem.observed.real, problem.observed.imag])

    def gap(self, pairs: np.ndarray) -> float:
        unknowns = np.ascontiguousarray(pairs).view(complex)
        residual = self.problem.observed - self.columns @ unknowns
        objective = np.vdot(residual, residual).real / 2 + self.weights @ np.abs(unknowns)
        peak = np.abs(residual.conj() @ self.grid).max()
        return certify(self.problem, objective, residual, peak)[0]


def _seconds(function: Callable[..., Any], *arguments: Any) -> float:
    times = []
    for _ in range(REPEATS):
        began = time.process_time()
        function(*arguments)
        times.append(time.process_time() - began)
    return min(times)


def _skglm(lasso: _GroupLasso) -> tuple[float, float]:
    from skglm.datafits import QuadraticGroup
    from skglm.penalties import WeightedGroupL2
    from skglm.solvers import GroupBCD

    indices = np.arange(lasso.matrix.shape[1] + 1, dtype=np.int32)
    groups = indices[::2].copy(), indices[:-1]
    penalty = WeightedGroupL2(1 / len(lasso.target), lasso.weights, *groups)
    model = lasso.matrix, lasso.target, QuadraticGroup(*groups), penalty
    runs = []
    for first_set in SKGLM_FIRST_SETS:
        for tolerance in SKGLM_TOLERANCES:
            solve = GroupBCD(p0=first_set, tol=tolerance).solve
            if (gap := lasso.gap(solve(*model)[0])) <= GAP:
                runs.append((_seconds(solve, *model), gap))
                break
    seconds, gap = min(runs)
    return seconds - _seconds(GroupBCD(max_iter=0).solve, *model), gap


def _cvxpy(lasso: _GroupLasso) -> tuple[float, float]:
    import cvxpy as cp

    pairs = cp.Variable(lasso.matrix.shape[1])
    moduli = cp.norm(cp.reshape(pairs, (2, -1), order="F"), axis=0)
    misfit = cp.sum_squares(lasso.target - lasso.matrix @ pairs) / 2
    model = cp.Problem(cp.Minimize(misfit + lasso.weights @ moduli))
    # Clarabel is faster than SCS here. Calling it by hand keeps CVXPY's compiling off the clock.
    options = {"max_threads": 1, "tol_gap_rel": GAP / 10, "tol_feas": GAP / 10}
    data, chain, inverse = model.get_problem_data(cp.CLARABEL, solver_opts=options)
    began = time.process_time()
    result = chain.solve_via_data(model, data, solver_opts=options)
    seconds = time.process_time() - began
    model.unpack_results(result, chain, inverse)
    return seconds, lasso.gap(np.asarray(pairs.value))


def compare_grid(instances: int = 5, cvxpy: bool = True) -> list[dict[str, Any]]:
    """Return one row for each comparison: median times and ratio, and the worst gaps."""
    scenario = Scenario(snr_db=20)
    size = GRID_FACTOR * scenario.n_subcarriers
    cases = [("skglm", _skglm, "cs-l1"), ("skglm", _skglm, "cs-an")]
    if cvxpy:
        cases.append(("CVXPY", _cvxpy, "cs-l1"))
    rows = []
    for name, baseline, method in cases:
        runs = []
        for seed in range(instances):
            weights = printed_weights(method, scenario.draw(seed)[0])
            problem = planted_problem(scenario, seed, 5, weights)[0]
            with threadpool_limits(1):
                ours = _seconds(solve_grid, problem, size, GAP), solve_grid(problem, size, GAP).gap
                runs.append((*ours, *baseline(_GroupLasso(problem, size))))
        seconds, gaps, baseline_seconds, baseline_gaps = np.transpose(runs)
        rows.append(
            {
                "name": f"solve_grid against {name}, {method.upper()} weights",
                "baseline_seconds": float(np.median(baseline_seconds)),
                "seconds": float(np.median(seconds)),
                "ratio": float(np.median(baseline_seconds / seconds)),
                "baseline_gap": float(baseline_gaps.max()),
                "gap": float(gaps.max()),
            }
        )
    return rows
