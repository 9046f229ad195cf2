"""One trial of a sweep: draw a block from its own seed, and give it to each method."""

import ast
import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields
from functools import partial
from typing import Any

import numpy as np
import yaml

from coexist.experiments import _scoring, fingerprint, metrics, named
from coexist.experiments._scoring import UnusableError
from coexist.experiments.impairments import ImpairedScenario
from coexist.model.block import Block
from coexist.model.reception import Reception
from coexist.paper.scenario import Scenario, Truth, without_radar
from coexist.paper.weights import RECIPES
from coexist.receivers.methods import METHODS, lookup, receive
from coexist.support import checks

Point = Mapping[str, Any]
Measure = Callable[..., Mapping[str, float]]
#: A method's measurements on one block, and why it failed: empty if it did not.
Outcome = tuple[dict[str, float], str]
SETTINGS = [field.name for field in fields(Scenario)]
_WITH_IMPAIRMENTS = [field.name for field in fields(ImpairedScenario)]


@dataclass(frozen=True, init=False)
class Method:
    """One curve of a sweep: a receiver with its options, or any function of what was drawn.

    Args:
        method: A name that `coexist.receive` knows; "known-delays" is told the true delays.
            Or "no-radar": direct demodulation of the same block with the radars switched off.
            Or a receiver of your own: a function that needs only the block, or its name as
            "file.py:function" or "module:function". It returns a `Reception`, or a value for each
            symbol, which is decided as the nearest point. A name may end in options, as
            "mine.py:notch(width=2)" does. Frames take "frame", "direct", "blanking" and "no-radar".
            Or a function ``method(*drawn, **options)`` that returns a dictionary of numbers.
        trials: Run on no more than this many of each point's blocks, the first ones.
        name: What the table's `method` column says; by default the method's own name.
        **options: Passed to the method. Each becomes a column of the table.

    >>> Method("CS-AN", recipe="printed", trials=4).name
    'cs-an'
    """

    method: str | Callable[..., Any]
    trials: int | None
    name: str
    options: dict[str, Any]

    def __init__(
        self,
        method: str | Callable[..., Any],
        *,
        trials: int | None = None,
        name: str | None = None,
        **options: Any,
    ) -> None:
        if isinstance(method, str) and (
            call := re.fullmatch(r"(.*?\w)\(([^/\\]*|\w+=.*)\)", method)
        ):
            method, options = call[1], _read_options(call[2]) | options
        if isinstance(method, str) and re.search(r":|\.py$", method):
            method = partial(_scoring.block_only, named.load(method))
        if not callable(method):
            method = checks.choice("method", method, [*METHODS, "no-radar", "frame"])
            if method == "known-delays" and "delays" in options:
                raise ValueError("in a sweep 'known-delays' is told the true delays; pass none")
            if method == "frame":
                from coexist.frames.receiver import receive_frame

                for option in options:
                    checks.option(option, receive_frame, "method 'frame'")
            else:
                lookup("direct" if method == "no-radar" else method, options)
            if "recipe" in options:
                options["recipe"] = checks.choice("recipe", options["recipe"], RECIPES)
        own = method if isinstance(method, str) else getattr(method, "__name__", "function")
        if callable(method) and _scoring.is_receiver(method, options):
            own = _scoring.name_of(method)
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
        if callable(self.method) and not self._receives(drawn):
            return self.method(*drawn, **self.options)
        block, truth = drawn
        if callable(self.method):
            found = _scoring.call(self.method, block, self.options)
            rates = _scoring.rates(block, truth, found)
            if not isinstance(found, Reception):
                return rates
        elif self.method == "frame" or not isinstance(block, Block):
            return _scoring.rates(block, truth, self._on_frame(block, truth))
        elif self.method == "no-radar":
            found = receive(without_radar(block, truth), "direct", **self.options)
        else:
            told = {"delays": truth.delays} if self.method == "known-delays" else {}
            found = receive(block, self.method, **told, **self.options)
        extra = measure(block, truth, found) if measure else {}
        return {**metrics.score(block, truth, found), **extra}

    def _receives(self, drawn: tuple) -> bool:
        own = callable(self.method) and _scoring.is_receiver(self.method, self.options)
        return (
            len(drawn) == 2 and hasattr(drawn[1], "symbols") and (own or not callable(self.method))
        )

    def _on_frame(self, frame: Any, truth: Any) -> Any:
        if isinstance(frame, Block):
            raise UnusableError("it takes frames, not blocks; draw them from a FrameScenario")
        from coexist.frames.baselines import RECEIVERS, yardstick

        if self.method == "no-radar":
            return yardstick(truth)
        if self.method not in RECEIVERS:
            raise UnusableError(f"it takes no frames; these do: {', '.join(RECEIVERS)}, no-radar")
        return RECEIVERS[str(self.method)](frame, **self.options)


