"""Remove unknown radar interference from a communication signal.

The paper's receivers are in `coexist.paper`; start there. Each name below is imported when it is
first used, so a program loads only the parts that it calls.
"""

import sys
from typing import TYPE_CHECKING

from coexist.support import paths
from coexist.support.software import __version__ as __version__

if TYPE_CHECKING:
    from coexist.experiments.compare import compare
    from coexist.files.blocks import load_blocks
    from coexist.frames.frame import Frame
    from coexist.frames.receiver import receive_frame
    from coexist.frames.scenario import FrameScenario
    from coexist.model.block import Block
    from coexist.model.reception import Reception
    from coexist.paper.scenario import Scenario, Truth
    from coexist.receivers.methods import receive
    from coexist.recordings.cleaning import Cleaned, clean
    from coexist.solvers.atomic import solve_atomic
    from coexist.solvers.grid import solve_grid
    from coexist.solvers.problem import ConvergenceWarning, Problem, Solution

__all__ = [
    "Block",
    "Cleaned",
    "ConvergenceWarning",
    "Frame",
    "FrameScenario",
    "Problem",
    "Reception",
    "Scenario",
    "Solution",
    "Truth",
    "clean",
    "compare",
    "load_blocks",
    "receive",
    "receive_frame",
    "solve_atomic",
    "solve_grid",
]

sys.meta_path.insert(0, paths.ReleasedPaths())
paths.import_on_use(
    __name__,
    {
        "Block": "model.block",
        "Cleaned": "recordings.cleaning",
        "ConvergenceWarning": "solvers.problem",
        "Frame": "frames.frame",
        "FrameScenario": "frames.scenario",
        "Problem": "solvers.problem",
        "Reception": "model.reception",
        "Scenario": "paper.scenario",
        "Solution": "solvers.problem",
        "Truth": "paper.scenario",
        "clean": "recordings.cleaning",
        "compare": "experiments.compare",
        "load_blocks": "files.blocks",
        "receive": "receivers.methods",
        "receive_frame": "frames.receiver",
        "solve_atomic": "solvers.atomic",
        "solve_grid": "solvers.grid",
    },
)
