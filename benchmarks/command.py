"""Measure how the time and memory of `coexist clean` grow with the file. Linux and macOS only.

The file is simulated Wi-Fi, as ci16_le at 20 MS/s, under a pulse every millisecond. The temporary
folder needs room for three times its size.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np

from coexist.recordings import simulated

# Samples made at once. The link has another length, so that the pulses do not meet the same data.
STRETCH = 2_000_000
LINK_SECONDS = 50.0137e-3


def write(path: Path, stretches: int) -> None:
    """Write a recording of so many stretches."""
    rng = np.random.default_rng(0)
    link, _ = simulated.wifi_traffic(rng, LINK_SECONDS, length=500)
    pulse = simulated.pulse("11-20 us", rng)
    radar, _ = simulated.pulse_train(rng, pulse, STRETCH, start=5000, intervals=[1e-3])
    with path.open("wb") as file:
        for start in range(0, stretches * STRETCH, STRETCH):
            samples = np.resize(np.roll(link, -start), STRETCH) + radar
            file.write(np.round(1000 * samples.view(np.float32)).astype("<i2").tobytes())


def measure(path: Path, options: list[str]) -> tuple[float, float]:
    """Return the command's seconds of CPU, start-up included, and its peak memory in MB."""
    command = [
        sys.executable,
        "-m",
        "coexist",
        "clean",
        path.name,
        "--format=ci16_le",
        "--rate=20M",
    ]
    with subprocess.Popen([*command, *options], cwd=path.parent) as process:
        _, status, usage = os.wait4(process.pid, 0)
    if status:
        raise SystemExit("the command failed")
    unit = 1 if sys.platform == "darwin" else 1024
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * unit / 1e6


def main() -> None:
    """Clean a file and one a tenth as long, and print both."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--gigabytes", type=float, default=0.4, help="the longer file's size")
    parser.add_argument("--standard", help="passed on to the command")
    args = parser.parse_args()
    options = ["--standard", args.standard] if args.standard else []
    tenth = max(round(args.gigabytes * 1e8 / (4 * STRETCH)), 1)
    results = {}
    for stretches in (tenth, 10 * tenth):
        with tempfile.TemporaryDirectory() as folder:
            write(path := Path(folder, "capture.bin"), stretches)
            results[path.stat().st_size] = measure(path, options)
    for size, (seconds, megabytes) in results.items():
        print(f"{size / 1e9:g} GB: {seconds:.1f} s of CPU, {megabytes:.0f} MB of memory")
    (short, _), (long, _) = results.values()
    print(f"10 times the file takes {long / short:.1f} times as long")


if __name__ == "__main__":
    main()
