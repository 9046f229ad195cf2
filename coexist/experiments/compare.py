"""Put a receiver of the caller's own beside the paper's and ours, on the blocks of Figure 6."""

import copy
import re
import sys
import traceback
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from coexist.experiments import bounds, metrics, named, plots, stored
from coexist.experiments.results import Results, select, ser_summary
from coexist.experiments.sweep import grid, sweep
from coexist.experiments.trial import SETTINGS, Method, Point, UnusableError, check_scenario
from coexist.model.block import Block
from coexist.model.reception import Reception
from coexist.paper.scenario import Truth
from coexist.support import checks

AXES = ["sir_db", "snr_db"]
KEYS = [*AXES, "method", "recipe"]
#: What is computed where nothing is stored. The other recipes take up to seconds a block.
FAST = [Method("direct"), Method("no-radar"), Method("soft")]
FAST += [Method(name, recipe="refit") for name in ("cs-l1", "cs-an", "known-delays")]
BEATS, LOSES, UNDECIDED = "beats", "loses to", "cannot be told from"


@dataclass(frozen=True, eq=False, repr=False)
class Comparison(Results):
    """The `Results` of `compare`. Printing it says where the receiver beats each other one.

    Attributes:
        name: The receiver's, in the column `method`.
        scenario: How its blocks differ from the paper's setting.
        reused: The `record` of the stored run, if the other curves come from it. Otherwise empty.
    """

    name: str
    scenario: dict[str, Any]
    reused: dict[str, Any]

    def table(self, summarise: Any = ser_summary) -> pd.DataFrame:
        """Return Figure 6's table with the receiver added. A stored row names its own software."""
        table = super().table(summarise)
        for column in (self.reused.keys() & self.record.keys()) - {*SETTINGS, "seed"}:
            table.loc[table["method"] != self.name, column] = str(self.reused[column])
        return table.assign(exact_no_radar_ser=bounds.no_radar_column(table))

    def ratios(self) -> pd.DataFrame:
        """Return the receiver's errors over each other method's, at each point.

        `ratio`, `ratio_low` and `ratio_high` are `metrics.error_ratio` on the `trials` blocks that
        both were given. `verdict` is "beats" if the whole interval is below 1, "loses to" if it is
        above, and otherwise "cannot be told from".
        """
        own = self.rows["method"] == self.name
        pairs = self.rows[~own].merge(self.rows[own][[*AXES, "trial", "ser"]], on=[*AXES, "trial"])
        lines = []
        for key, rows in pairs.groupby(KEYS, sort=False):
            ratio = metrics.error_ratio(rows["ser_y"], rows["ser_x"])
            verdict = BEATS if ratio.high < 1 else LOSES if ratio.low > 1 else UNDECIDED
            lines.append([*key, *ratio, len(rows), verdict])
        measured = ["ratio", "ratio_low", "ratio_high", "trials", "verdict"]
        return pd.DataFrame(lines, columns=[*KEYS, *measured])

    def failures(self) -> str:
        """Say on how many blocks the receiver raised an exception, with the first traceback."""
        rows = select(self.rows, method=self.name)
        failed = rows[rows["failure"] != ""]
        if failed.empty:
            return ""
        first = failed.iloc[0]
        return (
            f"{self.name} failed on {len(failed)} of {len(rows)} blocks, which count as all wrong. "
            f"The first was trial {first['trial']} at {_where(failed[:1])}: {first['failure']}"
        )

    def __repr__(self) -> str:
        lines, ratios = [], self.ratios()
        for verdict in (BEATS, UNDECIDED, LOSES):
            chosen = select(ratios, verdict=verdict)
            lines += [f"{self.name} {verdict}"] if len(chosen) else []
            for key, rows in chosen.groupby(["method", "recipe"], sort=False):
                everywhere = len(rows) == len(ratios.drop_duplicates(AXES)) > 1
                where = "every point" if everywhere else _where(rows, ratios["snr_db"].nunique())
                lines.append(f"  {plots.label(*key)}: at {where}")
        return "\n".join([*lines, self.failures()]).strip()


def _where(rows: pd.DataFrame, all_snrs: int = 0) -> str:
    places = []
    for sir, snrs in rows.groupby("sir_db")["snr_db"]:
        listed = f"SNR {', '.join(map('{:g}'.format, snrs))} dB"
        places.append(f"SIR {sir:g} dB, {'every SNR' if len(snrs) == all_snrs > 1 else listed}")
    return "; ".join(places)


