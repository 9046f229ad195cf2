"""Rows with no channel gain help a receiver if they show the radar, and never spoil the others."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Scenario, receive

NUMBERS = np.arange(64) - 32
IDLE = (abs(NUMBERS) > 26) | (NUMBERS == 0)
NOISE = np.random.default_rng(0).normal(size=128).view(complex)


def guarded():
    scenario = Scenario(n_subcarriers=64, n_waveforms=3, pulse_length=8, n_radars=1, snr_db=20)
    block, truth = scenario.draw(0)
    received = block.received - IDLE * block.channel * truth.symbols
    return replace(block, received=received, channel=block.channel * ~IDLE), truth


@pytest.mark.parametrize("method", ["auto", "soft", "blind", "cs-l1"])
@pytest.mark.parametrize("junk", [2 * NOISE, 1e6 * NOISE, 3], ids=["weak", "huge", "constant"])
def test_junk_gives_what_zeros_give(method, junk):
    block, _ = guarded()
    found, expected = (
        receive(replace(block, received=np.where(IDLE, filler, block.received)), method)
        for filler in (junk, 0)
    )
    np.testing.assert_array_equal(found.symbols, expected.symbols)
    np.testing.assert_allclose(found.interference, expected.interference)


@pytest.mark.parametrize("stated", [1, 0.1])
def test_rows_that_show_the_radar_are_kept_even_if_noise_var_is_wrong(stated):
    block, _ = guarded()
    found = receive(replace(block, noise_var=stated * block.noise_var), "auto")
    left = (block.received - found.interference)[IDLE]
    assert np.mean(abs(left) ** 2) < 3 * block.noise_var < np.mean(abs(block.received[IDLE]) ** 2)
