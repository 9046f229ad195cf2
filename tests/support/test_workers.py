"""Workers, here and on a Dask cluster: they give the same table, and never hang or linger."""

import os
import re
import subprocess
import sys
import threading

import psutil
import pytest
from pandas.testing import assert_frame_equal
from processes import survivors

from coexist.experiments.sweep import Method, grid, sweep
from coexist.experiments.trial import generator
from coexist.support import cluster, software
from coexist.support.workers import run_all
from tools.notebooks import BOOK

ORPHANS = """
import time
from coexist.support.workers import run_all
with run_all(time.sleep, [(i, (0 if i == 0 else 600,)) for i in range(4)], 2, None) as finished:
    for _ in finished:
        print("working", flush=True)
"""


def test_busy_workers_end_with_a_parent_that_is_killed():
    with psutil.Popen([sys.executable, "-c", ORPHANS], stdout=subprocess.PIPE) as parent:
        assert parent.stdout.readline()
        family = parent.children(recursive=True)
        parent.kill()
        assert len(family) >= 2
        assert survivors(family) == []


def test_workers_limit_accelerate_too(monkeypatch):
    monkeypatch.setenv("VECLIB_MAXIMUM_THREADS", "8")
    with run_all(os.getenv, [("threads", ("VECLIB_MAXIMUM_THREADS",))], 2, None) as finished:
        assert list(finished) == [("threads", "1")]


def local_cluster(**options):
    distributed = pytest.importorskip("distributed")
    return distributed.LocalCluster(
        host="127.0.0.1",
        protocol="tcp",
        threads_per_worker=1,
        dashboard_address=None,
        worker_dashboard_address="127.0.0.1:0",
        scheduler_kwargs={
            "dashboard": False,
            "dashboard_address": "127.0.0.1:0",
            "allowed_failures": 0,
        },
        **options,
    )


def toy(method, **options):
    return sweep([{}], [Method(method, name="toy")], draw=lambda rng: (rng.random(),), **options)


def test_cluster_gives_the_same_table_and_names_a_trial_that_kills(monkeypatch):
    paper = grid(snr_db=[8, 15], n_subcarriers=33), ["direct", "no-radar"]
    fatal = generator(0, {}, 3).random()
    pytest.importorskip("distributed")
    import dask

    # Otherwise a LocalCluster gives up on a worker that dies again 15 s after it last did.
    patient = {"distributed.deploy.lost-worker-timeout": "1h"}
    with (
        dask.config.set(patient),
        local_cluster(n_workers=1, processes=True) as running,
    ):
        address = running.scheduler_address
        there, here = (sweep(*paper, trials=20, n_jobs=1, scheduler=s) for s in (address, None))
        assert_frame_equal(there.table(), here.table(), check_exact=True)

        with monkeypatch.context() as patch, pytest.raises(ValueError, match="same versions"):
            patch.setitem(software.versions(), "scs", "another")
            sweep(*paper, trials=1, scheduler=address)

        with pytest.raises(RuntimeError, match=r"trial 3 at \{\} killed every worker .* toy"):
            toy(lambda x: os._exit(1) if x == fatal else {}, trials=5, scheduler=address)


def test_sweep_waits_for_workers_that_are_queued(capsys):
    distributed = pytest.importorskip("distributed")
    with local_cluster(n_workers=0, processes=False) as running:

        def grow_once_work_is_waiting():
            while not running.scheduler.tasks and not over.wait(0.05):
                pass
            running.scale(1)

        over = threading.Event()
        (grower := threading.Thread(target=grow_once_work_is_waiting)).start()
        try:
            results = toy(
                lambda x: {"there": bool(distributed.get_worker())},
                trials=3,
                scheduler=running.scheduler_address,
            )
        finally:
            over.set()
            grower.join()
    assert results.values("there").tolist() == [1, 1, 1]
    assert "no workers yet" in capsys.readouterr().err


def test_a_cluster_that_loses_every_worker_is_not_awaited_for_ever(monkeypatch):
    monkeypatch.setattr(cluster, "RETURN_SECONDS", 0.1)
    monkeypatch.setattr(cluster, "FETCH_SECONDS", 0.5)
    with (
        local_cluster(n_workers=1, processes=False) as running,
        run_all(abs, [(n, (n,)) for n in range(100)], 1, running.scheduler_address) as finished,
    ):
        next(finished)
        running.sync(running.workers[0].close)
        with pytest.raises(RuntimeError, match=r"every worker .* has stopped"):
            list(finished)


def test_cluster_is_sent_only_a_few_calls_ahead():
    calls = iter([(n, (-n,)) for n in range(1000)])
    with (
        local_cluster(n_workers=1, processes=False) as running,
        run_all(abs, calls, 1, running.scheduler_address) as finished,
    ):
        tag, result = next(finished)
    assert tag == result
    assert len(list(calls)) == 1000 - cluster.AHEAD_AT_LEAST


def test_the_books_recipe_listens_on_this_machine_only():
    (recipe,) = re.findall(r"```bash\n(dask .*?)```", (BOOK / "rerunning.md").read_text(), re.S)
    commands = [line for line in recipe.replace("\\\n", "").splitlines() if line[:4] == "dask"]
    assert len(commands) == 2
    for command in commands:
        assert " --host 127.0.0.1 " in command
        assert " --dashboard-address 127.0.0.1:0 " in command
