"""Each notebook is the executed form of its chapter, and the checks that say so can fail."""

import re
import shutil
import subprocess
import sys

import nbformat
import pytest

from coexist.cli.plain import glued_values, make_plain
from tools import notebooks, prose
from tools.exemptions import FIGURES, TIMED_CELLS
from tools.notebooks import BOOK, NOTEBOOKS, ROOT

CHAPTER = """\
---
jupytext:
  text_representation: {extension: .md, format_name: myst}
kernelspec: {display_name: Python 3, language: python, name: python3}
---
# Toy

The answer is {glue:text}`answer`, by {ref}`(1) <eq-1>` and {prf:ref}`lemma-2`.

(eq-1)=
$$ 6 \\cdot 7 \\tag{1} $$

```{prf:lemma} Product
:label: lemma-2
It is even.
```

```{code-cell} ipython3
from coexist.chapters import report
report.glue("answer", f"{6 * 7} < 50")
print(6 * 7)
```
"""
PLOT = """
```{code-cell} ipython3
import matplotlib.pyplot as plt
from coexist.experiments import plots
plots.use_style()
plt.semilogy([0.1, 0.02, 0.001])
plt.show()
```
"""


@pytest.mark.parametrize("name", notebooks.chapters_with_code())
def test_notebook_is_its_chapter_executed(name):
    assert notebooks.fault(BOOK / f"{name}.md", NOTEBOOKS / f"{name}.ipynb") is None


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_no_notebook_shows_raw_markup(path):
    myst = r"(?m)\{[\w:-]+\}`|(```|:::)\{|^:::|^\([\w-]+\)=$|^:[\w-]+:|^%|\]\((?!https?:)[^)\s]*\)"
    for cell in nbformat.read(path, as_version=4).cells:
        if cell.cell_type == "markdown":
            assert not re.search(myst, re.sub(r"\$\$[^$]+\$\$|\$[^$]+\$", "", cell.source))


def test_every_notebook_has_a_chapter():
    assert {path.stem for path in NOTEBOOKS.glob("*.ipynb")} <= set(notebooks.chapters_with_code())


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_every_plot_has_a_caption_and_alt_text(path):
    for cell in notebooks.code_cells(nbformat.read(path, as_version=4)):
        if any("image/png" in output.get("data", {}) for output in cell.outputs):
            options = cell.metadata.get("mystnb", {})
            assert "caption" in options.get("figure", {}), cell.source
            assert "alt" in options.get("image", {}), cell.source


@pytest.mark.parametrize("path", sorted(NOTEBOOKS.glob("*.ipynb")), ids=lambda path: path.stem)
def test_every_cell_is_recomputed(path):
    for cell in notebooks.code_cells(nbformat.read(path, as_version=4)):
        excuses = {"nbval-skip", "skip-execution", "raises-exception", "nbval-raises-exception"}
        assert not excuses.intersection(cell.metadata.get("tags", [])), cell.source
        assert "NBVAL_" not in cell.source  # the same excuses, as comments
        assert "PYTEST_VALIDATE" not in cell.source + str(cell.metadata).upper().replace("-", "_")


def test_only_the_listed_cells_and_figures_are_exempt():
    ignored, figures = {}, []
    for name in notebooks.chapters_with_code():
        for cell in notebooks.code_cells(notebooks.read_chapter(BOOK / f"{name}.md")):
            figures.append(cell.metadata.get("mystnb", {}).get("figure", {}).get("name"))
            if "nbval-ignore-output" in cell.metadata.get("tags", []):
                pieces = [piece for piece in TIMED_CELLS.get(name, []) if piece in cell.source]
                ignored.setdefault(name, []).extend(pieces or [cell.source])
    assert ignored == TIMED_CELLS
    assert all(figures.count(name) == 1 for name in FIGURES)


@pytest.fixture(scope="module")
def executed(tmp_path_factory):
    folder = tmp_path_factory.mktemp("toy")
    (folder / "toy.md").write_text(CHAPTER)
    notebook = notebooks.read_chapter(folder / "toy.md")
    notebooks.execute(notebook, folder)
    return nbformat.writes(prose.readable(notebook, glued_values(notebook)))


@pytest.fixture
def toy(executed, tmp_path):
    """The paths of a chapter and its notebook, in a book of their own."""
    chapter, notebook = tmp_path / "book/toy.md", tmp_path / "notebooks/toy.ipynb"
    for path, text in [(chapter, CHAPTER), (notebook, executed)]:
        path.parent.mkdir()
        path.write_text(text)
    return chapter, notebook


