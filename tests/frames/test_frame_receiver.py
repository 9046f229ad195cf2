"""The frame receiver, against closed forms and on signals built here without its own code."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from coexist import Frame, FrameScenario, receive_frame
from coexist.experiments.sweep import Method
from coexist.frames import baselines
from coexist.frames._channel import Axis, Channel
from coexist.model import constellations
from coexist.model.reception import NoiseWarning
from coexist.paper.scenario import complex_normal

WIFI = {
    "size": 64,
    "prefixes": [32, 0] + [16] * 14,
    "numbers": np.r_[-26:0, 1:27],
    "known": lambda block, k: (block < 2) | np.isin(np.abs(k), [7, 21]),
}
LTE = {
    "size": 128,
    "prefixes": ([10] + [9] * 6) * 2,
    "numbers": np.r_[-36:0, 1:37],
    "known": lambda block, k: ((block % 7 == 0) & (k % 6 == 0)) | ((block % 7 == 4) & (k % 6 == 3)),
}
WHOLE_BLOCKS = {
    "size": 128,
    "prefixes": [16] * 14,
    "numbers": np.r_[-60:0, 1:61],
    "known": lambda block, k: (block % 4 == 1) & (k < 99),
}


def link(rng, size, prefixes, numbers, known, constellation="qpsk"):
    """Send a frame through three steady taps. All its pilots are 1, so they add up to peaks."""
    is_pilot = known(np.arange(len(prefixes))[:, None], numbers)
    data = rng.choice(constellations.points(constellation), is_pilot.shape)
    sent = np.where(is_pilot, 1, data)
    blocks = [
        np.exp(2j * np.pi * np.outer(np.arange(-prefix, size), numbers) / size) @ row / size**0.5
        for prefix, row in zip(prefixes, sent, strict=True)
    ]
    taps = np.array([0.9, 0.3j, -0.2])
    samples = np.convolve(np.concatenate(blocks), taps)[:-2]
    samples += 10 ** (-27 / 20) * complex_normal(rng, len(samples))
    frame = Frame(samples, 1.0 * is_pilot, size, prefixes, numbers, constellation)
    return frame, sent, np.fft.fft(taps, size)[numbers]


def chirps(rng, length, starts):
    """Return smooth chirps 20 dB up, written out at each fractional time, and their gains."""
    gains = np.exp(2j * np.pi * rng.random(len(starts)))
    t = np.arange(length) - starts[:, None]
    return 10 * gains @ np.exp(-((t / 20) ** 4) + 0.04j * t**2), gains


@pytest.mark.parametrize("layout", [WIFI, LTE, WHOLE_BLOCKS], ids=["wifi", "lte", "blocks"])
def test_any_pattern_of_pilots_gives_the_symbols_the_channel_and_the_radar(layout):
    rng = np.random.default_rng(0)
    clean, sent, channel = link(rng, **layout, constellation="16qam")
    starts = np.arange(70, len(clean.samples) - 50, 171.3)
    radar, gains = chirps(rng, len(clean.samples), starts)
    found = receive_frame(replace(clean, samples=clean.samples + radar))

    assert np.mean(found.symbols != sent) < 0.002 and not found.alarm
    assert np.mean(np.abs(found.channel - channel) ** 2) < 1e-3
    assert np.mean(np.abs(found.interference - radar) ** 2) < 2e-3
    assert 0.5 < found.noise_var / 10**-2.7 < 1.6
    (seen,) = found.radars
    assert np.ptp(seen.times - starts) < 0.05
    assert abs(np.mean(seen.gains / gains)) == pytest.approx(1, abs=0.01)
    first = round(seen.times[0])
    pulse = radar[first : first + len(seen.waveform)]
    assert np.linalg.norm(seen.waveform) == pytest.approx(np.linalg.norm(pulse), rel=0.02)


@pytest.mark.parametrize("layout", [WIFI, LTE, WHOLE_BLOCKS], ids=["wifi", "lte", "blocks"])
def test_pilots_that_repeat_are_no_radar(layout):
    frame, sent, _ = link(np.random.default_rng(1), **layout)
    found = receive_frame(frame)
    np.testing.assert_array_equal(found.symbols, sent)
    assert not found.radars and not found.alarm
    assert np.mean(np.abs(found.interference) ** 2) < 1e-3


def test_two_pulses_in_a_short_packet_teach_each_other():
    wrong = 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        clean, sent, _ = link(rng, **WIFI | {"prefixes": [32, 0, 16, 16, 16]})
        radar, _ = chirps(rng, 400, np.array([60.2, 283.7]))
        wrong += np.sum(
            receive_frame(replace(clean, samples=clean.samples + radar)).symbols != sent
        )
    assert wrong == 0


def measured(count, **setting):
    """Return the errors of `receive_frame` over the yardstick's, and its receptions."""
    drawn = [FrameScenario(**setting).draw(seed) for seed in range(count)]
    found = [receive_frame(frame) for frame, _ in drawn]
    wrong = sum(np.sum(f.symbols != t.symbols) for f, (_, t) in zip(found, drawn, strict=True))
    least = sum(np.sum(baselines.yardstick(t).symbols != t.symbols) for _, t in drawn)
    return wrong / least, found, drawn


