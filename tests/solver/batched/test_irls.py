import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import linprog

from robustcv import InputError, set_threads
from robustcv.solver.batched.irls import solve_columns
from robustcv.solver.batched.steps import Systems, countsketch_step, reweighted_step
from robustcv.solver.options import SolverOptions


def planted(n, d, k, *, wrong=0.2, noise=0.0, seed=0):
    rng = np.random.default_rng(seed)
    A, X = rng.normal(size=(n, d)), rng.normal(size=(d, k))
    B = A @ X + noise * rng.normal(size=(n, k))
    return A, np.where(rng.random((n, k)) < wrong, -B, B), X


def fit(A, B, *options, **keywords):
    rng = np.random.default_rng(0)
    return solve_columns(A, B, options=SolverOptions(*options), rng=rng, **keywords)


def unit_weights(R, rows, columns):
    return np.ones_like(R)


def optimum(A, b, weights):
    """The least weighted l1 cost, from the dual linear program."""
    bounds = np.c_[-weights, weights]
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("shape", [(700, 5, 3), (1100, 30, 300), (17_000, 2, 7)])
def test_a_step_is_weighted_least_squares(shape):
    A, B, X = planted(*shape, noise=1.0)
    W = np.random.default_rng(1).random(B.shape)
    columns = np.arange(shape[2])[::-2][::-1]
    step = reweighted_step(Systems(A, B, W), A, X, columns, unit_weights)
    for place in (0, -1):
        j = columns[place]
        root = np.sqrt(W[:, j])
        expected = np.linalg.lstsq(A * root[:, None], B[:, j] * root, rcond=None)[0]
        assert_allclose(X[:, j] + step[:, place], expected, atol=1e-10)


def test_a_countsketch_step_solves_the_sketched_problem():
    A, B, X = planted(900, 4, 3, noise=1.0)
    W = np.random.default_rng(1).random(B.shape)
    rng, twin = np.random.default_rng(2), np.random.default_rng(2)
    step = countsketch_step(Systems(A, B, W), A, X, np.arange(3), unit_weights, 50, rng)
    S = np.zeros((50, 900))
    buckets = twin.integers(50, size=900)
    S[buckets, np.arange(900)] = twin.choice([-1.0, 1.0], size=900)
    for j in range(3):
        SW = S * np.sqrt(W[:, j])
        expected = np.linalg.lstsq(SW @ A, SW @ B[:, j], rcond=None)[0]
        assert_allclose(X[:, j] + step[:, j], expected, atol=1e-10)


@pytest.mark.parametrize("seed", range(3))
def test_cost_is_the_optimum_with_weights_and_missing_entries(seed):
    A, B, _ = planted(300, 6, 8, noise=0.1, seed=seed)
    rng = np.random.default_rng(seed)
    weights = rng.random(B.shape)
    B[rng.random(B.shape) < 0.3] = np.nan
    result = fit(A, B, weights=weights)
    for j, present in enumerate(~np.isnan(B.T)):
        rows, b, w = A[present], B[present, j], weights[present, j]
        assert result.costs[j] == pytest.approx(w @ np.abs(b - rows @ result.x[:, j]))
        assert result.costs[j] == pytest.approx(optimum(rows, b, w), rel=2e-5)


@pytest.mark.parametrize(
    "options",
    [
        ("auto",),
        ("irls",),
        ("sketch-once", "uniform"),
        ("sketch-once", "leverage"),
        ("sketch-iterative", "uniform"),
        ("sketch-iterative", "leverage"),
    ],
)
def test_every_method_recovers_a_planted_solution(options):
    A, B, X = planted(3000, 5, 12)
    result = fit(A, B, *options)
    assert result.converged
    assert_allclose(result.x, X, atol=1e-6)


def test_iterated_countsketch_gets_far_closer_than_least_squares():
    # Each bucket holds some wrong rows, so an error of about d / size remains.
    A, B, X = planted(3000, 5, 12)
    x = fit(A, B, "sketch-iterative", "countsketch", max_iterations=15).x
    assert np.linalg.norm(x - X) < 0.03 * np.linalg.norm(np.linalg.lstsq(A, B, rcond=None)[0] - X)


def test_countsketch_once_keeps_a_consistent_system_and_refuses_holes():
    A, B, X = planted(3000, 5, 12, wrong=0.0)
    assert_allclose(fit(A, B, "sketch-once", "countsketch").x, X, atol=1e-9)
    B[5, 5] = np.nan
    with pytest.raises(InputError, match="missing entries"):
        fit(A, B, "sketch-once", "countsketch")


def test_dependent_badly_scaled_and_empty_columns():
    A, B, X = planted(500, 4, 7)
    B[:, 0], B[:, 1] = np.nan, 0.0
    X[:, :2] = 0.0
    design = np.c_[A * [1e-7, 1, 1e7, 1], 2 * A[:, 1], np.zeros(500)]
    assert_allclose(design @ fit(design, B).x, A @ X, atol=1e-6)
    assert_array_equal(fit(np.zeros((500, 2)), B).x, np.zeros((2, 7)))


def test_rare_rows_decide_their_own_unknown():
    A, B, X = planted(20_000, 3, 2, wrong=0.0)
    A[5:, 2] = 0.0
    B = A @ X
    B[100:3000] += 9.0
    assert_allclose(fit(A, B).x, X, atol=1e-6)


def test_any_thread_count_gives_the_same_bits():
    A, B, _ = planted(17_000, 7, 8, noise=0.1)
    try:
        results = []
        for threads in (1, 3):
            set_threads(threads)
            results.append(fit(A, B, max_iterations=3).x)
    finally:
        set_threads(None)
    assert_array_equal(*results)


@pytest.mark.slow
def test_nothing_of_the_size_of_b_is_held():
    A, B, _ = planted(8000, 4, 500)
    fit(A[:50], B[:50])
    set_threads(2)
    tracemalloc.start()
    try:
        fit(A, B, "irls", max_iterations=1)
        assert tracemalloc.get_traced_memory()[1] < B.nbytes / 2
    finally:
        tracemalloc.stop()
        set_threads(None)


def test_options_that_do_not_apply_are_refused():
    A, B, _ = planted(100, 5, 2)
    with pytest.raises(InputError, match="many right-hand sides"):
        fit(A, B, "irrlr")
    with pytest.raises(InputError, match="at least 5"):
        fit(A, B, "sketch-once", "uniform", 3)
