"""Clean an open recording from end to end, and let its outputs appear together or not at all."""

import hashlib
import os
import re
import shutil
import signal
import sys
import threading
from collections import deque
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import IO

import numpy as np
from tqdm import tqdm

from coexist.files import output
from coexist.files.batch import SECONDS_BEFORE_PROGRESS
from coexist.recordings.cleaning import clean_pieces
from coexist.recordings.iq import pcap, sigmf_output
from coexist.recordings.iq.picture import Picture
from coexist.recordings.iq.sigmf_input import DATA, META
from coexist.recordings.iq.source import Source
from coexist.recordings.iq.summary import Summary

PNG, PCAP = ".png", ".pcap"
_SAMPLE = np.dtype("<c8")


class Outputs:
    """The paths of one run's outputs, by suffix, checked before any work is done.

    `name` is their common start, or a folder. By default they are NAME_clean in the current
    folder, since a recording's own is often read-only.
    """

    def __init__(self, source: Source, name: str | os.PathLike[str] | None, *, packets: bool):
        text = os.path.expanduser(name or ".")
        if os.path.isdir(text) or text.endswith(("/", os.sep)):
            # A suffix starts with a letter, so that 5.18GHz keeps its digits.
            stem = re.sub(r"(?i)(\.sigmf|\.tar)?\.[a-z][\w-]*$", "", source.files[-1].name)
            text = os.path.join(text, f"{stem}_clean")
        text = re.sub(r"(?i)\.(sigmf(-meta|-data)?|png|pcap)$", "", text)
        self.paths = {suffix: Path(text + suffix) for suffix in (DATA, META, PNG, PCAP)}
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
                with _uninterrupted():
                    stack.close()
        except OSError as error:
            if error.filename or not error.errno:
                raise
            # A failed write names no file.
            raise OSError(error.errno, error.strerror, str(self.paths[DATA])) from error


@contextmanager
def _uninterrupted() -> Iterator[None]:
    with ExitStack() as stack:
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                stack.callback(signal.signal, number, signal.signal(number, signal.SIG_IGN))
        yield


def clean_source(
    source: Source,
    standard: str | None = None,
    outputs: Outputs | None = None,
    *,
    progress: bool = False,
) -> tuple[Summary, Picture]:
    """Clean the recording a piece at a time, and write the outputs if there are any."""
    summary, picture = Summary(source.rate, standard), Picture(source.length, source.rate)
    digest = hashlib.sha512()
    waiting: deque[np.ndarray] = deque()  # read, but not yet returned clean

    def pieces() -> Iterator[np.ndarray]:
        for piece in source.pieces():
            waiting.append(piece)
            yield piece

    with ExitStack() as stack:
        files = stack.enter_context(outputs.opened()) if outputs else {}
        bar = stack.enter_context(_progress_bar(source.length, progress))
        if PCAP in files:
            files[PCAP].write(pcap.HEADER)
        for cleaned in clean_pieces(pieces(), source.rate, standard):
            summary.add(cleaned)
            picture.add(_take(waiting, len(cleaned.samples)), cleaned)
            if files:
                samples = np.ascontiguousarray(cleaned.samples, _SAMPLE).data
                files[DATA].write(samples)
                digest.update(samples)
            if PCAP in files:
                files[PCAP].writelines(pcap.record(source, packet) for packet in cleaned.packets)
            bar.update(len(cleaned.samples))
        if files:
            sigmf_output.write(files[META], source, summary.pulses, digest.hexdigest())
            picture.save(files[PNG], sigmf_output.STAMP)
    return summary, picture


def _take(pieces: deque[np.ndarray], count: int) -> np.ndarray:
    """Remove the first `count` samples from the queue, and return them."""
    taken = []
    while count:
        piece = pieces.popleft()
        if len(piece) > count:
            pieces.appendleft(piece[count:])
        taken.append(piece[:count])
        count -= len(taken[-1])
    return np.concatenate(taken)


def _progress_bar(total: int, shown: bool) -> tqdm:
    return tqdm(
        total=total,
        unit="S",
        unit_scale=True,
        delay=SECONDS_BEFORE_PROGRESS,
        mininterval=0.2 if sys.stderr.isatty() else 2.0,
        disable=not shown,
    )
