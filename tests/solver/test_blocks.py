import numpy as np
import pytest
from scipy.optimize import minimize

from robustcv.solver.irls_step import fit_blocks


def problem(seed):
    rng = np.random.default_rng(seed)
    values, columns = rng.normal(size=(300, 2, 3)), rng.integers(0, 8, (60, 3)).repeat(5, 0)
    A = np.einsum("ngk,nkd->ngd", values, np.eye(8)[columns])
    b = A @ rng.normal(size=8) + rng.normal(0, 0.05, (300, 2))
    b[::4] += rng.normal(0, 10, (75, 2))
    return values, columns, A, b, np.diag(rng.uniform(0.1, 1, 8)), rng.normal(size=8)


@pytest.mark.parametrize("seed", range(3))
def test_infinite_scale_is_ridge_regression(seed):
    values, columns, A, b, penalty, prior_rhs = problem(seed)
    A = A.reshape(-1, 8)
    expected = np.linalg.solve(A.T @ A + penalty, A.T @ b.ravel() + prior_rhs)
    assert fit_blocks(values, columns, b, penalty, prior_rhs, scale=np.inf) == pytest.approx(
        expected
    )


@pytest.mark.parametrize("seed", range(3))
def test_steps_reach_the_minimum_of_the_cauchy_loss(seed):
    values, columns, A, b, penalty, prior_rhs = problem(seed)

    def cost(x):
        return np.log1p(((A @ x - b) ** 2).sum(1)).sum() + x @ penalty @ x - 2 * prior_rhs @ x

    x = fit_blocks(values, columns, b, penalty, prior_rhs, scale=1, steps=30)
    assert x == pytest.approx(minimize(cost, np.zeros(8)).x, abs=1e-4)


def test_a_column_outside_the_unknowns_is_refused():
    values, columns, _, b, penalty, prior_rhs = problem(0)
    with pytest.raises(ValueError, match="from 0 to 7"):
        fit_blocks(values, columns + 1, b, penalty, prior_rhs, scale=1)
