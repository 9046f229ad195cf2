"""The files that describe the environment agree with each other."""

import re
import tomllib

import yaml
from packaging.requirements import Requirement
from packaging.specifiers import SpecifierSet
from packaging.utils import canonicalize_name

from tools.notebooks import BOOK, ROOT

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
EXTRAS = PROJECT["optional-dependencies"]


def test_constraints_pin_every_requirement_within_its_range():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    pairs = [line.split("==") for line in lines]
    pins = {canonicalize_name(name): version for name, version in pairs}
    for group in [PROJECT["dependencies"], *EXTRAS.values()]:
        for requirement in map(Requirement, group):
            if requirement.marker:  # for Intel Macs, which the pins do not serve
                continue
            assert pins[canonicalize_name(requirement.name)] in requirement.specifier


def test_conda_environment_installs_the_project_with_its_extras():
    python, pip, packages = yaml.safe_load((ROOT / "environment.yml").read_text())["dependencies"]
    assert python.removeprefix("python=") in SpecifierSet(PROJECT["requires-python"])
    assert pip == "pip"
    extras = ",".join(sorted(EXTRAS.keys() - {"benchmark"}))
    assert packages == {"pip": ["--constraint constraints.txt", f"--editable .[{extras}]"]}


def test_contents_list_every_page():
    listed = re.findall(r"(?:root|file): book/(\w+)", (ROOT / "_toc.yml").read_text())
    assert sorted(listed) == sorted(path.stem for path in BOOK.glob("*.md"))
