// Put the paper's numbered items and the glossary's terms before Sphinx's own search results.
// BOOK_ITEMS comes from tools/search.py. This listener is added before the one that starts a search.
document.addEventListener("DOMContentLoaded", () => {
  const KINDS = { e: "eq", f: "fig", l: "lemma", a: "algorithm" };
  const NAMED = /\b(eq(?:n|uation)?|fig(?:ure)?|lem(?:ma)?|alg(?:o|orithm)?)s?[\s.#(-]*(\d+)/g;
  const BARE = /\((\d+)\)|^(\d+)$/g;

  const labels = (query) => [
    ...[...query.matchAll(NAMED)].map(([, kind, number]) => `${KINDS[kind[0]]}-${+number}`),
    ...[...query.replace(NAMED, " ").matchAll(BARE)].map(([, a, b]) => `eq-${+(a ?? b)}`),
  ];

  // Case, accents, hyphens and endings do not matter: "cramer rao bounds" is "Cramér-Rao bound".
  const stemmer = new Stemmer();
  const plain = (text) => text.toLowerCase().normalize("NFD").replace(/\p{Mark}/gu, "");
  const stems = (text) => splitQuery(plain(text)).map((word) => stemmer.stemWord(word)).join("");

  const matches = (query) => [
    ...labels(query).flatMap((label) => BOOK_ITEMS.filter((item) => item.anchor === label)),
    ...BOOK_ITEMS.filter((item) => item.names.some((name) => plain(name) === query)),
    ...BOOK_ITEMS.filter((item) => item.names.some((name) => stems(name) === stems(query))),
    // The first word is enough: "soft" finds "soft receiver".
    ...BOOK_ITEMS.filter((item) => item.names[0] && plain(item.names[0]).split(" ")[0] === query),
  ];

  const searchText = Search._performSearch;
  Search._performSearch = (query, ...terms) => {
    const first = [...new Set(matches(plain(query).trim()))].map(
      (item) => [item.page, item.title, `#${item.anchor}`, item.note, Infinity, ""],
    );
    const rest = searchText(query, ...terms).filter(
      ([page, , anchor]) => !first.some((item) => item[0] === page && item[2] === anchor),
    );
    return [...rest, ...first.reverse()]; // Sphinx shows them from the last to the first
  };
});