def _read_options(text: str) -> dict[str, Any]:
    """Read ``width=2, recipe=refit``, in which a bare word is text."""
    words = {"true": True, "false": False, "none": None, "inf": np.inf}
    with suppress(SyntaxError, ValueError):
        match ast.parse(f"f({text})", mode="eval").body:
            case ast.Call(ast.Name(), [], keywords) if all(k.arg for k in keywords):
                return {
                    str(k.arg): words.get(k.value.id.lower(), k.value.id)
                    if isinstance(k.value, ast.Name)
                    else ast.literal_eval(k.value)
                    for k in keywords
                }
    raise ValueError(f"options must have the form (width=2, kind='hard'), got ({text})")


def draw_scenario(rng: np.random.Generator, **point: Any) -> tuple[Block, Truth]:
    """Draw a block of the paper's setting, changed or impaired by the point's parameters."""
    known = _WITH_IMPAIRMENTS
    return _scenario({checks.choice("parameter", k, known): v for k, v in point.items()}).draw(rng)


def _scenario(settings: Point) -> Scenario:
    return (ImpairedScenario if settings.keys() - SETTINGS else Scenario)(**settings)


def _as_typed(value: Any) -> Any:
    """Read a mapping or list that papermill's -p passes as text, and numbers that YAML does."""
    with suppress(yaml.YAMLError, ValueError):
        if isinstance(value, str):
            return (
                _as_typed(yaml.safe_load(value)) if value.startswith(("{", "[")) else float(value)
            )
    if isinstance(value, Mapping):
        return {key: _as_typed(item) for key, item in value.items()}
    return [_as_typed(item) for item in value] if isinstance(value, list) else value


def check_scenario(scenario: Point | str | None, points: Sequence[Point]) -> dict[str, Any]:
    """Return what a figure's `scenario` changes in the paper's setting, to add to each point.

    It may set any argument of `Scenario` or of `ImpairedScenario`.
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
    scenario = _as_typed(scenario)
    if not isinstance(scenario, Mapping | None):
        raise ValueError(f"scenario must be a mapping, as {{n_radars: 3}} is, got {scenario!r}")
    given: dict[str, Any] = {}
    for key, value in (scenario or {}).items():
        name = checks.choice("scenario key", key, _WITH_IMPAIRMENTS)
        if name in given:
            raise ValueError(f"scenario sets {name} twice")
        if any(name in point for point in points):
            raise ValueError(f"scenario cannot set {name}, which this figure sets itself")
        given[name] = value
    checked, *_ = (vars(_scenario({**point, **given})) for point in points or [{}])
    paper = vars(ImpairedScenario())
    return {k: checked[k] for k in _WITH_IMPAIRMENTS if k in given and checked[k] != paper[k]}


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
            raise UnusableError(
                f"{method.name}: {error} (trial {trial} at {dict(point)})"
            ) from None
        except Exception as error:
            lines = [f"{type(error).__name__}: {error}", *getattr(error, "__notes__", [])]
            lost = _scoring.all_wrong(*drawn) if method._receives(drawn) else {}
            outcomes.append((lost, "\n".join(lines)))
    return outcomes
