"""Shapes that leave motions free, or fit in several ways."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from apps import scenes
from robustcv import register_clouds
from tests.registration.pairs import moved_apart, registered

PLANE_MOTIONS = ("turn about z", "shift along x", "shift along y")


def square(rng, n):
    return rng.random((n, 3)) * (1, 1, 0)


def sphere(rng, n):
    points = rng.normal(size=(n, 3))
    return points / np.linalg.norm(points, axis=1, keepdims=True)


def cylinder(rng, n):
    angles = rng.uniform(0, 2 * np.pi, n)
    return np.column_stack([np.cos(angles), np.sin(angles), rng.uniform(-2, 2, n)])


def box(rng, n, first_wall=0):
    points = rng.uniform(-1, 1, (n, 3))
    points[np.arange(n), rng.integers(first_wall, 3, n)] = rng.choice([-1, 1], n)
    return points * (2, 1, 1.3)


def corridor(rng, n):
    return box(rng, n, 1) * (5, 1, 1)


def samplings(shape, n, noise):
    rng = np.random.default_rng(0)
    return [rng.normal(shape(rng, n), noise) for _ in range(2)]


@pytest.mark.parametrize(("n", "noise"), [(400, 0), (3000, 0), (3000, 0.001), (20_000, 0.002)])
@pytest.mark.parametrize("init", ["auto", "global"])
def test_a_square_moves_along_its_normal_only(n, noise, init):
    source, target = samplings(square, n, noise)
    result = register_clouds(source - (0, 0, 0.01), target, init=init)
    assert_allclose(result.matrix, scenes.pose(shift=(0, 0, 0.01)), atol=noise / 2 + 1e-9)
    assert result.free_motions == PLANE_MOTIONS
    assert_allclose(result.unconstrained[:, [0, 1, 5]], 0, atol=0.01)
    assert np.linalg.matrix_rank(result.unconstrained) == 3
    resisted = result.information @ result.unconstrained.T
    assert abs(resisted).max() < 0.01 * abs(result.information).max()


def test_the_start_is_kept_along_free_motions():
    source, target = samplings(square, 3000, 0)
    result = register_clouds(source, target, init=scenes.pose((0, 0, 8), (0.1, -0.05, 0.02)))
    assert_allclose(result.matrix, scenes.pose((0, 0, 8), (0.1, -0.05, 0)), atol=1e-8)


def test_a_plane_leaves_its_scale_alone():
    source, target = samplings(square, 3000, 0)
    result = register_clouds(source - (0, 0, 0.01), target, scale=True)
    assert result.scale == pytest.approx(1, abs=1e-9)
    assert result.free_motions == (*PLANE_MOTIONS, "scale")
    assert result.unconstrained.shape == (3, 6)


def test_a_plane_under_planar_motion_holds_nothing():
    result = register_clouds(*samplings(square, 3000, 0), motion="planar")
    assert result.free_motions == PLANE_MOTIONS
    assert_allclose(result.matrix, np.eye(4), atol=1e-9)


@pytest.mark.parametrize("noise", [0, 0.01])
@pytest.mark.parametrize(
    ("shape", "shift", "motions"),
    [
        (sphere, (0.05, 0.02, 0.03), ("turn about x", "turn about y", "turn about z")),
        (cylinder, (0.05, 0.02, 0), ("turn about z", "shift along z")),
        (corridor, (0, 0.05, 0.03), ("shift along x",)),
        (box, (0.05, 0.02, 0.03), ()),
    ],
)
def test_free_motions_are_named(shape, shift, motions, noise):
    pair = moved_apart(*samplings(shape, 20_000, noise), scenes.pose(shift=shift))
    assert registered(pair).free_motions == motions


def test_free_twists_are_about_the_targets_origin():
    centre = np.array([100.0, -50.0, 20.0])
    source, target = samplings(sphere, 10_000, 0)
    twists = register_clouds(source + centre + 0.02, target + centre).unconstrained
    assert_allclose(np.cross(twists[:, :3], centre) + twists[:, 3:], 0, atol=0.01)
    assert_allclose(np.linalg.norm(twists[:, :3], axis=1), [1, 1, 1])


def test_a_symmetric_shape_gives_the_fit_nearest_the_start_and_a_warning(caplog):
    source, target = samplings(box, 20_000, 0.003)
    result = register_clouds(source + 11, target, init="global")
    assert_allclose(result.matrix[:3, :3], np.eye(3), atol=1e-3)
    assert result.doubtful and "symmetric" in caplog.text
