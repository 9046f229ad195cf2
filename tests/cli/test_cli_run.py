"""`coexist list` and `coexist run`, on a toy chapter and on the book's own."""

import argparse
import json
import re
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import nbformat
import psutil
import pytest
from processes import survivors

from coexist.cli import chapters, run
from coexist.cli.chapters import chapter_names, load_chapter
from coexist.cli.main import main
from coexist.cli.values import read_value

PARAMETERS = """\
trials = 100  # blocks a point, N = 129
sir_db = [-5.0, 5.0]  # dB
label = "# none"
output_dir = None
"""
SETTING = "scenario = {}\nrecipes = ['closest', 'refit']\nreceiver = None"
RECORD = """\
import json, sys
from coexist.chapters import report
report.say(f"It ran {trials} trials.")
with open(f"{output_dir}/toy.json", "w") as file:
    json.dump([trials, sir_db, label, sys.executable], file)
"""
CHILD = """\
import os, pathlib, subprocess
pathlib.Path("child").write_text(str(subprocess.Popen(["sleep", "600"]).pid))
"""
BUSY = """\
import pathlib, time
from coexist.support.workers import run_all
with run_all(time.sleep, [(i, (600 * i,)) for i in range(4)], 2, None) as finished:
    for _ in finished:
        pathlib.Path("working").touch()
"""
COMMAND = """\
import pathlib, signal
from coexist.cli import chapters, main
signal.signal(signal.SIGHUP, signal.SIG_DFL)  # as in a terminal, even if the tests run under nohup
chapters.NOTEBOOKS = pathlib.Path("notebooks")
main.main(["run", "toy"])
"""


@pytest.fixture
def write_chapter(tmp_path, monkeypatch):
    """Return a function that makes a chapter, named "toy", the only one that the CLI knows."""
    folder = tmp_path / "notebooks"
    folder.mkdir()
    monkeypatch.setattr(chapters, "NOTEBOOKS", folder)
    monkeypatch.setenv("COEXIST_PROGRESS", "")  # `run` sets it; this undoes that afterwards
    monkeypatch.chdir(tmp_path)

    def write(parameters, code="pass"):
        cells = [
            nbformat.v4.new_markdown_cell("# A toy\n\nIt ran 100 trials."),
            nbformat.v4.new_code_cell(parameters, metadata={"tags": ["parameters"]}),
            nbformat.v4.new_code_cell(code),
        ]
        kernel = {"display_name": "Python 3", "language": "python", "name": "python3"}
        notebook = nbformat.v4.new_notebook(cells=cells, metadata={"kernelspec": kernel})
        nbformat.write(notebook, folder / "toy.ipynb")

    return write


def test_list_shows_defaults_and_comments(write_chapter, capsys):
    write_chapter(PARAMETERS)
    assert main(["list"]) == 0
    assert [" ".join(line.split()) for line in capsys.readouterr().out.strip().splitlines()] == [
        "toy: A toy",
        "trials = 100 blocks a point, N = 129",
        "sir_db = [-5.0, 5.0] dB",
        "label = '# none'",
        "output_dir = None",
    ]


def test_run_passes_typed_values_to_this_interpreter(write_chapter, tmp_path, monkeypatch, capsys):
    write_chapter(PARAMETERS, RECORD)
    foreign = tmp_path / "jupyter/kernels/python3/kernel.json"
    foreign.parent.mkdir(parents=True)
    foreign.write_text('{"argv": ["false"], "display_name": "Other", "language": "python"}')
    monkeypatch.setenv("JUPYTER_PATH", str(tmp_path / "jupyter"))
    Path("run.yaml").write_text("trials: 1e3\nsir_db: 7\n")
    label, folder = 'C:\\new "é" {x}\'\n1 + 1', Path("out {trials} é")

    options = ["-f", "run.yaml", "-p", "sir_db", "-5,1e-3", "-p", "label", label]
    assert main(["run", "toy", *options, "-o", str(folder)]) == 0

    received = json.loads((folder / "toy.json").read_text())
    assert received == [1000, [-5.0, 0.001], label, sys.executable]
    assert capsys.readouterr().out == f"Wrote {folder}/toy.ipynb\nWrote {folder}/toy.json\n"
    (said,) = nbformat.read(folder / "toy.ipynb", 4).cells[-1].outputs
    assert said.data == {"text/markdown": "It ran 1000 trials."}


@pytest.mark.parametrize("value", ["-5,0", "-1e-3", "-.5", "-inf"])
def test_argparse_still_obeys_its_private_pattern_of_negative_numbers(value):
    run.add_arguments(parser := argparse.ArgumentParser())
    assert parser.parse_args(["toy", "-p", "sir_db", value]).parameter == [["sir_db", value]]


