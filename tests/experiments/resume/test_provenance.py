"""Saved trials are reused while the code behind them stays the same, and never after an edit."""

import functools
import importlib
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pytest

from coexist.experiments.resume.checkpoints import Checkpoints
from coexist.experiments.resume.provenance import signature
from coexist.experiments.sweep import Method, sweep
from coexist.experiments.trial import generator
from coexist.receivers.methods import METHODS
from coexist.support import software

GAIN = "def gain(): return 1\n"
CALL = "import lab.rx\ndef method(x): return {'y': lab.rx.gain()}"
METADATA = "Metadata-Version: 2.1\nName: {}\nVersion: 1\n"
INSTALLED = {
    "lab-1.dist-info/METADATA": METADATA.format("lab") + "Requires-Dist: helper>=1\n",
    "lab-1.dist-info/top_level.txt": "lab",
    "helper-1.dist-info/METADATA": METADATA.format("helper"),
}


def forget():
    """Leave Python as after a restart."""
    for name in [name for name in sys.modules if name.split(".")[0] in ("lab", "helper")]:
        del sys.modules[name]
    importlib.invalidate_caches()


class Lab:
    """A user's code on the path, and a notebook that sweeps over it."""

    def __init__(self, folder):
        self.folder, self.output = folder, folder.parent / "output"

    def write(self, files):
        for name, text in files.items():
            (self.folder / name).parent.mkdir(parents=True, exist_ok=True)
            (self.folder / name).write_text(text)

    def edit(self, name):
        self.write({name: (self.folder / name).read_text().replace("1", "2")})

    def run(self, cell, n_jobs=1):
        exec(cell, scope := {"__name__": "__main__"})
        methods = [Method(scope["method"], name="mine")]
        options = {"trials": 1, "n_jobs": n_jobs, "output_dir": self.output}
        return sweep([{}], methods, draw=lambda rng: (0,), **options).values("y")[0]

    def saved(self):
        return {path: path.read_bytes() for path in self.output.rglob("*.json")}


@pytest.fixture
def lab(request, tmp_path, monkeypatch):
    lab = Lab(tmp_path / getattr(request, "param", "code"))
    lab.write({"lab/__init__.py": "", "lab/rx.py": GAIN})
    monkeypatch.syspath_prepend(lab.folder)
    monkeypatch.setattr(sys, "dont_write_bytecode", True)  # its cache misses an edit within 1 s
    monkeypatch.setenv("PYTHONDONTWRITEBYTECODE", "1")
    yield lab
    forget()


@pytest.mark.parametrize("lab", ["code", "site-packages"], indirect=True)
@pytest.mark.parametrize(
    ("cell", "files"),
    [
        (CALL, {}),
        ("from lab.rx import gain\ndef method(x): return {'y': gain()}", {}),
        ("def method(x):\n import lab.rx\n return {'y': lab.rx.gain()}", {}),
        ("def method(x):\n from lab import rx\n return {'y': getattr(rx, 'gain')()}", {}),
        ("from lab.rx import method", {"lab/rx.py": "def method(x): return {'y': 1}"}),
        (CALL, {"lab/rx.py": "from .deep.core import gain", "lab/deep/core.py": GAIN}),
        (CALL, {"lab/rx.py": "def gain():\n from . import b\n return b.B", "lab/b.py": "B = 1"}),
        (
            "import lab.rx\nmethod = lab.rx.Receiver()",
            {"lab/rx.py": "class Receiver:\n __slots__ = ()\n __call__ = lambda s, x: {'y': 1}"},
        ),
    ],
    ids=["dotted", "from", "inside", "getattr", "itself", "deeper", "relative", "slots"],
)
def test_an_edit_is_seen_however_the_code_is_reached(lab, cell, files):
    lab.write(files | INSTALLED)
    assert lab.run(cell) == 1
    before = lab.saved()
    forget()
    assert (lab.run(cell), lab.saved()) == (1, before)
    lab.edit(list(files or ["lab/rx.py"])[-1])
    forget()
    assert lab.run(cell) == 2
    assert lab.saved().items() > before.items()


def test_an_edit_is_seen_in_another_package_that_the_first_uses(lab):
    lab.write({"lab/rx.py": "import helper\ndef gain(): return helper.gain()", "helper.py": GAIN})
    assert lab.run(CALL) == 1
    lab.edit("helper.py")
    forget()
    assert lab.run(CALL) == 2


