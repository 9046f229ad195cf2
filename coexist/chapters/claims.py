"""What the paper says of Figures 5 to 9, as tests of a sweep's results.

Each test is put to every recipe of the scorecard that was run. Where a receiver that changes no
symbol would pass it, the test also asks that the receiver work.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from coexist.chapters import scorecard
from coexist.chapters.scorecard import Claim, Finding, above, below, either, every
from coexist.chapters.verdicts import (
    BETTER,
    CLEARLY,
    MUCH,
    ORDER_OF_ONE_PERCENT,
    relative,
    ser,
)
from coexist.experiments import metrics
from coexist.experiments.results import Results, select

NAMES = {"cs-l1": "CS-L1", "cs-an": "CS-AN"}
COLUMNS = ("Closest reading", "Our refit")
#: The SIRs of Figure 6, and our SNRs above its 14 dB.
SIRS, HIGH = [-5, 5], [15, 18]
#: A step of the loop that raises the mean SER by less than this would not show in a figure.
FLAT = 1.1


def _judge(results: Results) -> Callable[[str, str, str, Callable[[str], list[Finding]]], Claim]:
    """Return a function that makes a claim, from a test of each recipe that `results` has whole."""
    run = set(select(results.rows, method=["cs-an", "on-grid"])["recipe"]) & set(scorecard.COLUMNS)
    return lambda name, statement, test, find: scorecard.by_recipe(
        name, statement, test, **{recipe: every(*find(recipe)) for recipe in run}
    )


def _extended(results: Results, more: Results | None) -> Results:
    """Add the blocks of `more`, whose first ones are those of `results`."""
    if more is None:
        return results
    rows = pd.concat([more.rows.filter(list(results.rows)), results.rows], ignore_index=True)
    return replace(results, rows=rows.drop_duplicates([*results.keys, "trial"]))


def _work(results: Results, recipe: str, **where: Any) -> list[Finding]:
    """Judge that both receivers clearly beat direct demodulation at the chosen points."""
    return [
        below(relative(results, name, "direct", recipe, **where), CLEARLY, f"{label} over direct")
        for name, label in NAMES.items()
    ]


def _only_cs_an(results: Results, recipe: str, **where: Any) -> list[Finding]:
    return [
        above(ser(results, "cs-l1", recipe, **where), ORDER_OF_ONE_PERCENT, "CS-L1"),
        above(ser(results, "direct", recipe, **where), ORDER_OF_ONE_PERCENT, "direct"),
        below(relative(results, "cs-an", "cs-l1", recipe, **where), MUCH, "CS-AN over CS-L1"),
    ]


def _ahead(results: Results, recipe: str, top: str, bottom: str, bar: float, snr_db: Any) -> list:
    return [
        below(relative(results, top, bottom, recipe, snr_db=snr_db, sir_db=s), bar, f"SIR {s} dB:")
        for s in SIRS
    ]


def figure_5(results: Results) -> list[Claim]:
    """Judge the loop, from rows that hold `after_I`, the SER after iteration I, up to 10."""

    def monotonic(recipe: str) -> list[Finding]:
        steps: list[metrics.Estimate] = []
        for name in NAMES:
            for sir in SIRS:
                where = dict(method=name, recipe=recipe, sir_db=sir)
                curve = [results.values(f"after_{i}", **where) for i in range(11)]
                steps += map(metrics.ratio, curve[1:], curve[:-1])
        verdict = every(*(below(step, FLAT) for step in steps)).verdict
        return [Finding(verdict, f"worst step {max(steps, key=lambda step: step.high):.2f}")]

    def stop_by_ten(recipe: str) -> list[Finding]:
        counts = (results.values("iterations", method=name, recipe=recipe) for name in NAMES)
        shares = (metrics.error_rate(~(count > 10)) for count in counts)
        return [above(s, 0.5, n, ".0%") for s, n in zip(shares, NAMES.values(), strict=True)]

    def loops_work(recipe: str) -> list[Finding]:
        where = dict(recipe=recipe, sir_db=5)
        ends = (
            metrics.ratio(*(results.values(y, method=name, **where) for y in ("ser", "after_0")))
            for name in NAMES
        )
        labels = (f"{label}'s last SER over its first" for label in NAMES.values())
        return [below(end, CLEARLY, label) for end, label in zip(ends, labels, strict=True)]

    moving = "At SIR 5 dB both loops end below 0.8 of their first SER"
    claim = _judge(results)
    return [
        claim(
            "iterations-are-monotonic",
            "No iteration raises the error rate",
            f"none of the first ten steps multiplies a mean SER by more than 1.1. {moving}",
            lambda r: monotonic(r) + loops_work(r),
        ),
        claim(
            "cs-an-ends-much-lower",
            "CS-AN ends far below CS-L1",
            "CS-AN's last SER over CS-L1's is below 0.5 at both SIRs",
            lambda r: _ahead(results, r, "cs-an", "cs-l1", MUCH, 15),
        ),
        claim(
            "ten-iterations-suffice",
            "Ten iterations usually suffice",
            f"over half the blocks stop within ten iterations. {moving}",
            lambda r: stop_by_ten(r) + loops_work(r),
        ),
    ]


def figure_6(
    results: Results,
    faint: Results | None = None,
    gridded: Results | None = None,
    more: Results | None = None,
) -> list[Claim]:
    """Judge the figure, with any `more` blocks at SIR -5 dB.

    A claim that needs the run with `faint` radars, or with `gridded` ones, is left out without it.
    """
    longer = _extended(results, more)
    easy = dict(snr_db=HIGH, sir_db=5)
    strong = dict(snr_db=HIGH, sir_db=-5)
    moving = "Both receivers are below 0.8 of direct at SIR 5 dB, above SNR 14 dB"

    def both(run: Results, bottom: str, recipe: str, **where: Any) -> list:
        return [(relative(run, n, bottom, recipe, **where), label) for n, label in NAMES.items()]

    def always_ahead(recipe: str) -> list[Finding]:
        rows = select(results.rows, method="cs-an", recipe=recipe)
        points = rows[["snr_db", "sir_db"]].drop_duplicates().to_dict("records")
        ratios = [relative(results, "cs-an", "cs-l1", recipe, **point) for point in points]
        ahead, behind = sum(r.high < BETTER for r in ratios), sum(r.low > BETTER for r in ratios)
        verdict = every(*(below(ratio, BETTER) for ratio in ratios)).verdict
        return [Finding(verdict, f"better at {ahead} of {len(ratios)} points, worse at {behind}")]

    def beat_direct(recipe: str) -> list[Finding]:
        spec = ".4f" if recipe == "printed" else ".2g"
        ahead = [below(e, BETTER, label, spec) for e, label in both(results, "direct", recipe)]
        # Thousands of paired symbols put even a ratio of 0.999 surely below 1.
        verdict, measured = every(*_work(results, recipe, **easy))
        idle = Finding(verdict, f"but a working receiver is below 0.8 at SIR 5 dB: {measured}")
        return ahead if verdict == scorecard.HOLDS else [*ahead, idle]

    claim = _judge(results)
    found = [
        claim(
            "both-beat-direct",
            "Both receivers beat direct demodulation",
            "SER over direct's, on all points together, is below 1",
            beat_direct,
        ),
        claim(
            "cs-an-reaches-one-percent",
            "At SIR -5 dB, CS-AN reaches about 0.01",
            "its SER above SNR 14 dB is below 0.032",
            lambda r: [below(ser(longer, "cs-an", r, **strong), ORDER_OF_ONE_PERCENT)],
        ),
        claim(
            "the-others-do-not",
            "There, the other two stay far behind",
            "the others' SERs are above 0.032, and CS-AN's is below half of CS-L1's",
            lambda r: _only_cs_an(results, r, **strong),
        ),
        claim(
            "cs-an-always-beats-cs-l1",
            "CS-AN beats CS-L1 at every point",
            "CS-AN's SER over CS-L1's is below 1 at each point",
            always_ahead,
        ),
        claim(
            "cs-l1-gains",
            "Above 14 dB, CS-L1 clearly beats direct",
            "its SER over direct's is below 0.8 at both SIRs",
            lambda r: _ahead(results, r, "cs-l1", "direct", CLEARLY, HIGH),
        ),
        claim(
            "cs-an-gains-more",
            "Above 14 dB, CS-AN clearly beats CS-L1",
            "its SER over CS-L1's is below 0.8 at both SIRs",
            lambda r: _ahead(results, r, "cs-an", "cs-l1", CLEARLY, HIGH),
        ),
        claim(
            "known-delays-help",
            "Knowing the delays clearly helps",
            "SER with known delays over CS-AN's, on all points together, is below 0.8",
            lambda r: [below(relative(results, "known-delays", "cs-an", r), CLEARLY)],
        ),
        claim(
            "little-gain-at-8-db",
            "At SNR 8 dB, neither gains much",
            f"SER over direct's is above 0.5. {moving}",
            lambda r: [
                *(above(e, MUCH, label) for e, label in both(results, "direct", r, snr_db=8)),
                *_work(results, r, **easy),
            ],
        ),
    ]
    if gridded is not None:
        found.append(
            _judge(gridded)(
                "grid-holds-cs-l1-back",
                "Its grid is what holds CS-L1 back",
                "at SNR 15 dB and SIR -5 dB, its SER with the radars moved onto the grid, over "
                "that with them off it, is below 0.8",
                lambda r: [below(relative(gridded, "on-grid", "cs-l1", r), CLEARLY)],
            )
        )
    if faint is None:
        return found

    def excess(name: str, recipe: str) -> metrics.Estimate:
        rows = faint.rows[faint.rows["snr_db"] == 15].fillna({"ser": 1.0})
        rows = rows[rows["recipe"].isin([recipe, ""])]
        wide = rows.pivot(index=["sir_db", "trial"], columns="method", values="ser")
        return metrics.ratio(wide[name] - wide["no-radar"], wide["direct"] - wide["no-radar"])

    return [
        *found,
        _judge(faint)(
            "no-radar-rate-restored",
            "As radars fade, the no-radar rate returns",
            f"at SIR 30 dB and SNR 10 dB, SER over that with no radar is below 1.25. {moving}",
            lambda r: [
                *(
                    below(e, 1 / CLEARLY, n, ".2f")
                    for e, n in both(faint, "no-radar", r, sir_db=30)
                ),
                *_work(results, r, **easy),
            ],
        ),
        _judge(faint)(
            "restored-sooner",
            "It returns much sooner than with direct",
            "at SNR 15 dB and SIR 5 to 15 dB, the errors that the radars add are below half of "
            "those that they add to direct demodulation",
            lambda r: [below(excess(name, r), MUCH, label) for name, label in NAMES.items()],
        ),
    ]


def figure_7(results: Results) -> list[Claim]:
    """Judge the estimates, on the blocks in which both sides of a comparison identified a radar."""
    errors = {"waveform_mse": "waveform", "delay_mse": "delay"}

    def gains_more(recipe: str) -> list[Finding]:
        high, low = (
            relative(results, "cs-an", "cs-l1", recipe, "waveform_mse", snr_db=s) for s in (15, 8)
        )
        # The SNRs have independent blocks, so the half-widths add in quadrature on a log scale.
        spread = np.exp(np.hypot(*(np.log(e.high / e.value) for e in (high, low))))
        middle = np.divide(high.value, low.value)
        return [below(metrics.Estimate(middle, middle / spread, middle * spread), MUCH)]

    def not_with_sir(recipe: str) -> list[Finding]:
        findings = []
        for name, label in NAMES.items():
            where = dict(method=name, recipe=recipe)
            weak, strong = (results.values("waveform_mse", sir_db=s, **where) for s in (5, -5))
            findings.append(above(metrics.ratio(weak, strong), BETTER, label))
        return [either(*findings)]

    claim = _judge(results)
    return [
        claim(
            "cs-an-is-more-accurate",
            "CS-AN measures radars much better",
            "its squared errors over CS-L1's, on all points together, are below 0.5",
            lambda r: [
                below(relative(results, "cs-an", "cs-l1", r, y), MUCH, label)
                for y, label in errors.items()
            ],
        ),
        claim(
            "cs-an-gains-more-from-snr",
            "CS-AN gains much more from a higher SNR",
            "from SNR 8 to 15 dB, its waveform error over CS-L1's changes by a factor below 0.5",
            gains_more,
        ),
        claim(
            "accuracy-need-not-follow-sir",
            "Accuracy need not improve with the SIR",
            "for either receiver, the waveform error at SIR 5 dB over that at -5 dB is above 1",
            not_with_sir,
        ),
    ]


def figure_8(results: Results, more: Results | None = None) -> list[Claim]:
    """Judge J = 1, 2 and 5 at K = 5, and K = 2 and 10 at J = 2. `more` is at J = 2, K = 5."""
    longer = _extended(results, more)

    def at(radars: int, waveforms: int) -> dict[str, Any]:
        return dict(n_radars=radars, n_waveforms=waveforms)

    def gets_worse(recipe: str, easy: dict, hard: dict) -> list[Finding]:
        findings, ends = [], (hard, at(2, 5))
        for name, label in NAMES.items():
            rates = (results.values("ser", method=name, recipe=recipe, **p) for p in ends)
            findings.append(above(metrics.mean(np.subtract(*rates)), 0, label))
        for name, point in (("cs-l1", easy), ("cs-an", at(2, 5))):
            gain = relative(results, name, "direct", recipe, **point)
            findings.append(below(gain, CLEARLY, f"{NAMES[name]} over direct"))
        return findings

    claim = _judge(results)
    return [
        claim(
            "more-radars-hurt",
            "Both get worse with more radars",
            "the SER rises from J = 2 to 5. CS-L1 at J = 1 and CS-AN at 2 are below 0.8 of direct",
            lambda r: gets_worse(r, at(1, 5), at(5, 5)),
        ),
        claim(
            "five-radars-are-too-many",
            "Five radars are too many for CS-AN",
            "its SER is above 0.032 at J = 5, and below that at J = 2",
            lambda r: [
                above(ser(results, "cs-an", r, **at(5, 5)), ORDER_OF_ONE_PERCENT, "J = 5:"),
                below(ser(longer, "cs-an", r, **at(2, 5)), ORDER_OF_ONE_PERCENT, "J = 2:"),
            ],
        ),
        claim(
            "larger-dictionary-hurts",
            "Both get worse with a larger dictionary",
            "the SER rises from K = 5 to 10. CS-L1 at K = 2 and CS-AN at 5 are below 0.8 of direct",
            lambda r: gets_worse(r, at(2, 2), at(2, 10)),
        ),
        claim(
            "cs-an-is-robust-to-k",
            "CS-AN stands a large dictionary best",
            "at K = 10 its SER is below half of direct's, and below CS-L1's",
            lambda r: [
                below(relative(results, "cs-an", "direct", r, **at(2, 10)), MUCH, "over direct"),
                below(relative(results, "cs-an", "cs-l1", r, **at(2, 10)), BETTER, "over CS-L1"),
            ],
        ),
    ]


def figure_9(results: Results, more: Results | None = None) -> list[Claim]:
    """Judge the points with rho / sigma_h above 2 together, with any `more` blocks there."""
    longer = _extended(results, more)
    steady = dict(rice_ratio=[r for r in results.rows["rice_ratio"].unique() if r > 2])
    claim = _judge(results)
    return [
        claim(
            "cs-an-copes-with-fading",
            "In mild fading, CS-AN reaches about 0.01",
            "its SER at Rice ratios above 2 is below 0.032",
            lambda r: [below(ser(longer, "cs-an", r, **steady), ORDER_OF_ONE_PERCENT)],
        ),
        claim(
            "the-others-do-not-cope",
            "In mild fading, only CS-AN does",
            "the others' SERs are above 0.032, and CS-AN's is below half of CS-L1's",
            lambda r: _only_cs_an(results, r, **steady),
        ),
    ]
