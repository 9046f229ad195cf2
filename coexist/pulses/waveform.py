"""Delay, fit and average copies of one waveform.

A waveform is held at two points a sample. A pulse that reaches the edge of the band aliases there,
so that a delay is no phase ramp on its samples; on the finer grid it is one again.
"""

from dataclasses import dataclass, fields

import numpy as np
from scipy import fft, ndimage

TRANSITION = 0.15  # cycles a sample on each side of the band's edge, over which a filter falls
SMOOTHING = 25  # samples over which the link's power is estimated, to within a fifth
OFFSET_EVIDENCE = 6.0  # times the noise, for a pulse's own carrier; chance gives it once in 2,000
IMAGE_EVIDENCE = 15.0  # the same for the pulses' mirror image; chance, once in three million
SPOILT = 1e3  # times the pulse is a clipped sample's noise: it sways no fit, and yet is finite
TINY = 1e-30  # added to a power that may be 0, before dividing by it
SILENT = 1e-12  # the power of the rounding errors in samples of single precision that reach 1
_MOST_DELAY_STEP = 0.4  # samples; a tangent is no guide farther than that
_MOST_OFFSET_STEP = 0.2  # cycles over a window, for the same reason
_DAMPING = 1e-3  # in units of the noise; keeps a delay in place where the samples say nothing of it
_LEAST_DISTINCT = 0.1  # the share of an offset that no delay imitates; on a linear chirp it is 0
_FEWEST_USABLE = 0.01  # the share of samples nearby; from fewer, the noise is not scaled up further
_LAGS = 12  # over which the link's correlation is summed, which sees a band down to a twentieth
# By the carrier, how far the band of the interpolation moves, so that the carrier stays within it.
_BAND_SHIFTS = (0.3, 0.7, 0.9), (0, 0.35, 0)


def phasors(cycles: np.ndarray) -> np.ndarray:
    """Return exp(2 pi i cycles) in single precision, ten times as fast as `np.exp` does."""
    angles = (2 * np.pi * cycles).astype(np.float32, copy=False)
    result = np.empty(angles.shape, np.complex64)
    result.real, result.imag = np.cos(angles), np.sin(angles)
    return result


def power(values: np.ndarray) -> np.ndarray:
    """Return squared moduli."""
    return np.square(np.abs(values))


def local_power(values: np.ndarray, width: int = SMOOTHING) -> np.ndarray:
    """Return the mean power around each sample, along the last axis."""
    return np.maximum(ndimage.uniform_filter1d(power(values), width), 0)


def crowding(rows: np.ndarray) -> float:
    """Return how many times denser rows of noise are in their own band than white noise is."""
    lags = np.abs([np.vdot(rows[:, lag:], rows[:, : -lag or None]) for lag in range(_LAGS)])
    return float(2 * np.sum((lags / lags[0]) ** 2) - 1) if lags[0] else 1.0


def _ramps(size: int, delays: np.ndarray) -> np.ndarray:
    return phasors(np.outer(-delays.astype(np.float32), fft.fftfreq(2 * size, 0.5).astype("f4")))


