"""The long runs behind the book's figures: stored once, and checked whenever they are shown.

For each chapter, ``book/runs/`` holds NAME.yaml, the run's parameters; NAME.csv, the figure's
table; and for each of the chapter's sweeps NAME.PART.csv.xz, with a row for every block and curve.
Its columns are those of `Results.rows`, and then those of `Results.record`.
"""

import io
import itertools
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from matplotlib.figure import Figure

from coexist.chapters import panels, report, verdicts
from coexist.experiments import plots
from coexist.experiments.results import Results, select
from coexist.experiments.stored import FOLDER, read_blocks, write_blocks
from coexist.experiments.sweep import grid, sweep
from coexist.experiments.trial import (
    SETTINGS,
    Measure,
    Method,
    Point,
    check_scenario,
    draw_scenario,
    generator,
)
from coexist.support import checks

#: In the order in which they are drawn.
RECIPES = ("closest", "refit", "printed", "calibrated")
#: Where a chapter's defaults differ from its long run, so that a reader's own run takes minutes.
QUICK = {"trials": 100, "slow_trials": 10, "cg_trials": 3, "closest_trials": 3, "seed": 0}
#: These may be 0, which leaves their curves out.
_CAPS = ("slow_trials", "cg_trials", "closest_trials")
#: How many of each point's first blocks are computed again. A curve with a cap gets one.
RECHECKED = 3
#: Blocks at each point where the slow receivers' hundred leave a claim undecided.
MORE = 1000
#: Stored numbers have four digits, and solvers stop at slightly different points on other CPUs.
TOLERANCE = 0.02
#: A setting is refused if it takes more draws than this for each block that is accepted.
MOST_DRAWS = 200


class StaleRunError(RuntimeError):
    """The code no longer gives what is stored."""


