"""A comparison as a journal wants it: a figure that survives black and white, and a LaTeX table."""

import itertools
import re
import unicodedata
from collections.abc import Mapping
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from coexist.experiments import _layout, plots

#: Matplotlib brings STIX, which matches Times. Publishers refuse its default, fonts of Type 3.
STYLE: dict[Any, Any] = {"font.family": ["STIXGeneral", "DejaVu Sans"], "mathtext.fontset": "stix"}
STYLE |= {"font.size": 9, "legend.fontsize": 8, "axes.titlesize": 9, "lines.linewidth": 1}
STYLE |= {"axes.grid": True, "grid.color": "0.88", "grid.linewidth": 0.4, "legend.frameon": False}
STYLE |= {"figure.dpi": 150, "savefig.dpi": 600}
STYLE |= {"lines.markersize": 4.5, "pdf.fonttype": 42, "ps.fonttype": 42, "savefig.bbox": None}
#: Colours that stay dark in grey. Markers and dashes alone tell the curves apart.
COLOURS = (plots.BLUE, plots.RED, plots.GREEN, plots.INDIGO, *plots.SPARE_COLOURS[::2])
MARKERS, DASHES = "os^Dv<>ph", ("-", "--", "-.", (0, (5, 1, 1, 1, 1, 1)))
#: Inches: a panel's least width, its height, and the height of a line of the legend.
PANEL_WIDTH, PANEL_HEIGHT, LEGEND_LINE = 3.0, 2.3, 0.17
IN_LATEX = {c: rf"\{c}" for c in "#$%&_{}"} | {c: f"${c}$" for c in "<>|"}
IN_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}


class JournalFigure(Figure):
    """A figure that is saved in `STYLE`, whatever Matplotlib's settings are by then."""

    def savefig(self, *arguments: Any, **options: Any) -> None:
        with plt.rc_context(STYLE):
            super().savefig(*arguments, **options)


def figure(panels: Mapping[str, pd.DataFrame], x: str, y: str, width: float) -> Figure:
    """Draw column `y` of each table against `x`, in a panel that has its key for a title."""
    rows = pd.concat(panels.values())
    curves = list(dict.fromkeys(zip(rows["method"], rows["recipe"], strict=True)))
    looks = dict(zip(curves, _looks(curves), strict=True))
    across = min(len(panels), max(1, int(width // PANEL_WIDTH)))
    labels = [look["label"] for look in looks.values()] + [plots._NO_ERRORS] * (0 in set(rows[y]))
    down, longest = -(-len(panels) // across), max(map(len, labels))
    columns = max(1, int(width // (0.6 + 0.052 * longest)))  # a handle, and 8-point letters
    height = PANEL_HEIGHT * down + LEGEND_LINE * -(-len(labels) // columns)
    with plt.style.context(["default", STYLE]):
        drawn = plt.figure(figsize=(width, height), layout="constrained", FigureClass=JournalFigure)
        for i, (title, table) in enumerate(panels.items()):
            ax = drawn.add_subplot(down, across, i + 1, sharey=drawn.axes[0] if i else None)
            _panel(ax, table, x, y, looks)
            ax.set(title=plots._literal(title).replace(" -", " \N{MINUS SIGN}"), xlabel=_axis(x))
        plots.legend(drawn, columns)
    return drawn


def _panel(ax: Axes, table: pd.DataFrame, x: str, y: str, looks: Mapping[Any, Any]) -> None:
    values = table[x].unique().tolist()
    if not all(type(value) in (int, float) and np.isfinite(value) for value in values):
        table = table.assign(**{x: table[x].map(values.index)})
        ax.set_xticks(range(len(values)), [plots._literal(_layout.plain(v)) for v in values])
    elif len(values) <= 7 and np.diff(sorted(values)).min(initial=np.inf) > np.ptp(values) / 10:
        ax.set_xticks(values, [f"{value:g}".replace("-", "\N{MINUS SIGN}") for value in values])
    ax.tick_params(which="both", labelsize=8, labelfontfamily="STIXGeneral")
    plots._draw(ax, table, x, y, ["method", "recipe"], looks)


def _looks(curves: list[tuple[str, str]]) -> list[dict[str, Any]]:
    turns = zip(*map(itertools.cycle, (COLOURS, MARKERS, DASHES)), strict=False)
    fixed = {"direct": ("0.4", "x", ":"), "no-radar": ("black", "+", ":")}
    looks = []
    for method, recipe in curves:
        colour, marker, dashes = fixed.get(method) or next(turns)
        look = {"color": colour, "marker": marker, "linestyle": dashes, "markerfacecolor": "none"}
        looks.append(look | {"label": plots._literal(_name(method, recipe))})
    return looks


def _name(method: str, recipe: str) -> str:
    """Name a curve in someone else's paper, where the book's receivers are not "ours"."""
    name = plots.label(method, recipe)
    return re.sub(r" \((ours|iteration 0)\)", "", name) if plots.known(method) else name


def _axis(x: str) -> str:
    return f"{x[:3].upper()} (dB)" if x in _layout.RATIOS else x.replace("_", " ")


def latex(panels: Mapping[str, pd.DataFrame], x: str, y: str) -> str:
    """Return a tabular that needs no package: a line for each curve, a column for each `x`."""
    first = next(iter(panels.values()))
    values, unit = first[x].unique(), f"{_layout.unit(first)}s"
    heads = [f"{y.upper()} against {_axis(x)}", *map(_layout.plain, values), unit]
    lines = [rf"\begin{{tabular}}{{l{'r' * (len(values) + 1)}}}", r"\hline", _line(heads)]
    for title, table in panels.items():
        lines += [r"\hline", rf"\multicolumn{{{len(heads)}}}{{l}}{{\emph{{{_text(title)}}}}} \\"]
        for method, recipe, _, rows in _layout.split(table, x, y):
            entries = map(_layout.entry, rows[y], rows[f"{y}_high"])
            lines.append(_line([_name(method, recipe), *entries, str(rows["trials"].min())]))
    return "\n".join([*lines, r"\hline", r"\end{tabular}", ""])


def _line(cells: list[str]) -> str:
    first, *rest = map(_text, cells)
    rest = [re.sub(r"e-0?(\d+)", r"$\\times10^{-\1}$", cell) for cell in rest]
    return " & ".join([f"{{{first}}}", *rest]) + r" \\"  # or \\ would read a leading [ or *


def _text(text: str) -> str:
    """Write text so that LaTeX prints it, and never obeys it."""

    def letter(c: str) -> str:
        greek = re.fullmatch(r"GREEK SMALL LETTER (?!OMICRON)(\w+)", unicodedata.name(c, ""))
        name = greek and greek[1].lower().replace("lamda", "lambda")
        return rf"$\{name}$" if name else IN_LATEX.get(c, c if c.isprintable() else " ")

    escaped = re.sub(r"([-`'!?])(?=[-`'])", r"\1{}", "".join(map(letter, text)))  # ligatures
    return re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)
