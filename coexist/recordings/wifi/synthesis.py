"""Rebuild a decoded packet as it arrived, so that it can be taken out of a pulse's fit."""

import numpy as np

from coexist.pulses.waveform import local_power, phasors
from coexist.recordings.wifi import frames, standard
from coexist.recordings.wifi.frames import Frame

EARLY = 8  # samples by which the channel's first tap leads, since a filter rings before its peak
LATE = 16  # samples by which its last lags: the longest echo that the prefix allows for
# It is fitted over the pulse and this many samples on each side, or it would absorb the pulse.
SURROUNDINGS = 800


def rebuild(samples: np.ndarray, frame: Frame, pulse: slice, link: np.ndarray) -> None:
    """Write into `link` the part of a decoded frame that lies near a pulse."""
    assert frame.header is not None and frame.data is not None
    sent, cells = standard.grid(frame.data, frame.header[0], frame.seed), frame.cells(samples)
    gains = frames.track(cells, standard.known(frame.rows))
    weights = 1 / (np.mean(np.abs(cells - gains * sent) ** 2, axis=1, keepdims=True) + 1e-30)
    gains = frames.retrack(cells, sent, weights, gains)
    turned = sent * np.exp(1j * np.angle(gains * gains[0].conj()))
    ideal = standard.samples(turned)
    # A transmitter may blend each symbol into the next, which a channel alone would not do.
    joints = np.r_[160, 320 : len(ideal) + 1 : standard.SYMBOL]
    ideal = np.pad(ideal, (0, 1))
    blends = np.zeros_like(ideal)
    blends[joints] = ideal[joints - standard.SIZE] - ideal[joints]
    blends[0] = -ideal[0]

    first = max(pulse.start - SURROUNDINGS - frame.start, -EARLY)
    times = np.arange(first, min(pulse.stop + SURROUNDINGS - frame.start, len(ideal) + LATE))
    times = times[(frame.start + times >= 0) & (frame.start + times < len(samples))]
    taps = times[:, None] + 2 * LATE - np.arange(-EARLY, LATE)
    terms = np.hstack([np.pad(part, 2 * LATE)[taps] for part in (ideal, blends)])
    terms *= phasors(frame.offset * times)[:, None]
    observed, fitted = samples[frame.start + times], np.zeros(len(times))
    for _ in range(2):  # the second fit gives little weight to what is left of the pulse
        noise = local_power(observed - fitted, 41)
        weighted = terms.conj().T / (noise + 1e-3 * noise.mean() + 1e-30)
        normal = weighted @ terms
        normal += np.eye(len(normal)) * (1e-6 * normal[0, 0] + 1e-30)
        fitted = terms @ np.linalg.solve(normal, weighted @ observed)
    link[frame.start + times] = fitted
