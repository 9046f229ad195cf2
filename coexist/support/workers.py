"""Run calls on this machine's cores or on a Dask cluster, silently and one thread each."""

import functools
import os
import sys
import warnings
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, closing, contextmanager
from typing import Any

import joblib
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from coexist.model import checks
from coexist.support import software

#: Most local workers: more than any one machine has cores, so a larger number is a slip.
MAX_JOBS = 2048

_thread_pools = functools.cache(ThreadpoolController)


@contextmanager
def run_all(
    function: Callable[..., Any],
    calls: Iterable[tuple[Any, tuple]],
    n_jobs: int,
    scheduler: str | None,
) -> Iterator[Iterator[tuple[Any, Any]]]:
    """For each (tag, arguments) in `calls`, give (tag, function(*arguments)) when it is ready.

    `calls` is read only as workers come free, so it may be as long as you like.
    """
    n_jobs = checks.count("n_jobs", n_jobs, least=-joblib.cpu_count(), most=MAX_JOBS)
    if n_jobs == 0:
        raise ValueError("n_jobs must be a number of workers, or -1 for all cores, got 0")
    with ExitStack() as stack:
        # With one job the calls run in this process, whose settings are restored afterwards.
        stack.enter_context(warnings.catch_warnings())
        stack.enter_context(_thread_pools().limit(limits=1))
        warnings.simplefilter("ignore")
        if scheduler is None:
            stack.enter_context(joblib.parallel_config("loky", inner_max_num_threads=1))
        else:
            stack.enter_context(_cluster(scheduler))
        expected = None if scheduler is None else software.versions()
        parallel = joblib.Parallel(n_jobs, return_as="generator_unordered")
        tasks = (joblib.delayed(_quietly)(expected, function, *call) for call in calls)
        yield stack.enter_context(closing(parallel(tasks)))


def _quietly(
    expected: dict[str, str] | None, function: Callable[..., Any], tag: Any, arguments: tuple
) -> tuple[Any, Any]:
    if expected and expected != software.versions():
        raise ValueError(
            f"scheduler has a worker with {software.versions()}, but the table would record "
            f"{expected}; install the same versions on both"
        )
    # Set and not restored, since the threads of a Dask worker share both settings.
    _thread_pools().limit(limits=1)
    warnings.simplefilter("ignore")
    return tag, function(*arguments)


@contextmanager
def _cluster(scheduler: str) -> Iterator[None]:
    """Send joblib's work to a Dask cluster."""
    try:
        from distributed import Client
    except ImportError as error:
        raise ValueError(
            "scheduler needs Dask; install this package with its extra, as in pip install '.[dask]'"
        ) from error
    try:
        client = Client(scheduler, set_as_default=False)
    except (OSError, ValueError, TypeError) as error:
        raise ValueError(
            f"scheduler must be the address of a running Dask scheduler, got {scheduler!r}: {error}"
        ) from error
    with client, joblib.parallel_config("dask", client=client):
        # joblib stays in this process if it counts one core, as on a cluster that has yet to grow.
        backend = joblib.parallel.get_active_backend()[0]
        cores = backend.effective_n_jobs
        backend.effective_n_jobs = lambda n_jobs: max(2, cores(n_jobs))
        yield


def progress_bar(total: int, done: int) -> tqdm:
    """Return a bar that shows only to a person: in a terminal or a live notebook.

    The environment variable COEXIST_PROGRESS overrules this: 1 is on and 0 is off.
    """
    setting = os.environ.get("COEXIST_PROGRESS")
    shown = setting != "0" if setting else sys.stderr.isatty() or _live_notebook()
    return tqdm(
        total=total, initial=done, unit="trial", smoothing=0, mininterval=0.5, disable=not shown
    )


def _live_notebook() -> bool:
    """A front end with a person at it accepts input; nbval, papermill and book builds do not."""
    shell = sys.modules["IPython"].get_ipython() if "IPython" in sys.modules else None
    kernel = getattr(shell, "kernel", None)
    return bool(kernel and kernel.get_parent().get("content", {}).get("allow_stdin"))
