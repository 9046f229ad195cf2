"""Find pulses: by power and envelope at first, then with a waveform as a matched filter."""

import functools
from typing import NamedTuple

import numpy as np
from scipy import fft, ndimage

from coexist.model.operators import parabola_peak
from coexist.pulses.waveform import SMOOTHING, TINY, local_power, phasors, power

DROPS = (5, 8, 11, 14, 18, 24)  # dB below a peak at which edges are sought; the first sharp win
LEAST_CONTRAST = 2.8  # of the power across both edges; a link's own swells seldom reach it
FLANK = 5  # cells on each side over which an edge is judged, which evens out the link's power
#: The limit on the variance of a cell's power over its squared mean, in any third of a burst. It
#: is near 0.75 for OFDM, and 0.15 for a steady pulse 10 dB above OFDM.
MOST_SPREAD = 0.47
SHORTEST_PACKET = 30  # cells, or 12 us; echoes may make a shorter burst as unsteady as they like
SIGNIFICANT = 30.0  # the log-likelihood of a match, which white noise gives once in 10^13 samples
#: A match must also be this many times the filter's median output on either side of it. That
#: rejects a narrow link, whose every swell looks like a plain pulse.
PROMINENT = 40.0
SIDE_LENGTHS = 9  # of the pulse that each side spans, so that a few other pulses move no median
NEAR_WEIGHT = 0.2  # of the mean over the nearest two lengths: it counts, but echoes may lie there
_TRIES = 4  # places in each length; a filter's outputs are much alike within one
_CACHED = 2**15  # samples that stay in the processor's cache
_SHORTEST_FFT = 512  # a shorter transform is no faster a sample
_FFTS_AT_ONCE = 4  # as SciPy computes them
_FFT_TEMPLATES = 4  # the least size of a transform, so that little is lost to the overlap
_COARSE_SHARE = 0.7  # of the exact test of a match that a first one asks for, having coarse cells
_LEAST_SEEN = 0.01  # the share of a pulse's energy that the recording's end must leave, to find it
_FAINTEST_REPEAT = 1e-4  # of a pulse's power; a fainter echo is below any link that it could harm
_LONGEST_FADE = 1 / 8  # of the longest pulse; what repeats beyond such a gap is another pulse
_LEAST_COMPANY = 1e-3  # the weight of the other copies, below which one alone shows no repeat


class Bursts(NamedTuple):
    """Stretches that stand above both of their sides, the strong and clear first."""

    starts: np.ndarray  # each one's first sample
    stops: np.ndarray  # the sample after its last
    levels: np.ndarray  # its mean power
    sides: np.ndarray  # the power on its quieter side
    steady: np.ndarray  # whether its envelope is as steady as a radar's

    def where(self, rows: np.ndarray) -> "Bursts":
        """Return only these rows."""
        return Bursts(*(column[rows] for column in self))

    def spans(self) -> list[slice]:
        """Return each one's samples."""
        return list(map(slice, self.starts.tolist(), self.stops.tolist()))


