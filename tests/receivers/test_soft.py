from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from coexist import Block, Scenario, receive
from coexist.experiments import bounds, chirps, metrics
from coexist.experiments.impairments import WIFI_SUBCARRIERS, ImpairedScenario
from coexist.model import constellations, operators
from coexist.paper.scenario import complex_normal, without_radar
from coexist.receivers.beliefs import beliefs_about
from coexist.receivers.detection import Detector
from coexist.receivers.radar_fit import Radars
from coexist.receivers.soft import soft
from coexist.support import checks


def run(scenario, blocks, **options):
    drawn = (scenario.draw(seed) for seed in range(blocks))
    return [(block, truth, soft(block, **options)) for block, truth in drawn]


def errors(runs):
    return sum(metrics.wrong_symbols(block, truth, got.symbols) for block, truth, got in runs)


def errors_without_radar(runs):
    clean = [receive(without_radar(block, truth), "direct") for block, truth, _ in runs]
    return errors([(block, truth, got) for (block, truth, _), got in zip(runs, clean, strict=True)])


def ser(runs):
    return errors(runs) / sum(len(truth.symbols) for _, truth, _ in runs)


def fitted(block, truth):
    """Return the beliefs and radars after one pass at the true delays."""
    beliefs, radars = beliefs_about(block), Radars(block)
    for delay, coefficients in zip(truth.delays, truth.coefficients, strict=True):
        radars.add(delay, block.dictionary @ coefficients)
    fit = radars.refit(beliefs, move=False)
    beliefs.update(fit.residual, fit.directions)
    return beliefs, radars


@pytest.mark.parametrize("users", [None, 9])
def test_each_symbol_is_observed_as_if_its_own_gaussian_were_left_out(users):
    block, truth = Scenario(n_subcarriers=21, n_waveforms=2, n_users=users).draw(0)
    beliefs, radars = fitted(block, truth)
    powers = radars._powers.ravel().copy()
    fit = radars.refit(beliefs, move=False)
    coefficients_only = fit.directions[: -len(radars)]
    # Delays are real unknowns, which the complex algebra below cannot hold, so they stay fixed.
    target = beliefs.whiten(beliefs.rest)
    residual = target - (coefficients_only.conj() @ target).real @ coefficients_only
    evidence = beliefs._leave_one_out(residual, coefficients_only)

    columns = np.eye(21) if users is None else block.channel / beliefs.gains
    design = operators.delayed_dictionary(radars.columns.T, block.subcarriers, truth.delays)
    common = beliefs.noise * np.eye(21) + design * powers @ design.conj().T
    for index, column in enumerate(columns.T):
        others = np.arange(columns.shape[1]) != index
        rest = columns[:, others]
        weights = np.linalg.solve(
            common + rest * beliefs._sent.variance[others] @ rest.conj().T, column
        )
        spread = 1 / np.vdot(weights, column).real
        observed = spread * np.vdot(weights, block.received - rest @ beliefs._sent.mean[others])
        assert evidence.spread[index] == pytest.approx(spread)
        assert evidence.observed[index] == pytest.approx(observed)


@pytest.mark.parametrize("use_chirps", [False, True])
def test_chance_bounds_the_peaks_of_noise_closely(use_chirps):
    wifi = dict(n_subcarriers=64, subcarriers=WIFI_SUBCARRIERS, pulse_length=16)
    block, _ = ImpairedScenario(**wifi, chirps=use_chirps, n_waveforms=3).draw(0)
    detector = Detector(Radars(block), block.subcarriers)
    basis = np.linalg.qr(block.dictionary)[0]
    filters = operators.delayed_dictionary(basis, block.subcarriers, np.arange(320) / 320)
    noise = complex_normal(np.random.default_rng(0), 3000, 48)
    explained = (np.abs(noise @ filters.conj()) ** 2).reshape(3000, -1, 3).sum(axis=2).max(axis=1)
    level = np.quantile(explained / np.sum(np.abs(noise) ** 2, axis=1), 0.9)
    assert 0.09 < detector.chance(level) < 0.15


@pytest.mark.parametrize("sir_db", [-30, 0, 10])
def test_errors_stay_near_those_without_radar(sir_db):
    runs = run(Scenario(snr_db=8, sir_db=sir_db), 30)
    assert errors(runs) <= 1.6 * errors_without_radar(runs)
    assert all(got.converged for *_, got in runs)


