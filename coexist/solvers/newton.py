"""Newton's method on variances: the inner solver that the exact solvers share.

A penalty p = weight * norm(c) is the minimum over s >= 0 of p^2 / (2 s) + s / 2.
Give each atom and each symbol error such a share s of the penalty. For fixed shares the problem is
a ridge regression, whose minimum is::

    cost = z^H R^-1 z / 2 + sum(s) / 2,    R = I + sum(s A A^H / weight^2),

where A is the atom's columns, or the symbol's column of Phi. The cost is smooth and convex in the
shares, a share of 0 drops its term, and the residual nu = R^-1 z is the dual variable. A share's
slope is ``(1 - height**2) / 2``, where ``height = norm(A^H nu) / weight``.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar

import numpy as np
from scipy.linalg import blas, lapack

from coexist.model import operators
from coexist.solvers.hessian import Hessian
from coexist.solvers.problem import Problem, Solution

# Levenberg-Marquardt damping, relative to the Hessian's diagonal: the least, the first that is
# tried after a failed step, and the one at which only rounding error can be left to blame.
LEAST_DAMPING, FIRST_DAMPING, MOST_DAMPING = 1e-11, 1e-3, 1e6
# Woodbury's identity is the quicker way while the columns are fewer than this part of the rows.
TALL = 0.9


def _pairs(matrix: np.ndarray) -> np.ndarray:
    """Return a real matrix P for which P P^T is Re(M M^H)."""
    return np.ascontiguousarray(matrix).view(float)


def starting_shares(problem: Problem, start: Solution | None) -> np.ndarray:
    """Return the symbols' shares to begin from: the best for the radars of `start`, or for none.

    That takes a diagonal Phi, for which v is a soft threshold. Otherwise they are `start`'s own.
    """
    channel, weight = problem.channel, problem.error_weight
    if channel.ndim == 2:
        return np.zeros(channel.shape[1]) if start is None else weight * np.abs(start.errors)
    left = problem.observed
    if start is not None:
        left = left - operators.measure(problem.dictionary, start.lifted)
    gains = np.abs(channel)
    excess = gains * np.abs(left) - weight
    return np.divide(weight * excess, gains**2, out=np.zeros(len(gains)), where=excess > 0)


class Ridge:
    """The ridge regression at fixed shares.

    Args:
        problem: The data and the weights.
        columns: Each atom's columns times the square root of its share, over lambda, (N, P).
        error_shares: Each symbol's share, (M,).
        tall: Factor the P x P matrix even where R, N x N, is cheaper. Safe for huge columns.

    Attributes:
        dual: The residual nu.
        correlations: Phi^H nu / gamma, whose moduli are the symbols' heights.
        cost: The cost, without the atoms' shares.
    """

    def __init__(
        self, problem: Problem, columns: np.ndarray, error_shares: np.ndarray, tall: bool = False
    ) -> None:
        self.problem, self.error_shares = problem, error_shares
        self._channel = channel = problem.channel / problem.error_weight
        size = len(channel)
        if channel.ndim == 1:
            diagonal = 1 + error_shares * np.abs(channel) ** 2
        else:
            diagonal, wrong = np.ones(size), error_shares > 0
            columns = np.hstack([columns, channel[:, wrong] * np.sqrt(error_shares[wrong])])
        if columns.shape[1] == 0:
            columns = np.zeros((size, 1), complex)
        self._tall = tall or columns.shape[1] < TALL * size
        if self._tall:  # Woodbury's identity: R^-1 = root (I - Q Q^H) root, with a thin Q
            self._root = root = 1 / np.sqrt(diagonal)
            scaled = np.multiply(columns, root[:, None], order="F")  # the order that BLAS reads
            inner = blas.zherk(1, scaled, trans=2, lower=1)
            inner.flat[:: len(inner) + 1] += 1
            factor, failed = lapack.zpotrf(inner, lower=1, overwrite_a=1)
            self._thin = thin = blas.ztrsm(1, factor, scaled, side=1, lower=1, trans_a=2)
            left = root * problem.observed
            self.dual = root * (left - thin @ (left.conj() @ thin).conj())
        else:
            outer = blas.zherk(1, columns, lower=1)
            outer.flat[:: size + 1] += diagonal
            self._factor, failed = lapack.zpotrf(outer, lower=1, overwrite_a=1)
            self.dual = lapack.zpotrs(self._factor, problem.observed, lower=1)[0]
        self.correlations = operators.channel_adjoint(channel, self.dual)
        fit = np.vdot(problem.observed, self.dual).real
        self.cost = np.inf if failed else (fit + error_shares.sum()) / 2

    @property
    def errors(self) -> np.ndarray:
        """The regression's v."""
        return self.error_shares * self.correlations / self.problem.error_weight

    def hessian(self, moves: np.ndarray, symbols: np.ndarray) -> Hessian:
        """Return Re(S^H R^-1 S). A column of S is dR nu for one unknown: first `moves`, for those
        of the atoms, and then one for the share of each of `symbols`."""
        if self._channel.ndim == 2:
            moves = np.hstack([moves, self._channel[:, symbols] * self.correlations[symbols]])
            spikes, symbols = np.zeros(0), symbols[:0]
        else:  # a symbol's column of S has one entry
            spikes = self._channel[symbols] * self.correlations[symbols]
        if not self._tall:
            count = moves.shape[1]
            moves = np.hstack([moves, np.zeros((len(moves), len(symbols)))])
            moves[symbols, count + np.arange(len(symbols))] = spikes
            pairs = _pairs(blas.ztrsm(1, self._factor, moves, lower=1).T)
            return Hessian(
                pairs @ pairs.T, np.zeros((0, len(pairs))), np.zeros(0), np.zeros((0, 0))
            )
        left = np.multiply(moves, self._root[:, None], order="F")
        solved = left - self._thin @ blas.zgemm(1, self._thin, left, trans_a=2)
        spikes = (spikes.conj() * self._root[symbols])[:, None]
        return Hessian(
            (left.conj().T @ solved).real,
            (spikes * solved[symbols]).real,
            np.abs(spikes[:, 0]) ** 2,
            _pairs(spikes * self._thin[symbols]),
        )