def cell_sums(values: np.ndarray, cell: int) -> np.ndarray:
    """Sum real values over consecutive cells."""
    return values[: len(values) // cell * cell].reshape(-1, cell) @ np.ones(cell, values.dtype)


def moments(samples: np.ndarray, cell: int) -> np.ndarray:
    """Return each cell's mean power in one row, and its mean squared power in another."""
    found, step = np.empty((2, len(samples) // cell)), _CACHED // cell + 1
    for at in range(0, found.shape[1], step):
        powers = power(samples[at * cell : (at + step) * cell])
        found[:, at : at + step] = cell_sums(powers, cell), cell_sums(powers * powers, cell)
    return np.divide(found, cell, out=found)


def bursts(samples: np.ndarray, cell: int, longest: int) -> list[slice]:
    """Return the stretches of steady power that stand above both sides, the strong and clear first.

    Args:
        samples: A recording that starts and ends with silence.
        cell: The number of samples in 0.4 microseconds or so.
        longest: The most samples that a pulse may have.
    """
    found = survey(moments(samples, cell), cell, longest)
    return found.where(found.steady).spans()


def survey(cells: np.ndarray, cell: int, longest: int) -> Bursts:
    """Return all bursts, steady or not, from the `moments` of a recording."""
    (first, second), reach = cells, longest // cell + 2
    starts, stops = _edges(first, reach)
    inner, levels = np.minimum(stops - starts, FLANK), _means(first, starts, stops)
    before = _means(first, starts - 1 - FLANK, starts - 1)
    after = _means(first, stops + 1, stops + 1 + FLANK)
    sharpness = np.minimum(
        _means(first, starts, starts + inner) / before, _means(first, stops - inner, stops) / after
    )
    contrast = levels / np.maximum(before, after) * (stops - starts < reach)
    sharp = (sharpness > LEAST_CONTRAST) & (contrast > LEAST_CONTRAST)
    drops = np.where(sharp.any(axis=0), sharp.argmax(axis=0), contrast.argmax(axis=0))
    start, stop, level, side, contrast = (
        values[drops, np.arange(len(drops))]
        for values in (starts, stops, levels, np.minimum(before, after), contrast)
    )

    ends = start + 1, np.maximum(stop - 2, start + 4)
    thirds = np.linspace(*ends, 4).round().astype(int).T
    # Every cell counts alike, since an echo can put tall spikes at the jumps of a code.
    spread = _means(second / (first**2 + TINY**2), thirds[:, :-1], thirds[:, 1:]) - 1
    brief = (stop - start < SHORTEST_PACKET) & (contrast > 2 * LEAST_CONTRAST)
    steady = (spread.max(axis=1) < MOST_SPREAD) | brief
    order = np.argsort(-contrast * (stop - start) * level**2, kind="stable")
    found = Bursts(cell * start, cell * stop, level, side, steady)
    # A flat top, as of a clipped pulse, has several peaks.
    order = order[np.sort(np.unique(start[order] * len(first) + stop[order], return_index=True)[1])]
    return found.where(order[contrast[order] > LEAST_CONTRAST])


def _edges(powers: np.ndarray, reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the cells where the power falls by each of the `DROPS` on both sides of each peak."""
    from scipy import signal

    decibels = 10 * np.log10((powers[1:] + powers[:-1]) / 2 + TINY)
    peaks = signal.find_peaks(decibels, plateau_size=(1, reach))[0]
    peaks = peaks[decibels[peaks] == ndimage.maximum_filter1d(decibels, 4 * FLANK + 1)[peaks]]
    # Only the highest of a plateau's peaks is needed, and it stands well above the dips near it.
    peaks = peaks[signal.peak_prominences(decibels, peaks, 2 * reach)[0] > DROPS[1]]
    last = len(decibels) - FLANK - 2
    peaks = peaks[(peaks > FLANK) & (peaks <= last)]
    bases = np.maximum(peaks - reach, FLANK + 1), np.minimum(peaks + reach, last)
    starts, stops = np.zeros((2, len(DROPS), len(peaks)), int)
    for row, drop in enumerate(DROPS):
        bounds = (np.full(len(peaks), float(drop)), *bases)
        _, _, left, right = signal.peak_widths(decibels, peaks, 1, bounds)
        starts[row], stops[row] = np.round(left + 1), np.round(right + 1)
    return starts, np.maximum(stops, starts + 1)


def _means(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
    # A running sum would lose quiet air in the rounding of strong pulses.
    bounds = np.stack([start, stop], axis=-1).ravel()
    sums = np.add.reduceat(values, bounds) if bounds.size else bounds
    return sums[::2].reshape(start.shape) / (stop - start) + TINY


def correlate(samples: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the energy that the template explains when it starts at each sample."""
    length, count = len(template), len(samples) - len(template) + 1
    size = min(2 ** max(_FFT_TEMPLATES * length, _SHORTEST_FFT - 1).bit_length(), len(samples))
    hop = size - length + 1
    matched = fft.fft(template / np.linalg.norm(template), size).conj().astype(np.complex64)
    blocks = np.lib.stride_tricks.sliding_window_view(samples, size)
    outputs, step = np.empty(count, np.float32), _FFTS_AT_ONCE * hop * max(_CACHED // 2 // size, 1)
    # The last block is set against the end.
    for at, stop in [
        *((at, at + step) for at in range(0, len(blocks), step)),
        (len(blocks) - 1, None),
    ]:
        part = power(fft.ifft(fft.fft(blocks[at:stop:hop]) * matched, overwrite_x=True)[:, :hop])
        outputs[at : at + part.size] = part.ravel()
    return outputs


@functools.lru_cache
def _beside(length: int) -> np.ndarray:
    """Return how far from a pulse a filter's output is tried: earlier in one row, later in one."""
    return np.outer([-1, 1], length + np.arange((SIDE_LENGTHS - 1) * _TRIES + 1) * length // _TRIES)


def _usual(sides: np.ndarray) -> float:
    near = 2 * _TRIES + 1
    nearest, medians = sides[:, :near].sum(axis=1) / near, np.sort(sides)[:, sides.shape[1] // 2]
    return max(*medians.tolist(), *(NEAR_WEIGHT * nearest).tolist(), TINY)


def prominence(outputs: np.ndarray, at: int, length: int) -> float:
    """Return how many times a filter's output at one place is its usual one on the louder side."""
    return float(outputs[at] / _usual(outputs.take(at + _beside(length), mode="clip")))


def stands_out(samples: np.ndarray, burst: slice, floor: float) -> bool:
    """Return whether a burst is above the `floor` throughout, and unlike the air on both sides."""
    template = samples[burst]
    powers, length = power(template), len(template)
    if 2 * np.count_nonzero(powers > floor) <= length:
        return False
    count, energy = len(samples) - length + 1, float(powers.sum())
    windows = np.lib.stride_tricks.as_strided(samples, (count, length), 2 * samples.strides)
    firsts = np.minimum(np.maximum(burst.start + _beside(length), 0), count - 1)
    return energy > 2 * PROMINENT * _usual(power(windows[firsts] @ (template.conj() / energy**0.5)))


def repeating(
    samples: np.ndarray, times: np.ndarray, gains: np.ndarray, core: slice, reach: int
) -> slice:
    """Return the stretch around a `core` that is the same at all of these times, up to the gains.

    It takes in late echoes, the parts of a pulse that a fade has cut off, and the splash from the
    ends of a sweep wider than the band. It and the core are counted from `times`.
    """
    size, width = fft.next_fast_len(core.stop - core.start + 2 * reach), 2 * SMOOTHING - 1
    firsts, middle = np.round(times).astype(int), slice(reach, reach + core.stop - core.start)
    rows = np.lib.stride_tricks.sliding_window_view(samples, size)[firsts + core.start - reach]
    ramps = phasors(np.outer(times - firsts, fft.fftfreq(size))) / gains[:, None].astype("c8")
    rows = fft.ifft(fft.fft(rows) * ramps)
    weights = 1 / (local_power(rows, width).astype(float) + TINY)
    # Products of different copies only: one loud copy is no evidence of a repeat.
    total = weights.sum(axis=0)
    shares = weights / total
    pairs = power((shares * rows).sum(axis=0)) - power(shares * rows).sum(axis=0)
    company = 1 - np.sum(shares**2, axis=0) + _LEAST_COMPANY
    common = ndimage.uniform_filter1d(pairs, width) / company
    same = common > np.maximum(2 / total, _FAINTEST_REPEAT * np.median(common[middle]))
    same[middle] = True
    runs, _ = ndimage.label(ndimage.maximum_filter1d(same, int(_LONGEST_FADE * reach)))
    (kept,) = np.nonzero(same & (runs == runs[reach]))
    return slice(int(kept[0]) + core.start - reach, int(kept[-1]) + core.start - reach)


def matches(samples: np.ndarray, template: np.ndarray, least: float, inside: slice) -> np.ndarray:
    """Return where the template starts in `samples`, with a squared gain of `least` or more.

    Beyond `inside` nothing was recorded, so that a pulse may be cut there.
    """
    length, outputs = len(template), correlate(samples, template)
    energies = np.r_[0, np.cumsum(power(template))]
    shares = energies[1:] / energies[-1]
    if inside.start >= length:
        outputs[inside.start - length : inside.start] /= np.maximum(1 - shares, _LEAST_SEEN)[::-1]
    if inside.stop < len(outputs):
        outputs[inside.stop - length : inside.stop] /= np.maximum(shares, _LEAST_SEEN)[::-1]
    found = []
    for at in _peaks(outputs, samples, length, _LEAST_SEEN * least * energies[-1]):
        first, stop = np.clip([inside.start - at, inside.stop - at], 0, length)
        share = outputs[at] / (power(samples[at : at + length]).sum() + TINY)
        clear = share > -np.expm1(-SIGNIFICANT / max(stop - first, 1))
        strong = outputs[at] > least * (energies[stop] - energies[first])
        if clear and strong and stop > first and prominence(outputs, at, length) > PROMINENT:
            found.append(at)
    return np.array(found, int)


def _peaks(outputs: np.ndarray, samples: np.ndarray, length: int, least: float) -> np.ndarray:
    """Return where a filter's output may be significant, and is the highest within its length."""
    cell = max(length // _TRIES, 1)
    cells = outputs[: len(outputs) // cell * cell].reshape(-1, cell)
    air = samples[: len(samples) // cell * cell].reshape(-1, cell)
    energy = np.convolve(np.vecdot(air, air).real, np.ones(_TRIES + 1, np.float32))
    limit = -np.expm1(-SIGNIFICANT / length) * _COARSE_SHARE * energy[_TRIES : _TRIES + len(cells)]
    rows = np.unique(np.flatnonzero(cells > np.maximum(limit, least)[:, None]) // cell)
    tops = np.zeros(len(cells), np.float32)
    tops[rows] = cells[rows].max(axis=1, initial=0)
    rows = rows[tops[rows] == ndimage.maximum_filter1d(tops, 2 * _TRIES + 1)[rows]]
    return rows * cell + cells[rows].argmax(axis=1)


def align(windows: np.ndarray, waveform: np.ndarray) -> np.ndarray:
    """Return the delay at which a waveform best matches each window."""
    spectra = fft.fft(windows)
    outputs = fft.ifft(np.hstack([spectra, spectra]) * fft.fft(waveform).conj().astype("c8"))
    return _summits(outputs) / 2


def tune(windows: np.ndarray, waveform: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the delay and the carrier offset at which a waveform best matches each window.

    The envelopes give a first delay, since they do not depend on the offset.
    """
    size, times = windows.shape[1], np.arange(windows.shape[1])
    delays = align(power(windows), power(waveform)).round().astype(int)
    beats = windows * waveform[::2].conj().astype("c8")[(times - delays[:, None]) % size]
    offsets = _summits(fft.fft(beats, 2 * size)) / (2 * size)
    return align(windows * phasors(np.outer(-offsets, times)), waveform), offsets


def _summits(outputs: np.ndarray) -> np.ndarray:
    """Return where each row's magnitude peaks, between its points, which go round from 0."""
    (count, size), heights = outputs.shape, np.abs(outputs)
    top = heights.argmax(axis=1)
    left, middle, right = heights[np.arange(count), (top + np.c_[[-1, 0, 1]]) % size].astype(float)
    between = parabola_peak(left, np.nextafter(middle, np.inf), right)[0]
    return fft.fftfreq(size, 1 / size)[top] + between
