"""The commands and each route to a rerun, installed with no extras and run outside the checkout."""

import os
import re
import shlex
import shutil
import signal
import subprocess
import sys
import sysconfig
import time
import tomllib
import venv
import zipfile
from importlib.metadata import distribution
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import psutil
import pytest
from packaging.requirements import Requirement

import coexist
from tools.notebooks import NOTEBOOKS, ROOT
from tools.stored import MARK

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SWEEP = shlex.split("run ser_vs_snr -p snr_db 10 -p sir_db -5 -p recipes refit -p n_jobs 2")
PATIENCE = 600  # seconds: reached only if something hangs
MINE = "def notch(block):\n    return block.received / block.channel\n"


def run(*command, cwd=None):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr
    return result


def link_dependencies(site_packages, requirements):
    """Link in what installing these would download, and nothing else that is installed here."""
    direct = map(Requirement, requirements)
    pending, seen = [one for one in direct if not one.marker], set()
    while pending:
        requirement = pending.pop()
        if requirement in seen:
            continue
        seen.add(requirement)
        installed = distribution(requirement.name)
        for entry in {file.parts[0] for file in installed.files} - {"..", "__pycache__"}:
            if not (site_packages / entry).exists():
                (site_packages / entry).symlink_to(installed.locate_file(entry))
        for child in map(Requirement, installed.requires or []):
            extras = ["", *requirement.extras]
            if not child.marker or any(child.marker.evaluate({"extra": e}) for e in extras):
                pending.append(child)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """A copy of what a wheel is built from, so that uncommitted work is tested too."""
    folder = tmp_path_factory.mktemp("source")
    for name in ["book", "coexist", "notebooks", "tools"]:
        shutil.copytree(ROOT / name, folder / name)
    for name in ["pyproject.toml", "pytest_coexist.py", "LICENSE", ".gitignore"]:
        shutil.copy(ROOT / name, folder)
    return folder


@pytest.fixture(scope="module")
def wheel(source, tmp_path_factory):
    folder = tmp_path_factory.mktemp("wheel")
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", folder, source)
    return folder / f"coexist-{coexist.__version__}-py3-none-any.whl"


@pytest.fixture(scope="module")
def command(wheel, tmp_path_factory):
    """The `coexist` script of a new environment."""
    prefix = tmp_path_factory.mktemp("environment")
    venv.create(prefix, symlinks=True)
    run(*PIP, "--python", prefix / "bin/python", "install", *OFFLINE, wheel)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    site_packages = Path(sysconfig.get_path("purelib", "venv", {"base": prefix}))
    link_dependencies(site_packages, project["dependencies"])
    return prefix / "bin/coexist"


@pytest.fixture(scope="module")
def nbval(command, tmp_path_factory):
    """A function that tests a notebook in that environment, with nbval added, as the book says."""
    link_dependencies(added := tmp_path_factory.mktemp("nbval"), ["nbval"])

    def report(*options, cwd):
        arguments = ["-m", "pytest", "--nbval", "--nbval-current-env", "--color=no", *options]
        how = dict(cwd=cwd, env=os.environ | {"PYTHONPATH": str(added)}, timeout=PATIENCE)
        python = command.with_name("python")
        result = subprocess.run([python, *arguments], capture_output=True, text=True, **how)
        assert "without its data" not in result.stdout
        return result.stdout if result.returncode else "passed"

    return report


def check_text(path, chapter):
    """The rerun has the book's text, in which the sentences on results say whose they are."""
    rerun, book = (
        [cell.source for cell in nbformat.read(one, 4).cells if cell.cell_type == "markdown"]
        for one in (path, NOTEBOOKS / f"{chapter}.ipynb")
    )
    assert rerun[1:] == book[1:]
    assert any(MARK in text for text in rerun)


@pytest.mark.skipif(not shutil.which("git"), reason="git is not installed")
def test_git_url_gives_the_same_wheel(source, wheel, tmp_path):
    git = ["git", "-c", "user.name=test", "-c", "user.email=", "-c", "commit.gpgsign=false"]
    for step in [["init"], ["add", "."], ["commit", "--no-verify", "-m", "Everything"]]:
        run(*git, *step, cwd=source)
    run(*PIP, "wheel", *OFFLINE, "--wheel-dir", tmp_path, f"git+{source.as_uri()}")
    assert (tmp_path / wheel.name).read_bytes() == wheel.read_bytes()


def test_environment_has_neither_the_checkout_nor_extras(command, tmp_path):
    code = "import coexist, importlib.util as u; print(coexist.__file__, u.find_spec('sphinx'))"
    path, sphinx = run(command.with_name("python"), "-c", code, cwd=tmp_path).stdout.rsplit(" ", 1)
    assert Path(path).is_relative_to(command.parent.parent)
    assert sphinx.strip() == "None"


def test_wheel_carries_the_stored_runs_and_no_more_of_the_book(wheel):
    names = set(zipfile.ZipFile(wheel).namelist())
    runs = {f"coexist/runs/{path.name}" for path in ROOT.glob("book/runs/*")}
    assert {name for name in names if name.startswith("coexist/runs/")} == runs
    assert not [name for name in names if name.startswith("book")]


def test_list(command, tmp_path):
    listing = run(command, "list", cwd=tmp_path).stdout
    assert "ser_vs_snr: " in listing
    assert "snr_db = [" in listing


