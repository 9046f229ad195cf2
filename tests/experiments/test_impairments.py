"""Chirps, and the blocks that break the paper's model."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import fresnel

from coexist import Scenario
from coexist.experiments.chirps import OVERSAMPLING, chirp, chirp_dictionary, pulse_spectrum
from coexist.experiments.impairments import WIFI_SUBCARRIERS, ImpairedScenario
from coexist.model import operators

K = np.arange(-32, 33)
ONE = ImpairedScenario(n_radars=1)


def power(values):
    return np.mean(np.abs(values) ** 2)


def unexplained(scenario, seed=0):
    """The share of the interference that equation (10) with the true paths does not give."""
    block, truth = scenario.draw(seed)
    model = operators.interference(
        block.dictionary, block.subcarriers, truth.delays, truth.coefficients
    )
    return power(model - truth.interference) / power(truth.interference)


def test_chirp_spectrum_is_the_fresnel_integral():
    length, rate, frequency = 16, 0.8 / 16, K / 65
    ends = np.sqrt(2 * rate) * (np.array([[-length / 2], [length / 2]]) - frequency / rate)
    sine, cosine = fresnel(ends)
    exact = np.diff(cosine + 1j * sine, axis=0)[0] / np.sqrt(2 * rate)
    centre = (length - 1 / OVERSAMPLING) / 2
    exact *= np.exp(-1j * np.pi * frequency**2 / rate - 2j * np.pi * frequency * centre)
    assert power(pulse_spectrum(chirp(16, 0.8), K, 65) - exact) < 1e-4 * power(exact)


def test_a_whole_offset_moves_the_spectrum_by_whole_subcarriers():
    pulse = chirp(16, 0.8)
    moved = pulse_spectrum(pulse, K, 65, carrier_offset=3)
    np.testing.assert_allclose(moved, pulse_spectrum(pulse, K - 3, 65), atol=1e-12)


@pytest.mark.parametrize("start", [-7.3, 20.4, 57.6])
def test_a_cut_pulse_is_the_windowed_output_of_a_sinc_filter(start):
    pulse = chirp(16, 0.6)
    times = start + np.arange(len(pulse)) / OVERSAMPLING
    samples = np.sinc(np.arange(65)[:, None] - times) @ pulse / OVERSAMPLING
    exact = np.fft.fft(samples)[K]
    found = pulse_spectrum(pulse, K, 65, delay=start / 65, cut=True)
    assert power(found - exact) < 1e-4 * power(exact)


def test_chirp_dictionary_has_distinct_columns_of_unit_power():
    dictionary = chirp_dictionary(WIFI_SUBCARRIERS, 64, 4, 16)
    np.testing.assert_allclose(np.mean(np.abs(dictionary) ** 2, axis=0), 1)
    assert np.linalg.cond(dictionary) < 10


@pytest.mark.parametrize(
    "change",
    [{}, {"chirps": True}, {"echoes": 2}, {"subcarriers": WIFI_SUBCARRIERS}, {"n_users": 20}],
    ids=lambda change: "".join(change),
)
def test_cases_that_keep_equation_10(change):
    scenario = ImpairedScenario(**change)
    assert unexplained(scenario) < 1e-20
    block, truth = scenario.draw(0)
    data = operators.apply_channel(block.channel, truth.symbols)
    np.testing.assert_allclose(block.received, data + truth.interference + truth.noise)
    assert len(truth.delays) == 2 * (1 + scenario.echoes)
    assert power(truth.interference) == pytest.approx(10**0.5)


def test_sizes_of_the_departures():
    assert unexplained(replace(ONE, chirps=True, cut=0.5)) == pytest.approx(1, abs=0.2)
    shares = [unexplained(replace(ONE, mismatch=0.01), seed) for seed in range(20)]
    assert np.mean(shares) == pytest.approx(0.01, rel=0.2)
    # A phase that grows evenly to 2 pi f L / N has a third of its square as mean square.
    shares = [unexplained(replace(ONE, carrier_offset=0.1), seed) for seed in range(20)]
    assert np.mean(shares) == pytest.approx((2 * np.pi * 0.1 * 32 / 129) ** 2 / 3, rel=0.2)


def test_channel_error_is_in_the_estimate_only():
    wide = replace(ONE, n_subcarriers=2000)
    exact, wrong = wide.draw(0)[0], replace(wide, channel_error=0.1).draw(0)[0]
    np.testing.assert_array_equal(wrong.received, exact.received)
    assert power(wrong.channel - exact.channel) == pytest.approx(0.1, rel=0.1)


def test_a_seed_gives_the_data_of_the_plain_scenario():
    _, plain = Scenario().draw(5)
    _, quiet = ImpairedScenario(n_radars=0, cut=0.3, chirps=True).draw(5)
    np.testing.assert_array_equal(quiet.symbols, plain.symbols)
    np.testing.assert_array_equal(quiet.noise, plain.noise)
    assert not quiet.interference.any()


@pytest.mark.parametrize(
    "bad",
    [
        {"cut": 1},
        {"mismatch": 1.5},
        {"echoes": -1},
        {"channel_error": -0.1},
        {"carrier_offset": np.nan},
        {"chirps": "yes"},
        {"subcarriers": (0, 70)},
    ],
    ids=str,
)
def test_bad_fields_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        ImpairedScenario(**bad)


def test_a_pulse_longer_than_the_block_is_refused():
    with pytest.raises(ValueError, match="pulse must fit in fft_size = 16"):
        chirp_dictionary(np.arange(16), 16, length=32)


def test_a_sweep_of_zero_is_a_tone_on_the_offset_carrier():
    _, truth = replace(ONE, sweep=0, pulse_length=129, carrier_offset=17).draw(0)
    assert abs(truth.interference[64 + 17]) ** 2 == pytest.approx(129 * power(truth.interference))


def test_a_sweep_fills_its_share_of_the_band():
    _, truth = replace(ONE, sweep=-0.5, pulse_length=129).draw(0)
    assert power(truth.interference[32:97]) == pytest.approx(2 * power(truth.interference), 0.05)
