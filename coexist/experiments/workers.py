"""Another import path for `coexist.support.workers`."""

from coexist.support.workers import MAX_JOBS, progress_bar, run_all

__all__ = ["MAX_JOBS", "progress_bar", "run_all"]
