"""The messages of expectation propagation, against what they stand for."""

import numpy as np
from numpy.testing import assert_allclose

from coexist.model._propagation import Gaussian, leave_one_out, send_back
from coexist.paper.scenario import complex_normal


def test_an_observation_is_what_a_fit_without_its_entry_leaves():
    rng = np.random.default_rng(0)
    terms, received, noise = complex_normal(rng, 12, 3), complex_normal(rng, 12), 0.1
    sent = Gaussian(complex_normal(rng, 12), rng.random(12))

    def fit(weights):
        covariance = np.linalg.inv(terms.conj().T * weights @ terms + np.eye(3))
        return terms @ covariance @ terms.conj().T

    weights, rest = 1 / (noise + sent.variance), received - sent.mean
    hat = fit(weights) * weights
    grid = [part.reshape(3, 4) for part in (*sent, rest - hat @ rest, hat.diagonal().real)]
    seen = leave_one_out(Gaussian(*grid[:2]), *grid[2:], noise)
    for n in range(12):
        others = weights * (np.arange(12) != n)
        assert_allclose(seen.mean.flat[n], received[n] - fit(others)[n] @ (others * rest))
        assert_allclose(seen.variance.flat[n], noise + fit(others)[n, n].real)


def test_the_message_times_the_observation_is_the_posterior():
    rng = np.random.default_rng(1)
    seen = Gaussian(complex_normal(rng, 2, 5), 1 + rng.random((2, 5)))
    soft, width = complex_normal(rng, 2, 5), rng.uniform(0.1, 0.9, (2, 5))
    sent = send_back(seen, soft, width)
    variance = 1 / (1 / sent.variance + 1 / seen.variance)
    assert_allclose(variance, width * seen.variance)
    assert_allclose(variance * (sent.mean / sent.variance + seen.mean / seen.variance), soft)


def test_a_wide_posterior_is_capped_and_a_step_goes_part_of_the_way():
    seen, soft, width = Gaussian(np.ones(1), np.full(1, 3.0)), np.zeros(1), np.full(1, 2.0)
    assert_allclose(send_back(seen, soft, width, widest=5 / (5 + 3)).variance, 5)
    last = Gaussian(np.full(1, 3.0), np.full(1, 7.0))
    assert_allclose(send_back(seen, soft, width, widest=0.5, last=last, step=0.25), [[2], [6]])
