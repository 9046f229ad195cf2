"""Tell a link's own bursts from a radar's pulses, by how loud they are and when they come."""

import numpy as np

from coexist.pulses.search import Bursts
from coexist.pulses.waveform import TINY, power

#: Why a burst is left in. Only the last does not put it down to the link.
AS_LOUD = "it is no stronger than the link, as a synchronisation signal would be"
KEYED = "it has the timing of data, as on-off keying does"
MODULATED = "it seems to carry data"
UNFITTED = "no waveform fits it"

#: A radar must have this many times the link's power. The synchronisation signals of measured LTE
#: cells had up to twice as much.
CLEAR = 3.0
#: Air with this many times the power of the quietest is in use; noise alone reaches half of that.
IN_USE = 10.0
# The noise is the power that this share of the time is below, and the link's level the power that
# this share is below. So a link that sends for under a tenth of the time is seen only nearby.
_QUIET, _LOUD = 0.02, 0.9
# Nearby is at this many places within this many lengths of a burst, or of the shortest, in cells.
_PLACES, _NEARBY, _SHORTEST = 64, 10, 4
# The power of this many cells at a time is tried in at most this many places of the whole piece.
_WIDTH, _SAMPLED = 3, 2**13
# A message has at least this many bursts, each within this many lengths of the last. Measured
# sensors at 433 MHz stayed within half of that.
_MESSAGE, _SPARSEST = 8, 20
# Its bursts are tones, which match themselves this well this share of their length later. Their
# carriers agree within this many radians a sample.
_PLAIN, _LAG, _SAME_CARRIER = 0.5, 0.25, 0.2
# A radar's timing repeats within this many pulses, for this share of them, to this share of their
# length.
_STAGGERS, _MOSTLY, _PUNCTUAL = 4, 0.85, 0.25


class Link:
    """What a piece of a recording holds besides its steady bursts.

    Args:
        samples: The piece, with silence on both sides.
        powers: The mean power of each cell of `samples`.
        steady: Its steady bursts.
        cell: The number of samples in a cell.
        margin: The number of silent samples on each side.

    Attributes:
        noise: The power of the quietest air.
        level: The link's power while it sends, or the noise's if there is no link.
        keyed: The power of on-off keying, or 0 if there is none.
    """

    def __init__(
        self, samples: np.ndarray, powers: np.ndarray, steady: Bursts, cell: int, margin: int
    ) -> None:
        self._cell, self._others = cell, powers.copy()
        for span in steady.spans():
            self._others[span.start // cell - 2 : span.stop // cell + 2] = 0
        first = margin // cell
        count = max(len(powers) - 2 * first - _WIDTH, 1)
        places = first + np.arange(0, count, count // _SAMPLED + 1)
        self.noise = float(np.quantile(_around(powers, places), _QUIET)) + TINY
        self.keyed = self._keying(samples, powers, steady.where(np.argsort(steady.starts)))
        self.level = max(float(np.quantile(_around(self._others, places), _LOUD)), self.noise)

    def near(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the link's level around each of these stretches; never less than `level`."""
        starts, stops = starts[:, None] // self._cell, stops[:, None] // self._cell
        steps = np.linspace(0, _NEARBY, _PLACES // 2) * np.maximum(stops - starts, _SHORTEST)
        places = np.hstack([starts - _WIDTH - 1 - steps, stops + 1 + steps]).astype(int)
        nearby = np.sort(_around(self._others, places))[:, int(_LOUD * _PLACES)]
        return np.maximum(nearby, max(self.level, self.keyed))

    def _keying(self, samples: np.ndarray, powers: np.ndarray, bursts: Bursts) -> float:
        """Return the power of the strongest message: like tones, close together, at odd times."""
        starts, lengths, levels = bursts.starts, bursts.stops - bursts.starts, bursts.levels
        close = np.diff(starts) < _SPARSEST * lengths[1:]
        if close.sum() < _MESSAGE - 1:
            return 0.0
        # Unevenly spaced, or a chirp could turn by whole cycles from one place to the next.
        shares = (1 - _LAG) * np.sqrt(np.arange(_PLACES // 2) / (_PLACES // 2))
        places = starts[:, None] + np.outer(lengths, shares).astype(int)
        turns = np.vecdot(samples[places], samples[places + 1])
        later = np.vecdot(samples[places], samples[places + (_LAG * lengths[:, None]).astype(int)])
        plain = np.abs(later) > _PLAIN * power(samples[places]).sum(axis=1)
        gaps = np.c_[bursts.stops[:-1] // self._cell + 2, starts[1:] // self._cell - 1]
        between = np.add.reduceat(powers, gaps.ravel())[::2] / np.maximum(np.diff(gaps)[:, 0], 1)
        follows = (
            close
            & plain[1:]
            & (np.abs(np.log(levels[1:] / levels[:-1])) < np.log(CLEAR))
            & (np.abs(np.angle(turns[1:] * turns[:-1].conj())) < _SAME_CARRIER)
            & (between < np.minimum(IN_USE * self.noise, levels[1:] / _SPARSEST + 2 * self.noise))
        )
        runs = np.split(np.arange(len(starts)), np.flatnonzero(~follows) + 1)
        messages = [r for r in runs if len(r) >= _MESSAGE and not self._periodic(bursts.where(r))]
        return max((float(np.median(levels[rows])) for rows in messages), default=0.0)

    def _periodic(self, bursts: Bursts) -> bool:
        """Whether these bursts have one length, and intervals that are steady or staggered."""
        gaps, lengths = np.diff(bursts.starts), bursts.stops - bursts.starts
        slack = max(_PUNCTUAL * float(np.median(lengths)), self._cell)
        misses = [gaps[stride:] - gaps[:-stride] for stride in range(1, _STAGGERS + 1)]
        punctual = max(np.mean(np.abs(miss) <= slack) for miss in misses)
        return min(punctual, np.mean(np.abs(lengths - np.median(lengths)) <= slack)) >= _MOSTLY


def _around(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.mean([powers.take(places + step, mode="clip") for step in range(_WIDTH)], axis=0)
