"""Sort the bursts of one piece of a recording into the link's, which stay, and radars' pulses."""

from functools import cached_property

import numpy as np

from coexist.pulses import link, search, shape
from coexist.pulses._discovery import discover, weak_radar
from coexist.pulses._discovery import recurring as recurring
from coexist.pulses._leftover import WINDOW, has_prefix
from coexist.pulses._matching import claim, seek
from coexist.pulses._messages import messages
from coexist.pulses._piece import LEFTOVER_SHARE, Piece
from coexist.pulses.link import CLEAR, COLLIDING_SHARE, IN_USE
from coexist.pulses.search import Bursts
from coexist.pulses.train import Train
from coexist.pulses.waveform import local_power

MOST_PASSES = 5  # a pulse can hide another, so the search is repeated on what is left
LONGEST_REPORTED = 8  # in longest pulses: a chirp up to 1.2 ms is not fitted, but gets a warning


class Sorter(Piece):
    """A `Piece` with the radars taken out, in `residual`."""

    def __post_init__(self) -> None:
        super().__post_init__()
        # The starts of bursts that carry data, and of others that are no radar's.
        self._data, self._refused = set[int](), set[int]()
        pending = [train for train in self.known if train.active]
        for count in range(MOST_PASSES):
            bursts, faint = self._candidates()
            grown = self._sort(bursts, faint, count, pending)
            if grown or pending:
                self.survey()
            pending = []
            if not (bursts or grown) or (count and not grown):
                break
        # Each of two pulses that overlap was first fitted with the other as its noise.
        for train in self._overlapping() * 2:
            self.settle(train, 1, least=LEFTOVER_SHARE)
        self._left = self._left_in() + self._long_chirps()

    @property
    def kept(self) -> list[tuple[slice, str]]:
        """The bursts that are still in `residual`, in order, each with the reason."""
        return [
            (span, reason)
            for span, level, reason in sorted(self._left, key=lambda left: left[0].start)
            if 2 * np.vdot(self.residual[span], self.residual[span]).real
            > level * (span.stop - span.start)
        ]

    def relearn(self, train: Train, link: np.ndarray) -> None:
        """Fit a radar again, now that part of the link is known and can be taken out as well."""
        self.residual -= link
        self.settle(train)
        self.residual += link

    def _judge(self) -> tuple[Bursts, np.ndarray, np.ndarray]:
        """Drop what subtraction left. Tell which of the rest are strong, and fall on the link."""
        seen = self.bursts
        # What fills the whole piece stands only above the margins.
        whole = seen.stops - seen.starts > len(self.residual) - 2 * (self.margin + self.cell)
        shadow = self.shadow(seen.starts, seen.stops)
        seen = seen.where((seen.levels > LEFTOVER_SHARE * shadow) & ~whole)
        # An unsteady burst is most likely a packet, so it must stand out further.
        clear = np.where(seen.steady, CLEAR, IN_USE)
        strong = seen.levels > clear * self.link.near(seen.starts, seen.stops)
        return seen, strong, seen.sides > IN_USE * self.link.noise

    def _on_top(self, colliding: np.ndarray) -> bool:
        """Whether bursts, of which these have a signal beside them, are sent on top of a link."""
        if not colliding.size or self.link.level > IN_USE * self.link.noise:
            return bool(colliding.sum() > COLLIDING_SHARE * colliding.size)
        return self._endless

    @cached_property
    def _endless(self) -> bool:
        """Whether the quietest air is no noise, but a link that never pauses."""
        air = self.residual[self.margin :][: 2 * WINDOW]
        return has_prefix(air * (local_power(air) < CLEAR * self.link.level))

    def _candidates(self) -> tuple[list[slice], list[slice]]:
        """Return the bursts that may start a radar, and the fainter ones that may belong to one."""
        seen, strong, colliding = self._judge()
        fresh = ~np.isin(seen.starts, list(self._refused | self._data))
        likely = strong & (seen.steady | colliding) | (seen.steady & self.everything)
        faint = seen.steady & ~likely & (seen.levels > CLEAR * self.link.keyed)
        if not (self.everything or self._on_top(colliding[likely])):
            (rows,) = np.nonzero(likely & fresh)
            rows = rows[messages(self, seen.where(rows))]
            fresh[rows] = False
            self._data.update(seen.starts[rows].tolist())
        return seen.where(likely & fresh).spans(), seen.where(faint).spans()

    def _sort(
        self, bursts: list[slice], faint: list[slice], count: int, pending: list[Train]
    ) -> list[Train]:
        """Make one pass over the bursts, and return the radars that it started or added to."""
        repeating = [train for train in self.trains if len(train.copies) + len(train.earlier) > 1]
        grown = [train for train in repeating if claim(self, train, bursts)]
        for train in grown:
            self.absorb(train)
        # Lone pulses wait: most turn out to be known ones that something else overlaps.
        grown += discover(self, bursts, self._refused, count > 0, self.everything and count == 1)
        if not count and not self.pulses():
            grown += discover(self, weak_radar(self, faint), self._refused, lone=True)
        for train in dict.fromkeys(grown + pending):
            lone, added = len(train.copies) == 1, seek(self, train)
            if lone and added:  # it repeats, so it is worth learning and seeking further away
                self.settle(train)
                seek(self, train)
            added |= len(train.copies) > 1 and claim(self, train, faint)
            if added and not train.precise:
                self.absorb(train)
        return grown

    def _overlapping(self) -> list[Train]:
        """Return the radars with a pulse that another radar's overlaps."""
        found, reached, latest = dict[Train, None](), 0, None
        for train, _, span in self.pulses():
            if latest and span.start < reached and train is not latest:
                found |= {train: None, latest: None}
            if span.stop > reached:
                reached, latest = span.stop, train
        return list(found)

    def _left_in(self) -> list[tuple[slice, float, str]]:
        """Return the bursts that look like pulses and stay, with their levels and the reasons."""
        seen, strong, colliding = self._judge()
        far = strong & (seen.levels > 2 * CLEAR * self.link.level)
        radar = far & self._on_top(colliding[far])
        keyed = (seen.levels < CLEAR * self.link.keyed) & (CLEAR * seen.levels > self.link.keyed)
        reasons = np.select(
            [keyed, ~strong, radar], [link.KEYED, link.AS_LOUD, link.UNFITTED], link.MODULATED
        )
        remains = self.shadow(seen.starts, seen.stops) > seen.levels
        rows = (seen.steady & (keyed | ~remains)) | radar
        seen, reasons = seen.where(rows), reasons[rows].tolist()
        return [
            (span, level, reason)
            for span, level, reason in zip(seen.spans(), seen.levels, reasons, strict=True)
            if reason in (link.KEYED, link.UNFITTED)
            or span.start in self._data
            or search.stands_out(self.residual, span, self.floor)
        ]

    def _long_chirps(self) -> list[tuple[slice, float, str]]:
        """Return the chirps that are too long to be fitted, as `_left_in` does."""
        times = LONGEST_REPORTED
        cells = np.array([search.cell_sums(row, times) for row in self.moments]) / times
        seen = search.survey(cells, times * self.cell, times * self.longest)
        seen = seen.where(seen.steady & (seen.stops - seen.starts >= self.longest))
        found = zip(seen.spans(), seen.levels, strict=True)
        return [(s, level, link.UNFITTED) for s, level in found if shape.sweeps(self.residual[s])]


Scene = Sorter  # as earlier releases called it
