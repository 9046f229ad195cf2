"""Remove unknown radar interference from a communication signal."""

from coexist.cleaning import Cleaned, clean
from coexist.experiments.scenario import Scenario, Truth
from coexist.files import load_blocks
from coexist.model.block import Block
from coexist.receivers.methods import receive
from coexist.receivers.reception import Reception
from coexist.solvers.atomic import solve_atomic
from coexist.solvers.grid import solve_grid
from coexist.solvers.problem import ConvergenceWarning, Problem, Solution
from coexist.support.software import __version__ as __version__

__all__ = [
    "Block",
    "Cleaned",
    "ConvergenceWarning",
    "Problem",
    "Reception",
    "Scenario",
    "Solution",
    "Truth",
    "clean",
    "load_blocks",
    "receive",
    "solve_atomic",
    "solve_grid",
]
