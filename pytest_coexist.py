"""A pytest plugin that lets nbval pin any run of a chapter, with the curves in its figures.

pytest loads this in every project that shares an environment with coexist. So it stands outside the
package, imports none of it until a figure has to be compared, and leaves other notebooks alone.
"""

import re
import tempfile
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import pytest

START = "import os; os.chdir({folder!r}); os.environ['COEXIST_PROGRESS'] = '0'"
#: Saved trials would pass for new ones, and a failing run would overwrite the pinned table.
AFRESH = "output_dir = globals().get('output_dir') and {scratch!r}; scheduler = None"
#: A rate with no errors was once printed as its upper limit alone, and older pins hold that form.
LIMIT_ALONE = re.compile(r"(?<=[ >])(<|&lt;)\d")
AS_LIMIT_ALONE = {r"0 \(((?:<|&lt;)[-\d.e]+)\)": r"\1", " +": " "}


@pytest.hookimpl(trylast=True)
def pytest_runtest_setup(item: Any) -> None:
    """Prepare a chapter's kernel, which nbval has just started, for a cell."""
    if not _in_chapter(item):
        return
    if not hasattr(item.parent.kernel, "prepared"):
        item.parent.kernel.prepared = True
        _execute(item, START.format(folder=str(_working_folder(item))))
    rerun = "papermill" in item.parent.nb.metadata
    if rerun or any(output.get("name") == "stderr" for output in item.cell.outputs):
        item.parent.skip_compare += ("stderr",)  # progress bars, and warnings that name paths
    if LIMIT_ALONE.search(str(item.cell.outputs)):
        item.parent.sanitize_patterns.update(AS_LIMIT_ALONE)


@pytest.hookimpl(trylast=True)
def pytest_runtest_call(item: Any) -> None:
    """After nbval has passed a cell, overrule its parameters or compare its figures."""
    if type(item).__name__ != "IPyNbCell":
        return
    tags = item.cell.metadata.get("tags", [])
    if _in_chapter(item) and {"parameters", "injected-parameters"}.intersection(tags):
        _execute(item, AFRESH.format(scratch=_scratch_folder(item)))
    strict = item.parent.compare_outputs and item.cell.execution_count is not None
    recorded = _in_chapter(item) or any(_records(item.cell.outputs))
    if strict and recorded and (faults := list(_faults(item))):
        remedy = "If that is meant, write the notebook again with the command that made it."
        item.raise_cell_error("Plotted data differ", "\n".join([*faults, remedy]))


def _in_chapter(item: Any) -> bool:
    return type(item).__name__ == "IPyNbCell" and "coexist" in item.parent.nb.metadata


def _execute(item: Any, code: str) -> None:
    kernel = item.parent.kernel
    request = kernel.execute_cell_input(code, allow_stdin=False)
    kernel.await_reply(request, timeout=item.config.option.nbval_cell_timeout)


def _parameters(item: Any) -> dict[str, Any]:
    return item.parent.nb.metadata.get("papermill", {}).get("parameters", {})


def _working_folder(item: Any) -> Path:
    """Find where the files that the parameters name are: nbval starts beside the notebook.

    A folder above the notebook comes first, so that a copy of a project tests its own files.
    """
    ran_in = Path(item.parent.nb.metadata.coexist.get("folder", item.path.parent))
    folders = [*item.path.parents, item.config.invocation_params.dir, ran_in]
    given = _parameters(item)
    several = re.findall(r"[\w./-]+:\w+", str(given.get("receivers")))
    texts = [*(str(given[key]) for key in ("path", "receiver") if key in given), *several]
    modules = [text.rpartition(":")[0].replace(".", "/") for text in texts if ":" in text]
    names = [*texts, *(text.rpartition(":")[0] for text in texts), *(f"{m}.py" for m in modules)]
    if ran_in in item.path.parents:
        folders.insert(0, ran_in)
    holding = (folder for folder in folders for name in names if name and (folder / name).exists())
    return next(holding, folders[0])


def _scratch_folder(item: Any) -> str:
    """Make an empty folder, which in printed text counts as the run's `output_dir`."""
    scratch = tempfile.TemporaryDirectory(prefix="coexist-")
    item.parent.addfinalizer(scratch.cleanup)
    pinned = str(_parameters(item).get("output_dir"))
    item.parent.sanitize_patterns[re.escape(scratch.name)] = lambda _: pinned
    return scratch.name


def _records(outputs: list[Any]) -> list[Any]:
    return [out["metadata"].get("plotted") for out in outputs if "image/png" in out.get("data", {})]


def _faults(item: Any) -> Iterator[str]:
    from coexist.support.plotted import differences

    stored, fresh = _records(item.cell.outputs), _records(item.test_outputs)
    if len(stored) != len(fresh):
        yield f"{len(stored)} figures have become {len(fresh)}"
    for old, new in zip(stored, fresh, strict=False):
        if old is None:
            warnings.warn("a figure was stored without its data, and is not compared", stacklevel=1)
        elif new is None:
            yield "a figure no longer has a record of its data"
        else:
            yield from differences(old, new, **item.cell.metadata.get("plotted", {}))
