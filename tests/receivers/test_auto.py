"""The default receiver, and the pulse model on one block."""

from dataclasses import fields, replace

import numpy as np
import pytest
from scipy import special, stats

from coexist import Scenario, receive
from coexist.experiments.impairments import WIFI_SUBCARRIERS, ImpairedScenario
from coexist.model import constellations
from coexist.model.reception import NoiseWarning
from coexist.paper.scenario import complex_normal
from coexist.receivers import auto, pulse, soft
from coexist.receivers.explanation import Explanation

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ONE = ImpairedScenario(n_radars=1, sir_db=-8)
LONG = replace(ONE, pulse_length=110, sweep=0.7, carrier_offset=9.4)


def run(drawn, **changes):
    """Return the error rate and the receptions."""
    pairs = [(receive(replace(block, **changes), "auto"), truth) for block, truth in drawn]
    rate = np.mean([got.symbols != truth.symbols for got, truth in pairs])
    return rate, [got for got, _ in pairs]


def draws(scenario, count):
    return [scenario.draw(seed) for seed in range(count)]


def with_sampled_pulse(seed, sweep, delay=0.0, **setting):
    """A chirp written straight on the samples, at any centre, wrapped round the block."""
    block, truth = ImpairedScenario(n_radars=0, **setting).draw(seed)
    rng, size, used = np.random.default_rng(seed), block.fft_size, block.subcarriers
    time = np.arange(rng.integers(3 * size // 4, size + 1))
    samples = np.exp(2j * np.pi * (rng.random() * time + sweep / len(time) / 2 * time**2))
    start = rng.integers(size) + delay
    radar = np.fft.fft(samples, size)[used] * np.exp(-2j * np.pi * used * start / size)
    radar *= np.sqrt(10**0.8 / np.mean(np.abs(radar) ** 2))
    return replace(block, received=block.received + radar, dictionary=None), truth


@pytest.mark.parametrize(
    "scenario",
    [Scenario(), Scenario(snr_db=6), Scenario(n_radars=4), Scenario(n_users=48, snr_db=5)],
    ids=["default", "noisy", "four radars", "cdma"],
)
def test_where_the_dictionary_fits_the_answer_is_softs_and_nothing_else_is_tried(
    scenario, monkeypatch
):
    for name in ("blind", "fit_bursts", "fit_pulses"):
        monkeypatch.delattr(auto, name)
    for block, _ in draws(scenario, 6):
        got, expected = receive(block), receive(block, "soft")
        for field in fields(got):
            np.testing.assert_array_equal(getattr(got, field.name), getattr(expected, field.name))


@pytest.mark.parametrize("known", [True, False])
@pytest.mark.parametrize("users", [None, 40])
def test_a_block_without_radar_is_left_alone(known, users):
    drawn = draws(Scenario(n_radars=0, n_users=users, snr_db=10), 8)
    _, found = run(drawn) if known else run(drawn, dictionary=None)
    assert [(got.method, got.alarm) for got in found] == 8 * [("direct", False)]
    assert not any(got.interference.any() for got in found)


@pytest.mark.parametrize("users", [None, 48])
def test_a_wrong_dictionary_gives_way_to_bursts(users):
    rate, found = run(draws(replace(ONE, mismatch=1, n_users=users), 8))
    assert rate <= 8e-3
    assert {(got.method, got.delays.size) for got in found} == {("blind", 0)}


@pytest.mark.parametrize(
    ("scenario", "target"),
    [
        (LONG, 1e-2),
        (replace(LONG, sweep=-0.2, cut=0.3, pulse_length=129), 1e-2),
        (replace(LONG, sweep=0), 1.5e-2),
        (replace(LONG, sir_db=-30), 1e-2),
        (replace(LONG, sir_db=3), 1e-2),
        (replace(LONG, constellation="16qam", snr_db=24), 3e-2),
        (replace(LONG, n_users=48, snr_db=8), 1e-2),
        (replace(LONG, n_subcarriers=64, subcarriers=WIFI_SUBCARRIERS, carrier_offset=2), 4e-2),
    ],
    ids=["chirp", "cut", "tone", "strong", "weak", "16qam", "cdma", "null subcarriers"],
)
def test_a_long_filtered_pulse_needs_no_dictionary(scenario, target):
    rate, found = run(draws(scenario, 5), dictionary=None)
    assert rate <= target
    assert all("pulse" in got.method for got in found)


@pytest.mark.parametrize(
    ("sweep", "delay"), [(0.9, 0), (-2.5, 0), (0.8, 0.4), (0.9, 0.15), (-2.5, 0.5), (0, 0)]
)
def test_a_long_pulse_that_aliases_and_wraps(sweep, delay):
    rate, _ = run([with_sampled_pulse(seed, sweep, delay) for seed in range(12)])
    assert rate <= (1e-2 if sweep else 1.5e-2)


def test_a_burst_and_a_long_chirp_are_fitted_together():
    drawn = []
    for seed, (block, truth) in enumerate(draws(LONG, 4)):
        burst = Scenario(n_radars=1, pulse_length=10).draw(100 + seed)[1].interference
        drawn.append((replace(block, received=block.received + burst), truth))
    rate, found = run(drawn, dictionary=None)
    assert rate <= 0.03 and {got.method for got in found} == {"pulse+blind"}


def test_more_searches_rescue_blocks_with_eight_radars():
    drawn = draws(Scenario(n_radars=8, snr_db=18, sir_db=0), 30)
    rates = np.array([np.mean(soft.soft(b).symbols != t.symbols) for b, t in drawn])
    (hard,) = np.nonzero(rates > 0.05)
    assert hard.size and run([drawn[index] for index in hard])[0] < rates[hard].mean() / 2


def test_likelihood_ratios_under_a_pulse_predict_the_number_of_wrong_bits():
    drawn, wrong, expected = draws(replace(LONG, snr_db=7), 10), 0, 0
    for (block, truth), got in zip(drawn, run(drawn, dictionary=None)[1], strict=True):
        sent = constellations.nearest_index(block.constellation, truth.symbols)
        np.testing.assert_array_equal(got.llr < 0, got.bits)
        wrong += np.sum(got.bits != constellations.labels(block.constellation)[sent])
        expected += special.expit(-np.abs(got.llr)).sum()
    assert 0.7 < wrong / expected < 1.6


@pytest.mark.filterwarnings("ignore::coexist.model.reception.NoiseWarning")
@pytest.mark.parametrize("noise_var", [0, 0.3, 6.3, 15])  # 6.3 is the radar's own power
@pytest.mark.parametrize("scenario", [ONE, replace(ONE, mismatch=1), LONG], ids=list("abc"))
def test_decisions_do_not_hang_on_the_stated_noise(scenario, noise_var):
    rate, found = run(draws(scenario, 3), noise_var=noise_var)
    assert rate <= 0.015 and not any(got.alarm for got in found)


def test_a_noise_power_in_db_is_reported():
    with pytest.warns(NoiseWarning):
        run(draws(ONE, 1), dictionary=None, noise_var=15)


@pytest.mark.filterwarnings("ignore::coexist.model.reception.NoiseWarning")
@pytest.mark.parametrize("noise_var", [10**-1.5, 150])
def test_the_alarm_rings_when_nothing_fits(noise_var):
    jammed = draws(replace(ONE, mismatch=1, pulse_length=129), 4)
    rate, found = run(jammed, noise_var=noise_var)
    assert rate > 0.3 and all(got.alarm is True for got in found)


def test_errors_that_the_stated_noise_explains_raise_no_alarm():
    rate, found = run(draws(Scenario(n_radars=1, snr_db=4), 6))
    assert rate > 0.1 and not any(got.alarm for got in found)


def test_the_score_is_the_log_likelihood_of_a_mixture_of_gaussians():
    rng, points = np.random.default_rng(0), constellations.points("qpsk")
    gains, variance = complex_normal(rng, 50), 0.5 + rng.random(50)
    observed = gains * rng.choice(points, 50) + 0.3 * complex_normal(rng, 50)
    miss = observed - np.outer(points, gains)
    density = stats.norm.pdf([miss.real, miss.imag], scale=np.sqrt(variance / 2)).prod(axis=0)
    found = Explanation(None, points, gains, observed, variance)
    assert found.score == pytest.approx(np.log(np.pi * density.sum(axis=0)).sum())
    assert found.errors == pytest.approx(1 - np.mean(density.max(axis=0) / density.sum(axis=0)))


def test_neither_noise_nor_a_burst_of_it_is_taken_for_a_pulse():
    rng = np.random.default_rng(0)
    loudness = [1, 1 + 5 * (np.arange(129) < 32)]
    ratios = [pulse.find_pulse(complex_normal(rng, 129) * loudness[n % 2])[0] for n in range(40)]
    assert np.isfinite(ratios).sum() <= 3


def test_the_options_of_the_models_are_passed_on_and_checked():
    block, _ = Scenario(n_radars=3).draw(0)
    assert receive(block, "auto", max_radars=2).delays.size <= 2
    assert receive(block, false_alarm=1e-3, max_iter=50).iterations == soft.soft(block).iterations
    for name in ("false_alarm", "max_radars", "max_iter"):
        with pytest.raises(ValueError, match=name):
            receive(replace(block, dictionary=None), **{name: -1})
