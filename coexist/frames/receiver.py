"""Estimate the channel, the radars and the symbols of a frame together."""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import special

from coexist.frames._link import Link, loudness
from coexist.frames._radars import Radars
from coexist.frames._train import Train
from coexist.frames.frame import Frame
from coexist.model import constellations
from coexist.model.posterior import LOWEST_LOG
from coexist.model.reception import NoiseWarning
from coexist.pulses.waveform import local_power, power
from coexist.support import checks

# No frame is taken to have less noise than this share of the link: 80 dB, for single precision.
_LEAST_NOISE = 1e-8
# A sample is trusted less once its surroundings exceed their usual power by this many times it.
_BURST = 2.0
# The loop has settled when a round changes the log of the cells' spread by less than this.
_SETTLED = 0.03
# It runs at least this many rounds, since the channel's prior takes as many to form.
_LEAST_ROUNDS = 5
# Radars and pulses are sought in every round that follows a change, and otherwise in one of these.
_SEARCH_EVERY = 3
# The alarm is set if bursts that no radar explains take this share of the samples,
_MOST_BLANKED = 0.025
# counting those with this share of the link's power or more,
_HARMFUL = 0.3
# or if the frame should have this many times the errors that its quietest blocks would give,
_MOST_LOSS = 3.0
# not counting this share of the symbols, which is too small to matter,
_FEW_ERRORS = 0.01
# or if this share of the symbols is probably wrong, whatever the cause.
_MOST_ERRORS = 0.2
# What has under this share of the link's power, or of a stronger pulse's, may be a mere remnant.
_REMNANT = 0.01


@dataclass(frozen=True, eq=False)
class Radar:
    """A pulse that repeats within a frame.

    Attributes:
        waveform: The pulse with its echoes, in the units of the samples.
        times: Where the waveform starts in each pulse, in samples from the frame's start. A pulse
            that the frame cuts may start before 0.
        gains: Each pulse's complex gain. Their mean power is 1.
    """

    waveform: np.ndarray
    times: np.ndarray
    gains: np.ndarray


@dataclass(frozen=True, eq=False)
class FrameReception:
    """A receiver's decisions on a frame, and its picture of the channel and the radars.

    Attributes:
        symbols: The points decided, with the pilots in place, (blocks, subcarriers).
        bits: Their Gray labels, (blocks, subcarriers, bits a symbol). A pilot has the label of the
            nearest point.
        llr: log P(bit = 0) / P(bit = 1), shaped as `bits`. A pilot's are 700 or -700.
        channel: Each cell's gain, after an FFT that keeps the power (``norm="ortho"``).
        noise_var: The power of the noise, and of what is left of the radars, in a typical cell.
        interference: The estimate of the radars' sum, as samples.
        radars: The radars found, the strongest first. One that is 20 dB below the link, or below
            the link and 20 dB below the strongest, is subtracted but not listed.
        alarm: Whether the frame could not be cleaned: it holds bursts that do not repeat, or many
            more symbols are probably wrong than the noise explains, or over a fifth of them.
        rounds: How many times the receiver's loop ran.
    """

    symbols: np.ndarray
    bits: np.ndarray
    llr: np.ndarray
    channel: np.ndarray
    noise_var: float
    interference: np.ndarray
    radars: tuple[Radar, ...]
    alarm: bool
    rounds: int


