"""The three solvers of (24), "sdp", "admm" and "cg", against Frank-Wolfe and closed forms."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Problem, Scenario, solve_atomic
from coexist.model import operators
from coexist.paper.scenario import complex_normal, planted_problem
from coexist.solvers import admm, cg, dense
from coexist.solvers.problem import ConvergenceWarning
from coexist.solvers.surrogate import Surrogate, smooth_l1

SOLVERS = ["sdp", "admm", "cg"]
pytestmark = pytest.mark.filterwarnings("error")


def planted(size=17, seed=0, weights=(2.0, 0.3), **settings):
    scenario = Scenario(n_subcarriers=size, **{"n_waveforms": 2, "snr_db": 20, **settings})
    return planted_problem(scenario, seed, 1, weights)[0]


def scattered(problem):
    """Drop some subcarriers, shuffle the others, and silence one."""
    rows = np.random.default_rng(0).permutation(len(problem.observed))[:-4]
    channel = problem.channel[rows]
    channel[0] = 0
    return replace(
        problem,
        observed=problem.observed[rows],
        channel=channel,
        dictionary=problem.dictionary[rows],
        subcarriers=problem.subcarriers[rows] + 40,
    )


def distance(found, best):
    return np.linalg.norm(found - best) / np.linalg.norm(best)


CASES = {
    "ofdm": planted(),
    "cdma": planted(16, n_users=6),
    "gaps": scattered(planted(22)),
    "cdma-gaps": scattered(planted(20, n_users=6)),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", SOLVERS)
def test_agrees_with_frank_wolfe(solver, case):
    problem = CASES[case]
    best, found = solve_atomic(problem, tol=1e-9), solve_atomic(problem, solver)
    exact = solver != "cg"
    assert found.converged
    assert found.gap <= (1e-6 if exact else 0.05)
    assert found.objective * (1 - found.gap) <= best.objective
    assert found.objective >= best.objective * (1 - best.gap)
    assert distance(found.lifted, best.lifted) < (1e-4 if exact else 0.03)
    assert np.abs(found.errors - best.errors).max() < (1e-3 if exact else 0.1)
    rebuilt = operators.lift(problem.subcarriers, found.delays, found.coefficients)
    assert distance(rebuilt, best.lifted) < (1e-3 if exact else 0.05)


@pytest.mark.parametrize("solver", SOLVERS)
def test_one_clean_radar_is_shrunk_by_lambda_over_n(solver):
    k = np.arange(12)
    problem = Problem(2j * np.exp(-0.6j * np.pi * k), np.ones(12), np.ones((12, 1)), 3.0, 1.0, k)
    found = solve_atomic(problem, solver)
    accuracy = 1e-2 if solver == "cg" else 1e-5
    np.testing.assert_allclose(found.delays, [0.3], atol=accuracy / 12)
    np.testing.assert_allclose(found.coefficients, [[2j * (1 - 3 / 24)]], atol=accuracy)


@pytest.mark.parametrize("solver", SOLVERS)
def test_units_do_not_matter(solver):
    problem = CASES["ofdm"]
    z, gain, entry = 1e-7, 3e4, 1e-3
    scaled = Problem(
        z * problem.observed,
        gain * problem.channel,
        entry * problem.dictionary,
        z * entry * problem.radar_weight,
        z * gain * problem.error_weight,
    )
    first, second = solve_atomic(problem, solver), solve_atomic(scaled, solver)
    assert distance(second.lifted * entry / z, first.lifted) < 1e-3
    assert distance(second.errors * gain / z, first.errors) < 1e-3
    assert second.objective / z**2 == pytest.approx(first.objective, rel=1e-3)


@pytest.mark.parametrize("solver", SOLVERS)
def test_large_weights_and_no_data_give_zero(solver):
    for problem in planted(weights=(1e3, 1e2)), replace(CASES["ofdm"], observed=np.zeros(17)):
        found = solve_atomic(problem, solver)
        assert not found.lifted.any() and not found.errors.any()
        assert found.coefficients.shape == (0, 2)
        assert found.objective == pytest.approx(np.linalg.norm(problem.observed) ** 2 / 2)


@pytest.mark.parametrize("solver", SOLVERS)
def test_large_lambda_leaves_a_soft_threshold(solver):
    problem = planted(weights=(30.0, 0.3))
    matched = problem.observed / problem.channel
    shrunk = matched * np.maximum(1 - 0.3 / np.abs(problem.channel**2 * matched), 0)
    found = solve_atomic(problem, solver)
    assert len(found.delays) == 0 and not found.lifted.any()
    assert distance(found.errors, shrunk) < (1e-2 if solver == "cg" else 1e-4)


@pytest.mark.parametrize("steps", [1, 5, 30])
@pytest.mark.parametrize("solver", SOLVERS)
def test_stopping_short_warns_and_keeps_the_bounds_true(solver, steps):
    problem = CASES["gaps"]
    with pytest.warns(ConvergenceWarning, match="stopped short"):
        found = solve_atomic(problem, solver, max_iter=steps)
    assert not found.converged and found.iterations <= steps
    best = solve_atomic(problem).objective
    assert found.objective * (1 - found.gap) <= best <= found.objective
    # No column of an atom is longer than 1, so the longest of X is a lower bound on its norm.
    residual = problem.residual(found.lifted, found.errors)
    least = np.linalg.norm(found.lifted, axis=0).max()
    assert found.objective >= problem.objective(residual, least, found.errors)


@pytest.mark.parametrize("solver", ["sdp", "admm"])
def test_dense_solvers_refuse_a_wide_span(solver):
    problem = Problem(np.ones(3), np.ones(3), np.ones((3, 1)), 0.1, 0.1, [0, 1, 500_000])
    with pytest.raises(ValueError, match=r"too large.*frank-wolfe"):
        solve_atomic(problem, solver)


@pytest.mark.parametrize(
    ("solver", "option", "value"),
    [
        ("sdp", "scs_eps", 0),
        ("sdp", "max_iter", 0),
        ("admm", "penalty", -1),
        ("admm", "start", "zero"),
        ("cg", "rank", 0),
        ("cg", "rank", 10**6),
        ("cg", "smoothing", 0),
        ("cg", "gradient_norm", np.nan),
        ("cg", "start", solve_atomic(CASES["cdma"])),
    ],
)
def test_bad_options_are_named(solver, option, value):
    with pytest.raises(ValueError, match=option):
        solve_atomic(CASES["ofdm"], solver, **{option: value})


def test_norm_bound_is_tight_at_the_best_u_and_true_at_any():
    k, rng = np.arange(21), np.random.default_rng(0)
    delays, coefficients = np.array([0.2, 0.7]), np.array([[3, 4j], [0, 2]])
    lifted, ramps = operators.lift(k, delays, coefficients), operators.phase_ramps(k, delays)
    best = ramps.conj() * [5, 2] @ ramps.T
    assert dense.norm_bound(best, lifted) == pytest.approx(7, rel=1e-9)
    for size in 1e-6, 1e-2, 10:
        noise = size * complex_normal(rng, 21, 21)
        assert dense.norm_bound(best + noise + noise.conj().T, lifted) >= 7


@pytest.mark.parametrize("case", ["ofdm", "cdma"])
def test_surrogate_matches_dense_algebra_and_finite_differences(case):
    problem, rng = CASES[case], np.random.default_rng(1)
    size = problem.span
    surrogate = Surrogate(problem, rank=3, smoothing=0.5, penalty=5.0)
    vector, move = complex_normal(rng, 2, 3 * (size + 2) + problem.channel.shape[-1])

    def by_matrices(vector, smooth=True):
        left, right, errors = surrogate.split(vector)
        u, t = left.conj().T @ left, right.T @ right.conj()
        diagonals = (np.diagonal(u, lag) for lag in range(1 - size, size))
        return (
            np.linalg.norm(problem.residual(right.T @ left, errors)) ** 2 / 2
            + problem.radar_weight / 2 * (np.trace(u) / size + np.trace(t)).real
            + 5.0 / 2 * sum(len(d) * np.var(d) for d in diagonals)
            + smooth * problem.error_weight * 0.5 * np.log(np.cosh(np.abs(errors) / 0.5)).sum()
        )

    point = surrogate.point(vector)
    terms = surrogate.terms(point)
    assert surrogate.value(point) == pytest.approx(by_matrices(vector), rel=1e-12)
    nudges = 1e-5 * np.eye(2 * len(vector)).view(complex)
    slopes = np.array([by_matrices(vector + h) - by_matrices(vector - h) for h in nudges]) / 2e-5
    np.testing.assert_allclose(surrogate.gradient(point, terms).view(float), slopes, atol=1e-5)
    t = np.arange(-2.0, 3)
    fitted = np.polyfit(t, [by_matrices(vector + s * move, smooth=False) for s in t], 4)
    np.testing.assert_allclose(surrogate.along(point, terms, surrogate.point(move)), fitted[2::-1])


def test_smooth_l1_does_not_overflow():
    assert smooth_l1(np.array([1e6]), 0.01) == pytest.approx(1e6 - 0.01 * np.log(2), abs=1e-8)


def test_every_cg_step_lowers_the_surrogate():
    run = cg.Descent(CASES["ofdm"])
    values = []
    for _ in range(100):
        run.step()
        values.append(run.surrogate.value(run.surrogate.point(run.point.vector)))
    assert np.all(np.diff(values) < 0)


@pytest.mark.parametrize(("size", "users"), [(129, None), (128, 48)])
def test_cg_with_the_papers_settings_is_within_three_percent(size, users):
    problem = planted(size, weights=None, n_waveforms=5, n_users=users)
    found = solve_atomic(problem, "cg", rescale=False, refine=False)
    assert distance(found.lifted, solve_atomic(problem).lifted) < 0.03


def test_refining_mends_a_radar_near_the_noise():
    problem = planted(33, weights=None, snr_db=12, sir_db=6, n_waveforms=4, n_radars=1, seed=1)
    best = solve_atomic(problem).lifted
    papers, refined = (solve_atomic(problem, "cg", refine=refine) for refine in (False, True))
    assert distance(refined.lifted, best) < 0.03 < distance(papers.lifted, best)


def test_cg_warns_when_the_rank_bound_binds():
    problem = planted(33, n_radars=3, weights=(3.0, 0.3))
    with pytest.warns(cg.RankWarning, match="rank bound of 1"):
        found = cg.solve(problem, 1e-6, rank=1)
    assert not found.converged and found.details["rank_binds"]
    assert found.objective * (1 - found.gap) <= solve_atomic(problem).objective < found.objective


def test_stepping_by_hand_gives_the_same_point():
    problem = CASES["gaps"]
    runs = cg.Descent(problem), admm.Splitting(problem)
    whole = (
        cg.solve(problem, 1e-6, max_iter=7, gradient_norm=0),
        admm.solve(problem, 1e-6, max_iter=7),
    )
    for run, solution in zip(runs, whole, strict=True):
        for _ in range(7):
            run.step()
        assert solution.iterations == run.steps == 7
        np.testing.assert_allclose(run.estimate()[0], solution.lifted, atol=1e-12)


@pytest.mark.parametrize("method", [cg.Descent, admm.Splitting])
def test_a_warm_start_begins_at_the_solution_given(method):
    problem = CASES["gaps"]
    best = solve_atomic(problem)
    lifted, errors = method(problem, start=best).estimate()
    assert distance(lifted, best.lifted) < 0.05
    np.testing.assert_allclose(errors, best.errors)
