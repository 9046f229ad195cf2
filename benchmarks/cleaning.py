"""Time `coexist.clean` beside a filter of 1000 taps on the same samples, on one thread.

The recording is simulated Wi-Fi at 24 Mb/s in air 70% busy, under a pulse every millisecond.
"""

import argparse
import time
from collections.abc import Callable

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

import coexist
from coexist.paper.scenario import complex_normal
from coexist.recordings import simulated
from coexist.recordings.wifi.standard import SAMPLE_RATE

#: The most that cleaning may take, in times of the filter: with no standard, and with Wi-Fi.
TARGETS = 5, 40


def least_times(jobs: list[Callable[[], object]], turns: int) -> np.ndarray:
    """Return each job's least CPU seconds. They take turns, so a busy machine slows all alike.

    A turn is three calls, since on a virtual machine fresh memory can cost the filter more than
    its work does.
    """
    times = np.zeros((turns, len(jobs), 3))
    for turn, column, call in np.ndindex(times.shape):
        began = time.process_time()
        jobs[column]()
        times[turn, column, call] = time.process_time() - began
    return times.min(axis=(0, 2))


def line(kind: str, link: np.ndarray, turns: int) -> str:
    """Return the table's line for one kind of pulse."""
    rng = np.random.default_rng(0)
    pulse, taps = simulated.pulse(kind, rng), complex_normal(rng, 1000).astype(np.complex64)
    samples = link + simulated.pulse_train(rng, pulse, len(link), start=5000, intervals=[1e-3])[0]
    jobs: list[Callable[[], object]] = [
        lambda: signal.oaconvolve(samples, taps),
        lambda: coexist.clean(samples, SAMPLE_RATE),
        lambda: coexist.clean(samples, SAMPLE_RATE, "wifi"),
    ]
    filtering, *cleaning = least_times(jobs, turns)
    cells = [
        f"{seconds:.2f} s, {seconds / filtering:.1f} times"
        + (": **missed**" if seconds > target * filtering else "")
        for seconds, target in zip(cleaning, TARGETS, strict=True)
    ]
    return f"| {kind} | {filtering:.2f} s | {' | '.join(cells)} |"


def main() -> None:
    """Print a Markdown table."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.5, help="the recording's length")
    parser.add_argument("--turns", type=int, default=2)
    args = parser.parse_args()
    link, _ = simulated.wifi_traffic(np.random.default_rng(0), args.seconds)
    print("| Pulses | Filter | `clean` | with `wifi` |\n|---|--:|--:|--:|")
    with threadpool_limits(1):
        for kind in ("1 us", "11-20 us", "barker", "chirp"):
            print(line(kind, link, args.turns), flush=True)


if __name__ == "__main__":
    main()
