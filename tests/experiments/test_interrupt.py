"""Ctrl-C inside SCS, which catches the signal itself, stops a sweep and is no failed trial."""

import os
import signal
import sys
import threading

import pytest
import scs

from coexist.experiments.sweep import Method, grid, sweep


@pytest.mark.skipif(sys.platform == "win32", reason="needs a signal that can be sent to oneself")
def test_ctrl_c_inside_scs_stops_the_sweep(monkeypatch):
    original, statuses = scs.SCS.solve, []

    def solve(*arguments, **options):
        def press():
            while not over.wait(0.05):
                os.kill(os.getpid(), signal.SIGINT)

        over, handler = threading.Event(), signal.signal(signal.SIGINT, lambda *_: None)
        (finger := threading.Thread(target=press)).start()
        try:  # Python's handler does nothing meanwhile, so only SCS can notice
            result = original(*arguments, **options)
        finally:
            over.set()
            finger.join()
            signal.signal(signal.SIGINT, handler)
        statuses.append(result["info"]["status_val"])
        return result

    monkeypatch.setattr(scs.SCS, "solve", solve)
    with pytest.raises(KeyboardInterrupt):
        sweep(grid(n_subcarriers=65), [Method("cs-an", solver="sdp")], trials=2, n_jobs=1)
    assert statuses.count(scs.SIGINT) == 1
