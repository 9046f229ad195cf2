"""The pulse model of `coexist.pulses` on one block: chirps and tones that no dictionary holds.

A pulse is outlined on the block's time samples. The spectra of its terms are then fitted in turn
with the symbols, as the soft receiver fits a dictionary.
"""

import math
from dataclasses import replace

import numpy as np
from numpy.polynomial import Legendre

from coexist.model.block import Block
from coexist.pulses.shape import (
    EARLIEST,
    EARLY_COPIES,
    LATEST_ECHO,
    Outline,
    outlines,
    strongest_chirp,
)
from coexist.receivers.beliefs import beliefs_about, energy
from coexist.receivers.explanation import Explanation
from coexist.receivers.terms import fit_terms, loud_instants

#: The most pulses in a block. One that a filter or a delay has split in two counts twice.
MOST_PULSES = 3
#: A shorter pulse is left to the bursts, and so is a block with under twice as many subcarriers.
SHORTEST = 8
#: No pulse is sought if the subcarriers fill less than this share of their span, or span more.
SPARSEST, WIDEST = 0.25, 8192
# A pulse's log-likelihood ratio must exceed this times log N. In noise, the best of the roughly
# N^3 chirps and extents stays below it in 99 blocks of 100.
SIGNIFICANT = 3.9
# A sweep to this frequency, in cycles a sample, may go on past the band's edge; to the second, it
# does. A fractional delay must then raise the log-likelihood ratio by this much.
NEAR_EDGE, PAST_EDGE, WORTH_DELAY = 0.46, 0.52, 5.0
# One more pulse must raise the score by this much: its terms can explain a few wrong symbols away.
PRICE = 40.0
# The ends of a pulse are sought among at most this many times.
ENDS = 160


def fit_pulses(block: Block, bursts: Explanation | None = None) -> Explanation | None:
    """Explain a block by up to `MOST_PULSES` pulses, or return None if it shows none.

    If `bursts` have been found too, they are set aside for the search, and join in the fit.
    """
    size, span = len(block.received), int(np.ptp(block.subcarriers)) + 1
    if size < max(2 * SHORTEST, SPARSEST * span) or span > WIDEST:
        return None
    length = max(block.fft_size, span) if size >= SPARSEST * block.fft_size else span
    beliefs = beliefs_about(block)
    terms, left, method = np.zeros((size, 0), complex), beliefs.rest, "pulse"
    if bursts is not None:
        terms = loud_instants(block, bursts.reception.interference, bursts.spread)
        left, method = left - bursts.reception.interference, "pulse+blind"
    left, best, count, decided = beliefs.whiten(left), None, 0, False
    while count < MOST_PULSES:
        found = _next_terms(beliefs.whiten_adjoint(left), block.subcarriers, length)
        if found is not None:
            terms, count = np.hstack([terms, found]), count + 1
        elif decided:
            break
        # With none found yet, this only takes out the data, under which a weak pulse may lie.
        explanation, left = fit_terms(beliefs, terms, method)
        if count and (best is None or explanation.score > best.score + PRICE):
            best = explanation
        elif count:
            break
        decided = True
    return best


