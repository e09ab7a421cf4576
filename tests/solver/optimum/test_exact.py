import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse

import robustcv as rc
from apps.benchmarks.systems import KINDS, planted_system
from tests.solver.references import linear_cost, linprog_cost


def assert_optimal(fit, A, b, weights=1.0, slopes=(-1, 1), rel=1e-8):
    assert fit.converged and 0 <= fit.gap <= 1e-9
    assert fit.cost == pytest.approx(linear_cost(A, b, fit.x, weights, slopes), rel=rel, abs=1e-9)
    assert fit.cost == pytest.approx(linprog_cost(A, b, weights, slopes), rel=rel, abs=1e-9)


@pytest.mark.parametrize("sketch_size", [None, 150], ids=["whole", "sketched"])
@pytest.mark.parametrize("kind", sorted(set(KINDS) - {"huge outliers"}))
def test_cost_is_the_linear_programs(kind, sketch_size):
    A, b, _ = planted_system(kind, 2500, 6)
    fit = rc.solve(A, b, sketch_size=sketch_size)
    # At a condition of 1e10, a residual has only six digits.
    assert_optimal(fit, A, b, rel=1e-6 if kind == "ill-conditioned" else 1e-8)


@pytest.mark.slow
@settings(max_examples=150)
@given(
    kind=st.sampled_from(sorted(set(KINDS) - {"huge outliers", "ill-conditioned"})),
    d=st.integers(3, 8),
    extra=st.sampled_from([0, 1, 7, 60, 400]),
    q=st.sampled_from([0.5, 0.03, 0.8]),
    weighted=st.booleans(),
    thinned=st.booleans(),
    rows_per_unknown=st.sampled_from([None, 1, 5, 20]),
    form=st.sampled_from([np.asarray, np.asfortranarray, sparse.csr_matrix]),
    seed=st.integers(0, 2**32),
)
def test_any_small_quantile_problem(
    kind, d, extra, q, weighted, thinned, rows_per_unknown, form, seed
):
    A, b, _ = planted_system(kind, d + extra, d, seed=seed)
    rng = np.random.default_rng(seed)
    A = A * (rng.random(A.shape) < (0.1 if thinned else 1))
    A[0, 0] += not A.any()
    weights = rng.choice([0, 1, 2.5, 40], len(b)) if weighted else np.ones(len(b))
    weights[0] = 1
    size = rows_per_unknown and rows_per_unknown * d
    fit = rc.solve(form(A), b, loss=rc.Quantile(q), weights=weights, sketch_size=size, seed=seed)
    assert_optimal(fit, A, b, weights, (q - 1, q), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_large_hard_systems_take_few_passes_and_agree_with_a_whole_solve(kind):
    A, b, _ = planted_system(kind, 60_000, 10)
    fit, whole = rc.solve(A, b), rc.solve(A, b, sketch_size=len(b))
    assert fit.converged and whole.converged and fit.passes <= 6
    assert_allclose(np.median(np.abs(A @ (fit.x - whole.x))), 0, atol=1e-5)


@pytest.mark.parametrize("sketch_size", [None, 200])
@pytest.mark.parametrize("outliers", [0.2, 0.6])
def test_huge_outliers_give_the_x_of_moderate_ones(outliers, sketch_size):
    A, b, _ = planted_system("huge outliers", 3000, 5, outliers=outliers)
    moderate = np.clip(b, -1e3, 1e3)
    x = rc.solve(A, b, sketch_size=sketch_size).x
    assert linear_cost(A, moderate, x) == pytest.approx(linprog_cost(A, moderate), rel=1e-11)


def test_a_huge_outlier_that_must_be_fitted():
    A, b, _ = planted_system("huge outliers", 13, 12, seed=4)
    fit = rc.solve(A, b)
    assert fit.converged and fit.cost == pytest.approx(1e12 * linprog_cost(A, b / 1e12), rel=1e-7)


def test_no_noise_gives_the_planted_x_in_a_few_passes():
    A, b, x = planted_system("no noise", 200_000, 10)
    fit = rc.solve(A, b)
    assert_allclose(fit.x, x, atol=1e-13)
    assert fit.gap <= 1e-9 and fit.passes <= 3


def test_noise_in_only_half_of_the_unknowns():
    A, b, x = planted_system("no noise", 100_000, 8)
    A[:50_000, :4] = A[50_000:, 4:] = 0
    b = np.where(b == b[0], 1, A @ x) + np.r_[np.zeros(50_000), np.sin(np.arange(50_000.0) ** 2)]
    b[::5] *= -1
    fit = rc.solve(A, b)
    assert fit.converged and fit.passes <= 6
    assert_allclose(fit.x[4:], x[4:], atol=1e-12)
    assert_allclose(fit.x[:4], rc.solve(A[50_000:, :4], b[50_000:]).x, atol=1e-8)


@pytest.mark.slow
@pytest.mark.parametrize("q", [0.5, 0.999])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_one_hot_columns_give_each_groups_quantile(q, form):
    rng = np.random.default_rng(0)
    groups, b = rng.integers(50, size=40_001), rng.poisson(3, 40_001)
    fit = rc.solve(form(np.eye(50)[groups]), b, loss=rc.Quantile(q))
    best = np.array([np.quantile(b[groups == k], q, method="inverted_cdf") for k in range(50)])
    assert fit.converged
    assert fit.cost == pytest.approx(
        linear_cost(np.eye(50)[groups], b, best, 1, (q - 1, q)), rel=1e-10
    )


def test_a_rare_direction_that_is_not_a_column():
    A, b, _ = planted_system("gaussian", 50_000, 4)
    A[:, 1] = A[:, 0]
    rare = [10, 20_000, 30_000, 40_000, 49_000]
    A[rare, 1] += 1e-3
    fit = rc.solve(A, b)
    assert fit.converged and np.abs(b - A @ fit.x)[rare].min() < 1e-9


def test_gap_is_a_true_bound_when_stopped_early():
    A, b, _ = planted_system("gaussian", 3000, 6)
    fit = rc.solve(A, b, sketch_size=60, max_iterations=1)
    assert not fit.converged and fit.gap >= 1 - linprog_cost(A, b) / fit.cost > 0


def test_weights_count_as_repeated_rows():
    A, b, _ = planted_system("gaussian", 300, 4)
    counts = np.random.default_rng(0).integers(0, 4, 300)
    repeated = rc.solve(np.repeat(A, counts, axis=0), np.repeat(b, counts))
    assert_allclose(rc.solve(A, b, weights=counts).x, repeated.x, atol=1e-10)


def test_many_sides_equal_single_solves_and_share_passes():
    A, b, _ = planted_system("gaussian", 30_000, 5)
    B = np.column_stack([b, A[:, 0], np.sin(b)])
    together, singles = rc.solve(A, B), [rc.solve(A, column) for column in B.T]
    assert_array_equal(together.x, np.column_stack([fit.x for fit in singles]))
    assert together.cost == sum(fit.cost for fit in singles)
    assert together.passes == max(fit.passes for fit in singles)
    assert together.path.shape == (together.iterations, 5, 3)