@pytest.mark.parametrize(
    ("setting", "most"),
    [
        ({"n_radars": 0}, 1.15),
        ({}, 1.4),
        ({"pulse": "chirp", "pulse_length": 60}, 1.4),
        ({"pulse": "tone", "pulse_length": 50}, 1.4),
        ({"pulse_length": 110, "pilots": "blocks"}, 2),
        ({"n_echoes": 3}, 1.4),
        ({"sir_db": (-3, 0)}, 1.4),
        ({"doppler": 0.05}, 1.5),
        ({"n_radars": 2}, 2),
        ({"constellation": "16qam", "snr_db": 26}, 2),
    ],
    ids=str,
)
def test_errors_stay_near_those_with_no_radar(setting, most):
    ratio, found, _ = measured(12, **setting)
    assert ratio < most
    assert sum(len(f.radars) != setting.get("n_radars", 1) for f in found) <= 1
    assert sum(f.alarm for f in found) <= 1


@pytest.mark.parametrize("pulse", ["code", "noise"])
def test_the_llrs_predict_the_wrong_bits_and_only_unlike_pulses_alarm(pulse):
    _, found, drawn = measured(10, pulse=pulse)
    predicted = counted = 0
    for reception, (_, truth) in zip(found, drawn, strict=True):
        sent = np.stack([truth.symbols.real < 0, truth.symbols.imag < 0], axis=-1)
        np.testing.assert_array_equal(reception.bits, reception.llr < 0)
        predicted += special.expit(-np.abs(reception.llr)).sum()
        counted += np.sum(reception.bits != sent)
        assert reception.alarm == (pulse == "noise")
    assert 1 / 1.5 < predicted / counted < 1.5


def test_a_pulse_does_not_absorb_the_symbols_errors():
    """Under a long, weak pulse, a fit that includes the pulse itself confirms wrong symbols."""
    setting = {"pulse_length": 110, "sir_db": (-3, 0), "constellation": "16qam", "snr_db": 26}
    _, found, drawn = measured(12, **setting)
    predicted = counted = 0
    for reception, (frame, truth) in zip(found, drawn, strict=True):
        right = special.expit(np.abs(reception.llr)).prod(axis=-1)
        predicted += np.sum(1 - right[frame.pilots == 0])
        counted += np.sum(reception.symbols != truth.symbols)
    assert 1 / 1.5 < predicted / counted < 1.5


def test_the_yardstick_is_near_a_receiver_that_knows_every_gain():
    wrong = expected = 0
    for seed in range(25):
        frame, truth = FrameScenario(snr_db=14).draw(seed)
        wrong += np.sum(baselines.yardstick(truth).symbols != truth.symbols)
        bit = special.ndtr(-np.abs(truth.channel[frame.pilots == 0]) * 10**0.7)
        expected += np.sum(2 * bit - bit**2)
    assert 0.95 < wrong / expected < 1.15