def test_false_alarms_follow_their_parameter():
    quiet = Scenario(snr_db=10, n_radars=0, n_subcarriers=65)
    usual, lax = run(quiet, 200), run(quiet, 60, false_alarm=0.6)
    assert np.mean([got.delays.size > 0 for *_, got in usual]) <= 0.05
    assert 0.05 < np.mean([got.delays.size > 0 for *_, got in lax]) <= 0.6
    assert errors(usual) <= 1.05 * errors_without_radar(usual)


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(n_radars=5, sir_db=0, snr_db=18),
        Scenario(n_radars=5, sir_db=-30, snr_db=18),
        Scenario(constellation="16qam", snr_db=23),
        Scenario(constellation="64qam", snr_db=32),
        Scenario(n_subcarriers=64, n_users=24, sir_db=-20, snr_db=10),
        Scenario(sir_db=-30, delay_range=(0.3, 0.305)),
        ImpairedScenario(chirps=True, sir_db=-30, snr_db=30, delay_range=(0.3, 0.38)),
    ],
    ids=["five", "five strong", "16qam", "64qam", "cdma", "within a cell", "overlapping chirps"],
)
def test_hard_cases(scenario):
    assert ser(run(scenario, 12)) <= 5e-3


def test_delays_reach_the_cramer_rao_bound():
    ratios = []
    for block, truth, got in run(Scenario(snr_db=15), 50):
        radars, estimates = metrics.match_delays(truth.delays, got.delays, 129)
        squares = (got.delays[estimates] - truth.delays[radars]) ** 2
        ratios.extend(squares / bounds.cramer_rao(block, truth)[0][radars])
    assert len(ratios) >= 98
    assert 0.75 < np.sqrt(np.mean(ratios)) < 1.3


@pytest.mark.parametrize("factor", [0.25, 4])
def test_a_wrong_noise_power_changes_neither_errors_nor_confidence(factor):
    right = run(Scenario(snr_db=9), 12)
    wrong = [(b, t, soft(replace(b, noise_var=factor * b.noise_var))) for b, t, _ in right]
    assert errors(wrong) <= 1.3 * errors(right)
    sizes = [np.mean([np.abs(got.llr) for *_, got in runs]) for runs in (right, wrong)]
    assert sizes[1] == pytest.approx(sizes[0], rel=0.2)


def test_a_noise_power_in_db_does_not_pass_a_failed_attempt():
    right = run(Scenario(n_radars=6, sir_db=0, snr_db=18), 12)
    wrong = [(b, t, soft(replace(b, noise_var=18))) for b, t, _ in right]
    assert errors(wrong) <= errors(right) + 5


@pytest.mark.parametrize(
    "scenario",
    [
        Scenario(snr_db=7),
        Scenario(snr_db=14, constellation="16qam"),
        Scenario(snr_db=1, n_subcarriers=96, n_users=48),
    ],
    ids=["qpsk", "16qam", "cdma"],
)
def test_llrs_predict_the_number_of_wrong_bits(scenario):
    wrong = expected = 0
    for block, truth, got in run(scenario, 40):
        points = block.constellation
        sent = constellations.labels(points)[constellations.nearest_index(points, truth.symbols)]
        wrong += np.sum((got.llr < 0) != sent)
        expected += special.expit(-np.abs(got.llr)).sum()
    assert wrong > 200
    assert wrong == pytest.approx(expected, rel=0.25)


@pytest.mark.parametrize("users", [None, 20])
def test_a_noiseless_block_is_recovered_exactly(users):
    block, truth = Scenario(n_subcarriers=64, n_users=users, sir_db=-20).draw(1)
    got = soft(replace(block, received=block.received - truth.noise, noise_var=0))
    assert np.array_equal(got.symbols, truth.symbols)
    assert np.allclose(got.delays, truth.delays, rtol=0, atol=1e-8)
    assert np.allclose(got.coefficients, truth.coefficients, rtol=0, atol=1e-5)


def test_a_diagonal_channel_may_be_given_in_full():
    block, _ = Scenario(snr_db=8, n_subcarriers=48).draw(0)
    diagonal, full = soft(block), soft(replace(block, channel=np.diag(block.channel)))
    assert np.allclose(diagonal.llr, full.llr, atol=1e-5)


