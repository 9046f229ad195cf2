"""Find further pulses of a radar whose waveform is known."""

import numpy as np

from coexist.pulses import search
from coexist.pulses._piece import LEFTOVER_SHARE, Piece
from coexist.pulses.link import CLEAR
from coexist.pulses.train import MOST_TEACHERS, MOST_UNDESCRIBED, Train
from coexist.pulses.waveform import TINY, Copies, local_power, power

#: How far from a radar's known pulses its weaker ones are sought, which bounds the time taken.
REACH_SECONDS = 20e-3
LONE_REACH_SECONDS = 3.1e-3  # the same for a lone pulse; the FCC's test radars repeat within 3 ms
#: The most that a copy may leave anywhere, as a share of its power. Two true copies 10 dB above
#: the link leave 0.2 on average.
MOST_MISFIT = 0.55
# The same for a copy that is weak, or has a carrier or echoes of its own: much else nearly fits.
MOST_FREE_MISFIT = 0.05
LENGTH_SPREAD = 1.1  # the ratio of two copies' lengths, as the search by power measures them
MOST_STRETCH = 1.6  # the same for a loud burst, which an echo or a packet may have lengthened


def _alike(piece: Piece, lengths: np.ndarray, length: int) -> np.ndarray:
    """Tell which bursts have about this length, to within a cell or two at each end."""
    longer, shorter = np.maximum(lengths, length), np.minimum(lengths, length)
    return longer < LENGTH_SPREAD * shorter + 3 * piece.cell


def ends(bursts: list[slice]) -> np.ndarray:
    """Return the bursts' starts in one row, and their stops in another."""
    return np.array([(burst.start, burst.stop) for burst in bursts], int).reshape(-1, 2).T


def nearest(piece: Piece, seed: slice, bursts: list[slice]) -> list[slice]:
    """Return the bursts of about the seed's length, the nearest first."""
    starts, stops = ends(bursts)
    (rows,) = np.nonzero(_alike(piece, stops - starts, seed.stop - seed.start))
    order = np.argsort(np.abs(starts[rows] - seed.start))
    return [bursts[row] for row in rows[order][:MOST_TEACHERS]]


def claim(piece: Piece, train: Train, bursts: list[slice]) -> bool:
    """Move a radar's own pulses from `bursts` to it, and return whether there were any."""
    copies, same = match(piece, train, bursts)
    bursts[:] = [burst for burst, taken in zip(bursts, same, strict=True) if not taken]
    return piece.add(train, copies)


def match(piece: Piece, train: Train, bursts: list[slice]) -> tuple[Copies, np.ndarray]:
    """Fit a radar's waveform to bursts. Return the true copies, and which bursts they are."""
    core, found, same = train.core, train.copies[:0], np.zeros(len(bursts), bool)
    (starts, stops), length = ends(bursts), core.stop - core.start
    levels = np.array([power(piece.residual[burst]).mean() for burst in bursts])
    loud = (levels > CLEAR * piece.link.level) | piece.everything
    whole = _alike(piece, stops - starts, length)
    part = loud & (stops - starts < MOST_STRETCH * length + 4 * piece.cell)
    fragment = train.varies & (2 * (stops - starts) < length)
    for tuned, possible in (False, whole | part), (True, loud & (whole | fragment) & train.hops):
        (rows,) = np.nonzero(possible & ~same)
        if not rows.size:
            continue
        middles = (starts + stops)[rows] // 2
        copies = placed(piece, train, middles - (core.start + core.stop) // 2, tuned)
        limit = np.where(loud[rows] & (not tuned), MOST_MISFIT, MOST_FREE_MISFIT)
        agree = misfit(piece, train, copies) < limit
        if (again := loud[rows] & ~agree).any():
            near = piece.link.near(starts[rows], stops[rows])
            agree[again] = _agree_when_varied(piece, train, copies[again], near[again])
        # With a large gain, the faint tail of a pulse beyond the end could match anything.
        places = middles - copies.times
        same[rows] = agree & (core.start <= places) & (places <= core.stop)
        found += copies[same[rows]]
    return found, same


def placed(piece: Piece, train: Train, times: np.ndarray, tuned: bool) -> Copies:
    """Fit a radar's waveform near these times, at its own carrier or `tuned` to any."""
    windows = piece.cut(train, times).observed
    if not tuned:
        return piece.fitted(train, times + search.align(windows, train.waveform))
    # The burst may be only a part of the pulse, which the window then cuts.
    times = times + search.align(power(windows), power(train.waveform)).round()
    delays, offsets = search.tune(piece.cut(train, times).observed, train.waveform)
    return piece.fitted(train, times + delays, offsets)


def misfit(piece: Piece, train: Train, copies: Copies) -> np.ndarray:
    """Return the most that each copy leaves anywhere, as a share of its power."""
    left = (copies.observed - copies.fitted) * copies.usable
    left = local_power(left[:, train.around(2 * piece.cell, 2 * piece.cell)], 3 * piece.cell)
    return left.max(axis=1) / (train.level * power(copies.gains) + TINY)


def _agree_when_varied(piece: Piece, train: Train, copies: Copies, link: np.ndarray) -> np.ndarray:
    """Tell which copies leave little but the link, once each has echoes of its own."""
    levels = train.level * power(copies.gains) + TINY
    limit = np.minimum(MOST_FREE_MISFIT / 2 + CLEAR * link / levels, MOST_MISFIT)
    worst = misfit(piece, train, copies)
    mean = power(copies.observed - copies.fitted)[:, train.core].mean(axis=1) / levels
    (doubtful,) = np.nonzero((worst >= limit) & (mean < MOST_MISFIT / 2 + 2 * link / levels))
    if doubtful.size:
        varied = copies[doubtful]
        train.vary(varied, piece.floor, piece.link.level)
        worst[doubtful] = misfit(piece, train, varied)
    return worst < limit


def is_preamble(piece: Piece, train: Train) -> bool:
    """Whether what a radar's pulses share is so weak and shapeless as to be the link's.

    A few weak pulses that fall on preambles share those too, and would match all the others.
    """
    gains = np.r_[train.copies.gains, train.earlier.gains]
    weak = train.level * np.median(power(gains)) < 2 * CLEAR * piece.link.level
    return bool(weak and train.outline.share < MOST_UNDESCRIBED and not piece.everything)


def seek(piece: Piece, train: Train) -> bool:
    """Seek a radar's weaker, overlapped and cut pulses; return whether there were any."""
    core, gains = train.core, np.r_[train.copies.gains, train.earlier.gains]
    if not gains.size or is_preamble(piece, train):
        return False
    heard = slice(0, len(piece.residual))
    if len(train.copies) and not train.active:
        heard = slice(train.copies.firsts.min(), train.copies.firsts.max())
    span, inside = piece.around(heard, REACH_SECONDS if gains.size > 1 else LONE_REACH_SECONDS)
    template, usual = train.waveform[::2][core], np.median(power(gains))
    least = LEFTOVER_SHARE * usual
    if not piece.everything:
        # What the outline leaves may be a preamble that the pulses fell on, like all others.
        absorbed = min((1 - train.outline.share) * usual, piece.link.level / train.level)
        least = max(least, absorbed, CLEAR * piece.link.keyed / train.level)
    times = search.matches(piece.residual[span], template, least, inside)
    if not times.size:
        return False
    copies = piece.fitted(train, times + (span.start - core.start))
    return piece.add(train, copies[power(copies.gains) > least])
