"""The same block, written down in another way, gets the same decisions from every receiver."""

from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from coexist import Block, Scenario, receive
from coexist.receivers.methods import METHODS, NEED_DICTIONARY

pytestmark = [
    pytest.mark.filterwarnings("error::RuntimeWarning"),
    pytest.mark.filterwarnings("ignore::coexist.ConvergenceWarning"),
    pytest.mark.filterwarnings("ignore::coexist.model.reception.NoiseWarning"),
]
every_method = pytest.mark.parametrize("method", METHODS)
dictionary_methods = pytest.mark.parametrize("method", NEED_DICTIONARY)
DIAGONAL_ONLY = ("blind",)

# Enough to catch a receiver that depends on units; raise it for a longer search.
EXAMPLES = 8
seeded = settings(max_examples=EXAMPLES, derandomize=True, deadline=None, database=None)
seeds = st.integers(0, 9999)
scenarios = st.builds(
    Scenario,
    n_subcarriers=st.integers(32, 65),
    n_radars=st.sampled_from([1, 2, 0]),
    n_waveforms=st.sampled_from([2, 1, 3]),
    n_users=st.sampled_from([None, None, None, 12]),
    snr_db=st.sampled_from([15, 10, 25]),
    sir_db=st.sampled_from([-5, 5, -15]),
    constellation=st.sampled_from(["qpsk", "qpsk", "bpsk", "16qam"]),
    pulse_length=st.just(8),
)
# A radar so strong that CS-L1 spreads it over many grid points, which makes its refit singular.
CROWDED = Scenario(
    n_subcarriers=48, n_radars=1, snr_db=30, sir_db=-30, rice_ratio=0, pulse_length=16
)


def draw(method, scenario, seed):
    """Return a block, and a function that receives it with some of its parts changed."""
    if method in DIAGONAL_ONLY:
        scenario = replace(scenario, n_users=None)
    block, truth = scenario.draw(seed)
    options = {"delays": truth.delays} if method == "known-delays" else {}
    return block, lambda **changes: receive(replace(block, **changes), method, **options)


def assert_finite(reception):
    for name, value in asdict(reception).items():
        assert value is None or name == "method" or np.isfinite(value).all(), name


@every_method
@seeded
@given(scenario=scenarios, seed=seeds)
def test_units(method, scenario, seed):
    block, run = draw(method, scenario, seed)
    expected = run().bits
    for unit in (1e-7, 3e4):
        scaled = run(
            received=unit * block.received,
            channel=unit * block.channel,
            noise_var=unit**2 * block.noise_var,
        )
        np.testing.assert_array_equal(scaled.bits, expected)


@every_method
@seeded
@given(scenario=scenarios, seed=seeds, scale=st.sampled_from([np.sqrt(2), 1e-3, 700.0]))
def test_scale_of_the_constellation(method, scenario, seed, scale):
    block, run = draw(method, scenario, seed)
    scaled = run(constellation=scale * block.constellation, channel=block.channel / scale)
    np.testing.assert_array_equal(scaled.bits, run().bits)


@dictionary_methods
@seeded
@given(scenario=scenarios, seed=seeds)
def test_scale_of_dictionary_columns(method, scenario, seed):
    block, run = draw(method, scenario, seed)
    scales = np.random.default_rng(seed).permutation([1e-7, 3e4, -2j])[: scenario.n_waveforms]
    np.testing.assert_array_equal(run(dictionary=block.dictionary * scales).bits, run().bits)


@dictionary_methods
@seeded
@given(scenario=scenarios, seed=seeds, place=st.integers(0, 1), scale=st.sampled_from([1, -0.3j]))
def test_repeated_column(method, scenario, seed, place, scale):
    block, run = draw(method, scenario, seed)
    dictionary = np.insert(block.dictionary, place, scale * block.dictionary[:, -1], axis=1)
    repeated = run(dictionary=dictionary)
    np.testing.assert_array_equal(repeated.bits, run().bits)
    # The coefficients refer to the dictionary as given.
    ramps = np.exp(-2j * np.pi * np.outer(block.subcarriers, repeated.delays))
    rebuilt = np.sum(dictionary @ repeated.coefficients.T * ramps, axis=1)
    np.testing.assert_allclose(rebuilt, repeated.interference, atol=1e-8)


