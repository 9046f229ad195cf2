"""The glossary's terms, and the links that the chapters make to them."""

import re
from functools import cache
from pathlib import Path

PAGE = Path(__file__).resolve().parent.parent / "book" / "glossary.md"
#: An entry's terms, one a line, and its indented definition.
ENTRY = re.compile(r"(?m)((?:^\w.*\n)+)((?:^ .*\n)+)")
#: The words shown, and the term if it differs from them.
LINK = re.compile(r"(?<!`)\{term\}`([^`<]+?)(?:\s*<([^`>]+)>)?`")


@cache
def _definitions() -> list[tuple[str, str]]:
    entries = ENTRY.findall(PAGE.read_text("utf-8").partition("```{glossary}")[2])
    return [(term, text) for heads, text in entries for term in heads.splitlines()]


def terms() -> list[str]:
    """Return the glossary's terms, as it spells and orders them."""
    return [term for term, _ in _definitions()]


def meaning(term: str) -> str:
    """Return a term's definition as plain text, without the sentences that need a link or TeX."""
    text = " ".join(unlinked(dict(_definitions())[term]).split())
    sentences = re.split(r"(?<=\.) (?=[A-Z{\d])", text)
    kept = " ".join(one for one in sentences if not re.search(r"^See |[{\\]", one))
    return re.sub(r"[`*$[]|\]\([^)]*\)", "", kept)


def target(link: re.Match[str]) -> str:
    """Return the term that a link leads to. As in Sphinx, case and line breaks do not matter."""
    wanted = " ".join((link[2] or link[1]).split())
    for term in terms():
        if term.lower() == wanted.lower():
            return term
    raise ValueError(
        f"book/glossary.md has no term {wanted!r}: add it, or name one, as in "
        "{term}`stalls <stall>`"
    )


def unlinked(text: str) -> str:
    """Replace each link by its words, since a notebook has no glossary to lead to."""

    def words(link: re.Match[str]) -> str:
        target(link)
        return link[1]

    return LINK.sub(words, text)
