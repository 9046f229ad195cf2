"""Work out from the variables' shapes alone which axis counts the blocks.

`received` can be read with a block in each row or in each column. A reading is kept if every other
variable fits it. If both are kept, the one wins in which all variables count their blocks along the
same end as `received`. The values are never used to guess.
"""

import math
from dataclasses import dataclass

import numpy as np

from coexist.model.constellations import MAX_POINTS
from coexist.support import checks

#: Most blocks in a file: four seconds of Wi-Fi without a pause.
MAX_BLOCKS = 2**20

Shape = tuple[int, ...]


@dataclass(frozen=True)
class Arrangement:
    """How one variable is read."""

    item: Shape  # the shape of one block's part
    axis: int | None = None  # that counts blocks, 0 or -1; None if one value serves every block
    natural: bool = True  # whether it is stored in the way that `received` leads one to expect

    def arrange(self, array: np.ndarray) -> np.ndarray:
        """Return the array with its blocks along the first axis, which has length 1 if shared."""
        if self.axis == -1:
            return np.moveaxis(array.reshape(*self.item, -1), -1, 0)
        return array.reshape(-1, *self.item)


def squeezed(shape: Shape) -> Shape:
    """Drop the axes of length 1, which MATLAB adds and removes freely."""
    return tuple(length for length in shape if length != 1)


def show(shape: Shape) -> str:
    """Write a shape as MATLAB does."""
    return " x ".join(map(str, shape)) or "one number"


