"""Operators, constellations and `Block`, against explicit matrices and definitions."""

import dataclasses

import numpy as np
import pytest

from coexist import Block
from coexist.model import constellations, operators
from coexist.paper.scenario import complex_normal
from coexist.support import checks

GRIDS = {
    "odd": np.arange(9) - 4,
    "even": np.arange(8) - 4,
    "shuffled with gaps": np.array([5, -7, 1, 0, 12, -2]),
}
grids = pytest.mark.parametrize("k", GRIDS.values(), ids=GRIDS)


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.mark.parametrize("shape", [(7,), (7, 3), (7, 7)])
def test_channel_maps_equal_the_explicit_matrix(rng, shape):
    channel = complex_normal(rng, *shape)
    matrix = np.diag(channel) if channel.ndim == 1 else channel
    symbols, spectrum = complex_normal(rng, shape[-1]), complex_normal(rng, 7)
    forward = operators.apply_channel(channel, symbols)
    back = operators.channel_adjoint(channel, spectrum)
    np.testing.assert_allclose(forward, matrix @ symbols)
    assert np.vdot(spectrum, forward) == pytest.approx(np.vdot(back, symbols))
    gram = matrix.conj().T @ matrix
    np.testing.assert_allclose(operators.channel_gains(channel) ** 2, np.diag(gram))


def test_measure_is_the_trace_of_equation_11(rng):
    dictionary, lifted = complex_normal(rng, 7, 3), complex_normal(rng, 3, 7)
    probes = [np.outer(row.conj(), unit) for row, unit in zip(dictionary, np.eye(7), strict=True)]
    traces = [np.trace(probe.conj().T @ lifted) for probe in probes]
    np.testing.assert_allclose(operators.measure(dictionary, lifted), traces)


@pytest.mark.parametrize("waveforms", [1, 3])
def test_measure_adjoint_identity(rng, waveforms):
    dictionary, lifted = complex_normal(rng, 7, waveforms), complex_normal(rng, waveforms, 7)
    spectrum = complex_normal(rng, 7)
    assert np.vdot(spectrum, operators.measure(dictionary, lifted)) == pytest.approx(
        np.vdot(operators.measure_adjoint(dictionary, spectrum), lifted)
    )


@grids
def test_lift_is_a_sum_of_atoms(rng, k):
    delays, coefficients = rng.random(2), complex_normal(rng, 2, 3)
    steering = np.exp(2j * np.pi * np.outer(delays, k))
    atoms = [np.outer(c, a.conj()) for c, a in zip(coefficients, steering, strict=True)]
    np.testing.assert_allclose(operators.lift(k, delays, coefficients), sum(atoms))


@grids
def test_whole_sample_delays_are_circular_shifts_in_time(rng, k):
    size, shifts = 32, np.array([3, 30])
    pulses, coefficients = complex_normal(rng, 5, 3), complex_normal(rng, 2, 3)
    codes = np.pad(coefficients @ pulses.T, ((0, 0), (0, size - 5)))
    in_time = sum(np.roll(code, shift) for code, shift in zip(codes, shifts, strict=True))
    dictionary = np.fft.fft(pulses, size, axis=0)[k]
    found = operators.interference(dictionary, k, shifts / size, coefficients)
    np.testing.assert_allclose(found, np.fft.fft(in_time)[k])


def test_a_fractional_delay_moves_a_band_limited_pulse():
    def bump(time):  # periodic, with harmonics up to the fourth
        return (1 + np.cos(2 * np.pi * time)) ** 4

    k, time = GRIDS["odd"], np.arange(9) / 9
    dictionary = np.fft.fft(bump(time))[k, None]
    found = operators.interference(dictionary, k, np.array([0.377]), np.ones((1, 1)))
    np.testing.assert_allclose(found, np.fft.fft(bump(time - 0.377))[k])


