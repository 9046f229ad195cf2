"""Intervals cover what they should, and the bounds agree with simulation and closed forms."""

import numpy as np
import pytest
from scipy import special, stats

from coexist import Scenario
from coexist.experiments import bounds, metrics
from coexist.model import constellations, operators
from coexist.model.reception import conclude
from coexist.paper.scenario import complex_normal


@pytest.mark.parametrize(("events", "blocks"), [(0, 1), (1, 1), (0, 100), (3, 40), (40, 40)])
def test_all_or_nothing_blocks_give_clopper_pearson(events, blocks):
    exact = stats.binomtest(events, blocks).proportion_ci()
    estimate = metrics.error_rate(np.arange(blocks) < events)
    assert estimate == pytest.approx((events / blocks, exact.low, exact.high))


@pytest.mark.parametrize(
    ("blocks", "scattered", "stalls"),
    [(100, 0.01, 0), (100, 1e-4, 0), (100, 1e-3, 0.05), (100, 0, 0.01), (4, 0.4, 0), (1, 0.02, 0)],
)
def test_interval_covers_scattered_errors_and_stalled_blocks(blocks, scattered, stalls):
    rng = np.random.default_rng(0)
    chance = np.where(rng.random((200, blocks)) < stalls, 0.4, scattered)
    true = stalls * 0.4 + (1 - stalls) * scattered
    estimates = [metrics.error_rate(run) for run in rng.binomial(129, chance) / 129]
    assert np.mean([e.low <= true <= e.high for e in estimates]) >= 0.93


def test_interval_is_wider_when_the_same_errors_share_a_block():
    spread, burst = metrics.error_rate([1 / 129] * 50 + [0] * 50), np.zeros(100)
    burst[0] = 50 / 129
    assert spread.high < 1.5 * spread.value < 5 * spread.value < metrics.error_rate(burst).high


def test_failed_trial_counts_as_all_wrong():
    assert metrics.error_rate([0, np.nan]).value == 0.5


@pytest.mark.parametrize("rates", [[], [1.5], [-0.1]])
def test_rates_outside_the_unit_interval_are_refused(rates):
    with pytest.raises(ValueError, match="rates"):
        metrics.error_rate(rates)


def test_mean_is_students_interval():
    values = np.random.default_rng(1).normal(size=12)
    assert metrics.mean(values)[1:] == pytest.approx(
        stats.ttest_1samp(values, 0).confidence_interval()
    )


def test_ratio_covers_and_gains_from_pairing():
    rng = np.random.default_rng(2)
    shared = rng.gamma(2, size=(200, 100))
    tops = 3 * shared * rng.uniform(0.8, 1.2, shared.shape)
    estimates = [metrics.ratio(a, b) for a, b in zip(tops, shared, strict=True)]
    assert 0.9 <= np.mean([e.low <= 3 <= e.high for e in estimates]) < 1
    assert estimates[0].high < 3.2 < metrics.ratio(tops[0], 2.0).high * 1.2


@pytest.mark.parametrize(("top", "bottom"), [([0, 0], [1, 2]), ([1, 2], [0, 0]), ([], [])])
def test_ratio_without_evidence_excludes_nothing(top, bottom):
    assert metrics.ratio(top, bottom)[1:] == (0, np.inf)


@pytest.mark.parametrize(
    ("true", "found", "pairs"),
    [
        ([0.5], [0.5024, 0.4999], [(0, 1)]),
        ([0.5], [0.5026], []),
        ([0.999], [0.001], [(0, 0)]),
        ([0.5, 0.501], [0.5008], [(1, 0)]),
        ([0.5, 0.502], [0.5019, 0.504], [(0, 0), (1, 1)]),
        ([], [0.1], []),
        ([0.1], [], []),
    ],
)
def test_delays_match_one_to_one_within_a_quarter_sample(true, found, pairs):
    matched = metrics.match_delays(np.array(true), np.array(found), 100)
    assert list(zip(*matched, strict=True)) == pairs


