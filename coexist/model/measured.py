"""Keep rows that hold no measurement away from a receiver.

A guard band saved as zeros would otherwise say that the radars are silent there, without noise.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coexist.model.block import Block, altered, rows_of
from coexist.model.reception import Reception


def measured_part(block: Block) -> tuple[Block, np.ndarray, np.ndarray]:
    """Return the block without its empty rows, and masks of the rows and the symbols kept.

    If the rest is no valid block, as with no more rows than waveforms, all of it is kept.
    """
    rows = block.measured
    if not rows.all():
        part, symbols = rows_of(block, rows), rows
        if block.channel.ndim == 2:
            symbols = ~block.erased
            part = altered(part, channel=part.channel[:, symbols])
        dictionary, size = part.dictionary, len(part.received)
        usable = dictionary is None or (dictionary.shape[1] < size and dictionary.any())
        if usable and symbols.sum() <= size:
            return part, rows, symbols
    return block, np.ones(len(rows), bool), np.ones(block.channel.shape[-1], bool)


def on_measured_rows(
    receiver: Callable[..., Reception], block: Block, /, **options: Any
) -> Reception:
    """Run a receiver on the measured rows. The others come back erased, with no interference."""
    part, rows, symbols = measured_part(block)
    found = receiver(part, **options)
    if part is block:
        return found
    first = block.constellation[0]
    return replace(
        found,
        symbols=_spread(found.symbols, symbols, first),
        bits=_spread(found.bits, symbols, 0),
        erased=block.erased,
        interference=_spread(found.interference, rows, 0),
        llr=None if found.llr is None else _spread(found.llr, symbols, 0),
        history=tuple(_spread(step, symbols, first) for step in found.history),
    )


def _spread(values: np.ndarray, places: np.ndarray, filler: complex) -> np.ndarray:
    whole = np.full((len(places), *values.shape[1:]), filler, values.dtype)
    whole[places] = values
    return whole
