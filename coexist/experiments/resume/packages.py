"""Tell the caller's own code from installed libraries, and digest what each has on disk."""

import functools
import hashlib
import os
import re
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from importlib import metadata
from pathlib import Path
from typing import Literal

from coexist.support.software import installed_version

#: Packages that `software.versions` names.
RECORDED = ("coexist", "numpy", "scipy")
COMPILED = (".so", ".pyd", ".dll", ".dylib")


def kind(module: str | None) -> Literal["recorded", "library", "own"]:
    """Say whose a module is. Python's own, like those in `RECORDED`, is known by its version."""
    top = (module or "").partition(".")[0]
    places = _places(top)
    installed = any({"site-packages", "dist-packages"} & set(place.parts) for place in places)
    if top in RECORDED:
        return "recorded"
    if top in sys.stdlib_module_names and not installed:  # unless the caller has reused the name
        roots = sysconfig.get_path("stdlib"), sys.base_prefix, sys.base_exec_prefix
        if all(any(map(place.is_relative_to, roots)) for place in places):
            return "recorded"
    return "library" if installed and top in _distributions() else "own"


def contents(top: str) -> list[str]:
    """Return digests that change with any edit, rebuild or upgrade of a top-level package."""
    if kind(top) == "own":
        return list(_sources(top, (".py", *COMPILED)))
    # An installer's record has a digest of each compiled file, which may be too large to read.
    names = sorted(set(_distributions()[top]))
    records = [metadata.distribution(name).read_text("RECORD") or "" for name in names]
    loaded = str(getattr(sys.modules[top], "__version__", ""))
    return [loaded, *_sources(top, (".py",)), *records, *_requirements(names)]


def _places(top: str) -> list[Path]:
    """Return a package's folders, or a lone module's file."""
    module = sys.modules.get(top) if top != "__main__" else None
    places = getattr(module, "__path__", None) or [getattr(module, "__file__", None)]
    return [Path(place) for place in places if place]


def _sources(top: str, suffixes: tuple[str, ...]) -> Iterator[str]:
    for place in _places(top):
        files = [place] if place.is_file() else []
        for folder, folders, names in os.walk(place, followlinks=True):
            folders[:] = [name for name in folders if name.isidentifier()]  # all that is importable
            files += [Path(folder, name) for name in names if name.endswith(suffixes)]
        for file in sorted(filter(Path.is_file, files)):
            name = file.relative_to(place.parent).as_posix()
            yield f"{name} {hashlib.sha256(file.read_bytes()).hexdigest()}"


def _requirements(names: list[str]) -> list[str]:
    """Return the versions of some distributions, and of all that they need, however indirectly."""
    versions: dict[str, str] = {}
    pending = list(names)
    while pending:
        if (name := pending.pop().lower()) not in versions:
            versions[name] = installed_version(name)
            needs = metadata.requires(name) if versions[name] != "absent" else None
            pending += [re.split(r"[^\w.-]", n)[0] for n in needs or [] if "extra ==" not in n]
    return sorted(f"{name} {version}" for name, version in versions.items())


def _distributions() -> Mapping[str, list[str]]:
    return _read_distributions(tuple(sys.path))


@functools.cache
def _read_distributions(path: tuple[str, ...]) -> Mapping[str, list[str]]:
    return metadata.packages_distributions()
