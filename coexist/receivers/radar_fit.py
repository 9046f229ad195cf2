"""The radars' side of the soft receiver: all delays and waveforms fitted together."""

import copy
import math
from typing import NamedTuple

import numpy as np

from coexist.model import operators
from coexist.model.block import Block
from coexist.paper.basis import distinct_columns, orthogonal_basis
from coexist.receivers._offsets import Shifter
from coexist.receivers.beliefs import Beliefs, energy, inverse_root

# A phase ramp is close to linear in its delay over this fraction of a resolution cell.
LINEAR_RANGE = 0.3
# Added to the normal equations, relative to their diagonal: above rounding, far below any noise.
JITTER = 1e-12
# A prior this far below a coefficient's usual size has switched it off, but lets it come back.
FAINTEST_PRIOR = 1e-3
# Two radars nearer than this many cells may be one radar split in half.
TWINS = 0.6


class Fit(NamedTuple):
    """One fit, in whitened units.

    Attributes:
        residual: What the radars leave unexplained, (N,).
        directions: The fit is the sum of the real projections on these rows. The first 2 J K come
            in pairs, q and i q. Then J belong to the delays, and J to the offsets if there are any.
        cost: The residual's energy plus the priors' penalty; near N when the model holds.
        gains: The energy that each radar explains and the others cannot, (J,).
        used: The complex degrees of freedom that the fit takes.
        stride: The mean square of the delays' step, in their standard deviations.
        bend: The energy of the error made by taking that step to be linear.
    """

    residual: np.ndarray
    directions: np.ndarray
    cost: float
    gains: np.ndarray
    used: float = 0.0
    stride: float = 0.0
    bend: float = 0.0


