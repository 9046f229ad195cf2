"""Sort the pulses of one piece of a recording into radars, and subtract them."""

import numpy as np

from coexist.pulses import search
from coexist.pulses.train import ENOUGH, Train
from coexist.pulses.waveform import Copies, local_power, power

#: Seconds: the longest pulse, the resolution of the search by power, the room left for echoes after
#: a pulse, and how far from a radar's known pulses its weaker ones are sought.
LONGEST, CELL, ROOM, REACH = 150e-6, 0.4e-6, 4e-6, 20e-3
# A burst that does not repeat is a pulse only if an outline explains this share of it.
DESCRIBABLE = 0.6
# Two pulses are the same if subtracting one from the other leaves less than this share of its
# power everywhere. Two copies 10 dB above the link leave 0.2 on average.
SAME = 0.55
# A pulse may be this much weaker than the radar's weakest burst, or than a pulse that it overlaps.
# Anything fainter may be what subtraction left.
WEAKEST = 0.02
# A pulse can hide another, so the search is repeated on what is left, at most this often.
PASSES = 5


class Scene:
    """A piece of a recording with the radars taken out.

    Args:
        samples: The piece, scaled so that its largest value is near 1.
        spoilt: Which of its samples are clipped.
        sample_rate: In Hz.
        known: The radars heard in earlier pieces, the latest last.

    Attributes:
        margin: The number of zeros before and after the piece in `residual`.
        residual: The piece less its pulses.
        trains: The known radars, and those found here.
    """

    def __init__(
        self, samples: np.ndarray, spoilt: np.ndarray, sample_rate: float, known: list[Train]
    ) -> None:
        self._cell = max(round(CELL * sample_rate), 8)
        self._longest = max(round(LONGEST * sample_rate), 64 * self._cell)
        self._room, self._reach = max(round(ROOM * sample_rate), 64), round(REACH * sample_rate)
        self.margin = 5 * self._longest
        self.residual, self._inside = np.pad(samples, self.margin), len(samples)
        self._spoilt = np.pad(spoilt, self.margin, constant_values=True)
        self.trains, self._refused = list(known), set[tuple[int, int]]()
        sparse = power(
            samples[: len(samples) // 32 * 32].reshape(-1, 32)[:: len(samples) // 2**16 + 1]
        )
        self._floor = 1e-12 + (np.quantile(sparse.mean(axis=1), 0.02) if sparse.size else 0.0)

        pending, lone = [train for train in known if len(train.earlier) > 1], False
        for _ in range(PASSES):
            bursts = [
                b for b in search.bursts(self.residual, self._cell, self._longest) if self._new(b)
            ]
            grown = [train for train in list(self.trains) if self._claim(train, bursts)]
            for train in grown:
                self._settle(train, 2)
            grown += self._discover(bursts, lone)
            for train in dict.fromkeys(grown + pending):
                if self._sweep(train):
                    self._settle(train, 2)
            if not grown and (lone or not bursts):
                break
            # Lone pulses come last: most turn out to be known ones that something else overlaps.
            pending, lone = [], True
        for train in self._overlapping() * 2:
            self._settle(train, 2)

    def pulses(self) -> list[tuple[Train, int, slice]]:
        """Return each pulse's radar, its row in the radar's copies, and the samples it changes."""
        found = []
        for train in self.trains:
            support = train.support
            for row, first in enumerate(train.copies.firsts.tolist()):
                found.append((train, row, slice(first + support.start, first + support.stop)))
        return sorted(found, key=lambda pulse: pulse[2].start)

    def relearn(self, train: Train, link: np.ndarray) -> None:
        """Fit a radar again, now that part of the link is known and can be taken out as well."""
        self.residual -= link
        self._settle(train, 3)
        self.residual += link

    def _new(self, burst: slice) -> bool:
        """Whether a burst is neither already refused, nor what is left of a subtracted pulse."""
        if (burst.start, burst.stop) in self._refused:
            return False
        level = power(self.residual[burst]).mean()
        for train in self.trains:
            firsts = train.copies.firsts
            near = (firsts - train.size < burst.stop) & (firsts + 2 * train.size > burst.start)
            if np.any(level < WEAKEST * train.level * power(train.copies.gains[near])):
                return False
        return True

    def _match(self, train: Train, bursts: list[slice]) -> tuple[Copies, list[slice]]:
        """Return those of the bursts that are copies of a radar's waveform, fitted."""
        core = train.core
        length, slack = core.stop - core.start, 4 * self._cell
        bursts = [
            b for b in bursts if 0.6 * length - slack < b.stop - b.start < 1.6 * length + slack
        ]
        if not bursts:
            return train.copies[:0], []
        times = np.array([(b.start + b.stop - core.start - core.stop) // 2 for b in bursts])
        copies = self._cut(train, times)
        copies = self._fitted(train, times + search.align(copies.observed, train.waveform))
        around = slice(max(core.start - 2 * self._cell, 0), core.stop + 2 * self._cell)
        left = local_power(
            ((copies.observed - copies.fitted) * copies.usable)[:, around], 3 * self._cell
        )
        same = left.max(axis=1) < SAME * train.level * power(copies.gains)
        same &= self._apart(train, copies.times, same)
        return copies[same], [b for b, kept in zip(bursts, same, strict=True) if kept]

    def _apart(self, train: Train, times: np.ndarray, wanted: np.ndarray) -> np.ndarray:
        """Return which times are neither those of a known pulse nor of an earlier wanted one."""
        every = np.r_[train.copies.times, times[wanted]]
        order, kept = np.argsort(every, kind="stable"), np.ones(len(every), bool)
        close = np.diff(every[order]) < (train.core.stop - train.core.start) / 2
        kept[np.maximum(order[1:], order[:-1])[close]] = False
        result = wanted.copy()
        result[wanted] = kept[len(train.copies) :]
        return result

    def _claim(self, train: Train, bursts: list[slice]) -> bool:
        """Move from `bursts` to a radar those that are its pulses; return whether there were any."""
        copies, taken = self._match(train, bursts)
        starts = {burst.start for burst in taken}
        bursts[:] = [burst for burst in bursts if burst.start not in starts]
        self._add(train, copies)
        return bool(taken)

    def _discover(self, bursts: list[slice], lone: bool) -> list[Train]:
        """Start a radar from each burst that repeats, or if `lone` from any that looks like one."""
        found, waiting = [], list(bursts)
        while waiting:
            seed = waiting.pop(0)
            if not self._new(seed) or not self._stands_out(seed):
                self._refused.add((seed.start, seed.stop))
                continue
            train = Train(self.residual, self._spoilt, seed, self._room)
            own, train.copies = train.copies, train.copies[:0]
            nearest = sorted(waiting, key=lambda burst: abs(burst.start - seed.start))[:ENOUGH]
            others, taken = self._match(train, nearest)
            others = others[np.abs(others.firsts - own.firsts) > (seed.stop - seed.start) / 2]
            length = train.core.stop - train.core.start
            evidence = -length * np.log(1 - train.outline.share + 1e-9) - 6 * len(
                train.outline.edges
            )
            described = train.outline.share > DESCRIBABLE and evidence > search.SIGNIFICANT / 2
            if described and not (lone or len(others)):
                continue
            if not (described or _regular((own + others).times)):
                self._refused.add((seed.start, seed.stop))
                continue
            own.fit(train.waveform, 0.0, self._floor)
            self._add(train, own + others)
            self._settle(train, 5 if len(others) else 2)
            waiting = [burst for burst in waiting if burst not in taken]
            if self._claim(train, waiting) and not train.precise:
                self._settle(train, 2)
            self.trains.append(train)
            found.append(train)
        return found

    def _stands_out(self, burst: slice) -> bool:
        """Whether the air on each side holds little that resembles the burst."""
        length = burst.stop - burst.start
        first = max(burst.start - search.SIDE * length, 0)
        around = self.residual[first : burst.stop + search.SIDE * length]
        outputs = search.correlate(around, self.residual[burst])
        return search.prominence(outputs, burst.start - first, length) > 2 * search.PROMINENT

    def _sweep(self, train: Train) -> bool:
        """Seek a radar's weaker, overlapped and cut pulses; return whether they can teach more."""
        first, stop = 0, len(self.residual)
        if len(train.earlier) < 2:
            first = max(train.copies.firsts.min() - self._reach, 0)
            stop = train.copies.firsts.max() + self._reach
        core, gains = train.core, np.r_[train.copies.gains, train.earlier.gains]
        inside = slice(self.margin - first, self.margin + self._inside - first)
        template = train.waveform[::2][core]
        least = WEAKEST * power(gains).min()
        times = (
            first - core.start + search.matches(self.residual[first:stop], template, least, inside)
        )
        times = times[(times >= 0) & (times < len(self.residual) - train.size)]
        if not times.size:
            return False
        copies = self._fitted(train, times.astype(float))
        # Another radar's pulse may match in part. This one's matches all along its length.
        weights = copies.usable / copies.noise
        matched = (weights * copies.observed * copies.fitted.conj()).real[:, core]
        expected, quarters = (
            (weights * power(copies.fitted))[:, core],
            np.arange(4) * len(template) // 4,
        )
        matched, expected = (np.add.reduceat(a, quarters, axis=1) for a in (matched, expected))
        even = np.all(
            np.abs(matched - expected) < 0.4 * expected + 3 * np.sqrt(expected) + 1e-3, axis=1
        )
        even &= power(copies.gains) > least
        copies = copies[self._apart(train, copies.times, even)]
        self._add(train, copies)
        return len(copies) > 0 and not train.precise

    def _overlapping(self) -> list[Train]:
        """Return the radars with a pulse that another radar's overlaps."""
        pulses, found, latest = self.pulses(), {}, None
        for pulse in pulses:
            if latest and pulse[2].start < latest[2].stop and pulse[0] is not latest[0]:
                found |= {pulse[0]: None, latest[0]: None}
            latest = pulse if not latest or pulse[2].stop > latest[2].stop else latest
        return list(found)

    def _cut(self, train: Train, times: np.ndarray) -> Copies:
        times = np.clip(times, 0, len(self.residual) - train.size - 1)
        return Copies.at(times, train.size, self.residual, self._spoilt)

    def _fitted(self, train: Train, times: np.ndarray) -> Copies:
        copies = self._cut(train, times)
        for _ in range(2):
            copies.fit(train.waveform, train.doubt, self._floor)
        return copies

    def _add(self, train: Train, copies: Copies) -> None:
        train.copies += copies
        self._subtract(train, copies, 1)

    def _subtract(self, train: Train, copies: Copies, sign: int) -> None:
        support = train.support
        estimates = sign * (copies.fitted * (copies.usable == 1))[:, support]
        for first, estimate in zip(copies.firsts + support.start, estimates, strict=True):
            self.residual[first : first + len(estimate)] -= estimate

    def _settle(self, train: Train, rounds: int) -> None:
        """Learn a radar's waveform again from what is in `residual`, and fit all of its pulses."""
        copies = train.copies
        self._subtract(train, copies, -1)
        copies.observed = self._cut(train, copies.firsts).observed
        train.learn(self._floor, rounds)
        train.copies.fit(train.waveform, train.doubt, self._floor)
        self._subtract(train, train.copies, 1)


def _regular(times: np.ndarray) -> bool:
    """Whether most intervals between these times occur again, to within a sample."""
    gaps = np.sort(np.diff(np.sort(times)))
    again = np.diff(gaps) < 1
    return len(gaps) > 1 and np.mean(np.r_[again, False] | np.r_[False, again]) >= 0.5
