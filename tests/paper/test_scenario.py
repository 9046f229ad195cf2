"""The scenario of Section V-A: its powers, its distributions and its seeding."""

import numpy as np
import pytest
from scipy import stats

from coexist import Scenario
from coexist.experiments.fingerprint import digest
from coexist.model import operators
from coexist.paper.scenario import planted_problem, without_radar

SETTINGS = {
    "odd": {},
    "even": {"n_subcarriers": 64},
    "cdma": {"n_subcarriers": 32, "n_users": 12},
    "cdma, odd": {"n_subcarriers": 33, "n_users": 12, "constellation": "16qam"},
    "tiny": {"n_subcarriers": 2, "n_waveforms": 1},
}
settings = pytest.mark.parametrize("setting", SETTINGS.values(), ids=SETTINGS)


def draws(scenario, count):
    return [scenario.draw(seed) for seed in range(count)]


def assert_mean(values, expected):
    """Independent values must average to within four standard errors of `expected`."""
    assert abs(np.mean(values) - expected) < 4 * stats.sem(values)


@settings
@pytest.mark.parametrize("n_radars", [0, 2])
def test_the_truth_adds_up_to_the_block(setting, n_radars):
    scenario = Scenario(n_radars=n_radars, **setting)
    block, truth = scenario.draw(1)
    size = scenario.n_subcarriers
    matrix = block.channel if scenario.n_users else np.diag(block.channel)
    assert matrix.shape == (size, scenario.n_users or size)
    assert truth.coefficients.shape == (n_radars, scenario.n_waveforms)
    assert np.isin(truth.symbols, block.constellation).all()
    clean = matrix @ truth.symbols + truth.noise
    radars = np.zeros(size, complex)
    for delay, mix in zip(truth.delays, truth.coefficients, strict=True):
        radars += block.dictionary @ mix * np.exp(-2j * np.pi * block.subcarriers * delay)
    np.testing.assert_allclose(truth.interference, radars)
    np.testing.assert_allclose(block.received, clean + radars)
    np.testing.assert_allclose(without_radar(block, truth).received, clean)


@settings
def test_powers_follow_the_snr_and_sir(setting):
    data, noise, columns = [], [], []
    for block, truth in draws(Scenario(snr_db=20, sir_db=-10, **setting), 300):
        assert np.mean(np.abs(truth.interference) ** 2) == pytest.approx(10)
        assert block.noise_var == pytest.approx(0.01)
        data.append(np.mean(np.abs(operators.apply_channel(block.channel, truth.symbols)) ** 2))
        noise.append(np.mean(np.abs(truth.noise) ** 2))
        columns.append(np.mean(np.abs(block.dictionary) ** 2))
    assert_mean(data, 1)
    assert_mean(noise, 0.01)
    assert_mean(columns, 1)


@pytest.mark.parametrize("ratio", [0, 1, 3])
def test_fading_is_ricean(ratio):
    block, _ = Scenario(rice_ratio=ratio, n_subcarriers=20_000).draw(0)
    law = stats.rice(ratio * np.sqrt(2), scale=np.sqrt(0.5 / (1 + ratio**2)))
    assert stats.kstest(np.abs(block.channel), law.cdf).pvalue > 1e-3


@pytest.mark.parametrize("size", [16, 17])
def test_without_fading_ofdm_is_flat_and_cdma_shows_its_signs(size):
    block, _ = Scenario(rice_ratio=np.inf, n_subcarriers=size).draw(0)
    np.testing.assert_allclose(block.channel, 1)
    block, _ = Scenario(rice_ratio=np.inf, n_subcarriers=size, n_users=4).draw(0)
    chips = np.fft.ifft(np.fft.ifftshift(block.channel, axes=0), axis=0) * np.sqrt(4 * size)
    np.testing.assert_allclose(chips, np.sign(chips.real))


