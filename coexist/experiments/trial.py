"""One trial of a sweep: draw a block from its own seed, and give it to each method."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields
from typing import Any

import numpy as np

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
    known = [field.name for field in fields(Scenario)]
    settings = {checks.choice("parameter", name, known): value for name, value in point.items()}
    return Scenario(**settings).draw(rng)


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
        except Exception as error:
            outcomes.append(({}, f"{type(error).__name__}: {error}"))
    return outcomes
