"""Write Wi-Fi packets as a classic pcap file, each after a radiotap header."""

import struct
from datetime import UTC, datetime
from typing import Any

from coexist.recordings.cleaning import Packet
from coexist.recordings.iq.source import Source

_RADIOTAP = 127
#: Microsecond time stamps, version 2.4 of the format, and no packet cut short.
HEADER = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 65535, _RADIOTAP)

# Radiotap's bits: which fields are present, a flag, and the channel's flags.
_FLAGS, _RATE, _CHANNEL = 1 << 1, 1 << 2, 1 << 3
_ENDS_WITH_CHECKSUM = 0x10
_OFDM, _2_GHZ, _5_GHZ = 0x40, 0x80, 0x100


def record(source: Source, packet: Packet) -> bytes:
    """Return one packet's record, with the time and frequency of its capture if they are known."""
    capture = source.capture(packet.start)
    present, fields = _FLAGS | _RATE, bytes([_ENDS_WITH_CHECKSUM, round(2 * packet.mbps)])
    if 2400 <= (mhz := round(capture.get("core:frequency", 0) / 1e6)) <= 7125:
        present |= _CHANNEL
        fields += struct.pack("<HH", mhz, _OFDM | (_2_GHZ if mhz < 3000 else _5_GHZ))
    body = struct.pack("<HHI", 0, 8 + len(fields), present) + fields + packet.data
    seconds, microseconds = divmod(max(_microseconds(source, capture, packet.start), 0), 10**6)
    return struct.pack("<IIII", seconds % 2**32, microseconds, len(body), len(body)) + body


def _microseconds(source: Source, capture: dict[str, Any], sample: int) -> int:
    """Count from 1970 if this capture or the first has a date, and else from the file's start."""
    for dated in (capture, source.metadata["captures"][0]):
        try:
            date = datetime.fromisoformat(dated["core:datetime"])
        except (KeyError, ValueError):
            continue
        since = (source.first_index + sample - dated["core:sample_start"]) / source.rate
        return round(1e6 * date.replace(tzinfo=date.tzinfo or UTC).timestamp()) + round(1e6 * since)
    return round(1e6 * sample / source.rate)
