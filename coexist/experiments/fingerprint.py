"""Stable digests of parameters, to seed blocks and to tell points and methods apart.

Every block's seed comes from here, so a value's digest must never change. `provenance` has the
stricter digest that recognises saved work.
"""

import dataclasses
import functools
import hashlib
import json
import sys
import types
import uuid
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import joblib
import numpy as np

from coexist.support.paths import released_path
from coexist.support.software import versions

__all__ = ["digest", "versions"]


def digest(value: Any) -> str:
    """Return 32 hexadecimal digits that are the same for equal values in any process.

    A function of the caller's own counts with its code, its defaults and the variables it reads.

    >>> digest({"a": 15, "b": (1, 2)}) == digest({"b": np.array([1, 2]), "a": 15.0})
    True
    """
    return hashlib.sha256(json.dumps(_plain(value, ())).encode()).hexdigest()[:32]


def _plain(value: Any, parents: tuple[int, ...]) -> Any:
    """Rewrite a value as JSON. `parents` stops a function that refers to itself."""
    if id(value) in parents:
        return {"parent": parents.index(id(value))}
    parents = (*parents, id(value))
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, float) and value.is_integer():
        return int(value)
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, list | tuple | range):
        return [_plain(item, parents) for item in value]
    if isinstance(value, Mapping | set | frozenset):
        items = value.items() if isinstance(value, Mapping) else value
        return {"unordered": sorted((_plain(item, parents) for item in items), key=json.dumps)}
    return {type(value).__name__: _plain(_parts(value), parents)}


def _parts(value: Any) -> Any:
    """Return what decides the behaviour of something that is not plain data."""
    if isinstance(value, complex | bytes):
        return repr(value)
    if isinstance(value, functools.partial):
        return [value.func, value.args, value.keywords]
    if isinstance(value, types.MethodType):
        return [value.__func__, value.__self__]
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names, value.co_varnames]
    if isinstance(value, types.ModuleType):
        file = getattr(value, "__file__", None)
        own = file and not _installed(value.__name__)
        return [released_path(value.__name__), Path(str(file)).read_bytes() if own else None]
    if isinstance(value, types.FunctionType | type) and _installed(value.__module__):
        return [released_path(value.__module__), value.__qualname__, _closure(value)]
    if isinstance(value, types.FunctionType):
        scope = value.__globals__
        read = {name: scope[name] for name in _names(value.__code__) if name in scope}
        return [value.__code__, value.__defaults__, value.__kwdefaults__, _closure(value), read]
    if isinstance(value, type):
        return [value.__bases__, {k: v for k, v in vars(value).items() if _behaviour(k, v)}]
    if isinstance(value, staticmethod | classmethod | property):
        return value.fget if isinstance(value, property) else value.__func__
    if hasattr(value, "__wrapped__"):
        return value.__wrapped__
    if not _installed(type(value).__module__) and hasattr(value, "__dict__"):
        return [type(value), {k: v for k, v in vars(value).items() if _counts(value, k)}]
    if dataclasses.is_dataclass(value):
        names = [field.name for field in dataclasses.fields(value) if _counts(value, field.name)]
        return [type(value), [getattr(value, name) for name in names]]
    try:
        return joblib.hash(value)
    except Exception:  # a lock or an open file: what cannot be recognised is never reused
        return uuid.uuid4().hex


def _counts(value: Any, name: str) -> bool:
    """Leave out a marked field at its default, so that a class gains it and keeps its digests."""
    field: Any = getattr(value, "__dataclass_fields__", {}).get(name)
    marked = field and not field.metadata.get("digest_default", True)
    return not (marked and getattr(value, name) == field.default)


def _behaviour(name: str, member: Any) -> bool:
    """Tell a class's methods and constants from Python's bookkeeping."""
    return isinstance(member, types.FunctionType) or not name.startswith(("__", "_abc"))


def _closure(function: Any) -> list[Any]:
    return [cell.cell_contents for cell in getattr(function, "__closure__", None) or ()]


def _names(code: types.CodeType) -> set[str]:
    inner = (item for item in code.co_consts if isinstance(item, types.CodeType))
    return set(code.co_names).union(*map(_names, inner))


def _installed(module: str | None) -> bool:
    """Whether a module is this package, Python's or a library's, and not the caller's own."""
    top = (module or "").partition(".")[0]
    file = getattr(sys.modules.get(top), "__file__", None) or ""
    known = top == "coexist" or top in sys.stdlib_module_names
    return top != "__main__" and (known or "-packages" in file)
