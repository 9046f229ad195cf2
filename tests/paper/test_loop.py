"""The paper's receivers, against the truth, closed forms and the figures that they must reach."""

import warnings
from dataclasses import replace

import numpy as np
import pytest

from coexist import Block, Scenario, receive
from coexist.chapters.readings import CLOSEST
from coexist.experiments.bounds import no_interference_ser
from coexist.experiments.trial import Method
from coexist.model import operators
from coexist.paper.direct import equalise
from coexist.paper.loop import working_dictionary
from coexist.paper.weights import RECIPES, printed_weights
from coexist.solvers.atomic import solve_atomic
from coexist.solvers.fixed import solve_fixed
from coexist.solvers.grid import solve_grid
from coexist.solvers.problem import Problem

METHODS = ["cs-an", "cs-l1", "known-delays"]


def run(block, truth, method, **options):
    told = {"delays": truth.delays} if method == "known-delays" else {}
    return receive(block, method, **told, **options)


def ser(scenario, method, blocks):
    draws = map(scenario.draw, range(blocks))
    return np.mean([run(block, truth, method).symbols != truth.symbols for block, truth in draws])


@pytest.mark.parametrize(
    ("method", "setting", "most"),
    [
        ("cs-an", {"sir_db": -5}, 1e-2),
        ("cs-an", {"sir_db": 5}, 1e-2),
        ("cs-an", {"sir_db": -5, "n_waveforms": 2}, 1e-2),
        ("cs-an", {"sir_db": 5, "n_waveforms": 2}, 1e-2),
        ("cs-l1", {"sir_db": 5}, 2e-2),
        ("known-delays", {"sir_db": -5}, 2e-3),
    ],
)
def test_the_default_recipe_removes_the_radars(method, setting, most):
    assert ser(Scenario(**setting), method, 50) <= most


def test_direct_has_the_closed_form_error_rate():
    expected = no_interference_ser(6)
    deviation = np.sqrt(expected / (200 * 129))
    assert abs(ser(Scenario(snr_db=6, n_radars=0), "direct", 200) - expected) < 4 * deviation


@pytest.mark.parametrize("method", METHODS)
def test_cdma_is_cleaned(method):
    scenario = Scenario(n_subcarriers=128, n_users=48, sir_db=-10)
    assert ser(scenario, method, 4) < ser(scenario, "direct", 4) / 10


@pytest.mark.filterwarnings("ignore::coexist.ConvergenceWarning")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("recipe", RECIPES)
def test_a_reception_is_in_terms_of_the_dictionary_as_given(method, recipe):
    block, truth = Scenario(n_subcarriers=65, n_waveforms=2, n_radars=1, sir_db=3, snr_db=25).draw(
        0
    )
    scales = np.array([0.8, 1.2j])
    block = replace(block, dictionary=block.dictionary * scales)
    reception = run(block, truth, method, recipe=recipe)
    strongest = np.linalg.norm(reception.coefficients, axis=1).argmax()
    assert abs(operators.delay_difference(reception.delays[strongest], truth.delays[0])) < 1 / 130
    miss = reception.coefficients.sum(axis=0) * scales - truth.coefficients[0]
    assert np.linalg.norm(miss) < np.linalg.norm(truth.coefficients) / 2
    np.testing.assert_array_equal(reception.history[0], receive(block, "direct").symbols)
    np.testing.assert_array_equal(reception.history[-1], reception.symbols)


@pytest.mark.parametrize("method", METHODS)
def test_each_decision_rule_is_its_formula(method):
    block, truth = Scenario(n_subcarriers=65, n_waveforms=2, sir_db=0).draw(1)
    first = receive(block, "direct").symbols
    observed = block.received - block.channel * first
    problem = Problem(observed, block.channel, block.dictionary, 6.0, 1.0)
    solution = {
        "cs-an": lambda: solve_atomic(problem),
        "cs-l1": lambda: solve_grid(problem, 4 * 65),
        "known-delays": lambda: solve_fixed(problem, truth.delays),
    }[method]()
    radars = np.sum(block.dictionary * solution.lifted.T, axis=1)
    soft = {
        "correct": first + solution.errors,
        "subtract": (block.received - radars) / block.channel,
    }
    decided = {}
    for rule, values in soft.items():
        options = {"recipe": "calibrated", "weights": (6.0, 1.0), "max_iter": 1}
        decided[rule] = run(block, truth, method, decide=rule, **options).symbols
        nearest = np.abs(values[:, None] - block.constellation).argmin(axis=1)
        np.testing.assert_array_equal(decided[rule], block.constellation[nearest])
    assert np.any(decided["correct"] != decided["subtract"])


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("recipe", "rule"), [("printed", "correct"), ("calibrated", "correct"), ("refit", "subtract")]
)
def test_each_recipe_has_its_own_rule_by_default(method, recipe, rule):
    block, truth = Scenario(n_subcarriers=33, n_waveforms=2, n_radars=1, sir_db=-3).draw(2)
    options = {"recipe": recipe, "max_iter": 2}
    options |= {"solver": "frank-wolfe"} if method == "cs-an" else {}
    default = run(block, truth, method, **options)
    named = run(block, truth, method, decide=rule, **options)
    np.testing.assert_array_equal(default.history, named.history)


def test_known_delays_solves_for_the_errors_that_rule_16_needs():
    block, truth = Scenario(sir_db=0).draw(0)
    options = {"decide": "correct", "weights": (1, 0.05), "max_iter": 1}
    refit = run(block, truth, "known-delays", **options)
    plain = run(block, truth, "known-delays", recipe="calibrated", **options)
    np.testing.assert_array_equal(refit.symbols, plain.symbols)
    assert np.any(refit.symbols != refit.history[0])


