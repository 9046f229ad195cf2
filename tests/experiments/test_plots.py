"""Figures show what the table holds, and their files are written whole."""

import csv

import pandas as pd
import pytest
from matplotlib.figure import Figure

from coexist.experiments import plots
from coexist.experiments.results import key_numbers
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


def rates(**columns):
    return pd.DataFrame(columns | {"ser": 0.1, "ser_low": 0.05, "ser_high": 0.2})


@pytest.mark.parametrize(
    ("trials", "note"),
    [
        ([30, 100, 100], None),
        ([3, 100, 100], "only 3 blocks: CS-AN"),
        ([5, 5, 5], "only 5 blocks: every curve"),
        ([1, 5, 5], "only 1 block: CS-AN\nonly 5 blocks: the other curves"),
    ],
)
def test_a_curve_on_few_blocks_is_marked_in_its_panel(trials, note):
    ax = Figure().subplots()
    table = rates(snr_db=10, method=["cs-an", "cs-l1", "direct"]).assign(trials=trials)
    plots.curves(ax, table, "snr_db")
    assert [text.get_text() for text in ax.texts] == ([note] if note else [])
    assert [line.get_alpha() is not None for line in ax.lines] == [n < 30 for n in trials]


def test_each_value_of_an_option_gets_a_curve():
    table = rates(snr_db=[5, 5, 5, 9, 9, 9], method=["notch", "notch", "direct"] * 2)
    table.insert(2, "width", [1, 2.5, ""] * 2)
    ax = Figure().subplots()
    plots.curves(ax, table, "snr_db")
    labels = ["notch, width=1", "notch, width=2.5", "direct (iteration 0)"]
    assert {line.get_label(): list(line.get_xdata()) for line in ax.lines} == {
        label: [5, 9] for label in labels
    }
    assert len({line.get_color() for line in ax.lines}) == 3
    lines = key_numbers(table.assign(trials=9), "snr_db").splitlines()
    assert lines[2].split() == ["notch", "width=2.5", "0.1", "0.1", "9"] and len(lines) == 4