def sampled(waveform: np.ndarray, delays: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Sample a waveform after each of these delays. Also return the derivatives in the delay."""
    size = len(waveform) // 2
    spectra = _ramps(size, delays) * (fft.fft(waveform.astype(np.complex64)) / 2)
    copies = fft.ifft(spectra[:, :size] + spectra[:, size:], overwrite_x=True)
    spectra *= (-2j * np.pi * fft.fftfreq(2 * size, 0.5)).astype(np.complex64)
    return copies, fft.ifft(spectra[:, :size] + spectra[:, size:], overwrite_x=True)


def _aligned(rows: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Sum the rows' spectra on the waveform's grid, each less its delay."""
    size = rows.shape[1]
    return np.einsum(
        "ijk,ik->jk", _ramps(size, -delays).reshape(-1, 2, size), fft.fft(rows)
    ).ravel()


def gathered(rows: np.ndarray, delays: np.ndarray, carrier: np.ndarray | None) -> np.ndarray:
    """Interpolate each row of samples onto the waveform's grid, less its delay, and sum them.

    Samples cannot tell a frequency just above the band from one just inside its lower edge. The
    frequency of the pulse's `carrier`, at each point of the grid, settles it: near the edge, the
    band of the interpolation moves along with the carrier. With no carrier, both frequencies get
    all that the samples hold, and the caller must weigh them.
    """
    if carrier is None:
        return 2 * fft.ifft(_aligned(rows, delays))
    size = rows.shape[1]
    centre = np.sign(carrier) * np.interp(np.abs(carrier), *_BAND_SHIFTS)
    cycles = (np.cumsum(centre) - centre / 2) / 2
    if centre.any():
        rows = rows * phasors(np.outer(delays, centre[::2]) - cycles[::2])
    edge = np.clip((np.abs(fft.fftfreq(2 * size, 0.5)) - 0.5) / TRANSITION, -1, 1)
    return fft.ifft(_aligned(rows, delays) * (1 - np.sin(np.pi / 2 * edge))) * phasors(cycles)


def _without_gain(terms: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return each term's part along the first, and the products of what is left of the others."""
    gram = np.vecdot(terms[:, :-1, None], (terms * weights[:, None])[:, None]).astype(complex)
    along = gram[:, 0] / (gram[:, 0, :1].real + TINY)
    return along, gram[:, 1:, 1:] - gram[:, 1:, :1] * along[:, None, 1:]


@dataclass(eq=False)
class Copies:
    """Windows of a recording, each with one pulse of the same radar. One row a pulse.

    Attributes:
        firsts: Each window's first sample.
        delays: How far the waveform is delayed within its window, in samples.
        offsets: The pulse's own carrier offset, in cycles a sample.
        gains: Its complex gain.
        observed: The window, less all other pulses that are known.
        usable: Which samples are neither clipped nor beyond the recording.
        noise: The power of what is not the pulse, which is mostly the link, at each sample.
        fitted: The estimate of the pulse.
    """

    firsts: np.ndarray
    delays: np.ndarray
    offsets: np.ndarray
    gains: np.ndarray
    observed: np.ndarray
    usable: np.ndarray
    noise: np.ndarray
    fitted: np.ndarray

    @classmethod
    def at(cls, times: np.ndarray, size: int, samples: np.ndarray, spoilt: np.ndarray) -> "Copies":
        """Cut out windows for waveforms that start at these fractional times."""
        firsts = np.round(times).astype(int)
        view = np.lib.stride_tricks.sliding_window_view
        observed, count = view(samples, size)[firsts], len(firsts)
        usable, gains = ~view(spoilt, size)[firsts], np.ones(count, np.complex64)
        noise = np.where(usable, np.float32(1), np.float32(SPOILT**2))
        return cls(
            firsts, times - firsts, np.zeros(count), gains, observed, usable, noise, 0 * observed
        )

    def __len__(self) -> int:
        return len(self.firsts)

    def __getitem__(self, rows: np.ndarray | slice) -> "Copies":
        return Copies(*(getattr(self, field.name)[rows] for field in fields(self)))

    def __add__(self, other: "Copies") -> "Copies":
        both = ((getattr(self, field.name), getattr(other, field.name)) for field in fields(self))
        return Copies(*map(np.concatenate, both))

    @property
    def times(self) -> np.ndarray:
        """Where each waveform starts in the recording."""
        return self.firsts + self.delays

    def _clock(self) -> np.ndarray:
        size = self.observed.shape[1]
        return np.arange(size, dtype=np.float32) - size / 2

    def turns(self) -> np.ndarray | float:
        """Return the carriers that the offsets multiply the copies by."""
        return phasors(np.outer(self.offsets, self._clock())) if self.offsets.any() else 1.0

    def fit(self, waveform: np.ndarray, doubt: np.ndarray | float, floor: float) -> None:
        """Take a Gauss-Newton step on each gain, delay and offset, then estimate `noise` again.

        Args:
            waveform: What the pulses are copies of.
            doubt: The variance of its error at each sample.
            floor: The least noise that any sample has.
        """
        shape, slope = sampled(waveform, self.delays)
        turns, weights = self.turns(), 1 / self.noise
        observed = self.observed * np.conj(turns) if self.offsets.any() else self.observed
        # The pulse, its derivatives in the delay and in the offset, and what they are fitted to.
        terms = np.stack([shape, slope, shape * (2j * np.pi * self._clock()), observed], axis=1)
        along, rest = _without_gain(terms, weights)
        gains = along[:, -1]
        misfit = np.mean(power(observed - gains[:, None].astype("c8") * shape) * weights, axis=1)
        delays, offsets = self._step(gains, rest, misfit)

        self.gains = (gains / (1 + delays * along[:, 1] + offsets * along[:, 2])).astype("c8")
        steps = self.gains[:, None] * np.c_[np.ones(len(self)), delays, offsets].astype("f4")
        self.fitted = (steps[:, None] @ terms[:, :-1])[:, 0] * turns
        self.delays, self.offsets = self.delays + delays, self.offsets + offsets
        self._add_image(weights, misfit.mean())
        self.measure_noise(self.observed - self.fitted, doubt, floor)

    def _step(
        self, gains: np.ndarray, rest: np.ndarray, misfit: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Solve each copy's two real equations, for the changes in its delay and its offset."""
        normal = (power(gains)[:, None, None] * rest[:, :, :2].real).transpose(1, 2, 0)
        (by_delay, shared), (_, by_offset) = normal
        to_delay, to_offset = (gains.conj()[:, None] * rest[:, :, 2]).real.T
        by_delay = by_delay + _DAMPING
        # The delay is eliminated, which leaves what only an offset can explain.
        own, pull = by_offset - shared**2 / by_delay, to_offset - shared * to_delay / by_delay
        evident = (own > _LEAST_DISTINCT * by_offset) & (pull**2 > OFFSET_EVIDENCE * misfit * own)
        most = _MOST_OFFSET_STEP / self.observed.shape[1]
        offsets = np.clip(pull / (np.abs(own) + TINY), -most, most) * (
            evident | (self.offsets != 0)
        )
        delays = np.clip(
            (to_delay - shared * offsets) / by_delay, -_MOST_DELAY_STEP, _MOST_DELAY_STEP
        )
        return delays, offsets

    def _add_image(self, weights: np.ndarray, misfit: float) -> None:
        """Fit the faint conjugate of the pulses that a mismatch of the receiver's I and Q adds."""
        weighted = weights * self.fitted
        seen = weighted.ravel() @ (self.observed - self.fitted).ravel()
        expected = np.vdot(self.fitted, weighted).real
        if power(seen) > IMAGE_EVIDENCE * expected * misfit:
            self.fitted += seen / expected * self.fitted.conj()

    def measure_noise(self, left: np.ndarray, doubt: np.ndarray | float, floor: float) -> None:
        """Set `noise` from what a fit has `left`. The other arguments are as for `fit`."""
        if self.usable.all():
            self.noise = local_power(left)
        else:
            share = np.maximum(local_power(self.usable.astype(np.float32)), _FEWEST_USABLE)
            loudest = power(self.observed).max(axis=1, keepdims=True)
            self.noise = np.where(
                self.usable, local_power(left * self.usable) / share, SPOILT * loudest
            )
        self.noise += np.float32(floor) + power(self.gains)[:, None] * np.float32(doubt)

    def crowding(self, left: np.ndarray | None = None) -> float:
        """Return how many times denser the link is in its own band than white noise would be.

        The link is what the fit has `left`.
        """
        left = self.observed - self.fitted if left is None else left
        # A stretch that the fit has missed must not speak for the link.
        return crowding(left / np.sqrt(np.maximum(self.noise, np.median(self.noise))))

    def average(
        self, waveform: np.ndarray, carrier: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Correct `waveform` by the copies' errors, trusting each where its air was quiet.

        Returns the result, and the variance of its error at each sample.
        """
        weights = power(self.gains)[:, None] / self.noise
        total = weights.sum(axis=0) + TINY
        errors = self.errors() * (weights / total)
        return waveform + gathered(errors, self.delays, carrier), 1 / total

    def errors(self) -> np.ndarray:
        """Return what the fit leaves of each copy, at the waveform's own gain and carrier."""
        return (self.observed - self.fitted) * (np.conj(self.turns()) / self.gains[:, None])
