"""Keep rows that hold no measurement away from a receiver.

A guard band saved as zeros would otherwise say that the radars are silent there, without noise.
One that holds junk, as Wi-Fi chips report it, would be fitted as a radar.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from coexist.model.block import Block, altered, rows_of
from coexist.model.reception import Reception

# A residual this far from `noise_var` is poor, and rows that raise it this much are junk, in dB.
_JUNK_DB = 3.0
# Rows with this many times the others' power are junk without a trial, which might not even end.
_JUNK_POWER = 100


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
    """Run a receiver on the measured rows. The others come back erased, with no interference.

    Rows with no channel gain show the radars alone, so they are kept unless they spoil the fit.
    """
    used, power = block.in_use, abs(block.received) ** 2
    if not power[~used].any():
        return _on_part(receiver, block, options)
    without = altered(block, received=block.received * used)
    if power[~used].mean() > _JUNK_POWER * power[used].mean():
        return _on_part(receiver, without, options)
    found = _on_part(receiver, block, options)
    if abs(found.excess_db) > _JUNK_DB:
        again = _on_part(receiver, without, options)
        return again if again.excess_db < found.excess_db - _JUNK_DB else found
    return found


def _on_part(receiver: Callable[..., Reception], block: Block, options: dict) -> Reception:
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
