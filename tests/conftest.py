"""Settings that the tests share."""

import signal

from hypothesis import settings

# The same examples on every run, and no failure because a machine is slow.
settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)
