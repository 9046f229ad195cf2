"""Repeat the long runs of book/runs/, and store their tables there.

Finished blocks are kept in results/figures/, so a run that was stopped goes on where it was, and
figures that have a point in common compute it once.
"""

import argparse
import shutil
import subprocess
import sys
import time

from tools.notebooks import BOOK, ROOT

RUNS = BOOK / "runs"
WORK = ROOT / "results" / "figures"


def repeat(name: str) -> int:
    """Run one chapter through papermill with its stored parameters, and return the exit status."""
    start = time.perf_counter()
    command = ["run", name, "--file", str(RUNS / f"{name}.yaml"), "--output", str(WORK)]
    patterns = [f"{name}.csv", f"{name}.*.csv.xz"]
    for path in [path for pattern in patterns for path in WORK.glob(pattern)]:
        path.unlink()
    if status := subprocess.run([sys.executable, "-m", "coexist", *command]).returncode:
        return status
    for path in [path for pattern in patterns for path in WORK.glob(pattern)]:
        shutil.copy(path, RUNS)
    print(f"{name}: stored after {(time.perf_counter() - start) / 60:.0f} min", flush=True)
    return 0


def main() -> int:
    """Repeat the runs named on the command line, or all of them."""
    known = sorted(path.stem for path in RUNS.glob("*.yaml"))
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("chapters", nargs="*", help=f"any of {', '.join(known)}; default: all")
    names = parser.parse_args().chapters or known
    if unknown := [name for name in names if name not in known]:
        parser.error(f"{unknown[0]} has no stored run; these do: {', '.join(known)}")
    for name in names:
        if status := repeat(name):
            return status
    print("Now run `make notebooks`, so that the book shows the new tables.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
