"""Our change to the paper's steps: fit the radars again without the penalty that shrinks them."""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy import linalg

from coexist.model import operators
from coexist.paper.basis import RANK_TOLERANCE
from coexist.paper.steps import Steps
from coexist.solvers.problem import Problem, Solution

# The refit keeps an atom that has more energy than its K coefficients would draw from what the
# atoms leave unexplained, or at least this part of the strongest atom's energy. Weaker ones are
# mostly wrong decisions. The value is the best of 0.1, 0.3 and 1 on calibration seeds.
STRONG = 0.1


@dataclass(kw_only=True)
class Refit(Steps):
    """The paper's steps, with the radars fitted by least squares at the delays that stand out.

    Attributes:
        gaps: The duality gaps to solve to, each tried only if the one before changes no decision.
        strong: The part of the strongest atom's energy at which an atom is always kept.
        restart: Whether the next solve starts from the kept atoms alone. The others were fitting
            errors that have since been corrected.
    """

    gaps: tuple[float, ...]
    strong: float
    restart: bool
    _penalised: Solution = field(init=False)

    def estimate(self, problem: Problem, symbols: np.ndarray, last: bool) -> Solution:
        """Solve as roughly as will do, and replace the solution's radars by their refit."""
        for gap in self.gaps[-1:] if last else self.gaps:
            self.start = self._penalised = self.solve(problem, self.start, gap)
            found = _refitted(problem, self._penalised, self.strong)
            if gap == self.gaps[-1] or not np.array_equal(self.decide(symbols, found), symbols):
                break
        return found

    def carry_over(self, found: Solution, changed: np.ndarray) -> None:
        """Start the next solve from the refit, or else from the solver's own answer."""
        super().carry_over(found if self.restart else self._penalised, changed)


def _refitted(problem: Problem, solution: Solution, strong: float) -> Solution:
    if not len(solution.delays):
        return replace(solution, lifted=np.zeros_like(solution.lifted))
    delays = _standing_out(problem, solution, strong)
    coefficients = _least_squares(problem, delays)
    lifted = operators.lift(problem.subcarriers, delays, coefficients)
    return replace(solution, delays=delays, coefficients=coefficients, lifted=lifted)


def _standing_out(problem: Problem, solution: Solution, strong: float) -> np.ndarray:
    """Return the delays of the atoms that are too strong to be chance."""
    dictionary = problem.dictionary
    energies = np.linalg.norm(solution.coefficients @ dictionary.T, axis=1) ** 2
    unexplained = problem.observed - operators.measure(dictionary, solution.lifted)
    chance = dictionary.shape[1] * np.mean(np.abs(unexplained) ** 2)
    return solution.delays[energies >= min(chance, strong * energies.max())]


def _least_squares(problem: Problem, delays: np.ndarray) -> np.ndarray:
    """Return the coefficients, (J, K), that fit z best at these delays."""
    columns = operators.delayed_dictionary(problem.dictionary, problem.subcarriers, delays)
    # QR is quicker than the SVD, but near to singular the directions that it drops are arbitrary.
    fitted, _, rank, _ = linalg.lstsq(
        columns, problem.observed, 10 * RANK_TOLERANCE, check_finite=False, lapack_driver="gelsy"
    )
    if rank < columns.shape[1]:
        fitted = np.linalg.lstsq(columns, problem.observed, rcond=RANK_TOLERANCE)[0]
    return fitted.reshape(len(delays), -1)
