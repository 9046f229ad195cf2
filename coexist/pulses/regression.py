"""Fit many terms to few samples, and learn which of the terms are needed.

Each coefficient has a Gaussian prior. Its power is set to make the observations most likely
(automatic relevance determination), which sends it to zero for a term that only fits noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

RELUCTANCE = 0.4  # added to each term's degrees of freedom; with 0, a third of useless terms stay
NEGLIGIBLE = 0.01  # a prior's energy, in units of the noise, below which its term changes nothing
LARGEST = 1e11  # the cap on that energy, which keeps the equations well conditioned
_PATIENT_PARTS = 3  # the reluctance waits for one part of the steps, while alike terms sort out
_LEAST_FREEDOM = 1e-9  # keeps the update finite for a term that nothing determines
_LEAST_GAIN = 7.0  # times the noise, for `pursue` to take a term; chance gives that once in 1,000
_MOST_TAKEN = 24  # terms for a row, which bounds the time and the memory
_LEAST_NEW_SHARE = 2e-5  # of a term that those taken do not imitate; less may be only rounding


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit of M terms to L observations.

    Left out of the fit, an observation would be missed by ``residual / (1 - leverage)``.
    """

    coefficients: np.ndarray  # their posterior means, (M,)
    powers: np.ndarray  # their learned prior powers, 0 for a term that is not needed, (M,)
    residual: np.ndarray  # the observations less the fit, (L,)
    leverage: np.ndarray  # the share of each fitted value that comes from its own observation, (L,)
    evidence: float  # the log-likelihood of the observations, less that under noise alone


def regress(
    terms: np.ndarray,
    observed: np.ndarray,
    weights: np.ndarray,
    powers: np.ndarray | None = None,
    *,
    steps: int = 24,
    floor: float = 0.0,
) -> Regression:
    """Fit ``observed = terms @ coefficients + noise``.

    Args:
        terms: One column a term, at any scale, (L, M).
        observed: The observations, (L,).
        weights: One over each observation's noise power; 0 leaves it out, (L,).
        powers: Prior powers to start from, such as those of an earlier fit.
        steps: How many times to update the powers. With 0 they stay as given.
        floor: The least prior energy of any term, in units of the noise. Above 0, terms too weak
            to be seen still count in `leverage`.

    >>> time = np.arange(64)
    >>> tones = np.exp(2j * np.pi * np.outer(time, np.arange(8)) / 64)
    >>> fit = regress(tones, 3 * tones[:, 2], np.ones(64))
    >>> print(np.flatnonzero(fit.powers), round(fit.coefficients[2].real, 1))
    [2] 3.0
    """
    root = np.sqrt(weights)
    white, target = np.asarray(terms * root[:, None], complex), observed * root
    gram, matched = blas.zherk(1.0, white.T, lower=True).conj(), (target.conj() @ white).conj()
    energies = np.maximum(gram.diagonal().real, np.finfo(float).tiny ** 0.5)
    # Priors are held as energies, so that the scale of a column does not matter.
    gram, matched = gram / np.sqrt(np.outer(energies, energies)), matched / np.sqrt(energies)
    prior = np.abs(matched) ** 2 + 1 if powers is None else powers * energies + floor
    for step in range(steps + 1):
        if step == steps:
            prior = np.maximum(prior, floor)
        (kept,) = np.nonzero(prior > NEGLIGIBLE)
        if not kept.size:
            nothing = np.zeros(len(prior))
            return Regression(nothing + 0j, nothing, observed, np.zeros(len(observed)), 0.0)
        scale = np.sqrt(np.minimum(prior[kept], LARGEST))
        system = gram[kept[:, None], kept] * np.outer(scale, scale)
        system.flat[:: len(kept) + 1] += 1
        inverse = lapack.ztrtri(lapack.zpotrf(system, lower=True)[0], lower=True)[0]
        along = inverse @ (scale * matched[kept])
        mean = scale * (along.conj() @ inverse).conj()
        if step < steps:  # MacKay's update
            determined = 1 - (inverse.real**2 + inverse.imag**2).sum(axis=0)
            prior = np.zeros(len(prior))
            reluctance = RELUCTANCE * (step >= steps // _PATIENT_PARTS)
            prior[kept] = np.abs(mean) ** 2 / (determined + reluctance + _LEAST_FREEDOM)
    coefficients = np.zeros(len(prior), complex)
    coefficients[kept] = mean / np.sqrt(energies[kept])
    directions = white[:, kept] @ (inverse * (scale / np.sqrt(energies[kept]))).conj().T
    return Regression(
        coefficients,
        np.where(prior > NEGLIGIBLE, prior, 0.0) / energies,
        observed - terms @ coefficients,
        (directions.real**2 + directions.imag**2).sum(axis=1),
        float(np.vdot(along, along).real + 2 * np.log(inverse.diagonal().real).sum()),
    )


def pursue(
    terms: np.ndarray, observed: np.ndarray, noise: np.ndarray, needed: int = 0
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Fit many rows at once, each by adding the term that helps it most until none helps.

    This is orthogonal least squares. It is cruder than `regress`, and tens of times as fast.

    Args:
        terms: M terms for each of N rows, (N, M, L).
        observed: The rows, (N, L).
        noise: The power of their noise, (N, L).
        needed: This many of the first terms are taken in any case.

    Returns:
        The fit and its leverage, both (N, L), and how many other terms each row took, (N,).

    >>> tones = np.exp(2j * np.pi * np.outer(np.arange(8), np.arange(64)) / 64)
    >>> fit, _, taken = pursue(tones[None], 3 * tones[2:3] + 0.1 * tones[5], np.ones((1, 64)))
    >>> print(np.allclose(fit, 3 * tones[2]), taken)
    True [1]
    """
    root, rows = (noise**-0.5).astype(np.float32), np.arange(len(terms))
    terms, left = terms.astype(np.complex64, copy=False) * root[:, None], observed * root
    free = np.vecdot(terms, terms).real
    least, taken = _LEAST_NEW_SHARE * free + np.finfo(np.float32).tiny, np.zeros(len(terms), int)
    matched = np.vecdot(terms, left.astype(np.complex64)[:, None])
    basis = np.zeros((len(terms), needed + _MOST_TAKEN, terms.shape[2]), np.complex64)
    for step in range(basis.shape[1]):
        gains = np.abs(matched) ** 2 / np.where(free > least, free, np.inf)
        best = gains.argmax(axis=1) if step >= needed else np.full(len(rows), step)
        wanted = gains[rows, best] > _LEAST_GAIN * (step >= needed)
        if step >= needed and not wanted.any():
            break
        new, old = terms[rows, best], basis[:, :step]
        for _ in range(2):  # once leaves too much, in single precision
            new -= (np.vecdot(old, new[:, None])[:, None] @ old)[:, 0]
        new /= np.where(wanted, np.linalg.norm(new, axis=1), np.inf)[:, None]
        along, amounts = np.vecdot(terms, new[:, None]), np.vecdot(new, left)[:, None]
        matched, free = matched - along * amounts, free - np.abs(along) ** 2
        left = left - amounts * new
        basis[:, step], taken = new, taken + wanted * (step >= needed)
    return observed - left / root, np.sum(np.abs(basis[:, : step + 1]) ** 2, axis=1), taken
