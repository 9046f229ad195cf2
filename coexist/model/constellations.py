"""Constellations, their Gray labels, and the nearest-point decision.

A point's label is its index in the array, written in binary with the most significant bit first.
The named constellations have unit mean energy and are ordered so that neighbours differ in one bit.
"""

import re

import numpy as np
from numpy.typing import ArrayLike

from coexist.support import checks

#: Most points in a constellation: 4096-QAM, the largest in Wi-Fi 7.
MAX_POINTS = 4096


def _gray_order(values: np.ndarray) -> np.ndarray:
    """Put the m-th value at the index whose bits are the Gray code of m."""
    position = np.arange(len(values))
    return values[np.argsort(position ^ (position >> 1))]


def _square_qam(side: int) -> np.ndarray:
    """The first half of the bits picks the real part; a leading 0 means positive."""
    levels = _gray_order(np.arange(side - 1.0, -side, -2))
    grid = np.add.outer(levels, 1j * levels).ravel()
    return grid / np.sqrt(np.mean(np.abs(grid) ** 2))


NAMED = {
    "bpsk": np.array([1.0 + 0j, -1.0]),
    "qpsk": _square_qam(2),
    "8psk": _gray_order(np.exp(2j * np.pi * np.arange(8) / 8)),
    "16qam": _square_qam(4),
    "64qam": _square_qam(8),
}
_BY_SIZE = {len(points): name for name, points in NAMED.items()}


def canonical(name: object) -> str:
    """Return a key of `NAMED`, whether the number of points comes before the family or after.

    >>> canonical("QAM16"), canonical("4-qam"), canonical("PSK_2")
    ('16qam', 'qpsk', 'bpsk')
    """
    parts = re.fullmatch(r"(\d*)(qam|psk|)(\d*)", re.sub(r"[ _-]", "", str(name).lower()))
    if parts is None or bool(parts[1]) == bool(parts[3]):
        return checks.choice("constellation", name, NAMED)
    size, family = int(parts[1] or parts[3]), parts[2]
    known = _BY_SIZE.get(size, "")
    if known and family and (size <= 4 or family in known):
        return known
    hint = f" (did you mean {known!r}?)" if known and not family else ""
    raise ValueError(
        f"unknown constellation {name!r}{hint}; choose from {', '.join(NAMED)}, "
        "or give the points themselves"
    )


def points(constellation: str | ArrayLike) -> np.ndarray:
    """Return the points of a named constellation, or check an array of them.

    >>> points("QPSK").round(3)
    array([ 0.707+0.707j,  0.707-0.707j, -0.707+0.707j, -0.707-0.707j])
    """
    if isinstance(constellation, str):
        constellation = NAMED[canonical(constellation)]
    array = checks.vector("constellation", constellation)
    if not 2 <= array.size <= MAX_POINTS:
        name = _BY_SIZE.get(array.item()) if array.size == 1 else None
        hint = f"; for {len(NAMED[name])} points give the name {name!r}" if name else ""
        hint = hint or f"; give the points themselves, or one of {', '.join(NAMED)}"
        raise ValueError(
            f"constellation must have 2 to {MAX_POINTS} points, got {array.size}{hint}"
        )
    if np.unique(array).size < array.size:
        raise ValueError("constellation has a repeated point; its points must be distinct")
    return array


def name_of(constellation: np.ndarray) -> str | None:
    """Return the name of exactly these points in this order, if they have one."""
    name = _BY_SIZE.get(len(constellation))
    return name if name and np.array_equal(NAMED[name], constellation) else None


def labels(constellation: np.ndarray) -> np.ndarray:
    """Return each point's bits, one row a point.

    >>> labels(points("qpsk")).tolist()
    [[0, 0], [0, 1], [1, 0], [1, 1]]
    """
    shifts = np.arange((len(constellation) - 1).bit_length())[::-1]
    return (np.arange(len(constellation))[:, None] >> shifts & 1).astype(np.uint8)


def squared_spacing(points: np.ndarray) -> float:
    """Return the squared distance from the most central point to its nearest neighbour."""
    central = points[np.abs(points - points.mean()).argmin()]
    return float(np.partition(np.abs(points - central), 1)[1] ** 2)


def nearest_index(constellation: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the index of the point nearest to each of a vector of values."""
    pieces = -(-len(values) * len(constellation) // 2**22)
    if pieces > 1:  # keeps the table of distances under 64 MiB
        parts = np.array_split(values, pieces)
        return np.concatenate([nearest_index(constellation, part) for part in parts])
    return np.abs(values[:, None] - constellation).argmin(axis=1)


def nearest(constellation: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Decide each value as its nearest point, equation (16)."""
    return constellation[nearest_index(constellation, values)]