@pytest.mark.parametrize(
    "shapes",
    [
        [(length, sweep) for length in (10, 12, 14, 16) for sweep in (0.8, -0.8)],
        [(16, sweep) for sweep in (0.2, 0.25, 0.3, 0.35, 0.4)],
        [(length, sweep) for length in range(10, 17) for sweep in (0.8, -0.8)],
    ],
    ids=["nearly shifts of one another", "a third of the band", "14 columns"],
)
def test_wifi_blocks_with_a_chirp_and_an_understated_noise(shapes):
    """With only 48 subcarriers, a second radar or a side lobe can fit wrong symbols."""
    rng, used = np.random.default_rng(0), np.array(WIFI_SUBCARRIERS)
    dictionary = np.stack([chirps.pulse_spectrum(chirps.chirp(*s), used, 64) for s in shapes], 1)
    wrong = 0
    for _ in range(60):
        symbols = rng.choice(constellations.points("qpsk"), 48)
        radar = rng.choice(dictionary, axis=1) * np.exp(-2j * np.pi * used * rng.random())
        received = (
            symbols + 0.05 * complex_normal(rng, 48) + radar * (480**0.5 / np.linalg.norm(radar))
        )
        block = Block(received, np.ones(48), dictionary, noise_var=0.05**2 / 3, subcarriers=used)
        wrong += np.sum(soft(block).symbols != symbols)
    assert wrong <= 1e-3 * 60 * 48


@pytest.mark.parametrize("fault", [{"carrier_offset": 0.5}, {"cut": 0.5}, {"mismatch": 0.1}])
def test_a_wrong_model_still_helps(fault):
    runs = run(ImpairedScenario(**fault), 3)
    assert errors(runs) < errors([(b, t, receive(b, "direct")) for b, t, _ in runs]) / 2


@pytest.mark.parametrize("users", [None, 20])
def test_a_symbol_without_gain_is_an_erasure(users):
    block, truth = Scenario(n_subcarriers=64, n_users=users, snr_db=25).draw(0)
    alive = np.arange(len(truth.symbols)) % 4 > 0
    channel = block.channel * alive
    received = operators.apply_channel(channel, truth.symbols) + truth.interference + truth.noise
    got = soft(replace(block, received=received, channel=channel))
    assert np.array_equal(got.symbols[alive], truth.symbols[alive])
    assert not got.llr[~alive].any()


def test_a_constellation_with_a_mean_is_not_taken_for_a_radar():
    rng = np.random.default_rng(0)
    symbols = rng.choice([0.0, 1.0], 64)
    received = symbols + 0.05 * complex_normal(rng, 64)
    got = soft(Block(received, np.ones(64), np.ones(64), noise_var=0.0025, constellation=[0, 1]))
    assert np.array_equal(got.symbols, symbols)
    assert got.delays.size == 0


@pytest.mark.parametrize(("size", "width"), [(2, 1), (3, 2), (8, 7), (8, 1)])
@pytest.mark.parametrize("level", [0, 1, 1e6])
def test_tiny_and_empty_blocks_give_finite_answers(size, width, level):
    rng = np.random.default_rng(0)
    received, channel = complex_normal(rng, 2, size)
    got = soft(Block(level * received, channel, complex_normal(rng, size, width), noise_var=0))
    assert np.isfinite(got.llr).all()
    assert np.isfinite(got.interference).all()


def test_limits_on_passes_and_radars_are_kept():
    block, _ = Scenario(n_radars=3, sir_db=-10).draw(0)
    short = soft(block, max_iter=1)
    assert (short.iterations, short.converged) == (1, False)
    assert [soft(block, max_radars=most).delays.size for most in (0, 2, 3)] == [0, 2, 3]
    assert soft(block, max_radars=2).excess_db > 6


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("false_alarm", 0),
        ("false_alarm", 1),
        ("false_alarm", "low"),
        ("max_radars", -1),
        ("max_iter", 0.5),
    ],
)
def test_a_bad_option_is_named(name, value):
    with pytest.raises(ValueError, match=name):
        soft(Scenario().draw(0)[0], **{name: value})


def test_a_block_it_cannot_take_is_refused(monkeypatch):
    block, _ = Scenario(n_waveforms=1, constellation="64qam").draw(0)
    with pytest.raises(ValueError, match="no dictionary"):
        soft(replace(block, dictionary=None))
    for limit, cause in [(300, "search needs"), (3000, "posteriors need")]:
        monkeypatch.setattr(checks, "MAX_ENTRIES", limit)
        with pytest.raises(ValueError, match=cause):
            soft(block)


def test_a_weak_radar_is_not_split_in_two():
    for _, truth, got in run(Scenario(snr_db=18, sir_db=5), 200):
        if np.ptp(truth.delays) > 1 / 129:
            assert np.diff(got.delays).min() > 0.5 / 129


def test_two_fits_that_straddle_one_radar_are_merged():
    """In this rare block the search ends with a radar on each side of the true one."""
    block, truth = Scenario(snr_db=25, sir_db=15, n_radars=1).draw(45)
    assert soft(block).delays == pytest.approx(truth.delays, abs=0.1 / 129)