@dataclass(frozen=True)
class _Reading:
    """The hypothesis that `received` holds `count` blocks of `size` subcarriers along `axis`."""

    count: int
    size: int
    axis: int

    def __str__(self) -> str:
        if self.count == 1:
            return f"one block of {self.size} subcarriers"
        where = "rows" if self.axis == 0 else "columns"
        return f"{self.count} blocks of {self.size} subcarriers in {where}"

    def vectors(self, shape: Shape, length: int) -> Arrangement | None:
        """Fit one vector for all blocks, or one for each."""
        if squeezed(shape) == squeezed((length,)):
            return Arrangement((length,))
        for axis in (self.axis, -1 - self.axis):
            stack = (self.count, length) if axis == 0 else (length, self.count)
            if squeezed(shape) == squeezed(stack):
                return Arrangement((length,), axis, axis == self.axis)
        return None

    def matrices(self, shape: Shape, widths: range) -> Arrangement | None:
        """Fit one matrix of N rows for all blocks, or one for each."""
        width, stacked_width = (math.prod(shape) // self.size // n for n in (1, self.count))
        single = squeezed(shape) == squeezed((self.size, width))
        if single and width in widths and (width == 1 or shape[1] != 1):
            return Arrangement((self.size, width))
        item = (self.size, stacked_width)
        for axis in (self.axis, -1 - self.axis):
            stack = (self.count, *item) if axis == 0 else (*item, self.count)
            # Of a stack of single columns, MATLAB keeps N x 1 x B but cuts B x N x 1 to B x N.
            cut = (*shape, 1) == stack and self.count != self.size
            if stacked_width in widths and (shape == stack or cut):
                return Arrangement(item, axis, axis == self.axis and shape == stack)
        return None

    def fit(self, shapes: dict[str, Shape], fft_size: int | None) -> dict[str, Arrangement] | str:
        """Return how to read each variable, or why one cannot be read."""
        count, size = self.count, self.size
        if size > checks.MAX_SUBCARRIERS:
            return f"the limit is {checks.MAX_SUBCARRIERS} subcarriers"
        if count > MAX_BLOCKS:
            return f"the limit is {MAX_BLOCKS} blocks"

        fits, n_symbols = {"received": Arrangement((size,), self.axis)}, size
        for name, shape in shapes.items():
            if name in ("channel", "symbols"):
                fit, rule = self.vectors(shape, n_symbols), f"{n_symbols} values"
                rule += f", or {n_symbols} for each block" if count > 1 else ""
                if name == "channel" and len(squeezed(shape)) > 1 and size in shape:
                    rule += " (a full Phi is named channel_matrix)"
            elif name in ("channel_matrix", "dictionary"):
                full = name == "channel_matrix"
                fit = self.matrices(shape, range(2, size + 1) if full else range(1, size))
                rule = f"{size} x M with M from 2 to N" if full else f"{size} x K with K below N"
                rule += ", or a stack of one for each block" if count > 1 else ""
                rule += " (transposed?)" if shape[1:] == (size,) and shape[0] < size else ""
                n_symbols = fit.item[1] if fit and full else n_symbols
            elif name == "noise_var":
                fit = self.vectors(shape, 1)
                fit = fit and Arrangement((), fit.axis)
                rule = "one number" + (", or one for each block" if count > 1 else "")
            elif name == "subcarriers":
                fit = Arrangement((size,)) if squeezed(shape) == squeezed((size,)) else None
                rule = f"{size} values"
            else:
                continue
            if fit is None:
                return f"{name} must be {rule}, but is {show(shape)}"
            fits[name] = fit
        if fft_size is not None and fft_size < size:
            return f"fft_size must be at least {size}, but is {fft_size}"
        return fits


def settle(
    shapes: dict[str, Shape], fft_size: int | None, blocks_in: str | None
) -> dict[str, Arrangement]:
    """Return how to read each array, or say why the shapes do not fit together.

    In `shapes`, "channel_matrix" must come before "symbols". A block has at most `fft_size`
    subcarriers. `blocks_in` is "rows", "columns", or None to work it out.

    >>> settle({"received": (64, 10), "channel": (64, 1)}, None, None)["received"]
    Arrangement(item=(64,), axis=-1, natural=True)
    """
    if (points := math.prod(shapes.get("constellation", ()))) > MAX_POINTS:
        raise ValueError(f"constellation has {points} entries; the limit is {MAX_POINTS}")
    shape = squeezed(shapes["received"])
    received = f"received is {show(shapes['received'])}"
    if len(shape) > 2:
        raise ValueError(f"{received}; reshape it to a matrix with a block in each row or column")
    readings = [_Reading(1, math.prod(shape), 0)]
    if len(shape) == 2:
        height, width = shape
        both = {"rows": _Reading(height, width, 0), "columns": _Reading(width, height, -1)}
        readings = [both[blocks_in]] if blocks_in else list(both.values())

    outcomes = {reading: reading.fit(shapes, fft_size) for reading in readings}
    kept = [fits for fits in outcomes.values() if not isinstance(fits, str)]
    if not kept:
        causes = ". ".join(f"As {reading}, {cause}" for reading, cause in outcomes.items())
        raise ValueError(f"{received}. {causes}")
    kept = [fits for fits in kept if all(fit.natural for fit in fits.values())] or kept
    if len(kept) > 1:
        raise ValueError(
            f"{received}, and its orientation is ambiguous: the other variables fit {readings[0]} "
            f"as well as {readings[1]}. Say which with --blocks-in rows or --blocks-in columns "
            "(in Python, blocks_in='rows' or blocks_in='columns')"
        )
    return kept[0]


def fit_delays(shape: Shape, count: int, axis: int | None) -> Arrangement:
    """Return how to read known delays: J for each block, or a vector of J for all.

    A vector as long as the number of blocks is one delay a block only if it runs along the same
    `axis` as the blocks of `received`.
    """
    if len(shape) == 2 and count > 1:
        along = 0 if axis == 0 else -1
        for end in (along,) if 1 in shape else (along, -1 - along):
            if shape[end] == count:
                return Arrangement((shape[-1 - end],), end)
    if len(squeezed(shape)) > 1:
        raise ValueError(
            f"delays must be a vector, or a row or column for each of {count} blocks, "
            f"but is {show(shape)}"
        )
    return Arrangement((math.prod(shape),))


Fit = Arrangement  # as earlier releases called it
