"""Equation (13), the problem on a grid of delays, by Newton's method on a working set.

Neighbouring columns of Upsilon are nearly parallel, so gradient and coordinate steps crawl. Here
one FFT for each waveform finds the entries of alpha that should be non-zero, and Newton's method
in `coexist.solvers.newton` settles them together. Upsilon itself is never formed.
"""

import warnings
from dataclasses import dataclass

import numpy as np
from scipy import fft

from coexist.model import operators
from coexist.solvers.dual import certify
from coexist.solvers.newton import Iterate, Ridge, descend, starting_shares
from coexist.solvers.problem import ConvergenceWarning, Problem, Solution
from coexist.support import checks

#: Most entries of alpha: 256 MiB for each of the few arrays of that size.
MAX_UNKNOWNS = 2**24
# These two set the speed only, and little. They gave the fewest steps on calibration seeds.
# An entry joins when it exceeds lambda by this fraction of the largest excess: not a sidelobe.
JOIN_FRACTION = 0.15
# One step adds at most this many radars' worth of entries, or doubles the working set.
FIRST_RADARS = 2


@dataclass
class _Entries:
    """The working set: indices into the flattened (grid_size, K) alpha, with their shares."""

    indices: np.ndarray
    shares: np.ndarray
    columns: np.ndarray


class _Grid:
    """Upsilon / lambda for one problem, as its columns on demand and its adjoint by FFT."""

    def __init__(self, problem: Problem, size: int) -> None:
        self.problem, self.size = problem, size
        self.dictionary = problem.dictionary / problem.radar_weight
        self.bins = problem.subcarriers % size
        self.roots = np.exp(-2j * np.pi * np.arange(size) / size)

    def ramps(self, points: np.ndarray) -> np.ndarray:
        return self.roots.take(np.multiply.outer(self.bins, points) % self.size)

    def columns(self, indices: np.ndarray) -> np.ndarray:
        points, waveforms = np.divmod(indices, self.dictionary.shape[1])
        return self.ramps(points) * self.dictionary[:, waveforms]

    def adjoint(self, dual: np.ndarray) -> np.ndarray:
        """Return Upsilon^H nu / lambda as (grid_size, K)."""
        padded = np.zeros((self.size, self.dictionary.shape[1]), complex)
        terms = operators.measure_adjoint(self.dictionary, dual).T
        if self.size >= self.problem.span:
            padded[self.bins] = terms
        else:  # subcarriers share a bin
            np.add.at(padded, self.bins, terms)
        return fft.ifft(padded, axis=0, norm="forward", overwrite_x=True)

    def iterate(self, entries: _Entries, error_shares: np.ndarray) -> Iterate[_Entries]:
        kept = entries.shares > 0
        entries = _Entries(entries.indices[kept], entries.shares[kept], entries.columns[:, kept])
        ridge = Ridge(self.problem, entries.columns * np.sqrt(entries.shares), error_shares)
        return Iterate(entries, ridge, ridge.cost + entries.shares.sum() / 2)

    def first(self, start: Solution | None) -> Iterate[_Entries]:
        """Return the iterate nearest to `start`, or one with no entries."""
        problem, none = self.problem, np.zeros(0, int)
        waveforms = problem.dictionary.shape[1]
        if start is None:
            entries = _Entries(none, np.zeros(0), self.columns(none))
            return self.iterate(entries, starting_shares(problem, None))
        problem.check_start(start)
        shares = np.zeros((self.size, waveforms))
        points = np.rint(start.delays * self.size).astype(int) % self.size
        np.add.at(shares, points, problem.radar_weight * np.abs(start.coefficients))
        indices = np.flatnonzero(shares)
        entries = _Entries(indices, shares.take(indices), self.columns(indices))
        return self.iterate(entries, starting_shares(problem, start))

    def step(
        self, now: Iterate[_Entries], values: np.ndarray, heights: np.ndarray
    ) -> Iterate[_Entries] | None:
        """Widen the working set and take one Newton step on it.

        `values` is the `adjoint`, and `heights` its modulus.
        """
        fresh = self.candidates(now.atoms.indices, heights)
        indices = np.append(now.atoms.indices, fresh)
        shares = np.append(now.atoms.shares, np.zeros(len(fresh)))
        columns = np.hstack([now.atoms.columns, self.columns(fresh)])
        values = values.take(indices)

        def attempt(step: np.ndarray, error_shares: np.ndarray) -> Iterate[_Entries]:
            return self.iterate(_Entries(indices, shares + step, columns), error_shares)

        return descend(now, shares, np.abs(values), columns * values, attempt)

    def candidates(self, working: np.ndarray, heights: np.ndarray) -> np.ndarray:
        """Return the entries most worth adding: peaks along the delay axis that exceed lambda."""
        level = 1 + JOIN_FRACTION * max(heights.max() - 1, 0)
        above = np.flatnonzero(heights > level)
        heights, waveforms = heights.ravel(), self.dictionary.shape[1]
        outside = heights.copy()
        outside[working] = 0
        sides = np.maximum(heights[above - waveforms], heights[(above + waveforms) % len(heights)])
        found = above[outside[above] >= np.maximum(sides, level)]
        room = checks.MAX_ENTRIES // (len(self.bins) + len(working)) - len(working)
        most = min(max(FIRST_RADARS * waveforms, len(working)), max(room, 0))
        return found[np.argsort(-heights[found], kind="stable")[:most]]


