import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from apps.benchmarks import matrix_baselines as baselines
from apps.benchmarks.matrix_data import heavy_tailed
from robustcv import InputError, select_columns


@pytest.mark.usefixtures("one_blas_thread")
@pytest.mark.parametrize("seed", [0, *(pytest.param(k, marks=pytest.mark.slow) for k in (1, 2))])
def test_heavy_tails_cost_about_as_much_as_the_noise(seed):
    clean, noise = heavy_tailed(250, 3, seed)
    M = clean + noise
    subset = select_columns(M, 3, seed=seed)
    assert len(set(subset.columns)) == len(subset.columns) < 40
    residuals = np.abs(M - M[:, subset.columns] @ subset.coefficients)
    assert subset.cost == pytest.approx(residuals.sum())
    assert subset.cost < 1.05 * np.abs(noise).sum()
    assert subset.cost < np.abs(M - baselines.uniform_columns(M, len(subset.columns))).sum()


def test_the_last_regression_is_near_its_optimum():
    M = sum(heavy_tailed(150, 2))
    subset = select_columns(M, 2)
    A, some = M[:, subset.columns], np.setdiff1d(np.arange(20), subset.columns)
    zeros = np.zeros(A.shape[1])
    least = sum(-linprog(-M[:, j], A_eq=A.T, b_eq=zeros, bounds=(-1, 1)).fun for j in some)
    assert np.abs(M - A @ subset.coefficients)[:, some].sum() < 1.003 * least


def test_columns_that_a_uniform_sample_misses_are_found():
    rng = np.random.default_rng(0)
    M = np.outer(rng.normal(size=60), rng.normal(size=400))
    M[:, [17, 333]] = rng.normal(size=(60, 2))
    subset = select_columns(M, 3)
    assert {17, 333} <= set(subset.columns)
    assert_allclose(M[:, subset.columns] @ subset.coefficients, M, atol=1e-8)
    assert select_columns(M, 3, costliest=0).cost > 50


def test_many_costly_columns_of_low_rank_are_covered_by_few():
    rng = np.random.default_rng(0)
    M = np.outer(rng.normal(size=80), rng.normal(size=1000))
    M[:, :40] = rng.normal(size=(80, 2)) @ rng.normal(size=(2, 40))
    subset = select_columns(M, 3, sample_size=2, costliest=100)
    assert len(subset.columns) <= 8
    assert_allclose(M[:, subset.columns] @ subset.coefficients, M, atol=1e-8)


@pytest.mark.parametrize("M", [np.zeros((5, 9)), np.eye(3, dtype=np.uint8), np.ones((1, 1))])
def test_degenerate_matrices_are_reproduced(M):
    subset = select_columns(M, min(M.shape))
    assert_allclose(M[:, subset.columns] @ subset.coefficients, M, atol=1e-12)


def test_the_seed_decides_the_result():
    M = sum(heavy_tailed(80, 2))
    first, again, other = (select_columns(M, 2, seed=seed) for seed in (1, 1, 2))
    assert_array_equal(first.coefficients, again.coefficients)
    assert set(first.columns) != set(other.columns)


@pytest.mark.parametrize(
    ("M", "k", "message"),
    [
        (np.ones((4, 6)), 0, "k must be a whole number from 1 to 4"),
        (np.ones((4, 6)), 5, "from 1 to 4"),
        ([[1, np.inf]], 1, r"M\[0, 1\] is inf"),
        ([[1, np.nan]], 1, "missing entries"),
    ],
)
def test_bad_input(M, k, message):
    with pytest.raises(InputError, match=message):
        select_columns(M, k)
