"""What the frame receiver is measured against. All of them share its estimate of the channel."""

from collections.abc import Callable

import numpy as np

from coexist.frames._channel import Axis, Channel
from coexist.frames._link import Link
from coexist.frames.frame import Frame
from coexist.frames.receiver import FrameReception, _conclude, _start, receive_frame
from coexist.frames.scenario import FrameTruth, _profile
from coexist.pulses.waveform import local_power

# The rounds of an ordinary receiver. More change no error rate of the book.
_ROUNDS = 10
# A sample is blanked if the power around it is this many times the link's.
_BLANKED = 4.0
# That power is measured over this many samples. Both gave the fewest errors under one radar.
_AROUND = 7


def _ordinary(frame: Frame, scale: float, link: Link, kept: np.ndarray) -> FrameReception:
    left = frame.samples / scale
    for _ in range(_ROUNDS):
        left = link.update(left, kept)
    return _conclude(frame, link, scale)


def direct(frame: Frame) -> FrameReception:
    """The ordinary receiver, which ignores radars and learns the channel and symbols in turn."""
    return _ordinary(frame, *_start(frame), np.ones(len(frame.samples)))


def blanking(frame: Frame) -> FrameReception:
    """The ordinary receiver, with the loud samples replaced by its own latest guess at them."""
    scale, link = _start(frame)
    return _ordinary(frame, scale, link, local_power(frame.samples / scale, _AROUND) < _BLANKED)


def yardstick(truth: FrameTruth) -> FrameReception:
    """The ordinary receiver with no radar, told the noise and the channel's true statistics."""
    frame, setting = truth.radar_free, truth.scenario
    blocks = np.arange(setting.n_blocks) * (1 + frame.prefix / frame.fft_size)
    count = 16 + int(8 * setting.doppler * setting.n_blocks)  # directions enough to match Jakes
    shifts = setting.doppler * np.cos(np.pi * (np.arange(count) + 0.5) / count)
    profile = _profile(setting.n_taps)
    prior = Channel(
        Axis(blocks, shifts, np.full(count, 1 / count)),
        Axis(frame.subcarriers / frame.fft_size, -np.arange(len(profile)), profile),
        learns=False,
    )
    link = Link(frame, 10 ** (-setting.snr_db / 10), prior)
    return _ordinary(frame, 1.0, link, np.ones(len(frame.samples)))


#: The receivers of frames that `compare` and `sweep` know by name.
RECEIVERS: dict[str, Callable[[Frame], FrameReception]] = {
    "frame": receive_frame,
    "direct": direct,
    "blanking": blanking,
}