def test_receive(command, tmp_path):
    block, truth = coexist.Scenario(snr_db=25.0).draw(np.random.default_rng(0))
    names = ["received", "channel", "dictionary", "noise_var"]
    np.savez(tmp_path / "in.npz", **{name: getattr(block, name) for name in names})
    run(command, "receive", "in.npz", "-o", "out.npz", cwd=tmp_path)
    with np.load(tmp_path / "out.npz") as output:
        np.testing.assert_allclose(output["symbols"].ravel(), truth.symbols)


def test_run(command, nbval, tmp_path):
    result = run(command, *SWEEP, "-p", "trials", "2", cwd=tmp_path)
    for suffix in ["ipynb", "csv", "png", "pdf"]:
        path = Path(f"results/ser_vs_snr/ser_vs_snr.{suffix}")
        assert f"Wrote {path}" in result.stdout
        assert (tmp_path / path).stat().st_size > 0
    assert "100%" in result.stderr
    table = pd.read_csv(tmp_path / "results/ser_vs_snr/ser_vs_snr.csv")
    assert set(table.snr_db) == {10.0}
    check_text(notebook := tmp_path / "results/ser_vs_snr/ser_vs_snr.ipynb", "ser_vs_snr")
    assert nbval(notebook, cwd=tmp_path) == "passed"


def test_a_pinned_receiver_fails_once_it_is_edited(command, nbval, tmp_path):
    (tmp_path / "mine.py").write_text(MINE)
    options = "-p receiver mine.py:notch -p trials 3 -p snr_db 15 -p sir_db 5 -p n_jobs 1"
    run(command, "run", "your_receiver", *options.split(), cwd=tmp_path)
    folder = tmp_path / "results/your_receiver"
    table = (folder / "your_receiver.csv").read_text()
    assert "notch" in table
    assert nbval("your_receiver.ipynb", cwd=folder) == "passed"

    (tmp_path / "mine.py").write_text(MINE.replace("return ", "return -"))
    assert "1 failed" in nbval("-x", "your_receiver.ipynb", cwd=folder)
    assert (folder / "your_receiver.csv").read_text() == table


def test_plain_papermill_and_a_changed_curve(command, nbval, tmp_path):
    shutil.copy(NOTEBOOKS / "ser_vs_snr.ipynb", tmp_path)
    setting = "{snr_db: [21], sir_db: [12], trials: 2, n_jobs: 1, recipes: [refit], "
    setting += "scenario: {constellation: 16qam, n_subcarriers: 64}, output_dir: out}"
    papermill = [command.with_name("python"), "-m", "papermill"]
    run(*papermill, "ser_vs_snr.ipynb", "mine.ipynb", "-y", setting, cwd=tmp_path)
    check_text(tmp_path / "mine.ipynb", "ser_vs_snr")
    assert set(pd.read_csv(tmp_path / "out/ser_vs_snr.csv").constellation) == {"16qam"}

    notebook = nbformat.read(tmp_path / "mine.ipynb", 4)
    drawing = next(cell for cell in notebook.cells if "plt.show()" in cell.source)
    shift = "line = plt.gcf().axes[0].lines[0]; line.set_ydata(line.get_ydata() * np.array(0.9))"
    drawing.source = drawing.source.replace("plt.show()", f"{shift}\nplt.show()")
    nbformat.write(notebook, tmp_path / "mine.ipynb")
    shown = nbval("mine.ipynb", cwd=tmp_path)
    assert " 1 failed, " in shown
    assert re.findall(r"panel .*", shown) == re.findall(r"panel 1, direct.*, y: moved.*", shown)
    assert "y: moved" in shown


def test_a_download_edited_and_run_as_in_jupyter(command, nbval, tmp_path):
    text = (NOTEBOOKS / "signal_model.ipynb").read_text("utf-8")
    for old, new in [("sir_db = 0.0", "sir_db = 12.0"), ("n_jobs = -1", "n_jobs = 1")]:
        text = text.replace(old, new)
    (path := tmp_path / "mine.ipynb").write_text(text, "utf-8")
    jupyter_execute = "from nbclient.cli import main; main()"
    run(command.with_name("python"), "-c", jupyter_execute, "--inplace", path, cwd=tmp_path)
    check_text(path, "signal_model")
    assert "At SIR 12 dB the symbol error rate" in path.read_text("utf-8")
    assert nbval(path, cwd=tmp_path) == "passed"


def test_ctrl_c_leaves_no_worker(command, tmp_path):
    arguments = [command, *SWEEP, "-p", "trials", "1e4"]
    process = psutil.Popen(arguments, cwd=tmp_path, stderr=subprocess.PIPE, start_new_session=True)
    try:
        deadline = time.monotonic() + PATIENCE
        while not list(
            tmp_path.glob("results/ser_vs_snr/checkpoints/*/*.json")
        ):  # the first saved blocks
            assert process.poll() is None and time.monotonic() < deadline
            time.sleep(0.1)
        family = process.children(recursive=True)
        assert len(family) >= 3  # the kernel and two workers
    finally:
        if process.poll() is None:
            os.killpg(process.pid, signal.SIGINT)  # as a terminal does
    errors = process.communicate(timeout=PATIENCE)[1].decode()
    assert process.returncode == 130
    assert "Traceback" not in errors
    _, alive = psutil.wait_procs(family, timeout=5)
    assert [child for child in alive if child.status() != psutil.STATUS_ZOMBIE] == []
