"""The paper's receivers: solve for the radars and the wrong symbols, decide again, and repeat.

`_loop` is the algorithm, and `coexist.paper.steps` has its steps. The three receivers differ only
in the convex problem that they solve. Each comes in four recipes:

- "printed" is the paper's algorithm with the paper's weights.
- "closest" is the reading that comes nearest to the paper's results. It departs from the text in
  two ways: its weights take the noise of a sample in time, and it decides after subtracting.
- "calibrated" is the paper's algorithm with weights of ours.
- "refit", the default, is ours too. It also fits the radars again without the penalty.
"""

import warnings
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike

from coexist.model.block import Block
from coexist.model.reception import Reception, conclude
from coexist.paper.basis import distinct_columns, orthogonal_basis
from coexist.paper.direct import demodulate
from coexist.paper.refit import STRONG, Refit
from coexist.paper.steps import EXACT, Solver, Steps
from coexist.paper.weights import GRID_FACTOR, RECIPES, noise_in_time, recipe_weights
from coexist.solvers.atomic import SOLVERS, solve_atomic
from coexist.solvers.problem import ConvergenceWarning, Problem, Solution
from coexist.support import checks

RULES = ("correct", "subtract")
#: Three times the ten iterations that the paper finds usual.
MAX_ITER = 30
# Subtracting a refit takes only the strong atoms' delays from a solution, so these gaps will do:
# on calibration seeds they leave the error rate as it is. A round that changes no decision goes on
# to the next gap, if there is one, so that the delays that CS-AN returns are the optimum's.
REFIT_GAPS = {"cs-an": (3e-2, EXACT), "cs-l1": (1e-2,), "known-delays": (np.inf,)}


def _loop(steps: Steps, max_iter: int) -> tuple[list[np.ndarray], Solution, bool]:
    """Return each iteration's decisions, the last estimate, and whether everything converged."""
    symbols = demodulate(steps.block, steps.block.received)  # iteration 0 ignores the radars
    history, solved = [symbols], True
    for iteration in range(1, max_iter + 1):
        problem = steps.without_data(symbols)  # (11)
        found = steps.estimate(problem, symbols, last=iteration == max_iter)  # (17), (19) or (23)
        symbols = steps.decide(symbols, found)  # (16)
        changed = symbols != history[-1]
        history.append(symbols)
        solved &= found.converged
        if not changed.any():
            return history, found, solved
        steps.carry_over(found, changed)
    return history, found, False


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
        recipe: "printed", "closest", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for "closest"
            and "refit", and "correct" for the other two.
        solver: One of `solve_atomic`'s. By default "frank-wolfe"; for "printed" and "closest",
            "cg" with exactly the settings of Section V-A. That takes seconds, and its rank bound
            usually keeps it from the optimum, so `converged` is False. "closest" relies on this,
            and gives no warning of it.
        weights: (lambda, gamma), in place of the recipe's. With "refit", lambda applies to an
            orthogonal basis of the dictionary whose entries have unit mean power.
        max_iter: The most iterations of the loop.
    """
    recipe = checks.choice("recipe", recipe, RECIPES)
    if solver is None:
        solver = "cg" if recipe in ("printed", "closest") else "frank-wolfe"
    solver = checks.choice("solver", solver, SOLVERS)
    papers_cg = solver == "cg" and recipe in ("printed", "closest")
    settings = {"rescale": False, "refine": False} if papers_cg else {}

    def solve(problem: Problem, start: Solution | None, tol: float) -> Solution:
        if not (papers_cg and recipe == "closest"):
            return solve_atomic(problem, solver, tol, start=start, **settings)
        with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
            return solve_atomic(problem, solver, tol, start=start, **settings)

    rough = solver == "frank-wolfe"
    return _receive(block, "cs-an", recipe, decide, solve, weights, max_iter, may_be_rough=rough)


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
        recipe: "printed", "closest", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for "closest"
            and "refit", and "correct" for the other two.
        grid_size: The number of delays on the grid. By default 4 for each subcarrier of the span,
            for which the recipes are calibrated; a much finer grid makes "refit" worse.
        weights: (lambda, gamma), in place of the recipe's. With "refit", lambda applies to the
            dictionary's columns scaled to unit mean power.
        max_iter: The most iterations of the loop.
    """
    from coexist.solvers.grid import solve_grid

    recipe = checks.choice("recipe", recipe, RECIPES)
    if grid_size is None:
        grid_size = GRID_FACTOR * (int(np.ptp(block.subcarriers)) + 1)
    size = checks.count("grid_size", grid_size)

    def solve(problem: Problem, start: Solution | None, tol: float) -> Solution:
        return solve_grid(problem, size, tol, start=start)

    return _receive(block, "cs-l1", recipe, decide, solve, weights, max_iter, grid_size=size)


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
        recipe: "printed", "closest", "calibrated" or "refit".
        decide: "correct", which is rule (16), or "subtract". By default "subtract" for "closest"
            and "refit", and "correct" for the other two.
        weights: (lambda, gamma), in place of the recipe's. lambda has no effect, and with "refit"
            and "subtract" neither has gamma.
        max_iter: The most iterations of the loop.
    """
    from coexist.solvers.fixed import solve_fixed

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

    return _receive(block, "known-delays", recipe, decide, solve, weights, max_iter)


def working_dictionary(block: Block, method: str, recipe: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the dictionary that a recipe solves with, and the way back; see `basis`."""
    assert block.dictionary is not None
    if recipe != "refit":
        return block.dictionary, np.eye(block.dictionary.shape[1])
    # The l1 penalty prefers single columns, so CS-L1 keeps their directions.
    return (distinct_columns if method == "cs-l1" else orthogonal_basis)(block.dictionary)


