"""The code meets the bits that a receiver really got wrong, and corrects what theory says."""

import numpy as np
import pandas as pd
from scipy import stats

from coexist import Scenario, receive
from coexist.chapters import coding

BITS = 258


def rows(wrong):
    return pd.DataFrame(wrong.astype(float), columns=[f"bit_{i:03}" for i in range(BITS)])


def test_a_qpsk_bit_is_wrong_where_the_real_or_imaginary_part_changed_sign():
    block, truth = Scenario().draw(0)
    found = receive(block, "direct")
    changed = found.symbols.view(float) * truth.symbols.view(float) < 0
    assert list(coding.wrong_bits(block, truth, found).values()) == changed.tolist()
    assert changed.any()


def test_any_four_wrong_bits_are_corrected_since_codewords_differ_in_ten():
    wrong = np.tile(np.arange(BITS) < 4, (300, 1))
    assert coding.lost_packets(rows(wrong), 1).tolist() == [0] * 300


def test_nothing_arrives_above_the_capacity():
    assert 1 - stats.entropy([0.2, 0.8], base=2) < 0.3
    wrong = np.random.default_rng(0).random((60, BITS)) < 0.2
    assert coding.lost_packets(rows(wrong), 20).tolist() == [1, 1, 1]


def test_a_ruined_block_loses_its_packet_unless_it_is_spread_over_many():
    wrong = np.zeros((45, BITS))
    wrong[3, ::4] = 1
    assert np.flatnonzero(coding.lost_packets(rows(wrong), 1)).tolist() == [3]
    assert coding.lost_packets(rows(wrong), 20).tolist() == [0, 0]


def test_a_failed_trial_loses_its_packet():
    assert coding.lost_packets(rows(np.full((1, BITS), np.nan)), 1).tolist() == [1]
