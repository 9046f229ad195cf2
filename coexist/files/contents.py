"""Open a file of any supported format, and pick out the variables that describe blocks."""

import re
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from scipy import sparse

from coexist.files import limits
from coexist.files.variable import NUMBERS, TEXT, Variable
from coexist.support import checks

# Each reader, by the first bytes of its files. A v7.3 file is 512 bytes and then HDF5.
_READERS = {
    rb"PK": "npz",
    rb".{124}(\0\x01IM|\x01\0MI)": "mat_classic",
    rb"MATLAB 7\.3|.{512}\x89HDF\r\n\x1a\n": "mat_hdf5",
}
# What any other file is, by the first pattern that fits.
_OTHERS = {
    rb"\Z": "empty",
    rb"MATLAB": "truncated or damaged: its MAT-file header is incomplete",
    rb"\x93NUMPY": "one unnamed array (.npy); save named ones with numpy.savez",
    rb"Octave-1|.*# Created by Octave": "in one of Octave's own formats; write it with save -v7",
    rb"\x89HDF": "a plain HDF5 file, not a MAT-file; read its arrays with h5py and write them with "
    "numpy.savez('capture.npz', received=..., channel=..., noise_var=...)",
    rb"\x1f\x8b": "compressed with gzip; unpack it, or save it without -zip",
    rb"": "not a .npz file or a MAT-file (-v6, -v7 or -v7.3)",
}
# A message lists at most this many names, so that a saved workspace does not bury it.
_MOST_NAMES = 20
_ADVICE = {
    "a MATLAB string": "; write it in single quotes, as 'qpsk', or convert it with char()",
    "a MATLAB cell": "; join its contents into one array, as with cat(2, c{:})",
}


@contextmanager
def opened(path: Path) -> Iterator[list[Variable]]:
    """Yield the top-level variables. The format is told from the contents, never the suffix."""
    if path.exists() and not path.is_file():
        raise ValueError(f"{path} is not a regular file; name one .npz or .mat file")
    with path.open("rb") as file, ExitStack() as stack:
        if not (name := _told(head := file.read(2**10), _READERS)):
            raise ValueError(f"{path} is {_told(head, _OTHERS)}")
        reader = import_module(f"coexist.files.{name}")
        file.seek(0)
        with decoding(path):
            found = stack.enter_context(reader.variables(file))
        # `save -append` in Octave leaves the old value in the file, and `load` takes the later.
        yield list({variable.name: variable for variable in found}.values())


def _told(head: bytes, kinds: dict[bytes, str]) -> str:
    return next((kind for start, kind in kinds.items() if re.match(start, head, re.DOTALL)), "")


@contextmanager
def decoding(path: Path) -> Iterator[None]:
    """Report whatever a library raises on bad bytes, a dozen types in all, in one way."""
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except MemoryError:
        raise
    except limits.LimitError as error:
        raise ValueError(f"{path} {error}") from None
    except Exception as error:
        cause = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(f"{path} is truncated or damaged: {cause}") from error


def listing(variables: Sequence[Variable]) -> str:
    """Name some variables, with a struct's fields and the kind of any that cannot be loaded."""
    names = []
    for variable in variables[:_MOST_NAMES]:
        note = "" if variable.kind in (NUMBERS, TEXT) else f" ({variable.kind})"
        if variable.fields:
            note = f" (a struct of {', '.join(f.name for f in variable.fields[:_MOST_NAMES])})"
        names.append(variable.name + note)
    more = f" and {len(variables) - _MOST_NAMES} more" if len(variables) > _MOST_NAMES else ""
    return (", ".join(names) or "no variables") + more


def scope(path: Path, top: Sequence[Variable]) -> Sequence[Variable]:
    """Return the variables that sit beside `received`: the top level, or one struct's fields."""

    def holds_blocks(variables: Sequence[Variable]) -> bool:
        return any(variable.name.lower() == "received" for variable in variables)

    structs = [variable for variable in top if holds_blocks(variable.fields)]
    if holds_blocks([variable for variable in top if variable not in structs]):
        return top
    if len(structs) > 1:
        names = " and ".join(variable.name for variable in structs)
        raise ValueError(f"{path} has received in more than one struct, {names}; save only one")
    if structs:
        return structs[0].fields
    hint = "; for raw I/Q samples, use coexist clean"
    if any(variable.kind == "a struct array" for variable in top):
        hint = "; a struct array is not read, so join its blocks, as in received = [s.received]"
    raise ValueError(f"{path} has no variable received; found {listing(top)}{hint}")


def pick(path: Path, variables: Sequence[Variable], name: str) -> Variable | None:
    """Find a variable in any letter case, and check its kind and size without loading it."""
    matches = [variable for variable in variables if variable.name.lower() == name]
    if len(matches) > 1:
        names = " and ".join(variable.name for variable in matches)
        raise ValueError(f"{path} has both {names}; letter case is ignored, so keep only one")
    if not matches:
        return None
    (found,) = matches
    if found.kind != NUMBERS and (found.kind, name) != (TEXT, "constellation"):
        wanted = "text or numbers" if name == "constellation" else "an array of numbers"
        advice = _ADVICE.get(found.kind, "")
        raise ValueError(f"{name} must be {wanted}, but is {found.kind}{advice}")
    entries = found.nonzeros if name == "channel_matrix" and found.nonzeros else found.size
    if entries > checks.MAX_ENTRIES:
        raise ValueError(
            f"{name} has {entries} entries; the limit is {checks.MAX_ENTRIES}, "
            "so split the blocks into several files"
        )
    return found


def load(path: Path, variable: Variable) -> Any:
    """Return the values of a variable from `pick`: a dense array, or a string.

    Of a `channel_matrix` that is sparse and diagonal, only the diagonal is returned.
    """
    assert variable.load is not None
    is_phi = variable.name.lower() == "channel_matrix"  # mostly zeros, so it may rightly expand
    with decoding(path):
        counted = max(variable.nonzeros, 0 if is_phi else variable.size)
        limits.check_expansion(limits.VALUE_BYTES * counted, path.stat().st_size)
        value = variable.load()
        if sparse.issparse(value):
            value.check_format(full_check=True)  # what follows trusts the indices
            diagonal = value.diagonal()
            square = diagonal.size**2 == variable.size
            if is_phi and square and value.count_nonzero() == (diagonal != 0).sum():
                return diagonal
            if variable.size > checks.MAX_ENTRIES:
                raise limits.LimitError(
                    "has a channel_matrix that is not diagonal, and would pass the limit of "
                    f"{checks.MAX_ENTRIES} entries when made dense; use shorter blocks"
                )
            value = value.toarray()
    return value.strip() if isinstance(value, str) else value
