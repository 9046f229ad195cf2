"""Remove radar pulses from a raw recording, whole or in pieces."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from coexist.pulses import _leftover, unbroken
from coexist.pulses._messages import plain
from coexist.pulses.converter import clipped_samples, steady_offset
from coexist.pulses.roster import UNFITTED, Kept, Pulse, Radar, Roster
from coexist.pulses.sorter import Sorter
from coexist.support import checks
from coexist.support.threads import one_thread

STANDARDS = ("wifi",)
#: What `remove` may be: only radars, or also what looks like the link's own signal.
REMOVALS = ("radars", "all")
#: A pulse that leaves this many dB above the link is not gone. The link alone reaches half of it.
STILL_THERE_DB = 6.0
#: A recording is cleaned this many samples at a time, which sets the memory needed.
PIECE = 2**21
# Seconds that each piece looks past its end: more than the longest Wi-Fi frame, of 5.5 ms.
LOOK_AHEAD = 8e-3
# Seconds that a cut between pieces keeps from any pulse or preamble.
GUARD = 20e-6
LOWEST_RATE = 1e4  # Hz; a lower rate was most likely given in MHz
HIGHEST_RATE = 1e9  # Hz; a higher one is most likely the carrier's frequency
ALL_REMOVED = (
    "all that stood above the noise has been removed. A beacon that repeats one message cannot be "
    "told from a radar; if this was one, use the input, which is untouched"
)


@dataclass(frozen=True)
class Packet:
    """A packet whose checksum holds.

    Attributes:
        start: Its first sample.
        length: Its samples, the preamble included.
        mbps: Its rate.
        data: Its bytes, the checksum included.
        rescued: Whether it could not be read without cleaning.
        removed_db: If something besides `Cleaned.pulses` was taken from under it, such as a tone:
            the power of that, above the packet's. Away from the packets it is still there.
    """

    start: int
    length: int
    mbps: float
    data: bytes
    rescued: bool
    removed_db: float | None = None


@dataclass(frozen=True)
class Lost:
    """A frame that was seen, and whose checksum fails even after cleaning.

    Attributes:
        start: Its first sample.
        length: Its samples, or only those of its preamble and header if the header is unreadable.
        mbps: Its rate, or 0 if the header is unreadable.
    """

    start: int
    length: int
    mbps: float


@dataclass(frozen=True, eq=False)
class Cleaned:
    """A recording, or a stretch of one, without its radars.

    Attributes:
        samples: Complex, in the input's units, and untouched away from the pulses and from packets
            with a `removed_db`. A clipped sample within a pulse is set to 0.
        start: The index of the first of `samples` in the recording. All indices count from there.
        pulses: The pulses that were subtracted, in order.
        radars: Every radar heard so far.
        packets: With a standard, the packets read, in order.
        clipped: The number of samples at the converter's limit. They were not fitted.
        undecoded: The number of frames of 802.11n or later, which are not decoded.
        mirrored: The number of Wi-Fi preambles with a reversed spectrum: I and Q are swapped.
        kept: The pulses that were found and left in, each with its reason, in order.
        lost: With a standard, the frames that stay unreadable, in order.
        weakest_db: A radar with no pulse this far above the link may have been missed. That is
            for pulses of 3 microseconds and 8 samples or more; shorter ones must be stronger.
        advice: With a standard, why no packet has been read, if the recording shows that.
        unbroken: Whether a tone or sweep that never pauses is still well above the link.
        suspect: In words, anything else that is still strong and behaves like a radar or a jammer.
        bare: Whether only noise is left. Any pulses may then have been the link's own beacon.
    """

    samples: np.ndarray = field(repr=False)
    start: int
    pulses: list[Pulse]
    radars: list[Radar]
    packets: list[Packet]
    clipped: int
    undecoded: int
    mirrored: int
    kept: list[Kept] = field(default_factory=list)
    lost: list[Lost] = field(default_factory=list)
    weakest_db: float = float("nan")
    advice: str = ""
    unbroken: bool = False
    suspect: str = ""
    bare: bool = False

    @property
    def readable_before(self) -> int:
        """The number of packets that could be read without cleaning."""
        return sum(not packet.rescued for packet in self.packets)

    @property
    def remaining_db(self) -> list[float]:
        """How far above the link each radar pulse is that is not gone, subtracted or not."""
        levels = [pulse.left_db for pulse in self.pulses]
        levels += [pulse.power_db for pulse in self.kept if pulse.reason == UNFITTED]
        return [level for level in levels if level > STILL_THERE_DB]


def still_there(remaining_db: Sequence[float], unbroken: bool, suspect: str = "") -> Iterator[str]:
    """Word the warnings, if any, for these attributes of a `Cleaned`.

    >>> print(*still_there([8.2, 14.0], False))
    2 radar pulses could not be fitted, and are still up to 14 dB above the link
    """
    if count := len(remaining_db):
        pulses, are = ("pulse", "is still") if count == 1 else ("pulses", "are still up to")
        yield (
            f"{count:,} radar {pulses} could not be fitted, and {are} {max(remaining_db):.0f} dB "
            "above the link"
        )
    if unbroken:
        yield (
            "a tone or sweep that never pauses is still well above the link, or else is the link's "
            "own carrier"
        )
    if suspect and not remaining_db:
        yield suspect


def clean(
    samples: ArrayLike,
    sample_rate: float,
    standard: str | None = None,
    remove: str = "radars",
    channel_offset: float = 0.0,
) -> Cleaned:
    """Find the radar pulses in a recording, and subtract them.

    Args:
        samples: Complex baseband samples, at any scale.
        sample_rate: In Hz.
        standard: None works under any link. "wifi" also decodes 802.11a/g packets, and uses them
            to fit the pulses better.
        remove: "radars" leaves in what looks like the link's own signal, and lists it in `kept`.
            "all" subtracts that too, as far as it can be fitted.
        channel_offset: With a standard, the Hz from the recording's centre to the channel's.

    Warns:
        UserWarning: If a radar or a jammer is still there, if all that was removed may have been
            a beacon's messages, or if I and Q seem to be swapped.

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
    cleaned, parts = np.empty_like(samples), []
    for part in clean_pieces([samples], sample_rate, standard, remove, channel_offset):
        cleaned[part.start :][: len(part.samples)] = part.samples
        parts.append(replace(part, samples=cleaned[:0]))

    totals: dict[str, Any] = {"pulses": [], "packets": [], "kept": [], "lost": []}
    totals |= {"clipped": 0, "undecoded": 0, "mirrored": 0}
    for part, name in product(parts, totals):
        totals[name] += getattr(part, name)
    whole = Cleaned(
        cleaned,
        0,
        **totals,
        radars=parts[-1].radars,
        weakest_db=max(part.weakest_db for part in parts),
        advice=max(part.advice for part in parts) if not totals["packets"] else "",
        unbroken=any(part.unbroken for part in parts),
        suspect=max(part.suspect for part in parts),
        bare=all(part.bare for part in parts),
    )
    if (most := max((p.removed_db or 0 for p in whole.packets), default=0)) > STILL_THERE_DB:
        warnings.warn(
            f"interference up to {most:.0f} dB above the link was taken from under some packets; "
            "away from them it may still be there",
            stacklevel=2,
        )
    if whole.advice:
        warnings.warn(f"no packet was read: {whole.advice}", stacklevel=2)
    for message in still_there(whole.remaining_db, whole.unbroken, whole.suspect):
        warnings.warn(message, stacklevel=2)
    waveforms = [radar.waveform for radar in whole.radars]  # a tone or a sweep holds no message
    if whole.bare and not all(plain(pulse) or _leftover.sweeps(pulse) for pulse in waveforms):
        warnings.warn(ALL_REMOVED, stacklevel=2)
    if whole.mirrored > len(whole.packets):
        warnings.warn(
            f"{whole.mirrored} Wi-Fi preambles have a reversed spectrum, so I and Q seem to be "
            "swapped; pass samples.conj()",
            stacklevel=2,
        )
    return whole