@pytest.mark.parametrize("size", [64, 65])
def test_the_dictionary_holds_short_pulses(size):
    block, _ = Scenario(n_subcarriers=size, pulse_length=10).draw(0)
    pulses = np.abs(np.fft.ifft(np.fft.ifftshift(block.dictionary, axes=0), axis=0))
    assert pulses[:10].min() > 1e-4
    assert pulses[10:].max() < 1e-14


def test_radars_are_equally_strong_with_sorted_uniform_delays():
    truths = [truth for _, truth in draws(Scenario(n_radars=5), 100)]
    for truth in truths:
        gains = np.linalg.norm(truth.coefficients, axis=1)
        np.testing.assert_allclose(gains, gains[0])
        assert np.all(np.diff(truth.delays) > 0)
    delays = np.concatenate([truth.delays for truth in truths])
    assert 0.1 <= delays.min() < delays.max() <= 0.7
    assert stats.kstest(delays, stats.uniform(0.1, 0.6).cdf).pvalue > 1e-3


def test_a_seed_fixes_the_block_and_the_radars_do_not_disturb_the_rest():
    block, truth = Scenario().draw(3)
    again, _ = Scenario().draw(np.random.default_rng(3))
    np.testing.assert_array_equal(again.received, block.received)
    assert not np.allclose(Scenario().draw(4)[0].received, block.received)
    quiet, _ = Scenario(n_radars=0, n_waveforms=2).draw(3)
    np.testing.assert_allclose(quiet.received, without_radar(block, truth).received)


@pytest.mark.parametrize("users", [None, 40])
@pytest.mark.parametrize("wrong", [0, 13])
def test_a_planted_problem_is_equation_11(users, wrong):
    problem, truth, errors = planted_problem(Scenario(n_users=users), 0, wrong, (2.0, 0.5))
    assert np.count_nonzero(errors) == wrong
    assert (problem.radar_weight, problem.error_weight) == (2.0, 0.5)
    lifted = operators.lift(problem.subcarriers, truth.delays, truth.coefficients)
    np.testing.assert_allclose(problem.residual(lifted, errors), truth.noise)


@pytest.mark.parametrize(
    "change",
    [
        {"snr_db": np.nan},
        {"sir_db": "low"},
        {"n_subcarriers": 1},
        {"n_subcarriers": 10**9},
        {"n_radars": -1},
        {"n_radars": 1.5},
        {"n_waveforms": 129},
        {"n_users": 130},
        {"rice_ratio": -1},
        {"constellation": "256qam"},
        {"pulse_length": 0},
        {"delay_range": (10, 70)},
        {"one_waveform": "false"},
        {"one_waveform": 2},
    ],
    ids=str,
)
def test_a_bad_setting_is_named(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        Scenario(**change)


def test_with_one_waveform_each_radar_sends_one_column_at_random():
    drawn = draws(Scenario(one_waveform=True), 300)
    coefficients = np.array([truth.coefficients for _, truth in drawn])
    assert np.all(np.count_nonzero(coefficients, axis=2) == 1)
    columns, gains = np.abs(coefficients).argmax(axis=2), coefficients.sum(axis=2)
    assert stats.chisquare(np.bincount(columns @ [5, 1], minlength=25)).pvalue > 0.001
    assert stats.kstest(np.angle(gains).ravel(), "uniform", (-np.pi, 2 * np.pi)).pvalue > 0.001
    np.testing.assert_allclose(*np.abs(gains).T)

    block, truth = drawn[0]
    ramps = np.exp(-2j * np.pi * np.outer(block.subcarriers, truth.delays))
    sent = (block.dictionary[:, columns[0]] * ramps) @ gains[0]
    np.testing.assert_allclose(block.received, block.channel * truth.symbols + sent + truth.noise)
    assert np.mean(np.abs(sent) ** 2) == pytest.approx(10**0.5)


def test_the_default_keeps_the_blocks_and_the_digest_that_were_released():
    assert Scenario().draw(0)[1].coefficients[0, 0] == pytest.approx(0.57054869 - 0.67226936j)
    assert digest(Scenario()) == "09a3d82af39b31b3463e8b094a242653"
    assert digest(Scenario(one_waveform=True)) != digest(Scenario())
