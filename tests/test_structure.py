"""Imports point down the layers only, and the paper's code stands by itself."""

import ast
import importlib.util
import subprocess
import sys
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
#: From the top. A layer may import those after it.
LAYERS = [
    "__main__",
    "cli",
    "chapters",
    "recordings",
    "experiments",
    "frames",
    "files",
    "receivers",
    "pulses",
    "paper",
    "solvers",
    "model",
    "support",
]


def upward_imports(module, source):
    """Return what `source` imports from above its own layer, in functions too."""
    imported = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            imported += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            relative = "." * node.level + (node.module or "")
            base = importlib.util.resolve_name(relative, module.rpartition(".")[0])
            imported += [f"{base}.{alias.name}" for alias in node.names]
    allowed = [["coexist", layer] for layer in LAYERS[LAYERS.index(module.split(".")[1]) :]]
    ours = [name for name in imported if name.split(".")[0] == "coexist"]
    return [name for name in ours if name.split(".")[:2] not in allowed]


def test_imports_point_down():
    found = {}
    for path in set(ROOT.glob("coexist/**/*.py")) - {ROOT / "coexist/__init__.py"}:
        module = ".".join(path.relative_to(ROOT).with_suffix("").parts)
        found[module] = upward_imports(module, path.read_text("utf-8"))
    assert "coexist.model.block" in found
    assert {module: names for module, names in found.items() if names} == {}


@pytest.mark.parametrize(
    "source",
    [
        "import coexist",
        "from coexist import Block",
        "from coexist import receivers",
        "import coexist.experiments.sweep",
        "from ..paper import loop",
        "def later():\n    from coexist.recordings.cleaning import clean",
    ],
)
def test_an_upward_import_is_found(source):
    assert len(upward_imports("coexist.solvers.new", source)) == 1


def test_folders_are_small_and_say_what_they_hold():
    for init in ROOT.glob("coexist/**/__init__.py"):
        assert len(list(init.parent.glob("*.py"))) < 18, init.parent
        assert len(ast.get_docstring(ast.parse(init.read_text("utf-8"))).splitlines()) > 2, init


def test_the_papers_receiver_loads_nothing_else():
    code = """
import sys, coexist
coexist.receive(coexist.Scenario().draw(0)[0], "cs-an")
print(*(f"{name}={module.__file__}" for name, module in sys.modules.items() if "coexist" in name),
      sep="\\n")
"""
    out = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    loaded = dict(line.split("=", 1) for line in out.stdout.splitlines())
    core = ("coexist.model", "coexist.paper", "coexist.solvers", "coexist.support")
    others = {name for name in loaded if not name.startswith(core)}
    assert others == {"coexist", "coexist.receivers", "coexist.receivers.methods"}
    assert sum(len(Path(file).read_bytes().splitlines()) for file in loaded.values()) < 2750
