"""Equation (13) against CVXPY, closed forms and its own dense matrix."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from coexist import ConvergenceWarning, Problem, Scenario, solve_atomic
from coexist.model import operators
from coexist.paper.scenario import planted_problem
from coexist.solvers.grid import solve_grid


def small(seed=0, weights=(1.0, 0.3), **changes):
    scenario = Scenario(**{"n_subcarriers": 17, "n_waveforms": 2, "snr_db": 20} | changes)
    return planted_problem(scenario, seed, 2, weights)[0]


def dense(problem, size):
    """Return Upsilon and Phi, built without the package's operators."""
    ramps = np.exp(-2j * np.pi * np.outer(problem.subcarriers, np.arange(size) / size))
    upsilon = np.array([np.kron(*pair) for pair in zip(ramps, problem.dictionary, strict=True)])
    return upsilon, problem.channel if problem.channel.ndim == 2 else np.diag(problem.channel)


SCATTERED = np.random.default_rng(0).permutation(30)[:17] + 100
CASES = {
    "ofdm": (small(), 68),
    "even": (small(1, n_subcarriers=16), 50),
    "cdma": (small(2, n_users=6), 68),
    "no radar": (small(3, (0.2, 0.1), n_radars=0), 34),
    "dense": (small(4, (0.05, 0.3)), 68),
    "gaps": (replace(small(5), subcarriers=SCATTERED), 64),
    "coarse grid": (small(6), 7),
    "one point": (small(6), 1),
    "dead subcarriers": (replace(small(7), channel=np.arange(17) % 3), 68),
    "repeated column": (replace(small(8), dictionary=small(8).dictionary[:, [0, 1, 1]]), 34),
    "aliased delays": (replace(small(9), subcarriers=2 * np.arange(17)), 68),
}


@pytest.mark.parametrize(("problem", "size"), CASES.values(), ids=CASES)
def test_agrees_with_cvxpy(problem, size):
    upsilon, phi = dense(problem, size)
    columns = np.hstack([upsilon, phi])
    weights = np.repeat(
        [problem.radar_weight, problem.error_weight], [upsilon.shape[1], phi.shape[1]]
    )
    parts = cp.Variable((2, len(weights)))
    real = problem.observed.real - columns.real @ parts[0] + columns.imag @ parts[1]
    imag = problem.observed.imag - columns.imag @ parts[0] - columns.real @ parts[1]
    cost = (cp.sum_squares(real) + cp.sum_squares(imag)) / 2 + weights @ cp.norm(parts, axis=0)
    optimum = cp.Problem(cp.Minimize(cost)).solve(solver=cp.CLARABEL)

    solution = solve_grid(problem, size, 1e-9)
    assert solution.converged
    assert solution.objective == pytest.approx(optimum, rel=1e-6)
    assert solution.dual == pytest.approx(real.value + 1j * imag.value, abs=1e-3)


@pytest.mark.parametrize(("problem", "size"), CASES.values(), ids=CASES)
@pytest.mark.parametrize("tol", [0.2, 1e-6])
def test_the_fields_prove_the_gap(problem, size, tol):
    solution = solve_grid(problem, size, tol)
    upsilon, phi = dense(problem, size)
    alpha = np.zeros((size, problem.dictionary.shape[1]), complex)
    alpha[np.rint(solution.delays * size).astype(int)] = solution.coefficients
    residual = problem.observed - upsilon @ alpha.ravel() - phi @ solution.errors
    objective = np.sum(np.abs(residual) ** 2) / 2 + problem.radar_weight * np.abs(alpha).sum()
    objective += problem.error_weight * np.abs(solution.errors).sum()
    nu = solution.dual
    bound = np.vdot(nu, problem.observed).real - np.sum(np.abs(nu) ** 2) / 2

    assert solution.objective == pytest.approx(objective)
    assert np.abs(nu.conj() @ upsilon).max() <= problem.radar_weight * (1 + 1e-10)
    assert np.abs(nu.conj() @ phi).max() <= problem.error_weight * (1 + 1e-10)
    assert 1 - bound / objective == pytest.approx(solution.gap, abs=1e-10)
    assert solution.gap <= tol
    assert problem.residual(solution.lifted, solution.errors) == pytest.approx(residual)
    assert solution.coefficients.any(axis=1).all()


