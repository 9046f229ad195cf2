"""Run calls on a Dask cluster."""

import itertools
import math
import sys
import time
import uuid
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import closing, contextmanager
from typing import Any

# Calls sent ahead of their results: enough to keep each thread busy, and to make a cluster that
# grows with its load start to grow.
AHEAD_PER_THREAD, AHEAD_AT_LEAST = 4, 32
#: How often the cluster's threads are counted again.
RECOUNT_SECONDS = 1.0

Task = tuple[Any, Callable[[], Any]]


class WorkerDied(RuntimeError):
    """The scheduler gave up on a call, after several workers had died while running it."""

    def __init__(self, tag: Any) -> None:
        super().__init__(f"every worker that ran the call {tag!r} died")
        self.tag = tag


@contextmanager
def run(tasks: Iterable[Task], scheduler: str) -> Iterator[Iterator[Any]]:
    """For each (tag, task), give task() when it is ready. Leaving cancels those that are not."""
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
    with client, closing(_results(client, tasks)) as finished:
        yield finished


def _results(client: Any, tasks: Iterable[Task]) -> Generator[Any, None, None]:
    if not client.nthreads():
        print("The Dask cluster has no workers yet; waiting for them.", file=sys.stderr)
    tasks = iter(tasks)
    while suspects := (yield from _until_a_death(client, tasks)):
        # Dask blames all the calls that a dead worker held, so each is tried once more, alone.
        for tag, task in suspects:
            if (yield from _until_a_death(client, iter([(tag, task)]))):
                raise WorkerDied(tag)


def _until_a_death(client: Any, tasks: Iterator[Task]) -> Generator[Any, None, list[Task]]:
    """Yield results. If the scheduler gives up on calls, send no more, and return those."""
    from distributed import KilledWorker, as_completed

    running = as_completed(loop=client.loop)
    sent: dict[str, Task] = {}
    suspects: list[Task] = []
    counted = -math.inf
    while True:
        if time.monotonic() - counted > RECOUNT_SECONDS:
            threads, counted = sum(client.nthreads().values()), time.monotonic()
        room = 0 if suspects else max(AHEAD_PER_THREAD * threads, AHEAD_AT_LEAST) - len(sent)
        for tag, task in itertools.islice(tasks, max(room, 0)):
            future = client.submit(task, key=f"coexist-{uuid.uuid4().hex}")
            sent[future.key] = tag, task
            running.add(future)
        if not sent:
            return suspects
        future = next(running)
        call = sent.pop(future.key)
        try:
            yield future.result()
        except KilledWorker:
            suspects.append(call)
        except CancelledError as error:
            raise ConnectionError(f"the Dask scheduler stopped or restarted: {error}") from error
