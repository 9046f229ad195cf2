"""Give workers the caller's code as it is in this process, or else do the work here.

A worker imports the caller's modules from disk, and may then have other code or other variables
than this process has. So it compares a digest of what it got, and declines if that differs.
"""

import functools
import io
import itertools
import pickle
import sys
import threading
import uuid
import warnings
from collections.abc import Callable, Collection, Generator, Iterable
from contextlib import nullcontext
from types import ModuleType
from typing import Any

import cloudpickle
import joblib
import numpy as np

from coexist.experiments.resume import packages, provenance
from coexist.support import workers

_opened: dict[str, Any] = {}  # a worker keeps the function of its latest sweep
_one_call = threading.RLock()  # a Dask worker's threads would share a function's work arrays


def run(
    function: Callable[..., Any],
    calls: Callable[[], Iterable[tuple[Any, tuple]]],
    n_jobs: int,
    scheduler: str | None,
) -> Generator[tuple[Any, Any], None, None]:
    """Yield what `workers.run_all` gives. `calls()` lists the calls that are still to be made."""
    if scheduler is not None or joblib.effective_n_jobs(workers._check_jobs(n_jobs)) > 1:
        digest, own = provenance._in_memory(function)
        for copied in [set(), own - {"__main__"}][: 1 + bool(own - {"__main__"})]:
            try:
                parcel = _pickled(function, copied)
            except Exception as error:
                declined = [f"{type(error).__name__}: {error}"]
                continue
            expected = digest if own - {"__main__"} else None
            remote = functools.partial(_call, uuid.uuid4().hex, parcel, expected, bool(own))
            declined = []
            left = itertools.takewhile(lambda _, declined=declined: not declined, calls())  # type: ignore[misc]
            with workers.run_all(remote, left, n_jobs, scheduler) as finished:
                for tag, (result, fault) in finished:
                    if fault:
                        declined.append(fault)
                    else:
                        yield tag, result
            if not declined:
                return
        message = f"workers cannot be given your code as it is here ({declined[0]})"
        warnings.warn(f"{message}, so this process runs it alone", RuntimeWarning, stacklevel=3)
    with workers.run_all(function, calls(), 1, None) as finished:
        yield from finished


def _call(
    name: str, parcel: np.ndarray, expected: str | None, own: bool, *arguments: Any
) -> tuple[Any, str]:
    """On a worker, return the function's result, or else why it declines."""
    with _one_call:
        if name not in _opened:
            _opened.clear()
            try:
                function = pickle.loads(parcel.data)
                same = expected is None or provenance._in_memory(function)[0] == expected
                _opened[name] = function if same else "a module has changed since its import"
            except Exception as error:
                _opened[name] = f"{type(error).__name__}: {error}"
        function = _opened[name]
    with _one_call if own else nullcontext():
        return (None, function) if isinstance(function, str) else (function(*arguments), "")


def _pickled(value: Any, copied: Collection[str]) -> np.ndarray:
    """Pickle the `copied` packages by their contents. Of a large array, joblib sends one copy."""

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, item: Any) -> Any:
            if isinstance(item, ModuleType) and item.__name__.partition(".")[0] in copied:
                state = {k: v for k, v in vars(item).items() if k[:2] != "__" or k == "__file__"}
                if not str(state.get("__file__")).endswith(packages.COMPILED):
                    return ModuleType, (item.__name__,), state
            if isinstance(item, functools._lru_cache_wrapper):  # otherwise sent only by its name
                top, inner = item.__module__.partition(".")[0], item.__wrapped__
                if top in (*copied, "__main__") or "<" in inner.__qualname__:
                    return _cached, (inner, item.cache_parameters())
            return super().reducer_override(item)

    added = (set(copied) & sys.modules.keys()) - cloudpickle.list_registry_pickle_by_value()
    try:
        for top in added:
            cloudpickle.register_pickle_by_value(sys.modules[top])
        Pickler(file := io.BytesIO()).dump(value)
    finally:
        for top in added:
            cloudpickle.unregister_pickle_by_value(sys.modules[top])
    return np.frombuffer(file.getvalue(), np.uint8)


def _cached(function: Callable[..., Any], parameters: dict[str, Any]) -> Callable[..., Any]:
    return functools.lru_cache(**parameters)(function)
