"""The Monte Carlo sweep behind every figure: points, by methods, by trials."""

import heapq
import itertools
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coexist.experiments import _sending, fingerprint
from coexist.experiments.impairments import ImpairedScenario
from coexist.experiments.results import Results
from coexist.experiments.resume.checkpoints import Checkpoints
from coexist.experiments.trial import (
    Measure,
    Method,
    Outcome,
    Point,
    draw_scenario,
    generator,
    run_trial,
)
from coexist.paper.scenario import Scenario
from coexist.support import checks, cluster, software, workers

__all__ = ["Method", "grid", "sweep"]

#: Most rows in one sweep, about 5 GB of table: 30 times Figure 6 at 10,000 blocks a point.
MAX_ROWS = 50_000_000
OWN_COLUMNS = ("method", "trial", "converged", "failure")


def grid(**axes: Any) -> list[dict[str, Any]]:
    """Return every combination of the axes' values. A string, tuple or number is one value.

    >>> grid(snr_db=[10, 15], sir_db=-5)
    [{'snr_db': 10, 'sir_db': -5}, {'snr_db': 15, 'sir_db': -5}]
    """
    lists = []
    for name, axis in axes.items():
        values = axis.tolist() if isinstance(axis, np.ndarray) else axis
        lists.append(values if isinstance(values, list | range) else [values])
        if not lists[-1]:
            raise ValueError(f"{name} must have at least one value, got none")
    return [dict(zip(axes, values, strict=True)) for values in itertools.product(*lists)]


def sweep(
    points: Sequence[Point],
    methods: Sequence[Method | str | Callable[..., Any]],
    *,
    trials: int,
    seed: int = 0,
    n_jobs: int = -1,
    output_dir: str | Path | None = None,
    scheduler: str | None = None,
    draw: Callable[..., tuple] = draw_scenario,
    measure: Measure | None = None,
) -> Results:
    """Run every method on the same blocks at every point.

    A block depends only on `seed`, its point and its trial's number. The results are therefore the
    same for any workers and after a resume, and more trials, points or methods only add to them.
    A trial that raises an exception is kept as a failure, with one warning at the end.

    Args:
        points: The keyword arguments of `draw` at each point; see `grid`. Repeats are run once.
        methods: Each a `Method`, or just its name or function.
        trials: Blocks at each point.
        seed: Another seed gives other blocks.
        n_jobs: Worker processes; -1 is one for each core. Each uses one BLAS thread.
        output_dir: Finished trials are saved under this folder as they come, and are reused by a
            later run with the same point, method, seed, functions and software.
        scheduler: The address of a Dask scheduler, whose workers then replace `n_jobs`. The sweep
            waits for workers that have yet to start.
        draw: ``draw(rng, **point)`` returns a tuple: (block, truth) or (frame, truth) for a
            receiver, and anything for a function that measures. By default the point holds the
            arguments of a `Scenario` or an `ImpairedScenario`.
        measure: ``measure(block, truth, reception)`` returns more numbers to record for each
            `Reception`, beside those of `metrics.score`.

    >>> results = sweep(grid(sir_db=[-5, 5]), ["direct"], trials=20, n_jobs=1)
    >>> results.table()["ser"].round(1).tolist()
    [0.5, 0.1]
    """
    trials = checks.count("trials", trials)
    seed = checks.count("seed", seed, least=0)
    points, chosen = _check(points, methods, trials)
    for point in points:  # a bad parameter is the caller's mistake, not a failed trial
        draw(generator(seed, point, 0), **point)

    checkpoints = Checkpoints(output_dir, [seed, draw, measure])
    curves = [
        [_Curve(point, method, trials, checkpoints.curve(point, method)) for method in chosen]
        for point in points
    ]
    by_key = {curve.key: curve for row in curves for curve in row}
    for key, trial, measured in checkpoints.load():
        if key in by_key and 0 <= trial < len(by_key[key].done):
            by_key[key].record(trial, measured)

    def calls() -> Iterator[tuple[Any, tuple]]:
        for trial, todo in _unfinished(curves):
            keys = [curve.key for curve in todo]
            yield (trial, keys), (trial, [places[key] for key in keys])

    places = {curve.key: (i, j) for i, row in enumerate(curves) for j, curve in enumerate(row)}
    job = partial(_run_places, draw, measure, seed, points, chosen)
    done = np.concatenate([curve.done for curve in by_key.values()])
    try:
        with (
            workers.progress_bar(done.size, int(done.sum())) as bar,
            closing(_sending.run(job, calls, n_jobs, scheduler)) as finished,
        ):
            for (trial, keys), outcomes in finished:
                for key, (measured, failure) in zip(keys, outcomes, strict=True):
                    by_key[key].record(trial, measured, failure)
                    if not failure:  # a failure may be the machine's, so a resume tries it again
                        checkpoints.add(key, trial, measured)
                bar.update(len(keys))
    except cluster.WorkerDied as error:
        trial, keys = error.tag
        names = ", ".join(by_key[key].method.name for key in keys)
        raise RuntimeError(
            f"trial {trial} at {dict(by_key[keys[0]].point)} killed every worker that tried it, "
            f"by a crash or for lack of memory, in one of: {names}"
        ) from error
    finally:
        checkpoints.save()

    used = {*vars(Scenario()), *(name for point in points for name in point)}
    usual = asdict(ImpairedScenario()) if draw is draw_scenario else {}
    defaults = {name: value for name, value in usual.items() if name in used}
    return _collect(list(by_key.values()), defaults, seed)


