"""Turn a file's variables into blocks, going by their names and shapes. No receiver runs here."""

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from coexist.files import contents, layout
from coexist.files.variable import Variable
from coexist.model.block import Block, altered
from coexist.receivers.methods import DEFAULT
from coexist.support import checks

#: The variables that are read. The first five may hold one value for each block.
NAMES: tuple[str, ...] = ("received", "channel", "channel_matrix", "dictionary", "noise_var")
NAMES += ("subcarriers", "fft_size", "constellation", "symbols")


@dataclass(frozen=True, eq=False)
class BlockFile:
    """The blocks of one file, and what else it says about them."""

    blocks: list[Block]  # in the file's order, all of one size, subcarriers and constellation
    symbols: np.ndarray | None = None  # those sent, (blocks, M), which are only for scoring
    delays: list[np.ndarray] | None = None  # each block's known delays, if they were asked for
    used: tuple[str, ...] = ()  # the names of the variables that were read
    ignored: str = ""  # the names of the others, as one line of text
    renumbered: bool = False  # whether `subcarriers` were FFT bins, and have been converted
    doubts: tuple[str, ...] = ()  # the text of each `InputWarning` that loading gave

    @property
    def default_method(self) -> str:
        """The method that `receive` takes for these blocks when none is named."""
        return DEFAULT


def read(path: Path, blocks_in: str | None, with_delays: bool) -> tuple[BlockFile, np.ndarray]:
    """Return the file's blocks, and their subcarriers' numbers as the file gives them."""
    with contents.opened(path) as top:
        present = contents.scope(path, top)
        found = _find(path, present, (*NAMES, "delays") if with_delays else NAMES)
        shapes = {name: variable.shape for name, variable in found.items()}
        fft_size = None
        if size := found.get("fft_size"):
            if size.size != 1:
                raise ValueError(f"fft_size must be one number, but is {layout.show(size.shape)}")
            fft_size = checks.count("fft_size", contents.load(path, size))
        fits = layout.settle(shapes, fft_size, blocks_in)
        count = found["received"].size // fits["received"].item[0]
        if "delays" in found:
            fits["delays"] = layout.fit_delays(shapes["delays"], count, fits["received"].axis)
        arrays = {}
        for name, fit in fits.items():
            value = contents.load(path, found[name])
            diagonal = name == "channel_matrix" and value.size < found[name].size
            arrays[name] = value[None] if diagonal else fit.arrange(value)
        shared: dict[str, Any] = {"fft_size": fft_size}
        if "constellation" in found:
            shared["constellation"] = contents.load(path, found["constellation"])

    symbols, delays = arrays.pop("symbols", None), arrays.pop("delays", None)
    if symbols is not None:
        symbols = np.broadcast_to(checks.numbers("symbols", symbols), (count, symbols.shape[1]))
    known = None
    if delays is not None:  # NaN pads the rows of blocks with fewer radars, as in the output
        rows = [checks.vector("delays", row[~np.isnan(row)], real=True) for row in delays]
        known = rows * (count // len(rows))
    others = [variable for variable in present if variable.name.lower() not in found]
    if present is not top:
        others += [variable for variable in top if variable.fields is not present]
    ignored = contents.listing(others) if others else ""
    with warnings.catch_warnings(action="ignore", category=checks.InputWarning):
        blocks = _blocks(arrays, shared)  # all the blocks together can tell more than the first
    stated = arrays["subcarriers"][0] if "subcarriers" in arrays else None
    given = checks.subcarriers(stated, "received", len(blocks[0].received))
    return BlockFile(blocks, symbols, known, tuple(found), ignored), given


def _find(path: Path, present: Sequence[Variable], names: Sequence[str]) -> dict[str, Variable]:
    """Return the wanted variables. An empty one, MATLAB's way to say "none", is left out."""
    named = {name: variable for name in names if (variable := contents.pick(path, present, name))}
    found = {name: variable for name, variable in named.items() if variable.size}
    if "channel" in found and "channel_matrix" in found:
        raise ValueError(f"{path} has both channel and channel_matrix; keep only one")
    channel = "channel_matrix" if "channel_matrix" in found else "channel"
    for name in ("received", channel, "noise_var"):
        if name in named and name not in found:
            raise ValueError(f"{name} is empty")
        if name not in found:
            wanted = "channel (or channel_matrix)" if name == "channel" else name
            raise ValueError(f"{path} has no variable {wanted}; found {contents.listing(present)}")
    return found


def _blocks(arrays: dict[str, np.ndarray], shared: dict[str, Any]) -> list[Block]:
    """Build the blocks from arrays whose first axis counts blocks, or has length 1.

    Every block is the first with its own parts put in, so that a shared dictionary or channel
    matrix is checked and stored once, however many blocks there are.
    """
    count, size = arrays["received"].shape
    check: dict[str, Callable[[Any], Any]] = {
        "received": lambda value: checks.spectrum("received", value),
        "channel": lambda value: checks.channel(value, "received", size),
        "dictionary": lambda value: checks.dictionary(value, "received", size),
        "noise_var": checks.noise_var,
    }
    arrays = {name.removesuffix("_matrix"): array for name, array in arrays.items()}
    own = {name: array for name, array in arrays.items() if len(array) > 1}

    def parts(index: int) -> dict[str, Any]:
        try:
            return {name: check[name](array[index]) for name, array in own.items()}
        except ValueError as error:
            raise ValueError(f"block {index + 1} of {count}: {error}") from None

    first = Block(**({name: array[0] for name, array in arrays.items()} | parts(0) | shared))
    return [first, *(altered(first, **parts(index)) for index in range(1, count))]
