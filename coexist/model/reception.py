"""What every receiver returns."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.support import checks

# A penalised fit can have more unknowns than there are subcarriers, yet leaves some noise.
LEAST_FREEDOM = 0.25
#: A residual this far below `noise_var` is more than a fit absorbs, or a rough estimate explains.
FAR_BELOW_NOISE_DB = -10.0
# Noise alone may come out as weak as a suspect block only this rarely.
RARE = 1e-6


class NoiseWarning(checks.InputWarning):
    """The block holds far less noise than its `noise_var` says."""


@dataclass(frozen=True, eq=False)
class Reception:
    """A receiver's decisions, and its picture of the radars.

    Attributes:
        symbols: The constellation points decided, (M,).
        bits: Their Gray labels, one row a symbol, (M, bits a symbol).
        erased: Which symbols have zero channel gain, (M,). They are set to the first point.
        delays: The radars' delays as fractions of the block, ascending, (J,).
        coefficients: c_j h_j for each radar, in terms of the dictionary as given, (J, K).
        interference: The estimate of the radars' summed spectrum, (N,).
        excess_db: How far the power left after removing the symbols and the interference lies
            above `noise_var`, allowing for the noise that the fitted radars absorb. It is near 0
            if the model fits. Well above ``4.3 / sqrt(N)``, its spread by chance, the model does
            not fit or `noise_var` is too low.
        iterations: How many times the receiver's loop ran.
        converged: Whether the loop settled, and every solver in it met its tolerance.
        llr: log P(bit = 0) / P(bit = 1), shaped as `bits`; None if the receiver decides hard.
        history: The paper's receivers only: the symbols after each iteration, from iteration 0.
        method: The method's name. "auto" gives instead the model that it used: "direct" for no
            radar, "soft" for the dictionary, "blind" for bursts, "pulse" for a chirp or tone, or
            several of these joined by "+".
        alarm: Whether "auto" found that no model fits: many more symbols are probably wrong than
            the noise explains. The other methods never raise it.
        offsets: Each radar's Doppler or carrier offset in subcarriers, (J,), so that its spectra
            are the dictionary's at k - offset. None if the radars were fitted on the carrier.
    """

    symbols: np.ndarray
    bits: np.ndarray
    erased: np.ndarray
    delays: np.ndarray
    coefficients: np.ndarray
    interference: np.ndarray
    excess_db: float
    iterations: int
    converged: bool
    llr: np.ndarray | None = None
    history: tuple[np.ndarray, ...] = ()
    method: str = ""
    alarm: bool = False
    offsets: np.ndarray | None = None


def conclude(
    block: Block,
    symbols: np.ndarray,
    *,
    delays: np.ndarray | None = None,
    coefficients: np.ndarray | None = None,
    interference: np.ndarray | None = None,
    unknowns: float | None = None,
    iterations: int = 0,
    converged: bool = True,
    llr: np.ndarray | None = None,
    history: Sequence[np.ndarray] = (),
    method: str = "",
    offsets: np.ndarray | None = None,
) -> Reception:
    """Build a `Reception` from a receiver's findings: `delays` and `coefficients` if it found
    radars in the dictionary, `interference` if it has only their sum. `unknowns` is how many
    complex numbers it fitted; by default one a coefficient and half a delay."""
    if delays is None or coefficients is None:
        waveforms = 0 if block.dictionary is None else block.dictionary.shape[1]
        delays, coefficients = np.zeros(0), np.zeros((0, waveforms), complex)
    delays = operators.wrap(delays)
    order = np.argsort(delays, kind="stable")
    if interference is None:
        interference = (
            np.zeros_like(block.received)
            if block.dictionary is None
            else operators.interference(block.dictionary, block.subcarriers, delays, coefficients)
        )
    erased = block.erased
    index = np.where(erased, 0, constellations.nearest_index(block.constellation, symbols))
    symbols = block.constellation[index]
    left = block.received - interference - operators.apply_channel(block.channel, symbols)
    if unknowns is None:
        unknowns = coefficients.size + len(delays) / 2
    # Each unknown absorbs one subcarrier's noise, so that many radars could hide a bad model.
    freedom = max(len(left) - unknowns, LEAST_FREEDOM * len(left))
    excess = np.vdot(left, left).real / freedom / block.working_noise_var
    return Reception(
        symbols=symbols,
        bits=constellations.labels(block.constellation)[index],
        erased=erased,
        delays=delays[order],
        coefficients=coefficients[order],
        interference=interference,
        excess_db=float(10 * np.log10(max(excess, 1e-30))),
        iterations=iterations,
        converged=bool(converged),
        llr=llr,
        history=tuple(history),
        method=method,
        offsets=None if offsets is None else offsets[order],
    )


def noise_overstated(block: Block, reception: Reception) -> bool:
    """Return whether the block refutes its `noise_var` as too high, as a value in dB usually is."""
    size, stated = max(int(np.count_nonzero(block.received)), 1), block.noise_var
    rarely = special.gammaincinv(size, RARE) / size
    if np.vdot(block.received, block.received).real < size * stated * rarely:
        return True
    share = min(10 ** (FAR_BELOW_NOISE_DB / 10), rarely)
    residual = block.working_noise_var * 10 ** (reception.excess_db / 10)
    if residual >= share * stated:
        return False
    # However strong the noise, a dense constellation has a point nearby: deciding leaves about a
    # sixth of the squared spacing. So a small residual proves nothing unless it is well below that.
    spacing = constellations.squared_spacing(block.constellation)
    return bool(residual < spacing / 12 * block.signal_power / block.symbol_energy)
