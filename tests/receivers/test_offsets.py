"""Radars off the carrier, and what the default receiver says of blocks that it gets wrong."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from coexist import Block, Scenario, receive
from coexist.experiments.chirps import chirp_family, pulse_spectrum
from coexist.experiments.impairments import WIFI_SUBCARRIERS, ImpairedScenario
from coexist.model import constellations
from coexist.paper.scenario import complex_normal
from coexist.receivers import soft
from coexist.receivers._offsets import Shifter

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def spectra(chips, subcarriers, size, offset=0.0):
    """The spectra of codes, one a column, summed term by term at any frequency."""
    phases = np.outer(subcarriers - offset, np.arange(len(chips))) / size
    return np.exp(-2j * np.pi * phases) @ chips


def off_carrier(seed, offsets, **setting):
    """Return a block whose radars each have their own offset, its symbols, and its codes."""
    block, truth = Scenario(n_radars=0, **setting).draw(seed)
    rng, k, size = np.random.default_rng([seed, 1]), block.subcarriers, block.fft_size
    chips = complex_normal(rng, size // 4, 5) / np.sqrt(size // 4)
    radars = sum(
        spectra(chips, k, size, offset) @ complex_normal(rng, 5) * np.exp(-2j * np.pi * k * delay)
        for offset, delay in zip(offsets, np.sort(rng.uniform(0.1, 0.7, len(offsets))), strict=True)
    )
    radars *= np.sqrt(10**0.5 / np.mean(np.abs(radars) ** 2))
    block = replace(block, received=block.received + radars, dictionary=spectra(chips, k, size))
    return block, truth.symbols, chips


@pytest.mark.parametrize("offset", [0.4, -2.7])
@pytest.mark.parametrize(("size", "used"), [(129, np.arange(-64, 65)), (64, WIFI_SUBCARRIERS)])
def test_a_dictionary_is_shifted_between_its_values_and_past_its_edges(size, used, offset):
    pulses = chirp_family(3, size // 4).T

    def exact(offset):
        return np.array([pulse_spectrum(p, used, size, carrier_offset=offset) for p in pulses])

    shifter = Shifter(exact(0), np.array(used))
    at = shifter(offset + np.array([0, -1e-4, 1e-4]))
    error = at[0] * np.exp(2j * np.pi * offset * shifter.centre) - exact(offset)
    assert np.linalg.norm(error) < 0.01 * np.linalg.norm(at[0])
    slopes = (at[2] - at[1]) / 2e-4
    assert np.linalg.norm(shifter.slopes(at[0]) - slopes) < 0.05 * np.linalg.norm(slopes)


@pytest.mark.parametrize(
    "setting",
    [{}, {"constellation": "16qam", "snr_db": 24}, {"n_subcarriers": 256}, {"n_users": 48}],
    ids=["paper", "16qam", "wide", "cdma"],
)
def test_each_radar_gets_its_own_offset(setting):
    wrong = []
    for seed, offsets in enumerate([(2.6, -1.3), (-0.7, 2.2), (-3.0, 5.5)]):
        block, symbols, chips = off_carrier(seed, offsets, **setting)
        got, k = receive(block), block.subcarriers
        wrong.append(np.mean(got.symbols != symbols))
        assert (got.method, got.alarm) == ("soft", False)
        np.testing.assert_allclose(got.offsets, offsets, atol=0.15)
        rebuilt = sum(
            spectra(chips, k, block.fft_size, f) @ h * np.exp(-2j * np.pi * k * delay)
            for f, h, delay in zip(got.offsets, got.coefficients, got.delays, strict=True)
        )
        assert np.linalg.norm(rebuilt - got.interference) < 0.02 * np.linalg.norm(rebuilt)
    assert np.mean(wrong) < 0.006


def test_offsets_depend_on_neither_units_nor_the_order_of_the_rows():
    block, _, _ = off_carrier(0, (2.6, -1.3))
    order = np.random.default_rng(0).permutation(129)
    other = Block(
        1e-6 * block.received[order],
        1e-6 * block.channel[order],
        block.dictionary[order] * np.logspace(-3, 3, 5),
        noise_var=1e-12 * block.noise_var,
        subcarriers=block.subcarriers[order],
    )
    np.testing.assert_allclose(receive(other).offsets, receive(block).offsets, atol=1e-5)


@pytest.mark.parametrize("shape", ["flat", "one subcarrier", "noise", "comb", "tiny"])
def test_a_dictionary_that_is_no_short_pulse_does_no_harm(shape):
    rng = np.random.default_rng(0)
    k = {"comb": 4 * np.arange(-16, 16), "tiny": np.arange(-1, 2)}.get(shape, np.arange(-16, 16))
    special_ones = {"flat": np.ones((32, 1)), "one subcarrier": np.eye(32, 2)}
    dictionary = special_ones.get(shape, complex_normal(rng, len(k), 2))
    received = complex_normal(rng, len(k)) + 5 * dictionary[:, 0]
    block = Block(
        received, np.ones(len(k)), dictionary, noise_var=0.01, subcarriers=k, fft_size=128
    )
    got = soft.explain(block, attempts=soft.ATTEMPTS[:2], max_offset=8).reception
    assert np.isfinite(got.llr).all() and np.isfinite(got.offsets).all()


def test_blocks_lost_to_echoes_ring_the_alarm_and_have_weak_likelihood_ratios():
    alarms, wrong, expected = [], 0, 0
    for block, truth in map(ImpairedScenario(echoes=6).draw, range(8)):
        got = receive(block, "auto")
        np.testing.assert_array_equal(got.llr < 0, got.bits)
        sent = constellations.nearest_index(block.constellation, truth.symbols)
        wrong += np.sum(got.bits != constellations.labels(block.constellation)[sent])
        expected += special.expit(-np.abs(got.llr)).sum()
        alarms += [got.alarm] * bool(np.mean(got.symbols != truth.symbols) > 0.05)
    assert len(alarms) >= 3 and np.mean(alarms) > 0.75  # it misses about one in ten
    assert wrong / expected < 2
