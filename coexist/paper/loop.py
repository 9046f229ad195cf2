"""The paper's receivers: solve for the radars and the wrong symbols, decide again, and repeat.

Each comes in three recipes. "printed" is the paper's algorithm with the paper's weights.
"calibrated" changes only the weights. "refit", the default, also fits the radars again without the
penalty, at the delays that stand out.

Each can decide by two rules. "correct" is the paper's (16): add the estimated errors v to the last
decisions. "subtract" decides afresh from the received block less the estimated radars.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.model.reception import Reception, conclude
from coexist.paper.basis import RANK_TOLERANCE, distinct_columns, orthogonal_basis
from coexist.paper.direct import demodulate
from coexist.paper.weights import FACTORS, GRID_FACTOR, RECIPES, printed_weights, scaled_weights
from coexist.solvers.atomic import SOLVERS, solve_atomic
from coexist.solvers.fixed import solve_fixed
from coexist.solvers.grid import solve_grid
from coexist.solvers.problem import Problem, Solution
from coexist.support import checks

RULES = ("correct", "subtract")
#: Three times the ten iterations that the paper finds usual.
MAX_ITER = 30
# The refit keeps an atom that has more energy than its K coefficients would draw from what the
# atoms leave unexplained, or at least this part of the strongest atom's energy. Weaker ones are
# mostly wrong decisions. The value is the best of 0.1, 0.3 and 1 on calibration seeds.
STRONG = 0.1
#: The relative duality gap to which a round is solved.
EXACT = 1e-6
# Subtracting a refit takes only the strong atoms' delays from a solution, so these gaps will do:
# on calibration seeds they leave the error rate as it is. A round that changes no decision goes on
# to the next gap, if there is one, so that the delays that CS-AN returns are the optimum's.
REFIT_GAPS = {"cs-an": (3e-2, EXACT), "cs-l1": (1e-2,), "known-delays": (np.inf,)}


def cs_an(
    block: Block,
    *,
    recipe: str = "refit",
    decide: str | None = None,
    solver: str | None = None,
    weights: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Reception:
    """The paper's CS-AN: iterate the atomic-norm problem (23) and a decision.

    Args:
        block: A block with a dictionary.
        recipe: "printed", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for the refit
            and "correct" for the other recipes.
        solver: One of `solve_atomic`'s. By default "frank-wolfe"; for the printed recipe, "cg"
            with exactly the settings of Section V-A.
        weights: (lambda, gamma), in place of the recipe's. With "refit", lambda applies to an
            orthogonal basis of the dictionary whose entries have unit mean power.
        max_iter: The most iterations of the loop.
    """
    recipe = checks.choice("recipe", recipe, RECIPES)
    if solver is None:
        solver = "cg" if recipe == "printed" else "frank-wolfe"
    solver = checks.choice("solver", solver, SOLVERS)
    as_printed = (
        {"rescale": False, "refine": False} if (recipe, solver) == ("printed", "cg") else {}
    )

    def solve(problem: Problem, start: Solution | None, tol: float) -> Solution:
        return solve_atomic(problem, solver, tol, start=start, **as_printed)

    return _loop(block, "cs-an", recipe, decide, solve, weights, max_iter, solver == "frank-wolfe")


def cs_l1(
    block: Block,
    *,
    recipe: str = "refit",
    decide: str | None = None,
    grid_size: int | None = None,
    weights: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Reception:
    """The paper's CS-L1: iterate the on-grid problem (17) and a decision.

    Args:
        block: A block with a dictionary.
        recipe: "printed", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for the refit
            and "correct" for the other recipes.
        grid_size: The number of delays on the grid. By default 4 for each subcarrier of the span,
            for which the recipes are calibrated; a much finer grid makes "refit" worse.
        weights: (lambda, gamma), in place of the recipe's. With "refit", lambda applies to the
            dictionary's columns scaled to unit mean power.
        max_iter: The most iterations of the loop.
    """
    recipe = checks.choice("recipe", recipe, RECIPES)
    if grid_size is None:
        grid_size = GRID_FACTOR * (int(np.ptp(block.subcarriers)) + 1)
    size = checks.count("grid_size", grid_size)
    if recipe == "printed" and weights is None:
        weights = printed_weights("cs-l1", block, size)

    def solve(problem: Problem, start: Solution | None, tol: float) -> Solution:
        return solve_grid(problem, size, tol, start=start)

    return _loop(block, "cs-l1", recipe, decide, solve, weights, max_iter)


def known_delays(
    block: Block,
    *,
    delays: ArrayLike | None = None,
    recipe: str = "refit",
    decide: str | None = None,
    weights: ArrayLike | None = None,
    max_iter: int = MAX_ITER,
) -> Reception:
    """The paper's reference receiver, which is told the radars' delays: equation (19).

    Args:
        block: A block with a dictionary.
        delays: The radars' delays, as fractions of the block from 0 to 1. Required.
        recipe: "printed", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for the refit
            and "correct" for the other recipes.
        weights: (lambda, gamma), in place of the recipe's. lambda has no effect, and with "refit"
            and "subtract" neither has gamma.
        max_iter: The most iterations of the loop.
    """
    recipe = checks.choice("recipe", recipe, RECIPES)
    if delays is None:
        raise ValueError("method 'known-delays' needs the option delays, as fractions of the block")
    known = checks.vector("delays", delays, real=True)
    if np.any(np.abs(known) > 1):
        raise ValueError(
            f"delays must be fractions of the block, got {known[np.abs(known).argmax()]:g}; "
            "divide by the block's duration"
        )

    def solve(problem: Problem, _: Solution | None, tol: float) -> Solution:
        return solve_fixed(problem, known, tol)

    return _loop(block, "known-delays", recipe, decide, solve, weights, max_iter)


def working_dictionary(block: Block, method: str, recipe: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the dictionary that a recipe solves with, and the way back; see `basis`."""
    assert block.dictionary is not None
    if recipe != "refit":
        return block.dictionary, np.eye(block.dictionary.shape[1])
    # The l1 penalty prefers single columns, so CS-L1 keeps their directions.
    return (distinct_columns if method == "cs-l1" else orthogonal_basis)(block.dictionary)


