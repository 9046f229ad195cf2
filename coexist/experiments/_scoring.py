"""Call a receiver of the caller's own, check what it returns, and count its errors."""

import copy
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Collection
from contextlib import redirect_stdout
from functools import partial
from typing import Any

import numpy as np

from coexist.experiments import metrics, named
from coexist.support import checks


class UnusableError(ValueError):
    """A method's mistake that stops the sweep, where any other exception fails one trial."""


def is_receiver(function: Callable[..., Any], options: Collection[str]) -> bool:
    """Tell a function that needs only the block from one that measures with the truth too."""
    try:
        given = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return False
    places = [p for p in given if p.kind <= p.VAR_POSITIONAL and p.name not in options]
    needed = [p for p in places if p.default is p.empty or p.name == "truth"]
    return len(needed) == 1 and needed[0].kind != inspect.Parameter.VAR_POSITIONAL


def block_only(receiver: Callable[..., Any], block: Any, /, **options: Any) -> Any:
    """With `receiver` bound, this passes `is_receiver`, whatever the receiver's own arguments."""
    return receiver(block, **options)


def name_of(receiver: Any) -> str:
    """Return the name of the function inside any `functools.partial`."""
    while isinstance(receiver, partial):
        receiver = receiver.args[0] if receiver.func is block_only else receiver.func
    return str(getattr(receiver, "__name__", type(receiver).__name__))


def call(receiver: Callable[..., Any], block: Any, options: dict[str, Any]) -> Any:
    """Give the receiver a copy of the block, its own to change."""
    try:
        # What it prints depends on the workers and on saved trials, and pins ignore stderr.
        with redirect_stdout(sys.stderr):
            return receiver(copy.deepcopy(block), **options)
    except SystemExit as error:
        raise RuntimeError("the receiver called exit") from error
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        inside = [frame for frame in frames if frame.filename not in (__file__, named.__file__)]
        text = "".join(traceback.format_list(inside))
        error.add_note(re.sub(r'(?m)^  File ".*[/\\]', '  File "', text))  # folders differ
        raise


def rates(block: Any, truth: Any, found: Any) -> dict[str, float]:
    """Score a receiver's output on a block, or on the data cells of a frame."""
    output, what = getattr(found, "symbols", found), "the receiver's output"
    shape, points = truth.symbols.shape, block.constellation
    try:
        symbols = (checks.vector if len(shape) == 1 else checks.numbers)(what, output)
    except ValueError as error:
        raise UnusableError(str(error)) from None
    if symbols.shape != shape:
        raise UnusableError(
            f"{what} must have shape {shape}, a value a symbol, got {symbols.shape}"
        )
    symbols = _data(block, symbols)
    indices = np.isin(symbols, range(len(points) + 1)).all() and np.ptp(symbols.real) > 0
    if (indices or np.asarray(output).dtype.kind in "iu") and not np.isin(symbols, points).all():
        raise UnusableError(f"{what} must be symbols, got integers; try constellation[indices]")
    counts = metrics._error_counts(points, _data(block, truth.symbols), symbols)
    return counts | {"converged": getattr(found, "converged", True)}


def all_wrong(block: Any, truth: Any) -> dict[str, float]:
    """Score a block on which the receiver failed."""
    return {"errors": _data(block, truth.symbols).size, "ser": 1.0, "ber": 1.0}


def _data(block: Any, symbols: np.ndarray) -> np.ndarray:
    return symbols[block.pilots == 0] if hasattr(block, "pilots") else symbols
