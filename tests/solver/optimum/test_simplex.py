import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import robustcv as rc
from robustcv.solver.optimum.simplex import find_corners
from robustcv.solver.rows.samples import everything
from robustcv.solver.rows.storage import as_block
from tests.solver.references import linear_cost, linprog_cost


def sides(seed, n, d):
    """Noisy, exact, exact but for outliers, clipped, whole, and with huge outliers."""
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(n, d))
    b, noise, wrong = A @ rng.normal(size=d), rng.standard_t(2, n), rng.random(n) < 0.2
    B = [
        b + noise,
        b,
        b + 9 * wrong,
        np.maximum(b, 0),
        (b + noise).round(),
        b + noise + 1e5 * wrong,
    ]
    return A, np.column_stack(B), rng.uniform(0.1, 3, n)


@pytest.mark.parametrize("q", [0.5, 0.1])
@pytest.mark.parametrize("shape", [(3, 3), (9, 1), (96, 3), (200, 12)])
def test_every_corner_is_the_linear_programs(shape, q):
    A, B, weights = sides(0, *shape)
    x, costs, gaps = find_corners(everything(as_block(A, B, weights)), rc.Quantile(q)._shape())
    assert (gaps <= 1e-9).all()
    for k, b in enumerate(B.T):
        best = pytest.approx(linprog_cost(A, b, weights, (q - 1, q)), rel=1e-9, abs=1e-8)
        assert costs[k] == best and linear_cost(A, b, x[k], weights, (q - 1, q)) == best


def test_many_sides_equal_single_solves():
    A, B, _ = sides(1, 96, 3)
    together, singles = rc.solve(A, np.tile(B, 40)), [rc.solve(A, b) for b in B.T]
    assert_array_equal(together.x, np.tile(np.column_stack([fit.x for fit in singles]), 40))
    assert together.cost == pytest.approx(40 * sum(fit.cost for fit in singles))
    assert together.converged and together.path.shape == (1, 3, 240) and len(together.loss) == 240


def test_an_optimum_that_is_not_unique_is_met_in_its_middle():
    fit = rc.solve(np.ones((4, 1)), [[0, 5], [1, 2], [3, 2], [4, 0]])
    assert fit.converged
    assert_allclose(fit.x, [[2, 2]], atol=0.2)
