"""Start a new radar from a burst that has a radar's outline, or that repeats at regular times."""

from itertools import islice

import numpy as np

from coexist.pulses import search, shape
from coexist.pulses._matching import REACH_SECONDS, claim, is_preamble, match, nearest
from coexist.pulses._piece import LEFTOVER_SHARE, Piece, apart
from coexist.pulses.link import CLEAR, COLLIDING_SHARE, IN_USE
from coexist.pulses.train import MOST_TEACHERS, MOST_UNDESCRIBED, NARROW, SLOPE_SHARE, Train
from coexist.pulses.waveform import SILENT, Copies, power

EDGE_COST = 6  # the log-likelihood that an outline pays for an edge, which could lie anywhere
MOST_FLUTTER = 0.02  # a pulse's envelope changes by under this share of its power in a sample
MOST_RIPPLE = 0.42  # a weak pulse's envelope deviates by under this share; OFDM's does by 0.52
FIRST_TRIES = 3  # bursts that are fitted before a guess is given up, since each takes milliseconds


def discover(
    piece: Piece, bursts: list[slice], refused: set[int], lone: bool, forced: bool = False
) -> list[Train]:
    """Start a radar from each burst that repeats, or if `lone` from any that looks like one.

    If `forced`, it need only stand out. The starts of those that are no radar's join `refused`.
    """
    found, waiting, failed = [], list(bursts), list[tuple[int, float]]()
    alone = piece.link.level < IN_USE * piece.link.noise and not piece.everything
    while waiting:
        seed = waiting.pop(0)
        length, level = seed.stop - seed.start, float(power(piece.residual[seed]).mean())
        if level < LEFTOVER_SHARE * piece.shadow(seed.start, seed.stop):
            continue
        # With no link to spoil a fit, a few failures speak for all like bursts, such as spikes.
        tries = sum(abs(n - length) < 3 * piece.cell and p < CLEAR * level for n, p in failed)
        given_up = alone and tries >= FIRST_TRIES
        if given_up or not search.stands_out(piece.residual, seed, piece.floor):
            refused.add(seed.start)
            continue
        others, data = nearest(piece, seed, waiting), _flutters(piece, seed, piece.link.level)
        if data and not forced and len(others) < 2:
            continue
        outline, describable = _outline(piece, seed)
        train, copies = _start(piece, outline, others)
        if not ((describable and not data) or forced or _regular(copies.times)):
            refused |= set() if piece.everything else {seed.start}
            failed.append((length, level))
        elif (lone or len(copies) > 1) and piece.add(train, copies):
            piece.settle(train)
            if not len(train.copies) or is_preamble(piece, train):
                piece.subtract(train, train.copies, -1)
                refused.add(seed.start)
                continue
            piece.trains.append(train)
            found.append(train)
            if len(copies) > 1 and claim(piece, train, waiting) and not train.precise:
                piece.absorb(train)
    return found


def weak_radar(piece: Piece, faint: list[slice]) -> list[slice]:
    """Return a burst that is no stronger than the link and yet a radar's, if there is one.

    It has a radar's outline, comes at regular times, and some of its copies lie on top of the
    link. A link's own signals take turns instead.
    """
    samples = piece.residual
    tried = [(np.abs(samples[burst]), burst) for burst in faint[:MOST_TEACHERS]]
    tried.sort(key=lambda pair: pair[0].std() / pair[0].mean())
    smooth = (burst for size, burst in tried if size.std() < MOST_RIPPLE * size.mean())
    clear = (burst for burst in smooth if search.stands_out(samples, burst, piece.floor))
    for burst in islice(clear, FIRST_TRIES):
        template, (span, inside) = samples[burst], piece.around(burst, REACH_SECONDS)
        if _flutters(piece, burst, piece.link.level / IN_USE):
            continue
        times = span.start + search.matches(samples[span], template, 1 / CLEAR, inside)
        # A link under a pulse adds its power, and half of that to the envelope's variance.
        sizes, level = np.abs(samples[times[:, None] + np.arange(len(template))]), power(template)
        ripple = sizes.var(axis=1) - np.abs(template).var()
        under = np.minimum(power(sizes).mean(axis=1) - level.mean(), 2 * ripple)
        on_top = np.sum(2 * CLEAR * under > level.mean()) >= COLLIDING_SHARE * len(times)
        if _regular(times) and on_top and _outline(piece, burst)[1]:
            return [burst]
    return []


