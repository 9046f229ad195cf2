"""The derivations hold for other blocks than the one that their text describes."""

import ast

import nbformat
import papermill
import pytest

from coexist.cli.chapters import load_chapter
from coexist.cli.kernel import OwnKernelManager
from tools import notebooks, stored

EXAMPLE = ["overview", "truncation", "on_grid", "atomic_norm", "delay_extraction", "duality"]
EXAMPLE += ["factorisation", "conjugate_gradient"]
#: A short block, and few blocks for the claims, keep this quick.
OTHER = {"seed": 11, "n_subcarriers": 33, "n_radars": 3, "sir_db": 0.0, "trials": 1, "n_jobs": 1}


@pytest.mark.parametrize("name", [*EXAMPLE, "signal_model", "one_page", "frank_wolfe"])
def test_chapter_passes_on_another_block(name, tmp_path):
    chapter = load_chapter(name)
    assert {"seed", "sir_db", "n_subcarriers", "n_radars"} <= chapter.parameters.keys()
    rerun = papermill.execute_notebook(
        chapter.path,
        tmp_path / "rerun.ipynb",
        {key: value for key, value in OTHER.items() if key in chapter.parameters},
        progress_bar=False,
        kernel_manager_class=OwnKernelManager,
    )
    assert any(stored.CAPTION_MARK in cell.source for cell in rerun.cells)
    assert pictures(rerun) != pictures(nbformat.read(chapter.path, as_version=4))


def pictures(notebook):
    outputs = (output for cell in notebooks.code_cells(notebook) for output in cell.outputs)
    return [
        output.metadata["plotted"] for output in outputs if "plotted" in output.get("metadata", {})
    ]


@pytest.mark.parametrize("name", EXAMPLE)
def test_the_asserts_about_the_books_own_block_are_switched_on(name):
    cells = notebooks.code_cells(notebooks.read_chapter(notebooks.BOOK / f"{name}.md"))
    scope = {}
    for statement in ast.parse("\n".join(cell.source for cell in cells)).body:
        if "as_written" not in scope and not ast.unparse(statement).startswith(("plots", "sketch")):
            exec(ast.unparse(statement), scope)
    assert scope["as_written"]
