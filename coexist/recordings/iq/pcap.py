"""Write Wi-Fi packets as a classic pcap file, each after a radiotap header."""

import struct
from collections.abc import Sequence

from coexist.recordings.cleaning import Packet
from coexist.recordings.iq.sigmf_input import START, date
from coexist.recordings.iq.source import Source

_RADIOTAP = 127
#: Microsecond time stamps, version 2.4 of the format, and no packet cut short.
HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _RADIOTAP)

# Radiotap's bits: which fields are present, a flag, and the channel's flags.
_FLAGS, _RATE, _CHANNEL = 1 << 1, 1 << 2, 1 << 3
_ENDS_WITH_CHECKSUM = 0x10
_OFDM, _2_GHZ, _5_GHZ = 0x40, 0x80, 0x100


def record(
    source: Source, packet: Packet, channel_offset: float = 0.0, clock: Sequence[int] = ()
) -> bytes:
    """Return one packet's record, with the time and frequency of its capture if they are known.

    `clock` is what `capture_times` returns, for a caller that has many packets.
    """
    index = source.capture_index(packet.start)
    capture = source.metadata["captures"][index]
    present, fields = _FLAGS | _RATE, bytes([_ENDS_WITH_CHECKSUM, round(2 * packet.mbps)])
    if 2400 <= (mhz := round((capture.get("core:frequency", 0) + channel_offset) / 1e6)) <= 7125:
        present |= _CHANNEL
        fields += struct.pack("<HH", mhz, _OFDM | (_2_GHZ if mhz < 3000 else _5_GHZ))
    body = struct.pack("<HHI", 0, 8 + len(fields), present) + fields + packet.data
    since = round(1e9 * (source.first_index + packet.start - capture[START]) / source.rate)
    nanoseconds = max((clock or capture_times(source))[index] + since, 0)
    seconds, microseconds = divmod((nanoseconds + 500) // 1000, 10**6)
    return struct.pack("<IIII", seconds % 2**32, microseconds, len(body), len(body)) + body


def capture_times(source: Source) -> list[int]:
    """Return each capture's start in nanoseconds: from 1970 if any has a date, or else from 0.

    One with no date is placed by counting samples, with those that `core:global_index` says were
    lost. So is one whose date, being rounded or copied, falls within the capture before it.
    """
    times: list[int] = []
    before, stated = {START: source.first_index}, None
    for capture in source.metadata["captures"]:
        held = capture[START] - before[START]
        counted = _stream_index(capture) - _stream_index(before) if times else 0
        last = times[-1] if times else 0
        time = last + round(1e9 * max(held, counted) / source.rate)
        if moment := date(capture.get("core:datetime")):
            own = 1000 * round(1e6 * moment.timestamp())
            if stated is None:
                times, time = [earlier + own - time for earlier in times], own
            else:
                time = own if own < stated else max(own, last + round(1e9 * held / source.rate))
            stated = own
        times.append(time)
        before = capture
    return times


def _stream_index(capture: dict[str, int]) -> int:
    return capture.get("core:global_index", capture[START])