def _flutters(piece: Piece, burst: slice, link: float) -> bool:
    """Whether a burst's envelope jumps more than the link or the air beside it explain."""
    sides = (piece.residual[at : at + piece.room] for at in (burst.start - piece.room, burst.stop))
    air, size = max(link, *(power(side).mean() for side in sides)), np.abs(piece.residual[burst])
    return bool(np.median(np.diff(size) ** 2) > MOST_FLUTTER * np.mean(size**2) + air)


def _outline(piece: Piece, burst: slice) -> tuple[shape.Outline, bool]:
    """Outline a burst, and tell whether that leaves little but the air around it."""
    longest, room, first = piece.longest, piece.room, burst.start - piece.longest
    near = min(2 * (burst.stop - burst.start), longest // 2) + room
    around = piece.residual[first : burst.stop + longest].astype(complex)
    stepped = shape.stepped(around, slice(longest, len(around) - longest))
    if not stepped:
        first, around = burst.start - near, around[longest - near : near - longest]
    outline = (stepped or shape.outlines(around, slice(near, len(around) - near)))[0]
    start, stop = outline.ends
    sides = around[max(start - room, 0) : start], around[stop : stop + room]
    air = max(power(side).sum() for side in sides) / room / power(around[start:stop]).mean()
    # A code may leave only half as much, since filtered data is nearly one.
    coded, left = len(outline.levels) > 1 + len(stepped), 1 - outline.share
    fits = left < min(MOST_UNDESCRIBED / (1 + coded) + CLEAR / 2 * air, 1 / 2)
    evidence = -(stop - start) * np.log(left + SILENT) - EDGE_COST * len(outline.edges)
    describable = fits and evidence > search.SIGNIFICANT / 2 and stop - start < longest
    return outline.delayed(first), bool(describable)


def _start(piece: Piece, outline: shape.Outline, others: list[slice]) -> tuple[Train, Copies]:
    """Make a radar of one outlined pulse. Return it, and that pulse with its other copies."""
    (start, stop), samples, room = outline.ends, piece.residual, piece.room
    spare = round(SLOPE_SHARE * (stop - start))
    window = slice(start - spare - room // 2, stop + spare + room)
    train = Train(samples, piece.spoilt, outline, window)
    found = match(piece, train, others[:FIRST_TRIES])[0]
    if len(found):
        found += match(piece, train, others[FIRST_TRIES:])[0]
    times, gains = np.r_[window.start, found.times], np.r_[1, found.gains]
    offsets = np.r_[0, found.offsets]
    distinct = apart(times, np.abs(gains), [], stop - start + 2 * room)
    fixed = distinct & (np.abs(offsets) * train.size < 1 / 2)
    # With a carrier and echoes of their own, unlike pulses can pass for each other. So only
    # regular timing shows that they are one radar's.
    hops = _regular(times[distinct]) and (distinct > fixed).any()
    # A narrow link is so much the same everywhere that it would seem to repeat.
    if fixed.sum() > 2 and train.narrowness(found) < NARROW:
        wider = search.repeating(samples, times[fixed], gains[fixed], train.core, piece.longest)
        lead = max(room // 4 - wider.start, 0)
        last = max(window.start + wider.stop + room // 4, window.stop)
        train = Train(samples, piece.spoilt, outline, slice(window.start - lead, last))
        times -= lead
    train.hops, rows = bool(hops), distinct if hops else fixed
    return train, piece.fitted(train, times[rows], np.where(fixed, 0, offsets)[rows])


def recurring(times: np.ndarray, slack: float = 1.0) -> int:
    """Count the intervals between these times that occur again, to within some samples."""
    again = np.diff(np.sort(np.diff(np.sort(times)))) < slack
    return int(np.sum(np.r_[again, False] | np.r_[False, again]))


def _regular(times: np.ndarray) -> bool:
    """Whether most intervals between these times occur again."""
    return 2 * recurring(times) >= max(len(times) - 1, 1)
