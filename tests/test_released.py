"""Whatever was released can still be used: paths, names, arguments, seeds and notebooks."""

import inspect
import os
import pkgutil
import re
import subprocess
import sys
from importlib import import_module
from pathlib import Path

import nbformat
import pytest
from nbclient import NotebookClient

import coexist
from coexist.cli.kernel import OwnKernelManager
from coexist.experiments.fingerprint import digest
from coexist.paper import loop
from coexist.support.paths import MOVED

ROOT = Path(__file__).parent.parent
RELEASED = (ROOT / "tests/released_names.txt").read_text().splitlines()[1:]
RELEASES = ["aef4ad1", "c754665", "ebc6bdf"]
#: Run always. With COEXIST_RELEASED=all, so is every other notebook of the releases.
QUICK = {"index", "overview", "scorecard", "clean_recording", "your_data"}


def check_released(line):
    """Raise unless the name resolves, and takes the shortest and the longest call that it took."""
    name, bracket, arguments = line.removesuffix(")").partition("(")
    owner, _, last = name.rpartition(".")
    if last in getattr(pkgutil.resolve_name(owner), "__dataclass_fields__", ()):
        return
    found = pkgutil.resolve_name(name)
    if bracket:
        signature = inspect.signature(found)
        words = [word for word in arguments.split(", ") if word]
        positional = [word.rstrip("=") for word in words[: [*words, "*"].index("*")]]
        assert list(signature.bind_partial(*positional).arguments) == positional
        signature.bind(**{word.rstrip("="): None for word in words if word != "*"})
        signature.bind(**{word: None for word in words if word.isidentifier()})


def test_released_names_resolve_and_take_their_arguments():
    lost = []
    for line in RELEASED:
        try:
            check_released(line)
        except Exception as error:
            lost.append(f"{line}: {error!r}")
    assert RELEASED and not lost


@pytest.mark.parametrize(
    "line",
    [
        "coexist.experiments.plots.gone",
        "coexist.Block.gone",
        "coexist.experiments.report.glue(text, name)",
        "coexist.experiments.report.glue(name, text=)",
        "coexist.experiments.report.glue(name, text, *, gone=)",
    ],
)
def test_a_lost_name_or_argument_is_found(line):
    with pytest.raises((AttributeError, AssertionError, TypeError)):
        check_released(line)


def python(code, folder):
    """Run a script in a new interpreter, with warnings as errors, and return its output."""
    (script := folder / "script.py").write_text(code)
    done = subprocess.run([sys.executable, "-Werror", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout.strip()


@pytest.mark.parametrize(
    ("old", "new"), [*MOVED.items(), ("files.iq.wav", "recordings.iq.wav")], ids=str
)
def test_an_old_path_is_the_same_module(old, new):
    module = import_module(f"coexist.{old}")
    assert module is import_module(f"coexist.{new}")
    assert module.__name__ == module.__spec__.name == f"coexist.{new}"


def test_every_released_module_is_an_attribute_after_a_plain_import(tmp_path):
    modules = [line for line in RELEASED if re.fullmatch(r"coexist[a-z_0-9.]*", line)]
    assert "coexist.receivers.loop" in modules
    python("\n".join(["import coexist", *reversed(modules)]), tmp_path)


def test_a_path_that_never_existed_is_still_an_error():
    with pytest.raises(ModuleNotFoundError):
        import_module("coexist.wifi.gone")
    assert not hasattr(coexist, "gone") and not hasattr(coexist.paper, "gone")


def test_old_paths_work_in_workers_and_in_pickles(tmp_path):
    code = """
import os, pickle
from coexist.experiments.sweep import sweep

def old(block, truth):
    from coexist.receivers.loop import cs_an
    assert pickle.loads(b"ccoexist.experiments.scenario\\nTruth\\n.") is type(truth)
    return {"ser": (cs_an(block).symbols != truth.symbols).mean(), "pid": os.getpid()}

rows = sweep([{"snr_db": 30}], [old], trials=2, n_jobs=2).rows
print(rows["ser"].tolist(), os.getpid() in rows["pid"].tolist())
"""
    assert python(code, tmp_path) == "[0.0, 0.0] False"


def test_a_point_that_holds_our_objects_keeps_its_seed():
    """The digests are those that the latest release gives."""
    assert digest({"scenario": coexist.Scenario()}) == "13fa8d9fc025161f1530c0014034c40c"
    assert digest([loop, loop.cs_an]) == "c8e654029b2c96882fe11b7a32425c29"


def git(*words):
    return subprocess.run(["git", *words], cwd=ROOT, capture_output=True, check=True).stdout


def released_notebooks():
    try:
        lists = {at: git("ls-tree", "--name-only", f"{at}:notebooks").decode() for at in RELEASES}
    except (OSError, subprocess.CalledProcessError):
        return [pytest.param("", "", marks=pytest.mark.skip("the releases need Git's history"))]
    found = [(at, Path(file).stem) for at, files in lists.items() for file in files.split()]
    every = os.environ.get("COEXIST_RELEASED") == "all"
    return [(at, name) for at, name in found if every or name in QUICK]


@pytest.mark.parametrize(("release", "name"), released_notebooks())
def test_a_released_notebook_runs_in_another_folder(release, name, tmp_path):
    notebook = nbformat.reads(git("show", f"{release}:notebooks/{name}.ipynb").decode(), 4)
    where = {"metadata": {"path": tmp_path}}
    NotebookClient(notebook, kernel_manager_class=OwnKernelManager, resources=where).execute()
