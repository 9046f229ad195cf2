"""Decode 802.11's convolutional code. A ratio is log P(bit = 0) / P(bit = 1), and 0 if not sent.

A state is the last six bits, the newest being the least significant. State s leads to 2 s and
2 s + 1, as does s + 32. Both generators use the newest and the oldest bit, so the four branches of
such a butterfly share one metric, up to its sign.
"""

from collections.abc import Callable

import numba
import numpy as np

from coexist.recordings.wifi.standard import GENERATORS

# The two bits sent on the branch from s to 2 s, as +1 for a 0 and -1 for a 1.
_TAPS = [int(f"{generator:07b}"[::-1], 2) for generator in GENERATORS]
_ODD = np.array([[(2 * s & taps).bit_count() & 1 for s in range(32)] for taps in _TAPS], np.float32)
_FIRST, _SECOND = 1 - 2 * _ODD


def _compiled(function: Callable[..., np.ndarray]) -> Callable[..., np.ndarray]:
    """Compile at the first call, and keep the result on the disk if some folder can be written."""
    try:
        return numba.njit(cache=True, fastmath=True)(function)
    except RuntimeError:
        return numba.njit(fastmath=True)(function)


@_compiled
def viterbi(ratios: np.ndarray, count: int) -> np.ndarray:
    """Return the likeliest `count` bits that start and end in state 0, from two ratios a bit."""
    even, odd = np.empty(32, np.float32), np.empty(32, np.float32)
    score = np.full(64, -1e9, np.float32)
    score[0] = 0
    from_high = np.empty((count, 64), np.uint8)
    for t in range(count):
        first, second, base, choice = ratios[2 * t], ratios[2 * t + 1], score[0], from_high[t]
        for s in range(32):
            metric = _FIRST[s] * first + _SECOND[s] * second
            low, high = score[s] - base, score[s + 32] - base
            even[s], odd[s] = max(low + metric, high - metric), max(low - metric, high + metric)
            choice[s], choice[s + 32] = high - metric > low + metric, high + metric > low - metric
        for s in range(32):
            score[2 * s], score[2 * s + 1] = even[s], odd[s]
    bits, state = np.empty(count, np.uint8), 0
    for t in range(count - 1, -1, -1):
        bits[t] = state & 1
        state = (state >> 1) + 32 * from_high[t, (state >> 1) + 32 * (state & 1)]
    return bits


@_compiled
def extrinsic(ratios: np.ndarray) -> np.ndarray:
    """Return what the other bits say of each coded bit, by the max-log BCJR algorithm.

    The ratios may be any stretch of a frame: nothing is assumed about the first and last states.
    """
    count = len(ratios) // 2
    past = np.zeros((count + 1, 64))
    for t in range(count):
        for s in range(32):
            metric = (_FIRST[s] * ratios[2 * t] + _SECOND[s] * ratios[2 * t + 1]) / 2
            past[t + 1, 2 * s] = max(past[t, s] + metric, past[t, s + 32] - metric)
            past[t + 1, 2 * s + 1] = max(past[t, s] - metric, past[t, s + 32] + metric)
    future, earlier = np.zeros(64), np.zeros(64)
    best, result = np.zeros((2, 2)), np.empty(2 * count)
    for t in range(count - 1, -1, -1):
        best[:] = -1e30  # over the paths that send each pair of bits
        for s in range(32):
            metric = (_FIRST[s] * ratios[2 * t] + _SECOND[s] * ratios[2 * t + 1]) / 2
            low, high, even, odd = past[t, s], past[t, s + 32], future[2 * s], future[2 * s + 1]
            a, b = int(_FIRST[s] < 0), int(_SECOND[s] < 0)
            best[a, b] = max(best[a, b], max(low + even, high + odd) + metric)
            best[1 - a, 1 - b] = max(best[1 - a, 1 - b], max(low + odd, high + even) - metric)
            earlier[s] = max(even + metric, odd - metric)
            earlier[s + 32] = max(even - metric, odd + metric)
        future, earlier = earlier, future
        first = max(best[0, 0], best[0, 1]) - max(best[1, 0], best[1, 1])
        second = max(best[0, 0], best[1, 0]) - max(best[0, 1], best[1, 1])
        result[2 * t], result[2 * t + 1] = first - ratios[2 * t], second - ratios[2 * t + 1]
    return result
