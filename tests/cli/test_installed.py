"""The three commands, installed with no extras and run outside the checkout."""

import os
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

import numpy as np
import pandas as pd
import psutil
import pytest
from packaging.requirements import Requirement

import coexist
from tools.notebooks import ROOT

PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]
SWEEP = shlex.split("run ser_vs_snr -p snr_db 10 -p sir_db -5 -p cg_trials 0 -p n_jobs 2")
PATIENCE = 300  # seconds: reached only if something hangs


def run(*command, cwd=None):
    result = subprocess.run(command, cwd=cwd, capture_output=True, text=True, timeout=PATIENCE)
    assert result.returncode == 0, result.stderr
    return result


def link_dependencies(site_packages):
    """Link in what a plain install would download, and nothing else that is installed here."""
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    direct = map(Requirement, project["dependencies"])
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
    for name in ["pyproject.toml", "LICENSE", ".gitignore"]:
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
    link_dependencies(Path(sysconfig.get_path("purelib", "venv", {"base": prefix})))
    return prefix / "bin/coexist"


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


def test_run(command, tmp_path):
    result = run(command, *SWEEP, "-p", "trials", "2", cwd=tmp_path)
    for suffix in ["ipynb", "csv", "png", "pdf"]:
        path = Path(f"results/ser_vs_snr/ser_vs_snr.{suffix}")
        assert f"Wrote {path}" in result.stdout
        assert (tmp_path / path).stat().st_size > 0
    assert "100%" in result.stderr
    table = pd.read_csv(tmp_path / "results/ser_vs_snr/ser_vs_snr.csv")
    assert set(table.snr_db) == {10.0}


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
