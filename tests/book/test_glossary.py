"""The glossary is in order, and a link to it reads as plain words in a notebook."""

import pytest
from nbformat.v4 import new_markdown_cell, new_notebook

from tools import glossary, prose


def plain(text):
    return prose.readable(new_notebook(cells=[new_markdown_cell(text)]), {}).cells[-1].source


def test_a_link_becomes_its_words():
    text = "It {term}`stalls <stall>`. {term}`Direct\ndemodulation` has a high {term}`SER`."
    assert plain(text) == "It stalls. Direct\ndemodulation has a high SER."


def test_a_link_to_no_term_is_refused():
    with pytest.raises(ValueError, match="no term 'stalls'"):
        plain("It {term}`stalls`.")


def test_the_entries_are_in_order_and_no_term_comes_twice():
    entries = glossary.PAGE.read_text("utf-8").partition("```{glossary}\n")[2].split("\n\n")
    heads = [entry.partition("\n")[0].lower() for entry in entries]
    assert heads == sorted(heads)
    assert len({term.lower() for term in glossary.terms()}) == len(glossary.terms()) >= len(heads)


@pytest.mark.parametrize("page", sorted(prose.BOOK.glob("*.md")), ids=lambda page: page.stem)
def test_every_link_leads_to_a_term(page):
    assert "{term}`" not in glossary.unlinked(page.read_text("utf-8")).replace("``{term}", "")
