"""The layout that Figures 5 to 9 share, narrow enough to read on a phone, and their tables."""

import textwrap
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from coexist.chapters import tables
from coexist.experiments import plots
from coexist.experiments._layout import entry
from coexist.experiments.results import select
from coexist.support import checks

TITLES = {
    "closest": "closest reading",
    "refit": "refit",
    "printed": "as printed",
    "calibrated": "calibrated",
    "subtract": "subtracting",
}
#: Characters that fit across the narrowest figure.
TITLE_WIDTH = 50


def title(scenario: Mapping[str, Any], **ratios: float) -> str:
    """Name a figure's setting: the ratios that it holds fixed, and its changes to the paper's.

    >>> title({"constellation": "16qam"}, snr_db=18)
    'SNR 18 dB, constellation=16qam'
    """
    words = [f"{key[:3].upper()} {checks.scalar(key, db):g} dB" for key, db in ratios.items()]
    return textwrap.fill(", ".join(words + [f"{k}={v}" for k, v in scenario.items()]), TITLE_WIDTH)


@contextmanager
def narrow(
    rows: int, columns: int, title: str = "", **shared: Any
) -> Iterator[tuple[Figure, np.ndarray]]:
    """Give a figure with large type and its array of axes, and add the legend afterwards."""
    with plt.rc_context({"font.size": 12, "axes.titlesize": 12, "legend.fontsize": 11.5}):
        size = (max(5.6, 2.8 * columns), 1.3 + 2.5 * rows)
        figure, axes = plt.subplots(rows, columns, figsize=size, squeeze=False, **shared)
        if title:
            figure.suptitle(title, size="medium")
        yield figure, axes
        plots.legend(figure, columns=2)


def error_rates(
    table: pd.DataFrame,
    columns: Mapping[str, tuple[str, str, Mapping[str, Any]]],
    recipes: Sequence[str] = ("closest", "refit"),
    title: str = "",
) -> Figure:
    """Draw a table's SER with a row of panels for each recipe, or one row if there is one column.

    Args:
        table: A sweep's, with the column `exact_no_radar_ser` added. Where that is NaN, the
            measured rate with no radar is drawn, if the sweep has it.
        columns: For each title, the table's column on the x axis, that axis's label, and the
            values that choose the panel's rows.
        recipes: Direct demodulation is drawn with each, and the soft receiver with "refit".
        title: Goes above all the panels.
    """
    shape = (len(recipes), len(columns)) if len(columns) > 1 else (1, len(recipes))
    panels = [(recipe, name, *column) for recipe in recipes for name, column in columns.items()]
    exact = table["exact_no_radar_ser"].notna().any()
    with narrow(*shape, title, sharex="col", sharey=True) as (figure, axes):
        for ax, (recipe, name, x, label, where) in zip(axes.flat, panels, strict=True):
            rows = select(table, **where).sort_values(x, kind="stable")
            left_out = ["no-radar"] * int(exact) + ["soft"] * (recipe != "refit")
            drawn = select(rows[~rows["method"].isin(left_out)], recipe=[recipe, ""])
            plots.curves(ax, drawn, x, name_recipes=False)
            if exact:
                look = plots.BOUND | ({"marker": "_"} if rows[x].nunique() == 1 else {})
                ax.plot(rows[x], rows["exact_no_radar_ser"], **look, label="no radar (exact)")
            ax.set(title=", ".join(filter(None, [TITLES[recipe], name])), xlabel=label)
            ax.locator_params(axis="x", integer=True, nbins=6)
            ax.label_outer()
    return figure


def numbers(table: pd.DataFrame, x: str, heading: str, y: str = "ser") -> None:
    """Show column `y` to two digits, with a line for each curve and a column for each `x`.

    A zero is followed by its upper limit. `heading` goes above the curves' names.
    """

    def text(value: float, high: float) -> str:
        return "none" if np.isnan(value) else entry(value, high)

    places, lines = sorted(table[x].unique()), []
    for (method, recipe), rows in table.groupby(["method", "recipe"], sort=False):
        entries = dict(zip(rows[x], map(text, rows[y], rows[f"{y}_high"]), strict=True))
        label = plots.label(str(method), str(recipe)).removesuffix(" (iteration 0)")
        lines.append([label, *(entries.get(place, "") for place in places), rows["trials"].min()])
    tables.show([heading, *(f"{place:g}" for place in places), "blocks"], lines)
