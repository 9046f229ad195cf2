"""The linear algebra of one step of `coexist.solvers.newton`, with no share going below 0."""

import numpy as np
from scipy.linalg import lapack

# A step is planned again at most this often as shares meet, or leave, their bound at 0.
BOUND_ROUNDS = 4


class Hessian:
    """The matrix ``[[core, cross^T], [cross, diag(diagonal) - low_rank low_rank^T]]``.

    The second block is that of a diagonal Phi's symbols. It is formed, and joins `core`, only if it
    has no more rows than `low_rank` has columns. So with few atoms a step costs time in proportion
    to the number of wrong symbols.
    """

    def __init__(
        self, core: np.ndarray, cross: np.ndarray, diagonal: np.ndarray, low_rank: np.ndarray
    ) -> None:
        self.core, self.diagonal, self._border = core, diagonal, None
        if len(diagonal) > low_rank.shape[1]:
            self._border = np.concatenate([cross, -low_rank], axis=1)
        elif len(diagonal):
            count = len(core)
            self.core = whole = np.empty((count + len(diagonal),) * 2)
            whole[:count, :count] = core
            whole[count:, :count], whole[:count, count:] = cross, cross.T
            whole[count:, count:] = np.diag(diagonal) - low_rank @ low_rank.T

    def bounded_step(self, descent: np.ndarray, lowest: np.ndarray, damping: float) -> np.ndarray:
        """Solve ``(H + damping diag(H)) step = descent``, as far as ``step >= lowest`` allows.

        The step is 0 if rounding error has left the matrix indefinite.
        """
        core = self.core.copy()
        core.flat[:: len(core) + 1] *= 1 + damping
        diagonal = self.diagonal * (1 + damping) + 1e-300
        free = np.ones(len(descent), bool)
        for _ in range(BOUND_ROUNDS):
            step = np.where(free, 0.0, lowest)
            try:
                if self._border is None:
                    slack = _fill(step, free, core, descent)
                else:
                    slack = _fill_bordered(step, free, core, self._border, diagonal, descent)
            except np.linalg.LinAlgError:
                return np.zeros(len(descent))
            wanted = np.where(free, step >= lowest, slack > 0)
            if (wanted == free).all():
                break
            free = wanted
        return np.maximum(step, lowest)


def _fill(step: np.ndarray, free: np.ndarray, matrix: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Fill the `free` entries of `step`, 0 so far, so that those rows of a positive definite system
    hold. Return what each row then lacks."""
    rows, failed = free.nonzero()[0], 0
    if len(rows):
        part = matrix if len(rows) == len(free) else matrix.take(rows, 0).take(rows, 1)
        _, step[rows], failed = lapack.dposv(part.T, (right - matrix @ step)[rows], lower=1)
    if failed:
        raise np.linalg.LinAlgError
    return right - matrix @ step


def _fill_bordered(
    step: np.ndarray,
    free: np.ndarray,
    core: np.ndarray,
    border: np.ndarray,
    diagonal: np.ndarray,
    descent: np.ndarray,
) -> np.ndarray:
    """Do what `_fill` does, for a `Hessian` whose `border` is ``[cross, -low_rank]``.

    With ``low_rank^T step`` as extra unknowns the symbols' block is diagonal, and is eliminated.
    """
    count, size = len(core), border.shape[1]
    gains = free[count:] / diagonal
    weighted = border * np.sqrt(gains)[:, None]
    matrix = np.eye(size)
    matrix[:count, :count] = core
    matrix -= weighted.T @ weighted
    right = -(gains * descent[count:] + step[count:]) @ border
    right[:count] += descent[:count]
    head, head_free = np.zeros(size), np.ones(size, bool)
    head[:count], head_free[:count] = step[:count], free[:count]
    slack = _fill(head, head_free, matrix, right)
    pull = descent[count:] - border @ head
    step[:count] = head[:count]
    step[count:] += gains * pull
    return np.concatenate([slack[:count], pull - diagonal * step[count:]])