def _receive(
    block: Block,
    method: str,
    recipe: str,
    decide: str | None,
    solve: Solver,
    weights: ArrayLike | None,
    max_iter: int,
    *,
    grid_size: int | None = None,
    may_be_rough: bool = True,
) -> Reception:
    """Set the loop up as the recipe says, run it, and report in terms of the block as given."""
    max_iter = checks.count("max_iter", max_iter)
    rule = _rule(recipe, decide)
    read = noise_in_time(block) if recipe == "closest" else block
    dictionary, back = working_dictionary(block, method, recipe)
    if weights is None:
        weights = recipe_weights(method, recipe, replace(read, dictionary=dictionary), grid_size)
    else:
        weights = _checked(weights)
    problem = Problem(block.received, block.channel, dictionary, *weights, block.subcarriers)
    steps = Steps(read, problem, solve, rule)
    if recipe == "refit":
        steps = _with_refit(steps, method, rough=may_be_rough and rule == "subtract")

    history, found, converged = _loop(steps, max_iter)
    return conclude(
        block,
        history[-1],
        delays=found.delays,
        coefficients=found.coefficients @ back.T,
        iterations=len(history) - 1,
        converged=converged,
        history=history,
    )


def _with_refit(steps: Steps, method: str, rough: bool) -> Refit:
    return Refit(
        **vars(steps),
        gaps=REFIT_GAPS[method] if rough else (EXACT,),
        strong=0 if method == "known-delays" else STRONG,
        restart=rough and method == "cs-an",
    )


def _rule(recipe: str, decide: str | None) -> str:
    if decide is None:
        return "subtract" if recipe in ("closest", "refit") else "correct"
    return checks.choice("decide", decide, RULES)


def _checked(weights: ArrayLike) -> tuple[float, float]:
    pair = checks.vector("weights", weights, real=True)
    if len(pair) != 2 or pair.min() <= 0:
        raise ValueError(f"weights must be two positive numbers, (lambda, gamma), got {pair}")
    return pair[0], pair[1]
