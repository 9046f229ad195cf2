"""Simulated frames: a moving channel, pilots, and radars that repeat a pulse of their own."""

from dataclasses import dataclass, replace

import numpy as np

from coexist.frames.frame import Frame, _Grid
from coexist.model import constellations
from coexist.paper.scenario import complex_normal
from coexist.support import checks

# Each tap is a sum of this many paths from random directions, which is close to Jakes's model.
_PATHS = 32
# Tap l has a mean power of exp(-l / this).
_DECAY = 3.0
# One subcarrier in this many is a pilot, unless whole blocks are.
_PILOT_SPACING = 12
# A pulse is early or late by up to this many samples.
_JITTER = 3.0
# Its amplitude differs from its radar's mean by up to this share.
_FLUCTUATION = 0.2
# A radar is up to this many subcarriers off the link's carrier.
_OFFSET = 4.0
# A chirp sweeps this share of the sample rate.
_SWEEP = 0.8
# An echo is up to this share of a block late, and has half the amplitude of the direct path.
_LATEST_ECHO = 0.15


@dataclass(frozen=True, eq=False)
class FrameTruth:
    """What made a frame. It scores a receiver and is never passed to one.

    Attributes:
        symbols: The symbols sent, with the pilots, (blocks, subcarriers).
        channel: Each cell's gain, averaged over its block, (blocks, subcarriers).
        interference: The radars' sum, as samples.
        radar_free: The same frame with the radars switched off.
        scenario: The setting that it was drawn from.
    """

    symbols: np.ndarray
    channel: np.ndarray
    interference: np.ndarray
    radar_free: Frame
    scenario: "FrameScenario"