def test_accuracy_scores_only_identified_radars():
    block, truth = Scenario().draw(0)
    delays = truth.delays + np.array([1e-3, 0.1])
    found = conclude(block, truth.symbols, delays=delays, coefficients=0.9 * truth.coefficients)
    expected = {"identified": 1, "false_alarms": 1, "delay_mse": 1e-6, "waveform_mse": 0.01}
    assert metrics.accuracy(block, truth, found) == pytest.approx(expected)
    assert np.isnan(metrics.accuracy(block, truth, conclude(block, truth.symbols))["delay_mse"])


def test_ser_matches_textbook_forms():
    snr = 10**0.8
    tail = special.erfc(np.sqrt(snr / 2)) / 2
    assert bounds.no_interference_ser(8, np.inf) == pytest.approx(2 * tail - tail**2)
    rayleigh = (1 - np.sqrt(snr / (1 + snr))) / 2
    assert bounds.no_interference_ser(8, 0, "BPSK") == pytest.approx(rayleigh)


@pytest.mark.parametrize("name", constellations.NAMED)
def test_ser_matches_simulation(name):
    rng, points, count = np.random.default_rng(3), constellations.points(name), 40_000
    sent = rng.choice(points, count)
    gains = (2 + complex_normal(rng, count)) / np.sqrt(5)
    decided = constellations.nearest(points, sent + 0.3 * complex_normal(rng, count) / gains)
    exact = bounds.no_interference_ser(-20 * np.log10(0.3), 2, name)
    assert stats.binomtest(int(np.sum(decided != sent)), count, exact).pvalue > 1e-3


def test_least_squares_attains_the_cramer_rao_bound():
    """Linearised by finite differences, in the dictionary's own coordinates."""
    block, truth = Scenario(n_subcarriers=33, n_waveforms=3).draw(4)

    def unpack(theta):
        return theta[:2], (theta[2:8] + 1j * theta[8:]).reshape(2, 3)

    def spectrum(theta):
        radars = operators.interference(block.dictionary, block.subcarriers, *unpack(theta))
        return np.r_[radars.real, radars.imag]

    theta = np.r_[truth.delays, truth.coefficients.real.ravel(), truth.coefficients.imag.ravel()]
    slopes = np.array([spectrum(theta + h) - spectrum(theta - h) for h in 1e-6 * np.eye(14)]) / 2e-6
    noise = np.random.default_rng(5).normal(0, np.sqrt(block.noise_var / 2), (66, 5000))
    errors = [unpack(error) for error in np.linalg.lstsq(slopes.T, noise)[0].T]
    delay = np.mean([e[0] ** 2 for e in errors], axis=0)
    waveform = np.mean([np.sum(np.abs(e[1] @ block.dictionary.T) ** 2, 1) for e in errors], axis=0)
    energy = np.sum(np.abs(truth.coefficients @ block.dictionary.T) ** 2, axis=1)
    bound = np.concatenate(bounds.cramer_rao(block, truth))
    assert np.r_[delay, waveform / energy] == pytest.approx(bound, rel=0.07)


@pytest.mark.parametrize(("wins", "losses"), [(0, 7), (3, 9), (12, 2)])
def test_error_ratio_of_whole_blocks_is_the_sign_test(wins, losses):
    top = np.repeat([1, 0, 0], [losses, wins, 20])
    bottom = np.repeat([0, 1, 0], [losses, wins, 20])
    shares = np.array(stats.binomtest(losses, wins + losses).proportion_ci())
    with np.errstate(divide="ignore"):
        assert metrics.error_ratio(top, bottom)[1:] == pytest.approx(shares / (1 - shares))


@pytest.mark.parametrize("blocks", [10, 200])
def test_error_ratio_seldom_separates_a_receiver_that_stalls_from_a_steady_equal(blocks):
    rng = np.random.default_rng(1)
    stalling = rng.binomial(129, 0.001 + 0.4 * (rng.random((200, blocks)) < 0.03)) / 129
    steady = rng.binomial(129, 0.013, (200, blocks)) / 129
    found = map(metrics.error_ratio, stalling, steady)
    assert np.mean([ratio.low <= 1 <= ratio.high for ratio in found]) > 0.9


def test_one_wrong_symbol_settles_no_ratio():
    assert metrics.error_ratio([2 / 129] + [0] * 99, [1 / 129] + [0] * 99).low < 1
