"""What the reader of each file format returns."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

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
    """

    name: str
    kind: str
    shape: tuple[int, ...] = ()
    load: Callable[[], Any] | None = None
    fields: Sequence["Variable"] = ()
    pieces: Callable[[int], Iterator[Any]] | None = None

    @property
    def size(self) -> int:
        """The number of entries."""
        return math.prod(self.shape)


def matlab_kind(matlab_class: str) -> str:
    """Return the `kind` of a MATLAB class.

    >>> matlab_kind("uint8"), matlab_kind("string")
    ('numbers', 'a MATLAB string')
    """
    if matlab_class in ("double", "single", "logical") or matlab_class.startswith(("int", "uint")):
        return NUMBERS
    return TEXT if matlab_class == "char" else f"a MATLAB {matlab_class}"
