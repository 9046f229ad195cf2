"""Gather the receptions of many blocks into plain arrays, and write them safely."""

import hashlib
import os
import shutil
import uuid
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from scipy.io import savemat

from coexist.files import contents
from coexist.files.batch import Outcome
from coexist.files.blocks import BlockFile
from coexist.model import constellations
from coexist.model.reception import Reception
from coexist.support.saving import atomic_file, remove_abandoned
from coexist.support.software import __version__

#: Rises when a variable of the output changes its name, shape or meaning.
FORMAT_VERSION = 1
SUFFIXES = (".npz", ".mat")
#: MATLAB reads no larger variable from a classic MAT-file.
MAX_MAT_BYTES = 2**31

# Each `Reception` attribute that is written, and what fills its place where a block has no value.
_FILLERS: dict[str, Any] = {"bits": np.uint8(0), "llr": 0.0, "coefficients": 0j, "iterations": 0}
_FILLERS |= dict.fromkeys(["symbols", "interference"], complex(np.nan))
_FILLERS |= dict.fromkeys(["delays", "excess_db"], np.nan)
_FILLERS |= dict.fromkeys(["erased", "converged", "alarm"], False)


def tabulate(
    recording: BlockFile, outcomes: Sequence[Outcome], method: str, recipe: str = ""
) -> dict[str, Any]:
    """Return the output's variables. Those that differ by block have the blocks on the first axis.

    `delays` and `coefficients` have room for the most radars in any block. `n_radars` says how
    many are real; the rest have a delay of NaN and zero coefficients.
    """
    good = {i: outcome for i, outcome in enumerate(outcomes) if isinstance(outcome, Reception)}
    table: dict[str, Any] = {}
    for name, filler in _FILLERS.items():
        values = {index: getattr(reception, name) for index, reception in good.items()}
        values = {index: value for index, value in values.items() if value is not None}
        if values:
            room = max(map(np.shape, values.values()))
            table[name] = np.full((len(outcomes), *room), filler)
            for index, value in values.items():
                table[name][index, ...][tuple(map(slice, np.shape(value)))] = value
    table["offsets"] = np.zeros_like(table["delays"])
    for index, reception in good.items():
        if reception.offsets is not None:
            table["offsets"][index, : len(reception.offsets)] = reception.offsets
    table["n_radars"] = np.isfinite(table["delays"]).sum(axis=1)
    table["failed"] = np.array([isinstance(outcome, str) for outcome in outcomes])
    table["model"] = np.array([good[i].method if i in good else "" for i in range(len(outcomes))])
    return table | {
        "subcarriers": recording.blocks[0].subcarriers,
        "constellation": recording.blocks[0].constellation,
        "method": method,
        "recipe": recipe,
        "format_version": FORMAT_VERSION,
        "coexist_version": __version__,
    }


def default_name(source: Path) -> Path:
    """Name the output in the current folder, since the input's own is often read-only.

    >>> print(default_name(Path("data/capture.mat")))
    capture_clean.mat
    """
    return Path(f"{source.stem}_clean{'.mat' if source.suffix.lower() == '.mat' else '.npz'}")


def _input_id(source: Path, folder: Path) -> str:
    """Digest the way from an output's folder to its input. The path itself may be private."""
    way = os.path.join(os.path.realpath(source.parent), source.name)
    with suppress(ValueError):  # there is none between two drives
        way = os.path.relpath(way, os.path.realpath(folder))
    return hashlib.sha256(os.fsencode(way)).hexdigest()[:8]


def _unclaimed(usual: Path, source: Path, stored_id: Callable[[Path], str]) -> Path:
    """Return the usual name, or a longer one if another input's result has it."""
    own = _input_id(source, usual.parent)
    starts = ("", f"{Path(os.path.abspath(source)).parent.name}_", f"{own}_")
    names = [usual.with_name(start + usual.name) for start in starts]
    return next((name for name in names if stored_id(name) in ("", own)), names[-1])


