"""Remove radar pulses from a raw recording, whole or in pieces."""

import warnings
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import checks
from coexist.pulses.clipping import clipped_samples
from coexist.pulses.scene import Scene
from coexist.pulses.train import ENOUGH, Train
from coexist.pulses.waveform import power

STANDARDS = ("wifi",)
#: A recording is cleaned this many samples at a time, which sets the memory needed.
PIECE = 2**22
# Seconds that each piece looks past its end: more than the longest Wi-Fi frame, of 5.5 ms.
LOOK_AHEAD = 8e-3
# The last radars heard are remembered from piece to piece, up to this many.
REMEMBERED = 32
#: Sample rates outside these, in Hz, are taken for a slip of units.
LOWEST_RATE, HIGHEST_RATE = 1e4, 1e9


@dataclass(frozen=True)
class Pulse:
    """A radar pulse that was found and subtracted.

    Attributes:
        start: Its first sample.
        length: Its samples, between the points of half amplitude.
        frequency: The middle of its sweep, in Hz from the centre of the band.
        sweep: Its last frequency less its first, in Hz; only the part within the band is seen.
        power_db: Its power, above the mean power of the cleaned recording around it.
        radar: The index of its radar in `Cleaned.radars`.
    """

    start: int
    length: int
    frequency: float
    sweep: float
    power_db: float
    radar: int


@dataclass(frozen=True, eq=False)
class Radar:
    """The source of all pulses that share a waveform.

    Attributes:
        waveform: Its samples, echoes included, with unit mean power between its edges.
        intervals: The times between pulses that recur, in seconds; several if they are staggered.
    """

    waveform: np.ndarray
    intervals: tuple[float, ...]

    @property
    def interval(self) -> float | None:
        """The repetition interval in seconds: the mean of `intervals`, or None without any."""
        return float(np.mean(self.intervals)) if self.intervals else None