def test_the_refit_keeps_a_radar_far_weaker_than_another():
    block, truth = Scenario(snr_db=25, sir_db=-20).draw(3)
    coefficients = truth.coefficients * [[1], [0.05]]
    radars = operators.interference(block.dictionary, block.subcarriers, truth.delays, coefficients)
    block = replace(block, received=block.received - truth.interference + radars)
    reception = receive(block, "cs-an")
    assert np.abs(reception.delays[:, None] - truth.delays).min(axis=0).max() < 1 / 516
    np.testing.assert_array_equal(reception.symbols, truth.symbols)


@pytest.mark.parametrize("max_iter", [1, 30])
def test_cs_an_returns_the_delays_of_the_exact_optimum(max_iter):
    block, _ = Scenario().draw(0)
    reception = receive(block, "cs-an", weights=(7.0, 0.2), max_iter=max_iter)
    observed = block.received - block.channel * reception.history[-2]
    dictionary = working_dictionary(block, "cs-an", "refit")[0]
    best = solve_atomic(Problem(observed, block.channel, dictionary, 7.0, 0.2), tol=1e-10)
    assert np.abs(reception.delays[:, None] - best.delays).min(axis=1).max() < 1e-6


def test_printed_weights_by_hand():
    block = Block(np.ones(129), np.ones(129), np.ones((129, 5)), noise_var=0.01)
    np.testing.assert_allclose(printed_weights("cs-an", block), [6.4596, 0.56874], rtol=1e-4)
    np.testing.assert_allclose(printed_weights("cs-l1", block), [4.5019, 0.19819], rtol=1e-4)
    assert printed_weights("known-delays", block)[1] == pytest.approx(0.62353, rel=1e-4)


def test_a_loop_that_is_cut_short_says_so():
    block, _ = Scenario().draw(0)
    assert not receive(block, "cs-an", max_iter=1).converged
    assert receive(block, "cs-an").converged


@pytest.mark.parametrize(
    ("method", "options", "message"),
    [
        ("cs-an", {"recipe": "refitt"}, "did you mean 'refit'"),
        ("cs-l1", {"decide": "substract"}, "did you mean 'subtract'"),
        ("cs-an", {"weights": (1, -1)}, "weights must be two positive"),
        ("cs-an", {"delays": [0.1]}, "no option 'delays'"),
        ("cs-an", {"solver": "cvx"}, "unknown solver"),
        ("known-delays", {}, "needs the option delays"),
        ("known-delays", {"delays": [35.0]}, "fractions of the block"),
        ("known-delays", {"delays": np.arange(30) / 30}, "150 unknowns"),
    ],
)
def test_bad_options_are_named(method, options, message):
    with pytest.raises(ValueError, match=message):
        receive(Scenario().draw(0)[0], method, **options)


@pytest.mark.parametrize("method", ["known-delays", "soft"])
def test_the_excess_allows_for_the_noise_that_many_radars_absorb(method):
    draws = map(Scenario(n_radars=5, snr_db=25, sir_db=5).draw, range(20))
    excess = [run(block, truth, method).excess_db for block, truth in draws]
    assert abs(np.median(excess)) < 0.4  # without the allowance it would be -1 dB


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("users", [None, 8])
def test_the_closest_recipe_is_the_closest_reading(method, users):
    scenario = Scenario(n_subcarriers=17, n_users=users, n_waveforms=2, n_radars=1, snr_db=12)
    block, truth = scenario.draw(0)
    with warnings.catch_warnings(action="ignore"):
        expected = CLOSEST.receive(block, truth, method)
    with warnings.catch_warnings(action="error"):
        found = run(block, truth, method, recipe="closest")
    np.testing.assert_array_equal(found.history, expected.history)
    np.testing.assert_allclose(found.interference, expected.interference, atol=1e-9)
    assert found.excess_db == pytest.approx(expected.excess_db) and found.interference.any()
    measured = Method(method, recipe="closest").run((block, truth), None)
    assert measured["ser"] == np.mean(expected.symbols != truth.symbols)


@pytest.fixture
def solves(monkeypatch):
    """Each call of CS-AN's solver, as (start, solution). The first says that it stopped short."""

    def spy(problem, solver, tol, *, start):
        solution = replace(solve_atomic(problem, solver, tol, start=start), converged=bool(calls))
        calls.append((start, solution))
        return solution

    calls = []
    monkeypatch.setattr("coexist.paper.loop.solve_atomic", spy)
    return calls


SMALL = Scenario(n_subcarriers=33, n_waveforms=2, n_radars=1, sir_db=0, snr_db=20)


def test_one_solve_that_stopped_short_is_reported(solves):
    reception = receive(SMALL.draw(0)[0], "cs-an", recipe="calibrated")
    np.testing.assert_array_equal(reception.history[-1], reception.history[-2])
    assert solves[-1][1].converged and not reception.converged


def test_each_solve_starts_from_the_last_without_the_corrected_errors(solves):
    history = receive(SMALL.draw(0)[0], "cs-an", recipe="calibrated").history
    (none, first), (start, _), *_ = solves
    corrected = history[0] != history[1]
    assert none is None and first.errors[corrected].all() and corrected.any()
    np.testing.assert_array_equal(start.lifted, first.lifted)
    np.testing.assert_array_equal(start.errors, first.errors * ~corrected)


def test_the_equaliser_of_a_full_channel_has_no_bias():
    block, _ = Scenario(n_subcarriers=32, n_users=24, snr_db=3).draw(0)
    own_gains = [equalise(block, column)[m] for m, column in enumerate(block.channel.T)]
    np.testing.assert_allclose(own_gains, 1)
