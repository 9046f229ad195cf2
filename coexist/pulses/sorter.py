"""Sort the pulses of one piece of a recording into radars, and subtract them."""

from bisect import bisect
from itertools import islice

import numpy as np

from coexist.pulses import link, search, shape
from coexist.pulses.link import CLEAR, IN_USE, Link
from coexist.pulses.search import Bursts
from coexist.pulses.train import ENOUGH, SLOPES, Train
from coexist.pulses.waveform import SILENT, TINY, Copies, local_power, power

#: Seconds: the longest pulse, the resolution of the search by power, the room left for echoes after
#: a pulse, and how far from a radar's known pulses its weaker ones are sought.
LONGEST, CELL, ROOM, REACH = 150e-6, 0.4e-6, 4e-6, 20e-3
# At low sample rates: the fewest samples in a cell, cells in the room, and in the longest pulse.
_LEAST_CELL, _LEAST_ROOM, _LEAST_LONGEST = 8, 8, 64
# The silence around a piece, in longest pulses: room for the window of a pulse that its end cuts.
_MARGIN = 6
# A lone pulse's copies are sought for this many seconds; the FCC's test radars repeat within 3 ms.
_LONE_REACH = 3.1e-3
# A burst that does not repeat at regular times is a pulse only if its outline leaves at most this
# share of it to echoes and ripple. A code is allowed less, since filtered data is nearly one.
UNDESCRIBED = (0.3, 0.15)
# It may also leave this many times the air beside it, but never more than this share in all.
_AIR, _MOST_UNDESCRIBED = 1.5, 0.5
# The log-likelihood that an outline pays for each of its edges, which could have been anywhere.
_EDGE_COST = 6
# A pulse's envelope changes from one sample to the next by under this share of its power.
_FLUTTER = 0.02
# How often a new radar's pulses are averaged. Each time finds more of the quiet air.
AVERAGES = 5
# Two pulses are the same if subtracting one from the other leaves less than this share of its
# power everywhere. Two copies 10 dB above the link leave 0.2 on average.
SAME = 0.55
# With a carrier and echoes of its own, or no stronger than the link, a copy may leave only this.
_CLOSE = 0.05
# A copy's burst may be this many times as long as the pulse, and a cell or two more at each end.
_LONGER, _ALIKE = 1.6, 1.1
# A matched copy may be off by this share in each of this many parts, and by this many deviations.
_UNEVEN, _PARTS, _DEVIATIONS = 0.4, 4, 3
# What is this much weaker than a pulse beside it, or than most of its radar's, may be no more than
# what subtraction left.
WEAKEST = 0.02
# A pulse can hide another, so the search is repeated on what is left, at most this often.
PASSES = 5
# This many bursts no stronger than the link are tried as a weak radar's, the steadiest first.
# Their envelope must ripple by under this share; it is 0.52 for OFDM.
_WEAK_TRIES, _RIPPLE = 3, 0.42
# Stations wait for silence, so bursts are a radar's if this share of them fall on the link.
_COLLIDING = 0.2
# Chirps up to this many times the longest pulse are at least reported.
_REPORTED = 8
# A new pulse is compared with more than this many of like length only if one of those matches.
_NEIGHBOURS = 3
# A link is narrow if it is this many times narrower than half the band.
_NARROW = 4


