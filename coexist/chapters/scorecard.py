"""Verdicts on the paper's claims: one rule to reach them, and one way to show and collect them."""

import json
from collections.abc import Iterable, Mapping
from html import escape
from typing import NamedTuple

from coexist.chapters import report
from coexist.experiments.metrics import Estimate

HOLDS, UNDECIDED, FAILS = "holds", "undecided", "does not hold"
NOT_RUN = "not run"
SIGNS = {HOLDS: "✓", UNDECIDED: "?", FAILS: "✗"}
#: The scorecard's columns, by recipe.
COLUMNS = {"printed": "As printed", "closest": "Closest reading", "refit": "Refit"}
#: A claim is glued as JSON, under its name after this prefix.
PREFIX = "claim-"


class Finding(NamedTuple):
    """A verdict, and in words the numbers that it rests on."""

    verdict: str
    measured: str


class Claim(NamedTuple):
    """One of the paper's claims, judged.

    Attributes:
        name: Unique in the book.
        statement: The claim in our words, within about 50 characters for the scorecard's picture.
        test: What is measured, and the bar that it must clear.
        paper: The finding. If it depends on the recipe, the one that is fairest to the paper.
        ours: The finding for our refit, if that was run.
        recipes: A finding for each of `COLUMNS`, from `by_recipe`. Empty if no recipe is involved.
    """

    name: str
    statement: str
    test: str
    paper: Finding
    ours: Finding | None = None
    recipes: tuple[Finding, ...] = ()


def by_recipe(name: str, statement: str, test: str, **found: Finding) -> Claim:
    """Return a claim with findings for some of `printed`, `closest` and `refit`.

    >>> claim = by_recipe("name", "statement", "test", printed=exactly(True, "0.1"))
    >>> [finding.verdict for finding in claim.recipes]
    ['holds', 'not run', 'not run']
    """
    if unknown := found.keys() - COLUMNS.keys():
        raise ValueError(f"findings must be for {', '.join(COLUMNS)}, got {', '.join(unknown)}")
    missing = Finding(NOT_RUN, "")
    paper = found.get("closest") or found.get("printed", missing)
    recipes = tuple(found.get(recipe, missing) for recipe in COLUMNS)
    return Claim(name, statement, test, paper, found.get("refit"), recipes)


def below(estimate: Estimate, bar: float, label: str = "", spec: str = ".2g") -> Finding:
    """Judge that a quantity is below `bar`: undecided if its interval holds the bar.

    >>> below(Estimate(0.9, 0.5, 1.6), 0.8, "ratio")
    Finding(verdict='undecided', measured='ratio 0.9 (0.5 to 1.6)')
    """
    verdict = HOLDS if estimate.high < bar else FAILS if estimate.low > bar else UNDECIDED
    return Finding(verdict, f"{label} {estimate:{spec}}".strip())


def above(estimate: Estimate, bar: float, label: str = "", spec: str = ".2g") -> Finding:
    """Judge that a quantity is above `bar`: undecided if its interval holds the bar."""
    verdict, measured = below(estimate, bar, label, spec)
    return Finding({HOLDS: FAILS, FAILS: HOLDS}.get(verdict, verdict), measured)


def exactly(true: bool, measured: str) -> Finding:
    """Judge something that is computed with no sampling error."""
    return Finding(HOLDS if true else FAILS, measured)


def every(*parts: Finding) -> Finding:
    """Judge that all the parts hold: the worst of their verdicts."""
    return _join(parts, (FAILS, UNDECIDED, HOLDS))


def either(*parts: Finding) -> Finding:
    """Judge that at least one part holds: the best of their verdicts."""
    return _join(parts, (HOLDS, UNDECIDED, FAILS))


def _join(parts: tuple[Finding, ...], order: tuple[str, ...]) -> Finding:
    verdict = min((part.verdict for part in parts), key=order.index)
    return Finding(verdict, "; ".join(part.measured for part in parts))


def markup(claims: Iterable[Claim], columns: tuple[str, ...]) -> str:
    """Return an HTML table of verdicts, in which each claim unfolds to its test and its numbers.

    Three `columns` head the findings by recipe, and two head `paper` and `ours`.
    """
    claims, by_recipes = list(claims), len(columns) == len(COLUMNS)
    shown = columns if by_recipes or any(claim.ours for claim in claims) else ("Verdict",)
    rows = []
    for claim in claims:
        pair = [claim.paper, claim.ours] if claim.ours else []
        findings = (claim.recipes if by_recipes else pair) or [claim.paper]
        labels = columns if len(findings) > 1 else ("Measured",)
        notes = [f"Test: {claim.test}"]
        notes += [f"{a}: {b.measured}" for a, b in zip(labels, findings, strict=True) if b.measured]
        folded = "".join(f"<p>{escape(note.rstrip('.'))}.</p>" for note in notes)
        span = len(shown) // len(findings)
        words = (f"{SIGNS[v]}&nbsp;{v}" if v in SIGNS else v for v, _ in findings)
        cells = "".join(f'<td colspan="{span}">{word}</td>' for word in words)
        summary = f"<summary>{escape(claim.statement)}</summary>"
        rows.append(f"<tr><td><details>{summary}{folded}</details></td>{cells}</tr>\n")
    head = "".join(f"<th>{escape(title)}</th>" for title in ("Claim", *shown))
    return f'<table class="table">\n<thead><tr>{head}</tr></thead>\n{"".join(rows)}</table>'


def show(*claims: Claim, columns: tuple[str, ...] = ("Closest reading", "Our refit")) -> None:
    """Display `markup`'s table as a cell's output."""
    from IPython.display import display

    display({"text/html": markup(claims, columns)}, raw=True)


def record(*claims: Claim, columns: tuple[str, ...] | None = None) -> None:
    """Show claims in their chapter, and store them in its notebook for the scorecard.

    They are shown by recipe, unless two `columns` are given for `paper` and `ours`.
    """
    by_recipes = not columns and any(claim.recipes for claim in claims)
    usual = tuple(COLUMNS.values()) if by_recipes else ("As printed", "With our change")
    show(*claims, columns=columns or usual)
    for claim in claims:
        report.glue(PREFIX + claim.name, json.dumps(claim[1:] if by_recipes else claim[1:-1]))


def recorded(glued: Mapping[str, str]) -> list[Claim]:
    """Return the claims that `record` left among a notebook's glued values."""
    claims = []
    for name, text in glued.items():
        if name.startswith(PREFIX):
            statement, test, paper, ours, *rest = json.loads(text)
            recipes = tuple(Finding(*finding) for found in rest for finding in found)
            findings = Finding(*paper), ours and Finding(*ours), recipes
            claims.append(Claim(name.removeprefix(PREFIX), statement, test, *findings))
    return claims
