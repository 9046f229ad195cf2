"""Add up what was found in each stretch, and say it in plain words."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np

from coexist.pulses.roster import UNFITTED
from coexist.recordings.cleaning import ALL_REMOVED, STILL_THERE_DB, Cleaned, Radar, still_there
from coexist.recordings.iq.source import Source
from coexist.support.terminal import printable

# A long recording has millions of pulses, so they are kept as rows and not as objects.
_PULSE = np.dtype(
    [("start", "i8"), ("length", "i8")]
    + [(name, "f8") for name in ("frequency", "sweep", "power_db")]
    + [("radar", "i8"), ("left_db", "f8")]
)
_MOST_RADARS = 20


def describe(source: Source) -> Iterator[str]:
    """Yield lines on how the file was understood."""
    yield (
        f"Reading {_counted(source.length, 'sample')} ({printable(source.kind)}): "
        f"{_scaled(source.length / source.rate, 's')} at {_scaled(source.rate, 'S/s', 7)}."
    )
    yield from map(printable, source.notes)
    if source.doubt:
        yield f"Warning: {source.doubt[0].lower()}{source.doubt[1:]}."


@dataclass
class Summary:
    """The totals over the stretches so far."""

    rate: float
    standard: str | None
    radars: Sequence[Radar] = ()
    packets: int = 0
    readable_before: int = 0
    undecoded: int = 0
    mirrored: int = 0
    clipped: int = 0
    _pulses: list[np.ndarray] = field(default_factory=list)
    kept: Counter[str] = field(default_factory=Counter)
    remaining_db: list[float] = field(default_factory=list)
    lost: int = 0
    weakest_db: float = math.nan
    removed_db: list[float] = field(default_factory=list)
    advice: str = ""
    unbroken: bool = False
    suspect: str = ""
    bare: bool = True

    def add(self, cleaned: Cleaned) -> None:
        """Take in the next stretch."""
        rows = [tuple(getattr(p, name) for name in _PULSE.names or ()) for p in cleaned.pulses]
        self._pulses.append(np.sort(np.array(rows, _PULSE), order="start"))
        self.radars = cleaned.radars
        self.packets += len(cleaned.packets)
        self.readable_before += cleaned.readable_before
        self.undecoded += cleaned.undecoded
        self.mirrored += cleaned.mirrored
        self.clipped += cleaned.clipped
        self.kept.update(pulse.reason for pulse in cleaned.kept)
        self.remaining_db += cleaned.remaining_db
        self.lost += len(cleaned.lost)
        self.removed_db += [p.removed_db for p in cleaned.packets if p.removed_db is not None]
        self.advice = self.advice or cleaned.advice
        self.weakest_db = float(np.fmax(self.weakest_db, cleaned.weakest_db))
        self.unbroken |= cleaned.unbroken
        self.suspect, self.bare = self.suspect or cleaned.suspect, self.bare and cleaned.bare

    @property
    def pulses(self) -> np.ndarray:
        """Every pulse in order, as a row with the fields of a `Pulse`."""
        self._pulses = [np.concatenate(self._pulses)]
        return self._pulses[0]

    def lines(self) -> Iterator[str]:
        """Yield lines on the results. Radars are counted from 1."""
        yield from self._on_radars()
        yield from self._on_packets()
        for message in still_there(self.remaining_db, self.unbroken, self.suspect):
            yield f"Warning: {message}."
        if self.bare and len(self.pulses):
            yield f"Warning: {ALL_REMOVED}."
        if self.clipped:
            yield (
                f"Warning: the converter clipped {_counted(self.clipped, 'sample')}, which "
                "cannot be restored; record with less gain."
            )

    def _on_radars(self) -> Iterator[str]:
        pulses = self.pulses
        radars, counts = np.unique(pulses["radar"], return_counts=True)
        unchanged = "" if self.removed_db else ", so the samples are unchanged"
        if len(pulses):
            yield f"Removed {_counted(len(pulses), 'pulse')} of {_counted(len(radars), 'radar')}."
        elif self.kept[UNFITTED] or self.unbroken or self.suspect:
            yield f"Removed no pulse{unchanged}."
        else:
            missed = f" One under {self.weakest_db:.0f} dB above the link may have been missed."
            yield f"Found no radar pulse{unchanged}.{missed * math.isfinite(self.weakest_db)}"
            yield "A jammer that looks like data or steady noise cannot be told from the link."
        for index in np.sort(radars[np.argsort(-counts, kind="stable")[:_MOST_RADARS]]):
            own = pulses[pulses["radar"] == index]
            yield f"Radar {index + 1}: {self._radar(self.radars[index], own)}."
        if len(radars) > _MOST_RADARS:
            yield f"The other {len(radars) - _MOST_RADARS} radars are only in the annotations."
        for reason, count in self.kept.most_common():
            yield f"Kept {_counted(count, 'pulse')}{', each' * (count > 1)} because {reason}."
        if self.kept.keys() - {UNFITTED}:
            yield "To remove what looks like the link's own signal anyway, add --remove all."

    def _on_packets(self) -> Iterator[str]:
        if self.standard:
            yield (
                f"Wi-Fi packets read: {self.packets:,} with cleaning, "
                f"{self.readable_before:,} without."
            )
        if self.removed_db:
            packets = _counted(len(self.removed_db), "packet")
            yield f"Took other interference from under {packets}, and only there."
        if (most := max(self.removed_db, default=0)) > STILL_THERE_DB:
            yield f"Warning: it was up to {most:.0f} dB above the link, and may remain elsewhere."
        if self.lost:
            yield f"Lost: {_counted(self.lost, 'frame')} seen, but still unreadable."
        if self.undecoded:
            yield f"Not decoded: {_counted(self.undecoded, 'frame')} of 802.11n or later."
        if self.mirrored > self.packets:
            yield (
                f"Warning: I and Q look swapped, since {_counted(self.mirrored, 'Wi-Fi preamble')} "
                "had a mirrored spectrum; add --swap-iq, or leave it out if you gave it."
            )
        elif self.advice and not self.packets:
            yield f"Warning: no packet was read: {self.advice}."
        elif self.standard and not self.packets + self.undecoded + self.lost:
            yield (
                "Warning: no packet was read. Check the sample rate, and that a channel of "
                "802.11a/g/p lies at the centre, or at --channel-offset."
            )

    def _radar(self, radar: Radar, pulses: np.ndarray) -> str:
        length, frequency, sweep, power_db = (
            float(np.median(pulses[name])) for name in ("length", "frequency", "sweep", "power_db")
        )
        seconds = length / self.rate
        parts = [f"{_counted(len(pulses), 'pulse')} of {_scaled(seconds, 's')}"]
        if intervals := [_scaled(interval, "s", 4) for interval in radar.intervals]:
            every = "every" if len(intervals) == 1 else "staggered by"
            parts.append(f"{every} {' / '.join(intervals)}")
        parts.append(f"at {round(frequency / 1e6, 2) + 0:+.2f} MHz")
        if abs(sweep) * seconds > 1:  # a smaller sweep is lost in the pulse's own bandwidth
            parts.append(f"sweeping {'up' if sweep > 0 else 'down'} {_scaled(abs(sweep), 'Hz')}")
        side = "above" if power_db >= 0 else "below"
        return ", ".join([*parts, f"{abs(power_db):.0f} dB {side} the signal"])


def _scaled(value: float, unit: str, digits: int = 3) -> str:
    """Write a quantity with a prefix.

    >>> _scaled(0.00099999, "s"), _scaled(30.72e6, "S/s", 7), _scaled(5000, "s")
    ('1 ms', '30.72 MS/s', '5000 s')
    """
    value = float(f"{value:.{digits}g}")
    large, small = {"G": 1e9, "M": 1e6, "k": 1e3, "": 1}, {"": 1, "m": 1e-3, "u": 1e-6}
    prefixes = small if unit == "s" else large
    prefix = next((name for name, size in prefixes.items() if value >= size), [*prefixes][-1])
    return f"{value / prefixes[prefix]:.7g} {prefix}{unit}"


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
