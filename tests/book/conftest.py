"""The browser in which the built book is tested."""

import pytest

from tools import browser, notebooks


@pytest.fixture(scope="module")
def tab():
    if not (notebooks.ROOT / "_build/html").exists():
        pytest.skip("the book is not built: run `make book`")
    if not browser.find_chromium():
        pytest.skip("the pages were NOT checked in a browser: install Chromium, or set CHROMIUM")
    with browser.open_tab() as tab:
        yield tab
