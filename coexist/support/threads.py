"""Keep BLAS from starting threads, which only slow down matrices as small as ours.

On a busy machine they wait for each other, and a run of seconds can take minutes.
"""

import functools
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

from threadpoolctl import ThreadpoolController

_lock, _limit = threading.Lock(), ExitStack()
_callers = 0


@functools.cache
def pools() -> ThreadpoolController:
    """Return the thread pools of NumPy and SciPy. Finding them takes milliseconds."""
    import scipy.linalg  # noqa: F401  # which may bring a BLAS of its own

    return ThreadpoolController()


@contextmanager
def one_thread() -> Iterator[None]:
    """Limit BLAS to one thread, in a ``with`` or as the decorator ``@one_thread()``.

    The setting belongs to the whole process, so it is restored when the last caller leaves.
    """
    global _callers
    with _lock:
        if not _callers:
            _limit.enter_context(pools().limit(limits=1))
        _callers += 1
    try:
        yield
    finally:
        with _lock:
            _callers -= 1
            if not _callers:
                _limit.close()
