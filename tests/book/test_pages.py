"""The built book as a reader meets it: in a browser, from file://, with no network."""

import os
import re
import socket
import subprocess
import sys
from base64 import b64decode

import nbformat
import pytest

from tools import browser, notebooks

HTML = notebooks.ROOT / "_build/html"
PAGES = [f"book/{path.stem}.html" for path in sorted(notebooks.BOOK.glob("*.md"))]
ONE_PAGE = notebooks.BOOK / "one_page.md"
MATHJAX = f'<script src="{(HTML / "_static/mathjax/tex-chtml.js").as_uri()}"></script>'

pytestmark = pytest.mark.usefixtures("tab")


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


@pytest.mark.parametrize("link", [".notebook-download a", ".btn-download-notebook-button"])
def test_download_link_saves_a_file(tab, link):
    tab.set_viewport_size(browser.WIDE)
    tab.goto((HTML / "book/your_data.html").as_uri())
    tab.click(".dropdown-download-buttons > button")
    with tab.expect_download() as download:
        tab.click(link)
    assert download.value.suggested_filename == "your_data.ipynb"
    nbformat.validate(nbformat.read(download.value.path(), as_version=4))


def copied(tab, selector):
    """Click each copy button under `selector`, and return what pasting then gives."""
    tab.evaluate("document.querySelectorAll('article details').forEach(one => one.open = true)")
    texts = []
    for button in tab.locator(f"{selector} .copybtn").all():
        button.focus()
        tab.keyboard.press("Enter")
        tab.evaluate(
            "document.body.insertAdjacentHTML('afterbegin', '<textarea id=pad></textarea>')"
        )
        tab.press("#pad", "ControlOrMeta+v")
        texts.append(tab.input_value("#pad"))
        tab.evaluate("pad.remove()")
    return texts


def python(code, *arguments, folder):
    """Run one_page's code on a smaller problem, and return all that Python prints."""
    for old, new in [("n_subcarriers = 65", "n_subcarriers = 33"), ("trials = 100", "trials = 2")]:
        assert old in code
        code = code.replace(old, new)
    (folder / "page.py").write_text(code, encoding="utf-8")
    how = dict(input=code, capture_output=True, text=True, cwd=folder, check=True)
    run = subprocess.run(
        [sys.executable, *arguments], env=os.environ | {"MPLBACKEND": "agg"}, **how
    )
    return run.stdout + run.stderr


@pytest.mark.parametrize("argument", ["-i", "page.py"], ids=["prompt", "file"])
def test_one_page_can_be_pasted_cell_by_cell(tab, tmp_path, argument):
    tab.goto((HTML / "book/one_page.html").as_uri())
    cells = copied(tab, ".cell_input")
    assert len(cells) == len(notebooks.code_cells(notebooks.read_chapter(ONE_PAGE)))
    printed = python("".join(cells), argument, folder=tmp_path)
    assert "Error" not in printed
    assert "delays found:" in printed and "of 2 blocks" in printed


def test_a_copied_command_does_not_run_when_it_is_pasted(tab):
    tab.goto((HTML / "book/contributing.html").as_uri())
    commands = copied(tab, ".highlight-bash")
    assert any("pip" in command for command in commands)
    assert not any(command.endswith("\n") for command in commands)


def test_one_page_is_offered_as_a_script_that_runs(tab, tmp_path):
    tab.goto((HTML / "book/one_page.html").as_uri())
    with tab.expect_download() as download:
        tab.click("article >> text=one script")
    assert download.value.suggested_filename == "one_page.py"
    printed = python(download.value.path().read_text("utf-8"), "page.py", folder=tmp_path)
    assert "delays found:" in printed and "of 2 blocks" in printed


def test_a_link_to_the_glossary_shows_the_meaning(tab):
    tab.goto((HTML / "book/overview.html").as_uri())
    meaning = tab.get_attribute("article a[href$='#term-SER']", "title")
    assert meaning == "Symbol error rate: the share of symbols that are decided wrongly."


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