@dataclass(frozen=True, kw_only=True)
class FrameScenario:
    """A setting to draw frames from. The defaults are the book's usual frame.

    Attributes:
        snr_db: The mean signal-to-noise ratio on a subcarrier.
        sir_db: The link's power over a pulse's, while the pulse lasts. From a pair (low, high),
            each radar draws its own.
        doppler: The channel's largest Doppler shift, in subcarrier spacings.
        n_radars: It may be 0.
        pulse: "code" is random chips, as in the paper. "chirp" sweeps most of the band, and "tone"
            does not. "noise" is a new code in every pulse.
        pulse_length: In samples.
        interval: The time from pulse to pulse in blocks, or a pair to draw it from.
        n_echoes: The paths by which a radar arrives, beside the direct one.
        n_blocks: The frame's length.
        fft_size: Fifteen sixteenths of its subcarriers are used, and the prefix is an eighth of it.
        n_taps: The length of the link's channel, in samples.
        pilots: "scattered" is one subcarrier in 12, staggered over three blocks. "blocks" is one
            whole block in 7. "preamble" is the first block, and then the same one subcarrier in 12.
        constellation: A constellation's name.

    >>> frame, truth = FrameScenario().draw(0)
    >>> frame.samples.shape, frame.pilots.shape
    ((2016,), (14, 120))
    """

    snr_db: float = 20.0
    sir_db: float | tuple[float, float] = (-25.0, -10.0)
    doppler: float = 0.02
    n_radars: int = 1
    pulse: str = "code"
    pulse_length: int = 32
    interval: float | tuple[float, float] = (1.0, 2.2)
    n_echoes: int = 0
    n_blocks: int = 14
    fft_size: int = 128
    n_taps: int = 8
    pilots: str = "scattered"
    constellation: str = "qpsk"

    def __post_init__(self) -> None:
        size = checks.count("fft_size", self.fft_size, least=16, most=8192)
        vars(self).update(
            snr_db=checks.scalar("snr_db", self.snr_db),
            sir_db=_span("sir_db", self.sir_db),
            doppler=checks.positive("doppler", self.doppler, or_zero=True),
            n_radars=checks.count("n_radars", self.n_radars, least=0, most=100),
            pulse=checks.choice("pulse", self.pulse, ["code", "chirp", "tone", "noise"]),
            pulse_length=checks.count("pulse_length", self.pulse_length, most=16 * size),
            interval=_span("interval", self.interval),
            n_echoes=checks.count("n_echoes", self.n_echoes, least=0, most=100),
            n_blocks=checks.count("n_blocks", self.n_blocks, most=min(2048, 2**21 // size)),
            fft_size=size,
            n_taps=checks.count("n_taps", self.n_taps, most=size),
            pilots=checks.choice("pilots", self.pilots, ["scattered", "blocks", "preamble"]),
            constellation=constellations.canonical(self.constellation),
        )
        if (gap := np.min(self.interval) * (size + size // 8)) < self.pulse_length:
            raise ValueError(
                f"pulse_length is {self.pulse_length}, but at interval = {self.interval} the next "
                f"pulse can start after {gap:.0f} samples; raise interval"
            )

    def draw(self, rng: np.random.Generator | int) -> tuple[Frame, FrameTruth]:
        """Draw one frame from a generator or a seed.

        Radars are drawn last: a seed gives the same channel, data and noise whatever they are.
        """
        rng, size = np.random.default_rng(rng), self.fft_size
        half = size * 15 // 32
        numbers = np.r_[-half:0, 1 : half + 1]
        grid = _Grid(size, np.full(self.n_blocks, size // 8), numbers)
        known = self._pilot_cells(2 * half)
        pilots = known * rng.choice(constellations.points("qpsk"), known.shape)
        data = rng.choice(constellations.points(self.constellation), known.shape)
        symbols = np.where(known, pilots, data)

        sent, times = grid.samples(symbols), np.arange(len(grid.block))
        samples = 10 ** (-self.snr_db / 20) * complex_normal(rng, len(times))
        channel = np.zeros(known.shape, complex)
        for delay, power in enumerate(_profile(self.n_taps)):
            shifts = self.doppler / size * np.cos(rng.uniform(0, np.pi, _PATHS))
            paths = np.sqrt(power / _PATHS) * complex_normal(rng, _PATHS)
            tap = _tones(paths, shifts, self.n_blocks, size + size // 8)
            samples[delay:] += (tap * np.roll(sent, delay))[delay:]
            channel += np.outer(tap[grid.windows].mean(axis=1), _turn(-numbers * delay / size))

        clean = Frame(samples, pilots, size, size // 8, numbers, self.constellation)
        radars = sum((self._radar(rng, times) for _ in range(self.n_radars)), 0 * samples)
        frame = replace(clean, samples=samples + radars)
        return frame, FrameTruth(symbols, channel, radars, clean, self)

    def _pilot_cells(self, columns: int) -> np.ndarray:
        block, column = np.ogrid[: self.n_blocks, :columns]
        if self.pilots == "blocks":
            return (block % 7 == min(3, self.n_blocks - 1)) & (column >= 0)
        if self.pilots == "preamble":
            return (block == 0) | (column % _PILOT_SPACING == _PILOT_SPACING // 2)
        return column % _PILOT_SPACING == 1 + block % 3 * (_PILOT_SPACING // 3)

    def _radar(self, rng: np.random.Generator, times: np.ndarray) -> np.ndarray:
        """Return one radar's samples. Delays are exact for a band-limited pulse."""
        size, length = self.fft_size, self.pulse_length
        interval = rng.uniform(*np.resize(self.interval, 2)) * (size + size // 8)
        amplitude = 10 ** (-rng.uniform(*np.resize(self.sir_db, 2)) / 20)
        # A pulse is built in a window of its own, with room for its echoes and its ringing.
        room = 2 * size
        frequencies = np.fft.fftfreq(length + 2 * room)
        late = np.r_[0, rng.uniform(1, _LATEST_ECHO * size, self.n_echoes)]
        paths = np.r_[1, _turn(rng.random(self.n_echoes)) / 2]
        response = _turn(-np.outer(frequencies, late + room)) @ paths / np.linalg.norm(paths)
        chips, total = self._chips(rng), np.zeros(len(times), complex)
        for start in np.arange(-rng.uniform(0, interval), len(times), interval):
            first, fraction = divmod(start + rng.uniform(-_JITTER, _JITTER), 1)
            chips = self._chips(rng) if self.pulse == "noise" else chips
            gain = (1 + rng.uniform(-_FLUCTUATION, _FLUCTUATION)) * _turn(rng.random())
            spectrum = np.fft.fft(chips, len(frequencies)) * response
            pulse = gain * np.fft.ifft(spectrum * _turn(-frequencies * fraction))
            places = int(first) - room + np.arange(len(pulse))
            inside = (places >= 0) & (places < len(times))
            total[places[inside]] += pulse[inside]
        return amplitude * total * _turn(rng.uniform(-_OFFSET, _OFFSET) / size * times)

    def _chips(self, rng: np.random.Generator) -> np.ndarray:
        length = self.pulse_length
        if self.pulse in ("chirp", "tone"):
            rate = _SWEEP / length * (self.pulse == "chirp")
            return _turn(rate / 2 * (np.arange(length) - length / 2) ** 2)
        chips = complex_normal(rng, length)
        return chips * np.sqrt(length) / np.linalg.norm(chips)


def _span(name: str, value: float | tuple[float, float]) -> float | tuple[float, ...]:
    ends = checks.vector(name, value, real=True)
    if ends.size not in (1, 2) or ends[0] > ends[-1]:
        raise ValueError(f"{name} must be a number or a pair (low, high), got {value}")
    return ends.item() if ends.size == 1 else tuple(ends.tolist())


def _profile(n_taps: int) -> np.ndarray:
    """Return the taps' mean powers, which sum to 1."""
    powers = np.exp(-np.arange(n_taps) / _DECAY)
    return powers / powers.sum()


def _turn(cycles: np.ndarray | float) -> np.ndarray:
    return np.exp(2j * np.pi * cycles)


def _tones(gains: np.ndarray, shifts: np.ndarray, rows: int, columns: int) -> np.ndarray:
    """Sum tones over rows x columns samples, with one exponential a row and one a column."""
    coarse = _turn(np.outer(np.arange(rows) * columns, shifts))
    return ((coarse * gains) @ _turn(np.outer(shifts, np.arange(columns)))).ravel()
