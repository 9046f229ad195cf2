"""The README's example runs, and its picture, figures and links are the book's."""

import re

import nbformat

from coexist.cli.plain import glued_values
from tools.notebooks import BOOK, NOTEBOOKS, PICTURES, ROOT, front_picture

README = (ROOT / "README.md").read_text(encoding="utf-8")


def test_the_example_prints_what_the_text_says(capsys):
    example, printed = re.search(r"(?s)```python\n(.*?)```\s+This prints `(.*?)`", README).groups()
    exec(example, {})
    assert capsys.readouterr().out == printed + "\n"


def test_the_picture_is_its_chapters_own():
    (shown,) = re.findall(r"!\[.*?\]\((.*figure_6.png|.*front.png)\)", README)
    for name, picture in PICTURES.items():
        assert picture.read_bytes() == front_picture(nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4))
    assert (ROOT / shown).exists()


def test_each_headline_figure_stands_in_the_chapter_that_its_line_links_to():
    results = README.split("## Results")[1].split("## Limits")[0]
    lines = [line for line in results.splitlines() if "**" in line]
    assert lines
    for line in lines:
        name = re.search(r"book/(\w+)\.md", line)[1]
        glued = glued_values(nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4)).values()
        table = re.findall(
            r"(?<=\| )([\d.]+)(?= [|(])", (BOOK / f"{name}.md").read_text(encoding="utf-8")
        )
        known = [text.split()[0] for text in glued] + table
        for figure in re.findall(r"\*\*(.*?)\*\*", line):
            assert figure in known, line


def test_links_lead_to_files():
    for target in re.findall(r"\]\((?!https)(.*?)\)", README):
        assert (ROOT / target).exists(), target
