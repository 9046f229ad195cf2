"""The link's side of the frame receiver: the symbols, their channel and the noise.

The link is handed what the radars and its own last guess leave of the samples, and rebuilds its
samples from that. Powers are in units of the frame's quiet samples.
"""

import numpy as np
from scipy import ndimage

from coexist.frames._channel import RINGING, Channel
from coexist.frames.frame import Frame, _Grid
from coexist.model._propagation import Gaussian, send_back
from coexist.model.posterior import symbol_posterior
from coexist.pulses.waveform import TINY, power

# This many rounds use only the pilots. Before the noise is known, decisions would mislead.
_PILOT_ROUNDS = 2
# So do the next, while a step still lowers the log of the noise by this much.
_STEADY = 0.4
# The noise starts at this share of the link's power or more.
_FIRST_NOISE = 0.05
# One step lowers the noise to this share at the least. Longer steps overshoot.
_STEEPEST_FALL = 0.2
# A subcarrier's excess noise is lowered by this much a step, which forgets what chance gave it.
_CHANCE_EXCESS = 0.4
# A symbol's width is capped here when it is sent back. The radars' fit weighs a block's subcarriers
# alike, so it cannot allow for the large errors of wide messages.
_WIDEST = 0.3
# A cell is taken to decide at most this share of its own gain, since that share is approximate.
_MOST_LEVERAGE = 0.8
# The link leaves no more than about its own power. A block that seems noisier holds a pulse.
_MOST_LEFT = 1.0
# A burst's power is measured over this many samples.
_BURST_WIDTH = 13
# One sample alone is a burst at this many times the usual power. Noise is, once in 400.
_SPIKE = 6.0


def loudness(left: np.ndarray, usual: np.ndarray) -> np.ndarray:
    """Return the power around each sample of what is `left`, over its `usual` power."""
    ratios = power(left) / usual
    return np.maximum(ndimage.uniform_filter1d(ratios, _BURST_WIDTH), ratios / _SPIKE)


