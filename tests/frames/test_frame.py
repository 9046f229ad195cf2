"""What `Frame` refuses, and that simulated frames are what their setting says."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import special

from coexist import Frame, FrameScenario, receive_frame
from coexist.support.checks import InputWarning

FRAME, _ = FrameScenario().draw(0)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"samples": FRAME.samples[:-1]}, "samples has 2015 entries.*take 2016"),
        ({"samples": 0 * FRAME.samples}, "samples is zero"),
        ({"samples": np.r_[np.nan, FRAME.samples[1:]]}, r"NaN or infinity at index \[0\]"),
        ({"samples": FRAME.samples.reshape(14, -1)}, "must be a vector"),
        ({"samples": 1e200 * FRAME.samples}, "change its units"),
        ({"samples": np.broadcast_to(1.0, 10**12)}, "the limit is"),
        ({"pilots": 0 * FRAME.pilots}, "pilots is zero"),
        ({"pilots": FRAME.pilots.T}, "transposed"),
        ({"pilots": FRAME.pilots[0]}, r"\(blocks, subcarriers\)"),
        ({"pilots": np.ones((14, 129))}, "more than fft_size"),
        ({"fft_size": 10**12}, "the limit is"),
        ({"prefix": [16] * 13}, "prefix has 13 entries"),
        ({"prefix": []}, "prefix has 0 entries"),
        ({"prefix": 16.5}, "whole number"),
        ({"prefix": -1}, "at least 0"),
        ({"subcarriers": np.arange(119)}, "119 entries"),
        ({"subcarriers": 2 * FRAME.subcarriers}, "do not fit"),
        ({"noise_var": -20}, "in dB"),
        ({"constellation": "qbsk"}, "unknown constellation"),
    ],
)
def test_bad_input_names_its_cause(change, message):
    with pytest.raises(ValueError, match=message):
        replace(FRAME, **change)


def test_only_a_frame_is_received():
    with pytest.raises(ValueError, match=r"coexist\.Frame, got ndarray"):
        receive_frame(FRAME.samples)


def test_missing_subcarriers_are_warned_of_and_fft_bins_converted():
    with pytest.warns(InputWarning, match="subcarriers is missing"):
        Frame(FRAME.samples, FRAME.pilots)
    bins = Frame(FRAME.samples, FRAME.pilots, subcarriers=FRAME.subcarriers % 128)
    np.testing.assert_array_equal(bins.subcarriers, FRAME.subcarriers)


@pytest.mark.parametrize(
    "change",
    [{"pulse": "saw"}, {"sir_db": (0, -5)}, {"pulse_length": 200}, {"n_blocks": 10**6}],
    ids=str,
)
def test_a_bad_setting_is_refused(change):
    with pytest.raises(ValueError, match=next(iter(change))):
        FrameScenario(**change)


def test_a_still_channel_leaves_just_the_stated_noise_in_the_cells():
    frame, truth = FrameScenario(doppler=0, snr_db=17, n_radars=0, n_blocks=100).draw(0)
    cells = np.fft.fft(frame.samples.reshape(100, 144)[:, 16:], norm="ortho")[:, frame.subcarriers]
    assert np.var(cells - truth.channel * truth.symbols) == pytest.approx(10**-1.7, rel=0.03)
    assert np.mean(frame.pilots != 0) == 1 / 12


def test_the_channel_moves_as_in_jakes_model():
    setting = FrameScenario(doppler=0.05, n_radars=0, fft_size=32, n_taps=4, pulse_length=8)
    gains = np.array([setting.draw(seed)[1].channel for seed in range(150)])
    lags = np.arange(10)
    seen = [np.mean(gains[:, lag:] * gains[:, : 14 - lag].conj()) for lag in lags]
    np.testing.assert_allclose(seen, special.j0(2 * np.pi * 0.05 * 36 / 32 * lags), atol=0.08)


def test_a_pulse_has_the_stated_power_and_leaves_the_link_as_it_was():
    frame, truth = FrameScenario(sir_db=-13, interval=2, n_blocks=200).draw(0)
    energy = np.sum(np.abs(truth.interference) ** 2)
    assert energy / (100 * 32) == pytest.approx(10**1.3, rel=0.08)
    alone, _ = FrameScenario(n_radars=0, n_blocks=200).draw(0)
    np.testing.assert_allclose(frame.samples - truth.interference, alone.samples, atol=1e-12)
