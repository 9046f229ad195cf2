"""Settings and fixtures that the tests share."""

import signal

import pytest
from hypothesis import settings

# The same examples on every run, and no failure because a machine is slow.
settings.register_profile("seeded", derandomize=True, deadline=None)
settings.load_profile("seeded")

# A shell's background job ignores Ctrl-C, and some tests press it.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="module")
def tab():
    """The browser in which the built book is tested."""
    from tools import browser, notebooks

    if not (notebooks.ROOT / "_build/html").exists():
        pytest.skip("the book is not built: run `make book`")
    if not browser.find_chromium():
        pytest.skip("the pages were NOT checked in a browser: install Chromium, or set CHROMIUM")
    with browser.open_tab() as tab:
        yield tab
