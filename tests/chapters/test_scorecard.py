"""The rule that turns an interval into a verdict, and the way of a claim to the scorecard."""

import re

import pytest

from coexist.chapters import report, scorecard
from coexist.chapters.scorecard import FAILS, HOLDS, UNDECIDED, Claim, Finding
from coexist.experiments.metrics import Estimate

NAN, INF = float("nan"), float("inf")


@pytest.mark.parametrize(
    ("interval", "is_below", "is_above"),
    [
        ((0.5, 0.4, 0.6), HOLDS, FAILS),
        ((2.0, 1.5, 3.0), FAILS, HOLDS),
        ((0.9, 0.5, 1.6), UNDECIDED, UNDECIDED),
        ((0.9, 0.5, 1.0), UNDECIDED, UNDECIDED),
        ((NAN, 0.0, INF), UNDECIDED, UNDECIDED),
        ((NAN, NAN, NAN), UNDECIDED, UNDECIDED),
    ],
)
def test_an_interval_decides_only_from_one_side_of_its_bar(interval, is_below, is_above):
    assert scorecard.below(Estimate(*interval), 1).verdict == is_below
    assert scorecard.above(Estimate(*interval), 1).verdict == is_above


@pytest.mark.parametrize(
    ("worse", "better"), [(FAILS, UNDECIDED), (FAILS, HOLDS), (UNDECIDED, HOLDS)]
)
def test_parts_combine(worse, better):
    parts = Finding(better, "a"), Finding(worse, "b")
    assert scorecard.every(*parts) == (worse, "a; b")
    assert scorecard.either(*parts) == (better, "a; b")


def test_a_recorded_claim_is_read_back_and_its_text_stays_text(monkeypatch):
    glued = {"another-value": "3"}
    monkeypatch.setattr(report, "glue", glued.__setitem__)
    claims = [
        Claim("a", "x <b> y", "t", Finding(HOLDS, "<0.1")),
        Claim("b", "s", "t", Finding(FAILS, "2"), Finding(UNDECIDED, "1")),
    ]
    scorecard.record(*claims)
    assert scorecard.recorded(glued) == claims
    assert "<b>" not in scorecard.markup(claims, ("one", "two"))


def cells(page):
    return re.findall(r'<td colspan="(\d)"[^>]*>(?:.&nbsp;)?([^<]*)</td>', page)


def test_each_recipe_has_its_column_and_one_that_was_not_run_says_so(monkeypatch):
    glued = {}
    monkeypatch.setattr(report, "glue", glued.__setitem__)
    found = dict(refit=Finding(HOLDS, "1"), printed=Finding(FAILS, "3"))
    claims = [scorecard.by_recipe("a", "s", "t", **found), Claim("b", "s", "t", found["refit"])]
    scorecard.record(*claims)
    assert scorecard.recorded(glued) == claims
    three = scorecard.markup(claims, tuple(scorecard.COLUMNS.values()))
    assert cells(three) == [("1", FAILS), ("1", "not run"), ("1", HOLDS), ("3", HOLDS)]
    two = scorecard.markup(claims, ("the paper", "ours"))
    assert cells(two) == [("1", FAILS), ("1", HOLDS), ("2", HOLDS)]


def test_a_finding_for_an_unknown_recipe_is_refused():
    with pytest.raises(ValueError, match="calibrated"):
        scorecard.by_recipe("a", "s", "t", calibrated=Finding(HOLDS, ""))