@dataclass(frozen=True)
class Packet:
    """A packet whose checksum holds.

    Attributes:
        start: Its first sample.
        length: Its samples, the preamble included.
        mbps: Its rate.
        data: Its bytes, the checksum included.
        rescued: Whether it could not be read without cleaning.
    """

    start: int
    length: int
    mbps: int
    data: bytes
    rescued: bool


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A recording, or a stretch of one, without its radars.

    Attributes:
        samples: Complex, in the input's units, and untouched away from the pulses. A clipped
            sample within a pulse is set to 0.
        start: The index of the first of `samples` in the recording. All indices count from there.
        pulses: The pulses, in order.
        radars: Every radar heard so far.
        packets: With a standard, the packets read, in order.
        clipped: The number of samples at the converter's limit. They were not fitted.
        undecoded: The number of frames of 802.11n or later, which are not decoded.
        mirrored: The number of Wi-Fi preambles with a reversed spectrum, as when I and Q are swapped.
    """

    samples: np.ndarray = field(repr=False)
    start: int
    pulses: list[Pulse]
    radars: list[Radar]
    packets: list[Packet]
    clipped: int
    undecoded: int
    mirrored: int

    @property
    def readable_before(self) -> int:
        """The number of packets that could be read without cleaning."""
        return sum(not packet.rescued for packet in self.packets)


def clean(samples: ArrayLike, sample_rate: float, standard: str | None = None) -> Cleaned:
    """Find the radar pulses in a recording, and subtract them.

    Args:
        samples: Complex baseband samples, at any scale.
        sample_rate: In Hz.
        standard: None works under any link. "wifi" also decodes 802.11a/g packets, and uses them
            to fit the pulses better; the channel must be at the centre of the band.

    >>> time = np.arange(4000)
    >>> link = np.random.default_rng(0).standard_normal(8000).view(complex)
    >>> cleaned = clean(link + 20 * (abs(time - 1200) < 200) * np.exp(0.1j * np.pi * time), 20e6)
    >>> (pulse,) = cleaned.pulses
    >>> print(pulse.start, pulse.length, round(pulse.frequency / 1e6, 2))
    1001 399 1.0
    """
    samples = _checked(samples, 0)
    if not samples.size:
        raise ValueError("samples is empty")
    pieces = (samples[first : first + PIECE] for first in range(0, len(samples), PIECE))
    parts = list(clean_pieces(pieces, sample_rate, standard))

    def total(name: str, nothing: Any) -> Any:
        return sum((getattr(part, name) for part in parts), nothing)

    whole = Cleaned(
        np.concatenate([part.samples for part in parts]) if len(parts) > 1 else parts[0].samples,
        0,
        total("pulses", []),
        parts[-1].radars,
        total("packets", []),
        *(total(name, 0) for name in ("clipped", "undecoded", "mirrored")),
    )
    if whole.mirrored > len(whole.packets):
        warnings.warn(
            f"{whole.mirrored} Wi-Fi preambles have a reversed spectrum, so I and Q seem to be "
            "swapped; pass samples.conj()",
            stacklevel=2,
        )
    return whole


def clean_pieces(
    pieces: Iterable[np.ndarray], sample_rate: float, standard: str | None = None
) -> Iterator[Cleaned]:
    """Clean a recording too long for memory, given as consecutive pieces of any size.

    Yields consecutive stretches. Joined, they are what `clean` returns for the whole recording.
    """
    sample_rate = checks.positive("sample_rate", sample_rate)
    if not LOWEST_RATE <= sample_rate <= HIGHEST_RATE:
        raise ValueError(
            f"sample_rate must be in Hz, from {LOWEST_RATE:g} to {HIGHEST_RATE:g}, such as 20e6; "
            f"got {sample_rate:g}"
        )
    if standard is not None:
        checks.choice("standard", standard, STANDARDS)
    return _Stream(sample_rate, standard is not None).run(pieces)


def _checked(samples: ArrayLike, first: int) -> np.ndarray:
    if np.ma.is_masked(samples):
        raise ValueError("samples has masked entries; fill or remove them")
    array = np.asarray(samples)
    if array.dtype.kind != "c" and array.size:
        raise ValueError(f"samples must be complex, I + 1j * Q, got {array.dtype.name}")
    if sum(length != 1 for length in array.shape) > 1 or not array.ndim:
        raise ValueError(f"samples must be one channel, shape (n,), got shape {array.shape}")
    array = np.ascontiguousarray(array.ravel(), np.complex64 if array.itemsize == 8 else complex)
    if not np.isfinite(array.view(array.real.dtype)).all():
        at = first + np.flatnonzero(~np.isfinite(array))[0]
        raise ValueError(f"samples must be finite, but sample {at} is NaN or infinite")
    return array


class _Stream:
    """What passes from one piece to the next."""

    def __init__(self, sample_rate: float, wifi: bool) -> None:
        self.sample_rate, self.receiver = sample_rate, None
        if wifi:
            from coexist.wifi.joint import JointReceiver  # loads numba

            self.receiver = JointReceiver(sample_rate)
        self.ahead = round(LOOK_AHEAD * sample_rate)
        self.start, self.scale = 0, 0.0
        self.known: list[Train] = []
        self.numbers: dict[Train, int] = {}
        self.times: dict[Train, np.ndarray] = {}
        self.radars: list[Radar] = []

    def run(self, pieces: Iterable[np.ndarray]) -> Iterator[Cleaned]:
        held, size, count = list[np.ndarray](), PIECE + self.ahead, 0
        for piece in pieces:
            held.append(_checked(piece, self.start + count))
            count += len(held[-1])
            while count > size:
                joined = np.concatenate(held) if len(held) > 1 else held[0]
                part = self._clean(joined[:size], last=False)
                held, count = [joined[len(part.samples) :]], count - len(part.samples)
                yield part
        if count:
            yield self._clean(np.concatenate(held) if len(held) > 1 else held[0], last=True)

    def _clean(self, samples: np.ndarray, last: bool) -> Cleaned:
        """Clean all of `samples`, and report them up to a cut that splits no pulse or preamble."""
        spoilt, peak = clipped_samples(samples)
        if not 1e-3 < peak * self.scale < 1e3 and peak:  # keeps fourth powers in single precision
            self.scale, self.known = 1 / peak, []
        scaled = (samples * self.scale).astype(np.complex64, copy=False)
        scene = Scene(scaled, spoilt, self.sample_rate, self.known)
        frames = self.receiver.receive(scaled, scene) if self.receiver else []
        spans = [
            (max(s.start - scene.margin, 0), max(s.stop - scene.margin, 0))
            for *_, s in scene.pulses()
        ]

        cut, guard = len(samples), self.ahead // 400
        if not last:
            cut -= self.ahead
            for start, stop in sorted(spans + [(f.start, f.start) for f in frames], reverse=True):
                if start - guard < cut < stop + guard and start > len(samples) // 4:
                    cut = start - guard
        cleaned, residual = samples[:cut].copy(), scene.residual[scene.margin :][:cut]
        for start, stop in spans:
            span = slice(start, min(stop, cut))
            cleaned[span] = np.where(
                spoilt[span], 0, residual[span].astype(cleaned.dtype) / self.scale
            )

        frames = [frame for frame in frames if frame.start < cut]
        part = Cleaned(
            cleaned,
            self.start,
            self._pulses(scene, cut),
            list(self.radars),
            [
                Packet(self.start + max(f.start, 0), f.length, f.mbps, f.data, f.rescued)
                for f in frames
                if f.data is not None
            ],
            int(np.count_nonzero(spoilt[:cut])),
            *(sum(frame.foreign == kind for frame in frames) for kind in ("later", "mirrored")),
        )
        self.start += cut
        return part

    def _pulses(self, scene: Scene, cut: int) -> list[Pulse]:
        """Report the pulses before the cut, and bring their radars up to date."""
        pulses, rate = [], self.sample_rate
        link = float(power(scene.residual[scene.margin : -scene.margin : 7]).mean()) + 1e-20
        heard = {
            t: t.copies[t.copies.firsts + t.support.start - scene.margin < cut]
            for t in scene.trains
        }
        for train in sorted(heard, key=lambda train: heard[train].firsts.min(initial=2**62)):
            copies = heard[train][np.argsort(heard[train].firsts)]
            train.copies, train.earlier = (
                copies[:0],
                (copies[::-1] + train.earlier)[
                    np.arange(min(ENOUGH, len(copies) + len(train.earlier)))
                ],
            )
            if not len(copies):
                continue
            number = self.numbers.setdefault(train, len(self.radars))
            times = np.r_[self.times.get(train, []), self.start - scene.margin + copies.times]
            self.times[train] = times[-256:]
            waveform = train.waveform[::2][train.support] / np.sqrt(train.level)
            self.radars[number : number + 1] = [
                Radar(waveform, tuple(gap / rate for gap in intervals(times)))
            ]
            self.known = [*(other for other in self.known if other is not train), train][
                -REMEMBERED:
            ]

            low, high = train.outline.frequency(train.outline.edges[[0, -1]])
            edges = np.ceil(copies.times[:, None] + train.outline.edges[[0, -1]]) - scene.margin
            for (start, stop), offset, gain in zip(
                np.clip(edges, 0, cut).astype(int).tolist(),
                copies.offsets,
                copies.gains,
                strict=True,
            ):
                centre = ((low + high) / 2 + offset + 0.5) % 1 - 0.5
                level = 10 * np.log10(train.level * power(gain) / link)
                pulses.append(
                    Pulse(
                        self.start + start,
                        stop - start,
                        float(centre * rate),
                        float((high - low) * rate),
                        float(level),
                        number,
                    )
                )
        self.numbers = {train: self.numbers[train] for train in self.known}
        self.times = {train: self.times[train] for train in self.known}
        return sorted(pulses, key=lambda pulse: pulse.start)


def intervals(times: np.ndarray) -> list[float]:
    """Return the gaps between these times that recur, less those that only skip missed pulses.

    >>> intervals(np.array([0, 100, 220, 320, 440, 660, 760, 880, 1100]))
    [100.0, 120.0]
    """
    gaps = np.sort(np.diff(times))
    groups = np.split(gaps, np.flatnonzero(np.diff(gaps) > 1 + 1e-4 * gaps[1:]) + 1)
    found: list[float] = []
    for group in groups:
        if len(group) > max(1, len(gaps) / 20):
            gap = float(group.mean())
            skips = [n * a + b for a in found for b in found for n in range(1, 9)]
            if all(abs(gap - skip) > 2 for skip in skips):
                found.append(gap)
    return found
