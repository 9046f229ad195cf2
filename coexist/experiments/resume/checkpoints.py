"""Keep a sweep's finished trials on disk, so that a later run need not repeat them.

Format 1. The folder ``checkpoints/RUN`` holds JSON files, each written once and atomically:
``{"format": 1, "trials": [[CURVE, trial, {measurement: number}], ...]}``. RUN is a digest of the
format, the seed, the software, and the functions that draw and measure. CURVE is a digest of a
point and a method with its options. Deleting any of the files loses nothing but time, and no run
changes or deletes another's.
"""

import json
import time
import uuid
import warnings
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from coexist.experiments import fingerprint
from coexist.experiments.resume import provenance
from coexist.experiments.trial import Method, Point
from coexist.receivers.methods import METHODS
from coexist.support import software
from coexist.support.saving import atomic_file

FORMAT = 1
# Saving every second at first, then every 1% of the time spent, then every minute, loses little to
# a kill and leaves a day's run under two thousand files.
SHORTEST_WAIT, WAIT_SHARE, LONGEST_WAIT = 1.0, 0.01, 60.0

Saved = tuple[str, int, dict[str, float]]


class Checkpoints:
    """The saved trials of one run. With no `output_dir`, nothing is read or written."""

    def __init__(self, output_dir: str | Path | None, run: Any) -> None:
        self.folder = None
        self.methods: dict[int, list] = {}
        self.waiting: list[Saved] = []
        self.started = self.saved = time.monotonic()
        if output_dir is not None:
            key = provenance.signature([FORMAT, software.versions(), run])
            if software.edited_since_import():
                key = uuid.uuid4().hex
                warnings.warn(
                    "coexist was edited after it was imported, so this sweep reuses no saved "
                    "trials and cannot be resumed; restart Python",
                    RuntimeWarning,
                    stacklevel=3,
                )
            try:
                self.folder = Path(output_dir).expanduser() / "checkpoints" / key
                self.folder.mkdir(parents=True, exist_ok=True)
            except (OSError, TypeError) as error:
                raise ValueError(
                    f"output_dir must be a folder that can be written, got {output_dir!r}: {error}"
                ) from error

    def curve(self, point: Point, method: Method) -> str:
        """Return the name under which a method's trials at a point are saved."""
        if not self.folder:
            return fingerprint.digest([point, method.name, method.options])
        if id(method) not in self.methods:
            named = METHODS.get(method.method) if isinstance(method.method, str) else None
            code = provenance.signature([method.method, named])
            self.methods[id(method)] = [method.name, code, _settings(method.options)]
        return fingerprint.digest([_settings(point), self.methods[id(method)]])

    def load(self) -> Iterator[Saved]:
        """Yield the saved trials. A damaged file is passed over, and its trials are run again."""
        for path in sorted(self.folder.glob("*.json")) if self.folder else []:
            try:
                content = json.loads(path.read_bytes())
                trials = [
                    (str(curve), int(trial), {name: float(x) for name, x in measured.items()})
                    for curve, trial, measured in content["trials"]
                    if content["format"] == FORMAT
                ]
            except (ValueError, KeyError, TypeError, AttributeError):
                continue
            yield from trials

    def add(self, curve: str, trial: int, measured: dict[str, float]) -> None:
        """Note a finished trial, and save if it is time to."""
        if self.folder:
            self.waiting.append((curve, trial, measured))
            wait = min(max(SHORTEST_WAIT, WAIT_SHARE * (self.saved - self.started)), LONGEST_WAIT)
            if time.monotonic() - self.saved >= wait:
                self.save()

    def save(self) -> None:
        """Write the trials noted since the last save."""
        if self.folder and self.waiting:
            with atomic_file(self.folder / f"{uuid.uuid4().hex}.json") as file:
                file.write(json.dumps({"format": FORMAT, "trials": self.waiting}).encode())
            self.waiting, self.saved = [], time.monotonic()


def _settings(settings: Mapping[str, Any]) -> dict[str, Any]:
    """Leave numbers as they are, so that 15 and 15.0 stay one point."""
    return {
        name: value if np.isscalar(value) else [provenance.signature(value)]
        for name, value in settings.items()
    }
