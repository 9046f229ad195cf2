"""Read delays out of a solution of (23): from X by equation (25), or from the dual by Lemma 1."""

from collections.abc import Iterable

import numpy as np
from numpy.typing import ArrayLike

from coexist.model import operators
from coexist.solvers.dual import peaks
from coexist.solvers.problem import Problem
from coexist.support import checks

METHODS = ("music", "prony")
# The cost of a row is cubic in its number of windows. This many still resolve 96 delays.
MOST_WINDOWS = 128
# In 99% of rows of white noise, from 9 to 257 long, the largest singular value is below this many
# times the one three quarters down the list.
NOISE_SPREAD = 15.0
# Algorithm 1's default delta, in units of 1 / span: half a cell of the paper's grid.
JOIN_RADIUS = 1 / 8


def atoms_from_lifted(
    lifted: ArrayLike,
    subcarriers: ArrayLike | None = None,
    method: str = "music",
    *,
    floor: float = 1e-3,
    smallest: float = 0.0,
    radius: float | None = None,
) -> tuple[np.ndarray, np.ndarray]:
    """Split X into atoms: equation (25) on each row, then Algorithm 1.

    The paper keeps the amplitudes of (25). We fit them again at the joined delays, which restores
    the entries that were too weak to be seen in their own row.

    Args:
        lifted: X, (K, N), exact or approximate.
        subcarriers: N distinct integers, in any order. Gaps lower the number of delays that can be
            found, from N / 2 to about the length of the longest unbroken runs.
        method: "music" or "prony".
        floor: Components weaker than this fraction of the strongest count as error in X.
        smallest: So do those whose amplitude is below this, in the units of X.
        radius: Algorithm 1's delta, as a fraction of the block. By default 1 / (8 span).

    Returns:
        The delays, ascending, (J,), and c_j h_j for each, (J, K).

    >>> k = np.arange(-8, 9)
    >>> lifted = operators.lift(k, np.array([0.2, 0.7]), np.array([[1, 0], [2, 3j]]))
    >>> delays, coefficients = atoms_from_lifted(lifted, k)
    >>> delays.round(6), np.abs(coefficients).round(6).tolist()
    (array([0.2, 0.7]), [[1.0, 0.0], [2.0, 3.0]])
    """
    lifted = checks.numbers("lifted", lifted)
    if lifted.ndim != 2 or lifted.size == 0:
        raise ValueError(f"lifted must have shape (K, N), got {lifted.shape}")
    subcarriers = checks.subcarriers(subcarriers, "lifted", lifted.shape[1])
    floor = checks.positive("floor", floor)
    smallest = checks.positive("smallest", smallest, or_zero=True)
    if radius is None:
        radius = JOIN_RADIUS / (np.ptp(subcarriers) + 1)
    level = max(smallest, floor * np.linalg.norm(lifted, axis=1).max() / np.sqrt(len(subcarriers)))
    rows = [components(row, subcarriers, method, smallest=level) for row in lifted]
    delays, _ = associate(rows, radius)
    return delays, _amplitudes(lifted.T, subcarriers, delays)


