import numpy as np
import pytest
from numpy.testing import assert_allclose

import robustcv as rc
from apps.benchmarks.systems import planted_system
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.losses import evaluate
from tests.solver.references import bfgs_cost, linprog_cost, loss_values, smooth_cost

CONVEX = [rc.Lp(1.2), rc.Lp(1.7), rc.Lp(2), rc.Huber(0.2), rc.PseudoHuber(0.2)]
LOSSES = [*CONVEX, rc.Cauchy(0.3), rc.Tukey(0.6)]


@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_weight_and_curvature_are_derivatives_of_the_cost(loss):
    r, h = np.array([-2, -0.45, -0.1, 0.05, 0.3, 1.5]), 1e-4
    left, middle, right = (loss_values(loss, np.abs(r + step)) for step in (-h, 0, h))
    cost, weight, curvature = evaluate(loss._shape(), r)
    assert_allclose(cost, middle)
    assert_allclose(weight * r, (right - left) / (2 * h), atol=1e-6)
    assert_allclose(curvature, (right - 2 * middle + left) / h**2, atol=1e-4)


@pytest.mark.parametrize("sketch_size", [None, 150], ids=["whole", "sketched"])
@pytest.mark.parametrize("kind", ["gaussian", "student-t", "dummies"])
@pytest.mark.parametrize("loss", LOSSES, ids=repr)
def test_auto_reaches_the_optimum_of_all_rows(loss, kind, sketch_size):
    A, b, x = planted_system(kind, 2000, 4)
    weights = np.random.default_rng(0).uniform(0, 2, len(b))
    fit = rc.solve(A, b, loss=loss, weights=weights, sketch_size=sketch_size)
    assert fit.converged and fit.gap is None
    assert fit.cost == pytest.approx(smooth_cost(fit.x, A, b, loss, weights), rel=1e-9)
    assert fit.cost <= bfgs_cost(x if loss in CONVEX else fit.x, A, b, loss, weights) * (1 + 1e-9)


@pytest.mark.parametrize("kind", ["gaussian", "biased", "dummies", "duplicates"])
def test_l2_has_the_digits_of_lstsq(kind):
    A, b, _ = planted_system(kind, 40_000, 6)
    expected = A @ np.linalg.lstsq(A, b, rcond=None)[0]
    assert_allclose(A @ rc.solve(A, b, loss="l2").x, expected, atol=1e-8 * np.abs(b).max())


@pytest.mark.slow
@pytest.mark.parametrize("loss", [rc.Lp(1.01), rc.Huber(1e-6)], ids=repr)
def test_nearly_kinked_losses_with_noise_in_half_the_unknowns(loss):
    A, b, x = planted_system("gaussian", 20_000, 6)
    A[:10_000, :3] = A[10_000:, 3:] = 0
    b = A @ x + np.r_[np.zeros(10_000), np.sin(np.arange(10_000.0) ** 2)]
    b[::5] *= -1
    fit = rc.solve(A, b, loss=loss)
    assert fit.converged and fit.cost == pytest.approx(smooth_cost(fit.x, A, b, loss), rel=1e-9)
    assert fit.cost <= smooth_cost(rc.solve(A, b).x, A, b, loss) * (1 + 1e-9)
    for seed in range(1, 4):
        assert rc.solve(A, b, loss=loss, seed=seed).cost == pytest.approx(fit.cost, rel=1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
@pytest.mark.parametrize(
    ("name", "tuning"), [("huber", 1.345), ("cauchy", 2.385), ("tukey", 4.685)]
)
def test_scale_comes_from_the_data(name, tuning, unit):
    A, b, x = planted_system("gaussian", 20_000, 5, outliers=0.02)
    fit = rc.solve(A, unit * b, loss=name)
    assert fit.loss.delta == pytest.approx(tuning * 0.1 * unit, rel=0.12)
    assert_allclose(fit.x / unit, x, atol=0.01)


@pytest.mark.parametrize("name", ["huber", "pseudo-huber", "cauchy", "tukey"])
@pytest.mark.parametrize("kind", ["no noise", "zero"])
def test_with_no_noise_the_scaled_losses_are_exact(name, kind):
    A, b, x = planted_system(kind, 500, 4)
    fit = rc.solve(A, b, loss=name)
    assert fit.converged
    assert_allclose(fit.x, x, atol=1e-12)


@pytest.mark.parametrize("sketch_size", [None, 300])
@pytest.mark.parametrize("loss", [rc.Lp(1), rc.Huber(0.2)], ids=repr)
def test_groups_share_one_euclidean_residual(loss, sketch_size):
    A, b, x = planted_system("gaussian", 3000, 5)
    fit = rc.solve(A, b, loss=loss, group_size=3, sketch_size=sketch_size)
    assert fit.converged
    assert fit.cost == pytest.approx(bfgs_cost(x, A, b, loss, None, 3), rel=1e-8)


def test_geometric_median_on_a_repeated_point():
    points = np.random.default_rng(0).normal(size=(50, 2))
    points[:30] = [3, -1]
    fit = rc.solve(np.tile(np.eye(2), (50, 1)), points.ravel(), group_size=2)
    assert fit.converged
    assert_allclose(fit.x, [3, -1], atol=1e-8)


def test_compiled_steps_approach_the_optimum():
    A, b, x = planted_system("gaussian", 600, 5)
    found = fit_rows(A.T, b, steps=300)
    assert np.abs(b - A @ found).sum() == pytest.approx(linprog_cost(A, b), rel=1e-5)
    grouped = fit_rows(A.reshape(300, 2, 5).T, b.reshape(300, 2).T, steps=300)
    problem = A, b, rc.Lp(1), None, 2
    assert smooth_cost(grouped, *problem) == pytest.approx(bfgs_cost(x, *problem), rel=1e-7)
    assert_allclose(fit_rows(A.T, b, loss="l2"), np.linalg.lstsq(A, b, rcond=None)[0])


@pytest.mark.parametrize("unknowns", [1, 4, 7])
@pytest.mark.parametrize("relaxation", [1.0, 1.8])
def test_fit_rows_takes_the_steps_of_textbook_irls(unknowns, relaxation):
    rng = np.random.default_rng(unknowns)
    columns, b = rng.normal(size=(unknowns, 2, 50)), rng.standard_t(2, (2, 50))
    A, x = columns.reshape(unknowns, -1).T, np.zeros(unknowns)
    for factor in (relaxation, relaxation, 1):
        r = b.ravel() - A @ x
        roots = np.tile(1 + (r.reshape(2, -1) ** 2).sum(axis=0), 2) ** -0.5
        x += factor * np.linalg.lstsq(A * roots[:, None], r * roots, rcond=None)[0]
    found = fit_rows(columns, b, loss="cauchy", scale=1.0, steps=3, relaxation=relaxation)
    assert_allclose(found, x, atol=1e-12)