Atoms = TypeVar("Atoms")


@dataclass
class Iterate(Generic[Atoms]):
    """A solver's own record of its atoms, the regression on them, and the damping to try next."""

    atoms: Atoms
    ridge: Ridge
    cost: float
    damping: float = LEAST_DAMPING

    def within_reach(self, height: float, tol: float) -> bool:
        """Say whether the gap is worth computing, given the highest of all atoms' heights.

        Shrinking nu until every height is 1 loses about that part of the penalty from the bound.
        """
        height = max(height, np.abs(self.ridge.correlations).max(), 1)
        penalty = self.cost - np.vdot(self.ridge.dual, self.ridge.dual).real / 2
        return bool((1 - 1 / height) * penalty <= 2 * tol * self.cost)


def descend(
    now: Iterate[Atoms],
    shares: np.ndarray,
    heights: np.ndarray,
    moves: np.ndarray,
    attempt: Callable[[np.ndarray, np.ndarray], Iterate[Atoms]],
    slopes: np.ndarray | None = None,
    curvatures: np.ndarray | None = None,
) -> Iterate[Atoms] | None:
    """Take one damped Newton step in all unknowns; return None if no step lowers the cost.

    Args:
        now: Where the step starts.
        shares: The atoms' shares, (J,).
        heights: The atoms' heights, (J,).
        moves: dR nu for each share, and then for each unbounded unknown, (N, J + U).
        attempt: Builds an iterate from a step in the J + U unknowns and the symbols' new shares.
        slopes: The cost's slope in each unbounded unknown, (U,).
        curvatures: What each of these adds to the Hessian's diagonal beyond its move, (U,).
    """
    ridge, count = now.ridge, moves.shape[1]
    error_heights = np.abs(ridge.correlations)
    symbols = np.flatnonzero((ridge.error_shares > 0) | (error_heights > 1))
    hessian = ridge.hessian(moves, symbols)
    heights = np.concatenate([heights, np.ones(count - len(shares)), error_heights[symbols]])
    lowest = -np.concatenate(
        [shares, np.full(count - len(shares), np.inf), ridge.error_shares[symbols]]
    )
    # 1 / height is linear in a lone share, so Newton's step for 1 / height = 1 lands at once where
    # the step for the slope itself would creep. The two agree near the optimum.
    descent = heights**2 * (heights - 1)
    if slopes is not None and curvatures is not None:
        unbounded = np.arange(len(shares), count)
        descent[unbounded] = -slopes
        hessian.core[unbounded, unbounded] += curvatures
    rounding = 1e-14 * np.vdot(ridge.problem.observed, ridge.problem.observed).real
    damping = now.damping
    while damping < MOST_DAMPING:
        step = hessian.bounded_step(descent, lowest, damping)
        if step.any():
            error_shares = ridge.error_shares.copy()
            error_shares[symbols] += step[count:]
            after = attempt(step[:count], error_shares)
            if after.cost <= now.cost + rounding:
                after.damping = (
                    max(damping / 10, LEAST_DAMPING) if damping > 1e-4 else LEAST_DAMPING
                )
                return after
        damping = max(10 * damping, FIRST_DAMPING)
    return None