@grids
@pytest.mark.parametrize("n_radars", [0, 1, 3])
def test_interference_and_delayed_dictionary_equal_a_loop(rng, k, n_radars):
    dictionary = complex_normal(rng, len(k), 2)
    delays, coefficients = rng.random(n_radars), complex_normal(rng, n_radars, 2)
    expected = np.zeros(len(k), complex)
    for delay, mix in zip(delays, coefficients, strict=True):
        expected += dictionary @ mix * np.exp(-2j * np.pi * k * delay)
    matrix = operators.delayed_dictionary(dictionary, k, delays)
    np.testing.assert_allclose(matrix @ coefficients.ravel(), expected)
    found = operators.interference(dictionary, k, delays, coefficients)
    np.testing.assert_allclose(found, expected)


def test_delays_live_on_a_circle(rng):
    assert operators.wrap(np.array([-1e-20, 1.0, -0.25, 2.5])).tolist() == [0, 0, 0.75, 0.5]
    first, second = rng.uniform(-3, 3, (2, 50))
    turns = np.angle(np.exp(2j * np.pi * (first - second))) / (2 * np.pi)
    np.testing.assert_allclose(operators.delay_difference(first, second), turns)


@pytest.mark.parametrize(
    ("name", "bits", "spacing"),
    [
        ("bpsk", 1, 2),
        ("qpsk", 2, np.sqrt(2)),
        ("8psk", 3, 2 * np.sin(np.pi / 8)),
        ("16qam", 4, 2 / np.sqrt(10)),
        ("64qam", 6, 2 / np.sqrt(42)),
    ],
)
def test_named_constellations_have_unit_energy_and_gray_labels(name, bits, spacing):
    points = constellations.points(name)
    labels = constellations.labels(points)
    assert labels.shape == (2**bits, bits)
    assert np.mean(np.abs(points) ** 2) == pytest.approx(1)
    assert [int("".join(map(str, row)), 2) for row in labels] == list(range(2**bits))
    distances = np.abs(points[:, None] - points)
    assert distances[distances > 0].min() == pytest.approx(spacing)
    first, second = np.nonzero(np.isclose(distances, spacing))
    assert np.all((labels[first] != labels[second]).sum(axis=1) == 1)


def test_qam_signs_follow_the_leading_bit_of_each_half():
    points = constellations.points("64qam")
    labels = constellations.labels(points)
    np.testing.assert_array_equal(labels[:, 0], points.real < 0)
    np.testing.assert_array_equal(labels[:, 3], points.imag < 0)


@pytest.mark.parametrize("count", [100, 70_000])  # the second is decided in pieces
def test_nearest_point_equals_rounding_each_axis(rng, count):
    def rounded(axis):
        return np.clip(2 * np.floor(axis * np.sqrt(42) / 2) + 1, -7, 7) / np.sqrt(42)

    values = complex_normal(rng, count)
    found = constellations.nearest(constellations.points("64qam"), values)
    np.testing.assert_allclose(found, rounded(values.real) + 1j * rounded(values.imag))


def block_with(**change):
    given = {"received": np.ones(6), "channel": np.ones(6), "dictionary": np.eye(6, 2)}
    return Block(**given | {"noise_var": 0.1} | change)


def test_block_defaults():
    block = block_with()
    assert block.subcarriers.tolist() == [-3, -2, -1, 0, 1, 2]
    assert block.fft_bins().tolist() == [3, 4, 5, 0, 1, 2]
    assert block.fft_size == 6
    np.testing.assert_array_equal(block.constellation, constellations.points("qpsk"))


@pytest.mark.parametrize("shape", [(6,), (6, 1), (1, 6)])
@pytest.mark.parametrize("dtype", [np.uint8, np.float32, np.complex64])
def test_block_takes_rows_columns_and_any_precision(shape, dtype):
    values = np.arange(1, 7).astype(dtype).reshape(shape)
    block = Block(
        values, values, values, noise_var=[[0.5]], subcarriers=values, constellation="16-QAM"
    )
    for array in (block.received, block.channel, block.dictionary[:, 0], block.subcarriers):
        assert array.tolist() == [1, 2, 3, 4, 5, 6]
    assert (block.received.dtype, block.subcarriers.dtype) == (np.complex128, np.int64)
    assert (block.noise_var, len(block.constellation)) == (0.5, 16)


