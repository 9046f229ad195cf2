"""What an 802.11a/g frame is made of, from bytes to samples at 20 MS/s.

A frame is held as a grid with one row an OFDM symbol and one column an FFT bin. Rows 0 and 1 are
the long training symbols, row 2 is the header, and the rest carry the data.
"""

import zlib
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import fft

from coexist.model import constellations

SAMPLE_RATE = 20e6
SIZE, PREFIX, SYMBOL = 64, 16, 80  # samples in an FFT, a cyclic prefix, and both
HEADER_ROW, FIRST_DATA_ROW = 2, 3
SERVICE_BITS, TAIL_BITS, MOST_BYTES = 16, 6, 4095
#: The convolutional code's two generators. The newest bit is the most significant.
GENERATORS = (0o133, 0o171)

#: Each FFT bin's subcarrier number. The bins of the data run from the lowest subcarrier up.
SUBCARRIERS = fft.fftfreq(SIZE, 1 / SIZE)
PILOTS = np.array([-21, -7, 7, 21]) % SIZE
DATA = np.array([k for k in range(-26, 27) if abs(k) not in (0, 7, 21)]) % SIZE


def _spectrum(signs: str, spacing: int) -> np.ndarray:
    spectrum, bins = np.zeros(SIZE, complex), spacing * (np.arange(len(signs)) - len(signs) // 2)
    spectrum[bins] = ["-0+".index(sign) - 1 for sign in signs]
    return spectrum


LONG = _spectrum("++--++-+-++++++--++-+-++++0+--++-+-+-----++--+-+-++++", 1)
SHORT = _spectrum("+-+--+0--++++", 4) * (1 + 1j) * np.sqrt(13 / 6)


@dataclass(frozen=True)
class Rate:
    """One of the eight rates."""

    mbps: int  # megabits a second, which is a quarter of the data bits in a symbol
    field: int  # the four bits that name it in the header; the first sent is the most significant
    depth: int  # coded bits on a subcarrier
    kept: tuple[int, ...]  # which of the code's bits are sent, over one period of the puncturing

    @cached_property
    def points(self) -> np.ndarray:
        """The constellation, indexed by its bits: this package's, but a leading 0 is negative."""
        return -constellations.NAMED[{1: "bpsk", 2: "qpsk", 4: "16qam", 6: "64qam"}[self.depth]]

    @cached_property
    def places(self) -> np.ndarray:
        """For each bit that a symbol sends, its place among the code's bits for that symbol."""
        count, group = len(DATA) * self.depth, max(self.depth // 2, 1)
        k = np.arange(count)
        i = count // 16 * (k % 16) + k // 16
        j = group * (i // group) + (i + count - 16 * i // count) % group
        return np.flatnonzero(np.resize(self.kept, 8 * self.mbps))[np.argsort(j)]

    def symbols(self, length: int) -> int:
        """Return the number of data symbols in a frame of this many bytes."""
        return -(-(SERVICE_BITS + 8 * length + TAIL_BITS) // (4 * self.mbps))

    def depuncture(self, ratios: np.ndarray) -> np.ndarray:
        """Put each symbol's ratios back in the code's order, with 0 for the bits not sent."""
        coded = np.zeros((len(ratios), 8 * self.mbps), np.float32)
        coded[:, self.places] = ratios.reshape(len(ratios), -1)
        return coded.ravel()

    def modulate(self, bits: np.ndarray) -> np.ndarray:
        """Encode, puncture, interleave and map whole symbols' bits: one row of 48 points each."""
        taps = np.array(GENERATORS)[:, None] >> np.arange(6, -1, -1) & 1
        coded = np.stack([np.convolve(bits, row)[: len(bits)] & 1 for row in taps], axis=1)
        sent = coded.reshape(-1, 8 * self.mbps)[:, self.places].reshape(-1, len(DATA), self.depth)
        return self.points[sent @ (1 << np.arange(self.depth)[::-1])]


_HALF, _TWO_THIRDS, _THREE_QUARTERS = (1, 1), (1, 1, 1, 0), (1, 1, 1, 0, 0, 1)
RATES = {
    rate.mbps: rate
    for rate in (
        Rate(6, 0b1101, 1, _HALF),
        Rate(9, 0b1111, 1, _THREE_QUARTERS),
        Rate(12, 0b0101, 2, _HALF),
        Rate(18, 0b0111, 2, _THREE_QUARTERS),
        Rate(24, 0b1001, 4, _HALF),
        Rate(36, 0b1011, 4, _THREE_QUARTERS),
        Rate(48, 0b0001, 6, _TWO_THIRDS),
        Rate(54, 0b0011, 6, _THREE_QUARTERS),
    )
}
HEADER_RATE = RATES[6]
_BY_FIELD = {rate.field: rate for rate in RATES.values()}


@cache
def scrambler(first_seven: int) -> np.ndarray:
    """Return the sequence of x^7 + x^4 + 1 that opens with these bits, as long as any frame."""
    bits = [first_seven >> shift & 1 for shift in range(6, -1, -1)]
    while len(bits) < 127:
        bits.append(bits[-7] ^ bits[-4])
    return np.resize(np.array(bits, np.uint8), 8 * MOST_BYTES + 256)


_POLARITY = np.r_[1, 1, 1 - 2.0 * scrambler(0b0000111)[:1400]]


def known(rows: int) -> np.ndarray:
    """Return a frame's grid with the training symbols and the pilots, and zeros for the rest."""
    grid = np.zeros((rows, SIZE), complex)
    grid[:, PILOTS] = _POLARITY[:rows, None] * [1, 1, 1, -1]
    grid[:HEADER_ROW] = LONG
    return grid


def windows(rows: int) -> np.ndarray:
    """Return the sample at which each row starts, after its prefix, from the frame's start."""
    return np.maximum(176 + SYMBOL * np.arange(rows), 192)


def header_bits(rate: Rate, length: int) -> np.ndarray:
    """Return the header's 24 bits: rate, a zero, length, parity and tail."""
    bits = np.r_[rate.field >> np.arange(3, -1, -1), 0, length >> np.arange(12)] & 1
    return np.r_[bits, bits.sum() & 1, [0] * TAIL_BITS]


def read_header(bits: np.ndarray) -> tuple[Rate, int] | None:
    """Return the rate and the length in bytes, or None if these bits are no header."""
    word = int.from_bytes(np.packbits(bits[:18], bitorder="little").tobytes(), "little")
    rate, length = _BY_FIELD.get(np.packbits(bits[:4])[0] >> 4), word >> 5 & MOST_BYTES
    valid = word.bit_count() % 2 == 0 and not bits[4] and length > 4
    return (rate, length) if rate and valid else None


def with_checksum(body: bytes) -> bytes:
    """Append the 32-bit frame check sequence."""
    return body + zlib.crc32(body).to_bytes(4, "little")


def read_data(bits: np.ndarray, length: int) -> tuple[bytes, int] | None:
    """Descramble decoded bits. Return the bytes and the scrambler's seed if the checksum holds."""
    seed, span = int(np.packbits(bits[:7])[0]) >> 1, slice(SERVICE_BITS, SERVICE_BITS + 8 * length)
    data = np.packbits(bits[span] ^ scrambler(seed)[span], bitorder="little").tobytes()
    return (data, seed) if with_checksum(data[:-4]) == data else None


def grid(data: bytes, rate: Rate, seed: int) -> np.ndarray:
    """Return the whole grid of the frame that carries `data`."""
    count, end = rate.symbols(len(data)), SERVICE_BITS + 8 * len(data)
    bits = scrambler(seed)[: 4 * rate.mbps * count].copy()
    bits[SERVICE_BITS:end] ^= np.unpackbits(np.frombuffer(data, np.uint8), bitorder="little")
    bits[end : end + TAIL_BITS] = 0
    cells = known(FIRST_DATA_ROW + count)
    cells[HEADER_ROW, DATA] = HEADER_RATE.modulate(header_bits(rate, len(data)))[0]
    cells[FIRST_DATA_ROW:, DATA] = rate.modulate(bits)
    return cells


def samples(cells: np.ndarray) -> np.ndarray:
    """Turn a grid into a frame's samples, the short training included, at unit mean power."""
    time = fft.ifft(np.vstack([SHORT, cells])) * (SIZE / np.sqrt(52))
    symbols = np.hstack([time[3:, -PREFIX:], time[3:]])
    return np.r_[np.resize(time[0], 160), time[1, 32:], time[1], time[2], symbols.ravel()]
