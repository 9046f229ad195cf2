"""Another import path for `coexist.support.saving`."""

from coexist.support.saving import atomic_file, write_csv

__all__ = ["atomic_file", "write_csv"]
