"""BLAS gets one thread while we compute, and the caller's setting back afterwards."""

import pytest
from threadpoolctl import threadpool_limits

from coexist import Scenario, receive
from coexist.paper.direct import direct
from coexist.receivers.methods import METHODS
from coexist.support.threads import one_thread, pools


def threads():
    return max((pool["num_threads"] for pool in pools().select(user_api="blas").info()), default=1)


@pytest.fixture(autouse=True)
def two_threads():
    with threadpool_limits(2):
        if threads() != 2:
            pytest.skip("this BLAS has no threads to set")
        yield
        assert threads() == 2


def test_receive_runs_on_one_thread_even_if_it_fails(monkeypatch):
    def spy(block, *, fail=False):
        seen.append(threads())
        return 1 / 0 if fail else direct(block)

    seen, (block, _) = [], Scenario().draw(0)
    monkeypatch.setitem(METHODS, "spy", spy)
    receive(block, "spy")
    with pytest.raises(ZeroDivisionError):
        receive(block, "spy", fail=True)
    assert seen == [1, 1]


def test_callers_may_leave_in_any_order():
    first, second = one_thread(), one_thread()
    first.__enter__(), second.__enter__()
    first.__exit__(None, None, None)
    assert threads() == 1
    second.__exit__(None, None, None)
