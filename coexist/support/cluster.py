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
# Nothing is awaited for long, so that the cluster's threads can be counted meanwhile.
RECOUNT_SECONDS, POLL_SECONDS, FETCH_SECONDS = 0.5, 0.01, 10.0
#: How long a cluster that has lost all its workers has to start one again.
RETURN_SECONDS = 60.0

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


class _Census:
    """Counts a cluster's threads, and notices when all that it had are gone for good."""

    def __init__(self, client: Any) -> None:
        self.client, self.count = client, 0
        self.counted = -math.inf
        self.last_seen = math.inf  # workers that have yet to start are awaited without limit

    def threads(self) -> int:
        if (now := time.monotonic()) - self.counted > RECOUNT_SECONDS:
            self.count = sum(self.client.nthreads().values())
            self.counted = now
            if self.count:
                self.last_seen = now
            elif now - self.last_seen > RETURN_SECONDS:
                raise RuntimeError(
                    "every worker of the Dask cluster has stopped, and none came back within "
                    f"{RETURN_SECONDS:g} s; if their time was not up, a trial may have killed them"
                )
        return self.count


def _results(client: Any, tasks: Iterable[Task]) -> Generator[Any, None, None]:
    tasks, census = iter(tasks), _Census(client)
    if not census.threads():
        print("The Dask cluster has no workers yet; waiting for them.", file=sys.stderr)
    while suspects := (yield from _until_a_death(client, census, tasks)):
        # Dask blames all the calls that a dead worker held, so each is tried once more, alone.
        for tag, task in suspects:
            if (yield from _until_a_death(client, census, iter([(tag, task)]))):
                raise WorkerDied(tag)


def _until_a_death(
    client: Any, census: _Census, tasks: Iterator[Task]
) -> Generator[Any, None, list[Task]]:
    """Yield results. If the scheduler gives up on calls, send no more, and return those."""
    from distributed import KilledWorker, as_completed

    running = as_completed(loop=client.loop)
    sent: dict[str, Task] = {}
    suspects: list[Task] = []
    while True:
        if client.status != "running":
            raise ConnectionError("the connection to the Dask scheduler was lost")
        room = max(AHEAD_PER_THREAD * census.threads(), AHEAD_AT_LEAST) - len(sent)
        for tag, task in itertools.islice(tasks, 0 if suspects else max(room, 0)):
            future = client.submit(task, key=f"coexist-{uuid.uuid4().hex}")
            sent[future.key] = tag, task
            running.add(future)
        if not sent:
            return suspects
        if not running.has_ready():
            time.sleep(POLL_SECONDS)
            continue
        future = next(running)
        try:
            yield future.result(timeout=FETCH_SECONDS)
        except KilledWorker:
            suspects.append(sent[future.key])
        except CancelledError as error:
            raise ConnectionError(f"the Dask scheduler stopped or restarted: {error}") from error
        except TimeoutError:
            if future.status == "error" and isinstance(future.exception(), TimeoutError):
                raise  # the call's own
            running.add(future)  # its result died with a worker, and is being computed again
            continue
        del sent[future.key]
