import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from scipy.optimize import linprog

import robustcv as rc
from apps.benchmarks.systems import fixed_effects, ring_graph, trend_filter
from tests.solver.references import linear_cost


def two_way_counts(seed):
    """An intercept and two sets of dummies, so two columns are dependent; and many ties."""
    rng = np.random.default_rng(seed)
    sets = [sparse.identity(k, format="csr")[rng.permutation(400) % k] for k in (60, 15)]
    return sparse.hstack([np.ones((400, 1)), *sets], "csr"), 1.0 * rng.poisson(3, 400)


SYSTEMS = {
    "trend": lambda seed: trend_filter(150, 10.0 ** (seed % 5 - 1), seed),
    "ring": lambda seed: ring_graph(100, False, seed),
    "panel": lambda seed: fixed_effects(50, 4, seed),
    "many groups": lambda seed: fixed_effects(400, 3, seed),
    "two-way": two_way_counts,
}


def highs_cost(A, b, weights, q):
    bounds = np.outer(weights, [q - 1, q])
    return -linprog(-b, A_eq=A.T, b_eq=np.zeros(A.shape[1]), bounds=bounds).fun


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("kind", SYSTEMS)
def test_cost_is_the_linear_programs(kind, seed):
    A, b = SYSTEMS[kind](seed)
    q = (0.5, 0.05, 0.9)[seed % 3]
    weights = np.random.default_rng(seed).choice([0, 0.01, 1, 40] if seed % 2 else [1], len(b))
    fit = rc.solve(A, b, loss=rc.Quantile(q), weights=weights)
    assert fit.converged and 0 <= fit.gap <= 1e-9
    assert fit.cost == pytest.approx(linear_cost(A, b, fit.x, weights, (q - 1, q)), rel=1e-10)
    assert fit.cost == pytest.approx(highs_cost(A, b, weights, q), rel=1e-7)


def test_panels_whose_optimum_is_not_unique():
    assert rc.solve(*fixed_effects(50, 4, 36)).cost == pytest.approx(177.230844)
    for seed in range(60):
        A, b = fixed_effects(50, 4, seed)
        fit = rc.solve(A, b)
        assert fit.converged and fit.cost == pytest.approx(rc.solve(A.toarray(), b).cost, rel=1e-8)


def test_a_loose_gap_is_a_true_bound():
    A, b = trend_filter(300)
    fit = rc.solve(A, b, tol=0.5)
    assert 0.5 >= fit.gap >= 1 - 2 * highs_cost(A, b, np.ones(len(b)), 0.5) / fit.cost > 1e-6


@pytest.mark.parametrize("loss", ["l1", "l2", "huber"])
def test_columns_that_depend_on_earlier_ones_get_zero(loss):
    A, b = two_way_counts(0)
    A, b = sparse.hstack([A, 0 * A[:, :1], A[:, 5]]), b + np.sin(np.arange(400))
    fit = rc.solve(A, b, loss=loss)
    assert fit.converged and np.flatnonzero(fit.x == 0).tolist() == [60, 75, 76, 77]


@pytest.mark.parametrize("outlier", [0, 5, 1e12])
def test_no_noise_gives_the_planted_x(outlier):
    A, _ = ring_graph(200)
    x = np.random.default_rng(1).normal(size=200)
    fit = rc.solve(A, A @ x + outlier * (np.arange(601) % 23 == 3))
    assert fit.converged
    assert_allclose(fit.x, x, atol=1e-8)


@pytest.mark.parametrize(
    ("loss", "group"),
    [
        ("l2", 1),
        (rc.Lp(1.4), 1),
        ("huber", 1),
        ("pseudo-huber", 1),
        (rc.Cauchy(1), 1),
        (rc.Tukey(2), 1),
        ("l1", 2),
        (rc.Huber(0.2), 2),
    ],
    ids=repr,
)
def test_other_losses_agree_with_the_dense_method(loss, group):
    A, b = ring_graph(60, False)
    fit = rc.solve(A, b, loss=loss, group_size=group)
    dense = rc.solve(A.toarray(), b, loss=fit.loss, group_size=group)
    assert fit.converged and fit.cost == pytest.approx(dense.cost, rel=1e-7)


def test_many_sides_equal_single_solves():
    A, b = trend_filter(100)
    B = np.column_stack([b, b**2])
    assert_array_equal(rc.solve(A, B).x, np.column_stack([rc.solve(A, side).x for side in B.T]))


def test_a_dense_row_among_many_unknowns_is_refused():
    A, b = trend_filter(30_000)
    with pytest.raises(rc.InputError, match=r"30,000 unknowns .* no dense row"):
        rc.solve(sparse.vstack([A, np.ones((1, 30_000))]), np.append(b, 0))


@pytest.mark.slow
def test_a_hundred_thousand_unknowns_take_little_memory():
    A, b = trend_filter(100_000)
    tracemalloc.start()
    fit = rc.solve(A, b)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.converged and fit.gap <= 1e-9 and peak < 150e6
