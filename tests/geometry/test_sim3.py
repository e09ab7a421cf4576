import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.linalg import expm

from apps import scenes
from robustcv.clouds.spatial.surfels import COLUMNS
from robustcv.geometry.sim3 import Pivot, apply, inverse, rotation_vector, shift_by
from robustcv.registration.icp.residuals import plane_rows
from robustcv.solver.linalg import gram

PIVOT = Pivot(np.array([1.0, -2.0, 3.0]), 2.0)


@given(st.lists(st.floats(-3, 3), min_size=6, max_size=6))
def test_a_motion_is_the_exponential_of_its_twist(twist):
    x, y, z = np.array(twist[:3]) / PIVOT.lever
    generator = np.zeros((4, 4))
    generator[:3, :3], generator[:3, 3] = [[0, -z, y], [z, 0, -x], [-y, x, 0]], twist[3:]
    expected = shift_by(PIVOT.centre) @ expm(generator) @ shift_by(-PIVOT.centre)
    assert_allclose(PIVOT.motion(np.array([*twist, 0])), expected, atol=1e-9)


@pytest.mark.parametrize("degrees", [0, 1e-6, 40, 170, 179.9999])
def test_rotation_vector_and_inverse(degrees):
    turn = degrees * np.array([2, -3, 6]) / 7
    pose = scenes.pose(turn, (1, 2, 3), 2.5)
    assert_allclose(rotation_vector(pose), np.radians(turn), atol=1e-9)
    assert_allclose(inverse(pose), np.linalg.inv(pose), atol=1e-12)


def surfels_at(points, normals):
    return np.hstack([points, normals, np.ones((len(points), COLUMNS - 6))])


def test_rows_are_the_derivative_of_the_gaps():
    points, others, normals = np.random.default_rng(0).normal(size=(3, 40, 3))
    normals /= np.linalg.norm(normals, axis=1, keepdims=True)
    pose = scenes.pose((5, 10, 20), (1, 0, 0), 1.3)
    rows = plane_rows(surfels_at(points, normals), surfels_at(others, normals), pose, PIVOT, 0.0)
    assert_allclose(rows.residuals, ((others - apply(pose, points)) * normals).sum(axis=1))
    for step, column, speed in zip(
        1e-7 * np.eye(7), rows.jacobian, PIVOT.velocities(apply(pose, points))
    ):
        change = (apply(PIVOT.motion(step) @ pose, points) - apply(pose, points)) / 1e-7
        assert_allclose(speed.T, change, atol=1e-5)
        assert_allclose(column, (change * normals).sum(axis=1), atol=1e-5)
    assert_allclose(
        gram(rows.jacobian, rows.residuals), rows.jacobian * rows.residuals @ rows.jacobian.T
    )


def test_symmetric_rows_vanish_between_any_points_of_a_sphere():
    a, b = np.random.default_rng(0).normal((0, 0, 5), 1, size=(2, 40, 3))
    a, b = (v / np.linalg.norm(v, axis=1, keepdims=True) for v in (a, b))
    source, target = surfels_at(a, -a), surfels_at(b, b)
    assert abs(plane_rows(source, target, np.eye(4), PIVOT, 0.5).residuals).max() < 1e-12
    assert plane_rows(source, target, np.eye(4), PIVOT, 0.0).residuals.mean() > 0.01
