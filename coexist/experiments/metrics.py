"""What is measured on a block, and 95% intervals for its mean over blocks."""

from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from scipy import optimize, stats

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.model.reception import Reception
from coexist.paper.scenario import Truth
from coexist.support import checks

#: The probability left outside each end of an interval.
TAIL = 0.025
#: A radar is identified by a delay within this many samples: the paper's T/4, one step of its grid.
MATCH_SAMPLES = 0.25


class Estimate(NamedTuple):
    """A value with its 95% interval. A format applies to all three numbers.

    >>> f"{Estimate(0.1234, 0.1, 0.15):.2f}"
    '0.12 (0.10 to 0.15)'
    """

    value: float
    low: float
    high: float

    def root(self) -> "Estimate":
        """Return the square root of all three numbers: an RMS value from a mean square."""
        return Estimate(*(number**0.5 for number in self))

    def __format__(self, spec: str) -> str:
        value, low, high = (format(number, "z" + (spec or ".2g")) for number in self)
        return f"{value} ({low} to {high})"


def wrong_symbols(block: Block, truth: Truth, symbols: np.ndarray) -> int:
    """Count the decisions that differ from what was sent."""
    return int(_error_counts(block.constellation, truth.symbols, symbols)["errors"])


def _error_counts(points: np.ndarray, sent: np.ndarray, found: np.ndarray) -> dict[str, float]:
    """Count wrong symbols, and wrong bits. A point's index is its Gray label."""
    wrong = constellations.nearest_index(points, sent) ^ constellations.nearest_index(points, found)
    errors, bits = int(np.count_nonzero(wrong)), len(sent) * (len(points) - 1).bit_length()
    return {
        "errors": errors,
        "ser": errors / len(sent),
        "ber": np.bitwise_count(wrong).sum() / bits,
    }


def score(block: Block, truth: Truth, reception: Reception) -> dict[str, float]:
    """Return what a sweep records of every reception."""
    return {
        **_error_counts(block.constellation, truth.symbols, reception.symbols),
        "excess_db": reception.excess_db,
        "iterations": reception.iterations,
        "converged": reception.converged,
    }


def error_rate(rates: ArrayLike) -> Estimate:
    """Return the mean of the blocks' error rates, with an interval over blocks.

    Wrong symbols come in bursts, so the blocks, not the symbols, are the independent draws. Each
    end of the interval is a quantile of a randomly (Dirichlet) weighted mean of the blocks and one
    more, not yet seen. For the lower end that block is clean. For the upper end it is twice as bad
    as the worst one seen, and wholly wrong if no error was seen at all, so that this upper limit
    assumes nothing about bursts. For rates that are all 0 or 1, such as false alarms, the result
    is exactly the Clopper-Pearson interval.

    Args:
        rates: One number from 0 to 1 for each block. NaN, a failed trial, counts as 1.

    >>> print(f"{error_rate([0, 0, 0.5, 0.1] * 25)}; {error_rate([0] * 100)}")
    0.15 (0.11 to 0.2); 0 (0 to 0.036)
    """
    values = checks.vector("rates", np.nan_to_num(np.asarray(rates, float), nan=1.0), real=True)
    if values.size == 0 or values.min() < 0 or values.max() > 1:
        raise ValueError(f"rates must be one or more numbers from 0 to 1, got {values}")
    # The floor of 1 / blocks keeps a handful of nearly clean blocks from claiming too much.
    unseen = min(1.0, max(2 * values.max(), 1 / values.size)) if values.any() else 1.0
    return Estimate(
        float(values.mean()),
        _weighted_mean_quantile(np.append(values, 0.0), TAIL),
        _weighted_mean_quantile(np.append(values, unseen), 1 - TAIL),
    )


def error_ratio(top: ArrayLike, bottom: ArrayLike) -> Estimate:
    """Return the ratio of two methods' error rates on the same blocks, even with few errors.

    As in `error_rate`, each end allows for one block not yet seen. In it only one method errs, by
    as much as the two have ever differed, but no more than it has ever erred. For rates of 0 or 1
    the interval is that of the exact sign test. NaN, a failed trial, counts as 1.

    >>> print(f"{error_ratio([0.1, 0.2] * 50, [0.3] * 100)}; {error_ratio([0] * 9, [1] * 9)}")
    0.5 (0.46 to 0.54); 0 (0 to 0.51)
    """
    above, below = np.nan_to_num(np.array([top, bottom], float), nan=1.0)
    gap = np.abs(above - below).max()
    unseen = [max(min(side.max() or gap, gap), 1 / side.size) for side in (above, below)]
    shares = [  # of all the errors, those that are the top's
        _weighted_mean_quantile(np.append(above, own), level, np.append(above + below, both))
        for own, both, level in ((0.0, unseen[1], TAIL), (unseen[0], unseen[0], 1 - TAIL))
    ]
    with np.errstate(divide="ignore", invalid="ignore"):
        low, high = np.divide(shares, np.subtract(1, shares)).tolist()
        return Estimate(float(above.sum() / below.sum()), low, high)


