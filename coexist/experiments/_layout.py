"""How a sweep's table splits into curves, and how one of its rates is written."""

import re
from collections.abc import Iterable, Iterator, Sequence

import pandas as pd

RATIOS = ("sir_db", "snr_db")


def entry(value: float, high: float) -> str:
    """Write a rate to two digits. With no errors it is 0, followed by its upper limit.

    >>> entry(0.473, 0.6), entry(0, 0.522)
    ('0.47', '0 (<0.52)')
    """
    return f"0 (<{high:.2g})" if value == 0 else f"{value:.2g}"


def split(
    table: pd.DataFrame, x: str, y: str, names: Sequence[str] = ("method", "recipe")
) -> Iterator[tuple[str, str, str, pd.DataFrame]]:
    """Yield each curve's method, its recipe, what else tells it apart, and its rows.

    A method with several rows at one `x` is split by the columns before `y` that differ there.
    """
    for key, group in table.groupby([name for name in names if name in table], sort=False):
        method, recipe, *_ = *map(str, key), ""
        apart: list[str] = []
        for column in table.columns[: list(table).index(y)].drop(x, errors="ignore"):
            if group.duplicated([x, *apart, column]).sum() < group.duplicated([x, *apart]).sum():
                apart.append(column)
        for values, rows in group.groupby(apart, sort=False) if apart else [((), group)]:
            given = [(name, v) for name, v in zip(apart, values, strict=True) if v != ""]
            yield method, recipe, ", ".join(f"{name}={plain(v)}" for name, v in given), rows


def unit(table: pd.DataFrame) -> str:
    """Say what a table's trials are. Only a frame has a number of blocks."""
    return "frame" if "n_blocks" in table else "block"


def plain(value: object) -> str:
    """Write a parameter's value, a float without needless digits."""
    return f"{value:g}" if isinstance(value, float) else str(value)


def setting(name: str, values: Iterable[object]) -> str:
    """Name some values of a scenario's argument.

    >>> setting("snr_db", [8.0, 12.0]), setting("n_radars", [1])
    ('SNR 8, 12 dB', 'n_radars 1')
    """
    listed = ", ".join(map(plain, values))
    listed = re.sub(r"\((\S+?)(?:\.0)?, (\S+?)(?:\.0)?\)", r"\1 to \2", listed)  # a range
    return f"{name[:3].upper()} {listed} dB" if name in RATIOS else f"{name} {listed}"