def replace(path, old, new):
    assert old in path.read_text()
    path.write_text(path.read_text().replace(old, new))


def test_executing_again_changes_no_byte(toy, executed):
    notebook = notebooks.read_chapter(toy[0])
    notebooks.execute(notebook, toy[1].parent)
    assert nbformat.writes(prose.readable(notebook, glued_values(notebook))) == executed


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("print(6 * 7)", "print(6 * 8)", "lags the code"),
        ("It is even", "It is odd", "lags the text"),
        ("ipython3\n", "ipython3\n:tags: [nbval-skip]\n", "lags the text"),
    ],
)
def test_lagging_notebook_is_found(toy, old, new, message):
    assert notebooks.fault(*toy) is None
    replace(toy[0], old, new)
    assert message in notebooks.fault(*toy)


def test_unexecuted_or_missing_notebook_is_found(toy):
    chapter, notebook = toy
    nbformat.write(notebooks.read_chapter(chapter), notebook)
    assert "was not executed" in notebooks.fault(*toy)
    notebook.unlink()
    assert "is missing" in notebooks.fault(*toy)


def test_nbval_fails_on_a_changed_number_and_on_a_changed_curve(toy):
    chapter, path = toy
    chapter.write_text(CHAPTER + 4 * PLOT)
    notebooks.execute(notebook := notebooks.read_chapter(chapter), path.parent)
    number, _, rounded, moved, unrecorded = notebooks.code_cells(notebook)
    number.source = number.source.replace("print(6 * 7)", "print(43)")
    rounded.source = rounded.source.replace("0.02", "0.020001")
    moved.source = moved.source.replace("0.02", "0.021")
    moved.metadata.tags = ["nbval-ignore-output"]  # which excuses only what a cell prints
    unrecorded.outputs[0].metadata.clear()
    nbformat.write(notebook, path)
    nbval = [sys.executable, "-m", "pytest", "--nbval", "--nbval-current-env", "--color=no"]
    settings = ["-c", ROOT / "pyproject.toml", "-p", "no:cacheprovider"]
    shown = subprocess.run([*nbval, *settings, path], capture_output=True, text=True).stdout
    assert "2 failed, 3 passed" in shown
    assert "Cell 0: Cell outputs differ" in shown
    assert re.search(r"- 43\s+(\?.*\s+)?\+ 42", shown)  # the new line, then the saved one
    assert "Cell 3: Plotted data differ" in shown
    assert "panel 1, Line2D, y: moved by 0.9" in shown  # log10(1.05) of 2.2 decades
    assert "stored without its data" in shown

    make_plain(notebook, {}, "A download")
    assert "plotted" not in nbformat.writes(notebook)


def test_build_fails_on_a_lagging_notebook_and_runs_nothing(toy, tmp_path):
    shutil.copy(ROOT / "_config.yml", tmp_path)
    shutil.copy(BOOK / "refs.bib", tmp_path / "book")
    shutil.copytree(BOOK / "_static", tmp_path / "book/_static")
    (tmp_path / "tools").symlink_to(ROOT / "tools")
    (tmp_path / "_toc.yml").write_text("format: jb-book\nroot: book/toy\n")
    replace(toy[0], "print(6 * 7)", "open('ran', 'w')")
    build = [sys.executable, "-c", "from jupyter_book.cli.main import main; main()", "build"]
    result = subprocess.run([*build, "-W", "."], cwd=tmp_path, capture_output=True, text=True)
    assert result.returncode != 0
    assert "make notebooks CHAPTER=toy" in result.stderr
    assert not list(tmp_path.rglob("ran"))


def test_make_plain_leaves_only_what_a_reader_sees(toy):
    notebooks.copy_outputs(nbformat.read(toy[1], 4), notebook := notebooks.read_chapter(toy[0]))
    make_plain(notebook, glued_values(notebook), "A note")
    nbformat.validate(notebook)
    note, text, code = notebook.cells
    assert note.source == "*A note*"
    assert [line for line in text.source.splitlines() if line] == [
        "# Toy",
        r"The answer is 42 \< 50, by (1) and Lemma 2.",
        r"$$ 6 \cdot 7 \tag{1} $$",
        "**Lemma 2. Product**",
        "It is even.",
    ]
    assert [output.text for output in code.outputs] == ["42\n"]
