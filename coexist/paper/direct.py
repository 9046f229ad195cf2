"""Demodulation that ignores the radars: the paper's "Iteration 0"."""

import numpy as np
from scipy import linalg

from coexist.model import constellations
from coexist.model.block import Block
from coexist.model.reception import Reception, conclude


def equalise(block: Block, spectrum: np.ndarray) -> np.ndarray:
    """Undo the channel: divide by a diagonal Phi, or apply the unbiased linear MMSE filter."""
    channel = block.channel
    if channel.ndim == 1:
        matched, gain = spectrum, channel
    else:
        gram = channel.conj().T @ channel
        loaded = gram + block.working_noise_var / block.symbol_energy * np.eye(len(gram))
        inverse = linalg.cho_solve(linalg.cho_factor(loaded), np.eye(len(gram)))
        matched, gain = (
            inverse @ (channel.conj().T @ spectrum),
            np.einsum("ij,ji->i", inverse, gram),
        )
    return np.divide(matched, gain, out=np.zeros_like(matched), where=gain != 0)


def demodulate(block: Block, spectrum: np.ndarray) -> np.ndarray:
    """Equalise and decide: the paper's Psi."""
    return constellations.nearest(block.constellation, equalise(block, spectrum))


def direct(block: Block) -> Reception:
    """Decide the symbols as if there were no radar."""
    return conclude(block, demodulate(block, block.received))
