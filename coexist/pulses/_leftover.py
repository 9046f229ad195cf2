"""Look at what cleaning leaves: is it only noise, or does it behave like a radar or a jammer?

A link carries data, so it never repeats for long, and it has a structure that noise lacks.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from coexist.pulses import search
from coexist.pulses.link import CLEAR, IN_USE, REGULAR_SHARE
from coexist.pulses.waveform import SILENT, TINY, power

CELL = 16  # samples; the power of noise over so many is within a factor of three of its mean
WINDOW = 2**14  # samples in which a repetition is sought; a slower sweep is `unbroken`'s to find
WINDOWS = 2  # are tried in a piece, the loudest of each part, which bounds the time
LEAST_REPEATS = 6  # periods that it must last for; a symbol of LTE's pilots has six like parts
LAGS = (1, 4, 16, 64)  # samples over which the phase is compared, for wide sweeps and narrow ones
BEND_LAGS = (2, 3, 5, 8, 13, 21, 34, 55, 89)  # closer, since a bend grows as the lag squared
SHORTEST_PACKET = 128  # samples; a power that pulses faster is not a link's packets
SHORTEST_SIGNAL = 1024  # samples of a window; fewer hold so few bits that they repeat by chance
MOST_TONE_SHARE = 0.4  # of a sweep; a tone keeps a half, however hard the converter clips it
LEAST_LIKENESS = 0.75  # the share of a pulse that the last explains; 10 dB above noise it is 0.83
FILTER_MEMORY = 40  # samples within which filtered noise may match itself; OFDM's FFTs are longer
LEAST_PREFIX = 5.5  # times the median of such matches, which noise gives at one delay in 10^9
LEAST_KURTOSIS = 1.8  # of noise, which has 2; a filtered single carrier has about 1.5
JAMMER = "is still stronger than all else: a jammer, unless the link sends chirps as LoRa does"


def suspect(samples: np.ndarray, sample_rate: float, keyed: bool) -> str:
    """Say in words what is strong and behaves like a radar or a jammer, if anything does.

    If the link is `keyed` on and off, that has a period of its own.
    """
    if len(samples) < SHORTEST_SIGNAL:
        return ""
    powers, micro = search.moments(samples, CELL)[0], 1e6 / sample_rate
    for window in _loudest(samples, powers):
        if not keyed and (period := _period(window)):
            return f"a signal that sweeps or pulses every {period * micro:,.1f} us {JAMMER}"
        if sweeps(window, BEND_LAGS[: 4 if keyed else None]):  # a key's carrier may bend slowly
            return f"a sweep of frequency {JAMMER}"
    quiet = np.quantile(powers, 0.1) + SILENT
    loud = np.sort(powers[powers > IN_USE * quiet])
    if not loud.size:
        return ""
    level = loud[np.searchsorted(np.cumsum(loud), loud.sum() / 2)]  # the median, by energy
    on = np.convolve(powers > level / CLEAR, np.ones(3), "same") > 1  # one cell alone is chance
    runs = CELL * np.flatnonzero(np.diff(on, prepend=False, append=False)).reshape(-1, 2)
    if len(runs) < 3 or not (length := _usual(np.diff(runs)[:, 0])):
        return ""
    seen = (
        f"pulses of {length * micro:,.0f} us are still {10 * np.log10(level / quiet):.0f} dB above "
        "the quiet air, and cannot be told from a link's"
    )
    if _usual(np.diff(runs[:, 0])) and _same(samples, *runs[len(runs) // 2 :][:2]):
        return f"regular, identical {seen}"
    return f"noise-like {seen}" if _noise(samples, runs[np.diff(runs)[:, 0] >= length]) else ""


def is_bare(samples: np.ndarray) -> bool:
    """Whether the samples are noise, with nothing above it for a thousandth of the time."""
    powers, squares = search.moments(samples, min(2 * CELL, len(samples)))
    quiet, loud = np.quantile(powers, [0.01, 0.999])
    steady = np.median(squares / (powers**2 + TINY)) < LEAST_KURTOSIS**0.5 and loud > SILENT
    return bool(loud <= IN_USE * quiet + SILENT and not steady and not has_prefix(samples))


def has_prefix(samples: np.ndarray) -> bool:
    """Whether the samples match themselves after one delay only, as OFDM's do and noise's don't.

    >>> noise = np.random.default_rng(0).standard_normal((99, 256)).view(complex)
    >>> has_prefix(np.c_[noise[:, -16:], noise].ravel()), has_prefix(noise.ravel())
    (True, False)
    """
    matches = _self_matches(samples)
    before = ndimage.maximum_filter1d(matches, FILTER_MEMORY)[FILTER_MEMORY // 4 :]
    near, far = np.array_split(matches[FILTER_MEMORY:], 2)
    return bool(np.any(near > 2 * np.maximum(before[: len(near)], far.max())))


def _self_matches(samples: np.ndarray) -> np.ndarray:
    """Return the size of the first samples' correlation with themselves, at each delay."""
    size = fft.next_fast_len(min(max(len(samples), SHORTEST_SIGNAL), 2 * WINDOW))
    return np.abs(fft.ifft(power(fft.fft(samples, size))))[: size // 2]


def _loudest(samples: np.ndarray, powers: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the loudest window of each part of the samples, with unit power."""
    cells, sums = min(WINDOW // CELL, len(powers)), np.r_[0, np.cumsum(powers)]
    means = (sums[cells:] - sums[:-cells]) / cells
    for part in np.array_split(np.arange(len(means)), min(WINDOWS, len(means))):
        first = part[means[part].argmax()]
        yield samples[first * CELL :][: cells * CELL] / np.float32(means[first] + TINY) ** 0.5


def _period(window: np.ndarray) -> int:
    """Return after how many samples the frequency or the power takes the same course, or else 0."""
    tried = False  # over longer lags than the first that shows a sweep, its period would alias
    for lag in (*LAGS, 0):
        turns = window[lag:] * window[: len(window) - lag].conj()  # free of the carrier's phase
        sizes = np.abs(turns)
        total, energy = float(sizes.sum()) + TINY, float(sizes @ sizes)
        tone = complex(turns.sum()) / total
        if total**2 < SHORTEST_SIGNAL * energy or (
            lag and (tried or abs(tone) ** 2 > MOST_TONE_SHARE)
        ):
            continue
        tried, moving = True, turns - (tone * sizes if lag else sizes.mean())
        again = fft.ifft(power(fft.fft(moving, WINDOW))).real
        again *= np.minimum.accumulate(again) < 0  # it must first have changed
        again[:lag] = 0
        near = again[: len(window) // (2 * LEAST_REPEATS) if lag else SHORTEST_PACKET]
        first = int(np.argmax(near > LEAST_LIKENESS * near.max()))
        period = first + int(again[first : 3 * first // 2 + 1].argmax())
        lasting = again[LEAST_REPEATS * period - period // 2 :][: period + 1].max(initial=0)
        overlap = 1 - LEAST_REPEATS * period / len(window)
        if 2 * min(near.max(), lasting / max(overlap, 1 / 2)) > energy:
            return period
    return 0


def sweeps(window: np.ndarray, lags: tuple[int, ...] = BEND_LAGS) -> bool:
    """Whether the frequency keeps moving one way, at any timing. Data moves it both ways alike."""
    for lag in lags:
        bends = window[2 * lag :] * window[lag:-lag].conj() ** 2 * window[: -2 * lag]
        sizes = np.abs(bends)
        if abs(bends.sum().imag) > sizes.sum() / 2 > np.sqrt(2 * CELL * (sizes @ sizes)):
            return True
    return False


def _usual(spans: np.ndarray) -> float:
    """Return the median of these numbers of samples if nearly all are close to it, or else 0."""
    usual = float(np.median(spans))
    return usual * bool(np.mean(np.abs(spans - usual) <= CELL + usual / CELL) >= REGULAR_SHARE)


def _same(samples: np.ndarray, first: np.ndarray, second: np.ndarray) -> bool:
    """Whether the second stretch is the first again, with another gain."""
    template, start = samples[slice(*first)], second[0] - CELL
    later = np.pad(samples[start : start + len(template) + 2 * CELL], (0, len(template)))
    return bool(search.correlate(later, template).max() > LEAST_LIKENESS * power(later).sum())


def _noise(samples: np.ndarray, runs: np.ndarray) -> bool:
    """Whether these stretches lack what a link has: a steady power, a carrier, or a prefix."""
    runs = runs[: np.searchsorted(np.cumsum(np.diff(runs)), 2 * WINDOW) + 1]
    if np.diff(runs).min() <= 3 * CELL:
        return False
    inner = [samples[start + CELL : stop - CELL] for start, stop in runs]
    inner = [part / power(part).mean() ** 0.5 for part in inner]
    steady = np.mean(power(np.concatenate(inner)) ** 2) < LEAST_KURTOSIS
    carrier = np.mean([abs(np.vdot(part[CELL:], part[:-CELL])) / len(part) for part in inner])
    whole = np.concatenate([samples[max(start - CELL, 0) : stop + CELL] for start, stop in runs])
    matches = _self_matches(whole)[FILTER_MEMORY:]
    return not (steady or CLEAR * carrier > 1 or matches.max() > LEAST_PREFIX * np.median(matches))