class Radars:
    """The radars found so far. Their coefficients have Gaussian priors, whose powers are learned.

    Attributes:
        columns: The dictionary's distinct columns at unit power, one a row, (K, N).
        basis: Orthogonal rows with the same span.
        slope: The derivative of a phase ramp's exponent with respect to its delay, (N,).
        delays: The delays, (J,).
        offsets: The carrier offsets in subcarriers, (J,). They stay 0 unless `max_offset` is given.
        grid: The offsets at which to look for a radar, at most half a resolution cell apart.
        sparse: Whether each coefficient learns its own power, so that unused columns fall away.
            Otherwise a radar's coefficients share one.
    """

    def __init__(self, block: Block, max_offset: float = 0.0) -> None:
        assert block.dictionary is not None
        columns, self._back = distinct_columns(block.dictionary)
        self.columns = np.ascontiguousarray(columns.T)
        self.basis = np.ascontiguousarray(orthogonal_basis(columns)[0].T)
        # Measured from the dictionary's centre frequency, a change of delay turns no mean phase.
        density = np.sum(np.abs(columns) ** 2, axis=1) / columns.size
        self._centre = density @ block.subcarriers
        offsets = block.subcarriers - self._centre
        self.slope = -2j * np.pi * offsets
        self._cell = 1 / max(np.sqrt(12 * density @ offsets**2), 1)
        self._shifter = Shifter(self.columns, block.subcarriers) if max_offset else None
        self._cells = np.array([self._cell, *([self._shifter.cell] if self._shifter else [])])
        steps = math.ceil(2 * max_offset / self._cells[-1])
        self.grid = np.linspace(-max_offset, max_offset, 2 * steps + 1)
        self.sparse = False
        self.clear()

    def __len__(self) -> int:
        return len(self.delays)

    def clear(self) -> None:
        """Remove every radar."""
        self._set(np.zeros(0), np.zeros(0), self.columns[:0], np.zeros((0, len(self.columns))))

    def shifted(self, offset: float) -> np.ndarray:
        """Return `columns` at one offset."""
        return self._columns(np.array([offset]))[0]

    def _columns(self, offsets: np.ndarray) -> np.ndarray:
        """Return `columns` at each offset, in a shape that broadcasts to (offsets, K, N)."""
        return self._shifter(offsets) if self._shifter else self.columns[None]

    def add(self, delay: float, waveform: np.ndarray, offset: float = 0.0) -> None:
        """Add a radar, given a first estimate of its spectrum before the delay."""
        powers = np.full(len(self.columns), energy(waveform) / self.columns.size)
        if self.sparse:
            total = powers.sum()
            powers *= FAINTEST_PRIOR
            powers[np.abs(self.shifted(offset).conj() @ waveform).argmax()] = total
        self._set(
            np.append(self.delays, delay),
            np.append(self.offsets, offset),
            np.vstack([self._waveforms, waveform]),
            np.vstack([self._powers, powers]),
        )

    def remove(self, index: int) -> None:
        """Remove one radar."""
        kept = np.arange(len(self)) != index
        self._set(self.delays[kept], self.offsets[kept], self._waveforms[kept], self._powers[kept])

    def merged(self) -> "Radars | None":
        """Return a copy in which the two nearest radars are one, or None if no two are near."""
        if len(self) < 2:
            return None
        apart = operators.delay_difference(self.delays[:, None], self.delays)
        distances = np.abs(apart) + np.eye(len(self))
        first, second = divmod(int(distances.argmin()), len(self))
        if distances[first, second] > TWINS * self._cell:
            return None
        pair, other = [first, second], copy.copy(self)
        delay = self.delays[second] + apart[first, second] / 2
        ramps = np.exp((self.delays[pair, None] - delay) * self.slope)
        other.remove(max(pair))
        other.remove(min(pair))
        other.add(delay, (self._waveforms[pair] * ramps).sum(axis=0), self.offsets[pair].mean())
        return other

    def _set(
        self, delays: np.ndarray, offsets: np.ndarray, waveforms: np.ndarray, powers: np.ndarray
    ) -> None:
        self.delays, self.offsets = delays, offsets
        self._waveforms, self._powers = waveforms, powers
        self._coefficients = np.zeros(powers.shape, complex)
        self._moves, self._pace = np.zeros(len(delays) * len(self._cells)), 1.0

    def spectrum(self) -> np.ndarray:
        """Return the radars' summed spectrum, (N,)."""
        return (self._waveforms * np.exp(self.delays[:, None] * self.slope)).sum(axis=0)

    def coefficients(self) -> np.ndarray:
        """Return the last fit's c_j h_j, in terms of the block's own dictionary and subcarriers."""
        time = self._shifter.centre if self._shifter else 0.0
        turns = np.exp(2j * np.pi * (self._centre * self.delays - time * self.offsets))
        return turns[:, None] * self._coefficients @ self._back.T

    def refit(self, beliefs: Beliefs, *, move: bool = True) -> Fit:
        """Take one Gauss-Newton step on the coefficients and, if `move`, the delays and offsets."""
        target = beliefs.whiten(beliefs.rest)
        count, size = len(self), len(target)
        if not count:
            return Fit(target, self.columns[:0], energy(target), np.zeros(0))

        # A delay is real, so the whole fit is: a complex spectrum is viewed as 2 N real numbers.
        rows, cells = beliefs.whiten(self._derivatives()).view(float), self._cells.repeat(count)
        moving = len(cells)
        prior = np.concatenate([np.repeat(1 / self._powers, 2), 0.5 / (LINEAR_RANGE * cells) ** 2])
        normal = rows @ rows.T
        diagonal = normal.diagonal().copy()
        normal.flat[:: len(rows) + 1] += prior + JITTER * diagonal
        root = inverse_root(normal)
        directions = root @ rows
        along = directions @ target.view(float)
        full_step = along @ root
        stride = 2 * energy(along[-moving:]) / moving

        # The delays come last, so shortening their step leaves the coefficients optimal for it.
        along[-moving:] *= self._step_length(full_step[-moving:] / cells) if move else 0.0
        solution = along @ root
        residual = target - (along @ directions).view(complex)
        moves = solution[-moving:]
        self._moves, self.delays = moves / cells, self.delays + moves[:count]
        if self._shifter:
            self.offsets = self.offsets + moves[count:]
        self._coefficients = solution[:-moving].view(complex).reshape(count, -1)
        self._waveforms = (self._coefficients[:, None] @ self._columns(self.offsets))[:, 0]

        # How far the data, and not the prior, fixes each unknown: half a complex degree at most.
        fixed = (1 - prior * np.einsum("ij,ij->j", root, root)) / 2
        determined = (fixed[:-moving:2] + fixed[1:-moving:2]).reshape(count, -1)
        squares = np.abs(self._coefficients) ** 2
        penalties = (squares / self._powers).sum(axis=1)
        cost = energy(residual) + penalties.sum()
        # A prior hides part of a radar's gain: its penalty, and the noise that it does not fit.
        hidden = penalties + (len(self.basis) - determined.sum(axis=1)) * min(cost / size, 1)
        self._learn_powers(squares, determined, FAINTEST_PRIOR * beliefs.noise / size)
        return Fit(
            residual,
            directions.view(complex),
            cost,
            gains=_removal_costs(root, full_step, count, moving) + hidden,
            used=fixed.sum(),
            stride=stride,
            bend=1.5 * diagonal[-moving:] @ (moves * self._moves) ** 2,
        )

    def _derivatives(self) -> np.ndarray:
        """Return how the summed spectrum changes with each real unknown, one a row."""
        ramps, columns = np.exp(self.delays[:, None] * self.slope), self._columns(self.offsets)
        pairs = (ramps[:, None] * columns)[:, :, None] * np.array([[1], [1j]])
        rows = [pairs.reshape(-1, len(self.slope)), self._waveforms * ramps * self.slope]
        if self._shifter:
            rows.append(ramps * self._shifter.slopes(self._waveforms))
        return np.concatenate(rows)

    def _step_length(self, moves: np.ndarray) -> float:
        """Shorten a step that turns back on the last one, or that goes beyond half a cell."""
        self._pace = self._pace / 2 if moves @ self._moves < 0 else min(1.5 * self._pace, 1)
        return min(self._pace, 1 / max(2 * np.abs(moves).max(), 1))

    def _learn_powers(self, squares: np.ndarray, determined: np.ndarray, floor: float) -> None:
        """MacKay's update: a prior's power is the energy fitted for each coefficient determined."""
        if not self.sparse:
            # Radars within a cell share a prior: separate ones would reward an unequal split.
            apart = operators.delay_difference(self.delays[:, None], self.delays)
            near = np.abs(apart) < self._cell
            squares = near @ squares.sum(axis=1, keepdims=True)
            determined = near @ determined.sum(axis=1, keepdims=True)
        self._powers[:] = np.maximum(squares / np.maximum(determined, JITTER), floor)


def _removal_costs(root: np.ndarray, solution: np.ndarray, count: int, moving: int) -> np.ndarray:
    """Return how much the cost would rise without each radar, the rest refitted: Wald's test."""
    index = np.arange(len(solution))
    members = np.hstack([index[:-moving].reshape(count, -1), index[-moving:].reshape(-1, count).T])
    parts, values = root.T[members], solution[members]
    weighted = np.linalg.solve(parts @ parts.transpose(0, 2, 1), values[:, :, None])
    return (weighted[:, :, 0] * values).sum(axis=1)
