"""An ordinary soft receiver for 802.11a/g, which knows nothing of radars."""

from dataclasses import dataclass

import numpy as np
from scipy import fft

from coexist.pulses.waveform import phasors
from coexist.recordings.wifi import preambles, standard
from coexist.recordings.wifi.standard import DATA, FIRST_DATA_ROW, HEADER_ROW, PILOTS, SIZE, Rate
from coexist.recordings.wifi.trellis import viterbi

#: FFT windows start this many samples early, in the prefix, since a filter rings before its peak.
EARLY = 4
# Clocks within the standard's 20 ppm each drift apart by about this many samples a symbol.
TYPICAL_DRIFT = 80 * 25e-6
# No receiver is taken to be cleaner than this, relative to the signal.
LEAST_NOISE = 1e-4
#: Two frames that start within this many samples are one.
SAME_START = 40
#: A recording is padded with this many zeros, for a frame that touches either end.
ROOM = 128

_USED = np.flatnonzero(standard.LONG)
_HEADER = standard.known(FIRST_DATA_ROW)[HEADER_ROW, PILOTS].real
# The channel's prior: its paths cluster round the strongest, more of them after than before.
_DELAYS = np.arange(-16, 32, 0.5)
_PATHS = np.exp(-2j * np.pi * np.outer(standard.SUBCARRIERS[_USED], EARLY + _DELAYS) / SIZE)
_PROFILE = np.exp(-np.maximum(_DELAYS / 4, -_DELAYS / 1.5))
_COVARIANCE = _PATHS * (_PROFILE / _PROFILE.sum()) @ _PATHS.conj().T


@dataclass(eq=False)
class Frame:
    """A preamble, and as much as has been read after it."""

    start: int  # its first sample
    offset: float  # of its carrier, in cycles a sample
    header: tuple[Rate, int] | None = None  # its rate and its length in bytes
    data: bytes | None = None  # its bytes, if their checksum holds
    seed: int = 0  # the first seven bits of its scrambler
    foreign: str = ""  # "later" for 802.11n or later, and "mirrored" for swapped I and Q

    @property
    def rows(self) -> int:
        """The number of rows in its grid, as far as that is known."""
        return FIRST_DATA_ROW + (self.header[0].symbols(self.header[1]) if self.header else 0)

    @property
    def stop(self) -> int:
        """The sample after its last."""
        return self.start + 160 + standard.SYMBOL * self.rows

    def cells(self, samples: np.ndarray) -> np.ndarray:
        """Return its grid as received, with the carrier offset taken out."""
        times = standard.windows(self.rows)[:, None] - EARLY + np.arange(SIZE)
        taken = samples.take(self.start + times, mode="clip") * phasors(-self.offset * times)
        return fft.fft(taken, norm="ortho")

    def accept(self, ratios: np.ndarray) -> bool:
        """Decode the header, or else the data, from the ratios of its symbols' bits as sent."""
        rate, length = self.header or (standard.HEADER_RATE, 0)
        count = standard.SERVICE_BITS + 8 * length + standard.TAIL_BITS if length else 24
        bits = viterbi(rate.depuncture(ratios), count)
        if not length:
            self.header = standard.read_header(bits)
            return self.header is not None
        self.data, self.seed = standard.read_data(bits, length) or (None, 0)
        return self.data is not None


def detect(samples: np.ndarray) -> list[Frame]:
    """Return a frame for each preamble, with its header if that is legible."""
    starts, offsets, mirrored = preambles.find(samples)
    times = standard.windows(FIRST_DATA_ROW)[:, None] - EARLY + np.arange(SIZE)
    taken = samples.take(starts[:, None, None] + times, mode="clip")
    cells = fft.fft(taken * phasors(-offsets[:, None, None] * times))
    matched = cells[:, HEADER_ROW] * (cells[:, 0] + cells[:, 1]).conj() * standard.LONG.real
    matched *= np.exp(-1j * np.angle(matched[:, PILOTS] @ _HEADER))[:, None]
    later, matched = _turned(matched), matched[:, DATA]
    # A header is real, so what is imaginary is noise: much of it marks a subcarrier that was hit.
    noise = matched.imag**2
    ratios = -matched.real / np.sqrt(noise + 4 * noise.mean(axis=1, keepdims=True) + 1e-30)
    frames = [Frame(int(s), float(o)) for s, o in zip(starts, offsets, strict=True)]
    for frame, row, mirror, turned in zip(frames, ratios, mirrored, later, strict=True):
        if mirror or turned:  # 802.11n's "greenfield" header comes at once
            frame.foreign = "mirrored" if mirror else "later"
        else:
            frame.accept(row[None])
    return frames


