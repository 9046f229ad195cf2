"""Where the book's long runs are, and how a sweep's rows are stored there."""

from pathlib import Path

import pandas as pd

from coexist.experiments.results import Results
from coexist.support.saving import atomic_file

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel has them inside the package, and a clone has them in the book.
FOLDER = _PACKAGE / "runs" if (_PACKAGE / "runs").is_dir() else _PACKAGE.parent / "book" / "runs"


def write_blocks(results: Results, path: Path) -> None:
    """Store every row, compressed. Measurements other than `ser` are rounded to four digits."""
    rows = results.rows.assign(**results.record)
    for name in results.rows.select_dtypes(float).columns.difference([*results.keys, "ser"]):
        rows[name] = rows[name].map("{:.4g}".format, na_action="ignore")
    with atomic_file(path) as file:
        rows.to_csv(file, index=False, lineterminator="\n", compression="xz")


def read_blocks(path: Path) -> Results:
    """Return what `write_blocks` stored."""
    rows = pd.read_csv(path, keep_default_na=False, na_values=[""], low_memory=False)
    names = list(rows)
    keys, common = names[: names.index("trial")], names[names.index("failure") + 1 :]
    for name in [*keys[keys.index("method") :], "failure"]:
        rows[name] = rows[name].astype(object).fillna("")
    return Results(rows.drop(columns=common), keys, rows[common][:1].to_dict("records")[0])
