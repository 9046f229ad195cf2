"""The exact solvers and their certificate, against closed forms, brute force and CVXPY."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from coexist import ConvergenceWarning, Problem, Scenario, solve_atomic
from coexist.model import operators
from coexist.paper.scenario import complex_normal, planted_problem
from coexist.solvers import dual
from coexist.solvers.fixed import solve_fixed

SHAPES = {
    "odd": {"n_subcarriers": 21},
    "even": {"n_subcarriers": 20},
    "cdma": {"n_subcarriers": 20, "n_users": 8},
    "no radar": {"n_subcarriers": 21, "n_radars": 0},
}


def small(shape, seed=0):
    scenario = Scenario(n_waveforms=2, snr_db=20, sir_db=0, **SHAPES[shape])
    return planted_problem(scenario, seed, 2, weights=(1.5, 0.2))[0]


def full(channel):
    return np.diag(channel) if channel.ndim == 1 else channel


def brute_peak(problem, nu):
    """The highest of 2^17 samples, which is below the true peak by a few parts in 1e7 at most."""
    padded = np.zeros((2**17, problem.dictionary.shape[1]), complex)
    padded[problem.subcarriers] = problem.dictionary.conj() * nu[:, None]
    return np.linalg.norm(np.fft.fft(padded, axis=0), axis=1).max()


def awkward(seed):
    """A problem with random sizes, powers, weights, gaps and a dead subcarrier."""
    rng = np.random.default_rng(seed)
    size = int(rng.choice([12, 33, 48]))
    scenario = Scenario(
        n_subcarriers=size,
        n_waveforms=rng.integers(1, 5),
        n_radars=rng.integers(0, 4),
        snr_db=rng.choice([0, 15, 40]),
        sir_db=rng.choice([-30, -5, 10]),
        n_users=rng.choice([None, None, size // 2]),
        delay_range=(0, 1),
    )
    problem = planted_problem(scenario, rng, rng.integers(0, size // 2))[0]
    kept, unit = rng.permutation(size)[: 3 * size // 4], 10 ** rng.uniform(-7, 4)
    channel = problem.channel[kept]
    channel[0] = 0
    return Problem(
        unit * problem.observed[kept],
        channel,
        problem.dictionary[kept],
        unit * problem.radar_weight * 10 ** rng.uniform(-0.7, 0.3),
        unit * problem.error_weight * 10 ** rng.uniform(-1, 0.3),
        problem.subcarriers[kept] + 5,
    )


@pytest.mark.parametrize("seed", range(25))
def test_the_gap_is_a_certificate(seed):
    problem = awkward(seed)
    solution = solve_atomic(problem)
    phi, nu = full(problem.channel), solution.dual
    assert brute_peak(problem, nu) <= problem.radar_weight * (1 + 1e-11)
    assert np.abs(phi.conj().T @ nu).max() <= problem.error_weight * (1 + 1e-11)

    residual = problem.observed - phi @ solution.errors
    for delay, coefficients in zip(solution.delays, solution.coefficients, strict=True):
        residual -= (
            problem.dictionary @ coefficients * np.exp(-2j * np.pi * problem.subcarriers * delay)
        )
    primal = (
        np.linalg.norm(residual) ** 2 / 2 + problem.error_weight * np.abs(solution.errors).sum()
    )
    primal += problem.radar_weight * np.linalg.norm(solution.coefficients, axis=1).sum()
    bound = np.vdot(nu, problem.observed).real - np.linalg.norm(nu) ** 2 / 2
    assert solution.objective == pytest.approx(primal, rel=1e-9, abs=0)
    assert solution.gap == pytest.approx(1 - bound / primal, abs=1e-9)
    assert solution.converged and solution.gap <= 1e-6
    assert np.all(np.diff(solution.delays, prepend=-1e-300, append=1) > 0)


@pytest.mark.parametrize("seed", range(10))
def test_peaks_between_samples_are_found(seed):
    problem = awkward(seed)
    nu = complex_normal(np.random.default_rng(seed), len(problem.observed))
    delays, heights = dual.peaks(problem, nu, level=0)
    assert 1 - 1e-12 <= heights[0] / brute_peak(problem, nu) <= 1 + 1e-6
    direct = np.linalg.norm(dual.dual_polynomial(problem, nu, delays), axis=1)
    np.testing.assert_allclose(heights, direct, atol=1e-10 * heights[0])


@pytest.mark.parametrize("cell", range(8))
def test_a_peak_midway_between_samples_is_listed_once(cell):
    subcarriers, delay = np.arange(8), (cell + 0.5) / 64
    nu = np.exp(-2j * np.pi * subcarriers * delay)
    delays, heights = dual.peaks(Problem(nu, np.ones(8), np.ones(8), 1, 1, subcarriers), nu, 4)
    np.testing.assert_allclose([delays, heights], [[delay], [8]])


@pytest.mark.parametrize("shape", SHAPES)
def test_agrees_with_the_semidefinite_program(shape):
    problem = small(shape)
    fast, slow = solve_atomic(problem), solve_atomic(problem, "sdp")
    assert fast.objective == pytest.approx(slow.objective, rel=1e-5)
    np.testing.assert_allclose(fast.errors, slow.errors, atol=1e-3)


@pytest.mark.parametrize("shape", ["odd", "cdma"])
def test_the_solution_is_zero_just_above_the_largest_weights(shape):
    problem = small(shape)
    radar = brute_peak(problem, problem.observed)
    error = np.abs(full(problem.channel).conj().T @ problem.observed).max()
    for up, down in [(1.001, 1.001), (0.99, 1.1), (1.1, 0.99)]:
        solution = solve_atomic(
            replace(problem, radar_weight=up * radar, error_weight=down * error)
        )
        assert solution.lifted.any() == (up < 1)
        assert solution.errors.any() == (down < 1)


@pytest.mark.parametrize("users", [None, 48])
def test_recovery_is_exact_without_noise(users):
    scenario = Scenario(snr_db=300, sir_db=0, n_users=users)
    problem, truth, errors = planted_problem(scenario, 1, 4, weights=(2e-4, 1e-5))
    solution = solve_atomic(problem)
    np.testing.assert_allclose(solution.errors, errors, atol=1e-3)
    lifted = operators.lift(problem.subcarriers, truth.delays, truth.coefficients)
    np.testing.assert_allclose(solution.lifted, lifted, atol=1e-3)
    strongest = np.sort(np.argsort(np.linalg.norm(solution.coefficients, axis=1))[-2:])
    np.testing.assert_allclose(solution.delays[strongest], truth.delays, atol=1e-6)


def test_one_flat_atom_is_soft_thresholded_across_the_seam():
    size, delay = 32, 0.99999
    ramp = np.exp(-2j * np.pi * (np.arange(size) - 16) * delay)
    solution = solve_atomic(Problem(3j * ramp, np.ones(size), np.ones(size), 8, 100), tol=1e-10)
    np.testing.assert_allclose(solution.delays, [delay], atol=1e-9)
    np.testing.assert_allclose(solution.coefficients, [[1j * (3 - 8 / size)]], atol=1e-7)


def test_a_zero_observation_has_the_zero_solution():
    solution = solve_atomic(replace(small("odd"), observed=np.zeros(21)))
    assert solution.converged and solution.objective == 0 and solution.coefficients.shape == (0, 2)


def test_stopping_short_warns_and_still_bounds_the_optimum():
    problem = small("odd")
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        short = solve_atomic(problem, max_iter=1)
    assert not short.converged
    assert short.objective * (1 - short.gap) <= solve_atomic(problem).objective < short.objective


def test_a_warm_start_at_the_optimum_takes_no_step():
    problem = small("cdma")
    assert solve_atomic(problem, start=solve_atomic(problem, tol=1e-10)).iterations == 0
    with pytest.raises(ValueError, match="start must be"):
        solve_atomic(problem, start=solve_atomic(small("odd")))


@pytest.mark.parametrize("shape", ["odd", "cdma"])
@pytest.mark.parametrize("delays", [[], [0.6, 0.2], [0.3, 0.3]])
def test_known_delays_agree_with_cvxpy(shape, delays):
    problem = small(shape)
    phi = full(problem.channel)
    errors = cp.Variable(phi.shape[1], complex=True)
    residual = problem.observed - phi @ errors
    for delay in set(delays):
        ramp = np.exp(-2j * np.pi * problem.subcarriers * delay)
        residual -= (ramp[:, None] * problem.dictionary) @ cp.Variable(2, complex=True)
    cost = cp.sum_squares(residual) / 2 + problem.error_weight * cp.norm1(errors)
    solution = solve_fixed(problem, delays)
    assert solution.converged
    assert solution.objective == pytest.approx(
        cp.Problem(cp.Minimize(cost)).solve("CLARABEL"), rel=1e-5
    )


@pytest.mark.parametrize("seed", [54, 80])
def test_a_low_peak_beside_an_atom_is_found(seed):
    """With the polynomial's samples alone, these two stall short of the gap."""
    scenario = Scenario(
        n_subcarriers=65,
        n_waveforms=3,
        constellation="bpsk",
        rice_ratio=np.inf,
        snr_db=35,
        sir_db=0,
    )
    problem = planted_problem(scenario, seed, 7, weights=(0.19, 0.0125))[0]
    assert solve_atomic(problem, max_iter=70).converged
