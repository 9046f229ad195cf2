"""Find slips that only the data can show.

Rows in FFT order, and symbols at another scale or rotation than the constellation, are found by
receiving a few blocks under both readings.
The constants were chosen on blocks with seeds from 1,000,000, which no figure or test uses.
"""

import warnings
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d
from scipy.special import expit

from coexist.model import constellations, numbering, operators
from coexist.model.block import Block, altered, rows_of
from coexist.model.measured import measured_part
from coexist.model.reception import Reception
from coexist.paper.direct import equalise
from coexist.receivers.blind import blind
from coexist.receivers.soft import soft
from coexist.support import checks

FEWEST_ROWS = 32  # in a trial, since fewer show nothing
MOST_ROWS = 192  # in a trial, since more only cost time
SOFT_SPAN = 2**11  # subcarriers from first to last, beyond which "soft" is too slow for trials
BLIND_SPAN = 2**15  # the same for "blind"
MOST_POINTS = 256  # in a constellation, beyond which both are too slow
ORDER_BLOCKS = 24  # tried at most for the order, spread over the file
SCALE_BLOCKS = 6  # the same for the scale
CLEAR_LEAD = 2.5  # standard deviations by which one order must win
LEAST_DEVIATION = 15.0  # of a lead in `_sureness`, since one block cannot show its own
FAILED_DEVIATION = 0.45  # the same for each row, where both fits fail and one leads by luck
EXCESS_DB = 2.0  # a residual above this is unexplained, and another scale must lower it by as much
MOST_DOUBT = 0.1  # wrong bits a symbol in a fit that proves a scale: any cloud has points near it
LEAST_CHANGE = 0.1  # a factor nearer to 1 is an error of the channel estimate, and no slip
PRECISION = 0.06  # the share of itself to which a factor is found
REFINEMENTS = 4  # most steps for that
CUSTOM_RANGE = (0.3, 1.3)  # customary factors are tried within these multiples of the first guess
FIRST_GUESSES = (1.0, 0.85, 0.7)  # and then these multiples, since strong radars inflate that guess
QUIET = 2.5  # a time sample is quiet below this multiple of the power of the weakest 30%
NEIGHBOURHOOD = 7  # samples over which that power is averaged
MANY_RADARS = 3  # from which `review` suspects FFT bins, since those double each radar
LOUD_DB = 4.0  # the residual above which `review` suspects the scale


def review(block: Block, reception: Reception) -> None:
    """Warn if a slip explains a poor reception. One block shows less than `load_blocks` sees."""
    doubts = [wrong_scale([block]) if reception.alarm or reception.excess_db > LOUD_DB else ""]
    if len(reception.delays) >= MANY_RADARS:
        judge = partial(better_order, [block])
        # With no row in use only the data count, since `Block` has weighed the other signs.
        unused, numbers = np.zeros(len(block.received), bool), block.subcarriers
        stated = not np.array_equal(numbers, checks.subcarriers(None, "received", block.fft_size))
        doubts.append(numbering.interpret(numbers, stated, unused, block.fft_size, judge)[1])
    for doubt in filter(None, doubts):
        warnings.warn(doubt, checks.InputWarning, stacklevel=3)


def better_order(blocks: Sequence[Block], first: np.ndarray, second: np.ndarray) -> int:
    """Return 1 if the blocks clearly fit the `second` subcarrier numbers better, -1 if the `first`.

    It is 0 if they cannot tell, as without a radar, and then the order hardly matters.
    """
    # The readings differ where the band's halves meet: at the centre, or at the two ends.
    near = np.minimum(*(abs(k - (k.min() + k.max()) / 2) for k in (first, second)))
    leads, least, verdict = [], LEAST_DEVIATION, 0.0
    for block in _spread(blocks, ORDER_BLOCKS):
        one, other = (_part(altered(block, subcarriers=k), near) for k in (first, second))
        if not (one and other):
            continue
        try:
            both = _receive(one), _receive(other)
        except np.linalg.LinAlgError:  # a block that cannot be received must not cost the others
            continue
        leads.append(_sureness(both[1]) - _sureness(both[0]))
        if all(fit.excess_db > EXCESS_DB and _doubt(fit) > MOST_DOUBT / 2 for fit in both):
            least = max(least, FAILED_DEVIATION * len(one.received))
        verdict = sum(leads) / np.sqrt(len(leads) * np.var(leads) + least**2)
        if len(leads) > 2 and not -CLEAR_LEAD < verdict < 1.5 * CLEAR_LEAD:
            break
    return int(np.sign(verdict)) if abs(verdict) > CLEAR_LEAD else 0


