"""Time the receivers and the solvers, and print the tables of the book's chapter on speed.

Each solver's problem is that of Figure 3: two radars, K = 5, five wrong symbols, a noise variance
of 0.01 and the printed weights. Times are process CPU time on one thread. Each ratio is taken on
one instance, and the table gives the median over instances.
"""

import argparse
import multiprocessing
import os
import platform
import resource
import sys
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from importlib.metadata import version
from itertools import count, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from coexist.paper.scenario import Scenario, planted_problem
from coexist.receivers.methods import METHODS, receive
from coexist.solvers import admm, cg
from coexist.solvers.atomic import solve_atomic
from coexist.solvers.problem import ConvergenceWarning, Problem

# CVXPY's default. SCS stops there well short of our gap, so this is the harder test for us.
SCS_EPS = 1e-5
# Runs of a few milliseconds are timed this many times, and the median is kept.
REPEATS = 5
SMALL, LARGE = 1638, 16384


class Row(NamedTuple):
    """One line of the table. `slower` and `faster` are the two times that are compared."""

    name: str
    slower: float
    faster: float
    ratio: float
    note: str

    def __str__(self) -> str:
        cells = (
            self.name,
            f"{_duration(self.slower)} / {_duration(self.faster)}",
            _rounded(self.ratio),
            self.note,
        )
        return f"| {' | '.join(cells)} |"


def _rounded(value: float) -> str:
    """Keep two digits, which is all that a timing repeats to."""
    return f"{float(f'{value:.2g}'):g}"


def _duration(seconds: float) -> str:
    return f"{_rounded(seconds)} s" if seconds >= 1 else f"{_rounded(1e3 * seconds)} ms"


def _problems(size: int, users: int | None = None) -> Iterator[Problem]:
    scenario = Scenario(n_subcarriers=size, n_users=users, snr_db=20)
    return (planted_problem(scenario, seed, wrong_symbols=5)[0] for seed in count())


def _timed(function: Callable[..., Any], *arguments: Any, **options: Any) -> tuple[float, Any]:
    began = time.process_time()
    result = function(*arguments, **options)
    return time.process_time() - began, result


def _frank_wolfe_seconds(problem: Problem) -> float:
    runs = [_timed(solve_atomic, problem) for _ in range(REPEATS)]
    if not runs[0][1].converged:
        raise RuntimeError("frank-wolfe did not reach its gap, so its time means nothing")
    return float(np.median([seconds for seconds, _ in runs]))


def _step_seconds(run: cg.Descent | admm.Splitting, steps: int) -> float:
    return _timed(lambda: [run.step() for _ in range(steps)])[0]


def _medians(pairs: list[tuple[float, float]]) -> tuple[float, float, float]:
    slower, faster = np.transpose(pairs)
    return float(np.median(slower)), float(np.median(faster)), float(np.median(slower / faster))


def against_scs(name: str, problems: Iterable[Problem]) -> Row:
    """Compare "frank-wolfe", to a gap of 1e-6, with the solve time that SCS reports."""
    pairs, gaps, atoms = [], [], []
    for problem in problems:
        whole, solution = _timed(solve_atomic, problem, "sdp", scs_eps=SCS_EPS)
        # SCS reads the wall clock, which on a busy machine can exceed the whole call's CPU time.
        pairs.append((min(solution.details["scs_seconds"], whole), _frank_wolfe_seconds(problem)))
        gaps.append(solution.gap)
        atoms.append(len(solve_atomic(problem).delays))
    slower, faster, ratio = _medians(pairs)
    note = f"{np.median(atoms):.0f} atoms; SCS's gap {np.median(gaps):.0e}"
    name = f"SCS / frank-wolfe, {name}"
    return Row(name, slower, faster, ratio, note)


def against_admm(problems: Iterable[Problem], steps: int = 1000) -> Row:
    """Compare the same number of steps of "admm" and of "cg"."""
    pairs, errors = [], []
    for problem in problems:
        runs = admm.Splitting(problem), cg.Descent(problem)
        pairs.append((_step_seconds(runs[0], steps), _step_seconds(runs[1], steps)))
        best = solve_atomic(problem).lifted
        size = np.linalg.norm(best)
        errors.append([np.linalg.norm(run.estimate()[0] - best) / size for run in runs])
    slower, faster, ratio = _medians(pairs)
    note = "X off by {:.0e} and {:.0e}".format(*np.median(errors, axis=0))
    name = f"admm / cg, {steps} steps, N = {problem.span}"
    return Row(name, slower, faster, ratio, note)


def against_grid_baselines(instances: int) -> Iterator[Row]:
    """Compare `solve_grid` with skglm and CVXPY."""
    from grid import compare_grid

    for row in compare_grid(instances):
        baseline, weights = row["name"].removeprefix("solve_grid against ").split(", ")
        name = f"{baseline} / solve_grid, N = 129, {weights}"
        times = row["baseline_seconds"], row["seconds"], row["ratio"]
        note = f"worst gaps {row['baseline_gap']:.0e} and {row['gap']:.0e}"
        yield Row(name, *times, note)