def find_pulse(samples: np.ndarray, filled: float = 1.0) -> tuple[float, Outline]:
    """Outline the clearest pulse in a block's samples; it may wrap round the block's end.

    `filled` is the share of the band that the samples hold. The outline comes after its
    log-likelihood ratio, which is minus infinity if a burst of noise could look as clear.

    >>> time = np.arange(100)
    >>> chirp = np.exp(0.02j * time**2) * (time < 70)
    >>> print(find_pulse(np.roll(chirp, 50))[1].edges.round(1) % 100)
    [49.5 19.5]
    """
    length = len(samples)
    circle = np.tile(samples / np.abs(samples).max(), 3)
    # A window must lie mostly inside the pulse, and only a short one can follow a fast sweep.
    smooth = np.convolve(np.abs(circle) ** 2, np.ones(max(length // 4, 1)), "same")
    loudest = length + int(smooth[length : 2 * length].argmax())
    windows = [(length + turn * length // 4, length) for turn in range(-2, 2)]
    windows += [(length + turn * length // 4, length // 2) for turn in range(-1, 3)]
    windows += [(loudest - width // 2, width) for width in (length // 4, length // 8)]
    chirps = [
        _delayed(strongest_chirp(circle[start : start + width]), start)
        for start, width in windows
        if width >= SHORTEST
    ]
    _, phase, first, stop = max((_extent(circle, chirp) for chirp in chirps), key=lambda x: x[0])
    for _ in range(2):  # a longer extent gives a better sweep, and that a longer extent
        still = circle[first:stop] * np.exp(-1j * phase(np.arange(first, stop)))
        phase = _sum(_delayed(strongest_chirp(still), first), phase)
        _, phase, first, stop = _extent(circle, phase)
    still = circle[first:stop] * np.exp(-1j * phase(np.arange(first, stop)))
    shape = outlines(still, slice(0, len(still)))[0].delayed(first)
    shapes = [replace(shape, phase=_sum(shape.phase, phase))]
    # A curved sweep or a code matches a linear chirp only in part, so try its envelope too.
    for start in {length, length + int(smooth[length : 2 * length].argmin())}:
        middle = min(max((loudest - start) % length, length // 8 + 2), length - length // 8 - 2)
        core = slice(middle - length // 8, middle + length // 8)
        shapes.append(outlines(circle[start : start + length], core)[0].delayed(start))
    ratios = [_ratios(circle, shape, filled) for shape in shapes]
    ratio, clarity = max(ratios)
    clear = clarity > SIGNIFICANT * math.log(filled * length)
    return ratio if clear else -math.inf, shapes[ratios.index((ratio, clarity))]


def _delayed(phase: Legendre, delay: float) -> Legendre:
    return Legendre(phase.coef, domain=phase.domain + delay)


def _sum(phase: Legendre, other: Legendre) -> Legendre:
    times = np.linspace(phase.domain[0], phase.domain[1], max(len(phase), len(other)))
    return Legendre.fit(times, phase(times) + other(times), len(times) - 1)


def _extent(circle: np.ndarray, phase: Legendre) -> tuple[float, Legendre, int, int]:
    """Find the stretch, at most a block long, of which a chirp explains the most energy."""
    length = len(circle) // 3
    step, middle = -(-length // ENDS), int(phase.domain.mean())
    low, high = max(middle - length, 0), min(middle + length, len(circle))
    totals = np.cumsum(circle[low:high] * np.exp(-1j * phase(np.arange(low, high))))
    totals = np.append(0, totals)[::step]
    sizes = np.arange(-(-SHORTEST // step), length // step + 1)
    stops = np.minimum(np.arange(len(totals) - sizes[0])[:, None] + sizes, len(totals) - 1)
    energies = np.abs(totals[stops] - totals[: len(stops), None]) ** 2 / (step * sizes)
    row, column = divmod(int(energies.argmax()), len(sizes))
    return energies[row, column], phase, low + step * row, low + step * int(stops[row, column])


def _ratios(circle: np.ndarray, shape: Outline, filled: float) -> tuple[float, float]:
    """Return an outline's log-likelihood ratios: against white noise, and against a burst of it."""
    times = np.arange(math.ceil(shape.edges[0]), math.ceil(shape.edges[-1]))
    ideal, seen = shape.carrier(times) * shape.envelope(times), circle[times]
    explained = abs(np.vdot(ideal, seen)) ** 2 / max(energy(ideal), 1e-300)
    details = max(len(shape.phase) - 3, 0) / 2 + 2 * (len(shape.levels) - 1)

    def ratio(samples: np.ndarray) -> float:
        left = max(1 - explained / max(energy(samples), 1e-300), 1e-6)
        free = max(filled * len(samples) - 3 - details, 0)
        return -free * math.log(left) - details * math.log(len(circle))

    return ratio(circle[: len(circle) // 3]), ratio(seen)


def _next_terms(spectrum: np.ndarray, subcarriers: np.ndarray, length: int) -> np.ndarray | None:
    """Return the terms' spectra for the clearest pulse in a spectrum, or None if it shows none."""
    turns = -2j * np.pi * subcarriers[:, None] / length
    filled, middle = len(subcarriers) / length, subcarriers.mean() / length

    def look(delay: float) -> tuple[float, Outline, float]:
        padded = np.zeros(length, complex)
        padded[subcarriers % length] = spectrum * np.exp(-delay * turns[:, 0])
        return *find_pulse(np.fft.ifft(padded), filled), delay

    if not spectrum.any():
        return None
    ratio, shape, delay = look(0)
    if ratio == -math.inf:
        return None
    # A chirp that is delayed by part of a sample jumps in phase where it crosses the band's edge.
    # An outline may follow that jump as a curved sweep, which hides how far the chirp reaches.
    if _reach(shape, middle)[0] > NEAR_EDGE or len(shape.phase) > 3:
        others = map(look, (0.25, 0.5, 0.75))
        _, shape, delay = max((ratio + WORTH_DELAY, shape, delay), *others, key=lambda x: x[0])

    # The terms are made at twice the sample rate, and filtered. If the pulse clearly leaves the
    # band and is still seen, it was not filtered, and what lies outside is folded back.
    reach, alias = _reach(shape, middle)
    start = math.floor(shape.edges[0]) - EARLIEST
    record = math.ceil(shape.edges[-1]) + LATEST_ECHO + EARLIEST - start
    terms = shape.delayed(-start).terms(record, 2)
    terms[1::2] *= (-1) ** alias
    wrapped = np.zeros((2 * length, terms.shape[1]), complex)
    for first in range(0, len(terms), len(wrapped)):
        part = terms[first : first + len(wrapped)]
        wrapped[: len(part)] += part
    both = np.fft.fft(np.roll(wrapped, 2 * start, axis=0), axis=0)
    spectra = both[subcarriers % len(both)]
    if reach > PAST_EDGE:
        folded = both[(subcarriers + length) % len(both)]
        spectra = np.hstack([spectra + folded, folded[:, [EARLY_COPIES]]])
    if reach > NEAR_EDGE:  # what is left of the delay tilts the phase, which breaks at the edge
        spectra = np.hstack([spectra, spectra[:, [EARLY_COPIES]] * (turns - turns.mean())])
    # A sharp end between two samples rings all round a block, as no term of limited length does.
    ends = np.add.outer(np.floor(shape.edges[[0, -1]]), np.arange(-1.5, 3)).ravel()
    return np.hstack([spectra, np.exp(turns * ends)]) * np.exp(delay * turns)


def _reach(shape: Outline, middle: float) -> tuple[float, int]:
    """Return how far a pulse sweeps from the band's middle, and which alias of it lies nearest."""
    ends = shape.phase.deriv()(shape.edges[[0, -1]]) / (2 * np.pi) - middle
    alias = round(ends.mean())
    return np.abs(ends - alias).max(), alias
