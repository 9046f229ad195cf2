"""A digest of all the code and data that a value can reach, to tell when saved work is stale.

It errs towards change: a needless difference costs time, and a missed one gives a wrong table.
"""

import copyreg
import dis
import functools
import gc
import hashlib
import re
import types
import uuid
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from coexist.experiments.resume import packages

#: What Python keeps in a class for itself, and which cannot change a result.
BOOKKEEPING = re.compile(r"_abc_impl|__(dict|weakref|doc|firstlineno|slotnames|annotat.*|data.*)__")


def signature(value: Any) -> str:
    """Return 32 hexadecimal digits that change when anything that `value` depends on does.

    The caller's own code counts as it is in memory, with the variables that it reads, and as it is
    on disk, with every source file of its package. An installed library counts with its files and
    the versions of all that it requires. Data that a function reads from a file does not count.

    >>> signature(lambda x: x + 1) == signature(lambda x: x + 2)
    False
    """
    walk = _Walk(unknown=uuid.uuid4().hex)  # what cannot be recognised is never reused
    in_memory = _digest(walk.tokens(value))
    return _digest([in_memory, *((top, packages.contents(top)) for top in sorted(walk.packages))])


def _in_memory(value: Any) -> tuple[str, set[str]]:
    """Digest `value` as this process holds it, and name the caller's own packages that it uses."""
    walk = _Walk(unknown="")
    return _digest(walk.tokens(value)), walk.own


def _digest(tokens: Iterable[Any]) -> str:
    hashed = hashlib.sha256()
    for token in tokens:
        hashed.update(ascii(token).encode() + b"\n")
    return hashed.hexdigest()[:32]


class _Walk:
    """Visit each object once, and note the packages and the attribute names met on the way."""

    def __init__(self, unknown: str) -> None:
        self.unknown = unknown
        self.own: set[str] = set()
        self.seen: dict[int, tuple[int, Any]] = {}  # holding an object keeps its id its own
        self.packages: set[str] = set()
        self.names: set[str] = set()
        self.modules: list[tuple[types.ModuleType, set[str]]] = []

    def tokens(self, root: Any) -> Iterator[Any]:
        pending = [root]
        while pending:
            value = pending.pop()
            if value is None or type(value) in (bool, int, float, complex, str, bytes):
                yield value
            elif id(value) in self.seen:
                yield ["again", self.seen[id(value)][0]]
            else:
                if type(value) is not tuple:  # which equal ones are shared differs after pickling
                    self.seen[id(value)] = len(self.seen), value
                parts = self.parts(value)
                yield [type(value).__name__, len(parts)]
                pending += parts
            pending = pending or self.attributes()

    def attributes(self) -> list[Any]:
        """Return what the code met so far may read from the caller's modules, as in lab.rx.GAIN."""
        found = []
        for module, taken in self.modules:
            for name in sorted(self.names.intersection(vars(module)) - taken):
                found += [name, vars(module)[name]]
                taken.add(name)
        return found

    def parts(self, value: Any) -> list[Any]:
        """Return what decides the behaviour of `value`."""
        if type(value) in (list, tuple):
            return list(value)
        if type(value) in (dict, types.MappingProxyType):
            return [part for item in value.items() for part in item]
        if type(value) in (set, frozenset):
            return sorted(value, key=repr)
        if type(value) is np.ndarray and not value.dtype.hasobject:
            return [str(value.dtype), *value.shape, hashlib.sha256(value.tobytes()).digest()]
        if isinstance(value, types.CodeType):
            self.names.update(value.co_names)
            names = [*value.co_names, *value.co_varnames]
            return [value.co_code, value.co_exceptiontable, *value.co_consts, *names]
        if isinstance(value, types.ModuleType):
            if self.meet(value.__name__):
                self.modules.append((value, set()))
            return [value.__name__]
        if isinstance(value, types.FunctionType):
            return self.function(value)
        if isinstance(value, type):
            if not self.meet(value.__module__):
                return [value.__module__, value.__qualname__]
            names = sorted(name for name in vars(value) if not BOOKKEEPING.fullmatch(name))
            members = {name: vars(value)[name] for name in names}  # pickling reorders them
            return [*value.__bases__, members]
        return self.instance(value)

    def function(self, function: types.FunctionType) -> list[Any]:
        scope, code = function.__globals__, function.__code__
        parts = [code, function.__defaults__, function.__kwdefaults__, function.__closure__]
        module = scope.get("__name__")  # a decorator may have copied another's `__module__`
        if not self.meet(module):
            return [*parts, module, function.__qualname__]
        steps = list(_steps(code))
        names = {step.argval for step in steps if step.opname in ("LOAD_GLOBAL", "LOAD_NAME")}
        read = {name: scope[name] for name in sorted(names) if name in scope}
        return [*parts, vars(function), read, *_imports(steps, scope)]

    def instance(self, value: Any) -> list[Any]:
        if isinstance(value, types.MethodType):
            return [value.__func__, value.__self__]
        if isinstance(value, property):
            return [value.fget, value.fset]
        if isinstance(value, functools.cached_property):
            return [value.func]
        if isinstance(value, np.ufunc):  # np.frompyfunc shows its function to the collector only
            return [value.__name__, *filter(callable, gc.get_referents(value))]
        if value is np.random.get_state.__self__:  # type: ignore[attr-defined]
            return []  # NumPy's global generator, which every distribution of scipy.stats holds
        try:
            if isinstance(value, types.CellType):
                return [value.cell_contents]
            if hasattr(value, "__wrapped__") and packages.kind(type(value).__module__) != "own":
                return [type(value), value.__wrapped__]  # cached, compiled or static
            reduce = copyreg.dispatch_table.get(type(value))
            recipe: Any = reduce(value) if reduce else value.__reduce_ex__(4)  # as pickle sees it
        except Exception:  # a lock or an open file
            return [self.unknown]
        if isinstance(recipe, str):  # known by name, as a function written in C is
            self.meet(module := getattr(value, "__module__", None))
            return [module, recipe]
        return [type(value), *(list(p) if isinstance(p, Iterator) else p for p in recipe)]

    def meet(self, module: str | None) -> bool:
        """Note a module's package, and say whether it is the caller's own."""
        kind, top = packages.kind(module), (module or "").partition(".")[0]
        # A script or notebook counts by its functions alone, so that it can be given more trials.
        if kind != "recorded" and top not in ("", "__main__"):
            self.packages.add(top)
        if kind == "own" and top:
            self.own.add(top)
        return kind == "own"


def _steps(code: types.CodeType) -> Iterator[dis.Instruction]:
    """Yield the instructions of a function, and of the functions and classes inside it."""
    yield from (step for step in dis.get_instructions(code) if step.opname != "EXTENDED_ARG")
    for inner in code.co_consts:
        if isinstance(inner, types.CodeType):
            yield from _steps(inner)


def _imports(steps: list[dis.Instruction], scope: dict[str, Any]) -> list[types.ModuleType]:
    """Import now what a function would import when called."""
    modules = []
    for level, names, step in zip(steps, steps[1:], steps[2:], strict=False):
        if step.opname == "IMPORT_NAME":
            with suppress(Exception):  # the trial will meet the same error, and report it
                modules.append(__import__(step.argval, scope, None, names.argval, level.argval))
    return modules