class Run:
    """A chapter's sweeps: the stored ones if no parameter was set, and otherwise the reader's own.

    Args:
        name: The chapter's.
        variables: Its variables, among them all the parameters.
        defaults: Where the chapter's defaults differ from NAME.yaml.
        recipes: The stored run's, if the chapter has the parameters `scenario` and `recipes`.

    Attributes:
        stored: Whether the results come from the stored run.
        parameters: Those of the run that is shown, without `n_jobs`, `output_dir` and `scheduler`.
        scenario: How every point differs from the paper's setting.
        recipes: Those to run.
        drawn: Those to draw: all that the reader chose, or the first two of the stored run's.
        title: The setting that a figure's axes and panels do not show.
        complete: Whether it has the long run's setting and points and at least the default numbers
            of blocks, so that the paper's claims can be judged.
    """

    def __init__(
        self,
        name: str,
        variables: Mapping[str, Any],
        defaults: Mapping[str, int] = QUICK,
        *,
        recipes: Sequence[str] = (),
    ) -> None:
        long = yaml.safe_load((FOLDER / f"{name}.yaml").read_bytes())
        given = {key: variables[key] for key in long}
        for key in (key for key in long if key.endswith("trials")):
            checks.count(key, given[key], least=0 if key in _CAPS else 1)
        self.name, self.output_dir = name, variables["output_dir"]
        self._workers = {key: variables[key] for key in ("n_jobs", "scheduler")}

        axes = {key: given[key] for key in long if key in SETTINGS}
        self.scenario = check_scenario(variables["scenario"], grid(**axes)) if recipes else {}
        self.recipes = _check_recipes(variables["recipes"]) if recipes else []
        chosen = set(self.recipes) != set(recipes)
        self.drawn = self.recipes if chosen else self.recipes[:2]
        fixed = {key: value for key, value in axes.items() if np.isscalar(long[key])}
        self.title = panels.title(self.scenario, **fixed) if recipes else ""

        def like(wanted: Mapping[str, Any], keys: Iterable[str] = long) -> bool:
            return not self.scenario and all(np.array_equal(given[k], wanted[k]) for k in keys)

        usual = long | dict(defaults)
        self.stored = self.output_dir is None and like(usual) and not chosen
        self.parameters = long if self.stored else given
        self._long = like(long) and not chosen
        counts = [key for key in ("trials", "slow_trials", "closest_trials") if key in long]
        few = [key for key in counts if checks.count(key, given[key], least=0) < usual[key]]
        moved = [k for k in long if k not in QUICK and not np.array_equal(given[k], long[k])]
        self._needs = [f"`{key}` of at least {usual[key]}" for key in few]
        self._needs += [
            f"the default `{key}`" for key in moved + ["scenario"] * bool(self.scenario)
        ]
        self.complete = not self._needs

    def can_judge(self) -> bool:
        """Return `complete`. If it is False, say in the cell's output what the run lacks."""
        if self._needs:
            report.say(f"This run judges no claim: that needs {' and '.join(self._needs)}.")
        return self.complete

    def paper_methods(self, names: Sequence[str], recipes: Sequence[str]) -> list[Method]:
        """Return `verdicts.paper_methods` with this run's caps."""
        caps = (self.parameters.get(key, 0) for key in _CAPS)
        methods = verdicts.paper_methods(names, recipes, *caps)
        if self.recipes and all(method.trials == 0 for method in methods):
            raise ValueError(f"the recipes {self.recipes} get no blocks; raise slow_trials")
        return methods

    def sweep(
        self,
        points: Sequence[Point],
        methods: Sequence[Method],
        *,
        part: str = "blocks",
        trials: int | None = None,
        keep: tuple[str, ...] = (),
        measure: Measure | None = None,
        accept: Callable[..., bool] | None = None,
        recheck: Sequence[Point] | None = None,
        draw: Callable[..., tuple] = draw_scenario,
    ) -> Results:
        """Return the results of one sweep.

        Args:
            points: As for `sweep`. Each is changed by `scenario`.
            methods: As for `sweep`.
            part: Tells this sweep from the chapter's others.
            trials: In place of the chapter's parameter of that name.
            keep: How the names of the measurements to keep begin, beside `ser`.
            measure: As for `sweep`.
            accept: ``accept(block, truth)`` says which blocks count. Others are passed over.
            recheck: The points at which a stored run is computed again. By default all.
            draw: As for `sweep`. It is not for use with `accept`.

        Raises:
            StaleRunError: If the stored run has other curves, or its first blocks come out
                otherwise now.
        """
        trials = self.parameters["trials"] if trials is None else trials
        file = f"{self.name}.{part}.csv.xz"

        def compute(points: Sequence[Point], methods: Sequence[Method], count: int) -> Results:
            how = dict(seed=self.parameters["seed"], output_dir=self.output_dir, measure=measure)
            points = [{**point, **self.scenario} for point in points]
            how |= {"draw": draw, **self._workers}
            found = _sweep_accepted(points, methods, count, accept, **how)
            rows = found.rows
            measured = rows.columns.difference(found.keys)
            kept = [name for name in measured if name == "ser" or name.startswith(keep)]
            columns = [*found.keys, "trial", *kept, "converged", "failure"]
            return replace(found, rows=rows.reindex(columns=columns))

        if not self.stored:
            results = compute(points, methods, trials)
            if not (self._long and self.output_dir):
                return results
            write_blocks(results, path := Path(self.output_dir).expanduser() / file)
            return read_blocks(path)  # rounded, as the book will read it

        results = read_blocks(FOLDER / file)
        fault = _other_curves(results, points, methods, trials)
        if not fault and (again := points if recheck is None else recheck):
            first = [m if m.trials is None else _capped(m, min(m.trials, 1)) for m in methods]
            fault = _other_values(results, compute(again, first, min(trials, RECHECKED)))
        self._refuse(file, fault)
        return results

    def more(
        self, points: Sequence[Point], methods: Sequence[Method], **how: Any
    ) -> Results | None:
        """Return a `sweep` that gives every method `MORE` blocks, or None but in the long run."""
        if not (self.stored or self._long):
            return None
        methods = [_capped(method, MORE) for method in methods]
        return self.sweep(points, methods, part="more", trials=MORE, **how)

    def save(self, figure: Figure, table: pd.DataFrame) -> None:
        """Write the figure and its table to `output_dir`, or check the table that is stored."""
        plots.save(self.name, figure, table, self.output_dir)
        if self.stored:
            stored = pd.read_csv(FOLDER / f"{self.name}.csv")
            shown = pd.read_csv(io.StringIO(table.to_csv(index=False)))
            try:
                pd.testing.assert_frame_equal(stored, shown, rtol=1e-6, atol=0)
            except AssertionError as error:
                self._refuse(f"{self.name}.csv", f"it is not the table of its blocks: {error}")

    def _refuse(self, file: str, fault: str | None) -> None:
        if fault:
            remedy = f"If the change is meant, run `make figures CHAPTER={self.name}`"
            raise StaleRunError(f"{file} is stale: {fault}. {remedy}")


