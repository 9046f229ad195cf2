"""Put receivers side by side, on the same blocks, against any one argument of the scenario."""

import sys
import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, fields, is_dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from coexist.experiments import _journal, _layout, _scoring, bounds, metrics, named, plots, stored
from coexist.experiments.results import Results, select, ser_summary
from coexist.experiments.sweep import _cell, grid, sweep
from coexist.experiments.trial import (
    _WITH_IMPAIRMENTS,
    SETTINGS,
    Method,
    Point,
    _as_typed,
    check_scenario,
    draw_scenario,
)
from coexist.paper.scenario import Scenario
from coexist.support import checks

AXES = ["sir_db", "snr_db"]
KEYS = [*AXES, "method", "recipe"]
#: A lone receiver's rivals where nothing is stored. The other recipes take up to seconds a block.
FAST = [Method("direct"), Method("no-radar"), Method("soft")]
FAST += [Method(name, recipe="refit") for name in ("cs-l1", "cs-an", "known-delays")]
BEATS, LOSES, UNDECIDED = "beats", "loses to", "cannot be told from"
_FIGURE_6 = {"sir_db": [-5.0, 5.0], "snr_db": [8.0, 12.0, 15.0, 18.0]}
_ALWAYS = ("direct", "no-radar")

_Receiver = Callable[..., Any] | str | Method


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Results):
    """The `Results` of `compare`. Printing it says where each receiver beats each other one.

    Attributes:
        name: The first receiver's, in the column `method`.
        scenario: How the blocks differ from the scenario's defaults, apart from the `keys`.
        reused: The `record` of the stored run, if some curves come from it. Otherwise empty.
    """

    name: str
    scenario: dict[str, Any]
    reused: dict[str, Any]
    _own: tuple[str, ...] = ()  # each receiver's method and recipe, as `_curves` joins them
    _x: str = "snr_db"

    def table(self, summarise: Any = ser_summary) -> pd.DataFrame:
        """Return a row for each point and receiver, with `ser`, `ber` and their intervals.

        A row from the stored run names that run's software, and has no `ber`.
        """
        table = super().table(summarise)
        from_store = ~_curves(table).isin([*self._receivers, *_ALWAYS])
        for column in (self.reused.keys() & self.record.keys()) - {*SETTINGS, "seed"}:
            table.loc[from_store, column] = str(self.reused[column])
        if "rice_ratio" not in table:  # frames have no closed form
            return table
        return table.assign(exact_no_radar_ser=bounds.no_radar_column(table))

    def ratios(self) -> pd.DataFrame:
        """Return each `receiver`'s symbol errors over each other `method`'s, at each point.

        `ratio`, `ratio_low` and `ratio_high` are `metrics.error_ratio` on the `trials` blocks that
        both were given. `verdict` is "beats" if the whole interval is below 1, "loses to" if it is
        above, and otherwise "cannot be told from".
        """
        blocks, curves, lines = [*self.keys[:-2], "trial"], _curves(self.rows), []
        for name in self._receivers:
            own = self.rows[curves == name][[*blocks, "ser"]]
            pairs = self.rows[curves != name].merge(own, on=blocks)
            for key, rows in pairs.groupby(self.keys, sort=False):
                ratio = metrics.error_ratio(rows["ser_y"], rows["ser_x"])
                verdict = BEATS if ratio.high < 1 else LOSES if ratio.low > 1 else UNDECIDED
                lines.append([*key, *ratio, len(rows), verdict, name])
        measured = ["ratio", "ratio_low", "ratio_high", "trials", "verdict", "receiver"]
        return pd.DataFrame(lines, columns=[*self.keys, *measured])

    def figure(self, rate: str = "ser", *, width: float = 3.5) -> Figure:
        """Draw "ser" or "ber" for a journal, `width` inches wide. Save it with its `savefig`.

        It reads in black and white, and a PDF of it embeds its fonts as TrueType.
        """
        rate = checks.choice("rate", rate, ["ser", "ber"])
        return _journal.figure(self._panels(rate), self._x, rate, checks.positive("width", width))

    def latex(self, rate: str = "ser") -> str:
        """Return the values of `figure` as a LaTeX ``tabular``, which needs no package."""
        rate = checks.choice("rate", rate, ["ser", "ber"])
        return _journal.latex(self._panels(rate), self._x, rate)

    def failures(self) -> str:
        """Say on how many blocks each receiver raised an exception, with the first traceback."""
        lines = []
        for name, rows in self.rows.groupby(_curves(self.rows), sort=False):
            if len(failed := rows[rows["failure"] != ""]):
                first = failed.iloc[0]
                lines.append(
                    f"{name} failed on {len(failed)} of {len(rows)} blocks, which count as all "
                    f"wrong. The first was trial {first['trial']} at {self._where(failed[:1])}: "
                    f"{first['failure']}"
                )
        return "\n".join(lines)

    def __repr__(self) -> str:
        lines, every = [], self.ratios()
        points = len(every.drop_duplicates(self.keys[:-2]))
        for i, name in enumerate(self._receivers):  # each pair once
            ratios = select(every[~_curves(every).isin(self._receivers[:i])], receiver=name)
            for verdict in (BEATS, UNDECIDED, LOSES):
                chosen = select(ratios, verdict=verdict)
                lines += [f"{name} {verdict}"] if len(chosen) else []
                for key, rows in chosen.groupby(["method", "recipe"], sort=False):
                    where = "every point" if len(rows) == points > 1 else self._where(rows)
                    lines.append(f"  {plots.label(*key)}: at {where}")
        return "\n".join([*lines, self.failures()]).strip()

    @property
    def _receivers(self) -> tuple[str, ...]:
        return self._own or (self.name,)

    def _by_panel(self, rows: pd.DataFrame) -> dict[str, pd.DataFrame]:
        held = [key for key in self.keys[:-2] if key != self._x]
        return {
            ", ".join(_layout.setting(key, [v]) for key, v in zip(held, values, strict=True)): part
            for values, part in rows.groupby(held, sort=False)
        }

    def _panels(self, rate: str) -> dict[str, pd.DataFrame]:
        table = self.table().dropna(subset=rate)
        stored_only = ~_curves(table).isin(self._receivers)
        left_out = stored_only & table["recipe"].isin(["printed", "calibrated"])
        return self._by_panel(table[~left_out])  # of the stored curves, those that Figure 6 draws

    def _where(self, rows: pd.DataFrame) -> str:
        x, places = self._x, []
        for title, part in self._by_panel(rows).items():
            every = f"every {x[:3].upper() if x in AXES else x}"
            whole = len(part) == self.rows[x].nunique() > 1
            places.append(f"{title}, {every if whole else _layout.setting(x, part[x])}")
        return "; ".join(places)


