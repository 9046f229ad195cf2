"""A function that the caller names as ``file.py:function`` or ``module:function``.

Its file, and the neighbours that the file imports, are read once and travel with it. So every
worker runs the same text, without a shared disk, and whatever was imported or edited meanwhile.
"""

import ast
import functools
import importlib
import pkgutil
import sys
import threading
import zlib
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from importlib.machinery import ModuleSpec, PathFinder
from importlib.util import spec_from_file_location
from pathlib import Path
from types import ModuleType
from typing import Any

from coexist.experiments.resume import provenance

#: A file's module has this name, so that one called signal.py does not hide Python's own.
FILE_MODULE = "_coexist_receiver"
#: Each module's path and text.
Sources = dict[str, tuple[str, bytes]]
_swapping = threading.RLock()  # a Dask worker's threads share `sys.modules`


class Named:
    """Calls the function. Only during a call does `import` see its modules, as they were read."""

    def __init__(self, target: str, sources: Sources, folders: list[str], signature: str) -> None:
        self.target, self.sources, self.folders = target, sources, folders
        self.signature = signature
        self.__name__ = target.rpartition(":")[2]
        self.modules: dict[str, ModuleType] = {}

    def __call__(self, /, *arguments: Any, **options: Any) -> Any:
        with self.imported() as function:
            return function(*arguments, **options)

    def __reduce__(self) -> tuple:
        return _received, (self.target, (*self.sources.items(),), (*self.folders,), self.signature)

    @contextmanager
    def imported(self) -> Iterator[Callable[..., Any]]:
        """Give the function, and afterwards put back any modules of the same names."""

        def take_out() -> dict[str, ModuleType]:
            return {name: sys.modules.pop(name) for name in self.sources if name in sys.modules}

        with _swapping:
            hidden, added = take_out(), [f for f in self.folders if f not in sys.path]
            sys.modules.update(self.modules)
            sys.meta_path.insert(0, self)
            sys.path += added  # for compiled neighbours, which do not travel
            try:
                yield pkgutil.resolve_name(self.target)
            finally:
                sys.meta_path.remove(self)
                sys.path[:] = [folder for folder in sys.path if folder not in added]
                self.modules = take_out()
                sys.modules.update(hidden)

    def find_spec(self, name: str, path: Any, target: Any = None) -> ModuleSpec | None:
        if name not in self.sources:
            return None
        file = Path(self.sources[name][0])
        inside = [str(file.parent)] if file.name == "__init__.py" else None
        loader: Any = self
        return spec_from_file_location(name, file, loader=loader, submodule_search_locations=inside)

    def create_module(self, spec: ModuleSpec) -> None:
        """Let Python make the empty module."""

    def exec_module(self, module: ModuleType) -> None:
        file, text = self.sources[module.__name__]
        with ExitStack() as stack:
            if b"cache" in text:
                # Numba's cache names the module, so the file's own could not read ours.
                from numba import config

                own = Path(file).parent / "__pycache__" / f"coexist-{zlib.crc32(text):08x}"
                stack.callback(vars(config).update, CACHE_DIR=vars(config)["CACHE_DIR"])
                vars(config).update(CACHE_DIR=str(own))
            exec(compile(text, file, "exec"), vars(module))


@functools.lru_cache(maxsize=4)
def _received(target: str, sources: tuple, folders: tuple, signature: str) -> Named:
    """Give a worker's trials one copy, so that it runs the file once."""
    return Named(target, dict(sources), list(folders), signature)


def load(text: str) -> Callable[..., Any]:
    """Return the function that `text` names, or say in one line why there is none."""
    place, _, name = text.strip().rpartition(":")
    if not place or not all(part.isidentifier() for part in name.split(".")):
        raise ValueError(f"receiver must be file.py:function or module:function, got {text!r}")
    importlib.invalidate_caches()
    folders, module = [str(Path.cwd())], place
    sources: Sources = {}
    if place.endswith(".py") or not all(part.isidentifier() for part in place.split(".")):
        if not (file := Path(place).expanduser().resolve()).is_file():
            raise ValueError(f"receiver names the file {file}, and there is none")
        folders, module = [str(file.parent), *folders], FILE_MODULE
        _read(module, file, folders, sources)
    else:
        folders += [str(own.parent) for own in _places(place.partition(".")[0], folders)]
        _read_neighbour(place.partition(".")[0], folders, sources)

    named = Named(f"{module}:{name}", sources, folders, "")
    try:
        with named.imported() as function:
            named.signature = provenance.signature(function)  # with its libraries and its data
    except (Exception, SystemExit) as error:
        cause = f"{type(error).__name__}: {error}".replace(FILE_MODULE, place)
        raise ValueError(f"receiver {text!r} could not be loaded: {cause}") from error
    if not callable(function):
        raise ValueError(f"receiver {text!r} must be a function, got {type(function).__name__}")
    return named if sources else function


def _places(top: str, folders: list[str]) -> list[Path]:
    """Return a module's file or a package's folders, unless it is Python's, ours or a library's."""
    spec = PathFinder.find_spec(top, [*folders, *sys.path])
    if spec is None or top in ("coexist", "__main__", *sys.stdlib_module_names):
        return []
    places = map(Path, spec.submodule_search_locations or [str(spec.origin)])
    return [place for place in places if not place.parent.name.endswith("-packages")]


def _read_neighbour(top: str, folders: list[str], sources: Sources) -> None:
    """Read a module, or all of a package, if it lies in one of `folders`."""
    for place in (p for p in _places(top, folders) if str(p.parent) in folders):
        for file in [place] if place.suffix == ".py" else sorted(place.rglob("[!.]*.py")):
            parts = file.relative_to(place.parent).with_suffix("").parts
            for depth in range(1, len(parts)):  # a package need not have an __init__.py
                package = place.parent.joinpath(*parts[:depth], "__init__.py")
                _read(".".join(parts[:depth]), package, folders, sources)
            _read(".".join(parts).removesuffix(".__init__"), file, folders, sources)


def _read(module: str, file: Path, folders: list[str], sources: Sources) -> None:
    """Read one file, and the neighbours that it imports, inside functions too."""
    if module in sources:
        return
    sources[module] = str(file), (text := file.read_bytes() if file.is_file() else b"")
    imported = []
    with suppress(SyntaxError, ValueError):  # reported if the file is ever imported
        for node in ast.walk(ast.parse(text)):
            if isinstance(node, ast.Import):
                imported += [alias.name for alias in node.names]
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                imported.append(str(node.module))
    for top in sorted({name.partition(".")[0] for name in imported} - sources.keys()):
        _read_neighbour(top, folders, sources)
