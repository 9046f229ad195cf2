"""A receiver that needs no dictionary, only that radars are on for part of the block.

It is not the paper's. The interference is taken as white Gaussian noise whose power varies over
the block (`bursts`), and expectation propagation passes between that model and the constellation
(`axes`). Its constants were chosen on blocks with seeds from 1,000,000.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from scipy.fft import next_fast_len

from coexist.model.block import HIGHEST_SNR, Block
from coexist.model.constellations import squared_spacing
from coexist.model.posterior import symbol_posterior
from coexist.model.reception import Reception, conclude
from coexist.paper.direct import demodulate
from coexist.receivers.axes import CAUTION, Axes, joined, pairs, widen
from coexist.receivers.bursts import Chain, LoudPredictor, instant_powers
from coexist.receivers.explanation import Explanation
from coexist.support import checks

#: There are more instants than samples, or a pulse between two samples would have tails over the
#: whole block: about one more for each dB of the peak over the squared spacing, in this range.
GUARD = (15, 47)
#: A wider block is received in bands of this many subcarriers, so that the time is linear in N.
WIDEST_BAND = 192
#: Bands overlap, and leave this many subcarriers at each edge to the neighbour that surrounds them.
BAND_MARGIN = 12
#: The noise starts at `noise_var`, held to this range of the points' squared spacing: for QPSK, an
#: SNR of 7 to 30 dB. From higher up no burst would be seen, and from lower down noise would be one.
FIRST_NOISE = (5e-4, 0.1)
#: It starts at this share if the block shows that `noise_var` is wrong.
USUAL_NOISE = 0.015
# The noise power is changed only by as much as the residual's misfit exceeds this factor.
NOISE_TOLERANCE = 1.3
# This share of the power that all but this fraction of the instants have is counted as noise.
NOISE_SHARE, QUIET_INSTANTS = 0.5, 0.2
# The profile is learned on this many iterations, and after them on every other one.
LEARNING_ITERATIONS = 3
# The loop has settled when `Axes.change`, and the change in the log of the symbols' noise, are
# below these; or when `Axes.errors` and that change are below the second pair.
SETTLED, SURE = (0.004, 0.1), (5e-4, 0.4)
# After this many iterations it goes on only while the log of the symbols' noise falls by this much.
# Stronger bursts take longer to outline, and points without rows and columns longer to firm up.
PATIENCE, PROGRESS = 7, 0.04
#: Bursts must predict a band better than white noise does by this log-likelihood: a fixed part,
#: and a part for each subcarrier. Bursts fitted to noise alone seldom score above 6 at N = 129, but
#: up to about 30 when `noise_var` is too small; a radar at an SIR and SNR of 15 dB scores about 55.
EVIDENCE_NEEDED = (10.0, 0.15)
# Bursts with this many times the power of what they leave beside the symbols need no such test.
OBVIOUS = 5.0


@dataclass(frozen=True, eq=False)
class BandFit:
    """The outcome on one band.

    Attributes:
        cleaned: Each subcarrier, less the interference that the others predict on it.
        variance: The power of what is left in `cleaned` beside the symbol.
        interference: The estimate of the bursts' spectrum.
        power: The interference's power at equally spaced instants, from the start of the block.
        iterations: How many times the loop ran.
        converged: Whether it settled.
        leverage: The share of each subcarrier's noise that `interference` has absorbed.
    """

    cleaned: np.ndarray
    variance: np.ndarray
    interference: np.ndarray
    power: np.ndarray
    iterations: int
    converged: bool
    leverage: np.ndarray | float = 0.0


def blind(block: Block, *, max_iter: int = 40) -> Reception:
    """Remove bursts of any waveform from an OFDM block, and decide its symbols.

    The block's dictionary and `fft_size` are not used, and its `noise_var` is only a starting
    point. Where no burst is found, the decisions are those of "direct". The `Reception` has
    `interference` and `llr`, and no delays.

    Args:
        block: A block with a diagonal Phi.
        max_iter: The most iterations to run.

    >>> from coexist import Scenario
    >>> block, truth = Scenario(n_radars=1, sir_db=-20, snr_db=25).draw(0)
    >>> print(np.mean(blind(block).symbols != truth.symbols) < 0.02)
    True
    """
    return explain(block, max_iter).reception


def explain(block: Block, max_iter: int = 40) -> Explanation:
    """Run `blind`, and return its reception with the observations behind it."""
    max_iter = checks.count("max_iter", max_iter)
    if block.channel.ndim != 1:
        raise ValueError(
            f"method 'blind' needs a diagonal channel, shape (N,), got a full matrix of shape "
            f"{block.channel.shape}; use 'soft' with a dictionary, or 'blanking' without one"
        )
    unit, size = np.sqrt(block.signal_power), len(block.received)
    points = block.constellation / np.sqrt(block.symbol_energy)
    received, gains = block.received / unit, block.channel * (np.sqrt(block.symbol_energy) / unit)
    noise_var = block.working_noise_var / block.signal_power

    cleaned, interference = np.empty((2, size), complex)
    variance, unknowns = np.empty(size), 0.0
    iterations, converged = 0, True
    for rows, offsets, own in bands(block.subcarriers):
        fit = fit_band(received[rows], gains[rows], offsets, points, noise_var, max_iter)
        cleaned[rows[own]], variance[rows[own]] = fit.cleaned[own], fit.variance[own]
        interference[rows[own]] = unit * fit.interference[own]
        unknowns += np.sum(fit.leverage * own)
        iterations, converged = max(iterations, fit.iterations), converged and fit.converged
    belief = symbol_posterior(points, cleaned, gains, variance)
    reception = conclude(
        block,
        demodulate(block, unit * cleaned),
        interference=interference,
        unknowns=unknowns,
        iterations=iterations,
        converged=converged,
        llr=belief.llr(),
        method="blind",
    )
    return Explanation(
        reception, block.constellation, block.channel, unit * cleaned, unit**2 * variance
    )


def bands(subcarriers: np.ndarray) -> Iterator[tuple[np.ndarray, np.ndarray, np.ndarray]]:
    """Yield each band's rows of the block, their offsets from its first, and which it decides."""
    order = np.argsort(subcarriers)
    places = subcarriers[order] - subcarriers[order[0]]
    places //= max(np.gcd.reduce(places), 1)  # a regular comb sees the block folded, and no worse
    span = places[-1] + 1
    count = 1 if span <= WIDEST_BAND else -(-span // (WIDEST_BAND - 2 * BAND_MARGIN))
    for low, high in pairwise(np.arange(count + 1) * span // count):
        taken = slice(*np.searchsorted(places, [low - BAND_MARGIN, high + BAND_MARGIN]))
        inside = places[taken]
        own = (low <= inside) & (inside < high)
        if own.any():
            yield order[taken], inside - inside[0], own


def fit_band(
    received: np.ndarray,
    gains: np.ndarray,
    offsets: np.ndarray,
    points: np.ndarray,
    noise_var: float,
    max_iter: int,
) -> BandFit:
    """Alternate between the bursts and the symbols, on a band whose `points` have unit energy."""
    size, span = len(offsets), int(offsets[-1]) + 1
    signal = np.vdot(gains, gains).real / size
    powers = np.sort(instant_powers(received, offsets, span + GUARD[0]))
    peak = powers[-1]
    least = max(peak, 1) / HIGHEST_SNR  # keeps the matrices positive definite
    spacing = signal * squared_spacing(points)
    noise, guard = (
        max(_first_noise(noise_var, powers, spacing), least),
        _guard(peak, spacing, least),
    )
    instants = next_fast_len(span + guard)

    symbols, chain = Axes(gains, points), Chain(instants)
    bursts, turned = LoudPredictor(offsets, symbols.turn, instants), pairs(symbols.turn * received)
    # With no power assigned yet, each instant hears all that was received then.
    heard, blur = instant_powers(received, offsets, instants), np.full(instants, signal + noise)
    level, patience = math.inf, PATIENCE * guard / GUARD[0] * (1 if symbols.square else 3)
    for iterations in range(1, max_iter + 1):
        if iterations <= LEARNING_ITERATIONS or iterations % 2 == 0:
            listened = bursts.listen() if iterations > 1 else (heard, blur)
            power = chain.profile(listened[0], listened[1], peak)
            if iterations >= LEARNING_ITERATIONS:  # before, a burst's side lobes are everywhere
                noise, power = _steady_part_as_noise(noise, power)
            bursts.assume(power)
        residual, variances = turned - symbols.data, symbols.doubt + noise
        surprise, spread = bursts.predict(residual, variances)
        cleaned, variance = symbols.data + surprise, np.maximum(spread - symbols.doubt, noise)
        hidden = np.count_nonzero(symbols.doubt > variance) > size  # weak bursts, by the data
        symbols.update(cleaned, variance)
        weighted = surprise / spread
        misfit = 2 * np.vdot(weighted, weighted) / (1 / spread).sum()
        noise = max(noise * _beyond(misfit, NOISE_TOLERANCE), least)

        last, level = level, np.log(variance).sum() / variance.size
        converged = not hidden and _at_rest(symbols, abs(level - last))
        if converged or (iterations >= patience and last - level < PROGRESS):
            break

    # Power that is present all the time is noise, and is left in the residual.
    free = (variances + power.min()) / spread
    explained, leverage = residual - free * surprise, 1 - free.sum(axis=1) / 2
    cleaned, interference = joined(cleaned) / symbols.turn, joined(explained) / symbols.turn
    variance = CAUTION * variance.sum(axis=1) / 2
    if np.vdot(interference, interference).real < OBVIOUS * variance.sum():
        # Unwidened, a few confident mistakes at the band's edge could outweigh a radar.
        variance, score = widen(points, cleaned, gains, variance)
        white, white_score = widen(points, received, gains, np.full(size, least))
        if score - white_score < EVIDENCE_NEEDED[0] + EVIDENCE_NEEDED[1] * size:
            return BandFit(received, white, np.zeros_like(received), 0 * power, iterations, True)
    return BandFit(cleaned, variance, interference, power, iterations, bool(converged), leverage)


def _first_noise(stated: float, powers: np.ndarray, spacing: float) -> float:
    """Return the noise power to start from, given the instants' sorted powers."""
    if stated > 2 * powers[len(powers) // 2]:  # more than data and noise together
        stated = USUAL_NOISE * spacing
    return max(min(stated, FIRST_NOISE[1] * spacing), FIRST_NOISE[0] * spacing)


def _guard(peak: float, spacing: float, least: float) -> int:
    """Return how many instants to add to the span: more for a stronger burst."""
    peak_db = round(10 * math.log10(max(peak, least) / max(spacing, least)))
    return min(max(peak_db + 2, GUARD[0]), GUARD[1])


def _steady_part_as_noise(noise: float, power: np.ndarray) -> tuple[float, np.ndarray]:
    """If bursts are heard nearly everywhere, move some of their common power to the noise."""
    if np.count_nonzero(power) <= (1 - QUIET_INSTANTS) * len(power):
        return noise, power
    steady = NOISE_SHARE * np.sort(power)[int(QUIET_INSTANTS * len(power))]
    return noise + steady, np.maximum(power - steady, 0)


def _at_rest(symbols: Axes, drift: float) -> bool:
    """Whether the symbols have settled or are sure, and their mean log variance drifts little."""
    settled = symbols.change < SETTLED[0] and drift < SETTLED[1]
    return settled or (symbols.errors < SURE[0] and drift < SURE[1])


def _beyond(ratio: float, tolerance: float) -> float:
    """Return the factor, at most tenfold, by which a ratio is outside the tolerance either way."""
    return min(max(ratio / min(max(ratio, 1 / tolerance), tolerance), 0.1), 10)
