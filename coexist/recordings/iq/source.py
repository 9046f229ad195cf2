"""What the reader of each kind of recording returns."""

from bisect import bisect_right
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from datetime import UTC, datetime
from pathlib import Path
from typing import Any

import numpy as np

#: Samples read at a time: 8 MB as complex64, and 52 ms of a 20 MS/s recording.
PIECE = 2**20
# Pieces are single precision, which holds 1e-38 to 3e38. This leaves room for weaker samples.
_LARGEST = 1e30
# Seconds from 1970 to 1990 and to 2106, the last year of a pcap. An unset clock counts from 0.
_EARLIEST, _LATEST = 631152000, 2**32


def capture(frequency: float = 0, time: float = 0, start: int = 0) -> dict[str, Any]:
    """Return SigMF's capture for a frequency and seconds since 1970, leaving out what is unset."""
    fields: dict[str, Any] = {"core:sample_start": start}
    if 0 < frequency <= 1e12:
        fields["core:frequency"] = frequency
    if _EARLIEST < time < _LATEST:
        fields["core:datetime"] = datetime.fromtimestamp(time, UTC).isoformat()[:-6] + "Z"
    return fields


def utc(*parts: int) -> float:
    """Return the seconds since 1970 of a year, month, day and so on, or 0 if they are no date."""
    try:
        return datetime(*parts, tzinfo=UTC).timestamp()  # type: ignore[arg-type, misc]
    except ValueError:
        return 0


def only_rises(values: np.ndarray) -> bool:
    """Tell a column of times or indices, which may be rounded, from I or Q."""
    steps = np.diff(values.astype(float))
    return bool((steps >= 0).all() and np.count_nonzero(steps) > 5)


def _no_metadata() -> dict[str, Any]:
    return {"global": {}, "captures": [capture()], "annotations": []}


@dataclass
class Source:
    """An open recording. Its samples stay in the file until `pieces` reads them."""

    files: tuple[Path, ...]  # all that it is read from, the one with the samples first
    kind: str  # words for the summary, such as "SigMF, ci16_le"
    length: int  # in samples
    read: Callable[[], Iterator[np.ndarray]]  # yields them as stored, but integers scaled to +-1
    rate: float = 0.0  # samples a second, or 0 while it is unknown
    metadata: dict[str, Any] = field(default_factory=_no_metadata)  # SigMF's, with a capture
    first_index: int = 0  # the index that the metadata gives to the first sample
    doubt: str = ""  # a sentence, if the bytes look like another format than the stated one
    notes: list[str] = field(default_factory=list)  # further lines on how the file was understood
    swap_iq: bool = False  # whether `pieces` exchanges I and Q
    gain: int = 1  # what `pieces` multiplies by, where the integers do not fill their type

    def pieces(self) -> Iterator[np.ndarray]:
        """Yield all the samples in order, as finite complex64 values."""
        path, done, peaks = self.files[0], 0, np.zeros(2)
        hint = f". {self.doubt}" if self.doubt else ""
        for piece in self.read():
            peak = [np.abs(part).max() for part in (piece.real, piece.imag)]
            if not np.isfinite(peak).all():
                where = done + int(np.argmin(np.isfinite(piece)))
                raise ValueError(f"{path} has NaN or infinity at sample {where}{hint}")
            peaks = np.maximum(peaks, peak)
            if peaks.max() > _LARGEST:
                break
            if self.swap_iq:
                piece = 1j * piece.conj()
            done += len(piece)
            yield (piece if self.gain == 1 else piece * self.gain).astype(np.complex64, copy=False)
        if peaks.any() and not 1 / _LARGEST <= peaks.max() <= _LARGEST:
            raise ValueError(
                f"{path} has samples as large as {peaks.max():.0e}, outside {1 / _LARGEST:.0e} to "
                f"{_LARGEST:.0e}{hint or '; change their units'}"
            )
        if peaks.any() and not peaks.all():
            raise ValueError(
                f"{path} is real-valued: every sample's {'Q' if peaks[0] else 'I'} is zero, "
                f"and both I and Q are needed{hint}"
            )

    def capture(self, sample: int) -> dict[str, Any]:
        """Return the metadata of the capture that holds a sample, counted from the file's start."""
        return self.metadata["captures"][self.capture_index(sample)]

    def capture_index(self, sample: int) -> int:
        """Return that capture's place among the captures."""
        captures = self.metadata["captures"]
        at = bisect_right(captures, self.first_index + sample, key=lambda c: c["core:sample_start"])
        return max(at - 1, 0)