def receive_frame(frame: Frame, *, max_rounds: int = 25) -> FrameReception:
    """Decide a frame's symbols, told neither its channel nor its radars.

    Args:
        frame: The samples and the pilots.
        max_rounds: Stop after this many rounds, if the loop has not settled before.

    Warns:
        NoiseWarning: If the frame holds far less noise than its `noise_var` says.

    >>> from coexist import FrameScenario
    >>> frame, truth = FrameScenario(n_radars=2).draw(1)
    >>> found = receive_frame(frame)
    >>> print(np.mean(found.symbols != truth.symbols) < 0.03, len(found.radars), found.alarm)
    True 2 False
    """
    if not isinstance(frame, Frame):
        raise ValueError(f"frame must be a coexist.Frame, got {type(frame).__name__}")
    scale, link = _start(frame)
    samples, radars = frame.samples / scale, Radars(frame)
    left, searched, level, settled = samples, 0, np.inf, False
    for count in range(checks.count("max_rounds", max_rounds)):
        usual = link.usual(left)
        if count:  # the link goes first, or pilots that repeat would pass for a radar
            if count == 1 or radars.changed or settled or count - searched >= _SEARCH_EVERY:
                searched = count
            left = radars.update(samples - link.samples, usual, searched == count)
        trust = 1 / np.maximum(loudness(left, usual[1]) - _BURST, 1)
        left = link.update(left, trust)
        before, level = level, np.log(link.spread).mean()
        settled = abs(level - before) < _SETTLED and link.rounds >= _LEAST_ROUNDS
        if settled and searched == count and not radars.changed:
            break
    if frame.noise_var and power(left).mean() * scale**2 < frame.noise_var / 4:
        message = (
            f"noise_var is {frame.noise_var:.3g}, but the frame leaves only "
            f"{power(left).mean() * scale**2:.3g}; give the power in one sample, not in dB, or None"
        )
        warnings.warn(message, NoiseWarning, stacklevel=2)
    # Under a burst the link is a guess, which confirms itself. Adding the square of the block's
    # share that was guessed to its noise keeps the LLRs near the errors counted.
    guessed = ((trust < 0.5) & (power(left) > _HARMFUL))[link.grid.windows].mean(axis=1)
    link.believe(link.spread + guessed[:, None] ** 2)
    alarm = guessed.mean() > _MOST_BLANKED or _spoilt(frame, link)
    return _conclude(frame, link, scale, radars, alarm)


def _start(frame: Frame) -> tuple[float, Link]:
    """Return the link's amplitude, judged from the quietest fifth of the frame, and a new link."""
    levels = local_power(frame.samples)
    level = np.quantile(levels[levels > _LEAST_NOISE * levels.max()], 0.2) / 0.75
    return float(np.sqrt(level)), Link(frame, max((frame.noise_var or 0) / level, _LEAST_NOISE))


def _spoilt(frame: Frame, link: Link) -> bool:
    """Tell whether far more errors are likely than the quiet blocks' noise explains."""
    margins = power(link.channel[link.data]) * constellations.squared_spacing(frame.constellation)
    quiet = np.quantile(link.noise.min(axis=1), 0.15)
    now, least = (special.erfc(np.sqrt(margins / 4 / v)) for v in (link.spread[link.data], quiet))
    wrong = 1 - link.posterior.probabilities.max(axis=0)
    many = now.sum() > _MOST_LOSS * least.sum() + _FEW_ERRORS * len(now)
    return bool(many or wrong.sum() > _MOST_ERRORS * len(wrong))


def _conclude(
    frame: Frame, link: Link, scale: float, radars: Radars | None = None, alarm: bool = False
) -> FrameReception:
    points, data = frame.constellation, link.data
    index = np.zeros(data.shape, int)
    index[~data] = constellations.nearest_index(points, frame.pilots[~data])
    index[data] = link.posterior.likeliest
    bits = constellations.labels(points)[index]
    llr = np.where(bits, LOWEST_LOG, -LOWEST_LOG)
    llr[data] = link.posterior.llr()
    return FrameReception(
        symbols=np.where(data, points[index], frame.pilots),
        bits=bits,
        llr=llr,
        channel=scale * link.channel,
        noise_var=scale**2 * float(np.median(link.noise)),
        interference=scale * radars.samples if radars else np.zeros_like(frame.samples),
        radars=_described(radars.trains if radars else [], scale),
        alarm=bool(alarm),
        rounds=link.rounds,
    )


def _described(trains: list[Train], scale: float) -> tuple[Radar, ...]:
    """Describe the trains that are radars, each cut to where it has 1/1000 of its peak power."""
    levels, found = np.array([local_power(train.samples).max() for train in trains]), []
    least = np.clip(_REMNANT * levels.max(initial=0), _REMNANT, 1)
    for train in (trains[i] for i in np.argsort(-levels) if levels[i] > least):
        waveform, gains = train.waveform[::2].astype(complex), train.copies.gains.astype(complex)
        (heard,) = np.nonzero(power(waveform) > 1e-3 * power(waveform).max())
        size, times = np.sqrt(power(gains).mean()), train.copies.times + heard[0] - train.air.margin
        found.append(Radar(scale * size * waveform[heard[0] : heard[-1] + 1], times, gains / size))
    return tuple(found)
