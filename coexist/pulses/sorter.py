"""Sort the pulses of one piece of a recording into radars, and subtract them."""

from bisect import bisect

import numpy as np

from coexist.pulses import search, shape
from coexist.pulses.train import ENOUGH, Train
from coexist.pulses.waveform import Copies, local_power, power

#: Seconds: the longest pulse, the resolution of the search by power, the room left for echoes after
#: a pulse, and how far from a radar's known pulses its weaker ones are sought.
LONGEST, CELL, ROOM, REACH = 150e-6, 0.4e-6, 4e-6, 20e-3
# A burst that does not repeat at regular times is a pulse only if its outline leaves at most this
# share of it to echoes and ripple. A code is allowed less, since filtered data is nearly one.
UNDESCRIBED = (0.3, 0.15)
# How often a new radar's pulses are averaged. Each time finds more of the quiet air.
AVERAGES = 5
# Two pulses are the same if subtracting one from the other leaves less than this share of its
# power everywhere. Two copies 10 dB above the link leave 0.2 on average.
SAME = 0.55
# What is this much weaker than a pulse beside it, or than most of its radar's, may be no more than
# what subtraction left.
WEAKEST = 0.02
# A pulse can hide another, so the search is repeated on what is left, at most this often.
PASSES = 5


class Sorter:
    """A piece of a recording with the radars taken out.

    Args:
        samples: The piece, scaled so that its largest value is near 1.
        spoilt: Which of its samples are clipped.
        sample_rate: In Hz.
        known: The radars heard in earlier pieces.

    Attributes:
        margin: The number of zeros before and after the piece in `residual`.
        residual: The piece less its pulses.
        trains: The known radars, and those found here.
    """

    def __init__(
        self,
        samples: np.ndarray,
        spoilt: np.ndarray,
        sample_rate: float,
        known: list[Train],
        everything: bool = False,
    ) -> None:
        self._cell = max(round(CELL * sample_rate), 8)
        self._longest = max(round(LONGEST * sample_rate), 64 * self._cell)
        self._room, self._reach = max(round(ROOM * sample_rate), 64), round(REACH * sample_rate)
        self.margin = 6 * self._longest
        self.residual = np.pad(samples, self.margin)
        self._spoilt = np.pad(spoilt, self.margin, constant_values=True)
        self.trains, self._refused = list(known), set[int]()
        cells = samples[: len(samples) // 32 * 32].reshape(-1, 32)[:: len(samples) // 2**16 + 1]
        self._floor = 1e-12 + (np.quantile(power(cells).mean(axis=1), 0.02) if cells.size else 0.0)

        self._link = 1e-12 + (np.quantile(power(cells).mean(axis=1), 0.8) if cells.size else 0.0)
        self.kept, self.weakest_db = list[tuple[slice, str]](), 5.0

        pending = [train for train in known if train.active]
        for count in range(PASSES):
            bursts = self._new(search.bursts(self.residual, self._cell, self._longest))
            grown = [train for train in self.trains if self._claim(train, bursts)]
            for train in grown:
                self._settle(train)
            # Lone pulses wait: most turn out to be known ones that something else overlaps.
            grown += self._discover(bursts, lone=count > 0)
            for train in dict.fromkeys(grown + pending):
                if self._sweep(train):
                    self._settle(train)
            pending = []
            if not bursts or (count and not grown):
                break
        for train in self._overlapping() * 2:
            self._settle(train, least=WEAKEST)

    def pulses(self) -> list[tuple[Train, int, slice]]:
        """Return each pulse's radar, its row in the radar's copies, and the samples it changes."""
        found = []
        for train in self.trains:
            support = train.support
            for row, first in enumerate(train.copies.firsts.tolist()):
                found.append((train, row, slice(first + support.start, first + support.stop)))
        return sorted(found, key=lambda pulse: pulse[2].start)

    def above_link(self, span: slice) -> float:
        """Return by how many dB a stretch of `residual` is above the link."""
        return float(10 * np.log10(power(self.residual[span]).mean() / self._link + 1e-12))

    def relearn(self, train: Train, link: np.ndarray) -> None:
        """Fit a radar again, now that part of the link is known and can be taken out as well."""
        self.residual -= link
        self._settle(train, AVERAGES)
        self.residual += link

    def _new(self, bursts: list[slice]) -> list[slice]:
        """Leave out the bursts already refused, and those that are what a subtracted pulse left."""
        bursts = [burst for burst in bursts if burst.start not in self._refused]
        middles = np.array([(burst.start + burst.stop) / 2 for burst in bursts])
        levels = np.array([power(self.residual[burst]).mean() for burst in bursts])
        for train in self.trains:
            near = (
                np.abs(middles[:, None] - train.copies.firsts - train.size / 2) < 1.5 * train.size
            )
            strongest = train.level * (near * power(train.copies.gains)).max(axis=1, initial=0)
            levels[levels < WEAKEST * strongest] = 0
        return [burst for burst, level in zip(bursts, levels, strict=True) if level]

    def _match(self, train: Train, bursts: list[slice]) -> tuple[Copies, np.ndarray]:
        """Fit a radar's waveform to bursts. Return the true copies, and which bursts they are."""
        core, same = train.core, np.zeros(len(bursts), bool)
        starts, stops = np.array([(b.start, b.stop) for b in bursts], int).reshape(-1, 2).T
        (rows,) = np.nonzero(stops - starts < 1.6 * (core.stop - core.start) + 4 * self._cell)
        if not rows.size:
            return train.copies[:0], same
        times = (starts + stops - core.start - core.stop)[rows] // 2
        delays = search.align(self._cut(train, times).observed, train.waveform)
        copies = self._fitted(train, times + delays)
        left = (copies.observed - copies.fitted) * copies.usable
        left = local_power(left[:, train.around(2 * self._cell, 2 * self._cell)], 3 * self._cell)
        same[rows] = left.max(axis=1) < SAME * train.level * power(copies.gains)
        # With a large gain, the faint tail of a pulse beyond the recording could match anything.
        middles = (starts + stops)[rows] / 2 - copies.times
        same[rows] &= (core.start <= middles) & (middles <= core.stop)
        return copies[same[rows]], same

    def _claim(self, train: Train, bursts: list[slice]) -> bool:
        """Move a radar's own pulses from `bursts` to it, and return whether there were any."""
        copies, same = self._match(train, bursts)
        bursts[:] = [burst for burst, taken in zip(bursts, same, strict=True) if not taken]
        return self._add(train, copies)

    def _discover(self, bursts: list[slice], lone: bool) -> list[Train]:
        """Start a radar from each burst that repeats, or if `lone` from any that looks like one."""
        found, waiting = [], list(bursts)
        while waiting:
            seed = waiting.pop(0)
            if not search.stands_out(self.residual, seed, self._floor):
                self._refused.add(seed.start)
                continue
            outline, describable = self._outline(seed)
            start, stop = np.ceil(outline.edges[[0, -1]]).astype(int).tolist()
            spare = (stop - start) // 8
            window = slice(start - spare - self._room // 2, stop + spare + self._room)
            train = Train(self.residual, self._spoilt, outline, window)
            others = self._match(
                train, sorted(waiting, key=lambda b: abs(b.start - start))[:ENOUGH]
            )[0]
            times, gains = np.r_[window.start, others.times], np.r_[1, others.gains]
            kept = _apart(times, np.abs(gains), [], stop - start + 2 * self._room)
            times, gains = times[kept], gains[kept]
            if not (describable or _regular(times)):
                self._refused.add(seed.start)
                continue
            if len(times) > 2:
                wider = search.repeating(self.residual, times, gains, train.core, self._longest)
                lead = max(self._room // 4 - wider.start, 0)
                last = max(window.start + wider.stop + self._room // 4, window.stop)
                train = Train(
                    self.residual, self._spoilt, outline, slice(window.start - lead, last)
                )
                times -= lead
            if (lone or len(times) > 1) and self._add(train, self._fitted(train, times)):
                self._settle(train, AVERAGES)
                self.trains.append(train)
                found.append(train)
                waiting = self._new(waiting)
                if self._claim(train, waiting) and not train.precise:
                    self._settle(train)
        return found

    def _outline(self, burst: slice) -> tuple[shape.Outline, bool]:
        """Outline a burst, and tell whether that leaves little but the air around it."""
        spare = min(2 * (burst.stop - burst.start), self._longest // 2) + self._room
        around = self.residual[burst.start - spare : burst.stop + spare].astype(complex)
        outline = shape.outlines(around, slice(spare, len(around) - spare))[0]
        start, stop = np.ceil(outline.edges[[0, -1]]).astype(int).tolist()
        sides = around[max(start - self._room, 0) : start], around[stop : stop + self._room]
        air = (
            max(power(side).sum() for side in sides) / self._room / power(around[start:stop]).mean()
        )
        allowed = min(UNDESCRIBED[len(outline.levels) > 1] + 1.5 * air, 0.5)
        evidence = -(stop - start) * np.log(1 - outline.share + 1e-9) - 6 * len(outline.edges)
        describable = 1 - outline.share < allowed and evidence > search.SIGNIFICANT / 2
        return outline.delayed(burst.start - spare), describable and stop - start < self._longest

    def _sweep(self, train: Train) -> bool:
        """Seek a radar's weaker, overlapped and cut pulses; return whether they can teach more."""
        core, gains = train.core, np.r_[train.copies.gains, train.earlier.gains]
        if not gains.size:
            return False
        first, stop = 0, len(self.residual)
        if len(train.copies) and not train.active:
            first = max(train.copies.firsts.min() - self._reach, 0)
            stop = train.copies.firsts.max() + self._reach
        inside = slice(self.margin - first, len(self.residual) - self.margin - first)
        template, least = train.waveform[::2][core], WEAKEST * np.median(power(gains))
        times = search.matches(self.residual[first:stop], template, least, inside)
        if not times.size:
            return False
        copies = self._fitted(train, times + (first - core.start))
        # Another radar's pulse may match in part. This one's matches in each of its quarters.
        seen, expected = (
            np.add.reduceat((a / copies.noise)[:, core], np.arange(4) * len(template) // 4, axis=1)
            for a in ((copies.observed * copies.fitted.conj()).real, power(copies.fitted))
        )
        even = np.all(np.abs(seen - expected) < 0.4 * expected + 3 * np.sqrt(expected), axis=1)
        return self._add(train, copies[even & (power(copies.gains) > least)]) and not train.precise

    def _overlapping(self) -> list[Train]:
        """Return the radars with a pulse that another radar's overlaps."""
        found, reached, latest = dict[Train, None](), 0, None
        for train, _, span in self.pulses():
            if latest and span.start < reached and train is not latest:
                found |= {train: None, latest: None}
            if span.stop > reached:
                reached, latest = span.stop, train
        return list(found)

    def _cut(self, train: Train, times: np.ndarray) -> Copies:
        times = np.clip(times, 0.0, len(self.residual) - train.size - 1)
        return Copies.at(times, train.size, self.residual, self._spoilt)

    def _fitted(self, train: Train, times: np.ndarray) -> Copies:
        copies = self._cut(train, times)
        for _ in range(2):
            copies.fit(train.waveform, train.doubt, self._floor)
        return copies

    def _add(self, train: Train, copies: Copies) -> bool:
        """Subtract further pulses of a radar, but none that would overlap another of its own."""
        distance = train.support.stop - train.support.start
        copies = copies[
            _apart(copies.times, np.abs(copies.gains), sorted(train.copies.times), distance)
        ]
        train.copies += copies
        self._subtract(train, copies, 1)
        return len(copies) > 0

    def _subtract(self, train: Train, copies: Copies, sign: int) -> None:
        support = train.support
        # Nothing is known of the link under a clipped sample, which is left as 0.
        estimates = sign * np.where(copies.usable, copies.fitted, copies.observed)[:, support]
        for first, estimate in zip(copies.firsts + support.start, estimates, strict=True):
            self.residual[first : first + len(estimate)] -= estimate

    def _settle(self, train: Train, averages: int = 1, least: float = 0.0) -> None:
        """Learn a radar's waveform again from what is in `residual`, and fit all of its pulses.

        A pulse is dropped if subtracting it adds power, or if it has under `least` of the median's.
        """
        if not len(train.copies):
            return
        self._subtract(train, train.copies, -1)
        train.copies.observed = self._cut(train, train.copies.firsts).observed
        train.learn(self._floor, averages)
        copies = train.copies
        copies.fit(train.waveform, train.doubt, self._floor)
        helps = (
            np.vecdot(copies.fitted * copies.usable, 2 * copies.observed - copies.fitted).real >= 0
        )
        kept = helps & (power(copies.gains) > least * np.median(power(copies.gains)))
        train.copies = copies if kept.all() else copies[kept]
        self._subtract(train, train.copies, 1)


def _apart(times: np.ndarray, ranks: np.ndarray, taken: list[float], distance: float) -> np.ndarray:
    """Choose times, the highest in rank first, that lie this far from all that are `taken`."""
    kept = np.zeros(len(times), bool)
    for row in np.argsort(-ranks, kind="stable"):
        place = bisect(taken, times[row])
        if all(
            abs(times[row] - other) >= distance for other in taken[max(place - 1, 0) : place + 1]
        ):
            kept[row] = True
            taken.insert(place, times[row])
    return kept


def _regular(times: np.ndarray) -> bool:
    """Whether most intervals between these times occur again, to within a sample."""
    again = np.diff(np.sort(np.diff(np.sort(times)))) < 1
    return again.size > 0 and np.mean(np.r_[again, False] | np.r_[False, again]) >= 0.5


Scene = Sorter  # as earlier releases called it