def _stored_id(path: Path) -> str:
    with suppress(OSError, ValueError), contents.opened(path) as found:
        return "".join(str(contents.load(path, v)) for v in found if v.name == "input_id")
    return ""


def destination(source: Path, output: Path | None) -> Path:
    """Return where to write, having checked that it can be done and would not harm `source`."""
    output = output.expanduser() if output else _unclaimed(default_name(source), source, _stored_id)
    check_target(output, source)
    if output.suffix.lower() not in SUFFIXES:
        raise ValueError(f"output must end in .npz or .mat, got {output}")
    return output


def check_target(output: Path, *sources: Path) -> None:
    """Refuse an output that cannot be written, or that is one of `sources` under any name."""
    target = Path(os.path.realpath(output))
    if target.exists() and any(s.exists() and target.samefile(s) for s in sources):
        raise ValueError(f"output {output} is the input file; choose another name with -o")
    if target.exists() and not (target.is_file() and os.access(target, os.W_OK)):
        fault = "read-only" if target.is_file() else "not a regular file"
        raise ValueError(f"output {output} is {fault}; choose another name with -o")
    if not target.parent.is_dir():
        raise ValueError(f"output {output} cannot be written: there is no folder {target.parent}")
    try:  # only trying tells the truth on network drives and read-only mounts
        # On Windows, `tempfile` would take a refusal for a name in use, and try two billion more.
        (trial := _spare_name(target)).touch()
        trial.unlink(missing_ok=True)
        with suppress(FileNotFoundError, FileExistsError):
            os.rename(target, target)  # which Windows refuses while a program has the file open
    except OSError as error:
        raise ValueError(
            f"output {output} cannot be written ({error.strerror}); choose another place with -o"
        ) from error
    remove_abandoned(target.parent)  # now, since they may be what fills the disk


def _spare_name(beside: Path) -> Path:
    return beside.with_name(f".{uuid.uuid4().hex}.partial")  # as `remove_abandoned` knows them


@contextmanager
def _all_or_none(paths: Iterable[Path]) -> Iterator[None]:
    """Set old outputs aside while new ones take their names, and put them back if that fails."""
    aside: dict[Path, Path] = {}
    try:
        for target in (Path(os.path.realpath(path)) for path in paths):
            spare = _spare_name(target)
            aside[target] = target.replace(spare) if target.exists() else spare
        yield
    except BaseException:
        for target, spare in aside.items():
            spare.replace(target) if spare.exists() else target.unlink(missing_ok=True)
        raise
    for spare in aside.values():
        spare.unlink(missing_ok=True)


def check_room(path: Path, recording: BlockFile) -> None:
    """Refuse, before the work, a MAT-file too small for the log-likelihood ratios."""
    block = recording.blocks[0]
    bits = block.channel.shape[-1] * constellations.labels(block.constellation).shape[1]
    if path.suffix.lower() == ".mat" and 8 * bits * len(recording.blocks) >= MAX_MAT_BYTES:
        raise ValueError(f"output {path} could pass the 2 GiB limit of a MAT-file; write a .npz")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """Open an `atomic_file` that follows a link, and keeps the permissions of what it replaces."""
    target = Path(os.path.realpath(path))
    with atomic_file(target) as file:
        if target.exists():
            shutil.copymode(target, file.name)
        yield file


def save(path: Path, table: Mapping[str, Any]) -> None:
    """Write a .npz or .mat file, so that `path` holds either all of it or what it held before."""
    with replacing(path) as file:
        if path.suffix.lower() == ".mat":
            savemat(file, {n: _for_matlab(n, v) for n, v in table.items()}, oned_as="column")
        else:
            np.savez(file, **table)


def _for_matlab(name: str, value: Any) -> Any:
    """Write bits as logicals and counts as doubles: MATLAB's integers round and saturate."""
    array = np.asarray(value)
    return array.astype(bool if name == "bits" else float) if array.dtype.kind in "iu" else value
