"""What is reported of pulses and radars, and what is remembered from piece to piece."""

import cmath
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count

import numpy as np

from coexist.pulses._piece import SHORTEST_CELL
from coexist.pulses.link import CLEAR
from coexist.pulses.link import UNFITTED as UNFITTED
from coexist.pulses.search import SIGNIFICANT
from coexist.pulses.shape import LATEST_ECHO
from coexist.pulses.sorter import Sorter, recurring
from coexist.pulses.train import Train
from coexist.pulses.waveform import SILENT, TINY, power

MOST_RADARS = 32  # that are remembered from piece to piece, since each is tried on every burst
MOST_TIMES = 256  # of a radar's last pulses that are remembered, which bounds the memory
_KIND_SPREAD = 0.15  # the share by which echoes change the length or the sweep of a long pulse
_KIND_SAMPLES = 24  # the same for the length of a short one
_KIND_CYCLES = 4  # and for its sweep, in cycles over the pulse
_WIDTH = 32  # samples over which the link's power is measured: less than any packet has
_MOST_PLACES = 2**12  # where it is measured in a piece, which bounds the time
_LEAST_BUSY = 0.02  # the share of the time for which a link must send, to be told from spikes
_CLOCK_ERROR = 1e-5  # the share by which a crystal makes one interval differ from itself
_SURE_DB = 10.0  # above the link, a long pulse's envelope is steady enough to be found
_BRIEF_SECONDS = 3e-6  # a brief pulse must also be significant; `weakest_db` is for this length
_JITTER = 4  # samples by which echoes move the start of a pulse
_RAREST_INTERVAL = 0.05  # the share of all intervals; a rarer one comes from false or lost pulses
_MOST_SKIPPED = 8  # pulses in a row that may be missed, so that intervals add up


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
    """The source of all pulses that share a waveform, whatever their carriers and echoes.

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
    """The radars of a recording.

    Attributes:
        known: The last trains heard, each with the index of its radar. A radar has several if its
            pulses differ too much to be fitted as one.
        weakest_db: A radar of the last piece with no pulse this far above the link may be missed.
    """

    def __init__(self, sample_rate: float) -> None:
        self.sample_rate, self.weakest_db = sample_rate, float("nan")
        self.radars: list[Radar] = []
        self.known: dict[Train, int] = {}
        self._times: dict[int, np.ndarray] = {}  # of each known radar's last pulses
        self._link = TINY

    def forget(self) -> None:
        """Take any later pulse for a new radar's."""
        self.known, self._times = {}, {}

    def enter(self, scene: Sorter, first: int, cut: int) -> list[Pulse]:
        """Report the pulses in the first `cut` samples of a piece that starts at sample `first`."""
        mean, self._link = _levels(scene)
        length = max(_BRIEF_SECONDS * self.sample_rate, SHORTEST_CELL)
        self.weakest_db = max(_SURE_DB, float(_decibels(np.exp(SIGNIFICANT / length))))
        closed = {train: train.close(scene.margin + cut) for train in scene.trains}
        starts = {train: first + closed[train][0] + train.outline.edges[0] for train in closed}
        heard = _without_remains({train: times for train, times in starts.items() if times.size})
        pulses = list[Pulse]()
        for number, trains in self._group(heard).items():
            main = max(trains, key=lambda train: len(heard[train]))
            every = np.sort(np.r_[self._times.get(number, []), *(heard[train] for train in trains)])
            self._times[number] = every[-MOST_TIMES:]
            waveform = main.waveform[::2][main.support] / np.sqrt(main.level)
            gaps = tuple(gap / self.sample_rate for gap in intervals(every))
            self.radars[number : number + 1] = [Radar(waveform, gaps)]
            for train in trains:
                self.known.pop(train, None)
                self.known[train] = number
                pulses += self._pulses(scene, train, closed[train], first, cut, mean)
        self.known = dict(list(self.known.items())[-MOST_RADARS:])
        self._times = {number: self._times[number] for number in self.known.values()}
        return sorted(pulses, key=lambda pulse: pulse.start)

    def kept(self, sorter: Sorter, first: int, cut: int) -> list[Kept]:
        """Report what was left in the piece that was last entered."""
        found = []
        for span, reason in sorter.kept:
            start, samples = span.start - sorter.margin, sorter.residual[span]
            turn = cmath.phase(np.vdot(samples[:-1], samples[1:])) / (2 * np.pi)
            level = float(_decibels(np.vdot(samples, samples).real / len(samples) / self._link))
            if start < cut:
                start, stop = first + max(start, 0), first + min(span.stop - sorter.margin, cut)
                found.append(Kept(start, stop - start, turn * self.sample_rate, level, reason))
        return found

    def _group(self, heard: dict[Train, np.ndarray]) -> dict[int, list[Train]]:
        """Give each train the index of its radar; new radars get theirs in order of arrival.

        A train joins a radar with pulses of its kind, unless that makes the timing less regular.
        """
        numbers = dict(self.known)
        kinds = {number: _kind(train) for train, number in numbers.items()}
        times = dict(self._times)
        for train in sorted(heard, key=lambda train: (train not in numbers, -len(heard[train]))):
            own, kind = heard[train], _kind(train)
            fitting = (n for n in kinds if _alike(kinds[n], kind) and _in_step(times[n], own))
            if train not in numbers:
                numbers[train] = next(fitting, -1 - len(kinds))
            kinds.setdefault(numbers[train], kind)
            times[numbers[train]] = np.r_[times.get(numbers[train], []), own]
        groups: dict[int, list[Train]] = {}
        for train in sorted(heard, key=lambda train: heard[train][0]):
            groups.setdefault(numbers[train], []).append(train)
        fresh = count(len(self.radars))
        return {next(fresh) if number < 0 else number: trains for number, trains in groups.items()}

    def _pulses(
        self,
        sorter: Sorter,
        train: Train,
        copies: tuple[np.ndarray, ...],
        first: int,
        cut: int,
        mean: float,
    ) -> Iterator[Pulse]:
        (times, offsets, gains), edges = copies, train.outline.edges[[0, -1]]
        low, high = self.sample_rate * train.outline.frequency(edges)
        half = self.sample_rate / 2
        centres = ((low + high) / 2 + self.sample_rate * offsets + half) % (2 * half) - half
        starts, stops = np.ceil(times + edges[:, None]).astype(int)
        # A station nearby may be louder than the link as a whole, and then it is on both sides.
        support, firsts = train.support, times.astype(int)
        sides = firsts + support.start - _WIDTH, firsts + support.stop
        beside = np.minimum(*(_powers(sorter.residual, side, _WIDTH) for side in sides))
        left = _powers(sorter.residual, starts, stops[0] - starts[0])
        starts, stops = (np.clip(ends - sorter.margin, 0, cut) for ends in (starts, stops))
        columns = (
            first + starts,
            stops - starts,
            centres,
            np.full(len(times), high - low),
            _decibels(train.level * power(gains) / mean),
            np.full(len(times), self.known[train]),
            _decibels(left / np.maximum(beside, self._link)),
        )
        return map(Pulse, *(column.tolist() for column in columns))


