"""The book's look: one colour and marker a method, one line style a recipe, and saved figures."""

import textwrap
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.rcsetup import cycler
from matplotlib.transforms import ScaledTranslation

from coexist.experiments import _layout
from coexist.support import checks, plotted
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
    "frame": ("receive_frame (ours)", RED, "*"),
    "blanking": ("blanking", SKY, "h"),
    "no-radar": ("no radar", BLACK, "+"),
}
#: Any other name takes the next of these. With five colours and four markers, 20 names differ.
SPARE_COLOURS, SPARE_MARKERS = ("#882255", "#44AA99", "#999933", "#AA4499", "#664411"), "*p<>"
_others: dict[str, int] = {}
#: Receivers that are not the paper's have thick lines and filled markers.
OURS = ("soft", "blind", "auto", "frame")
RECIPES = {"printed": ":", "closest": "--", "calibrated": "--", "refit": "-"}
RECIPE_NAMES = {"printed": "as printed", "closest": "closest reading"}
#: For an exact curve or a bound: ``ax.plot(x, y, **BOUND, label=...)``.
BOUND: dict[str, Any] = {"color": BLACK, "linewidth": 1.0, "linestyle": "-.", "zorder": 1}
LIMIT: dict[str, Any] = {"marker": "v", "markerfacecolor": "none", "linestyle": "", "zorder": 4}
#: Triangles stand this share of the panel above its foot, and this many inches from each other.
FOOT, APART = 0.025, 0.06
# A curve on fewer blocks is marked: where one block in ten goes wrong, 4% of such runs see none.
_FEW_BLOCKS = 30
_NO_ERRORS = "no errors: upper limit"


def use_style() -> None:
    """Set matplotlib's defaults for a chapter, and record what its figures draw, for nbval."""
    plotted.install()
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


def known(method: str) -> str | None:
    """Return the key of `METHODS` that a name spells, if any."""
    try:
        return checks.choice("method", method, METHODS)
    except ValueError:
        return None


def label(method: str, recipe: str = "") -> str:
    """Return what the book calls a curve. Any other name stays as it is.

    >>> label("cs-an", "printed"), label("notch")
    ('CS-AN, as printed', 'notch')
    """
    name = METHODS[key][0] if (key := known(method)) else method
    return f"{name}, {RECIPE_NAMES.get(recipe, recipe)}" if recipe else name


def style(method: str, recipe: str = "") -> dict[str, Any]:
    """Return the keyword arguments of ``ax.plot`` for a method, its label included.

    A name that is not in `METHODS` gets a spare colour and marker, and keeps them from then on.
    """
    if key := known(method):
        _, colour, marker = METHODS[key]
    else:
        turn = _others.setdefault(method, len(_others))
        colour = SPARE_COLOURS[turn % len(SPARE_COLOURS)]
        marker = SPARE_MARKERS[turn % len(SPARE_MARKERS)]
    thick = key is None or key in OURS
    recipe = recipe.lower() if recipe.lower() in RECIPES else recipe
    return {
        "label": _literal(label(method, recipe)),
        "color": colour,
        "marker": marker,
        "markerfacecolor": colour if thick else "white",
        "linestyle": RECIPES.get(recipe, "-"),
        "linewidth": 2.4 if thick else 1.3,
        "zorder": 3 if thick else 2,
    } | ({} if key else {"markersize": 8})


def _literal(text: str) -> str:
    """Matplotlib reads $...$ as mathematics, and hides a label that begins with an underscore."""
    return " " * text.startswith("_") + text.replace("$", r"\$")


def curves(
    ax: Axes, table: pd.DataFrame, x: str, y: str = "ser", *, name_recipes: bool = True
) -> None:
    """Draw column `y` of a sweep's table against `x`, for each method and recipe, on a log axis.

    Bars run from Y_low to Y_high. Where `y` is zero, a triangle at the foot of the panel points
    down, and a dotted bar rises from it to the upper limit. A method that was run with several
    values of an option gets a curve for each. A curve that rests on fewer than 30 blocks is drawn
    faint, and a note in the panel says so.
    Turn `name_recipes` off for a panel that has one recipe and names it in its title.
    """
    _draw(ax, table, x, y, ["method", "recipe"][: 1 + name_recipes], {})


