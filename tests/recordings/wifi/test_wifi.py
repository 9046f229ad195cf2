"""The 802.11a/g transmitter and receiver, against the standard's constants and brute force."""

import itertools

import numba
import numpy as np
import pytest
from scipy import signal

from coexist.paper.scenario import complex_normal
from coexist.recordings import simulated
from coexist.recordings.wifi import frames, standard, trellis
from coexist.recordings.wifi.rescue import Ingredients, rescue
from coexist.recordings.wifi.synthesis import rebuild


def encode(bits):
    """The rate-1/2 code from its shift register: taps at delays 0, 2, 3, 5, 6 and 0, 1, 2, 3, 6."""
    past, sent = [0] * 6, []
    for bit in bits:
        register = [bit, *past]
        sent += [sum(register[d] for d in taps) % 2 for taps in ((0, 2, 3, 5, 6), (0, 1, 2, 3, 6))]
        past = register[:6]
    return np.array(sent)


def frame_in_noise(rng, mbps, length, noise=1e-3):
    data = standard.with_checksum(rng.bytes(length - 4))
    samples = np.pad(standard.samples(standard.grid(data, standard.RATES[mbps], 93)), 500)
    return samples + np.sqrt(noise) * complex_normal(rng, len(samples)), data


def test_the_pilots_follow_the_standard_s_sequence():
    opening = [1, 1, 1, 1, -1, -1, -1, 1, -1, -1, -1, -1, 1, 1, -1, 1]
    assert standard.known(18)[2:, standard.PILOTS[0]].real.tolist() == opening


def test_the_header_of_100_bytes_at_36_mbps_is_the_standard_s_example():
    bits = standard.header_bits(standard.RATES[36], 100)
    assert "".join(map(str, bits)) == "101100010011000000000000"
    assert standard.read_header(bits) == (standard.RATES[36], 100)
    bits[7] ^= 1
    assert standard.read_header(bits) is None


# IEEE 802.11a-1999, Annex G: the opening of its message (Table G.1), and the first data symbol's
# interleaved bits (Table G.21), at 36 Mb/s. Its scrambler starts from 1011101, so sends 0110110.
EXAMPLE = bytes.fromhex("0402002e006008cd37a60020d6013cf1006008ad3baf0000")
EXAMPLE_SEED = 0b0110110
EXAMPLE_BITS = np.unpackbits(
    np.frombuffer(bytes.fromhex("77f0efc47300bf11109a1d126e38f5691b6b9843000db36d"), np.uint8)
)


def test_the_first_data_symbol_is_that_of_the_standard_s_example():
    levels = np.array([-3, -1, 3, 1])[EXAMPLE_BITS.reshape(-1, 2) @ [2, 1]] / np.sqrt(10)
    cells = standard.grid(EXAMPLE + bytes(76), standard.RATES[36], EXAMPLE_SEED)
    assert np.allclose(cells[standard.FIRST_DATA_ROW, standard.DATA], levels.view(complex))


def test_the_standard_s_example_is_decoded_to_its_message():
    ratios = standard.RATES[36].depuncture(1.0 - 2 * EXAMPLE_BITS[None])
    bits = trellis.viterbi(ratios, 144) ^ standard.scrambler(EXAMPLE_SEED)[:144]
    # The symbol stops short of the tail, so its last bits are in doubt.
    assert np.packbits(bits[16:112], bitorder="little").tobytes() == EXAMPLE[:12]


def test_the_decoder_compiles_where_numba_has_no_place_for_its_cache():
    homeless = eval("lambda x: x + 1")  # with no file, as with no folder, numba finds no place
    with pytest.raises(RuntimeError, match="no locator"):
        numba.njit(cache=True)(homeless)
    assert trellis._compiled(homeless)(1) == 2


