"""The baselines read what they should, so that a comparison with them is fair."""

from dataclasses import replace

import numpy as np
import pytest

from coexist.recordings import survival


def air(kind, **how):
    how = dict(mbps=12, pulses=8, power_db=20) | how
    return survival.draw(np.random.default_rng(0), kind=kind, **how)[0]


@pytest.mark.parametrize("remedy", survival.REMEDIES)
def test_every_remedy_reads_all_packets_under_a_negligible_radar(remedy):
    counts = survival.count(air("6-10 us", power_db=-40), remedy)
    assert counts["read"] == counts["hit"] > 0


@pytest.mark.parametrize(
    ("remedy", "kind"), [("erasures", "1 us"), ("blanking", "1 us"), ("zeroing", "11-20 us")]
)
def test_each_baseline_gains_on_the_pulses_that_it_is_meant_for(remedy, kind):
    drawn = air(kind, mbps=6)
    assert survival.count(drawn, remedy)["read"] > survival.count(drawn, "nothing")["read"]


def test_the_true_waveform_includes_what_a_wide_chirp_leaves_far_from_its_loud_part():
    wide = np.exp(1j * np.pi * 60e6 * 11e-6 * np.linspace(-1, 1, 7040) ** 2)
    counts = survival.count(air("6-10 us", waveform=wide, power_db=50, mbps=24), "true waveform")
    assert counts["read"] == counts["hit"]


def test_a_packet_counts_only_at_its_own_place():
    drawn = air("1 us")
    twins = replace(drawn, sent=[packet._replace(data=b"same") for packet in drawn.sent])
    assert np.flatnonzero(twins.among([(drawn.sent[2].span.start + 1, b"same")])).tolist() == [2]


@pytest.mark.parametrize("kind", ["tone", "fmcw"])
def test_a_radar_that_never_pauses_hits_every_packet_at_its_stated_power(kind):
    drawn = air(kind, pulses=1, power_db=10)
    assert drawn.hit.all()
    assert np.mean(np.abs(drawn.radar) ** 2) == pytest.approx(10, rel=0.3)


def test_a_hopping_radar_moves_its_carrier_from_pulse_to_pulse():
    drawn = air("hopping")
    turns = [np.vdot(drawn.radar[span][:-1], drawn.radar[span][1:]) for span in drawn.pulses]
    assert 2e6 < np.ptp(np.unwrap(np.angle(turns))) / (2 * np.pi) * 20e6 < 6.2e6
