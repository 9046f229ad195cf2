"""The radars' side of the frame receiver: which radars there are, and what they leave.

Each radar is a `_train`. This module starts a train from a loud stretch that occurs again, and
drops one that no longer predicts its own pulses.
"""

from collections.abc import Iterator

import numpy as np
from scipy import fft, ndimage

from coexist.frames._train import PULSE_COST, WEAKEST, Air, Train
from coexist.frames.frame import Frame
from coexist.pulses.waveform import TINY, gathered, power

# The shortest stretch that is tried as a waveform, in samples. Fewer match by chance.
_SHORTEST_SEED = 24
# Each length that is tried next is this many times the last. Weak radars need long stretches.
_SEED_GROWTH = 2.5
# This many stretches of each length are tried, since the loudest may hold two radars at once.
_SEEDS = 3
# A burst ends where its power has fallen by this factor.
_DIP = 6.0
# A stretch is worth trying from this many times the usual power.
_LOUD = 1.5
# Any stretch is, while the link leaves this share of its power: pulses may fill most of the frame.
_POOR = 0.3
# Its other copies must together have this log-likelihood. A cyclic prefix has less.
_LEAST_SCORE = 15.0
# With this much, no longer stretch is tried.
_AMPLE_SCORE = 100.0
# Far from a pulse, its ringing has up to this share of its peak power, and is no second radar.
_TAILS = 1e-4
# Nor is the ringing between the link's blocks, whose power varies up to this many times its mean.
_RINGING = 5.0
# A line outside the link's band is subtracted from this many times the median of the spectrum.
_LINE = 3.0


class Radars:
    """The radars of one frame.

    Attributes:
        trains: One for each radar.
        changed: Whether the last `update` found or dropped a radar or a pulse.
    """

    def __init__(self, frame: Frame) -> None:
        self._size, self._air = frame.fft_size, Air(len(frame.samples), frame.fft_size)
        self.trains: list[Train] = []
        self._hum, self.changed = np.zeros_like(frame.samples), False
        numbers = frame.subcarriers - frame.subcarriers.min()
        places = fft.fftfreq(len(frame.samples)) * self._size - frame.subcarriers.min()
        self._outside = places % self._size > numbers.max()
        self._outside[0] |= not np.any(frame.subcarriers % self._size == 0)

    @property
    def samples(self) -> np.ndarray:
        """The estimate of all interference."""
        return sum((train.samples[self._air.inside] for train in self.trains), self._hum)

    def update(
        self, samples: np.ndarray, usual: tuple[np.ndarray, np.ndarray], searching: bool
    ) -> np.ndarray:
        """Fit the radars to samples without the link. If `searching`, seek pulses and radars too.

        Returns the samples less each pulse as the *other* pulses predict it. A pulse that helped
        to predict itself would take the link's errors away with it, and hide them.
        """
        air, before = self._air, [len(train.copies) for train in self.trains]
        air.level, air.usual = (air.padded(powers, powers.min()) for powers in usual)
        left = air.padded(samples - self._hum) - sum(train.samples for train in self.trains)
        for train in list(self.trains):
            left = left + train.samples
            if (not searching or train.search(left)) and train.study(left):
                left = left - train.samples
            else:
                self.trains.remove(train)

        def unexplained() -> np.ndarray:
            return (left + sum(t.samples - t.predicted for t in self.trains))[air.inside]

        new = self._seed(unexplained()) if searching else None
        if new and new.search(left) and new.learn(left) and new.search(left) and new.study(left):
            self.trains.append(new)
            left = left - new.samples
        self.changed = before != [len(train.copies) for train in self.trains]
        return self._without_hum(unexplained() + self._hum)

    def _seed(self, left: np.ndarray) -> Train | None:
        """Return a train whose waveform is the loud stretch that recurs best, if any does."""
        air = self._air
        left = air.padded(fft.ifft(fft.fft(left) * ~self._outside))
        # Beside a known pulse, what is far weaker may be no more than its fit has left.
        known = sum((power(train.samples) for train in self.trains), 0 * air.level)
        shadow = WEAKEST * ndimage.maximum_filter1d(known, _SHORTEST_SEED) + _TAILS * known.max()
        shadow += _RINGING * (air.usual - air.level)
        squares = power(left) / (np.minimum(air.level, min(2 * air.level.min(), _POOR)) + shadow)
        energies = np.r_[0, np.cumsum(power(left) + shadow, dtype=float)]
        best, top, length, spare = None, _LEAST_SCORE, _SHORTEST_SEED, _SHORTEST_SEED // 3
        while length < max(1.5 * self._size, 64) and top < _AMPLE_SCORE:
            for first, stop in self._loudest(squares, length):
                cut = np.pad(left[first:stop], spare)
                train = Train(gathered(cut[None], np.zeros(1), np.zeros(2 * len(cut))), air)
                times, scores = train.matches(left, energies)
                others = np.abs(times + spare - first) > (stop - first) / 2
                if (score := np.sum(scores[others] - PULSE_COST)) > top:
                    best, top = train, score
            length = round(length * _SEED_GROWTH)
        return best

    def _loudest(self, squares: np.ndarray, length: int) -> Iterator[tuple[int, int]]:
        """Yield the ends of the loudest stretches. The shortest are widened to their bursts."""
        levels = ndimage.uniform_filter1d(squares, length // 2)
        loud = ndimage.uniform_filter1d(levels, length // 2) * self._air.recorded
        for _ in range(_SEEDS):
            if (peak := loud[middle := int(loud.argmax())]) < _LOUD:
                return
            first, stop = middle - length // 2, middle + length // 2
            if length == _SHORTEST_SEED:  # a part of a plain pulse would match anywhere in it
                dips = np.r_[0, np.flatnonzero(levels < peak / _DIP), len(levels)]
                before, after = dips[np.searchsorted(dips, middle) + np.array([-1, 0])]
                if after - before < self._air.margin // 2:
                    first, stop = min(first, before), max(stop, after)
            loud[first - length // 2 : stop + length // 2] = 0
            yield first, stop

    def _without_hum(self, left: np.ndarray) -> np.ndarray:
        """Subtract steady lines outside the link's band, which would leak into it.

        A pulse that fills the band rings at its edge for hundreds of samples, and a receiver may
        add a constant.
        """
        spectrum, width = fft.fft(left), max(len(left) // self._size // 2, 3)
        levels = ndimage.uniform_filter1d(power(spectrum), width, mode="wrap")
        shares = np.maximum(1 - _LINE * np.median(levels[::3]) / (np.abs(levels) + TINY), 0)
        self._hum = fft.ifft(spectrum * shares * self._outside)
        return left - self._hum
