"""The paper's receivers side by side, and one rule for judging what it says of them."""

from collections.abc import Callable, Sequence
from typing import Any

from coexist.chapters import report
from coexist.experiments import metrics
from coexist.experiments.results import Results, select
from coexist.experiments.trial import Method
from coexist.support import checks

#: A word holds if the whole interval of the ratio of two errors lies below its number.
BETTER, CLEARLY, MUCH = 1.0, 0.8, 0.5
#: An SER is "of the order of 1e-2" up to half a decade above it.
ORDER_OF_ONE_PERCENT = 10**-1.5


def paper_methods(
    names: Sequence[str],
    recipes: Sequence[str],
    slow_trials: int,
    cg_trials: int,
    closest_trials: int = 0,
) -> list[Method]:
    """Return the paper's receivers in each recipe, with fewer blocks for the slow ones.

    "refit" gets all the blocks, and the other recipes `slow_trials`. Where CS-AN runs the paper's
    conjugate gradients, it gets `cg_trials` as printed and `closest_trials` in the closest reading.
    """
    slow = checks.count("slow_trials", slow_trials, least=0)
    slowest = {
        ("cs-an", "printed"): checks.count("cg_trials", cg_trials, least=0),
        ("cs-an", "closest"): checks.count("closest_trials", closest_trials, least=0),
    }
    return [
        Method(name, recipe=r, trials=None if r == "refit" else slowest.get((name, r), slow))
        for r in recipes
        for name in names
    ]


def ser(results: Results, method: str, recipe: str, **where: Any) -> metrics.Estimate:
    """Return a method's SER over the chosen points. `recipe` applies if the method has recipes."""
    return metrics.error_rate(results.values("ser", method=method, recipe=[recipe, ""], **where))


def relative(
    results: Results, top: str, bottom: str, recipe: str, measurement: str = "ser", **where: Any
) -> metrics.Estimate:
    """Return one method's mean error over another's, on the blocks that both were given.

    `recipe` applies to each of the two that has recipes. `where` chooses the points to pool.
    """
    rows = select(results.rows, recipe=[recipe, ""], **where)
    rows = rows.fillna({"ser": 1.0})  # as in the tables, a failed trial is all wrong
    blocks = [*results.keys[: results.keys.index("method")], "trial"]
    pairs = select(rows, method=top).merge(select(rows, method=bottom), on=blocks)
    above, below = pairs[f"{measurement}_x"], pairs[f"{measurement}_y"]
    if measurement == "ser" and below.any() and not above.any():
        limit = metrics.error_rate(above).high / metrics.error_rate(below).low
        return metrics.Estimate(0.0, 0.0, limit)
    return metrics.ratio(above, below)


def judge(
    name: str, what: str, test: Callable[[str], tuple[str, bool]], *, calibrated: bool = False
) -> None:
    """Put a claim to the "printed" recipe and to "refit", and report the verdict.

    Args:
        name: The claim's name in the scorecard.
        what: What is measured.
        test: Given a recipe, returns the measurement as text and whether the claim is true.
        calibrated: If it is true of neither, try the "calibrated" recipe too.
    """
    found = {recipe: test(recipe) for recipe in ("printed", "refit")}
    if calibrated and not any(true for _, true in found.values()):
        found["calibrated"] = test("calibrated")
    measured = " ".join(f"{recipe.capitalize()}: {text}." for recipe, (text, _) in found.items())
    as_printed, *changed = (true for _, true in found.values())
    report.claim(name, f"{what}. {measured}", as_printed=as_printed, with_changes=any(changed))
