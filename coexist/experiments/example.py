"""The one small block that the book's derivations follow from chapter to chapter."""

import numpy as np

from coexist.experiments.scenario import Scenario, Truth
from coexist.model.block import Block
from coexist.receivers.direct import demodulate
from coexist.solvers.problem import Problem

#: Half the paper's block, and radars weak enough that every step of its method can be seen to work.
SCENARIO = Scenario(n_subcarriers=65, n_waveforms=3, snr_db=20, sir_db=3)
#: (lambda, gamma), picked for this block so that (23) finds its two radars and no third.
WEIGHTS = (2.5, 0.1)


def running_example() -> tuple[Block, Truth, np.ndarray, Problem]:
    """Return the block, its truth, the first decisions, and the problem (23) that they leave.

    The block and the weights are chosen to teach with, so nothing is measured on them.

    >>> block, truth, guess, problem = running_example()
    >>> print(np.sum(guess != truth.symbols), "of", len(guess), "are wrong")
    10 of 65 are wrong
    """
    block, truth = SCENARIO.draw(0)
    assert block.dictionary is not None
    guess = demodulate(block, block.received)
    observed = block.received - block.channel * guess
    return block, truth, guess, Problem(observed, block.channel, block.dictionary, *WEIGHTS)
