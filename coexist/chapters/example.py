"""The one small block that the book's derivations follow from chapter to chapter."""

import matplotlib.pyplot as plt
import numpy as np

from coexist.experiments import plots
from coexist.model.block import Block
from coexist.paper.direct import demodulate
from coexist.paper.scenario import BLOCK_MICROSECONDS, Scenario, Truth
from coexist.solvers.problem import Problem, Solution
from coexist.support import checks

#: Half the paper's block, and radars weak enough that every step of its method can be seen to work.
SCENARIO = Scenario(n_subcarriers=65, n_waveforms=3, snr_db=20, sir_db=3)
#: (lambda, gamma), picked for this block so that (23) finds its two radars and no third.
WEIGHTS = (2.5, 0.1)


def running_example(
    seed: int = 0, scenario: Scenario = SCENARIO, weights: tuple[float, float] = WEIGHTS
) -> tuple[Block, Truth, np.ndarray, Problem]:
    """Return the block, its truth, the first decisions, and the problem (23) that they leave.

    The default block and weights are chosen to teach with, so nothing is measured on them.

    >>> block, truth, guess, problem = running_example()
    >>> print(np.sum(guess != truth.symbols), "of", len(guess), "are wrong")
    10 of 65 are wrong
    """
    checks.count("n_radars", scenario.n_radars)
    block, truth = scenario.draw(seed)
    assert block.dictionary is not None
    guess = demodulate(block, block.received)
    observed = block.received - block.channel * guess
    return block, truth, guess, Problem(observed, block.channel, block.dictionary, *weights)


def draw_solution(solution: Solution, method: str, example: tuple | None = None) -> None:
    """Plot a solution of an example's problem beside the truth, in the colour of `method`."""
    block, truth, guess, _ = example or running_example()
    colour = plots.style(method)["color"]
    figure, (left, right) = plt.subplots(1, 2, figsize=(6.6, 2.9))

    def radars(found: Solution | Truth) -> tuple[np.ndarray, np.ndarray]:
        return BLOCK_MICROSECONDS * found.delays, np.linalg.norm(found.coefficients, axis=1)

    def moves(errors: np.ndarray) -> np.ndarray:
        """Return how far v carries each decision towards the neighbour that it favours."""
        towards = -np.sign(guess.real) * errors.real, -np.sign(guess.imag) * errors.imag
        return np.maximum(np.maximum(*towards), 0)

    k, wrong = block.subcarriers, guess != truth.symbols
    for ax, (x, y), true in (
        (left, radars(solution), radars(truth)),
        (right, (k, moves(solution.errors)), (k[wrong], moves(truth.symbols - guess)[wrong])),
    ):
        ax.vlines(x, 0, y, color=colour, linewidth=1)
        ax.plot(x, y, "o", color=colour, markersize=3, label="found")
        ax.plot(*true, "ko", markerfacecolor="none", markersize=7, label="true")
    left.set(xlabel="delay (µs)", ylabel="radar's amplitude $|c_j|$", xlim=(0, BLOCK_MICROSECONDS))
    right.set(xlabel="subcarrier $k$", ylabel="move of the decision")
    right.axhline(np.sqrt(0.5), **plots.BOUND, label="halfway")
    plots.legend(figure)
