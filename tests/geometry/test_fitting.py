"""The plain l1 and l2 fits against independent optima, and options that reach the solver."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog
from scipy.spatial.transform import Rotation

import robustcv.solver.api
from robustcv import find_homography, find_transform
from robustcv.geometry.fitting import plain_fit
from robustcv.geometry.models.homography import HOMOGRAPHY
from robustcv.solver.irls_step import fit_rows
from robustcv.solver.options import AUTOMATIC, SolverOptions
from tests.geometry.planted import KINDS, distances, find, gap, planted


def test_dlt_fits_are_the_optima():
    points = np.hstack(planted(40, 5, 2)[:2]) / 500 - 1
    A = [
        row
        for x, y, u, v in points
        for row in ([x, y, 1, 0, 0, 0, -u * x, -u * y], [0, 0, 0, x, y, 1, -v * x, -v * y])
    ]
    A, b = np.array(A), points[:, 2:].ravel()
    l1, l2 = (plain_fit(HOMOGRAPHY, points, loss, AUTOMATIC).ravel()[:8] for loss in ("l1", "l2"))
    assert_allclose(l2, np.linalg.lstsq(A, b, rcond=None)[0], atol=1e-12)
    dual = linprog(-b, A_eq=A.T, b_eq=np.zeros(8), bounds=(-1, 1))
    assert np.abs(A @ l1 - b).sum() == pytest.approx(-dual.fun, rel=1e-8)


def test_rigid_l2_is_the_kabsch_solution():
    src, dst, _ = planted(50, 10, 3, "rigid", 3)
    rotation = Rotation.align_vectors(dst - dst.mean(0), src - src.mean(0))[0].as_matrix()
    matrix = find_transform(src, dst, estimator="l2").matrix
    assert_allclose(matrix[:3, :3], rotation, atol=1e-10)
    assert_allclose(matrix[:3, 3], dst.mean(0) - rotation @ src.mean(0), atol=1e-7)


@pytest.mark.parametrize(("model", "dim"), KINDS)
def test_l1_shrugs_off_a_few_wrong_matches_and_l2_does_not(model, dim):
    src, dst, truth = planted(380, 20, 0.5, model, dim)
    l1, l2 = (find(model, src, dst, estimator=name) for name in ("l1", "l2"))
    assert gap(l1.matrix, truth, src) < 0.3
    assert gap(l2.matrix, truth, src) > 5
    assert l1.inliers[:380].mean() > 0.99
    assert not l1.inliers[380:].any()
    if model != "homography":
        assert distances(l1.matrix, src, dst).sum() <= distances(truth, src, dst).sum()


@pytest.mark.parametrize("estimator", ["auto", "l1"])
@pytest.mark.parametrize(("model", "dim"), [("homography", 2), ("similarity", 3)])
def test_solver_options_pass_through(model, dim, estimator, monkeypatch):
    solve, calls = robustcv.solver.api.solve, []
    monkeypatch.setattr(
        robustcv.solver.api,
        "solve",
        lambda *data, **given: calls.append(given) or solve(*data, **given),
    )
    options = {"method": "sketch-once", "sketch": "uniform", "sketch_size": 341}
    src, dst, truth = planted(4900, 100, 1, model, dim)
    assert gap(find(model, src, dst, estimator=estimator, **options).matrix, truth, src) < 0.6
    assert calls
    assert all(options.items() <= call.items() for call in calls)


def test_similarity_l2_is_the_least_squares_fit_even_of_mirrored_points():
    for flip in 1, -1:
        src, dst, _ = planted(30, 5, 3, "similarity")
        z, w = src @ (1, 1j), dst @ (1, flip * 1j)
        factor, shift = np.linalg.lstsq(np.column_stack([z, z**0]), w, rcond=None)[0]
        matrix = find_transform(src, dst * (1, flip), model="similarity", estimator="l2").matrix
        assert_allclose(matrix[0] + 1j * matrix[1], [factor, 1j * factor, shift], rtol=1e-9)


def test_every_tall_step_of_the_refinement_gets_the_options(monkeypatch):
    seen = []

    def spy(jacobian, *data, loss, options, **rest):
        if jacobian.shape[-1] > 1000:
            seen.append((loss, options))
        return fit_rows(jacobian, *data, loss=loss, options=options, **rest)

    monkeypatch.setattr("robustcv.geometry.fitting.fit_rows", spy)
    find_homography(*planted(5000, 500)[:2], method="sketch-once", sketch="countsketch", seed=7)
    options = SolverOptions("sketch-once", "countsketch", None, 7)
    assert set(seen) == {("l1", options), ("cauchy", options)}


def test_plain_fits_do_not_judge_noise():
    assert find_homography(*planted(0, 50)[:2], estimator="l2").rmse > 100
