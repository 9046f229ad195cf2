"""The index, the scorecard and the errata leave out nothing, and point to things that exist."""

import html
import pkgutil
import re

import nbformat
import pytest

from coexist.chapters import scorecard
from coexist.cli.plain import glued_values
from tools.notebooks import BOOK, NOTEBOOKS

PAGES = {path.stem: path.read_text(encoding="utf-8") for path in BOOK.glob("*.md")}
COUNTS = {"eq": 61, "fig": 9, "lemma": 3, "algorithm": 2}
ITEMS = [f"{kind}-{number}" for kind, count in COUNTS.items() for number in range(1, count + 1)]


@pytest.mark.parametrize("item", ITEMS)
def test_the_index_leads_to_the_chapter_and_the_code(item):
    row = rf"(?m)^\|[^|]*[<`]{item}>?` \|.+\| `([\w.]+)` \|$"
    (code,) = re.findall(row, PAGES["paper_index"])
    label = rf"(?m)^\({item}\)=$|(name|:label): {item}$"
    assert sum(bool(re.search(label, text)) for text in PAGES.values()) == 1
    assert callable(pkgutil.resolve_name(f"coexist.{code}"))


def test_each_equation_shows_the_number_of_its_label():
    pairs = re.findall(r"(?ms)^\(eq-(\d+)\)=$.*?\\tag\{(\d+)\}", "\n".join(PAGES.values()))
    assert sorted((int(a), int(b)) for a, b in pairs) == [(n, n) for n in range(1, 62)]


def test_the_errata_list_every_erratum():
    noted = re.findall(r"(?m)^\((erratum-[\w-]+)\)=$", "\n".join(PAGES.values()))
    assert set(re.findall(r"<(erratum-[\w-]+)>", PAGES["errata"])) == set(noted) != set()


def test_the_scorecard_quotes_every_claim_that_is_judged():
    books = {path.stem: nbformat.read(path, as_version=4) for path in NOTEBOOKS.glob("*.ipynb")}
    claims = [c for book in books.values() for c in scorecard.recorded(glued_values(book))]
    shown = (output for cell in books["scorecard"].cells for output in cell.get("outputs", []))
    page = "".join(output.get("data", {}).get("text/html", "") for output in shown)
    listed = re.findall("<summary>(.*?)</summary>", page)
    assert sorted(map(html.unescape, listed)) == sorted(claim.statement for claim in claims) != []
