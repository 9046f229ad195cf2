"""Ctrl-C is ignored for a moment, and then works again."""

import signal

import pytest

from coexist.support.signals import signals_ignored


def test_ctrl_c_is_ignored_inside_and_heard_afterwards():
    try:
        with signals_ignored(signal.SIGINT):
            signal.raise_signal(signal.SIGINT)
    except KeyboardInterrupt:
        pytest.fail("Ctrl-C was heard")
    with pytest.raises(KeyboardInterrupt):
        signal.raise_signal(signal.SIGINT)
