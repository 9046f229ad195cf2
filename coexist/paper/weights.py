"""The weights (lambda, gamma) of the paper's three receivers, in each recipe."""

from dataclasses import replace

import numpy as np

from coexist.model import operators
from coexist.model.block import Block

RECIPES = ("printed", "calibrated", "refit", "closest")

#: CS-L1's grid has this many delays for each subcarrier, as in Section V-A.
GRID_FACTOR = 4

#: The two factors of `scaled_weights`, (radar, error), that `tools/calibrate.py` finds best.
FACTORS = {
    ("cs-an", "calibrated"): (0.83, 0.15),
    ("cs-an", "refit"): (0.68, 1.14),
    ("cs-l1", "calibrated"): (0.91, 0.15),
    ("cs-l1", "refit"): (1.0, 1.14),
    ("known-delays", "calibrated"): (1.0, 0.15),
    ("known-delays", "refit"): (1.0, 1.6),
}

# Above this SNR, 40 dB, smaller weights change no decision and only slow the solvers down.
HIGHEST_SNR = 1e4


def recipe_weights(
    method: str, recipe: str, block: Block, grid_size: int | None = None
) -> tuple[float, float]:
    """Return a recipe's (lambda, gamma). For "closest", pass ``noise_in_time(block)``."""
    if recipe in ("printed", "closest"):
        return printed_weights(method, block, grid_size)
    return scaled_weights(method, block, *FACTORS[method, recipe])


def noise_in_time(block: Block) -> Block:
    """Return the block as the closest reading states it, with the noise of one sample in time.

    The plain DFT multiplies sigma_w by sqrt(N), so the printed weights become that much smaller.
    """
    return replace(block, noise_var=(1 / np.sqrt(block.fft_size)) ** 2 * block.noise_var)


def printed_weights(method: str, block: Block, grid_size: int | None = None) -> tuple[float, float]:
    """Return (lambda, gamma) as Section V prints them. Known delays do not use lambda."""
    assert block.dictionary is not None
    size, waveforms = block.dictionary.shape
    sigma = np.sqrt(block.working_noise_var)
    if method == "cs-an":
        gamma = sigma * np.sqrt(waveforms * np.log(waveforms * size))
        return gamma * np.sqrt(size), gamma
    if method == "cs-l1":
        level = sigma * np.sqrt(2 * np.log((grid_size or GRID_FACTOR * size) * waveforms))
        return level * np.linalg.norm(block.dictionary, axis=0).mean(), level / 2
    return 1.0, 2 * sigma * np.sqrt(2 * np.log(size))


def scaled_weights(
    method: str, block: Block, radar_factor: float, error_factor: float
) -> tuple[float, float]:
    """Return (lambda, gamma) as multiples of what noise alone would reach.

    gamma is `error_factor` times the noise in one entry of Phi^H nu. The dual variable is then held
    to about gamma / gain, and lambda is `radar_factor` times the highest correlation with the
    dictionary that a random vector of that size has over all delays.
    """
    assert block.dictionary is not None
    size, waveforms = block.dictionary.shape
    level = error_factor * np.sqrt(max(block.noise_var, block.signal_power / HIGHEST_SNR))
    gain = np.sqrt(np.mean(operators.channel_gains(block.channel) ** 2))
    column = np.linalg.norm(block.dictionary) / np.sqrt(waveforms)
    if method == "cs-l1":
        peak = np.sqrt(np.log(size * waveforms))
    else:
        peak = np.sqrt(waveforms) + np.sqrt(np.log(size))
    return radar_factor * level * column * peak, level * gain
