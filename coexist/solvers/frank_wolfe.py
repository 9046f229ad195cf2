"""Sliding Frank-Wolfe for (23): add atoms at the dual polynomial's peaks, then move them."""

from dataclasses import dataclass

import numpy as np

from coexist.model import operators
from coexist.solvers import dual
from coexist.solvers.newton import Iterate, Ridge, descend, starting_shares
from coexist.solvers.problem import Problem, Solution
from coexist.support import checks

# These set the speed only, since the duality gap decides when to stop. They gave the fewest steps
# on random problems. Distances are in resolution cells, 1 / span.
REACH = 0.25  # the furthest that an atom moves in a step; a nearer peak is left to that move
MERGE = 0.01  # atoms closer than this become one
ROUGH = 0.3  # peaks are sought once every atom's height is this near to 1
TILT = 1.0  # and later than that if one changes by more than this over a cell
PROMINENCE = 0.2  # a peak needs this part of the highest one's excess over lambda to be added
FEW = 4  # a step adds at most this many atoms, or as many as there are if that is more
PATIENCE = 4  # steps until the next search after one that added nothing, unless done sooner
# Below this gap the peaks are found exactly: samples cannot tell a low peak from an atom beside it.
NEAR = 0.01


@dataclass
class _Atoms:
    delays: np.ndarray
    shares: np.ndarray
    ramps: np.ndarray


def _merge(
    delays: np.ndarray, shares: np.ndarray, distance: float
) -> tuple[np.ndarray, np.ndarray]:
    """Drop the atoms with no share, and replace neighbours that have met by their weighted mean."""
    delays, shares = operators.wrap(delays[shares > 0]), shares[shares > 0]
    while len(delays) > 1:
        order = np.argsort(delays)
        delays, shares = delays[order], shares[order]
        spaces = np.append(delays[1:], delays[0] + 1) - delays
        first = int(spaces.argmin())
        if spaces[first] > distance:
            break
        second = (first + 1) % len(delays)
        shares[first] += shares[second]
        delays[first] += spaces[first] * shares[second] / shares[first]
        delays, shares = operators.wrap(np.delete(delays, second)), np.delete(shares, second)
    return delays, shares


