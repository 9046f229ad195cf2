"""Find pulses: by power and envelope at first, then with a waveform as a matched filter."""

import numpy as np
from scipy import fft, ndimage

from coexist.pulses.waveform import local_power, phasors, power

# A burst's edges are sought this many dB below its peak, and the first that are sharp are taken.
DROPS = (5, 8, 11, 14, 18, 24)
# The power must rise this much at both edges, which are judged over this many cells each side.
CONTRAST, FLANK = 2.8, 5
#: The variance of a cell's power over its squared mean, averaged over a burst's least steady third.
#: It is near 0.75 for OFDM, and 0.15 for a steady pulse 10 dB above OFDM.
UNSTEADY = 0.47
#: A burst of fewer cells, 12 us, is no packet, so echoes may make it as unsteady as they like.
SHORT = 30
# A match must explain this much log-likelihood, which white noise does once in 10^13 samples.
SIGNIFICANT = 30.0
#: A match must also be this many times the filter's median output on either side of it. That
#: rejects a narrow link, whose every swell looks like a plain pulse.
PROMINENT = 40.0
#: The sides reach this many pulse lengths away.
SIDE = 9
# The mean output over the nearest two lengths counts too, by this share: echoes may lie there.
NEARBY = 0.2


def cell_sums(values: np.ndarray, cell: int) -> np.ndarray:
    """Sum real values over consecutive cells."""
    return values[: len(values) // cell * cell].reshape(-1, cell) @ np.ones(cell, values.dtype)


def bursts(samples: np.ndarray, cell: int, longest: int) -> list[slice]:
    """Return the stretches of steady power that stand above both sides, the strong and clear first.

    Args:
        samples: A recording that starts and ends with silence.
        cell: The number of samples in 0.4 microseconds or so.
        longest: The most samples that a pulse may have.
    """
    from scipy import signal

    sums, step = [], cell * 4096  # short enough to stay in the processor's cache
    for at in range(0, len(samples), step):
        powers = power(samples[at : at + step])
        sums.append([cell_sums(powers, cell), cell_sums(powers * powers, cell)])
    first, second = np.hstack(sums, dtype=float) / cell
    mean = (first[1:] + first[:-1]) / 2
    decibels, reach = 10 * np.log10(mean + 1e-20), longest // cell + 2
    peaks = signal.find_peaks(decibels, plateau_size=(1, reach))[0]
    peaks = peaks[decibels[peaks] == ndimage.maximum_filter1d(decibels, 4 * FLANK + 1)[peaks]]
    # Only the highest of a plateau's peaks is needed, and it stands well above the dips near it.
    peaks = peaks[signal.peak_prominences(decibels, peaks, 2 * reach)[0] > DROPS[1]]
    bases = np.maximum(peaks - reach, FLANK + 1), np.minimum(peaks + reach, len(mean) - FLANK - 2)
    starts, stops = np.zeros((2, len(DROPS), len(peaks)), int)
    for row, drop in enumerate(DROPS):
        bounds = (np.full(len(peaks), float(drop)), *bases)
        _, _, left, right = signal.peak_widths(decibels, peaks, 1, bounds)
        starts[row], stops[row] = np.round(left + 1), np.round(right + 1)
    stops = np.maximum(stops, starts + 1)

    def means(values: np.ndarray, start: np.ndarray, stop: np.ndarray) -> np.ndarray:
        # A running sum would lose quiet air in the rounding of strong pulses.
        sums = (
            np.add.reduceat(values, np.stack([start, stop], axis=-1).ravel())
            if start.size
            else start
        )
        return sums[::2].reshape(start.shape) / (stop - start) + 1e-30

    inner = np.minimum(stops - starts, FLANK)
    before, after = (
        means(first, starts - 1 - FLANK, starts - 1),
        means(first, stops + 1, stops + 1 + FLANK),
    )
    sharpness = np.minimum(
        means(first, starts, starts + inner) / before, means(first, stops - inner, stops) / after
    )
    contrast = means(first, starts, stops) / np.maximum(before, after) * (stops - starts < reach)
    sharp = (sharpness > CONTRAST) & (contrast > CONTRAST)
    chosen = np.where(sharp.any(axis=0), sharp.argmax(axis=0), contrast.argmax(axis=0))
    start, stop, contrast = (a[chosen, np.arange(len(peaks))] for a in (starts, stops, contrast))

    thirds = np.linspace(start + 1, np.maximum(stop - 2, start + 4), 4).round().astype(int).T
    # Every cell counts alike, since an echo can put tall spikes at the jumps of a code.
    spread = means(second / (first**2 + 1e-60), thirds[:, :3], thirds[:, 1:]) - 1
    steady = (spread.max(axis=1) < UNSTEADY) | ((stop - start < SHORT) & (contrast > 2 * CONTRAST))
    order = [
        i
        for i in np.argsort(
            -contrast * (stop - start) * means(first, start, stop) ** 2, kind="stable"
        )
        if steady[i] and contrast[i] > CONTRAST
    ]
    return [slice(int(cell * start[i]), int(cell * stop[i])) for i in order]


def correlate(samples: np.ndarray, template: np.ndarray) -> np.ndarray:
    """Return the energy that the template explains when it starts at each sample."""
    length, count = len(template), len(samples) - len(template) + 1
    size = min(2 ** max(4 * length, 511).bit_length(), len(samples))
    hop = size - length + 1
    matched = fft.fft(template / np.linalg.norm(template), size).conj().astype(np.complex64)
    blocks = np.lib.stride_tricks.sliding_window_view(samples, size)
    outputs, step = np.empty(count, np.float32), 4 * hop * max(2**14 // size, 1)
    # A few blocks at a time stay in the cache, and SciPy transforms them in fours. The last block
    # is set against the end.
    for at, stop in [
        *((at, at + step) for at in range(0, len(blocks), step)),
        (len(blocks) - 1, None),
    ]:
        part = power(fft.ifft(fft.fft(blocks[at:stop:hop]) * matched, overwrite_x=True)[:, :hop])
        outputs[at : at + part.size] = part.ravel()
    return outputs


def prominence(outputs: np.ndarray, at: int, length: int) -> float:
    """Return how many times a filter's output at one place is its usual one on the louder side."""
    steps = length + np.arange(33) * ((SIDE - 1) * length) // 32
    sides = outputs.take([at - steps, at + steps], mode="clip")
    usual = max(np.sort(sides)[:, 16].max(), NEARBY * sides[:, :9].mean(axis=1).max())
    return float(outputs[at] / (usual + 1e-30))


def stands_out(samples: np.ndarray, burst: slice, floor: float) -> bool:
    """Return whether a burst is above the `floor` throughout, and unlike the air on both sides."""
    length = burst.stop - burst.start
    if np.median(power(samples[burst])) <= floor:
        return False
    first = max(burst.start - SIDE * length, 0)
    outputs = correlate(samples[first : burst.stop + SIDE * length], samples[burst])
    return prominence(outputs, burst.start - first, length) > 2 * PROMINENT


def repeating(
    samples: np.ndarray, times: np.ndarray, gains: np.ndarray, core: slice, reach: int
) -> slice:
    """Return the stretch around a `core` that is the same at all of these times, up to the gains.

    It takes in late echoes, the parts of a pulse that a fade has cut off, and the splash from the
    ends of a sweep wider than the band. It and the core are counted from `times`.
    """
    size = fft.next_fast_len(core.stop - core.start + 2 * reach)
    firsts = np.round(times).astype(int)
    rows = np.lib.stride_tricks.sliding_window_view(samples, size)[firsts + core.start - reach]
    ramps = phasors(np.outer(times - firsts, fft.fftfreq(size))) / gains[:, None].astype("c8")
    rows = fft.ifft(fft.fft(rows) * ramps)
    weights = 1 / (local_power(rows, 49).astype(float) + 1e-30)
    # Products of different copies only: one loud copy is no evidence of a repeat.
    total, own = weights.sum(axis=0), np.sum(weights**2, axis=0)
    pairs = power((weights * rows).sum(axis=0) / total) - (power(weights / total * rows)).sum(
        axis=0
    )
    common = ndimage.uniform_filter1d(pairs, 49) / (1 - own / total**2 + 1e-3)
    level = np.median(common[reach : reach + core.stop - core.start])
    same = common > np.maximum(2 / total, 1e-4 * level)
    same[reach : reach + core.stop - core.start] = True
    runs, _ = ndimage.label(ndimage.maximum_filter1d(same, reach // 8))
    (kept,) = np.nonzero(same & (runs == runs[reach]))
    return slice(int(kept[0]) + core.start - reach, int(kept[-1]) + core.start - reach)


def matches(samples: np.ndarray, template: np.ndarray, least: float, inside: slice) -> np.ndarray:
    """Return where the template starts in `samples`, with a squared gain of `least` or more.

    Beyond `inside` nothing was recorded, so that a pulse may be cut there.
    """
    length, outputs = len(template), correlate(samples, template)
    shares = np.cumsum(power(template)) / power(template).sum()
    if inside.start >= length:
        outputs[inside.start - length : inside.start] /= np.maximum(1 - shares, 0.01)[::-1]
    if inside.stop < len(outputs):
        outputs[inside.stop - length : inside.stop] /= np.maximum(shares, 0.01)[::-1]
    cell = max(length // 4, 1)
    cells = outputs[: len(outputs) // cell * cell].reshape(-1, cell)
    energy = np.convolve(cell_sums(power(samples), cell), np.ones(5, np.float32))[4:][: len(cells)]
    limit = np.maximum(
        -np.expm1(-SIGNIFICANT / length) * 0.7 * energy, least * power(template).sum() / 100
    )
    rows = np.unique(np.flatnonzero(cells > limit[:, None]) // cell)
    tops = np.zeros(len(cells), np.float32)
    tops[rows] = cells[rows].max(axis=1, initial=0)
    rows = rows[tops[rows] == ndimage.maximum_filter1d(tops, 9)[rows]]
    found = []
    for at in rows * cell + cells[rows].argmax(axis=1):
        first, stop = max(at, inside.start), min(at + length, inside.stop)
        seen = power(template[first - at : max(stop - at, 0)]).sum()
        share = min(outputs[at] / (power(samples[at : at + length]).sum() + 1e-30), 1 - 1e-6)
        clear = -(stop - first) * np.log1p(-share) > SIGNIFICANT and outputs[at] > least * seen
        if clear and prominence(outputs, at, length) > PROMINENT:
            found.append(at)
    return np.array(found, int)


def align(windows: np.ndarray, waveform: np.ndarray) -> np.ndarray:
    """Return the delay at which a waveform best matches each window."""
    spectra = fft.fft(windows)
    outputs = fft.ifft(np.hstack([spectra, spectra]) * fft.fft(waveform).conj().astype("c8"))
    size, rows = len(waveform), np.arange(len(windows))
    top = np.abs(outputs).argmax(axis=1)
    before, peak, after = (np.abs(outputs[rows, (top + step) % size]) for step in (-1, 0, 1))
    shift = (after - before) / (2 * (2 * peak - before - after) + 1e-30)
    return fft.fftfreq(size, 2 / size)[top] + shift / 2