def test_zero_is_the_solution_above_the_largest_weights_only():
    problem = small()
    radar, error = (np.abs(problem.observed.conj() @ part).max() for part in dense(problem, 68))
    for radar_factor, error_factor in (1.01, 1.01), (0.99, 1.01), (1.01, 0.99):
        weighted = replace(
            problem, radar_weight=radar_factor * radar, error_weight=error_factor * error
        )
        solution = solve_grid(weighted, 68)
        assert solution.lifted.any() == (radar_factor < 1)
        assert solution.errors.any() == (error_factor < 1)


def test_nothing_observed():
    solution = solve_grid(replace(small(), observed=np.zeros(17)), 68)
    assert (solution.objective, solution.gap, solution.converged) == (0, 0, True)
    assert solution.coefficients.shape == (0, 2)


def test_recovers_radars_on_the_grid_without_noise():
    problem = small(n_subcarriers=65)
    delays, coefficients = np.array([37, 181]) / 260, np.array([[1, -0.5j], [0, 2]])
    errors = 2 * np.isin(np.arange(65), [3, 40])
    radars = operators.interference(problem.dictionary, problem.subcarriers, delays, coefficients)
    exact = Problem(radars + errors, np.ones(65), problem.dictionary, 2e-3, 1e-4)
    solution = solve_grid(exact, 260)
    strong = np.abs(solution.coefficients).max(axis=1) > 1e-2
    assert solution.delays[strong] == pytest.approx(delays)
    assert solution.coefficients[strong] == pytest.approx(coefficients, abs=1e-2)
    assert solution.errors == pytest.approx(errors, abs=1e-2)


def test_with_one_waveform_a_fine_grid_approaches_the_atomic_norm():
    problem = small(n_waveforms=1)
    atomic = solve_atomic(problem, tol=1e-9).objective
    excess = [solve_grid(problem, size, 1e-9).objective / atomic - 1 for size in (32, 128, 2048)]
    assert excess[0] > excess[1] > excess[2] > -1e-8
    assert excess[2] < 1e-4


@pytest.mark.parametrize("unit", [1e-7, 3e4])
def test_units_and_order_do_not_matter(unit):
    problem, order = small(), np.random.default_rng(1).permutation(17)
    other = Problem(
        unit * problem.observed[order],
        unit * problem.channel[order],
        problem.dictionary[order] / unit,
        problem.radar_weight,
        problem.error_weight * unit**2,
        problem.subcarriers[order],
    )
    first, second = solve_grid(problem, 68, 1e-10), solve_grid(other, 68, 1e-10)
    assert second.errors == pytest.approx(first.errors[order], abs=1e-6)
    assert second.lifted / unit**2 == pytest.approx(first.lifted[:, order], abs=1e-6)


def test_warm_starts():
    problem = small()
    solution = solve_grid(problem, 68, 1e-10)
    assert solve_grid(problem, 68, start=solution).iterations == 0
    for start in solve_grid(problem, 301), solve_grid(small(1), 68), solve_atomic(problem):
        assert solve_grid(problem, 68, start=start).objective == pytest.approx(solution.objective)


def test_warns_when_it_stops_short():
    with pytest.warns(ConvergenceWarning, match="after 1 steps"):
        solution = solve_grid(small(), 68, max_iter=1)
    assert not solution.converged
    assert solution.objective * (1 - solution.gap) <= solve_grid(small(), 68).objective


@pytest.mark.parametrize(
    "bad",
    [
        {"grid_size": 0},
        {"grid_size": 2.5},
        {"grid_size": 10**12},
        {"tol": 0},
        {"max_iter": -1},
        {"start": "cold"},
    ],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        solve_grid(small(), **{"grid_size": 68} | bad)