def solve_grid(
    problem: Problem,
    grid_size: int,
    tol: float = 1e-6,
    *,
    max_iter: int = 500,
    start: Solution | None = None,
) -> Solution:
    """Minimise equation (13): the l1 norm of every complex entry of alpha, on a grid of delays.

    Args:
        problem: The data and the weights.
        grid_size: The paper's J-tilde. The delays are ``arange(grid_size) / grid_size``.
        tol: The relative duality gap to stop at.
        max_iter: The most Newton steps.
        start: An earlier solution to start from, for other data, weights or grid.

    Returns:
        A solution whose `delays` are the grid points with a non-zero row of alpha, and whose
        `coefficients` are those rows. Its `dual` is feasible on the grid, not on the whole circle.

    Warns:
        ConvergenceWarning: If the solver stopped short; `converged` is then False.

    >>> k = np.arange(-8, 8)
    >>> radar = 3 * np.exp(-2j * np.pi * k * 0.25)
    >>> problem = Problem(radar, np.ones(16), np.ones((16, 1)), radar_weight=4, error_weight=1)
    >>> solution = solve_grid(problem, grid_size=64)
    >>> solution.delays, np.abs(solution.coefficients).round(3)  # 3, less lambda / N
    (array([0.25]), array([[2.75]]))
    """
    waveforms = problem.dictionary.shape[1]
    grid_size = checks.count("grid_size", grid_size, most=MAX_UNKNOWNS // waveforms)
    tol = checks.positive("tol", tol)
    max_iter = checks.count("max_iter", max_iter, least=0)
    grid = _Grid(problem, grid_size)
    now = grid.first(start)
    iterations = 0
    while True:
        values = grid.adjoint(now.ridge.dual)
        heights = np.abs(values)
        height = heights.max()
        if iterations >= max_iter or now.within_reach(height, tol):
            entries, errors = now.atoms, now.ridge.errors
            scaled = entries.shares * values.take(entries.indices)  # lambda times alpha
            residual = problem.observed - operators.apply_channel(problem.channel, errors)
            residual -= entries.columns @ scaled
            norm = np.abs(scaled).sum() / problem.radar_weight
            objective = problem.objective(residual, norm, errors)
            gap, dual = certify(problem, objective, now.ridge.dual, problem.radar_weight * height)
            if gap <= tol or iterations >= max_iter:
                break
        if (after := grid.step(now, values, heights)) is None:
            max_iter = iterations  # rounding error is all that is left: certify this point and stop
        else:
            now, iterations = after, iterations + 1
    if gap > tol:
        warnings.warn(
            f"solve_grid stopped short after {iterations} steps, "
            f"at a relative duality gap of {gap:.1e}",
            ConvergenceWarning,
            stacklevel=2,
        )

    alpha = np.zeros((grid_size, waveforms), complex)
    alpha.flat[entries.indices] = scaled / problem.radar_weight
    points = np.unique(entries.indices // waveforms)
    lifted = (grid.ramps(points) @ alpha[points]).T
    delays = points / grid_size
    return Solution(
        lifted, errors, delays, alpha[points], objective, gap, dual, gap <= tol, iterations
    )
