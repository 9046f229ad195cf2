"""List what a search should find first: the paper's numbered items, and the glossary's terms.

Sphinx's own search drops numbers from a query, so it cannot find "(27)". book/_static/search.js
matches a query against this list instead.
"""

import re
from collections.abc import Iterator
from html import escape
from typing import Any

from sphinx.environment import BuildEnvironment

from tools import glossary

INDEX = glossary.PAGE.with_name("paper_index.md")
ROW = re.compile(r"(?m)^\|[^|]*[<`]((eq|fig|lemma|algorithm)-(\d+))>?` \| (.+?) \|")
TITLES = {
    "eq": "Equation ({})",
    "fig": "Figure {}",
    "lemma": "Lemma {}",
    "algorithm": "Algorithm {}",
}
#: An abbreviation's entry opens with what it stands for.
SPELT_OUT = re.compile(r"(?:The )?([^:.]+)[:.]")


def items(env: BuildEnvironment) -> Iterator[dict[str, Any]]:
    """Yield each item's page and anchor, the names that find it, and the HTML of its result."""
    standard = env.domaindata["std"]
    pages = {label: page for label, (page, _) in standard["anonlabels"].items()}
    pages |= {label: proof["docname"] for label, proof in getattr(env, "proof_list", {}).items()}
    for label, kind, number, subject in ROW.findall(INDEX.read_text("utf-8")):
        if label in pages:
            title = f"{TITLES[kind].format(number)}: {_without_tex(subject)}"
            where = f"in “{env.titles[pages[label]].astext()}”"
            yield _item(pages[label], label, [], title, where)
    for (kind, term), (page, anchor) in standard["objects"].items():
        if kind == "term":
            meaning = glossary.meaning(term)
            names = [term, *SPELT_OUT.findall(meaning)[:1]] if term.isupper() else [term]
            yield _item(page, anchor, names, f"Glossary: {term}", meaning.removesuffix("."))


def _item(page: str, anchor: str, names: list[str], title: str, note: str) -> dict[str, Any]:
    return dict(page=page, anchor=anchor, names=names, title=escape(title), note=escape(note))


def _without_tex(text: str) -> str:
    """Write a symbol or two as plain text, since the results are not typeset."""
    for tex, plain in {r"\ell_1": "ℓ1", r"\Phi": "Φ", r"\Upsilon": "Υ", r"\mathcal ": ""}.items():  # noqa: RUF001
        text = text.replace(tex, plain)
    return text.replace("\\", " ").replace("$", "")