def _draw(
    ax: Axes, table: pd.DataFrame, x: str, y: str, names: list[str], looks: Mapping[Any, Any]
) -> None:
    """Draw `curves`. One that has a look of its own keeps its marker where it has no errors."""
    found = list(_layout.split(table, x, y, names))
    ax.set_yscale("log")
    limits: dict[float, list[tuple[float, dict[str, Any]]]] = {}
    few: dict[int, list[str]] = {}
    for method, recipe, options, group in found:
        rows = group.sort_values(x)
        name = (f"{label(method, recipe)}, {options}", "") if options else (method, recipe)
        look = dict(looks.get(name) or style(*name))
        foot = LIMIT | {key: look[key] for key in ["color", "marker"][: 1 + bool(looks)]}
        if "trials" in rows and (blocks := rows["trials"].min()) < _FEW_BLOCKS:
            few.setdefault(int(blocks), []).append(look["label"].removesuffix(" (iteration 0)"))
            look["alpha"] = 0.5
        value, low, high = (rows[y + end].to_numpy(float) for end in ("", "_low", "_high"))
        where, seen = rows[x].to_numpy(float), value > 0
        ax.plot(where, np.where(seen, value, np.nan), **look)
        bars = seen & np.isfinite(high)
        ax.vlines(where[bars], low[bars], high[bars], linewidth=1, color=look["color"], alpha=0.55)
        for place, limit in zip(where[value == 0], high[value == 0], strict=True):
            limits.setdefault(place, []).append((limit, foot))
    for place, at_place in limits.items():
        _no_errors(ax, place, at_place)
    if limits:
        ax.set_xmargin(0.1)  # room for the triangles at either end
        key = {"label": "no errors; dots to upper limit", **LIMIT}
        key |= {"label": _NO_ERRORS, "marker": "", "linestyle": ":"} if looks else {}
        ax.plot([], [], color=GREY, **key)
    if few:
        _few_blocks(ax, few, len(found), _layout.unit(table))
    ax.set_ylabel({"ser": "symbol error rate", "ber": "bit error rate"}.get(y, y))


def _few_blocks(ax: Axes, few: dict[int, list[str]], total: int, unit: str) -> None:
    """Say in the panel's corner which of its `total` curves rest on how few blocks."""
    lines: list[str] = []
    for blocks, names in sorted(few.items()):
        rest = "the other curves" if lines else "every curve"
        which = rest if len(names) == total > 1 else "; ".join(names)
        total -= len(names)
        lines += textwrap.wrap(f"only {blocks} {unit}{'s' * (blocks > 1)}: {which}", 36)
    box = {"facecolor": "white", "edgecolor": GREY, "linewidth": 0.5, "alpha": 0.8, "pad": 2}
    look: dict[str, Any] = {"size": 8, "bbox": box, "zorder": 1, "in_layout": False}
    ax.text(0.03, 3 * FOOT, "\n".join(lines), transform=ax.transAxes, va="bottom", **look)


def _no_errors(ax: Axes, x: float, limits: list[tuple[float, dict[str, Any]]]) -> None:
    """Draw the curves that have no errors at `x`, side by side.

    After few blocks a limit lies above the other curves, where a marker would read as the worst.
    """
    for i, (limit, foot) in enumerate(limits):
        aside = ScaledTranslation(APART * (i - (len(limits) - 1) / 2), 0, ax.figure.dpi_scale_trans)
        bar: dict[str, Any] = {"linestyle": ":", "linewidth": 0.8, "marker": "_", "alpha": 0.7}
        ax.plot([x, x], [0, limit], color=foot["color"], transform=ax.transData + aside, **bar)
        ax.plot(x, FOOT, transform=ax.get_xaxis_transform() + aside, **foot)
        ax.update_datalim([(x, limit / 10), (x, limit)])  # shifted lines do not set the view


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