def test_the_modulator_sends_the_shift_register_s_bits():
    bits = np.random.default_rng(0).integers(2, size=24)
    sent = (standard.HEADER_RATE.modulate(bits)[0].real > 0).astype(int)
    k = np.arange(48)
    assert np.array_equal(sent[3 * (k % 16) + k // 16], encode(bits))


@pytest.mark.parametrize("seed", range(5))
def test_viterbi_finds_the_best_of_all_messages(seed):
    ratios = np.random.default_rng(seed).standard_normal(28).astype(np.float32)
    messages = [[*bits, *[0] * 6] for bits in itertools.product((0, 1), repeat=8)]
    best = max(messages, key=lambda bits: (1 - 2 * encode(bits)) @ ratios)
    assert trellis.viterbi(ratios, 14).tolist() == best


def test_extrinsic_ratios_are_those_of_a_search_over_all_paths():
    ratios = np.random.default_rng(0).standard_normal(14).astype(np.float32)
    words = np.array([encode(bits)[12:] for bits in itertools.product((0, 1), repeat=13)])
    scores = (1 - 2 * words) @ ratios / 2
    best = [scores[bit == 0].max() - scores[bit == 1].max() for bit in words.T]
    assert np.allclose(trellis.extrinsic(ratios), best - ratios, atol=1e-5)


@pytest.mark.parametrize("mbps", standard.RATES)
def test_every_rate_is_read_through_echoes_and_a_carrier_offset(mbps):
    samples, sent = simulated.wifi_traffic(np.random.default_rng(mbps), 1.5e-3, mbps=mbps)
    found = frames.receive(samples)
    assert [frame.data for frame in found] == [packet.data for packet in sent]
    assert all(abs(f.start - p.span.start) <= 1 for f, p in zip(found, sent, strict=True))
    assert {frame.header[0].mbps for frame in found} == {mbps}


@pytest.mark.parametrize("ppm", [-40, 40])
def test_a_long_frame_is_read_with_the_clocks_as_far_apart_as_allowed(ppm):
    samples, data = frame_in_noise(np.random.default_rng(0), 24, 2000)
    samples = np.resize(np.r_[samples, samples[:500].repeat(30)], 25_000)
    samples = signal.resample(samples, 25_000 + ppm // 40)
    samples *= np.exp(2j * np.pi * ppm * 1e-6 * 5.8e9 / 20e6 * np.arange(len(samples)))
    assert [frame.data for frame in frames.receive(samples) if frame.data] == [data]


def test_a_frame_with_a_wrong_checksum_gives_no_data():
    body = standard.with_checksum(bytes(60))[:-1] + b"\x00"
    samples = np.pad(standard.samples(standard.grid(body, standard.RATES[12], 5)), 300)
    (frame,) = frames.receive(samples)
    assert frame.header == (standard.RATES[12], 64) and frame.data is None


def test_a_frame_whose_second_header_is_turned_is_counted_as_later():
    cells = standard.grid(np.random.default_rng(0).bytes(60), standard.RATES[6], 5)
    cells[3:5, standard.DATA] *= 1j
    (frame,) = frames.receive(np.pad(standard.samples(cells), 300))
    assert frame.foreign == "later" and frame.data is None


def test_a_rebuilt_packet_leaves_only_the_noise():
    samples, sent = simulated.wifi_traffic(np.random.default_rng(1), 3e-4, snr_db=35)
    frame, link = frames.receive(samples)[1], np.zeros_like(samples)
    middle = slice(sent[1].span.start + 500, sent[1].span.start + 900)
    rebuild(samples, frame, middle, link)
    assert np.mean(np.abs(samples - link)[middle] ** 2) < 3 * 10**-3.5


@pytest.mark.parametrize("missing", [0, 200])
def test_an_acknowledgement_right_after_a_stronger_frame_is_read_without_its_short_training(
    missing,
):
    rng = np.random.default_rng(0)
    (loud, first), (faint, second) = frame_in_noise(rng, 24, 100), frame_in_noise(rng, 12, 14)
    faint *= np.exp(2j * np.pi * 0.002 * np.arange(len(faint)))
    samples = np.r_[3.6 * loud[:-490], faint[500 + missing :]]
    assert [frame.data for frame in frames.receive(samples)] == [first, second]


def test_a_header_that_a_tone_on_a_pilot_has_turned_is_not_a_later_standard():
    cells = standard.grid(standard.with_checksum(bytes(60)), standard.RATES[24], 5)
    cells[standard.HEADER_ROW, standard.PILOTS[0]] += 30j
    (frame,) = frames.receive(np.pad(standard.samples(cells), 300))
    assert not frame.foreign


@pytest.mark.parametrize("length", [200, 2000])
def test_rescue_reads_a_frame_from_which_too_little_of_its_pulses_was_subtracted(length):
    samples, data = frame_in_noise(np.random.default_rng(0), 54, length)
    shape = np.exp(1j * np.pi * 0.002 * np.arange(-150, 150) ** 2)
    firsts = range(1000, len(samples) - 900, 1700)
    for first in firsts:
        samples[first : first + 300] += 0.5j * shape
    (frame,) = frames.detect(samples)
    assert not frames.decode(samples, frame)
    rescue(samples, frame, [Ingredients(first, 10 * shape[:, None]) for first in firsts])
    assert frame.data == data
