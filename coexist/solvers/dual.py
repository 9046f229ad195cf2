"""The dual problem (26): its polynomial, that polynomial's peaks, and the duality gap."""

from functools import cache

import numpy as np
from numpy.polynomial import polynomial
from scipy import fft

from coexist.model import operators
from coexist.solvers.problem import Problem

# |q|^2 is sampled at this many delays for each subcarrier of the span. By Bernstein's inequality
# the sample nearest to a peak is then below it by at most SAG times the highest peak.
OVERSAMPLING = 8
SAG = (np.pi / OVERSAMPLING) ** 2 / 4
# Around a sample, |q|^2 is rebuilt from REACH neighbours on each side and kept to TERMS powers.
# At this oversampling both truncations are below 1e-13 of the highest peak.
REACH, TERMS = 16, 12
_OFFSETS = np.linspace(-0.5, 0.5, 33)


def dual_polynomial(problem: Problem, dual: np.ndarray, delays: np.ndarray) -> np.ndarray:
    """Return q(tau) = D(nu) a(tau) of Lemma 1 at each delay, (J, K)."""
    ramps = operators.phase_ramps(problem.subcarriers, delays)
    return (operators.measure_adjoint(problem.dictionary, dual) @ ramps.conj()).T


def sampled_power(problem: Problem, dual: np.ndarray, size: int) -> np.ndarray:
    """Return q's squared norm at ``arange(size) / size``, by FFT; `size` is at least the span."""
    terms = operators.measure_adjoint(problem.dictionary, dual)
    # Two samples a subcarrier determine the squared norm, so finer grids take one real FFT, not K.
    span = problem.span
    coarse = min(size, fft.next_fast_len(2 * span, real=True))
    bins = problem.subcarriers % coarse
    power = np.zeros(coarse)
    rows = max(1, 2**15 // coarse)  # as many transforms at a time as stay in the processor's cache
    for first in range(0, len(terms), rows):
        part = terms[first : first + rows]
        padded = np.zeros((len(part), coarse), complex)
        padded[:, bins] = part
        values = fft.ifft(padded, norm="forward", overwrite_x=True)
        power += (values.real**2 + values.imag**2).sum(axis=0)
    if coarse == size:
        return power
    return np.abs(fft.irfft(fft.rfft(power, norm="forward")[:span], size, norm="forward"))


@cache
def _taylor_maps() -> tuple[np.ndarray, np.ndarray]:
    """Return maps from neighbouring samples to power series, and from those to `_OFFSETS`."""
    nodes = np.arange(-REACH, REACH + 1.0)
    series = np.zeros((len(nodes), 3, TERMS))  # of the value, the slope and the curvature
    for row, node in enumerate(nodes):
        others = np.delete(nodes, row)
        lagrange = polynomial.polyfromroots(others) / np.prod(node - others)
        series[row] = [polynomial.polyder(lagrange, order)[:TERMS] for order in range(3)]
    return series.reshape(len(nodes), -1), polynomial.polyvander(_OFFSETS, TERMS - 1).T


def peaks(
    problem: Problem, dual: np.ndarray, level: float = np.inf, prominence: float = 0.0
) -> tuple[np.ndarray, np.ndarray]:
    """Return the delays and heights of the local maxima of q's norm, highest first.

    The result holds the highest one on the whole circle, and all those at or above `level`,
    which is first raised by the fraction `prominence` of the way to the highest.
    Every cell of the sampling grid that could hold one is searched, not just the high samples.
    """
    return exact_peaks(samples(problem, dual), level, prominence)


def samples(problem: Problem, dual: np.ndarray) -> np.ndarray:
    """Return q's squared norm at enough evenly spaced delays to find its peaks from."""
    return sampled_power(problem, dual, fft.next_fast_len(OVERSAMPLING * problem.span, real=True))


def rough_peaks(
    power: np.ndarray, level: float, prominence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the local maxima among the `samples` that exceed the level of `peaks`, highest first.

    A parabola places each. Its height is the sample's, so this proves nothing about the highest.
    """
    level += prominence * max(np.sqrt(power.max()) - level, 0)
    cells = (power > level**2).nonzero()[0]
    before, here, after = power.take(cells + np.array([[-1], [0], [1]]), mode="wrap")
    tops = ((here > before) & (here >= after)).nonzero()[0]
    tops = tops[(-here[tops]).argsort(kind="stable")]
    offsets, _ = operators.parabola_peak(before[tops], here[tops], after[tops])
    return operators.wrap((cells[tops] + offsets) / len(power)), np.sqrt(here[tops])


def exact_peaks(
    power: np.ndarray, level: float, prominence: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return what `peaks` does, from the `samples`."""
    size, top = len(power), power.max()
    if top == 0:
        return np.zeros(1), np.zeros(1)
    if top > level**2:
        level += prominence * (np.sqrt(top) - level)
    cells = np.flatnonzero(power >= min(top, level**2) - top * SAG / (1 - SAG))
    to_series, to_offsets = _taylor_maps()
    window = power[(cells[:, None] + np.arange(-REACH, REACH + 1)) % size]
    series = (window @ to_series).reshape(-1, 3, TERMS)
    offset = _OFFSETS[(series[:, 0] @ to_offsets).argmax(axis=1)]
    step = np.zeros(len(cells))
    for _ in range(3):
        offset = np.minimum(np.maximum(offset + step, -0.5), 0.5)
        value, slope, curvature = np.einsum(
            "cdt,ct->dc", series, np.vander(offset, TERMS, increasing=True)
        )
        step = slope / np.maximum(-curvature, 1e-12 * top)
    # A cell whose maximum lies on its edge is on the flank of a neighbour's peak.
    beyond = offset + step
    keep = (beyond >= -0.5 - 1e-9) & (beyond < 0.5 - 1e-9) & (value >= level**2)
    if value[keep].max(initial=0) < value.max() * (1 - 1e-13):
        keep[value.argmax()] = True
    order = np.flatnonzero(keep)[np.argsort(-value[keep], kind="stable")]
    return operators.wrap((cells + offset)[order] / size), np.sqrt(value[order])


def certify(
    problem: Problem, objective: float, residual: np.ndarray, radar_peak: float | None = None
) -> tuple[float, np.ndarray]:
    """Shrink `residual` until it is feasible for (26); return the relative gap and that point.

    `radar_peak` is the dual norm of D(residual). By default it is that of the atomic norm: the
    highest peak of the dual polynomial.
    """
    if radar_peak is None:
        radar_peak = peaks(problem, residual)[1][0]
    error_peak = np.abs(operators.channel_adjoint(problem.channel, residual)).max()
    dual = residual / max(1, radar_peak / problem.radar_weight, error_peak / problem.error_weight)
    bound = np.vdot(dual, problem.observed - dual / 2).real
    return (max(0.0, float(1 - bound / objective)) if objective > 0 else 0.0), dual
