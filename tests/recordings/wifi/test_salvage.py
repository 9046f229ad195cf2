"""`clean` with Wi-Fi: interference that is no train of pulses, lost frames, and other channels."""

import numpy as np
import pytest
from scipy import signal

import coexist
from coexist.paper.scenario import complex_normal
from coexist.pulses.waveform import power
from coexist.recordings import cleaning, simulated, survival
from coexist.recordings.wifi import carriers, frames, salvage

pytestmark = pytest.mark.filterwarnings("ignore:.*above the link")


def traffic(seconds=4e-4, **how):
    return simulated.wifi_traffic(np.random.default_rng(0), seconds, **how)


def data(packets):
    return [packet.data for packet in packets if packet.data]


def test_a_spectrogram_gives_back_its_samples_and_their_density():
    samples = 3 * complex_normal(np.random.default_rng(0), 5001)
    for width in carriers.WIDTHS:
        assert np.allclose(carriers.zeroed(samples, width, np.inf), samples, atol=1e-4)
    for silence in (0, 9000):
        assert carriers.density(np.pad(samples, silence)) == pytest.approx(9, rel=0.2)


@pytest.mark.parametrize("length", range(22, 30))
def test_a_brief_tone_in_silence_is_fitted(length):
    tone = np.pad(np.exp(0.7j * np.arange(length)), 300).astype(np.complex64)
    left, _ = carriers.find(tone, carriers.density(0 * tone))
    assert power(left).sum() < 1e-3 * length


def test_a_chirp_as_weak_as_the_noise_is_found_with_its_ends_and_its_rate():
    noise, time = complex_normal(np.random.default_rng(0), 2000), np.arange(2000)
    chirp = (abs(time - 900) < 400) * np.exp(1j * np.pi * 3e-4 * time**2)
    left, (carrier,) = carriers.find(noise + chirp, 1.0)
    assert (carrier.span.start, carrier.span.stop) == pytest.approx((501, 1300), abs=8)
    assert carrier.rate == pytest.approx(3e-4, rel=0.01)
    assert power(left - noise).sum() < 0.02 * power(chirp).sum()


@pytest.mark.parametrize(
    ("kind", "power_db"), [("tone", 15), ("long chirps", 20), ("fmcw", 20), ("weak", 0)]
)
def test_packets_are_read_under_a_radar_that_is_no_train_and_their_samples_mended(kind, power_db):
    how = dict(kind=kind, mbps=24, pulses=1, power_db=power_db)
    (air,) = survival.draw(np.random.default_rng(1), **how)
    cleaned, link = coexist.clean(air.samples, 20e6, "wifi"), air.samples - air.radar
    assert data(frames.receive(air.samples)) != data(air.sent)
    assert data(cleaned.packets) == data(frames.receive(cleaned.samples)) == data(air.sent)
    assert not cleaned.lost and not cleaned.undecoded
    mended = [packet for packet in cleaned.packets if packet.removed_db is not None]
    assert mended
    for packet in mended:
        span = slice(packet.start, packet.start + packet.length)
        assert power(cleaned.samples - link)[span].mean() < 0.03
        if not cleaned.pulses:
            true = 10 * np.log10(power(air.radar[span]).sum() / power(link[span]).sum())
            assert packet.removed_db == pytest.approx(true, abs=1)


def test_frames_too_weak_to_read_are_lost_and_no_sample_changes():
    samples, sent = traffic(mbps=36, snr_db=6)
    cleaned = coexist.clean(samples, 20e6, "wifi")
    assert not cleaned.packets and np.array_equal(cleaned.samples, samples)
    assert [frame.mbps for frame in cleaned.lost] == [36] * len(sent)
    assert [f.start for f in cleaned.lost] == pytest.approx([p.span.start for p in sent], abs=3)


@pytest.mark.parametrize("mendable", [True, False])
def test_a_packet_that_a_subtraction_spoilt_can_be_read_again(mendable, monkeypatch):
    raw, sent = traffic()
    cleaned, found = raw.copy(), frames.receive(raw)
    cleaned[sent[1].span][500:800] += 2 * np.exp(0.002j * np.arange(300) ** 2)
    assert data(frames.receive(cleaned)) != data(sent)
    if not mendable:
        monkeypatch.setattr(salvage, "_mended", lambda samples, frame: samples)
    rest = salvage.Salvage(raw, cleaned, found)
    rest.confirm(found, before=found)
    assert list(rest.mends) == [found[1]]
    assert data(frames.receive(cleaned - rest.removed)) == data(sent)


def moved(samples, times, offset, rate):
    wide = signal.resample_poly(samples, times, 1, window=("kaiser", 8))
    return wide * np.exp(2j * np.pi * offset / rate * np.arange(len(wide)))


def test_a_channel_off_the_centre_is_suggested_and_then_cleaned_where_it_lies():
    samples, sent = traffic()
    link = moved(samples, 2, -7e6, 40e6)
    with pytest.warns(UserWarning, match="channel_offset=-7e6"):
        assert not coexist.clean(link, 40e6, "wifi").packets
    tone = 3 * np.exp(2j * np.pi * -4e6 / 40e6 * np.arange(len(link)))
    with pytest.warns(UserWarning, match="interference up to .* may still be there"):
        cleaned = coexist.clean(link + tone, 40e6, "wifi", channel_offset=-7e6)
    assert data(cleaned.packets) == data(sent)
    for packet, true in zip(cleaned.packets, sent, strict=True):
        assert packet.start == pytest.approx(2 * true.span.start, abs=4)
        assert power(cleaned.samples - link)[packet.start :][: packet.length].mean() < 0.01


@pytest.mark.parametrize(("rate", "times", "mbps"), [(10e6, 1, 9), (20e6, 2, 9), (10e6, 2, 4.5)])
def test_a_narrow_channel_of_802_11p_is_read_at_its_true_rate(rate, times, mbps):
    samples, sent = traffic(mbps=18)
    packets = coexist.clean(moved(samples, times, 0, rate), rate, "wifi").packets
    assert data(packets) == data(sent) and {packet.mbps for packet in packets} == {mbps}


def test_a_channel_that_the_recording_cannot_hold_is_named():
    samples, _ = traffic()
    with pytest.raises(ValueError, match=r"needs a sample rate of 37e6 or more"):
        coexist.clean(samples, 20e6, "wifi", channel_offset=10e6)
    with pytest.warns(UserWarning, match="needs a sample rate of 17e6 or more"):
        coexist.clean(signal.resample_poly(samples, 1, 2), 10e6, "wifi")


def test_no_mended_packet_is_cut_where_a_piece_ends(monkeypatch):
    monkeypatch.setattr(cleaning, "PIECE", 6007)
    monkeypatch.setattr(cleaning, "LOOK_AHEAD", 2e-4)
    link, sent = traffic(1.2e-3)
    cleaned = coexist.clean(link + 4 * np.exp(0.9j * np.arange(len(link))), 20e6, "wifi")
    assert data(cleaned.packets) == data(frames.receive(cleaned.samples)) == data(sent)