def _curves(rows: pd.DataFrame) -> pd.Series:
    return (rows["method"] + " " + rows["recipe"]).str.removesuffix(" ")


def compare(
    receiver: _Receiver | Sequence[_Receiver] | Mapping[str, _Receiver],
    *,
    vary: Mapping[str, Any] | None = None,
    trials: int = 200,
    snr_db: float | Sequence[float] | None = None,
    sir_db: float | Sequence[float] | None = None,
    scenario: Any = None,
    seed: int | None = None,
    n_jobs: int = -1,
    output_dir: str | Path | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Run receivers on the same blocks, beside direct demodulation and the rate with no radar.

    Args:
        receiver: A list of receivers, or a dict that names them. Each is a function of one
            `Block`, a `Method`, or any name that `Method` takes, such as "auto" or
            "mine.py:notch(width=2)". "(yours)" is added to a name that one of the book's has.
            A receiver given alone is put beside the curves of Figure 6. Those are reused if they
            are stored; otherwise the soft receiver and the paper's three with the refit are run.
        vary: The x axis, if it is not the SNR: one argument of the scenario, and its values.
        trials: Blocks at each point. A stored curve has 2,000, or 100 for the slow recipes.
        snr_db: Signal-to-noise ratios. By default Figure 6's, 8, 12, 15 and 18; but with `vary` or
            a scenario that is not a dict, the scenario's own.
        sir_db: Signal-to-interference ratios, a panel each. Figure 6's are -5 and 5.
        scenario: A dict of other arguments of `Scenario` or `ImpairedScenario`, or one of
            these itself. Given a `FrameScenario`, the receivers take frames.
        seed: By default that of Figure 6's stored run.
        n_jobs: As for `sweep`.
        output_dir: As for `sweep`.
        scheduler: As for `sweep`.

    Raises:
        ValueError: If a receiver cannot be loaded, does not return symbols, or always fails.

    Warns:
        RuntimeWarning: If one raises an exception on some blocks. They count as all wrong.
    """
    if named.FILE_MODULE in sys.modules:
        raise ValueError("it calls compare itself; put that under `if __name__ == '__main__':`")
    trials = checks.count("trials", trials)
    whole = is_dataclass(scenario) and not isinstance(scenario, type)
    axes, x = _axes(vary, {"sir_db": sir_db, "snr_db": snr_db}, scenario if whole else None)
    points, draw = grid(**axes), partial(_draw, scenario) if whole else draw_scenario
    if whole:
        common = {f.name: getattr(scenario, f.name) for f in fields(scenario) if f.name not in axes}
        setting = {k: v for k, v in common.items() if v != getattr(type(scenario), k, None)}
    else:
        setting = check_scenario(scenario, points)
        points, common = [point | setting for point in points], vars(Scenario()) | setting

    receiver = _as_typed(receiver) if isinstance(receiver, str) else receiver
    alone = not isinstance(receiver, Mapping | list | tuple)
    own = _methods([receiver] if alone else receiver, alone)
    long = stored.read_blocks(stored.FOLDER / "ser_vs_snr.blocks.csv.xz")
    how: dict[str, Any] = {"trials": trials, "seed": long.record["seed"] if seed is None else seed}
    how |= {"n_jobs": n_jobs, "output_dir": output_dir, "scheduler": scheduler, "draw": draw}

    rows, record = _sweep(points, [*own.values(), *(m for m in FAST[:2] if m.name not in own)], how)
    others = None
    if alone and record["seed"] == long.record["seed"] and not (setting or whole or len(axes) > 2):
        others = _reusable(long, points, rows)
    reused = {} if others is None else long.record
    if alone and others is None:
        frames = whole and not isinstance(scenario, Scenario)
        rivals = [Method("frame"), Method("blanking")] if frames else FAST[2:]
        others = _sweep(points, [m for m in rivals if _curve(m) not in own], how)[0]
    if others is not None:
        rows = pd.concat([rows, others[~_curves(others).isin([*own, *_ALWAYS])]], ignore_index=True)

    keys = [*axes, "method", "recipe"]
    rows = rows.iloc[np.argsort(rows.groupby(list(axes), sort=False).ngroup(), kind="stable")]
    rows = rows[[*keys, "trial", "ser", "ber", "converged", "failure"]].reset_index(drop=True)
    record = {name: _cell(value) for name, value in common.items() if name not in axes} | record
    name = next(iter(own.values())).name
    comparison = Comparison(rows, keys, record, name, setting, reused, tuple(own), x)
    if failures := comparison.failures():
        warnings.warn(failures, RuntimeWarning, stacklevel=2)
    return comparison


def _draw(scenario: Any, rng: np.random.Generator, **point: Any) -> tuple:
    return replace(scenario, **point).draw(rng)


def _axes(vary: Any, ratios: dict[str, Any], scenario: Any) -> tuple[dict[str, list], str]:
    """Return the values of the SIR, the SNR and what is varied, and which is the x axis."""
    x, vary = "snr_db", _as_typed(vary) or {}
    if not isinstance(vary, Mapping) or len(vary) > 1:
        raise ValueError(f"vary must name one argument, as {{echoes: [0, 2]}} does, got {vary!r}")
    usual = {k: [getattr(scenario or Scenario, k)] for k in AXES} if vary or scenario else _FIGURE_6
    axes = {}
    for name, given in ratios.items():
        values = checks.vector(name, [] if given is None else given, real=True).tolist()
        axes[name] = usual[name] if given is None else sorted(values)
    for key, values in vary.items():
        known = [field.name for field in fields(scenario)] if scenario else _WITH_IMPAIRMENTS
        if ratios.get(x := checks.choice("argument to vary", key, known)) is not None:
            raise ValueError(f"{x} is given twice, once in vary")
        axes[x] = list(values) if np.iterable(values) and not isinstance(values, str) else [values]
    return axes, x


def _methods(receivers: Any, alone: bool) -> dict[str, Method]:
    """Return the receivers as a sweep's methods, under the names that tell their curves apart."""
    methods: dict[str, Method] = {}
    pairs = receivers.items() if isinstance(receivers, Mapping) else [("", r) for r in receivers]
    for given, receiver in pairs:
        if callable(receiver):
            bound = receiver.keywords if isinstance(receiver, partial) and not alone else {}
            method = Method(partial(_scoring.block_only, receiver))
        elif isinstance(receiver, str | Method):
            bound, method = {}, Method(receiver) if isinstance(receiver, str) else receiver
        else:
            raise ValueError(f"receiver must be a function, or file.py:function, got {receiver!r}")
        function, options = method.method, method.options
        if callable(function):
            function = partial(_scoring.block_only, function)
        shown = {k: v for k, v in (bound | options).items() if np.isscalar(v)}
        if isinstance(function, str):
            shown.pop("recipe", None)
        if method.name != (_scoring.name_of(function) if callable(function) else function):
            shown = {}  # the Method has a name of its own
        name = str(given) or ", ".join([method.name, *(f"{k}={v!s}" for k, v in shown.items())])
        if plots.known(name):
            name = function if plots.known(name) == function else f"{name} (yours)"
        if callable(function):  # its options may have the names of the table's columns
            function, options = partial(function, **options), {}
        method = Method(function, trials=method.trials, name=name, **options)
        if methods.setdefault(_curve(method), method) is not method:
            raise ValueError(f"two receivers are called {name!r}; name them in a dict")
    if not methods:
        raise ValueError("receiver must hold at least one receiver, got none")
    return methods


def _curve(method: Method) -> str:
    recipe = method.options.get("recipe", "") if method.name == method.method else ""
    return f"{method.name} {recipe}".removesuffix(" ")


def _sweep(
    points: Sequence[Point], methods: Sequence[Method], how: dict[str, Any]
) -> tuple[pd.DataFrame, dict[str, Any]]:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ trials failed")  # `compare` says more
        try:
            results = sweep(points, methods, **how)
        except _scoring.UnusableError as error:  # a worker's traceback would only hide the message
            raise ValueError(str(error)) from None
    rows = results.rows.assign(recipe=results.rows.get("recipe", ""))
    rows.loc[~rows["method"].isin(plots.METHODS), "recipe"] = ""  # the caller's name says it all
    for name, failures in rows.groupby(_curves(rows))["failure"]:
        if failures.ne("").all():
            raise ValueError(f"{name} failed on every block, first with {failures.iloc[0]}")
    return rows, results.record


def _reusable(long: Results, points: Sequence[Point], fresh: pd.DataFrame) -> pd.DataFrame | None:
    """Return the stored rows of these blocks, if it has them all and they are still drawn alike."""
    rows = long.rows[long.rows["trial"] <= fresh["trial"].max()]
    rows = rows.merge(distinct := pd.DataFrame(points).drop_duplicates())
    both = select(fresh, method="direct").merge(select(rows, method="direct"), on=[*AXES, "trial"])
    if len(both.drop_duplicates(AXES)) < len(distinct):
        return None
    if not np.allclose(both["ser_x"], both["ser_y"]):
        message = "this NumPy draws other blocks than the stored run's, so no curve is reused"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return None
    return rows
