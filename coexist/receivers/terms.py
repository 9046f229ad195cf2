"""Interference as a few of many given spectra, fitted in turn with the symbols.

This is the soft receiver's exchange (`beliefs`), with `pulses.regression` choosing the terms.
"""

import math

import numpy as np

from coexist.model import operators
from coexist.model.block import HIGHEST_SNR, Block
from coexist.model.reception import conclude
from coexist.pulses.regression import regress
from coexist.receivers.beliefs import Beliefs, beliefs_about, energy, inverse_root
from coexist.receivers.bursts import Chain, instant_powers
from coexist.receivers.explanation import Explanation, from_beliefs

# The passes on which the terms are chosen afresh, and how many times stronger the noise is then
# taken to be. While symbols are in doubt, a term that fits them by chance would fix them wrongly.
LEARNING = {0: 3.0, 3: 2.0, 6: 1.5}
# The steps that choosing takes, the most passes, and the `Beliefs.change` that ends them.
STEPS, MOST_PASSES, SETTLED = 12, 16, 0.01
#: Bursts that are fitted as terms have this many instants to a sample, and at most this many.
INSTANTS, MOST_INSTANTS = 1.2, 512
# They must score this much better than no radar does.
BURSTS_PRICE = 25.0


def fit_terms(beliefs: Beliefs, terms: np.ndarray, method: str) -> tuple[Explanation, np.ndarray]:
    """Fit spectra, (N, terms), and symbols in turn; return that, and the whitened residual."""
    block, size = beliefs.block, len(terms)
    powers, interference = np.zeros(terms.shape[1]), np.zeros(size, complex)
    beliefs.forget(min(energy(block.received) / size, 2 * block.signal_power))
    for passes in range(MOST_PASSES):
        target = beliefs.whiten(beliefs.rest)
        if passes in LEARNING and terms.size:
            powers = regress(
                beliefs.whiten(terms.T).T, target, np.full(size, 1 / LEARNING[passes]), steps=STEPS
            ).powers
        rows = (terms[:, powers > 0] * np.sqrt(powers[powers > 0])).T
        white = directions = beliefs.whiten(rows)
        if len(rows):
            root = inverse_root(white @ white.conj().T + np.eye(len(rows)))
            directions = root @ white
            along = directions.conj() @ target
            interference, target = along @ root @ rows, target - along @ directions
        if not passes:  # this fit only measured what the terms leave
            left = energy(block.received - interference)
            beliefs.forget(left / max(size - energy(directions), 1))
            continue
        beliefs.update(target, np.vstack([directions, 1j * directions]))
        if beliefs.change < SETTLED and passes >= max(LEARNING) * bool(terms.size):
            break
    reception = conclude(
        block,
        block.constellation[beliefs.posterior.likeliest],
        interference=interference,
        unknowns=energy(directions),
        iterations=passes,
        converged=beliefs.change < SETTLED,
        llr=beliefs.posterior.llr(),
        method=method,
    )
    return from_beliefs(reception, beliefs), target


def fit_bursts(block: Block) -> Explanation:
    """Explain a block by bursts or by no radar, as "blind" cannot if Phi is a full matrix.

    The terms are the instants at which the block is loud once the data is taken out.
    """
    beliefs = beliefs_about(block)
    quiet, _ = fit_terms(beliefs, np.zeros((len(block.received), 0), complex), "direct")
    data = operators.apply_channel(block.channel, beliefs.posterior.mean)
    waves = loud_instants(block, block.received - data, block.signal_power / HIGHEST_SNR)
    if not waves.size:
        return quiet
    bursts, _ = fit_terms(beliefs, waves, "blind")
    return bursts if bursts.score > quiet.score + BURSTS_PRICE else quiet


def loud_instants(block: Block, spectrum: np.ndarray, noise: float) -> np.ndarray:
    """Return, as terms, the instants at which a spectrum stands out of at least this `noise`."""
    offsets = block.subcarriers - block.subcarriers.min()
    instants = math.ceil(INSTANTS * (offsets.max() + 1))
    heard = instant_powers(spectrum, offsets, instants)
    # In noise, the quietest quarter of the instants stay below 0.29 of its power.
    noise = max(np.quantile(heard, 0.25) / 0.29, noise)
    (loud,) = Chain(instants).profile(heard, np.full(instants, noise), heard.max()).nonzero()
    loud = loud if len(loud) <= MOST_INSTANTS else loud[:0]
    return np.exp(-2j * np.pi * np.outer(offsets, loud) / instants)