def components(
    row: ArrayLike,
    subcarriers: ArrayLike | None = None,
    method: str = "music",
    *,
    smallest: float,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays, ascending, and the amplitudes in one row of X: equation (25).

    The number of them is the rank of the matrix of the row's windows, counting only singular values
    that stand clear of the noise and that an amplitude of at least `smallest` would make.
    """
    row = checks.spectrum("row", row)
    subcarriers = checks.subcarriers(subcarriers, "row", len(row))
    method = checks.choice("method", method, METHODS)
    smallest = checks.positive("smallest", smallest, or_zero=True)
    nothing = np.zeros(0), np.zeros(0, complex)
    if not row.any():
        return nothing

    order = np.argsort(subcarriers)
    row, subcarriers = row[order], subcarriers[order]
    # On every second subcarrier alone, say, delays half a block apart are the same.
    stride = max(1, np.gcd.reduce(np.diff(subcarriers)))
    room = _room(subcarriers, stride)
    windows = _windows(row, room, _best_length(room), MOST_WINDOWS)
    basis, values, _ = np.linalg.svd(windows, full_matrices=False)
    noise = NOISE_SPREAD * values[3 * len(values) // 4]
    rank = int(np.count_nonzero(values > max(noise, smallest * np.sqrt(windows.size))))
    if rank == 0:
        return nothing
    found = _music(basis[:, :rank]) if method == "music" else _prony(_windows(row, room, rank + 1))
    delays = np.sort(found) / stride
    return delays, _amplitudes(row, subcarriers, delays)


def associate(
    rows: Iterable[tuple[np.ndarray, np.ndarray]], radius: float
) -> tuple[np.ndarray, np.ndarray]:
    """Join the (delays, amplitudes) of each row into radars: Algorithm 1, on the circle.

    A component joins the nearest radar within `radius` (delta) that has none from its row yet.
    Returns the delays, ascending, (J,), and c_j h_j for each, (J, K).

    >>> rows = [(np.array([0.99]), np.array([1.0])), (np.array([0.03]), np.array([3.0]))]
    >>> delays, coefficients = associate(rows, radius=0.05)
    >>> delays.round(6), coefficients.real
    (array([0.02]), array([[1., 3.]]))
    """
    radius = checks.positive("radius", radius, or_zero=True)
    rows = list(rows)
    delays, coefficients = np.zeros(0), np.zeros((0, len(rows)), complex)
    for k, row in enumerate(rows):
        for delay, amplitude in zip(*row, strict=True):
            if amplitude == 0:
                continue
            offsets = operators.delay_difference(delay, delays)
            distances = np.where(coefficients[:, k] == 0, np.abs(offsets), np.inf)
            if np.any(distances <= radius):
                m = distances.argmin()
                coefficients[m, k] = amplitude
                delays[m] += offsets[m] * abs(amplitude) / np.abs(coefficients[m]).sum()
            else:
                delays = np.append(delays, delay)
                coefficients = np.vstack([coefficients, amplitude * np.eye(1, len(rows), k)])
    delays = operators.wrap(delays)
    order = np.argsort(delays)
    return delays[order], coefficients[order]


def delays_from_dual(problem: Problem, dual: ArrayLike, slack: float = 1e-4) -> np.ndarray:
    """Return the delays, ascending, at which the dual polynomial reaches lambda: equation (27).

    A peak counts if it is within the fraction `slack` of lambda; raise it for a rough `dual`.
    """
    level = _level(problem.radar_weight, slack)
    return np.sort(_peaks_above(problem, _checked_dual(problem, dual), level))


def wrong_symbols_from_dual(problem: Problem, dual: ArrayLike, slack: float = 1e-4) -> np.ndarray:
    """Return the indices at which the modulus of Phi^H nu reaches gamma: equation (28).

    These hold the support of v: the decisions that the solution doubts.
    """
    heights = np.abs(operators.channel_adjoint(problem.channel, _checked_dual(problem, dual)))
    return np.flatnonzero(heights >= _level(problem.error_weight, slack))


def _level(weight: float, slack: float) -> float:
    if not 0 < checks.scalar("slack", slack) < 1:
        raise ValueError(f"slack must be between 0 and 1, got {slack:g}")
    return weight * (1 - slack)


def _checked_dual(problem: Problem, dual: ArrayLike) -> np.ndarray:
    dual = checks.vector("dual", dual)
    if len(dual) != len(problem.observed):
        raise ValueError(
            f"dual has {len(dual)} entries but problem has {len(problem.observed)} subcarriers"
        )
    return dual


def _peaks_above(problem: Problem, dual: np.ndarray, level: float) -> np.ndarray:
    """Return the delays of the dual polynomial's peaks that reach `level`, highest first."""
    delays, heights = peaks(problem, dual, level)
    return delays[heights >= level]


def _room(subcarriers: np.ndarray, stride: int) -> np.ndarray:
    """Return the length of the unbroken run that starts at each of the sorted subcarriers."""
    index = np.arange(len(subcarriers))
    last = np.append(np.flatnonzero(np.diff(subcarriers) != stride), index[-1])
    return last[np.searchsorted(last, index)] - index + 1


def _best_length(room: np.ndarray) -> int:
    """Return the window length that makes the matrix of windows nearest to square."""
    if room.max() < 2:
        raise ValueError("subcarriers must include two neighbours, or X cannot be cut into windows")
    lengths = np.arange(2, room.max() + 1)
    windows = 2 * (len(room) - np.searchsorted(np.sort(room), lengths))
    return int(lengths[np.minimum(lengths, windows).argmax()])


def _windows(row: np.ndarray, room: np.ndarray, length: int, most: int | None = None) -> np.ndarray:
    """Return the row's unbroken stretches of a given length as columns.

    Reversed and conjugated, a stretch is a sum of the same exponentials, so each is used twice.
    """
    starts = np.flatnonzero(room >= length)
    if most is not None and 2 * len(starts) > most:
        # Evenly spaced starts would confuse delays that differ by a multiple of 1 / spacing.
        starts = np.random.default_rng(0).choice(starts, most // 2, replace=False)
    forward = row[starts + np.arange(length)[:, None]]
    return np.hstack([forward, forward[::-1].conj()])


def _music(basis: np.ndarray) -> np.ndarray:
    """Return the delays whose phase ramps lie nearest to the span of `basis`, one a column."""
    length, rank = basis.shape
    ones = np.ones(length)
    # The length of a ramp's projection is the norm of a dual polynomial, with `basis` for D-bar.
    projection = Problem(ones, ones, basis.conj(), 1.0, 1.0, np.arange(length))
    return _peaks_above(projection, ones, np.sqrt(length / 2))[:rank]


def _prony(windows: np.ndarray) -> np.ndarray:
    """Return the delays at the roots of the filter that comes nearest to annulling every window."""
    taps = np.linalg.svd(windows, full_matrices=False)[0][:, -1].conj()
    return operators.wrap(-np.angle(np.roots(taps[::-1])) / (2 * np.pi))


def _amplitudes(values: np.ndarray, subcarriers: np.ndarray, delays: np.ndarray) -> np.ndarray:
    return np.linalg.lstsq(operators.phase_ramps(subcarriers, delays), values)[0]