def _weighted_mean_quantile(values: np.ndarray, level: float, sizes: ArrayLike = 1.0) -> float:
    """Return a quantile of the weighted sum of `values` over that of `sizes`, which are no smaller.

    Uses the beta law with the same mean and variance, in place of random draws.
    """
    whole = np.broadcast_to(np.asarray(sizes, float), values.shape)
    centre = values.sum() / whole.sum()
    variance = np.sum((values - centre * whole) ** 2) / (whole.sum() ** 2 + np.sum(whole**2))
    if variance == 0:
        return float(centre)
    weight = centre * (1 - centre) / variance - 1
    return float(stats.beta.ppf(level, centre * weight, (1 - centre) * weight))


def mean(values: ArrayLike) -> Estimate:
    """Return the mean over blocks with Student's interval, leaving out NaN.

    To compare two methods, pass their differences on the same blocks.

    >>> f"{mean([1.0, 2.0, 3.0, np.nan]):.1f}"
    '2.0 (-0.5 to 4.5)'
    """
    known = np.asarray(values, float)
    known = known[~np.isnan(known)]
    if known.size < 2:
        return Estimate(float(known[0]) if known.size else np.nan, -np.inf, np.inf)
    half = stats.t.ppf(1 - TAIL, known.size - 1) * stats.sem(known)
    return Estimate(*(float(known.mean() + side * half) for side in (0, -1, 1)))


def ratio(top: ArrayLike, bottom: ArrayLike = 1.0) -> Estimate:
    """Return mean(top) / mean(bottom) for non-negative values paired by block.

    The interval is the delta method's, on a log scale, so ``ratio(values)`` is a mean whose
    interval stays positive. A block with NaN on either side is left out.

    >>> f"{ratio([2.0, 4.1, 5.9], [1.0, 2.0, 3.0]):.2f}"
    '2.00 (1.88 to 2.13)'
    """
    pairs = np.array(np.broadcast_arrays(top, bottom), float)
    above, below = pairs[:, ~np.isnan(pairs).any(axis=0)]
    if not below.any():
        return Estimate(np.inf if above.any() else np.nan, 0.0, np.inf)
    if not above.any():
        return Estimate(0.0, 0.0, np.inf)
    value = float(above.mean() / below.mean())
    spread = float(np.exp(mean(above / above.mean() - below / below.mean()).high))
    return Estimate(value, value / spread, value * spread)


def match_delays(true: np.ndarray, found: np.ndarray, size: int) -> tuple[np.ndarray, np.ndarray]:
    """Pair radars with estimates, one to one, within 1 / (4 `size`) of a block on the circle.

    Returns the indices of the identified radars, the paper's Omega, and those of their estimates.

    >>> match_delays(np.array([0.3, 0.9995]), np.array([0.0005, 0.5]), 129)
    (array([1]), array([0]))
    """
    distance = np.abs(operators.delay_difference(np.asarray(true)[:, None], np.asarray(found)))
    near = distance < MATCH_SAMPLES / size
    # A miss costs more than all the matches together, so as many radars as possible are paired.
    radars, estimates = optimize.linear_sum_assignment(np.where(near, distance, len(true)))
    kept = near[radars, estimates]
    return radars[kept], estimates[kept]


def accuracy(block: Block, truth: Truth, reception: Reception) -> dict[str, float]:
    """Return one block's terms of equations (44) and (45).

    Returns:
        `identified`, the size of Omega; `false_alarms`, the estimates left over; and the means over
        Omega of the squared delay error in blocks, `delay_mse`, and of the relative squared error
        of c_j g_j, `waveform_mse`. The last two are NaN if no radar was identified.
    """
    radars, estimates = match_delays(truth.delays, reception.delays, block.fft_size)
    counts = {"identified": len(radars), "false_alarms": len(reception.delays) - len(radars)}
    if len(radars) == 0 or block.dictionary is None:
        return {**counts, "delay_mse": np.nan, "waveform_mse": np.nan}
    offsets = operators.delay_difference(reception.delays[estimates], truth.delays[radars])
    waveforms = block.dictionary @ truth.coefficients[radars].T
    misfit = block.dictionary @ reception.coefficients[estimates].T - waveforms
    relative = np.linalg.norm(misfit, axis=0) / np.linalg.norm(waveforms, axis=0)
    return {**counts, "delay_mse": np.mean(offsets**2), "waveform_mse": np.mean(relative**2)}


def details(block: Block, truth: Truth, reception: Reception) -> dict[str, float]:
    """Return what the paper's figures record beside the `score`.

    Returns:
        The terms of `accuracy`; `interference_mse`, the share of the radars' energy that is left
        after subtracting the estimate; and `errors_I`, the wrong symbols after each iteration I
        that was run.
    """
    left = np.linalg.norm(reception.interference - truth.interference)
    whole = np.linalg.norm(truth.interference)
    return {
        **accuracy(block, truth, reception),
        "interference_mse": float((left / whole) ** 2) if whole else np.nan,
        **{f"errors_{i}": wrong_symbols(block, truth, s) for i, s in enumerate(reception.history)},
    }