def test_block_copies_its_inputs_and_cannot_be_changed():
    received = np.ones(6, complex)
    block = block_with(received=received)
    received[0] = 9
    assert block.received[0] == 1
    for name in ("received", "channel", "dictionary", "constellation", "subcarriers"):
        assert not getattr(block, name).flags.writeable
    with pytest.raises(dataclasses.FrozenInstanceError):
        block.noise_var = 1


@pytest.mark.parametrize("channel", [[2, 0, 2j], [[2, 0, 0], [0, 0, 2j], [0, 0, 0]]])
def test_block_powers_and_erasures(channel):
    block = Block(np.ones(3), channel, noise_var=0, constellation=[1, -3])
    assert block.symbol_energy == pytest.approx(5)
    assert block.signal_power == pytest.approx(5 * 8 / 3)
    assert block.working_noise_var / block.signal_power == pytest.approx(1e-10, abs=0)
    assert block.erased.tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"received": []}, "received is empty"),
        ({"received": np.ones((2, 3))}, r"received must be a vector, got shape \(2, 3\)"),
        ({"received": [1, 1, np.nan]}, r"received contains NaN or infinity at index \[2\]"),
        ({"received": "six"}, "received must be numeric, got 'six'"),
        ({"received": None}, "received must be numeric, got None"),
        ({"received": [[1, 2], [3]]}, "received must be a rectangular array"),
        ({"received": np.ma.masked_equal([1, 2], 2)}, "received has masked entries"),
        ({"received": np.ones(checks.MAX_SUBCARRIERS + 1)}, "received has .* the limit is"),
        ({"received": np.full(6, 1e200)}, "received has a largest magnitude .* change its units"),
        ({"channel": np.full(6, 1e-200)}, "channel has a largest magnitude .* change its units"),
        ({"channel": np.ones(5)}, "channel has 5 rows but received has 6"),
        ({"channel": np.ones((6, 7))}, "channel has M = 7 columns but only N = 6"),
        ({"channel": np.ones((6, 2, 2))}, "channel must have shape"),
        ({"channel": np.zeros(6)}, "channel is zero everywhere"),
        ({"channel": np.full(6, np.inf)}, "channel contains NaN or infinity"),
        ({"channel": np.broadcast_to(1.0, (2**20, 2**20))}, "channel has .* the limit is"),
        ({"dictionary": np.ones((2, 6))}, r"dictionary has 2 rows .* N x K \(transposed\?\)"),
        ({"dictionary": np.eye(6)}, "dictionary has K = 6 .* K must be below N"),
        ({"dictionary": np.zeros((6, 2))}, "dictionary is zero everywhere"),
        ({"noise_var": -1}, "noise_var must not be negative, got -1"),
        ({"noise_var": 1j}, "noise_var must be real"),
        ({"noise_var": [1, 2]}, "noise_var must be one number"),
        ({"constellation": "qspk"}, r"unknown constellation 'qspk' \(did you mean 'qpsk'"),
        ({"constellation": [1]}, "constellation must have 2 to 4096 points, got 1"),
        ({"constellation": [1, -1, 1]}, "constellation has a repeated point"),
        ({"subcarriers": range(5)}, "subcarriers has 5 entries but received has 6"),
        ({"subcarriers": [0, 1, 2, 3, 4, 4]}, "subcarriers must be distinct, but 4 is repeated"),
        ({"subcarriers": np.arange(6) / 2}, "subcarriers must be whole numbers, got 0.5"),
        ({"subcarriers": np.arange(6) * 312_500}, "not frequencies"),
        ({"fft_size": 5}, "fft_size must be a whole number, at least 6, got 5"),
        ({"fft_size": 1e9}, "fft_size is 1000000000; the limit is"),
        ({"fft_size": 8, "subcarriers": [0, 1, 2, 3, 4, 8]}, "do not fit in fft_size = 8"),
    ],
)
def test_block_names_what_is_wrong(change, message):
    with pytest.raises(ValueError, match=message):
        block_with(**change)
