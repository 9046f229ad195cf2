"""What `receive` adds to every method's answer: its name, and a warning about `noise_var`."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Block, Scenario, receive
from coexist.model.reception import NoiseWarning
from coexist.paper.scenario import complex_normal
from coexist.receivers.methods import METHODS

pytestmark = pytest.mark.filterwarnings("error::coexist.model.reception.NoiseWarning")
SMALL = Scenario(n_subcarriers=64, pulse_length=12, n_radars=1, snr_db=20)


@pytest.mark.parametrize("method", [name for name in METHODS if name != "auto"])
def test_a_named_method_gives_its_name_and_warns_of_a_noise_power_in_db(method):
    block, truth = SMALL.draw(0)
    options = {"delays": truth.delays} if method == "known-delays" else {}
    reception = receive(block, method.upper(), **options)
    assert (reception.method, reception.alarm) == (method, False)
    with pytest.warns(NoiseWarning, match="not in dB"):
        receive(replace(block, noise_var=20), method, **options)


def test_a_strong_radar_does_not_hide_an_overstated_noise():
    block, _ = replace(SMALL, sir_db=-25).draw(0)
    with pytest.warns(NoiseWarning):
        receive(replace(block, noise_var=1))


@pytest.mark.parametrize("size", [2, 8, 64])
@pytest.mark.parametrize("noise_var", [1e-3, 0.1, 10])
def test_the_true_noise_power_gives_no_warning_even_if_the_points_are_dense(size, noise_var):
    rng = np.random.default_rng(0)
    points = np.add.outer(np.arange(-15.5, 16), 1j * np.arange(-15.5, 16)).ravel() / 13
    for _ in range(20):
        received = rng.choice(points, size) + noise_var**0.5 * complex_normal(rng, size)
        receive(Block(received, np.ones(size), noise_var=noise_var, constellation=points), "direct")
