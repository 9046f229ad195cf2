"""Write files so that a reader, or a killed run, never finds half of one."""

import os
import sys
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any, BinaryIO

if TYPE_CHECKING:
    import pandas as pd
if sys.platform != "win32":
    import fcntl


@contextmanager
def atomic_file(path: Path) -> Iterator[BinaryIO]:
    """Open a file that takes the name `path` only once it is complete and on the disk."""
    path.parent.mkdir(parents=True, exist_ok=True)
    while True:
        partial = path.with_name(f".{uuid.uuid4().hex}.partial")
        try:
            with partial.open("wb") as file:
                if sys.platform != "win32":  # where a file that is open cannot be deleted anyway
                    with suppress(OSError):  # some network drives have no locks
                        fcntl.flock(file, fcntl.LOCK_EX)
                if not partial.exists():  # another run took it for abandoned before it was locked
                    continue
                yield file
                file.flush()
                os.fsync(file.fileno())
                if sys.platform == "win32":
                    file.close()
                partial.replace(path)
                return
        finally:
            partial.unlink(missing_ok=True)


def remove_abandoned(folder: Path) -> None:
    """Delete what `atomic_file` left in a folder when it was killed. A live run holds a lock."""
    for partial in folder.glob(f".{'[0-9a-f]' * 32}.partial"):
        with suppress(OSError):
            if sys.platform == "win32":
                partial.unlink()
            elif partial.is_file():
                with partial.open("rb") as file:
                    fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
                    partial.unlink()


def write_csv(table: "pd.DataFrame", path: Path) -> None:
    """Write a table. Text that a spreadsheet would take for a formula gets a leading apostrophe."""

    def as_text(cell: Any) -> Any:
        formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        return f"'{cell}" if formula else cell

    with atomic_file(path) as file:
        table.map(as_text).rename(columns=as_text).to_csv(file, index=False, lineterminator="\n")
