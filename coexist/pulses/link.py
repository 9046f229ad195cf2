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
# A message has at least this many bursts, each within this many lengths of the last: twice as
# sparse as the sensors at 433 MHz that were measured.
_MESSAGE, _SPARSEST = 8, 20
# This many groups of like bursts are tried, of which some may be radars.
_SENDERS = 4
# Its bursts are tones, which match themselves this well this share of their length later. Their
# carriers agree within this many radians a sample.
_PLAIN, _LAG, _SAME_CARRIER = 0.5, 0.25, 0.2
# A radar's timing repeats within this many pulses, for this share of them. Their lengths agree to
# within this share.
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
        nearby = np.sort(self._nearby(starts, stops))[:, int(_LOUD * _PLACES)]
        return np.maximum(nearby, max(self.level, self.keyed))

    def _nearby(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        starts, stops = starts[:, None] // self._cell, stops[:, None] // self._cell
        steps = np.linspace(0, _NEARBY, _PLACES // 2) * np.maximum(stops - starts, _SHORTEST)
        places = np.hstack([starts - _WIDTH - 1 - steps, stops + 1 + steps]).astype(int)
        return _around(self._others, places)

    def _keying(self, samples: np.ndarray, powers: np.ndarray, bursts: Bursts) -> float:
        """Return the power of the strongest sender of like tones, close together, at odd times."""
        carriers, left = _tones(samples, bursts)
        keyed = 0.0
        for _ in range(_SENDERS):
            if left.sum() < _MESSAGE:
                break
            typical = np.flatnonzero(left)[np.argsort(bursts.levels[left])[left.sum() // 2]]
            alike = np.abs(np.log(bursts.levels / bursts.levels[typical])) < np.log(CLEAR)
            alike &= np.abs(np.angle(carriers * carriers[typical].conj())) < _SAME_CARRIER
            if self._message(powers, bursts.where(left & alike)):
                keyed = max(keyed, float(bursts.levels[typical]))
            left &= ~alike
        return keyed

    def _message(self, powers: np.ndarray, bursts: Bursts) -> bool:
        """Whether these bursts come close together in quiet air, and not as a radar's do."""
        starts, lengths = bursts.starts, bursts.stops - bursts.starts
        length = np.median(lengths)
        (close,) = np.nonzero(np.diff(starts[: 1 - _STAGGERS]) < _SPARSEST * length)
        if len(close) < _MESSAGE:
            return False
        nearby = self._nearby(starts[close], bursts.stops[close])
        if np.median(nearby) > IN_USE * self.noise:
            return False
        if CLEAR * np.quantile(nearby, 1 - 1 / _SPARSEST / 2) > np.median(bursts.levels):
            return True  # there are more between them, too close together to be found
        slack = max(_PUNCTUAL * length, self._cell)
        if np.mean(np.abs(lengths - length) <= slack) < _MOSTLY:
            return True
        # A radar's next pulse is there one period later, even if it was not found as a burst.
        for stride in range(1, _STAGGERS + 1):
            gaps = starts[close + stride] - starts[close]
            period = np.quantile(gaps, 1 / 2, method="lower")
            later = (starts[close] + period + length / 2).astype(int) // self._cell
            there = CLEAR * powers.take(later, mode="clip") > bursts.levels[close]
            skipped = gaps > period * (1 + _MOSTLY / stride)
            if np.mean(there & (skipped | (np.abs(gaps - period) <= slack))) >= _MOSTLY:
                return False
        return True


def _tones(samples: np.ndarray, bursts: Bursts) -> tuple[np.ndarray, np.ndarray]:
    """Return a number with the phase that each burst gains in a sample, and which are tones."""
    lengths = (bursts.stops - bursts.starts)[:, None]
    # Unevenly spaced, or a chirp could turn by whole cycles from one place to the next.
    shares = (1 - _LAG) * np.sqrt(np.arange(_PLACES) / _PLACES)
    places = bursts.starts[:, None] + (lengths * shares).astype(int)
    later = np.vecdot(samples[places], samples[places + (_LAG * lengths).astype(int)])
    plain = np.abs(later) > _PLAIN * power(samples[places]).sum(axis=1)
    return np.vecdot(samples[places], samples[places + 1]), plain


def _around(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.mean([powers.take(places + step, mode="clip") for step in range(_WIDTH)], axis=0)
