"""IRLS with and without sketches, IRRLR, and regression by sampling."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import robustcv as rc
from apps.benchmarks.systems import planted_system
from robustcv.solver.options import SolverOptions
from robustcv.solver.published.reweighting import Reweighting
from robustcv.solver.rows.storage import as_block
from tests.solver.references import linprog_cost

EMBEDDINGS = ["countsketch", "srht", "gaussian", "sparse-sign"]


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_plain_irls_takes_the_textbook_steps(form):
    A, b, _ = planted_system("gaussian", 500, 4)
    fit, scales = rc.solve(form(A), b, method="irls", max_iterations=5), np.ones(500)
    for found, cost in zip(fit.path, fit.history):
        x = np.linalg.lstsq(A * scales[:, None], b * scales, rcond=None)[0]
        scales = np.abs(b - A @ x) ** -0.5
        assert_allclose(found, x, atol=1e-8)
        assert cost == pytest.approx(np.abs(b - A @ x).sum())
    assert fit.iterations == 5 and not fit.converged and fit.gap is None


@pytest.mark.parametrize("kind", ["gaussian", "ties", "duplicates", "scaled", "ill-conditioned"])
def test_plain_irls_approaches_the_optimum(kind):
    A, b, _ = planted_system(kind, 600, 5)
    assert rc.solve(A, b, method="irls").cost == pytest.approx(linprog_cost(A, b), rel=1e-4)


@pytest.mark.parametrize("form", [np.asarray, np.asfortranarray, sparse.csr_matrix])
def test_fused_pass_equals_reweighting_then_sketching(form):
    A, b, x = planted_system("gaussian", 1500, 4)
    weights, S, r = np.linspace(0, 2, 1500), rc.CountSketch(1500, 30), b - A @ x
    job = Reweighting(0, rc.Lp(1)._shape(), 1, x, S)
    small, cost = job.sketched(as_block(form(A), b, weights))
    assert_allclose(small, S @ (np.column_stack([A, r]) * np.sqrt(weights / np.abs(r))[:, None]))
    assert cost == pytest.approx(weights @ np.abs(r))


@pytest.mark.parametrize("method", ["sketch-once", "sketch-iterative"])
@pytest.mark.parametrize("sketch", ["uniform", "leverage"])
@pytest.mark.parametrize("group", [1, 2])
def test_sampling_recovers_x_among_outliers(method, sketch, group):
    A, b, x = planted_system("no noise", 20_000, 6, outliers=0.15)
    fit = rc.solve(A, b, method=method, sketch=sketch, group_size=group)
    assert fit.converged
    assert_allclose(fit.x, x, atol=1e-7)
    assert fit.cost == pytest.approx(np.linalg.norm((b - A @ x).reshape(-1, group), axis=1).sum())


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
@pytest.mark.parametrize("sketch", EMBEDDINGS)
def test_sketching_each_iteration_is_robust(sketch, form):
    A, b, _ = planted_system("gaussian", 2000, 4)
    fit = rc.solve(
        form(A), b, method="sketch-iterative", sketch=sketch, sketch_size=200, max_iterations=12
    )
    assert (
        fit.cost < 1.03 * linprog_cost(A, b) < rc.solve(A, b, method="irls", max_iterations=1).cost
    )


@pytest.mark.parametrize("sketch", EMBEDDINGS)
def test_mixing_rows_once_says_that_it_is_not_robust(sketch, caplog):
    A, b, x = planted_system("no noise", 2000, 4, outliers=0)
    assert_allclose(rc.solve(A, b, method="sketch-once", sketch=sketch).x, x, atol=1e-9)
    assert "spreads outliers" in caplog.text
    with pytest.raises(rc.InputError, match="loses the sign"):
        rc.solve(A, b, method="sketch-once", sketch=sketch, loss=rc.Quantile(0.3))


def test_cauchy_sketch_serves_sketch_once_alone():
    A, b, _ = planted_system("gaussian", 2000, 3)
    fit = rc.solve(A, b, method="sketch-once", sketch="cauchy", sketch_size=600)
    assert fit.cost < 1.5 * linprog_cost(A, b)
    with pytest.raises(rc.InputError, match="keeps l1 norms"):
        rc.solve(A, b, method="sketch-iterative", sketch="cauchy")


@pytest.mark.parametrize("method", ["sketch-once", "sketch-iterative"])
def test_uniform_sketch_admits_that_it_missed_rare_rows(method, caplog):
    A, b, _ = planted_system("dummies", 100_000, 4, noise=0, outliers=0)
    assert not rc.solve(A, b, method=method, sketch="uniform").converged
    assert "missed rare rows" in caplog.text
    assert rc.solve(A, b, method=method, sketch="leverage").cost < 1e-6


@pytest.mark.parametrize("loss", ["huber", "tukey", rc.Quantile(0.8), rc.Lp(1.5)], ids=str)
@pytest.mark.parametrize("method", ["irls", "sketch-once", "sketch-iterative", "sampled"])
def test_other_losses_come_close_to_their_optimum(method, loss):
    A, b, _ = planted_system("gaussian", 20_000, 4)
    fit = rc.solve(A, b, method=method, loss=loss)
    assert 1 - 1e-9 <= fit.cost / rc.solve(A, b, loss=fit.loss).cost < 1.02


@pytest.mark.parametrize("method", ["irls", "sketch-once", "sampled"])
@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_many_sides(method, form):
    A, b, x = planted_system("no noise", 5000, 4)
    fit = rc.solve(form(A), np.column_stack([b, -2 * b]), method=method)
    assert_allclose(fit.x, np.column_stack([x, -2 * x]), atol=1e-5)


@pytest.mark.parametrize("sketch", ["uniform", "leverage", *EMBEDDINGS])
def test_sketched_least_squares(sketch):
    A, b, _ = planted_system("gaussian", 6000, 5)
    best = np.linalg.lstsq(A, b, rcond=None)[1][0]
    assert best < rc.sketched_lstsq(A, b, sketch=sketch, sketch_size=500).cost < 1.1 * best


@pytest.mark.parametrize("kind", ["biased", "student-t", "dummies"])
def test_leverage_sampled_lad(kind):
    A, b, _ = planted_system(kind, 30_000, 6)
    assert 1 < rc.sampled_lad(A, b, sketch_size=1000).cost / rc.solve(A, b).cost < 1.01


def sparse_outliers(count):
    A, b, x = planted_system("gaussian", 10_000, 8, noise=0.01, outliers=0)
    wrong = np.random.default_rng(1).choice(10_000, count, replace=False)
    b[wrong] += 20 * (-1.0) ** np.arange(count)
    return A, b, x, wrong


@pytest.mark.parametrize("form", [np.asarray, sparse.csr_matrix])
def test_irrlr_removes_the_outliers_by_downdating(form):
    A, b, x, wrong = sparse_outliers(100)
    fit = rc.solve(form(A), b, method="irrlr", sketch_size=1000, removals=30, max_iterations=15)
    assert fit.converged and set(wrong) <= set(fit.removed) and len(set(fit.removed)) == 450
    assert_allclose(fit.x, x, atol=0.002)
    rest = np.column_stack([A, b])
    rest[fit.removed] = 0
    small = rc.HadamardSketch(len(b), 1000) @ rest
    assert_allclose(fit.x, np.linalg.lstsq(small[:, :-1], small[:, -1], rcond=None)[0], atol=1e-10)


def test_irrlr_says_when_outliers_remain(caplog):
    A, b, _, _ = sparse_outliers(1500)
    assert not rc.solve(A, b, method="irrlr", sketch_size=300).converged
    assert "outliers in" in caplog.text


def test_a_sketch_with_no_method_is_used(caplog):
    A, b, _ = planted_system("gaussian", 5000, 3)
    named = rc.solve(A, b, sketch="countsketch")
    assert np.array_equal(
        named.x, rc.solve(A, b, method="sketch-iterative", sketch="countsketch").x
    )
    assert named.gap is None and not caplog.records
    assert rc.solve(A, b, sketch="uniform").gap < 1e-9


def test_a_sketch_that_the_method_ignores_is_said_once_for_all_fits(caplog):
    A, b, _ = planted_system("gaussian", 500, 3)
    options = SolverOptions("irls", "countsketch")
    for _ in range(3):
        rc.solve(A, b, **options.keywords)
    assert len(caplog.records) == 1 and "does not use the countsketch" in caplog.text
