"""Refine the pulses and the data against each other, which is the paper's idea."""

import math
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from coexist.pulses.sorter import Sorter
from coexist.pulses.train import Train
from coexist.recordings.wifi import channel, frames
from coexist.recordings.wifi.frames import Frame
from coexist.recordings.wifi.rescue import Ingredients, rescue
from coexist.recordings.wifi.salvage import Salvage, outside
from coexist.recordings.wifi.synthesis import rebuild

ROUNDS = 3  # of decoding and fitting again; they stop as soon as one reads no further packet
# A plain pulse repeats like the short training, and so hides a preamble that follows this closely.
SHADOW = np.array([-16, 320])
MOST_OUTLINED = 3  # pulses on a frame; with more it does without outlines, of 160 terms each


class Heard(NamedTuple):
    """A frame in the recording's own samples; `rescued` if it could not be read before cleaning.

    With no `data`, it is `foreign` or lost. Within `mended`, something besides the pulses was taken
    out, and under the frame that had `removed_db` more power than the frame.
    """

    start: int
    length: int
    mbps: float
    data: bytes
    foreign: str
    rescued: bool
    mended: tuple[int, ...] = ()
    removed_db: float | None = None


class JointReceiver:
    """Reads the Wi-Fi in each piece of a recording, in the channel `offset` Hz from its centre.

    Attributes:
        advice: Why no packet has been read so far, if the last piece shows that.
    """

    def __init__(self, sample_rate: float, offset: float = 0.0) -> None:
        self._where, self._channels = (sample_rate, offset), channel.fitting(sample_rate, offset)
        self.advice, self._settled = "", False

    @property
    def ratio(self) -> Fraction:
        """The channel's samples for each of the recording's."""
        return self._channels[0].ratio

    def receive(self, samples: np.ndarray, scene: Sorter) -> list[Heard]:
        """Return the frames in a piece, and improve the `scene` made from it with their data."""
        heard = self._receive(samples, scene)
        if not self._settled and not any(frame.data or frame.foreign for frame in heard):
            used = (other for other in self._channels[1:] if other.is_used(scene.residual))
            if narrower := next(used, None):
                self._channels.sort(key=lambda other: other is not narrower)
                heard = self._receive(samples, scene)
        self._settled |= any(frame.data for frame in heard)
        self.advice = "" if self._settled else channel.advice(scene.residual, *self._where)
        return heard

    def _receive(self, samples: np.ndarray, scene: Sorter) -> list[Heard]:
        band = self._channels[0]
        raw = band.tuned(np.pad(samples, scene.margin))
        seen = frames.receive(raw)
        # A pulse can make a frame look like another kind, so that is judged after cleaning.
        near = self._spans(scene) + SHADOW
        before = dict.fromkeys(f for f in seen if f.data or (f.foreign and not _hits(f, near).size))
        found, unread = self._refine(scene, list(before))

        pulses, spans = scene.pulses(), self._spans(scene)
        rest = Salvage(raw, band.tuned(scene.residual) if pulses else raw, found)
        # A pulse can also pass for a preamble, but hardly for a header as well.
        for frame in rest.unread(unread + [f for f in seen if f.header or not _hits(f, near).size]):
            on = [pulses[i] for i in _hits(frame, spans)]
            if not any(train.ruined(row) for train, row, _ in on):
                rest.read(frame, [self._terms(train, row, len(on)) for train, row, _ in on])
        changed = np.vstack([spans, *rest.mends.values()]) + SHADOW
        rest.confirm([f for f in found if f.data and _hits(f, changed).size], before)
        if rest.mends:
            scene.residual -= band.untuned(rest.removed)[: len(scene.residual)]

        def recorded(time: int) -> int:
            return round(time / self.ratio) - scene.margin

        return [
            Heard(
                recorded(frame.start),
                recorded(frame.stop) - recorded(frame.start),
                band.mbps(frame.header[0].mbps if frame.header else 0),
                frame.data or b"",
                frame.foreign,
                frame not in before and (frame in rest.mends or _hits(frame, near).size > 0),
                tuple(map(recorded, rest.mends.get(frame, ()))),
                rest.removed_db(frame),
            )
            for frame in sorted(rest.found + rest.lost(), key=lambda frame: frame.start)
        ]

    def _refine(self, scene: Sorter, found: list[Frame]) -> tuple[list[Frame], list[Frame]]:
        """Read frames and fit their pulses again, in turn. Return those found and those unread."""
        band, rebuilt, unread = self._channels[0], set[Frame](), list[Frame]()
        link = np.zeros(math.ceil(len(scene.residual) * self.ratio), np.complex64)
        for _ in range(ROUNDS if scene.pulses() else 0):
            cleaned, pulses = band.tuned(scene.residual), scene.pulses()
            spans = self._spans(scene)
            unread = outside(frames.detect(cleaned), found)
            unread = [frame for frame in unread if _hits(frame, spans + SHADOW).size]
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
            known = band.untuned(link)[: len(scene.residual)]
            for train in changed:
                scene.relearn(train, known)
            if all(frame.data or frame.foreign for frame in unread):
                break
        return found, unread

    def _spans(self, scene: Sorter) -> np.ndarray:
        """Return each pulse's first sample and the one after its last, at 20 MS/s."""
        spans = np.array([(span.start, span.stop) for *_, span in scene.pulses()]).reshape(-1, 2)
        return (spans * float(self.ratio)).astype(int)

    def _terms(self, train: Train, row: int, count: int) -> Ingredients:
        """Return the terms of one of the `count` pulses on a frame, at 20 MS/s."""
        sound = train.precise and train.copies.usable[row].all()
        first, columns = train.terms(row, outlined=not sound and count <= MOST_OUTLINED)
        lead = first % self.ratio.denominator
        columns = self._channels[0].tuned(np.pad(columns, ((lead, 0), (0, 0))), first - lead)
        return Ingredients(int((first - lead) * self.ratio), columns)


def _hits(frame: Frame, spans: np.ndarray) -> np.ndarray:
    """Return the indices of the spans that overlap a frame."""
    return np.flatnonzero((spans[:, 0] < frame.stop) & (spans[:, 1] > frame.start))
