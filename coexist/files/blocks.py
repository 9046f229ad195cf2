"""Load a file of blocks in two steps: read it, and then review what was read for slips."""

import os
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from coexist.files._reading import BlockFile, read
from coexist.model import numbering
from coexist.model.block import Block, altered
from coexist.receivers import slips
from coexist.support import checks
from coexist.support.terminal import printable


def load_blocks(path: str | os.PathLike[str], *, blocks_in: str | None = None) -> list[Block]:
    """Read the blocks in a .npz file or a MAT-file (-v6, -v7 or -v7.3).

    The variables have the names of `Block`'s arguments, in any letter case, at the top level or
    in one struct; a full Phi is named `channel_matrix`. `channel`, `channel_matrix`, `dictionary`
    and `noise_var` hold one value for all blocks, or one for each. Other variables are never
    loaded, and nothing is unpickled. A few blocks are received on trial, to check the reading.

    Args:
        path: The file.
        blocks_in: "rows" or "columns": where the blocks of `received` lie. It is needed only when
            the other variables' shapes fit both.

    Warns:
        InputWarning: If the subcarriers seem to be missing or in FFT order, or if the symbols fit
            the constellation only at another scale or rotation.

    Raises:
        ValueError: If the file is damaged, too large, or does not describe valid blocks.
        OSError: If it cannot be opened.
    """
    return load_block_file(path, blocks_in=blocks_in).blocks


def load_block_file(
    path: str | os.PathLike[str], *, blocks_in: str | None = None, with_delays: bool = False
) -> BlockFile:
    """Read a file as `load_blocks` does, and keep its `symbols` and, if asked, its `delays`."""
    if not isinstance(path, str | os.PathLike):
        raise ValueError(f"path must be the name of a file, got {type(path).__name__}")
    path = Path(path).expanduser()
    if blocks_in is not None:
        blocks_in = checks.choice("blocks_in", blocks_in, ("rows", "columns"))
    loaded = _reviewed(*read(path, blocks_in, with_delays))
    for doubt in loaded.doubts:
        warnings.warn(f"{printable(path.name)}: {doubt}", checks.InputWarning, stacklevel=2)
    return loaded


def _reviewed(loaded: BlockFile, given: np.ndarray) -> BlockFile:
    """Settle the subcarriers' numbers and collect the warnings, by trying a few of the blocks."""
    blocks, first, stated = loaded.blocks, loaded.blocks[0], "subcarriers" in loaded.used
    judge = partial(slips.better_order, blocks)
    numbers, about_order = numbering.interpret(given, stated, first.in_use, first.fft_size, judge)
    if not np.array_equal(numbers, first.subcarriers):
        blocks = [altered(block, subcarriers=numbers) for block in blocks]
    doubts = (about_order, slips.silent_rows(blocks), slips.wrong_scale(blocks))
    renumbered = not np.array_equal(given, numbers)
    return replace(loaded, blocks=blocks, renumbered=renumbered, doubts=tuple(filter(None, doubts)))


Recording, load_recording = BlockFile, load_block_file  # as earlier releases called them
