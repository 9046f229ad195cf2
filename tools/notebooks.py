"""Execute the chapters in book/ into notebooks/, and tell when a notebook lags its chapter."""

import argparse
import base64
import sys
import time
from contextlib import suppress
from functools import cache
from pathlib import Path

import jupytext
import nbformat
from nbformat import NotebookNode

from coexist.cli.plain import GLUE_ROLE, glued_values
from coexist.support import plotted
from tools import prose

ROOT = Path(__file__).resolve().parent.parent
BOOK = ROOT / "book"
NOTEBOOKS = ROOT / "notebooks"
# The README cannot show a cell's output, so this chapter's first plot is also kept as a file.
PICTURES = {"ser_vs_snr": BOOK / "_static" / "figure_6.png"}

# The same for every notebook, so that nothing tells which machine executed it.
METADATA = {
    "kernelspec": {"display_name": "Python 3", "language": "python", "name": "python3"},
    "language_info": {"name": "python", "pygments_lexer": "ipython3"},
    "coexist": {},  # tells the nbval plugin that the notebook is ours, in any rerun too
}


def read_chapter(path: Path) -> NotebookNode:
    """Read a chapter as a notebook without outputs, its cells named by their position."""
    notebook = jupytext.read(path, fmt="md:myst")
    notebook.metadata = nbformat.from_dict(METADATA)
    for position, cell in enumerate(notebook.cells):
        cell.id = f"cell-{position}"
    return notebook


def code_cells(notebook: NotebookNode) -> list[NotebookNode]:
    """Return the cells that are executed."""
    return [cell for cell in notebook.cells if cell.cell_type == "code"]


def chapters_with_code(book: Path = BOOK) -> list[str]:
    """Return the names of the chapters that have a notebook."""
    return [path.stem for path in sorted(book.glob("*.md")) if code_cells(read_chapter(path))]


def copy_outputs(source: NotebookNode, target: NotebookNode) -> None:
    """Give `target` the outputs of `source`, which has the same code."""
    for old, new in zip(code_cells(source), code_cells(target), strict=True):
        new.outputs, new.execution_count = old.outputs, old.execution_count


@cache
def book_values(folder: Path) -> dict[str, str]:
    """Return what all the notebooks in `folder` glue. MyST-NB's role sees only its own page's."""
    values: dict[str, str] = {}
    for path in sorted(folder.glob("*.ipynb")):
        glued = glued_values(nbformat.read(path, as_version=4))
        if twice := glued.keys() & values.keys():
            raise ValueError(f"{path.stem} glues {twice.pop()}, which another chapter glues too")
        values |= glued
    return values


def fault(chapter: Path, notebook: Path) -> str | None:
    """Say why `notebook` is not the executed form of `chapter`, or return None if it is."""
    name = f"notebooks/{notebook.name}"
    remedy = f"run `make notebooks CHAPTER={chapter.stem}`"
    if not notebook.exists():
        return f"{name} is missing: {remedy}"
    written, stored = read_chapter(chapter), nbformat.read(notebook, as_version=4)
    if _code(written) != _code(stored):
        return f"{name} lags the code of its chapter: {remedy}"
    counts = [cell.execution_count for cell in code_cells(stored)]
    if counts != list(range(1, len(counts) + 1)):
        return f"{name} was not executed from top to bottom: {remedy}"
    copy_outputs(stored, written)
    if _content(prose.readable(written, book_values(notebook.parent))) != _content(stored):
        return f"{name} lags the text of its chapter: run `make prose`"
    return None


def _code(notebook: NotebookNode) -> list[str]:
    return [cell.source for cell in code_cells(notebook)]


def _content(notebook: NotebookNode) -> list[tuple[str, str, dict]]:
    return [(cell.cell_type, cell.source, cell.metadata) for cell in notebook.cells]