@pytest.mark.parametrize("lab", ["site-packages"], indirect=True)
def test_an_upgrade_of_what_a_library_requires_is_seen(lab):
    lab.write(INSTALLED)
    lab.run(CALL)
    lab.edit("helper-1.dist-info/METADATA")
    lab.run(CALL)
    assert len(lab.saved()) == 2


def test_trials_of_old_code_in_memory_are_not_taken_for_the_new_code(lab):
    assert lab.run(CALL) == 1
    lab.edit("lab/rx.py")
    assert lab.run(CALL) == 1
    forget()
    assert lab.run(CALL) == 2


def test_a_setting_changed_in_a_module_is_seen(lab):
    lab.write({"lab/rx.py": "GAIN = 1"})
    cell = "import lab.rx\nlab.rx.GAIN = %d\ndef method(x): return {'y': lab.rx.GAIN}"
    assert [lab.run(cell % gain) for gain in (1, 2)] == [1, 2]


def test_workers_do_not_keep_the_code_from_before_a_reload(lab):
    lab.run(CALL)
    lab.edit("lab/__init__.py")  # so that no worker from another test, on another path, is kept
    assert lab.run(CALL + " or 0", n_jobs=2) == 1
    lab.edit("lab/rx.py")
    forget()
    assert lab.run(CALL, n_jobs=2) == 2


def test_a_receiver_registered_by_the_user_is_known_by_its_code(tmp_path, monkeypatch):
    direct = METHODS["direct"]
    for mine in (lambda block: direct(block), lambda block: direct(block) or None):
        monkeypatch.setitem(METHODS, "mine", mine)
        sweep([{}], ["mine"], trials=1, n_jobs=1, output_dir=tmp_path)
    assert len(list(tmp_path.rglob("*.json"))) == 2


def test_an_edit_to_this_package_while_it_runs_is_announced(lab, monkeypatch):
    lab.run(CALL)
    monkeypatch.setattr(software, "_read_source", lambda: "edited")
    with pytest.warns(RuntimeWarning, match="restart Python"):
        lab.run(CALL)
    assert len(lab.saved()) == 2


@pytest.mark.parametrize(
    "wrap",
    [
        functools.cache,
        functools.wraps(np.mean),
        np.vectorize,
        lambda function: np.frompyfunc(function, 1, 1),
        lambda function: np.array([function]),
        lambda function: functools.partial(map, function),
        lambda function: type("Holder", (dict,), {"get": staticmethod(function)})(),
    ],
)
def test_a_wrapper_does_not_hide_a_function(wrap):
    one, same, other = (signature(wrap(eval(f"lambda x: x + {n}", {}))) for n in (1, 1, 2))
    assert one == same != other


def test_what_cannot_be_recognised_is_never_reused():
    lock = threading.Lock()
    assert signature(lambda: lock) != signature(lambda: lock)


SCRIPT = """
import dataclasses, enum, logging, pathlib, re, typing
import numpy as np, threadpoolctl
from scipy import special, stats
from coexist import Scenario, receive
from coexist.experiments.resume.provenance import signature
@dataclasses.dataclass(frozen=True)
class Settings:
    names: frozenset = frozenset("abcdef")
class Pair(typing.NamedTuple):
    a: int
class Kind(enum.Enum):
    A = 1
held = Settings(), Pair(1), Kind.A, Scenario(), np.ones(3), np.float32(2), stats.norm, special.erf
more = logging.getLogger("lab"), pathlib.Path("a"), re.compile("a"), np.fft.fft, np.sin, range(3)
print(signature(lambda x: (held, more, receive, threadpoolctl, x in {"a", "b", "c"})))
"""


def test_ordinary_code_has_the_same_signature_in_every_process():
    command = [sys.executable, "-c", SCRIPT]
    first, second = (
        subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": seed}) for seed in "12"
    )
    assert first == second


def test_blocks_are_those_of_the_first_release():
    points = [{}, {"snr_db": 15, "sir_db": -5.5}, {"window": np.hanning, "taps": (1, 2j)}]
    drawn = [generator(7, point, 3).integers(10**9) for point in points]
    assert drawn == [361926027, 216088457, 304744188]


def test_a_checkpoint_of_format_1_is_read_whole(tmp_path):
    checkpoints = Checkpoints(tmp_path, "run")
    text = json.dumps({"format": 1, "trials": [["c", 0, {"ser": 0.5}], ["c", 7, {"ser": 0}]]})
    (checkpoints.folder / "0.json").write_text(text)
    assert list(checkpoints.load()) == [("c", 0, {"ser": 0.5}), ("c", 7, {"ser": 0.0})]