@every_method
@seeded
@given(scenario=scenarios, seed=seeds)
@example(scenario=CROWDED, seed=104)
def test_order_of_subcarriers(method, scenario, seed):
    block, run = draw(method, scenario, seed)
    order = np.random.default_rng(seed).permutation(len(block.received))
    names = ("received", "channel", "dictionary", "subcarriers")
    shuffled = run(**{name: getattr(block, name)[order] for name in names})
    expected = run().bits
    np.testing.assert_array_equal(
        shuffled.bits, expected[order] if block.channel.ndim == 1 else expected
    )


@every_method
@seeded
@given(scenario=scenarios, seed=seeds)
def test_column_vectors_and_capitals_are_accepted_and_left_unchanged(method, scenario, seed):
    block, run = draw(method, scenario, seed)
    size = len(block.received)
    arrays = {
        "received": block.received.reshape(size, 1).copy(),
        "channel": block.channel.reshape(size, -1).copy(),
        "dictionary": np.array(block.dictionary, order="F"),
        "subcarriers": block.subcarriers.reshape(size, 1).astype(float),
        "noise_var": np.full((1, 1), block.noise_var),
    }
    before = {name: array.copy() for name, array in arrays.items()}
    found = run(**arrays, constellation=scenario.constellation.upper())
    np.testing.assert_array_equal(found.symbols, run().symbols)
    for name, array in arrays.items():
        np.testing.assert_array_equal(array, before[name], strict=True)
        assert array.flags.writeable


@every_method
@seeded
@given(scenario=scenarios, seed=seeds, dead=st.sets(st.integers(0, 11), min_size=1, max_size=4))
def test_zero_gain_is_an_erasure(method, scenario, seed, dead):
    block, run = draw(method, scenario, seed)
    channel = block.channel.copy()
    channel[..., sorted(dead)] = 0
    reception = run(channel=channel)
    assert_finite(reception)
    assert set(np.flatnonzero(reception.erased)) == dead
    if reception.llr is not None:
        np.testing.assert_allclose(reception.llr[reception.erased], 0, atol=1e-9)


def clean_block(size, waveforms=2, points="qpsk", noise_var=1e-4, users=None, **layout):
    """Return a block with no radar and no noise, and the symbols that it carries."""
    rng = np.random.default_rng(size)
    channel = np.exp(2j * np.pi * rng.random(size))
    if users:
        channel = np.fft.fft(np.eye(size), norm="ortho")[:, :users] * channel[:, None]
    dictionary = rng.normal(size=(size, waveforms)) + 1j * rng.normal(size=(size, waveforms))
    block = Block(np.ones(size), channel, dictionary, noise_var=noise_var, constellation=points)
    symbols = rng.choice(block.constellation, users or size)
    received = channel @ symbols if users else channel * symbols
    return replace(block, received=received, **layout), symbols


ODD_BLOCKS = {
    "two subcarriers": lambda: clean_block(2, 1),
    "three subcarriers": lambda: clean_block(3, 2),
    "K just below N": lambda: clean_block(8, 7),
    "BPSK with one waveform": lambda: clean_block(16, 1, "bpsk"),
    "on-off keying": lambda: clean_block(16, points=[0, 1]),
    "three points": lambda: clean_block(16, points=[3, -1 + 2j, -2j]),
    "no noise": lambda: clean_block(16, noise_var=0),
    "gaps": lambda: clean_block(12, subcarriers=np.r_[-20:-14, 3:30:5], fft_size=64),
    "every other subcarrier": lambda: clean_block(16, subcarriers=np.r_[0:32:2], fft_size=32),
    "CDMA": lambda: clean_block(16, users=5),
    "fully loaded CDMA": lambda: clean_block(8, users=8, noise_var=0),
}


@every_method
@pytest.mark.parametrize("case", ODD_BLOCKS)
def test_odd_blocks_without_radar_are_decoded(method, case):
    block, symbols = ODD_BLOCKS[case]()
    options = {"delays": [0.3]} if method == "known-delays" else {}
    if block.channel.ndim == 2 and method in DIAGONAL_ONLY:
        with pytest.raises(ValueError, match="diagonal"):
            receive(block, method)
        return
    reception = receive(block, method, **options)
    assert_finite(reception)
    np.testing.assert_array_equal(reception.symbols, symbols)


@every_method
@pytest.mark.parametrize("noise_var", [0, 0.1])
def test_silence_gives_finite_results(method, noise_var):
    block, _ = clean_block(16, noise_var=noise_var)
    options = {"delays": [0.3]} if method == "known-delays" else {}
    reception = receive(replace(block, received=np.zeros(16)), method, **options)
    assert_finite(reception)
    assert np.isin(reception.symbols, block.constellation).all()
