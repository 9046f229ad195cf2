"""The LMMSE estimate of a channel that is a sum of paths, each with a delay and a Doppler shift.

A path's mean power is a power for its delay times a power for its shift. Both sets of powers are
learned by making the observations most likely, so no delay profile or speed has to be given.
"""

import numpy as np

from coexist.frames.frame import Frame, _Grid
from coexist.model._propagation import Gaussian
from coexist.pulses.waveform import power

# Delays are tried this share of the band's resolution apart. At 1, paths between them leak.
_DELAY_STEP = 0.7
#: A filter rings for this many samples before a path, and after it.
RINGING = 4
# Doppler shifts are tried up to this many cycles a block, where neighbouring blocks differ widely.
_FASTEST = 0.13
# At first a shift's power falls by e over this many cycles a block. A wider start locks wrongly
# between blocks of pilots.
_USUAL_SHIFT = 0.02
# A delay or a shift with under this share of the strongest one's power is left out, for speed.
_FAINTEST = 1e-5
# One round changes a power by this factor at most, since the first rounds' pilots are spoilt.
_MOST_CHANGE = 7.0
# MacKay's update is raised to this power, which saves some three rounds. At 2 it oscillates.
_HASTE = 1.4
# Conjugate gradients take at most this many steps. Three or four are usual.
_MOST_STEPS = 12


class Axis:
    """The tones that a channel is made of along time, or along frequency, and their powers."""

    def __init__(self, places: np.ndarray, rates: np.ndarray, powers: np.ndarray) -> None:
        self._tones, self._powers = np.exp(2j * np.pi * np.outer(places, rates)), powers

    def modes(self, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return shapes whose amounts have unit variance, and how well the `weights` see each."""
        self._kept = self._powers > _FAINTEST * self._powers.max()
        scaled = self._tones[:, self._kept] * np.sqrt(self._powers[self._kept])
        strengths, self._mix = np.linalg.eigh((scaled.conj().T * weights) @ scaled)
        return scaled @ self._mix, np.maximum(strengths, 0)

    def learn(self, amounts: np.ndarray, determined: np.ndarray, *, keep_sum: bool) -> None:
        """Scale each power by the energy found in its tone, over what that power would explain."""
        seen = power(amounts @ self._mix.T).sum(axis=0) + 1e-9
        expected = power(self._mix) @ determined.sum(axis=0) + 1e-9
        change = (seen / expected) ** _HASTE
        self._powers[self._kept] *= np.clip(change, 1 / _MOST_CHANGE, _MOST_CHANGE)
        self._powers /= self._powers.sum() if keep_sum else 1


class Channel:
    """A prior for the gains of a frame's cells, which `learns` unless it is the true one."""

    def __init__(self, time: Axis, frequency: Axis, *, learns: bool) -> None:
        self._time, self._frequency, self._learns = time, frequency, learns

    @classmethod
    def unknown(cls, frame: Frame, grid: _Grid, level: float) -> "Channel":
        """Expect any delay within the prefix, the early ones more, and a slow change."""
        prefix = np.median(frame.prefix)
        finest = frame.fft_size / (np.ptp(frame.subcarriers) + 1)
        delays = np.arange(-RINGING * finest, prefix + RINGING * finest, _DELAY_STEP * finest)
        profile = np.exp(-np.maximum(delays / (prefix / 2 + finest), -delays / finest))
        blocks = grid.middles / (frame.fft_size + prefix)
        count = int(np.ceil(2 * _FASTEST * max(len(blocks), 16)))
        shifts = np.linspace(-_FASTEST, _FASTEST, 2 * count + 1)
        spectrum = np.exp(-np.abs(shifts) / _USUAL_SHIFT)
        return cls(
            Axis(blocks, shifts, spectrum / spectrum.sum()),
            Axis(frame.subcarriers / frame.fft_size, -delays, level * profile / profile.sum()),
            learns=True,
        )

    def estimate(self, weighted: np.ndarray, weights: np.ndarray) -> Gaussian:
        """Return each cell's gain, given observations of it times their `weights`.

        The variance takes the weights as one for each block times one for each subcarrier. The
        mean does not: it uses that only to speed up conjugate gradients.
        """
        rows = weights.sum(axis=1)
        slow, by_time = self._time.modes(rows / rows.sum())
        wide, by_frequency = self._frequency.modes(weights.sum(axis=0))
        doubt = 1 / (1 + np.outer(by_time, by_frequency))
        back, across = slow.conj().T, wide.conj()

        left = back @ weighted @ across
        amounts, step = 0 * left, doubt * left
        size = np.vdot(left, step).real
        for _ in range(_MOST_STEPS):
            if size < 0.5:  # less log-likelihood than this is left to gain
                break
            image = step + back @ (weights * (slow @ step @ wide.T)) @ across
            length = size / np.vdot(step, image).real
            amounts, left = amounts + length * step, left - length * image
            before, size = size, np.vdot(left, doubt * left).real
            step = doubt * left + size / before * step

        if self._learns:
            self._frequency.learn(amounts, 1 - doubt, keep_sum=False)
            self._time.learn(amounts.T, 1 - doubt.T, keep_sum=True)
        return Gaussian(slow @ amounts @ wide.T, power(slow) @ doubt @ power(wide).T)
