"""Time the chapter "Try your own receiver" with a trivial receiver, on 200 blocks a point and on 2.

A ratio near 1 means that what a user waits for is their own receiver. Linux and macOS only.
"""

import argparse
import os
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

RECEIVER = "def trivial(block):\n    return block.received / block.channel\n"
FEW, MANY = 2, 200


def measure(trials: int, n_jobs: int) -> tuple[float, float]:
    """Return the seconds, on the clock and of CPU, of one `coexist run` with nothing to resume."""
    command = [sys.executable, "-m", "coexist", "run", "your_receiver"]
    for name, value in {"receiver": "mine.py:trivial", "trials": trials, "n_jobs": n_jobs}.items():
        command += ["-p", name, str(value)]
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "mine.py").write_text(RECEIVER)
        start, before = time.perf_counter(), os.times()
        done = subprocess.run(command, cwd=folder, capture_output=True, text=True)
        seconds, after = time.perf_counter() - start, os.times()
    if done.returncode:
        raise SystemExit(done.stderr)
    used = [times.children_user + times.children_system for times in (before, after)]
    return seconds, used[1] - used[0]


def main() -> None:
    """Run both sizes in turn, and print the medians and their ratios."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--n-jobs", type=int, default=-1, help="CPU time is complete only with 1")
    args = parser.parse_args()
    runs = [[measure(trials, args.n_jobs) for trials in (FEW, MANY)] for _ in range(args.repeats)]
    for i, clock in enumerate(["on the clock", "of CPU"][: 1 + (args.n_jobs == 1)]):
        few, many = (statistics.median(run[size][i] for run in runs) for size in (0, 1))
        print(f"{MANY} blocks a point take {many:.1f} s {clock}, and {FEW} take {few:.1f} s")
        print(f"ratio {many / few:.2f}")


if __name__ == "__main__":
    main()
