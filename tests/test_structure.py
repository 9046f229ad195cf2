"""Imports point down the layers only, and whatever was released can still be used."""

import ast
import importlib.util
import inspect
import pkgutil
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
    "files",
    "receivers",
    "pulses",
    "paper",
    "solvers",
    "model",
    "support",
]
RELEASED = (ROOT / "tests/released_names.txt").read_text().splitlines()[1:]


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


@pytest.mark.parametrize("line", RELEASED, ids=lambda line: line.partition("(")[0])
def test_released_name_resolves_and_takes_its_arguments(line):
    check_released(line)


@pytest.mark.parametrize(
    "line",
    [
        "coexist.experiments.plots.gone",
        "coexist.Block.gone",
        "coexist.chapters.report.glue(text, name)",
        "coexist.chapters.report.glue(name, text=)",
        "coexist.chapters.report.glue(name, text, *, gone=)",
    ],
)
def test_a_lost_name_or_argument_is_found(line):
    with pytest.raises((AttributeError, AssertionError, TypeError)):
        check_released(line)
