"""An install brings what the package imports, and hides nothing of another project's."""

import ast
import subprocess
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

from packaging.requirements import Requirement
from packaging.utils import canonicalize_name

ROOT = Path(__file__).parent.parent


def test_an_editable_install_hides_no_folder_of_another_project(tmp_path):
    """Such an install appends the clone to the path. The other project has no __init__.py."""
    names = {path.parent.name for path in ROOT.glob("[a-z]*/*.py")} - {"coexist"}
    assert names >= {"tools", "tests", "benchmarks"}
    for name in names:
        (tmp_path / name).mkdir()
        (tmp_path / name / "theirs.py").touch()
    imports = ", ".join(f"{name}.theirs" for name in names)
    code = f"import sys; sys.path.append({str(ROOT)!r}); import {imports}"
    subprocess.run([sys.executable, "-c", code], cwd=tmp_path, check=True)


def test_every_dependency_is_imported():
    tops = set()
    for path in ROOT.glob("coexist/**/*.py"):
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.Import):
                tops |= {alias.name.partition(".")[0] for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                tops.add(node.module.partition(".")[0])
    owners = packages_distributions()
    imported = {canonicalize_name(name) for top in tops for name in owners.get(top, ())}
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]["dependencies"]
    unused = {canonicalize_name(Requirement(line).name) for line in listed} - imported
    assert unused <= {"ipykernel", "scs"}  # the notebooks and CVXPY ask for these by name
