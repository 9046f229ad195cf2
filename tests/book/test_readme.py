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


def test_the_pictures_are_the_chapters_own():
    assert [ROOT / path for path in re.findall(r"!\[.*\]\((.*)\)", README)] == [*PICTURES.values()]
    for name, picture in PICTURES.items():
        assert picture.read_bytes() == front_picture(nbformat.read(NOTEBOOKS / f"{name}.ipynb", 4))


def test_each_headline_figure_stands_in_the_chapter_that_its_line_links_to():
    lines = [line for line in README.split("## Results")[1].splitlines() if "**" in line]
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


def test_links_lead_to_files_and_their_headings():
    for target, anchor in re.findall(r"\]\((?!https)(.*?)(?:#(.*?))?\)", README):
        assert (ROOT / target).exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", (ROOT / target).read_text(encoding="utf-8"))
            assert anchor in [heading.lower().replace(" ", "-") for heading in headings]
