"""What the reader of each file format returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

NUMBERS, TEXT = "numbers", "text"


@dataclass(frozen=True)
class Variable:
    """A variable as its header describes it. Its values stay in the file until `load` is called.

    Attributes:
        name: As the file spells it.
        kind: `NUMBERS`, `TEXT`, or words for something that cannot be loaded: "a cell array".
        shape: As the program that saved it shows it. Text counts its characters.
        load: Returns an array, a sparse matrix or a string.
        fields: A struct's fields.
        pieces: For complex numbers only. Yields a vector's values, the given count at a time.
        pairs: For real numbers in two rows or columns. Yields them so, in arrays (count, 2).
        nonzeros: For a sparse matrix only, the most values in any array that stores it.
    """

    name: str
    kind: str
    shape: tuple[int, ...] = ()
    load: Callable[[], Any] | None = None
    fields: Sequence["Variable"] = ()
    pieces: Callable[[int], Iterator[Any]] | None = None
    pairs: Callable[[int], Iterator[np.ndarray]] | None = None
    nonzeros: int = 0

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)


def paired(
    stored: Sequence[int], values: Callable[[int, int, int], Iterator[np.ndarray]]
) -> Callable[[int], Iterator[np.ndarray]] | None:
    """Return a real array's `pairs`, if it has two rows or columns.

    Args:
        stored: Its shape, with the axis that runs fastest in the file last.
        values: Given `first`, `size` and `count`, yields that run of values, `count` at a time.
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
