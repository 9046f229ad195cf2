"""The built book as a reader meets it: in a browser, from file://, with no network."""

import re
import socket
from base64 import b64decode

import nbformat
import pytest

from tools import browser, notebooks

HTML = notebooks.ROOT / "_build/html"
PAGES = [f"book/{path.stem}.html" for path in sorted(notebooks.BOOK.glob("*.md"))]
MATHJAX = f'<script src="{(HTML / "_static/mathjax/tex-chtml.js").as_uri()}"></script>'

pytestmark = [
    pytest.mark.skipif(not HTML.exists(), reason="the book is not built: run `make book`"),
    pytest.mark.skipif(
        not browser.find_chromium(),
        reason="the pages were NOT checked in a browser: install Chromium, or set CHROMIUM",
    ),
]


@pytest.fixture(scope="module")
def tab():
    with browser.open_tab() as tab:
        yield tab


@pytest.mark.parametrize("page", [*PAGES, "search.html"])
def test_page_has_no_fault(tab, page):
    assert browser.page_faults(tab, HTML / page) + browser.broken_links(tab) == []


def test_root_lands_on_the_front_page(tab):
    tab.goto((HTML / "index.html").as_uri(), wait_until="commit")
    tab.wait_for_url((HTML / "book/index.html").as_uri())
    assert tab.locator("article img").count() > 0


@pytest.mark.parametrize("name", notebooks.chapters_with_code())
def test_chapter_offers_its_executed_notebook(name):
    page = (HTML / f"book/{name}.html").read_text(encoding="utf-8")
    (content,) = re.findall(rf'download="{name}.ipynb" href="data:[^,]+,([^"]+)"', page)
    notebook = nbformat.reads(b64decode(content).decode(), as_version=4)
    assert any(cell.outputs for cell in notebooks.code_cells(notebook))
    assert not [cell.source for cell in notebook.cells if "{glue:text}" in cell.source]


def test_download_link_saves_a_file(tab):
    tab.goto((HTML / "book/your_data.html").as_uri())
    with tab.expect_download() as download:
        tab.click(".notebook-download a")
    assert download.value.suggested_filename == "your_data.ipynb"
    nbformat.validate(nbformat.read(download.value.path(), as_version=4))


@pytest.mark.parametrize(
    ("body", "fault"),
    [
        (r'<span class="math">\(x\)</span>', "unrendered maths"),
        ("<p>so $x_1 $ is</p>", "unrendered maths"),
        (MATHJAX + r'<span class="math">\(\undefined x\)</span>', "red maths"),
        (MATHJAX + r'<span class="math">\(x^2^3\)</span>', "maths error"),
        ('<img src="absent.png">', "missing image"),
        ('<a href="absent.html">there</a>', "broken link"),
        ('<a href="#absent">there</a>', "broken link"),
        ("<script>absent()</script>", "console error"),
        ('<img src="http://SERVER/logo.png">', "network request"),
        ('<p style="width: 500px">wide</p>', "scrolls sideways"),
    ],
    ids=lambda value: value[-24:],
)
def test_each_kind_of_fault_is_found(tab, tmp_path, body, fault):
    page = tmp_path / "page.html"
    with socket.create_server(("127.0.0.1", 0)) as server:
        body = body.replace("SERVER", f"127.0.0.1:{server.getsockname()[1]}")
        page.write_text(f"<!doctype html><article>{body}</article>")
        found = browser.page_faults(tab, page) + browser.broken_links(tab)
    assert any(line.startswith(fault) for line in found), found
