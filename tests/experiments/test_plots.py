"""Figures show what the table holds, and their files are written whole."""

import csv

import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

from coexist.experiments import plots
from coexist.receivers.methods import METHODS
from coexist.support.saving import atomic_file


def test_every_method_has_its_own_colour_and_marker():
    looks = [plots.style(method) for method in [*METHODS, "no-radar"]]
    assert len({look["color"] for look in looks}) == len(looks)
    assert len({look["marker"] for look in looks} - {"v"}) == len(looks)


def test_a_point_without_errors_is_drawn_at_its_upper_limit():
    values = {"ser": [0, 0.1], "ser_low": [0, 0.05], "ser_high": [0.03, 0.2]}
    ax = Figure().subplots()
    plots.curves(ax, pd.DataFrame({"snr_db": [20, 10], "method": "soft", **values}), "snr_db")
    curve, limits, _ = ax.lines
    np.testing.assert_equal(curve.get_xydata(), [[10, 0.1], [20, np.nan]])
    assert (limits.get_marker(), limits.get_xydata().tolist()) == ("v", [[20, 0.03]])
    np.testing.assert_equal(ax.collections[0].get_segments(), [[[10, 0.05], [10, 0.2]]])


def test_saved_text_stays_text_and_numbers_stay_numbers(tmp_path):
    table = pd.DataFrame({"sir_db": [-5.0, 5], "=name": ["=1+1", "cs-an"]})
    plots.save("figure", Figure(figsize=(1, 1)), table, tmp_path / "new")
    files = {path.suffix: path.read_bytes() for path in (tmp_path / "new").iterdir()}
    assert list(csv.reader(files.pop(".csv").decode().splitlines())) == [
        ["sir_db", "'=name"],
        ["-5.0", "'=1+1"],
        ["5.0", "cs-an"],
    ]
    assert {kind: data[1:4] for kind, data in files.items()} == {".png": b"PNG", ".pdf": b"PDF"}


def test_a_failed_write_leaves_the_old_file(tmp_path):
    path = tmp_path / "table.csv"
    path.write_text("old")
    with pytest.raises(OSError, match="disk full"), atomic_file(path) as file:
        file.write(b"new")
        raise OSError("disk full")
    assert [(p.name, p.read_text()) for p in tmp_path.iterdir()] == [("table.csv", "old")]