def _decibels(ratio: np.ndarray) -> np.ndarray:
    return 10 * np.log10(ratio + TINY)


def _powers(samples: np.ndarray, starts: np.ndarray, length: int) -> np.ndarray:
    windows = np.lib.stride_tricks.sliding_window_view(samples, max(length, 1))
    return power(windows[starts.clip(0, len(windows) - 1)]).mean(axis=1, dtype=float)


def _levels(sorter: Sorter) -> tuple[float, float]:
    """Return the mean power of a cleaned piece, and the link's while it sends, between pulses."""
    size = max(len(sorter.residual) - 2 * sorter.margin - _WIDTH, 1)
    places = sorter.margin + np.arange(0, size, max(size // _MOST_PLACES, _WIDTH))
    powers, free = _powers(sorter.residual, places, _WIDTH), np.ones(len(places), bool)
    spans = [span for *_, span in sorter.pulses()]
    for span in spans + [span for span, reason in sorter.kept if reason == UNFITTED]:
        free[slice(*places.searchsorted([span.start - 2 * _WIDTH, span.stop + _WIDTH]))] = False
    link = powers[free] if free.any() else powers
    top = np.quantile(link, 1 - _LEAST_BUSY, method="lower")
    loud = link[(link >= top / CLEAR) & (link <= top * CLEAR)]
    return float(powers.mean()) + SILENT, float(loud.mean()) + SILENT


def _without_remains(heard: dict[Train, np.ndarray]) -> dict[Train, np.ndarray]:
    """Leave out each train that only fits what an earlier one has left of its pulses."""

    def within(train: Train, host: Train) -> bool:
        middles = heard[train] + _kind(train)[0] / 2
        before = heard[host][np.maximum(heard[host].searchsorted(middles) - 1, 0)]
        return bool(np.all((middles > before) & (middles < before + _kind(host)[0] + LATEST_ECHO)))

    hosts = [train for train in heard if len(heard[train]) > 1]
    order = {train: place for place, train in enumerate(heard)}
    return {
        train: times
        for train, times in heard.items()
        if not any(order[host] < order[train] and within(train, host) for host in hosts)
    }


def _kind(train: Train) -> tuple[float, float]:
    """Return the length of a train's pulses, and their sweep in cycles a sample."""
    edges = train.outline.edges[[0, -1]]
    return float(np.diff(edges)[0]), float(np.diff(train.outline.frequency(edges))[0])


def _alike(kind: tuple[float, float], other: tuple[float, float]) -> bool:
    (length, sweep), longer = kind, max(kind[0], other[0])
    slack = max(_KIND_SPREAD * longer, min(_KIND_SAMPLES, longer / 2))
    bend = max(_KIND_SPREAD * abs(sweep), _KIND_CYCLES / longer)
    return abs(length - other[0]) < slack and abs(sweep - other[1]) < bend


def _in_step(times: np.ndarray, others: np.ndarray) -> bool:
    """Whether as many intervals recur among two sets of times together as apart."""
    together, *apart = (recurring(t, _JITTER) for t in (np.r_[times, others], times, others))
    return together >= sum(apart)


def intervals(times: np.ndarray) -> list[float]:
    """Return the gaps between these times that recur, less those that only skip missed pulses.

    >>> intervals(np.array([0, 100, 220, 320, 440, 660, 760, 880, 1100]))
    [100.0, 120.0]
    """
    gaps = np.sort(np.diff(times))
    groups = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1 + _CLOCK_ERROR * gaps[1:]) + 1)
    found: list[float] = []
    for group in groups:
        if len(group) > max(1, _RAREST_INTERVAL * len(gaps)):
            gap = float(group.mean())
            skips = [n * a + b for a in found for b in found for n in range(1, _MOST_SKIPPED + 1)]
            if all(abs(gap - skip) > 2 for skip in skips + found):
                found.append(gap)
    return found
