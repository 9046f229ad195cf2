"""Refine the pulses and the data against each other, which is the paper's idea."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import signal

from coexist.pulses.scene import Scene
from coexist.pulses.train import Train
from coexist.wifi import frames, preambles, standard
from coexist.wifi.frames import Frame
from coexist.wifi.rescue import rescue
from coexist.wifi.standard import SAMPLE_RATE
from coexist.wifi.synthesis import rebuild

# Rounds of decoding and fitting again. They stop as soon as one reads no further packet.
ROUNDS = 3
# Two frames that start within this many samples are one.
SAME_START = 40


class Heard(NamedTuple):
    """A frame in the recording's own samples; `rescued` if it could not be read before cleaning."""

    start: int
    length: int
    mbps: int
    data: bytes | None
    foreign: str
    rescued: bool


class JointReceiver:
    """Reads the Wi-Fi in each piece of a recording, which it resamples to 20 MS/s if need be."""

    def __init__(self, sample_rate: float) -> None:
        if sample_rate < 17e6:
            raise ValueError(
                f"Wi-Fi is 16.6 MHz wide, so sample_rate must be 17e6 or more, got {sample_rate:g}"
            )
        # What this fraction misses is far less than a station's own clock may be out by.
        fractions = (Fraction(SAMPLE_RATE / sample_rate).limit_denominator(10**n) for n in range(8))
        self.ratio = next(f for f in fractions if abs(f * sample_rate / SAMPLE_RATE - 1) < 2e-6)
        most = max(self.ratio.numerator, self.ratio.denominator)
        self._filter = signal.firwin(32 * most + 1, 0.999 / most, window=("kaiser", 7)).astype("f4")

    def _resample(self, samples: np.ndarray, ratio: Fraction) -> np.ndarray:
        if ratio == 1:
            return samples
        return signal.resample_poly(samples, *ratio.as_integer_ratio(), window=self._filter)

    def _span(self, span: slice) -> slice:
        return slice(int(span.start * self.ratio), int(span.stop * self.ratio) + 1)

    def receive(self, samples: np.ndarray, scene: Scene) -> list[Heard]:
        """Return the frames in a piece, and improve the `scene` made from it with their data."""
        raw = self._resample(np.pad(samples, scene.margin), self.ratio)
        before = frames.receive(raw)
        found = {frame.start: frame for frame in before if frame.data or frame.foreign}
        link, rebuilt, tried = np.zeros_like(raw), set[Frame](), set[Frame]()
        for _ in range(ROUNDS):
            cleaned = self._resample(scene.residual, self.ratio).copy()
            pulses = [(train, row, self._span(span)) for train, row, span in scene.pulses()]
            starts, stops = np.array([(s.start, s.stop) for *_, s in pulses]).reshape(-1, 2).T
            unread = self._unread(cleaned, before, found, starts, stops)
            for frame in unread:
                (near,) = np.nonzero((starts < frame.stop + 80) & (stops > frame.start))
                if not frames.decode(cleaned, frame) and not frame.foreign and near.size:
                    rescue(cleaned, frame, [self._terms(*pulses[i][:2]) for i in near])
                if frame.data or frame.foreign:
                    found[frame.start] = frame
            changed = dict[Train, None]()
            for frame in found.values():
                if frame.data and frame not in rebuilt:
                    rebuilt.add(frame)
                    for i in np.flatnonzero((starts < frame.stop) & (stops > frame.start)):
                        if not pulses[i][0].precise:
                            rebuild(cleaned, frame, pulses[i][2], link)
                            changed[pulses[i][0]] = None
            known = self._resample(link, 1 / self.ratio)[: len(scene.residual)] if changed else link
            for train in changed:
                scene.relearn(train, known)
            if not changed or all(frame.data or frame.foreign for frame in unread):
                break
        readable = {frame for frame in before if frame.data}
        return [
            Heard(
                round(frame.start / self.ratio) - scene.margin,
                round((frame.stop - frame.start) / self.ratio),
                frame.header[0].mbps if frame.header else 0,
                frame.data,
                frame.foreign,
                frame not in readable,
            )
            for _, frame in sorted(found.items())
        ]

    def _unread(
        self,
        cleaned: np.ndarray,
        before: list[Frame],
        found: dict[int, Frame],
        starts: np.ndarray,
        stops: np.ndarray,
    ) -> list[Frame]:
        """Return the frames that a pulse has hit and that are still unread, detected afresh."""
        fresh = frames.detect(cleaned) if len(starts) else []
        done = sorted(found.values(), key=lambda frame: frame.start)
        firsts = np.array([-SAME_START, *(frame.start - SAME_START for frame in done)])
        lasts = [0, *(frame.stop - 160 for frame in done)]
        return [
            frame
            for frame in fresh
            if frame.start > lasts[np.searchsorted(firsts, frame.start) - 1]
            and np.any((starts < frame.stop + 80) & (stops > frame.start))
        ]

    def _terms(self, train: Train, row: int) -> tuple[int, np.ndarray, np.ndarray]:
        """Return a pulse's first sample, its estimate, and the terms it is made of, at 20 MS/s."""
        first, columns = train.terms(row)
        lead = first % self.ratio.denominator
        columns = self._resample(np.pad(columns, ((lead, 0), (0, 0))), self.ratio)
        return int((first - lead) * self.ratio), columns[:, 0], columns
