"""The pytest plugin gives a rerun what it needs under nbval, and costs other projects nothing."""

import shutil
import subprocess
import sys

import nbformat
import papermill
from nbformat.v4 import new_code_cell, new_notebook, new_output

from coexist.cli.kernel import OwnKernelManager
from tools.notebooks import METADATA, ROOT

#: Like a sweep, it shows a bar that differs each time, and reuses what it saved.
RESUMING = """\
import pathlib, sys, time
print(f"\\r{time.time()}", file=sys.stderr)
saved = pathlib.Path(output_dir, "saved")
if not saved.exists():
    saved.write_text(pathlib.Path(path).read_text())
print(saved, saved.read_text())
"""


def nbval(path, *options):
    command = [sys.executable, *options, "-m", "pytest", "--nbval", "--nbval-current-env"]
    command += ["-p", "pytest_coexist", "-p", "no:cacheprovider", "--capture=no", path]
    return subprocess.run(command, capture_output=True, text=True, cwd=ROOT)


def test_a_copied_project_recomputes_from_its_own_files_and_keeps_its_results(tmp_path):
    project, copy = tmp_path / "project", tmp_path / "copy"
    (project / "results").mkdir(parents=True)
    (project / "input.txt").write_text("7")
    parameters = "path = None\noutput_dir = None"
    cells = [new_code_cell(parameters, metadata={"tags": ["parameters"]}), new_code_cell(RESUMING)]
    papermill.execute_notebook(
        new_notebook(cells=cells, metadata=METADATA),
        project / "results/run.ipynb",
        {"path": "input.txt", "output_dir": "results"},
        cwd=project,
        kernel_manager_class=OwnKernelManager,
    )
    assert "3 passed" in nbval(project / "results/run.ipynb").stdout

    shutil.copytree(project, copy)
    (copy / "input.txt").write_text("8")
    assert "Cell 2: Cell outputs differ" in nbval(copy / "results/run.ipynb").stdout
    assert (copy / "results/saved").read_text() == "7"


def test_another_projects_notebook_is_left_alone_and_loads_nothing(tmp_path):
    picture = new_output("display_data", {"image/png": "AAAA"})
    source = "assert output_dir == 'mine'\ndisplay({'image/png': 'BBBB'}, raw=True)"
    cells = [
        new_code_cell("output_dir = 'mine'", metadata={"tags": ["parameters"]}, execution_count=1),
        new_code_cell(source, outputs=[picture], execution_count=2),
    ]
    nbformat.write(new_notebook(cells=cells), path := tmp_path / "other.ipynb")
    result = nbval(path, "-X", "importtime")
    assert "2 passed in" in result.stdout
    loaded = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "pytest" in loaded
    assert not {"coexist", "numpy"} & loaded


def test_a_pin_with_the_older_form_of_no_errors_still_passes_and_still_guards(tmp_path):
    def cell(now, pinned):
        output = new_output("stream", name="stdout", text=f"{pinned}\n")
        return new_code_cell(f"print({now!r})", outputs=[output], execution_count=1)

    cells = [
        cell("soft  0.47  0 (<0.52)", "soft 0.47 <0.52"),
        cell("<td>0 (&lt;3e-05)</td>", "<td>&lt;3e-05</td>"),
        cell("soft 0 (<0.51)", "soft <0.52"),
    ]
    nbformat.write(new_notebook(cells=cells, metadata=METADATA), path := tmp_path / "old.ipynb")
    report = nbval(path).stdout
    assert "1 failed, 2 passed" in report and "Cell 2: Cell outputs differ" in report
