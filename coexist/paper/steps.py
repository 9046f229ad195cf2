"""The steps of one iteration of the paper's receivers. `coexist.paper.loop` repeats them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.paper.direct import demodulate
from coexist.solvers.problem import Problem, Solution

#: The relative duality gap to which an iteration is solved.
EXACT = 1e-6

#: Solves a problem to a relative duality gap, from an earlier solution if there is one.
Solver = Callable[[Problem, Solution | None, float], Solution]


@dataclass
class Steps:
    """The paper's steps on one block.

    Attributes:
        block: What was received.
        problem: The dictionary and the weights, which stay the same in every iteration.
        solve: The solver of (17), (19) or (23), which is all that the three receivers differ in.
        rule: "correct" or "subtract"; see `decide`.
        start: Where the next solve starts from.
    """

    block: Block
    problem: Problem
    solve: Solver
    rule: str
    start: Solution | None = None

    def without_data(self, symbols: np.ndarray) -> Problem:
        """Subtract the data as decided. That leaves z of (11): radars, wrong symbols and noise."""
        data = operators.apply_channel(self.block.channel, symbols)
        return self.problem.observing(self.block.received - data)

    def estimate(self, problem: Problem, symbols: np.ndarray, last: bool) -> Solution:
        """Split z into the radars X and the errors v of `symbols`."""
        return self.solve(problem, self.start, EXACT)

    def decide(self, symbols: np.ndarray, found: Solution) -> np.ndarray:
        """Add v to the last decisions, which is (16), or demodulate the block less the radars."""
        if self.rule == "correct":
            return constellations.nearest(self.block.constellation, symbols + found.errors)
        radars = operators.measure(self.problem.dictionary, found.lifted)
        return demodulate(self.block, self.block.received - radars)

    def carry_over(self, found: Solution, changed: np.ndarray) -> None:
        """Start the next solve from this one, without the errors of the symbols that changed."""
        self.start = replace(found, errors=np.where(changed, 0, found.errors))
