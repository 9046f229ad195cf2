"""The continuous-time model against closed forms and adaptive quadrature."""

import numpy as np
import pytest
from scipy import integrate, special

from coexist.model import continuous, operators
from coexist.paper.scenario import complex_normal

ROLL_OFFS = [0.0, 0.01, 0.25, 1.0]


def draw(size, radars=2, seed=0):
    rng = np.random.default_rng(seed)
    delays = rng.uniform(0.1, 0.7, radars)
    return complex_normal(rng, size), complex_normal(rng, radars, size), delays


def centred(size):
    return np.arange(size) - size // 2


def codes_of(data, radars):
    size = len(data)
    forward = np.exp(-2j * np.pi * np.outer(centred(size), np.arange(size)) / size)
    return np.linalg.solve(forward, np.vstack([data, radars]).T).T


@pytest.mark.parametrize("beta", ROLL_OFFS)
def test_pulses_equal_the_textbook_quotients(beta):
    t = np.linspace(-9.123, 9.3, 200)
    top = np.sin(np.pi * t * (1 - beta)) + 4 * beta * t * np.cos(np.pi * t * (1 + beta))
    root = top / (np.pi * t * (1 - (4 * beta * t) ** 2))
    raised = np.sinc(t) * np.cos(np.pi * beta * t) / (1 - (2 * beta * t) ** 2)
    np.testing.assert_allclose(continuous.pulse(t, beta), root, atol=1e-12)
    np.testing.assert_allclose(continuous.correlation(t, beta), raised, atol=1e-12)


@pytest.mark.parametrize("beta", [0.0, 0.2, 1.0])
@pytest.mark.parametrize("time", [0.0, 0.25, 0.5, 1.25, 2.5, 3.0])  # the quotients' 0 / 0 too
def test_pulses_are_inverse_transforms_of_the_spectrum(beta, time):
    def inverse(power):
        def integrand(f):
            return 2 * continuous.pulse_spectrum(f, beta) ** power * np.cos(2 * np.pi * f * time)

        return integrate.quad(integrand, 0, (1 + beta) / 2, points=[(1 - beta) / 2])[0]

    assert continuous.pulse(time, beta) == pytest.approx(inverse(0.5), abs=1e-9)
    assert continuous.correlation(time, beta) == pytest.approx(inverse(1), abs=1e-9)


@pytest.mark.parametrize("beta", ROLL_OFFS)
def test_sampling_the_matched_filter_returns_the_code(beta):
    code = draw(7)[0]
    samples = continuous.waveform(np.arange(-2, 9), code, beta, continuous.correlation)
    np.testing.assert_allclose(samples, np.pad(code, 2), atol=1e-14)


def test_matched_filter_turns_the_waveform_into_equation_6():
    code, time = draw(5)[0], np.arange(-400, 400, 0.25)
    projected = 0.25 * continuous.waveform(time, code, 0.3) @ continuous.pulse(time - 1.7, 0.3)
    assert projected == pytest.approx(continuous.waveform(1.7, code, 0.3, continuous.correlation))


@pytest.mark.parametrize("size", [1, 4, 5])
@pytest.mark.parametrize("beta", [0.0, 0.2, 1.0])
def test_received_spectrum_equals_adaptive_quadrature(size, beta):
    data, radars, delays = draw(size)
    codes, shifts = codes_of(data, radars), size * np.r_[0, delays]

    def integrand(t):
        filtered = codes * continuous.correlation(t - shifts[:, None] - np.arange(size), beta)
        return filtered.sum() * np.exp(-2j * np.pi * centred(size) * t / size)

    window = 0.1 * size - 2.3, 0.7 * size + size - 1 + 2.3
    found = continuous.received_spectrum(
        data, radars, delays, roll_off=beta, margin=2.3, delay_range=(0.1, 0.7)
    )
    np.testing.assert_allclose(found, integrate.quad_vec(integrand, *window)[0], atol=1e-11)


@pytest.mark.parametrize("size", [64, 65])
def test_defaults_equal_the_closed_form_in_sine_integrals(size):
    data, radars, delays = draw(size)
    f = centred(size)[:, None] / size
    centres = (size * np.r_[0, delays][:, None] + np.arange(size)).ravel()

    def cin(x):
        x = np.maximum(np.abs(x), 1e-300)
        return np.euler_gamma + np.log(x) - special.sici(x)[1]

    def primitive(t):
        up, down = np.pi * (1 + 2 * f) * t, np.pi * (1 - 2 * f) * t
        real = special.sici(up)[0] + special.sici(down)[0]
        return (real - 1j * (cin(up) - cin(down))) / (2 * np.pi)

    start, stop = size * delays.min() - 2 * size, size * delays.max() + 3 * size - 1
    each = (primitive(stop - centres) - primitive(start - centres)) * np.exp(
        -2j * np.pi * f * centres
    )
    np.testing.assert_allclose(
        continuous.received_spectrum(data, radars, delays),
        each @ codes_of(data, radars).ravel(),
        atol=1e-11,
    )


@pytest.mark.parametrize("size", [8, 9])
@pytest.mark.parametrize("n_radars", [0, 2])
@pytest.mark.parametrize("beta", [1 / 9, 0.5])
def test_a_long_window_gives_equation_10_times_the_pulse_spectrum(size, n_radars, beta):
    data, radars, delays = draw(size, n_radars)
    model = data + (radars * operators.phase_ramps(centred(size), delays).T).sum(axis=0)
    found = continuous.received_spectrum(data, radars, delays, roll_off=beta, margin=3000)
    gain = continuous.pulse_spectrum(centred(size) / size, beta)
    np.testing.assert_allclose(found, gain * model, atol=1e-5)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"roll_off": -0.1}, "roll_off must be from 0 to 1, got -0.1"),
        ({"roll_off": 1.5}, "roll_off must be from 0 to 1"),
        ({"margin": 0}, "margin must be at least 1"),
        ({"margin": 1e12}, "the limit is"),
        ({"delay_range": (0.7, 0.1)}, r"delay_range must be \(low, high\)"),
        ({"delays": [0.1]}, r"radars must have .* \(1, 5\), got \(2, 5\)"),
        ({"data": [np.nan] * 5}, "data contains NaN"),
    ],
)
def test_bad_input_is_named(change, message):
    arguments = dict(zip(("data", "radars", "delays"), draw(5), strict=True))
    with pytest.raises(ValueError, match=message):
        continuous.received_spectrum(**arguments | change)


def test_a_huge_table_of_pulses_is_refused():
    with pytest.raises(ValueError, match="limit on their product"):
        continuous.waveform(np.zeros(10_000), np.ones(10_000), 0.1)
