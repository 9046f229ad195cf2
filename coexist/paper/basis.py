"""Rewrite a dictionary so that the scale of its columns, and repeats among them, do not matter.

Each function returns a new dictionary with unit mean power in every column, and the matrix `back`
for which ``new = dictionary @ back``. Coefficients found for the new dictionary, one row a radar,
are ``coefficients @ back.T`` for the given one.
"""

import numpy as np

# Directions this much weaker than the strongest are rounding error, in single precision too.
RANK_TOLERANCE = 1e-6


def distinct_columns(dictionary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Scale the columns, and drop any that is zero or a multiple of an earlier one."""
    levels = np.sqrt(np.mean(np.abs(dictionary) ** 2, axis=0))
    back = np.eye(len(levels))[:, levels > 0] / levels[levels > 0]
    scaled = dictionary @ back
    parallel = np.abs(scaled.conj().T @ scaled) / len(scaled) > 1 - RANK_TOLERANCE**2
    first = ~np.triu(parallel, 1).any(axis=0)
    return scaled[:, first], back[:, first]


def orthogonal_basis(dictionary: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return orthogonal columns with the same span."""
    scaled, back = distinct_columns(dictionary)
    left, values, right = np.linalg.svd(scaled, full_matrices=False)
    kept = values > RANK_TOLERANCE * values[0]
    level = np.sqrt(len(scaled))
    return level * left[:, kept], back @ right[kept].conj().T * (level / values[kept])
