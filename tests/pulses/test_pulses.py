"""The parts that describe, delay and fit a pulse, against closed forms."""

import numpy as np
import pytest

from coexist.paper.scenario import complex_normal
from coexist.pulses import search, shape, waveform
from coexist.pulses.regression import pursue, regress
from coexist.recordings.simulated import BARKER_13


def problem():
    rng = np.random.default_rng(0)
    terms, weights = complex_normal(rng, 30, 6), rng.uniform(0.5, 2, 30)
    return terms, complex_normal(rng, 30) + 3 * terms[:, 1], weights, rng.uniform(0.5, 2, 6)


def test_regression_gives_the_gaussian_posterior_and_evidence():
    terms, observed, weights, powers = problem()
    fit = regress(terms, observed, weights, powers, steps=0)
    covariance = terms * powers @ terms.conj().T + np.diag(1 / weights)
    solved = np.linalg.solve(covariance, observed)
    assert np.allclose(fit.coefficients, powers * (terms.conj().T @ solved))
    gain = weights @ np.abs(observed) ** 2 - np.vdot(observed, solved).real
    assert np.isclose(fit.evidence, gain - np.linalg.slogdet(covariance * weights)[1])


def test_leverage_gives_the_miss_of_an_observation_left_out():
    terms, observed, weights, powers = problem()
    fit = regress(terms, observed, weights, powers, steps=0)
    without = regress(terms, observed, weights * (np.arange(30) != 4), powers, steps=0)
    assert np.isclose(without.residual[4], fit.residual[4] / (1 - fit.leverage[4]))


def test_regression_drops_nearly_all_terms_that_only_fit_noise():
    rng = np.random.default_rng(1)
    terms = complex_normal(rng, 400, 60)
    fit = regress(terms, complex_normal(rng, 400) + terms[:, :3].sum(axis=1), np.ones(400))
    assert fit.powers[:3].all() and np.count_nonzero(fit.powers) <= 9


def test_pursuit_finds_each_row_s_terms_and_fits_them_by_least_squares():
    rng = np.random.default_rng(0)
    terms, noise = complex_normal(rng, 2, 20, 200), rng.uniform(0.5, 2, (2, 200))
    true = [terms[0, [3]].T, terms[1, [5, 11, 12]].T]
    observed = np.array([part.sum(axis=1) for part in true]) + 0.3 * complex_normal(rng, 2, 200)
    fit, leverage, taken = pursue(terms, observed, noise)
    assert taken.tolist() == [1, 3] and np.allclose(leverage.sum(axis=1), taken)
    for row, part in enumerate(true):
        root = noise[row] ** -0.5
        best = np.linalg.lstsq(part * root[:, None], observed[row] * root)[0]
        assert np.allclose(fit[row], part @ best, atol=1e-4)


def test_tuning_finds_a_code_s_delay_and_carrier():
    def code(times):
        return np.exp(-(((times[:, None] - 105 - 10 * np.arange(13)) / 6) ** 4)) @ BARKER_13

    times = np.arange(330)
    window = code(times - 17.5) * np.exp(2j * np.pi * -0.123 * times)
    (delay,), (offset,) = search.tune(window[None], code(np.arange(660) / 2) + 0j)
    assert abs(delay - 17.5) < 0.1 and abs(offset + 0.123) < 1e-4


def test_a_waveform_beyond_the_band_s_edge_is_delayed_exactly():
    def pulse(time):
        return np.exp(-(((time - 40) / 8) ** 2) + 2j * np.pi * 0.55 * time)

    time = np.arange(80)
    (copy,), (slope,) = waveform.sampled(pulse(np.arange(160) / 2), np.array([0.37]))
    assert np.allclose(copy, pulse(time - 0.37), atol=1e-5)
    assert np.allclose(slope, (pulse(time - 0.3701) - pulse(time - 0.3699)) / 2e-4, atol=1e-4)


def test_the_matched_filter_is_a_correlation():
    rng = np.random.default_rng(0)
    samples, template = complex_normal(rng, 5000).astype("c8"), complex_normal(rng, 77)
    direct = np.abs(np.correlate(samples, template / np.linalg.norm(template))) ** 2
    assert np.allclose(search.correlate(samples, template), direct, atol=1e-4)


TIME = np.arange(390)
SHAPES = {
    "tone": (np.exp(0.7j * TIME), 2, 1),
    "chirp": (np.exp(1j * (0.004 * TIME - 1.5) * TIME), 3, 1),
    "curved": (np.exp(1j * np.cumsum(0.5 * np.tan(1.2 * (TIME / 195 - 1)))), None, 1),
    "code": (BARKER_13.repeat(30) * np.exp(-0.4j * TIME), 2, 7),
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_kind_of_pulse_gets_the_simplest_outline_that_fits(name):
    pulse, coefficients, levels = SHAPES[name]
    samples = 10 * np.pad(pulse, 200) + complex_normal(np.random.default_rng(0), 790)
    found = shape.outlines(samples, slice(230, 560))[0]
    assert np.allclose(found.edges[[0, -1]], [199.5, 589.5], atol=0.6)
    assert len(found.levels) == levels and coefficients in (None, len(found.phase))
    assert found.share > 0.9


def test_a_strong_echo_s_tail_is_also_tried_as_no_part_of_the_pulse():
    pulse = np.pad(np.exp(0.9j * np.arange(70)), 100)
    samples = pulse - 0.45 * np.exp(0.9j * 10) * np.roll(pulse, 10)
    ends = [found.edges[-1] for found in shape.outlines(samples, slice(105, 165))]
    assert abs(ends[0] - 179.5) < 1 and abs(ends[-1] - 169.5) < 1


@pytest.mark.parametrize(("decay", "length"), [(15, 50), (25, 50), (np.inf, 100)])
def test_a_tail_that_dies_away_is_no_change_of_gain(decay, length):
    envelope = np.pad(np.r_[np.ones(300), 0.3 * np.exp(-np.arange(length) / decay)], 300)
    found = shape.stepped(envelope * np.exp(0.3j * np.arange(len(envelope))), slice(300, 600))
    assert len(found) == np.isinf(decay)
