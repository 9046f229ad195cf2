"""Import modules only when they are used, and keep the paths that earlier releases gave them."""

import sys
from collections.abc import Mapping, Sequence
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

#: Each released path under `coexist`, and where it is now. A folder takes its modules along.
MOVED = {
    "cleaning": "recordings.cleaning",
    "experiments.checkpoints": "experiments.resume.checkpoints",
    "experiments.claims": "chapters.claims",
    "experiments.example": "chapters.example",
    "experiments.packages": "experiments.resume.packages",
    "experiments.panels": "chapters.panels",
    "experiments.provenance": "experiments.resume.provenance",
    "experiments.readings": "chapters.readings",
    "experiments.recordings": "recordings.simulated",
    "experiments.report": "chapters.report",
    "experiments.runs": "chapters.runs",
    "experiments.saving": "support.saving",
    "experiments.scenario": "paper.scenario",
    "experiments.scorecard": "chapters.scorecard",
    "experiments.survival": "recordings.survival",
    "experiments.tables": "chapters.tables",
    "experiments.verdicts": "chapters.verdicts",
    "experiments.workers": "support.workers",
    "files.iq": "recordings.iq",
    "files.recording": "files.blocks",
    "model.checks": "support.checks",
    "pulses.scene": "pulses.sorter",
    "receivers.basis": "paper.basis",
    "receivers.direct": "paper.direct",
    "receivers.loop": "paper.loop",
    "receivers.measured": "model.measured",
    "receivers.posterior": "model.posterior",
    "receivers.reception": "model.reception",
    "receivers.weights": "paper.weights",
    "wifi": "recordings.wifi",
}


def _translated(name: str, table: Mapping[str, str]) -> str:
    for old, new in table.items():
        if f"{name}.".startswith(f"coexist.{old}."):
            return name.replace(f"coexist.{old}", f"coexist.{new}", 1)
    return name


def released_path(name: str) -> str:
    """Return the path that a module had before it moved.

    >>> released_path("coexist.recordings.wifi.frames"), released_path("coexist.model.block")
    ('coexist.wifi.frames', 'coexist.model.block')
    """
    return _translated(name, {new: old for old, new in MOVED.items()})


class ReleasedPaths:
    """An entry of `sys.meta_path` that answers an old path with the very module at the new one."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        moved = _translated(name, MOVED) != name
        return ModuleSpec(name, self) if moved else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make an empty module, which `exec_module` then replaces."""

    def exec_module(self, module: ModuleType) -> None:
        sys.modules[module.__name__] = import_module(_translated(module.__name__, MOVED))


def import_on_use(package: str, names: Mapping[str, str] | None = None) -> None:
    """Make a package's modules its attributes, and also `names`, each from the module beside it."""
    scope, homes = vars(sys.modules[package]), names or {}

    def attribute(name: str) -> Any:
        if name in homes:
            return scope.setdefault(name, getattr(import_module(f"{package}.{homes[name]}"), name))
        if name.isidentifier() and not name.startswith("_"):
            try:
                return import_module(f"{package}.{name}")
            except ModuleNotFoundError as error:
                if error.name != f"{package}.{name}":
                    raise
        raise AttributeError(f"module {package!r} has no attribute {name!r}")

    scope.update(__getattr__=attribute, __dir__=lambda: sorted({*scope, *homes}))
