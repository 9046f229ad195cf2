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
from tools import glossary

BOOK = Path(__file__).parents[2] / "book"
PAGES = {path.stem: path.read_text(encoding="utf-8") for path in sorted(BOOK.glob("api*.md"))}


def test_every_name_in_the_notation_table_exists():
    modules = {
        m.name.split(".")[-1]: m.name for m in pkgutil.walk_packages(coexist.__path__, "coexist.")
    }
    known = {name: getattr(coexist, name) for name in coexist.__all__} | {
        "planted_problem": planted_problem
    }
    text = glossary.unlinked((BOOK / "notation.md").read_text(encoding="utf-8"))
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


def printed_by_api(block, truth, **_):
    return "soft", [*truth.delays, 0]


def printed_by_api_solvers(truth, **_):
    return "True", truth.delays


def printed_by_api_recordings(sent, **_):
    return f"{len(sent)} of {len(sent)} packets", [len(sent), len(sent), 1e-3]


def printed_by_api_experiments(results, **_):
    rates = results.rows.groupby("method")["ser"]
    assert rates.min()["direct"] > 0.3 and rates.max()["cs-an"] < 0.1
    table = results.table()[["snr_db", "ser", "ser_low", "ser_high"]]
    return "cs-an", table.reset_index().to_numpy().ravel()


@pytest.mark.parametrize("page", [page for page, text in PAGES.items() if "```python" in text])
def test_the_opening_example_runs(page, capsys):
    """It must print what was sent, which the functions above take from the example's truth."""
    scope = {}
    exec(re.search(r"(?s)```python\n(.*?)```", PAGES[page])[1], scope)
    words, numbers = globals()[f"printed_by_{page}"](**scope)
    printed = capsys.readouterr().out
    assert words in printed
    found = [float(number) for number in re.findall(r"\d[\d.]*(?:e-\d+)?", printed)]
    np.testing.assert_allclose(found, numbers, rtol=5e-3, atol=1e-6)
