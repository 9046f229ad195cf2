"""Refine the pulses and the data against each other, which is the paper's idea."""

from fractions import Fraction
from typing import NamedTuple

import numpy as np
from scipy import signal

from coexist.pulses.sorter import Sorter
from coexist.pulses.train import Train
from coexist.recordings.wifi import frames
from coexist.recordings.wifi.frames import Frame
from coexist.recordings.wifi.rescue import Ingredients, rescue
from coexist.recordings.wifi.standard import SAMPLE_RATE
from coexist.recordings.wifi.synthesis import rebuild

# Rounds of decoding and fitting again. They stop as soon as one reads no further packet.
ROUNDS = 3
# Two frames that start within this many samples are one.
SAME_START = 40
# A plain pulse repeats like the short training, and so hides a preamble that follows this closely.
SHADOW = np.array([-16, 320])
# Each outline brings some 160 terms, so a frame under more pulses than this does without them.
MOST_OUTLINED = 3


class Heard(NamedTuple):
    """A frame in the recording's own samples; `rescued` if it could not be read before cleaning."""

    start: int
    length: int
    mbps: int
    data: bytes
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

    def receive(self, samples: np.ndarray, scene: Sorter) -> list[Heard]:
        """Return the frames in a piece, and improve the `scene` made from it with their data."""
        raw = self._resample(np.pad(samples, scene.margin), self.ratio)
        # A pulse can make a frame look like another kind, so that is judged after cleaning.
        near = self._spans(scene) + SHADOW
        before = [
            frame
            for frame in frames.receive(raw)
            if frame.data or (frame.foreign and not _hits(frame, near).size)
        ]
        found, rebuilt, link = list(before), set[Frame](), np.zeros_like(raw)
        for _ in range(ROUNDS if scene.pulses() else 0):
            cleaned, pulses = self._resample(scene.residual, self.ratio), scene.pulses()
            spans = self._spans(scene)
            unread = _unread(frames.detect(cleaned), found, spans + SHADOW)
            for frame in unread:
                on = [pulses[i] for i in _hits(frame, spans)]
                hopeless = not on or any(train.ruined(row) for train, row, _ in on)
                if not (frames.decode(cleaned, frame) or frame.foreign or hopeless):
                    rescue(
                        cleaned, frame, [self._terms(train, row, len(on)) for train, row, _ in on]
                    )
            found += [frame for frame in unread if frame.data or frame.foreign]

            changed = dict[Train, None]()
            for frame in found:
                for i in _hits(frame, spans) if frame.data and frame not in rebuilt else ():
                    if not pulses[i][0].precise:
                        rebuild(cleaned, frame, slice(*spans[i]), link)
                        rebuilt.add(frame)
                        changed[pulses[i][0]] = None
            if not changed:
                break
            known = self._resample(link, 1 / self.ratio)[: len(scene.residual)]
            for train in changed:
                scene.relearn(train, known)
            if all(frame.data or frame.foreign for frame in unread):
                break
        heard = [
            Heard(
                round(frame.start / self.ratio) - scene.margin,
                round((frame.stop - frame.start) / self.ratio),
                frame.header[0].mbps if frame.header else 0,
                frame.data or b"",
                frame.foreign,
                rescued=index >= len(before),
            )
            for index, frame in enumerate(found)
        ]
        return sorted(heard)

    def _spans(self, scene: Sorter) -> np.ndarray:
        """Return each pulse's first sample and the one after its last, at 20 MS/s."""
        spans = np.array([(span.start, span.stop) for *_, span in scene.pulses()]).reshape(-1, 2)
        return (spans * float(self.ratio)).astype(int)

    def _terms(self, train: Train, row: int, count: int) -> Ingredients:
        """Return the terms of one of the `count` pulses on a frame, at 20 MS/s."""
        sound = train.precise and train.copies.usable[row].all()
        first, columns = train.terms(row, outlined=not sound and count <= MOST_OUTLINED)
        lead = first % self.ratio.denominator
        columns = self._resample(np.pad(columns, ((lead, 0), (0, 0))), self.ratio)
        return Ingredients(int((first - lead) * self.ratio), columns)


def _hits(frame: Frame, spans: np.ndarray) -> np.ndarray:
    """Return the indices of the spans that overlap a frame."""
    return np.flatnonzero((spans[:, 0] < frame.stop) & (spans[:, 1] > frame.start))


def _unread(fresh: list[Frame], found: list[Frame], spans: np.ndarray) -> list[Frame]:
    """Return the fresh frames that a pulse has hit, and that start within no frame already read."""
    starts, stops = np.array([(frame.start, frame.stop) for frame in found]).reshape(-1, 2).T
    return [
        frame
        for frame in fresh
        if _hits(frame, spans).size
        and not np.any((starts - SAME_START < frame.start) & (frame.start < stops - SAME_START))
    ]