def clean_pieces(
    pieces: Iterable[np.ndarray],
    sample_rate: float,
    standard: str | None = None,
    remove: str = "radars",
    channel_offset: float = 0.0,
) -> Iterator[Cleaned]:
    """Clean a recording too long for memory, given as consecutive pieces of any size.

    Yields consecutive stretches. Joined, they are what `clean` returns for the whole recording.
    Nothing warns here: see each one's `remaining_db`, `unbroken`, `suspect`, `bare` and `mirrored`.
    """
    sample_rate = checks.positive("sample_rate", sample_rate)
    if not LOWEST_RATE <= sample_rate <= HIGHEST_RATE:
        raise ValueError(
            f"sample_rate must be in Hz, from {LOWEST_RATE:g} to {HIGHEST_RATE:g}, such as 20e6; "
            f"got {sample_rate:g}"
        )
    everything = checks.choice("remove", remove, REMOVALS) == "all"
    channel_offset = checks.scalar("channel_offset", channel_offset)
    if standard is not None:
        checks.choice("standard", standard, STANDARDS)
    elif channel_offset:
        raise ValueError("channel_offset says where a standard's channel lies, so it needs one")
    return _Stream(sample_rate, standard is not None, everything, channel_offset).run(pieces)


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

    def __init__(self, sample_rate: float, wifi: bool, everything: bool, offset: float) -> None:
        self.sample_rate, self.everything, self.receiver = sample_rate, everything, None
        if wifi:
            from coexist.recordings.wifi.joint import JointReceiver  # loads numba

            self.receiver = JointReceiver(sample_rate, offset)
        # A narrow channel's frames last longer, and have as many samples as at 20 MS/s.
        self.ahead = round(LOOK_AHEAD * max(sample_rate, 20e6 * wifi))
        self.start, self.scale = 0, 0.0
        self.roster = Roster(sample_rate)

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

    @one_thread()
    def _clean(self, samples: np.ndarray, last: bool) -> Cleaned:
        """Clean all of `samples`, and report them up to a cut that splits no pulse or preamble."""
        (spoilt, peak), offset = clipped_samples(samples), steady_offset(samples)
        if peak and not 1e-4 < peak * self.scale < 1e4:  # keeps fourth powers in single precision
            self.scale = 1 / peak
            self.roster.forget()
        scaled = samples - offset
        scaled = np.multiply(scaled, self.scale, out=scaled).astype(np.complex64, copy=False)
        sorter = Sorter(scaled, spoilt, self.sample_rate, list(self.roster.known), self.everything)
        frames = self.receiver.receive(scaled, sorter) if self.receiver else []
        spans = [(s.start - sorter.margin, s.stop - sorter.margin) for *_, s in sorter.pulses()]
        mends = [(f.mended[0], f.mended[1]) for f in frames if f.mended]

        cut, guard = len(samples), round(GUARD * self.sample_rate)
        if not last:
            cut -= self.ahead
            for start, stop in sorted(spans + [(f.start, f.start) for f in frames], reverse=True):
                if start - guard < cut < stop + guard and start > len(samples) // 4:
                    cut = start - guard
            for f in frames:  # only the piece that holds its preamble can mend a frame
                if f.mended and len(samples) // 4 < f.start < cut < f.start + f.length:
                    cut = f.start - 1
        cleaned, residual = samples[:cut].copy(), sorter.residual[sorter.margin :]
        for index, (start, stop) in enumerate(spans + mends):
            span = slice(max(start, 0), min(max(stop, 0), cut))
            left = residual[span].astype(cleaned.dtype) / self.scale + offset
            cleaned[span] = np.where(spoilt[span] & (index < len(spans)), 0, left)

        frames, first = [frame for frame in frames if frame.start < cut], self.start
        self.start += cut
        endless = unbroken.present(residual[:cut])
        suspect = _leftover.suspect(residual[:cut], self.sample_rate, sorter.link.keyed > 0)
        return Cleaned(
            cleaned,
            first,
            self.roster.enter(sorter, first, cut),
            list(self.roster.radars),
            [
                Packet(first + max(f.start, 0), f.length, f.mbps, f.data, f.rescued, f.removed_db)
                for f in frames
                if f.data
            ],
            int(np.count_nonzero(spoilt[:cut])),
            undecoded=sum(frame.foreign == "later" for frame in frames),
            mirrored=sum(frame.foreign == "mirrored" for frame in frames),
            # The swells of a sweep look like bursts.
            kept=[
                burst
                for burst in self.roster.kept(sorter, first, cut)
                if not (endless or suspect) or burst.reason == UNFITTED
            ],
            lost=[
                Lost(first + max(f.start, 0), f.length, f.mbps)
                for f in frames
                if not (f.data or f.foreign)
            ],
            weakest_db=self.roster.weakest_db,
            advice=self.receiver.advice if self.receiver else "",
            unbroken=endless,
            suspect=suspect,
            bare=_leftover.is_bare(residual[:cut]),
        )
