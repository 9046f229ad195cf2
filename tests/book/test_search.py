"""In a browser and from file://, a search finds the paper's items first, and leads to them."""

from urllib.parse import quote

import pytest

from tools import browser, glossary, notebooks

HTML = notebooks.ROOT / "_build/html"

FIRST = """queries => queries.map(query => {
  const [page, , anchor] = Search._performSearch(...Search._parseQuery(query)).pop() ?? [];
  return page + anchor;
})"""
SETTLED = """async () => {
  await window.MathJax?.startup?.promise;
  await document.fonts.ready;
  for (let last = -1; last != scrollY; await new Promise(wake => setTimeout(wake, 400))) {
    last = scrollY;
  }
}"""
#: True if the top of the address's target is on the screen, and nothing covers it.
IN_VIEW = """() => {
  const item = document.querySelector(':target'), box = item.getBoundingClientRect();
  const seen = document.elementFromPoint(box.left + box.width / 2, box.top + 8);
  return item.contains(seen) && box.top < innerHeight / 2;
}"""


def first_results(tab, queries):
    tab.goto((HTML / "search.html").as_uri())
    return tab.evaluate(FIRST, queries)


@pytest.mark.parametrize(
    ("forms", "label", "count"),
    [
        (["({})", "{}", "equation {}", "Eq. {}", "eq.({})", "eqn {}", "Equation ({})"], "eq", 61),
        (["Figure {}", "fig {}", "Fig. {}(b)", "fig{}a", " FIGURE  {} "], "fig", 9),
        (["Lemma {}", "proof of lemma {}", "Lemma ({})"], "lemma", 3),
        (["Algorithm {}", "alg. {}"], "algorithm", 2),
    ],
)
def test_each_of_the_papers_items_comes_first(tab, forms, label, count):
    cases = [(form, number) for form in forms for number in range(1, count + 1)]
    found = first_results(tab, [form.format(number) for form, number in cases])
    assert [link.partition("#")[2] for link in found] == [f"{label}-{n}" for _, n in cases]
    for page, _, anchor in (link.partition("#") for link in set(found)):
        assert f' id="{anchor}"' in (HTML / f"{page}.html").read_text("utf-8")


def test_each_term_comes_first(tab):
    found = first_results(tab, glossary.terms())
    tab.goto((HTML / "book/glossary.html").as_uri())
    heads = tab.evaluate("ids => ids.map(id => document.querySelector(id).firstChild.data)",
                         [link.removeprefix("book/glossary") for link in found])  # fmt: skip
    assert heads == glossary.terms()


def test_a_term_is_found_in_other_forms(tab):
    forms = {
        "Stalls": "stall",
        "symbol error rate": "SER",
        "cramer rao bound": "Cramer-Rao-bound",
        "cs an": "CS-AN",
        "soft": "soft-receiver",
    }
    wanted = [f"book/glossary#term-{anchor}" for anchor in forms.values()]
    assert first_results(tab, list(forms)) == wanted


def test_other_queries_are_left_to_sphinx(tab):
    found = first_results(tab, ["solve_atomic", "Vandermonde decomposition", "equation 62"])
    assert found[0].endswith("#coexist.solve_atomic")
    assert found[1] in ("book/atomic_norm", "book/factorisation")
    assert "#eq-" not in str(found[2])


@pytest.mark.parametrize(
    ("query", "place", "screen"),
    [
        ("(27)", "duality.html#eq-27", browser.WIDE),
        ("eq. 41", "conjugate_gradient.html#eq-41", browser.PHONE),
        ("Figure 7", "accuracy.html#fig-7", browser.WIDE),
        ("Lemma 1", "duality.html#lemma-1", browser.PHONE),
        ("refit", "glossary.html#term-refit", browser.WIDE),
    ],
)
def test_the_first_result_lands_on_the_item(tab, query, place, screen):
    tab.set_viewport_size(screen)
    tab.goto(f"{(HTML / 'search.html').as_uri()}?q={quote(query)}")
    tab.locator("ul.search a").first.click()
    tab.wait_for_url(f"**/book/{place}")
    tab.evaluate(SETTLED)
    assert tab.evaluate(IN_VIEW)