def test_blanking_beats_ignoring_and_is_nothing_without_loud_samples():
    frame, truth = FrameScenario().draw(0)
    both = baselines.blanking, baselines.direct
    blanked, ignored = (np.mean(receive(frame).symbols != truth.symbols) for receive in both)
    assert blanked < ignored / 3
    blanked, ignored = (receive(truth.radar_free).symbols for receive in both)
    assert np.mean(blanked != ignored) < 0.002


def test_the_channel_is_the_lmmse_estimate():
    rng = np.random.default_rng(0)
    axes = [(np.arange(n), rng.random(m) / 4, rng.random(m)) for n, m in [(6, 3), (20, 4)]]
    tones = [np.exp(2j * np.pi * np.outer(at, rates)) * powers**0.5 for at, rates, powers in axes]
    covariance = np.kron(*(part @ part.conj().T for part in tones))
    weights, seen = 1e3 * np.outer(rng.random(6), rng.random(20)), complex_normal(rng, 6, 20)
    prior = Channel(*(Axis(*axis) for axis in axes), learns=False)

    def exact(weights):
        gain = covariance @ np.linalg.inv(covariance + np.diag(1 / weights.ravel()))
        return gain @ seen.ravel(), np.diag(covariance - gain @ covariance).real

    found = prior.estimate(weights * seen, weights)
    np.testing.assert_allclose([part.ravel() for part in found], exact(weights), atol=1e-7)
    weights *= rng.uniform(0.05, 1, weights.shape)  # no longer a product
    mean, variance = exact(weights)
    missed = np.abs(prior.estimate(weights * seen, weights).mean.ravel() - mean) ** 2
    assert missed.mean() < 0.1 * variance.mean()


@pytest.mark.parametrize("scale", [1e-25, 3e20j])
def test_the_scale_does_not_matter(scale):
    frame, _ = FrameScenario().draw(3)
    found, scaled = (
        receive_frame(frame),
        receive_frame(replace(frame, samples=scale * frame.samples)),
    )
    assert np.sum(found.symbols != scaled.symbols) <= 1
    np.testing.assert_allclose(scaled.channel / scale, found.channel, atol=0.01)


def test_the_order_of_the_columns_and_the_constellations_scale_do_not_matter():
    frame, _ = FrameScenario().draw(4)
    order = np.random.default_rng(0).permutation(120)
    other = replace(
        frame,
        pilots=4 * frame.pilots[:, order],
        subcarriers=frame.subcarriers[order],
        constellation=4 * frame.constellation,
    )
    assert np.sum(receive_frame(other).symbols != 4 * receive_frame(frame).symbols[:, order]) <= 1


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("fault", ["noise", "constant", "spike", "half", "mirrored", "late"])
def test_what_is_no_such_frame_sets_the_alarm(fault):
    frame, _ = FrameScenario(n_radars=0).draw(0)
    samples = {
        "noise": complex_normal(np.random.default_rng(0), 2016),
        "constant": np.ones(2016),
        "spike": np.eye(1, 2016, 700),
        "half": frame.samples * (np.arange(2016) < 1000),
        "mirrored": frame.samples.conj(),
        "late": np.roll(frame.samples, 40),
    }[fault]
    found = receive_frame(replace(frame, samples=samples))
    assert found.alarm and np.isfinite(found.llr).all()


def test_a_noise_power_in_decibels_is_warned_of(recwarn):
    frame, _ = FrameScenario().draw(0)
    receive_frame(replace(frame, noise_var=0.01))
    assert not recwarn
    with pytest.warns(NoiseWarning, match="not in dB"):
        receive_frame(replace(frame, noise_var=20))


def test_a_sweep_passes_the_receiver_its_own_options():
    frame, truth = FrameScenario().draw(0)
    wrong = np.sum(receive_frame(frame, max_rounds=1).symbols != truth.symbols)
    assert Method("frame(max_rounds=1)").run((frame, truth), None)["errors"] == wrong
    assert wrong > 5 * Method("frame").run((frame, truth), None)["errors"]
    with pytest.raises(ValueError, match="'frame' has no option 'rounds'; it takes max_rounds"):
        Method("frame", rounds=1)
