"""The blind receiver, and the burst model under it."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Block, Scenario, receive
from coexist.experiments.chirps import chirp, pulse_spectrum
from coexist.experiments.impairments import WIFI_SUBCARRIERS, ImpairedScenario
from coexist.model import constellations
from coexist.model.reception import NoiseWarning
from coexist.paper.scenario import complex_normal
from coexist.receivers import axes, blind, bursts

pytestmark = pytest.mark.filterwarnings("error")

SMALL = Scenario(n_subcarriers=64, pulse_length=12, n_radars=1)
WIFI = ImpairedScenario(
    n_subcarriers=64,
    subcarriers=WIFI_SUBCARRIERS,
    pulse_length=16,
    chirps=True,
    n_radars=1,
    sir_db=-10,
    snr_db=26,
)


def error_rate(scenario, trials, method="blind", stated_noise=1.0):
    rates = []
    for seed in range(trials):
        block, truth = scenario.draw(seed)
        block = replace(block, noise_var=stated_noise * block.noise_var)
        rates.append(np.mean(receive(block, method).symbols != truth.symbols))
    return np.mean(rates)


def test_predictions_are_those_of_deleting_one_subcarrier_or_one_instant():
    rng = np.random.default_rng(0)
    offsets = np.array([0, 1, 2, 4, 5, 8, 9])
    power, variances, residual = 5 * rng.random(20), 0.1 + rng.random(7), complex_normal(rng, 7)
    seen = bursts.Predictor(offsets)(residual, variances, power)
    waves = np.exp(-2j * np.pi * np.outer(offsets, np.arange(20)) / 20) / np.sqrt(20)
    covariance = (waves * power) @ waves.conj().T + np.diag(variances)
    for k in range(7):
        rest = np.arange(7) != k
        weights = covariance[k, rest] @ np.linalg.inv(covariance[np.ix_(rest, rest)])
        assert seen.surprise[k] == pytest.approx(residual[k] - weights @ residual[rest])
        assert seen.variance[k] == pytest.approx(covariance[k, k] - weights @ covariance[rest, k])
    for n, wave in enumerate(waves.T):
        weights = np.linalg.solve(covariance - power[n] * np.outer(wave, wave.conj()), wave)
        blur = 1 / np.vdot(weights, wave).real
        assert seen.blur[n] == pytest.approx(blur)
        assert seen.heard[n] == pytest.approx(abs(blur * np.vdot(weights, residual)) ** 2)


@pytest.mark.parametrize("loud", [[], [0, 1, 2, 7, 13], range(14)], ids=["none", "some", "all"])
def test_the_fast_step_agrees_with_inverting_the_whole_covariance(loud):
    rng, offsets, loud = np.random.default_rng(0), np.array([0, 1, 2, 4, 5, 8, 9]), list(loud)
    turn, power = np.exp(2j * np.pi * rng.random(7)), np.zeros(14)
    power[loud] = 1 + 5 * rng.random(len(loud))
    residual, variances = rng.normal(size=(7, 2)), 0.1 + rng.random((7, 2))
    fast = bursts.LoudPredictor(offsets, turn, 14)
    fast.assume(power)
    surprise, spread = fast.predict(residual, variances)
    heard, blur = fast.listen()

    waves = np.exp(-2j * np.pi * np.outer(np.arange(14), offsets) / 14) * turn / np.sqrt(14)
    real, imaginary = waves.view(float), (1j * waves).view(float)
    covariance = real.T * power @ real + imaginary.T * power @ imaginary
    inverse = np.linalg.inv(covariance + np.diag(variances.ravel()))
    weighted = inverse @ residual.ravel()
    np.testing.assert_allclose(spread.ravel(), 1 / inverse.diagonal())
    np.testing.assert_allclose(surprise.ravel(), weighted / inverse.diagonal())
    precision = (real @ inverse * real + imaginary @ inverse * imaginary).sum(axis=1) / 2
    if (silent := power == 0).any():
        precision[silent] = precision[silent].mean()
    np.testing.assert_allclose(blur, 1 / precision - power)
    np.testing.assert_allclose(
        heard, ((real @ weighted) ** 2 + (imaginary @ weighted) ** 2) / precision**2
    )


@pytest.mark.parametrize("rotation", [0, 0.3, np.pi / 4])
def test_a_symbol_between_two_neighbours_is_in_doubt_along_one_axis_only(rotation):
    points, gain = constellations.points("qpsk") * np.exp(1j * rotation), np.array([2j])
    symbols = axes.Axes(gain, points)
    between = symbols.turn * gain * (points[0] + points[1]) / 2
    for _ in range(6):
        symbols.update(axes.pairs(between), np.full((1, 2), 0.1))
    sure, unsure = np.sort(symbols.doubt[0])
    assert sure < 1e-3 and unsure > 1 and symbols.errors == pytest.approx(0.5)


@pytest.mark.parametrize("sir_db", [-10, 5])
@pytest.mark.parametrize("factor", [10, 500, 1e9])
def test_an_overstated_noise_does_not_hide_the_bursts(sir_db, factor):
    with pytest.warns(NoiseWarning):
        assert error_rate(Scenario(n_radars=1, sir_db=sir_db), 10, stated_noise=factor) <= 0.012


def test_chain_agrees_with_exact_inference_on_the_circle():
    rng = np.random.default_rng(1)
    truth = np.where((np.arange(60) + 5) % 60 < 14, 64.0, 0.0)  # a burst across the seam
    total = 1 + bursts.ladder(1.0, 256.0)
    evidence = -np.log(total) - (rng.exponential(size=60) * (1 + truth))[:, None] / total
    chain = bursts.Chain(60)
    for _ in range(10):
        belief = chain.update(evidence)
    steps = [np.exp(row)[:, None] * chain.transitions for row in evidence]
    for cell in range(60):
        exact = np.linalg.multi_dot(steps[cell:] + steps[:cell]).diagonal()
        np.testing.assert_allclose(belief[cell], exact / exact.sum(), atol=1e-3)


@pytest.mark.parametrize(("sir_db", "target"), [(5, 1e-2), (-5, 3e-2), (-20, 5e-2)])
def test_error_rate_with_one_radar(sir_db, target):
    assert error_rate(Scenario(n_radars=1, sir_db=sir_db), 20) <= target


@pytest.mark.parametrize(
    "change", [{}, {"cut": 0.5}, {"carrier_offset": 3.3}, {"mismatch": 1.0}], ids=str
)
def test_wifi_with_understated_noise(change):
    """Null subcarriers and a fractional delay defeat a model with one instant a sample."""
    assert error_rate(replace(WIFI, **change), 25, stated_noise=1 / 3) <= 4e-2


def test_mistakes_on_faded_band_edges_do_not_hide_the_radar():
    """A front end rolls off by 8 dB. At some delays the outer symbols settle on wrong values."""
    used = np.array(WIFI_SUBCARRIERS)
    taper = 0.9 + 0.5 * np.cos(np.pi * used / 26)
    rates = []
    for seed in range(250, 290):
        block, truth = replace(WIFI, rice_ratio=np.inf, n_radars=0).draw(seed)
        radar = pulse_spectrum(chirp(16, 0.9), used, 64, delay=seed / 300)
        radar *= np.sqrt(10 * np.mean(taper**2) / np.mean(np.abs(radar) ** 2))
        received = taper * (truth.symbols + truth.noise / 2) + radar
        block = replace(block, received=received, channel=taper, noise_var=block.noise_var / 12)
        reception = receive(block, "blind")
        assert reception.interference.any()
        rates.append(np.mean(reception.symbols != truth.symbols))
    assert np.mean(rates) <= 4e-2


@pytest.mark.parametrize("stated_noise", [1.0, 0.25, 0.0])
def test_no_worse_than_direct_without_a_radar(stated_noise):
    quiet = replace(SMALL, n_radars=0, snr_db=9)
    direct = error_rate(quiet, 30, "direct")
    assert 0 < error_rate(quiet, 30, stated_noise=stated_noise) <= 1.05 * direct


def test_a_noise_variance_of_zero_does_not_turn_noise_into_bursts():
    blocks = [replace(Scenario(n_radars=0).draw(seed)[0], noise_var=0) for seed in range(10)]
    assert sum(receive(block, "blind").interference.any() for block in blocks) <= 3


def test_a_clean_block_is_left_alone():
    block, _ = replace(WIFI, n_radars=0).draw(0)
    reception = receive(replace(block, noise_var=block.noise_var / 4), "blind")
    assert not reception.interference.any()
    assert reception.excess_db == pytest.approx(6, abs=1.5)


def test_interference_is_recovered_to_about_the_noise():
    block, truth = Scenario(n_radars=1, sir_db=-20).draw(0)
    error = receive(block, "blind").interference - truth.interference
    assert np.mean(np.abs(error) ** 2) < 2 * block.noise_var


def test_likelihood_ratios_predict_the_number_of_wrong_bits():
    wrong = expected = 0
    for seed in range(40):
        block, truth = replace(SMALL, snr_db=8).draw(seed)
        reception = receive(block, "blind")
        np.testing.assert_array_equal(reception.llr < 0, reception.bits)
        sent = constellations.nearest_index(block.constellation, truth.symbols)
        wrong += np.sum(reception.bits != constellations.labels(block.constellation)[sent])
        expected += np.sum(np.exp(-np.logaddexp(0, np.abs(reception.llr))))
    assert 0.7 < wrong / expected < 1.5


@pytest.mark.parametrize(
    "subcarriers",
    [np.arange(192), np.arange(193), np.arange(1000)[::-1], 7 * np.arange(300), [0, 1, 5000], [3]],
)
def test_bands_decide_every_subcarrier_once_and_stay_narrow(subcarriers):
    found = list(blind.bands(np.array(subcarriers)))
    decided = np.concatenate([rows[own] for rows, _, own in found])
    assert sorted(decided) == list(range(len(subcarriers)))
    assert all(offsets[0] == 0 and offsets[-1] < blind.WIDEST_BAND for _, offsets, _ in found)


def test_a_wide_block():
    assert error_rate(Scenario(n_subcarriers=600, pulse_length=120, n_radars=1), 2) < 1e-2


def test_units_order_and_constellation_scale_do_not_matter():
    block, _ = replace(WIFI, snr_db=8).draw(3)
    order = np.random.default_rng(0).permutation(48)
    for unit in (1e-7, 3e4):
        other = Block(
            unit * block.received[order],
            unit * block.channel[order] / 5,
            noise_var=unit**2 * block.noise_var,
            constellation=5 * block.constellation,
            subcarriers=block.subcarriers[order],
        )
        expected = receive(block, "blind").llr[order]
        np.testing.assert_allclose(receive(other, "blind").llr, expected, 1e-5)


@pytest.mark.parametrize("method", ["blind", "blanking"])
@pytest.mark.parametrize("size", [1, 2, 3, 24])
@pytest.mark.parametrize("level", [0.0, 1.0, 1e8])
def test_degenerate_blocks_give_finite_answers(method, size, level):
    channel = np.arange(size) != 1
    reception = receive(Block(np.full(size, level), channel * 1.0, noise_var=0), method)
    assert np.isfinite(reception.interference).all() and np.isfinite(reception.excess_db)
    np.testing.assert_array_equal(reception.erased, ~channel)
    if method == "blind":
        assert np.isfinite(reception.llr).all() and not reception.llr[~channel].any()


def test_a_noiseless_block_under_a_very_strong_radar():
    assert error_rate(replace(SMALL, snr_db=200, sir_db=-50), 5, stated_noise=0) < 5e-2


def test_stopping_early_is_reported():
    reception = receive(SMALL.draw(0)[0], "blind", max_iter=2)
    assert (reception.iterations, reception.converged) == (2, False)


def test_refusals():
    with pytest.raises(ValueError, match=r"needs a diagonal channel.*\(64, 8\)"):
        receive(replace(SMALL, n_users=8).draw(0)[0], "blind")
    with pytest.raises(ValueError, match="max_iter must be a whole number"):
        receive(SMALL.draw(0)[0], "blind", max_iter=0)


def test_noise_far_above_the_stated_is_not_subtracted_as_bursts():
    draws = map(Scenario(snr_db=5, sir_db=-10, n_radars=1, pulse_length=8).draw, range(10))
    left = [
        (blind.blind(replace(b, noise_var=b.noise_var / 100)).interference - t.interference)
        / np.sqrt(b.noise_var)
        for b, t in draws
    ]
    assert np.mean(np.abs(left) ** 2) < 0.4  # it would be 1 if all the noise went with the radar
