"""What a sweep returns: a row for each trial, and the tables made from them."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from coexist.experiments import _layout, metrics
from coexist.support import checks

_UNKNOWN = metrics.Estimate(np.nan, np.nan, np.nan)


def select(table: pd.DataFrame, **where: Any) -> pd.DataFrame:
    """Return the rows whose columns have the given values; a list means any of its values."""
    for name, value in where.items():
        column = table[checks.choice("column", name, table.columns)]
        table = table[column.isin(value if isinstance(value, list) else [value])]
    return table


def ser_summary(rows: pd.DataFrame) -> dict[str, metrics.Estimate]:
    """Summarise one method at one point by its SER, and by its BER if the sweep has that.

    A failed trial counts as all wrong.
    """
    summary = {"ser": metrics.error_rate(rows.get("ser", np.ones(len(rows))))}
    if "ber" in rows:
        known = rows["ber"].between(0, 1).all()
        summary["ber"] = metrics.error_rate(rows["ber"]) if known else _UNKNOWN
    return summary


@dataclass(frozen=True, eq=False)
class Results:
    """Every trial of a sweep, in the order point, method, trial.

    Attributes:
        rows: The point's parameters, `method` and its options, `trial`, the measurements,
            `converged`, and `failure`: empty, or the exception that ended the trial. A failed
            trial has every symbol and bit wrong, and NaN for its other measurements.
            A parameter or option that does not apply to a row is the empty string.
        keys: The columns that together name a point and a method.
        record: The parameters common to all points, the seed and the software's versions.
    """

    rows: pd.DataFrame
    keys: list[str]
    record: dict[str, Any]

    def values(self, measurement: str, **where: Any) -> np.ndarray:
        """Return a measurement for the chosen rows. Two methods' values pair up block by block."""
        name = checks.choice("measurement", measurement, self.rows.columns)
        return select(self.rows, **where)[name].to_numpy()

    def table(
        self, summarise: Callable[[pd.DataFrame], Mapping[str, Any]] = ser_summary
    ) -> pd.DataFrame:
        """Return one row for each point and method, with its counts of trials and the `record`.

        Args:
            summarise: Turns that point's and method's rows into columns. An `Estimate` under NAME
                becomes NAME, NAME_low and NAME_high.
        """
        lines = []
        for key, rows in self.rows.groupby(self.keys, sort=False, dropna=False):
            line = dict(zip(self.keys, key, strict=True))
            for name, value in summarise(rows).items():
                if isinstance(value, metrics.Estimate):
                    line |= {
                        name: value.value,
                        f"{name}_low": value.low,
                        f"{name}_high": value.high,
                    }
                else:
                    line[name] = value
            lines.append(line | _counts(rows) | self.record)
        return pd.DataFrame(lines)

    def health(self) -> str:
        """Say how many trials failed or did not converge, and in which methods."""
        lines = ["{trials} trials: {failed} failed, {unconverged} did not converge"]
        lines[0] = lines[0].format(**_counts(self.rows))
        for key, rows in self.rows.groupby(self.keys[self.keys.index("method") :], sort=False):
            counts = _counts(rows)
            if counts["failed"] or counts["unconverged"]:
                text = "{failed} failed and {unconverged} did not converge, of {trials}"
                name = " ".join(str(part) for part in key if part != "")
                lines.append(f"  {name}: {text.format(**counts)}")
        return "\n".join(lines)


def _counts(rows: pd.DataFrame) -> dict[str, int]:
    failed = rows["failure"] != ""
    unconverged = ~rows["converged"] & ~failed
    return {"trials": len(rows), "failed": int(failed.sum()), "unconverged": int(unconverged.sum())}


def key_numbers(table: pd.DataFrame, x: str, y: str = "ser") -> str:
    """Lay out a figure's values to two digits: a line for each curve, a column for each `x`.

    Where `y` is zero, its upper limit follows in brackets. The last column is the blocks a point.
    """
    lines, blocks = {}, []
    for method, recipe, options, rows in _layout.split(table, x, y):
        entries = map(_layout.entry, rows[y], rows[f"{y}_high"])
        name = " ".join(filter(None, [method, recipe, options]))
        lines[name] = dict(zip(rows[x], entries, strict=True))
        blocks.append(rows["trials"].min())
    wide = pd.DataFrame(lines).sort_index().T.rename(columns=_layout.plain)
    return wide.assign(blocks=blocks).rename_axis(columns=x).to_string()