def execute(notebook: NotebookNode, folder: Path) -> None:
    """Run the cells in `folder`, and refuse outputs that would differ on another machine."""
    # Imported here because rendering the book needs no kernel.
    from nbclient import NotebookClient
    from nbclient.exceptions import CellExecutionError

    from coexist.cli.kernel import OwnKernelManager

    client = NotebookClient(
        notebook,
        kernel_manager_class=OwnKernelManager,
        record_timing=False,
        coalesce_streams=True,
        resources={"metadata": {"path": folder}},
    )
    try:
        client.execute()
    except CellExecutionError as error:
        raise ValueError(str(error)) from error
    notebook.metadata = nbformat.from_dict(METADATA)
    for cell in code_cells(notebook):
        for output in cell.outputs:
            if output.get("name") == "stderr":
                raise ValueError(f"this cell wrote to stderr:\n{cell.source}\n\n{output.text}")
            if "image/png" in output.get("data", {}) and plotted.KEY not in output.metadata:
                raise ValueError(f"call plots.use_style() before this cell:\n{cell.source}")


def front_picture(notebook: NotebookNode) -> bytes:
    """Return a notebook's first plot, as PNG."""
    shown = (output.get("data", {}) for cell in code_cells(notebook) for output in cell.outputs)
    return base64.b64decode(next(data["image/png"] for data in shown if "image/png" in data))


def script(notebook: NotebookNode) -> str:
    """Return a notebook's code as one script, with the headings of its text as comments."""
    parts = []
    for cell in notebook.cells:
        if cell.cell_type == "code":
            parts.append(cell.source)
        else:
            parts += [f"# %% {title}" for _, _, title in prose.TITLE.findall(cell.source)]
    return "\n\n".join(parts) + "\n"


def update(name: str, *, keep_outputs: bool) -> None:
    """Write the notebook of one chapter, by executing it or with the outputs it already has."""
    chapter, path = BOOK / f"{name}.md", NOTEBOOKS / f"{name}.ipynb"
    if not chapter.exists() or not code_cells(notebook := read_chapter(chapter)):
        raise ValueError(f"not a chapter with code; these are: {', '.join(chapters_with_code())}")
    if not keep_outputs:
        execute(notebook, NOTEBOOKS)
    elif path.exists() and _code(stored := nbformat.read(path, as_version=4)) == _code(notebook):
        copy_outputs(stored, notebook)
    else:
        raise ValueError(fault(chapter, path))
    if not keep_outputs:
        nbformat.write(notebook, path)  # so that the book's values include the new ones
        book_values.cache_clear()
    nbformat.write(prose.readable(notebook, book_values(NOTEBOOKS)), path)
    if name in PICTURES:
        PICTURES[name].write_bytes(front_picture(notebook))


def refresh_quotations() -> None:
    """Rewrite the text of the notebooks that quote glued values, which may be another's."""
    for path in sorted(BOOK.glob("*.md")):
        if GLUE_ROLE.search(path.read_text("utf-8")):
            with suppress(ValueError):  # it has no code, or has yet to be executed
                update(path.stem, keep_outputs=True)


def main() -> int:
    """Update the notebooks named on the command line, or all of them."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chapters", nargs="*", help="default: every chapter with code")
    parser.add_argument("--keep-outputs", action="store_true", help="copy only the text")
    args = parser.parse_args()
    failed = []
    # The scorecard collects its verdicts from the other notebooks.
    for name in sorted(args.chapters or chapters_with_code(), key=lambda name: name == "scorecard"):
        start = time.perf_counter()
        try:
            update(name, keep_outputs=args.keep_outputs)
        except ValueError as error:
            failed.append(name)
            print(f"{name}: {error}", file=sys.stderr)
        else:
            print(f"{name}: {time.perf_counter() - start:.0f} s", flush=True)
    if not args.keep_outputs:
        refresh_quotations()
    if failed:
        print(f"Not written: {', '.join(failed)}", file=sys.stderr)
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
