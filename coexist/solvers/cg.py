"""The paper's fast method, Algorithm 2: conjugate gradients on a low-rank factor of Z."""

import warnings
from dataclasses import replace

import numpy as np
from scipy import fft

from coexist.model import operators
from coexist.solvers.dual import peaks
from coexist.solvers.problem import ConvergenceWarning, Problem, Solution
from coexist.solvers.standard import StandardForm
from coexist.solvers.surrogate import Point, Surrogate, smooth_l1
from coexist.support import checks

#: J-bar, mu, varrho and epsilon, as Section V-A prints them.
RANK, SMOOTHING, PENALTY, GRADIENT_NORM = 10, 0.01, 5.0, 0.01
# The textbook values for Armijo's rule: the share of the promised decrease that a step must
# deliver, and how often it is halved before only rounding error is left.
ARMIJO, HALVINGS = 1e-4, 40
# The paper gives no start. V = 0 is a saddle point, so we take small entries from a fixed seed.
START_SIZE = 0.1
# Where V has columns to spare, the dual polynomial of the residual comes to rest near
# lambda. Above this multiple of lambda an atom is missing.
RANK_SLACK = 1.05
# A column is spare if it holds less than this share of that atom. Those in use held 0.008 or more.
SPARE = 3e-3
# X has about this relative error at best, so weaker atoms are not reported.
ATOM_FLOOR = 3e-3
# For `refine`: the gradient must also be this small beside the pull of lambda on V, and the
# settings are tightened by this factor until the estimated relative error of X is below the last.
# On random problems whose atoms plus K fit in the rank, they kept X within 3% of the optimum.
BALANCE, TIGHTEN, ACCURACY = 3e-3, 4.0, 0.022


class RankWarning(ConvergenceWarning):
    """The optimum needs more columns of V than the rank bound allows, so "cg" fell short."""


