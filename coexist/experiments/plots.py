"""The book's look: one colour and marker a method, one line style a recipe, and saved figures."""

from collections import Counter
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler

from coexist.support import checks
from coexist.support.saving import atomic_file, write_csv

#: Okabe and Ito's colours, which stay distinct in the common kinds of colour blindness.
BLUE, ORANGE, GREEN, RED = "#0072B2", "#E69F00", "#009E73", "#D55E00"
PURPLE, SKY, GREY, BLACK = "#CC79A7", "#56B4E9", "#777777", "#000000"
INDIGO = "#332288"  # Paul Tol's, since the methods outnumber those eight

#: Each method's name in a legend, its colour and its marker.
METHODS = {
    "direct": ("direct (iteration 0)", GREY, "x"),
    "cs-l1": ("CS-L1", ORANGE, "s"),
    "cs-an": ("CS-AN", BLUE, "o"),
    "known-delays": ("known delays", GREEN, "^"),
    "soft": ("soft (ours)", RED, "D"),
    "blind": ("blind (ours)", PURPLE, "P"),
    "auto": ("auto (ours)", INDIGO, "X"),
    "blanking": ("blanking", SKY, "h"),
    "no-radar": ("no radar", BLACK, "+"),
}
#: Receivers that are not the paper's have thick lines and filled markers.
OURS = ("soft", "blind", "auto")
RECIPES = {"printed": ":", "closest": "--", "calibrated": "--", "refit": "-"}
#: For an exact curve or a bound: ``ax.plot(x, y, **BOUND, label=...)``.
BOUND: dict[str, Any] = {"color": BLACK, "linewidth": 1.0, "linestyle": "-.", "zorder": 1}
LIMIT: dict[str, Any] = {"marker": "v", "markerfacecolor": "none", "linestyle": "", "zorder": 4}


def use_style() -> None:
    """Set matplotlib's defaults for a chapter."""
    mpl.rcParams.update(
        {
            "figure.figsize": (7.0, 3.8),
            "figure.dpi": 110,
            "figure.facecolor": "white",
            "figure.constrained_layout.use": True,
            "font.size": 10,
            "axes.titlesize": 10,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "axes.grid": True,
            "axes.axisbelow": True,
            "axes.prop_cycle": cycler(color=[BLUE, ORANGE, GREEN, RED, PURPLE, SKY, GREY]),
            "grid.color": "#e6e6e6",
            "lines.linewidth": 1.4,
            "lines.markersize": 5,
            "legend.frameon": False,
            "legend.fontsize": 9,
            "image.cmap": "cividis",
            "pdf.fonttype": 42,
        }
    )


def style(method: str, recipe: str = "") -> dict[str, Any]:
    """Return the keyword arguments of ``ax.plot`` for a method, its label included.

    >>> style("cs-an", "printed")["label"]
    'CS-AN, printed'
    """
    method = checks.choice("method", method, METHODS)
    label, colour, marker = METHODS[method]
    ours = method in OURS
    return {
        "label": f"{label}, {recipe}" if recipe else label,
        "color": colour,
        "marker": marker,
        "markerfacecolor": colour if ours else "white",
        "linestyle": RECIPES[checks.choice("recipe", recipe or "refit", RECIPES)],
        "linewidth": 2.4 if ours else 1.3,
        "zorder": 3 if ours else 2,
    }


def curves(
    ax: Axes, table: pd.DataFrame, x: str, y: str = "ser", *, name_recipes: bool = True
) -> None:
    """Draw column `y` of a sweep's table against `x`, for each method and recipe, on a log axis.

    Bars run from Y_low to Y_high. Where `y` is zero, a triangle points down from its upper limit.
    Turn `name_recipes` off for a panel that has one recipe and names it in its title.
    """
    names = [name for name in ("method", "recipe") if name in table][: 1 + name_recipes]
    limits: Counter[tuple[float, float]] = Counter()
    for key, group in table.groupby(names, sort=False):
        rows = group.sort_values(x)
        look = style(*key)
        value, low, high = (rows[y + end].to_numpy(float) for end in ("", "_low", "_high"))
        where, seen = rows[x].to_numpy(float), value > 0
        ax.plot(where, np.where(seen, value, np.nan), **look)
        bars = seen & np.isfinite(high)
        ax.vlines(where[bars], low[bars], high[bars], linewidth=1, color=look["color"], alpha=0.55)
        for limit in zip(where[value == 0], high[value == 0], strict=True):
            # Curves with as many blocks have the same limit, so their triangles nest.
            ax.plot(*limit, color=look["color"], markersize=5 + 5 * limits[limit], **LIMIT)
            limits[limit] += 1
    if limits:
        ax.plot([], [], color=GREY, label="no errors: upper limit", **LIMIT)
    ax.set_yscale("log")
    ax.set_ylabel("symbol error rate" if y == "ser" else y)


def legend(figure: Figure, columns: int = 3) -> None:
    """Put one legend under all the panels, each label once."""
    entries: dict[str, Any] = {}
    for ax in figure.axes:
        handles, labels = ax.get_legend_handles_labels()
        entries.update(zip(labels, handles, strict=True))
    layout: dict[str, Any] = {"loc": "outside lower center", "ncols": columns, "handlelength": 3}
    figure.legend(entries.values(), entries, **layout)


def save(name: str, figure: Figure, table: pd.DataFrame, output_dir: str | Path | None) -> None:
    """Write NAME.csv, NAME.png and NAME.pdf, unless `output_dir` is None."""
    if output_dir is None:
        return
    folder = Path(output_dir).expanduser()
    write_csv(table, folder / f"{name}.csv")
    for kind in ("png", "pdf"):
        with atomic_file(folder / f"{name}.{kind}") as file:
            figure.savefig(file, format=kind, dpi=200)
