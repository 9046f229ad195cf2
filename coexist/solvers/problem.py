"""The convex problem that each iteration of the paper's receivers solves, and its solution."""

from copy import copy
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import operators
from coexist.support import checks


class ConvergenceWarning(UserWarning):
    """A solver or receiver stopped short of its tolerance. Its result says so in `converged`."""


@dataclass(frozen=True, init=False, eq=False)
class Problem:
    """Split an observation into radars, wrong symbols and noise: equations (13) and (23).

    The objective is ``|z - Phi v - measure(X)|^2 / 2 + lambda |X| + gamma |v|_1``, where ``|X|`` is
    the atomic norm for `solve_atomic` and the l1 norm of the grid's coefficients for `solve_grid`.

    Args:
        observed: z, the received block less the current decisions, (N,).
        channel: Phi, as its diagonal (N,) or in full (N, M).
        dictionary: D-bar, (N, K).
        radar_weight: lambda, above 0.
        error_weight: gamma, above 0.
        subcarriers: N distinct integers. By default ``arange(N) - N // 2``.
    """

    observed: np.ndarray
    channel: np.ndarray
    dictionary: np.ndarray
    radar_weight: float
    error_weight: float
    subcarriers: np.ndarray

    def __init__(
        self,
        observed: ArrayLike,
        channel: ArrayLike,
        dictionary: ArrayLike,
        radar_weight: float,
        error_weight: float,
        subcarriers: ArrayLike | None = None,
    ) -> None:
        observed = checks.spectrum("observed", observed)
        size = len(observed)
        vars(self).update(
            observed=observed,
            channel=checks.channel(channel, "observed", size),
            dictionary=checks.dictionary(dictionary, "observed", size),
            radar_weight=checks.positive("radar_weight", radar_weight),
            error_weight=checks.positive("error_weight", error_weight),
            subcarriers=checks.subcarriers(subcarriers, "observed", size),
        )

    @cached_property
    def span(self) -> int:
        """The number of subcarriers from the lowest to the highest, gaps included."""
        return int(np.ptp(self.subcarriers)) + 1

    def observing(self, observed: np.ndarray) -> "Problem":
        """Return this problem with another z of the same shape, without checking the rest again."""
        other = copy(self)
        vars(other)["observed"] = observed
        return other

    def check_start(self, start: "Solution") -> None:
        """Refuse a warm start that comes from a problem of another shape."""
        wanted = self.dictionary.shape[::-1], self.channel.shape[-1:]
        if not isinstance(start, Solution) or (start.lifted.shape, start.errors.shape) != wanted:
            raise ValueError(f"start must be a Solution whose X and v have the shapes {wanted}")

    def residual(self, lifted: np.ndarray, errors: np.ndarray) -> np.ndarray:
        """Return what X and v leave unexplained. At the optimum it is the dual variable nu."""
        radars = operators.measure(self.dictionary, lifted)
        return self.observed - radars - operators.apply_channel(self.channel, errors)

    def objective(self, residual: np.ndarray, radar_norm: float, errors: np.ndarray) -> float:
        """Return the objective of a point whose X has a norm of at most `radar_norm`."""
        penalty = self.radar_weight * radar_norm + self.error_weight * np.abs(errors).sum()
        return float(np.vdot(residual, residual).real / 2 + penalty)


@dataclass(frozen=True, eq=False)
class Solution:
    """A point of a `Problem`, and a proof of how near to the optimum it is.

    Attributes:
        lifted: X, (K, N).
        errors: v, (M,).
        delays: The atoms' delays, ascending, (J,).
        coefficients: c_j h_j for each atom, (J, K).
        objective: The objective at this point; never below the optimum.
        gap: The relative duality gap: the optimum is at least ``objective * (1 - gap)``.
        dual: The feasible point nu of equation (26) that proves the gap, (N,).
        converged: Whether the solver met its tolerance.
        iterations: The steps that it took.
        details: What only one solver has to report; see that solver.
    """

    lifted: np.ndarray
    errors: np.ndarray
    delays: np.ndarray
    coefficients: np.ndarray
    objective: float
    gap: float
    dual: np.ndarray
    converged: bool
    iterations: int
    details: dict[str, float] = field(default_factory=dict)
