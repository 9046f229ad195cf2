"""Fit many terms to few samples, and learn which of the terms are needed.

Each coefficient has a Gaussian prior. Its power is set to make the observations most likely
(automatic relevance determination), which sends it to zero for a term that only fits noise.
"""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import blas, lapack

# Added to each term's degrees of freedom. With 0, a third of all useless terms would stay.
RELUCTANCE = 0.4
# A term whose prior energy is below this share of one sample's noise is dropped.
NEGLIGIBLE = 0.01
# A prior's energy is capped here, in units of the noise, to keep the equations well conditioned.
LARGEST = 1e11


@dataclass(frozen=True, eq=False)
class Regression:
    """A fit of M terms to L observations.

    Attributes:
        coefficients: Their posterior means, (M,).
        powers: Their learned prior powers, 0 for a term that is not needed, (M,).
        residual: The observations less the fit, (L,).
        leverage: The share of each fitted value that comes from its own observation, (L,).
            Left out of the fit, an observation would be missed by ``residual / (1 - leverage)``.
        evidence: The log-likelihood of the observations, less that under noise alone.
    """

    coefficients: np.ndarray
    powers: np.ndarray
    residual: np.ndarray
    leverage: np.ndarray
    evidence: float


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
            prior[kept] = np.abs(mean) ** 2 / (
                determined + RELUCTANCE * (step >= steps // 3) + 1e-9
            )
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