def compare(
    receiver: Callable[[Block], Any] | str,
    *,
    trials: int = 200,
    snr_db: float | Sequence[float] = (8, 12, 15, 18),
    sir_db: float | Sequence[float] = (-5, 5),
    scenario: Point | None = None,
    n_jobs: int = -1,
    output_dir: str | Path | None = None,
    scheduler: str | None = None,
) -> Comparison:
    """Run a receiver on the first blocks of Figure 6's stored run, and reuse that run's curves.

    With another `scenario`, or a point that is not stored, the fast receivers are computed instead:
    direct demodulation, the soft receiver, and the paper's three with the refit.

    Args:
        receiver: A function of one `Block`, or its name as "file.py:function" or "module:function".
            It returns a value for each symbol, which is decided as the nearest point, or a
            `Reception`. If it has the name of one of the book's methods, "(yours)" is added.
            Use the name for a Dask cluster whose workers cannot import the function.
        trials: Blocks at each point. A stored curve has 2,000, or 100 for the slow recipes.
        snr_db: The points' signal-to-noise ratios.
        sir_db: Their signal-to-interference ratios.
        scenario: Other arguments of `Scenario`.
        n_jobs: As for `sweep`.
        output_dir: As for `sweep`.
        scheduler: As for `sweep`.

    Raises:
        ValueError: If the receiver cannot be loaded, returns anything else, or always fails.

    Warns:
        RuntimeWarning: If it raises an exception on some blocks. They count as all wrong.
    """
    trials = checks.count("trials", trials)
    sirs = checks.vector("sir_db", sir_db, real=True).tolist()
    points = grid(sir_db=sirs, snr_db=checks.vector("snr_db", snr_db, real=True).tolist())
    setting = check_scenario(scenario, points)
    points = [point | setting for point in points]
    own = _method(receiver)
    long = stored.read_blocks(stored.FOLDER / "ser_vs_snr.blocks.csv.xz")
    how: dict[str, Any] = {"trials": trials, "seed": long.record["seed"], "n_jobs": n_jobs}
    how |= {"output_dir": output_dir, "scheduler": scheduler}

    mine = _sweep_own(points, own, how)
    others = None if setting else _reusable(long, points, trials)
    reused = {} if others is None else long.record
    if others is None:
        others = sweep(points, FAST, **how).rows

    rows = pd.concat([mine.rows.assign(recipe=""), others], ignore_index=True)
    rows = rows.sort_values(AXES, kind="stable", ignore_index=True)
    common = mine.rows.iloc[0][list(setting)].to_dict() | mine.record
    record = {name: common[name] for name in SETTINGS if name not in AXES} | mine.record
    columns = [*KEYS, "trial", "ser", "converged", "failure"]
    comparison = Comparison(rows[columns], KEYS, record, own.name, setting, reused)
    if failures := comparison.failures():
        warnings.warn(failures, RuntimeWarning, stacklevel=2)
    return comparison


def _method(receiver: Callable[[Block], Any] | str) -> Method:
    """Return the receiver as a sweep's method, under a name that none of the book's has."""
    if named.FILE_MODULE in sys.modules:
        raise ValueError("it calls compare itself; put that under `if __name__ == '__main__':`")
    function = named.load(receiver) if isinstance(receiver, str) else receiver
    if not callable(function):
        raise ValueError(f"receiver must be a function, or file.py:function, got {receiver!r}")
    inner = getattr(function, "func", function)  # of a functools.partial
    name = str(getattr(inner, "__name__", type(inner).__name__))
    return Method(partial(_score, function), name=f"{name} (yours)" if plots.known(name) else name)


def _score(receiver: Callable[[Block], Any], block: Block, truth: Truth) -> dict[str, float]:
    """Give the receiver a copy of the block, its own to change, and count its wrong symbols."""
    try:
        found = receiver(copy.deepcopy(block))
    except SystemExit as error:
        raise RuntimeError("the receiver called exit") from error
    except Exception as error:
        error.add_note(_traceback(error))
        raise
    try:
        symbols = _symbols(found.symbols if isinstance(found, Reception) else found, block)
    except ValueError as error:
        raise UnusableError(str(error)) from None
    ser = metrics.wrong_symbols(block, truth, symbols) / len(symbols)
    return {"ser": ser, "converged": found.converged if isinstance(found, Reception) else True}


def _traceback(error: Exception) -> str:
    """Return the frames in the receiver, without the folders, which differ between machines."""
    frames = traceback.extract_tb(error.__traceback__)
    inside = [frame for frame in frames if frame.filename not in (__file__, named.__file__)]
    return re.sub(r'(?m)^  File ".*[/\\]', '  File "', "".join(traceback.format_list(inside)))


def _symbols(output: Any, block: Block) -> np.ndarray:
    what, size = "the receiver's output", block.channel.shape[-1]
    symbols = checks.vector(what, output)
    if symbols.size != size:
        raise ValueError(f"{what} must have shape ({size},), a value a symbol, got {symbols.shape}")
    if np.asarray(output).dtype.kind in "iu" and not np.isin(symbols, block.constellation).all():
        raise ValueError(f"{what} must be symbols, got integers; try block.constellation[indices]")
    return symbols


def _sweep_own(points: Sequence[Point], own: Method, how: dict[str, Any]) -> Results:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", r"\d+ of \d+ trials failed")  # `compare` says more
        try:
            results = sweep(points, [own], **how)
        except UnusableError as error:  # a worker's traceback would only hide the message
            raise ValueError(f"{own.name}: {error}") from None
    if (failures := results.rows["failure"]).ne("").all():
        raise ValueError(f"{own.name} failed on every block, first with {failures[0]}")
    return results


def _reusable(long: Results, points: Sequence[Point], trials: int) -> pd.DataFrame | None:
    """Return the stored rows of these blocks, if it has them all and they are still drawn alike."""
    rows = long.rows[long.rows["trial"] < trials].merge(pd.DataFrame(points).drop_duplicates())
    first = sweep(points, ["direct"], trials=1, seed=long.record["seed"], n_jobs=1).rows
    both = first.merge(select(rows, method="direct"), on=[*AXES, "trial"])
    if len(both) < len(first):
        return None
    if not np.allclose(both["ser_x"], both["ser_y"]):
        message = "this NumPy draws other blocks than the stored run's, so no curve is reused"
        warnings.warn(message, RuntimeWarning, stacklevel=3)
        return None
    return rows
