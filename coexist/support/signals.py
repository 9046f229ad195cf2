"""Ignore Ctrl-C and its like for a moment."""

import signal
import threading
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager


@contextmanager
def signals_ignored(*numbers: int) -> Iterator[None]:
    """Ignore some signals in here. A process that is started meanwhile ignores them for good."""
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():  # no other may set a handler
            for number in numbers:
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield
