"""One entry point for every receiver."""

import pkgutil
import warnings
from collections import UserDict
from collections.abc import Callable, Iterable, MutableMapping
from dataclasses import replace
from typing import Any

from coexist.model.block import Block
from coexist.model.measured import on_measured_rows
from coexist.model.reception import NoiseWarning, Reception, noise_overstated
from coexist.support import checks
from coexist.support.threads import one_thread


class _Receivers(UserDict):
    """Functions by name. One that is given as "module:function" is imported when it is needed."""

    def __getitem__(self, name: str) -> Callable[..., Reception]:
        function = self.data[name]
        return pkgutil.resolve_name(function) if isinstance(function, str) else function


METHODS: MutableMapping[str, Callable[..., Reception]] = _Receivers(
    {
        "auto": "coexist.receivers.auto:auto",
        "direct": "coexist.paper.direct:direct",
        "cs-l1": "coexist.paper.loop:cs_l1",
        "cs-an": "coexist.paper.loop:cs_an",
        "known-delays": "coexist.paper.loop:known_delays",
        "soft": "coexist.receivers.soft:soft",
        "blind": "coexist.receivers.blind:blind",
        "blanking": "coexist.receivers.blanking:blanking",
    }
)
NEED_DICTIONARY = ("cs-l1", "cs-an", "known-delays", "soft")
DEFAULT = "auto"


def lookup(method: str, options: Iterable[str] = ()) -> Callable[..., Reception]:
    """Return a method's function, or refuse an unknown method or option."""
    method = checks.choice("method", method, METHODS)
    function = METHODS[method]
    for option in options:
        checks.option(option, function, f"method {method!r}")
    return function


def receive(block: Block, method: str | None = None, **options: Any) -> Reception:
    """Remove the radars from a block and decide its symbols.

    Args:
        block: What was received, and what is known about it.
        method: This project's "auto" (the default), "soft" or "blind"; the paper's "direct",
            "cs-l1", "cs-an" or "known-delays"; or the baseline "blanking".
        **options: The method's own options, such as `recipe` for the paper's three.

    Warns:
        NoiseWarning: If the residual lies far below `noise_var`.
        InputWarning: With no `method`, if a slip in the block explains a poor reception.
    """
    if not isinstance(block, Block):
        raise ValueError(f"block must be one coexist.Block, got {type(block).__name__}")
    by_default = method is None
    method = checks.choice("method", DEFAULT if method is None else method, METHODS)
    if block.dictionary is None and method in NEED_DICTIONARY:
        raise ValueError(
            f"method {method!r} needs a dictionary and the block has none; try 'blind'"
        )
    with one_thread():
        reception = on_measured_rows(lookup(method, options), block, **options)
    if noise_overstated(block, reception):
        warnings.warn(
            "the residual lies far below noise_var; give the noise power on one subcarrier, in the "
            "units of received squared: not in dB, and not the SNR",
            NoiseWarning,
            stacklevel=2,
        )
    if by_default:
        from coexist.receivers import slips

        with one_thread():
            slips.review(block, reception)
    return reception if reception.method else replace(reception, method=method)