def decode(samples: np.ndarray, frame: Frame) -> bool:
    """Read a frame's data, and return whether its checksum holds."""
    if frame.header is None or frame.stop > len(samples):
        return False
    rate, cells, sent = frame.header[0], frame.cells(samples), standard.known(frame.rows)
    gains = track(cells, sent)
    for second_try in (False, True):
        gain = gains[FIRST_DATA_ROW:, DATA]
        power = gain.real**2 + gain.imag**2 + 1e-30
        equalised = cells[FIRST_DATA_ROW:, DATA] * gain.conj() / power
        nearest, ratios = _demap(equalised, rate)
        # A cell is trusted less if its symbol is noisy, or if it lies far from any point itself.
        missed = power * np.abs(equalised - nearest) ** 2
        noise = missed.mean(axis=1, keepdims=True) + LEAST_NOISE * power.mean()
        if frame.accept(ratios * (power / (noise + missed / 2))[:, :, None]):
            return True
        if rate.mbps == 6 and _later(cells[HEADER_ROW:][:3] * gains[HEADER_ROW:][:3].conj()):
            frame.foreign = "later"
        if frame.foreign or second_try:
            break
        sent[FIRST_DATA_ROW:, DATA] = nearest
        noise = np.r_[[np.median(noise)] * FIRST_DATA_ROW, noise[:, 0]]
        gains = retrack(cells, sent, 1 / noise[:, None], gains)
    return False


def track(cells: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Return every cell's gain: the training's channel, turned as the pilots say."""
    channel = (cells[0] + cells[1]) * standard.LONG.real / 2
    pilots = cells[:, PILOTS] * (known[:, PILOTS].real * channel[PILOTS].conj())
    # Pilots of the wrong size have been hit, and count for little.
    expected = np.abs(channel[PILOTS]) ** 2 + 1e-30
    pilots /= expected.mean() * (1 + 25 * ((np.abs(pilots) - expected) / expected.mean()) ** 2)
    ages = np.arange(len(cells)) - 0.5
    drift = 0.0
    if len(cells) > 12:  # a shorter frame ends before the clocks part
        spread = np.convolve(pilots[:, 3] * pilots[:, 0].conj(), np.ones(9), "same")
        lag = np.unwrap(np.angle(spread)) * (SIZE / (2 * np.pi * 42))
        centred = ages - ages.mean()
        noise = 40 * np.mean(np.diff(lag) ** 2)  # one row's noise, which the sum of nine had cut
        drift = centred @ lag / (centred @ centred + noise / TYPICAL_DRIFT**2)
    ramps = phasors(np.outer(ages, standard.SUBCARRIERS * (drift / SIZE)))
    common = (pilots * ramps[:, PILOTS].conj()).sum(axis=1)
    return ramps * channel * _follow(common)[:, None]


def _follow(common: np.ndarray) -> np.ndarray:
    """Smooth the symbols' common phasors, about their steady rate of turning."""
    steady = np.exp(1j * np.angle(np.vdot(common[:-1], common[1:])) * np.arange(len(common)))
    return steady * np.exp(1j * np.angle(np.convolve(common / steady, [0.3, 1, 0.3], "same")))


def retrack(
    cells: np.ndarray, sent: np.ndarray, weights: np.ndarray, gains: np.ndarray
) -> np.ndarray:
    """Improve `gains` from all that is thought to have been `sent`, given each cell's precision."""
    turns = np.exp(1j * np.angle(gains * gains[0].conj()))
    matched = weights * cells * (sent * turns).conj()
    turns *= _follow(matched @ gains[0].conj())[:, None]
    matched = (weights * cells * (sent * turns).conj()).sum(axis=0)[_USED]
    precision = (weights * np.abs(sent) ** 2).sum(axis=0)[_USED]
    prior = _COVARIANCE * np.mean(np.abs(gains[0]) ** 2)
    channel = np.zeros(SIZE, complex)
    channel[_USED] = np.linalg.solve(prior * precision + np.eye(len(_USED)), prior @ matched)
    return turns * channel


def _demap(equalised: np.ndarray, rate: Rate) -> tuple[np.ndarray, np.ndarray]:
    """Return the nearest points, and each bit's distance from its boundary, positive for a 0."""
    step, top = np.abs(rate.points.real).min(), 2 ** max(rate.depth // 2, 1) - 1
    axes = np.ascontiguousarray(equalised).view(equalised.real.dtype).reshape(-1, len(DATA), 2)
    axes = axes[:, :, : min(rate.depth, 2)] / float(step)
    levels = np.clip(2 * np.floor(axes / 2) + 1, -top, top)
    distances = [-axes]
    for half in (4, 2)[3 - rate.depth // 2 :]:  # a Gray code folds the axis in half for each bit
        distances.append(np.abs(distances[-1]) - half)
    nearest = levels @ (step * np.array([1, 1j])[: levels.shape[2]])
    return nearest, np.stack(distances, axis=3).reshape(len(axes), len(DATA), rate.depth)


def _turned(matched: np.ndarray) -> np.ndarray:
    """Return which rows of matched cells have imaginary data, as a later header does.

    The pilots must be real, or else interference on one of them has turned the whole row.
    """
    turned = np.abs(matched.imag) > np.abs(matched.real)
    return (turned[:, DATA].sum(axis=1) >= 42) & (turned[:, PILOTS].sum(axis=1) <= 1)


def _later(matched: np.ndarray) -> bool:
    """Tell from the header and two more symbols: n and ac turn one, and ax repeats the header."""
    repeated = (matched[0].real * matched[1].real > 0)[DATA]
    return bool(_turned(matched[1:]).any() or repeated.sum() >= 45)


def receive(samples: np.ndarray) -> list[Frame]:
    """Detect and decode every frame in a recording at 20 MS/s."""
    padded = np.pad(np.asarray(samples, np.complex64), ROOM)
    frames = detect(padded)
    for frame in frames:
        decode(padded, frame)
        frame.start -= ROOM
    return frames
