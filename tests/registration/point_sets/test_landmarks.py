"""Clouds whose points show no surface."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from apps import scenes
from robustcv import Cloud, InputError, NoSolutionError, register_clouds
from tests.registration.pairs import FAR, NEAR, exactly_registered, moved_apart, registered


def volume(n, seed=0):
    return np.random.default_rng(seed).random((n, 3))


@pytest.mark.parametrize("n", [3, 4, 12, 70, 2000])
@pytest.mark.parametrize("start", [NEAR, FAR])
def test_a_shuffled_copy_is_exact(n, start):
    points = volume(n)
    result = exactly_registered(moved_apart(points[::-1], points, start))
    assert result.overlap == 1 and result.rmse < 1e-12


@pytest.mark.parametrize("n", [30, 1000])
def test_noise_crops_and_scale(n):
    points = volume(n)
    noisy = np.random.default_rng(1).normal(points, 0.002)
    assert registered(moved_apart(noisy, points, FAR), 0.5, 3e-3).rmse == pytest.approx(
        0.0035, rel=0.3
    )
    exactly_registered(moved_apart(points[points[:, 0] < 0.75], points[points[:, 0] > 0.2], FAR))
    exactly_registered(moved_apart(points, points, FAR @ scenes.pose(scale=7)), scale=True)


@pytest.mark.parametrize("n", [4, 12, 100, 2000])
def test_unrelated_points_are_refused(n):
    with pytest.raises(NoSolutionError, match="no surface"):
        register_clouds(volume(n, 1), volume(n, 2))


def test_sizes_that_differ_a_trillionfold_are_refused():
    with pytest.raises(NoSolutionError):
        register_clouds(1e-6 * volume(50, 1), 1e6 * volume(700, 2))


def test_three_points_in_two_places_are_bad_input():
    points = np.array([[0, 0, 0], [1, 1, 1], [1, 1, 1 + 1e-9]]) * (1, 2, 3) + (0, 0, 1)
    with pytest.raises(InputError, match="fewer than 3"):
        register_clouds(points + np.array([[0, 5, 0], [0, 0, 0], [0, 0, 0]]), points)


def test_a_lattice_is_not_matched_by_a_few_of_its_points():
    corners = np.indices((2, 2, 2)).reshape(3, -1).T * (1.0, 1.0, 2.0)
    assert register_clouds(scenes.move(FAR, corners), corners).overlap == 1


def test_a_line_may_turn_about_itself():
    line = volume(200) * (1, 0, 0)
    result = registered(moved_apart(line, line, scenes.pose(shift=(0.01, 0.02, 0))))
    assert result.free_motions == ("turn about x",)


def test_a_coarse_mesh_is_matched_by_its_faces():
    corners = np.array([[0, 0, 0], [2, 0, 0], [0.3, 1.2, 0], [0.9, 0.2, 1.5]])
    faces = np.array([[0, 1, 2], [0, 1, 3], [1, 2, 3], [0, 2, 3]])
    rng = np.random.default_rng(0)
    shares = rng.dirichlet([1, 1, 1], 9000)
    scan = np.einsum("ij,ijk->ik", shares, corners[faces[rng.integers(3, size=9000)]])
    result = register_clouds(scenes.move(FAR, rng.normal(scan, 0.002)), Cloud(corners, faces=faces))
    assert_allclose(result.matrix, np.linalg.inv(FAR), atol=2e-3)


@pytest.mark.parametrize("motion", ["free", "planar"])
def test_a_laser_scan_in_one_plane_is_matched_by_its_outline(motion):
    rng = np.random.default_rng(3)
    room, angles = scenes.room(rng), np.linspace(0, 2 * np.pi, 720, endpoint=False)
    rays = np.column_stack([np.cos(angles), np.sin(angles), 0 * angles])
    here, there = scenes.pose(shift=(0, 0, 0.5)), scenes.pose((0, 0, 12), (0.3, -0.2, 0.5))
    source, target = (scenes.cast(room, view, rays, 0.01, rng) for view in (there, here))
    pair = scenes.Pair(source, target, np.linalg.solve(here, there))
    assert not registered(pair, 0.2, 2e-3, motion=motion).free_motions