class Sorter:
    """A piece of a recording with the radars taken out.

    Args:
        samples: The piece, scaled so that its largest value is near 1.
        spoilt: Which of its samples are clipped.
        sample_rate: In Hz.
        known: The radars heard in earlier pieces.
        everything: Whether to take out also what looks like the link's own signal.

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
        self._cell = max(round(CELL * sample_rate), _LEAST_CELL)
        self._longest = max(round(LONGEST * sample_rate), _LEAST_LONGEST * self._cell)
        self._room = max(round(ROOM * sample_rate), _LEAST_ROOM * _LEAST_CELL)
        self._rate, self._everything = sample_rate, everything
        self.margin = _MARGIN * self._longest
        self.residual = np.pad(samples, self.margin)
        self._spoilt = np.pad(spoilt, self.margin, constant_values=True)
        self.trains, self._refused = list(known), set[int]()

        self._cells = search.moments(self.residual, self._cell)
        self._shadow = np.zeros(self._cells.shape[1])  # the strongest pulse near each cell
        seen = self._survey()
        self._floor = self._link.noise + SILENT

        pending = [train for train in known if train.active]
        for count in range(PASSES):
            bursts, faint = self._candidates(seen)
            grown = self._sort(bursts, faint, count, pending)
            if grown or pending:
                seen = self._survey()
            pending = []
            if not (bursts or grown) or (count and not grown):
                break
        for train in self._overlapping() * 2:
            self._settle(train, least=WEAKEST)
        self._left = self._left_in(seen)

    def pulses(self) -> list[tuple[Train, int, slice]]:
        """Return each pulse's radar, its row in the radar's copies, and the samples it changes."""
        found = []
        for train in self.trains:
            support = train.support
            for row, first in enumerate(train.copies.firsts.tolist()):
                found.append((train, row, slice(first + support.start, first + support.stop)))
        return sorted(found, key=lambda pulse: pulse[2].start)

    @property
    def kept(self) -> list[tuple[slice, str]]:
        """The bursts that are still in `residual`, in order, each with the reason."""
        return [
            (span, reason)
            for span, level, reason in sorted(self._left, key=lambda left: left[0].start)
            if power(self.residual[span]).mean() > level / 2
        ]

    def relearn(self, train: Train, link: np.ndarray) -> None:
        """Fit a radar again, now that part of the link is known and can be taken out as well."""
        self.residual -= link
        self._settle(train, AVERAGES)
        self.residual += link

    def _survey(self) -> Bursts:
        """Find the bursts and judge the link, measuring again the cells that pulses changed."""
        cell = self._cell
        changed = np.flatnonzero(self._shadow[: len(self.residual) // cell])
        cells = self.residual[: len(self.residual) // cell * cell].reshape(-1, cell)
        self._cells[:, changed] = search.moments(cells[changed].ravel(), cell)
        seen = search.survey(self._cells, cell, self._longest)
        self._link = Link(self.residual, self._cells[0], seen.where(seen.steady), cell, self.margin)
        return seen

    def _judge(self, seen: Bursts) -> tuple[Bursts, np.ndarray, np.ndarray]:
        """Drop what subtraction left. Tell which of the rest are strong, and fall on the link."""
        middles = (seen.starts + seen.stops) // (2 * self._cell)
        # What fills the whole piece stands only above the margins.
        whole = seen.stops - seen.starts > len(self.residual) - 2 * (self.margin + self._cell)
        seen = seen.where((seen.levels > WEAKEST * self._shadow[middles]) & ~whole)
        # An unsteady burst is most likely a packet, so it must stand out further.
        clear = np.where(seen.steady, CLEAR, IN_USE)
        strong = seen.levels > clear * self._link.near(seen.starts, seen.stops)
        return seen, strong, seen.sides > IN_USE * self._link.noise

    def _candidates(self, seen: Bursts) -> tuple[list[slice], list[slice]]:
        """Return the bursts that may start a radar, and the fainter ones that may belong to one."""
        seen, strong, colliding = self._judge(seen)
        fresh = ~np.isin(seen.starts, list(self._refused))
        likely = strong & (seen.steady | colliding) | (seen.steady & self._everything)
        faint = seen.steady & ~likely & (seen.levels > CLEAR * self._link.keyed)
        return seen.where(likely & fresh).spans(), seen.where(faint).spans()

    def _sort(
        self, bursts: list[slice], faint: list[slice], count: int, pending: list[Train]
    ) -> list[Train]:
        """Make one pass over the bursts, and return the radars that it started or added to."""
        repeating = [train for train in self.trains if len(train.copies) + len(train.earlier) > 1]
        grown = [train for train in repeating if self._claim(train, bursts)]
        for train in grown:
            self._absorb(train)
        # Lone pulses wait: most turn out to be known ones that something else overlaps.
        grown += self._discover(bursts, lone=count > 0, forced=self._everything and count == 1)
        if not count and not self.pulses():
            grown += self._discover(self._weak_radars(faint), lone=True)
        for train in dict.fromkeys(grown + pending):
            lone, added = len(train.copies) == 1, self._sweep(train)
            if lone and added:  # it repeats, so it is worth learning and seeking further away
                self._settle(train, AVERAGES)
                self._sweep(train)
            added |= len(train.copies) > 1 and self._claim(train, faint)
            if added and not train.precise:
                self._absorb(train)
        return grown

    def _weak_radars(self, faint: list[slice]) -> list[slice]:
        """Return a burst that is no stronger than the link and yet a radar's, if there is one.

        It has a radar's outline, comes at regular times, and some of its copies lie on top of the
        link. A link's own signals take turns instead.
        """
        ripples = [(np.abs(self.residual[burst]), burst) for burst in faint[:ENOUGH]]
        ripples.sort(key=lambda pair: pair[0].std() / pair[0].mean())
        clear = (
            b for size, b in ripples if size.std() < _RIPPLE * size.mean() and self._stands_out(b)
        )
        for burst in islice(clear, _WEAK_TRIES):
            if self._flutters(burst, self._link.level / IN_USE):
                continue
            if not self._outline(burst)[1]:
                continue
            template, (span, inside) = self.residual[burst], self._around(burst, REACH)
            times = span.start + search.matches(self.residual[span], template, 1 / CLEAR, inside)
            windows = self.residual[times[:, None] + np.arange(len(template))]
            energy = power(template).sum()
            left = power(windows).sum(axis=1) - power(windows @ template.conj()) / energy
            if _regular(times) and np.mean(left > energy / (2 * CLEAR)) >= _COLLIDING:
                return [burst]
        return []

    def _left_in(self, seen: Bursts) -> list[tuple[slice, float, str]]:
        """Return the bursts that look like pulses and stay, with their levels and the reasons."""
        seen, strong, colliding = self._judge(seen)
        far = strong & (seen.levels > 2 * CLEAR * self._link.level)
        radar = far & (colliding[far].sum() > _COLLIDING * far.sum())
        keyed = (seen.levels < CLEAR * self._link.keyed) & (CLEAR * seen.levels > self._link.keyed)
        reasons = np.select(
            [keyed, ~strong, radar], [link.KEYED, link.AS_LOUD, link.UNFITTED], link.MODULATED
        )
        remains = self._shadow[(seen.starts + seen.stops) // (2 * self._cell)] > seen.levels
        rows = (seen.steady & (keyed | ~remains)) | radar
        found = zip(
            seen.where(rows).spans(), seen.levels[rows], reasons[rows].tolist(), strict=True
        )
        sure = link.KEYED, link.UNFITTED
        left = [burst for burst in found if burst[2] in sure or self._stands_out(burst[0])]
        return left + self._long_chirps()

    def _long_chirps(self) -> list[tuple[slice, float, str]]:
        """Return the chirps that are too long to be fitted, as `_left_in` does."""
        cells = np.array([search.cell_sums(row, _REPORTED) for row in self._cells]) / _REPORTED
        seen = search.survey(cells, _REPORTED * self._cell, _REPORTED * self._longest)
        seen = seen.where(seen.steady & (seen.stops - seen.starts >= self._longest))
        found = zip(seen.spans(), seen.levels, strict=True)
        return [(s, level, link.UNFITTED) for s, level in found if shape.sweeps(self.residual[s])]

    def _stands_out(self, burst: slice) -> bool:
        return search.stands_out(self.residual, burst, self._floor)

    def _flutters(self, burst: slice, link: float) -> bool:
        """Whether a burst's envelope jumps more than the link or the air beside it explain."""
        sides = (
            self.residual[at : at + self._room] for at in (burst.start - self._room, burst.stop)
        )
        air, magnitude = (
            max(link, *(power(side).mean() for side in sides)),
            np.abs(self.residual[burst]),
        )
        return bool(np.median(np.diff(magnitude) ** 2) > _FLUTTER * np.mean(magnitude**2) + air)

    def _around(self, span: slice, seconds: float) -> tuple[slice, slice]:
        """Return the stretch within some seconds of a span, and the part of it that is recorded."""
        reach = max(round(seconds * self._rate), self.margin)
        first = max(span.start - reach, 0)
        inside = slice(self.margin - first, len(self.residual) - self.margin - first)
        return slice(first, span.stop + reach), inside

    def _match(self, train: Train, bursts: list[slice]) -> tuple[Copies, np.ndarray]:
        """Fit a radar's waveform to bursts. Return the true copies, and which bursts they are."""
        core, found, same = train.core, train.copies[:0], np.zeros(len(bursts), bool)
        starts, stops = np.array([(b.start, b.stop) for b in bursts], int).reshape(-1, 2).T
        levels = np.array([power(self.residual[burst]).mean() for burst in bursts])
        loud = (levels > CLEAR * self._link.level) | self._everything
        alike = self._alike(stops - starts, core.stop - core.start)
        part = loud & (stops - starts < _LONGER * (core.stop - core.start) + 4 * self._cell)
        fragment = train.varies & (2 * (stops - starts) < core.stop - core.start)
        hopped = loud & (alike | fragment) & train.hops
        for tuned, possible in (False, alike | part), (True, hopped):
            (rows,) = np.nonzero(possible & ~same)
            if not rows.size:
                continue
            middles = (starts + stops)[rows] // 2
            copies = self._placed(train, middles - (core.start + core.stop) // 2, tuned)
            agree = self._misfit(train, copies) < np.where(loud[rows] & (not tuned), SAME, _CLOSE)
            if (again := loud[rows] & ~agree).any():
                near = self._link.near(starts[rows], stops[rows])
                agree[again] = self._agree_when_varied(train, copies[again], near[again])
            # With a large gain, the faint tail of a pulse beyond the end could match anything.
            places = middles - copies.times
            same[rows] = agree & (core.start <= places) & (places <= core.stop)
            found += copies[same[rows]]
        return found, same

    def _placed(self, train: Train, times: np.ndarray, tuned: bool) -> Copies:
        """Fit a radar's waveform near these times, at its own carrier or `tuned` to any."""
        windows = self._cut(train, times).observed
        if not tuned:
            return self._fitted(train, times + search.align(windows, train.waveform))
        # The burst may be only a part of the pulse, which the window then cuts.
        times = times + search.align(power(windows), power(train.waveform)).round()
        delays, offsets = search.tune(self._cut(train, times).observed, train.waveform)
        return self._fitted(train, times + delays, offsets)

    def _alike(self, lengths: np.ndarray, length: int) -> np.ndarray:
        longer, shorter = np.maximum(lengths, length), np.minimum(lengths, length)
        return longer < _ALIKE * shorter + 3 * self._cell

    def _misfit(self, train: Train, copies: Copies) -> np.ndarray:
        """Return the most that each copy leaves anywhere, as a share of its power."""
        left = (copies.observed - copies.fitted) * copies.usable
        left = local_power(left[:, train.around(2 * self._cell, 2 * self._cell)], 3 * self._cell)
        return left.max(axis=1) / (train.level * power(copies.gains) + TINY)

    def _agree_when_varied(self, train: Train, copies: Copies, link: np.ndarray) -> np.ndarray:
        """Tell which copies leave little but the link, once each has echoes of its own."""
        levels = train.level * power(copies.gains) + TINY
        limit = np.minimum(_CLOSE / 2 + CLEAR * link / levels, SAME)
        misfit = self._misfit(train, copies)
        mean = power(copies.observed - copies.fitted)[:, train.core].mean(axis=1) / levels
        (doubtful,) = np.nonzero((misfit >= limit) & (mean < SAME / 2 + 2 * link / levels))
        if doubtful.size:
            varied = copies[doubtful]
            train.vary(varied, self._floor, self._link.level)
            misfit[doubtful] = self._misfit(train, varied)
        return misfit < limit

    def _claim(self, train: Train, bursts: list[slice]) -> bool:
        """Move a radar's own pulses from `bursts` to it, and return whether there were any."""
        copies, same = self._match(train, bursts)
        bursts[:] = [burst for burst, taken in zip(bursts, same, strict=True) if not taken]
        return self._add(train, copies)

    def _discover(self, bursts: list[slice], lone: bool, forced: bool = False) -> list[Train]:
        """Start a radar from each burst that repeats, or if `lone` from any that looks like one.

        If `forced`, it need only stand out.
        """
        found, waiting = [], list(bursts)
        while waiting:
            seed = waiting.pop(0)
            shadow = self._shadow[(seed.start + seed.stop) // (2 * self._cell)]
            if power(self.residual[seed]).mean() < WEAKEST * shadow:
                continue
            if not self._stands_out(seed):
                self._refused.add(seed.start)
                continue
            others, data = self._nearest(seed, waiting), self._flutters(seed, self._link.level)
            if data and not forced and len(others) < 2:
                continue
            outline, describable = self._outline(seed)
            train, copies = self._start(outline, others)
            if not ((describable and not data) or forced or _regular(copies.times)):
                self._refused |= set() if self._everything else {seed.start}
            elif (lone or len(copies) > 1) and self._add(train, copies):
                self._settle(train, AVERAGES)
                if not len(train.copies) or self._is_preamble(train):
                    self._subtract(train, train.copies, -1)
                    self._refused.add(seed.start)
                    continue
                self.trains.append(train)
                found.append(train)
                if len(copies) > 1 and self._claim(train, waiting) and not train.precise:
                    self._absorb(train)
        return found

    def _is_preamble(self, train: Train) -> bool:
        """Whether what a radar's pulses share is so weak and shapeless as to be the link's.

        A few weak pulses that fall on preambles share those too, and would match all the others.
        """
        gains = np.r_[train.copies.gains, train.earlier.gains]
        weak = train.level * np.median(power(gains)) < 2 * CLEAR * self._link.level
        return bool(weak and train.outline.share < UNDESCRIBED[0] and not self._everything)

    def _nearest(self, seed: slice, bursts: list[slice]) -> list[slice]:
        """Return the bursts of about the seed's length, the nearest first."""
        starts, stops = np.array([(b.start, b.stop) for b in bursts], int).reshape(-1, 2).T
        (rows,) = np.nonzero(self._alike(stops - starts, seed.stop - seed.start))
        return [bursts[row] for row in rows[np.argsort(np.abs(starts[rows] - seed.start))][:ENOUGH]]

    def _start(self, outline: shape.Outline, others: list[slice]) -> tuple[Train, Copies]:
        """Make a radar of one outlined pulse. Return it, and that pulse with its other copies."""
        start, stop = outline.ends
        spare = round(SLOPES * (stop - start))
        window = slice(start - spare - self._room // 2, stop + spare + self._room)
        train = Train(self.residual, self._spoilt, outline, window)
        found = self._match(train, others[:_NEIGHBOURS])[0]
        if len(found):
            found += self._match(train, others[_NEIGHBOURS:])[0]
        times, gains = np.r_[window.start, found.times], np.r_[1, found.gains]
        offsets = np.r_[0, found.offsets]
        apart = _apart(times, np.abs(gains), [], stop - start + 2 * self._room)
        fixed = apart & (np.abs(offsets) * train.size < 1 / 2)
        # With a carrier and echoes of their own, unlike pulses can pass for each other. So only
        # regular timing shows that they are one radar's.
        hops = _regular(times[apart]) and (apart > fixed).any()
        # A narrow link is so much the same everywhere that it would seem to repeat.
        if fixed.sum() > 2 and train.narrowness(found) < _NARROW:
            wider = search.repeating(
                self.residual, times[fixed], gains[fixed], train.core, self._longest
            )
            lead = max(self._room // 4 - wider.start, 0)
            last = max(window.start + wider.stop + self._room // 4, window.stop)
            train = Train(self.residual, self._spoilt, outline, slice(window.start - lead, last))
            times -= lead
        train.hops, rows = bool(hops), apart if hops else fixed
        return train, self._fitted(train, times[rows], np.where(fixed, 0, offsets)[rows])

    def _outline(self, burst: slice) -> tuple[shape.Outline, bool]:
        """Outline a burst, and tell whether that leaves little but the air around it."""
        first, near = (
            burst.start - self._longest,
            min(2 * (burst.stop - burst.start), self._longest // 2) + self._room,
        )
        around = self.residual[first : burst.stop + self._longest].astype(complex)
        stepped = shape.stepped(around, slice(self._longest, len(around) - self._longest))
        if not stepped:
            first, around = burst.start - near, around[self._longest - near : near - self._longest]
        outline = (stepped or shape.outlines(around, slice(near, len(around) - near)))[0]
        start, stop = outline.ends
        pulse, level = around[start:stop], power(around[start:stop]).mean()
        sides = around[max(start - self._room, 0) : start], around[stop : stop + self._room]
        air = max(power(side).sum() for side in sides) / self._room / level
        coded = len(outline.levels) > 1 + len(stepped)
        allowed = min(UNDESCRIBED[coded] + _AIR * air, _MOST_UNDESCRIBED)
        evidence = -len(pulse) * np.log(1 - outline.share + SILENT) - _EDGE_COST * len(
            outline.edges
        )
        describable = (
            1 - outline.share < allowed
            and evidence > search.SIGNIFICANT / 2
            and len(pulse) < self._longest
        )
        return outline.delayed(first), bool(describable)

    def _sweep(self, train: Train) -> bool:
        """Seek a radar's weaker, overlapped and cut pulses; return whether there were any."""
        core, gains = train.core, np.r_[train.copies.gains, train.earlier.gains]
        if not gains.size or self._is_preamble(train):
            return False
        heard = slice(0, len(self.residual))
        if len(train.copies) and not train.active:
            heard = slice(train.copies.firsts.min(), train.copies.firsts.max())
        span, inside = self._around(heard, REACH if gains.size > 1 else _LONE_REACH)
        template, usual = train.waveform[::2][core], np.median(power(gains))
        least = WEAKEST * usual
        if not self._everything:
            # What the outline leaves may be a preamble that the pulses fell on, like all others.
            absorbed = min((1 - train.outline.share) * usual, self._link.level / train.level)
            least = max(least, absorbed, CLEAR * self._link.keyed / train.level)
        times = search.matches(self.residual[span], template, least, inside)
        if not times.size:
            return False
        copies = self._fitted(train, times + (span.start - core.start))
        # Another radar's pulse may match in part. This one's matches in each of its parts.
        parts = np.arange(_PARTS) * len(template) // _PARTS
        seen, expected = (
            np.add.reduceat((a / copies.noise)[:, core], parts, axis=1)
            for a in ((copies.observed * copies.fitted.conj()).real, power(copies.fitted))
        )
        slack = _UNEVEN * expected + _DEVIATIONS * np.sqrt(expected)
        even = np.all(np.abs(seen - expected) < slack, axis=1)
        return self._add(train, copies[even & (power(copies.gains) > least)])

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

    def _fitted(self, train: Train, times: np.ndarray, offsets: np.ndarray | float = 0.0) -> Copies:
        copies = self._cut(train, times)
        copies.offsets += offsets
        for _ in range(2):
            copies.fit(train.waveform, train.doubt, self._floor)
        return copies

    def _add(self, train: Train, copies: Copies) -> bool:
        """Subtract further pulses of a radar, but none that would overlap another of its own."""
        if not len(copies):
            return False
        distance = train.support.stop - train.support.start
        copies = copies[
            _apart(copies.times, np.abs(copies.gains), sorted(train.copies.times), distance)
        ]
        train.copies += copies
        self._subtract(train, copies, 1)
        levels, reach = train.level * power(copies.gains), train.size // self._cell + 1
        for cell, level in zip(copies.firsts // self._cell, levels, strict=True):
            near = self._shadow[max(cell - reach, 0) : cell + 2 * reach]
            np.maximum(near, level, out=near)
        return len(copies) > 0

    def _subtract(self, train: Train, copies: Copies, sign: int) -> None:
        support = train.support
        # Nothing is known of the link under a clipped sample, which is left as 0.
        estimates = sign * np.where(copies.usable, copies.fitted, copies.observed)[:, support]
        for first, estimate in zip(copies.firsts + support.start, estimates, strict=True):
            self.residual[first : first + len(estimate)] -= estimate

    def _absorb(self, train: Train) -> None:
        """Settle a radar that has new pulses. One that varies and is well taught only fits them."""
        self._settle(train, 0 if train.varies and train.taught >= ENOUGH // 2 else 1)

    def _settle(self, train: Train, averages: int = 1, least: float = 0.0) -> None:
        """Learn a radar's waveform again from what is in `residual`, and fit all of its pulses.

        A pulse is dropped if subtracting it adds power, or if it has under `least` of the median's.
        """
        if not len(train.copies):
            return
        floor, level = self._floor, self._link.level
        self._subtract(train, train.copies, -1)
        train.copies.observed = self._cut(train, train.copies.firsts).observed
        if train.narrowness(train.copies) > _NARROW:
            train.copies.observed -= train.carriers()
        if averages:
            train.learn(floor, averages, level)
        if not len(copies := train.copies):
            return
        copies.fit(train.waveform, train.doubt, floor)
        if train.varies:
            train.vary(copies, floor, level, finely=True)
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


def recurring(times: np.ndarray, slack: float = 1.0) -> int:
    """Count the intervals between these times that occur again, to within some samples."""
    again = np.diff(np.sort(np.diff(np.sort(times)))) < slack
    return int(np.sum(np.r_[again, False] | np.r_[False, again]))


def _regular(times: np.ndarray) -> bool:
    """Whether most intervals between these times occur again."""
    return 2 * recurring(times) >= max(len(times) - 1, 1)


Scene = Sorter  # as earlier releases called it