def _peak_megabytes(solver: str, instances: int) -> float:
    """Solve the largest problems, and return the most memory that this process has ever held."""
    warnings.simplefilter("ignore", ConvergenceWarning)
    for problem in islice(_problems(LARGE), instances):
        solve_atomic(problem, solver, **({"max_iter": 10} if solver == "cg" else {}))  # type: ignore[arg-type]
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak * (1 if sys.platform == "darwin" else 1024) / 1e6


def growth(instances: int) -> Iterator[Row]:
    """Compare each fast solver with itself on ten times as many subcarriers."""
    timers = {
        "frank-wolfe": ("frank-wolfe", _frank_wolfe_seconds),
        "cg": ("a step of cg", lambda problem: _step_seconds(cg.Descent(problem), 50) / 50),
    }
    for solver, (label, seconds) in timers.items():
        with multiprocessing.get_context("spawn").Pool(1) as fresh:
            peak = fresh.apply(_peak_megabytes, (solver, instances))
        both = islice(zip(_problems(LARGE), _problems(SMALL), strict=True), instances)
        slower, faster, ratio = _medians(
            [(seconds(large), seconds(small)) for large, small in both]
        )
        name = f"{label}, N = {LARGE} / {SMALL}"
        yield Row(name, slower, faster, ratio, f"whole process {peak:.0f} MB")


def receiver_table(blocks: int) -> Iterator[str]:
    """Yield a Markdown table of every receiver's time and SER. They take turns on each block."""
    runs: dict[str, list[tuple[float, float]]] = {method: [] for method in METHODS}
    for seed in [0, *range(blocks)]:  # the first call of each loads code, and is not counted
        block, truth = Scenario().draw(seed)
        for method, found in runs.items():
            options = {"delays": truth.delays} if method == "known-delays" else {}
            seconds, reception = _timed(receive, block, method, **options)
            found.append((seconds, np.mean(reception.symbols != truth.symbols)))
    means = {method: np.mean(found[1:], axis=0) for method, found in runs.items()}
    yield "| Receiver | Time a block | Times direct | SER |\n|---|--:|--:|--:|"
    for method, (seconds, ser) in sorted(means.items(), key=lambda item: item[1][0]):
        times = f"{_duration(seconds)} | {seconds / means['direct'][0]:.0f}"
        yield f"| {method} | {times} | {ser:.2g} |"
    yield f"\nMeans of {blocks} blocks."


def _crowded(problem: Problem) -> bool:
    return len(solve_atomic(problem).delays) >= 20


# "growth" is first because a new process starts from its parent's peak memory.
ROWS: dict[str, Callable[[int], Iterable[Row]]] = {
    "growth": growth,
    "129": lambda n: [against_scs("N = 129", islice(_problems(129), n))],
    "257": lambda n: [against_scs("N = 257", islice(_problems(257), n))],
    "cdma": lambda n: [against_scs("CDMA, N = 128, M = 48", islice(_problems(128, 48), n))],
    "crowded": lambda n: [against_scs("N = 65", islice(filter(_crowded, _problems(65)), n))],
    "admm": lambda n: [against_admm(islice(_problems(257), n))],
    "grid": against_grid_baselines,
}


def hardware() -> str:
    """Describe the machine and the libraries."""
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    models = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    processor = models[0] if models else platform.processor() or platform.machine()
    libraries = ", ".join(f"{name} {version(name)}" for name in ("numpy", "scipy", "cvxpy", "scs"))
    return (
        f"One thread of {processor} ({os.cpu_count()} cores), {platform.system()}, "
        f"Python {platform.python_version()}, {libraries}."
    )


def main() -> None:
    """Print the chosen rows as Markdown tables, each as soon as it is measured."""
    known = [*ROWS, "receivers"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", help=f"any of {', '.join(known)}; by default all")
    parser.add_argument("--instances", type=int, default=5, help="problems for each solver's row")
    parser.add_argument("--blocks", type=int, default=200, help="blocks for each receiver")
    arguments = parser.parse_args()
    if unknown := set(arguments.rows) - set(known):
        parser.error(f"unknown rows {', '.join(sorted(unknown))}; choose from {', '.join(known)}")
    for name in ("instances", "blocks"):
        if (number := getattr(arguments, name)) < 1:
            parser.error(f"--{name} must be at least 1, got {number}")

    chosen = arguments.rows or known
    if measures := [measure for name, measure in ROWS.items() if name in chosen]:
        warnings.simplefilter("ignore", ConvergenceWarning)  # SCS is meant to stop short
        print("| Comparison | Times | Ratio | Notes |\n|---|---|--:|---|", flush=True)
        with threadpool_limits(1):
            for measure in measures:
                for row in measure(arguments.instances):
                    print(row, flush=True)
        print(f"\nMedians of {arguments.instances} instances.\n")
    if "receivers" in chosen:
        with threadpool_limits(1):
            print(*receiver_table(arguments.blocks), sep="\n", end="\n\n")
    print(hardware())


if __name__ == "__main__":
    main()
