"""Turn an executed chapter into the notebook that a reader opens, which holds no MyST."""

import re
from collections.abc import Mapping
from copy import deepcopy
from functools import cache
from pathlib import Path

from nbformat import NotebookNode
from nbformat.v4 import new_markdown_cell
from pybtex.database import Entry, parse_file

from coexist.cli import plain
from tools import glossary, stored
from tools.exemptions import FIGURES

BOOK = Path(__file__).resolve().parent.parent / "book"
NOTE = "A chapter of the coexist book. To run it, your kernel needs the package: `pip install .`"
NOTE += " in a clone."
NOTE_ON_RERUNS = (
    "The outputs are those of the latest run. Text marked “About the stored run” describes the "
    "book's own run, with no parameter changed, and a rerun does not update it."
)
FOLDED = {"hide-input", "hide-cell", "remove-input", "remove-cell"}
REFERENCE = re.compile(r"\{(doc|ref|cite:[pt])\}`([^`<]+)`")
BARE_LINK = re.compile(r"\[\]\(#?([\w-]+)(?:\.md)?\)")
TITLE = re.compile(r"(?m)^(?:\(([\w-]+)\)=\n+)?(#+) (.+)")
DROPDOWN = re.compile(r"(?ms)^(`{3,}|:{3,})\{dropdown\} *(.*?)\n(.*?)^\1$")
PICTURE = re.compile(r"(?m)^(`{3,})\{(?:figure|image)\} *(\S+)")
COMMENT = re.compile(r"(?m)^%(?! ?(?:stored|general) *$).*\n?")


def readable(executed: NotebookNode, values: Mapping[str, str]) -> NotebookNode:
    """Return the notebook with plain Markdown, and the book's glued `values` written in."""
    notebook = deepcopy(executed)
    rerunnable = any(map(stored.is_parameters, notebook.cells))
    cited: dict[str, None] = {}
    for cell in notebook.cells:
        if cell.cell_type == "markdown":
            text = DROPDOWN.sub(r"<details><summary>\2</summary>\n\n\3\n</details>", cell.source)
            text = PICTURE.sub(r"\1{admonition} Picture: book/\2", COMMENT.sub("", text))
            cell.source = _resolved(text, cited)
        else:
            _prepare(cell, cited)
    if cited:
        works = "\n".join(f"- {_work(_entries()[key])}" for key in cited)
        notebook.cells.append(new_markdown_cell(f"## References\n\n{works}", id="references"))

    # make_plain would drop the glued values, which the scorecard reads, and the figures' records.
    outputs = {cell.id: deepcopy(cell.outputs) for cell in notebook.cells if "outputs" in cell}
    quoted = {name: text + stored.QUOTED * rerunnable for name, text in values.items()}
    plain.make_plain(notebook, quoted, f"{NOTE} {NOTE_ON_RERUNS}" if rerunnable else NOTE)
    for cell in notebook.cells:
        if cell.id in outputs:
            cell.outputs = outputs[cell.id]
    stored.mark(notebook, stored.varying_cells(executed))
    for cell in notebook.cells:
        cell.source = cell.source.replace(stored.QUOTED, "")
    return notebook


def _prepare(cell: NotebookNode, cited: dict[str, None]) -> None:
    """Fold a cell as the book does, and give it what nbval needs to know of its figure."""
    if FOLDED.intersection(cell.metadata.get("tags", [])) and not stored.is_parameters(cell):
        cell.metadata["jupyter"] = {"source_hidden": True}
    figure = cell.metadata.get("mystnb", {}).get("figure", {})
    if "caption" in figure:
        figure["caption"] = _resolved(figure["caption"], cited)
    if figure.get("name") in FIGURES:
        cell.metadata["plotted"] = FIGURES[figure["name"]]


def _resolved(text: str, cited: dict[str, None]) -> str:
    """Write out the titles and the authors that the text refers to, and note what it cites."""

    def resolve(reference: re.Match[str]) -> str:
        kind, target = reference.groups()
        if not kind.startswith("cite"):
            return f"“{_titles()[target]}”" if target in _titles() else reference[0]
        keys = [key.strip() for key in target.split(",")]
        if unknown := set(keys) - set(_entries()):
            raise ValueError(f"book/refs.bib has no entry {unknown.pop()}")
        cited.update(dict.fromkeys(keys))
        if kind == "cite:t":
            return ", ".join(_name(_entries()[key]) for key in keys)
        return f"({'; '.join(_name(_entries()[key], '{}, {}') for key in keys)})"

    return REFERENCE.sub(resolve, BARE_LINK.sub(r"{doc}`\1`", glossary.unlinked(text)))


@cache
def _titles() -> dict[str, str]:
    """Return the title of each chapter by its name, and of each section by its label."""
    titles: dict[str, str] = {}
    for path in sorted(BOOK.glob("*.md")):
        for label, level, title in TITLE.findall(path.read_text("utf-8")):
            titles.setdefault(path.stem if level == "#" else label, title)
            titles.setdefault(label, title)
    return titles


@cache
def _entries() -> dict[str, Entry]:
    return dict(parse_file(BOOK / "refs.bib").entries)


def _name(entry: Entry, form: str = "{} ({})") -> str:
    """Name a work by its authors, and its year if it has one."""
    people = entry.persons.get("author", [])
    names = [" ".join(map(str, person.rich_last_names)) for person in people]
    authors = " and ".join(names) if len(names) < 3 else f"{names[0]} et al."
    return form.format(authors, entry.fields["year"]) if "year" in entry.fields else authors


def _work(entry: Entry) -> str:
    fields = ["title", "journal", "booktitle", "howpublished", "note", "url"]
    parts = [re.sub("[{}]", "", entry.fields[name]) for name in fields if name in entry.fields]
    return ". ".join([_name(entry), *parts])
