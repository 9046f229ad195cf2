"""Delays from X and from the dual variable, against planted atoms and the solver's own."""

import numpy as np
import pytest

from coexist import Scenario, solve_atomic
from coexist.model import operators
from coexist.paper.scenario import complex_normal, planted_problem
from coexist.solvers.extraction import (
    METHODS,
    associate,
    atoms_from_lifted,
    components,
    delays_from_dual,
    wrong_symbols_from_dual,
)

CENTRED = np.arange(65) - 32
WIFI = np.setdiff1d(np.arange(-26, 27), [-21, -7, 0, 7, 21])
CASES = {
    "plain": (CENTRED, [0.1, 0.45, 0.7]),
    "either side of zero": (CENTRED, [0.004, 0.5, 0.99]),
    "half a cell apart": (CENTRED, [0.3, 0.3 + 0.5 / 65]),
    "many": (CENTRED, (np.arange(30) + 0.4 * np.sin(np.arange(30.0)) + 0.5) / 30),
    "shuffled with gaps": (np.random.default_rng(0).permutation(WIFI), [0.1, 0.45, 0.7]),
    "far from zero": (CENTRED + 5000, [0.1, 0.45]),
    "every third": (3 * np.arange(20) + 1, [0.05, 0.3]),
    "two subcarriers": (np.arange(2), [0.6]),
    "long": (np.arange(1500), [0.1, 0.101, 0.6]),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("subcarriers", "delays"), CASES.values(), ids=CASES)
def test_exact_atoms_come_back(method, subcarriers, delays):
    coefficients = complex_normal(np.random.default_rng(1), len(delays), 3)
    found = atoms_from_lifted(
        operators.lift(subcarriers, delays, coefficients), subcarriers, method
    )
    assert found[0] == pytest.approx(delays, abs=1e-9)
    assert found[1] == pytest.approx(coefficients, abs=1e-5)


@pytest.mark.parametrize("unit", [1e-7, 1, 3e4])
@pytest.mark.parametrize(("method", "error"), [("music", 3e-2), ("prony", 1e-3)])
def test_approximate_rows_that_hold_different_radars(method, error, unit):
    delays, coefficients = [0.2, 0.65], np.array([[1, 0, 1j, 0], [0, -1, 0.5, 0]])
    lifted = operators.lift(CENTRED, delays, coefficients)
    lifted += error * complex_normal(np.random.default_rng(2), *lifted.shape)
    found = atoms_from_lifted(unit * lifted, CENTRED, method)
    assert found[0] == pytest.approx(delays, abs=2e-4)
    assert found[1] / unit == pytest.approx(coefficients, abs=error)


@pytest.mark.parametrize("level", [0, 1])
def test_no_atoms_in_zeros_or_noise(level):
    delays, coefficients = atoms_from_lifted(
        level * complex_normal(np.random.default_rng(3), 3, 65)
    )
    assert (delays.shape, coefficients.shape) == ((0,), (0, 3))


def test_floors_drop_weak_atoms():
    lifted = operators.lift(CENTRED, [0.2, 0.5, 0.8], np.array([[10], [0.1], [1e-3]]))
    options = [{"floor": 1e-6}, {}, {"smallest": 1}, {"smallest": 20}]
    assert [len(atoms_from_lifted(lifted, **option)[0]) for option in options] == [3, 2, 1, 0]


def test_components_of_a_cosine():
    delays, amplitudes = components(np.cos(2 * np.pi * 0.1 * CENTRED), smallest=1e-6)
    assert delays == pytest.approx([0.1, 0.9])
    assert amplitudes == pytest.approx([0.5, 0.5])


def test_algorithm_1_by_hand():
    rows = [([0.30, 0.32], [1, 2]), ([0.315, 0.6], [2j, 5]), ([0.29], [-3])]
    delays, coefficients = associate(rows, radius=0.05)
    # Two components of one row stay apart, and a later one joins the nearer of them.
    assert delays == pytest.approx([(0.30 + 3 * 0.29) / 4, (0.32 + 0.315) / 2, 0.6])
    assert coefficients.tolist() == [[1, 0, -3], [2, 2j, 0], [0, 5, 0]]


@pytest.mark.parametrize("users", [None, 24])
def test_every_route_finds_the_solvers_atoms(users):
    scenario = Scenario(n_subcarriers=65, n_waveforms=3, n_users=users, snr_db=20)
    problem = planted_problem(scenario, 0, 3, (9.0, 0.6))[0]
    solution = solve_atomic(problem, tol=1e-10)
    assert len(solution.delays) >= 2 and solution.errors.any()
    for method in METHODS:
        delays, coefficients = atoms_from_lifted(solution.lifted, method=method, floor=1e-6)
        assert delays == pytest.approx(solution.delays)
        assert coefficients == pytest.approx(solution.coefficients, abs=1e-6)
    assert delays_from_dual(problem, solution.dual) == pytest.approx(solution.delays, abs=1e-6)
    wrong = wrong_symbols_from_dual(problem, solution.dual)
    assert wrong.tolist() == np.flatnonzero(solution.errors).tolist()
    for dual in np.zeros(65), 0.9 * solution.dual:
        assert delays_from_dual(problem, dual).size == 0
        assert wrong_symbols_from_dual(problem, dual).size == 0


@pytest.mark.parametrize(
    "bad",
    [
        {"lifted": np.ones(5)},
        {"lifted": np.full((2, 5), np.nan)},
        {"subcarriers": np.arange(4)},
        {"subcarriers": [0, 2, 5, 9, 14]},
        {"method": "esprit"},
        {"floor": 0},
        {"smallest": -1},
        {"radius": -1},
    ],
)
def test_bad_input_is_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        atoms_from_lifted(**{"lifted": np.ones((2, 5))} | bad)


@pytest.mark.parametrize("function", [delays_from_dual, wrong_symbols_from_dual])
def test_bad_dual_is_named(function):
    problem = planted_problem(Scenario(n_subcarriers=9), 0, 1)[0]
    with pytest.raises(ValueError, match="dual has 8 entries"):
        function(problem, np.ones(8))
    with pytest.raises(ValueError, match="slack"):
        function(problem, np.ones(9), slack=1)


def test_round_delays_are_found_once():
    """Round delays can lie exactly on the edge between two cells of the peak search."""
    for size in range(8, 20):
        for first in np.arange(20) / 40 + 0.025:
            delays = [first, first + 0.45]
            lifted = operators.lift(np.arange(size), delays, np.array([[1], [2j]]))
            assert atoms_from_lifted(lifted, np.arange(size))[0] == pytest.approx(delays)
