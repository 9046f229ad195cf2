"""One trial of a sweep: draw a block from its own seed, and give it to each method."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from typing import Any

import numpy as np
import yaml

from coexist.experiments import fingerprint, metrics
from coexist.model.block import Block
from coexist.paper.scenario import Scenario, Truth, without_radar
from coexist.paper.weights import RECIPES
from coexist.receivers.methods import METHODS, lookup, receive
from coexist.support import checks

Point = Mapping[str, Any]
Measure = Callable[..., Mapping[str, float]]
#: A method's measurements on one block, and why it failed: empty if it did not.
Outcome = tuple[dict[str, float], str]
SETTINGS = [field.name for field in fields(Scenario)]


class UnusableError(ValueError):
    """A method's mistake that stops the sweep, where any other exception fails one trial."""


@dataclass(frozen=True, init=False)
class Method:
    """One curve of a sweep: a receiver with its options, or any function of what was drawn.

    Args:
        method: A name that `coexist.receive` knows; "known-delays" is told the true delays.
            Or "no-radar": direct demodulation of the same block with the radars switched off.
            Or a function ``method(*drawn, **options)`` that returns a dictionary of numbers.
        trials: Run on no more than this many of each point's blocks, the first ones.
        name: What the table's `method` column says; by default the method's own name.
        **options: Passed to the method. Each becomes a column of the table.

    >>> Method("CS-AN", recipe="printed", trials=4).name
    'cs-an'
    """

    method: str | Measure
    trials: int | None
    name: str
    options: dict[str, Any]

    def __init__(
        self,
        method: str | Measure,
        *,
        trials: int | None = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        if not callable(method):
            method = checks.choice("method", method, [*METHODS, "no-radar"])
            if method == "known-delays" and "delays" in options:
                raise ValueError("in a sweep 'known-delays' is told the true delays; pass none")
            lookup("direct" if method == "no-radar" else method, options)
            if "recipe" in options:
                options["recipe"] = checks.choice("recipe", options["recipe"], RECIPES)
        own = method if isinstance(method, str) else getattr(method, "__name__", "function")
        vars(self).update(
            method=method,
            trials=None if trials is None else checks.count("trials", trials, least=0),
            name=name or own,
            options=options,
        )

    def blocks(self, trials: int) -> int:
        """Return how many of a point's `trials` blocks this method is given."""
        return trials if self.trials is None else min(trials, self.trials)

    def run(self, drawn: tuple, measure: Measure | None) -> Mapping[str, float]:
        """Return the measurements on one block."""
        if callable(self.method):
            return self.method(*drawn, **self.options)
        block, truth = drawn
        if self.method == "no-radar":
            reception = receive(without_radar(block, truth), "direct", **self.options)
        else:
            told = {"delays": truth.delays} if self.method == "known-delays" else {}
            reception = receive(block, self.method, **told, **self.options)
        extra = measure(block, truth, reception) if measure else {}
        return {**metrics.score(block, truth, reception), **extra}


def draw_scenario(rng: np.random.Generator, **point: Any) -> tuple[Block, Truth]:
    """Draw a block of the paper's setting, changed by the point's parameters."""
    settings = {checks.choice("parameter", name, SETTINGS): value for name, value in point.items()}
    return Scenario(**settings).draw(rng)


def check_scenario(scenario: Point | str | None, points: Sequence[Point]) -> dict[str, Any]:
    """Return what a figure's `scenario` changes in the paper's setting, to add to each point.

    Names and values come back in one spelling, and those equal to the paper's are left out, so the
    same setting always gives the same blocks.

    Raises:
        ValueError: If a key is unknown, given twice or set by `points`, or a value is bad.

    >>> check_scenario({"constellation": "16-QAM", "n_radars": 2}, [{"snr_db": 15}])
    {'constellation': '16qam'}
    """
    if isinstance(scenario, str):  # as papermill's -p passes it
        with suppress(yaml.YAMLError):
            scenario = yaml.safe_load(scenario)
    if not isinstance(scenario, Mapping | None):
        raise ValueError(f"scenario must be a mapping, as {{n_radars: 3}} is, got {scenario!r}")
    given: dict[str, Any] = {}
    for key, value in (scenario or {}).items():
        name = checks.choice("scenario key", key, SETTINGS)
        if name in given:
            raise ValueError(f"scenario sets {name} twice")
        if any(name in point for point in points):
            raise ValueError(f"scenario cannot set {name}, which this figure sets itself")
        given[name] = value
    checked, *_ = (vars(Scenario(**point, **given)) for point in points or [{}])
    paper = vars(Scenario())
    return {k: checked[k] for k in SETTINGS if k in given and checked[k] != paper[k]}


def generator(seed: int, point: Point, trial: int) -> np.random.Generator:
    """Return the random numbers of one block, which depend on these three things alone.

    >>> generator(0, {"snr_db": 15}, 3).random() == generator(0, {"snr_db": 15.0}, 3).random()
    True
    """
    return np.random.default_rng(int(fingerprint.digest([seed, dict(point), trial]), 16))


def run_trial(
    draw: Callable[..., tuple],
    measure: Measure | None,
    seed: int,
    point: Point,
    trial: int,
    methods: Sequence[Method],
) -> list[Outcome]:
    """Return each method's outcome on one block. An exception is an outcome too."""
    try:
        drawn = draw(generator(seed, point, trial), **point)
    except Exception as error:
        return [({}, f"{type(error).__name__} in draw: {error}")] * len(methods)
    outcomes: list[Outcome] = []
    for method in methods:
        try:
            measured = method.run(drawn, measure)
            outcomes.append(({name: float(value) for name, value in measured.items()}, ""))
        except UnusableError as error:
            raise UnusableError(f"{error} (trial {trial} at {dict(point)})") from None
        except Exception as error:
            lines = [f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])]
            outcomes.append(({}, "\n".join(lines)))
    return outcomes
