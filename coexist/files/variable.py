"""What the reader of each file format returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

NUMBERS, TEXT = "numbers", "text"


@dataclass(frozen=True)
class Variable:
    """A variable as its header describes it. Its values stay in the file until `load` is called."""

    name: str  # as the file spells it
    kind: str  # `NUMBERS`, `TEXT`, or words for what cannot be loaded, such as "a cell array"
    shape: tuple[int, ...] = ()  # as the program that saved it shows it; text counts its characters
    load: Callable[[], Any] | None = None  # returns an array, a sparse matrix or a string
    fields: Sequence["Variable"] = ()  # of a struct
    pieces: Callable[[int], Iterator[Any]] | None = None  # yields a complex vector, n at a time
    pairs: Callable[[int], Iterator[np.ndarray]] | None = None  # yields two real columns, as (n, 2)
    nonzeros: int = 0  # of a sparse matrix: the most values in any array that stores it

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)


def paired(
    stored: Sequence[int], values: Callable[[int, int, int], Iterator[np.ndarray]]
) -> Callable[[int], Iterator[np.ndarray]] | None:
    """Return a real array's `pairs`, if its shape as `stored`, fastest axis last, has a side of 2.

    Given `first`, `size` and `count`, `values` yields that run of values, `count` at a time.
    """
    size = math.prod(stored)

    def pairs(count: int) -> Iterator[np.ndarray]:
        if stored[1] == 2:
            return (piece.reshape(-1, 2) for piece in values(0, size, 2 * count))
        halves = (values(first, size // 2, count) for first in (0, size // 2))
        return map(np.column_stack, zip(*halves, strict=True))

    return pairs if len(stored) == 2 and min(stored) == 2 < max(stored) else None


def matlab_kind(matlab_class: str) -> str:
    """Return the `kind` of a MATLAB class.

    >>> matlab_kind("uint8"), matlab_kind("string")
    ('numbers', 'a MATLAB string')
    """
    if matlab_class in ("double", "single", "logical") or matlab_class.startswith(("int", "uint")):
        return NUMBERS
    return TEXT if matlab_class == "char" else f"a MATLAB {matlab_class}"
