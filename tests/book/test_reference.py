"""The notation table and the API pages say what the package does."""

import inspect
import pkgutil
import re
from pathlib import Path

import numpy as np
import pytest

import coexist
from coexist.model import constellations
from coexist.paper.scenario import planted_problem
from coexist.receivers.methods import METHODS
from coexist.solvers.atomic import SOLVERS

BOOK = Path(__file__).parents[2] / "book"
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in sorted(BOOK.glob("api*.md"))}


def test_every_name_in_the_notation_table_exists():
    modules = {
        m.name.split(".")[-1]: m.name for m in pkgutil.walk_packages(coexist.__path__, "coexist.")
    }
    known = vars(coexist) | {"planted_problem": planted_problem}
    text = (BOOK / "notation.md").read_text(encoding="utf-8")
    names = re.findall(r"`(\w+)(?:\.(\w+))?(?:\((\w+)\))?`", text)
    assert 2 * len(names) == text.count("`")
    for owner, member, argument in names:
        found = known.get(owner) or pkgutil.resolve_name(modules[owner])
        if member and member not in getattr(found, "__dataclass_fields__", ()):
            found = getattr(found, member)
        assert not argument or argument in inspect.signature(found).parameters


def test_every_public_name_method_and_solver_is_documented():
    documented = set(re.findall(r"(?m):: coexist\.([\w.]+)$", "".join(PAGES.values())))
    assert documented >= set(coexist.__all__)
    assert documented >= {f"solvers.{name.replace('-', '_')}.solve" for name in SOLVERS}
    for method, function in METHODS.items():
        name = f"{function.__module__}.{function.__name__}"
        assert f'| `"{method}"` | {{py:func}}`~{name}`' in PAGES["api"]


@pytest.mark.parametrize("name", constellations.NAMED)
def test_the_table_of_bits_is_the_mapping(name):
    bits, values, scale = re.search(rf'\| `"{name}"` \|(.*)\|(.*)\|(.*)\|', PAGES["api"]).groups()
    table = dict(zip(bits.split(), map(float, values.replace("°", "").split()), strict=True))
    if "°" in values:
        table = {label: np.exp(1j * np.radians(angle)) for label, angle in table.items()}
    if root := re.search(r"sqrt\{(\d+)\}", scale):
        axis = {label: level / np.sqrt(int(root[1])) for label, level in table.items()}
        table = {a + b: axis[a] + 1j * axis[b] for a in axis for b in axis}
    points = constellations.points(name)
    labels = ["".join(map(str, row)) for row in constellations.labels(points)]
    np.testing.assert_allclose([table[label] for label in labels], points)


def test_the_table_of_limits_has_the_constants_values():
    rows = re.findall(r"\| ([\d,e]+) \| `([\w.]+)\.(MAX_\w+)` \|", PAGES["api"])
    assert len(rows) == PAGES["api"].count(".MAX_") > 0
    for value, module, name in rows:
        assert float(value.replace(",", "")) == pkgutil.resolve_name(f"coexist.{module}:{name}")


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_opening_example_runs(page, capsys):
    exec(re.search(r"(?s)```python\n(.*?)```", PAGES[page])[1], {})
    assert re.search(r"0\.\d", capsys.readouterr().out)
