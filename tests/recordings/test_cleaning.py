"""`coexist.clean` on simulated recordings, whose link and pulses are known."""

import numpy as np
import pytest
from scipy import signal

import coexist
from coexist.paper.scenario import complex_normal
from coexist.recordings import cleaning, simulated, survival
from coexist.recordings.simulated import KINDS, pulse, pulse_train, wifi_traffic
from coexist.support.threads import pools

RATE = 20e6


def fall_db(cleaned, link, radar):
    return 10 * np.log10(np.sum(np.abs(radar) ** 2) / np.sum(np.abs(cleaned.samples - link) ** 2))


def read(cleaned):
    return [packet.data for packet in cleaned.packets]


def data(sent):
    return [packet.data for packet in sent]


def under(kind, seed=0, duration=4e-3, mbps=24, **how):
    rng = np.random.default_rng(seed)
    link, sent = wifi_traffic(rng, duration, mbps=mbps)
    how = dict(start=3000.4, intervals=[380e-6]) | how
    return link, sent, *pulse_train(rng, pulse(kind, rng), len(link), **how)


def near_and_far(rng):
    link, sent = wifi_traffic(rng, 10e-3, length=28, snr_db=55)
    for packet in sent[::3]:
        link[packet.span] *= 30
    return link


def single_carrier(rng):
    bursts = 1j ** rng.integers(4, size=20_000) * (np.arange(20_000) % 1000 < 400)
    return signal.resample_poly(bursts, 4, 1) + 0.03 * complex_normal(rng, 80_000)


