"""Record the numbers that a figure draws, and compare two such records.

A record goes in the metadata of the figure's output, where no page shows it. It holds each
coordinate as a share of its axis, so the tolerance is a distance on the page, on any scale.
"""

import base64
import sys
import zlib
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np

KEY = "plotted"
#: How far a point may move, as a share of its axis: under one pixel.
TOLERANCE = 0.001
#: Below this, a value on a log axis is taken for rounding error, which differs between processors.
LOG_FLOOR = 1e-12
#: A longer series is stored as this many means of neighbouring values.
MOST_VALUES = 4000
STEPS, MISSING = 65534, 65535  # of the 16 bits that hold a value

#: One coordinate of one thing drawn: its `name`, `axis`, `size`, `view` and packed `values`.
Series = dict[str, Any]


def install() -> None:
    """In a notebook, attach a record to each figure that is shown from now on."""
    if "IPython" in sys.modules and (shell := sys.modules["IPython"].get_ipython()):
        formatter = shell.display_formatter.mimebundle_formatter
        formatter.for_type_by_name("matplotlib.figure", "Figure", _bundle)


def _bundle(figure: Any) -> tuple[dict, dict] | None:
    try:
        return {}, {KEY: record(figure)}
    except Exception:  # a reader's own kind of plot must still be shown; nbval warns of it
        return None


def record(figure: Any) -> list[Series]:
    """Return the curves, markers, bars, bands and images of every panel."""
    from matplotlib.axes import Axes

    panels = [ax for ax in figure.findobj(Axes) if ax.get_label() != "<colorbar>"]
    found = []
    for number, ax in enumerate(panels, 1):
        views = np.array([ax.get_xlim(), ax.get_ylim()])  # this also settles automatic limits
        for artist in [*ax.lines, *ax.collections, *ax.patches, *ax.images]:
            label = str(artist.get_label())
            name = f"panel {number}, {type(artist).__name__ if label[:1] in '_' else label}"
            with np.errstate(all="ignore"):
                shares = ax.transAxes.inverted().transform(_points(artist))
                for axis, view, values in zip("xy", views, shares.T, strict=True):
                    scale = getattr(ax, f"{axis}axis").get_transform()
                    found.append(_series(name, axis, values, view, scale))
                if (colours := getattr(artist, "get_array", lambda: None)()) is not None:
                    artist.autoscale_None()
                    values = np.ma.filled(artist.norm(colours.ravel()), np.nan)
                    found.append(_series(name, "colour", values, artist.get_clim(), None))
    return found


def _points(artist: Any) -> np.ndarray:
    """Return where an artist's vertices are, in pixels."""
    if hasattr(artist, "get_extent"):  # an image
        points = np.reshape(artist.get_extent(), (2, 2)).T
    elif hasattr(artist, "get_coordinates"):  # a mesh
        points = artist.get_coordinates().reshape(-1, 2)
    elif hasattr(artist, "get_path"):  # a line or a patch
        points = artist.get_path().vertices
    elif artist.get_offset_transform().contains_branch(artist.axes.transData):  # a scatter
        return artist.get_offset_transform().transform(np.ma.filled(artist.get_offsets(), np.nan))
    else:
        points = np.concatenate([np.empty((0, 2)), *(path.vertices for path in artist.get_paths())])
    return artist.get_transform().transform(np.asarray(points, float))


def _series(name: str, axis: str, shares: np.ndarray, view: Any, scale: Any) -> Series:
    low, high = np.asarray(view, float) if scale is None else scale.transform(view)
    if type(scale).__name__ == "LogTransform":
        floored = np.maximum(low + shares * (high - low), scale.transform([LOG_FLOOR]))
        shares = (floored - low) / (high - low)
    codes = np.where(np.isnan(shares), MISSING, np.clip(shares, 0, 1) * STEPS)
    if codes.size > MOST_VALUES:
        codes = np.array([part.mean() for part in np.array_split(codes, MOST_VALUES)])
    packed = zlib.compress(np.round(codes).astype("<u2").tobytes())
    return {
        "name": name,
        "axis": axis,
        "size": shares.size,
        "view": f"{low:.10g} {high:.10g}",
        "values": base64.b64encode(packed).decode(),
    }


def _unpack(series: Series) -> tuple[np.ndarray, float]:
    """Return the values, in decades on a log axis, and the length of the axis."""
    codes = np.frombuffer(zlib.decompress(base64.b64decode(series["values"])), "<u2")
    low, high = map(float, series["view"].split())
    values = np.where(codes == MISSING, np.nan, low + codes / STEPS * (high - low))
    return values, abs(high - low) or 1.0


def differences(
    stored: list[Series],
    fresh: list[Series],
    tolerance: float = TOLERANCE,
    timed: Collection[str] = (),
) -> Iterator[str]:
    """Say how two records differ, except along the `timed` axes, named as in "panel 3, x"."""
    names = [
        [series["name"] for series in side if series["axis"] == "x"] for side in (stored, fresh)
    ]
    if names[0] != names[1] or len(stored) != len(fresh):
        yield f"it drew {names[0]}, and now draws {names[1]}"
        return
    for old, new in zip(stored, fresh, strict=True):
        where = f"{old['name']}, {old['axis']}"
        if old["size"] != new["size"]:
            yield f"{where}: {old['size']} values have become {new['size']}"
        elif f"{old['name'].partition(',')[0]}, {old['axis']}" not in timed:
            (before, length), (after, _) = _unpack(old), _unpack(new)
            if np.any(np.isnan(before) != np.isnan(after)):
                yield f"{where}: other values are missing"
            elif (moved := np.nanmax(np.abs(after - before), initial=0) / length) > tolerance:
                yield f"{where}: moved by {moved:.2%} of the axis"
