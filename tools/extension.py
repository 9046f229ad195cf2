"""A Sphinx extension that renders each chapter with the outputs of its committed notebook.

It also lets a page quote a value glued in any chapter, offers each notebook for download, gives
figures, lemmas and algorithms the paper's numbers, and lets a search find those first.
"""

import json
from base64 import b64encode
from pathlib import Path
from typing import Any

import nbformat
from docutils import nodes
from myst_nb.core.read import read_myst_markdown_notebook
from sphinx.application import Sphinx
from sphinx.environment import BuildEnvironment
from sphinx.util import logging

from coexist.cli import plain
from tools import glossary, notebooks, search

logger = logging.getLogger(__name__)


def stored_notebook(app: Sphinx, docname: str) -> Path:
    """Return where the notebook of a page is, if it has one."""
    return Path(app.srcdir, "notebooks", f"{Path(docname).name}.ipynb")


def add_outputs(app: Sphinx, docname: str, source: list[str]) -> None:
    """Replace a page's text by a notebook that holds the stored outputs."""
    app.env.note_reread()  # a page may quote any notebook, and any docstring
    stored = stored_notebook(app, docname)
    page = read_myst_markdown_notebook(source[0], add_source_map=True)
    for cell in page.cells:
        if cell.cell_type == "markdown":
            cell.source = plain.fill_in_glue(cell.source, notebooks.book_values(stored.parent))
    if notebooks.code_cells(page):
        if fault := notebooks.fault(Path(app.env.doc2path(docname)), stored):
            logger.warning(fault, location=docname)
        else:
            notebooks.copy_outputs(nbformat.read(stored, as_version=4), page)
        page.metadata.update(notebooks.METADATA)
    source[0] = nbformat.writes(page)


def offer_notebook(
    app: Sphinx, docname: str, template: str, context: dict[str, Any], doctree: Any
) -> None:
    """Link a page's notebook from its download menu and its end, and its script if it asks."""
    stored = stored_notebook(app, docname)
    if doctree is None or not stored.exists():
        return
    context["ipynb_source"] = f"{docname}.ipynb"  # where the theme looks, under _sources
    download = Path(app.outdir, "_sources", f"{docname}.ipynb")
    download.parent.mkdir(parents=True, exist_ok=True)
    download.write_bytes(stored.read_bytes())
    url = _data_url("application/x-ipynb+json", download.read_bytes())
    context["body"] += (
        f'<p class="notebook-download"><a download="{download.name}" href="{url}">'
        "Download this chapter as a notebook</a></p>"
    )
    if (link := f'<a download="{stored.stem}.py"') in context["body"]:
        script = notebooks.script(nbformat.read(stored, as_version=4))
        url = _data_url("text/x-python", script.encode())
        context["body"] = context["body"].replace(link, f'{link} href="{url}"')


def _data_url(kind: str, content: bytes) -> str:
    """From file://, a browser would show a linked file as text. It does save a data URL."""
    return f"data:{kind};base64,{b64encode(content).decode()}"


def guide_search(app: Sphinx, docname: str, *_: Any) -> None:
    """Give the search page the items that it should find first."""
    if docname == "search":
        app.add_js_file(None, body=f"const BOOK_ITEMS = {json.dumps(list(search.items(app.env)))};")
        app.add_js_file("search.js")


def explain_terms(app: Sphinx, doctree: nodes.document, docname: str) -> None:
    """Show a term's meaning when the pointer rests on a link to it."""
    objects = app.env.domaindata["std"]["objects"]
    terms = {anchor: name for (kind, name), (_, anchor) in objects.items() if kind == "term"}
    for link in doctree.findall(nodes.reference):
        anchor = link.get("refid") or link.get("refuri", "").partition("#")[2]
        if anchor in terms:
            link["reftitle"] = glossary.meaning(terms[anchor])


def keep_tags_outermost(app: Sphinx, doctree: nodes.document) -> None:
    """Stop Sphinx from wrapping a formula in `split`, inside which MathJax refuses a tag."""
    for formula in list(doctree.findall(nodes.math_block)):
        if r"\tag" in formula.astext():
            formula["nowrap"] = True
            formula[:] = [nodes.Text(rf"\[{formula.astext()}\]")]


def number_as_the_paper(app: Sphinx, env: BuildEnvironment) -> list[str]:
    """Number what is labelled fig-N, lemma-N or algorithm-N with N, and no other figure."""
    for kinds in env.toc_fignumbers.values():
        for kind, numbers in kinds.items():
            for label in list(numbers):
                if match := plain.PAPER_LABEL.fullmatch(label):
                    numbers[label] = (match[2],)  # type: ignore[assignment]
                elif kind in ("figure", "table"):
                    del numbers[label]
                elif kind in ("lemma", "algorithm"):
                    logger.warning(f"{label} is not one of the paper's: give it :nonumber:")
    return []


def setup(app: Sphinx) -> dict[str, Any]:
    """Connect the handlers."""
    # Jupyter Book always loads Thebe. The book does not use it, and its script raises an error.
    for event in ("env-before-read-docs", "doctree-resolved"):
        listeners = app.events.listeners[event]
        listeners[:] = [one for one in listeners if one.handler.__module__ != "sphinx_thebe"]
    app.connect("source-read", add_outputs)
    app.connect("html-page-context", offer_notebook)
    app.connect("html-page-context", guide_search)
    app.connect("doctree-resolved", explain_terms)
    app.connect("doctree-read", keep_tags_outermost)
    app.connect("env-get-updated", number_as_the_paper, priority=900)  # after Sphinx's numbering
    return {"parallel_read_safe": True}
