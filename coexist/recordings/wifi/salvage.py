"""Read a frame under interference that no pulse accounts for, and mend its samples.

Any removal may be tried here, since only one that makes the checksum hold is kept.
"""

from bisect import bisect
from collections.abc import Container, Iterator, Sequence
from dataclasses import replace
from itertools import product

import numpy as np
from scipy import ndimage

from coexist.pulses.waveform import local_power, power
from coexist.recordings.wifi import carriers, frames, standard
from coexist.recordings.wifi.carriers import EDGE, Carrier
from coexist.recordings.wifi.frames import SAME_START, Frame
from coexist.recordings.wifi.rescue import STRETCH, Ingredients, rescue
from coexist.recordings.wifi.standard import DATA, FIRST_DATA_ROW
from coexist.recordings.wifi.synthesis import rebuild

OPENING = 640  # samples that hold the preamble and the header, with room for a wrong start
MARGIN = 320  # samples on each side of a frame in which interference could hide its preamble
NOISY = 3.0  # times a clear symbol's miss, which noise alone does not reach, makes one suspect
THRESHOLDS = (4, 8, 24)  # times the link's density, above which cells are zeroed; each is tried
AUDIBLE = 10.0  # times the noise: under a known packet, one cell in 20,000 has that by chance
MOST_TERMS = 800  # in a stretch of a frame; with more, a fit takes seconds and read none in trials