NO_RADAR = {
    "noise": lambda rng: complex_normal(rng, 200_000),
    "wifi": lambda rng: wifi_traffic(rng, 10e-3)[0],
    "stations 30 dB apart": near_and_far,
    "continuous OFDM": lambda rng: simulated.continuous_ofdm(rng, 200_000),
    "single carrier": single_carrier,
    "silence": lambda rng: np.zeros(5000, complex),
    "a steady tone": lambda rng: np.exp(0.3j * np.arange(50_000)),
    "one sample": lambda rng: np.ones(1, complex),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("standard", [None, "wifi"])
@pytest.mark.parametrize("name", NO_RADAR)
def test_with_no_radar_nothing_changes(name, standard):
    samples = NO_RADAR[name](np.random.default_rng(0))
    cleaned = coexist.clean(samples, RATE, standard)
    assert not cleaned.pulses and not cleaned.radars
    assert np.array_equal(cleaned.samples, samples)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", KINDS)
def test_a_train_of_each_kind_is_found_and_its_packets_come_back(kind):
    link, sent, radar, spans = under(kind, mbps=36)
    cleaned = coexist.clean(link + radar, RATE, "wifi")
    assert np.allclose([p.start for p in cleaned.pulses], [s.start for s in spans], atol=4)
    assert len(cleaned.radars) == 1 and abs(cleaned.radars[0].interval - 380e-6) < 1e-8
    assert read(cleaned) == data(sent) and cleaned.readable_before < len(sent)
    away = np.convolve(np.abs(radar), np.ones(601), "same") == 0
    assert np.array_equal(cleaned.samples[away], (link + radar)[away])


def test_a_pulse_s_description_is_true():
    time = np.arange(1000) / RATE
    chirp = 10 * np.exp(2j * np.pi * (-1e6 * time + 6e6 / 50e-6 * time**2 / 2))
    link = simulated.continuous_ofdm(np.random.default_rng(0), 20_000)
    (found,) = coexist.clean(link + np.pad(chirp, (7000, 12_000)), RATE).pulses
    assert (found.start, found.length) == (7000, 1000) and abs(found.power_db - 20) < 0.3
    assert np.allclose([found.frequency, found.sweep], [2e6, 6e6], rtol=0.01)


@pytest.mark.parametrize("kind", ["1-5 us", "chirp", "barker"])
def test_30_pulses_under_a_continuous_link_fall_by_28_db(kind):
    rng = np.random.default_rng(0)
    link = simulated.continuous_ofdm(rng, 180_000)
    radar, _ = pulse_train(rng, pulse(kind, rng), len(link), start=900.2, intervals=[300e-6])
    assert fall_db(coexist.clean(link + radar, RATE), link, radar) > 28


def test_two_radars_are_told_apart_and_staggered_intervals_are_reported():
    link, sent, first, _ = under("barker", duration=8e-3, intervals=[410e-6, 530e-6])
    *_, second, _ = under("6-10 us", 1, 8e-3, start=700, intervals=[333e-6], power_db=14)
    cleaned = coexist.clean(link + first + second, RATE, "wifi")
    intervals = [np.round(1e6 * np.array(radar.intervals)).tolist() for radar in cleaned.radars]
    assert intervals == [[333], [410, 530]] and read(cleaned) == data(sent)


def test_two_radars_whose_pulses_overlap_are_fitted_again_without_each_other():
    link, _, first, _ = under("chirp", duration=3e-3, intervals=[301e-6])
    *_, second, _ = under("curved", 1, 3e-3, start=1200, intervals=[333e-6], power_db=16)
    assert fall_db(coexist.clean(link + first + second, RATE), link, first + second) > 46


def test_a_chirp_three_times_as_wide_as_the_band_is_removed():
    rng = np.random.default_rng(0)
    link, _ = wifi_traffic(rng, 5e-3)
    wide = np.exp(1j * np.pi * 60e6 * 10e-6 * np.linspace(-1, 1, 6400) ** 2)
    radar, _ = pulse_train(rng, wide, len(link), start=2000.3, intervals=[470.013e-6])
    assert fall_db(coexist.clean(link + radar, RATE), link, radar) > 30


def test_pulses_cut_by_both_ends_are_removed():
    link, _, radar, spans = under("chirp", start=-400, intervals=[499e-6])
    assert spans[0].start == 0 and spans[-1].stop == len(link)
    cleaned = coexist.clean(link + radar, RATE)
    assert len(cleaned.pulses) == len(spans) and fall_db(cleaned, link, radar) > 33


@pytest.mark.parametrize("start", [-420, -380, -250, -100, 60, 170, 310])
def test_a_lone_pulse_before_or_on_the_preamble_or_header_costs_no_packet(start):
    link, sent = wifi_traffic(rng := np.random.default_rng(3), 5e-4, mbps=12, busy=0.3)
    tone = np.exp(2j * np.pi * 1.3e6 / simulated.FINE_RATE * np.arange(2700))
    radar, _ = pulse_train(
        rng, tone, len(link), start=sent[0].span.start + start, intervals=[1], power_db=18
    )
    assert read(coexist.clean(link + radar, RATE, "wifi")) == data(sent)


@pytest.mark.filterwarnings("ignore:.*could not be fitted")  # nothing else shows the link
def test_a_packet_that_lies_wholly_under_a_lone_chirp_is_not_taken_for_part_of_it():
    link, sent = wifi_traffic(np.random.default_rng(0), 4e-4, mbps=48, busy=0.15, snr_db=40)
    chirp = 8 * np.exp(400j * np.linspace(-1, 1, 1800) ** 2)
    samples = link.copy()
    samples[sent[0].span.start - 400 :][:1800] += chirp
    error = (coexist.clean(samples, RATE).samples - link)[sent[0].span]
    assert np.mean(np.abs(error) ** 2) < 0.01


def test_clipped_samples_are_reported_and_not_fitted():
    link, _, radar, spans = under("11-20 us", power_db=20)
    whole = (link + radar).view(np.float32)
    clipped = whole.clip(-0.7 * whole.max(), 0.7 * whole.max()).view(np.complex64)
    spoilt = clipped != link + radar
    cleaned = coexist.clean(clipped, RATE)
    assert spoilt.sum() <= cleaned.clipped < 1.2 * spoilt.sum()
    assert len(cleaned.pulses) == len(spans) and not cleaned.samples[spoilt].any()
    kept = cleaned.samples != 0
    assert np.sum(np.abs(cleaned.samples - link)[kept] ** 2) < 1e-3 * np.sum(np.abs(radar) ** 2)


@pytest.mark.parametrize("scale", [1e-12, 3e4])
def test_the_units_do_not_matter(scale):
    link, _, radar, _ = under("6-10 us")
    samples = (link + radar).astype(complex)
    scaled = coexist.clean(scale * samples, RATE).samples / scale
    assert np.allclose(scaled, coexist.clean(samples, RATE).samples, atol=0.02)


@pytest.mark.parametrize(("up", "down"), [(5, 4), (2, 1), (192, 125)])
def test_wifi_is_read_at_other_sample_rates(up, down):
    link, sent, radar, spans = under("11-20 us")
    cleaned = coexist.clean(signal.resample_poly(link + radar, up, down), RATE * up / down, "wifi")
    assert read(cleaned) == data(sent) and len(cleaned.pulses) == len(spans)
    starts = [packet.span.start * up / down for packet in sent]
    assert np.allclose([packet.start for packet in cleaned.packets], starts, atol=4)


@pytest.mark.parametrize("piece", [41_003, 64_000])
def test_where_the_pieces_end_loses_no_pulse_or_packet(monkeypatch, piece):
    monkeypatch.setattr(cleaning, "PIECE", piece)
    monkeypatch.setattr(cleaning, "LOOK_AHEAD", 1e-3)
    link, sent, radar, spans = under("chirp", duration=12e-3, intervals=[317e-6])
    parts = list(cleaning.clean_pieces(np.array_split(link + radar, 17), RATE, "wifi"))
    assert len(parts) > 3 and len(parts[-1].radars) == 1
    assert [packet for part in parts for packet in read(part)] == data(sent)
    starts = [p.start for part in parts for p in part.pulses]
    assert len(starts) == len(spans) and np.allclose(np.diff(starts), 317e-6 * RATE, atol=3)
    assert np.sum(np.abs(np.concatenate([p.samples for p in parts]) - link) ** 2) < 1e-3 * np.sum(
        np.abs(radar) ** 2
    )


@pytest.mark.filterwarnings("ignore:.*could not be fitted")
@pytest.mark.parametrize(("power_db", "least"), [(-10, 0), (0, 0), (5, 1), (40, 3)])
def test_cleaning_loses_no_more_packets_than_it_saves(power_db, least):
    rng, gained = np.random.default_rng(power_db + 10), 0
    for kind in ("1-5 us", "barker"):
        (air,) = survival.draw(rng, kind=kind, mbps=24, pulses=6, power_db=power_db)
        counts = survival.count(air, "clean")
        assert counts["lost"] <= counts["saved"] and not survival.count(air, "wifi")["lost"]
        gained += counts["saved"] - counts["lost"]
    assert gained >= least


@pytest.mark.parametrize("seed", [2, 7])
def test_a_packet_under_a_lone_code_is_read_once_its_symbols_are_sent_back_to_the_fit(seed):
    (air,) = survival.draw(
        np.random.default_rng(seed), kind="barker", mbps=36, pulses=1, power_db=20
    )
    assert [survival.count(air, remedy)["read"] for remedy in ("clean", "wifi")] == [0, 1]


def test_decoded_packets_teach_the_waveform_again():
    link, sent = wifi_traffic(rng := np.random.default_rng(0), 1e-3, mbps=12, length=800, busy=0.6)
    how = dict(start=sent[0].span.start + 2000, intervals=[150e-6], pulses=3)
    radar, _ = pulse_train(rng, pulse("barker", rng), len(link), **how)
    plain, joint = (coexist.clean(link + radar, RATE, standard) for standard in (None, "wifi"))
    assert fall_db(joint, link, radar) > fall_db(plain, link, radar) + 12


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("kind", ["hopping", "echoes"])
def test_pulses_that_differ_are_one_radar_s_and_fall_by_20_db(kind):
    link, _ = wifi_traffic(rng := np.random.default_rng(0), 3e-3)
    code, hops = pulse("barker", rng), rng.uniform(-3e6, 3e6, 8) * (kind == "hopping")
    rows = code * np.exp(2j * np.pi * np.outer(hops, np.arange(len(code))) / simulated.FINE_RATE)
    rows = np.pad(rows, ((0, 0), (0, 176)))
    for row in rows if kind == "echoes" else ():
        row += sum(0.2 * 1j**k * np.roll(row, rng.integers(8, 176)) for k in range(3))
    radar, spans = pulse_train(rng, rows, len(link), start=3000.4, intervals=[380e-6])
    cleaned = coexist.clean(link + radar, RATE)
    assert len(cleaned.pulses) == len(spans) and len(cleaned.radars) == 1
    assert np.ptp([p.frequency for p in cleaned.pulses] - hops) < 3e4
    assert fall_db(cleaned, link, radar) > 20


def test_two_radars_that_differ_only_in_carrier_and_interval_stay_two():
    link, _ = wifi_traffic(rng := np.random.default_rng(0), 4e-3)
    for hz, start, interval in (1e6, 700, 333e-6), (-3e6, 3000, 410e-6):
        tone = np.exp(2j * np.pi * hz / simulated.FINE_RATE * np.arange(800))
        link += pulse_train(rng, tone, len(link), start=start, intervals=[interval])[0]
    radars = coexist.clean(link, RATE).radars
    assert [round(1e6 * radar.interval) for radar in radars] == [333, 410]


@pytest.mark.parametrize(("step", "pulses"), [(14, 1), (14, 5), (240, 5)])
def test_a_change_of_gain_within_a_pulse_does_not_shorten_it(step, pulses):
    link, _ = wifi_traffic(rng := np.random.default_rng(0), 2e-3)
    chirp = np.exp(150j * np.linspace(-1, 1, 3200) ** 2) * np.where(
        np.arange(3200) < 8 * step, 4, 1
    )
    how = dict(start=3000, intervals=[380e-6], pulses=pulses, power_db=26, echoes=0)
    cleaned = coexist.clean(link + pulse_train(rng, chirp, len(link), **how)[0], RATE)
    assert len(cleaned.pulses) == pulses
    assert np.allclose([p.length for p in cleaned.pulses], 400, atol=4)


@pytest.mark.parametrize("seed", [0, 3, 6, 7])
@pytest.mark.parametrize("kind", ["barker", "a chirp with a tail"])
def test_a_very_strong_train_is_not_taken_for_one_that_varies_or_for_a_narrow_link(kind, seed):
    link, _ = wifi_traffic(rng := np.random.default_rng(seed), 4e-3)
    place = np.linspace(-1, 1, 12_000)
    tailed = np.exp(300j * place**2) * np.interp(place, [0.84, 0.85, 1], [1, 0.3, 0.1])
    how = dict(start=3000.3, intervals=[380.01e-6], pulses=10, power_db=40)
    radar, _ = pulse_train(rng, pulse(kind, rng) if kind in KINDS else tailed, len(link), **how)
    assert fall_db(coexist.clean(link + radar, RATE), link, radar) > 48


def test_a_train_no_stronger_than_the_link_is_removed_if_it_falls_on_the_link():
    link, _, radar, spans = under("11-20 us", duration=6e-3, power_db=2)
    cleaned = coexist.clean(link + radar, RATE)
    assert len(cleaned.pulses) == len(spans) and fall_db(cleaned, link, radar) > 18


def test_left_db_is_the_link_s_own_power_where_the_pulse_is_gone():
    link = simulated.continuous_ofdm(rng := np.random.default_rng(0), 40_000)
    radar, _ = pulse_train(rng, pulse("11-20 us", rng), len(link), start=900, intervals=[4e-4])
    cleaned = coexist.clean(link + radar, RATE)
    assert len(cleaned.pulses) == 5 and all(abs(p.left_db) < 1.5 for p in cleaned.pulses)


@pytest.mark.parametrize("kind", ["noise", "long chirps"])
def test_a_radar_that_stays_gets_a_warning_with_its_power(kind):
    link, _ = wifi_traffic(rng := np.random.default_rng(0), 8e-3)
    rows = complex_normal(rng, 4, 300).repeat(8, axis=1)
    rows = rows if kind == "noise" else np.exp(3000j * np.linspace(-1, 1, 64_000) ** 2)
    radar, _ = pulse_train(rng, rows, len(link), start=3000, intervals=[2e-3], echoes=0)
    with pytest.warns(UserWarning, match="4 radar pulses could not be fitted"):
        cleaned = coexist.clean(link + radar, RATE)
    assert np.allclose(cleaned.remaining_db, 20, atol=2)
    assert np.array_equal(cleaned.samples, link + radar)


@pytest.mark.filterwarnings("ignore:a sweep of frequency")
@pytest.mark.parametrize("busy", [False, True])
@pytest.mark.parametrize("band", [0, 2])
def test_a_tone_or_sweep_that_never_pauses_is_reported_and_left(band, busy):
    rng = np.random.default_rng(0)
    link = simulated.continuous_ofdm(rng, 60_000) if busy else wifi_traffic(rng, 3e-3)[0]
    phase = np.cumsum(0.4 + band * (np.arange(len(link)) % 2000 / 2000 - 0.5))
    samples = link + 5 * np.exp(1j * phase)
    with pytest.warns(UserWarning, match="never pauses is still well above the link"):
        cleaned = coexist.clean(samples, RATE)
    assert cleaned.unbroken and np.array_equal(cleaned.samples, samples)
    assert not coexist.clean(link + np.exp(1j * phase) / 2, RATE).unbroken


@pytest.mark.parametrize(("rate", "length"), [(20e6, 60), (20e6, 600), (2.5e6, 8)])
def test_a_train_as_strong_as_weakest_db_is_found(rate, length):
    link = complex_normal(rng := np.random.default_rng(0), 60_000)
    weakest = coexist.clean(link, rate).weakest_db
    how = dict(start=900, intervals=[2e-4], power_db=weakest, echoes=0)
    radar, spans = pulse_train(rng, np.ones(8 * length, complex), len(link), **how)
    assert weakest < 17 and len(coexist.clean(link + radar, rate).pulses) > 0.8 * len(spans)


def test_blas_has_one_thread_while_cleaning_and_the_caller_s_afterwards(monkeypatch):
    def threads():
        return {pool["num_threads"] for pool in pools().select(user_api="blas").info()}

    seen, sorter = [], cleaning.Sorter
    monkeypatch.setattr(cleaning, "Sorter", lambda *given: seen.append(threads()) or sorter(*given))
    with pools().limit(limits=2):
        before = threads()
        for _ in cleaning.clean_pieces([np.ones(99, complex)], RATE):
            assert threads() == before
    assert seen == [{1}]


def test_swapped_i_and_q_get_a_warning():
    link, _ = wifi_traffic(np.random.default_rng(0), 1e-3)
    with pytest.warns(UserWarning, match="I and Q seem to be swapped"):
        coexist.clean(link.conj(), RATE, "wifi")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ((np.ones(9), RATE), "must be complex"),
        ((np.ones((2, 9), complex), RATE), "one channel"),
        ((np.array([1j, np.nan]), RATE), "sample 1 is NaN"),
        ((np.zeros(0, complex), RATE), "empty"),
        ((np.ones(9, complex), 20), "must be in Hz"),
        ((np.ones(9, complex), RATE, "lte"), "standard"),
        ((np.ones(9, complex), RATE, None, "links"), "remove"),
        ((np.ones(9, complex), RATE, None, "all", 5e6), "channel_offset"),
        ((np.ones(9, complex), 2e6, "wifi"), "17e6 or more"),
    ],
)
def test_bad_input_is_refused_with_its_cause(arguments, message):
    with pytest.raises(ValueError, match=message):
        coexist.clean(*arguments)