def wrong_scale(blocks: Sequence[Block]) -> str:
    """Return a warning if the symbols fit a multiple of the constellation much better, or ""."""
    tried = _spread(blocks, SCALE_BLOCKS)
    offsets = (abs(b.subcarriers - np.median(b.subcarriers[b.in_use])) for b in tried)
    sample = list(filter(None, map(_part, tried, offsets)))
    try:
        factor = _better_factor(sample) if sample else None
    except np.linalg.LinAlgError:
        return ""
    return "" if factor is None else _scale_warning(sample[0].constellation, factor)


def _better_factor(sample: Sequence[Block]) -> complex | None:
    given = _trial(sample, 1.0)
    sure = given.doubt <= MOST_DOUBT
    if sure and (given.excess_db < EXCESS_DB or abs(given.next_factor - 1) < LEAST_CHANGE / 2):
        return None
    points = sample[0].constellation
    guess = _moment_factor(points, *_equalised(sample, [_quiet_part(block) for block in sample]))
    customs = [c for c in _customary(points) if CUSTOM_RANGE[0] < abs(c / guess) < CUSTOM_RANGE[1]]
    best = given
    for start in [*customs, *(guess * share for share in FIRST_GUESSES)]:
        best = max(best, _trial(sample, start), key=lambda trial: trial.sureness)
        if best.excess_db < EXCESS_DB and best.doubt <= MOST_DOUBT:
            break
    for _ in range(REFINEMENTS):
        if abs(best.next_factor / best.factor - 1) > PRECISION / 3:
            best = _trial(sample, best.next_factor)
    factor = _plainest(points, best.next_factor)
    fits = best.doubt <= MOST_DOUBT and best.uses_all_points
    gains = best.excess_db < given.excess_db - EXCESS_DB and abs(factor - 1) > LEAST_CHANGE
    return factor if fits and gains else None


def silent_rows(blocks: Sequence[Block]) -> str:
    """Return a warning if `received` was set to zero on rows where `channel` was not, or ""."""
    silent = blocks[0].in_use.copy()
    for block in blocks:
        silent &= (block.received == 0) & block.in_use
        if not silent.any():
            return ""
    if silent.all() or not blocks[0].constellation.all() or not blocks[0].noise_var:
        return ""
    return (
        f"received is exactly zero throughout on {silent.sum()} of {len(silent)} rows that have a "
        "channel gain, which is taken as a measurement. If those subcarriers are unused, set "
        "channel to zero there too."
    )


def _spread(blocks: Sequence[Block], most: int) -> list[Block]:
    places = np.linspace(0, len(blocks) - 1, min(most, len(blocks))).round()
    return [blocks[int(place)] for place in places]


def _part(block: Block, distances: np.ndarray) -> Block | None:
    """Return the nearest rows as a block that `_receive` takes, or None if they make none."""
    rows = np.sort(np.argsort(distances, kind="stable")[:MOST_ROWS])
    full = block.channel.ndim == 2
    if (full and len(rows) < len(block.received)) or not block.in_use[rows].any():
        return None
    part = rows_of(block, rows[block.in_use[rows]])  # a row with no channel may hold junk
    known, span = part.dictionary, np.ptp(part.subcarriers)
    if known is not None:
        usable = known.any() and 2 * known.shape[1] < len(known) and span < SOFT_SPAN
        part = part if usable else altered(part, dictionary=None)
    part = measured_part(part)[0]
    costly = span >= BLIND_SPAN or len(part.constellation) > MOST_POINTS
    if costly or len(part.received) < FEWEST_ROWS or (full and part.dictionary is None):
        return None
    return part


def _receive(block: Block) -> Reception:
    return blind(block) if block.dictionary is None else soft(block)


def _sureness(reception: Reception) -> float:
    """Stand in for a log-likelihood: a ratio's size is inverse to the noise left on its symbol."""
    assert reception.llr is not None
    return float(np.log1p(abs(reception.llr)).mean(axis=1).sum())


def _doubt(reception: Reception) -> float:
    """Return the wrong bits a symbol that the receiver itself expects."""
    assert reception.llr is not None
    return float(expit(-abs(reception.llr[~reception.erased])).sum(axis=1).mean())


class _Trial(NamedTuple):
    """How some blocks fit `factor` times their constellation, and which factor to try next."""

    factor: complex
    sureness: float
    doubt: float
    excess_db: float
    uses_all_points: bool
    next_factor: complex