def _run_places(
    draw: Any, measure: Any, seed: int, points: list, methods: list, trial: int, places: list
) -> list[Outcome]:
    """Run a trial of the curves at `places`, each the index of a point and that of a method."""
    chosen = [methods[j] for _, j in places]
    return run_trial(draw, measure, seed, points[places[0][0]], trial, chosen)


class _Curve:
    """One method's trials at one point, kept as columns."""

    def __init__(self, point: Point, method: Method, trials: int, key: str) -> None:
        self.point, self.method, self.key = point, method, key
        self.done = np.zeros(method.blocks(trials), bool)
        self.failures = np.full(len(self.done), "", object)
        self.columns: dict[str, np.ndarray] = {}

    def record(self, trial: int, measured: Mapping[str, float], failure: str = "") -> None:
        for name, value in measured.items():
            if name not in self.columns:
                self.columns[name] = np.full(len(self.done), np.nan)
            self.columns[name][trial] = value
        self.done[trial], self.failures[trial] = True, failure


def _check(
    points: Sequence[Point], methods: Sequence[Any], trials: int
) -> tuple[list[Point], list[Method]]:
    """Return the distinct points and the methods, or say what is wrong with them."""
    listed = isinstance(points, Sequence) and all(isinstance(p, Mapping) for p in points)
    if not listed or not points:
        raise ValueError(f"points must be a list of dictionaries, as grid returns, got {points!r}")
    if isinstance(methods, str) or not isinstance(methods, Sequence):
        raise ValueError(f"methods must be a list of names or of Method, got {methods!r}")
    chosen = [method if isinstance(method, Method) else Method(method) for method in methods]
    names = [fingerprint.digest([method.name, method.options]) for method in chosen]
    if len(set(names)) < len(names):
        raise ValueError("methods has two with the same name and options; give one another name")
    parameters = {name for point in points for name in point}
    options = {name for method in chosen for name in method.options}
    if shared := (parameters & options) | (parameters | options).intersection(OWN_COLUMNS):
        raise ValueError(f"points and methods must name distinct columns, but {shared} is taken")
    distinct = list({fingerprint.digest(point): point for point in points}.values())
    rows = len(distinct) * sum(method.blocks(trials) for method in chosen)
    if not 0 < rows <= MAX_ROWS:
        raise ValueError(f"points, methods and trials make {rows} rows; expected 1 to {MAX_ROWS}")
    return distinct, [method for method in chosen if method.trials != 0]


def _unfinished(curves: list[list[_Curve]]) -> Iterator[tuple[int, list[_Curve]]]:
    """Yield each trial still to run, with the curves that lack it.

    All curves advance by equal shares, so slow methods are spread over the run and the time
    remaining is a fair guess.
    """

    def queue(row: list[_Curve], count: int) -> Iterator[tuple[float, int, list[_Curve]]]:
        for trial in range(count):
            if todo := [c for c in row if len(c.done) == count and not c.done[trial]]:
                yield trial / count, trial, todo

    queues = [queue(row, count) for row in curves for count in {len(c.done) for c in row}]
    for _, trial, todo in heapq.merge(*queues, key=lambda entry: entry[0]):
        yield trial, todo


def _cell(value: Any) -> Any:
    """Return a parameter as a table shows it."""
    if callable(value):
        return getattr(value, "__name__", type(value).__name__)
    value = value.tolist() if isinstance(value, np.ndarray | np.generic) else value
    return value if isinstance(value, str | int | float) else str(value)


def _collect(curves: list[_Curve], defaults: Mapping[str, Any], seed: int) -> Results:
    """Join the curves into one table, whose layout does not depend on the order of arrival."""
    parameters = list(dict.fromkeys(name for curve in curves for name in curve.point))
    options = list(dict.fromkeys(name for curve in curves for name in curve.method.options))
    keys = [*parameters, "method", *options]
    measurements = sorted({name for curve in curves for name in curve.columns} - {"converged"})
    if shared := {*keys, *OWN_COLUMNS}.intersection(measurements):
        raise ValueError(f"a measurement must not be named as another column is, got {shared}")
    frames = []
    for curve in curves:
        given = {**defaults, **curve.point, "method": curve.method.name, **curve.method.options}
        columns = {name: _cell(given.get(name, "")) for name in keys}
        columns["trial"] = np.arange(len(curve.done))
        columns |= {name: curve.columns.get(name, np.nan) for name in measurements}
        columns["converged"] = (curve.columns.get("converged", 1) != 0) & (curve.failures == "")
        frames.append(pd.DataFrame(columns | {"failure": curve.failures}))
    rows = pd.concat(frames, ignore_index=True)
    if len(failed := rows[rows["failure"] != ""]):
        rows.loc[failed.index, rows.columns.intersection(["ser", "ber"])] = 1.0
        method, failure = failed.iloc[0][["method", "failure"]]
        message = f"{len(failed)} of {len(rows)} trials failed; the first, in {method}: {failure}"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    common = {name: _cell(value) for name, value in defaults.items() if name not in keys}
    return Results(rows, keys, {**common, "seed": seed, **software.versions()})
