"""Workers run the caller's code as it is in the caller's process, and change no answer."""

import importlib
import subprocess
import sys
import threading

import pytest

from coexist.experiments.sweep import Method, sweep

LAB = """
import functools, dataclasses
import bench_helper

GAIN = 1

@functools.cache
def depth(n):
    return depth(n - 1) + 1 if n else 0

@dataclasses.dataclass
class Stage:
    scale: int = 1

    def __call__(self):
        return self.scale * 1

def method(x):
    return {"y": GAIN * depth(1) * Stage()() * bench_helper.gain() * 1}

def lazy(x):
    import bench_helper
    return {"y": bench_helper.gain()}
"""
NOTEBOOK = """
import functools, os
import numpy as np
from coexist import compare

work = np.zeros(300_000, complex)

@functools.lru_cache(maxsize=2)
def one(n):
    return 1

def mine(block, more):
    work[:129] = more[:129] = block.received * one(3)
    print(os.getpid())
    return work[:129] / block.channel

receiver = functools.partial(mine, more=work.copy())
how = dict(trials=4, snr_db=15, sir_db=5, seed=0)
for n_jobs in (2, 1):
    table = compare([receiver], n_jobs=n_jobs, **how).table()
    print(table["ser"][0] == table["ser"][1], table["failed"][0])
"""


@pytest.fixture
def lab(tmp_path, monkeypatch):
    (tmp_path / "bench_lab.py").write_text(LAB)
    (tmp_path / "bench_helper.py").write_text("def gain(): return 1")
    monkeypatch.syspath_prepend(tmp_path)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # its cache misses an edit within 1 s
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield importlib.import_module("bench_lab")
    del sys.modules["bench_lab"], sys.modules["bench_helper"]


def on_two_workers(method):
    results = sweep([{}], [Method(method)], draw=lambda rng: (0,), trials=4, n_jobs=2)
    return results.values("y").tolist()


@pytest.mark.filterwarnings("error")
def test_an_edit_that_was_not_reloaded_reaches_no_worker(lab, tmp_path):
    for edit in [("GAIN = 1", "GAIN = 2"), ("* 1\n", "* 2\n"), ("import b", "impo b")]:
        (tmp_path / "bench_lab.py").write_text(LAB.replace(*edit))
        assert on_two_workers(lab.method) == [1] * 4
    lab.GAIN, lab.bench_helper.gain = 3, lambda: 5
    assert on_two_workers(lab.method) == [15] * 4


def test_what_cannot_be_sent_runs_here_with_a_warning(lab):
    lab.bench_helper.gain = lambda: 7
    with pytest.warns(RuntimeWarning, match="this process runs it alone"):
        assert on_two_workers(lab.lazy) == [7] * 4
    lock = threading.Lock()
    with pytest.warns(RuntimeWarning, match="cannot pickle.*lock"):
        assert on_two_workers(lambda x: {"y": lock.locked()}) == [0] * 4


def test_a_notebooks_cache_and_work_arrays_travel_and_its_prints_go_to_stderr():
    done = subprocess.run([sys.executable, "-c", NOTEBOOK], capture_output=True, text=True)
    assert done.stdout == "True 0\nTrue 0\n", done.stderr
    processes = done.stderr.split()
    assert len(processes) == 8 and processes[0] != processes[-1]


def test_a_named_file_leaves_its_own_numba_cache_usable(tmp_path):
    (tmp_path / "mine.py").write_text(
        "import numba\n@numba.njit(cache=True)\ndef twice(x): return 2 * x\n"
        "def f(block): return twice(1.0) * block.received / block.channel"
    )
    sweep([{}], [f"{tmp_path / 'mine.py'}:f"], trials=1, n_jobs=1)
    command = [sys.executable, "-c", "import mine; print(mine.twice(1.0))"]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.stdout == "2.0\n", done.stderr