def test_scenario_keys_add_up_and_names_pass_as_typed(write_chapter):
    write_chapter(SETTING, "print([scenario, recipes, receiver])")
    Path("run.yaml").write_text("scenario: {constellation: 16qam, n_radars: 3}\nrecipes: [refit]")
    options = "-p scenario n_radars=1 -p scenario {rice_ratio:2.0} -p receiver mine.py:notch"
    assert main(["run", "toy", "-f", "run.yaml", *options.split()]) == 0
    setting = {"constellation": "16qam", "n_radars": 1, "rice_ratio": 2.0}
    (printed,) = nbformat.read("results/toy/toy.ipynb", 4).cells[-1].outputs
    assert printed.text == f"{[setting, ['refit'], 'mine.py:notch']}\n"


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["toys"], "unknown chapter 'toys'; did you mean 'toy'?"),
        (["toy", "-p", "trails", "3"], "unknown parameter 'trails'; did you mean 'trials'?"),
        (["toy", "-p", "trials", "many"], "trials must be a whole number, got 'many'"),
        (["toy", "-p", "scenario", "n_radar=1"], "key 'n_radar'; did you mean 'n_radars'?"),
        (["toy", "-f", "absent.yaml"], "absent.yaml: No such file or directory"),
        (["toy", "-o", "notebooks"], "holds the book's own notebooks"),
    ],
)
def test_run_refuses_before_running(write_chapter, capsys, arguments, message):
    write_chapter(PARAMETERS + SETTING)
    assert main(["run", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("code", "status", "cause"),
    [
        ("assert trials < 0", 1, "AssertionError: assert trials < 0"),
        ("raise ValueError('trials must be odd')", 2, "ValueError: trials must be odd"),
        ("import coexist; coexist.load_blocks('absent.mat')", 2, "FileNotFoundError"),
    ],
)
def test_failing_cell_gives_its_cause(write_chapter, capsys, code, status, cause):
    write_chapter(PARAMETERS, code)
    assert main(["run", "toy"]) == status
    message = capsys.readouterr().err.partition("toy failed: ")[2]
    assert message.startswith(cause)
    assert len(message.splitlines()) <= 2


@pytest.mark.skipif(sys.platform == "win32", reason="needs process groups")
def test_a_killed_kernel_leaves_no_child(write_chapter, capsys):
    write_chapter(PARAMETERS, CHILD + "os._exit(1)")
    assert main(["run", "toy"]) == 1
    assert "toy failed: Python was killed" in capsys.readouterr().err
    with suppress(psutil.NoSuchProcess):
        assert survivors([psutil.Process(int(Path("child").read_text()))]) == []


@pytest.mark.skipif(sys.platform == "win32", reason="needs these signals")
@pytest.mark.parametrize("name", ["SIGKILL", "SIGHUP"])
def test_kernel_and_workers_end_with_the_command(write_chapter, name):
    write_chapter(PARAMETERS, BUSY)
    with psutil.Popen([sys.executable, "-c", COMMAND], stderr=subprocess.DEVNULL) as command:
        while not Path("working").exists():
            assert command.poll() is None
            time.sleep(0.1)
        family = command.children(recursive=True)
        command.send_signal(getattr(signal, name))
        assert survivors([command, *family]) == []
        assert len(family) >= 3


@pytest.mark.parametrize("name", chapter_names())
def test_every_default_in_the_book_can_be_typed(name):
    for key, parameter in load_chapter(name).parameters.items():
        assert read_value(key, str(parameter.default), parameter.default) == parameter.default


@pytest.mark.parametrize("name", chapter_names())
def test_every_chapter_with_trials_takes_the_common_parameters(name):
    chapter = load_chapter(name)
    sweeps = re.search(r"\b(sweep|coexist\.compare|Run)\(", chapter.path.read_text("utf-8"))
    common = {"seed", "n_jobs", "output_dir"} if sweeps else {"seed"}  # a plain loop has no workers
    assert "trials" not in chapter.parameters or chapter.parameters.keys() >= common


def test_an_infinite_parameter_leaves_valid_json(write_chapter):
    write_chapter(SETTING, "print(scenario)")
    assert main(["run", "toy", "-p", "scenario", "rice_ratio=inf, channel_error=0.1"]) == 0
    notebook = json.loads(Path("results/toy/toy.ipynb").read_bytes(), parse_constant=pytest.fail)
    (printed,) = notebook["cells"][-1]["outputs"]
    assert "".join(printed["text"]) == "{'rice_ratio': inf, 'channel_error': 0.1}\n"