def _check_recipes(recipes: object) -> list[str]:
    names = recipes.strip("[] ").split(",") if isinstance(recipes, str) else recipes
    if not isinstance(names, list | tuple) or not names:
        raise ValueError(f"recipes must list some of {', '.join(RECIPES)}, got {recipes!r}")
    return sorted({checks.choice("recipe", name, RECIPES) for name in names}, key=RECIPES.index)


def _capped(method: Method, trials: int) -> Method:
    return Method(method.method, trials=trials, name=method.name, **method.options)


def _sweep_accepted(
    points: Sequence[Point],
    methods: Sequence[Method],
    trials: int,
    accept: Callable[..., bool] | None,
    **how: Any,
) -> Results:
    """Sweep the blocks that are accepted, under their usual numbers, so that runs share them."""
    if accept is None:
        return sweep(points, methods, trials=trials, **how)
    trials, seed = checks.count("trials", trials), checks.count("seed", how["seed"], least=0)
    points = [point for i, point in enumerate(points) if point not in points[:i]]

    def accepted(point: Point) -> list[int]:
        kept: list[int] = []
        for i in itertools.count():
            kept += [i] if accept(*draw_scenario(generator(seed, point, i), **point)) else []
            if len(kept) == trials:
                break
            if i > MOST_DRAWS * (1 + len(kept)):
                raise ValueError(f"hardly any block at {point} is {accept.__name__}")
        return kept

    numbers = [accepted(point) for point in points]
    needed = [0, *(1 + np.max(numbers, axis=0)).tolist()]
    wider = [_capped(method, needed[method.blocks(trials)]) for method in methods]
    results = sweep(points, wider, trials=needed[-1], **how)
    at_points = results.rows.groupby(results.keys[: results.keys.index("method")], sort=False)
    curves = [
        select(rows, method=m.name, **m.options, trial=kept[: m.blocks(trials)])
        for (_, rows), kept in zip(at_points, numbers, strict=True)
        for m in methods
    ]
    return replace(results, rows=pd.concat(curves, ignore_index=True))


def _other_curves(
    stored: Results, points: Sequence[Point], methods: Sequence[Method], trials: int
) -> str | None:
    sizes = stored.rows.groupby(stored.keys, sort=False).size()
    wanted = {}
    for point, method in itertools.product(points, methods):
        given = {**point, "method": method.name, **method.options}
        if count := method.blocks(trials):
            wanted[tuple(given.get(key, "") for key in stored.keys)] = count
    other = set(sizes.items()) ^ set(wanted.items())
    return f"it and the chapter differ in the curves {sorted(map(str, other))}" if other else None


def _other_values(stored: Results, fresh: Results) -> str | None:
    blocks = [*fresh.keys, "trial"]
    old = fresh.rows[blocks].merge(stored.rows, how="left", on=blocks)
    for name in fresh.rows.columns.difference([*blocks, "converged", "failure"]):
        before, now = old.get(name, np.nan), fresh.rows[name]
        tolerance = 1e-9 if name == "ser" else TOLERANCE
        if len(moved := np.flatnonzero(~np.isclose(before, now, tolerance, 0, equal_nan=True))):
            row = moved[0]
            where = fresh.rows[blocks].iloc[row].to_dict()
            return f"{name} is now {now.iloc[row]:.4g} at {where}, and {len(moved) - 1} more differ"
    return None