class Link:
    """What is believed of a frame's symbols and channel.

    Attributes:
        data: Which cells hold data.
        posterior: The distributions of their symbols.
        channel: Each cell's gain.
        noise: The power of all that the link does not explain, in each cell.
        spread: The same, with what the channel's error adds.
        samples: The link, rebuilt.
    """

    def __init__(self, frame: Frame, floor: float, prior: Channel | None = None) -> None:
        self.grid = grid = _Grid(frame.fft_size, frame.prefix, frame.subcarriers)
        self.data, self._points, self._floor = frame.pilots == 0, frame.constellation, floor
        self._share = len(frame.subcarriers) / frame.fft_size
        self._energies = np.where(self.data, power(self._points).mean(), power(frame.pilots))
        level = 1 / self._share / self._energies.mean()
        self._prior = prior or Channel.unknown(frame, grid, level)
        self._soft, self._width = frame.pilots.copy(), self._energies * self.data
        # Each cell's gain as the other cells predict it, and the cell as `samples` holds it.
        self._gain = Gaussian(0 * self._soft, np.full(self.data.shape, level))
        self._sent = Gaussian(0 * self._soft, level * self._energies)
        self._by_block = np.full((len(self.data), 1), max(_FIRST_NOISE, floor))
        self._by_subcarrier = np.ones(self.data.shape[1])
        self.samples, self.rounds, self._decided = np.zeros_like(frame.samples), 0, False

        prefix = int(np.median(frame.prefix))
        starts = (grid.windows[:, 0] - frame.prefix)[1:][frame.prefix[1:] > 0]
        self._joints = starts[:, None] + np.arange(-min(RINGING, frame.fft_size), prefix)
        peaks = power(grid.samples(frame.pilots))
        peaks = ndimage.maximum_filter1d(peaks, prefix + RINGING + 1, origin=prefix // 2)
        self._peaks = np.maximum(peaks - _SPIKE * power(frame.pilots).mean(axis=1)[grid.block], 0)

    @property
    def noise(self) -> np.ndarray:
        return self._by_block * self._by_subcarrier

    @property
    def spread(self) -> np.ndarray:
        return self.noise + self._gain.variance * self._energies

    def usual(self, left: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the power that `samples` should leave: in its block, and at that very sample.

        The second is greater where one block rings into the next, which `samples` leaves out, and
        where pilots of like phase add up to a peak. Either would pass for a radar's pulse.
        """
        block = self.grid.block
        level = (self.noise + self._share * self._sent.variance).mean(axis=1)
        level = np.minimum(level, _MOST_LEFT)[block]
        usual = level + self._peaks * self._gain.variance.mean(axis=1)[block]
        if len(joints := self._joints):
            ringing = np.sort(power(left[joints]), axis=0)[(len(joints) - 1) // 2] / np.log(2)
            usual[joints] = np.maximum(usual[joints], ringing)
        return level, usual

    def update(self, left: np.ndarray, trust: np.ndarray) -> np.ndarray:
        """Learn from what is `left` of the samples, each with its `trust`. Return what is now."""
        means = trust[self.grid.windows].mean(axis=1, keepdims=True)
        self._seen = self._sent.mean + self.grid.cells(left * trust) / np.maximum(means, TINY)
        if self.rounds:
            before = np.log(self._by_block).mean()
            self._decide()
            steady = before - np.log(self._by_block).mean() < _STEADY
            self._decided |= bool(steady) and self.rounds >= _PILOT_ROUNDS
        else:
            excess = power(self._seen).mean(axis=1, keepdims=True) - 1 / self._share
            self._by_block = np.maximum(excess, self._by_block)
        self._learn_channel()
        self._decide()
        self.rounds += 1
        before, self.samples = self.samples, self._rebuilt()
        return left + before - self.samples

    def believe(self, spread: np.ndarray) -> None:
        """Set `posterior`, for cells that are off by this power."""
        data, gain = self.data, self._gain.mean
        self.posterior = symbol_posterior(self._points, self._seen[data], gain[data], spread[data])

    def _decide(self) -> None:
        """Find the symbols' posteriors, then take a scoring step on the noise."""
        data, gain, spread = self.data, self._gain.mean, self.spread
        self.believe(spread)
        self._soft[data], self._width[data] = self.posterior.mean, self.posterior.variance
        snr = power(gain) / spread
        widths, signal = snr * self._width, snr * self._energies
        self._widths = np.minimum(widths, signal / (signal + 1))

        share = self.noise / spread
        score = (power(self._seen - gain * self._soft) / spread + widths - 1) * share
        information = np.square(share * (1 - self._widths))

        def factor(axis: int) -> np.ndarray:
            return np.clip(1 + score.sum(axis) / (information.sum(axis) + 1), _STEEPEST_FALL, 10)

        change = factor(1)[:, None]
        score -= information * (change - 1)
        self._by_block = np.maximum(self._by_block * change, self._floor)
        self._by_subcarrier = np.maximum(self._by_subcarrier * factor(0) - _CHANCE_EXCESS, 1)

    def _learn_channel(self) -> None:
        """Let each cell observe its gain through its soft symbol, and combine the observations."""
        (gain, unsure), soft, width, spread = self._gain, self._soft, self._width, self.spread
        weights = power(soft) / (self.noise + (power(gain) + unsure) * width)
        # The slope of the cell's log-likelihood. Its last term keeps doubtful symbols unbiased.
        pull = ((self._seen - gain * soft) * soft.conj() - gain * width) / spread
        pull *= 1 + weights * unsure
        # A doubtful cell may not ask to move its gain by more than the gain's size.
        least = np.abs(pull) / np.sqrt(power(gain) + spread / self._energies)
        used = ~self.data | self._decided
        weights = np.maximum(weights, least * self.data) * used
        weighted = weights * gain + pull * used
        self.channel, variance = self._prior.estimate(weighted, weights)
        unsure = variance / np.maximum(1 - weights * variance, 1 - _MOST_LEVERAGE)
        self._gain = Gaussian(self.channel - unsure * (weighted - weights * self.channel), unsure)

    def _rebuilt(self) -> np.ndarray:
        """Modulate the soft symbols, through a channel that changes steadily within a block."""
        seen, grid = Gaussian(self._seen, self.spread), self.grid
        sent = send_back(seen, self._gain.mean * self._soft, self._widths, widest=_WIDEST)
        self._sent = Gaussian(sent.mean, sent.variance + self._gain.variance * self._energies)
        if len(grid.middles) == 1:
            return grid.samples(sent.mean)
        slope = np.gradient(self.channel, axis=0) / np.gradient(grid.middles)[:, None]
        return grid.samples(sent.mean) + grid.clock * grid.samples(slope * self._soft)
