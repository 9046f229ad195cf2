"""The bounded Newton step, against SciPy's bounded least squares."""

import numpy as np
import pytest
from scipy import optimize

from coexist.solvers import hessian


@pytest.mark.parametrize(
    ("count", "symbols", "rank"), [(4, 12, 3), (4, 3, 6), (0, 9, 2), (5, 0, 0)]
)
@pytest.mark.parametrize("seed", range(3))
def test_the_step_minimises_the_quadratic_within_its_bounds(
    monkeypatch, count, symbols, rank, seed
):
    monkeypatch.setattr(hessian, "BOUND_ROUNDS", 20)
    rng = np.random.default_rng(seed)
    cross, low_rank = (
        0.3 * rng.normal(size=(symbols, count)),
        0.3 * rng.normal(size=(symbols, rank)),
    )
    core, diagonal = 4 * np.eye(count) + 0.5, rng.uniform(4, 6, symbols)
    descent, lowest = 4 * rng.normal(size=count + symbols), -rng.random(count + symbols) / 2
    step = hessian.Hessian(core, cross, diagonal, low_rank).bounded_step(descent, lowest, 0.0)

    whole = np.block([[core, cross.T], [cross, np.diag(diagonal) - low_rank @ low_rank.T]])
    factor = np.linalg.cholesky(whole)
    best = optimize.lsq_linear(factor.T, np.linalg.solve(factor, descent), (lowest, np.inf), "bvls")
    np.testing.assert_allclose(step, best.x, atol=1e-9)
