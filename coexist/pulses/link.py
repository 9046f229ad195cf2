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
#: Stations wait for silence, so bursts are a radar's if this share of them fall on the link.
COLLIDING_SHARE = 0.2
#: The share of a radar's pulses that keep to its timing and length. Others may be hidden.
REGULAR_SHARE = 0.85
_NOISE_QUANTILE = 0.02  # of the power; even a busy link pauses for this share of the time
_LINK_QUANTILE = 0.9  # of the power; a link that sends for under a tenth of the time is seen nearby
_NEARBY_LENGTHS = 10  # how far from a burst that is, in its own lengths
_PLACES = 64  # tried near or within each burst, so that long bursts take no longer
_MOST_PLACES = 2**13  # the same for a whole piece
_CELLS = 3  # averaged at each place, since the power of one cell is too noisy
_FEWEST_KEYED = 8  # bursts in a message: a byte's
_LONGEST_GAP = 20  # within a message, in lengths of a burst: twice that of sensors at 433 MHz
_MOST_KEYED_RATIO = 4  # between a key's times on and off; remote controls use 2 or 3
_MOST_WOBBLE = 0.15  # the usual error of a keyed cell's power; that of OFDM is 0.25 or more
_MOST_SENDERS = 4  # groups of like bursts that are tried, since the first may be radars
_CARRIER_SPREAD = 0.2  # radians a sample between one sender's bursts; clipping bends the carrier
_MOST_STAGGERS = 4  # a radar's timing repeats within this many pulses
_LEAST_SLACK = 0.25  # the share of a length by which a radar's pulses may seem to differ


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
        count = max(len(powers) - 2 * first - _CELLS, 1)
        places = first + np.arange(0, count, count // _MOST_PLACES + 1)
        self.noise = float(np.quantile(_around(powers, places), _NOISE_QUANTILE)) + TINY
        self.keyed = self._keying(samples, powers, steady.where(np.argsort(steady.starts)))
        sending = float(np.quantile(_around(self._others, places), _LINK_QUANTILE))
        self.level = max(sending, self.noise)

    def near(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        """Return the link's level around each of these stretches; never less than `level`."""
        nearby = np.sort(self._nearby(starts, stops))[:, int(_LINK_QUANTILE * _PLACES)]
        return np.maximum(nearby, max(self.level, self.keyed))

    def _nearby(self, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
        starts, stops = starts[:, None] // self._cell, stops[:, None] // self._cell
        lengths = np.maximum(stops - starts, _CELLS + 1)
        steps = np.linspace(0, _NEARBY_LENGTHS, _PLACES // 2) * lengths
        places = np.hstack([starts - _CELLS - 1 - steps, stops + 1 + steps]).astype(int)
        return _around(self._others, places)

    def _keying(self, samples: np.ndarray, powers: np.ndarray, bursts: Bursts) -> float:
        """Return the power of the strongest sender of like tones, close together, at odd times."""
        carriers, left = _tones(samples, bursts)
        keyed = _two_lengths(powers, bursts.levels[bursts.levels > IN_USE * bursts.sides])
        for _ in range(_MOST_SENDERS):
            if left.sum() < _FEWEST_KEYED:
                break
            typical = np.flatnonzero(left)[np.argsort(bursts.levels[left])[left.sum() // 2]]
            alike = np.abs(np.log(bursts.levels / bursts.levels[typical])) < np.log(CLEAR)
            alike &= np.abs(np.angle(carriers * carriers[typical].conj())) < _CARRIER_SPREAD
            if self._message(powers, bursts.where(left & alike)):
                keyed = max(keyed, float(bursts.levels[typical]))
            left &= ~alike
        return keyed

    def _message(self, powers: np.ndarray, bursts: Bursts) -> bool:
        """Whether these bursts come close together in quiet air, and not as a radar's do."""
        starts, lengths = bursts.starts, bursts.stops - bursts.starts
        length = np.median(lengths)
        (close,) = np.nonzero(np.diff(starts[: 1 - _MOST_STAGGERS]) < _LONGEST_GAP * length)
        if len(close) < _FEWEST_KEYED:
            return False
        nearby = self._nearby(starts[close], bursts.stops[close])
        if np.median(nearby) > IN_USE * self.noise:
            return False
        if CLEAR * np.quantile(nearby, 1 - 1 / _LONGEST_GAP / 2) > np.median(bursts.levels):
            return True  # there are more between them, too close together to be found
        slack = max(_LEAST_SLACK * length, self._cell)
        if np.mean(np.abs(lengths - length) <= slack) < REGULAR_SHARE:
            return True
        # A radar's next pulse is there one period later, even if it was not found as a burst.
        for stride in range(1, _MOST_STAGGERS + 1):
            gaps = starts[close + stride] - starts[close]
            period = np.quantile(gaps, 1 / 2, method="lower")
            later = (starts[close] + period + length / 2).astype(int) // self._cell
            there = CLEAR * powers.take(later, mode="clip") > bursts.levels[close]
            skipped = gaps > period * (1 + REGULAR_SHARE / stride)
            if np.mean(there & (skipped | (np.abs(gaps - period) <= slack))) >= REGULAR_SHARE:
                return False
        return True


def _two_lengths(powers: np.ndarray, levels: np.ndarray) -> float:
    """Return the median level if it is switched on for short and long times, with gaps to match.

    No radar is on for so much of the time. This holds however a converter that clips bends the
    carrier, and however long the longer times are.
    """
    level = float(np.median(levels)) if len(levels) > 2 else np.inf
    on = powers > level / 2
    times = np.diff(np.flatnonzero(np.diff(on)))
    if len(times) < 2 * _FEWEST_KEYED or np.median(np.abs(powers[on] / level - 1)) > _MOST_WOBBLE:
        return 0.0
    lengths, gaps = times[:-1:2], times[1::2]
    close = np.abs(np.log(gaps / lengths)) < np.log(_MOST_KEYED_RATIO)
    changes = np.abs(np.diff(lengths)) > np.minimum(lengths[1:], lengths[:-1]) / 2 + 1
    return level * bool(close.mean() > 1 / 2 and np.sum(changes & close[:-1]) > 2)


def _tones(samples: np.ndarray, bursts: Bursts) -> tuple[np.ndarray, np.ndarray]:
    """Return a number with the phase that each burst gains in a sample, and which are tones.

    A tone mostly matches itself a quarter of its length later.
    """
    lengths = (bursts.stops - bursts.starts)[:, None]
    # Unevenly spaced, or a chirp could turn by whole cycles from one place to the next.
    shares = 3 / 4 * np.sqrt(np.arange(_PLACES) / _PLACES)
    places = bursts.starts[:, None] + (lengths * shares).astype(int)
    later = np.vecdot(samples[places], samples[places + lengths // 4])
    plain = np.abs(later) > power(samples[places]).sum(axis=1) / 2
    return np.vecdot(samples[places], samples[places + 1]), plain


def _around(powers: np.ndarray, places: np.ndarray) -> np.ndarray:
    return np.mean([powers.take(places + step, mode="clip") for step in range(_CELLS)], axis=0)
