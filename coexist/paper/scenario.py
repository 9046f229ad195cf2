"""The simulation of the paper's Section V-A: seeded blocks, with the truth beside each."""

from dataclasses import dataclass, field, replace

import numpy as np

from coexist.model import constellations, operators
from coexist.model.block import Block
from coexist.paper.weights import printed_weights
from coexist.solvers.problem import Problem
from coexist.support import checks

#: The paper's block lasts 100 microseconds; multiply a delay by this to plot it.
BLOCK_MICROSECONDS = 100.0


@dataclass(frozen=True, eq=False)
class Truth:
    """What made a block. It scores a receiver and is never passed to one.

    Attributes:
        symbols: The symbols sent, (M,).
        delays: The radars' delays, ascending, (J,).
        coefficients: c_j h_j for each radar, (J, K).
        interference: The radars' summed spectrum, (N,).
        noise: The noise on each subcarrier, (N,).
        scenario: The setting that it was drawn from, if that was a plain `Scenario`.
    """

    symbols: np.ndarray
    delays: np.ndarray
    coefficients: np.ndarray
    interference: np.ndarray
    noise: np.ndarray
    scenario: "Scenario | None" = None


def complex_normal(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Draw circular complex Gaussian numbers of unit variance."""
    return (rng.standard_normal(shape) + 1j * rng.standard_normal(shape)) / np.sqrt(2)


@dataclass(frozen=True, kw_only=True)
class Scenario:
    """A setting to draw blocks from. The defaults are the paper's.

    The data has unit mean power on each subcarrier, so the noise power is 1 / SNR, equation (42),
    and the radars are scaled together until their power in the block is exactly 1 / SIR, (43).

    Attributes:
        snr_db: Signal-to-noise ratio.
        sir_db: Signal-to-interference ratio.
        n_subcarriers: N, odd or even.
        n_radars: J, which may be 0.
        n_waveforms: K, the number of dictionary columns.
        n_users: None for OFDM. For CDMA, the number M of users, who spread with random signs.
        rice_ratio: rho / sigma_h. 0 is Rayleigh fading, and infinity is no fading.
        constellation: A constellation's name.
        pulse_length: N', the chips in a radar's pulse; a shorter block cuts it to N.
        delay_range: The interval that delays are drawn from, in blocks.
        one_waveform: Whether each radar sends one column of the dictionary, picked at random, and
            not a random mixture of them all. The paper allows both, and does not say which it drew.

    >>> block, truth = Scenario(sir_db=-10).draw(0)
    >>> print(block.dictionary.shape, np.mean(np.abs(truth.interference) ** 2).round(6))
    (129, 5) 10.0
    """

    snr_db: float = 15.0
    sir_db: float = -5.0
    n_subcarriers: int = 129
    n_radars: int = 2
    n_waveforms: int = 5
    n_users: int | None = None
    rice_ratio: float = 3.0
    constellation: str = "qpsk"
    pulse_length: int = 32
    delay_range: tuple[float, float] = (0.1, 0.7)
    one_waveform: bool = field(default=False, metadata={"digest_default": False})

    def __post_init__(self) -> None:
        size = checks.count(
            "n_subcarriers", self.n_subcarriers, least=2, most=checks.MAX_SUBCARRIERS
        )
        widest = min(size, checks.MAX_ENTRIES // size)
        span = checks.vector("delay_range", self.delay_range, real=True)
        if span.size != 2 or not 0 <= span[0] <= span[1] <= 1:
            raise ValueError(
                f"delay_range must be (low, high) within 0 to 1, got {self.delay_range}"
            )
        if not isinstance(self.one_waveform, int | np.bool_) or self.one_waveform not in (0, 1):
            raise ValueError(f"one_waveform must be True or False, got {self.one_waveform!r}")
        vars(self).update(
            snr_db=checks.scalar("snr_db", self.snr_db),
            sir_db=checks.scalar("sir_db", self.sir_db),
            n_subcarriers=size,
            n_radars=checks.count("n_radars", self.n_radars, least=0, most=widest),
            n_waveforms=checks.count("n_waveforms", self.n_waveforms, most=min(widest, size - 1)),
            constellation=constellations.canonical(self.constellation),
            pulse_length=checks.count("pulse_length", self.pulse_length),
            delay_range=tuple(span.tolist()),
            one_waveform=bool(self.one_waveform),
        )
        if self.n_users is not None:
            vars(self)["n_users"] = checks.count("n_users", self.n_users, least=2, most=widest)
        if self.rice_ratio != np.inf:
            vars(self)["rice_ratio"] = checks.positive("rice_ratio", self.rice_ratio, or_zero=True)

    def draw(self, rng: np.random.Generator | int) -> tuple[Block, Truth]:
        """Draw one block from a generator or a seed.

        Radars are drawn last: a seed gives the same channel, data and noise whatever they are.
        """
        rng = np.random.default_rng(rng)
        size = self.n_subcarriers
        subcarriers = np.arange(size) - size // 2
        channel = self._channel(rng, subcarriers)
        symbols = rng.choice(constellations.points(self.constellation), channel.shape[-1])
        noise_var = 10 ** (-self.snr_db / 10)
        noise = np.sqrt(noise_var) * complex_normal(rng, size)

        chips = min(self.pulse_length, size)
        pulses = complex_normal(rng, chips, self.n_waveforms) / np.sqrt(chips)
        dictionary = np.fft.fft(pulses, size, axis=0)[subcarriers]
        delays = np.sort(operators.wrap(rng.uniform(*self.delay_range, self.n_radars)))
        coefficients = complex_normal(rng, self.n_radars, self.n_waveforms)
        if self.one_waveform:  # the largest is equally likely to be any, and has a uniform phase
            coefficients *= np.abs(coefficients) == np.abs(coefficients).max(axis=1, keepdims=True)
        coefficients /= np.linalg.norm(coefficients, axis=1, keepdims=True)
        interference = operators.interference(dictionary, subcarriers, delays, coefficients)
        if self.n_radars:
            gain = np.sqrt(10 ** (-self.sir_db / 10) / np.mean(np.abs(interference) ** 2))
            coefficients, interference = gain * coefficients, gain * interference

        received = operators.apply_channel(channel, symbols) + interference + noise
        block = Block(
            received, channel, dictionary, noise_var=noise_var, constellation=self.constellation
        )
        return block, Truth(symbols, delays, coefficients, interference, noise, self)

    def _channel(self, rng: np.random.Generator, subcarriers: np.ndarray) -> np.ndarray:
        size = len(subcarriers)
        angle = np.arctan(self.rice_ratio)
        gains = np.sin(angle) + np.cos(angle) * complex_normal(rng, size)
        if self.n_users is None:
            return gains
        signatures = rng.choice([-1.0, 1.0], (size, self.n_users)) / np.sqrt(size * self.n_users)
        return gains[:, None] * np.fft.fft(signatures, axis=0)[subcarriers]


def without_radar(block: Block, truth: Truth) -> Block:
    """Return the same block as it would have arrived with the radars switched off."""
    return replace(block, received=block.received - truth.interference)


def planted_problem(
    scenario: Scenario,
    rng: np.random.Generator | int,
    wrong_symbols: int,
    weights: tuple[float, float] | None = None,
) -> tuple[Problem, Truth, np.ndarray]:
    """Draw equation (11) with wrong decisions at random places, as Figures 1 to 3 do.

    `weights` is (lambda, gamma), by default as the paper prints them for CS-AN.
    Returns the problem, the truth, and the true error vector v.
    """
    rng = np.random.default_rng(rng)
    block, truth = scenario.draw(rng)
    points, size = block.constellation, len(truth.symbols)
    wrong_symbols = checks.count("wrong_symbols", wrong_symbols, least=0, most=size)
    decided = constellations.nearest_index(points, truth.symbols)
    wrong = rng.choice(size, wrong_symbols, replace=False)
    decided[wrong] = (decided[wrong] + rng.integers(1, len(points), wrong_symbols)) % len(points)
    observed = block.received - operators.apply_channel(block.channel, points[decided])
    assert block.dictionary is not None
    problem = Problem(
        observed, block.channel, block.dictionary, *(weights or printed_weights("cs-an", block))
    )
    return problem, truth, truth.symbols - points[decided]
