"""Describe a pulse that is seen once: its outline, and the terms that can correct the outline.

Times are in samples and frequencies in cycles a sample.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.polynomial import Legendre, legendre
from scipy import fft, ndimage, special

from coexist.model.operators import parabola_peak
from coexist.pulses._chirp import PADDING, best_chirp
from coexist.pulses.waveform import TINY

#: Echoes alone can cost an outline this share of a pulse, and the terms describe those better than
#: a more detailed outline would.
ECHO_SHARE = 0.2
MOST_LEFT_BY_DETAIL = 0.6  # of what the simpler outline leaves, or the detail may fit only echoes
HIGHEST_DEGREE = 14  # of the phase of a non-linear chirp; the terms correct what that leaves
SHORTEST_CHIP = 3  # samples that are averaged on each side of a jump, to lift it above the noise
MOST_JUMPS = 40  # a code with more cannot be told from a burst of single-carrier data
LATEST_ECHO = 32  # samples: twice the longest echo that Wi-Fi's prefix allows for
EARLIEST = 12  # samples by which the terms lead the pulse, since a filter rings before an edge
EARLY_COPIES = 8  # of the terms are copies that come half a sample apart before the pulse itself
RISE = 0.7  # samples that an edge takes to pass the receiver's filter
_SHORTEST_RIPPLE = 6  # samples in half a cycle; the delayed copies make faster ripples
_MOST_RIPPLES = 48  # bounds the time that a long pulse's fit takes
_END_SHIFTS = np.r_[-2, -1, 1:7, 8:17:2]  # samples that an end may move by; echoes make it late
_END_SPIKES = np.arange(-7, 14)  # the samples around it that may be anything, as the filter rings
_JUMP_SPIKES = np.arange(-2, 3)  # the same at a jump: fewer, since a code has many
_END_RISES = np.array([1.5, 3, 6, 12, 24])  # times `RISE`, for a transmitter that starts slowly
_LONGEST_RISE = 0.1  # the share of the pulse that such an end may take; more is a ripple
_SPIKE_WIDTH = 8  # samples within which a spike between samples dies away, so that it stays local
_BENDS = 0.6 * np.arange(-3, 4)  # radians at a chirp's ends, tried in steps that lose under 1%
_JUMP_COST = 3  # complex numbers that a jump counts as: its level, and two for its free time
_END_LEVEL = 0.48  # where a pulse ends: just under half, so that a tie takes the longer pulse
_SAMPLES_A_DEGREE = 8  # of a phase, which would follow the noise if it had fewer
_TURN_SAMPLES = 12  # over which a curved chirp's frequency is averaged, so that no turn is missed
_PHASE_SAMPLES = 5  # over which its phase is then corrected, since errors of frequency add up
_LEAST_RADIANS = 0.15  # that a degree must add; the terms describe a smaller error as well
_LEAST_WEIGHT = 1e-3  # of a faint sample, so that the phase is determined across a fade
_STEADY_QUANTILE = 0.3  # of a code's changes, this share at least are noise and no jump
_LEAST_JUMP_OVER_NOISE = 4  # times that quantile, which noise exceeds in one place in 300
_LEAST_JUMP = 0.6  # of the pulse's magnitude, which a quarter turn exceeds
_MOST_JUMP_SHIFT = 0.49  # samples from its peak, so that a jump never falls on a sample
_LEAST_EXACT_SHARE = 0.9  # of what free levels explain; exact turns lose the rest to echoes
_SHORTEST_GAIN = 3 * LATEST_ECHO // 2  # samples; a briefer change could be the tail of an echo


@dataclass(frozen=True, eq=False)
class Outline:
    """An ideal pulse: a carrier with a smooth phase, times a level that jumps now and then."""

    phase: Legendre  # the carrier's, in radians, as a function of time
    edges: np.ndarray  # the times of the start, of each jump, and of the end
    levels: np.ndarray  # the complex level between each pair of edges
    share: float = 0.0  # of the energy between the first and last edge, that the outline explains

    @property
    def ends(self) -> list[int]:
        """The pulse's first sample, and the one after its last."""
        return np.ceil(self.edges[[0, -1]]).astype(int).tolist()

    def delayed(self, delay: float) -> "Outline":
        """Return the same outline, later by this many samples."""
        phase = Legendre(self.phase.coef, domain=self.phase.domain + delay)
        return replace(self, phase=phase, edges=self.edges + delay)

    def frequency(self, times: np.ndarray) -> np.ndarray:
        """Return the carrier's frequency. Beyond the pulse the sweep goes on at its mean rate."""
        inside, slope = np.clip(times, *self.phase.domain), self.phase.deriv()
        rate = np.diff(slope(self.phase.domain))[0] / np.ptp(self.phase.domain)
        return (slope(inside) + rate * (times - inside)) / (2 * np.pi)

    def carrier(self, times: np.ndarray) -> np.ndarray:
        """Return the carrier, with unit magnitude."""
        inside = np.clip(times, *self.phase.domain)
        beyond = 2 * np.pi * (times - inside) * self.frequency((times + inside) / 2)
        return np.exp(1j * (self.phase(inside) + beyond))

    def envelope(self, times: np.ndarray) -> np.ndarray:
        """Return the levels, joined by edges that the receiver's filter has rounded."""
        return _step(times[:, None] - self.edges) @ np.diff(self.levels, prepend=0, append=0)

    def terms(self, length: int, oversampling: int = 1) -> np.ndarray:
        """Return the waveforms that the pulse may be made of, one a column.

        They are given for times from 0 up to `length`, 1 or 2 to a sample (`oversampling`).
        """
        times = np.arange(length * oversampling) / oversampling
        carrier, (start, stop) = self.carrier(times), self.edges[[0, -1]]
        # Delayed copies make the echoes, and shape every edge in the same way.
        late = np.arange(LATEST_ECHO, 2 * LATEST_ECHO + 1, 2)
        delays = np.r_[-EARLY_COPIES:LATEST_ECHO, late]  # in half samples
        halves = np.arange(-delays[-1], 2 * length - delays[0]) / 2
        fine = self.carrier(halves) * self.envelope(halves)
        copies = fine[(2 * times).astype(int)[:, None] + (delays[-1] - delays)]
        # A smooth envelope makes droop, ripple and slow errors of phase.
        place = np.clip((times - start) / (stop - start), 0, 1)
        ripples = np.arange(3, min((stop - start) // _SHORTEST_RIPPLE, _MOST_RIPPLES))
        droops = legendre.legvander(2 * place - 1, 3)[:, 1:]
        smooth = copies[:, delays == 0] * np.c_[droops, np.cos(np.pi * np.outer(place, ripples))]
        # Each edge may move or slope by itself, and the samples near it may be anything.
        local, spikes = [], []
        for edge in self.edges:
            outer, offset = edge in (start, stop), times[:, None] - edge
            shifts = _END_SHIFTS if outer else np.array([-1, 1])
            slowest = max(_LONGEST_RISE * (stop - start) * outer, _END_RISES[0])
            widths = _END_RISES[slowest >= _END_RISES]
            bends = [_step(offset - shifts), _step(offset / widths)]
            local.append(np.hstack(bends) - _step(offset))
            if outer:
                local.append(np.exp(-0.5 * (offset / (RISE * widths[1:])) ** 2))
            spikes.append(round(edge) + (_END_SPIKES if outer else _JUMP_SPIKES))
        near = times[:, None] - np.unique(np.concatenate(spikes))
        free = (
            np.sinc(near) * np.exp(-((near / _SPIKE_WIDTH) ** 2)) if oversampling > 1 else near == 0
        )
        return np.hstack([copies, smooth, carrier[:, None] * np.hstack(local), free])


def _step(times: np.ndarray) -> np.ndarray:
    return special.ndtr(times / RISE)


def strongest_chirp(samples: np.ndarray) -> Legendre:
    """Return the phase of the linear chirp, or tone, that best matches all of these samples.

    >>> time = np.arange(200)
    >>> phase = strongest_chirp(np.exp(2j * np.pi * (0.1 * time + 0.0005 * time**2)))
    >>> print((phase.deriv()(np.array([0, 200])) / (2 * np.pi)).round(2))
    [0.1 0.3]
    """
    count, half = len(samples), max(len(samples) - 1, 1) / 2
    size, lag = fft.next_fast_len(PADDING * count), max(count // 3, 1)
    # A chirp times its own past is a tone, whose frequency gives the rate of the sweep.
    beat = fft.fftfreq(size)[np.abs(fft.fft(samples[lag:] * samples[:-lag].conj(), size)).argmax()]
    frequency, rate = best_chirp(samples, np.r_[beat / lag + _BENDS / np.pi / half**2, 0], False)
    phase = 2 * np.pi * half * np.array([0, frequency, rate * half / 3])
    return Legendre(phase, domain=[0, count - 1])


def sweeps(samples: np.ndarray) -> bool:
    """Return whether these samples are mostly one linear chirp, and not a tone.

    >>> time = np.arange(900)
    >>> sweeps(np.exp(2e-4j * time**2)), sweeps(np.exp(0.2j * time))
    (True, False)
    """
    beat = samples[len(samples) // 2 :][: len(samples) // 2] * samples[: len(samples) // 2].conj()
    total = len(beat) * np.vdot(beat, beat).real + TINY
    shares = np.abs(fft.fft(beat, 2 * len(beat))) ** 2 / total
    return bool(shares.max() > 1 / 2 > 2 * shares[0])


def outlines(samples: np.ndarray, core: slice) -> list[Outline]:
    """Outline the pulse that covers `core`, and perhaps more of these samples.

    The first outline is a tone or a linear chirp, unless a curved sweep or a code fits much better.
    Any others are simpler or shorter, and may miss only the echoes.
    """
    edges = _extent(np.abs(samples), core)
    first = int(np.ceil(edges[0]))
    pulse = samples[first : int(np.ceil(edges[1]))]
    chirp = strongest_chirp(pulse)
    best, found = _polish(pulse, chirp), [_polish(pulse, chirp.truncate(2))]
    if found[0].share > best.share - ECHO_SHARE / 3:
        best = found.pop()
    if best.share < 1 - ECHO_SHARE:
        for other in (_curved(pulse, chirp), _coded(pulse)):
            unknowns = len(other.phase) / 2 + _JUMP_COST * len(other.levels)
            left = (1 - other.share) * np.exp(2 * unknowns / len(pulse))
            if left < MOST_LEFT_BY_DETAIL * (1 - best.share):
                best, found = other, [*found, best]
    found = [best, *(other for other in found if other.share > best.share / 2)]
    found = [other.delayed(first) for other in found]
    found = [replace(o, edges=np.r_[edges[0], o.edges[1:-1], edges[1]]) for o in found]
    return found + _without_tail(samples, min(found, key=lambda o: len(o.phase) + len(o.levels)))


def stepped(samples: np.ndarray, core: slice) -> list[Outline]:
    """Outline the pulse around `core` if the radio's gain changes within it; else return nothing.

    The pulse is evened out and outlined as usual, and then gets its step back.
    """
    magnitude, (first, stop) = np.abs(samples), (core.start, core.stop)
    for side in (slice(stop, stop + _SHORTEST_GAIN), slice(max(first - _SHORTEST_GAIN, 0), first)):
        if len(magnitude[side]) == _SHORTEST_GAIN:
            early, late = np.ceil(_extent(magnitude, side)).astype(int).tolist()
            # The link would go on at both ends.
            one_sided = min(first - early, late - stop) < _SHORTEST_GAIN
            if one_sided and early > 0 and late < len(samples) - 1:
                first, stop = min(first, early), max(stop, late)
    if stop - first <= _SHORTEST_GAIN:
        return []
    sums = np.cumsum(magnitude[first:stop] - magnitude[first:stop].mean())
    before = np.arange(1, stop - first)
    step = first + 1 + int(np.argmax(sums[:-1] ** 2 / (before * before[::-1])))
    parts = slice(first, step), slice(step, stop)
    gains = np.array([magnitude[part].mean() for part in parts]) + TINY
    weak = parts[gains.argmin()]
    if gains.max() < 2 * gains.min() or weak.stop - weak.start < _SHORTEST_GAIN:
        return []
    even = samples / gains[(np.arange(len(samples)) >= step).astype(int)]
    plain = outlines(even, slice(first, stop))[0]
    if np.abs(plain.edges[[0, -1]] - step)[gains.argmin()] < _SHORTEST_GAIN:
        return []  # the weak part is a slope that dies away
    for part in parts:
        times = np.arange(part.start, part.stop)
        ideal = plain.carrier(times) * plain.envelope(times)
        perfect = np.linalg.norm(ideal) * np.linalg.norm(even[part])
        if abs(np.vdot(ideal, even[part])) <= perfect * (1 - ECHO_SHARE):
            return []
    at = int(np.searchsorted(plain.edges, step - 0.5).clip(1, len(plain.levels)))
    levels = np.r_[gains[0] * plain.levels[:at], gains[1] * plain.levels[at - 1 :]]
    return [replace(plain, edges=np.insert(plain.edges, at, step - 0.5), levels=levels)]


def _without_tail(samples: np.ndarray, plain: Outline) -> list[Outline]:
    """Outline a plain pulse again if it jumps near its end: what follows may be an echo."""
    times = np.arange(*plain.ends)
    last = times[-min(2 * len(times) // 3, LATEST_ECHO) :]
    if len(last) < _SAMPLES_A_DEGREE or len(plain.levels) > 1 or len(plain.phase) > 3:
        return []
    still = samples[last] * plain.carrier(last).conj()
    jumps = np.abs(np.convolve(still[:-1], [1, 1, -1, -1], "valid")) / 2
    if jumps.max() < np.abs(still[-3:]).mean() / 2:
        return []
    pulse = samples[times[0] : last[jumps.argmax() + 2]]
    again = _polish(pulse, strongest_chirp(pulse).truncate(len(plain.phase))).delayed(times[0])
    return [replace(again, edges=np.r_[plain.edges[0], again.edges[-1]])]


def _extent(magnitude: np.ndarray, core: slice) -> np.ndarray:
    """Return the times at which the magnitude passes half of its level in the core."""
    level, middle = np.median(magnitude[core]) + TINY, (core.start + core.stop) // 2
    total = np.r_[0, np.cumsum(np.minimum(magnitude / level, 1) - _END_LEVEL)]
    first = min(int(total[:middle].argmin()), middle - 2)
    stop = max(middle + int(total[middle:].argmax()), middle + 2)
    height = np.minimum(np.pad(magnitude, 1) / level, 1)
    rise, fall = height[first : first + 2].sum(), height[stop : stop + 2].sum()
    return np.clip([first + 0.5 - rise, stop - 1.5 + fall], -0.5, len(magnitude) - 0.5)


def _polish(pulse: np.ndarray, phase: Legendre, jumps: np.ndarray | None = None) -> Outline:
    """Fit the levels between these jumps, and take Gauss-Newton steps on the phase."""
    times = np.arange(len(pulse))
    edges = np.r_[-0.5, [] if jumps is None else jumps, len(pulse) - 0.5]
    starts = np.ceil(edges[:-1]).astype(int)
    sizes = np.diff(starts, append=len(pulse))
    basis = legendre.legvander(np.linspace(-1, 1, len(pulse)), phase.degree())[:, 1:]
    basis -= np.repeat(np.add.reduceat(basis, starts) / sizes[:, None], sizes, axis=0)
    for last in (False, False, True):
        still = pulse * np.exp(-1j * phase(times))
        levels = np.add.reduceat(still, starts) / sizes
        if not last:
            level = np.repeat(levels, sizes)
            normal = basis.T * np.abs(level) ** 2 @ basis
            step = np.linalg.lstsq(normal, (still * level.conj()).imag @ basis)[0]
            phase = Legendre(phase.coef + np.r_[0, step], domain=phase.domain)
    share = sizes @ np.abs(levels) ** 2 / max(np.vdot(pulse, pulse).real, np.finfo(float).tiny)
    return Outline(phase, edges, levels, float(share))


def _curved(pulse: np.ndarray, chirp: Legendre) -> Outline:
    """Follow the phase from sample to sample, and fit the lowest degree that keeps up with it."""
    times, phase = np.arange(len(pulse)), chirp(np.arange(len(pulse)))
    still = pulse * np.exp(-1j * phase)
    turns = ndimage.uniform_filter1d(still[1:] * still[:-1].conj(), _TURN_SAMPLES)
    phase = phase + np.r_[0, np.cumsum(np.unwrap(np.angle(turns)))]
    errors = ndimage.uniform_filter1d(pulse * np.exp(-1j * phase), _PHASE_SAMPLES)
    phase += np.unwrap(np.angle(errors))
    degree = min(HIGHEST_DEGREE, max(len(pulse) // _SAMPLES_A_DEGREE, 2))
    weights = np.abs(pulse) + _LEAST_WEIGHT * np.abs(pulse).max()
    series = Legendre.fit(times, phase, degree, w=weights)
    needed = np.flatnonzero(np.abs(series.coef) > _LEAST_RADIANS).max(initial=2)
    # Whole turns a sample cannot be seen; put the sweep's centre inside the band.
    series.coef[1] -= np.pi * times[-1] * np.round(series.coef[1] / (np.pi * times[-1]))
    return _polish(pulse, series.truncate(needed + 1))


def _coded(pulse: np.ndarray) -> Outline:
    """Find a steady carrier, and the jumps of phase on it."""
    times, turns = np.arange(len(pulse)), pulse[1:] * pulse[:-1].conj()
    slope = np.angle(turns.sum())
    phase = Legendre([0, slope * times[-1] / 2], domain=[0, times[-1]])
    total = np.r_[0, np.cumsum(pulse * np.exp(-1j * slope * times))]
    means = (total[SHORTEST_CHIP:] - total[:-SHORTEST_CHIP]) / SHORTEST_CHIP
    change = np.abs(means[SHORTEST_CHIP:] - means[:-SHORTEST_CHIP])
    if len(change) < 3:
        return _polish(pulse, phase)
    noise = np.quantile(change, _STEADY_QUANTILE)
    least = max(_LEAST_JUMP_OVER_NOISE * noise, _LEAST_JUMP * np.median(np.abs(pulse)))
    peak = (change == ndimage.maximum_filter1d(change, 2 * SHORTEST_CHIP + 1)) & (change > least)
    (at,) = np.nonzero(peak[1:-1] & (change[1:-1] > change[:-2]))
    shifts = parabola_peak(change[at], change[at + 1], change[at + 2])[0]
    jumps = at + SHORTEST_CHIP + 0.5 + 2 * _MOST_JUMP_SHIFT * shifts
    free = _polish(pulse, phase, jumps if len(jumps) <= MOST_JUMPS else None)
    # Echoes bias the level of a short chip, so steps near a quarter turn are taken to be exact.
    quarters = np.round(np.angle(free.levels[1:] * free.levels[:-1].conj()) / (np.pi / 2))
    edges = free.edges[np.r_[True, quarters != 0, True]]
    code = 1j ** np.r_[0, np.cumsum(quarters[quarters != 0])]
    plain = pulse * code[np.searchsorted(edges, times) - 1].conj()
    exact = _polish(plain, strongest_chirp(plain).truncate(2))
    if exact.share < _LEAST_EXACT_SHARE * free.share:
        return free
    return Outline(exact.phase, edges, exact.levels * code, exact.share)