class _Slider:
    """The parts of Newton's method that are particular to atoms with a continuous delay."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.cell = problem, 1 / problem.span
        self.dictionary = np.asfortranarray(problem.dictionary / problem.radar_weight)
        # Centring removes from a delay's derivative a phase that the coefficients absorb anyway.
        self.turn = 2j * np.pi * (problem.subcarriers - problem.subcarriers.mean())
        adjoint = self.dictionary.conj().T
        self.derivatives = np.vstack([adjoint, adjoint * self.turn, adjoint * self.turn**2])

    def iterate(
        self, delays: np.ndarray, shares: np.ndarray, error_shares: np.ndarray
    ) -> Iterate[_Atoms]:
        delays, shares = _merge(delays, shares, MERGE * self.cell)
        ramps = operators.phase_ramps(self.problem.subcarriers, delays)
        rows = np.multiply(ramps, np.sqrt(shares), order="F").T[:, None, :] * self.dictionary.T
        ridge = Ridge(self.problem, rows.reshape(-1, len(ramps)).T, error_shares)
        return Iterate(_Atoms(delays, shares, ramps), ridge, ridge.cost + shares.sum() / 2)

    def polynomial(self, now: Iterate[_Atoms], ramps: np.ndarray) -> np.ndarray:
        """Return q / lambda and its first two derivatives at some delays, (3, K, J)."""
        values = self.derivatives @ (now.ridge.dual[:, None] * ramps.conj())
        return values.reshape(3, self.dictionary.shape[1], -1)

    def step(
        self, now: Iterate[_Atoms], values: np.ndarray, fresh: np.ndarray
    ) -> Iterate[_Atoms] | None:
        """Move the atoms, and offer a share to the `fresh` delays.

        The unknown for a delay is its shift times its share, in which the cost is nearly convex.
        """
        delays, shares, ramps = now.atoms.delays, now.atoms.shares, now.atoms.ramps
        value, slope, bend = values
        old = len(delays)
        slopes = -(value.conj() * slope).real.sum(axis=0)
        curvatures = np.abs((slope.conj() * slope + value.conj() * bend).real.sum(axis=0)) / shares
        slides = ramps * (self.dictionary @ slope - self.turn[:, None] * (self.dictionary @ value))
        if len(fresh):
            fresh_ramps = operators.phase_ramps(self.problem.subcarriers, fresh)
            value = np.hstack([value, self.polynomial(now, fresh_ramps)[0]])
            ramps = np.hstack([ramps, fresh_ramps])
            delays, shares = np.append(delays, fresh), np.append(shares, np.zeros(len(fresh)))

        def attempt(step: np.ndarray, error_shares: np.ndarray) -> Iterate[_Atoms]:
            after, moved, reach = shares + step[: len(shares)], delays.copy(), REACH * self.cell
            shifts = step[len(shares) :] / np.maximum(after, shares)[:old]
            moved[:old] += np.minimum(np.maximum(shifts, -reach), reach)
            return self.iterate(moved, after, error_shares)

        moves = np.hstack([ramps * (self.dictionary @ value), slides])
        heights = np.linalg.norm(value, axis=0)
        return descend(now, shares, heights, moves, attempt, slopes, curvatures)

    def fresh(
        self, now: Iterate[_Atoms], delays: np.ndarray, peaks: np.ndarray, unrest: float
    ) -> np.ndarray:
        """Pick the peaks that moving the atoms will not bring down."""
        distances = np.abs(operators.delay_difference(delays[:, None], now.atoms.delays))
        apart = distances.min(axis=1, initial=1) > min(REACH, 10 * np.sqrt(unrest)) * self.cell
        high = peaks > (1 + unrest) * self.problem.radar_weight
        return delays[apart & high][: max(FEW, len(now.atoms.delays))]

    def solution(
        self, now: Iterate[_Atoms], value: np.ndarray, peak: float, tol: float, steps: int
    ) -> Solution:
        problem, atoms, errors = self.problem, now.atoms, now.ridge.errors
        coefficients = (value * atoms.shares).T / problem.radar_weight
        lifted = (atoms.ramps @ coefficients).T
        norm = np.linalg.norm(coefficients, axis=1).sum()
        objective = problem.objective(problem.residual(lifted, errors), norm, errors)
        gap, point = dual.certify(problem, objective, now.ridge.dual, peak)
        return Solution(
            lifted, errors, atoms.delays, coefficients, objective, gap, point, gap <= tol, steps
        )


def solve(
    problem: Problem, tol: float, *, max_iter: int = 1000, start: Solution | None = None
) -> Solution:
    """Solve equation (23) exactly, in time near-linear in N while the atoms are few.

    Args:
        problem: The data and the weights.
        tol: The relative duality gap to stop at.
        max_iter: The most Newton steps to take.
        start: A solution of a similar problem, whose atoms and errors to begin from.
    """
    max_iter = checks.count("max_iter", max_iter, least=0)
    slider = _Slider(problem)
    if start is None:
        now = slider.iterate(np.zeros(0), np.zeros(0), starting_shares(problem, None))
    else:
        problem.check_start(start)
        shares = problem.radar_weight * np.linalg.norm(start.coefficients, axis=1)
        now = slider.iterate(start.delays, shares, starting_shares(problem, start))

    steps, next_search = 0, 0
    while True:
        values = slider.polynomial(now, now.atoms.ramps)
        unrest = np.abs(np.linalg.norm(values[0], axis=0) - 1).max(initial=0)
        # A strong atom a little off its delay has high peaks beside it, which a move removes. The
        # search waits for that, but not for ever: a tilt can also come from a missing atom.
        tilt = np.abs((values[0].conj() * values[1]).real.sum(axis=0)).max(initial=0) * slider.cell
        ready = unrest <= ROUGH and steps >= next_search + (PATIENCE if tilt > TILT else 0)
        fresh = np.zeros(0)
        if steps >= max_iter or ready or unrest <= tol:
            power, level = dual.samples(problem, now.ridge.dual), problem.radar_weight
            if steps >= max_iter or now.within_reach(np.sqrt(power.max()) / level, max(tol, NEAR)):
                delays, peaks = dual.exact_peaks(power, level, PROMINENCE)
                solution = slider.solution(now, values[0], peaks[0], tol, steps)
                if solution.converged or steps >= max_iter:
                    return solution
            else:
                delays, peaks = dual.rough_peaks(power, level, PROMINENCE)
            fresh = slider.fresh(now, delays, peaks, unrest)
            next_search = steps + (1 if len(fresh) else PATIENCE)
        if (after := slider.step(now, values, fresh)) is None:
            max_iter = steps  # rounding error is all that is left: certify this point and stop
        else:
            now, steps = after, steps + 1
