"""A reading is the paper's receiver in other units, and equivalent readings do decide alike."""

from dataclasses import replace

import numpy as np
import pytest

from coexist import Block, Scenario, receive
from coexist.chapters.readings import Reading, all_readings

pytestmark = pytest.mark.filterwarnings("ignore::coexist.ConvergenceWarning")
SMALL = Scenario(snr_db=18, sir_db=3, n_subcarriers=33, n_waveforms=2, n_radars=1, pulse_length=8)


def test_the_default_reading_is_the_printed_recipe():
    block, truth = SMALL.draw(0)
    ours, printed = (
        Reading().receive(block, truth, "cs-l1"),
        receive(block, "cs-l1", recipe="printed"),
    )
    np.testing.assert_allclose(ours.interference, printed.interference)
    assert printed.interference.any()


def test_noise_in_time_divides_the_printed_weights_by_root_n():
    block, truth = SMALL.draw(1)
    gamma = np.sqrt(block.noise_var * 2 * np.log(2 * 33) / 33)
    expected = receive(block, "cs-an", recipe="calibrated", weights=(gamma * np.sqrt(33), gamma))
    found = Reading(noise="time", solver="exact").receive(block, truth, "cs-an")
    np.testing.assert_allclose(found.interference, expected.interference, atol=1e-3)


def test_a_block_built_in_the_readings_units_gives_the_same_result():
    block, truth = replace(SMALL, rice_ratio=2.0).draw(2)
    channel, points = np.sqrt(5) * block.channel, np.sqrt(2) * block.constellation
    built = Block(
        np.sqrt(10) * block.received,
        channel,
        block.dictionary,
        noise_var=10 * block.noise_var,
        constellation=points,
    )
    expected = receive(built, "known-delays", delays=truth.delays, recipe="printed")
    reading = Reading(channel="unit-scatter", constellation="integer")
    found = reading.receive(block, truth, "known-delays")
    np.testing.assert_allclose(np.sqrt(10) * found.interference, expected.interference)
    np.testing.assert_array_equal(found.bits, expected.bits)


def test_the_sir_in_time_makes_the_radars_n_times_as_strong():
    block, truth = SMALL.draw(3)
    stronger, _ = replace(SMALL, sir_db=3 - 10 * np.log10(33)).draw(3)
    found = Reading(sir="time").receive(block, truth, "direct")
    np.testing.assert_array_equal(found.symbols, receive(stronger, "direct").symbols)


@pytest.mark.parametrize("method", ["cs-an", "cs-l1", "known-delays"])
def test_equivalent_readings_find_the_same_radars(method):
    block, truth = SMALL.draw(4)
    exact = [r for r in all_readings() if r.solver == "exact" and r.constellation == "integer"]
    for reading in exact[::5]:
        one, other = (r.receive(block, truth, method) for r in (reading, reading.simplest(method)))
        np.testing.assert_array_equal(one.symbols, other.symbols)
        np.testing.assert_allclose(one.interference, other.interference, atol=0.02)


def test_an_unknown_choice_is_refused():
    with pytest.raises(ValueError, match="dft"):
        Reading(dft="orthonormal")
