"""The blanking baseline."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Block, Scenario, receive

pytestmark = pytest.mark.filterwarnings("error")


def error_rate(drawn, method="blanking", **options):
    return np.mean([receive(b, method, **options).symbols != truth.symbols for b, truth in drawn])


def test_a_fixed_threshold_removes_exactly_the_samples_above_it():
    block, _ = Scenario(n_radars=1).draw(0)
    waves = np.exp(-2j * np.pi * np.outer(block.subcarriers, np.arange(129)) / 129) / np.sqrt(129)
    samples = waves.conj().T @ block.received
    loud = np.abs(samples) > 2 * np.sqrt(block.signal_power + block.noise_var)
    assert loud.any()
    found = receive(block, "blanking", threshold=2).interference
    np.testing.assert_allclose(found, waves @ (samples * loud), atol=1e-10)


@pytest.mark.parametrize("sir_db", [-20, -5, 5])
def test_default_matches_the_best_fixed_threshold(sir_db):
    drawn = [Scenario(n_radars=1, sir_db=sir_db).draw(seed) for seed in range(40)]
    best = min(error_rate(drawn, threshold=t) for t in (1.5, 2, 2.5, 3, 3.5, 4, 100))
    assert error_rate(drawn) <= 1.05 * best


def test_default_does_not_clip_a_clean_signal():
    clean = Scenario(n_radars=0, constellation="64qam", snr_db=28)
    drawn = [clean.draw(seed) for seed in range(60)]
    assert error_rate(drawn) == error_rate(drawn, "direct") < error_rate(drawn, threshold=2.5)


def test_full_channel_matrix():
    drawn = [Scenario(n_users=32, n_radars=1, sir_db=-15).draw(seed) for seed in range(10)]
    assert error_rate(drawn) < 0.2 * error_rate(drawn, "direct")


def test_units_and_order_do_not_matter():
    block, _ = Scenario(constellation="16qam").draw(0)
    other = Block(
        1e-7 * block.received[::-1],
        1e-7 * block.channel[::-1],
        noise_var=1e-14 * block.noise_var,
        constellation="16qam",
        subcarriers=block.subcarriers[::-1],
    )
    expected = receive(block, "blanking").symbols[::-1]
    np.testing.assert_array_equal(receive(other, "blanking").symbols, expected)


def test_blanking_everything_leaves_nothing():
    block, _ = Scenario().draw(0)
    found = receive(block, "blanking", threshold=1e-9).interference
    np.testing.assert_allclose(found, block.received)


def test_refusals():
    block, _ = Scenario().draw(0)
    with pytest.raises(ValueError, match="threshold must be positive"):
        receive(block, "blanking", threshold=0)
    with pytest.raises(ValueError, match="do not fit in fft_size"):
        receive(replace(block, subcarriers=3 * block.subcarriers), "blanking")
