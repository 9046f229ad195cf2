"""Blocks that break the paper's model, in the ways that a real link does."""

from dataclasses import dataclass

import numpy as np

from coexist.experiments.chirps import OVERSAMPLING, chirp, chirp_family, pulse_spectrum
from coexist.model import operators
from coexist.model.block import Block
from coexist.paper.scenario import Scenario, Truth, complex_normal
from coexist.support import checks

#: The 48 data subcarriers of IEEE 802.11a, in an FFT of 64: no DC, no pilots, no guard band.
WIFI_SUBCARRIERS = tuple(k for k in range(-26, 27) if abs(k) not in (0, 7, 21))
#: An echo follows the path before it by this many samples: close enough to overlap it.
ECHO_LAG = (1.0, 4.0)
#: Each echo has this fraction of the power of the path before it.
ECHO_POWER = 0.5


@dataclass(frozen=True, kw_only=True)
class ImpairedScenario(Scenario):
    """A `Scenario` with departures from equation (10), which may be combined.

    The SIR is that of the interference which reaches the used subcarriers. The truth's `delays` and
    `coefficients` list every path as it was before any offset, cut or mismatch; its `interference`
    is what really arrived.

    Attributes:
        chirps: Use a dictionary of chirps, of which each radar sends one, in place of the paper's
            random codes, of which each radar sends a mixture.
        carrier_offset: The radars' Doppler or carrier offset, in subcarrier spacings.
        cut: The fraction of the first radar's pulse that falls outside the FFT window, at its
            start or its end with equal chance.
        mismatch: The fraction of each pulse's energy that is a random code, unrelated to the
            dictionary. At 1 the dictionary says nothing about the waveform.
        sweep: If given, every radar sends one chirp of `pulse_length` samples that is not from the
            dictionary. It crosses this fraction of the band, about `carrier_offset`; 0 is a tone.
        echoes: The number of later, weaker copies of each pulse.
        channel_error: The power of the error in the block's `channel`, relative to the channel's.
        subcarriers: Those in use, such as `WIFI_SUBCARRIERS`. The rest of the `n_subcarriers` are
            null, and left out of the block. By default all are used.

    >>> wifi = ImpairedScenario(
    ...     n_subcarriers=64, subcarriers=WIFI_SUBCARRIERS, pulse_length=16, chirps=True, cut=0.5
    ... )
    >>> block, truth = wifi.draw(0)
    >>> block.dictionary.shape, block.fft_size
    ((48, 5), 64)
    """

    chirps: bool = False
    carrier_offset: float = 0.0
    cut: float = 0.0
    mismatch: float = 0.0
    sweep: float | None = None
    echoes: int = 0
    channel_error: float = 0.0
    subcarriers: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.chirps not in (True, False):
            raise ValueError(f"chirps must be True or False, got {self.chirps!r}")
        vars(self).update(
            carrier_offset=checks.scalar("carrier_offset", self.carrier_offset),
            cut=checks.positive("cut", self.cut, or_zero=True),
            mismatch=checks.positive("mismatch", self.mismatch, or_zero=True),
            echoes=checks.count("echoes", self.echoes, least=0, most=self.n_subcarriers),
            channel_error=checks.positive("channel_error", self.channel_error, or_zero=True),
        )
        if self.sweep is not None:
            vars(self)["sweep"] = checks.scalar("sweep", self.sweep)
        if self.cut >= 1:
            raise ValueError(f"cut must be a fraction below 1, got {self.cut:g}")
        if self.mismatch > 1:
            raise ValueError(f"mismatch must be a fraction, at most 1, got {self.mismatch:g}")
        if self.subcarriers is not None:
            used = checks.subcarriers(self.subcarriers, "subcarriers", np.size(self.subcarriers))
            low, high = -(self.n_subcarriers // 2), (self.n_subcarriers - 1) // 2
            if used.min() < low or used.max() > high:
                raise ValueError(
                    f"subcarriers must lie in {low} to {high} for n_subcarriers = "
                    f"{self.n_subcarriers}, got {used.min()} to {used.max()}"
                )
            vars(self)["subcarriers"] = tuple(used.tolist())

    def draw(self, rng: np.random.Generator | int) -> tuple[Block, Truth]:
        """Draw one block. A seed gives the channel, data and noise that it gives in `Scenario`."""
        rng = np.random.default_rng(rng)
        ideal, truth = super().draw(rng)
        used = ideal.subcarriers if self.subcarriers is None else np.array(self.subcarriers)
        rows = used + self.n_subcarriers // 2
        channel, noise = ideal.channel[rows], truth.noise[rows]
        symbols = truth.symbols[rows] if channel.ndim == 1 else truth.symbols
        error = complex_normal(rng, *channel.shape) * np.sqrt(np.mean(np.abs(channel) ** 2))

        if self.chirps:
            pulses = chirp_family(self.n_waveforms, self._length)
            pulses /= np.sqrt(np.sum(np.abs(pulses) ** 2, axis=0) / OVERSAMPLING)
            sent = np.eye(self.n_waveforms)[rng.integers(self.n_waveforms, size=self.n_radars)]
            sent = sent * np.exp(2j * np.pi * rng.random((self.n_radars, 1)))
        else:
            pulses, sent = self._codes(rng, self.n_waveforms), truth.coefficients
        dictionary = np.stack([pulse_spectrum(p, used, self.n_subcarriers) for p in pulses.T], 1)
        delays, coefficients, interference = self._radars(rng, used, pulses, sent, truth.delays)

        block = Block(
            operators.apply_channel(channel, symbols) + interference + noise,
            channel + np.sqrt(self.channel_error) * error,
            dictionary,
            noise_var=ideal.noise_var,
            constellation=self.constellation,
            subcarriers=used,
            fft_size=self.n_subcarriers,
        )
        return block, Truth(symbols, delays, coefficients, interference, noise)

    @property
    def _length(self) -> int:
        return min(self.pulse_length, self.n_subcarriers)

    def _codes(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """Draw the paper's pulses on the fine grid: one impulse a chip, unit energy on average."""
        codes = np.zeros((OVERSAMPLING * self._length, count), complex)
        chips = complex_normal(rng, self._length, count) / np.sqrt(self._length)
        codes[::OVERSAMPLING] = OVERSAMPLING * chips
        return codes

    def _radars(
        self,
        rng: np.random.Generator,
        used: np.ndarray,
        pulses: np.ndarray,
        sent: np.ndarray,
        starts: np.ndarray,
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return every path's delay and coefficients, and the interference, at the SIR asked."""
        size, paths = self.n_subcarriers, 1 + self.echoes
        interference = np.zeros(len(used), complex)
        if not self.n_radars:
            return starts, sent, interference
        known = pulses @ sent.T
        if self.sweep is not None:
            shape = chirp(self._length, self.sweep) / np.sqrt(self._length)
            known = np.outer(shape, sent.sum(axis=1) / np.abs(sent.sum(axis=1)))
        foreign = self._codes(rng, self.n_radars) * np.linalg.norm(sent, axis=1)
        waveforms = np.sqrt(1 - self.mismatch) * known + np.sqrt(self.mismatch) * foreign
        early, shift = rng.random() < 0.5, rng.uniform(-0.5, 0.5)
        if self.cut:
            duration = (np.flatnonzero(waveforms[:, 0])[-1] + 1) / OVERSAMPLING
            start = -self.cut * duration if early else size - (1 - self.cut) * duration
            # Without the shift, the pulse would always meet the samples at the same phase.
            starts = np.r_[(start + shift) / size, starts[1:]]
        lags = rng.uniform(*ECHO_LAG, (self.n_radars, paths)).cumsum(axis=1)
        delays = starts[:, None] + (lags - lags[:, :1]) / size
        gains = ECHO_POWER ** (np.arange(paths) / 2) * np.exp(2j * np.pi * rng.random(lags.shape))
        for (radar, path), delay in np.ndenumerate(delays):
            interference += gains[radar, path] * pulse_spectrum(
                waveforms[:, radar],
                used,
                size,
                delay=delay,
                carrier_offset=self.carrier_offset,
                cut=radar == 0 and self.cut > 0,
            )
        scale = np.sqrt(10 ** (-self.sir_db / 10) / np.mean(np.abs(interference) ** 2))
        coefficients = scale * (gains[:, :, None] * sent[:, None, :]).reshape(delays.size, -1)
        wrapped = operators.wrap(delays.ravel())
        order = np.argsort(wrapped)
        return wrapped[order], coefficients[order], scale * interference