class Salvage:
    """A channel as recorded, the same with its pulses subtracted, and the frames `found` so far.

    Attributes:
        removed: What is to be taken out of the cleaned samples as well.
        mends: For each frame that vouches for some of that, its first sample and its end.
    """

    def __init__(self, raw: np.ndarray, cleaned: np.ndarray, found: list[Frame]) -> None:
        self._raw, self._cleaned, self._unread = raw, cleaned, list[Frame]()
        self.found = sorted(found, key=_start)
        self.removed, self.mends = np.zeros_like(raw), dict[Frame, tuple[int, int]]()

    def unread(self, seen: list[Frame]) -> list[Frame]:
        """Return the frames still to be read: those `seen`, and those that interference hides."""
        edges = np.r_[0, [t for f in self.found for t in (f.start, f.stop)], len(self._raw)]
        gaps = [(a, b) for a, b in edges.astype(int).reshape(-1, 2) if b - a > OPENING // 2]
        changed = [(a, b) for a, b in gaps if np.any(self._raw[a:b] != self._cleaned[a:b])]
        # Interference can pass for a preamble, but hardly for a header as well.
        hidden = _hidden(self._cleaned, gaps) + [f for f in _hidden(self._raw, changed) if f.header]
        for frame in sorted(outside(hidden + seen, self.found), key=_start):
            if not self._unread or frame.start - self._unread[-1].start > SAME_START:
                self._unread.append(frame)
            elif frame.header and not self._unread[-1].header:
                self._unread[-1] = frame
        return list(self._unread)

    def read(self, frame: Frame, pulses: Sequence[Ingredients]) -> None:
        """Try to read a frame with its `pulses` subtracted, and then as it was recorded."""
        place = bisect(self.found, frame.start, key=_start)
        last = self.found[place - 1].stop if place else 0
        if frame.start < last - SAME_START:
            return
        first = max(frame.start - MARGIN, min(last, frame.start), 0)
        end = self.found[place].start + SAME_START // 2 if place < len(self.found) else None
        moved = [pulse._replace(first=pulse.first - first) for pulse in pulses]
        for samples, known in [(self._cleaned, moved), (self._raw, [])][: 1 + bool(pulses)]:
            local = replace(frame, start=frame.start - first, foreign="")
            local, left = _attempt(samples[first:end], local, known)
            if local.data or local.foreign:
                self.found.insert(place, read := replace(local, start=local.start + first))
                if local.data and not np.array_equal(left, self._cleaned[first:][: len(left)]):
                    self._keep(read, first, _mended(left, local))
                return
            frame.header = local.header if samples is self._cleaned else frame.header

    def confirm(self, hit: list[Frame], before: Container[Frame]) -> None:
        """Mend the packets that an ordinary receiver cannot read from the cleaned samples.

        If even that fails, one that it read `before` is put back as it was recorded.
        """
        for last_resort in (False, True):
            spans = [(max(frame.start - MARGIN, 0), frame.stop + SAME_START) for frame in hit]
            air, times = _gathered(self._cleaned, spans)
            read = [f for f in frames.receive(air - self.removed[times]) if f.data]
            starts = times[[max(frame.start, 0) for frame in read]]
            hit = [f for f in hit if not np.any(np.abs(starts - f.start) < SAME_START)]
            for frame in hit:
                span = slice(max(frame.start - MARGIN * last_resort, 0), frame.stop)
                if not last_resort:
                    local = replace(frame, start=frame.start - span.start)
                    self._keep(frame, span.start, _mended(self._cleaned[span], local))
                elif frame in before:
                    self._keep(frame, span.start, self._raw[span])

    def lost(self) -> list[Frame]:
        """Return the frames that stay unread. One with no header, within another, is no frame."""
        unread = outside(self._unread, self.found)
        legible = [replace(frame, foreign="") for frame in unread if frame.header]
        return legible + outside([frame for frame in unread if not frame.header], legible)

    def removed_db(self, frame: Frame) -> float | None:
        """Return the power of what was taken from under a frame, above what remains."""
        if frame not in self.mends:
            return None
        span = slice(max(frame.start, 0), frame.stop)
        removed, cleaned = self.removed[span], self._cleaned[span]
        return float(10 * np.log10(power(removed).sum() / power(cleaned - removed).sum() + 1e-10))

    def _keep(self, frame: Frame, first: int, samples: np.ndarray) -> None:
        span = slice(first, first + len(samples))
        self.removed[span], self.mends[frame] = self._cleaned[span] - samples, (first, span.stop)


def outside(fresh: list[Frame], found: list[Frame]) -> list[Frame]:
    """Return the fresh frames that start within none of those found."""
    spans = np.array(sorted([(-np.inf, -np.inf)] + [(f.start, f.stop) for f in found])) - SAME_START
    reached = np.maximum.accumulate(spans[:, 1])
    return [f for f in fresh if f.start >= reached[np.searchsorted(spans[:, 0], f.start) - 1]]


def _start(frame: Frame) -> int:
    return frame.start


def _hidden(samples: np.ndarray, spans: list[tuple[int, int]]) -> list[Frame]:
    """Return the frames that are seen within these spans once their loudest cells are zeroed."""
    air, times = _gathered(samples, spans)
    found = frames.detect(carriers.notched(air))
    return [replace(frame, start=int(times[max(frame.start, 0)])) for frame in found]


def _gathered(samples: np.ndarray, spans: list[tuple[int, int]]) -> tuple[np.ndarray, np.ndarray]:
    """Return the samples within any of the spans, end to end, and where each came from."""
    wanted = np.zeros(len(samples), bool)
    for first, stop in spans:
        wanted[first:stop] = True
    return samples[wanted], np.flatnonzero(wanted)


def _attempt(
    samples: np.ndarray, frame: Frame, pulses: Sequence[Ingredients]
) -> tuple[Frame, np.ndarray]:
    """Subtract carriers, refine them with the data, and failing that zero cells of a spectrogram.

    Returns the frame, read if that could be done, and the samples from which it was read.
    """
    opening = samples[: frame.start + OPENING]
    level = carriers.density(opening[max(frame.start, 0) :])
    left, found = carriers.find(opening, level)
    frame, hit = _again(left, frame), bool(pulses)
    if found and not frame.header and not frame.foreign:
        _refine(left, frame, [*pulses, *_ingredients(found, len(left))])
    if frame.header and not frame.foreign and frame.stop <= len(samples):
        level = carriers.density(samples[max(frame.start, 0) : frame.stop])
        left, found = carriers.find(samples[: frame.stop + MARGIN], level)
        if not (frames.decode(left, frame) or frame.foreign):
            left, fainter = carriers.find(left, level, suspect := _suspect(left, frame))
            found, hit = found + fainter, hit or bool(suspect.any())
        if found and not (frame.data or frame.foreign):
            _refine(left, frame, [*pulses, *_ingredients(found, len(left))])
    if frame.data or frame.foreign or not (found or hit):
        return frame, left
    for width, threshold in product(carriers.WIDTHS, THRESHOLDS):
        other = _again(carriers.zeroed(opening, width, threshold * level), replace(frame))
        left = carriers.zeroed(samples[: other.stop + MARGIN], width, threshold * level)
        if frames.decode(left, other):
            return other, left
    return frame, left


def _refine(samples: np.ndarray, frame: Frame, parts: Sequence[Ingredients]) -> None:
    if sum(part.columns.shape[1] for part in parts) <= MOST_TERMS * (1 + frame.rows // STRETCH):
        rescue(samples, frame, parts)


def _suspect(samples: np.ndarray, frame: Frame) -> np.ndarray:
    """Return which samples belong to symbols that miss the constellation more than others do."""
    assert frame.header is not None
    cells = frame.cells(samples)
    gains = frames.track(cells, standard.known(frame.rows))
    points = gains[FIRST_DATA_ROW:, DATA, None] * frame.header[0].points
    missed = power(cells[FIRST_DATA_ROW:, DATA, None] - points).min(axis=2).mean(axis=1)
    suspect = (missed > NOISY * np.quantile(missed, 0.25)).repeat(standard.SYMBOL)
    return np.pad(suspect, (frame.stop - len(suspect), len(samples) - frame.stop))


def _again(samples: np.ndarray, frame: Frame) -> Frame:
    """Return the frame as it is detected in cleaner samples, if it is."""
    for other in frames.detect(np.pad(samples[: frame.start + OPENING], frames.ROOM)):
        other.start -= frames.ROOM
        if abs(other.start - frame.start) < 2 * SAME_START:
            return other
    return frame


def _ingredients(found: list[Carrier], count: int) -> Iterator[Ingredients]:
    """Yield what can correct carriers in `count` samples: envelopes, steps, and single samples."""
    loose, steps = np.zeros(count, bool), (EDGE[:, None] < EDGE[1:]) ^ (EDGE[:, None] < 0)
    for carrier in found:
        span = carrier.span
        yield Ingredients(span.start, np.c_[carrier.fitted, carrier.terms(carrier.order + 3)])
        for times in (span.start + EDGE, span.stop + EDGE):
            if times[0] >= 0 and times[-1] < count:
                loose[times] = True
                if len(carrier.fitted) >= len(EDGE):
                    yield Ingredients(times[0], np.c_[0 * EDGE, carrier.at(times)[:, None] * steps])
    for (run,) in ndimage.find_objects(ndimage.label(loose)[0]):
        yield Ingredients(run.start, np.eye(run.stop - run.start, run.stop - run.start + 1, 1))


def _mended(samples: np.ndarray, frame: Frame) -> np.ndarray:
    """Return the samples less whatever stands above the noise under a frame that has been read."""
    span, link = slice(max(frame.start, 0), frame.stop), np.zeros_like(samples)
    rebuild(samples, frame, span, link)
    rest = (samples - link)[span]
    noise = min(carriers.density(rest), float(np.quantile(local_power(rest), 0.25)))
    result = samples.copy()
    result[span] = link[span] + carriers.zeroed(rest, carriers.WIDTHS[1], AUDIBLE * noise)
    return result
