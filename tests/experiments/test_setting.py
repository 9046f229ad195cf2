"""A figure's `scenario` is checked before any work, and its no-radar line follows it."""

import numpy as np
import pytest

from coexist.experiments import bounds
from coexist.experiments.sweep import grid, sweep
from coexist.experiments.trial import check_scenario


@pytest.mark.parametrize(
    ("scenario", "cause"),
    [
        ({"constelation": "16qam"}, "did you mean 'constellation'"),
        ({"SNR_dB": 3}, "cannot set snr_db"),
        ({"n_users": 8, "N-users": 9}, "n_users twice"),
        ({"constellation": "17qam"}, "unknown constellation"),
        ({"n_subcarriers": 8}, "n_radars is 9"),  # only at the last point
        ("{n_user: 8}", "did you mean 'n_users'"),
        ("{n_users: 8", "must be a mapping"),
    ],
)
def test_a_bad_scenario_is_refused(scenario, cause):
    with pytest.raises(ValueError, match=cause):
        check_scenario(scenario, grid(snr_db=10, n_radars=[1, 9]))


def test_the_papers_own_values_change_nothing():
    same = {"constellation": "4-QAM", "delay_range": [0.1, 0.7], "n_users": None, "rice_ratio": 3}
    assert check_scenario(same, grid(snr_db=10)) == check_scenario(None, []) == {}


def test_the_no_radar_column_follows_each_rows_setting():
    points = grid(snr_db=7, constellation=["bpsk", "8psk", "64qam"], rice_ratio=[0, np.inf])
    table = sweep([*points, {"n_users": 8}], ["no-radar"], trials=40, n_jobs=1).table()
    *exact, cdma = bounds.no_radar_column(table)
    symbols = 40 * 129
    assert np.all(np.abs(table["ser"][:-1] - exact) < 4 * np.sqrt(np.divide(exact, symbols)))
    assert np.isnan(cdma)
