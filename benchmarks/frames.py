"""Time `receive_frame`, beside `receive` on as many blocks, and on larger frames.

All times are processor times from one run, and only their ratios mean anything.
"""

import time
import tracemalloc
from collections.abc import Callable
from functools import partial

import numpy as np

import coexist

FRAMES = 12
USUAL = "usual frame"
CASES = {
    USUAL: coexist.FrameScenario(),
    "no radar": coexist.FrameScenario(n_radars=0),
    "two radars": coexist.FrameScenario(n_radars=2),
    "140 blocks": coexist.FrameScenario(n_blocks=140),
    "FFT of 1,024": coexist.FrameScenario(fft_size=1024, pulse_length=256, n_taps=64),
}


def seconds(work: Callable[[], object]) -> float:
    """Return the shorter processor time of two calls."""
    times = []
    for _ in range(2):
        start = time.process_time()
        work()
        times.append(time.process_time() - start)
    return min(times)


def peak_bytes(work: Callable[[], object]) -> int:
    """Return the most memory that one call holds at a time."""
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak


def receive_all(blocks: list[coexist.Block]) -> None:
    """Run the default receiver of blocks on each."""
    for block in blocks:
        coexist.receive(block)


def main() -> None:
    """Print each case's time and memory, over those of the usual frame and of 14 blocks."""
    times: dict[str, list[float]] = {name: [] for name in ["blocks", *CASES]}
    memory: dict[str, list[int]] = {name: [] for name in CASES}
    for seed in range(FRAMES):  # the cases take turns, so that a busy spell slows them alike
        blocks = [coexist.Scenario().draw(14 * seed + i)[0] for i in range(14)]
        times["blocks"].append(seconds(partial(receive_all, blocks)))
        for name, scenario in CASES.items():
            work = partial(coexist.receive_frame, scenario.draw(seed)[0])
            times[name].append(seconds(work))
            memory[name].append(peak_bytes(work))
    print(f"receive on 14 blocks of the paper's setting: {1e3 * np.mean(times['blocks']):.0f} ms")
    print(f"{'':14}{'ms':>6}{'/ 14 blocks':>13}{'/ usual':>9}{'MB':>7}{'/ usual':>9}")
    for name in CASES:
        mean, peak = np.mean(times[name]), np.mean(memory[name])
        print(
            f"{name:14}{1e3 * mean:6.0f}{mean / np.mean(times['blocks']):13.2f}"
            f"{mean / np.mean(times[USUAL]):9.1f}{peak / 1e6:7.1f}"
            f"{peak / np.mean(memory[USUAL]):9.1f}"
        )


if __name__ == "__main__":
    main()