def _rule(recipe: str, decide: str | None) -> str:
    if decide is None:
        return "subtract" if recipe == "refit" else "correct"
    return checks.choice("decide", decide, RULES)


def _weights(
    block: Block, method: str, recipe: str, given: ArrayLike | None
) -> tuple[float, float]:
    if given is not None:
        pair = checks.vector("weights", given, real=True)
        if len(pair) != 2 or pair.min() <= 0:
            raise ValueError(f"weights must be two positive numbers, (lambda, gamma), got {given}")
        return pair[0], pair[1]
    if recipe == "printed":
        return printed_weights(method, block)
    return scaled_weights(method, block, *FACTORS[method, recipe])


def _refit(problem: Problem, solution: Solution, prune: bool) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays of the atoms that stand out, and the least-squares coefficients there."""
    dictionary = problem.dictionary
    if not len(solution.delays):
        return solution.delays, solution.coefficients
    energies = np.linalg.norm(solution.coefficients @ dictionary.T, axis=1) ** 2
    unexplained = problem.observed - operators.measure(dictionary, solution.lifted)
    chance = dictionary.shape[1] * np.mean(np.abs(unexplained) ** 2)
    least = min(chance, STRONG * energies.max()) if prune else 0
    delays = solution.delays[energies >= least]
    columns = operators.delayed_dictionary(dictionary, problem.subcarriers, delays)
    # QR is quicker than the SVD, but near to singular the directions that it drops are arbitrary.
    fitted, _, rank, _ = linalg.lstsq(
        columns, problem.observed, 10 * RANK_TOLERANCE, check_finite=False, lapack_driver="gelsy"
    )
    if rank < columns.shape[1]:
        fitted = np.linalg.lstsq(columns, problem.observed, rcond=RANK_TOLERANCE)[0]
    return delays, fitted.reshape(len(delays), -1)


def _loop(
    block: Block,
    method: str,
    recipe: str,
    decide: str | None,
    solve: Callable[[Problem, Solution | None, float], Solution],
    weights: ArrayLike | None,
    max_iter: int,
    may_be_rough: bool = True,
) -> Reception:
    max_iter = checks.count("max_iter", max_iter)
    rule = _rule(recipe, decide)
    dictionary, back = working_dictionary(block, method, recipe)
    pair = _weights(replace(block, dictionary=dictionary), method, recipe, weights)
    problem = Problem(block.received, block.channel, dictionary, *pair, block.subcarriers)
    rough = may_be_rough and (recipe, rule) == ("refit", "subtract")
    gaps = REFIT_GAPS[method] if rough else (EXACT,)

    history = [demodulate(block, block.received)]
    start, solved = None, True
    for rounds_left in reversed(range(max_iter)):
        before = history[-1]
        problem = problem.observing(block.received - operators.apply_channel(block.channel, before))
        for gap in gaps if rounds_left else gaps[-1:]:
            start = solution = solve(problem, start, gap)
            delays, coefficients, lifted = solution.delays, solution.coefficients, solution.lifted
            if recipe == "refit":
                delays, coefficients = _refit(problem, solution, prune=method != "known-delays")
                lifted = operators.lift(block.subcarriers, delays, coefficients)
            if rule == "subtract":
                symbols = demodulate(block, block.received - operators.measure(dictionary, lifted))
            else:
                symbols = constellations.nearest(block.constellation, before + solution.errors)
            if not (settled := np.array_equal(symbols, before)):
                break
        solved &= solution.converged
        history.append(symbols)
        if settled:
            break
        start = replace(solution, errors=np.where(symbols == before, solution.errors, 0))
        if rough and method == "cs-an":  # the weak atoms were fitting errors that are now corrected
            start = replace(start, lifted=lifted, delays=delays, coefficients=coefficients)
    return conclude(
        block,
        symbols,
        delays=delays,
        coefficients=coefficients @ back.T,
        iterations=len(history) - 1,
        converged=settled and solved,
        history=history,
    )
