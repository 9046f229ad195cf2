"""Run calls on this machine's cores or on a Dask cluster, silently and one thread each."""

import functools
import os
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from typing import Any

import joblib
import psutil
from tqdm import tqdm

from coexist.support import checks, cluster, software, threads

#: Most local workers: more than any one machine has cores, so a larger number is a slip.
MAX_JOBS = 2048
#: How often a worker looks whether its parent is still there.
WATCH_SECONDS = 0.5
#: A run that ends sooner than this shows no progress bar.
SECONDS_BEFORE_PROGRESS = 1.0

_modified: set[tuple[str, int]] = set()


@contextmanager
def run_all(
    function: Callable[..., Any],
    calls: Iterable[tuple[Any, tuple]],
    n_jobs: int,
    scheduler: str | None,
) -> Iterator[Iterator[tuple[Any, Any]]]:
    """For each (tag, arguments) in `calls`, give (tag, function(*arguments)) when it is ready.

    `calls` is read only as workers come free, so it may be as long as you like. Local workers
    end with this process, however it ends.
    """
    n_jobs = _check_jobs(n_jobs)
    with ExitStack() as stack:
        # With one job the calls run in this process, whose settings are restored afterwards.
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(threads.one_thread())
        warnings.simplefilter("ignore")
        expected = None if scheduler is None else software.versions()
        tasks = (
            (tag, functools.partial(_quietly, expected, function, tag, arguments))
            for tag, arguments in calls
        )
        finished = _run_here(tasks, n_jobs) if scheduler is None else cluster.run(tasks, scheduler)
        yield stack.enter_context(finished)


def _check_jobs(n_jobs: int) -> int:
    n_jobs = checks.count("n_jobs", n_jobs, least=-joblib.cpu_count(), most=MAX_JOBS)
    if n_jobs == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores, got 0")
    return n_jobs


@contextmanager
def _run_here(tasks: Iterable[cluster.Task], n_jobs: int) -> Iterator[Iterator]:
    # joblib keeps its workers for the next run unless `initargs` differ.
    start = {"initializer": _start_worker, "initargs": (os.getpid(), _edits())}
    with joblib.parallel_config("loky", inner_max_num_threads=1, **start):
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
        with closing(parallel(joblib.delayed(task)() for _, task in tasks)) as finished:
            yield finished


def _edits() -> int:
    """Count the edits seen so far to imported files. A worker from before one has the old code."""
    for module in list(sys.modules.values()):
        with suppress(AttributeError, KeyError, OSError, TypeError):
            file = object.__getattribute__(module, "__dict__")["__file__"]  # wakes no lazy module
            _modified.add((file, os.stat(file).st_mtime_ns))
    return len(_modified) - len({file for file, _ in _modified})


def _start_worker(parent: int, edits: int) -> None:
    """Make this worker end with its parent, which cannot end it if it is killed outright."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(WATCH_SECONDS)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _quietly(
    expected: dict[str, str] | None, function: Callable[..., Any], tag: Any, arguments: tuple
) -> tuple[Any, Any]:
    if expected and expected != software.versions():
        raise ValueError(
            f"scheduler has a worker with {software.versions()}, but the table would record "
            f"{expected}; install the same versions on both"
        )
    # Set and not restored, since the threads of a Dask worker share both settings.
    threads.pools().limit(limits=1)
    warnings.simplefilter("ignore")
    return tag, function(*arguments)


def progress_bar(
    total: int, done: int = 0, *, unit: str = "trial", shown: bool | None = None
) -> tqdm:
    """Return a bar on stderr. By default it shows only to a person: in a terminal or live notebook.

    The environment variable COEXIST_PROGRESS changes that default: 1 is on and 0 is off.
    """
    setting, watched = os.environ.get("COEXIST_PROGRESS"), sys.stderr.isatty() or _live_notebook()
    asked = shown is not None
    return tqdm(
        total=total,
        initial=done,
        unit=unit,
        unit_scale=total >= 10**6,
        smoothing=0,
        delay=SECONDS_BEFORE_PROGRESS if asked else 0,
        mininterval=2.0 if asked and not watched else 0.5,  # a log keeps every update
        disable=not (shown if asked else setting != "0" if setting else watched),
    )


def _live_notebook() -> bool:
    """A front end with a person at it accepts input; nbval, papermill and book builds do not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    return bool(kernel and kernel.get_parent().get("content", {}).get("allow_stdin"))
