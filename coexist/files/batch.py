"""Receive every block of a file, on all cores when that pays."""

import signal
import time
from contextlib import ExitStack
from dataclasses import replace
from typing import Any

from joblib import cpu_count

from coexist.files.blocks import BlockFile
from coexist.model.block import Block
from coexist.model.reception import Reception
from coexist.receivers.methods import lookup, receive
from coexist.support import checks
from coexist.support.signals import signals_ignored
from coexist.support.workers import progress_bar, run_all

# Workers take a second or two to start, so they are used only for more work than this.
SECONDS_WORTH_WORKERS = 4.0
# The work left is estimated after this long, which evens out the first block's imports.
SECONDS_TO_ESTIMATE = 0.5

#: A block's reception, or the reason why its receiver failed.
Outcome = Reception | str


def receive_all(
    recording: BlockFile,
    method: str | None = None,
    *,
    n_jobs: int = -1,
    progress: bool = False,
    **options: Any,
) -> list[Outcome]:
    """Call `receive` on each block. A block that fails gives a message, and the rest go on.

    The file's `delays`, if any, are passed on as an option. `n_jobs` is the most worker processes,
    or -1 for one a core; the results do not depend on it. If every block fails, this raises.
    """
    workers = cpu_count() if n_jobs == -1 else min(checks.count("n_jobs", n_jobs), cpu_count())
    lookup(method or recording.default_method, options)
    known = recording.delays
    calls = [
        (index, (block, method, options | ({"delays": known[index]} if known else {})))
        for index, block in enumerate(recording.blocks)
    ]
    outcomes: dict[int, Outcome] = {}
    with ExitStack() as stack:
        bar = stack.enter_context(progress_bar(len(calls), unit="block", shown=progress))
        # Time the first blocks here: what a block costs varies a thousandfold with the method.
        started = time.perf_counter()
        with run_all(_attempt, calls, 1, None) as finished:
            for index, outcome in finished:
                outcomes[index] = outcome
                bar.update()
                spent, left = time.perf_counter() - started, len(calls) - len(outcomes)
                long = spent / len(outcomes) * left > SECONDS_WORTH_WORKERS
                if long and spent >= SECONDS_TO_ESTIMATE and min(workers, left) > 1:
                    break
        if rest := calls[len(outcomes) :]:
            with signals_ignored(signal.SIGINT):  # so workers print no tracebacks; joblib ends them
                finished = stack.enter_context(run_all(_attempt, rest, min(workers, left), None))
            for index, outcome in finished:
                outcomes[index] = outcome
                bar.update()
    if all(isinstance(outcome, str) for outcome in outcomes.values()):
        raise ValueError(outcomes[0])
    return [outcomes[index] for index in range(len(calls))]


def _attempt(block: Block, method: str | None, options: dict[str, Any]) -> Outcome:
    try:
        return replace(receive(block, method, **options), history=())
    except Exception as error:
        return str(error) if type(error) is ValueError else f"{type(error).__name__}: {error}"