class Descent:
    """Algorithm 2, a step at a time. `solve` describes the arguments.

    Attributes:
        steps: The steps taken so far.
        gradient_norm: The norm of the gradient in V and v together.
    """

    def __init__(
        self,
        problem: Problem,
        *,
        start: Solution | None = None,
        rank: int = RANK,
        smoothing: float = SMOOTHING,
        penalty: float = PENALTY,
        rescale: bool = True,
    ) -> None:
        widest = max(2 * problem.span, checks.count("rank", rank))
        rank = checks.count("rank", rank, most=checks.MAX_ENTRIES // widest)
        smoothing = checks.positive("smoothing", smoothing)
        penalty = checks.positive("penalty", penalty)
        self.form = StandardForm(problem, rescale)
        self.surrogate = Surrogate(self.form.problem, rank, smoothing, penalty)

        left, right, errors = self.form.factor(start)
        unknowns = rank * (left.shape[1] + right.shape[1]) + len(errors)
        vector = START_SIZE * np.random.default_rng(0).uniform(-1, 1, 2 * unknowns).view(complex)
        parts = self.surrogate.split(vector)
        for part, known in zip(parts, (left[:rank], right[:rank], errors), strict=True):
            part[: len(known)] = known
        self.steps = 0
        self._arrive(self.surrogate.point(vector))
        self._direction = -self._gradient

    def tighten(self, factor: float) -> None:
        """Bring (35) nearer to (23), by a larger varrho and a smaller mu, and restart from here."""
        self.surrogate.penalty *= factor
        self.surrogate.smoothing /= factor
        self._arrive(self.point)
        self._direction = -self._gradient

    def _arrive(self, point: Point) -> None:
        self.point, self.terms = point, self.surrogate.terms(point)
        self._gradient = self.surrogate.gradient(point, self.terms)
        self.gradient_norm = float(np.sqrt(np.vdot(self._gradient, self._gradient).real))

    def step(self) -> None:
        """Move by equations (37) and (38), then choose the next direction by (39) to (41)."""
        before = self._gradient
        slope = float(np.vdot(before, self._direction).real)
        if slope >= 0:  # an inexact line search can leave (39) pointing uphill
            self._direction, slope = -before, -(self.gradient_norm**2)
        direction = self.surrogate.point(self._direction)
        length = self._armijo(direction, slope) if slope < 0 else 0.0
        for part, move in zip(self.point, direction, strict=True):
            part += length * move
        self._arrive(self.point)
        change = self._gradient - before
        curvature = np.vdot(change, self._direction).real
        self._direction *= np.vdot(change, self._gradient).real / curvature if curvature > 0 else 0
        self._direction -= self._gradient
        self.steps += 1

    def _armijo(self, direction: Point, slope: float) -> float:
        """Halve a trial step until it lowers (36) enough. Each trial costs O(M)."""
        surrogate, terms = self.surrogate, self.terms
        errors, move = surrogate.split(self.point.vector)[2], surrogate.split(direction.vector)[2]
        square, cube, fourth = surrogate.along(self.point, terms, direction)
        weighted = surrogate.error_slopes(terms) * move
        linear = slope - float(np.vdot(errors, weighted).real)
        # Conjugate directions need nearly exact steps, so the first trial minimises the polynomial
        # plus the parabola that lies above psi_mu and touches it here.
        bowl = float(np.vdot(move, weighted).real) / 2
        length = _first_minimum(slope, square + bowl, cube, fourth)
        gamma, mu = surrogate.problem.error_weight, surrogate.smoothing
        now = smooth_l1(terms.moduli, mu)
        for _ in range(HALVINGS):
            change = length * (linear + length * (square + length * (cube + length * fourth)))
            change += gamma * (smooth_l1(np.abs(errors + length * move), mu) - now)
            if change <= ARMIJO * length * slope:
                return length
            length /= 2
        return 0.0

    def estimate(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the present X and v, in the units of the problem as given."""
        left, right, errors = self.surrogate.split(self.point.vector)
        return self.form.restore(right.T @ left, errors)


def _first_minimum(slope: float, square: float, cube: float, fourth: float) -> float:
    """Return a t > 0 at which slope t + square t^2 + cube t^3 + fourth t^4 has a minimum."""
    low, high = 0.0, np.inf
    t = -slope / (2 * square) if square > 0 else 1.0
    for _ in range(100):  # Newton's method, kept inside a bracket
        first = slope + t * (2 * square + t * (3 * cube + t * 4 * fourth))
        second = 2 * square + t * (6 * cube + t * 12 * fourth)
        if abs(first) <= -1e-6 * slope:
            break
        low, high = (t, high) if first < 0 else (low, t)
        t = t - first / second if second > 0 else low
        if not low < t < high:
            t = 2 * low if high == np.inf else (low + high) / 2
    return t


def solve(
    problem: Problem,
    tol: float,
    *,
    max_iter: int = 10_000,
    start: Solution | None = None,
    rank: int = RANK,
    smoothing: float = SMOOTHING,
    penalty: float = PENALTY,
    gradient_norm: float = GRADIENT_NORM,
    rescale: bool = True,
    refine: bool = True,
) -> Solution:
    """Minimise equation (35), the smoothed and rank-limited stand-in for (23).

    Its minimum is not quite that of (23), so it stops on the gradient, as in the paper, and not on
    the gap. `converged` says that the gradient fell below `gradient_norm` and the rank bound did
    not bind, or else that the gap is below `tol`. `objective` and `gap` are those of (23).

    Args:
        problem: The data and the weights.
        tol: A relative duality gap that also counts as converged.
        max_iter: The most steps.
        start: An earlier solution, whose strongest atoms become the first columns of V.
        rank: J-bar, the columns of V. Each atom takes one, and the penalty up to K more.
        smoothing: mu, of equation (34).
        penalty: varrho, of equation (33).
        gradient_norm: epsilon. At 0, exactly `max_iter` steps are taken.
        rescale: mu, varrho and epsilon have units. By default they are read in those of
            `StandardForm`, the paper's at SNR 15 dB, so that the result does not depend on the
            problem's. If False, they are read in the problem's own.
        refine: The paper's settings leave an error in X that does not shrink with X, so a radar
            near the noise is off by 10% or more. By default the run then goes on with tighter
            ones. If False, it stops where the paper's does.

    Returns:
        A solution whose `details` hold the last "gradient_norm" and "penalty", and "rank_binds",
        which is 1 or 0.

    Warns:
        RankWarning: If it came to rest where only more columns could lower the objective.
    """
    max_iter = checks.count("max_iter", max_iter)
    gradient_norm = checks.positive("gradient_norm", gradient_norm, or_zero=True)
    run = Descent(
        problem, start=start, rank=rank, smoothing=smoothing, penalty=penalty, rescale=rescale
    )
    form = run.form
    if gradient_norm and (zero := form.zero(tol)).converged:
        return replace(zero, details={"gradient_norm": 0.0, "rank_binds": 0.0, "penalty": penalty})
    while True:
        while not (at_rest := _at_rest(run, gradient_norm, refine)) and run.steps < max_iter:
            run.step()
        height = peaks(form.problem, run.terms.residual)[1][0] / form.problem.radar_weight
        # An atom that is absent or still growing lacks as much as its peak is too high.
        missing = max(height - 1, 0) * form.shrinkage
        binds = at_rest and height > RANK_SLACK and not _spare_column(run, missing)
        if not (at_rest and refine) or _vanished(run):
            break
        bias, missing = _bias(run), 0.0 if binds else missing
        # A weak X grows so slowly that the bound can seem to bind, so it gets two more rounds.
        settled = binds and run.surrogate.penalty > TIGHTEN * penalty
        if settled or np.hypot(bias, missing) < ACCURACY * _size(run):
            break
        gradient_norm = min(gradient_norm, run.gradient_norm) / TIGHTEN
        if bias > missing:
            run.tighten(TIGHTEN)

    left, right, errors = run.surrogate.split(run.point.vector)
    lifted = right.T @ left * (not _vanished(run))
    atoms = form.atoms(lifted, errors, ATOM_FLOOR, at_rest and not binds)
    solution = form.certified(lifted, errors, _norm_bound(run, lifted, atoms), tol)
    if binds:
        warnings.warn(
            f"the rank bound of {rank} binds, so atoms are missing; raise rank to the number of "
            "atoms plus K, or use solver 'frank-wolfe'",
            RankWarning,
            stacklevel=3,
        )
    return replace(
        form.with_atoms(solution, atoms),
        converged=solution.converged or (at_rest and not binds),
        iterations=run.steps,
        details={
            "gradient_norm": run.gradient_norm,
            "rank_binds": float(binds),
            "penalty": run.surrogate.penalty,
        },
    )


def _size(run: Descent) -> float:
    """Return the Frobenius norm of X."""
    left, right, _ = run.surrogate.split(run.point.vector)
    return float(np.linalg.norm(right.T @ left))


def _vanished(run: Descent) -> bool:
    return _size(run) < ATOM_FLOOR * run.form.shrinkage


def _at_rest(run: Descent, gradient_norm: float, refine: bool) -> bool:
    """Apply the paper's stopping rule. A small V passes it too early: its gradient is small too."""
    if run.gradient_norm >= gradient_norm:
        return False
    right = run.surrogate.split(run.point.vector)[1]
    pull = run.form.problem.radar_weight * np.linalg.norm(right)
    return not refine or run.gradient_norm < BALANCE * pull or _vanished(run)


def _spare_column(run: Descent, missing: float) -> bool:
    """Say whether V has room for a missing atom of that norm, and has only not grown it yet."""
    weakest = np.linalg.eigvalsh(run.terms.gram)[0] / np.sqrt(run.surrogate.size)
    return bool(weakest < SPARE * missing and missing < ACCURACY * _size(run))


def _bias(run: Descent) -> float:
    """Estimate how far the penalty and the smoothing move X, with factors found by measurement."""
    surrogate = run.surrogate
    from_penalty = np.sqrt(max(surrogate.off_toeplitz(run.terms), 0)) / 2
    # Smoothing lets v take mu / gamma of the residual, so each atom shrinks by that much more.
    from_smoothing = 2 * surrogate.smoothing / run.form.problem.error_weight * run.form.shrinkage
    return float(np.hypot(from_penalty, from_smoothing))


def _norm_bound(run: Descent, lifted: np.ndarray, atoms: tuple[np.ndarray, np.ndarray]) -> float:
    """Return the smaller of two upper bounds on the atomic norm of X."""
    left, right, _ = run.surrogate.split(run.point.vector)
    # Any way to build X from atoms is one: those found, and the rest of X on the DFT's own grid.
    rest = lifted - operators.lift(run.form.problem.subcarriers, *atoms)
    built = np.linalg.norm(atoms[1], axis=1).sum() + np.linalg.norm(fft.ifft(rest), axis=0).sum()
    # So is (22) at T and any Toeplitz matrix above U: its projection, shifted by their distance.
    rounding = 1e-13 * np.linalg.norm(run.terms.gram) ** 2
    shift = np.sqrt(max(run.surrogate.off_toeplitz(run.terms), 0) + rounding)
    diagonal = np.linalg.norm(left) ** 2 / run.surrogate.size + shift
    return float(min(built, np.sqrt(diagonal) * np.linalg.norm(right)))