def _trial(blocks: Sequence[Block], factor: complex) -> _Trial:
    found = [_receive(altered(block, channel=factor * block.channel)) for block in blocks]
    pairs = list(zip(blocks, found, strict=True))
    values, weights = _equalised(blocks, [b.received - r.interference for b, r in pairs])
    decided, points = np.concatenate([r.symbols for r in found]), blocks[0].constellation
    fitted = np.vdot(weights * decided, values) / (np.vdot(weights * decided, decided) or 1.0)
    # Pairs of equal symbols are commoner if only some points are used, as 16-QAM's corners are.
    counts = np.unique(decided[weights > 0], return_counts=True)[1]
    return _Trial(
        factor=factor,
        sureness=sum(map(_sureness, found)),
        doubt=float(np.median(list(map(_doubt, found)))),
        excess_db=float(np.median([r.excess_db for r in found])),
        uses_all_points=np.sum(counts * (counts - 1)) < 1.5 * counts.sum() ** 2 / len(points),
        next_factor=complex(fitted) or factor,
    )


def _equalised(blocks: Sequence[Block], spectra: list) -> tuple[np.ndarray, np.ndarray]:
    """Return all the spectra's equalised symbols, and how much each is to be trusted."""
    values = np.concatenate(list(map(equalise, blocks, spectra)))
    weights = np.concatenate([operators.channel_gains(block.channel) ** 2 for block in blocks])
    return values, weights / weights.max()


def _quiet_part(block: Block) -> np.ndarray:
    """Blank the loud time samples and restore the power. No level need be known."""
    offsets = block.subcarriers - block.subcarriers.min()
    spectrum = np.zeros(offsets.max() + 1, complex)
    spectrum[offsets] = block.received
    samples = np.fft.ifft(spectrum)
    local = abs(uniform_filter1d(abs(samples) ** 2, NEIGHBOURHOOD, mode="wrap"))
    quiet = local <= QUIET * np.quantile(local, 0.3)
    return np.fft.fft(samples * quiet)[offsets] / np.sqrt(quiet.mean())


def _symmetry(points: np.ndarray) -> int:
    """Return the lowest power of the points whose mean shows a rotation: 4 for QAM."""
    unit = points / abs(points).max()
    shown = (m for m in range(1, 33) if abs(np.mean(unit**m)) > 0.1 * np.mean(abs(unit) ** m))
    return next(shown, 1)


def _moment_factor(points: np.ndarray, values: np.ndarray, weights: np.ndarray) -> complex:
    """Estimate the factor without deciding a symbol: its size by power, its angle by symmetry."""
    order = _symmetry(points)
    size = np.sqrt(np.average(abs(values) ** 2, weights=weights) / np.mean(abs(points) ** 2)) or 1.0
    scale = abs(points).max()
    moment = np.sum((np.sqrt(weights) * values / (size * scale)) ** order)
    return size * np.exp(1j * np.angle(moment * np.mean((points / scale) ** order).conj()) / order)


def _odd_integers(points: np.ndarray) -> float:
    """Return the factor that puts a named QAM on 1, 3, 5 and so on; 1 for other points."""
    name = constellations.name_of(points) or ""
    return 1 / abs(points.real).min() if name == "qpsk" or "qam" in name else 1.0


def _customary(points: np.ndarray) -> list[complex]:
    """Return the factors that lead to the usual other conventions, as of `qammod` and `pskmod`."""
    size, turn = _odd_integers(points), np.exp(1j * np.pi / _symmetry(points))
    return [size, turn, size * turn] if size > 1 else [turn]


def _plainest(points: np.ndarray, factor: complex) -> complex:
    """Return a customary factor that gives about the same points, or the one that turns least."""
    step = 2 * np.pi / _symmetry(points)
    for plain in [*_customary(points), 1.0]:
        ratio = factor / plain
        ratio *= np.exp(-1j * step * np.round(np.angle(ratio) / step))
        if abs(ratio - 1) < PRECISION:
            return plain
    return ratio


def _scale_warning(points: np.ndarray, factor: complex) -> str:
    size, degrees, count = abs(factor), round(np.degrees(np.angle(factor))), len(points)
    changes = [f"at a scale of {size:.3g}"] if abs(size - 1) > PRECISION else []
    if np.isclose(size, _odd_integers(points)) and changes:
        changes[0] += f" = sqrt({size**2:.0f}), as qammod gives"
    if abs(degrees) > np.degrees(PRECISION):
        changes.append(f"under a rotation of {degrees} degrees")
    name = constellations.name_of(points)
    return (
        f"constellation is {f'{name}, of unit mean energy' if name else f'{count} points'}, but "
        f"the symbols fit it only {' and '.join(changes)}. Give the points that were sent as "
        f"constellation; in MATLAB, apply your qammod or pskmod to 0:{count - 1}. If the points "
        "are right, multiply channel by this factor."
    )
