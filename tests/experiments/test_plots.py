"""Figures show what the table holds, and their files are written whole."""

import csv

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


def test_any_other_name_gets_a_look_of_its_own_and_keeps_it():
    names = [*plots.METHODS, *(f"idea {i}" for i in range(20))]
    looks = [(look["color"], look["marker"]) for look in map(plots.style, names)]
    assert len(set(looks)) == len(names)
    assert plots.style("idea 3", "my recipe")["color"] == looks[names.index("idea 3")][0]


@pytest.mark.parametrize("name", ["_private", r"$\nonsense{$", "<lambda>"])
def test_a_name_reaches_the_legend_as_text(name):
    figure = Figure()
    values = {"snr_db": [10], "ser": 0.1, "ser_low": 0.05, "ser_high": 0.2}
    plots.curves(figure.subplots(), pd.DataFrame({"method": name, **values}), "snr_db")
    plots.legend(figure)
    figure.draw_without_rendering()
    (text,) = figure.legends[0].get_texts()
    assert text.get_text().strip().replace(r"\$", "$") == name


@pytest.mark.parametrize("other", [0.001, 0.5, 0])
def test_a_point_without_errors_lies_lowest_and_shows_its_upper_limit(other):
    values = {"ser": [0, other], "ser_low": [0, other / 2], "ser_high": [0.3, 0.6]}
    ax = Figure().subplots()
    plots.curves(ax, pd.DataFrame({"snr_db": [20, 10], "method": "soft", **values}), "snr_db")
    ax.figure.draw_without_rendering()

    def drawn(marker):
        lines = [line for line in ax.lines if line.get_marker() == marker and len(line.get_xdata())]
        pixels = lines[-1].get_transform().transform(lines[-1].get_xydata())
        return ax.transData.inverted().transform(pixels)[-1]

    foot, top = ax.get_ylim()
    assert drawn("_") == pytest.approx([20, 0.3]) and top > 0.3
    assert drawn("v")[0] == pytest.approx(20) and foot < drawn("v")[1] < min(other or 1, 0.1)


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
