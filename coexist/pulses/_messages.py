"""Tell bursts that each carry other bits from a radar's pulses, before any of them is described."""

from copy import copy

import numpy as np
from numpy.polynomial import Legendre

from coexist.pulses import shape
from coexist.pulses._matching import MOST_MISFIT, ends, misfit, nearest, placed
from coexist.pulses._piece import Piece
from coexist.pulses.link import CLEAR
from coexist.pulses.search import Bursts
from coexist.pulses.train import Train
from coexist.pulses.waveform import local_power, power

COMPARED = 8  # the neighbours that a burst is compared with: enough for three radars in turn


def messages(piece: Piece, found: Bursts) -> np.ndarray:
    """Tell which of these bursts are a link's, by trying a few of them.

    A radar's pulse is a plain tone or chirp, or else it has two copies. A second burst that is
    neither shows a link. Each burst that is tried speaks for those of about its length and power.
    """
    piece = copy(piece)  # clipped samples would be left out of a fit, but they still show the bits
    piece.spoilt = np.zeros_like(piece.spoilt)
    bursts, sizes, levels = found.spans(), found.stops - found.starts + piece.room / 2, found.levels
    waiting, data = np.ones(len(bursts), bool), np.zeros(len(bursts), bool)
    for row, seed in enumerate(bursts):
        if not waiting[row]:
            continue
        limit = max(MOST_MISFIT, 2 * CLEAR * piece.link.level / levels[row])
        like = np.abs(np.log(sizes / sizes[row])) < np.log(2)
        like &= np.abs(np.log(levels / levels[row])) < np.log(CLEAR)
        others = nearest(piece, seed, bursts[:row] + bursts[row + 1 :])[:COMPARED]
        if plain(piece.residual[seed], limit) or _copies(piece, seed, others, limit) > 1:
            waiting &= ~like
        elif data.any():
            data, waiting = data | like & waiting, waiting & ~like
        else:
            data[row] = True
    return data & (data.sum() > 1)


def plain(samples: np.ndarray, limit: float = MOST_MISFIT) -> bool:
    """Whether one tone or linear chirp leaves under this share of a pulse's power, everywhere."""
    (on,) = np.nonzero(power(samples) >= power(samples).mean() / 2)
    samples = samples[max(on[0] - (len(on) < 2), 0) : on[-1] + 1 + (len(on) < 2)]
    still = samples * np.exp(-1j * shape.strongest_chirp(samples)(np.arange(len(samples))))
    return bool(local_power(still - still.mean()).max() < limit * power(still.mean()))


def _copies(piece: Piece, seed: slice, others: list[slice], limit: float) -> int:
    """Count the others that are the seed again, but for a gain and a carrier."""
    if len(others) < 2:
        return 0
    bare = shape.Outline(Legendre([0]), np.array([seed.start, seed.stop]) - 0.5, np.ones(1))
    window = slice(seed.start - piece.room, seed.stop + piece.room)
    train = Train(piece.residual, piece.spoilt, bare, window)
    times = (ends(others).sum(axis=0) - seed.start - seed.stop) // 2 + window.start
    return int(np.sum(misfit(piece, train, placed(piece, train, times, tuned=True)) < limit))
