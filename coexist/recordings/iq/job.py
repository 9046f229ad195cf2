"""Clean an open recording from end to end, and let its outputs appear together or not at all."""

import hashlib
import json
import os
import re
import shutil
import signal
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np

from coexist.files import output
from coexist.recordings.cleaning import clean_pieces
from coexist.recordings.iq import pcap, sigmf_output
from coexist.recordings.iq.picture import Picture
from coexist.recordings.iq.sigmf_input import DATA, META
from coexist.recordings.iq.source import Source
from coexist.recordings.iq.summary import Summary
from coexist.support.signals import signals_ignored
from coexist.support.workers import progress_bar

PNG, PCAP = ".png", ".pcap"
_SAMPLE, _INPUT_ID = np.dtype("<c8"), "coexist:input_id"
# The endings that say a file's type. Any other, as in cap.ch1 or 5.18GHz, is part of its name.
_TYPE = re.compile(
    r"(?i)(\.sigmf|(\.iq)?\.tar)?\.(sigmf(-meta|-data)?|iq\.tar|tar|t?[gxb]z2?|zip|wave?|rf64|np[yz]|mat"
    r"|[ct]sv|txt|sdriq|bin|data?|raw|iq|cfile|c[fs]?|complex(\d+[su]?)?|[cfisu]{1,2}(8|16|32|64)(_[lb]e)?)$"
)


class Outputs:
    """The paths of one run's outputs, by suffix, checked before any work is done.

    `name` is their common start, or a folder. By default they are NAME_clean in the current
    folder, since a recording's own is often read-only.
    """

    def __init__(self, source: Source, name: str | os.PathLike[str] | None, *, packets: bool):
        text = os.path.expanduser(name or ".")
        if os.path.isdir(text) or text.endswith(("/", os.sep)):
            text = _default_start(text, source.files[-1])
        text = re.sub(r"(?i)\.(sigmf(-meta|-data)?|png|pcap)$", "", text)
        self.paths = {suffix: Path(text + suffix) for suffix in (DATA, META, PNG, PCAP)}
        self._input_id = output._input_id(source.files[-1], self.paths[META].parent)
        #: A pcap of this name that the run will leave as it is.
        self.old_pcap = None
        if not packets and (old := self.paths.pop(PCAP)).exists():
            self.old_pcap = old
        for path in self.paths.values():
            output.check_target(path, *source.files)
        if len(set(map(os.path.realpath, self.paths.values()))) < len(self.paths):
            raise ValueError(f"two outputs named {text} link to one file; choose another with -o")
        needed = source.length * _SAMPLE.itemsize
        free = shutil.disk_usage(self.paths[DATA].resolve().parent).free
        if 0 < free < needed:  # some network drives report none
            raise ValueError(
                f"output {self.paths[DATA]} needs {needed / 1e6:,.0f} MB, but its disk has "
                f"{free / 1e6:,.0f} MB free; choose another place with -o"
            )

    @contextmanager
    def opened(self) -> Iterator[dict[str, IO[bytes]]]:
        """Yield the files, and give them their names once all of them are on the disk."""
        paths = self.paths.values()
        try:
            with ExitStack() as stack:
                files: dict[str, IO[bytes]] = {
                    suffix: stack.enter_context(output.replacing(path))
                    for suffix, path in self.paths.items()
                }
                yield files
                for file in files.values():
                    file.flush()
                    os.fsync(file.fileno())
                with signals_ignored(signal.SIGINT, signal.SIGTERM), output._all_or_none(paths):
                    stack.close()
        except OSError as error:
            if error.filename or not error.errno:
                raise
            # A failed write names no file.
            raise OSError(error.errno, error.strerror, str(self.paths[DATA])) from error


def _default_start(folder: str, source: Path) -> str:
    """Name the outputs without the input's type, unless another input's result has that name."""
    usual = Path(folder, f"{_TYPE.sub('', source.name)}_clean{META}")
    if _stored(usual, sigmf_output.INPUT) not in ("", json.dumps(source.name)[1:-1]):
        usual = Path(folder, f"{source.name}_clean{META}")
    return str(output._unclaimed(usual, source, _stored))


def _stored(meta: Path, field: str = _INPUT_ID) -> str:
    """Return a text field of an earlier output, as JSON spells it, or "" if there is none."""
    if not (os.path.isfile(meta) and os.access(meta, os.R_OK)):
        return ""
    with meta.open(encoding="latin-1") as file:
        found = re.search(f'"{field}": "(.*)"', file.read(2**20))
    return found[1] if found else ""


def clean_source(
    source: Source,
    standard: str | None = None,
    outputs: Outputs | None = None,
    *,
    progress: bool = False,
    remove: str = "radars",
    channel_offset: float = 0.0,
) -> tuple[Summary, Picture]:
    """Clean the recording a piece at a time, and write the outputs if there are any."""
    summary, picture = Summary(source.rate, standard), Picture(source.length, source.rate)
    digest = hashlib.sha512()
    waiting: list[np.ndarray] = []  # read, but not yet returned clean

    def pieces() -> Iterator[np.ndarray]:
        for piece in source.pieces():
            waiting.append(piece)
            yield piece

    stretches = clean_pieces(pieces(), source.rate, standard, remove, channel_offset)
    clock = pcap.capture_times(source)
    with ExitStack() as stack:
        files = stack.enter_context(outputs.opened()) if outputs else {}
        bar = stack.enter_context(progress_bar(source.length, unit="S", shown=progress))
        if PCAP in files:
            files[PCAP].write(pcap.HEADER)
        for cleaned in stretches:
            summary.add(cleaned)
            held = waiting[0] if len(waiting) == 1 else np.concatenate(waiting)
            before, waiting[:] = held[: len(cleaned.samples)], [held[len(cleaned.samples) :]]
            picture.add(before, cleaned)
            if files:
                samples = np.ascontiguousarray(cleaned.samples, _SAMPLE).data
                files[DATA].write(samples)
                digest.update(samples)
            if PCAP in files:
                for packet in cleaned.packets:
                    files[PCAP].write(pcap.record(source, packet, channel_offset, clock))
            bar.update(len(cleaned.samples))
        if outputs:
            source.metadata["global"][_INPUT_ID] = outputs._input_id
            sha512 = digest.hexdigest()
            sigmf_output.write(files[META], source, summary.pulses, sha512, channel_offset)
            picture.save(files[PNG], sigmf_output.STAMP)
    return summary, picture
