import numpy as np
import pytest
from scipy import special

from coexist.model import constellations
from coexist.model.posterior import symbol_posterior
from coexist.paper.scenario import complex_normal


@pytest.mark.parametrize("points", [*constellations.NAMED, [0, 1, 3j]])
def test_posterior_is_bayes_rule(points):
    rng = np.random.default_rng(0)
    points = constellations.points(points)
    observed, gain = complex_normal(rng, 2, 20)
    noise_var = rng.uniform(0.05, 2, 20)
    belief = symbol_posterior(points, observed, gain, noise_var)

    exact = special.softmax(-(np.abs(observed - np.outer(points, gain)) ** 2) / noise_var, axis=0)
    mean, bits = points @ exact, constellations.labels(points)
    assert np.allclose(belief.probabilities, exact)
    assert np.allclose(belief.mean, mean)
    assert np.allclose(belief.variance, np.sum(exact * np.abs(points[:, None] - mean) ** 2, axis=0))
    assert np.allclose(belief.llr(), np.log(exact.T @ (1 - bits)) - np.log(exact.T @ bits))
    assert np.array_equal(belief.likeliest, exact.argmax(axis=0))


def test_qpsk_llr_is_linear_at_any_snr_and_zero_without_gain():
    observed = np.array([0.3 - 2j, 1 + 1j])
    belief = symbol_posterior(constellations.points("qpsk"), observed, np.array([1, 0]), 1e-10)
    assert np.allclose(belief.llr()[0], np.sqrt(8) * 1e10 * np.array([0.3, -2]))
    assert np.array_equal(belief.llr()[1], [0, 0])
