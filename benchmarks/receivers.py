"""Time every receiver beside "direct", and beside itself in the first release.

Each version of the package runs in a process of its own, and the two take turns on every block, so
that a busy machine slows both alike. Run as a script, this file is such a process.
"""

import io
import os
import pickle
import subprocess
import sys
import tarfile
import tempfile
import time
from collections.abc import Iterator
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import numpy as np

import coexist
from coexist.receivers.methods import METHODS

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "aef4ad1"
#: How many times as fast as in the release each should be.
SPEED_UPS = {"blind": 4, "cs-an": 2, "cs-l1": 2}
#: The most that "auto" may take, in times of "soft".
AUTO_OVER_SOFT = 1.3


def serve() -> None:
    """Announce this version's methods, then receive each block that arrives, and time it."""
    answer: Any = Path(coexist.__file__).resolve().parents[1], list(METHODS)
    while True:
        pickle.dump(answer, sys.stdout.buffer)
        sys.stdout.buffer.flush()
        try:
            fields, method, options = pickle.load(sys.stdin.buffer)
        except EOFError:
            return
        block = coexist.Block(**fields)
        began = time.process_time()
        symbols = coexist.receive(block, method, **options).symbols
        answer = time.process_time() - began, symbols


class Version:
    """The package in the folder `root`, served on one thread until `stack` closes."""

    def __init__(self, root: Path, stack: ExitStack) -> None:
        threads = ("OMP_NUM", "OPENBLAS_NUM", "MKL_NUM", "VECLIB_MAXIMUM")
        env = os.environ | {f"{name}_THREADS": "1" for name in threads} | {"PYTHONPATH": str(root)}
        pipe = subprocess.PIPE
        process = subprocess.Popen([sys.executable, __file__], stdin=pipe, stdout=pipe, env=env)
        stack.enter_context(process)
        assert process.stdin and process.stdout
        self._questions, self._answers = process.stdin, process.stdout
        loaded, self.methods = pickle.load(self._answers)
        if loaded != root.resolve():
            raise RuntimeError(f"the process for {root} imported coexist from {loaded}")

    def measure(self, method: str, seed: int) -> tuple[float, float]:
        """Return the CPU seconds and the SER on one block of the default scenario."""
        block, truth = coexist.Scenario().draw(seed)
        names = "received", "channel", "dictionary", "noise_var", "constellation"
        options = {"delays": truth.delays} if method == "known-delays" else {}
        pickle.dump(({n: getattr(block, n) for n in names}, method, options), self._questions)
        self._questions.flush()
        seconds, symbols = pickle.load(self._answers)
        return seconds, float(np.mean(symbols != truth.symbols))


def _release(stack: ExitStack) -> Version | None:
    """Start the release's package from the repository's history, if that is at hand."""
    try:
        command = ["git", "-C", str(ROOT), "archive", RELEASE, "coexist"]
        archive = subprocess.run(command, capture_output=True, check=True).stdout
    except (OSError, subprocess.CalledProcessError):
        print(f"git cannot read commit {RELEASE} here, so its columns are empty", file=sys.stderr)
        return None
    folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
    with tarfile.open(fileobj=io.BytesIO(archive)) as files:
        files.extractall(folder, filter="data")
    return Version(folder, stack)


def _means(blocks: int) -> tuple[dict[str, np.ndarray], dict[str, np.ndarray]]:
    """Return each method's mean (seconds, SER), now and in the release."""
    with ExitStack() as stack:
        versions = Version(ROOT, stack), _release(stack)
        runs: tuple[dict[str, list[tuple[float, float]]], ...] = {}, {}
        for seed in [0, *range(blocks)]:  # the first call of each loads code, and is not counted
            for method in METHODS:
                turns = list(zip(versions, runs, strict=True))
                for version, found in reversed(turns) if seed % 2 else turns:
                    if version and method in version.methods:
                        found.setdefault(method, []).append(version.measure(method, seed))
    now, then = ({name: np.mean(rows[1:], axis=0) for name, rows in r.items()} for r in runs)
    return now, then


def receiver_table(blocks: int) -> Iterator[str]:
    """Yield the lines of a Markdown table with a row for each of `METHODS`."""
    now, then = _means(blocks)
    yield "| Receiver | Time | Times direct | Speed-up | Target | SER | SER before |"
    yield "|---|--:|--:|--:|---|--:|--:|"
    for method, (seconds, ser) in sorted(now.items(), key=lambda item: item[1][0]):
        speed_up = before = target = ""
        if method in then:
            ratio = then[method][0] / seconds
            speed_up, before = f"{ratio:.1f}", f"{then[method][1]:.2g}"
            if goal := SPEED_UPS.get(method):
                target = f"≥ {goal}" + ("" if ratio >= goal else ": **missed**")
        if method == "auto":
            ratio = seconds / now["soft"][0]
            target = f"{ratio:.2f} times soft, ≤ {AUTO_OVER_SOFT}"
            target += "" if ratio <= AUTO_OVER_SOFT else ": **missed**"
        times = f"{1e3 * seconds:.3g} ms | {seconds / now['direct'][0]:.0f}"
        yield f"| {method} | {times} | {speed_up} | {target} | {ser:.2g} | {before} |"
    yield f"\nMeans of {blocks} blocks."


if __name__ == "__main__":
    serve()
