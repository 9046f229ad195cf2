"""One piece of a recording, and the pulses that are subtracted from it."""

from bisect import bisect
from dataclasses import dataclass

import numpy as np

from coexist.pulses import search
from coexist.pulses.link import Link
from coexist.pulses.search import Bursts
from coexist.pulses.train import MOST_TEACHERS, NARROW, Train
from coexist.pulses.waveform import SILENT, Copies, power

CELL_SECONDS = 0.4e-6  # the resolution of the search by power, which fits twice in a pulse of 1 us
LONGEST_SECONDS = 150e-6  # the longest pulse that is fitted; the FCC's test radars reach 100 us
ECHO_SECONDS = 4e-6  # the room left after a pulse, for paths that are up to a kilometre longer
SHORTEST_CELL = 8  # samples; the power of fewer is too noisy to show an edge
FEWEST_CELLS = 64  # in the longest pulse, so that a slow recording has room for a whole one
MARGIN_PULSES = 6  # the silence on each side, in longest pulses, holds the window of a cut pulse
#: A burst with under this share of a nearby pulse's power may be only what subtraction left.
LEFTOVER_SHARE = 0.02
#: How often a new radar's pulses are averaged. Each time finds more of the quiet air.
FIRST_AVERAGES = 5


@dataclass(eq=False, repr=False)
class Piece:
    """A piece of a recording, between margins of silence.

    Attributes:
        cell: The samples over which power is measured.
        longest: The samples of the longest pulse that is fitted.
        room: The samples left for echoes after a pulse.
        margin: The number of zeros before and after the piece in `residual`.
        residual: The piece less its pulses.
        trains: The known radars, and those found here.
        link: What else is on the air, as of the last `survey`.
        floor: The least noise that any sample has.
    """

    samples: np.ndarray  # scaled so that the largest value is near 1
    spoilt: np.ndarray  # which of them are clipped; the margins are added, and count as spoilt
    sample_rate: float  # in Hz
    known: list[Train]  # the radars heard in earlier pieces
    everything: bool = False  # whether to take out also what looks like the link's own signal

    def __post_init__(self) -> None:
        self.cell = max(round(CELL_SECONDS * self.sample_rate), SHORTEST_CELL)
        self.longest = max(round(LONGEST_SECONDS * self.sample_rate), FEWEST_CELLS * self.cell)
        self.room = max(round(ECHO_SECONDS * self.sample_rate), SHORTEST_CELL**2)
        self.trains = list(self.known)
        self.margin = MARGIN_PULSES * self.longest
        self.residual = np.pad(self.samples, self.margin)
        self.spoilt = np.pad(self.spoilt, self.margin, constant_values=True)
        self.moments = search.moments(self.residual, self.cell)
        self._shadow = np.zeros(self.moments.shape[1])
        self.survey()
        self.floor = self.link.noise + SILENT

    def survey(self) -> None:
        """Find the `bursts` and judge the `link`, measuring again the cells that pulses changed."""
        cell, changed = self.cell, np.flatnonzero(self._shadow)
        cells = self.residual[: len(self.residual) // cell * cell].reshape(-1, cell)
        self.moments[:, changed] = search.moments(cells[changed].ravel(), cell)
        self.bursts: Bursts = search.survey(self.moments, cell, self.longest)
        steady = self.bursts.where(self.bursts.steady)
        self.link = Link(self.residual, self.moments[0], steady, cell, self.margin)

    def shadow(self, starts: np.ndarray | int, stops: np.ndarray | int) -> np.ndarray:
        """Return the power of the strongest pulse that was subtracted near each stretch."""
        return self._shadow[(starts + stops) // (2 * self.cell)]

    def pulses(self) -> list[tuple[Train, int, slice]]:
        """Return each pulse's radar, its row in the radar's copies, and the samples it changes."""
        found = []
        for train in self.trains:
            support = train.support
            for row, first in enumerate(train.copies.firsts.tolist()):
                found.append((train, row, slice(first + support.start, first + support.stop)))
        return sorted(found, key=lambda pulse: pulse[2].start)

    def around(self, span: slice, seconds: float) -> tuple[slice, slice]:
        """Return the stretch within some seconds of a span, and the part of it that is recorded."""
        reach = max(round(seconds * self.sample_rate), self.margin)
        first = max(span.start - reach, 0)
        inside = slice(self.margin - first, len(self.residual) - self.margin - first)
        return slice(first, span.stop + reach), inside

    def cut(self, train: Train, times: np.ndarray) -> Copies:
        """Cut out a radar's windows at these times."""
        times = np.clip(times, 0.0, len(self.residual) - train.size - 1)
        return Copies.at(times, train.size, self.residual, self.spoilt)

    def fitted(self, train: Train, times: np.ndarray, offsets: np.ndarray | float = 0.0) -> Copies:
        """Fit a radar's waveform near these times and carrier offsets."""
        copies = self.cut(train, times)
        copies.offsets += offsets
        for _ in range(2):
            copies.fit(train.waveform, train.doubt, self.floor)
        return copies

    def add(self, train: Train, copies: Copies) -> bool:
        """Subtract further pulses of a radar, but none that would overlap another of its own."""
        if not len(copies):
            return False
        distance, taken = train.support.stop - train.support.start, sorted(train.copies.times)
        copies = copies[apart(copies.times, np.abs(copies.gains), taken, distance)]
        train.copies += copies
        self.subtract(train, copies)
        levels, reach = train.level * power(copies.gains), train.size // self.cell + 1
        for cell, level in zip(copies.firsts // self.cell, levels, strict=True):
            near = self._shadow[max(cell - reach, 0) : cell + 2 * reach]
            np.maximum(near, level, out=near)
        return len(copies) > 0

    def subtract(self, train: Train, copies: Copies, sign: int = 1) -> None:
        """Take fitted pulses from `residual`, or with a `sign` of -1 put them back."""
        support = train.support
        # Nothing is known of the link under a clipped sample, which is left as 0.
        estimates = sign * np.where(copies.usable, copies.fitted, copies.observed)[:, support]
        for first, estimate in zip(copies.firsts + support.start, estimates, strict=True):
            self.residual[first : first + len(estimate)] -= estimate

    def absorb(self, train: Train) -> None:
        """Settle a radar that has new pulses. One that varies and is well taught only fits them."""
        self.settle(train, 0 if train.varies and train.taught >= MOST_TEACHERS // 2 else 1)

    def settle(self, train: Train, averages: int = FIRST_AVERAGES, least: float = 0.0) -> None:
        """Learn a radar's waveform again from what is in `residual`, and fit all of its pulses.

        A pulse is dropped if subtracting it adds power, or if it has under `least` of the median's.
        """
        if not len(train.copies):
            return
        self.subtract(train, train.copies, -1)
        train.copies.observed = self.cut(train, train.copies.firsts).observed
        if train.narrowness(train.copies) > NARROW:
            train.copies.observed -= train.carriers()
        if averages:
            train.learn(self.floor, averages, self.link.level)
        if not len(copies := train.copies):
            return
        copies.fit(train.waveform, train.doubt, self.floor)
        if train.varies:
            train.vary(copies, self.floor, self.link.level, finely=True)
        saved = np.vecdot(copies.fitted * copies.usable, 2 * copies.observed - copies.fitted).real
        kept = (saved >= 0) & (power(copies.gains) > least * np.median(power(copies.gains)))
        train.copies = copies if kept.all() else copies[kept]
        self.subtract(train, train.copies)


def apart(times: np.ndarray, ranks: np.ndarray, taken: list[float], distance: float) -> np.ndarray:
    """Choose times, the highest in rank first, that lie this far from all that are `taken`."""
    kept = np.zeros(len(times), bool)
    for row in np.argsort(-ranks, kind="stable"):
        place = bisect(taken, time := times[row])
        if all(abs(time - other) >= distance for other in taken[max(place - 1, 0) : place + 1]):
            kept[row] = True
            taken.insert(place, time)
    return kept
