"""A pytest plugin that makes nbval, which skips images, compare the data in each figure."""

from collections.abc import Generator, Iterator
from typing import Any

import pytest

from tools import plotted
from tools.exemptions import FIGURES


@pytest.hookimpl(wrapper=True)
def pytest_runtest_call(item: Any) -> Generator[None, None, None]:
    """Start recording before a notebook's first cell, and compare after each."""
    if type(item).__name__ != "IPyNbCell":
        return (yield)
    if not hasattr(kernel := item.parent.kernel, "recording"):
        kernel.recording = kernel.execute_cell_input(plotted.START, allow_stdin=False)
        kernel.await_reply(kernel.recording, timeout=item.config.option.nbval_cell_timeout)
    yield
    if faults := list(_faults(item.cell, item.test_outputs)):
        remedy = f"If that is meant, run `make notebooks CHAPTER={item.path.stem}`."
        item.raise_cell_error("Plotted data differ", "\n".join([*faults, remedy]))


def _faults(cell: Any, outputs: list[Any]) -> Iterator[str]:
    name = cell.metadata.get("mystnb", {}).get("figure", {}).get("name")
    stored, fresh = (
        [out["metadata"].get(plotted.KEY) for out in side if "image/png" in out.get("data", {})]
        for side in (cell.outputs, outputs)
    )
    if len(stored) != len(fresh):
        yield f"{len(stored)} figures have become {len(fresh)}"
    for old, new in zip(stored, fresh, strict=False):
        if old is None or new is None:
            yield "a picture has no record of its data"
        else:
            yield from plotted.differences(old, new, **FIGURES.get(name, {}))
