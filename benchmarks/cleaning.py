"""Time `coexist.clean` beside a filter of 1000 taps on the same samples, on one thread.

The recording is simulated Wi-Fi at 24 Mb/s in air 70% busy, under a pulse every millisecond.
Further tables are for pulses that are all unlike, and for your own recordings with no radar.
"""

import argparse
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
from scipy import signal
from threadpoolctl import threadpool_limits

import coexist
from coexist.paper.scenario import complex_normal
from coexist.recordings import simulated
from coexist.recordings.wifi.standard import SAMPLE_RATE

#: The most that cleaning may take, in times of the filter: with no standard, and with Wi-Fi.
TARGETS = 5, 40
#: Hopping may take this many times as long as that.
HOPPING = 3
#: The most that a recording with no radar may take, if it has more than this many samples.
NO_RADAR, LONG = 10, 100_000
#: The most that ten times as many unlike pulses may take, in times of the few.
TENFOLD = 12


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


def filtering(samples: np.ndarray) -> Callable[[], object]:
    """Return the job that cleaning is compared with."""
    taps = complex_normal(np.random.default_rng(0), 1000).astype(np.complex64)
    return partial(signal.oaconvolve, samples, taps)


def ratio(seconds: float, unit: float, target: float) -> str:
    """Return a table's cell."""
    missed = ": **missed**" if seconds > target * unit else ""
    return f"{seconds:.2f} s, {seconds / unit:.1f} times{missed}"


def line(kind: str, link: np.ndarray, turns: int) -> str:
    """Return the first table's line for one kind of pulse."""
    rng, hops = np.random.default_rng(0), kind == "hopping"
    count = int(len(link) / SAMPLE_RATE / 1e-3) + 1
    pulse = simulated.awkward(kind, rng, count)[0] if hops else simulated.pulse(kind, rng)
    samples = link + simulated.pulse_train(rng, pulse, len(link), start=5000, intervals=[1e-3])[0]
    jobs = [partial(coexist.clean, samples, SAMPLE_RATE, standard) for standard in (None, "wifi")]
    unit, *cleaning = least_times([filtering(samples), *jobs], turns)
    targets = np.multiply(TARGETS, HOPPING if hops else 1)
    cells = [ratio(seconds, unit, most) for seconds, most in zip(cleaning, targets, strict=True)]
    return f"| {kind} | {unit:.2f} s | {' | '.join(cells)} |"


def unlike(count: int) -> np.ndarray:
    """Return Wi-Fi under this many pulses, one in each millisecond, each of a radar of its own."""
    rng = np.random.default_rng(0)
    samples, _ = simulated.wifi_traffic(rng, count * 1e-3)
    for index, part in enumerate(np.array_split(samples, count)):
        pulse = simulated.pulse(
            ("6-10 us", "11-20 us", "barker", "curved", "1-5 us")[index % 5], rng
        )
        part += simulated.pulse_train(
            rng, pulse, len(part), start=rng.uniform(0, 18_000), intervals=[1]
        )[0]
    return samples


def main() -> None:
    """Print Markdown tables."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=0.5, help="the recording's length")
    parser.add_argument("--turns", type=int, default=2)
    parser.add_argument("--unlike", type=int, default=10, help="the fewer of the unlike pulses")
    parser.add_argument(
        "--links", type=Path, help="a folder of .npz files with samples, sample_rate and no radar"
    )
    args = parser.parse_args()
    link, _ = simulated.wifi_traffic(np.random.default_rng(0), args.seconds)
    print("| Pulses | Filter | `clean` | with `wifi` |\n|---|--:|--:|--:|")
    with threadpool_limits(1):
        for kind in ("1 us", "11-20 us", "barker", "chirp", "hopping"):
            print(line(kind, link, args.turns), flush=True)

        counts = args.unlike, 10 * args.unlike
        jobs = [partial(coexist.clean, unlike(count), SAMPLE_RATE) for count in counts]
        few, many = least_times([*jobs], 1)
        print(f"\n| Unlike pulses | `clean` |\n|---|--:|\n| {counts[0]} | {few:.2f} s |")
        print(f"| {counts[1]} | {ratio(many, few, TENFOLD)} |", flush=True)

        if args.links:
            print("\n| No radar | Filter | `clean` |\n|---|--:|--:|")
        for path in sorted(args.links.glob("*.npz")) if args.links else ():
            with np.load(path) as file:
                samples, rate = file["samples"], float(file["sample_rate"])
            if len(samples) > LONG:
                job = partial(coexist.clean, samples, rate)
                unit, seconds = least_times([filtering(samples), job], args.turns)
                print(f"| {path.stem} | {unit:.3f} s | {ratio(seconds, unit, NO_RADAR)} |")


if __name__ == "__main__":
    main()
