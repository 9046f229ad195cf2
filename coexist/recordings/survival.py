"""How many of the Wi-Fi packets that a radar hits are still read, with each way of coping.

`draw` and the entries of `REMEDIES` fit `sweep`. The baselines are given their best: each is told
the link's power, and is credited with a packet if any of its settings reads it.

>>> air, = draw(np.random.default_rng(0), kind="11-20 us", mbps=24, pulses=3, power_db=20)
>>> print(air.hit.sum(), count(air, "nothing")["read"], count(air, "clean")["read"])
3 1 3
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft, ndimage, signal

from coexist.experiments.trial import Method
from coexist.model.posterior import symbol_posterior
from coexist.pulses.waveform import local_power, power
from coexist.recordings import simulated
from coexist.recordings.cleaning import clean
from coexist.recordings.simulated import Sent
from coexist.recordings.wifi import frames, standard
from coexist.recordings.wifi.standard import DATA, FIRST_DATA_ROW, SAMPLE_RATE
from coexist.support import checks

BUSY = 0.7  # the share of the time that the packets fill
NOISE = 1e-4  # the power between measured packets, which is below their own noise
#: The baselines' thresholds, in units of the link's power.
THRESHOLDS = (2.5, 5, 10, 30)
# A packet is the one sent if it has the same bytes, and starts within this many samples.
SAME_START = 40

Read = list[tuple[int, bytes]]


@dataclass(frozen=True, eq=False)
class Air:
    """A recording at 20 MS/s and the truth about it. The packets have unit power."""

    samples: np.ndarray
    radar: np.ndarray
    pulses: list[slice]
    sent: list[Sent]

    @property
    def hit(self) -> np.ndarray:
        """Which packets a pulse overlaps."""
        return np.array([_overlaps(packet.span, self.pulses) for packet in self.sent])

    def among(self, read: Read) -> np.ndarray:
        """Tell which of the packets sent are among these pairs of a start and bytes."""

        def is_read(packet: Sent) -> bool:
            starts = (start for start, data in read if data == packet.data)
            return any(abs(start - packet.span.start) < SAME_START for start in starts)

        return np.array([is_read(packet) for packet in self.sent])


def _overlaps(span: slice, others: Sequence[slice]) -> bool:
    return any(other.start < span.stop and span.start < other.stop for other in others)


def draw(
    rng: np.random.Generator,
    *,
    kind: str,
    mbps: int,
    pulses: int,
    power_db: float | None = None,
    packets: Sequence[tuple[np.ndarray, bytes]] = (),
    waveform: np.ndarray | None = None,
) -> tuple[Air]:
    """Draw Wi-Fi under one radar, whose pulses hit at least one packet.

    Args:
        rng: The random generator.
        kind: One of `simulated.KINDS`, "any" for one of them, or one of `simulated.AWKWARD`.
        mbps: The packets' rate.
        pulses: How many pulses the radar sends.
        power_db: Their power above the packets'; by default 10 to 25 dB, or as `AWKWARD` says.
        packets: Measured packets, as samples and bytes. By default they are simulated.
        waveform: Measured pulses for `simulated.pulse_train`, to send at the interval of `kind`.
    """
    pulses = checks.count("pulses", pulses)
    kind = str(rng.choice(list(simulated.KINDS))) if kind == "any" else kind
    if kind in simulated.AWKWARD:
        waveform, interval = simulated.awkward(kind, rng, pulses + 10)  # 1 ms to spare
    else:
        interval = simulated.interval(kind, rng)
        waveform = simulated.pulse(kind, rng) if waveform is None else waveform
    duration = (pulses - 1) * interval + 1e-3 * (1 + (kind == "long chirps"))
    level = rng.uniform(*simulated.AWKWARD.get(kind, (10, 25))) if power_db is None else power_db
    if packets:
        size = round(duration * SAMPLE_RATE)
        number = int(BUSY * size / np.mean([len(samples) for samples, _ in packets]))
        chosen = [packets[i] for i in rng.integers(len(packets), size=number)]
        turned = [samples * np.exp(2j * np.pi * rng.random()) for samples, _ in chosen]
        link, spans = simulated.spread(rng, turned, size, NOISE)
        sent = [Sent(span, mbps, data) for span, (_, data) in zip(spans, chosen, strict=True)]
    else:
        link, sent = simulated.wifi_traffic(rng, duration, mbps=mbps, busy=BUSY)
    while True:
        how: dict[str, Any] = dict(start=rng.uniform(2000, 15000), pulses=pulses, power_db=level)
        if kind in ("tone", "fmcw"):  # one waveform, from before the recording to after it
            how |= dict(start=-how["start"] / 10, pulses=1)
        radar, spans = simulated.pulse_train(rng, waveform, len(link), intervals=[interval], **how)
        if (air := Air(link + radar, radar, spans, sent)).hit.any():
            return (air,)


def _ordinary(samples: np.ndarray) -> Read:
    return [(frame.start, frame.data) for frame in frames.receive(samples) if frame.data]


def _erasing(air: Air) -> Iterator[Read]:
    """Give the decoder no information from the cells around one that is too strong."""
    yield _ordinary(air.samples)
    padded = np.pad(air.samples, frames.ROOM)
    for frame in frames.detect(padded):
        if frame.header is None or frame.stop > len(padded):
            continue
        rate, cells = frame.header[0], frame.cells(padded)
        gains = frames.track(cells, standard.known(frame.rows))[FIRST_DATA_ROW:, DATA]
        cells = cells[FIRST_DATA_ROW:, DATA]
        noise = np.full(cells.size, 0.02)
        belief = symbol_posterior(rate.points, cells.ravel(), gains.ravel(), noise)
        ratios = belief.llr().reshape(*cells.shape, -1)
        for threshold in THRESHOLDS:
            loud = power(cells) > threshold * power(gains)
            for width in (1, 3, 9, 2 * len(DATA)):
                kept = ~ndimage.maximum_filter1d(loud, width, axis=1, mode="constant")
                if frame.accept(ratios * kept[:, :, None]) and frame.data:
                    yield [(frame.start - frames.ROOM, frame.data)]


def _blanking(air: Air) -> Iterator[Read]:
    for width in (1, 7):
        for threshold in THRESHOLDS:
            yield _ordinary(air.samples * (local_power(air.samples, width) < threshold))


def _zeroing(air: Air) -> Iterator[Read]:
    for width in (16, 64, 256):
        window = signal.get_window("hann", width)
        cells = signal.stft(air.samples, window=window, nperseg=width, return_onesided=False)[2]
        level = power(window).sum() / window.sum() ** 2 * standard.SIZE / 52
        for threshold in THRESHOLDS[1:]:
            kept = cells * (power(cells) < threshold * level)
            yield _ordinary(signal.istft(kept, window=window, input_onesided=False)[1])


def _true_waveform(air: Air) -> Iterator[Read]:
    """Subtract each pulse as it arrived, with its gain and delay fitted by least squares."""
    samples = air.samples.astype(complex)
    for (span,) in ndimage.find_objects(ndimage.label(air.radar != 0)[0]):
        true = air.radar[span].astype(complex)
        slope = fft.ifft(fft.fft(true) * 2j * np.pi * fft.fftfreq(len(true)))
        terms = np.c_[true, 1j * true, slope]
        normal, matched = (terms.conj().T @ terms).real, (terms.conj().T @ samples[span]).real
        samples[span] -= terms @ np.linalg.lstsq(normal, matched)[0]
    yield _ordinary(samples)


def _wifi(air: Air) -> Iterator[Read]:
    yield [(p.start, p.data) for p in clean(air.samples, SAMPLE_RATE, "wifi").packets]


#: Each way of coping yields what it reads in each of its settings.
REMEDIES: dict[str, Callable[[Air], Iterator[Read]]] = {
    "nothing": lambda air: iter([_ordinary(air.samples)]),
    "erasures": _erasing,
    "blanking": _blanking,
    "zeroing": _zeroing,
    "clean": lambda air: iter([_ordinary(clean(air.samples, SAMPLE_RATE).samples)]),
    "wifi": _wifi,
    "true waveform": _true_waveform,
}


def count(air: Air, remedy: str) -> dict[str, int]:
    """Count the packets `hit`, and how many of those are `read`.

    For `coexist.clean`, also count all the packets that it `saved` and that it `lost`, compared
    with doing nothing.
    """
    remedy = checks.choice("remedy", remedy, REMEDIES)
    ours = remedy in ("clean", "wifi")
    air = air if ours else _hit_packets(air)
    read = air.among([packet for found in REMEDIES[remedy](air) for packet in found])
    counts = {"hit": air.hit, "read": air.hit & read}
    if ours:
        before = air.among(_ordinary(air.samples))
        counts |= {"saved": read & ~before, "lost": before & ~read}
    return {name: int(which.sum()) for name, which in counts.items()}


def _hit_packets(air: Air) -> Air:
    """Cut out the stretches far from any pulse, which would only cost a baseline time."""
    kept = np.zeros(len(air.samples), bool)
    sent = [packet for packet, hit in zip(air.sent, air.hit, strict=True) if hit]
    for span in [*air.pulses, *(packet.span for packet in sent)]:
        kept[max(span.start - 300, 0) : span.stop + 300] = True
    places = np.r_[0, np.cumsum(kept)].tolist()
    pulses = [slice(places[span.start], places[span.stop]) for span in air.pulses]
    sent = [p._replace(span=slice(places[p.span.start], places[p.span.stop])) for p in sent]
    return replace(air, samples=air.samples[kept], radar=air.radar[kept], pulses=pulses, sent=sent)


def methods(remedies: Sequence[str] = tuple(REMEDIES)) -> list[Method]:
    """Return remedies as the methods of a sweep."""
    return [Method(partial(count, remedy=remedy), name=remedy) for remedy in remedies]
