"""What is reported of pulses and radars, and what is remembered from piece to piece."""

from dataclasses import dataclass

import numpy as np

from coexist.pulses.sorter import Sorter
from coexist.pulses.train import Train
from coexist.pulses.waveform import power

#: The last radars heard are remembered, up to this many, with the times of their last pulses.
REMEMBERED, REMEMBERED_TIMES = 32, 256
#: The one reason for keeping a pulse that does not put it down to the link.
UNFITTED = "no waveform fits it"


@dataclass(frozen=True)
class Pulse:
    """A radar pulse that was found and subtracted.

    Attributes:
        start: Its first sample.
        length: Its samples, between the points of half amplitude.
        frequency: The middle of its sweep, in Hz from the centre of the band.
        sweep: Its last frequency less its first, in Hz; only the part within the band is seen.
        power_db: Its power, above the mean power of the cleaned recording around it.
        radar: The index of its radar in `Cleaned.radars`.
        left_db: The power left under it, above the link's while that sends. Near or below 0, the
            pulse is gone.
    """

    start: int
    length: int
    frequency: float
    sweep: float
    power_db: float
    radar: int
    left_db: float = float("nan")


@dataclass(frozen=True)
class Kept:
    """A pulse that was found and left in.

    Attributes:
        start: Its first sample.
        length: Its samples.
        frequency: The middle of its spectrum, in Hz from the centre of the band.
        power_db: Its power, above the link's while that sends.
        reason: Why it was left in, as words that can follow "because".
    """

    start: int
    length: int
    frequency: float
    power_db: float
    reason: str


@dataclass(frozen=True, eq=False)
class Radar:
    """The source of all pulses that share a waveform.

    Attributes:
        waveform: Its samples, echoes included, with unit mean power between its edges.
        intervals: The times between pulses that recur, in seconds; several if they are staggered.
    """

    waveform: np.ndarray
    intervals: tuple[float, ...]

    @property
    def interval(self) -> float | None:
        """The repetition interval in seconds: the mean of `intervals`, or None without any."""
        return float(np.mean(self.intervals)) if self.intervals else None


class Roster:
    """The radars of a recording. `known` gives each one's index and its last pulses' times."""

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate = sample_rate
        self.radars: list[Radar] = []
        self.known: dict[Train, tuple[int, np.ndarray]] = {}

    def forget(self) -> None:
        """Take any later pulse for a new radar's."""
        self.known = {}

    def kept(self, sorter: Sorter, first: int, cut: int) -> list[Kept]:
        """Report what was left in the first `cut` samples of a piece that starts at `first`."""
        found = []
        for span, reason in sorter.kept:
            start, samples = span.start - sorter.margin, sorter.residual[span]
            turn = float(np.angle(np.vdot(samples[:-1], samples[1:]))) / (2 * np.pi)
            if start < cut:
                level = sorter.above_link(span)
                found.append(
                    Kept(first + start, len(samples), turn * self.sample_rate, level, reason)
                )
        return found

    def enter(self, scene: Sorter, first: int, cut: int) -> list[Pulse]:
        """Report the pulses in the first `cut` samples of a piece that starts at sample `first`."""
        pulses, rate, margin = [], self.sample_rate, scene.margin
        link = float(power(scene.residual[margin:-margin:7]).mean()) + 1e-20
        for train in sorted(scene.trains, key=lambda train: train.copies.firsts.min(initial=2**62)):
            times, offsets, gains = train.close(margin + cut)
            if not times.size:
                continue
            number, earlier = self.known.pop(train, (len(self.radars), times[:0]))
            every = np.r_[earlier, first + times]
            self.known[train] = number, every[-REMEMBERED_TIMES:]
            waveform = train.waveform[::2][train.support] / np.sqrt(train.level)
            gaps = tuple(gap / rate for gap in intervals(every))
            self.radars[number : number + 1] = [Radar(waveform, gaps)]

            edges = train.outline.edges[[0, -1]]
            low, high = train.outline.frequency(edges).tolist()
            spans = np.ceil(times[:, None] + edges - margin).clip(0, cut).astype(int).tolist()
            centres = (((low + high) / 2 + offsets + 0.5) % 1 - 0.5).tolist()
            levels = (10 * np.log10(train.level * power(gains) / link)).tolist()
            pulses += [
                Pulse(
                    first + start,
                    stop - start,
                    centre * rate,
                    (high - low) * rate,
                    level,
                    number,
                    scene.above_link(slice(margin + start, margin + stop)),
                )
                for (start, stop), centre, level in zip(spans, centres, levels, strict=True)
            ]
        self.known = dict(list(self.known.items())[-REMEMBERED:])
        return sorted(pulses, key=lambda pulse: pulse.start)


def intervals(times: np.ndarray) -> list[float]:
    """Return the gaps between these times that recur, less those that only skip missed pulses.

    >>> intervals(np.array([0, 100, 220, 320, 440, 660, 760, 880, 1100]))
    [100.0, 120.0]
    """
    gaps = np.sort(np.diff(times))
    groups = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1 + 1e-5 * gaps[1:]) + 1)
    found: list[float] = []
    for group in groups:
        if len(group) > max(1, len(gaps) / 20):
            gap = float(group.mean())
            skips = [n * a + b for a in found for b in found for n in range(1, 9)]
            if all(abs(gap - skip) > 2 for skip in skips + found):
                found.append(gap)
    return found
